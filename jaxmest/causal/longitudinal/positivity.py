"""How likely people were to follow each regimen, time by time."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmest.causal.core.sample import Concern, Period
from jaxmest.causal.core.variance_needs import ROBUST, TARGETING_BOOTSTRAP
from jaxmest.data.sampling import Sampling
from jaxmest.errors import PositivityWarning
from jaxmest.inference.solve.traits import Traits
from jaxmest.inference.variance.needs import first_unmet

# A history is rare if its probability of following the regimen is below 5 / n, or below a hundredth
# of the average. A probability of 2% or more is never rare.
_FEWEST_FOLLOWERS, _SHARE_OF_AVERAGE, _NEVER_RARE = 5, 0.01, 0.02
_TOLERATED_SHARE, _LEAST_EFFECTIVE_SIZE = 0.02, 10


class Positivity(NamedTuple):
    """The columns of `positivity()`, each by regimen and time."""

    regimens: Sequence[str]
    at_risk: np.ndarray
    followers: np.ndarray
    min_probability: np.ndarray
    share_bounded: np.ndarray
    share_rare: np.ndarray
    effective_size: np.ndarray

    @classmethod
    def of(
        cls,
        periods: Sequence[Period],
        raw: np.ndarray,
        bounded: np.ndarray,
        regimens: Sequence[str],
        sampling: Sampling,
    ) -> "Positivity":
        """The cumulative probabilities are by time, regimen and row, before and after bounding."""
        counts, weight, squares = sampling.counts, sampling.weight, sampling.meat_weight**2
        by_time = []
        for period, probability, used in zip(periods, raw, bounded, strict=True):
            at_risk, clever = period.at_risk & (counts > 0), period.follows / used
            share = weight * at_risk / (weight @ at_risk)
            rare = np.maximum(
                _FEWEST_FOLLOWERS / sampling.n, _SHARE_OF_AVERAGE * probability @ share
            )
            by_time.append(
                (
                    np.full(len(regimens), int(counts @ at_risk)),
                    (period.follows @ counts).astype(int),
                    probability[:, at_risk].min(axis=1),
                    (probability != used) @ share,
                    (probability < np.minimum(rare, _NEVER_RARE)[:, None]) @ share,
                    (clever @ weight) ** 2 / (clever**2 @ squares),
                )
            )
        return cls(regimens, *map(np.transpose, zip(*by_time, strict=True)))

    def table(self) -> pd.DataFrame:
        times = range(self.at_risk.shape[1])
        index = pd.MultiIndex.from_product([self.regimens, times], names=["regimen", "time"])
        return pd.DataFrame({x: getattr(self, x).ravel() for x in self._fields[1:]}, index)

    def concerns(self, fit: Traits) -> Iterator[Concern]:
        sizes = self.effective_size
        poor = np.argwhere((self.share_rare > _TOLERATED_SHARE) | (sizes < _LEAST_EFFECTIVE_SIZE))
        if not len(poor):
            return
        regimen, time = worst = tuple(poor[np.argsort(sizes[*poor.T], kind="stable")[0]])
        remedy, has_robust = 'with_variance("targeting-bootstrap")', not first_unmet(ROBUST, fit)
        if first_unmet(TARGETING_BOOTSTRAP, fit._replace(estimator="tmle")):
            remedy = "propensity_bounds"
        elif not fit.estimator.endswith("tmle"):
            remedy = 'with_variance("robust")' if has_robust else f'estimator="tmle" and {remedy}'
        elif has_robust:
            remedy += ', or the more cautious with_variance("robust")'
        yield Concern(
            f"Positivity is poor for the regimen {self.regimens[regimen]!r} at time {time}: "
            f"{self.share_rare[worst]:.0%} of those at risk have almost no chance of following it, "
            f"and its {self.followers[worst]:,.0f} followers count as {sizes[worst]:,.0f}. "
            f"Sandwich and influence intervals may be too narrow. Use {remedy}, and see "
            "positivity().",
            PositivityWarning,
        )
