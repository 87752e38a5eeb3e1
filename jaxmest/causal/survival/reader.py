"""A frame and formulas, read as a study of the time to an event."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.causal.core.nuisance import Features, Means
from jaxmest.causal.core.reading import (
    Propensity,
    TreatmentOptions,
    formula_features,
    is_formula,
    known_propensities,
    read_arms,
    treatment_name,
    with_known,
)
from jaxmest.causal.survival.event_codes import EventCoding
from jaxmest.causal.survival.event_times import EventColumns
from jaxmest.causal.survival.sample import SurvivalStudy
from jaxmest.data.complete import complete_rows
from jaxmest.data.formula.formulas import Formula, model_frame
from jaxmest.data.formula.scope import Scope
from jaxmest.data.frames import as_frame, column
from jaxmest.data.frames.types import Context, Level
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.equations.causal.options import PropensityOptions
from jaxmest.equations.causal.treatment_spec import TreatmentSpec
from jaxmest.errors import DataError, check_choice, warn

_MODELS = {
    "aipw": ("propensity", "outcome", "censoring"),
    "ipw": ("propensity",),
    "gcomp": ("outcome",),
}


@dataclass(frozen=True, eq=False)
class EventOptions:
    """The event, and the times at which its risk is wanted. `jm.survival` describes the options."""

    time: str
    event: str
    cause: Level | None
    censored: Level | Sequence[Level] | None
    times: float | Sequence[float] | None
    restricted_mean: float | None


def _formulas(
    estimator: str, frame: pd.DataFrame, columns: EventColumns, treatment: str | None, **given: Any
) -> tuple[str, dict[str, Formula]]:
    """The treatment's column, and the formulas that the estimator uses."""
    used = _MODELS[estimator]
    if "propensity" in used and given["propensity"] is None:
        raise DataError(
            f'{estimator} needs propensity: a formula such as "a ~ x", or known probabilities. '
            'For no adjustment, write "a ~ 1".'
        )
    if "outcome" in used and given["outcome"] is None:
        raise DataError(
            f'{estimator} needs outcome: the covariates of a Cox model, such as "~ a + x". '
            'estimator="ipw" needs none.'
        )
    of_treatment = replace(columns, scope=columns.scope.beside(treatment=treatment))
    formulas = {
        role: (of_treatment if role == "propensity" else columns).model(text, frame, role)
        for role, text in given.items()
        if (is_formula(text, frame) if role == "propensity" else text is not None)
    }
    name = treatment_name(formulas.get("propensity"), treatment)
    column(frame, name, "the treatment")
    if name in (columns.time.response_name, *columns.event.columns):
        raise DataError(f"{name!r} cannot be both the treatment and part of the outcome.")
    if "outcome" in used and name not in formulas["outcome"].covariates:
        raise DataError(
            f"The treatment {name!r} is missing from the outcome formula {given['outcome']!r}. "
            "Add it."
        )
    if "censoring" in formulas and not formulas["censoring"].covariates:
        raise DataError(
            "The censoring formula has no covariate. Leave it out, and each arm has a hazard of "
            "censoring of its own."
        )
    if estimator == "ipw" and "censoring" in formulas:
        warn(
            "The censoring model is not used: weighted curves take censoring to be independent "
            'within each arm. To allow for its covariates, use estimator="aipw".'
        )
    return name, {role: formula for role, formula in formulas.items() if role in used}


def read_survival(
    estimator: str,
    data: Any,
    outcome: str | None,
    censoring: str | None,
    events: EventOptions,
    weighting: PropensityOptions[Propensity],
    compared: TreatmentOptions,
    sampled: SamplingOptions,
    context: Context | None,
    jit: bool | None,
) -> SurvivalStudy:
    """Check and code everything that `survival` reads."""
    check_choice("estimator", estimator, _MODELS)
    frame, propensity = as_frame(data), weighting.propensity
    coding = EventCoding.of(events.cause, events.censored, others_compete=True)
    scope = Scope(context, vars(sampled)).beside(
        propensity=None if is_formula(propensity, frame) else propensity
    )
    columns = EventColumns.of(frame, events.time, events.event, None, scope)
    given = {"propensity": propensity, "outcome": outcome, "censoring": censoring}
    name, formulas = _formulas(estimator, frame, columns, compared.treatment, **given)
    remarks = [
        f"The {role} model is not used by this estimator."
        for role, text in given.items()
        if text is not None and role not in _MODELS[estimator]
    ]

    frame, known = with_known(frame, None if estimator == "gcomp" else propensity)
    parsed = list(formulas.values())
    used = [name, *(x for formula in (*columns.formulas, *parsed) for x in formula.columns)]
    rows = complete_rows(frame, [*used, *known.values()], sampled, context)
    frame, sampling = rows.frame, rows.sampling
    working = model_frame(frame, [*parsed, replace(columns.time, reads={name: (name,)})])
    arms = read_arms(working, frame[name], compared, parsed, sampling)
    follow_up = columns.read(frame, sampling, coding)

    is_censored = (follow_up.cause == 0) & (sampling.weight > 0)
    if "censoring" in formulas and not (follow_up.time[is_censored] < follow_up.time.max()).any():
        remarks.append("Nobody was censored before the end, so the censoring model is not used.")
        del formulas["censoring"]
    changes = [{name: value} for value in arms.values]
    features = {x: formula_features(formulas[x], working, sampling, changes) for x in formulas}
    model: Features | Means | None = features.pop("propensity", None)
    if known:
        model = known_propensities(frame, known, arms, sampling)
    spec = TreatmentSpec(estimator, arms.treatment, propensity_bounds=weighting.propensity_bounds)
    sample = SurvivalStudy.of(spec, arms.arm, follow_up, sampling, model, features)
    for arm in sample.treatment.arms:
        if not np.any(follow_up.cause[arms.arm == arm] == 1):
            count = int(sampling.counts @ (arms.arm == arm))
            raise DataError(
                f"There are no events among the {count:,} rows of {sample.arm_name(arm)} of "
                f"{name!r}, so its risk has no standard error and its hazard ratio is zero. Check "
                "the coding, or merge or leave out that arm."
            )
    if follow_up.competing:
        own, *others = follow_up.labels
        remarks.append(f"Risks of cause {own}, with {', '.join(others)} competing.")
    subject = columns.subject(follow_up) | {"treatment": compared.described(name)}
    sample = replace(sample, dropped=rows.dropped, subject=subject, jit=jit, remarks=tuple(remarks))
    return sample.at(events.times, events.restricted_mean)
