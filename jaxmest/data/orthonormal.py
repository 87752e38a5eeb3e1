"""Designs on orthonormal columns, with redundant columns found and set aside."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmest.data.design_columns import slabs
from jaxmest.errors import DataError, listed, warn

# A column is redundant if the columns before it leave less than this share of its length.
_REDUNDANT = 1e-11
# A basis from XᵀX is off by the variance inflation times the rounding error. Beyond this
# inflation, or with sums of squares that may have underflowed, it comes from QR instead.
_MOST_INFLATION, _LEAST_SQUARES = 1e6, 1e-200


@dataclass(frozen=True)
class Orthonormal:
    """X[:, kept] @ transform has orthogonal columns with a mean square of one.

    Attributes:
        null: For each redundant column, coefficients v with X @ v = 0.
    """

    all_names: tuple[str, ...]
    kept: np.ndarray
    transform: np.ndarray
    null: np.ndarray

    @property
    def names(self) -> list[str]:
        return [self.all_names[at] for at in self.kept.tolist()]

    @property
    def dropped(self) -> list[str]:
        kept = set(self.kept.tolist())
        return [name for at, name in enumerate(self.all_names) if at not in kept]

    def apply(self, matrix: np.ndarray) -> np.ndarray:
        full = np.zeros((len(self.all_names), len(self.kept)))
        full[self.kept] = self.transform
        return matrix @ full

    def undetermined(self, matrix: np.ndarray, rows: np.ndarray) -> list[str]:
        """The dropped columns on whose coefficients predictions for these rows would depend."""
        if not self.null.size:
            return []
        size = np.abs(matrix).max(axis=0) @ np.abs(self.null)
        departs = np.abs(matrix @ self.null)[rows].max(axis=0, initial=0) > 1e-7 * size
        return [name for name, flag in zip(self.dropped, departs, strict=True) if flag]

    def report(self, role: str) -> None:
        if self.dropped:
            warn(
                f"Dropped {listed(self.dropped)} from the {role} model: constant, or a "
                "combination of the terms before it."
            )


def _inverse_root(gram: np.ndarray) -> np.ndarray | None:
    """The inverse of the R with RᵀR = `gram`, unless rounding would spoil it."""
    squares = np.diagonal(gram)
    if not len(gram) or not np.isfinite(gram).all() or squares.min() < _LEAST_SQUARES:
        return None
    lengths = np.sqrt(squares)
    try:
        inverse = np.linalg.inv(np.linalg.cholesky(gram / lengths / lengths[:, None]).T)
    except np.linalg.LinAlgError:
        return None
    is_sound = (inverse**2).sum(axis=1).max() < _MOST_INFLATION
    return inverse / lengths[:, None] if is_sound else None


def orthonormalize(
    matrix: np.ndarray, names: Sequence[str], counts: np.ndarray, role: str
) -> Orthonormal:
    """Orthonormal columns over the rows that the model is fitted on, which have `counts`."""
    width, rows = matrix.shape[1], counts > 0
    if (count := int(counts.sum())) <= width:
        raise DataError(
            f"The {role} model has {width} columns but only {count} rows to be fitted on. "
            "Use a smaller model; if an id column is among its terms, pass it as cluster=."
        )
    pieces = [(matrix[at], rows[at]) for at in slabs(*matrix.shape)]
    with np.errstate(all="ignore"):
        gram = np.sum([x.T @ x for x in (x[used] for x, used in pieces)], axis=0)
    if (inverse := _inverse_root(gram)) is not None:
        transform = inverse * np.sqrt(np.count_nonzero(rows))
        return Orthonormal(tuple(names), np.arange(width), transform, np.zeros((width, 0)))
    triangle: Any = np.zeros((width, width))
    for slab, used in pieces:
        triangle = np.linalg.qr(np.vstack([triangle, slab[used]]), mode="r")
    kept, basis = [], np.zeros((width, width))
    for at, column in enumerate(triangle.T):
        remainder = column - basis @ (column @ basis)
        remainder -= basis @ (remainder @ basis)  # a second pass removes the first one's rounding
        if np.linalg.norm(remainder) > _REDUNDANT * np.linalg.norm(column):
            basis[:, at] = remainder / np.linalg.norm(remainder)
            kept.append(at)
    if not kept:
        raise DataError(f"Every term of the {role} model is zero. Add an intercept.")
    coordinates = basis[:, kept].T @ triangle
    inverse = np.linalg.inv(np.triu(coordinates[:, kept]))
    redundant = [at for at in range(width) if at not in kept]
    null = -np.eye(width)[:, redundant]
    null[kept] = inverse @ coordinates[:, redundant]
    return Orthonormal(tuple(names), np.array(kept), inverse * np.sqrt(rows.sum()), null)
