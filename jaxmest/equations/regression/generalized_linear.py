"""Generalized linear models, with or without a ridge penalty."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxmest.arguments import known_options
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


@known_options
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
    """A generalized linear model: ψ = x (y − μ) (dμ/dη) / V(μ), where η = xᵀβ + offset.

    No intercept is added and no row is dropped. A missing value, or one that the family does not
    allow, is a `DataError` that names the row; `.where(...)` leaves rows out. `jm.glm` fits the
    same models from a formula.

    The bread is the observed derivative. With a link that is not canonical, software that uses
    the expected information can give standard errors that differ by 10% or more. Separation is a
    `SeparationError`. A log or identity binomial model whose maximum is at a risk of 0 or 1 is a
    `ConvergenceError`, and so is a negative binomial on counts with no extra-Poisson variation.
    For ratios, the Poisson family with its sandwich is the usual remedy in both cases.

    Give successes out of trials as a row for the 1s and a row for the 0s, with `frequency`. A
    proportion weighted by its trials has the wrong standard error, and gets a warning.

    Args:
        design: The design row x: a list of columns with 1 for the intercept, the name of a matrix
            column, or a function. A list, or a matrix that is a `jm.design` or a frame, also names
            the coefficients.
        response: A column's name or a function. Wherever an equation takes a function, it is one
            of `obs`, or one of `(theta, obs)` that reads the earlier members of a stack.
        family: The distribution, which decides the responses and the links that are allowed. The
            first link of each is its default.

            - "gaussian": any response. "identity", or any other link below.
            - "binomial": from 0 to 1. "logit", "probit", "cloglog", "loglog", "cauchit", "log" or
              "identity".
            - "poisson", "negative_binomial" and "tweedie": zero or more. "log", "identity",
              "sqrt", "inverse" or "inverse_squared".
            - "gamma": above zero. "inverse", or another of Poisson's links.
            - "inverse_gaussian": above zero. "inverse_squared", or another of Poisson's links.
        link: One of the family's links.
        offset: A term of η whose coefficient is one: a column's name, a function or a number.
        power: For "tweedie", the p ≥ 1 in V(μ) = μᵖ. If p ≥ 2, the response must be above zero.
        dispersion: For "negative_binomial", a known α in V(μ) = μ + αμ². By default it is
            estimated by maximum likelihood. In other families the dispersion cancels from the
            estimate and from the sandwich.

    Returns:
        An equation whose θ is the array β. If α is estimated, θ has the keys "beta" and
        "log_dispersion".

    Example:
        >>> data = {"x": np.array([0, 0, 0, 1, 1, 1]), "visits": np.array([1, 2, 3, 2, 4, 12])}
        >>> psi = jm.equations.glm(design=[1, "x"], response="visits", family="poisson")
        >>> fit = jm.mestimate(psi, None, data)
        >>> np.exp(fit.summary()["estimate"]).round(2).to_dict()  # a rate and a rate ratio
        {'Intercept': 2.0, 'x': 3.0}

    References:
        Nelder and Wedderburn (1972), Journal of the Royal Statistical Society A.
        https://doi.org/10.2307/2344614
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


@known_options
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
    """A GLM with a ridge penalty: ψ = score − λ(β − center).

    Columns are not standardized. Intervals are for the penalized coefficients, which are biased
    towards `center`.

    Args:
        design, response: As for `glm`.
        penalty: λ, on the scale of the mean loss, so that it does not change with n or with the
            scale of the weights. Give one for each column; or one number, which leaves the
            intercept free and so needs a design that names its columns.
        center: What the coefficients are shrunk towards: one number, or one for each column.
        family, link, offset, power, dispersion: As for `glm`, except that a negative binomial
            needs its `dispersion`.

    Returns:
        An equation whose θ is the array β.

    Example:
        >>> data = {"x": np.array([-1, -1, 1, 1]), "y": np.array([0, 2, 3, 7])}
        >>> psi = jm.equations.ridge_regression(design=[1, "x"], response="y", penalty=1)
        >>> jm.mestimate(psi, None, data).theta.round(2).tolist()  # least squares has a slope of 2
        [3.0, 1.0]

    References:
        Hoerl and Kennard (1970), Technometrics. https://doi.org/10.1080/00401706.1970.10488634
    """
    distribution = glm_family(family, link, power=power, dispersion=dispersion)
    model = LinearModel.of(design, response, distribution, offset)
    penalty = np.asarray(penalty).tolist()
    _penalties(penalty, model.design.labels().get((), ()))  # refuses a bad one before any fit
    centers = np.array([checked_number("center", x) for x in np.ravel(center).tolist()])

    def psi(beta: jax.Array, obs: Any) -> jax.Array:
        penalties = _penalties(penalty, model.design._names(obs))
        return model.score(beta, obs) - penalties * (beta - centers)

    def start(data: Any, weights: jax.Array) -> Any:
        beta, penalties = model.start(data, weights), _penalties(penalty, model.design._names(data))
        if len(penalties) != len(beta) or len(centers) not in (1, len(beta)):
            raise DataError(
                f"The design has {len(beta)} columns, but penalty has {len(penalties)} entries "
                f"and center {len(centers)}. Give one for each column."
            )
        return beta

    return replace(_equation(model), function=psi, start=start)
