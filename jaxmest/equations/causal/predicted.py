"""Small stacks whose data are other models' designs or predictions, in columns of fixed names."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.equations.base import Equation
from jaxmest.equations.causal.treatment import Effects
from jaxmest.equations.causal.working_models import Multinomial, Regression, Stored, WorkingModel
from jaxmest.equations.regression.families import Family

_NOTHING, _EPSILON = Effects(()), Effects(("epsilon",))


@dataclass(frozen=True)
class RegressionSpec:
    """A GLM of "response" on "design", or with three or more `categories` a multinomial model."""

    family: Family
    has_offset: bool = False
    categories: tuple[str, ...] = ()
    effects: Effects = _NOTHING

    def equation(self) -> Equation:
        offset = Stored("offset") if self.has_offset else None
        model: WorkingModel = Regression("model", Stored("design"), self.family, offset)
        if self.categories:
            model = Multinomial("model", Stored("design"), self.categories)

        def psi(theta: Any, obs: Any) -> dict[str, jax.Array]:
            y = obs["response"]
            if self.categories:
                y = [y == at for at in range(len(self.categories))]
            return model.score(theta, obs, y)

        return Equation(psi, lambda data, weights: model.start(data))


@dataclass(frozen=True)
class FluctuationSpec:
    """A logistic regression of "response" on "covariate" alone, with an "offset".

    The fitted probability is held above "floor" here, so that the score is zero after bounding.
    """

    effects: Effects = _EPSILON

    def equation(self) -> Equation:
        def psi(theta: Any, obs: Any) -> jax.Array:
            moved = jax.nn.sigmoid(obs["offset"] + theta["epsilon"] * obs["covariate"])
            return obs["covariate"] * (obs["response"] - jnp.maximum(moved, obs["floor"]))

        return Equation(psi, lambda data, weights: {"epsilon": np.zeros(())})


@dataclass(frozen=True)
class MeansSpec:
    """Means whose terms were computed outside the stack, and their differences.

    Each has three columns. The estimate is the sum of "<name> value" over that of "<name> target",
    and its influence function is "<name> influence" less the target times the estimate.
    """

    effects: Effects

    def _centred(self, column: str, theta: Any, obs: Any) -> dict[str, jax.Array]:
        return {
            name: obs[f"{name} {column}"] - obs[f"{name} target"] * theta[name]
            for name in self.effects.means
        }

    def equation(self) -> Equation:
        return Equation(
            lambda theta, obs: (
                self._centred("value", theta, obs) | self.effects.contrast_scores(theta)
            ),
            lambda data, weights: dict.fromkeys(self.effects.names, np.zeros(())),
            efficient=lambda theta, obs: self._centred("influence", theta, obs),
        )
