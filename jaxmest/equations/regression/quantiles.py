"""Smoothed quantiles, quantile regression and expectile regression."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmest.equations.base import Caution, Equation, hold
from jaxmest.equations.cautions import has_few_beyond, rests_on_point_mass
from jaxmest.equations.inputs import (
    POSITIVE,
    PROBABILITY,
    DesignLike,
    Variable,
    VariableLike,
    checked_number,
)
from jaxmest.equations.regression.bandwidth import Distribution
from jaxmest.equations.regression.linear_model import LinearModel
from jaxmest.equations.regression.starts import (
    finite,
    least_squares,
    rough_quantile_fit,
    typical_size,
)

_HELD = (("bandwidth",),)


def _checked_bandwidth(bandwidth: float | None) -> float | None:
    return None if bandwidth is None else checked_number("bandwidth", bandwidth, POSITIVE)


def _smoothed_step(residual: jax.Array, tau: float, bandwidth: jax.Array) -> jax.Array:
    return tau - jax.nn.sigmoid(-residual / bandwidth)


def _cautions(
    response: Variable, tau: float, values: Callable[[Any, Any], dict[str, jax.Array]]
) -> tuple[Caution, ...]:
    """`values` gives "y", the "design" row, and y's "distance" from its quantile in bandwidths."""
    name = repr(response.source) if isinstance(response.source, str) else "the response"
    return (
        Caution(
            values,
            lambda rows, weight, counts: rests_on_point_mass(rows, tau, weight, counts),
            f"The {tau:g} quantile of {name} lies at a point mass: many rows share one value. "
            "Smoothing moves the estimate off that value, and its interval does not hold. Report "
            "the sample quantile, or model the chance of that value and the other values apart.",
        ),
        Caution(
            values,
            lambda rows, weight, counts: has_few_beyond(rows["design"], tau, weight, counts),
            f"Few rows lie beyond the {tau:g} quantile of {name}, in all or for some coefficient, "
            "so its intervals may be too narrow. Use a less extreme tau, fewer terms or more rows.",
        ),
    )


def quantile(
    response: VariableLike, *, tau: float = 0.5, bandwidth: float | None = None
) -> Equation:
    """A smoothed quantile (Nadaraya 1964): ψ = τ − expit{(θ − y)/h}.

    θ has the keys "quantile" and "bandwidth", which is held. The step function 1(y ≤ θ) has no
    derivative for the bread; this one's is a kernel estimate of the density.

    Args:
        response: A column's name, or a function of `obs`.
        tau: τ, the share of the distribution below the quantile.
        bandwidth: h, in the response's units. By default it is the smaller of Q(τ + δ) − Q(τ)
            and Q(τ) − Q(τ − δ), over π. Q is the sample's quantile function, and δ ∝ n^(−1/3) is
            from Hall and Sheather (1988). It is at least a third of the gap between values.
    """
    y, tau = Variable(response, "response"), checked_number("tau", tau, PROBABILITY)
    given = _checked_bandwidth(bandwidth)

    def psi(theta: Any, obs: Any) -> dict[str, jax.Array]:
        step = _smoothed_step(y(obs) - theta["quantile"], tau, theta["bandwidth"])
        return {"quantile": step, "bandwidth": hold(theta["bandwidth"])}

    def start(data: Any, weights: jax.Array) -> dict[str, Any]:
        sample = Distribution.of(y.column(data), weights)
        width = sample.bandwidth(tau, sample.size()) if given is None else given
        return {"quantile": sample.quantile(tau), "bandwidth": width}

    def values(theta: Any, obs: Any) -> dict[str, jax.Array]:
        distance = (y(obs) - theta["quantile"]) / theta["bandwidth"]
        return {"y": y(obs), "design": jnp.ones(1), "distance": distance}

    return Equation(psi, start, held=_HELD, cautions=_cautions(y, tau, values))


def quantile_regression(
    *,
    design: DesignLike,
    response: VariableLike,
    tau: float = 0.5,
    bandwidth: float | None = None,
    offset: VariableLike | None = None,
) -> Equation:
    """Convolution-smoothed quantile regression (Fernandes, Guerre and Horta 2021).

    ψ = x [τ − expit{(xᵀβ − y)/h}]. θ has the keys "beta" and "bandwidth", which is held. The
    default h is `quantile`'s rule, applied to the residuals of a first fit.
    """
    model = LinearModel.of(design, response, offset=offset)
    tau, given = checked_number("tau", tau, PROBABILITY), _checked_bandwidth(bandwidth)

    def psi(theta: Any, obs: Any) -> dict[str, jax.Array]:
        residual = model.response(obs) - model.predictor(theta["beta"], obs)
        step = _smoothed_step(residual, tau, theta["bandwidth"])
        return {"beta": step * model.design(obs), "bandwidth": hold(theta["bandwidth"])}

    def start(data: Any, weights: jax.Array) -> dict[str, Any]:
        x, y, shift = model.columns(data)
        beta = rough_quantile_fit(x, y - shift, weights, tau)
        if given is not None:
            return {"beta": beta, "bandwidth": given}
        residuals = finite(y - shift - x @ beta)
        # Equal rows can get residuals that differ in their last digits.
        terms = typical_size(jnp.abs(y) + jnp.abs(x) @ jnp.abs(beta), weights)
        rounding = 16 * jnp.finfo(y.dtype).eps * terms
        sample, responses = (Distribution.of(v, weights, rounding) for v in (residuals, y))
        # The residuals of a rounded response hide its ties, and bunch up where the fit is flat.
        size = jnp.maximum(sample.size(), responses.size())
        return {"beta": beta, "bandwidth": sample.bandwidth(tau, size, responses.step())}

    def values(theta: Any, obs: Any) -> dict[str, jax.Array]:
        y = model.response(obs)
        distance = (y - model.predictor(theta["beta"], obs)) / theta["bandwidth"]
        return {"y": y, "design": model.design(obs), "distance": distance}

    cautions = _cautions(model.response, tau, values)
    return Equation(psi, start, model.design.labels("beta"), _HELD, cautions=cautions)


def expectile_regression(
    *,
    design: DesignLike,
    response: VariableLike,
    tau: float = 0.5,
    offset: VariableLike | None = None,
) -> Equation:
    """Asymmetric least squares (Newey and Powell 1987): `ψ = x r |τ − 1(r < 0)|`.

    r is the residual, and θ is the array β. At τ = 0.5 this is least squares.
    """
    model = LinearModel.of(design, response, offset=offset)
    tau = checked_number("tau", tau, PROBABILITY)

    def psi(beta: jax.Array, obs: Any) -> jax.Array:
        residual = model.response(obs) - model.predictor(beta, obs)
        return jnp.where(residual < 0, 1 - tau, tau) * residual * model.design(obs)

    def start(data: Any, weights: jax.Array) -> jax.Array:
        x, y, shift = model.columns(data)
        return least_squares(x, y - shift, weights)

    return Equation(psi, start, model.design.labels())
