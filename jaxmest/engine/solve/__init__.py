"""Newton's method, its fallbacks, and the verdict on a root."""
