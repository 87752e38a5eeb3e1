"""Simulation studies: `simulate`, `sample_size` and the papers' designs."""
