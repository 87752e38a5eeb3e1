"""Means and variances."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxmest.equations.base import Equation
from jaxmest.equations.inputs import POSITIVE, Variable, VariableLike
from jaxmest.equations.regression.starts import typical_size


def mean(response: VariableLike) -> Equation:
    """The mean: ψ = y − θ. θ is one number.

    Args:
        response: A column's name, or a function of `obs`.
    """
    y = Variable(response, "response")
    return Equation(lambda theta, obs: y(obs) - theta, lambda data, weights: 0.0, {(): ["mean"]})


def variance(response: VariableLike) -> Equation:
    """The mean and the variance, which divides by n: ψ = (y − μ, (y − μ)² − σ²).

    θ has the keys "mean" and "variance". See Stefanski and Boos (2002).
    """
    y = Variable(response, "response")

    def psi(theta: Any, obs: Any) -> dict[str, jax.Array]:
        residual = y(obs) - theta["mean"]
        return {"mean": residual, "variance": residual**2 - theta["variance"]}

    return Equation(psi, lambda data, weights: {"mean": 0.0, "variance": 1.0})


def geometric_mean(response: VariableLike) -> Equation:
    """The geometric mean of a positive variable: ψ = log y − log θ. θ is one number."""
    y = Variable(response, "response", POSITIVE)
    return Equation(
        lambda theta, obs: jnp.log(y(obs)) - jnp.log(theta),
        lambda data, weights: typical_size(y.column(data), weights),
        {(): ["geometric_mean"]},
        requirements=y.requirements,
    )
