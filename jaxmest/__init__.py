"""M-estimation on JAX."""
