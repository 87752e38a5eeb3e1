"""Treatments that are given at several times."""
