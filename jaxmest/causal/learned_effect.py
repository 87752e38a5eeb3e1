"""AIPW and TMLE with learned or cross-fitted working models."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxmest.causal.fitting import Estimator, effect_remarks, fit_effect
from jaxmest.causal.learning import Learned, learn, learned_bounds
from jaxmest.causal.options import Settings
from jaxmest.causal.point_kinds import kinds_of_splits
from jaxmest.causal.result import PointFit
from jaxmest.causal.sample import Sample
from jaxmest.causal.small_fits import Contributions, solve_means
from jaxmest.inference.problem import Estimate
from jaxmest.runtime import using_jax

ARMS = ("mu1", "mu0")
# A learner can predict a risk of 0 or 1, or a count of 0, which TMLE's link cannot take.
SMALLEST_MEAN = 1e-6


def _inside_link(sample: Sample, split: dict[str, np.ndarray]) -> int:
    """Move the outcome predictions to where their link is finite, and count the rows moved."""
    if sample.family == "gaussian" or "outcome 1" not in split:
        return 0
    high = 1 - SMALLEST_MEAN if sample.family == "binomial" else np.inf
    is_moved = np.zeros(len(sample.x), dtype=bool)
    for name in ("outcome 1", "outcome 0"):
        inside = np.clip(split[name], SMALLEST_MEAN, high)
        is_moved |= inside != split[name]
        split[name] = inside
    return int(is_moved[sample.has_weight].sum())


def _contributions(estimate: Estimate) -> list[Contributions]:
    equation = estimate.problem.traced.equation

    def row(theta: Any, obs: Any) -> dict[str, Any]:
        assert equation.efficient is not None
        uncentred = theta | dict.fromkeys(ARMS, 0.0)
        value, influence = equation(uncentred, obs), equation.efficient(uncentred, obs)
        return {arm: jax.numpy.stack([value[arm], influence[arm]]) for arm in ARMS}

    return [Contributions(*terms.T) for terms in estimate.per_row(row).values()]


def mean_of_splits(
    splits: Sequence[Sequence[Contributions]], sample: Sample, estimand: str
) -> Estimate:
    """The mean of the splits' estimates, whose influence function is the mean of theirs."""
    arms = [Contributions(*terms) for terms in np.mean(splits, axis=0)]
    target = {"att": sample.x, "atc": 1 - sample.x}.get(estimand)
    means = dict(zip(ARMS, arms, strict=True))
    return solve_means(means, sample.sampling, contrast=estimand, target=target)


def fold_remarks(learned: Learned, effects: Sequence[float]) -> tuple[str, ...]:
    if learned.folds is None:
        caution = "The learners were not cross-fitted. If they overfit, intervals are too narrow."
        return (caution,) if learned.has_learner else ()
    remark = f"Cross-fitted in {learned.folds.max() + 1} folds"
    if len(effects) > 1:
        remark += (
            f", and averaged over {len(effects)} splits whose effects run from "
            f"{min(effects):.4g} to {max(effects):.4g}"
        )
    return (f"{remark}.",)


def fit_learned_effect(estimator: Estimator, sample: Sample, settings: Settings) -> PointFit:
    with using_jax():
        cross_fitted = () if settings.folds is None else ("propensity", "outcome")
        learned = learn(sample, settings, cross_fitted)
        bounds = learned_bounds(sample, settings, learned.splits)
        settings = replace(settings, propensity_bounds=bounds)
        fits, clipped = [], 0
        for split in learned.splits:
            moved = _inside_link(sample, split) if estimator.is_targeted else 0
            fits.append(fit_effect(estimator, sample, settings, split))
            clipped = max(clipped, moved + fits[-1].n_clipped)
        bounded, fit = max(fit.n_bounded for fit in fits), fits[0]
        effects = [float(fit.theta[settings.estimand]) for fit in fits]
        tables = learned.tables
        if len(fits) > 1:
            tables = fit.nuisance | tables
            splits = [_contributions(fit._estimate) for fit in fits]
            fit = PointFit._of(
                mean_of_splits(splits, sample, settings.estimand),
                "influence",
                _estimator=fit._estimator,
                _effects=fit._effects,
                _models=(),
                _predict=fit._predict,
                _own_kinds=kinds_of_splits(fits),
                _remarks=(),
                _sample=sample,
                n_bounded=bounded,
                n_clipped=clipped,
            )
    learned = replace(learned, splits=[])
    return replace(
        fit,
        _estimator=estimator.title if learned.folds is None else f"Cross-fitted {estimator.title}",
        _predict=lambda: learned.with_folds([fit.predictions for fit in fits]),
        _remarks=effect_remarks(sample.dropped, bounded, clipped) + fold_remarks(learned, effects),
        _learned=tables,
        n_clipped=clipped,
    )
