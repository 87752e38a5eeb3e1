"""The effects of treatment regimens, from a wide data frame and formulas."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.causal.longitudinal.cohort import Cohort, read_cohort
from jaxmest.causal.longitudinal.fitting import fit_regimens
from jaxmest.causal.longitudinal.models import Learning
from jaxmest.causal.longitudinal.plan import read_plan
from jaxmest.causal.longitudinal.result import LongitudinalFit
from jaxmest.causal.longitudinal.working_msm import read_msm
from jaxmest.data.complete import complete_rows
from jaxmest.data.frames import align, as_frame, column
from jaxmest.equations.longitudinal_stack import ESTIMATORS
from jaxmest.equations.regimen_effects import RegimenEffects, RegimenMeans
from jaxmest.equations.working_models import checked_bounds
from jaxmest.errors import DataError, check_choice, check_count, listed
from jaxmest.learners.crossfit import assign_folds
from jaxmest.learners.fitting import check_learner


def _named(regimens: Any) -> dict[str, Any]:
    if not isinstance(regimens, Mapping) or not regimens:
        raise DataError('regimens must be a dict such as {"always": [1, 1], "never": [0, 0]}.')
    names = RegimenMeans(tuple(map(str, regimens))).names
    if len(set(names)) < len(names):
        raise DataError(f"The regimens and their differences repeat a name: {listed(names)}.")
    return {str(name): rule for name, rule in regimens.items()}


def _folds(folds: Any, seed: int, frame: pd.DataFrame, cohort: Cohort) -> np.ndarray | None:
    check_count("seed", seed, least=0)
    clusters = cohort.sampling.clusters
    if folds is None:
        return None
    if len(clusters) == 2:
        raise DataError("Folds cannot keep two-way clusters whole. Cluster by one way.")
    labels = column(frame, folds, "folds") if isinstance(folds, str) else folds
    follows = cohort.periods[-1].follows
    splits = assign_folds(
        len(frame),
        align(labels, frame.index, "folds"),
        seed=seed,
        strata=np.where(follows.any(axis=0), follows.argmax(axis=0), -1),
        clusters=clusters[0] if clusters else None,
    )
    if len(splits) > 1:
        raise DataError("folds must be a number, or one label for each row.")
    return splits[0]


def longitudinal(
    data: Any,
    *,
    propensity: Sequence[str],
    outcome: Sequence[str],
    regimens: Mapping[Any, Any],
    censoring: Sequence[str | None] | None = None,
    estimator: str = "tmle",
    propensity_bounds: tuple[float, float] | None = None,
    stays_on: bool = False,
    treated: Any = None,
    msm: str | None = None,
    summaries: Any = None,
    msm_weights: Any = "uniform",
    msm_link: str | None = None,
    weights: Any = None,
    frequency: Any = None,
    cluster: Any = None,
    outcome_learner: Any = None,
    propensity_learner: Any = None,
    censoring_learner: Any = None,
    folds: Any = None,
    seed: int = 0,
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
        propensity: A formula for each time point's treatment, such as "A1 ~ W + L1 + A0".
        outcome: A formula for each time point's regression. Its left side is the final outcome,
            or for survival the event column that follows that time; the means are then risks. A
            continuous outcome is scaled by its range. For "ipw", the columns' names will do.
        regimens: For each name, the treatment at each time, or a function of the frame that
            returns rows × times of them.
        censoring: A formula, or None, for each time point. A 1 means censored.
        estimator: "tmle"; "modified_tmle", which does all the regressions before any targeting;
            "aipw"; "ipw", with normalised weights; or "gcomp", which does no targeting.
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
        outcome_learner: A scikit-learn estimator for every time point's regression.
        propensity_learner: One for the treatments.
        censoring_learner: One for the censoring.
        folds: The number of cross-fitting folds, or each row's fold.
        seed: Fixes the folds and the learners.
    """
    check_choice("estimator", estimator, ESTIMATORS)
    if not isinstance(stays_on, bool | np.bool_):
        raise DataError(f"stays_on must be True or False, not {stays_on!r}.")
    bounds, named, frame = checked_bounds(propensity_bounds), _named(regimens), as_frame(data)
    roles = {
        "outcome": outcome_learner,
        "propensity": propensity_learner,
        "censoring": censoring_learner,
    }
    learners = {role: learner for role, learner in roles.items() if learner is not None}
    for role, learner in learners.items():
        check_learner(learner, f"{role}_learner")
    if (learners or folds is not None) and estimator in ("ipw", "gcomp"):
        raise DataError(
            f"With learners or folds, {estimator} has no valid standard error. Use tmle or aipw."
        )
    if censoring is None and censoring_learner is not None:
        raise DataError("censoring_learner needs its features, as formulas in censoring.")
    is_uniform = isinstance(msm_weights, str) and msm_weights == "uniform"
    if msm is None and not (summaries is None and msm_link is None and is_uniform):
        raise DataError('summaries, msm_weights and msm_link need a formula, as in msm="~ dose".')

    plan = read_plan(frame, propensity, outcome, censoring, estimator)
    rows = complete_rows(frame, [], weights=weights, frequency=frequency, cluster=cluster)
    cohort = read_cohort(frame, plan, rows.sampling, named, treated=treated, stays_on=stays_on)
    effects: RegimenEffects = RegimenMeans(cohort.regimens)
    if msm is not None:
        effects = read_msm(msm, summaries, msm_weights, msm_link, cohort)
    learning = Learning(learners, _folds(folds, seed, frame, cohort), seed)
    return fit_regimens(cohort, effects, estimator, learning, bounds)
