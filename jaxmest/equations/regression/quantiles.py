"""Smoothed quantiles, quantile regression and expectile regression."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmest.arguments import known_options
from jaxmest.equations.base import Equation, hold
from jaxmest.equations.cautions import Caution, has_few_beyond, rests_on_point_mass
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


@known_options
def quantile(
    response: VariableLike, *, tau: float = 0.5, bandwidth: float | None = None
) -> Equation:
    """A smoothed quantile: ψ = τ − expit{(θ − y)/h}.

    The step 1(y ≤ θ) has no derivative for the bread, whereas this one's is a kernel estimate of
    the density. Smoothing brings a bias of order h². For counts and rounded data, the estimate
    lies between the recorded values.

    `mestimate` and `mestimate_batch` warn in two cases, where n is Kish's effective size:

    - Few rows lie beyond the quantile, which makes intervals too narrow: n × min(τ, 1 − τ) is at
      most 10. In a regression, also if it is below 5 for each coefficient, or below 5 in either
      group of a two-valued column.
    - Point masses give over half of the kernel density behind some coefficient, as with counts
      or with costs that are often zero. A point mass is a value whose share is above
      3 √{τ(1 − τ)/n}, and also above 0.12 √{τ(1 − τ)} or ten times its neighbours' shares. Finer
      ties are taken for rounding.

    Neither is checked by `solve` or `simulate`, or in a stack with an equation of whole clusters.

    Args:
        response: A column's name or a function, as for `mean`.
        tau: τ, the share of the distribution below the quantile.
        bandwidth: h, in the response's units. The default is the smaller of Q(τ + δ) − Q(τ) and
            Q(τ) − Q(τ − δ), over π, and at least a third of the gap between values at the
            quantile. Q is the sample's weighted and interpolated quantile function, and δ is Hall
            and Sheather's window, [1.5 × 1.96² φ(z)² / {(2z² + 1) m}]^(1/3) with z = Φ⁻¹(τ), but
            at most min(τ, 1 − τ). m is the size of a sample that is as rough as this one, which
            for continuous data is near the number of rows. It depends only on the weighted
            distribution, so weights, `frequency` and repeated rows give one estimate.

    Returns:
        An equation whose θ has the keys "quantile" and "bandwidth". The bandwidth is held fixed,
        and has a standard error of zero.

    Example:
        >>> data = {"y": np.random.default_rng(0).normal(size=500)}
        >>> fit = jm.mestimate(jm.equations.quantile("y", tau=0.75), None, data)
        >>> print(f"{fit.theta['quantile']:.2f} ± {fit.se['quantile']:.2f}")
        0.70 ± 0.06

    References:
        Fernandes, Guerre and Horta (2021), Journal of Business & Economic Statistics.
        https://doi.org/10.1080/07350015.2019.1660177

        Hall and Sheather (1988), Journal of the Royal Statistical Society B.
        https://doi.org/10.1111/j.2517-6161.1988.tb01735.x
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


@known_options
def quantile_regression(
    *,
    design: DesignLike,
    response: VariableLike,
    tau: float = 0.5,
    bandwidth: float | None = None,
    offset: VariableLike | None = None,
) -> Equation:
    """Convolution-smoothed quantile regression: ψ = x [τ − expit{(xᵀβ − y)/h}].

    `quantile` explains the smoothing and its two warnings. A group that is too small to have a
    unique quantile can give an `IdentificationError`.

    Args:
        design, response, offset: As for `glm`.
        tau: τ, the share of responses below the line.
        bandwidth: h, in the response's units. By default it follows `quantile`'s rule, applied to
            the residuals of a first fit.

    Returns:
        An equation whose θ has the keys "beta" and "bandwidth", which is held fixed.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> x = rng.normal(size=300)
        >>> data = {"x": x, "y": 1 + 2 * x + rng.standard_cauchy(300)}
        >>> psi = jm.equations.quantile_regression(design=[1, "x"], response="y", tau=0.5)
        >>> jm.mestimate(psi, None, data).theta["beta"].round(1).tolist()
        [0.9, 1.9]

    References:
        Fernandes, Guerre and Horta (2021), Journal of Business & Economic Statistics.
        https://doi.org/10.1080/07350015.2019.1660177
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


@known_options
def expectile_regression(
    *,
    design: DesignLike,
    response: VariableLike,
    tau: float = 0.5,
    offset: VariableLike | None = None,
) -> Equation:
    """Asymmetric least squares: `ψ = x r |τ − 1(r < 0)|`, where r is the residual.

    Args:
        design, response, offset: As for `glm`.
        tau: τ, the weight of a positive residual; a negative one has 1 − τ. At 0.5 this is least
            squares.

    Returns:
        An equation whose θ is the array β.

    Example:
        >>> data = {"x": np.array([0, 0, 1, 1]), "y": np.array([0, 10, 0, 30])}
        >>> psi = jm.equations.expectile_regression(design=[1, "x"], response="y", tau=0.9)
        >>> jm.mestimate(psi, None, data).theta.round(2).tolist()
        [9.0, 18.0]

    References:
        Newey and Powell (1987), Econometrica. https://doi.org/10.2307/1911031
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
