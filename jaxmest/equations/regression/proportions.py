"""Regressions for categories and for proportions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxmest.arguments import known_options
from jaxmest.equations.base import Equation
from jaxmest.equations.inputs import (
    PROBABILITY,
    Design,
    DesignLike,
    Domain,
    Variable,
    VariableLike,
    checked_number,
)
from jaxmest.equations.regression.families import glm_family
from jaxmest.equations.regression.linear_model import LinearModel
from jaxmest.equations.regression.links import PROBABILITY_LINKS, named_link
from jaxmest.equations.regression.starts import average, positive
from jaxmest.errors import DataError


@known_options
def multinomial_regression(
    *, design: DesignLike, response: VariableLike, categories: Sequence[float]
) -> Equation:
    """Baseline-category logistic regression: ψₖ = x {1(y = k) − pₖ}.

    Args:
        design: The design row x, as for `glm`.
        response: The category, coded as a number: a column's name or a function.
        categories: Every code of the response. The first is the reference.

    Returns:
        An equation whose θ is a matrix of coefficients on the scale of log odds, with a row for
        each category after the first. Their names are of the form "2:age".

    Example:
        >>> data = {"y": np.array([0, 1, 1, 2, 2, 2])}
        >>> psi = jm.equations.multinomial_regression(
        ...     design=[1], response="y", categories=[0, 1, 2]
        ... )
        >>> np.exp(jm.mestimate(psi, None, data).summary()["estimate"]).round(2).to_dict()
        {'1:Intercept': 2.0, '2:Intercept': 3.0}

    References:
        Agresti (2002), Categorical Data Analysis, Wiley. https://doi.org/10.1002/0471249688
    """
    given = list(categories) if np.ndim(categories) == 1 else []
    codes = np.array([checked_number("A category", code) for code in given])
    if len(set(codes)) != len(codes) or len(codes) < 2:
        raise DataError(f"categories must list two or more distinct codes, not {categories!r}.")
    names = [f"{code:.15g}" for code in codes]
    domain = Domain(lambda value: (value == codes).any(), f"among categories=[{', '.join(names)}]")
    row, y = Design(design), Variable(response, "response", domain)

    def psi(beta: jax.Array, obs: Any) -> jax.Array:
        x, value = row(obs), y(obs)
        probabilities = jax.nn.softmax(
            jnp.stack([0.0, *(x @ beta[k] for k in range(len(codes) - 1))])
        )
        residuals = jnp.where(jnp.isnan(value), jnp.nan, (value == codes) - probabilities)
        return jnp.concatenate([residuals[k] * x for k in range(1, len(codes))]).reshape(-1, len(x))

    def start(data: Any, weights: jax.Array) -> np.ndarray:
        return np.tile(row.zeros(data), (len(codes) - 1, 1))

    labels = {
        path: [f"{name}:{column}" for name in names[1:] for column in columns]
        for path, columns in row.labels().items()
    }
    return Equation(psi, start, labels, requirements=y.requirements)


@known_options
def beta_regression(
    *,
    design: DesignLike,
    response: VariableLike,
    link: str = "logit",
    offset: VariableLike | None = None,
) -> Equation:
    """Beta regression for a proportion: ψ is the score of y ~ Beta{μφ, (1 − μ)φ}.

    Args:
        design, offset: As for `glm`.
        response: A proportion strictly between 0 and 1: a column's name or a function. For one
            that can be 0 or 1, use `glm` with the binomial family.
        link: The link of the mean μ: "logit", "probit", "cloglog", "loglog" or "cauchit".

    Returns:
        An equation whose θ has the keys "beta" and "log_precision", which is log φ.

    Example:
        >>> data = {"x": np.repeat([0, 1], 3), "y": np.array([0.2, 0.3, 0.4, 0.5, 0.7, 0.8])}
        >>> psi = jm.equations.beta_regression(design=[1, "x"], response="y")
        >>> jm.mestimate(psi, None, data).summary()["estimate"].round(2).to_dict()
        {'beta[Intercept]': -0.83, 'beta[x]': 1.53, 'log_precision': 2.98}

    References:
        Ferrari and Cribari-Neto (2004), Journal of Applied Statistics.
        https://doi.org/10.1080/0266476042000214501
    """
    chosen, y = named_link(link, PROBABILITY_LINKS), Variable(response, "response", PROBABILITY)
    model = LinearModel.of(design, y, glm_family("binomial", link), offset)

    def log_likelihood(eta: jax.Array, log_precision: jax.Array, obs: Any) -> jax.Array:
        a = jnp.exp(chosen.log_mean(eta) + log_precision)
        b = jnp.exp(chosen.log_complement(eta) + log_precision)
        kernel = a * jnp.log(y(obs)) + b * jnp.log1p(-y(obs))
        return kernel + gammaln(a + b) - gammaln(a) - gammaln(b)

    def guess(data: Any, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = y.column(data)
        mean = average(values, weights)
        precision = mean * (1 - mean) / average((values - mean) ** 2, weights) - 1
        return model.level_fit(data, weights), jnp.log(positive(precision))

    return model.likelihood_equation("log_precision", log_likelihood, guess)
