"""The variances for poor positivity, at one time point or several.

See section 3 and the appendix of Tran, Petersen, Schwab and van der Laan, Robust variance
estimation and inference for causal effect estimation. For regimens d and e, the robust covariance
is Cov(Q₁ᵈ, Q₁ᵉ) + E_d[Σₜ Zₜ], with Zₜ = 1{d and e agree up to t} Sₜ/Gₜ. Here Sₜ is the conditional
covariance of their residuals Qₜ₊₁ − Qₜ. No indicator of following d is left in Zₜ, so a history
that is rare under d counts even if nobody who has it followed d.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from itertools import product

import numpy as np
from jax.sharding import Mesh

from jaxmest.causal.core import variance_needs
from jaxmest.causal.core.nuisance import Arm, StackedModel, for_arm
from jaxmest.causal.core.pipeline import SolvedEffect, estimate
from jaxmest.causal.core.regressions import expit, logistic_coefficients
from jaxmest.causal.core.retargeting import Retargeting, draws_at_once
from jaxmest.causal.core.sample import Regressions
from jaxmest.data.formula.model_matrix import Matrix
from jaxmest.engine.rows.dispatch import dispatch
from jaxmest.engine.runtime.devices import default_devices, local_devices
from jaxmest.engine.runtime.flat_results import FlatResults
from jaxmest.equations.causal.regimen_effects import in_own_units
from jaxmest.errors import check_choice, warn
from jaxmest.inference.variance import Variance
from jaxmest.inference.variance.bootstrap import check_draws, failure_notes
from jaxmest.inference.variance.kinds import KINDS, Kind, Kinds, applicable, variance_of
from jaxmest.inference.variance.sandwich import sandwich


def _regression_in_range(
    observed: np.ndarray,
    under: np.ndarray,
    response: np.ndarray,
    weight: np.ndarray,
    jit: bool | None,
    clever: np.ndarray | None = None,
) -> np.ndarray:
    """Logistic predictions within the response's range, targeted with `clever` as a weight."""
    low, high = response[weight > 0].min(), response[weight > 0].max()
    if low == high:
        return np.full(len(response), low)
    scaled = (response - low) / (high - low)
    logit = under @ logistic_coefficients(Matrix(observed), scaled, weight, jit)
    if clever is not None:
        intercept = Matrix(np.ones((len(weight), 1)), logit)
        logit = logit + logistic_coefficients(intercept, scaled, weight * clever, jit)
    return low + (high - low) * expit(logit)


def _targeted_sum(
    fits: Regressions,
    design: Callable[[int, Arm], np.ndarray],
    weight: np.ndarray,
    pair: tuple[int, int],
    jit: bool | None,
) -> np.ndarray:
    """E_d[Σₜ Zₜ] for each row's baseline, by one backward pass that carries the running sum."""
    (d, e), periods = pair, [step.period for step in fits.steps]
    agree = np.logical_and.accumulate([x.assigned[d] == x.assigned[e] for x in periods])
    is_binary = np.isin(fits.y[periods[-1].uncensored & (weight > 0)], (0, 1)).all()
    total = None
    for time, step in reversed(list(enumerate(fits.steps))):
        if not (counts := agree[time] & step.period.at_risk).any():
            continue
        g, fitted_on = step.probability[d], weight * step.period.uncensored
        if time == len(periods) - 1 and is_binary:
            variance = step.fitted[d] * (1 - step.fitted[d])
        else:
            squares = step.residual[d] * step.residual[e]
            variance = _regression_in_range(
                design(time, None), design(time, d), squares, fitted_on, jit
            )
        here = variance / g
        if total is not None:
            # The later terms all have a factor 1 / G, which the outcome model's covariates may not
            # capture, so log G joins them.
            observed, under = (np.column_stack([design(time, x), np.log(g)]) for x in (None, d))
            later = step.period.after(total, 0.0)
            here += _regression_in_range(observed, under, later, fitted_on, jit, step.clever[d])
        total = counts * here
    return np.zeros_like(weight) if total is None else total


def _robust_covariance(solved: SolvedEffect, fits: Regressions, method: str) -> np.ndarray:
    """The covariance of the regimens' scaled means."""
    sampling, first = solved.sample.sampling, fits.steps[0].fitted
    squares, centred = sampling.meat_weight**2, first - (first @ sampling.weight)[:, None]

    @cache
    def block(time: int) -> StackedModel:
        arms = (None, *range(len(first)))
        return StackedModel(replace(fits.models[time], arms=arms, needed=None), sampling)

    def design(time: int, arm: Arm) -> np.ndarray:
        return for_arm(block(time).matrices, arm).values

    covariance = centred * squares @ centred.T
    if method == "ipw":
        terms = (step.clever * step.residual for step in fits.steps)
        return covariance + sum(x * squares @ x.T for x in terms)
    weight, jit = squares / squares.sum(), solved.sample.jit
    for d, e in product(range(len(first)), repeat=2):
        covariance[d, e] += squares @ _targeted_sum(fits, design, weight, (d, e), jit)
    return (covariance + covariance.T) / 2


def _sensitivity(solved: SolvedEffect, fits: Regressions) -> np.ndarray:
    """The derivative of the effects with respect to the scaled means."""
    span = np.ptp(in_own_units(np.arange(2.0), fits.outcome_range))
    if (msm := fits.msm) is None:
        return span * solved.sample.spec.effects.contrast_matrix
    weighted = msm.design.T * msm.weights
    if msm.link == "identity":
        return span * np.linalg.solve(weighted @ msm.design, weighted)
    mean = expit(msm.design @ solved.theta[solved.reported])
    return np.linalg.solve((weighted * mean * (1 - mean)) @ msm.design, weighted)


def _advice(solved: SolvedEffect, words: str, kind: str) -> str:
    """`words` with the variance's name filled in, or "" if it does not apply to this fit."""
    return words.format(kind) if applicable([kind], solved.traits, CAUSAL_KINDS) else ""


def _whole(solved: SolvedEffect, covariances: Sequence[np.ndarray]) -> np.ndarray:
    """The effects' covariance, beside the sandwich of the working models.

    For the mean of several splits' estimates it is the mean of theirs, which bounds it.
    """
    own = solved.reported
    vcov = sandwich(solved).vcov.copy()
    vcov[own], vcov[:, own] = 0, 0
    vcov[np.ix_(own, own)] = np.mean(covariances, axis=0)
    return vcov


def _robust(solved: SolvedEffect, method: str) -> tuple[list[np.ndarray], tuple[str, ...]]:
    check_choice("method", method, ("tmle", "ipw"))
    sampling, covariances = solved.sample.sampling, []
    for fits in solved.regressions():
        values, vectors = np.linalg.eigh(means := _robust_covariance(solved, fits, method))
        if values[0] < -1e-9 * values[-1]:
            means = (vectors * np.maximum(values, 0)) @ vectors.T
            advice = _advice(solved, ' For differences prefer "{}".', "targeting-bootstrap")
            warn(
                "The robust covariance of regimens that nearly coincide had a negative "
                f"eigenvalue, which was set to zero.{advice}"
            )
        slope = _sensitivity(solved, fits)
        covariances.append(slope @ means @ slope.T)
    each = (sampling.weight / np.maximum(sampling.counts, 1))[sampling.weight > 0]
    note = "The robust variance takes the weights to depend on baseline covariates only."
    return covariances, (note,) if method == "tmle" and np.ptp(each) > 1e-9 * each.max() else ()


def robust(solved: SolvedEffect, *, method: str = "tmle") -> Variance:
    """The influence function's variance as a mean under each regimen.

    Args:
        method: "tmle", or "ipw", which weights the followers' own squared residuals.
    """
    covariances, notes = _robust(solved, method)
    return Variance("robust", _whole(solved, covariances), notes=notes)


def convex_combination(influence: np.ndarray, robust: np.ndarray) -> np.ndarray:
    """α × influence + (1 − α) × robust, with α = |robust − influence| / (robust + influence)."""
    total = influence + robust
    alpha = np.abs(robust - influence) / np.where(total > 0, total, 1)
    return alpha * influence + (1 - alpha) * robust


def convex(solved: SolvedEffect, *, method: str = "tmle") -> Variance:
    """Each effect has its own α. The correlations are those of the two variances' sum."""
    covariances, notes = _robust(solved, method)
    for split, covariance in zip(solved.splits, covariances, strict=True):
        own = np.ix_(*[split.solved.reported] * 2)
        influence = variance_of(split.solved, "influence").vcov[own]
        wanted = np.maximum(convex_combination(np.diag(influence), np.diag(covariance)), 0)
        covariance += influence
        scale = np.sqrt(wanted / np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
        covariance *= np.outer(scale, scale)
    return Variance("convex", _whole(solved, covariances), notes=notes)


def _retargeted(
    solved: SolvedEffect, fits: Regressions, draws: int, seeds: Sequence[int], chunk: int | None
) -> np.ndarray:
    sampling = solved.sample.sampling
    retargeting, size = Retargeting(fits), draws_at_once(len(sampling.weight), draws)
    contrasts = solved.sample.spec.effects.contrast_matrix

    # Weights are drawn in fixed groups, so that they do not depend on the chunks.
    @lru_cache(maxsize=2)
    def group(number: int) -> np.ndarray:
        return sampling.resampled_weights(np.random.default_rng([*seeds, number]), size)

    def program(numbers: np.ndarray, mesh: Mesh | None) -> FlatResults:
        groups, places = np.divmod(numbers, size)
        weights = np.concatenate([group(at)[places[groups == at]] for at in np.unique(groups)])
        return FlatResults.of_replicates(retargeting.effects(weights) @ contrasts.T)

    device = local_devices(default_devices())[:1]
    return dispatch(program, np.arange(draws), min(chunk or size, draws), device).results


def targeting_bootstrap(
    solved: SolvedEffect, *, draws: int = 1000, seed: int = 0, chunk: int | None = None
) -> Variance:
    """Resample units, and repeat the targeting step alone, for at most `chunk` draws at a time."""
    check_draws(draws, seed, chunk)
    untargeted = solved.sample.untargeted()
    initial = None if untargeted is None else estimate(untargeted)
    return retargeted_variance(solved, initial, draws, [seed], chunk)


def retargeted_variance(
    effect: SolvedEffect,
    untargeted: SolvedEffect | None,
    draws: int,
    seeds: Sequence[int],
    chunk: int | None,
) -> Variance:
    """The targeting bootstrap, from the initial regressions of `untargeted`, or else its own."""
    fits = effect.regressions()
    if untargeted is not None:
        steps = zip(fits[0].steps, untargeted.regressions()[0].steps, strict=True)
        fits = [fits[0]._replace(steps=[x._replace(initial=y.initial) for x, y in steps])]
    found = [_retargeted(effect, own, draws, seeds, chunk) for own in fits]
    has_root = np.isfinite(np.sum(found, axis=(0, 2)))
    advice = _advice(effect, ', or use the "{}" variance', "robust")
    notes = failure_notes(has_root, f"Set propensity_bounds{advice}.")
    table = np.tile(effect.theta, (draws, 1))
    table[:, effect.reported], table[~has_root] = found[0], np.nan
    vcov = _whole(effect, [np.cov(x[has_root], rowvar=False) for x in found])
    return Variance(
        "targeting-bootstrap", vcov, draws=table if len(found) == 1 else None, notes=notes
    )


CAUSAL_KINDS: Kinds = {
    **KINDS,
    "robust": Kind(robust, variance_needs.ROBUST, "own"),
    "convex": Kind(convex, variance_needs.CONVEX, "own"),
    "targeting-bootstrap": Kind(targeting_bootstrap, variance_needs.TARGETING_BOOTSTRAP, "own"),
}
