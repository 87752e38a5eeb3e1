"""One estimator's results in one setting, as they come in."""

from collections.abc import Sequence

import numpy as np

from jaxmest.engine.numerics.layout import Layout
from jaxmest.engine.solve.verdict import Status
from jaxmest.simulation.study import Coding, Record

_PENDING = -1
_NUMBERS = {"theta": (), "se": (), "se_influence": (), "intervals": (3,)}


def table_record(
    names: Sequence[str],
    estimate: np.ndarray,
    se: np.ndarray,
    se_influence: np.ndarray,
    intervals: Sequence[np.ndarray],
) -> Record:
    """Fits that succeeded, from the columns of their summaries, each of replicates × names."""
    layout, status = Layout.of(np.zeros(len(names))), np.zeros(len(estimate), dtype=int)
    every, limits = tuple(range(len(names))), np.stack(intervals, axis=-1)
    return Record(layout, tuple(names), every, estimate, se, se_influence, status, limits)


class Tally:
    """Results by replicate. A parameter that some fits lack is NaN in those."""

    def __init__(self, replicates: int) -> None:
        self.status = np.full(replicates, _PENDING, dtype=np.int8)
        self.errors: dict[int, str] = {}
        self.warnings: dict[int, Sequence[tuple[str, str]]] = {}
        self._is_alone: np.ndarray | None = None
        self._layout = Layout.of(np.zeros(0))
        self._positions: dict[str, int] = {}
        self._estimated: dict[int, None] = {}
        self._numbers: dict[str, np.ndarray] = {}
        self._codings: dict[tuple[Coding, ...], int] = {(): 0}
        self._coding: np.ndarray | None = None

    @property
    def is_pending(self) -> np.ndarray:
        return self.status == _PENDING

    def _columns(self, record: Record) -> list[int]:
        """Where a record's parameters go, with room made for those that are new."""
        if not self._positions:
            self._layout = record.layout
        columns = [self._positions.setdefault(x, len(self._positions)) for x in record.names]
        self._estimated |= dict.fromkeys(columns[at] for at in record.estimated)
        for field, shape in _NUMBERS.items():
            old = self._numbers.get(field, np.empty((len(self.status), 0, *shape)))
            if getattr(record, field) is not None and old.shape[1] < len(self._positions):
                self._numbers[field] = np.full((len(old), len(self._positions), *shape), np.nan)
                self._numbers[field][:, : old.shape[1]] = old
        return columns

    def put(self, replicates: np.ndarray, record: Record) -> None:
        places = np.ix_(replicates, np.array(self._columns(record), dtype=int))
        for field, values in self._numbers.items():
            values[replicates] = np.nan
            values[places] = getattr(record, field)
        self.status[replicates] = record.status
        self.warnings |= {int(replicates[at]): given for at, given in record.warnings.items()}
        if record.coding is not None:
            self._put_codings(replicates, record.codings, record.coding)

    def _put_codings(
        self,
        replicates: np.ndarray | int,
        codings: Sequence[tuple[Coding, ...]],
        own: np.ndarray | int,
    ) -> None:
        if self._coding is None:
            self._coding = np.zeros(len(self.status), dtype=np.int32)
        numbers = [self._codings.setdefault(x, len(self._codings)) for x in codings]
        self._coding[replicates] = np.array(numbers)[own]

    def mark(self, replicates: np.ndarray, *, is_alone: bool) -> None:
        """Note how some replicates are being fitted, and forget any earlier try."""
        if self._is_alone is None:
            self._is_alone = np.zeros(len(self.status), dtype=bool)
        self._is_alone[replicates] = is_alone
        for replicate in replicates.tolist():
            self.errors.pop(replicate, None)
            self.warnings.pop(replicate, None)

    def fail(self, replicate: int, reason: str, codings: tuple[Coding, ...]) -> None:
        self.errors[replicate], self.status[replicate] = reason, Status.NO_ROOT
        self._put_codings(replicate, [codings], 0)

    def forget_failures(self) -> None:
        self.status[list(self.errors)] = _PENDING
        self.errors.clear()

    def record(self, count: int) -> Record:
        """The first `count` replicates."""
        nothing = np.empty((count, 0))
        numbers = {field: values[:count] for field, values in self._numbers.items()}
        return Record(
            self._layout,
            tuple(self._positions),
            tuple(self._estimated),
            numbers.get("theta", nothing),
            numbers.get("se", nothing),
            numbers.get("se_influence", nothing),
            self.status[:count],
            numbers.get("intervals"),
            None if self._is_alone is None else self._is_alone[:count],
            {at: text for at, text in self.errors.items() if at < count},
            {at: given for at, given in self.warnings.items() if at < count},
            tuple(self._codings),
            None if self._coding is None else self._coding[:count],
        )

    def restore(self, record: Record) -> None:
        """Take up what `record` kept, some of which may still be pending."""
        replicates = np.arange(len(record.status))
        self.put(replicates, record)
        if record.is_alone is not None:
            self.mark(np.flatnonzero(record.is_alone), is_alone=True)
        self.errors, self.warnings = dict(record.errors), dict(record.warnings)

    def forget_uncoded(self) -> None:
        """Refit the replicates with missing estimates, if a checkpoint has no codings.

        Their other coefficients may have another reference level. One complete replicate is
        refitted too, to compare their codings with.
        """
        if self._coding is not None or "theta" not in self._numbers:
            return
        is_done = self.status == 0
        lacks_some = is_done & np.isnan(self._numbers["theta"]).any(axis=1)
        if lacks_some.any():
            self.status[np.flatnonzero(is_done & ~lacks_some)[:1]] = _PENDING
            self.status[lacks_some] = _PENDING
