"""Prebuilt estimating functions for the effect of one binary treatment."""

from numbers import Real
from typing import TypedDict, Unpack

from jaxmest.equations.base import Equation
from jaxmest.equations.families import outcome_family, propensity_family
from jaxmest.equations.inputs import PROBABILITY, Design, DesignLike, Variable
from jaxmest.equations.point_treatment import (
    aipw_stack,
    ipw_stack,
    tmle_stack,
    weighted_regression_stack,
)
from jaxmest.equations.targeting import Targeting
from jaxmest.equations.working_models import (
    Known,
    PointTreatment,
    Regression,
    WorkingModel,
    checked_bounds,
    observed_model,
)
from jaxmest.errors import DataError


class EffectOptions(TypedDict, total=False):
    family: str
    propensity_link: str
    propensity_bounds: tuple[float, float] | None
    estimand: str
    observed: DesignLike | None


def known_propensity(value: float | str) -> Known:
    if not isinstance(value, str) and not 0 < value < 1:
        raise DataError(f"A known propensity must be strictly between 0 and 1, not {value}.")
    return Known(Variable(value, "known propensity", PROBABILITY))


def _study(
    propensity: DesignLike | float | None,
    outcome: DesignLike | None,
    treatment: str,
    response: str,
    *,
    family: str = "gaussian",
    propensity_link: str = "logit",
    propensity_bounds: tuple[float, float] | None = None,
    estimand: str = "ate",
    observed: DesignLike | None = None,
) -> PointTreatment:
    distribution, link = outcome_family(family), propensity_family(propensity_link)
    assignment: WorkingModel | None = None
    if isinstance(propensity, Real | float | int | str):
        assignment = known_propensity(propensity)
    elif propensity is not None:
        assignment = Regression("propensity", Design(propensity), link)
    return PointTreatment(
        treatment,
        Variable(response, f"{family} outcome", distribution.domain),
        distribution,
        assignment,
        None if outcome is None else Regression("outcome", Design(outcome), distribution),
        None if observed is None else observed_model(Design(observed)),
        estimand,
        checked_bounds(propensity_bounds),
    )


def aipw(
    *,
    propensity: DesignLike | float,
    outcome: DesignLike,
    treatment: str,
    response: str,
    **options: Unpack[EffectOptions],
) -> Equation:
    """Augmented inverse probability weighting: ψ₁ of Shook-Sa et al. (2024).

    μ¹ is the mean of {XY − (X − e)a₁}/e, and μ⁰ that of {(1 − X)Y + (X − e)a₀}/(1 − e), where e
    is the propensity and aₓ the outcome model's prediction. θ has the keys "propensity",
    "outcome", "mu1", "mu0" and "ate".

    Args:
        propensity: The propensity model's design row, as a function of `obs` or a list of
            columns with 1 for the intercept. Or a known probability, or a column of them.
        outcome: The outcome model's design row. It is also called with the treatment set to
            1 and to 0.
        treatment: The column of 0s and 1s.
        response: The outcome's column.
        **options: `family` ("gaussian", "binomial", "poisson"), `propensity_link` ("logit",
            "probit"), `propensity_bounds`, `estimand` ("ate", "att", "atc"), and `observed`:
            a design row for whether the outcome was seen, where NaN means that it was not.
    """
    return aipw_stack(_study(propensity, outcome, treatment, response, **options))


def wr_aipw(
    *,
    propensity: DesignLike | float,
    outcome: DesignLike,
    treatment: str,
    response: str,
    **options: Unpack[EffectOptions],
) -> Equation:
    """Weighted-regression AIPW: ψ₂ of Shook-Sa et al. (2024). The arguments are `aipw`'s.

    The outcome model is fitted with inverse probability weights, and μˣ is its mean prediction.
    That is doubly robust if the design holds an intercept and the treatment's main effect.
    """
    return weighted_regression_stack(_study(propensity, outcome, treatment, response, **options))


def tmle(
    *,
    propensity: DesignLike | float,
    outcome: DesignLike,
    treatment: str,
    response: str,
    targeting: str = "weighted",
    **options: Unpack[EffectOptions],
) -> Equation:
    """Targeted maximum likelihood: ψ₃ of Shook-Sa et al. (2024). Other arguments are `aipw`'s.

    μˣ is the mean of expit(logit(aₓ) + ηₓ). A Gaussian outcome is first scaled by its minimum
    and maximum, which θ holds fixed as "outcome_range"; the "outcome" coefficients are on that
    scale, and their predictions are clipped to [0.0005, 0.9995]. A Poisson outcome is targeted
    on the log scale.

    Args:
        targeting: "weighted", "clever" (a covariate for each arm) or "single" (one covariate
            for the contrast).
    """
    study = _study(propensity, outcome, treatment, response, **options)
    return tmle_stack(study, Targeting(targeting))


def gcomp(
    *, outcome: DesignLike, treatment: str, response: str, **options: Unpack[EffectOptions]
) -> Equation:
    """G-computation (Robins 1986): μˣ is the mean prediction under x. See `aipw`."""
    return weighted_regression_stack(_study(None, outcome, treatment, response, **options))


def ipw(
    *,
    propensity: DesignLike | float,
    treatment: str,
    response: str,
    normalize: bool = True,
    **options: Unpack[EffectOptions],
) -> Equation:
    """Inverse probability weighting. Other arguments are `aipw`'s.

    Args:
        normalize: Divide by the sum of the weights (Hájek), not by n (Horvitz and Thompson).
    """
    return ipw_stack(_study(propensity, None, treatment, response, **options), normalize)
