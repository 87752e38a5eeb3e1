"""Small dense linear algebra that does not depend on units."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# Up to this many entries, XLA's fused matrix-vector loop beats a call to a matrix product.
_SMALL_PRODUCT = 64


def cross(left: jax.Array, right: jax.Array) -> jax.Array:
    """left @ right.T, for two wide matrices."""
    a, b = len(left), len(right)
    if a * b > _SMALL_PRODUCT or min(a, b) == 1:
        return jnp.einsum("an,bn->ab", left, right)
    products = (left[:, None] * right[None]).reshape(a * b, -1)
    return (products @ jnp.ones(left.shape[1], left.dtype)).reshape(a, b)


def invert(matrix: jax.Array) -> jax.Array:
    """The inverse, with pivots chosen on a common scale. Not finite if the matrix is singular."""
    if len(matrix) == 1:
        return 1 / matrix
    diagonal = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
    scale = jnp.where(diagonal > 0, 1 / diagonal, 1)[None]
    return jnp.linalg.inv(matrix * scale.T) * scale


def inflation(matrix: Any, inverse: Any) -> Any:
    """How much each parameter's error is magnified by the others, like a VIF.

    It is at least one, and rescaling an equation or a parameter leaves it unchanged.
    """
    return abs(inverse * matrix.T).sum(axis=1)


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
