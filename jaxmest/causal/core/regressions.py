"""Single regressions outside the stack: in a fold, in a targeting pass, or for a variance."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxmest.causal.core.spec import Coefficients, Stack
from jaxmest.data.design.orthonormal import Orthonormal, orthonormalize
from jaxmest.data.formula.model_matrix import Matrix
from jaxmest.data.sampling import Sampling
from jaxmest.equations.causal.predicted import FluctuationSpec, RegressionSpec
from jaxmest.equations.regression.families import GAUSSIAN, LOGISTIC, POISSON, PROBIT, Family
from jaxmest.errors import ConvergenceError, IdentificationError
from jaxmest.inference.results.fit import Fit
from jaxmest.inference.solve.problem import SolvedProblem
from jaxmest.inference.solve.refitting import refit

# The bound on TMLE's fluctuation ε. Only a clever covariate near zero needs a larger one, and its
# score is then already negligible.
_LARGEST_EPSILON = 1e3


def expit(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-values))


def logit(probabilities: np.ndarray, nearest: float = 1e-15) -> np.ndarray:
    """The log odds, of a chance that is at least `nearest` from 0 and 1."""
    inside = np.clip(probabilities, nearest, 1 - nearest)
    return np.log(inside / (1 - inside))


def predicted_mean(family: Family, matrix: Matrix, coefficients: np.ndarray) -> np.ndarray:
    """A GLM's mean in each row. A multinomial model, with a matrix, has a column for each arm."""
    return mean_of(family, matrix.times(coefficients.T), coefficients.ndim == 2)


def mean_of(family: Family, predictor: np.ndarray, is_multinomial: bool) -> np.ndarray:
    if is_multinomial:
        log_odds = np.column_stack([np.zeros(len(predictor)), predictor])
        odds = np.exp(log_odds - log_odds.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)
    if family is PROBIT:
        from scipy.special import ndtr

        return ndtr(predictor)
    if family is GAUSSIAN:
        return predictor
    return np.exp(predictor) if family is POISSON else expit(predictor)


def _arrays(matrix: Matrix, response: np.ndarray) -> dict[str, np.ndarray]:
    arrays = {"design": matrix.values, "response": response}
    return arrays if matrix.offset is None else arrays | {"offset": matrix.offset}


@dataclass(frozen=True)
class FittedGLM:
    """A GLM that was fitted to some rows."""

    family: Family
    columns: Orthonormal
    solved: SolvedProblem

    def predict(self, matrix: Matrix) -> np.ndarray:
        found = self.solved.problem.traced.layout.unravel(self.solved.theta)["model"]
        coefficients = np.zeros((*found.shape[:-1], matrix.values.shape[1]))
        coefficients[..., self.columns.kept] = found
        return predicted_mean(self.family, matrix, coefficients)

    @property
    def names(self) -> list[str]:
        return [name.removeprefix("model[")[:-1] for name in self.solved.problem.names]

    @property
    def diverging(self) -> list[str]:
        return [self.names[at] for at in self.solved.diverging]

    def table(self) -> pd.DataFrame:
        return Fit._of(self.solved, is_read=False).summary().set_axis(self.names)

    def refit(self, rows: np.ndarray) -> "FittedGLM | None":
        """The same model on some of its rows, or None if they need other columns."""
        # Mark no parameter as a nuisance, so that a column which is empty in these rows raises an
        # error instead of being handled by a ridge.
        problem = replace(self.solved.problem, nuisances=frozenset())
        with suppress(ConvergenceError, IdentificationError):
            return replace(self, solved=refit(replace(self.solved, problem=problem), weights=rows))
        return None


def fit_glm(
    family: Family,
    matrix: Matrix,
    response: np.ndarray,
    sampling: Sampling,
    rows: np.ndarray,
    names: Sequence[str],
    role: str,
    categories: tuple[str, ...] = (),
    *,
    jit: bool | None = None,
) -> FittedGLM:
    """Fit to some rows. A column that is redundant among them gets a coefficient of zero."""
    among = sampling.among(rows)
    columns = orthonormalize(matrix.values, names, among.counts, role)
    spec = RegressionSpec(family, matrix.offset is not None, categories)
    arrays = _arrays(matrix._replace(values=columns.apply(matrix.values)), response)
    solved = Stack(spec, arrays, {"model": Coefficients(columns, categories)}).solve(among, jit)
    return FittedGLM(family, columns, solved)


def logistic_coefficients(
    matrix: Matrix, response: np.ndarray, weight: np.ndarray, jit: bool | None
) -> np.ndarray:
    """The logistic regression of a response in [0, 1], on columns of about unit size.

    They may be collinear, since only predictions are wanted.
    """
    spec = RegressionSpec(LOGISTIC, matrix.offset is not None)
    stack = Stack(spec, _arrays(matrix, response), has_ridge=True)
    return stack.solve(Sampling(weight), jit).theta


def fluctuate(
    current: np.ndarray,
    covariate: np.ndarray,
    response: np.ndarray,
    sampling: Sampling,
    jit: bool | None,
    *,
    among: np.ndarray | float = 1.0,
    floor: float = 0.0,
) -> np.ndarray:
    """Move probabilities along a covariate until its score is zero in the rows marked `among`.

    They stay as they are if no finite step does that, which the caller sees in the score.
    """
    offset = logit(current, 1e-12)
    arrays = {
        "offset": offset,
        "covariate": among * covariate,
        "response": response,
        "floor": np.broadcast_to(floor, offset.shape),
    }
    if sampling.weight @ np.abs(arrays["covariate"]) < 1e-12:
        return current
    try:
        (epsilon,) = Stack(FluctuationSpec(), arrays).solve(sampling, jit).theta
    except (ConvergenceError, IdentificationError):
        return current
    if abs(epsilon) > _LARGEST_EPSILON:
        return current
    return np.maximum(expit(offset + epsilon * covariate), floor)
