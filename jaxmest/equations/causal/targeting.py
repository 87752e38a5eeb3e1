"""TMLE's second stage: a small model that moves the initial predictions until they solve the
efficient influence function's equation."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxmest.equations.causal.treatment import Cell, Treatment
from jaxmest.equations.causal.working_models import Regression, Unit, WorkingModel
from jaxmest.equations.regression.families import GAUSSIAN, Family

KINDS = ("weighted", "clever", "single")
OUTCOME_RANGE = "outcome_range"
# A linear model can predict outside the outcome's range, where the logit does not exist.
PREDICTION_BOUNDS = (0.0005, 0.9995)


def shifted(prediction: jax.Array, shift: Any) -> jax.Array:
    """expit(shift + logit(a)) of a clipped prediction a, without a logarithm in every row."""
    a = jnp.clip(prediction, *PREDICTION_BOUNDS)
    return a / (a + (1 - a) * jnp.exp(-shift))


@dataclass(frozen=True)
class Targeting:
    """A fluctuation on the logit scale, or on the log scale for a Poisson outcome.

    Everyone, and each subgroup, has a fluctuation of its own.

    Attributes:
        kind: "weighted" fits an intercept for each arm with inverse probability weights,
            "clever" a coefficient on each arm's weight, and "single" one coefficient on the
            difference of two arms' weights.
        levels: The two values of a binary outcome that is not coded 0 and 1.
    """

    kind: str
    treatment: Treatment
    outcome: WorkingModel
    family: Family
    levels: tuple[float, float] | None

    def _key(self, cell: Cell) -> str:
        if self.kind == "single":
            return self.treatment.within("eta", cell.subgroup)
        return self.treatment.name("eta", cell)

    def _sign(self, cell: Cell) -> int:
        return -1 if self.kind == "single" and cell.arm == self.treatment.reference else 1

    @property
    def keys(self) -> list[str]:
        return list(dict.fromkeys(map(self._key, self.treatment.cells)))

    @property
    def held(self) -> tuple[str, ...]:
        """A continuous outcome is scaled by its range, which the sandwich treats as known."""
        return (OUTCOME_RANGE,) if self.family is GAUSSIAN else ()

    def _range(self, theta: Any) -> Any:
        return jax.lax.stop_gradient(theta[OUTCOME_RANGE]) if self.held else self.levels

    def scaled(self, theta: Any, y: jax.Array) -> jax.Array:
        ends = self._range(theta)
        return y if ends is None else (y - ends[0]) / (ends[1] - ends[0])

    def unscaled(self, theta: Any, values: list[jax.Array]) -> list[jax.Array]:
        ends = self._range(theta)
        return values if ends is None else [c * (ends[1] - ends[0]) + ends[0] for c in values]

    def initial_model(self, theta: Any) -> WorkingModel:
        """The outcome model, with any offset on the scale of the scaled outcome."""
        if not (self.held and isinstance(self.outcome, Regression) and self.outcome.offset):
            return self.outcome
        low, high = self._range(theta)
        return replace(self.outcome, scale=high - low)

    def _shift(self, theta: Any, unit: Unit, cell: Cell) -> jax.Array:
        eta = theta[self._key(cell)]
        if self.kind == "weighted":
            return eta
        # Where an arm is impossible its weight overflows, and the shift saturates either way.
        clever = jnp.minimum(unit.arm_weights[cell.arm], 1e15)
        return jnp.clip(self._sign(cell) * eta * clever, -300, 300)

    def fluctuated(self, theta: Any, obs: Any, unit: Unit) -> list[jax.Array]:
        """Each cell's targeted prediction of the scaled outcome."""
        model, cells = self.initial_model(theta), self.treatment.cells
        arms = dict.fromkeys(cell.arm for cell in cells)
        shifts = [(cell.arm, self._shift(theta, unit, cell)) for cell in cells]
        if self.family is not GAUSSIAN:
            predictors = {arm: model.predictor(theta, obs, arm) for arm in arms}
            return [self.family.mean(predictors[arm] + shift) for arm, shift in shifts]
        means = {arm: model.mean(theta, obs, arm) for arm in arms}
        if not isinstance(model, Regression):
            means = {arm: self.scaled(theta, mean) for arm, mean in means.items()}
        return [shifted(means[arm], shift) for arm, shift in shifts]

    def scores(self, unit: Unit, y_star: jax.Array, c_star: list[jax.Array]) -> dict[str, Any]:
        scores: dict[str, Any] = {}
        for cell, c in zip(self.treatment.cells, c_star, strict=True):
            score = unit.among(cell, unit.x[cell.arm] * unit.weight * (y_star - c))
            key, signed = self._key(cell), score if self._sign(cell) > 0 else -score
            scores[key] = scores[key] + signed if key in scores else signed
        return scores
