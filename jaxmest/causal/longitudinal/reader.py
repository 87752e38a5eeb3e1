"""A wide frame, read as who is at risk, treated and censored at each time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.causal.core.nuisance import Features, Learning
from jaxmest.causal.core.reading import formula_features, read_folds, spells_out
from jaxmest.causal.longitudinal.cohort import Cohort, Decision, with_followers
from jaxmest.causal.longitudinal.follow_up import Cells, read_follow_up
from jaxmest.causal.longitudinal.plan import (
    CohortOptions,
    Plan,
    RegimenOptions,
    read_msm,
    read_plan,
    response_of,
)
from jaxmest.data.complete import complete_rows
from jaxmest.data.formula.formulas import Formula, model_frame
from jaxmest.data.formula.scope import Scope
from jaxmest.data.frames import align, as_frame, as_numbers, column, number_kind
from jaxmest.data.frames.binary import (
    BinaryTreatment,
    as_indicator,
    read_treatment,
    with_true_zeros,
)
from jaxmest.data.frames.types import Context
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.equations.causal.regimen_effects import RegimenEffects, RegimenMeans
from jaxmest.errors import DataError, listed


def _treatments(
    cells: Cells, names: list[str], at_risk: list[np.ndarray], treated: Any
) -> tuple[BinaryTreatment, list[np.ndarray]]:
    """The levels are found from all times together, since one time may show only one."""
    parts = [cells.frame[name][rows] for name, rows in zip(names, at_risk, strict=True)]
    numeric = all(number_kind(part) for part in parts)
    arrays = [np.asarray(as_numbers(x), float) if numeric else x.to_numpy(object) for x in parts]
    most = max(range(len(names)), key=lambda time: parts[time].nunique())
    values = with_true_zeros(np.concatenate(arrays))
    treatment = read_treatment(pd.Series(values, name=names[most]), treated)
    is_treated = np.zeros((len(names), len(cells.frame)), dtype=bool)
    is_treated[np.array(at_risk)] = treatment.indicator == 1
    return treatment, list(is_treated)


def _carried(values: Sequence[np.ndarray], plan: Plan) -> np.ndarray:
    """Values at the decisions, kept through the times that have none. Before any, no treatment."""
    made = np.cumsum([formula is not None for formula in plan.propensity])
    return np.array([np.zeros_like(values[0]), *values])[made]


def _assignments(
    name: str,
    rule: Any,
    data: pd.DataFrame,
    treatment: BinaryTreatment,
    at_risk: np.ndarray,
    plan: Plan,
) -> np.ndarray:
    """Whether a regimen treats, as times × rows."""
    (times, n), decided = at_risk.shape, list(plan.treatments)
    given = rule(data.copy(deep=False)) if callable(rule) else rule
    try:
        values = np.asarray(align(given, data.index, f"the regimen {name!r}"), dtype=object)
    except ValueError as error:
        raise DataError(f"The regimen {name!r} cannot be used: {error}") from error
    if len(decided) == 1 and values.shape == (n,) and (callable(rule) or n != times):
        values = values[:, None]
    if values.shape in ((len(decided),), (n, len(decided))):
        values, entries = np.full((*values.shape[:-1], times), None), values
        values[..., decided] = entries
    if values.shape not in ((times,), (n, times)):
        raise DataError(
            f"The regimen {name!r} has shape {values.shape}, but there are {times} time points. "
            f"Give {len(decided)} treatments, or a function that returns {n} rows of them."
        )
    codes, levels = pd.factorize(values.ravel())
    codes = np.broadcast_to(codes.reshape(values.shape), (n, times)).T
    arms = {treatment.control: 0.0, treatment.treated: 1.0}
    words = as_indicator(pd.Series(list(arms)))
    meanings = [arms.get(level, np.nan) for level in levels]
    coded = as_indicator(pd.Series(levels))
    if np.isnan(meanings).any() and coded is not None and not isinstance(treatment.treated, Real):
        # If the columns are coded as no and yes, a regimen's 0 and 1 mean those. Otherwise they
        # mean control and treated.
        meanings = list(coded if words is None else coded == words[1])
    assigned = np.array([*meanings, np.nan], dtype=float)[codes]
    is_needed = at_risk & (np.isin(np.arange(times), decided)[:, None] | (codes >= 0))
    if len(bad := np.argwhere(np.isnan(assigned) & is_needed)):
        time, row = bad[0]
        value = levels[codes[time, row]] if codes[time, row] >= 0 else None
        raise DataError(
            f"The regimen {name!r} gives {value!r} at time {time} for the row at position {row}, "
            f"which is at risk. It must give one of the treatment's levels: {listed(arms)}."
        )
    carried = _carried(list(assigned[decided] == 1), plan)
    for time, _ in np.argwhere(is_needed & (carried != assigned)):
        if time > decided[0]:
            raise DataError(
                f"The regimen {name!r} changes the treatment at time {time}, where propensity has "
                "None and so no decision is made. Repeat the last treatment there, or give None."
            )
    return carried


def _check_stays_on(cells: Cells, names: list[str], treated: Any, at_risk: Any) -> None:
    for time in range(1, len(names)):
        if (stops := treated[time - 1] & at_risk[time] & ~treated[time]).any():
            raise DataError(
                f"stays_on=True, but the treatment stops at {names[time]!r} in "
                f"{cells.sampling.row_name(int(stops.argmax()))}. Mend it, or leave out stays_on."
            )


def _features(
    formula: Formula,
    cells: Cells,
    rows: np.ndarray,
    treatment: BinaryTreatment,
    histories: Mapping[str, np.ndarray],
) -> Features:
    """`histories` has each treatment as it was received, and then under each regimen."""
    others = [name for name in formula.covariates if name not in histories]
    reads = {x: tuple(n for n in formula.reads[x] if n in others) for x in formula.factors}
    # Booleans with gaps arrive as objects, and have no gaps among these rows.
    kept = cells.frame[others][rows].infer_objects()
    index = cells.sampling.index
    assert index is not None
    frame = model_frame(kept.set_axis(index[rows]), [replace(formula, reads=reads)])
    levels, arms = (treatment.control, treatment.treated), []
    for at in range(len(next(iter(histories.values())))):
        codes = {
            x: histories[x][at, rows].astype(int) for x in formula.covariates if x in histories
        }
        arms.append(
            {x: _coded(values, levels, spells_out([formula], x)) for x, values in codes.items()}
        )
    frame = pd.concat([frame, pd.DataFrame(arms[0], frame.index)], axis=1)
    return formula_features(formula, frame, cells.sampling, arms[1:], None if rows.all() else rows)


def _coded(codes: np.ndarray, levels: tuple[Any, Any], is_spelled: bool) -> Any:
    """A treatment column: numbers, unless a formula spells its words out."""
    if all(isinstance(level, Real) for level in levels):
        return np.array(levels, dtype=float)[codes]
    return pd.Categorical.from_codes(codes, levels) if is_spelled else 1.0 * codes


def read_cohort(
    data: Any,
    models: CohortOptions,
    compared: RegimenOptions,
    sampled: SamplingOptions,
    learning: Learning,
    context: Context | None,
    jit: bool | None,
) -> Cohort:
    """Check and code everything that the estimators read. No row of the domain is dropped."""
    estimator, regimens = models.estimator, compared.regimens
    if learning.is_used and estimator in ("ipw", "gcomp"):
        raise DataError(
            f"With learners or folds, {estimator} has no valid standard error. Use tmle or aipw."
        )
    if models.censoring is None and "censoring" in learning.learners:
        raise DataError("censoring_learner needs its features, as formulas in censoring.")
    data, names = as_frame(data), tuple(map(str, regimens))
    scope = Scope(context, vars(sampled)).beside(folds=learning.folds)
    plan = read_plan(data, models, scope)
    domain = complete_rows(data, [], sampled, context)
    sampling, folds = domain.sampling, read_folds(data, learning.folds)
    if not domain.is_kept.all():
        data = data[domain.is_kept]
        folds = folds[:, domain.is_kept] if isinstance(folds, np.ndarray) else folds
    if isinstance(folds, np.ndarray) and len(folds) > 1:
        raise DataError("folds must be a number, or one label for each row.")

    used = [name for formula in plan.formulas for name in formula.columns]
    used += filter(None, plan.competing)
    cells = Cells(pd.DataFrame({x: column(data, x).array for x in used}, copy=False), sampling)
    follow_up, y, outcome_range = read_follow_up(cells, plan)
    at_risk = np.array([time.at_risk for time in follow_up])
    columns, deciding = list(plan.treatments.values()), list(at_risk[list(plan.treatments)])
    treatment, chosen = _treatments(cells, columns, deciding, compared.treated)
    if compared.stays_on:
        _check_stays_on(cells, columns, chosen, deciding)
    got, rules = _carried(chosen, plan), zip(names, regimens.values(), strict=True)
    assigned = np.stack([_assignments(*x, data, treatment, at_risk, plan) for x in rules], 1)
    periods = with_followers(follow_up, list(got), assigned)
    for time, period in enumerate(periods):
        for at in np.flatnonzero(period.follows @ sampling.weight == 0):
            when = repr(plan.treatments[time]) if time in plan.treatments else f"time {time}"
            raise DataError(
                f"Nobody follows the regimen {names[at]!r} through {when} and stays at risk, "
                "so the data say nothing of it. Drop it, or end the follow-up earlier."
            )
    target: RegimenEffects = RegimenMeans(names)
    if compared.msm is not None:
        target = read_msm(compared, periods, y, sampling, Scope(context))

    histories = {x: np.vstack([got[t], assigned[t]]) for t, x in plan.treatments.items()}

    def features(formula: Formula, time: int) -> Features:
        return _features(formula, cells, at_risk[time], treatment, histories)

    def decisions(time: int) -> list[Decision]:
        found = [
            (plan.propensity[time], got[time]),
            (plan.censoring[time], ~periods[time].uncensored),
        ]
        return [Decision(f.role, response_of(f), x, features(f, time)) for f, x in found if f]

    cohort = Cohort.of(
        periods,
        [decisions(time) for time in range(len(periods))],
        [features(formula, time) for time, formula in enumerate(plan.outcome)],
        y,
        sampling,
        target,
        outcome_range=outcome_range,
        stays_on=compared.stays_on,
        learning=replace(learning, folds=folds),
        estimator=estimator,
        outcome_link=models.outcome_link,
        propensity_bounds=models.propensity_bounds,
    )
    subject = {"outcome": plan.outcome[-1].text.partition("~")[0].strip()}
    return replace(cohort, subject=subject, jit=jit)
