"""DR-TMLE: each arm's mean, corrected outside the stack for either working model being wrong.

The letters are those of Benkeser, Carone, van der Laan and Gilbert (2016), Doubly-robust
nonparametric inference on the average treatment effect: `a` marks the arm, `q` is the outcome
regression in it, `g` the chance of it, and `q_r` the reduced outcome regression.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import NamedTuple

import numpy as np

from jaxmest.causal.core.diagnostics import least_probability
from jaxmest.causal.core.nuisance import ExternalModel, learner_sampling
from jaxmest.causal.core.regressions import fit_glm, fluctuate
from jaxmest.causal.core.sample import Learned, Nuisances, Split
from jaxmest.causal.core.spec import Stack
from jaxmest.causal.point.sample import SMALLEST_MEAN, PointStudy
from jaxmest.data.formula.model_matrix import Matrix
from jaxmest.data.sampling import Sampling
from jaxmest.equations.causal.predicted import MeansSpec
from jaxmest.equations.causal.targeting import PREDICTION_BOUNDS
from jaxmest.equations.regression.families import GAUSSIAN, LOGISTIC, Family
from jaxmest.errors import DataError, check_choice, check_count
from jaxmest.inference.solve.problem import SolvedProblem
from jaxmest.learners.crossfit import cross_predict, training_splits
from jaxmest.learners.fitting import Learner, check_learner
from jaxmest.learners.smoother import Smoother

SCORES = ("D", "D_A", "D_Y")


@dataclass(frozen=True)
class Correction:
    """The options that `jm.drtmle` documents."""

    reduction: str = "univariate"
    reduced: str | Learner = "kernel"
    correction: str = "targeted"
    tolerance: float | None = None
    max_iterations: int = 100

    def __post_init__(self) -> None:
        check_choice("reduction", self.reduction, ("univariate", "bivariate"))
        check_choice("correction", self.correction, ("targeted", "one-step"))
        check_count("max_iterations", self.max_iterations)
        if not isinstance(self.reduced, str):
            check_learner(self.reduced, "reduced")
        elif self.reduced not in ("kernel", "glm"):
            raise DataError(
                f'reduced must be "kernel", "glm" or a regressor, not {self.reduced!r}.'
            )
        tolerance = self.tolerance
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < np.inf):
            raise DataError(f"tolerance must be a positive number or None, not {tolerance!r}.")


@dataclass(frozen=True)
class _Reducer:
    """Fits one arm's regressions on the working models' predictions, pass after pass.

    A kernel keeps the bandwidths of its first pass. Were they chosen anew, the fit would jump
    between passes and the scores need not settle.
    """

    method: str | Learner
    sampling: Sampling
    folds: np.ndarray | None
    seed: int
    jit: bool | None
    _widths: dict[tuple[str, int], np.ndarray] = field(default_factory=dict, init=False)

    def __call__(
        self,
        name: str,
        response: np.ndarray,
        *covariates: np.ndarray,
        among: np.ndarray | bool = True,
        is_binary: bool = False,
    ) -> np.ndarray:
        """E[response | covariates] in every row, fitted to the rows marked `among`."""
        features, weight = np.column_stack(covariates), self.sampling.weight
        usable = (weight > 0) & among
        if not isinstance(self.method, str):
            options = {"folds": self.folds, "seed": self.seed, **learner_sampling(self.sampling)}
            return cross_predict(
                self.method, features, response, subset=usable, role="reduced", **options
            )[0]
        if self.method == "glm":
            return self._glm(name, response, features, usable, LOGISTIC if is_binary else GAUSSIAN)
        values = np.empty(len(response))
        for number, (train, test) in enumerate(training_splits(usable, self.folds, name)):
            widths = self._widths.get((name, number))
            model = Smoother(features[train], response[train], weight[train], widths)
            self._widths[name, number] = model.widths
            values[test] = model.predict(features[test])
        return values

    def _glm(
        self, name: str, y: np.ndarray, features: np.ndarray, usable: np.ndarray, family: Family
    ) -> np.ndarray:
        design = Matrix(np.column_stack([np.ones(len(y)), features]))
        terms = ["Intercept", *(f"prediction {at}" for at in range(features.shape[1]))]
        whole = fit_glm(family, design, y, self.sampling, usable, terms, name, jit=self.jit)
        values = whole.predict(design)
        if self.folds is None:
            return values
        for train, test in training_splits(usable, self.folds, name):
            own = whole.refit(train) or fit_glm(
                family, design, y, self.sampling, train, terms, name, jit=self.jit
            )
            values[test] = own.predict(design.take(test))
        return values


class Corrected(NamedTuple):
    """An arm's terms in its mean and in its influence function, and how they were reached."""

    value: np.ndarray
    influence: np.ndarray
    q: np.ndarray
    score_means: np.ndarray
    passes: int
    converged: bool


@dataclass(frozen=True)
class _Arm:
    """One arm's data. `y` lies in [0, 1], and no chance of the arm is taken below `floor`."""

    a: np.ndarray
    y: np.ndarray
    floor: float
    reduction: str
    reduce: _Reducer

    def q_r(self, q: np.ndarray, g: np.ndarray) -> np.ndarray:
        return self.reduce("reduced outcome", self.y - q, g, among=self.a == 1)

    def h_2(self, q: np.ndarray, g: np.ndarray) -> np.ndarray:
        """The covariate that guards against a wrong propensity."""
        if self.reduction == "bivariate":
            g_r = self._g_r(q, g)
            return (g_r - g) / (g * g_r)
        return self.reduce("reduced propensity error", (self.a - g) / g, q) / self._g_r(q)

    def _g_r(self, *covariates: np.ndarray) -> np.ndarray:
        g_r = self.reduce("reduced propensity", self.a, *covariates, is_binary=True)
        return np.clip(g_r, self.floor, 1)

    def scores(self, q: np.ndarray, g: np.ndarray, q_r: np.ndarray, h_2: np.ndarray) -> np.ndarray:
        """D, D_A and D_Y in every row. D omits its term q − mean(q), which averages to zero."""
        residual = self.a * (self.y - q)
        return np.stack([residual / g, q_r / g * (self.a - g), h_2 * residual])

    def one_step(self, q: np.ndarray, g: np.ndarray) -> Corrected:
        """AIPW less the means of D_A and D_Y, all at the initial fits."""
        d, d_a, d_y = scores = self.scores(q, g, self.q_r(q, g), self.h_2(q, g))
        influence = q + d - d_a - d_y
        return Corrected(influence, influence, q, scores @ self.reduce.sampling.weight, 0, True)

    def targeted(
        self, q: np.ndarray, g: np.ndarray, tolerance: float | None, most: int
    ) -> Corrected:
        """Fluctuate g and q in turn, in the order of the authors' R package drtmle."""
        sampling, jit, passes = self.reduce.sampling, self.reduce.jit, 0
        if not np.ptp(seen := self.y[self.a == 1]):
            # As in an arm with no events, where the fluctuations have a limit but no root.
            q = np.full(len(q), seen[0])
            return Corrected(q, q, q, np.zeros(len(SCORES)), 1, True)
        q_r = self.q_r(q, g)
        while True:
            g = fluctuate(g, q_r / g, self.a, sampling, jit, floor=self.floor)
            h_2 = self.h_2(q, g)
            q = fluctuate(q, h_2, self.y, sampling, jit, among=self.a)
            q = fluctuate(q, 1 / g, self.y, sampling, jit, among=self.a)
            q_r = self.q_r(q, g)
            d, d_a, d_y = scores = self.scores(q, g, q_r, h_2)
            influence, means, passes = q + d - d_a - d_y, scores @ sampling.weight, passes + 1
            allowed = self._negligible(influence) if tolerance is None else tolerance
            converged = bool(np.abs(means).max() <= allowed)
            if converged or passes == most:
                return Corrected(q, influence, q, means, passes, converged)

    def _negligible(self, influence: np.ndarray) -> float:
        """A score mean that vanishes beside the standard error as n grows, as the theory needs."""
        sampling = self.reduce.sampling
        error = np.linalg.norm(sampling.meat_weight * (influence - sampling.weight @ influence))
        return float(max(error / np.log(sampling.n), 1e-10))


@dataclass(frozen=True, kw_only=True)
class _Corrections(Learned):
    arms: list[Corrected]
    predictions: dict[str, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class CorrectedSplit(Split):
    """A split with each arm's score means, in the outcome's units."""

    score_means: np.ndarray
    passes: int
    converged: bool


@dataclass(frozen=True, kw_only=True)
class CorrectedStudy(PointStudy):
    """A study of one treatment whose stack holds only the corrected means."""

    correction: Correction

    @classmethod
    def correcting(cls, sample: PointStudy, correction: Correction) -> "CorrectedStudy":
        if (estimand := sample.treatment.estimand) != "ate":
            raise DataError(
                f'drtmle estimates the "ate" only, not {estimand!r}. For another population, use '
                "tmle or aipw."
            )
        return cls(**vars(sample), correction=correction)

    def _floor(self, arm: int) -> float:
        """Fluctuated and reduced propensities need a floor, even if the initial ones have none."""
        low, high = self.spec.propensity_bounds or (0.0, 1.0)
        is_complement = len(self.treatment.values) == 2 and arm == self.treatment.reference
        bound = 1 - high if is_complement else low
        return bound if bound > 0 else least_probability(self.sampling.weight @ (self.arm == arm))

    def learn(self, held: Mapping[str, ExternalModel], folds: np.ndarray | None) -> Learned:
        """Each arm is corrected on [0, 1], and returned in the outcome's units."""
        learned, method, spec = super().learn(held, folds), self.correction, self.spec
        initial = Nuisances(learned, {}, {}, {})
        overlap, (low, high) = self.overlap(initial), self.outcome_range
        span, is_risk, n = high - low, spec.family is LOGISTIC, len(self.y)
        y, e = np.where(self.is_counted, (self.y - low) / span, 0), overlap.bounded_probabilities
        seen = overlap.probability_seen
        seen = np.ones((len(e), n)) if seen is None else seen
        seen = seen.clip(*(spec.observed_bounds or (0, 1)))
        q_bounds = (SMALLEST_MEAN, 1 - SMALLEST_MEAN) if is_risk else PREDICTION_BOUNDS
        arms, arrays, is_clipped = [], {}, np.zeros(n, dtype=bool)
        for (at, _), name in zip(self.treatment.cells, spec.effects.means, strict=True):
            g = np.where(self.sampling.weight > 0, e[at] * seen[at], 0.5)
            q = initial.mean("outcome", at)
            if not is_risk:
                q = (q - low) / span
            reducer = _Reducer(method.reduced, self.sampling, folds, self.learning.seed, self.jit)
            a = 1.0 * (self.is_counted & (self.arm == at))
            arm = _Arm(a, y, min(self._floor(at), g.min()), method.reduction, reducer)
            if method.correction == "one-step":
                fit = arm.one_step(q, g)
            else:
                inside = q.clip(*q_bounds)
                is_clipped |= inside != q
                tolerance = None if method.tolerance is None else method.tolerance / span
                fit = arm.targeted(inside, g, tolerance, method.max_iterations)
            arms.append(fit._replace(q=low + span * fit.q, score_means=span * fit.score_means))
            arrays[f"{name} value"] = low + span * fit.value
            arrays[f"{name} influence"] = low + span * fit.influence
            arrays[f"{name} target"] = np.ones(n)
        own = self.arm, np.arange(n)
        weight = self.is_counted / (np.array(e) * seen)[own]
        predictions = {"propensity": np.column_stack(e), "weight": weight}
        if spec.observed:
            predictions["observed"] = seen[own]
        predictions["y"] = np.column_stack([arm.q for arm in arms])
        stack = Stack(MeansSpec(spec.effects), arrays)
        return _Corrections(stack, learned.means, is_clipped, arms=arms, predictions=predictions)

    def inspect(self, solved: SolvedProblem, nuisances: Nuisances) -> Split:
        found = nuisances.learned
        assert isinstance(found, _Corrections)
        predictions = found.predictions
        split = replace(
            super().inspect(solved, nuisances),
            predictions=lambda: self.table(predictions),
            regressions=None,
        )
        return CorrectedSplit(
            **vars(split),
            score_means=np.array([arm.score_means for arm in found.arms]),
            passes=max(arm.passes for arm in found.arms),
            converged=all(arm.converged for arm in found.arms),
        )
