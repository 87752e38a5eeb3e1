"""Restricted cubic splines for formulas."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmest.errors import DataError, check_count

_OUTER_QUANTILE = {3: 0.1, 4: 0.05, 5: 0.05, 6: 0.05}


def counted_quantiles(x: np.ndarray, counts: np.ndarray, shares: Any) -> Any:
    """What np.quantile gives where each value is repeated as often as it is counted."""
    order = np.argsort(x)
    ends, found = np.cumsum(counts[order]), []
    for place in (ends[-1] - 1) * np.ravel(shares):
        below = np.floor(place)
        pair = np.searchsorted(ends, [below, min(below + 1, ends[-1] - 1)], side="right")
        found.append(np.quantile(x[order[pair]], place - below))
    return np.reshape(found, np.shape(shares))[()]


def rcs_knots(
    x: np.ndarray, knots: Any, quantiles: Sequence[float] | None, counts: np.ndarray | None = None
) -> list[float]:
    if quantiles is not None and np.ndim(knots):
        raise DataError("rcs takes knots or quantiles, not both.")
    if quantiles is None and not np.ndim(knots):
        check_count("The number of rcs knots", knots, least=3)
        outer = _OUTER_QUANTILE.get(knots, 0.025)
        quantiles = np.linspace(outer, 1 - outer, knots).tolist()
    if quantiles is not None:
        if not all(0 <= quantile <= 1 for quantile in quantiles):
            raise DataError(f"rcs quantiles must lie between 0 and 1, not {quantiles}.")
        knots = (
            np.quantile(x, quantiles) if counts is None else counted_quantiles(x, counts, quantiles)
        )
    distinct = np.unique(knots)
    if len(distinct) < max(len(knots), 3):
        raise DataError(
            f"rcs needs three or more distinct knots, but has {np.asarray(knots).tolist()}. "
            "Use fewer knots, or give their values."
        )
    return distinct.tolist()


def rcs(
    x: Any,
    knots: int | Sequence[float] = 4,
    quantiles: Sequence[float] | None = None,
    _state: Any = None,
) -> dict[int, np.ndarray]:
    """A cubic spline that is linear beyond its outer knots: x, and a column for each inner knot.

    Args:
        x: The variable.
        knots: The knots, or how many. Four lie at the 5th, 35th, 65th and 95th percentiles.
        quantiles: Where the knots lie, as quantiles of x.
    """
    values = np.asarray(x, dtype=float)
    if "knots" not in _state:
        _state["knots"] = rcs_knots(values, knots, quantiles)
    *inner, before_last, last = _state["knots"]

    def cube(knot: float) -> np.ndarray:
        return np.maximum(values - knot, 0) ** 3 / (last - inner[0]) ** 2

    gap = last - before_last
    curves = [
        cube(knot)
        - cube(before_last) * (last - knot) / gap
        + cube(last) * (before_last - knot) / gap
        for knot in inner
    ]
    return dict(enumerate([values, *curves], start=1))
