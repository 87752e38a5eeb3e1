"""Designs on orthonormal columns, with redundant columns found and set aside."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxmest.data.formula.design_columns import Categories, Columns, Key, over_slabs
from jaxmest.data.formula.noted_designs import note_design
from jaxmest.engine.numerics.packed import sums_by_code
from jaxmest.errors import DataError, listed, warn

# A column is redundant if the columns before it leave less than this share of its length.
_REDUNDANT = 1e-11
# A basis from XᵀX is off by the variance inflation times the rounding error. Beyond this
# inflation, or with sums of squares that may have underflowed, it comes from QR instead.
_MOST_INFLATION, _LEAST_SQUARES = 1e6, 1e-200
# Below this inflation, no column is anywhere near redundant.
_SURELY_INDEPENDENT = 1e16
# With fewer levels or rows, a factor's indicators cost less than its codes.
_FEWEST_LEVELS, _FEWEST_ROWS = 24, 10_000
# Up to this many columns, `_gram` is faster with a copy.
_NARROW = 16


class WithinLevels(NamedTuple):
    """A basis of the other columns less their means in a factor's levels, then its indicators.

    The two sets are orthogonal, so the indicators stay indicators and can be kept as codes.

    Attributes:
        key: The factor.
        others: The positions of the design's parts that are neither it nor the intercept.
        transform: Makes their centred columns orthonormal.
        means: For each level, their means times `transform`.
        heights: What stands for a one in each level's indicator.
    """

    key: Key
    others: tuple[int, ...]
    transform: np.ndarray
    means: np.ndarray
    heights: np.ndarray


@dataclass(frozen=True)
class Orthonormal:
    """X[:, kept] @ transform has orthogonal columns with a mean square of one.

    Attributes:
        null: For each redundant column, coefficients v with X @ v = 0.
        within: The same basis in more detail, if it keeps a factor as codes.
    """

    all_names: tuple[str, ...]
    kept: np.ndarray
    transform: np.ndarray
    null: np.ndarray
    within: WithinLevels | None = None

    @property
    def names(self) -> list[str]:
        return [self.all_names[at] for at in self.kept.tolist()]

    @property
    def dropped(self) -> list[str]:
        kept = set(self.kept.tolist())
        return [name for at, name in enumerate(self.all_names) if at not in kept]

    @property
    def full_transform(self) -> np.ndarray:
        """`transform` with a row of zeros for each redundant column."""
        if not self.null.size:
            return self.transform
        full = np.zeros((len(self.all_names), len(self.kept)))
        full[self.kept] = self.transform
        return full

    def apply(self, matrix: np.ndarray) -> np.ndarray:
        return matrix @ self.full_transform

    def undetermined(self, matrix: np.ndarray | Columns, rows: np.ndarray) -> list[str]:
        """The dropped columns on whose coefficients predictions for these rows would depend."""
        if not self.null.size:
            return []

        def largest(at: slice) -> np.ndarray:
            values = _block(matrix, at)
            departures = np.abs(self.null.T @ values)[:, rows[at]].max(axis=1, initial=0)
            return np.concatenate([np.abs(values).max(axis=1), departures])

        sizes, departures = np.split(
            over_slabs(largest, matrix.shape, np.maximum), [len(self.null)]
        )
        departs = departures > 1e-7 * sizes @ np.abs(self.null)
        return [name for name, flag in zip(self.dropped, departs, strict=True) if flag]

    def report(self, role: str) -> None:
        if self.null.size:
            note_design(self)
            warn(
                f"Dropped {listed(self.dropped)} from the {role} model: constant, or a "
                "combination of the terms before it."
            )


def _block(matrix: np.ndarray | Columns, at: slice) -> np.ndarray:
    """Some rows of either kind of design, with rows last."""
    return matrix.block(at) if isinstance(matrix, Columns) else matrix[at].T


def _among(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return values if rows.all() else values.compress(rows, axis=-1)


def _gram(values: np.ndarray) -> np.ndarray:
    # NumPy sends x @ x.T to a routine that is slow for a few columns. A copy avoids it.
    return values @ (values.copy() if len(values) <= _NARROW else values).T


def _inflation(inverse: np.ndarray, squares: np.ndarray) -> float:
    """The largest variance inflation factor, from R⁻¹ and the columns' sums of squares."""
    return float(((inverse * np.sqrt(squares)[:, None]) ** 2).sum(axis=1).max(initial=0))


def _cholesky(gram: np.ndarray, squares: np.ndarray) -> np.ndarray | None:
    """The R with RᵀR = `gram`, unless rounding in sums of the size of `squares` would spoil it."""
    if not np.isfinite(gram).all() or squares.min(initial=1) < _LEAST_SQUARES:
        return None
    try:
        triangle = np.linalg.cholesky(gram).T
    except np.linalg.LinAlgError:
        return None
    return triangle if _inflation(np.linalg.inv(triangle), squares) < _MOST_INFLATION else None


def _qr(block: Callable[[slice], np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """The R of a matrix whose slabs `block` gives, with rows last."""

    def triangle(*parts: np.ndarray) -> np.ndarray:
        return np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))

    zeros = np.zeros((shape[1], shape[1]))
    return over_slabs(lambda at: triangle(zeros, block(at).T), shape, triangle)


def _independent(triangle: np.ndarray, names: Sequence[str], role: str) -> Orthonormal:
    """The basis of the columns that those before them do not span, with lengths of one."""
    width = len(names)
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
    return Orthonormal(tuple(names), np.array(kept), inverse, null)


def _widest_factor(columns: Columns) -> tuple[Key, Categories] | None:
    """The factor with the most levels among those that are terms of their own."""
    alone = [keys[0] for _, keys in columns.parts if len(keys) == 1]
    found = [(key, x) for key in alone if isinstance(x := columns.factors[key], Categories)]
    return max(found, key=lambda pair: pair[1].table.shape[1], default=None)


def _within_levels(columns: Columns, names: Sequence[str], rows: np.ndarray) -> Orthonormal | None:
    """A basis that keeps a factor as codes, if it is worth it and no column is redundant."""
    if columns.count < _FEWEST_ROWS or (found := _widest_factor(columns)) is None:
        return None
    key, (factor_names, codes, table, _) = found
    levels, numbers = table.shape[1], range(len(columns.parts))
    # The factor and the intercept together span the levels' indicators.
    own = tuple(at for at in numbers if columns.parts[at].keys in ((), (key,)))
    others = tuple(at for at in numbers if at not in own)
    sizes = np.bincount(_among(codes, rows), minlength=levels)
    of_levels = {key: Categories(factor_names, np.arange(levels), table)}
    coding = replace(columns.only(own), factors=of_levels, count=levels).dense()
    if levels < _FEWEST_LEVELS or coding.shape[1] != levels or not sizes.all():
        return None
    rest, roots = columns.only(others), np.sqrt(sizes)

    def products(at: slice) -> np.ndarray:
        values, among = _among(rest.block(at), rows[at]), _among(codes[at], rows[at])
        totals = sums_by_code(values, np.ones(len(among)), among, levels)
        return np.vstack([totals, _gram(values)])

    totals, gram = np.split(over_slabs(products, rest.shape, np.add), [levels])
    means, squares = totals / sizes[:, None], np.diagonal(gram)
    if (triangle := _cholesky(gram - totals.T @ means, squares)) is None:
        triangle = _qr(lambda at: _among(rest.block(at) - means[codes[at]].T, rows[at]), rest.shape)
    try:
        inverse, inverse_coding = np.linalg.inv(triangle), np.linalg.inv(coding)
    except np.linalg.LinAlgError:
        return None
    is_sound = (
        _inflation(inverse, squares) < _SURELY_INDEPENDENT
        and _inflation(inverse_coding / roots, sizes @ coding**2) < _MOST_INFLATION**2
    )
    if not is_sound or squares.min(initial=1) < _LEAST_SQUARES:
        return None
    length, width = np.sqrt(sizes.sum()), len(names)
    within = WithinLevels(key, others, inverse * length, means @ inverse * length, length / roots)
    transform = np.zeros((width, width))
    transform[columns.positions(others), : len(inverse)] = within.transform
    transform[columns.positions(own)] = inverse_coding @ np.hstack(
        [-within.means, np.diag(within.heights)]
    )
    return Orthonormal(tuple(names), np.arange(width), transform, np.zeros((width, 0)), within)


@np.errstate(all="ignore")
def orthonormalize(
    matrix: np.ndarray | Columns,
    names: Sequence[str],
    counts: np.ndarray,
    role: str,
    gram: np.ndarray | None = None,
) -> Orthonormal:
    """Orthonormal columns over the rows that the model is fitted on, which have `counts`.

    `gram` is the XᵀX of those rows, if that is at hand.
    """
    width, rows = matrix.shape[1], counts > 0
    if (count := int(counts.sum())) <= width:
        raise DataError(
            f"The {role} model has {width} columns but only {count} rows to be fitted on. "
            "Use a smaller model; if an id column is among its terms, pass it as cluster=."
        )
    if isinstance(matrix, Columns) and (basis := _within_levels(matrix, names, rows)):
        return basis

    def block(at: slice) -> np.ndarray:
        return _among(_block(matrix, at), rows[at])

    if gram is None:
        gram = over_slabs(lambda at: _gram(block(at)), matrix.shape, np.add)
    if width and (triangle := _cholesky(gram, np.diagonal(gram))) is not None:
        inverse, nothing = np.linalg.inv(triangle), np.zeros((width, 0))
        basis = Orthonormal(tuple(names), np.arange(width), inverse, nothing)
    else:
        basis = _independent(_qr(block, matrix.shape), names, role)
    return replace(basis, transform=basis.transform * np.sqrt(np.count_nonzero(rows)))
