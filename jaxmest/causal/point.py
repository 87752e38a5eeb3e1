"""The effect of one binary treatment, from a data frame and formulas."""

from dataclasses import replace
from functools import cache
from typing import Any, Unpack

from jaxmest.causal.fitting import Estimator, fit_effect
from jaxmest.causal.learned_effect import fit_learned_effect
from jaxmest.causal.options import LearningOptions, Options, Settings
from jaxmest.causal.result import PointFit
from jaxmest.causal.sample import read_sample
from jaxmest.equations.point_treatment import (
    aipw_stack,
    ipw_stack,
    tmle_stack,
    weighted_regression_stack,
)
from jaxmest.equations.targeting import Targeting
from jaxmest.errors import DataError, listed

_AIPW = Estimator("AIPW", lambda study, _: aipw_stack(study), takes_learners=True)
_WR_AIPW = Estimator(
    "Weighted-regression AIPW",
    lambda study, _: weighted_regression_stack(study),
    needs_main_effects=True,
)
_GCOMP = Estimator("G-computation", lambda study, _: weighted_regression_stack(study))


@cache
def _tmle(targeting: Targeting) -> Estimator:
    return Estimator(
        "TMLE",
        lambda study, ridge: tmle_stack(study, replace(targeting, ridge=ridge)),
        takes_learners=True,
        is_targeted=True,
    )


@cache
def _ipw(normalize: bool) -> Estimator:
    return Estimator("IPW", lambda study, _: ipw_stack(study, normalize), has_outcome_model=False)


def _fit(
    estimator: Estimator, data: Any, outcome: str, propensity: Any, options: Options
) -> PointFit:
    settings = Settings.of(options)
    if propensity is None and estimator is not _GCOMP:
        raise DataError('propensity must be a formula such as "X ~ Z", or known probabilities.')
    if not estimator.takes_learners and (given := settings.learning or {"seed"} & set(options)):
        raise DataError(
            f"{estimator.title} does not take {listed(given)}: its intervals hold only for "
            "parametric models fitted to all rows. Use aipw, tmle or drtmle."
        )
    modelled = estimator.has_outcome_model
    sample = read_sample(data, outcome, propensity, settings, outcome_model=modelled)
    return (fit_learned_effect if settings.learning else fit_effect)(estimator, sample, settings)


def aipw(
    data: Any, *, outcome: str, propensity: Any, **options: Unpack[LearningOptions]
) -> PointFit:
    """Augmented inverse probability weighting (Robins, Rotnitzky and Zhao 1994).

    μ¹ is the mean of a₁ + X(Y − a₁)/e, where e is the propensity and a₁ the outcome model's
    prediction under treatment; μ⁰ is its mirror image. The estimate and its sandwich variance
    are consistent if either model is right (Shook-Sa et al. 2024).

    Formulas are evaluated as Python, so do not take them from someone you do not trust.

    Args:
        data: A pandas, polars or Arrow frame.
        outcome: A formula such as "Y ~ X*Z", with the treatment on its right.
        propensity: A formula such as "X ~ Z". Or a known probability of treatment, or a column
            or array of them, along with `treatment`.
        **options:
            `treatment`: its column, where no propensity formula names it.
            `treated`: the treated level, unless it is 1, True, "yes" or "true".
            `family`: "gaussian", "binomial" or "poisson". By default binomial for a two-valued
            outcome, else gaussian.
            `estimand`: "ate", "att" or "atc".
            `propensity_link`: "logit" or "probit".
            `propensity_bounds`: (low, high), to which propensities are clipped.
            `weights`, `frequency`, `cluster`: as for `mestimate`.
            `missing`: "drop" incomplete rows with a warning, or "raise".
            `observed`: a formula such as "~ X + Z" for whether the outcome was seen. Rows with
            a missing outcome are then kept, by inverse weighting.
            `outcome_learner`, `propensity_learner`: a scikit-learn estimator, whose features are
            the formula's columns. The variance is then "influence", and learned propensities
            are bounded by default, at 0.01 and 0.99 unless an arm is rare.
            `folds`: cross-fit both models (Chernozhukov et al. 2018). A number of folds, or a
            column or array of each row's fold.
            `repeats`: how many splits into folds to average over.
            `seed`: fixes the folds, and any learner's `random_state` that is None.
    """
    return _fit(_AIPW, data, outcome, propensity, options)


def wr_aipw(data: Any, *, outcome: str, propensity: Any, **options: Unpack[Options]) -> PointFit:
    """Weighted-regression AIPW (Kang and Schafer 2007). The arguments are `aipw`'s.

    The outcome model is fitted with inverse probability weights, and μˣ is its mean prediction
    under x. It is doubly robust if the formula has an intercept and the treatment's main effect.
    """
    return _fit(_WR_AIPW, data, outcome, propensity, options)


def tmle(
    data: Any,
    *,
    outcome: str,
    propensity: Any,
    targeting: str = "weighted",
    **options: Unpack[LearningOptions],
) -> PointFit:
    """Targeted maximum likelihood (van der Laan and Rubin 2006). Other arguments are `aipw`'s.

    The outcome model's predictions are shifted on the logit scale until they solve the efficient
    influence function's equation, and μˣ is their mean. A Gaussian outcome is first scaled to
    [0, 1] by its range, so `nuisance["outcome"]` is on that scale. A Poisson outcome is shifted
    on the log scale. With `folds` this is CV-TMLE, with one shift for the pooled folds.

    Args:
        targeting: "weighted" (an intercept for each arm, with inverse probability weights),
            "clever" (a covariate for each arm) or "single" (one covariate for the contrast,
            which leaves the two arm means untargeted).
    """
    return _fit(_tmle(Targeting(targeting)), data, outcome, propensity, options)


def gcomp(data: Any, *, outcome: str, **options: Unpack[Options]) -> PointFit:
    """G-computation (Robins 1986): μˣ is the outcome model's mean prediction under x.

    It needs `treatment`. The other options are `aipw`'s, less those of the propensity.
    """
    for name in {"propensity_link", "propensity_bounds"}.intersection(options):
        raise DataError(f"gcomp has no propensity model, so it takes no {name}.")
    return _fit(_GCOMP, data, outcome, None, options)


def ipw(
    data: Any, *, outcome: str, propensity: Any, normalize: bool = True, **options: Unpack[Options]
) -> PointFit:
    """Inverse probability weighting: μ¹ is the mean of Y among the treated, with weights 1/e.

    Args:
        outcome: The outcome's column. The other arguments are `aipw`'s.
        normalize: Divide by the sum of the weights (Hájek), not by n (Horvitz and Thompson).
    """
    return _fit(_ipw(bool(normalize)), data, outcome, propensity, options)
