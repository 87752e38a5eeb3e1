"""Tests, intervals and diagnostics that follow from a solved problem or its covariance."""
