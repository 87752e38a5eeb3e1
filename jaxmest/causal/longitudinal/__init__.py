"""Treatments given at several times, and variances that hold up when positivity is poor."""
