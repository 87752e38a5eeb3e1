"""Structural models for a point treatment, and propensities that balance covariates."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxmest.arguments import known_options
from jaxmest.equations.base import Equation
from jaxmest.equations.causal.point import PointSpec
from jaxmest.equations.causal.treatment import Treatment
from jaxmest.equations.causal.working_models import propensity_model
from jaxmest.equations.inputs import ZERO_OR_ONE, Design, DesignLike, Variable, VariableLike
from jaxmest.equations.regression.families import (
    GAUSSIAN,
    LOGISTIC,
    POISSON,
    glm_family,
    propensity_family,
)
from jaxmest.equations.regression.linear_model import LinearModel
from jaxmest.errors import check_choice


@known_options
def g_estimation(
    *,
    propensity: DesignLike | float,
    treatment: str,
    response: VariableLike,
    modifiers: DesignLike = (1,),
    outcome: DesignLike | None = None,
    link: str = "identity",
    propensity_link: str = "logit",
    instrument: str | None = None,
) -> Equation:
    """G-estimation of a structural nested mean model, for a treatment that is given once.

    H = y − a vᵀδ, or y exp(−a vᵀδ), is the response with the treatment's effect removed. Then
    ψ = v (a − e)(H − m), where e is the propensity and m is the outcome model's prediction of H,
    or zero without that model.

    Args:
        propensity: The propensity model's design row, as for `glm`. Or a known probability, or
            the name of a column of them.
        treatment: The column of a: 0s and 1s, or any numbers with an instrument or with
            `propensity_link="identity"`.
        response: A column's name or a function.
        modifiers: The design row v. The default is one effect for everyone.
        outcome: A design row for H, without the treatment. It makes the estimate doubly robust.
        link: "identity" for differences in means, or "log" for their ratios.
        propensity_link: "logit" or "probit"; or "identity" for a linear model.
        instrument: A column that takes the treatment's place in a − e and in the propensity model.

    Returns:
        An equation whose θ has the key "effect", which is δ, and "propensity" and "outcome" where
        those models are fitted.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> z = rng.normal(size=500)
        >>> a = rng.binomial(1, 1 / (1 + np.exp(-z)))
        >>> data = {"z": z, "a": a, "y": rng.normal(2 * a + z)}
        >>> psi = jm.equations.g_estimation(propensity=[1, "z"], treatment="a", response="y")
        >>> jm.mestimate(psi, None, data).theta["effect"].round(2).tolist()
        [2.0]

    References:
        Robins (1994), Communications in Statistics: Theory and Methods.
        https://doi.org/10.1080/03610929408831393
    """
    check_choice("link", link, ("identity", "log"))
    check_choice("propensity_link", propensity_link, ("logit", "probit", "identity"))
    is_linear = propensity_link == "identity"
    assignment = GAUSSIAN if is_linear else propensity_family(propensity_link)
    model = propensity_model(propensity, assignment)
    family = GAUSSIAN if link == "identity" else POISSON
    v = Design(modifiers)
    y, a = Variable(response, "response", family.domain), Variable(treatment, "treatment")
    assigned = a if instrument is None else Variable(instrument, "instrument")
    assigned = replace(assigned, domain=None if is_linear else ZERO_OR_ONE)
    baseline = None if outcome is None else LinearModel.of(outcome, y, family)

    def psi(theta: Any, obs: Any) -> dict[str, jax.Array]:
        effect = a(obs) * (v(obs) @ theta["effect"])
        residual = y(obs) - effect if link == "identity" else y(obs) * jnp.exp(-effect)
        of_outcome = {}
        if baseline is not None:
            residual = family.score(baseline.predictor(theta["outcome"], obs), residual)
            of_outcome["outcome"] = residual * baseline.design(obs)
        of_effect = (assigned(obs) - model.mean(theta, obs)) * residual * v(obs)
        return model.score(theta, obs, assigned(obs)) | {"effect": of_effect} | of_outcome

    def start(data: Any, weights: jax.Array) -> dict[str, Any]:
        theta = model.start(data) | {"effect": v.zeros(data)}
        return theta if baseline is None else theta | {"outcome": baseline.start(data, weights)}

    labels = {**model.labels, **v.labels("effect")}
    if baseline is not None:
        labels |= baseline.design.labels("outcome")
    requirements = (*y.requirements, *assigned.requirements, *model.requirements)
    return Equation(psi, start, labels, requirements=requirements)


@known_options
def marginal_structural_model(
    *,
    propensity: DesignLike | float,
    design: DesignLike,
    treatment: str,
    response: VariableLike,
    family: str = "gaussian",
    link: str | None = None,
    offset: VariableLike | None = None,
    power: float | None = None,
    dispersion: float | None = None,
    propensity_link: str = "logit",
    propensity_bounds: tuple[float, float] | None = None,
    estimand: str = "ate",
) -> Equation:
    """A GLM fitted with inverse probability weights, for a treatment that is given once.

    ψ is the GLM's score times a/e + (1 − a)/(1 − e), where e is the propensity. It is stacked on
    the propensity model, so the sandwich allows for the estimated weights.

    Args:
        propensity: The propensity model's design row, as for `glm`. Or a known probability, or
            the name of a column of them.
        design: The structural model's design row: the intercept, the treatment, and any effect
            modifiers.
        treatment: The column of 0s and 1s.
        response, family, link, offset, power, dispersion: As for `glm`, except that a negative
            binomial needs its `dispersion`.
        propensity_link, propensity_bounds: As for `aipw`.
        estimand: The population that the weights stand for: "ate", "att", "atc" or "ato", as for
            `aipw`.

    Returns:
        An equation whose θ has the key "beta", and "propensity" if that model is fitted.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> z = rng.normal(size=500)
        >>> a = rng.binomial(1, 1 / (1 + np.exp(-z)))
        >>> data = {"z": z, "a": a, "y": rng.normal(2 * a + z)}
        >>> psi = jm.equations.marginal_structural_model(
        ...     propensity=[1, "z"], design=[1, "a"], treatment="a", response="y"
        ... )
        >>> print(f"{jm.mestimate(psi, None, data).theta['beta'][1]:.2f}")
        2.14

    References:
        Robins, Hernán and Brumback (2000), Epidemiology.
        https://doi.org/10.1097/00001648-200009000-00011
    """
    distribution = glm_family(family, link, power=power, dispersion=dispersion)
    model = LinearModel.of(design, response, distribution, offset)
    assignment = propensity_model(propensity, propensity_family(propensity_link))
    arms = Treatment(treatment, estimand=estimand)
    spec = PointSpec(
        "ipw", arms, assignment, propensity_bounds, response=model.response, family=distribution
    )

    def psi(theta: Any, obs: Any) -> dict[str, jax.Array]:
        unit = spec.unit(theta, obs)
        weight = jnp.where(jnp.isnan(unit.x[0]), jnp.nan, unit.weight)
        scores = spec.weight_scores(theta, obs, unit)
        return scores | {"beta": model.score(theta["beta"], obs, weight)}

    def start(data: Any, weights: jax.Array) -> dict[str, Any]:
        return assignment.start(data) | {"beta": model.start(data, weights)}

    labels = {**assignment.labels, **model.design.labels("beta")}
    return Equation(psi, start, labels, requirements=spec.requirements)


@known_options
def balancing_propensity(*, design: DesignLike, treatment: str, estimand: str = "ate") -> Equation:
    """The just-identified covariate-balancing propensity score.

    ψ = x {a/e − (1 − a)/(1 − e)} with e = expit(xᵀβ), so the weighted totals of the design are
    exactly equal in the two arms.

    Args:
        design: The covariates x to balance, with the intercept, as for `glm`.
        treatment: The column of 0s and 1s.
        estimand: "ate"; or "att" or "atc", which weight the other arm to match the treated or the
            controls.

    Returns:
        An equation whose θ is the array β.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> z = rng.normal(size=500)
        >>> a = rng.binomial(1, 1 / (1 + np.exp(-z)))
        >>> psi = jm.equations.balancing_propensity(design=[1, "z"], treatment="a")
        >>> beta = jm.mestimate(psi, None, {"z": z, "a": a}).theta
        >>> e = 1 / (1 + np.exp(-beta[0] - beta[1] * z))
        >>> print(f"{z @ (a / e):.2f} = {z @ ((1 - a) / (1 - e)):.2f}")
        -2.24 = -2.24

    References:
        Imai and Ratkovic (2014), Journal of the Royal Statistical Society B.
        https://doi.org/10.1111/rssb.12027
    """
    check_choice("estimand", estimand, ("ate", "att", "atc"))
    model = LinearModel.of(design, Variable(treatment, "treatment", ZERO_OR_ONE), LOGISTIC)

    def psi(beta: jax.Array, obs: Any) -> jax.Array:
        sign = 2 * model.response(obs) - 1
        odds_of_other_arm = jnp.exp(-sign * model.predictor(beta, obs))
        if estimand == "ate":
            return sign * (1 + odds_of_other_arm) * model.design(obs)
        is_target = sign == (1 if estimand == "att" else -1)
        return sign * jnp.where(is_target, 1, odds_of_other_arm) * model.design(obs)

    return replace(model.equation(), function=psi, start=model.level_fit)
