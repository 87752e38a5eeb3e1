"""Generalized linear models, with or without a ridge penalty."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxmest.equations.base import Equation
from jaxmest.equations.cautions import weighted_proportions
from jaxmest.equations.inputs import NOT_NEGATIVE, DesignLike, VariableLike, checked_number
from jaxmest.equations.regression.families import glm_family, negative_binomial_kernel
from jaxmest.equations.regression.linear_model import LinearModel
from jaxmest.equations.regression.starts import average, positive
from jaxmest.errors import DataError

# From this shape on, a difference of log-gamma functions is less exact than Stirling's series.
_LARGE_SHAPE = 1e3
# Beyond this one the dispersion's score is only rounding error, which has roots of its own.
_LARGEST_SHAPE = 1e11


def _log_rising_factorial(shape: jax.Array, y: jax.Array) -> jax.Array:
    """log Γ(shape + y) − log Γ(shape)."""
    small, large = jnp.minimum(shape, 2 * _LARGE_SHAPE), jnp.maximum(shape, _LARGE_SHAPE / 2)
    stirling = (large + y - 0.5) * jnp.log1p(y / large) + y * (jnp.log(large) - 1)
    stirling -= y / (12 * large * (large + y))
    return jnp.where(shape < _LARGE_SHAPE, gammaln(small + y) - gammaln(small), stirling)


def _negative_binomial(model: LinearModel) -> Equation:
    def log_likelihood(eta: jax.Array, log_dispersion: jax.Array, obs: Any) -> jax.Array:
        y, shape = model.response(obs), jnp.exp(-log_dispersion)
        log_mean = model.family.link.log_mean(eta)
        value = negative_binomial_kernel(log_mean, log_dispersion, y)
        value += _log_rising_factorial(shape, y)
        return value * jnp.where(shape < _LARGEST_SHAPE, 1, jnp.nan)

    def guess(data: Any, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        y = model.response.column(data)
        excess = average((y / average(y, weights) - 1) ** 2, weights)
        return model.level_fit(data, weights), jnp.log(jnp.clip(positive(excess), 1e-8, 1))

    return model.likelihood_equation("log_dispersion", log_likelihood, guess)


def _equation(model: LinearModel) -> Equation:
    if model.family.name != "binomial":
        return model.equation()
    return replace(model.equation(), cautions=(weighted_proportions(model.response),))


def glm(
    *,
    design: DesignLike,
    response: VariableLike,
    family: str = "gaussian",
    link: str | None = None,
    offset: VariableLike | None = None,
    power: float | None = None,
    dispersion: float | None = None,
) -> Equation:
    """A generalized linear model (Nelder and Wedderburn 1972).

    ψ = x (y − μ) (dμ/dη) / V(μ), where η = xᵀβ + offset. θ is the array β. A negative binomial
    whose dispersion is estimated has the keys "beta" and "log_dispersion". No other family
    needs a dispersion, because it cancels from the estimate and from the sandwich.

    Args:
        design: The design row: a list of columns with 1 for the intercept, a matrix column's
            name, or a function of `obs`.
        response: A column's name, or a function of `obs`.
        family: "gaussian", "binomial", "poisson", "negative_binomial", "gamma",
            "inverse_gaussian" or "tweedie".
        link: "identity", "log", "logit", "probit", "cloglog", "loglog", "cauchit", "inverse",
            "inverse_squared" or "sqrt". By default the canonical one, but "log" for the
            negative binomial and Tweedie families.
        offset: A term of the linear predictor whose coefficient is one.
        power: For "tweedie", the p in V(μ) = μᵖ.
        dispersion: For "negative_binomial", a known α in V(μ) = μ + αμ². By default it is
            estimated by maximum likelihood.
    """
    is_estimated = family == "negative_binomial" and dispersion is None
    distribution = glm_family(
        family, link, power=power, dispersion=1.0 if is_estimated else dispersion
    )
    model = LinearModel.of(design, response, distribution, offset)
    return _negative_binomial(model) if is_estimated else _equation(model)


def _penalties(penalty: Any, names: Sequence[str]) -> np.ndarray:
    if np.ndim(penalty):
        return np.array([checked_number("penalty", x, NOT_NEGATIVE) for x in penalty])
    if not names:
        raise DataError(
            "Give one penalty for each column of this design, with 0 for the intercept. A single "
            "number needs a list of columns or a jm.design, which shows where the intercept is."
        )
    is_slope = np.array([name != "Intercept" for name in names])
    return checked_number("penalty", penalty, NOT_NEGATIVE) * is_slope


def ridge_regression(
    *,
    design: DesignLike,
    response: VariableLike,
    penalty: float | Sequence[float],
    center: float | Sequence[float] = 0.0,
    family: str = "gaussian",
    link: str | None = None,
    offset: VariableLike | None = None,
    power: float | None = None,
    dispersion: float | None = None,
) -> Equation:
    """A GLM with a ridge penalty (Hoerl and Kennard 1970): ψ = score − λ(β − center).

    θ is the array β. Intervals are for the penalized coefficients, which are biased towards
    `center`. Columns are not standardized. Other arguments are `glm`'s; a negative binomial
    needs its `dispersion`.

    Args:
        penalty: λ, on the scale of the mean loss, so that it does not change with n or with the
            scale of the weights. One number leaves the intercept free; or give one a column.
        center: What the coefficients are shrunk towards.
    """
    distribution = glm_family(family, link, power=power, dispersion=dispersion)
    model = LinearModel.of(design, response, distribution, offset)
    penalty = np.asarray(penalty).tolist()
    _penalties(penalty, model.design.labels().get((), ()))
    centers = np.array([checked_number("center", x) for x in np.ravel(center).tolist()])

    def psi(beta: jax.Array, obs: Any) -> jax.Array:
        penalties = _penalties(penalty, model.design.names(obs))
        return model.score(beta, obs) - penalties * (beta - centers)

    def start(data: Any, weights: jax.Array) -> Any:
        beta, penalties = model.start(data, weights), _penalties(penalty, model.design.names(data))
        if len(penalties) != len(beta) or len(centers) not in (1, len(beta)):
            raise DataError(
                f"The design has {len(beta)} columns, but penalty has {len(penalties)} entries "
                f"and center {len(centers)}. Give one for each column."
            )
        return beta

    return replace(_equation(model), function=psi, start=start)
