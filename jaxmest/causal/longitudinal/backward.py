"""The backward pass of sequential regression and targeting, one block at a time.

Arrays have rows last, after any axis of data sets. One for each regimen has regimens first.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmest.causal.longitudinal.logistic import Root, expit, fit_logistic, predict
from jaxmest.equations.longitudinal_stack import LEAST_PROBABILITY, TARGETED
from jaxmest.equations.regimen_effects import Ends, RegimenEffects, RegimenMeans, in_own_units


@dataclass(frozen=True)
class Period:
    """Everyone at one time point.

    Attributes:
        uncensored: At risk, and not censored at this time.
        event: Whether the outcome occurred before the next time; None if it cannot.
        assigned: Each regimen's treatment.
        follows: Uncensored, and treated as each regimen says so far.
    """

    at_risk: np.ndarray
    uncensored: np.ndarray
    event: np.ndarray | None
    assigned: np.ndarray
    follows: np.ndarray

    def after(self, later: np.ndarray, if_event: float = 1.0) -> np.ndarray:
        """The next time's values, as the response of this time's regression."""
        return later if self.event is None else np.where(self.event, if_event, later)


class Designs(NamedTuple):
    """A regression's design as observed and under each regimen."""

    observed: np.ndarray
    under: Sequence[np.ndarray]


@dataclass(frozen=True)
class Course:
    """What every estimator starts from.

    Attributes:
        probability: For each time, every regimen's cumulative probability after bounding.
        y: The last outcome, scaled to [0, 1] from `ends`.
        weight: Each row's share of the sample.
    """

    periods: Sequence[Period]
    probability: Sequence[np.ndarray]
    y: np.ndarray
    ends: Ends
    weight: np.ndarray
    effects: RegimenEffects

    def clever(self, time: int) -> np.ndarray:
        """H: one over the cumulative probability for a follower, else zero."""
        return self.periods[time].follows / self.probability[time]


def bounded(probability: np.ndarray, bounds: tuple[float, float] | None) -> np.ndarray:
    low, high = bounds or (0.0, 1.0)
    return np.clip(probability, max(low, LEAST_PROBABILITY), high)


class Regressed(NamedTuple):
    """Logit predictions at the observed treatments, and under the regimens that were asked for."""

    observed: np.ndarray
    under: Sequence[np.ndarray]
    root: Root | None = None
    clipped: int = 0


Regress = Callable[[int, Sequence[int], np.ndarray], Regressed]


def logistic_regressions(course: Course, designs: Callable[[int], Designs]) -> Regress:
    def regress(time: int, regimens: Sequence[int], response: np.ndarray) -> Regressed:
        observed, under = designs(time)
        weight = course.weight * course.periods[time].uncensored
        root = fit_logistic(observed, response, weight)
        logits = [predict(under[at], root.coefficients) for at in regimens]
        return Regressed(predict(observed, root.coefficients), logits, root)

    return regress


@dataclass(frozen=True)
class Step:
    """One time point's fits.

    Attributes:
        initial: Each regimen's logit Q, before targeting.
        fitted: Its Q, after any targeting.
        residual: The next Q less this one at the treatments that were received.
        regressions: One for each regimen, or one for all at the last time.
        fluctuations: One for each group of regimens that are targeted together.
    """

    initial: np.ndarray
    fitted: np.ndarray
    residual: np.ndarray
    regressions: Sequence[Root | None] = ()
    fluctuations: Sequence[Root] = ()
    clipped: int = 0


def _fluctuations(
    course: Course, time: int, initial: np.ndarray, later: np.ndarray, exact: bool
) -> list[Root]:
    effects, weight = course.effects, course.weight * course.clever(time)
    roots = []
    for regimens, columns in effects.targeted_together:
        design = np.repeat(effects.design[np.ix_(regimens, columns)], weight.shape[-1], axis=0)
        pooled = [(later[at], effects.weights[at] * weight[at], initial[at]) for at in regimens]
        stacked = (np.concatenate(parts, axis=-1) for parts in zip(*pooled, strict=True))
        roots.append(fit_logistic(design, *stacked, exact=exact))
    return roots


def backward_pass(
    course: Course,
    regress: Regress,
    estimator: str,
    *,
    held_out: Callable[[np.ndarray], np.ndarray] = lambda values: values,
    exact: bool = False,
) -> list[Step]:
    """Regress, and target if the estimator does, from the last time point to the first.

    Args:
        held_out: With cross-fitting, `regress` runs one chain of regressions for each fold,
            along a leading axis. This picks for each row the chain that never saw it.
    """
    count, last = len(course.effects.regimens), len(course.periods) - 1
    chains, fitted = [course.y] * count, np.stack([course.y] * count)
    steps: list[Step] = []
    for time, period in reversed(list(enumerate(course.periods))):
        groups = [list(range(count))] if time == last else [[at] for at in range(count)]
        fits = [regress(time, group, period.after(chains[group[0]])) for group in groups]
        logits = [under for fit in fits for under in fit.under]
        observed = np.stack([held_out(fit.observed) for fit in fits for _ in fit.under])
        initial, later = np.stack([held_out(x) for x in logits]), period.after(fitted)
        shifts, roots = np.zeros((*initial.shape[:-1], 1)), []
        if estimator in TARGETED:
            roots = _fluctuations(course, time, initial, later, exact)
            epsilon = np.concatenate([root.coefficients for root in roots], axis=-1)
            shifts = (course.effects.design @ epsilon.T)[..., None]
        fitted = expit(initial + shifts)
        carried = shifts if estimator == "tmle" else np.zeros(count)
        chains = [expit(x + shift) for x, shift in zip(logits, carried, strict=True)]
        residual = period.uncensored * (later - expit(observed + shifts))
        clipped = sum(fit.clipped for fit in fits)
        steps.insert(0, Step(initial, fitted, residual, [x.root for x in fits], roots, clipped))
    return steps


def augmented(course: Course, steps: Sequence[Step]) -> np.ndarray:
    """Q₁ + Σₜ Hₜ(Qₜ₊₁ − Qₜ), whose mean is AIPW's and whose spread is the influence function's."""
    return steps[0].fitted + sum(course.clever(t) * x.residual for t, x in enumerate(steps))


def inverse_weighted(course: Course) -> tuple[np.ndarray, np.ndarray]:
    """H times the outcome, and H, at the time when the outcome became known."""
    mass = course.clever(len(course.periods) - 1)
    events = sum(
        course.clever(time) * period.event
        for time, period in enumerate(course.periods)
        if period.event is not None
    )
    return mass * course.y + events, mass + events


def reported(course: Course, means: np.ndarray, mass: np.ndarray | float = 1.0) -> np.ndarray:
    """The effects for the regimens' scaled means, which lie along the last axis."""
    effects = course.effects
    if isinstance(effects, RegimenMeans):
        return in_own_units(means, course.ends) @ effects.contrasts.T
    weight = effects.weights * mass
    if effects.link == "logit":
        weights = np.broadcast_to(weight, means.shape)
        return fit_logistic(effects.design, means, weights, exact=True).coefficients
    weighted = effects.design.T * weight
    return in_own_units(means, course.ends) @ np.linalg.solve(weighted @ effects.design, weighted).T


def sensitivity(course: Course, estimates: np.ndarray) -> np.ndarray:
    """The derivative of `reported` with respect to the means."""
    effects = course.effects
    span = 1.0 if course.ends is None else course.ends[1] - course.ends[0]
    if isinstance(effects, RegimenMeans):
        return span * effects.contrasts
    weighted = effects.design.T * effects.weights
    if effects.link == "identity":
        return span * np.linalg.solve(weighted @ effects.design, weighted)
    mean = expit(effects.design @ estimates)
    return np.linalg.solve((weighted * mean * (1 - mean)) @ effects.design, weighted)
