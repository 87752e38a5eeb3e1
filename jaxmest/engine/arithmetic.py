"""The settings of JAX that the engine's arithmetic relies on."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def standard_promotion() -> Iterator[None]:
    """Mix types and ranks as NumPy does, whatever the caller has chosen."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@contextmanager
def standard_arithmetic() -> Iterator[None]:
    """Double precision and standard promotion, in this thread alone."""
    with jax.enable_x64(), standard_promotion():
        yield
