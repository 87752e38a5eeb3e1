"""A wide frame, read as who is at risk, treated and censored at each time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.causal.longitudinal.backward import Period
from jaxmest.causal.longitudinal.plan import Plan, response_of
from jaxmest.data.binary import Treatment, as_indicator, read_treatment
from jaxmest.data.frames import align, as_numbers, column, number_kind
from jaxmest.data.sampling import Sampling
from jaxmest.equations.regimen_effects import Ends
from jaxmest.errors import DataError, listed


@dataclass(frozen=True)
class Cohort:
    """The rows of one analysis.

    Attributes:
        frame: The formulas' columns, with rows numbered from zero.
        levels: What the treatment columns hold for the controls and the treated.
        treated: For each time, whether each row at risk was treated.
        y: The last outcome scaled to [0, 1] from `ends`, and zero where it was not seen.
    """

    frame: pd.DataFrame
    plan: Plan
    sampling: Sampling
    regimens: tuple[str, ...]
    levels: tuple[Any, Any]
    treated: Sequence[np.ndarray]
    periods: Sequence[Period]
    y: np.ndarray
    ends: Ends
    stays_on: bool

    @property
    def has_weight(self) -> np.ndarray:
        return self.sampling.weight > 0


@dataclass(frozen=True)
class _Cells:
    """Reads columns in the rows where they are needed."""

    frame: pd.DataFrame
    sampling: Sampling

    def refuse(self, is_bad: np.ndarray, message: Callable[[str, int], str]) -> None:
        if is_bad.any():
            first = int(np.argmax(is_bad))
            raise DataError(message(self.sampling.row_name(first), first))

    def require(self, names: Sequence[str], rows: np.ndarray) -> None:
        for name in names:
            if (is_gap := self.frame[name].isna().to_numpy() & rows).any():
                raise DataError(
                    f"Column {name!r} is missing in {self.sampling.row_name(int(is_gap.argmax()))}"
                    f", which is still at risk ({is_gap.sum():,} such rows). Only cells after "
                    "censoring or an event may be empty. Impute it, or censor the row before then."
                )

    def indicator(self, name: str, rows: np.ndarray, meaning: str) -> np.ndarray:
        self.require([name], rows)
        values, found = self.frame[name], np.zeros(len(rows), dtype=bool)
        if (coded := as_indicator(values[rows])) is None:
            is_odd = rows & ~values.isin([0, 1]).to_numpy(dtype=bool)
            self.refuse(
                is_odd,
                lambda row, at: (
                    f"Column {name!r} is {values.tolist()[at]!r} in {row}. It must "
                    f"be 1 for {meaning} and otherwise 0."
                ),
            )
        found[rows] = coded == 1
        return found

    def check_stays(self, event: str, later: str, had_event: np.ndarray) -> None:
        values = self.frame[later]
        is_given = had_event & values.notna().to_numpy()
        self.refuse(
            is_given & ~self.indicator(later, is_given, "an event"),
            lambda row, _: (
                f"The event reverts in {row}: {event!r} is 1, but {later!r} is 0. "
                "After an event, later outcomes must be 1 or empty."
            ),
        )


def _follow_up(cells: _Cells, plan: Plan) -> list[tuple[np.ndarray, np.ndarray, Any]]:
    """Each time's rows at risk, uncensored, and with an event."""
    at_risk, found = np.ones(len(cells.frame), dtype=bool), []
    for time, name in enumerate(plan.events):
        cells.require(plan.propensity[time].columns, at_risk)
        uncensored, event = at_risk, None
        if (censoring := plan.censoring[time]) is not None:
            cells.require(censoring.covariates, at_risk)
            uncensored = at_risk & ~cells.indicator(response_of(censoring), at_risk, "censored")
        cells.require(plan.outcome[time].covariates, at_risk)
        if name is not None:
            event = cells.indicator(name, uncensored, "an event, as the outcomes differ by time,")
            for later in dict.fromkeys(plan.responses[time + 1 :]):
                cells.check_stays(name, later, event)
        found.append((at_risk, uncensored, event))
        at_risk = uncensored if event is None else uncensored & ~event
    return found


def _outcome(cells: _Cells, plan: Plan, seen: np.ndarray) -> tuple[np.ndarray, Ends]:
    name = plan.responses[-1]
    if any(plan.events):
        return 1.0 * cells.indicator(name, seen, "an event"), None
    cells.require([name], seen)
    values, y = cells.frame[name][seen], np.zeros(len(seen))
    coded = as_indicator(values)
    if coded is None and not number_kind(values):
        levels = listed(values.unique().tolist())
        raise DataError(f"The outcome {name!r} is not numbers, or no/yes: {levels}. Code it first.")
    y[seen] = as_numbers(values) if coded is None else coded
    cells.refuse(np.isinf(y), lambda row, at: f"The outcome {name!r} is {y[at]} in {row}.")
    counted = y[seen & (cells.sampling.weight > 0)]
    low, high = float(counted.min()), float(counted.max())
    if low == high:
        raise DataError(f"The outcome {name!r} does not vary, so it has no effect to show.")
    return seen * (y - low) / (high - low), None if (low, high) == (0, 1) else (low, high)


def _treatments(
    cells: _Cells, names: list[str], at_risk: list[np.ndarray], treated: Any
) -> tuple[Treatment, list[np.ndarray]]:
    """The levels are found from all times together, since one time may show only one."""
    parts = [cells.frame[name][rows] for name, rows in zip(names, at_risk, strict=True)]
    numeric = all(number_kind(part) for part in parts)
    arrays = [np.asarray(as_numbers(x), float) if numeric else x.to_numpy(object) for x in parts]
    most = max(range(len(names)), key=lambda time: parts[time].nunique())
    treatment = read_treatment(pd.Series(np.concatenate(arrays), name=names[most]), treated)
    is_treated = np.zeros((len(names), len(cells.frame)), dtype=bool)
    is_treated[np.array(at_risk)] = treatment.indicator == 1
    return treatment, list(is_treated)


def _assignments(
    name: str, rule: Any, data: pd.DataFrame, treatment: Treatment, at_risk: np.ndarray
) -> np.ndarray:
    """Whether a regimen treats, as times × rows."""
    times, n = at_risk.shape
    given = rule(data.copy(deep=False)) if callable(rule) else rule
    try:
        values = np.asarray(align(given, data.index, f"the regimen {name!r}"), dtype=object)
    except ValueError as error:
        raise DataError(f"The regimen {name!r} cannot be used: {error}") from error
    values = values[:, None] if times == 1 and values.shape == (n,) else values
    if values.shape not in ((times,), (n, times)):
        raise DataError(
            f"The regimen {name!r} has shape {values.shape}, but there are {times} time points. "
            f"Give {times} treatments, or a function of the frame that returns {n} rows of them."
        )
    codes, levels = pd.factorize(values.ravel())
    codes = np.broadcast_to(codes.reshape(values.shape), (n, times)).T
    arms = {treatment.control: 0.0, treatment.treated: 1.0}
    words = as_indicator(pd.Series(list(arms)))
    meanings = [arms.get(level, np.nan) for level in levels]
    coded = as_indicator(pd.Series(levels))
    if np.isnan(meanings).any() and coded is not None and not isinstance(treatment.treated, Real):
        # 0 and 1 are the columns' own no and yes if they have those, else control and treated.
        meanings = list(coded if words is None else coded == words[1])
    assigned = np.array([*meanings, np.nan], dtype=float)[codes]
    if len(bad := np.argwhere(np.isnan(assigned) & at_risk)):
        time, row = bad[0]
        value = levels[codes[time, row]] if codes[time, row] >= 0 else None
        raise DataError(
            f"The regimen {name!r} gives {value!r} at time {time} for the row at position {row}, "
            f"which is at risk. It must give one of the treatment's levels: {listed(arms)}."
        )
    return assigned == 1


def _check_stays_on(cells: _Cells, names: list[str], treated: Any, at_risk: Any) -> None:
    for time in range(1, len(names)):
        if (stops := treated[time - 1] & at_risk[time] & ~treated[time]).any():
            raise DataError(
                f"stays_on=True, but the treatment stops at {names[time]!r} in "
                f"{cells.sampling.row_name(int(stops.argmax()))}. Mend it, or leave out stays_on."
            )


def read_cohort(
    data: pd.DataFrame,
    plan: Plan,
    sampling: Sampling,
    regimens: Mapping[str, Any],
    *,
    treated: Any,
    stays_on: bool,
) -> Cohort:
    """Check and code everything that the estimators read. No row is dropped."""
    used = dict.fromkeys(name for formula in plan.formulas for name in formula.columns)
    frame = pd.DataFrame({name: column(data, name).array for name in used}, copy=False)
    cells, names = _Cells(frame, sampling), plan.treatments
    follow_up = _follow_up(cells, plan)
    at_risk = [time[0] for time in follow_up]
    treatment, is_treated = _treatments(cells, names, at_risk, treated)
    if stays_on:
        _check_stays_on(cells, names, is_treated, at_risk)
    rules = [_assignments(*x, data, treatment, np.array(at_risk)) for x in regimens.items()]
    follows, periods = np.ones((len(rules), len(frame)), dtype=bool), []
    for time, (rows, uncensored, event) in enumerate(follow_up):
        assigned = np.stack([rule[time] for rule in rules])
        follows = follows & uncensored & (assigned == is_treated[time])
        for name, count in zip(regimens, follows @ sampling.weight, strict=True):
            if not count:
                raise DataError(
                    f"Nobody follows the regimen {name!r} through {names[time]!r} and stays at "
                    "risk, so the data say nothing of it. Drop it, or end the follow-up earlier."
                )
        periods.append(Period(rows, uncensored, event, assigned, follows))
    y, ends = _outcome(cells, plan, periods[-1].uncensored)
    levels = (treatment.control, treatment.treated)
    return Cohort(
        frame, plan, sampling, tuple(regimens), levels, is_treated, periods, y, ends, stays_on
    )
