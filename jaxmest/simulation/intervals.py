"""A replicate's intervals and tests at any level, from the row that its own summary shows."""

from typing import NamedTuple

import numpy as np

from jaxmest.inference.results.estimates import critical_value, wald_columns

# The level of the intervals that a study keeps.
KEPT_LEVEL = 0.95


class Intervals(NamedTuple):
    """Limits, and the p-values of no effect: zero, or for a ratio one."""

    lower: np.ndarray
    upper: np.ndarray
    p_value: np.ndarray

    def covers(self, truth: float) -> np.ndarray:
        is_known = ~(np.isnan(self.lower) | np.isnan(self.upper) | np.isnan(truth))
        return np.where(is_known, (self.lower <= truth) & (truth <= self.upper), np.nan)


def wald(
    estimate: np.ndarray,
    se: np.ndarray,
    is_ratio: np.ndarray | bool = False,
    level: float = KEPT_LEVEL,
    df: np.ndarray | None = None,
) -> Intervals:
    """Normal intervals, or with `df` those of t. A ratio's are formed on the log scale."""
    with np.errstate(all="ignore"):
        centre = np.where(is_ratio, np.log(estimate), estimate)
        *limits, p_value = wald_columns(centre, np.where(is_ratio, se / estimate, se), level, df)
        return Intervals._make([*(np.where(is_ratio, np.exp(x), x) for x in limits), p_value])


def _is_centred(lower: np.ndarray, centre: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return abs(upper + lower - 2 * centre) <= 1e-9 * (upper - lower) + 1e-14 * abs(centre)


def are_ratios(estimate: np.ndarray, kept: Intervals) -> np.ndarray:
    """Which intervals are symmetric on the log scale, and not on the estimate's own."""
    with np.errstate(all="ignore"):
        ends = kept.lower, estimate, kept.upper
        return _is_centred(*map(np.log, ends)) & ~_is_centred(*ends)


def at_level(estimate: np.ndarray, se: np.ndarray, kept: Intervals, level: float) -> Intervals:
    """The same kind of interval at another level. One from percentiles is NaN there."""
    from scipy.special import stdtridf

    if level == KEPT_LEVEL:
        return kept
    is_ratio = are_ratios(estimate, kept)
    with np.errstate(all="ignore"):
        # The kept interval's half-width in standard errors tells its t's degrees of freedom.
        reach = np.where(is_ratio, estimate * np.log(kept.upper / estimate), kept.upper - estimate)
        multiple = np.where(se > 0, reach / se, critical_value(KEPT_LEVEL))
        is_t = multiple > critical_value(KEPT_LEVEL) * (1 + 1e-7)
        df = np.full(len(estimate), np.inf)
        df[is_t] = stdtridf((1 + KEPT_LEVEL) / 2, multiple[is_t])
        se = np.where(is_ratio | _is_centred(kept.lower, estimate, kept.upper), se, np.nan)
    found = wald(estimate, se, is_ratio, level, df if is_t.any() else None)
    return found._replace(p_value=kept.p_value)
