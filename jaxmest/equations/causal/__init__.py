"""Estimating functions for causal effects."""
