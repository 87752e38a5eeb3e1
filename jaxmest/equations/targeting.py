"""TMLE's second stage: a small model that moves the initial predictions until they solve the
efficient influence function's equation."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.equations.families import GAUSSIAN, POISSON
from jaxmest.equations.working_models import Known, PointTreatment, Unit, penalized
from jaxmest.errors import check_choice

OUTCOME_RANGE = "outcome_range"
# A linear model can predict outside the outcome's range, where the logit does not exist.
PREDICTION_BOUNDS = (0.0005, 0.9995)


@dataclass(frozen=True)
class Targeting:
    """A fluctuation on the logit scale, or on the log scale for a Poisson outcome.

    Attributes:
        kind: "weighted" fits an intercept for each arm with inverse probability weights,
            "clever" a coefficient on each arm's weight, and "single" one coefficient on the
            difference of the two.
    """

    kind: str = "weighted"
    ridge: float = 0.0

    def __post_init__(self) -> None:
        check_choice("targeting", self.kind, ("weighted", "clever", "single"))

    def start(self) -> dict[str, np.ndarray]:
        return dict.fromkeys(["eta"] if self.kind == "single" else ["eta1", "eta0"], np.zeros(()))

    def held(self, study: PointTreatment) -> tuple[str, ...]:
        """A continuous outcome is scaled by its range, which the sandwich treats as known."""
        return (OUTCOME_RANGE,) if study.family is GAUSSIAN else ()

    def _range(self, study: PointTreatment, theta: Any) -> Any:
        return jax.lax.stop_gradient(theta[OUTCOME_RANGE]) if self.held(study) else study.levels

    def scaled(self, study: PointTreatment, theta: Any, y: jax.Array) -> jax.Array:
        ends = self._range(study, theta)
        return y if ends is None else (y - ends[0]) / (ends[1] - ends[0])

    def initial_score(
        self, study: PointTreatment, theta: Any, obs: Any, y_star: jax.Array, weight: Any
    ) -> dict[str, jax.Array]:
        assert study.outcome is not None
        return study.outcome.score(theta, obs, y_star, weight)

    def initial(self, study: PointTreatment, theta: Any, obs: Any) -> jax.Array:
        """A continuous outcome's scaled prediction, before clipping."""
        assert study.outcome is not None
        mean = study.outcome.mean(theta, obs)
        return self.scaled(study, theta, mean) if isinstance(study.outcome, Known) else mean

    def _fluctuate(self, study: PointTreatment, theta: Any, obs: Any, shift: Any) -> jax.Array:
        assert study.outcome is not None
        if study.family is GAUSSIAN:
            a = jnp.clip(self.initial(study, theta, obs), *PREDICTION_BOUNDS)
            # expit(shift + logit(a)), without a logarithm and an exponential in every row.
            return a / (a + (1 - a) * jnp.exp(-shift))
        mean = POISSON.mean if study.family is POISSON else jax.nn.sigmoid
        return mean(study.outcome.predictor(theta, obs) + shift)

    def _shifts(self, theta: Any, unit: Unit) -> tuple[Any, Any]:
        if self.kind == "weighted":
            return theta["eta1"], theta["eta0"]
        # Where an arm is impossible its weight overflows, and the shift saturates either way.
        h1, h0 = (jnp.minimum(weight, 1e15) for weight in unit.arm_weights)
        eta1, eta0 = (
            (theta["eta"], -theta["eta"])
            if self.kind == "single"
            else (theta["eta1"], theta["eta0"])
        )
        return jnp.clip(eta1 * h1, -300, 300), jnp.clip(eta0 * h0, -300, 300)

    def _targeted(self, study: PointTreatment, theta: Any, obs: Any) -> list[jax.Array]:
        shifts = self._shifts(theta, study.unit(theta, obs))
        return [
            self._fluctuate(study, theta, arm, shift)
            for arm, shift in zip(study.arms(obs), shifts, strict=True)
        ]

    def scores(
        self, study: PointTreatment, theta: Any, obs: Any, unit: Unit, y_star: jax.Array
    ) -> dict[str, jax.Array]:
        c1, c0 = self._targeted(study, theta, obs)
        treated = unit.x * unit.weight * (y_star - c1)
        control = (1 - unit.x) * unit.weight * (y_star - c0)
        scores = (
            {"eta": treated - control}
            if self.kind == "single"
            else {"eta1": treated, "eta0": control}
        )
        return {name: penalized(score, theta[name], self.ridge) for name, score in scores.items()}

    def pseudo_outcomes(self, study: PointTreatment, theta: Any, obs: Any) -> list[jax.Array]:
        """The targeted predictions under treatment and control, in the outcome's own units."""
        ends, targeted = self._range(study, theta), self._targeted(study, theta, obs)
        return targeted if ends is None else [c * (ends[1] - ends[0]) + ends[0] for c in targeted]
