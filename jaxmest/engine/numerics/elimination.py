"""NumPy forms of two of `jax.lax.linalg`'s functions, which go on past a pivot of zero."""

from typing import Any

import numpy as np


def lu(matrix: np.ndarray) -> list[np.ndarray]:
    """The two factors in one matrix, the pivots and the order of the rows, for each matrix."""
    *stack, height, width = matrix.shape
    factors = matrix.reshape(-1, height, width).copy()
    each, steps = np.arange(len(factors)), min(height, width)
    order = np.tile(np.arange(height, dtype=np.int32), (len(factors), 1))
    pivots = np.empty((len(factors), steps), np.int32)
    for at in range(steps):
        pivots[:, at] = best = at + np.abs(factors[:, at:, at]).argmax(axis=1)
        for x in (factors, order):
            x[:, at], x[each, best] = x[each, best], x[:, at].copy()
        pivot, below = factors[:, at, at, None], factors[:, at + 1 :, at]
        below /= np.where(pivot == 0, 1, pivot)
        factors[:, at + 1 :, at + 1 :] -= below[:, :, None] * factors[:, None, at, at + 1 :]
    return [x.reshape(*stack, *x.shape[1:]) for x in (factors, pivots, order)]


def triangular_solve(
    matrix: np.ndarray,
    right_side: np.ndarray,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool = False,
    unit_diagonal: bool = False,
    **_: Any,
) -> np.ndarray:
    if transpose_a == left_side:
        matrix, lower = matrix.mT, not lower
    right_side = right_side if left_side else right_side.mT
    stack, size = np.broadcast_shapes(matrix.shape[:-2], right_side.shape[:-2]), matrix.shape[-1]
    solution = np.full((*stack, *right_side.shape[-2:]), right_side)
    for at in range(size) if lower else reversed(range(size)):
        here, done = slice(at, at + 1), slice(at) if lower else slice(at + 1, size)
        solution[..., here, :] -= matrix[..., here, done] @ solution[..., done, :]
        if not unit_diagonal:
            solution[..., here, :] /= matrix[..., here, here]
    return solution if left_side else solution.mT
