"""DR-TMLE: intervals that stay valid when one of two flexible working models is wrong."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from jaxmest.causal.dr_corrections import SCORES, Arm, Corrected
from jaxmest.causal.fitting import effect_remarks
from jaxmest.causal.learned_effect import ARMS, SMALLEST_MEAN, fold_remarks, mean_of_splits
from jaxmest.causal.learning import default_bounds, learn, learned_bounds
from jaxmest.causal.options import LearningOptions, Settings
from jaxmest.causal.reduced import Reducer, check_reduced
from jaxmest.causal.result import PointFit
from jaxmest.causal.sample import Sample, read_sample
from jaxmest.causal.small_fits import Contributions
from jaxmest.equations.targeting import PREDICTION_BOUNDS
from jaxmest.errors import DataError, check_choice, check_count, warn
from jaxmest.progress import progress_bar
from jaxmest.runtime import using_jax


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DoublyRobustFit(PointFit):
    """The result of `drtmle`. Its variance is that of the corrected influence function."""

    _score_means: np.ndarray
    _passes: int
    _converged: bool

    @property
    def score_means(self) -> pd.DataFrame:
        """Each arm's means of D, D_A and D_Y, in the outcome's units.

        Targeting drives them to zero. For the one-step estimator they are the terms that it
        adds (D) and subtracts (D_A, D_Y). With `repeats`, each is the largest of the splits.
        """
        return pd.DataFrame(self._score_means, list(ARMS), list(SCORES), copy=True)

    @property
    def iterations(self) -> int:
        """The targeting passes of the arm that took most."""
        return self._passes

    @property
    def converged(self) -> bool:
        """Whether targeting brought every score mean within the tolerance."""
        return self._converged

    def _refusal(self, kind: str) -> str | None:
        if kind == "influence":
            return None
        return (
            f'DR-TMLE has no {kind!r} variance. Its own, "influence", already allows for a '
            "wrong working model. For the sandwich, use tmle or aipw with parametric models."
        )


@dataclass(frozen=True)
class _Method:
    reduction: str
    reduced: Any
    correction: str
    tolerance: float | None
    max_iterations: int

    def __post_init__(self) -> None:
        check_choice("reduction", self.reduction, ("univariate", "bivariate"))
        check_choice("correction", self.correction, ("targeted", "one-step"))
        check_reduced(self.reduced)
        check_count("max_iterations", self.max_iterations)
        tolerance = self.tolerance
        if tolerance is not None and not (isinstance(tolerance, Real) and 0 < tolerance < np.inf):
            raise DataError(f"tolerance must be a positive number or None, not {tolerance!r}.")


class _Split(NamedTuple):
    arms: list[Corrected]
    predictions: pd.DataFrame
    bounded: int
    clipped: int


def _correct(
    method: _Method,
    sample: Sample,
    found: dict[str, np.ndarray],
    bounds: tuple[float, float] | None,
    folds: np.ndarray | None,
    seed: int,
    bar: Any,
) -> _Split:
    """Both arms of one split. They are corrected on [0, 1], and returned in the outcome's units."""
    seen, is_binomial = sample.is_seen & sample.has_weight, sample.family == "binomial"
    low, high = sample.y[seen].min(), sample.y[seen].max()
    low, high = (sample.levels or (0, 1)) if is_binomial else (low, high)
    span, tolerance = high - low, method.tolerance
    y = np.where(seen, (sample.y - low) / span, 0)
    raw = np.asarray(found.get("propensity", sample.propensity))
    e = raw if bounds is None else np.clip(raw, *bounds)
    # Fluctuated and reduced propensities need a floor, even where the initial ones have none.
    least, most = bounds or (0, 1)
    usual = default_bounds(sample)
    floors = {0: 1 - most or 1 - usual[1], 1: least or usual[0]}
    arms, is_clipped, weight = [], np.zeros(len(y), dtype=bool), np.zeros(len(y))
    for level, g in ((1, e), (0, 1 - e)):
        g = np.where(sample.has_weight, g * found.get(f"observed {level}", 1.0), 0.5)
        a, q = 1.0 * (seen & (sample.x == level)), found[f"outcome {level}"]
        q = q if is_binomial else (q - low) / span
        reducer = Reducer(method.reduced, sample.sampling, folds, seed)
        arm = Arm(a, y, min(floors[level], g.min()), method.reduction, reducer)
        if method.correction == "one-step":
            fit = arm.one_step(q, g)
        else:
            inside = np.clip(
                q, *((SMALLEST_MEAN, 1 - SMALLEST_MEAN) if is_binomial else PREDICTION_BOUNDS)
            )
            is_clipped |= inside != q
            fit = arm.targeted(inside, g, tolerance and tolerance / span, method.max_iterations)
        terms = Contributions(*(low + span * x for x in fit.contributions))
        means = span * fit.score_means
        arms.append(fit._replace(contributions=terms, q=low + span * fit.q, score_means=means))
        weight += a / g
        bar.update()
    columns = {"treatment": sample.x, "propensity": e, "weight": weight}
    if sample.observed is not None:
        columns["observed"] = np.where(sample.x == 1, found["observed 1"], found["observed 0"])
    predictions = pd.DataFrame(columns | {"y1": arms[0].q, "y0": arms[1].q}, sample.sampling.index)
    bounded, clipped = (int(x[sample.has_weight].sum()) for x in (e != raw, is_clipped))
    return _Split(arms, predictions, bounded, clipped)


def drtmle(
    data: Any,
    *,
    outcome: str,
    propensity: Any,
    reduction: str = "univariate",
    reduced: Any = "kernel",
    correction: str = "targeted",
    tolerance: float | None = None,
    max_iterations: int = 100,
    **options: Unpack[LearningOptions],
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
    method = _Method(reduction, reduced, correction, tolerance, max_iterations)
    settings = Settings.of(options)
    if settings.estimand != "ate":
        raise DataError(
            f'drtmle estimates the "ate" only, not {settings.estimand!r}. For the effect in one '
            "arm, use tmle or aipw."
        )
    if propensity is None:
        raise DataError('propensity must be a formula such as "X ~ Z", or known probabilities.')
    sample = read_sample(data, outcome, propensity, settings)
    with using_jax():
        learned = learn(sample, settings, ("propensity", "observed", "outcome"))
        bounds, splits = learned_bounds(sample, settings, learned.splits), []
        with progress_bar(2 * len(learned.splits), "Targeted arms") as bar:
            for repeat, found in enumerate(learned.splits):
                folds = None if learned.folds is None else learned.folds[repeat]
                splits.append(_correct(method, sample, found, bounds, folds, settings.seed, bar))
        terms = [[arm.contributions for arm in split.arms] for split in splits]
        effects = [sample.sampling.weight @ (one.value - zero.value) for one, zero in terms]
        means = np.array([[arm.score_means for arm in split.arms] for split in splits])
        means = np.take_along_axis(means, np.abs(means).argmax(axis=0)[None], axis=0)[0]
        passes = max(arm.passes for split in splits for arm in split.arms)
        converged = all(arm.converged for split in splits for arm in split.arms)
        bounded, clipped = max(x.bounded for x in splits), max(x.clipped for x in splits)
        learned, predictions = replace(learned, splits=[]), [x.predictions for x in splits]
        title = "DR-TMLE" if correction == "targeted" else "Corrected one-step estimator"
        fit = DoublyRobustFit._of(
            mean_of_splits(terms, sample, "ate"),
            "influence",
            _estimator=f"{title} ({reduction})",
            _effects=(*ARMS, "ate"),
            _models=(),
            _predict=lambda: learned.with_folds(predictions),
            _own_kinds={},
            _remarks=(
                *effect_remarks(sample.dropped, bounded, clipped),
                *fold_remarks(learned, effects),
                _score_remark(means, passes, converged),
            ),
            _learned=learned.tables,
            _sample=sample,
            n_bounded=bounded,
            n_clipped=clipped,
            _score_means=means,
            _passes=passes,
            _converged=converged,
        )
    if not converged:
        warn(
            f"DR-TMLE has not converged, so its intervals may not be valid. "
            f"{_score_remark(means, passes, True)} Raise max_iterations, tighten "
            "propensity_bounds, or use smoother learners."
        )
    return fit


def _score_remark(means: np.ndarray, passes: int, converged: bool) -> str:
    if not passes:
        return "A one-step correction lacks the targeted one's guarantee of valid intervals."
    largest = zip(SCORES, np.abs(means).max(axis=0), strict=True)
    sizes = ", ".join(f"{name} {size:.2g}" for name, size in largest)
    verdict = "" if converged else " They have not converged."
    return f"Largest score means after pass {passes}: {sizes}.{verdict}"
