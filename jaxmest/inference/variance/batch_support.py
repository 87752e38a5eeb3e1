"""Apply a single fit's checks of its variances to each replicate of a batch."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmest.engine.programs.replicates import Outcome
from jaxmest.engine.solve.verdict import Status
from jaxmest.inference.solve.tracing import TracedEquation
from jaxmest.inference.solve.traits import Traits
from jaxmest.inference.variance.empty_meat import may_be_remnant
from jaxmest.inference.variance.few_units import Doubts, Support, cautions, doubts_of, is_adjustment
from jaxmest.inference.variance.support import results_of

# A variance below this share of the terms that it sums has lost digits to cancellation.
_CANCELLED = 1e-6


def delta_variances(slopes: np.ndarray, vcov: np.ndarray) -> np.ndarray:
    """Replicates × the variances of functions that have these slopes in θ."""
    return (slopes @ vcov * slopes).sum(axis=-1)


def _may_have_lone_cluster(outcome: Outcome, codes: np.ndarray) -> np.ndarray:
    """Whether some combination of the equations may be of one cluster alone.

    It sums to zero in that cluster, which costs the covariance a rank that G clusters could give.
    """
    scale = np.diagonal(outcome.row_vcov, axis1=1, axis2=2)[:, None] ** -0.5
    both = np.nan_to_num([outcome.vcov, outcome.row_vcov] * scale * scale.mT, posinf=0, neginf=0)
    rank, row_rank = np.linalg.matrix_rank(both, tol=1e-10, hermitian=True)
    return rank < np.minimum(row_rank, np.count_nonzero(np.diff(np.sort(codes)), axis=1))


class Examined(NamedTuple):
    """The estimates whose units are counted: their names, their places, and their slopes in θ.

    `reported` has the slopes of every estimate, adjustments included.
    """

    names: tuple[str, ...]
    positions: np.ndarray
    slopes: np.ndarray
    reported: np.ndarray

    @classmethod
    def of(cls, names: Sequence[str], positions: Any, slopes: np.ndarray) -> "Examined":
        """Those at `positions` that are read."""
        chosen = np.array(positions, dtype=int)
        chosen = chosen[~is_adjustment([names[at] for at in chosen])]
        return cls(tuple(names[at] for at in chosen), chosen, slopes[chosen], slopes)

    def for_each(self, replicates: int) -> np.ndarray:
        return np.broadcast_to(self.slopes, (replicates, *self.slopes.shape))

    def needs_single_fit(self, outcome: Outcome, clusters: Sequence[np.ndarray]) -> np.ndarray:
        """Where it takes a look at the rows to tell if the data can give some variance."""
        slopes, variances = self.reported, delta_variances(self.reported, outcome.vcov)
        # A coefficient's variance can be zero even if none is zero in the orthonormal coordinates.
        gross = np.diagonal(outcome.vcov, axis1=1, axis2=2) @ slopes.T**2
        is_doubtful = ~(variances >= _CANCELLED * gross) | outcome.is_empty @ (slopes.T != 0)
        if clusters:
            is_doubtful |= may_be_remnant(variances, delta_variances(slopes, outcome.row_vcov))
            is_doubtful |= _may_have_lone_cluster(outcome, clusters[0])[:, None]
        return is_doubtful.any(axis=1) & (outcome.status == Status.CONVERGED)

    def judged(self, outcome: Outcome, rows: float | np.ndarray) -> tuple[Support, Doubts]:
        """`rows` is how many have weight in each replicate, or with clusters infinity."""
        support = Support(self.names, self.positions, *np.moveaxis(outcome.unit_counts, 1, 0))
        has_failed = (outcome.status != Status.CONVERGED)[:, None]
        is_zero = np.diagonal(outcome.vcov, axis1=1, axis2=2) @ self.slopes.T**2 == 0
        support = support.without(has_failed | is_zero)
        return support, doubts_of(support, np.reshape(rows, (-1, 1)))

    def messages(
        self, outcome: Outcome, rows: np.ndarray, clusters: Sequence[np.ndarray]
    ) -> Iterator[tuple[int, list[str]]]:
        """The replicates that get warnings, with those of a single fit."""
        support, doubts = self.judged(outcome, np.inf if clusters else rows)
        for at in np.flatnonzero(doubts.is_warned_of.any(axis=1)).tolist():
            own = support.of_replicate(at)
            units = len(np.unique(clusters[0][at])) if clusters else rows[at]
            fit = Traits(len(clusters), units, rows[at], free=self.slopes.shape[1])
            yield at, cautions(own, Doubts(*(x[at] for x in doubts)), fit)


def examined_in(traced: TracedEquation) -> Examined:
    """For a user's own equation."""
    return Examined.of(traced.names, results_of(traced.model.structure), np.eye(len(traced.names)))
