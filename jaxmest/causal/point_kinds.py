"""The variances for poor positivity, for one treatment: a course of one time point."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmest.causal.designs import counterfactual_matrix
from jaxmest.causal.longitudinal.backward import Course, Designs, Period, Step, bounded
from jaxmest.causal.longitudinal.designs import Features, orthonormal
from jaxmest.causal.longitudinal.kinds import Fitted, check_serves, positivity_kinds
from jaxmest.causal.longitudinal.logistic import logit
from jaxmest.causal.result import PointFit
from jaxmest.causal.sample import Sample
from jaxmest.data.formulas import fit_formula
from jaxmest.equations.point_treatment import EffectEquation
from jaxmest.equations.regimen_effects import RegimenMeans
from jaxmest.equations.targeting import OUTCOME_RANGE
from jaxmest.errors import DataError
from jaxmest.inference.kinds import VarianceKind
from jaxmest.inference.problem import Estimate
from jaxmest.inference.variance import Variance

_EFFECTS = ("mu1", "mu0", "ate")
_FINITE_LOGIT = (1e-15, 1 - 1e-15)


def _arms(estimate: Estimate) -> dict[str, np.ndarray]:
    """Under treatment and control: 1/G, and the predictions before and after any targeting."""
    equation = estimate.problem.traced.equation
    assert isinstance(equation, EffectEquation)

    def row(theta: Any, obs: Any) -> dict[str, Any]:
        assert equation.pseudo_outcomes is not None
        untargeted = theta | (equation.targeting.start() if equation.targeting else {})
        values = {
            "inverse": equation.study.unit(theta, obs).arm_weights,
            "fitted": equation.pseudo_outcomes(theta, obs),
            "initial": equation.pseudo_outcomes(untargeted, obs),
        }
        return {name: jnp.stack(pair) for name, pair in values.items()}

    return {name: values.T for name, values in estimate.per_row(row).items()}


def _fitted(estimate: Estimate, sample: Sample) -> Fitted:
    theta = estimate.problem.traced.layout.unravel(estimate.theta)
    ends = tuple(theta[OUTCOME_RANGE]) if OUTCOME_RANGE in theta else sample.levels
    low, high = ends or (0.0, 1.0)
    arms, seen = _arms(estimate), sample.is_seen
    y, fitted, initial = (
        (x - low) / (high - low) for x in (sample.y, arms["fitted"], arms["initial"])
    )
    y, everyone = np.where(seen, y, 0.0), np.ones(len(y), dtype=bool)
    assigned = np.stack([everyone, ~everyone])
    period = Period(everyone, seen, None, assigned, seen & (assigned == (sample.x == 1)))
    probability = bounded(1 / arms["inverse"], None)
    effects = RegimenMeans(_EFFECTS[:2])
    course = Course([period], [probability], y, ends, sample.sampling.weight, effects)
    residual = seen * (y - np.where(sample.x == 1, *fitted))
    step = Step(logit(np.clip(initial, *_FINITE_LOGIT)), fitted, np.stack([residual] * 2))

    @cache
    def designs(time: int) -> Designs:
        formula, factual = fit_formula(sample.outcome, sample.frame)
        under = [counterfactual_matrix(sample, formula, factual, arm) for arm in (1, 0)]
        found = Features(formula.names, Designs(factual, under))
        return orthonormal(found, seen & sample.has_weight, "outcome")[1]

    return Fitted(course, [step], _EFFECTS, designs, lambda: [step.initial])


def point_kinds(title: str, sample: Sample, estimand: str) -> dict[str, VarianceKind]:
    """The kinds "robust", "convex" and "targeting-bootstrap", for the estimator with this title."""

    def prepare(estimate: Estimate, kind: str) -> Fitted:
        check_serves(kind, title.lower())
        if estimand != "ate":
            raise DataError(
                f'The {kind!r} variance is derived for estimand="ate", not {estimand!r}. '
                'Use "influence", or "bootstrap" with parametric models.'
            )
        if kind == "targeting-bootstrap" and sample.family == "poisson":
            raise DataError(
                'The targeting bootstrap needs a bounded outcome. Use family="gaussian", which '
                'scales the counts by their range, or the "robust" variance.'
            )
        return _fitted(estimate, sample)

    return positivity_kinds(prepare)


def kinds_of_splits(fits: Sequence[PointFit]) -> dict[str, VarianceKind]:
    """For the mean of several splits' estimates: the mean of their variances, which bounds its."""

    def averaged(kind: str) -> VarianceKind:
        def variance(estimate: Estimate, **options: Any) -> Variance:
            parts, count = [fit.with_variance(kind, **options) for fit in fits], len(_EFFECTS)
            vcov = np.mean([part.vcov[-count:, -count:] for part in parts], axis=0)
            notes = dict.fromkeys(note for part in parts for note in part._variance.notes)
            return Variance(kind, vcov, notes=tuple(notes))

        return variance

    return {kind: averaged(kind) for kind in fits[0]._own_kinds}
