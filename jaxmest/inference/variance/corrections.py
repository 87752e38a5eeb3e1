"""Sandwiches corrected for small samples, few clusters or serial correlation."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from numbers import Real

import numpy as np

from jaxmest.engine.structure.resolution import reads_data
from jaxmest.errors import DataError, check_count, listed
from jaxmest.inference.solve.problem import SolvedProblem
from jaxmest.inference.variance import Variance
from jaxmest.inference.variance.leverage import (
    NEARLY_ONE,
    Leverage,
    Units,
    cluster_units,
    free_positions,
    row_units,
)
from jaxmest.inference.variance.needs import UnmetNeedError
from jaxmest.inference.variance.sandwich import design_meat, from_meat


def _degrees_of_freedom(solved: SolvedProblem) -> int:
    from scipy.sparse.csgraph import connected_components

    fit, structure = solved.traits, solved.problem.model.structure
    if fit.ways:
        return fit.units - 1
    # A stack can have more parameters than rows, but none of its models can.
    models = connected_components(structure.reads(), connection="strong")[1]
    largest = np.bincount(models, reads_data(structure)).max()
    return int(fit.observations - largest)


def _with_t(solved: SolvedProblem, meat: np.ndarray) -> Variance:
    df = _degrees_of_freedom(solved)
    note = f"Intervals and p-values use t with {df:,} degrees of freedom."
    return replace(from_meat(solved, meat, df), notes=(note,))


def _meat(solved: SolvedProblem, corrected: Callable[[Units], np.ndarray]) -> np.ndarray:
    """The meat of each row's or cluster's score, once it is corrected for its leverage."""
    sampling, free = solved.problem.sampling, free_positions(solved)
    copies = np.sqrt(sampling.counts)[:, None]

    def totals(clusters: np.ndarray | None) -> Iterator[np.ndarray]:
        if clusters is None:
            return (corrected(units) * copies[units.rows] for units in row_units(solved))
        return map(corrected, cluster_units(solved, clusters))

    meat = np.zeros_like(solved.solution.meat)
    meat[np.ix_(free, free)] = sampling.meat(totals)
    return meat


def _leverage_error(solved: SolvedProblem, row: int, bread: np.ndarray) -> UnmetNeedError:
    sampling, (value, names) = solved.problem.sampling, Leverage(solved).largest(bread)
    unit = sampling.row_name(row)
    if sampling.clusters and sampling.unit == "row":
        unit = f"the cluster of {unit}"
    return UnmetNeedError(
        f"needs every leverage below 1, but {unit} has a leverage of {value:.4g}: without it the "
        f"data do not determine {listed(names)}",
        "Remove or merge the terms that rest on it alone",
        ("cr1", "fay-graubard", "hc1") if sampling.clusters else ("bell-mccaffrey", "hc1"),
    )


class LoneClusters:
    """Corrects clusters that may have terms of their own, and keeps those terms' directions.

    Such a term has a leverage of one and a score of zero. Leaving it out of the correction is what
    leaving out the cluster would do, and the other estimates are none the worse.
    """

    def __init__(self, solved: SolvedProblem) -> None:
        self._solved, self.leverage = solved, Leverage(solved)
        self._found: list[np.ndarray] = []

    def inverse_power(
        self, row: int, bread: np.ndarray, leverage: np.ndarray, power: float
    ) -> np.ndarray:
        """(I − leverage)^−power for the cluster of `row`, whose bread is given."""
        largest = self.leverage.largest_value(leverage)
        if largest > 2 - NEARLY_ONE:
            raise _leverage_error(self._solved, row, bread)
        if largest > NEARLY_ONE:
            self._found.append(self.leverage.undetermined(bread))
        return self.leverage.inverse_power(leverage, power, has_ones=largest > NEARLY_ONE)

    def directions(self) -> np.ndarray:
        """Those found so far, as columns with a row for every parameter."""
        free = free_positions(self._solved)
        found = np.hstack([np.zeros((len(free), 0)), *self._found])
        return np.eye(len(self._solved.theta))[:, free] @ found


def hc1(solved: SolvedProblem) -> Variance:
    """The sandwich times n / (n − p). See MacKinnon and White (1985)."""
    n, p = solved.traits.observations, solved.traits.estimated
    return _with_t(solved, solved.solution.meat * n / (n - p))


def _inflated(solved: SolvedProblem, power: float) -> Variance:
    """Each unit's ψ times (I − its leverage)^−power. Only a cluster may have a leverage of one."""
    lone = LoneClusters(solved)

    def inflated(units: Units) -> np.ndarray:
        scores = lone.leverage.inflated(units, power)
        for at in np.flatnonzero(np.isnan(scores).any(axis=1)):
            row, score, bread = (part[at] for part in units)
            if not solved.problem.sampling.clusters:
                raise _leverage_error(solved, row, bread)
            scores[at] = lone.inverse_power(row, bread, lone.leverage.of(bread), power) @ score
        return scores

    return _with_t(solved, _meat(solved, inflated)).lacking(lone.directions())


def hc2(solved: SolvedProblem) -> Variance:
    """Each row's ψ times (I − AᵢA⁻¹)^−½. See Kauermann and Carroll (2001)."""
    return _inflated(solved, 0.5)


def jackknife(solved: SolvedProblem) -> Variance:
    """HC3 and CR3: each unit's ψ times (I − AᵤA⁻¹)⁻¹, which is one Newton step of the jackknife.

    See MacKinnon and White (1985), and Mancl and DeRouen (2001).
    """
    return _inflated(solved, 1)


def cr1(solved: SolvedProblem) -> Variance:
    """The cluster sandwich times G / (G − 1), with its own G for each term of a two-way one."""
    return _with_t(solved, design_meat(solved, solved.problem.sampling, unbiased=True))


def fay_graubard(solved: SolvedProblem, *, b: float = 0.75) -> Variance:
    """Entry j of each cluster's ψ over √(1 − min(b, [A_g A⁻¹]ⱼⱼ)). See Fay and Graubard (2001)."""
    if not isinstance(b, Real) or not 0 <= float(b) < 1:
        raise DataError(f"b caps a leverage, so it must be at least 0 and below 1, not {b!r}.")
    leverage = Leverage(solved)
    meat = _meat(solved, lambda units: leverage.capped(units, float(b)))
    return _with_t(solved, meat)


def newey_west(solved: SolvedProblem, *, lags: int) -> Variance:
    """Adds the autocovariances of ψ, weighted 1 − l / (lags + 1). See Newey and West (1987)."""
    sampling = solved.problem.sampling
    check_count("lags", lags, least=0)
    if lags >= sampling.n:
        raise DataError(f"lags must be fewer than the {sampling.n:,} rows, not {lags:,}.")
    return from_meat(solved, sampling.serial_meat(solved.scores(), lags))
