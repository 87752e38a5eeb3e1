"""Small dense linear algebra that does not depend on units."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial, reduce
from operator import add
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmest.engine.backend import AnyArray, namespace, take
from jaxmest.engine.numerics import elimination
from jaxmest.engine.runtime import kernel

_TINY_PIVOT = 1e-30


def cross(left: AnyArray, right: AnyArray, *, is_symmetric: bool = False) -> AnyArray:
    """left @ right.T, for two wide matrices. Half of a symmetric product may be spared."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right.T
    if kernel.is_tracing():
        return kernel.cross(left, right, is_symmetric or left is right)
    return lax.dot_general(left, right, (((1,), (1,)), ((), ())))


def times(matrix: AnyArray, vector: AnyArray) -> AnyArray:
    """matrix @ vector, in a form that XLA fuses with its neighbours instead of compiling apart."""
    if isinstance(matrix, np.ndarray) and isinstance(vector, np.ndarray):
        return matrix @ vector
    return (matrix * vector[None]).sum(axis=1)


def mixed(matrix: AnyArray, wide: AnyArray) -> AnyArray:
    """matrix @ wide, for a small matrix and one with a column for each row of the data."""
    if len(wide) == 1 or (kernel.is_tracing() and not isinstance(wide, np.ndarray)):
        return reduce(add, (matrix[:, at : at + 1] * wide[at] for at in range(len(wide))))
    return matrix @ wide


def invert(matrix: AnyArray, *, stay_finite: bool = False) -> AnyArray:
    """The inverse, with pivots chosen on a common scale.

    It factors the transpose, so that no pivot crosses the blocks of a block lower triangular
    matrix. A singular matrix gives values that are not finite; with `stay_finite`, huge ones
    that spare the blocks before the singular one.
    """
    xp, size = namespace(matrix), len(matrix)
    if size == 1:
        return 1 / (xp.where(matrix == 0, _TINY_PIVOT, matrix) if stay_finite else matrix)
    identity = np.eye(size, dtype=matrix.dtype)
    if size == 2 and not stay_finite:
        a, b, c, d = matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1]
        return xp.where(identity, matrix[::-1, ::-1], -matrix) / (a * d - b * c)
    diagonal = abs(matrix.diagonal() if xp is np else (matrix * identity).sum(axis=0))
    scale = xp.where(diagonal > 0, diagonal**-0.5, 1)
    if xp is np:
        # LAPACK takes the same steps, unless it meets a pivot of zero.
        with suppress(np.linalg.LinAlgError):
            return (np.linalg.inv((matrix * scale).T) * scale).T
    elif kernel.is_tracing():
        zero_pivot = _TINY_PIVOT if stay_finite else 0.0
        return kernel.solve((matrix * scale[None]).T, identity * scale[None], zero_pivot).T
    routines: Any = elimination if xp is np else lax.linalg
    factors, _, order = routines.lu((matrix * scale[None]).T)
    if stay_finite:
        factors = xp.where((factors == 0) & (identity == 1), _TINY_PIVOT, factors)
    solve = partial(routines.triangular_solve, factors, left_side=True)
    right_side = xp.where(
        order[:, None] == np.arange(size, dtype=order.dtype)[None], scale[None], 0
    )
    return solve(solve(right_side, lower=True, unit_diagonal=True), lower=False).T


def invert_diagonal(matrix: AnyArray) -> AnyArray:
    return namespace(matrix).where(np.eye(len(matrix), dtype=bool), 1 / matrix, 0)


def substitute(matrix: AnyArray, right_side: AnyArray, depth: int) -> AnyArray:
    """Solve equations that each have their own unknown, in chains at most `depth` long."""
    xp, is_own = namespace(matrix), np.eye(len(matrix), dtype=bool)
    diagonal, others = xp.where(is_own, matrix, 0).sum(axis=1), xp.where(is_own, 0, matrix)
    solution = right_side / diagonal
    for _ in range(depth - 1):
        solution = (right_side - times(others, solution)) / diagonal
    return solution


def inflation(matrix: AnyArray, inverse: AnyArray) -> AnyArray:
    """How much each parameter's error is magnified by the others, like a VIF.

    It is at least one, and rescaling an equation or a parameter leaves it unchanged.
    """
    products = inverse * matrix.T
    # The products sum to one unless the matrix is singular.
    is_regular = abs(products.sum(axis=1) - 1) < 0.5
    return namespace(products).where(is_regular, abs(products).sum(axis=1), np.inf)


def covariance(inverse_bread: AnyArray, meat: AnyArray) -> AnyArray:
    """The sandwich."""
    product = inverse_bread @ meat @ inverse_bread.T
    return (product + product.T) / 2


class Assembly:
    """Adds parts into zeros, at flat indices known in advance. A negative index is skipped."""

    def __init__(self, shape: tuple[int, ...], indices: Sequence[np.ndarray]) -> None:
        self._shape, self._size = shape, math.prod(shape)
        self._targets = np.concatenate([np.zeros(0, int), *(x.ravel() for x in indices)])
        self._bins = np.where(self._targets < 0, self._size, self._targets)
        # Whether the parts, end to end, run through the whole array in order, once or more.
        self._is_layered = len(self._targets) % self._size == 0 and np.array_equal(
            self._targets, np.arange(len(self._targets)) % self._size
        )
        self._is_in_order = self._is_layered and len(self._targets) == self._size

    def __call__(self, parts: Sequence[AnyArray], dtype: np.dtype) -> AnyArray:
        shape, size, targets = self._shape, self._size, self._targets
        if self._is_in_order and len(parts) == 1 and isinstance(parts[0], np.ndarray):
            return parts[0].reshape(shape).astype(dtype, copy=False)
        if all(isinstance(part, np.ndarray) for part in parts):
            flat = np.concatenate([np.zeros(0), *[part.ravel() for part in parts]])
            return np.bincount(self._bins, flat, size + 1)[:size].reshape(shape).astype(dtype)
        values = jnp.concatenate([part.ravel() for part in parts])
        if self._is_layered:
            return values.reshape(-1, *shape).sum(axis=0)
        # This is one gather, where a scatter for each part would take far longer to compile.
        order = np.argsort(targets, kind="stable")[np.count_nonzero(targets < 0) :]
        ordered = targets[order]
        layer = np.arange(len(order)) - np.searchsorted(ordered, ordered)
        lookup = np.full((layer.max(initial=0) + 1, size), len(targets), dtype=np.int32)
        lookup[layer, ordered] = order
        padded = jnp.concatenate([values, jnp.zeros(1, dtype)])
        return take(padded, lookup).sum(axis=0).reshape(shape)
