"""Small equations whose data are other models' predictions. They read fixed column names."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.equations.base import Equation
from jaxmest.equations.families import Family
from jaxmest.equations.inputs import Design
from jaxmest.equations.working_models import Regression

COEFFICIENTS = "coefficients"


def regression(family: Family, width: int, ridge: float) -> Equation:
    """A GLM of "response" on "design"."""
    model = Regression(COEFFICIENTS, Design("design"), family, ridge)
    return Equation(
        lambda theta, obs: model.score(theta, obs, obs["response"]),
        lambda data, weights: {COEFFICIENTS: np.zeros(width)},
    )


def fluctuation() -> Equation:
    """A logistic regression of "response" on "covariate" alone, with an "offset".

    The fitted probability is held above "floor" here, so that the score is zero after bounding.
    """

    def psi(epsilon: Any, obs: Any) -> jax.Array:
        moved = jax.nn.sigmoid(obs["offset"] + epsilon * obs["covariate"])
        return obs["covariate"] * (obs["response"] - jnp.maximum(moved, obs["floor"]))

    return Equation(psi, lambda data, weights: np.zeros(()))


def means(names: tuple[str, ...], contrast: str | None) -> Equation:
    """Means over the "target" rows, and the first less the second.

    Each has two columns. The estimate is the mean of "<name> value", and its influence function
    is "<name> influence" less the estimate.
    """

    def centred(column: str, theta: Any, obs: Any) -> dict[str, jax.Array]:
        return {name: obs[f"{name} {column}"] - obs["target"] * theta[name] for name in names}

    def psi(theta: Any, obs: Any) -> dict[str, jax.Array]:
        scores = centred("value", theta, obs)
        if contrast is not None:
            scores[contrast] = theta[names[0]] - theta[names[1]] - theta[contrast]
        return scores

    keys = names if contrast is None else (*names, contrast)
    return Equation(
        psi,
        lambda data, weights: dict.fromkeys(keys, np.zeros(())),
        efficient=lambda theta, obs: centred("influence", theta, obs),
    )
