"""Design rows that end in a factor's indicators.

Such a row is stored packed: its other entries, then the height of the one indicator that is not
zero, then that indicator's number. ψ calls `unpacked` and treats the result as any design row. The
engine reads the packed row instead wherever it takes a linear predictor or a sum.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive

from jaxmest.engine.backend import AnyArray, take

EXTRA = 2  # entries of a packed row besides the dense ones: the height and the code


def _unpack(packed: AnyArray, *, levels: int) -> jax.Array:
    is_own = packed[..., -1:] == np.arange(levels, dtype=packed.dtype)
    return jnp.concatenate([packed[..., :-EXTRA], jnp.where(is_own, packed[..., -2:-1], 0)], -1)


def _predictor(packed: AnyArray, coefficients: jax.Array) -> jax.Array:
    """The row's inner product with the coefficients, without unpacking it."""
    width = len(packed) - EXTRA
    effect = take(coefficients, width + packed[-1].astype(np.int32))
    return packed @ jnp.pad(coefficients[:width], (0, EXTRA)) + packed[-2] * effect


@partial(jax.jit, static_argnames="levels")
def unpacked_design_row(packed: AnyArray, *, levels: int) -> jax.Array:
    """The whole row. A trace knows this call by its name."""
    return _unpack(packed, levels=levels)


UNPACKING = "unpacked_design_row"


class _Composite(Primitive):
    """One node of a graph, which JAX sees as the operations of `function`."""

    def __init__(self, name: str, function: Callable[..., jax.Array]) -> None:
        super().__init__(name)
        self._function = function

    def bind(self, *operands: Any, **params: Any) -> jax.Array:
        return self._function(*operands, **params)


UNPACK = _Composite("unpack_design", _unpack)
PREDICTOR = _Composite("packed_predictor", _predictor)
