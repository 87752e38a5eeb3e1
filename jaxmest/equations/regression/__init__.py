"""Regressions of one outcome on covariates."""
