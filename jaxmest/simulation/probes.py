"""Whether an estimator still gives what a checkpoint holds, which its code cannot show."""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from jaxmest.simulation.intervals import wald
from jaxmest.simulation.study import Record

_PROBES = 3
# A random estimator is fitted this often to each probe. It has changed if one of its numbers is
# so many of their standard deviations away in every probe, which has a chance of about 10⁻⁶.
_REPEATS, _FAR = 4, 6


class Verdict(Enum):
    SAME = auto()
    CHANGED = auto()
    UNKNOWN = auto()


class Probe(NamedTuple):
    """A replicate of a checkpoint. `refit` gives its results today, or what they raised."""

    record: Record
    replicate: int
    refit: Callable[[], Record | Exception]


def chosen_for_probes(record: Record, *, is_first: bool) -> list[int]:
    """The first fits of a study's first setting, or one of another, and one that raised."""
    fitted = np.flatnonzero(record.status == 0)[: _PROBES if is_first else 1]
    return [*fitted.tolist(), *sorted(record.errors)[:1]]


def _numbers(record: Record | Exception, row: int, names: Sequence[str]) -> np.ndarray:
    """For each name, the estimate, both errors, the limits and the p-value. NaN if it failed."""
    numbers = np.full((len(names), 6), np.nan)
    if isinstance(record, Exception) or record.status[row]:
        return numbers
    theta, se = record.theta[row], record.se[row]
    intervals = wald(theta, se) if record.intervals is None else record.intervals[row].T
    places = [names.index(name) for name in record.names]
    numbers[places] = np.column_stack([theta, se, record.se_influence[row], *intervals])
    return numbers


def _are_close(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    slack = np.nan_to_num(1e-6 * first[:, 1:2], posinf=0) * np.ones(6) + 1e-12
    slack[:, -1] = 1e-5
    return np.isclose(first, second, rtol=1e-6, atol=slack, equal_nan=True)


def _table(probe: Probe, fits: Sequence[Record | Exception]) -> tuple[list[str], list[np.ndarray]]:
    """The names, and the numbers of the checkpoint and then of each fit."""
    records = [probe.record, *(x for x in fits if isinstance(x, Record))]
    names = list(dict.fromkeys(name for record in records for name in record.names))
    kept = _numbers(probe.record, probe.replicate, names)
    return names, [kept, *(_numbers(fit, 0, names) for fit in fits)]


def _far_numbers(probe: Probe) -> set[tuple[str, int]]:
    """Those of the checkpoint that lie far outside a random estimator's own scatter."""
    names, (kept, *found) = _table(probe, [probe.refit() for _ in range(_REPEATS)])
    with np.errstate(invalid="ignore"):
        is_far = abs(kept - np.mean(found, axis=0)) > _FAR * np.std(found, axis=0, ddof=1)
    is_far |= (np.isnan(kept) != np.isnan(found)).all(axis=0)
    is_far &= ~_are_close(kept, found[0])
    # A p-value's scatter is too skewed to judge by.
    return {(names[at], column) for at, column in np.argwhere(is_far[:, :-1]).tolist()}


def judge(probes: Sequence[Probe]) -> Verdict:
    """Whether one estimator gave these replicates."""
    for probe in probes:
        first = probe.refit()
        if _are_close(*_table(probe, [first])[1]).all():
            continue
        _, (_, *found) = _table(probe, [first, *(probe.refit() for _ in range(_REPEATS - 1))])
        if all(_are_close(found[0], other).all() for other in found[1:]):
            return Verdict.CHANGED
        # It draws random numbers of its own.
        fitted = [x for x in probes if not x.record.status[x.replicate]][:_PROBES]
        is_far = len(fitted) == _PROBES and set.intersection(*map(_far_numbers, fitted))
        return Verdict.CHANGED if is_far else Verdict.UNKNOWN
    return Verdict.SAME
