"""What keeps compiled arithmetic the same as NumPy's: JAX's settings, and guards against XLA's."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# XLA divides by multiplying with a reciprocal, merges a product into the sum that reads it, and
# regroups constants. Each changes the rounding.
REWRITTEN = {"add", "sub", "mul", "div", "square", "integer_pow"}


@contextmanager
def standard_promotion() -> Iterator[None]:
    """Mix types and ranks and multiply matrices as NumPy does, whatever the caller has chosen.

    Unless asked for full precision, an accelerator may round the factors of a matrix product.
    """
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),
    ):
        yield


@contextmanager
def standard_arithmetic() -> Iterator[None]:
    """Double precision and `standard_promotion`, in this thread alone."""
    with jax.enable_x64(), standard_promotion():
        yield


def _hidden(value: Any, like: Any) -> jax.Array:
    """`value` wherever `like` is a number, in a form that the compiler cannot see through."""
    return jnp.where(lax.eq(like, like), value, lax.neg(value))


def as_written(name: str, operation: Callable[..., Any], operands: Sequence[Any]) -> jax.Array:
    """One of the `REWRITTEN` operations, rounded as NumPy would."""
    if name == "div":
        operands = [operands[0], _hidden(operands[1], like=operands[0])]
    result = operation(*operands)
    return _hidden(result, like=result)


def as_indicator(value: Any, dtype: Any) -> Any:
    """A condition that is about to become a float, as a small integer; anything else as it is.

    XLA takes a false condition times NaN to be zero, which would hide a missing value.
    """
    is_condition = getattr(value, "dtype", None) == np.bool_
    if is_condition and dtype is not None and jnp.issubdtype(dtype, jnp.inexact):
        return lax.convert_element_type(value, np.int8)
    return value
