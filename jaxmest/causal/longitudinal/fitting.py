"""From a cohort to its solved stack and result."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxmest.causal.longitudinal.backward import Course, Designs, Step, backward_pass, bounded
from jaxmest.causal.longitudinal.cohort import Cohort
from jaxmest.causal.longitudinal.designs import features, orthonormal
from jaxmest.causal.longitudinal.kinds import Fitted, check_serves, positivity_kinds
from jaxmest.causal.longitudinal.models import (
    Assignment,
    Learning,
    Model,
    fit_assignment,
    outcome_models,
)
from jaxmest.causal.longitudinal.positivity import positivity_table, warn_of_poor_positivity
from jaxmest.causal.longitudinal.result import LongitudinalFit
from jaxmest.causal.longitudinal.stack import Stack
from jaxmest.causal.separation import check_not_determined
from jaxmest.equations.longitudinal_stack import targeting_key
from jaxmest.equations.regimen_effects import RegimenEffects, in_own_units
from jaxmest.errors import PositivityWarning, listed, warn
from jaxmest.inference.problem import Estimate
from jaxmest.runtime import using_jax

_TITLES = {
    "tmle": "Longitudinal TMLE",
    "modified_tmle": "Modified longitudinal TMLE",
    "aipw": "Longitudinal AIPW",
    "ipw": "Longitudinal IPW",
    "gcomp": "Sequential g-computation",
}
_DEFAULT_BOUND = 0.01


@dataclass(frozen=True)
class _Regressions:
    """An estimator's backward pass, and what the variances for poor positivity read of it."""

    cohort: Cohort
    course: Course
    learning: Learning
    models: Sequence[Model]
    estimator: str
    _passes: dict[str, list[Step]] = field(default_factory=dict)

    def _pass(self, estimator: str) -> list[Step]:
        if estimator not in self._passes:
            self._passes[estimator] = backward_pass(
                self.course,
                lambda time, regimens, response: self.models[time].regress(regimens, response),
                estimator,
                held_out=self.learning.held_out,
                exact=True,
            )
        return self._passes[estimator]

    @property
    def steps(self) -> list[Step]:
        return self._pass(self.estimator) if self.models else []

    def _untargeted(self) -> list[np.ndarray]:
        steps = self._pass("gcomp") if self.estimator == "tmle" else self.steps
        return [step.initial for step in steps]

    @cached_property
    def _designs(self) -> list[Designs]:
        formulas = self.cohort.plan.outcome
        return [
            orthonormal(features(self.cohort, formulas[time], time), model.rows, model.key)[1]
            if model.columns is None
            else model.designs
            for time, model in enumerate(self.models)
        ]

    def prepare(self, estimate: Estimate, kind: str) -> Fitted:
        check_serves(kind, self.estimator)
        names = self.course.effects.names
        return Fitted(self.course, self.steps, names, lambda t: self._designs[t], self._untargeted)

    def predictions(self) -> pd.DataFrame:
        course, columns = self.course, {}
        for time, period in enumerate(course.periods):
            values = {"probability": course.probability[time], "weight": course.clever(time)}
            if self.steps:
                values["outcome"] = in_own_units(self.steps[time].fitted, course.ends)
            for quantity, array in values.items():
                for regimen, row in zip(course.effects.regimens, array, strict=True):
                    columns[quantity, regimen, time] = np.where(period.at_risk, row, np.nan)
        table = pd.DataFrame(columns, index=self.cohort.sampling.index)
        return table.rename_axis(columns=["quantity", "regimen", "time"]).sort_index(axis=1)


def _default_bounds(cohort: Cohort) -> tuple[float, float]:
    """0.01, or less where a regimen is so seldom followed that it would catch ordinary rows."""
    weight = cohort.sampling.weight
    shares = [(x.follows @ weight).min() / (x.at_risk @ weight) for x in cohort.periods]
    return min(_DEFAULT_BOUND, float(min(shares)) / 10), 1.0


def _report_limits(assignment: Assignment, regressions: _Regressions) -> None:
    def terms(models: Sequence[Model]) -> list[str]:
        return [f"{model.key}[{name}]" for model in models for name in model.diverging]

    mechanisms = [x.model for time in assignment.mechanisms for x in time]
    if found := terms([model for model in mechanisms if model.role == "propensity"]):
        warn(
            f"Positivity may fail: in the rows picked out by {listed(found)}, everyone got the "
            "same treatment, so the other one rests on extrapolation. If treatment never stops "
            "once it starts, pass stays_on=True.",
            PositivityWarning,
        )
    found = terms([x for x in (*mechanisms, *regressions.models) if x.role != "propensity"])
    for time, step in enumerate(regressions.steps):
        if any(root.drift is not None for root in step.fluctuations):
            found.append(targeting_key(time))
    if found:
        warn(
            f"The estimates of {listed(found)} are infinite, as when a category or a regimen's "
            "followers have no events or only events. The effects are their limit."
        )


def _remarks(assignment: Assignment, regressions: _Regressions, raw: np.ndarray) -> tuple[str, ...]:
    course, folds = regressions.course, regressions.learning.folds
    follows = np.array([period.follows for period in course.periods]) & (course.weight > 0)
    counts = {
        "Followers' cumulative probabilities moved to their bounds": int(
            (follows & (raw != np.array(course.probability))).sum()
        ),
        "Learned predictions clipped to the outcome's range": sum(
            step.clipped for step in regressions.steps
        ),
    }
    remarks = [f"{text}: {count:,}." for text, count in counts.items() if count]
    if assignment.constant:
        remarks.append(f"Not modelled, as they do not vary: {listed(assignment.constant)}.")
    if folds is not None:
        remarks.append(f"Cross-fitted in {folds.max() + 1} folds.")
    return tuple(remarks)


def fit_regimens(
    cohort: Cohort,
    effects: RegimenEffects,
    estimator: str,
    learning: Learning,
    bounds: tuple[float, float] | None,
) -> LongitudinalFit:
    sampling, is_learned = cohort.sampling, learning.is_used
    assignment = fit_assignment(cohort, learning)
    for model, *_ in assignment.mechanisms[0][:1]:
        if model.role == "propensity" and model.diverging:
            chance = assignment.factors[0][0]
            check_not_determined(chance, sampling.weight, tuple(model.diverging))
    if bounds is None and is_learned:
        bounds = _default_bounds(cohort)
    raw = np.cumprod(assignment.factors, axis=0)
    probability = list(bounded(raw, bounds))
    course = Course(cohort.periods, probability, cohort.y, cohort.ends, sampling.weight, effects)
    models = [] if estimator == "ipw" else outcome_models(cohort, learning)
    if "outcome" not in learning.learners:
        cohort = replace(cohort, frame=pd.DataFrame())
    regressions = _Regressions(cohort, course, learning, models, estimator)

    stack = Stack(course, estimator)
    if estimator != "gcomp":
        stack.add_assignment(assignment, is_learned=is_learned)
    stack.add_steps(regressions.steps, None if is_learned else models)
    stack.add_effects(regressions.steps)
    estimate = stack.estimate(sampling, bounds)

    _report_limits(assignment, regressions)
    table = positivity_table(course, list(raw), sampling)
    if estimator != "gcomp":
        warn_of_poor_positivity(table, estimator, bool(sampling.clusters))
    with using_jax():
        return LongitudinalFit._of(
            estimate,
            "influence" if is_learned else "sandwich",
            _estimator=_TITLES[estimator],
            _effects=effects.names,
            _models=tuple(path[0] for path in stack.transforms),
            _predict=regressions.predictions,
            _own_kinds=positivity_kinds(regressions.prepare),
            _remarks=_remarks(assignment, regressions, raw),
            _positivity=table,
            _is_learned=is_learned,
        )
