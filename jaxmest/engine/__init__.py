"""Row sums, Newton steps, bread and meat, batches and devices. Pure JAX; returns status codes."""
