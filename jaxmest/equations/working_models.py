"""The propensity, outcome and missingness models that the point-treatment estimators share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.equations.base import Path, Requirement
from jaxmest.equations.families import LOGISTIC, Family
from jaxmest.equations.inputs import ZERO_OR_ONE, Design, Variable, with_value
from jaxmest.errors import DataError, check_choice

# Small enough to move no estimate, and large enough to stop a separated model near its limit.
LIMIT_RIDGE = 1e-9


@dataclass(frozen=True)
class Regression:
    """A GLM whose coefficients are `theta[name]`."""

    name: str
    design: Design
    family: Family
    ridge: float = 0.0

    def predictor(self, theta: Any, obs: Any) -> jax.Array:
        return self.design(obs) @ theta[self.name]

    def mean(self, theta: Any, obs: Any) -> jax.Array:
        return self.family.mean(self.predictor(theta, obs))

    def score(self, theta: Any, obs: Any, y: Any, weight: Any = None) -> dict[str, jax.Array]:
        row = self.design(obs)
        residual = self.family.score(row @ theta[self.name], y)
        score = (residual if weight is None else weight * residual) * row
        return {self.name: penalized(score, theta[self.name], self.ridge)}

    def start(self, data: Any) -> dict[str, np.ndarray]:
        return {self.name: self.design.zeros(data)}

    @property
    def labels(self) -> dict[Path, list[str]]:
        return self.design.labels(self.name)

    requirements: tuple[Requirement, ...] = ()


@dataclass(frozen=True)
class Known:
    """Predictions from elsewhere, such as a trial's design or a learner. It has no parameters."""

    value: Variable
    link: Callable[[jax.Array], jax.Array] = lambda mean: mean
    labels: Mapping[Path, list[str]] = field(default_factory=dict)

    def predictor(self, theta: Any, obs: Any) -> jax.Array:
        return self.link(self.value(obs))

    def mean(self, theta: Any, obs: Any) -> jax.Array:
        return self.value(obs)

    def score(self, theta: Any, obs: Any, y: Any, weight: Any = None) -> dict[str, jax.Array]:
        return {}

    def start(self, data: Any) -> dict[str, np.ndarray]:
        return {}

    @property
    def requirements(self) -> tuple[Requirement, ...]:
        return self.value.requirements


WorkingModel = Regression | Known


def penalized(score: jax.Array, coefficients: jax.Array, ridge: float) -> jax.Array:
    return score - ridge * coefficients if ridge else score


def checked_bounds(bounds: Any) -> tuple[float, float] | None:
    if bounds is None:
        return None
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < high <= 1:
        raise DataError(
            f"propensity_bounds must be (low, high) with 0 <= low < high <= 1, not {bounds!r}."
        )
    return low, high


class Unit(NamedTuple):
    """One observation, as the estimators see it."""

    x: jax.Array  # treatment
    y: jax.Array  # outcome; zero where it was not seen
    seen: Any  # whether it was
    e: Any  # propensity, after bounding
    weight: Any  # inverse probability of the treatment received and of being seen
    arm_weights: tuple[Any, Any]  # what that weight would be under treatment and under control
    target: Any  # whether the row is in the population that the effect is for


@dataclass(frozen=True)
class PointTreatment:
    """Working models for one binary treatment, and the effect that is wanted."""

    treatment: str
    response: Variable
    family: Family
    propensity: WorkingModel | None
    outcome: WorkingModel | None
    observed: Regression | None = None
    estimand: str = "ate"
    propensity_bounds: tuple[float, float] | None = None
    # The two values of a binary outcome that is not coded 0 and 1.
    levels: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        check_choice("estimand", self.estimand, ("ate", "att", "atc"))

    @property
    def exposure(self) -> Variable:
        return Variable(self.treatment, "treatment", ZERO_OR_ONE)

    @property
    def models(self) -> list[WorkingModel]:
        return [m for m in (self.propensity, self.observed, self.outcome) if m is not None]

    def arms(self, obs: Any) -> tuple[Any, Any]:
        """The observation under treatment and under control."""
        return with_value(obs, self.treatment, 1.0), with_value(obs, self.treatment, 0.0)

    def unit(self, theta: Any, obs: Any) -> Unit:
        x, y = self.exposure(obs), self.response(obs)
        seen: Any = 1.0
        e: Any = jnp.nan
        arm_weights: tuple[Any, Any] = (1.0, 1.0)
        if self.propensity is not None:
            e = self.propensity.mean(theta, obs)
            if self.propensity_bounds is not None:
                e = jnp.clip(e, *self.propensity_bounds)
            arm_weights = {
                "ate": (1 / e, 1 / (1 - e)),
                "att": (1.0, e / (1 - e)),
                "atc": ((1 - e) / e, 1.0),
            }[self.estimand]
        if self.observed is not None:
            is_seen = ~jnp.isnan(self.response.raw(obs))
            seen, y = is_seen.astype(y.dtype), jnp.where(is_seen, y, 0.0)
            chances = [self.observed.mean(theta, arm) for arm in self.arms(obs)]
            arm_weights = (arm_weights[0] / chances[0], arm_weights[1] / chances[1])
        weight = jnp.where(x == 1, *arm_weights)
        if self.observed is not None:
            weight = jnp.where(is_seen, weight, 0.0)
        target = {"ate": 1.0, "att": x, "atc": 1 - x}[self.estimand]
        return Unit(x, y, seen, e, weight, arm_weights, target)

    def weight_scores(self, theta: Any, obs: Any, unit: Unit) -> dict[str, jax.Array]:
        """The scores of the models behind the weights."""
        scores = {} if self.propensity is None else self.propensity.score(theta, obs, unit.x)
        if self.observed is not None:
            scores |= self.observed.score(theta, obs, unit.seen)
        return scores

    def outcome_score(self, theta: Any, obs: Any, y: Any, weight: Any) -> dict[str, jax.Array]:
        assert self.outcome is not None
        if self.levels is not None:
            y = (y - self.levels[0]) / (self.levels[1] - self.levels[0])
        return self.outcome.score(theta, obs, y, weight)

    def pseudo_outcomes(self, theta: Any, obs: Any) -> list[jax.Array]:
        """The outcome model's predictions under treatment and under control."""
        assert self.outcome is not None
        return [self.to_levels(self.outcome.mean(theta, arm)) for arm in self.arms(obs)]

    def to_levels(self, risk: jax.Array) -> jax.Array:
        if self.levels is None:
            return risk
        return self.levels[0] + risk * (self.levels[1] - self.levels[0])


def observed_model(design: Design, ridge: float = 0.0) -> Regression:
    return Regression("observed", design, LOGISTIC, ridge)
