"""A treatment that is given once."""
