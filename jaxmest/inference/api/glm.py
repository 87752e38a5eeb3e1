"""`glm`: a generalized linear model from a data frame and a formula."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.arguments import known_options
from jaxmest.data.complete import complete_rows
from jaxmest.data.design import FittedDesign
from jaxmest.data.design.large import StackData, on_basis
from jaxmest.data.design.orthonormal import Orthonormal, orthonormalize
from jaxmest.data.formula.design_columns import Columns
from jaxmest.data.formula.formulas import Formula, model_frame, parse, parse_option, response_values
from jaxmest.data.formula.model_matrix import ModelMatrix
from jaxmest.data.formula.replicated_terms import in_replicates
from jaxmest.data.formula.scope import Scope
from jaxmest.data.frames import align, as_frame, as_numbers, number_kind
from jaxmest.data.frames.binary import as_indicator, with_true_zeros
from jaxmest.data.frames.table import Table
from jaxmest.data.frames.types import Clusters, Column, Context, Frame
from jaxmest.data.sampling import Sampling
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.engine.solve.solution import MAX_ITERATIONS
from jaxmest.equations.base import Equation
from jaxmest.equations.inputs import UNIT_INTERVAL, Domain
from jaxmest.equations.regression import generalized_linear
from jaxmest.equations.regression.families import Family, glm_family
from jaxmest.errors import ConvergenceError, DataError, FitError, listed
from jaxmest.inference.api.trials import split_trials, warn_of_weighted_proportions
from jaxmest.inference.post.bounded import is_binary
from jaxmest.inference.results.prediction import FittedOffset, GlmFit, Predictor
from jaxmest.inference.solve.problem import Problem, SolvedProblem, join
from jaxmest.inference.solve.solving import solve_problem
from jaxmest.inference.solve.tracing import trace_equation
from jaxmest.runtime import using_jax


def _model_formula(text: Any, frame: pd.DataFrame, scope: Scope) -> Formula:
    formula = parse(text, frame, "GLM", allow_offset=True, scope=scope)
    if formula.response is None:
        raise DataError(f'The formula {text!r} needs a response on its left, as in "y ~ x".')
    if formula.response_name in formula.factors:
        raise DataError(f"{formula.response_name!r} is on both sides of {text!r}. Remove one.")
    return formula


def _with_column(
    frame: pd.DataFrame, value: Any, option: str, scope: Scope
) -> tuple[pd.DataFrame, Formula]:
    """An option as the left side of a formula, and a frame that holds what it reads."""
    if not isinstance(value, str):
        values = align(value, frame.index, option)
        if np.shape(values) not in ((), (len(frame),)):
            raise DataError(
                f"{option} must be a column, an expression, or one number for each row."
            )
        frame, value = frame.copy(deep=False), f"the {option}"
        frame[value] = getattr(values, "array", values)
    return frame, parse_option(value, frame, option, scope)


def _numbers(values: pd.Series, role: str, domain: Domain | None, sampling: Sampling) -> np.ndarray:
    numbers = as_numbers(values) if number_kind(values) else as_indicator(values)
    if numbers is None:
        levels = values.unique().tolist()
        raise DataError(
            f"The {role} {values.name!r} is not numbers, or no/yes: {listed(levels)}. Code it, "
            f"as in I({values.name} == {levels[0]!r})."
        )
    numbers = with_true_zeros(np.asarray(numbers, dtype=float))
    is_valid = np.isfinite(numbers) & (True if domain is None else domain.contains(numbers))
    if len(bad := np.flatnonzero(~is_valid & (sampling.weight > 0))):
        wanted = "finite" if domain is None else f"finite and {domain.description}"
        are_counts = domain is UNIT_INTERVAL and numbers[bad[0]] > 1
        remedy = "give trials= if it counts successes" if are_counts else "change the model"
        raise DataError(
            f"The {role} {values.name!r} must be {wanted}, but is {numbers[bad[0]]} in "
            f"{sampling.row_name(bad[0])}. Mend the value, or {remedy}."
        )
    return numbers


def _solve(problem: Problem, family: Family, max_iterations: int) -> SolvedProblem:
    try:
        return solve_problem(problem, max_iterations)
    except FitError as error:
        if "log_dispersion" in error.parameters:
            raise ConvergenceError(
                "The negative binomial's dispersion has no estimate, as when the counts vary no "
                'more than Poisson counts would. Use family="poisson", whose sandwich holds '
                "whatever the dispersion, or give dispersion=.",
                theta=error.theta,
            ) from error
        if type(error) is ConvergenceError and not family.is_concave:
            remedy = 'family="poisson" for risk ratios, or family="gaussian" for differences'
            raise ConvergenceError(
                f"The {family.name} model with the {family.link.name} link has no estimate at "
                "which every fitted mean is possible, or none was found. Use "
                f"{remedy if family.name == 'binomial' else 'another link'}.",
                theta=error.theta,
            ) from error
        raise


@dataclass(frozen=True)
class GlmSpec:
    """Everything that a GLM's ψ is built from."""

    family: str
    link: str | None
    power: float | None
    dispersion: float | None
    has_offset: bool = False

    @property
    def estimates_dispersion(self) -> bool:
        return self.family == "negative_binomial" and self.dispersion is None

    @property
    def distribution(self) -> Family:
        dispersion = 1.0 if self.estimates_dispersion else self.dispersion
        return glm_family(self.family, self.link, power=self.power, dispersion=dispersion)

    def equation(self) -> Equation:
        equation = generalized_linear.glm(
            design="design",
            response="response",
            family=self.family,
            link=self.link,
            offset="offset" if self.has_offset else None,
            power=self.power,
            dispersion=self.dispersion,
        )
        # The reader gives the warning about weighted proportions itself.
        return replace(equation, cautions=())


@dataclass(frozen=True)
class GlmRows:
    """A frame as a GLM reads it. `columns` is the basis that its design is fitted on."""

    spec: GlmSpec
    vectors: dict[str, np.ndarray]
    design: Columns
    sampling: Sampling
    columns: Orthonormal
    predictor: Predictor

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        """What ψ reads, written out."""
        return self.vectors | {"design": self.design.product(self.columns.full_transform)}

    @property
    def table(self) -> Table:
        """The same for a single fit, which need not write a large design out."""
        return StackData.of({**self.vectors, "design": on_basis(self.design, self.columns)}).table

    @property
    def names(self) -> list[str]:
        dispersion = ["log_dispersion"] if self.spec.estimates_dispersion else []
        return [*self.columns.names, *dispersion]


def read_glm(
    data: Any,
    formula: str,
    spec: GlmSpec,
    sampled: SamplingOptions,
    offset: Column | None,
    trials: Column | None,
    context: Context | None,
    replicates: int = 1,
) -> GlmRows:
    """Check and code what a GLM reads.

    `data` may hold several `replicates` end to end, each of which gets its own knots and centres.
    """
    family, distribution = spec.family, spec.distribution
    if trials is not None and family != "binomial":
        raise DataError(f'trials is an option of family="binomial", not of {family!r}.')
    frame = as_frame(data)
    scope = Scope(context, vars(sampled)).beside(offset=offset, trials=trials)
    model, extras = _model_formula(formula, frame, scope), {}
    for option, value in (("offset", offset), ("trials", trials)):
        if value is not None:
            frame, extras[option] = _with_column(frame, value, option, scope)
    model = in_replicates(model, replicates)
    extras = {option: in_replicates(extra, replicates) for option, extra in extras.items()}
    formulas = [model, *extras.values()]
    used = [name for each in formulas for name in each.columns]
    rows = complete_rows(frame, used, sampled, context)
    sampling, working = rows.sampling, model_frame(rows.frame, formulas)
    y = response_values(model, working, sampling.frequency)
    domain = distribution.domain if trials is None else None
    arrays = {"response": _numbers(y, f"{family} response", domain, sampling)}
    binary, counts, fitted_offset = None, sampling.frequency, None
    if trials is not None:
        tried = _numbers(
            response_values(extras["trials"], working, counts), "trials", None, sampling
        )
        binary, observations = split_trials(arrays.pop("response"), tried, sampling)
        counts = sampling.counts * np.nan_to_num(tried).round().clip(min=0)
    if offset is not None:
        fitted_offset = FittedOffset(extras["offset"], working[list(extras["offset"].columns)], {})
        values = response_values(fitted_offset.formula, working, counts, state=fitted_offset.state)
        arrays["offset"] = _numbers(values, "offset", None, sampling)
    design = ModelMatrix.of(model, working, sampling.index, counts)
    terms, matrix, shift = design.names, design.columns, design.columns.offset
    fitted = FittedDesign.of(design)
    if shift is not None:
        arrays["offset"] = arrays.get("offset", 0) + shift
    if binary is not None:
        sampling = observations
        arrays = {name: np.repeat(x, 2) for name, x in arrays.items()} | {"response": binary}
        matrix = matrix.take(np.repeat(np.arange(matrix.count), 2))
    elif family == "binomial":
        warn_of_weighted_proportions(arrays["response"], sampling)
    columns = orthonormalize(matrix, terms, sampling.counts, "GLM")
    columns.report("GLM")
    is_offset_given = offset is not None and not isinstance(offset, str)
    link = distribution.link.name
    # With an offset, the mean of a 0/1 outcome is a rate times an exposure, which may pass 1.
    is_risk = family == "binomial" or ("offset" not in arrays and is_binary(arrays["response"]))
    predictor = Predictor(
        fitted, replace(columns, within=None), link, fitted_offset, is_offset_given, is_risk
    )
    spec = replace(spec, has_offset="offset" in arrays)
    return GlmRows(spec, arrays, matrix, sampling, columns, predictor)


@known_options
def glm(
    data: Frame,
    formula: str,
    *,
    family: str = "gaussian",
    link: str | None = None,
    offset: Column | None = None,
    trials: Column | None = None,
    power: float | None = None,
    dispersion: float | None = None,
    weights: Column | None = None,
    frequency: Column | None = None,
    cluster: Clusters | None = None,
    strata: Column | None = None,
    fpc: Column | None = None,
    subset: Column | None = None,
    lonely: str = "fail",
    missing: str = "drop",
    max_iterations: int = MAX_ITERATIONS,
    context: Context | None = None,
    jit: bool | None = None,
) -> GlmFit:
    """A generalized linear model from a formula, with sandwich standard errors.

    It solves `jm.equations.glm`. The errors do not assume the family's variance, so "poisson" also
    gives risk ratios for a 0/1 response. A redundant column is dropped with a warning.

    Args:
        data: A pandas, polars or Arrow frame, or a dict of columns.
        formula: Such as "y ~ x + C(site)"; see `design`. It is evaluated as Python, so do not take
            it from someone you do not trust.
        family: "gaussian", "binomial", "poisson", "negative_binomial", "gamma", "inverse_gaussian"
            or "tweedie".
        link: "identity", "log", "logit", "probit", "cloglog", "loglog", "cauchit", "inverse",
            "inverse_squared" or "sqrt". By default the canonical one, but "log" for the negative
            binomial and Tweedie families.
        offset: A term whose coefficient is one: a column's name, an expression such as
            "np.log(years)", or an array. It is added to any offset() terms of the formula.
        trials: For the binomial family, how many trials the response's successes are out of, given
            like `offset` or as one number. The fit is that of a 0/1 row for each trial.
        power: For "tweedie", the p in the variance μᵖ.
        dispersion: For "negative_binomial", a known α in the variance μ + αμ². By default it is
            estimated by maximum likelihood.
        weights, frequency, cluster: Sampling weights, row counts and clusters, as for `mestimate`.
        strata, fpc, subset, lonely: A survey's design and a domain of it, as for `mestimate`.
        missing: "drop" leaves out the rows that lack a column in use, a weight, a cluster or a
            stratum, with a warning that counts them; "raise" refuses them.
        max_iterations: The most Newton evaluations.
        context: Functions and constants for the formulas, by name, as for `design`.
        jit: Whether to compile the fit, as for `mestimate`.

    Returns:
        A `GlmFit`, which is a `Fit` with `predict`. Its `theta` is the array of coefficients; for a
        negative binomial whose dispersion is estimated, it has the keys "beta" and
        "log_dispersion".

    Raises:
        DataError: The data or an option cannot be used as given.
        SeparationError: Some coefficients are infinite.
        ConvergenceError: The model has no estimate for another reason.

    Example:
        >>> table = {"exposed": [0, 1], "cases": [10, 30], "people": [100, 100]}
        >>> fit = jm.glm(table, "cases ~ exposed", family="binomial", trials="people")
        >>> np.exp(fit.summary().loc["exposed", ["estimate", "lower", "upper"]]).round(2).tolist()
        [3.86, 1.77, 8.42]

    References:
        Nelder and Wedderburn (1972), Journal of the Royal Statistical Society A.
        https://doi.org/10.2307/2344614

        White (1982), Econometrica. https://doi.org/10.2307/1912526
    """
    spec = GlmSpec(family, link, power, dispersion)
    sampled = SamplingOptions(weights, frequency, cluster, strata, fpc, subset, lonely, missing)
    read = read_glm(data, formula, spec, sampled, offset, trials, context)
    distribution, model = read.spec.distribution, read.predictor.design.witnesses.fitted
    path = ("beta",) if read.spec.estimates_dispersion else ()
    with using_jax():
        traced = trace_equation(read.spec.equation(), None, read.table, read.names)
        problem = join(traced, read.sampling, designs={path: read.columns.transform}, jit=jit)
        return GlmFit._of(
            _solve(problem, distribution, max_iterations),
            title=f"GLM ({family}, {distribution.link.name} link)",
            _predictor=read.predictor,
            _subject={"outcome": model.formula.response.expr},
            _knots=model.knots,
        )
