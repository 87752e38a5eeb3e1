"""The sandwich that the other kinds build on."""

from dataclasses import replace

import numpy as np

from jaxmest.data.sampling import Sampling
from jaxmest.engine.solve.newton import rounding_error
from jaxmest.engine.structure.resolution import without
from jaxmest.errors import listed, warn
from jaxmest.inference.solve.problem import SolvedProblem
from jaxmest.inference.variance import SUM_ROUNDING, Factors, Variance
from jaxmest.inference.variance.domains import domains_of


def sandwich_factors(solved: SolvedProblem, meat: np.ndarray) -> Factors:
    problem, solution = solved.problem, solved.solution
    # A cluster's sum may be pure rounding error, so bound the error by the rows' meat too.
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


def from_meat(solved: SolvedProblem, meat: np.ndarray, df: float | None = None) -> Variance:
    """Put an internal meat, already divided by n, between two slices of bread."""
    factors = sandwich_factors(solved, meat)
    vcov = factors.vcov()
    if (np.diag(vcov) < 0).any():
        warn(
            "The two-way cluster variance is negative for some parameters, so their standard "
            "errors are NaN. This happens with few clusters; cluster by one way instead."
        )
    return Variance("sandwich", vcov, meat, df, factors=factors)


def design_meat(solved: SolvedProblem, sampling: Sampling, *, unbiased: bool = False) -> np.ndarray:
    def totals(clusters: np.ndarray | None) -> list[np.ndarray]:
        if clusters is None:
            return [solved.scores() / np.sqrt(np.maximum(sampling.counts, 1))[:, None]]
        return [solved.scores(clusters)]

    return sampling.meat(totals, unbiased=unbiased)


def sandwich(solved: SolvedProblem) -> Variance:
    sampling, meat = solved.problem.sampling, solved.solution.meat
    # For independent rows, the engine has summed that same meat along with the bread.
    if sampling.clusters or sampling.strata:
        meat = design_meat(solved, sampling)
    return from_meat(solved, meat)


def on_design(variance: Variance, solved: SolvedProblem, lonely: str | None = None) -> Variance:
    """A survey's variance, with t on the units minus the strata that hold each estimate."""
    sampling = solved.problem.sampling
    if variance.kind == "survey":
        sampling = sampling.as_survey(lonely)
    if (units := sampling.survey) is None:
        return variance
    df, notes = units.degrees_of_freedom, list(variance.notes)
    domains = domains_of(solved, sampling)
    if not variance.is_percentile:
        notes.append(
            f"Intervals and p-values use t with {df:,} degrees of freedom: units minus strata."
            if domains is None
            else "Intervals and p-values use t on the units minus the strata that hold each row, "
            f"of which the whole design has {df:,}."
        )
    if units.is_lonely.any():
        names = listed(units.strata.labels[units.is_lonely])
        notes.append(f"Strata of one unit, under lonely={units.strata.lonely!r}: {names}.")
    return replace(variance, df=df, freedom=domains, notes=tuple(notes))


def _lacks_weights(solved: SolvedProblem) -> bool:
    """Whether the weights that `fpc` implies were not given, and would move some estimate."""
    units = solved.problem.sampling.survey
    if units is None or units.strata.is_weighted or not units.has_unequal_rates:
        return False
    # A model with terms for each stratum has a total of zero in each, whatever its weight.
    shifts = solved.scores(units.strata.codes) @ solved.solution.inverse_bread.T
    return bool((shifts**2 > 1e-10 * np.diag(solved.solution.vcov) + 1e-24).any())


def survey(solved: SolvedProblem, *, lonely: str | None = None) -> Variance:
    """Unit totals, centred in their strata, times nₕ / (nₕ − 1) and the share not sampled."""
    sampling = solved.problem.sampling.as_survey(lonely)
    variance = from_meat(solved, design_meat(solved, sampling))
    if not _lacks_weights(solved):
        return variance
    note = (
        "The strata were sampled at different rates, and fpc does not weight them, so the "
        "estimates describe the sample and not the population."
    )
    warn(f"{note} Give weights=, such as each stratum's fpc over its count of sampled units.")
    return replace(variance, notes=(note,))
