"""`simulate` and its metrics."""
