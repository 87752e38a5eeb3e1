"""Small dense linear algebra that does not depend on units."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_TINY_PIVOT = 1e-30


def cross(left: jax.Array, right: jax.Array) -> jax.Array:
    """left @ right.T, for two wide matrices."""
    return lax.dot_general(left, right, (((1,), (1,)), ((), ())))


def times(matrix: Any, vector: Any) -> Any:
    """matrix @ vector, in a form that XLA fuses with its neighbours instead of compiling apart."""
    return (matrix * vector[None]).sum(axis=1)


def invert(matrix: jax.Array, *, stay_finite: bool = False) -> jax.Array:
    """The inverse, with pivots chosen on a common scale.

    It factors the transpose, so that no pivot crosses the blocks of a block lower triangular
    matrix. A singular matrix gives values that are not finite; with `stay_finite`, huge ones
    that spare the blocks before the singular one.
    """
    size = len(matrix)
    identity = np.eye(size, dtype=matrix.dtype)
    if size == 1 and not stay_finite:
        return 1 / matrix
    if size == 2 and not stay_finite:
        a, b, c, d = matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1]
        return jnp.where(identity, matrix[::-1, ::-1], -matrix) / (a * d - b * c)
    diagonal = jnp.abs((matrix * identity).sum(axis=0))
    scale = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 1)
    factors, _, order = lax.linalg.lu((matrix * scale[None]).T)
    if stay_finite:
        factors = jnp.where((factors == 0) & (identity == 1), _TINY_PIVOT, factors)
    solve = partial(lax.linalg.triangular_solve, factors, left_side=True)
    right_side = jnp.where(
        order[:, None] == np.arange(size, dtype=order.dtype)[None], scale[None], 0
    )
    return solve(solve(right_side, lower=True, unit_diagonal=True), lower=False).T


def invert_diagonal(matrix: jax.Array) -> jax.Array:
    return jnp.where(np.eye(len(matrix), dtype=bool), 1 / matrix, 0)


def substitute(matrix: jax.Array, right_side: jax.Array, depth: int) -> jax.Array:
    """Solve equations that each have their own unknown, in chains at most `depth` long."""
    is_own = np.eye(len(matrix), dtype=bool)
    diagonal, others = jnp.where(is_own, matrix, 0).sum(axis=1), jnp.where(is_own, 0, matrix)
    solution = right_side / diagonal
    for _ in range(depth - 1):
        solution = (right_side - times(others, solution)) / diagonal
    return solution


def inflation(matrix: Any, inverse: Any) -> Any:
    """How much each parameter's error is magnified by the others, like a VIF.

    It is at least one, and rescaling an equation or a parameter leaves it unchanged.
    """
    products = inverse * matrix.T
    # The products sum to one unless the matrix is singular.
    return jnp.where(abs(products.sum(axis=1) - 1) < 0.5, abs(products).sum(axis=1), jnp.inf)


def covariance(inverse_bread: Any, meat: Any) -> Any:
    """The sandwich."""
    product = inverse_bread @ meat @ inverse_bread.T
    return (product + product.T) / 2


def assemble(
    shape: tuple[int, ...], parts: Sequence[tuple[np.ndarray, jax.Array]], dtype: Any
) -> jax.Array:
    """Add values into zeros at flat indices known in advance; a negative index is skipped.

    This is one gather, where a scatter for each part would take far longer to compile.
    """
    size = int(np.prod(shape))
    if not parts:
        return jnp.zeros(shape, dtype)
    targets = np.concatenate([indices.ravel() for indices, _ in parts])
    values = jnp.concatenate([values.ravel() for _, values in parts])
    if len(targets) % size == 0 and np.array_equal(targets, np.arange(len(targets)) % size):
        return values.reshape(-1, *shape).sum(axis=0)
    order = np.argsort(targets, kind="stable")[np.count_nonzero(targets < 0) :]
    ordered = targets[order]
    layer = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    lookup = np.full((layer.max(initial=0) + 1, size), len(targets), dtype=np.int32)
    lookup[layer, ordered] = order
    padded = jnp.concatenate([values, jnp.zeros(1, dtype)])
    return take(padded, lookup).sum(axis=0).reshape(shape)


def take(array: jax.Array, indices: np.ndarray) -> jax.Array:
    """array[indices], without the code that handles negative and out-of-range indices."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
