"""A frame and formulas, read as a study of the time to an event."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.causal.event_codes import EventCoding
from jaxmest.causal.event_times import EventColumns
from jaxmest.causal.nuisance import Features, Means
from jaxmest.causal.point import PointSample
from jaxmest.causal.point_reader import (
    Propensity,
    TreatmentOptions,
    is_formula,
    known_columns,
    known_propensities,
    several_arms,
    treatment_name,
    two_arms,
)
from jaxmest.causal.reading import formula_features, spells_out
from jaxmest.causal.survival import SurvivalSample
from jaxmest.data.complete import complete_rows
from jaxmest.data.formula_scope import Scope
from jaxmest.data.formulas import Formula, model_frame
from jaxmest.data.frames import as_frame, column
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.data.types import Context, Level
from jaxmest.equations.causal.options import PropensityOptions
from jaxmest.equations.causal.treatment import level_label
from jaxmest.equations.regression.families import LOGISTIC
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
    if "propensity" in formulas and name in formulas["propensity"].covariates:
        raise DataError(f"{name!r} is on both sides of the propensity formula. Remove it there.")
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
) -> SurvivalSample:
    """Check and code everything that `survival` reads."""
    propensity, treated, reference = weighting.propensity, compared.treated, compared.reference
    check_choice("estimator", estimator, _MODELS)
    if treated is not None and reference is not None:
        raise DataError("Give one of treated= and reference=. Each says what is compared.")
    frame = as_frame(data)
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

    # Known propensities join the frame, so that they leave with incomplete rows.
    is_known = estimator != "gcomp" and "propensity" not in formulas
    known = known_columns(frame, propensity) if is_known else {}
    labels = {arm: "the known propensity" + ("" if arm is None else f" of {arm}") for arm in known}
    frame = frame.assign(**{labels[arm]: x for arm, x in known.items()}) if known else frame
    parsed = list(formulas.values())
    used = [name, *(x for formula in (*columns.formulas, *parsed) for x in formula.columns)]
    rows = complete_rows(frame, [*used, *labels.values()], sampled, context)
    frame, sampling = rows.frame, rows.sampling
    working = model_frame(frame, [*parsed, replace(columns.time, reads={name: (name,)})])
    if reference is not None:
        arms = several_arms(working, frame[name], reference)
    else:
        arms = two_arms(working, frame[name], treated, spells_out(parsed, name))
    follow_up = columns.read(frame, sampling, coding)

    is_censored = (follow_up.cause == 0) & (sampling.weight > 0)
    if "censoring" in formulas and not (follow_up.time[is_censored] < follow_up.time.max()).any():
        remarks.append("Nobody was censored before the end, so the censoring model is not used.")
        del formulas["censoring"]
    changes = [{name: value} for value in arms.held]
    features = {x: formula_features(formulas[x], working, sampling, changes) for x in formulas}
    models: dict[str, Features | Means] = {}
    if known:
        probabilities = {arm: frame[label] for arm, label in labels.items()}
        models["propensity"] = known_propensities(probabilities, arms, sampling)
    elif "propensity" in features:
        models["propensity"] = features.pop("propensity")
    study = PointSample.of(
        estimator,
        replace(arms.treatment, contrasts=compared.contrasts),
        arms.arm,
        follow_up.cause,
        sampling,
        models,
        family=LOGISTIC,
        propensity_bounds=weighting.propensity_bounds,
    )
    sample = SurvivalSample.following(study, follow_up, features)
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
    subject = columns.subject(follow_up)
    subject["treatment"] = name if treated is None else f"{name} = {level_label(treated)}"
    sample = replace(sample, dropped=rows.dropped, subject=subject, jit=jit, remarks=tuple(remarks))
    return sample.at(events.times, events.restricted_mean)
