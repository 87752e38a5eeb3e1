"""Prebuilt estimating functions for the effect of a treatment that is given once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, cast

from jaxmest.arguments import known_options
from jaxmest.equations.base import Equation
from jaxmest.equations.causal.assumed_contrasts import assumed_contrast_caution
from jaxmest.equations.causal.options import OutcomeOptions, PropensityOptions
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
from jaxmest.errors import DataError, listed, warn

Propensity = DesignLike | float | Mapping[float, float | str]


def _arms(treatment: Treatment, arms: Any, reference: float | None, at: Any = None) -> Treatment:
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


def _subgroups(axis: Treatment, by: str | None, subgroups: Any) -> Treatment:
    if (by is None) != (subgroups is None):
        raise DataError('Give the column and its codes together, as in by="v", subgroups=[0, 1].')
    if by is None:
        return axis
    values = checked_levels("subgroups", subgroups, 2)
    labels = tuple(f"{by}={level_label(value)}" for value in values)
    return replace(axis, by=by, subgroup_values=values, subgroup_labels=labels)


def _propensity_model(propensity: Propensity, treatment: Treatment, link: Family) -> WorkingModel:
    values = treatment.values
    if isinstance(propensity, Mapping):
        if set(propensity) != set(values):
            raise DataError(f"Known propensities need an entry for each arm: {listed(values)}.")
        probabilities = [propensity[value] for value in values]
        numbers = [float(x) for x in probabilities if not isinstance(x, str)]
        if len(numbers) == len(values) and abs(sum(numbers) - 1) > 0.02:
            raise DataError(f"The known propensities add up to {sum(numbers):.4g}, not to 1.")
        if len(values) == 2:
            return known_propensity(probabilities[treatment.treated])
        return known_propensity(*probabilities)
    if len(values) == 2:
        return propensity_model(propensity, link)
    if isinstance(propensity, Real | float | int):
        raise DataError("Give each arm's known propensity, as in {0: 0.5, 1: 0.25, 2: 0.25}.")
    if link is not LOGISTIC:
        raise DataError("Three or more arms have a multinomial logit. Leave out propensity_link.")
    return Multinomial("propensity", Computed(Design(propensity)), treatment.arm_labels)


def _equation(
    estimator: str,
    axis: Treatment,
    response: str,
    outcomes: OutcomeOptions[DesignLike],
    weighting: PropensityOptions[Propensity],
) -> Equation:
    outcome, family, propensity = outcomes.outcome, cast(str, outcomes.family), weighting.propensity
    if outcome is None and estimator != "ipw":
        raise DataError(f"{estimator} needs the outcome model's design row. Without one, use ipw.")
    if propensity is None and estimator != "gcomp":
        warn(
            f"{estimator} has propensity=None, so it weights no row by its chance of treatment, "
            "and its estimate is not that of the method. Give the propensity model's design row, "
            "or the probability that is known in a trial. For an outcome model alone, use gcomp."
        )
    distribution, link = outcome_family(family), propensity_family(weighting.propensity_link)

    def regression(name: str, design: DesignLike | None, family: Family) -> Regression | None:
        return None if design is None else Regression(name, Computed(Design(design), axis), family)

    equation = PointSpec(
        estimator,
        axis,
        response=Variable(response, f"{family} outcome", distribution.domain),
        family=distribution,
        propensity=None if propensity is None else _propensity_model(propensity, axis, link),
        outcome=regression("outcome", outcome, distribution),
        observed=regression("observed", outcomes.observed, LOGISTIC),
        propensity_bounds=weighting.propensity_bounds,
        observed_bounds=outcomes.observed_bounds,
        targeting=outcomes.targeting,
        normalize=weighting.normalize,
    ).equation()
    if estimator != "gcomp" or axis.by is None or outcome is None:
        return equation
    caution = assumed_contrast_caution(
        axis, Computed(Design(outcome), axis), is_linear=family == "gaussian"
    )
    return replace(equation, cautions=(*equation.cautions, caution))


@known_options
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

    μ¹ is the mean of {XY − (X − e)a₁}/e, and μ⁰ that of {(1 − X)Y + (X − e)a₀}/(1 − e), where X is
    the treatment, e the propensity and aₓ the outcome model's prediction. The estimate and its
    sandwich are valid if either model is right.

    This is the equation behind `jm.aipw`, for stacks, batches and simulations. It takes design
    rows in place of formulas. It cannot see the data's levels, so arms and subgroups are listed,
    and it makes no check of positivity.

    Args:
        propensity: The propensity model's design row, given like `glm`'s design. Or what is known
            in a trial: for two arms a probability or the name of a column of them, and for any
            number of arms a dict with one of those for each code.
        outcome: The outcome model's design row. It is also read with the treatment set to each
            arm, so it must be a list of columns or a function that reads the treatment.
        treatment: The column of 0s and 1s, or of the codes in `arms`.
        response: The outcome's column.
        family: The outcome model's: "gaussian", "binomial" or "poisson", with the canonical link.
        propensity_link: "logit" or "probit". Three or more arms have a multinomial logit.
        propensity_bounds: (low, high), to which propensities are clipped. The propensity model's
            own score is not clipped.
        estimand: The population: "ate" (everyone), or with two arms "att" (the treated) or "atc"
            (the controls). `aipw` and `ipw` also take "ato", for overlap weights.
        observed: The design row of a logistic model for whether the outcome was seen, where NaN
            means that it was not. Such rows are then kept, by inverse weighting.
        observed_bounds: (low, high), to which the chance of being seen is clipped.
        arms: Every code of a treatment with any number of arms.
        reference: The one of `arms` that the others are compared with. By default the first.
        contrasts: "reference", or "pairwise" to compare every pair of arms and of subgroups.
        by: The column of subgroups, in each of which the means are also taken.
        subgroups: Every code of that column.

    Returns:
        An equation whose θ has the coefficients of the models that are fitted ("propensity",
        "observed" and "outcome"), then "mu1", "mu0" and their difference, which is named after
        the estimand. With `arms` or `by`, the last keys are named as the rows of `jm.aipw`'s
        summary are, such as "mu[2]", "2 - 0" and "ate[v=1]".

    Example:
        >>> rng = np.random.default_rng(0)
        >>> z = rng.normal(size=500)
        >>> a = rng.binomial(1, 1 / (1 + np.exp(-z)))
        >>> data = {"z": z, "a": a, "y": rng.normal(2 * a + z)}
        >>> psi = jm.equations.aipw(
        ...     propensity=[1, "z"], outcome=[1, "a", "z"], treatment="a", response="y"
        ... )
        >>> fit = jm.mestimate(psi, None, data)
        >>> print(f"{fit.theta['ate']:.2f} ± {fit.se['ate']:.2f}")
        1.99 ± 0.10

    References:
        Shook-Sa et al. (2024), Double robust variance estimation. https://arxiv.org/abs/2404.16166

        Robins, Rotnitzky and Zhao (1994), Journal of the American Statistical Association.
        https://doi.org/10.1080/01621459.1994.10476818
    """
    axis = _arms(Treatment(treatment, estimand=estimand, contrasts=contrasts), arms, reference)
    outcomes = OutcomeOptions(outcome, family, observed, observed_bounds)
    weighting = PropensityOptions(propensity, propensity_link, propensity_bounds)
    return _equation("aipw", _subgroups(axis, by, subgroups), response, outcomes, weighting)


@known_options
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
    """Weighted-regression AIPW: ψ₂ of Shook-Sa et al. (2024).

    The outcome model is fitted with inverse probability weights, and μˣ is its mean prediction.
    That is doubly robust if the design holds an intercept for each arm, in each subgroup.

    Args:
        propensity, outcome, treatment, response: The design rows and columns, as for `aipw`.
        family, propensity_link, propensity_bounds: The working models' options, as for `aipw`.
        estimand: "ate", "att" or "atc".
        observed, observed_bounds: For missing outcomes, as for `aipw`.
        arms, reference, contrasts, by, subgroups: For arms and subgroups, as for `aipw`.

    Returns:
        An equation whose θ has the keys that `aipw`'s has.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> z = rng.normal(size=500)
        >>> a = rng.binomial(1, 1 / (1 + np.exp(-z)))
        >>> data = {"z": z, "a": a, "y": rng.normal(2 * a + z)}
        >>> psi = jm.equations.wr_aipw(
        ...     propensity=[1, "z"], outcome=[1, "a", "z"], treatment="a", response="y"
        ... )
        >>> print(f"{jm.mestimate(psi, None, data).theta['ate']:.2f}")
        1.99

    References:
        Shook-Sa et al. (2024), Double robust variance estimation. https://arxiv.org/abs/2404.16166

        Kang and Schafer (2007), Statistical Science. https://doi.org/10.1214/07-STS227
    """
    axis = _arms(Treatment(treatment, estimand=estimand, contrasts=contrasts), arms, reference)
    outcomes = OutcomeOptions(outcome, family, observed, observed_bounds)
    weighting = PropensityOptions(propensity, propensity_link, propensity_bounds)
    return _equation("wr_aipw", _subgroups(axis, by, subgroups), response, outcomes, weighting)


@known_options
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
    """Targeted maximum likelihood: ψ₃ of Shook-Sa et al. (2024).

    μˣ is the mean of expit(logit(aₓ) + ηₓ), where aₓ is the outcome model's prediction. A Gaussian
    outcome is first scaled by its minimum and maximum; the "outcome" coefficients are on that
    scale, and their predictions are clipped to [0.0005, 0.9995]. A Poisson outcome is targeted
    on the log scale.

    Args:
        propensity, outcome, treatment, response: The design rows and columns, as for `aipw`.
        targeting: "weighted" (an intercept for each arm, with weights), "clever" (a covariate for
            each arm) or "single" (one covariate, which targets the contrast of two arms but not
            each mean).
        family, propensity_link, propensity_bounds: The working models' options, as for `aipw`.
        estimand: "ate", "att" or "atc".
        observed, observed_bounds: For missing outcomes, as for `aipw`.
        arms, reference, contrasts, by, subgroups: For arms and subgroups, as for `aipw`.

    Returns:
        An equation whose θ has the keys that `aipw`'s has, and the fluctuations, such as "eta1"
        and "eta0". A Gaussian outcome adds "outcome_range", which is held fixed.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> z = rng.normal(size=500)
        >>> a = rng.binomial(1, 1 / (1 + np.exp(-z)))
        >>> data = {"z": z, "a": a, "y": rng.normal(2 * a + z)}
        >>> psi = jm.equations.tmle(
        ...     propensity=[1, "z"], outcome=[1, "a", "z"], treatment="a", response="y"
        ... )
        >>> print(f"{jm.mestimate(psi, None, data).theta['ate']:.2f}")
        1.99

    References:
        Shook-Sa et al. (2024), Double robust variance estimation. https://arxiv.org/abs/2404.16166

        van der Laan and Rubin (2006), International Journal of Biostatistics.
        https://doi.org/10.2202/1557-4679.1043
    """
    axis = _arms(Treatment(treatment, estimand=estimand, contrasts=contrasts), arms, reference)
    outcomes = OutcomeOptions(outcome, family, observed, observed_bounds, targeting)
    weighting = PropensityOptions(propensity, propensity_link, propensity_bounds)
    return _equation("tmle", _subgroups(axis, by, subgroups), response, outcomes, weighting)


@known_options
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
    """G-computation: μˣ is the outcome model's mean prediction with the treatment set to x.

    Args:
        outcome, treatment, response, family: The outcome model and the columns, as for `aipw`.
        at: The doses of a numeric treatment to predict at, in place of `arms`. The first is the
            reference.
        propensity_link, propensity_bounds: These have no effect. They are taken so that one set
            of options serves all five estimators.
        estimand: "ate", "att" or "atc".
        observed, observed_bounds: For missing outcomes, as for `aipw`.
        arms, reference, contrasts, by, subgroups: For arms and subgroups, as for `aipw`.

    Returns:
        An equation whose θ has the keys that `aipw`'s has, but no "propensity". Doses are named
        as arms are.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> z = rng.normal(size=500)
        >>> dose = rng.uniform(0, 4, 500)
        >>> data = {"z": z, "dose": dose, "y": rng.normal(2 * dose + z)}
        >>> psi = jm.equations.gcomp(
        ...     outcome=[1, "dose", "z"], treatment="dose", response="y", at=[1, 3]
        ... )
        >>> print(f"{jm.mestimate(psi, None, data).theta['3 - 1']:.2f}")
        4.01

    References:
        Robins (1986), Mathematical Modelling. https://doi.org/10.1016/0270-0255(86)90088-6
    """
    axis = _arms(Treatment(treatment, estimand=estimand, contrasts=contrasts), arms, reference, at)
    outcomes = OutcomeOptions(outcome, family, observed, observed_bounds)
    weighting = PropensityOptions[Propensity](None, propensity_link, propensity_bounds)
    return _equation("gcomp", _subgroups(axis, by, subgroups), response, outcomes, weighting)


@known_options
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
    """Inverse probability weighting: μˣ is the mean outcome in arm x, with weights 1/P(X = x).

    Args:
        propensity, treatment, response: The propensity model and the columns, as for `aipw`.
        normalize: Divide by the sum of the weights (Hájek), not by n (Horvitz and Thompson).
        family: "gaussian", "binomial" or "poisson". It decides only which outcomes are allowed.
        propensity_link, propensity_bounds: The propensity model's options, as for `aipw`.
        estimand: "ate", "att", "atc", or "ato" for overlap weights.
        observed, observed_bounds: For missing outcomes, as for `aipw`.
        arms, reference, contrasts, by, subgroups: For arms and subgroups, as for `aipw`.

    Returns:
        An equation whose θ has the keys that `aipw`'s has, but no "outcome".

    Example:
        >>> rng = np.random.default_rng(0)
        >>> z = rng.normal(size=500)
        >>> a = rng.binomial(1, 1 / (1 + np.exp(-z)))
        >>> data = {"z": z, "a": a, "y": rng.normal(2 * a + z)}
        >>> psi = jm.equations.ipw(propensity=[1, "z"], treatment="a", response="y")
        >>> print(f"{jm.mestimate(psi, None, data).theta['ate']:.2f}")
        2.14

    References:
        Lunceford and Davidian (2004), Statistics in Medicine. https://doi.org/10.1002/sim.1903

        Li, Morgan and Zaslavsky (2018), Journal of the American Statistical Association.
        https://doi.org/10.1080/01621459.2016.1260466
    """
    axis = _arms(Treatment(treatment, estimand=estimand, contrasts=contrasts), arms, reference)
    outcomes = OutcomeOptions(None, family, observed, observed_bounds)
    weighting = PropensityOptions(propensity, propensity_link, propensity_bounds, normalize)
    return _equation("ipw", _subgroups(axis, by, subgroups), response, outcomes, weighting)
