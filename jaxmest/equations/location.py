"""Means and variances."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp

from jaxmest.arguments import known_options
from jaxmest.equations.base import Equation
from jaxmest.equations.inputs import POSITIVE, Variable, VariableLike
from jaxmest.equations.regression.starts import typical_size


@known_options
def mean(response: VariableLike) -> Equation:
    """The mean: ψ = y − θ.

    Args:
        response: A column's name, a function of `obs`, or a function of `(theta, obs)` that reads
            the earlier members of a stack.

    Returns:
        An equation whose θ is one number, named "mean".

    Example:
        >>> fit = jm.mestimate(jm.equations.mean("y"), None, {"y": np.array([1, 2, 4, 9])})
        >>> print(f"{fit.theta:.2f} ± {fit.se:.2f}")
        4.00 ± 1.54

    References:
        Stefanski and Boos (2002), The American Statistician.
        https://doi.org/10.1198/000313002753631330
    """
    y = Variable(response, "response")
    return Equation(lambda theta, obs: y(obs) - theta, lambda data, weights: 0.0, {(): ["mean"]})


@known_options
def variance(response: VariableLike) -> Equation:
    """The mean and the variance, which divides by n: ψ = (y − μ, (y − μ)² − σ²).

    Args:
        response: A column's name or a function, as for `mean`.

    Returns:
        An equation whose θ has the keys "mean" and "variance".

    Example:
        >>> fit = jm.mestimate(jm.equations.variance("y"), None, {"y": np.array([1, 2, 4, 9])})
        >>> fit.summary()["estimate"].round(2).to_dict()
        {'mean': 4.0, 'variance': 9.5}

    References:
        Stefanski and Boos (2002), The American Statistician.
        https://doi.org/10.1198/000313002753631330
    """
    y = Variable(response, "response")

    def psi(theta: Any, obs: Any) -> dict[str, jax.Array]:
        residual = y(obs) - theta["mean"]
        return {"mean": residual, "variance": residual**2 - theta["variance"]}

    return Equation(psi, lambda data, weights: {"mean": 0.0, "variance": 1.0})


@known_options
def geometric_mean(response: VariableLike) -> Equation:
    """The geometric mean: ψ = log y − log θ.

    Args:
        response: A variable above zero: a column's name or a function, as for `mean`.

    Returns:
        An equation whose θ is one number, named "geometric_mean".

    Example:
        >>> data = {"titre": np.array([10, 20, 80, 160])}
        >>> fit = jm.mestimate(jm.equations.geometric_mean("titre"), None, data)
        >>> print(f"{fit.theta:.1f}")
        40.0

    References:
        Stefanski and Boos (2002), The American Statistician.
        https://doi.org/10.1198/000313002753631330
    """
    y = Variable(response, "response", POSITIVE)
    return Equation(
        lambda theta, obs: jnp.log(y(obs)) - jnp.log(theta),
        lambda data, weights: typical_size(y.column(data), weights),
        {(): ["geometric_mean"]},
        requirements=y.requirements,
    )
