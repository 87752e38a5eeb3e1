"""Means and regressions that bound the influence of an outlying response."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxmest.arguments import known_options
from jaxmest.equations.base import Equation, hold
from jaxmest.equations.inputs import POSITIVE, DesignLike, Variable, VariableLike, checked_number
from jaxmest.equations.regression.linear_model import LinearModel
from jaxmest.equations.regression.starts import (
    average,
    finite,
    iterate,
    least_squares,
    positive,
    rough_quantile_fit,
    typical_size,
)
from jaxmest.errors import check_choice

Influence = Callable[[jax.Array], jax.Array]


def _hampel(u: jax.Array) -> jax.Array:
    return jnp.clip(u, -1, 1) * jnp.clip(2 - jnp.abs(u) / 2, 0, 1)


# Each loss's derivative for a tuning constant of one, and its usual tuning constant.
_LOSSES: dict[str, tuple[Influence, float]] = {
    "huber": (lambda u: jnp.clip(u, -1, 1), 1.345),
    "tukey": (lambda u: u * jnp.maximum(1 - u**2, 0) ** 2, 4.685),
    "andrews": (lambda u: jnp.sin(jnp.clip(u, -jnp.pi, jnp.pi)), 1.339),
    "hampel": (_hampel, 2.0),
    "cauchy": (lambda u: u / (1 + u**2), 2.385),
    "fair": (lambda u: u / (1 + jnp.abs(u)), 1.4),
    "welsch": (lambda u: u * jnp.exp(-(u**2)), 2.985),
}

_CAP = 1.345
# The mean of min(Z², cap²) for a standard normal Z.
_CAPPED_SQUARE = (
    _CAP**2
    + (1 - _CAP**2) * math.erf(_CAP / math.sqrt(2))
    - _CAP * math.sqrt(2 / math.pi) * math.exp(-(_CAP**2) / 2)
)


def _capped_square(u: jax.Array) -> jax.Array:
    return jnp.clip(u, -_CAP, _CAP) ** 2 / _CAPPED_SQUARE


@dataclass(frozen=True)
class _Loss:
    """A loss's derivative, and the residuals' scale if it is known."""

    influence: Influence
    tuning: float
    scale: float | None

    @classmethod
    def of(cls, loss: str | Influence, tuning: float | None, scale: float | None) -> _Loss:
        if callable(loss):
            influence, usual = loss, 1.0
        else:
            check_choice("loss", loss, _LOSSES)
            influence, usual = _LOSSES[loss]
        return cls(
            influence,
            usual if tuning is None else checked_number("tuning", tuning, POSITIVE),
            None if scale is None else checked_number("scale", scale, POSITIVE),
        )

    @property
    def held(self) -> tuple[tuple[str], ...]:
        return () if self.scale is None else (("log_scale",),)

    def scores(self, residual: jax.Array, log_scale: jax.Array) -> tuple[jax.Array, jax.Array]:
        u = residual * jnp.exp(-log_scale)
        of_scale = _capped_square(u) - 1 if self.scale is None else hold(log_scale)
        return self.influence(u / self.tuning), of_scale

    def start(self, x: jax.Array, y: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Reweighted least squares from the median regression, which picks the root."""

        def step(state: tuple[jax.Array, jax.Array]) -> tuple[Any, jax.Array]:
            beta, scale = state
            residual = y - x @ beta
            u = jnp.maximum(jnp.abs(residual) / (scale * self.tuning), 1e-6)
            change = least_squares(x, residual, weights * jax.vmap(self.influence)(u) / u)
            growth = jnp.ones_like(scale)
            if self.scale is None:
                growth = positive(average(_capped_square(residual / scale), weights)) ** 0.5
            moved = average(jnp.abs(x @ change), weights) / scale + jnp.abs(growth - 1)
            return (beta + change, scale * growth), moved > 1e-4

        beta = rough_quantile_fit(x, y, weights, 0.5)
        # The geometric mean of |Z| is 0.53.
        scale = typical_size(y - x @ beta, weights) / 0.53 if self.scale is None else self.scale
        beta, scale = iterate(step, (beta, jnp.asarray(scale, beta.dtype)))
        return finite(beta), finite(jnp.log(scale))


@known_options
def robust_mean(
    response: VariableLike,
    *,
    loss: str | Influence = "huber",
    tuning: float | None = None,
    scale: float | None = None,
) -> Equation:
    """An M-estimate of location, which is `robust_regression` on an intercept alone.

    Args:
        response: A column's name or a function, as for `mean`.
        loss, tuning, scale: The loss, its tuning constant and a known scale of the residuals, as
            for `robust_regression`.

    Returns:
        An equation whose θ has the keys "mean" and "log_scale".

    Example:
        >>> data = {"y": np.array([1, 2, 3, 4, 5, 6, 100])}
        >>> fit = jm.mestimate(jm.equations.robust_mean("y"), None, data)
        >>> print(f"{fit.theta['mean']:.1f}")
        4.1

    References:
        Huber (1964), Annals of Mathematical Statistics. https://doi.org/10.1214/aoms/1177703732
    """
    y, chosen = Variable(response, "response"), _Loss.of(loss, tuning, scale)

    def psi(theta: Any, obs: Any) -> dict[str, jax.Array]:
        of_mean, of_scale = chosen.scores(y(obs) - theta["mean"], theta["log_scale"])
        return {"mean": of_mean, "log_scale": of_scale}

    def start(data: Any, weights: jax.Array) -> dict[str, jax.Array]:
        level, log_scale = chosen.start(jnp.ones((len(weights), 1)), y.column(data), weights)
        return {"mean": level[0], "log_scale": log_scale}

    return Equation(psi, start, held=chosen.held)


@known_options
def robust_regression(
    *,
    design: DesignLike,
    response: VariableLike,
    loss: str | Influence = "huber",
    tuning: float | None = None,
    scale: float | None = None,
    offset: VariableLike | None = None,
) -> Equation:
    """Robust linear regression: ψ = x g(r / kσ), where r is the residual.

    It resists outlying responses, but not outlying covariates. The scale σ solves Huber's
    proposal 2, mean min(r²/σ², 1.345²) = 0.710, in the same stack, so the sandwich allows for it.
    Where g redescends and there are several roots, the one reached from the median regression is
    taken.

    Args:
        design, response, offset: As for `glm`.
        loss: "huber", "tukey", "andrews", "hampel", "cauchy", "fair" or "welsch". Or g itself:
            the derivative of your own loss, as an odd JAX function.
        tuning: k, in units of σ. The default is 95% efficient for normal errors, such as 1.345
            for "huber" and 4.685 for "tukey". For "hampel" it is 2, with bends at k, 2k and 4k,
            and for a function it is 1.
        scale: A known σ, in the response's units. Give one if about 60% of the residuals or more
            are tied, since the estimated scale is then zero and the fit fails.

    Returns:
        An equation whose θ has the keys "beta" and "log_scale". A known scale is held fixed, and
        has a standard error of zero.

    Example:
        >>> data = {"x": np.arange(8), "y": np.array([1.2, 2.7, 5.1, 60, 9.3, 10.8, 13.1, 14.9])}
        >>> psi = jm.equations.robust_regression(design=[1, "x"], response="y", loss="tukey")
        >>> jm.mestimate(psi, None, data).theta["beta"].round(1).tolist()
        [1.1, 2.0]

    References:
        Huber (1973), Annals of Statistics. https://doi.org/10.1214/aos/1176342503
    """
    model, chosen = LinearModel.of(design, response, offset=offset), _Loss.of(loss, tuning, scale)

    def psi(theta: Any, obs: Any) -> dict[str, jax.Array]:
        residual = model.response(obs) - model.predictor(theta["beta"], obs)
        of_beta, of_scale = chosen.scores(residual, theta["log_scale"])
        return {"beta": of_beta * model.design(obs), "log_scale": of_scale}

    def start(data: Any, weights: jax.Array) -> dict[str, jax.Array]:
        x, y, shift = model.columns(data)
        beta, log_scale = chosen.start(x, y - shift, weights)
        return {"beta": beta, "log_scale": log_scale}

    return Equation(psi, start, model.design.labels("beta"), chosen.held)
