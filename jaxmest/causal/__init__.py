"""Frames and formulas in, causal effects out."""
