"""Sums over a design whose rows are several data sets of one size, end to end."""

from collections.abc import Iterator

import numpy as np

from jaxmest.data.design.orthonormal import Orthonormal
from jaxmest.data.formula.design_columns import Columns, slabs

# Columns that several replicates made orthonormal together must stay nearly so in each of them.
_LEAST_EIGENVALUE = 1e-5
# Beyond this, the rounding of a shared basis shows in the eighth digit.
_WORST_CONDITION = 1e6
# A bound on the relative rounding of a sum of products.
_ROUNDING = 1e-15


def _few_at_a_time(design: Columns, count: int) -> Iterator[tuple[slice, np.ndarray]]:
    """A few replicates at a time, and their values as replicates × columns × rows."""
    n, width = design.count // count, design.shape[1]
    length = max(next(slabs(*design.shape)).stop // n, 1)
    for first in range(0, count, length):
        values = design.block(slice(first * n, (first + length) * n))
        yield slice(first, first + length), values.reshape(width, -1, n).swapaxes(0, 1)


def predictors(design: Columns, coefficients: np.ndarray) -> np.ndarray:
    """Replicates × linear predictors × rows, from replicates × linear predictors × columns."""
    runs = _few_at_a_time(design, len(coefficients))
    return np.concatenate([coefficients[own] @ values for own, values in runs])


def cross_products(design: Columns, rows: np.ndarray) -> np.ndarray:
    """XᵀX of each replicate, over its `rows`: replicates × whether each row counts."""
    is_whole = rows.all()
    # NumPy sends x @ x.T to a routine that is slow for a few columns. A copy avoids it.
    return np.concatenate(
        [
            values @ (values.copy("K") if is_whole else values * rows[own, None]).mT
            for own, values in _few_at_a_time(design, len(rows))
        ]
    )


def has_full_rank(products: np.ndarray, rows: np.ndarray, basis: Orthonormal) -> np.ndarray:
    """Whether each replicate can be fitted on the `basis` that all of them share.

    `products` are the `cross_products` of its `rows`, on that basis.
    """
    if len(rows) == 1:
        return np.ones(1, dtype=bool)
    lengths = np.linalg.norm(np.linalg.inv(basis.transform), axis=0)
    condition = np.linalg.cond(lengths[:, None] * basis.transform)
    if condition > _WORST_CONDITION:
        return np.zeros(len(rows), dtype=bool)
    sizes, width = rows.sum(axis=1), products.shape[1]
    # No eigenvalue is further from one than this, which settles most replicates.
    distance = np.linalg.norm(products / sizes.mean() - np.eye(width), axis=(1, 2))
    is_sound = distance < 0.9
    values = np.linalg.eigvalsh(products[~is_sound])
    least = _LEAST_EIGENVALUE + _ROUNDING * condition**2
    is_sound[~is_sound] = values[:, 0] > least * values[:, -1]
    return is_sound & (sizes > width)
