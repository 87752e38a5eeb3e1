"""The sandwich that the other kinds build on."""

from dataclasses import replace

import numpy as np

from jaxmest.data.sampling import Sampling
from jaxmest.engine.newton import rounding_error
from jaxmest.engine.resolution import without
from jaxmest.errors import DataError, listed, warn
from jaxmest.inference.problem import SolvedProblem
from jaxmest.inference.variance import SUM_ROUNDING, Factors, Variance


def sandwich_factors(solved: SolvedProblem, meat: np.ndarray) -> Factors:
    problem, solution = solved.problem, solved.solution
    # Sums within clusters may be nothing but the rounding of their rows.
    error = SUM_ROUNDING * np.maximum(np.abs(np.diag(meat)), np.diag(solution.meat))
    step = rounding_error(solution.inverse_bread, solution.bread, solution.theta)
    rounding = problem.basis.parameters**2 @ step**2 / problem.sampling.n
    is_two_way = len(problem.sampling.clusters) == 2
    return Factors(solved.score_to_step, meat, error, rounding, is_two_way)


def without_rounding(variance: Variance, solved: SolvedProblem) -> Variance:
    """Any kind of variance, with zeros where it is only rounding."""
    if variance.factors is not None:
        return variance
    is_zero = sandwich_factors(solved, solved.solution.meat).is_zero(variance.vcov)
    return replace(variance, vcov=without(variance.vcov, is_zero))


def from_meat(
    kind: str, solved: SolvedProblem, meat: np.ndarray, df: float | None = None
) -> Variance:
    """Put an internal meat, already divided by n, between two slices of bread."""
    factors = sandwich_factors(solved, meat)
    vcov = factors.vcov()
    if (np.diag(vcov) < 0).any():
        warn(
            "The two-way cluster variance is negative for some parameters, so their standard "
            "errors are NaN. This happens with few clusters; cluster by one way instead."
        )
    return Variance(kind, vcov, meat, df, factors=factors)


def _design_meat(solved: SolvedProblem, sampling: Sampling) -> np.ndarray:
    def totals(clusters: np.ndarray | None) -> list[np.ndarray]:
        if clusters is None:
            return [solved.scores() / np.sqrt(np.maximum(sampling.counts, 1))[:, None]]
        return [solved.scores(clusters)]

    return sampling.meat(totals)


def sandwich(solved: SolvedProblem) -> Variance:
    sampling, meat = solved.problem.sampling, solved.solution.meat
    # For independent rows, the engine has summed that same meat along with the bread.
    if sampling.clusters or sampling.strata:
        meat = _design_meat(solved, sampling)
    return from_meat("sandwich", solved, meat)


def on_design(variance: Variance, sampling: Sampling) -> Variance:
    """A survey's variance, with t on its units minus its strata."""
    if (units := sampling.survey) is None or variance.df is not None:
        return variance
    df, notes = units.degrees_of_freedom, list(variance.notes)
    if not variance.is_percentile:
        notes.append(
            f"Intervals and p-values use t with {df:,} degrees of freedom: units minus strata."
        )
    if units.is_lonely.any():
        names = listed(units.strata.labels[units.is_lonely])
        notes.append(f"Strata of one unit, under lonely={units.strata.lonely!r}: {names}.")
    return replace(variance, df=df, notes=tuple(notes))


def survey(solved: SolvedProblem, *, lonely: str | None = None) -> Variance:
    """Unit totals, centred in their strata, times nₕ / (nₕ − 1) and the share not sampled."""
    if len(solved.problem.sampling.clusters) > 1:
        raise DataError(
            "The 'survey' variance needs each row in one sampling unit, which two-way clusters do "
            "not give. Use 'cr1', or cluster by one way."
        )
    sampling = solved.problem.sampling.as_survey(lonely)
    return on_design(from_meat("survey", solved, _design_meat(solved, sampling)), sampling)
