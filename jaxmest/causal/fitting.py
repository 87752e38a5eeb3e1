"""From a sample's working models to a solved stack and its result."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.causal.designs import RESPONSE, TREATMENT, learned_model, model_design, spans_arms
from jaxmest.causal.options import Settings
from jaxmest.causal.overlap import warn_of_poor_overlap
from jaxmest.causal.point_kinds import point_kinds
from jaxmest.causal.result import PointFit
from jaxmest.causal.sample import Sample
from jaxmest.causal.separation import check_not_determined, report_limits, solve_to_the_limit
from jaxmest.data.formulas import Formula
from jaxmest.data.orthonormal import Orthonormal
from jaxmest.data.table import Table, as_table
from jaxmest.equations.effects import known_propensity
from jaxmest.equations.families import LOGISTIC, Family, outcome_family, propensity_family
from jaxmest.equations.inputs import Design, Variable
from jaxmest.equations.point_treatment import EffectEquation
from jaxmest.equations.targeting import PREDICTION_BOUNDS
from jaxmest.equations.working_models import (
    PointTreatment,
    Regression,
    WorkingModel,
    checked_bounds,
)
from jaxmest.errors import warn
from jaxmest.inference.problem import Estimate, join
from jaxmest.inference.solving import solve_problem
from jaxmest.inference.tracing import TracedEquation, trace_equation
from jaxmest.runtime import using_jax


@dataclass(frozen=True)
class Estimator:
    """What sets one estimator apart. `stack` takes the study and a ridge for targeting."""

    title: str
    stack: Callable[[PointTreatment, float], EffectEquation]
    has_outcome_model: bool = True
    needs_main_effects: bool = False
    takes_learners: bool = False
    is_targeted: bool = False


@dataclass
class WorkingModels:
    """The working models by name, the arrays that they read, and their designs' columns."""

    arrays: dict[str, np.ndarray]
    models: dict[str, WorkingModel] = field(default_factory=dict)
    columns: dict[str, Orthonormal] = field(default_factory=dict)


def _working_models(
    estimator: Estimator, sample: Sample, settings: Settings, learned: Mapping[str, np.ndarray]
) -> WorkingModels:
    found = WorkingModels({TREATMENT: sample.x, RESPONSE: sample.y, **learned})

    def add(formula: Formula, family: Family, fitted_on: np.ndarray) -> None:
        name = formula.role
        if name in learned or f"{name} 1" in learned:
            found.models[name] = learned_model(name, sample.family)
            return
        design = model_design(sample, formula, fitted_on, settings.estimand)
        found.arrays |= design.arrays
        found.models[name] = Regression(name, Design(design.row), family)
        found.columns[name] = design.columns
        if name == "outcome" and estimator.needs_main_effects and not spans_arms(sample, design):
            warn(
                "Weighted regression is doubly robust only with an intercept and a main effect "
                f"of the treatment. Add them to {formula.text!r}, or use aipw or tmle."
            )

    link = propensity_family(settings.propensity_link)
    if isinstance(sample.propensity, Formula):
        add(sample.propensity, link, sample.has_weight)
    elif sample.propensity is not None:
        found.arrays["propensity"] = sample.propensity
        found.models["propensity"] = known_propensity("propensity")
    if sample.observed is not None:
        add(sample.observed, LOGISTIC, sample.has_weight)
    if estimator.has_outcome_model:
        add(sample.outcome, outcome_family(sample.family), sample.has_weight & sample.is_seen)
    return found


_TRACES: dict[Hashable, TracedEquation] = {}
_MOST_TRACES = 32


def _traced(recipe: Hashable, equation: EffectEquation, table: Table) -> TracedEquation:
    """Tracing is most of a small fit. This ψ holds no user code, so `recipe` settles its trace."""
    if (traced := _TRACES.get(recipe)) is None:
        if len(_TRACES) >= _MOST_TRACES:
            _TRACES.clear()
        traced = trace_equation(equation, None, table)
        _TRACES[recipe] = replace(traced, table=traced.table.abstract())
    return replace(traced, table=table)


def _solve(
    estimator: Estimator,
    sample: Sample,
    settings: Settings,
    working: WorkingModels,
    ridges: Mapping[str, float],
) -> Estimate:
    models: dict[str, Any] = {
        name: replace(model, ridge=ridges.get(name, 0.0))
        if isinstance(model, Regression)
        else model
        for name, model in working.models.items()
    }
    study = PointTreatment(
        TREATMENT,
        Variable(RESPONSE, "outcome"),
        outcome_family(sample.family),
        models.get("propensity"),
        models.get("outcome"),
        models.get("observed"),
        settings.estimand,
        checked_bounds(settings.propensity_bounds),
        sample.levels,
    )
    targeting_ridge = max((x for name, x in ridges.items() if name not in models), default=0.0)
    equation = estimator.stack(study, targeting_ridge)
    labels = {(name,): columns.names for name, columns in working.columns.items()}
    equation = replace(equation, labels={**equation.labels, **labels})
    recipe: Any = (
        estimator,
        sample.family,
        settings.propensity_link,
        (study.estimand, study.propensity_bounds, study.levels),
        tuple((name, type(model)) for name, model in models.items()),
        tuple(ridges.items()),
        tuple((path, tuple(names)) for path, names in labels.items()),
        tuple((name, array.shape, array.dtype) for name, array in working.arrays.items()),
        # A known propensity is checked inside ψ, and a learned one is bounded there instead.
        isinstance(sample.propensity, Formula),
    )
    traced = _traced(recipe, equation, as_table(working.arrays))
    transforms = {(name,): columns.transform for name, columns in working.columns.items()}
    return solve_problem(join(traced, sample.sampling, designs=transforms))


def _equation(estimate: Estimate) -> EffectEquation:
    equation = estimate.problem.traced.equation
    assert isinstance(equation, EffectEquation)
    return equation


def _predictions(estimate: Estimate) -> pd.DataFrame:
    equation = _equation(estimate)
    study = equation.study

    def row(theta: Any, obs: Any) -> dict[str, Any]:
        unit = study.unit(theta, obs)
        values = {"treatment": unit.x}
        if study.propensity is not None:
            values |= {"propensity": unit.e, "weight": unit.weight}
        if study.observed is not None:
            values["observed"] = study.observed.mean(theta, obs)
        if equation.pseudo_outcomes is not None:
            values["y1"], values["y0"] = equation.pseudo_outcomes(theta, obs)
        return values

    return pd.DataFrame(estimate.per_row(row), index=estimate.problem.sampling.index, copy=True)


def _before_clipping(
    estimate: Estimate, learned: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The unbounded propensities, and whether TMLE clips a row's initial predictions."""
    study, targeting = _equation(estimate).study, _equation(estimate).targeting
    if "propensity" in learned and not (targeting and targeting.held(study)):
        return {"propensity": learned["propensity"]}

    def row(theta: Any, obs: Any) -> dict[str, Any]:
        values = {}
        if study.propensity is not None:
            values["propensity"] = study.propensity.mean(theta, obs)
        if targeting is not None and targeting.held(study):
            low, high = PREDICTION_BOUNDS
            y1, y0 = (targeting.initial(study, theta, arm) for arm in study.arms(obs))
            values["is_clipped"] = (y1 < low) | (y0 < low) | (y1 > high) | (y0 > high)
        return values

    return estimate.per_row(row) if study.propensity is not None else {}


def effect_remarks(dropped: int, bounded: int, clipped: int) -> tuple[str, ...]:
    remarks = {
        "Incomplete rows dropped": dropped,
        "Propensities moved to their bounds": bounded,
        "Rows with an initial prediction clipped to the outcome's range": clipped,
    }
    return tuple(f"{text}: {count:,}." for text, count in remarks.items() if count)


def fit_effect(
    estimator: Estimator,
    sample: Sample,
    settings: Settings,
    learned: Mapping[str, np.ndarray] | None = None,
) -> PointFit:
    """Solve the stack. `learned` holds the predictions of models that were fitted outside it."""
    with using_jax():
        working = _working_models(estimator, sample, settings, learned or {})
        estimate, diverging = solve_to_the_limit(
            lambda ridges: _solve(estimator, sample, settings, working, ridges)
        )
        working.arrays.clear()
        raw, bounded = _before_clipping(estimate, learned or {}), 0
        bounds = _equation(estimate).study.propensity_bounds
        if "propensity" in diverging:
            check_not_determined(raw["propensity"], sample.sampling.weight, diverging["propensity"])
        elif "propensity" in raw and bounds is None:
            warn_of_poor_overlap(sample, raw["propensity"], settings.estimand)
        report_limits(diverging)
        if "propensity" in raw and bounds is not None:
            is_bounded = raw["propensity"] != np.clip(raw["propensity"], *bounds)
            bounded = int(is_bounded[sample.has_weight].sum())
        clipped = int(raw["is_clipped"][sample.has_weight].sum()) if "is_clipped" in raw else 0
        return PointFit._of(
            estimate,
            "sandwich" if learned is None else "influence",
            _estimator=estimator.title,
            _effects=("mu1", "mu0", settings.estimand),
            _models=tuple(working.columns),
            _predict=lambda: _predictions(estimate),
            _own_kinds=point_kinds(estimator.title, sample, settings.estimand),
            _remarks=effect_remarks(sample.dropped, bounded, clipped),
            _sample=sample,
            n_bounded=bounded,
            n_clipped=clipped,
        )
