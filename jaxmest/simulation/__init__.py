"""`simulate`, `sample_size` and their metrics."""
