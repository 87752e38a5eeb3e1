"""`longitudinal`: the effects of treatment over time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from jaxmest.arguments import known_options
from jaxmest.causal.core.nuisance import Learning
from jaxmest.causal.core.pipeline import estimate
from jaxmest.causal.longitudinal.plan import CohortOptions, Regimen, RegimenOptions
from jaxmest.causal.longitudinal.reader import read_cohort
from jaxmest.causal.result import LongitudinalFit
from jaxmest.data.frames.types import Clusters, Column, Context, Frame, Level
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.equations.causal.working_models import Bounds
from jaxmest.learners.fitting import Learner


@known_options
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
    context: Context | None = None,
    jit: bool | None = None,
) -> LongitudinalFit:
    """The mean outcome had everyone followed each regimen, and the differences of those means.

    Going back in time, Qₜ is the regression of Qₜ₊₁ (first, the outcome) on the past, predicted
    under the regimen. Gₜ is the cumulative probability of following it and staying uncensored, and
    Hₜ is 1/Gₜ for a follower and 0 for anyone else. Within a time point the order is covariates,
    treatment, censoring, event.

    No row is ever dropped. A term that is redundant among the rows at risk is, with a warning, and
    a separated model is taken to its limit. Where a few weights are very large, the sandwich is too
    small: see `LongitudinalFit.positivity` and `Fit.with_variance`.

    Args:
        data: A wide frame, with one row a person. Cells after censoring or an event may be empty.
        propensity: For each time, a logistic model of its treatment among those at risk, such as
            "A1 ~ W + L1 + A0"; or None where no new decision is made, so that the last treatment
            stands. Formulas are evaluated as Python, so do not take them from someone you do not
            trust.
        outcome: A formula for each time's regression. Its left side is the final outcome. For
            survival it is the column that says whether the event has happened by the end of that
            time, and the means are then risks by the last. For "ipw", the columns' names will do.
        regimens: For each name, the treatment at each time or at each decision, or a function of
            the frame that returns them for every row. Such a rule must read only what is known by
            each time.
        censoring: A formula, or None, for each time. A 1 means censored. A column that never varies
            is not modelled.
        competing: A competing event's column, or None, for each time. A 1 ends follow-up and rules
            the outcome out. The means are then cumulative incidences, and a difference is the total
            effect, through the competing event too.
        estimator: "tmle" shifts each logit Qₜ by an intercept fitted with weights Hₜ, and takes the
            mean of Q₀. "modified_tmle" does all the regressions before any shift. "aipw" is the
            mean of Q₀ + Σ Hₜ(Qₜ₊₁ − Qₜ). Those three are consistent if either set of models is
            right. "ipw" is the followers' mean with weights H, and "gcomp" the regressions alone.
        outcome_link: "logit" for logistic regressions of the outcome scaled to [0, 1] by its range,
            or "identity" for linear ones, whose predictions TMLE clips as `tmle` does. A formula
            that is right as a linear model is wrong as a logistic one.
        propensity_bounds: (low, high), to which each Gₜ is clipped. By default there are none. With
            learners or folds the floor is 0.01, or a tenth of the share who follow a regimen if
            that is less.
        stays_on: Treatment never stops. Each model is then fitted on those who have not started, so
            leave earlier treatments out of it.
        treated: The treated level, unless it is 1, True, "yes" or "true". Regimens hold the
            columns' levels; for levels that are words, 1 and 0 will do.
        msm: A working marginal structural model such as "~ dose", whose coefficients are then
            reported in place of the means.
        summaries: Its variables: a table with a row for each regimen, by name or in order.
        msm_weights: "uniform", a number for each regimen, or "empirical": the share who follow
            each, taken as fixed, which is the default of R's ltmle.
        msm_link: "logit" or "identity". By default, logit for a binary outcome. The logit of a
            continuous outcome is on its [0, 1] scale.
        weights, frequency, cluster: Sampling weights, row counts and clusters, as for `mestimate`.
        strata, fpc, subset, lonely: A survey's design and a domain of it, as for `mestimate`.
        outcome_learner, propensity_learner, censoring_learner: A scikit-learn estimator for that
            model at every time, whose features the formulas give. The variance is then "influence".
            Earlier regressions have a response between 0 and 1, so a classifier gets each row
            twice, as a 1 and a 0 with weights; inside a `SuperLearner`, use regressors. Learned
            outcomes are kept in [0.0005, 0.9995].
        folds: The number of cross-fitting folds, or each row's fold. Each fold has its own chain of
            regressions, and TMLE's shifts are fitted to all the held-out predictions together.
        seed: Fixes the folds and the learners.
        context: Functions and constants for the formulas, by name, as for `design`.
        jit: Whether to compile the fit, as for `mestimate`.

    Returns:
        A `LongitudinalFit`, whose summary has each regimen's mean and each pair's difference, or
        the coefficients of `msm`.

    Raises:
        DataError: A row at risk has a gap, an event reverts, nobody follows a regimen to the end, a
            model reads what is not yet known, or an option cannot be used as given.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> df = pd.DataFrame({"A0": rng.integers(2, size=500)})
        >>> df["L1"] = rng.normal(df["A0"])
        >>> df["A1"] = rng.logistic(size=500) < df["L1"] / 2
        >>> df["Y"] = rng.normal(df["L1"] + df["A1"])
        >>> fit = jm.longitudinal(
        ...     df,
        ...     propensity=["A0 ~ 1", "A1 ~ L1"],
        ...     outcome=["Y ~ A0", "Y ~ L1 + A1"],
        ...     regimens={"always": [1, 1], "never": [0, 0]},
        ...     outcome_link="identity",
        ... )
        >>> fit.summary().loc["always - never", ["estimate", "se"]].round(2).tolist()
        [1.91, 0.16]

    References:
        Bang and Robins (2005), Biometrics. https://doi.org/10.1111/j.1541-0420.2005.00377.x

        van der Laan and Gruber (2012), The International Journal of Biostatistics.
        https://doi.org/10.1515/1557-4679.1370

        Petersen et al. (2014), Journal of Causal Inference. https://doi.org/10.1515/jci-2013-0007

        Tran, Petersen, Schwab and van der Laan (2018), Robust variance estimation and inference
        for causal effect estimation. https://arxiv.org/abs/1810.03030
    """
    models = CohortOptions(
        estimator, propensity, outcome, censoring, competing, outcome_link, propensity_bounds
    )
    compared = RegimenOptions(regimens, stays_on, treated, msm, summaries, msm_weights, msm_link)
    sampled = SamplingOptions(weights, frequency, cluster, strata, fpc, subset, lonely)
    learning = Learning(outcome_learner, propensity_learner, folds, 1, seed, censoring_learner)
    cohort = read_cohort(data, models, compared, sampled, learning, context, jit)
    return LongitudinalFit._report(estimate(cohort))
