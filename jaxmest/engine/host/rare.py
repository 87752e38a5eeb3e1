"""Compile an operation that the interpreter has no rule for, and leave the rest of ψ on NumPy.

One operation compiles in a few hundredths of a second, where a whole fit may take a minute.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxmest.engine.host.arrays import extent, lifted, spread_to
from jaxmest.engine.host.elementwise import Array
from jaxmest.engine.runtime.devices import compiled
from jaxmest.engine.trace.arithmetic import standard_arithmetic

Operation = Callable[..., Sequence[Any]]  # hashable, and equal for the same work


@compiled("operation", "axes")
def _mapped(operation: Operation, axes: tuple[int | None, ...], operands: Sequence[Array]) -> Any:
    if all(axis is None for axis in axes):
        return operation(*operands)
    return jax.vmap(operation, axes)(*operands)


def compiled_alone(operation: Operation) -> Callable[..., list[Array]]:
    """A JAX function of one row, for arrays that have their axes of directions and rows."""

    def function(*operands: Array) -> list[Array]:
        lengths = extent(operands) if operands else (1, 1)
        count = lengths[0] * lengths[1]
        # Padding to a power of two lets data of many sizes share a program.
        places = np.minimum(np.arange(1 << (count - 1).bit_length()), count - 1)

        def rows_first(x: Array) -> Array:
            full = spread_to(x, (*x.shape[:-2], *lengths)).reshape(*x.shape[:-2], count)
            return np.moveaxis(full, -1, 0)[places]

        axes = tuple(None if x.shape[-2:] == (1, 1) else 0 for x in operands)
        given = [x[..., 0, 0] if x.shape[-2:] == (1, 1) else rows_first(x) for x in operands]
        with standard_arithmetic():  # this may be a worker's thread
            results = list(map(np.asarray, _mapped(operation, axes, given)))
        if count == 1:
            return list(map(lifted, results))
        return [np.moveaxis(x[:count], 0, -1).reshape(*x.shape[1:], *lengths) for x in results]

    return function
