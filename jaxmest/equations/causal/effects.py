"""Prebuilt estimating functions for the effect of a treatment that is given once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from jaxmest.equations.base import Equation
from jaxmest.equations.causal.point import PointSpec
from jaxmest.equations.causal.treatment import Treatment, checked_levels, level_label
from jaxmest.equations.causal.working_models import (
    Bounds,
    Computed,
    Multinomial,
    Regression,
    WorkingModel,
    known_propensity,
    propensity_model,
)
from jaxmest.equations.inputs import Design, DesignLike, Variable
from jaxmest.equations.regression.families import (
    LOGISTIC,
    Family,
    outcome_family,
    propensity_family,
)
from jaxmest.errors import DataError, listed

Propensity = DesignLike | float | Mapping[float, float | str]


def _arms(treatment: Treatment, arms: Any, reference: float | None, at: Any) -> Treatment:
    if at is not None and (arms is not None or reference is not None):
        raise DataError("at lists doses, of which the first is the reference. Leave out the rest.")
    if at is None and arms is None:
        if reference is not None:
            raise DataError("reference needs the treatment's codes, as in arms=[0, 1, 2].")
        return treatment
    values = checked_levels("arms", arms, 2) if at is None else checked_levels("at", at, 1)
    if reference is not None:
        if reference not in values:
            raise DataError(f"reference={reference!r} is not among the arms {listed(values)}.")
        values = (float(reference), *(value for value in values if value != reference))
    labels = tuple(map(level_label, values))
    return replace(treatment, values=values, labels=labels, is_dose=at is not None)


def _subgroups(treatment: Treatment, by: str | None, subgroups: Any) -> Treatment:
    if (by is None) != (subgroups is None):
        raise DataError('Give the column and its codes together, as in by="v", subgroups=[0, 1].')
    if by is None:
        return treatment
    values = checked_levels("subgroups", subgroups, 2)
    labels = tuple(f"{by}={level_label(value)}" for value in values)
    return replace(treatment, by=by, subgroup_values=values, subgroup_labels=labels)


def _assignment(propensity: Propensity, treatment: Treatment, link: Family) -> WorkingModel:
    values = treatment.values
    if isinstance(propensity, Mapping):
        if set(propensity) != set(values):
            raise DataError(f"Known propensities need an entry for each arm: {listed(values)}.")
        probabilities = [propensity[value] for value in values]
        numbers = [
            float(probability) for probability in probabilities if not isinstance(probability, str)
        ]
        if len(numbers) == len(values) and abs(sum(numbers) - 1) > 0.02:
            raise DataError(f"The known propensities add up to {sum(numbers):.4g}, not to 1.")
        return known_propensity(
            *(probabilities if len(values) > 2 else [probabilities[treatment.treated]])
        )
    if len(values) == 2:
        return propensity_model(propensity, link)
    if isinstance(propensity, Real | float | int):
        raise DataError("Give each arm's known propensity, as in {0: 0.5, 1: 0.25, 2: 0.25}.")
    if link is not LOGISTIC:
        raise DataError("Three or more arms have a multinomial logit. Leave out propensity_link.")
    return Multinomial("propensity", Computed(Design(propensity)), treatment.arm_labels)


def _equation(
    estimator: str,
    *,
    treatment: str,
    response: str,
    family: str,
    propensity_link: str,
    estimand: str,
    observed: DesignLike | None,
    arms: Sequence[float] | None,
    reference: float | None,
    contrasts: str,
    by: str | None,
    subgroups: Sequence[float] | None,
    propensity: Propensity | None = None,
    outcome: DesignLike | None = None,
    at: Sequence[float] | None = None,
    **options: Any,
) -> Equation:
    if observed is None and options["observed_bounds"] is not None:
        raise DataError("observed_bounds bounds the chances of the observed= model. Give one.")
    distribution, link = outcome_family(family), propensity_family(propensity_link)
    axis = Treatment(treatment, estimand=estimand, contrasts=contrasts)
    axis = _subgroups(_arms(axis, arms, reference, at), by, subgroups)

    def regression(name: str, design: DesignLike | None, family: Family) -> Regression | None:
        return None if design is None else Regression(name, Computed(Design(design), axis), family)

    return PointSpec(
        estimator,
        axis,
        Variable(response, f"{family} outcome", distribution.domain),
        distribution,
        None if propensity is None else _assignment(propensity, axis, link),
        regression("outcome", outcome, distribution),
        regression("observed", observed, LOGISTIC),
        **options,
    ).equation()


def aipw(
    *,
    propensity: Propensity,
    outcome: DesignLike,
    treatment: str,
    response: str,
    family: str = "gaussian",
    propensity_link: str = "logit",
    propensity_bounds: Bounds = None,
    estimand: str = "ate",
    observed: DesignLike | None = None,
    observed_bounds: Bounds = None,
    arms: Sequence[float] | None = None,
    reference: float | None = None,
    contrasts: str = "reference",
    by: str | None = None,
    subgroups: Sequence[float] | None = None,
) -> Equation:
    """Augmented inverse probability weighting: ψ₁ of Shook-Sa et al. (2024).

    μ¹ is the mean of {XY − (X − e)a₁}/e, and μ⁰ that of {(1 − X)Y + (X − e)a₀}/(1 − e), where e
    is the propensity and aₓ the outcome model's prediction. θ has the keys "propensity",
    "outcome", "mu1", "mu0" and "ate". With `arms` or `by`, its last keys are named as the rows of
    `jm.aipw`'s summary are.

    Args:
        propensity: The propensity model's design row: a function of `obs`, a matrix column's
            name, or a list of columns with 1 for the intercept. Or a known probability, a column
            of them, or a dict with one of those for each of `arms`.
        outcome: The outcome model's design row. It is also called with the treatment set to
            each arm.
        treatment: The column of 0s and 1s, or of the codes in `arms`.
        response: The outcome's column.
        family: "gaussian", "binomial" or "poisson".
        propensity_link: "logit" or "probit".
        propensity_bounds: (low, high), to which propensities are clipped.
        estimand: "ate", "att" or "atc"; or for `aipw` and `ipw`, "ato".
        observed: A design row for whether the outcome was seen, where NaN means that it was not.
        observed_bounds: (low, high), to which the chance of being seen is clipped.
        arms: Every code of a treatment with any number of arms.
        reference: The arm that the others are compared with. By default the first.
        contrasts: "reference", or "pairwise" for every pair.
        by: The column of the subgroups.
        subgroups: Every code of that column.
    """
    return _equation("aipw", **locals())


def wr_aipw(
    *,
    propensity: Propensity,
    outcome: DesignLike,
    treatment: str,
    response: str,
    family: str = "gaussian",
    propensity_link: str = "logit",
    propensity_bounds: Bounds = None,
    estimand: str = "ate",
    observed: DesignLike | None = None,
    observed_bounds: Bounds = None,
    arms: Sequence[float] | None = None,
    reference: float | None = None,
    contrasts: str = "reference",
    by: str | None = None,
    subgroups: Sequence[float] | None = None,
) -> Equation:
    """Weighted-regression AIPW: ψ₂ of Shook-Sa et al. (2024). The arguments are `aipw`'s.

    The outcome model is fitted with inverse probability weights, and μˣ is its mean prediction.
    That is doubly robust if the design holds an intercept for each arm, in each subgroup.
    """
    return _equation("wr_aipw", **locals())


def tmle(
    *,
    propensity: Propensity,
    outcome: DesignLike,
    treatment: str,
    response: str,
    targeting: str = "weighted",
    family: str = "gaussian",
    propensity_link: str = "logit",
    propensity_bounds: Bounds = None,
    estimand: str = "ate",
    observed: DesignLike | None = None,
    observed_bounds: Bounds = None,
    arms: Sequence[float] | None = None,
    reference: float | None = None,
    contrasts: str = "reference",
    by: str | None = None,
    subgroups: Sequence[float] | None = None,
) -> Equation:
    """Targeted maximum likelihood: ψ₃ of Shook-Sa et al. (2024). Other arguments are `aipw`'s.

    μˣ is the mean of expit(logit(aₓ) + ηₓ). A Gaussian outcome is first scaled by its minimum
    and maximum, which θ holds fixed as "outcome_range"; the "outcome" coefficients are on that
    scale, and their predictions are clipped to [0.0005, 0.9995]. A Poisson outcome is targeted
    on the log scale.

    Args:
        targeting: "weighted", "clever" (a covariate for each arm) or "single" (one covariate
            for the contrast of two arms).
    """
    return _equation("tmle", **locals())


def gcomp(
    *,
    outcome: DesignLike,
    treatment: str,
    response: str,
    at: Sequence[float] | None = None,
    family: str = "gaussian",
    propensity_link: str = "logit",
    propensity_bounds: Bounds = None,
    estimand: str = "ate",
    observed: DesignLike | None = None,
    observed_bounds: Bounds = None,
    arms: Sequence[float] | None = None,
    reference: float | None = None,
    contrasts: str = "reference",
    by: str | None = None,
    subgroups: Sequence[float] | None = None,
) -> Equation:
    """G-computation (Robins 1986): μˣ is the mean prediction under x. See `aipw`.

    The propensity's options have no effect, and are taken so that one set serves all five.

    Args:
        at: The doses of a numeric treatment to predict at.
    """
    return _equation("gcomp", **locals())


def ipw(
    *,
    propensity: Propensity,
    treatment: str,
    response: str,
    normalize: bool = True,
    family: str = "gaussian",
    propensity_link: str = "logit",
    propensity_bounds: Bounds = None,
    estimand: str = "ate",
    observed: DesignLike | None = None,
    observed_bounds: Bounds = None,
    arms: Sequence[float] | None = None,
    reference: float | None = None,
    contrasts: str = "reference",
    by: str | None = None,
    subgroups: Sequence[float] | None = None,
) -> Equation:
    """Inverse probability weighting. Other arguments are `aipw`'s.

    Args:
        normalize: Divide by the sum of the weights (Hájek), not by n (Horvitz and Thompson).
    """
    return _equation("ipw", **locals())
