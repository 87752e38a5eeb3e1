"""The causal estimators. Each reads a frame into a sample, and hands that to the pipeline."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from functools import wraps
from typing import Any, TypeVar, cast

import pandas as pd

from jaxmest.causal.cohort_reader import read_cohort
from jaxmest.causal.drtmle import CorrectedSample, Correction
from jaxmest.causal.nuisance import Learning
from jaxmest.causal.pipeline import estimate
from jaxmest.causal.point import PointSample
from jaxmest.causal.point_reader import read_point
from jaxmest.causal.result import DoublyRobustFit, LongitudinalFit, PointFit
from jaxmest.data.types import Clusters, Column, Frame, Level
from jaxmest.equations.causal.working_models import Bounds
from jaxmest.errors import DataError, listed, suggestion
from jaxmest.learners.fitting import Learner

Propensity = float | Column | Mapping[Level, float | Column]
Regimen = Sequence[Level] | Callable[[pd.DataFrame], Any]
Function = TypeVar("Function", bound=Callable[..., Any])
Group = TypeVar("Group", Learning, Correction)
_NO_LEARNING = {"outcome_learner": None, "propensity_learner": None, "folds": None, "repeats": 1}


def _known_options(function: Function) -> Function:
    """Answer an option that the estimator does not have with the reason, or the nearest one."""
    name, known = function.__name__, inspect.signature(function).parameters

    @wraps(function)
    def checked(*arguments: Any, **options: Any) -> Any:
        for option in [x for x in options if x not in known]:
            value = options.pop(option)
            if option in _NO_LEARNING and repr(value) == repr(_NO_LEARNING[option]):
                continue
            reason = suggestion(option, known)
            if option in (*_NO_LEARNING, "seed") and "folds" not in known:
                reason = (
                    "Its intervals hold only for parametric models fitted to all rows. "
                    "Use aipw, tmle or drtmle."
                )
            elif option.startswith("propensity") and name == "gcomp":
                reason = "It has no propensity model."
            elif option == "at":
                reason = (
                    "Doses have no propensity model. Use gcomp, or reference= for a few levels."
                )
            raise DataError(f"{name} does not take {listed([option])}. {reason}")
        return function(*arguments, **options)

    return cast(Function, checked)


def _taken(options: dict[str, Any], group: type[Group]) -> Group:
    """Take a group's own options out of a call's."""
    return group(**{x.name: options.pop(x.name) for x in fields(group) if x.name in options})


def _sample(estimator: str, options: dict[str, Any]) -> PointSample:
    learning = _taken(options, Learning)
    return read_point(estimator, learning=learning, **options)


@_known_options
def aipw(
    data: Frame,
    *,
    outcome: str,
    propensity: Propensity,
    treatment: str | None = None,
    treated: Level | None = None,
    reference: Level | None = None,
    contrasts: str = "reference",
    by: str | None = None,
    estimand: str = "ate",
    family: str | None = None,
    propensity_link: str = "logit",
    propensity_bounds: Bounds = None,
    observed: str | None = None,
    observed_bounds: Bounds = None,
    weights: Column | None = None,
    frequency: Column | None = None,
    cluster: Clusters | None = None,
    strata: Column | None = None,
    fpc: Column | None = None,
    subset: Column | None = None,
    lonely: str = "fail",
    missing: str = "drop",
    outcome_learner: Learner | None = None,
    propensity_learner: Learner | None = None,
    folds: int | Column | None = None,
    repeats: int = 1,
    seed: int = 0,
    jit: bool | None = None,
) -> PointFit:
    """Augmented inverse probability weighting (Robins, Rotnitzky and Zhao 1994).

    μ¹ is the mean of a₁ + X(Y − a₁)/e, where e is the propensity and a₁ the outcome model's
    prediction under treatment; likewise for any other arm. The estimate and its sandwich variance
    are consistent if either model is right (Shook-Sa et al. 2024).

    Formulas are evaluated as Python, so do not take them from someone you do not trust.

    Args:
        data: A pandas, polars or Arrow frame.
        outcome: A formula such as "Y ~ X*Z", with the treatment on its right.
        propensity: A formula such as "X ~ Z". Or a known probability of treatment, or a column
            or array of them, along with `treatment`; with `reference`, a dict of those by arm.
        treatment: The treatment's column, where no propensity formula names it.
        treated: The treated level of two, unless it is 1, True, "yes" or "true".
        reference: For any number of arms, the level that the others are compared with. The
            treatment is then a factor, and the rows are named like "mu[low]" and "low - placebo".
        contrasts: "reference" compares each arm with the reference, and each subgroup with the
            first. "pairwise" compares every pair.
        by: A column of subgroups. The models are fitted once, and the means taken in each.
        estimand: The population: "ate" (everyone), "att" (the treated), "atc" (the controls),
            or for `aipw` and `ipw`, "ato" (weighted by overlap).
        family: "gaussian", "binomial" or "poisson". By default binomial for a two-valued
            outcome, else gaussian.
        propensity_link: "logit" or "probit".
        propensity_bounds: (low, high), to which propensities are clipped.
        observed: A formula such as "~ X + Z" for whether the outcome was seen. Rows with a
            missing outcome are then kept, by inverse weighting.
        observed_bounds: (low, high), to which the chance of being seen is clipped.
        weights: Sampling weights, as a column's name or an array. Their scale does not matter.
        frequency: How many observations each row stands for.
        cluster: Labels, as a column's name or an array; a tuple of two for two-way clusters.
        strata: With `fpc`, `subset` and `lonely`, a survey's design, as for `mestimate`.
        missing: "drop" leaves out incomplete rows with a warning; "raise" refuses them.
        outcome_learner: A scikit-learn estimator, whose features are the formula's columns. The
            variance is then "influence".
        propensity_learner: Likewise. Learned propensities are bounded by default, at 0.01 and
            0.99 unless an arm is rare.
        folds: Cross-fit both models (Chernozhukov et al. 2018). A number of folds, or a column
            or array of each row's fold.
        repeats: How many splits into folds to average over.
        seed: Fixes the folds, and any learner's `random_state` that is None.
        jit: True always compiles, False never does, and None takes whichever is quicker.

    Returns:
        A fit whose summary has each arm's mean and their differences, and for a 0/1 outcome
        their ratios.
    """
    return PointFit._report(estimate(_sample("aipw", locals())))


@_known_options
def wr_aipw(
    data: Frame,
    *,
    outcome: str,
    propensity: Propensity,
    treatment: str | None = None,
    treated: Level | None = None,
    reference: Level | None = None,
    contrasts: str = "reference",
    by: str | None = None,
    estimand: str = "ate",
    family: str | None = None,
    propensity_link: str = "logit",
    propensity_bounds: Bounds = None,
    observed: str | None = None,
    observed_bounds: Bounds = None,
    weights: Column | None = None,
    frequency: Column | None = None,
    cluster: Clusters | None = None,
    strata: Column | None = None,
    fpc: Column | None = None,
    subset: Column | None = None,
    lonely: str = "fail",
    missing: str = "drop",
    jit: bool | None = None,
) -> PointFit:
    """Weighted-regression AIPW (Kang and Schafer 2007). The arguments are `aipw`'s.

    The outcome model is fitted with inverse probability weights, and μˣ is its mean prediction
    under x. It is doubly robust if the formula has an intercept and the treatment's main effect,
    and with `by`, the treatment's interaction with the subgroups.
    """
    return PointFit._report(estimate(_sample("wr_aipw", locals())))


@_known_options
def tmle(
    data: Frame,
    *,
    outcome: str,
    propensity: Propensity,
    targeting: str = "weighted",
    treatment: str | None = None,
    treated: Level | None = None,
    reference: Level | None = None,
    contrasts: str = "reference",
    by: str | None = None,
    estimand: str = "ate",
    family: str | None = None,
    propensity_link: str = "logit",
    propensity_bounds: Bounds = None,
    observed: str | None = None,
    observed_bounds: Bounds = None,
    weights: Column | None = None,
    frequency: Column | None = None,
    cluster: Clusters | None = None,
    strata: Column | None = None,
    fpc: Column | None = None,
    subset: Column | None = None,
    lonely: str = "fail",
    missing: str = "drop",
    outcome_learner: Learner | None = None,
    propensity_learner: Learner | None = None,
    folds: int | Column | None = None,
    repeats: int = 1,
    seed: int = 0,
    jit: bool | None = None,
) -> PointFit:
    """Targeted maximum likelihood (van der Laan and Rubin 2006). Other arguments are `aipw`'s.

    The outcome model's predictions are shifted on the logit scale until they solve the efficient
    influence function's equation, and μˣ is their mean. A Gaussian outcome is first scaled to
    [0, 1] by its range, so `nuisance["outcome"]` is on that scale. A Poisson outcome is shifted
    on the log scale. With `folds` this is CV-TMLE, with one shift for the pooled folds.

    Args:
        targeting: "weighted" (an intercept for each arm, with inverse probability weights),
            "clever" (a covariate for each arm) or "single" (one covariate for the contrast of
            two arms, which leaves their means untargeted).
    """
    return PointFit._report(estimate(_sample("tmle", locals())))


@_known_options
def gcomp(
    data: Frame,
    *,
    outcome: str,
    at: Sequence[float] | None = None,
    treatment: str | None = None,
    treated: Level | None = None,
    reference: Level | None = None,
    contrasts: str = "reference",
    by: str | None = None,
    estimand: str = "ate",
    family: str | None = None,
    observed: str | None = None,
    observed_bounds: Bounds = None,
    weights: Column | None = None,
    frequency: Column | None = None,
    cluster: Clusters | None = None,
    strata: Column | None = None,
    fpc: Column | None = None,
    subset: Column | None = None,
    lonely: str = "fail",
    missing: str = "drop",
    jit: bool | None = None,
) -> PointFit:
    """G-computation (Robins 1986): μˣ is the outcome model's mean prediction under x.

    It needs `treatment`. The other arguments are `aipw`'s.

    Args:
        at: Doses of a numeric treatment. The rows are named like "mu[3]" and "3 - 1".
    """
    return PointFit._report(estimate(_sample("gcomp", locals())))


@_known_options
def ipw(
    data: Frame,
    *,
    outcome: str,
    propensity: Propensity,
    normalize: bool = True,
    treatment: str | None = None,
    treated: Level | None = None,
    reference: Level | None = None,
    contrasts: str = "reference",
    by: str | None = None,
    estimand: str = "ate",
    family: str | None = None,
    propensity_link: str = "logit",
    propensity_bounds: Bounds = None,
    observed: str | None = None,
    observed_bounds: Bounds = None,
    weights: Column | None = None,
    frequency: Column | None = None,
    cluster: Clusters | None = None,
    strata: Column | None = None,
    fpc: Column | None = None,
    subset: Column | None = None,
    lonely: str = "fail",
    missing: str = "drop",
    jit: bool | None = None,
) -> PointFit:
    """Inverse probability weighting: μ¹ is the mean of Y among the treated, with weights 1/e.

    Args:
        outcome: The outcome's column. The other arguments are `aipw`'s.
        normalize: Divide by the sum of the weights (Hájek), not by n (Horvitz and Thompson).
    """
    return PointFit._report(estimate(_sample("ipw", locals())))


@_known_options
def drtmle(
    data: Frame,
    *,
    outcome: str,
    propensity: Propensity,
    reduction: str = "univariate",
    reduced: str | Learner = "kernel",
    correction: str = "targeted",
    tolerance: float | None = None,
    max_iterations: int = 100,
    treatment: str | None = None,
    treated: Level | None = None,
    reference: Level | None = None,
    contrasts: str = "reference",
    estimand: str = "ate",
    family: str | None = None,
    propensity_link: str = "logit",
    propensity_bounds: Bounds = None,
    observed: str | None = None,
    observed_bounds: Bounds = None,
    weights: Column | None = None,
    frequency: Column | None = None,
    cluster: Clusters | None = None,
    strata: Column | None = None,
    fpc: Column | None = None,
    subset: Column | None = None,
    lonely: str = "fail",
    missing: str = "drop",
    outcome_learner: Learner | None = None,
    propensity_learner: Learner | None = None,
    folds: int | Column | None = None,
    repeats: int = 1,
    seed: int = 0,
    jit: bool | None = None,
) -> DoublyRobustFit:
    """TMLE with doubly robust inference (Benkeser, Carone, van der Laan and Gilbert 2016).

    In an arm marked by a, with outcome regression Q and propensity g, both are fluctuated until
    three scores average to zero:

        D = a(Y − Q)/g + Q − μ,    D_A = Qᵣ(a − g)/g,    D_Y = aH(Y − Q).

    Qᵣ = E[Y − Q | a = 1, g]. H is E[(a − g)/g | Q] / E[a | Q] under the univariate reduction, and
    (gᵣ − g)/(g gᵣ) with gᵣ = E[a | Q, g] under the bivariate one (van der Laan 2014). μ is the
    mean of Q, and its variance that of D − D_A − D_Y over n. The interval is valid in large
    samples if either working model is consistent and the reduced regressions converge fast enough.

    The other arguments are `aipw`'s, for the "ate" only. Fitted propensities are bounded by
    default, parametric ones too.

    Args:
        reduction: "univariate" or "bivariate".
        reduced: What fits Qᵣ and H's regressions: "kernel" (Nadaraya–Watson), "glm" (linear and
            logistic, which is quick but may be wrong), or a scikit-learn regressor.
        correction: "targeted", or "one-step" for AIPW less the means of D_A and D_Y. The
            one-step estimator lacks the guarantee of valid intervals.
        tolerance: How near zero the score means must come, in the outcome's units. By default,
            the arm's standard error over log n.
        max_iterations: The most passes over the three fluctuations.
    """
    options = dict(locals())
    method = _taken(options, Correction)
    sample = CorrectedSample.correcting(_sample("drtmle", options), method)
    return DoublyRobustFit._report(estimate(sample))


def longitudinal(
    data: Frame,
    *,
    propensity: Sequence[str | None],
    outcome: Sequence[str],
    regimens: Mapping[Any, Regimen],
    censoring: Sequence[str | None] | None = None,
    competing: Sequence[str | None] | None = None,
    estimator: str = "tmle",
    outcome_link: str = "logit",
    propensity_bounds: Bounds = None,
    stays_on: bool = False,
    treated: Level | None = None,
    msm: str | None = None,
    summaries: Frame | None = None,
    msm_weights: str | Sequence[float] | Mapping[str, float] = "uniform",
    msm_link: str | None = None,
    weights: Column | None = None,
    frequency: Column | None = None,
    cluster: Clusters | None = None,
    strata: Column | None = None,
    fpc: Column | None = None,
    subset: Column | None = None,
    lonely: str = "fail",
    outcome_learner: Learner | None = None,
    propensity_learner: Learner | None = None,
    censoring_learner: Learner | None = None,
    folds: int | Column | None = None,
    seed: int = 0,
    jit: bool | None = None,
) -> LongitudinalFit:
    """The mean outcome had everyone followed each regimen, and the differences of those means.

    Going back in time, Qₜ is the logistic regression of Qₜ₊₁ (first, the outcome) on the past,
    predicted under the regimen (Bang and Robins 2005). TMLE shifts each logit Qₜ by an intercept
    that is fitted to the followers with weights 1/Gₜ, where Gₜ is the cumulative probability of
    following and staying uncensored (van der Laan and Gruber 2012). The estimate is the mean of
    the first Q. Within a time point the order is covariates, treatment, censoring, event.

    Formulas are evaluated as Python, so do not take them from someone you do not trust.

    Args:
        data: A wide frame, with one row a person. Cells after censoring or an event may be empty.
        propensity: A formula for each time point's treatment, such as "A1 ~ W + L1 + A0", or
            None where no new decision is made.
        outcome: A formula for each time point's regression. Its left side is the final outcome,
            or for survival the event column that follows that time; the means are then risks. A
            continuous outcome is scaled by its range. For "ipw", the columns' names will do.
        regimens: For each name, the treatment at each time or at each decision, or a function of
            the frame that returns them for every row.
        censoring: A formula, or None, for each time point. A 1 means censored.
        competing: A competing event's column, or None, for each time point. A 1 ends follow-up
            with no outcome, and the means are cumulative incidences.
        estimator: "tmle"; "modified_tmle", which does all the regressions before any targeting;
            "aipw"; "ipw", with normalised weights; or "gcomp", which does no targeting.
        outcome_link: "logit" for logistic regressions of the outcome scaled to [0, 1], or
            "identity" for linear ones, whose predictions TMLE clips as `tmle` does.
        propensity_bounds: (low, high), to which each Gₜ is clipped. By default there are none,
            but with learners or folds the floor is 0.01, or less for a seldom followed regimen.
        stays_on: Treatment never stops, so each model is fitted on those who have not started.
        treated: The treated level, unless it is 1, True, "yes" or "true".
        msm: A working marginal structural model such as "~ dose", whose coefficients are then
            reported (Petersen et al. 2014).
        summaries: Its variables: a table with a row for each regimen, by name or in order.
        msm_weights: "uniform", "empirical" (the share who follow each), or one for each regimen.
        msm_link: "logit" or "identity". By default, logit for a binary outcome.
        weights: Sampling weights, as a column's name or an array.
        frequency: How many people each row stands for.
        cluster: Labels, as a column's name or an array; a tuple of two for two-way clusters.
        strata: With `fpc`, `subset` and `lonely`, a survey's design, as for `mestimate`.
        outcome_learner: A scikit-learn estimator for every time point's regression.
        propensity_learner: One for the treatments.
        censoring_learner: One for the censoring.
        folds: The number of cross-fitting folds, or each row's fold.
        seed: Fixes the folds and the learners.
        jit: True always compiles, False never does, and None takes whichever is quicker.

    Returns:
        A fit whose summary has each regimen's mean and each pair's difference, or the
        coefficients of `msm`.
    """
    options = dict(locals())
    learning = _taken(options, Learning)
    return LongitudinalFit._report(estimate(read_cohort(learning=learning, **options)))
