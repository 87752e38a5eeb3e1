"""Location-scale regressions for a censored response: Tobit and accelerated failure time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr

from jaxmest.arguments import known_options
from jaxmest.equations.base import Equation, Requirement
from jaxmest.equations.inputs import (
    POSITIVE,
    ZERO_OR_ONE,
    DesignLike,
    Variable,
    VariableLike,
    provided,
)
from jaxmest.equations.regression.linear_model import LinearModel
from jaxmest.equations.regression.starts import average, finite, least_squares, positive
from jaxmest.errors import DataError, check_choice

Curve = Callable[[jax.Array], jax.Array]

# The log density, up to a constant, and the log survival function of a standardized error.
_EXTREME_VALUE: tuple[Curve, Curve] = (lambda z: z - jnp.exp(z), lambda z: -jnp.exp(z))
_ERRORS: dict[str, tuple[Curve, Curve]] = {
    "weibull": _EXTREME_VALUE,
    "exponential": _EXTREME_VALUE,
    "log_logistic": (lambda z: z + 2 * jax.nn.log_sigmoid(-z), lambda z: jax.nn.log_sigmoid(-z)),
    "log_normal": (lambda z: -(z**2) / 2, lambda z: log_ndtr(-z)),
}


def _ignoring_censoring(
    x: jax.Array, y: jax.Array, weights: jax.Array
) -> tuple[jax.Array, jax.Array]:
    beta = least_squares(x, y, weights)
    return beta, jnp.log(positive(average((y - x @ beta) ** 2, weights))) / 2


@known_options
def tobit(
    *,
    design: DesignLike,
    response: VariableLike,
    lower: VariableLike | None = None,
    upper: VariableLike | None = None,
    offset: VariableLike | None = None,
) -> Equation:
    """Normal regression for a response that is censored at known limits.

    ψ is the score of a likelihood in which a response at a limit contributes the probability of
    lying beyond it. Record a censored value as its limit: one beyond the limit is an error.

    Args:
        design, response, offset: As for `glm`.
        lower, upper: The limits, of which at least one is needed. Each is a number, a column's
            name or a function.

    Returns:
        An equation whose θ has the keys "beta" and "log_scale", the log of the error's standard
        deviation.

    Example:
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 300))
        >>> data = {"x": x, "y": np.maximum(1 + 2 * x + noise, 0)}
        >>> psi = jm.equations.tobit(design=[1, "x"], response="y", lower=0)
        >>> jm.mestimate(psi, None, data).theta["beta"].round(1).tolist()
        [1.0, 2.0]

    References:
        Tobin (1958), Econometrica. https://doi.org/10.2307/1907382
    """
    if lower is None and upper is None:
        raise DataError("A Tobit model needs lower=, upper= or both. Without a limit, use glm.")
    model = LinearModel.of(design, response, offset=offset)
    low = Variable(-jnp.inf if lower is None else lower, "lower limit")
    high = Variable(jnp.inf if upper is None else upper, "upper limit")
    y = model.response
    rules = (
        Requirement(lambda obs: low(obs) < high(obs), "lower must be a number below upper"),
        Requirement(
            lambda obs: ~((y(obs) < low(obs)) | (y(obs) > high(obs))),
            "the response must lie within its limits; record a censored value as the limit",
        ),
    )

    def log_likelihood(eta: jax.Array, log_scale: jax.Array, obs: Any) -> jax.Array:
        value = provided(rules[0], obs, provided(rules[1], obs, y(obs)))
        z = (value - eta) * jnp.exp(-log_scale)
        is_low, is_high = value == low(obs), value == high(obs)
        beyond = log_ndtr(jnp.where(is_low, z, -z))
        return jnp.where(is_low | is_high, beyond, -(z**2) / 2 - log_scale)

    def guess(data: Any, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, values, shift = model.columns(data)
        return _ignoring_censoring(x, values - shift, weights)

    return model.likelihood_equation("log_scale", log_likelihood, guess, rules)


@known_options
def aft(
    *,
    design: DesignLike,
    time: VariableLike,
    event: VariableLike,
    distribution: str = "weibull",
    offset: VariableLike | None = None,
) -> Equation:
    """An accelerated failure time model for right-censored times: log T = xᵀβ + σε.

    ψ is the likelihood's score, and exp(β) are time ratios.

    Args:
        design, offset: As for `glm`.
        time: The time of the event or of censoring, above zero: a column's name or a function.
        event: 1 for an event, and 0 for a censored time, given likewise.
        distribution: That of T: "weibull", "exponential", "log_logistic" or "log_normal".

    Returns:
        An equation whose θ has the keys "beta" and "log_scale", which is log σ. The exponential
        model has only "beta".

    Example:
        >>> rng = np.random.default_rng(0)
        >>> a = rng.integers(2, size=400)
        >>> t = 2.0**a * rng.weibull(1.5, 400)  # treatment doubles the time
        >>> data = {"a": a, "t": np.minimum(t, 2), "died": t < 2}
        >>> psi = jm.equations.aft(design=[1, "a"], time="t", event="died")
        >>> print(f"{np.exp(jm.mestimate(psi, None, data).theta['beta'][1]):.1f}")
        2.0

    References:
        Kalbfleisch and Prentice (2002), The Statistical Analysis of Failure Time Data, Wiley.
        https://doi.org/10.1002/9781118032985
    """
    check_choice("distribution", distribution, _ERRORS)
    log_density, log_survival = _ERRORS[distribution]
    model = LinearModel.of(design, Variable(time, "time", POSITIVE), offset=offset)
    failed = Variable(event, "event", ZERO_OR_ONE)

    def log_likelihood(eta: jax.Array, log_scale: Any, obs: Any) -> jax.Array:
        z = (jnp.log(model.response(obs)) - eta) * jnp.exp(-log_scale)
        return failed(obs) * (log_density(z) - log_scale) + (1 - failed(obs)) * log_survival(z)

    def guess(data: Any, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, times, shift = model.columns(data)
        return _ignoring_censoring(x, jnp.log(times) - shift, weights)

    equation = model.likelihood_equation("log_scale", log_likelihood, guess, failed.requirements)
    if distribution != "exponential":
        return equation

    def psi(theta: Any, obs: Any) -> dict[str, jax.Array]:
        return {"beta": equation({"beta": theta["beta"], "log_scale": 0.0}, obs)["beta"]}

    def start(data: Any, weights: jax.Array) -> dict[str, jax.Array]:
        x, times, shift = model.columns(data)
        mean_time = average(times / jnp.exp(shift), weights) / average(failed.column(data), weights)
        return {"beta": least_squares(x, jnp.full(len(x), finite(jnp.log(mean_time))), weights)}

    return replace(equation, function=psi, start=start)
