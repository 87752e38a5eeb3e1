"""A study of a treatment that is given once, and of an outcome at one time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxmest.causal.core.diagnostics import Overlap
from jaxmest.causal.core.nuisance import (
    ExternalModel,
    Features,
    Learning,
    Means,
    StackedModel,
    for_arm,
)
from jaxmest.causal.core.regressions import logit
from jaxmest.causal.core.sample import Concern, Learned, Nuisances, Period, Regressions, Split, Step
from jaxmest.causal.core.spec import Stack
from jaxmest.causal.core.treatment_model import TreatmentModel
from jaxmest.causal.core.variance_needs import ROBUST
from jaxmest.data.sampling import Sampling
from jaxmest.equations.causal.assumed_contrasts import assumed_contrasts
from jaxmest.equations.causal.longitudinal import LEAST_PROBABILITY
from jaxmest.equations.causal.point import PointSpec
from jaxmest.equations.causal.targeting import OUTCOME_RANGE, PREDICTION_BOUNDS
from jaxmest.equations.regression.families import GAUSSIAN, LOGISTIC, POISSON, Family
from jaxmest.errors import DataError
from jaxmest.inference.solve.problem import SolvedProblem
from jaxmest.inference.solve.traits import Traits
from jaxmest.inference.variance.needs import first_unmet

CLIPPED = "Rows with an initial prediction clipped to the outcome's range"
# A learner can predict a risk of 0 or 1, or a count of 0, which TMLE's link cannot take.
SMALLEST_MEAN = 1e-6


@dataclass(frozen=True, kw_only=True)
class PointStudy(TreatmentModel):
    """A treatment that is given once, and an outcome `y`, which is NaN where it was not seen."""

    spec: PointSpec
    y: np.ndarray

    @classmethod
    def of(
        cls,
        spec: PointSpec,
        arm: np.ndarray,
        y: np.ndarray,
        sampling: Sampling,
        models: Mapping[str, Features | Means],
        propensity_link: Family = LOGISTIC,
        subgroup: np.ndarray | None = None,
        learning: Learning | None = None,
    ) -> Self:
        """A study from arrays. The working models of `spec` are filled in from `models`.

        Args:
            models: For "propensity", "observed" and "outcome": the model's features, or its
                predictions. Three or more arms have a column of propensities for each.
        """
        links = {"propensity": propensity_link, "outcome": spec.family}
        seen = {"outcome": ~np.isnan(y)}
        own: dict[str, Any] = {"y": y, "subgroup": subgroup}
        return cls.with_models(spec, arm, sampling, models, links, seen, learning, **own)

    def take(self, rows: np.ndarray, sampling: Sampling) -> Self:
        return replace(super().take(rows, sampling), y=self.y[rows])

    @property
    def is_counted(self) -> np.ndarray:
        """The rows with weight and a seen outcome."""
        return (self.sampling.weight > 0) & ~np.isnan(self.y)

    @property
    def strata(self) -> np.ndarray:
        return self.codes + len(self.treatment.values) * ~self.is_counted

    @property
    def subgroups(self) -> Mapping[str, np.ndarray]:
        cells = (cell for cell in self.treatment.cells if cell.subgroup is not None)
        return {
            self.treatment.name("mu", x): np.asarray(self.subgroup == x.subgroup) for x in cells
        }

    @property
    def outcome_range(self) -> tuple[float, float]:
        """What the outcome is scaled by, where a method needs it in [0, 1]."""
        if self.spec.family is LOGISTIC:
            return self.spec.levels or (0.0, 1.0)
        y = self.y[self.is_counted]
        return float(y.min()), float(y.max())

    @property
    def traits(self) -> Traits:
        estimand = "" if self.treatment.estimand == "ate" else repr(self.treatment.estimand)
        return super().traits._replace(
            restriction="by=" if self.treatment.by else estimand,
            has_count_outcome=self.spec.family is POISSON,
        )

    def _response(self, role: str) -> np.ndarray:
        if role == "outcome":
            low, high = self.spec.levels or (0, 1)
            return (self.y - low) / (high - low)
        return 1.0 * ~np.isnan(self.y) if role == "observed" else self.codes

    def _check_folds(self, folds: np.ndarray) -> None:
        if any(not np.ptp(folds[self.is_counted & (self.arm == at)]) for at in self.treatment.arms):
            raise DataError(
                "One arm lies wholly in one fold, so that fold's models would learn from only one "
                "arm, or lack one. Use other folds, or none."
            )

    def learn(self, held: Mapping[str, ExternalModel], folds: np.ndarray | None) -> Learned:
        if folds is not None:
            self._check_folds(folds)
        spec, arms, is_clipped = self.spec, self.treatment.arms, np.zeros(len(self.y), dtype=bool)
        means = {key: x.predict(self._response(key), arms, folds) for key, x in held.items()}
        if "propensity" in means:
            self._check_bounds(means["propensity"][None][self.sampling.weight > 0])
        means |= self.known
        if spec.estimator == "tmle" and "outcome" in means and spec.family is not GAUSSIAN:
            ends = SMALLEST_MEAN, 1 - SMALLEST_MEAN if spec.family is LOGISTIC else np.inf
            inside = {arm: np.clip(mean, *ends) for arm, mean in means["outcome"].items()}
            is_clipped = np.any([inside[arm] != x for arm, x in means["outcome"].items()], axis=0)
            means["outcome"] = inside
        arrays = self._arrays(means) | {"response": self.y}
        is_scaled = spec.estimator == "tmle" and spec.family is GAUSSIAN
        start = {OUTCOME_RANGE: self.outcome_range} if is_scaled else {}
        return Learned(Stack(spec, arrays, start=start), means, is_clipped)

    def _check_bounds(self, e: np.ndarray) -> None:
        bounds = self.spec.propensity_bounds
        low, high = np.clip([e.min(), e.max()], *(bounds or (0, 1)))
        if low <= 0 or (high >= 1 and e.ndim == 1):
            raise DataError(
                f"The fitted propensities run from {e.min():.4g} to {e.max():.4g}, and "
                f"propensity_bounds={bounds} lets them reach 0 or 1. Give bounds between those."
            )

    def overlap(self, nuisances: Nuisances) -> Overlap:
        arms = [None] if self.treatment.is_dose else self.treatment.arms
        seen = [nuisances.mean("observed", arm) for arm in arms if self.spec.observed]
        return replace(
            super().overlap(nuisances),
            is_seen=~np.isnan(self.y),
            probability_seen=np.stack(seen) if seen else None,
            observed_bounds=self.spec.observed_bounds,
            remedy=None,
            has_robust_variance=not first_unmet(ROBUST, self.traits),
        )

    def inspect(self, solved: SolvedProblem, nuisances: Nuisances) -> Split:
        split = super().inspect(solved, nuisances)
        concerns = list(split.concerns)
        if self.estimator == "wr_aipw" and not self._has_intercepts(nuisances.blocks["outcome"]):
            concerns.append(Concern(_NO_MAIN_EFFECT if self.subgroup is None else _NO_INTERACTION))
        if self.estimator == "gcomp" and self.subgroup is not None:
            designs, is_linear = nuisances.blocks["outcome"].designs, self.spec.family is GAUSSIAN
            fixed = assumed_contrasts(
                self.treatment, designs, self.subgroup, self.is_counted, is_linear=is_linear
            )
            concerns += map(Concern, fixed)
        is_clipped = nuisances.learned.is_clipped | self._is_outside_range(nuisances)
        counts = {**split.counts, CLIPPED: int(self.sampling.counts @ is_clipped)}
        regressions = partial(self._outcome_regressions, solved)
        return replace(split, regressions=regressions, counts=counts, concerns=concerns)

    def _outcome_regressions(self, solved: SolvedProblem) -> Regressions:
        """The outcome model, as the one step of a longitudinal study whose regimens are arms."""
        spec, is_seen = self.spec, ~np.isnan(self.y)
        untargeted = dict.fromkeys(spec.fluctuation.keys, 0.0)

        def row(theta: Any, obs: Any) -> dict[str, Any]:
            return {
                "weight": jnp.stack(spec.unit(theta, obs).arm_weights),
                "initial": jnp.stack(spec.fitted(theta | untargeted, obs)),
                "fitted": jnp.stack(spec.fitted(theta, obs)),
            }

        weight, *predictions = (values.T for values in solved.per_row(row).values())
        low, high = (0.0, 1.0) if spec.family is POISSON else self.outcome_range
        y, initial, fitted = ((x - low) / (high - low) for x in (self.y, *predictions))
        y = np.where(is_seen, y, 0.0)
        assigned = np.broadcast_to(np.array(spec.treatment.arms)[:, None], fitted.shape)
        follows = is_seen & (assigned == self.arm)
        period = Period(np.ones_like(is_seen), is_seen, None, assigned, follows)
        residual = is_seen * (y - np.take_along_axis(fitted, self.arm[None], axis=0))
        probability = np.maximum(1 / weight, LEAST_PROBABILITY)
        step = Step(period, probability, logit(initial), fitted, residual.repeat(len(fitted), 0))
        return Regressions([step], [self.models["outcome"]], y, (low, high))

    def _is_outside_range(self, nuisances: Nuisances) -> np.ndarray | bool:
        """Whether TMLE clips a row's initial predictions of a continuous outcome."""
        if OUTCOME_RANGE not in nuisances.theta:
            return False
        (low, high), block = self.outcome_range, nuisances.blocks.get("outcome")
        scaled = []
        for arm in self.treatment.wanted or self.treatment.arms:
            mean = nuisances.mean("outcome", arm)
            if block is None:
                mean = (mean - low) / (high - low)
            elif self.models["outcome"].features.has_offset:
                offset = for_arm(block.matrices, arm).offset
                mean = mean - offset + offset / (high - low)
            scaled.append(mean)
        return np.any(np.clip(scaled, *PREDICTION_BOUNDS) != scaled, axis=0)

    def _has_intercepts(self, outcome: StackedModel) -> bool:
        """Whether the outcome design spans each cell's indicator."""
        count = np.count_nonzero(is_counted := self.is_counted)
        for cell in self.treatment.cells:
            rows = is_counted & self.rows_of(cell)
            projection = rows.astype(float) @ outcome.matrices[cell.arm].values
            if projection @ projection / count < (1 - 1e-8) * rows.sum():
                return False
        return True


_NO_MAIN_EFFECT = (
    "Weighted regression is doubly robust only with an intercept and a main effect of the "
    "treatment. Add them to the outcome formula, or use aipw or tmle."
)
_NO_INTERACTION = (
    "Weighted regression is doubly robust in a subgroup only with an intercept for each arm in "
    "it. Cross the treatment with the subgroups in the outcome formula, or use aipw or tmle."
)
