"""The variance kinds for poor positivity, for one time point or several."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from jaxmest.causal.longitudinal.backward import Course, Designs, Step, reported, sensitivity
from jaxmest.causal.longitudinal.retargeting import Retargeting, draws_at_once, resampled_weights
from jaxmest.causal.longitudinal.robust import convex_combination, robust_covariance
from jaxmest.engine.devices import usable_cores
from jaxmest.errors import ConvergenceError, DataError, check_choice, check_count, warn
from jaxmest.inference import variance
from jaxmest.inference.kinds import VarianceKind
from jaxmest.inference.problem import Estimate
from jaxmest.inference.variance import Variance


@dataclass(frozen=True)
class Fitted:
    """What these variances need of a fit.

    Attributes:
        names: The effects' keys in θ.
        designs: A time point's outcome design, for the regressions of the robust variance.
        untargeted: Each time's logit Q from a pass without targeting.
    """

    course: Course
    steps: Sequence[Step]
    names: Sequence[str]
    designs: Callable[[int], Designs]
    untargeted: Callable[[], Sequence[np.ndarray]]


def _positions(estimate: Estimate, fitted: Fitted) -> list[int]:
    return [estimate.problem.traced.layout.positions((name,))[0] for name in fitted.names]


def _whole(estimate: Estimate, fitted: Fitted, effects: np.ndarray) -> np.ndarray:
    """The effects' covariance, beside the sandwich of the working models."""
    vcov, own = variance.sandwich(estimate).vcov.copy(), _positions(estimate, fitted)
    vcov[own], vcov[:, own] = 0, 0
    vcov[np.ix_(own, own)] = effects
    return vcov


def _robust(estimate: Estimate, fitted: Fitted, method: str) -> tuple[np.ndarray, tuple[str, ...]]:
    check_choice("method", method, ("tmle", "ipw"))
    sampling, notes = estimate.problem.sampling, []
    if sampling.clusters:
        raise DataError(
            "The robust variance is derived for independent rows, and so is the convex one. With "
            'clusters, use "targeting-bootstrap" for TMLE, or else "sandwich" or "influence".'
        )
    spread = sampling.weight if sampling.spread is None else sampling.spread
    means = robust_covariance(fitted.course, fitted.steps, fitted.designs, spread, method)
    if not np.isfinite(means).all():
        raise ConvergenceError('A regression of the robust variance has no root. Try method="ipw".')
    values, vectors = np.linalg.eigh(means)
    if values[0] < -1e-9 * values[-1]:
        means = (vectors * np.maximum(values, 0)) @ vectors.T
        warn(
            "The robust covariance of regimens that nearly coincide had a negative eigenvalue, "
            'which was set to zero. For their differences, prefer "targeting-bootstrap".'
        )
    per_observation = (sampling.weight / np.maximum(sampling.counts, 1))[sampling.weight > 0]
    if method == "tmle" and np.ptp(per_observation) > 1e-9 * per_observation.max():
        notes.append("The robust variance takes the weights to depend on baseline covariates only.")
    slope = sensitivity(fitted.course, estimate.theta[_positions(estimate, fitted)])
    return slope @ means @ slope.T, tuple(notes)


def _convex(estimate: Estimate, fitted: Fitted, robust: np.ndarray) -> np.ndarray:
    """Each effect has its own α. The correlations are those of the two variances' sum."""
    own = _positions(estimate, fitted)
    influence = variance.influence(estimate).vcov[np.ix_(own, own)]
    wanted = convex_combination(np.diag(influence), np.diag(robust))
    total = influence + robust
    scale = np.sqrt(np.maximum(wanted, 0) / np.where(np.diag(total) > 0, np.diag(total), 1))
    return total * np.outer(scale, scale)


def _retargeted(estimate: Estimate, fitted: Fitted, draws: int, seed: int) -> np.ndarray:
    sampling = estimate.problem.sampling
    if len(sampling.clusters) > 1:
        raise DataError('Two-way clusters cannot be resampled. Use "influence", or one way.')
    retargeting = Retargeting(fitted.course, fitted.untargeted())
    size = draws_at_once(len(sampling.weight))

    def batch(number: int) -> np.ndarray:
        generator = np.random.default_rng([seed, number])
        means = retargeting.means(resampled_weights(sampling, generator, size))
        return reported(fitted.course, means)

    with ThreadPoolExecutor(usable_cores()) as pool:
        return np.concatenate(list(pool.map(batch, range(-(-draws // size)))))[:draws]


def positivity_kinds(prepare: Callable[[Estimate, str], Fitted]) -> dict[str, VarianceKind]:
    """The three kinds. `prepare` is told which is wanted, so that it can refuse it."""

    def robust(estimate: Estimate, *, method: str = "tmle") -> Variance:
        fitted = prepare(estimate, "robust")
        effects, notes = _robust(estimate, fitted, method)
        return Variance("robust", _whole(estimate, fitted, effects), notes=notes)

    def convex(estimate: Estimate, *, method: str = "tmle") -> Variance:
        fitted = prepare(estimate, "convex")
        effects, notes = _robust(estimate, fitted, method)
        vcov = _whole(estimate, fitted, _convex(estimate, fitted, effects))
        return Variance("convex", vcov, notes=notes)

    def targeting_bootstrap(estimate: Estimate, *, draws: int = 1000, seed: int = 0) -> Variance:
        check_count("draws", draws, least=2)
        check_count("seed", seed, least=0)
        fitted = prepare(estimate, "targeting-bootstrap")
        effects = _retargeted(estimate, fitted, draws, seed)
        has_root = np.isfinite(effects).all(axis=1)
        notes: tuple[str, ...] = ()
        if has_root.sum() < max(2, draws / 2):
            raise ConvergenceError(
                f"Only {has_root.sum():,} of {draws:,} draws could be targeted. Set "
                'propensity_bounds, or use the "robust" variance.'
            )
        if not has_root.all():
            notes = (f"{(~has_root).sum():,} of {draws:,} draws had no root and were left out.",)
            warn(notes[0])
        table = np.tile(estimate.theta, (draws, 1))
        table[:, _positions(estimate, fitted)], table[~has_root] = effects, np.nan
        vcov = _whole(estimate, fitted, np.cov(effects[has_root], rowvar=False))
        return Variance("targeting-bootstrap", vcov, draws=table, notes=notes)

    return {"robust": robust, "convex": convex, "targeting-bootstrap": targeting_bootstrap}


def check_serves(kind: str, estimator: str) -> None:
    """Refuse a kind for an estimator that it was not derived for."""
    if estimator.endswith("tmle") or (kind, estimator) == ("robust", "aipw"):
        return
    served = "TMLE and AIPW" if kind == "robust" else "TMLE"
    raise DataError(
        f'The {kind!r} variance is for {served} only. Use that estimator, or "sandwich" or '
        '"bootstrap" with this one.'
    )
