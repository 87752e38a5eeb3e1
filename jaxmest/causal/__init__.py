"""Frames and formulas in, causal effects out."""

from jaxmest.causal import batched_calls  # noqa: F401  (registers its readers)
