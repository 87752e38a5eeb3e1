"""`mestimate` and its siblings, their results, variance kinds, and diagnosis of failed fits."""
