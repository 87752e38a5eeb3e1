"""How much the data say about each regimen at each time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxmest.causal.longitudinal.backward import Course
from jaxmest.data.sampling import Sampling
from jaxmest.errors import PositivityWarning, warn

# A history is rare if fewer than 5 of n people like it would follow the regimen, or if it is a
# hundred times less likely to than the average one. A chance of 2% is never rare.
_FEW, _UNLIKELY, _NEVER_RARE = 5, 0.01, 0.02
_TOLERATED_SHARE, _SMALL_SAMPLE = 0.02, 10


def positivity_table(course: Course, raw: Sequence[np.ndarray], sampling: Sampling) -> pd.DataFrame:
    """`raw` holds the cumulative probabilities before bounding."""
    counts, rows = sampling.counts, {}
    squares = (sampling.weight if sampling.spread is None else sampling.spread) ** 2
    for at, regimen in enumerate(course.effects.regimens):
        for time, period in enumerate(course.periods):
            at_risk, chance = period.at_risk & (counts > 0), raw[time][at]
            share = sampling.weight * at_risk / (sampling.weight @ at_risk)
            clever = period.follows[at] / course.probability[time][at]
            rare = min(max(_FEW / sampling.n, _UNLIKELY * (share @ chance)), _NEVER_RARE)
            rows[regimen, time] = {
                "at_risk": int(counts @ at_risk),
                "followers": int(counts @ period.follows[at]),
                "min_probability": chance[at_risk].min(),
                "share_bounded": share @ (chance != course.probability[time][at]),
                "share_rare": share @ (chance < rare),
                "effective_size": (sampling.weight @ clever) ** 2 / (squares @ clever**2),
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["regimen", "time"])


def warn_of_poor_positivity(table: pd.DataFrame, estimator: str, is_clustered: bool) -> None:
    poor = table[
        (table["share_rare"] > _TOLERATED_SHARE) | (table["effective_size"] < _SMALL_SAMPLE)
    ]
    if poor.empty:
        return
    (regimen, time), worst = next(poor.sort_values("effective_size").iterrows())
    remedy = 'with_variance("targeting-bootstrap")'
    if estimator == "aipw" and not is_clustered:
        remedy = 'with_variance("robust")'
    elif not estimator.endswith("tmle"):
        remedy = f'estimator="tmle" and {remedy}'
    elif not is_clustered:
        remedy += ', or the more cautious with_variance("robust")'
    warn(
        f"Positivity is poor for the regimen {regimen!r} at time {time}: {worst['share_rare']:.0%} "
        f"of those at risk have almost no chance of following it, and its {worst['followers']:,.0f}"
        f" followers count as {worst['effective_size']:,.0f}. Sandwich and influence intervals may "
        f"be too narrow. Use {remedy}, and see positivity().",
        PositivityWarning,
    )
