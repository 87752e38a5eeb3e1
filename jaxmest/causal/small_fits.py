"""Fits that are repeated for each fold or targeting pass, and so are traced only once."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmest.causal.separation import solve_to_the_limit
from jaxmest.data.orthonormal import Orthonormal, orthonormalize
from jaxmest.data.sampling import Sampling
from jaxmest.data.table import as_table
from jaxmest.engine import programs
from jaxmest.engine.solution import MAX_ITERATIONS
from jaxmest.engine.verdict import Status
from jaxmest.equations import predicted
from jaxmest.equations.base import Equation
from jaxmest.equations.families import GAUSSIAN, LOGISTIC, POISSON, PROBIT, Family
from jaxmest.errors import ConvergenceError, IdentificationError
from jaxmest.inference.fit import Fit
from jaxmest.inference.problem import Estimate, join
from jaxmest.inference.solving import solve_problem
from jaxmest.inference.tracing import TracedEquation, trace_equation

_FINITE_LOGIT = (1e-12, 1 - 1e-12)
# Only a covariate that is all but zero needs more, and its score is then negligible already.
_LARGEST_EPSILON = 1e3


@lru_cache(maxsize=64)
def _traced_once(
    make: Callable[..., Equation],
    arguments: tuple[Hashable, ...],
    row_shapes: tuple[tuple[str, tuple[int, ...]], ...],
) -> TracedEquation:
    table = as_table({name: np.zeros((2, *shape)) for name, shape in row_shapes})
    return trace_equation(make(*arguments), None, table)


def _traced(
    arrays: Mapping[str, np.ndarray], make: Callable[..., Equation], *arguments: Hashable
) -> TracedEquation:
    row_shapes = tuple((name, array.shape[1:]) for name, array in arrays.items())
    return replace(_traced_once(make, arguments, row_shapes), table=as_table(arrays))


@dataclass(frozen=True)
class FittedGLM:
    """A GLM, with the names of any coefficients that were taken to their infinite limit."""

    family: Family
    columns: Orthonormal
    estimate: Estimate
    diverging: tuple[str, ...]

    def predict(self, matrix: np.ndarray) -> np.ndarray:
        from scipy.special import expit, ndtr

        # The family's own mean function would compile anew for each number of rows.
        mean = {GAUSSIAN: np.asarray, LOGISTIC: expit, POISSON: np.exp, PROBIT: ndtr}[self.family]
        coefficients = np.zeros(matrix.shape[1])
        coefficients[self.columns.kept] = self.estimate.theta
        return mean(matrix @ coefficients)

    def table(self) -> pd.DataFrame:
        return Fit._of(self.estimate).summary().set_axis(self.columns.names)


def fit_glm(
    family: Family,
    matrix: np.ndarray,
    response: np.ndarray,
    sampling: Sampling,
    rows: np.ndarray,
    names: Sequence[str],
    role: str,
) -> FittedGLM:
    """Fit to some rows. A column that is redundant among them gets a coefficient of zero."""
    rows = rows & (sampling.weight > 0)
    columns = orthonormalize(matrix, names, rows, role)
    weight = sampling.weight * rows
    among = replace(sampling, weight=weight / weight.sum())
    arrays = {"design": columns.apply(matrix), "response": response}
    labels = tuple(f"{role}[{name}]" for name in columns.names)

    def solve(ridges: Mapping[str, float]) -> Estimate:
        traced = _traced(arrays, predicted.regression, family, len(labels), ridges.get(role, 0.0))
        designs = {(predicted.COEFFICIENTS,): columns.transform}
        return solve_problem(join(replace(traced, names=labels), among, designs=designs))

    estimate, diverging = solve_to_the_limit(solve)
    return FittedGLM(family, columns, estimate, diverging.get(role, ()))


def refit_glm(whole: FittedGLM, rows: np.ndarray) -> FittedGLM | None:
    """The same model on some of its rows, or None if that needs the care of `fit_glm`."""
    problem = whole.estimate.problem
    weight = problem.sampling.weight * rows
    padded: Any = np.zeros(problem.rows.weight.shape)
    padded.reshape(-1)[: len(weight)] = weight / weight.sum()
    problem = replace(problem, rows=replace(problem.rows, weight=padded, spread=None))
    start, no_fallback = whole.estimate.solution.theta, frozenset[int]()
    found = programs.fit(problem.rows, problem.model, start, MAX_ITERATIONS, no_fallback)
    if int(found.status) != Status.CONVERGED or not np.max(np.asarray(found.inflation)) < 1e6:
        return None
    return replace(whole, estimate=Estimate(problem, found._replace(theta=np.asarray(found.theta))))


def fluctuate(
    current: np.ndarray,
    covariate: np.ndarray,
    response: np.ndarray,
    sampling: Sampling,
    *,
    among: np.ndarray | float = 1.0,
    floor: float = 0.0,
) -> np.ndarray:
    """Move probabilities along a covariate until its score is zero in the rows marked `among`.

    They stay as they are if no finite step does that, which the caller sees in the score.
    """
    from scipy.special import expit, logit

    offset = logit(np.clip(current, *_FINITE_LOGIT))
    arrays = {
        "offset": offset,
        "covariate": among * covariate,
        "response": response,
        "floor": np.broadcast_to(floor, offset.shape),
    }
    if sampling.weight @ np.abs(arrays["covariate"]) < 1e-12:
        return current
    try:
        (epsilon,) = solve_problem(join(_traced(arrays, predicted.fluctuation), sampling)).theta
    except (ConvergenceError, IdentificationError):
        return current
    if abs(epsilon) > _LARGEST_EPSILON:
        return current
    return np.maximum(expit(offset + epsilon * covariate), floor)


class Contributions(NamedTuple):
    """Each row's term in a mean, and in its influence function before centring."""

    value: np.ndarray
    influence: np.ndarray


def solve_means(
    means: Mapping[str, Contributions],
    sampling: Sampling,
    *,
    contrast: str | None = None,
    target: np.ndarray | None = None,
) -> Estimate:
    arrays = {"target": np.ones(len(sampling.weight)) if target is None else target}
    for name, (value, influence) in means.items():
        arrays |= {f"{name} value": value, f"{name} influence": influence}
    return solve_problem(join(_traced(arrays, predicted.means, tuple(means), contrast), sampling))
