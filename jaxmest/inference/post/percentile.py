"""Percentile intervals, and the p-values that invert them.

B draws say nothing of a tail smaller than 1/2B, so there it is continued as a normal one.
"""

import numpy as np


def _lower_bound(draws: np.ndarray, se: float, tail: float) -> float:
    from scipy.special import ndtri

    resolved = max(tail, 0.5 / len(draws))
    beyond = se * (ndtri(resolved) - ndtri(tail)) if tail < resolved else 0
    return float(np.quantile(draws, resolved) - beyond)


def _tail_below_zero(draws: np.ndarray, se: float) -> float:
    """The largest tail whose lower bound is at most zero."""
    from scipy.special import ndtr, ndtri

    least = 0.5 / len(draws)
    if (edge := np.quantile(draws, least)) > 0:
        return float(ndtr(ndtri(least) - edge / se))
    below, above = draws[draws <= 0], draws[draws > 0]
    if not len(above):
        return 1.0
    # This inverts np.quantile, which is linear between the two draws around zero.
    rank = len(below) - 1 + below.max() / (below.max() - above.min())
    return float(rank / (len(draws) - 1))


def percentile_columns(draws: np.ndarray, se: np.ndarray, level: float) -> np.ndarray:
    """The lower bounds, upper bounds and p-values, from the draws that are not NaN."""
    columns, tail = np.full((3, len(se)), np.nan), (1 - level) / 2
    for at, error in enumerate(se):
        found = draws[~np.isnan(draws[:, at]), at]
        if len(found) < 2:
            continue
        columns[:2, at] = _lower_bound(found, error, tail), -_lower_bound(-found, error, tail)
        if error > 0:
            columns[2, at] = min(1, *(2 * _tail_below_zero(x, error) for x in (found, -found)))
    return columns
