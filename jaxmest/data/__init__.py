"""Frames, formulas and files to float64 arrays."""
