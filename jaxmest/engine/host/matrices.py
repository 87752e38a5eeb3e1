"""Factorisations and solves, for every row's matrix at once. As in XLA, a failure gives NaN."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmest.engine.host.elementwise import Array, Rule
from jaxmest.engine.numerics.elimination import lu, triangular_solve


def _stacked(function: Rule) -> Rule:
    """A rule from a function that takes directions and rows first, as NumPy's do."""

    def rule(*operands: Array, **params: Any) -> Any:
        found = function(*(np.moveaxis(x, (-2, -1), (0, 1)) for x in operands), **params)
        if isinstance(found, np.ndarray):
            return np.moveaxis(found, (0, 1), (-2, -1))
        return [np.moveaxis(x, (0, 1), (-2, -1)) for x in found]

    return rule


def _cholesky(matrix: Array) -> Array:
    # NumPy's raises for the whole stack if one matrix is not positive definite.
    root = np.zeros(matrix.shape, matrix.dtype)
    for at in range(matrix.shape[-1]):
        here = slice(at, at + 1)
        column = matrix[..., at:, here] - root[..., at:, :at] @ root[..., here, :at].mT
        root[..., at:, here] = column / np.sqrt(column[..., :1, :])
    return np.where(np.isnan(root).any(axis=(-2, -1), keepdims=True), np.nan, root)


def _where_finite(function: Callable[[Array], Any], matrix: Array) -> list[Array]:
    is_finite = np.isfinite(matrix).all(axis=(-2, -1))
    parts = list(function(np.where(is_finite[..., None, None], matrix, 0)))
    for part in parts:
        part[~is_finite] = np.nan
    return parts


def _eigh(matrix: Array, *, lower: bool, **_: Any) -> list[Array]:
    return _where_finite(lambda x: np.linalg.eigh(x, "L" if lower else "U"), matrix)[::-1]


def _svd(matrix: Array, *, full_matrices: bool, compute_uv: bool, **_: Any) -> list[Array]:
    left, values, right = _where_finite(lambda x: np.linalg.svd(x, full_matrices), matrix)
    return [values, left, right] if compute_uv else [values]


def _qr(matrix: Array, *, full_matrices: bool, **_: Any) -> list[Array]:
    return _where_finite(
        lambda x: np.linalg.qr(x, "complete" if full_matrices else "reduced"), matrix
    )


VALUES: dict[str, Rule] = {
    "lu": _stacked(lu),
    "triangular_solve": _stacked(triangular_solve),
    "cholesky": _stacked(_cholesky),
    "eigh": _stacked(_eigh),
    "svd": _stacked(_svd),
    "qr": _stacked(_qr),
}
