"""Linear algebra and parameter vectors, on NumPy or JAX arrays."""
