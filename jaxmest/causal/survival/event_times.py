"""Times to an event, read from a frame: their checks, their order, and designs for Cox models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmest.causal.core.nuisance import Arm, Designs, Features
from jaxmest.causal.survival.event_codes import EventCoding
from jaxmest.causal.survival.tied_times import (
    SINGLE_EPSILON,
    Precision,
    is_rounded_to_single,
    single_precision,
    tied,
)
from jaxmest.data.formula.formulas import (
    Formula,
    mentioned_names,
    model_frame,
    parse,
    parse_option,
    response_values,
)
from jaxmest.data.formula.model_matrix import Matrix
from jaxmest.data.formula.scope import Scope
from jaxmest.data.frames import as_numbers, number_kind
from jaxmest.data.frames.binary import SAS_ZERO
from jaxmest.data.sampling import MAX_REPEATED_ROWS, Sampling
from jaxmest.equations.survival.risks import SAME_TIME
from jaxmest.errors import DataError, listed, warn


class EventTimes(NamedTuple):
    """Each row's time and how it ended. Rows with no weight are censored at zero.

    Attributes:
        cause: 0 for censoring, 1 for the event, and 2, 3, ... for those that compete.
        labels: The event column's value for each cause, from 1 on.
    """

    time: np.ndarray
    cause: np.ndarray
    labels: tuple[str, ...]
    entry: np.ndarray | None
    precision: Precision

    @property
    def competing(self) -> tuple[str, ...]:
        return self.labels[1:]


@dataclass(frozen=True)
class EventColumns:
    """Where a frame holds the follow-up. Each is the left side of a formula.

    Attributes:
        scope: That of the call's formulas, whose "." leaves out the follow-up.
    """

    time: Formula
    event: Formula
    entry: Formula | None
    scope: Scope

    @classmethod
    def of(
        cls, frame: pd.DataFrame, time: str, event: str, entry: str | None, scope: Scope
    ) -> "EventColumns":
        def left_side(text: Any, option: str) -> Formula:
            if not isinstance(text, str):
                raise DataError(
                    f"{option} must be a column's name or an expression of columns, not "
                    f"{type(text).__name__}. Put the values in the frame."
                )
            return parse_option(text, frame, option, scope)

        found = cls(
            left_side(time, "time"),
            left_side(event, "event"),
            None if entry is None else left_side(entry, "entry"),
            scope.beside(time=time, event=event, entry=entry),
        )
        if time == event:
            raise DataError(f"{time!r} cannot be both the time and the event.")
        return found

    @property
    def formulas(self) -> list[Formula]:
        return [self.time, self.event, *([self.entry] if self.entry else [])]

    def subject(self, follow_up: EventTimes) -> dict[str, str]:
        """What a fit to this follow-up is of, for `pool` to compare."""
        time, event, *entry = (x.response_name or x.response.expr[2:-1] for x in self.formulas)
        return {"time": time, "event": event, "entry": "".join(entry), "cause": follow_up.labels[0]}

    def model(
        self, text: Any, frame: pd.DataFrame, role: str, *, allow_offset: bool = False
    ) -> Formula:
        """A formula of what was known at the start. Only a propensity's has a left side."""
        if not isinstance(text, str):
            raise DataError(f'{role} must be a formula such as "~ a + x", not {text!r}.')
        left, _, right = text.rpartition("~")
        if left.strip() and role != "propensity":
            raise DataError(
                f"The {role} formula takes no left side, since time= and event= give the outcome. "
                f'Write "~{right}".'
            )
        if "strata(" in right.replace(" ", ""):
            raise DataError(
                f"The {role} formula takes no strata(). jm.cox has baseline_strata= for that."
            )
        text, outcomes = f"{left}~{right}", {self.time.response_name, *self.event.columns}
        if found := outcomes.intersection(mentioned_names(text)):
            raise DataError(
                f"{listed(found)} is part of the outcome, so it cannot be in the {role} formula "
                f"{text!r}. Remove it."
            )
        return parse(text, frame, role, allow_offset=allow_offset, scope=self.scope)

    def read(self, frame: pd.DataFrame, sampling: Sampling, coding: EventCoding) -> EventTimes:
        frame = _with_true_zeros(frame, [x for own in self.formulas for x in own.columns])
        read = [_times(self.time, frame, sampling, "time")]
        codes, labels = coding.read(_values(self.event, frame, sampling), sampling)
        if self.entry is not None:
            read.append(_times(self.entry, frame, sampling, "entry time"))
        (time, *entries), precision = tied([x for x, _ in read], [x for _, x in read])
        if not entries:
            return EventTimes(time, codes, labels, None, precision)
        (entry,) = entries
        for at in np.flatnonzero(entry > time)[:1]:
            raise DataError(
                f"Entry comes after exit in {sampling.row_name(at)}: it enters at {entry[at]:g} "
                f"and leaves at {time[at]:g}. Mend the row, and give both on one time scale."
            )
        if (is_empty := (entry == time) & (sampling.weight > 0)).any():
            warn(
                f"{is_empty.sum():,} rows leave at the time that they enter, first "
                f"{sampling.row_name(int(is_empty.argmax()))}. They are never at risk, so they and "
                f"their {np.count_nonzero(codes[is_empty]):,} events do not count. To keep them, "
                "move their entry a little earlier."
            )
        return EventTimes(time, np.where(is_empty, 0, codes), labels, entry, precision)


def _with_true_zeros(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    floats = {name: frame[name] for name in names if frame[name].dtype == np.float64}
    mended = {name: x.mask(x == SAS_ZERO, 0) for name, x in floats.items() if SAS_ZERO in x.values}
    return frame.assign(**mended) if mended else frame


def _values(formula: Formula, frame: pd.DataFrame, sampling: Sampling) -> pd.Series:
    if formula.response_name is not None:
        return frame[formula.response_name]
    found = response_values(formula, model_frame(frame, [formula]), sampling.frequency)
    return found.rename(str(found.name).removeprefix("I(")[:-1])


def _times(
    formula: Formula, frame: pd.DataFrame, sampling: Sampling, role: str
) -> tuple[np.ndarray, Precision]:
    """The times, and what single precision may have done to them."""
    values, has_weight = _values(formula, frame, sampling), sampling.weight > 0
    if not number_kind(values) or number_kind(values) == "b":
        raise DataError(
            f"The {role} {values.name!r} must be numbers, not {values.dtype}. From dates, take the "
            "days since the start, as in (end - start).dt.days."
        )
    times = np.where(has_weight, np.asarray(as_numbers(values), dtype=float), 0)
    if times.min() < 0 and np.isfinite(times.max()):  # as 0.3 - (0.1 + 0.2) is
        times[(times < 0) & (times >= -SAME_TIME * times.max())] = 0
    for at in np.flatnonzero(~(np.isfinite(times) & (times >= 0)))[:1]:
        raise DataError(
            f"The {role} {values.name!r} must be finite and not negative, but is {times[at]:g} in "
            f"{sampling.row_name(at)}. Mend the value."
        )
    if formula.response_name is not None:
        return times, single_precision(times)
    # Propagate each column's single-precision rounding through the expression. Take the smaller
    # change of the two directions, so that a step in the expression is not counted as rounding.
    error = np.zeros(len(times))
    for name in filter(lambda x: number_kind(frame[x]) == "f", formula.columns):
        own = np.where(has_weight, np.asarray(as_numbers(frame[name]), dtype=float), 0)
        if is_rounded_to_single(own):
            moved = (frame.assign(**{name: own * (1 + x * SINGLE_EPSILON)}) for x in (-1, 1))
            shifts = [abs(_values(formula, x, sampling).to_numpy() - times) for x in moved]
            error += np.where(has_weight, np.nan_to_num(np.minimum(*shifts)), 0)
    if not error.any():
        return times, single_precision(times)
    relative = 4 * SINGLE_EPSILON
    return times, Precision(float(error[error > relative * times].max(initial=0)), relative)


def efron_terms(slots: np.ndarray, cause: np.ndarray, sampling: Sampling) -> int:
    """Room for the terms of Efron's sums, or zero if no two of a kind are tied.

    `cause` is negative in the rows that no model takes as an event.
    """
    counts = sampling.counts * (cause >= 0)
    kinds = [counts * (cause == code) for code in np.unique(cause[cause >= 0])]
    if all(np.bincount(slots, own).max() <= 1 for own in kinds):
        return 0
    if (most := int(max(own.sum() for own in kinds))) > MAX_REPEATED_ROWS:
        raise DataError(
            f"Efron's handling of ties has a term for each of the {most:,} events that frequency "
            f'counts, and the limit is {MAX_REPEATED_ROWS:,}. Use ties="breslow" in jm.cox, or '
            'estimator="ipw" in jm.survival.'
        )
    return max(most, len(slots))


def centred(values: np.ndarray, weight: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Columns less their means in each group. What is left of a constant is exactly zero."""
    from scipy.sparse import csr_array

    totals = np.bincount(groups, weight)
    shares = weight / np.where(totals > 0, totals, 1)[groups]
    means = csr_array((shares, (groups, np.arange(len(groups))))) @ values
    deviations = values - (means[groups] if len(means) > 1 else means)
    squares = [np.einsum("i,ij,ij->j", weight, x, x) for x in (deviations, values)]
    deviations[:, squares[0] <= 1e-24 * squares[1]] = 0
    return deviations


def without_intercept(names: Sequence[str]) -> slice:
    return slice(1 if names[0] == "Intercept" else 0, None)


def cox_features(features: Features, sampling: Sampling) -> Features:
    """The baseline hazard takes the place of the intercept. Centred columns keep rates near one."""

    def build() -> Designs:
        names, matrix = features.build()
        kept = without_intercept(names)
        observed = matrix(None).values[:, kept]
        counted = observed[sampling.weight > 0]
        means = np.where(np.ptp(counted, axis=0) > 0, sampling.weight @ observed, counted[0])

        def deviations(arm: Arm) -> Matrix:
            return Matrix(matrix(arm).values[:, kept] - means)

        return Designs(names[kept], deviations)

    return replace(features, build=build)
