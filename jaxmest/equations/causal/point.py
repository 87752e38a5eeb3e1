"""The stacks for the effect of a treatment that is given once.

ψ₁, ψ₂ and ψ₃ follow section 2.3.2 of Shook-Sa et al. (2024), Double robust variance estimation,
and use its letters: X is the treatment, W the inverse probability weight, and a, b and c are the
pseudo-outcomes of the three estimators. Where the paper has a line for each of two arms, a list
here has an entry for each cell: an arm, in everyone or in a subgroup.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxmest.engine.trace.graph import trace
from jaxmest.equations.base import Equation, Requirement, hold
from jaxmest.equations.causal.targeting import KINDS, OUTCOME_RANGE, Targeting
from jaxmest.equations.causal.treatment import Cell, Effects
from jaxmest.equations.causal.treatment_spec import Scores, TreatmentSpec
from jaxmest.equations.causal.working_models import (
    Bounds,
    Computed,
    Regression,
    Unit,
    WorkingModel,
    checked_bounds,
    clipped,
)
from jaxmest.equations.inputs import Variable, with_value
from jaxmest.equations.regression.families import LOGISTIC, Family
from jaxmest.errors import DataError, check_choice

_STORED_OUTCOME = Variable("response", "outcome")


@dataclass(frozen=True, kw_only=True)
class PointSpec(TreatmentSpec):
    """Everything that the ψ of a point treatment is built from.

    Attributes:
        estimator: "aipw", "wr_aipw", "tmle", "ipw" or "gcomp".
        levels: The two values of a binary outcome that is not coded 0 and 1.
    """

    family: Family
    response: Variable = _STORED_OUTCOME
    outcome: WorkingModel | None = None
    observed: WorkingModel | None = None
    levels: tuple[float, float] | None = None
    observed_bounds: Bounds = None
    targeting: str = "weighted"
    normalize: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        bounds = checked_bounds(self.observed_bounds, "observed_bounds")
        object.__setattr__(self, "observed_bounds", bounds)
        object.__setattr__(self, "normalize", bool(self.normalize))
        check_choice("targeting", self.targeting, KINDS)
        if self.targeting == "single" and len(self.treatment.values) != 2:
            raise DataError(
                'targeting="single" has one covariate, for the contrast of two arms. With more '
                'arms use "weighted" or "clever", which target each.'
            )
        if self.treatment.estimand == "ato" and self.estimator not in ("ipw", "aipw"):
            raise DataError(
                'estimand="ato" weights each row by its propensities, which '
                f"{self.estimator} does not allow for. Use ipw or aipw."
            )

    @cached_property
    def effects(self) -> Effects:
        return self.treatment.effects(with_ratios=self.family is LOGISTIC and self.levels is None)

    @property
    def models(self) -> list[WorkingModel]:
        return [m for m in (self.propensity, self.observed, self.outcome) if m is not None]

    @property
    def fluctuation(self) -> Targeting:
        assert self.outcome is not None
        return Targeting(self.targeting, self.treatment, self.outcome, self.family, self.levels)

    def psi_1(self, theta: Any, obs: Any) -> Scores:
        """AIPW."""
        unit = self.unit(theta, obs)
        a = self.pseudo_outcomes(theta, obs)
        return {
            **self.weight_scores(theta, obs, unit),  # ψ_α
            **self._outcome_score(theta, obs, unit.y, unit.seen),  # ψ_γ
            **self._mean_residuals(theta, unit, a),  # with overlap weights only
            **self._augmented_means(theta, unit, self._recentred(theta, a)),  # ψ_μ1, ψ_μ0
            **self.effects.contrast_scores(theta),  # ψ_C
        }

    def psi_2(self, theta: Any, obs: Any) -> Scores:
        """Weighted regression. With no propensity model the weights drop out: g-computation."""
        unit = self.unit(theta, obs)
        b = self.pseudo_outcomes(theta, obs)
        # Zero times X carries a treatment that is none of the arms into ψ as NaN.
        w = unit.weight + 0 * unit.x[0]
        return {
            **self.weight_scores(theta, obs, unit),  # ψ_α
            **self._outcome_score(theta, obs, unit.y, w),  # ψ_β
            **self._standardized_means(theta, unit, b),  # ψ_μ1, ψ_μ0
            **self.effects.contrast_scores(theta),  # ψ_WR
        }

    def psi_3(self, theta: Any, obs: Any) -> Scores:
        """TMLE."""
        unit, targeting = self.unit(theta, obs), self.fluctuation
        y_star = targeting.scaled(theta, unit.y)
        c_star = targeting.fluctuated(theta, obs, unit)
        c = targeting.unscaled(theta, c_star)
        return {
            **{name: hold(theta[name]) for name in targeting.held},  # (a, b)
            **self.weight_scores(theta, obs, unit),  # ψ_α
            **targeting.initial_model(theta).score(theta, obs, y_star, unit.seen),  # ψ_γ
            **targeting.scores(unit, y_star, c_star),  # ψ_t1, ψ_t0
            **self._standardized_means(theta, unit, c),  # ψ_μ1, ψ_μ0
            **self.effects.contrast_scores(theta),  # ψ_TMLE
        }

    def psi_ipw(self, theta: Any, obs: Any) -> Scores:
        unit = self.unit(theta, obs)
        return {
            **self.weight_scores(theta, obs, unit),
            **self._weighted_means(theta, unit),
            **self.effects.contrast_scores(theta),
        }

    def efficient(self, theta: Any, obs: Any) -> Scores:
        """The efficient influence function: equation (4), with the working models known."""
        known = stop_gradient(theta)
        unit = self.unit(known, obs)
        if self.estimator == "ipw":
            return self._weighted_means(theta, unit)
        return self._augmented_means(theta, unit, self._recentred(known, self.fitted(known, obs)))

    def _cells(self, predictions: Sequence[Any]) -> list[tuple[Cell, str, Any]]:
        """Each cell, the key of its mean, and its prediction."""
        return list(zip(self.treatment.cells, self.effects.means, predictions, strict=True))

    def _standardized_means(self, theta: Any, unit: Unit, predictions: Sequence[Any]) -> Scores:
        return {
            mu: unit.among(cell, unit.target * (prediction - theta[mu]))
            for cell, mu, prediction in self._cells(predictions)
        }

    def _augmented_means(self, theta: Any, unit: Unit, predictions: Sequence[Any]) -> Scores:
        # The paper's {XY − (X − e)a₁}/e, rearranged so that an unused weight never divides by zero.
        x, y, w = unit.x, unit.y, unit.weight
        return {
            mu: unit.among(cell, x[cell.arm] * w * (y - a) + unit.target * (a - theta[mu]))
            for cell, mu, a in self._cells(predictions)
        }

    def _weighted_means(self, theta: Any, unit: Unit) -> Scores:
        """IPW is AIPW that predicts the mean itself (Hájek), or zero (Horvitz and Thompson)."""
        centres = [theta[mu] if self.normalize else 0.0 for mu in self.effects.means]
        return self._augmented_means(theta, unit, centres)

    @property
    def _residual_keys(self) -> list[str]:
        """Overlap weights add each arm's weighted mean residual, normalised by its own weights."""
        if self.estimator != "aipw" or self.treatment.estimand != "ato":
            return []
        return [self.treatment.name("residual", cell) for cell in self.treatment.cells]

    def _mean_residuals(self, theta: Any, unit: Unit, predictions: Sequence[Any]) -> Scores:
        if not (keys := self._residual_keys):
            return {}
        return {
            key: unit.among(cell, unit.x[cell.arm] * unit.weight * (unit.y - a - theta[key]))
            for key, cell, a in zip(keys, self.treatment.cells, predictions, strict=True)
        }

    def _recentred(self, theta: Any, predictions: list[jax.Array]) -> list[jax.Array]:
        """The predictions, plus their mean residuals if there are overlap weights."""
        if not (keys := self._residual_keys):
            return predictions
        return [a + theta[key] for a, key in zip(predictions, keys, strict=True)]

    def probability_seen(self, theta: Any, obs: Any, arm: int | None = None) -> jax.Array:
        assert self.observed is not None
        return clipped(self.observed.mean(theta, obs, arm), self.observed_bounds)

    def unit(self, theta: Any, obs: Any) -> Unit:
        treatment, y, e = self.treatment, self.response(obs), self._probabilities(theta, obs)
        x, memberships = treatment.received(obs), treatment.memberships(obs)
        target, weights = self._weighting(x, e)
        if self.observed is None:
            weight = treatment.own(obs, weights) if e else 1.0
            return Unit(x, y, None, e, weight, weights, target, memberships)
        is_seen = ~jnp.isnan(self.response.raw(obs))
        if treatment.is_dose:
            weight = 1 / self.probability_seen(theta, obs)
        else:
            weights = [w / self.probability_seen(theta, obs, arm) for arm, w in enumerate(weights)]
            weight = treatment.own(obs, weights)
        y, weight = (jnp.where(is_seen, value, 0.0) for value in (y, weight))
        return Unit(x, y, is_seen.astype(y.dtype), e, weight, weights, target, memberships)

    def weight(self, theta: Any, obs: Any) -> jax.Array:
        return self.unit(theta, obs).weight

    def predictions(self, theta: Any, obs: Any) -> Scores:
        values = super().predictions(theta, obs)
        if self.observed is not None:
            values["observed"] = self.probability_seen(theta, obs)
        if self.outcome is not None:
            values["y"] = jnp.stack(self.fitted(theta, obs)[: len(self.treatment.values)])
        return values

    def weight_scores(self, theta: Any, obs: Any, unit: Unit) -> Scores:
        """The scores of the models behind the weights."""
        scores: Scores = {}
        if self.propensity is not None:
            x = unit.x[self.treatment.treated] if len(unit.x) == 2 else unit.x
            scores |= self.propensity.score(theta, obs, x)
        if self.observed is not None:
            scores |= self.observed.score(theta, obs, unit.seen)
        return scores

    def _outcome_score(self, theta: Any, obs: Any, y: jax.Array, weight: Any) -> Scores:
        assert self.outcome is not None
        if self.levels is not None:
            y = (y - self.levels[0]) / (self.levels[1] - self.levels[0])
        return self.outcome.score(theta, obs, y, weight)

    def pseudo_outcomes(self, theta: Any, obs: Any) -> list[jax.Array]:
        """The outcome model's prediction for each cell."""
        assert self.outcome is not None
        arms = dict.fromkeys(cell.arm for cell in self.treatment.cells)
        means = {arm: self.outcome.mean(theta, obs, arm) for arm in arms}
        if self.levels is not None:
            low, high = self.levels
            means = {arm: low + risk * (high - low) for arm, risk in means.items()}
        return [means[cell.arm] for cell in self.treatment.cells]

    def fitted(self, theta: Any, obs: Any) -> list[jax.Array]:
        """The pseudo-outcomes after any targeting."""
        if self.estimator != "tmle":
            return self.pseudo_outcomes(theta, obs)
        targeting = self.fluctuation
        return targeting.unscaled(theta, targeting.fluctuated(theta, obs, self.unit(theta, obs)))

    @property
    def requirements(self) -> tuple[Requirement, ...]:
        subgroups = [self.treatment.subgroup_variable] if self.treatment.by else []
        variables = (self.treatment.variable, *subgroups, self.response)
        parts: list[Variable | WorkingModel] = [*variables, *self.models]
        return tuple(rule for part in parts for rule in part.requirements)

    def equation(self) -> Equation:
        stacks = {"aipw": self.psi_1, "tmle": self.psi_3, "ipw": self.psi_ipw}
        is_targeted = self.estimator == "tmle"
        held = self.fluctuation.held if is_targeted else ()
        scalars = self.fluctuation.keys if is_targeted else self._residual_keys

        def start(data: Any, weights: jax.Array) -> dict[str, Any]:
            _check_reads_treatment(self.outcome, data)
            theta: dict[str, Any] = {}
            if held:
                y = self.response.column(data)
                theta[OUTCOME_RANGE] = jnp.stack([jnp.nanmin(y), jnp.nanmax(y)])
            for model in self.models:
                theta |= model.start(data)
            return theta | dict.fromkeys([*scalars, *self.effects.names], np.zeros(()))

        labels = {path: names for model in self.models for path, names in model.labels.items()}
        return Equation(
            stacks.get(self.estimator, self.psi_2),
            start,
            labels=labels | {(name,): ["min", "max"] for name in held},
            held=tuple((name,) for name in held),
            efficient=None if self.propensity is None else self.efficient,
            requirements=self.requirements,
        )


def _check_reads_treatment(outcome: WorkingModel | None, data: Any) -> None:
    if not (isinstance(outcome, Regression) and isinstance(outcome.design, Computed)):
        return
    design, treatment = outcome.design, outcome.design.treatment
    assert treatment is not None
    columns, treedef = jax.tree.flatten(data)

    def row(x: jax.Array, *values: jax.Array) -> list[jax.Array]:
        return [design(with_value(jax.tree.unflatten(treedef, values), treatment.column, x))]

    shapes = [jax.ShapeDtypeStruct(column.shape[1:], column.dtype) for column in columns]
    if 0 not in trace(row, [0.0, *shapes]).used:
        raise DataError(
            f"The outcome design must read the treatment {treatment.column!r}, so that it can be "
            "set to each arm. Give a function of obs, or a list of columns that includes it."
        )
