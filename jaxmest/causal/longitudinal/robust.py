"""The variance of the efficient influence function, estimated as a counterfactual mean.

See section 3 and the appendix of Tran, Petersen, Schwab and van der Laan, Robust variance
estimation and inference for causal effect estimation. For regimens d and e, the covariance is
Cov(Q₁ᵈ, Q₁ᵉ) + E_d[Σₜ Zₜ], with Zₜ = 1{d and e agree up to t} Sₜ/Gₜ. Here Sₜ is the conditional
covariance of their residuals Qₜ₊₁ − Qₜ. No indicator of following d is left in Zₜ, so a history
that is rare under d counts even if nobody who has it followed d.
"""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from jaxmest.causal.longitudinal.backward import Course, Designs, Step
from jaxmest.causal.longitudinal.logistic import expit, fit_logistic, predict


def _bounded_regression(
    observed: np.ndarray,
    under: np.ndarray,
    response: np.ndarray,
    weight: np.ndarray,
    clever: np.ndarray | None = None,
) -> np.ndarray:
    """Logistic predictions within the response's range, targeted with `clever` as a weight."""
    low = np.where(weight > 0, response, np.inf).min(axis=-1, keepdims=True)
    span = np.where(weight > 0, response, -np.inf).max(axis=-1, keepdims=True) - low
    scaled = np.where(span > 0, (response - low) / np.where(span > 0, span, 1), 0.5)
    logit = predict(under, fit_logistic(observed, scaled, weight).coefficients)
    if clever is not None:
        intercept = np.ones((weight.shape[-1], 1))
        logit = logit + fit_logistic(intercept, scaled, weight * clever, logit).coefficients
    return low + span * expit(logit)


def _with_column(design: np.ndarray, column: np.ndarray) -> np.ndarray:
    return np.concatenate([design, column[..., None]], axis=-1)


def _targeted_sum(
    course: Course,
    steps: Sequence[Step],
    designs: Callable[[int], Designs],
    weight: np.ndarray,
    pair: tuple[int, int],
) -> np.ndarray:
    """E_d[Σₜ Zₜ] for each row's baseline, by one backward pass that carries the running sum."""
    d, e = pair
    periods, last = course.periods, len(course.periods) - 1
    agree = np.logical_and.accumulate([x.assigned[d] == x.assigned[e] for x in periods])
    y = course.y[periods[-1].uncensored & (weight > 0)]
    is_binary, total = bool(((y == 0) | (y == 1)).all()), None
    for time, period in reversed(list(enumerate(periods))):
        counts = agree[time] & period.at_risk
        if not counts.any():
            continue
        step, chance = steps[time], course.probability[time][d]
        fitted_on = weight * period.uncensored
        if time == last and is_binary:
            spread = step.fitted[d] * (1 - step.fitted[d])
        else:
            observed, under = designs(time)
            squares = step.residual[d] * step.residual[e]
            spread = _bounded_regression(observed, under[d], squares, fitted_on)
        here = spread / chance
        if total is not None:
            # The later terms are all divided by this G, which the outcome's terms may not capture.
            observed, under = designs(time)
            with_g = [_with_column(x, np.log(chance)) for x in (observed, under[d])]
            later, clever = period.after(total, 0.0), course.clever(time)[d]
            here += _bounded_regression(with_g[0], with_g[1], later, fitted_on, clever)
        total = counts * here
    return np.zeros_like(weight) if total is None else total


def robust_covariance(
    course: Course,
    steps: Sequence[Step],
    designs: Callable[[int], Designs],
    spread: np.ndarray,
    method: str = "tmle",
) -> np.ndarray:
    """The covariance of the regimens' scaled means, in the last two axes.

    Args:
        spread: What multiplies each row's influence value in the estimate.
        method: "tmle", or "ipw", which weights the followers' own squared residuals.
    """
    first, size = steps[0].fitted, (spread**2).sum(axis=-1, keepdims=True)
    weight = np.broadcast_to(spread**2 / size, first.shape[1:])
    centred = first - (course.weight * first).sum(axis=-1, keepdims=True)
    covariance = np.empty((*weight.shape[:-1], len(first), len(first)))
    for d, e in product(range(len(first)), repeat=2):
        if method == "tmle":
            later = _targeted_sum(course, steps, designs, weight, (d, e))
        else:
            parts = (course.clever(t)[[d, e]] * x.residual[[d, e]] for t, x in enumerate(steps))
            later = np.sum([part[0] * part[1] for part in parts], axis=0)
        covariance[..., d, e] = (size * weight * (centred[d] * centred[e] + later)).sum(axis=-1)
    return (covariance + covariance.swapaxes(-1, -2)) / 2


def convex_combination(influence: np.ndarray, robust: np.ndarray) -> np.ndarray:
    """α × influence + (1 − α) × robust, with α = |robust − influence| / (robust + influence)."""
    total = influence + robust
    alpha = np.abs(robust - influence) / np.where(total > 0, total, 1)
    return alpha * influence + (1 - alpha) * robust
