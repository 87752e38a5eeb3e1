"""A term's values in some rows, where a count is that many copies of a row."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.data.expressions.code import Code
from jaxmest.data.expressions.evaluation import Evaluation, Fitted, FittedRowWiseCheck, syntax_tree
from jaxmest.data.frames import has_long_integers
from jaxmest.errors import DataError

# Counted rows are written out if they are few, or if a term that reads whole columns needs that.
FEW_COPIES, MOST_COPIES = 50_000, 5_000_000


def _taken(values: Any, rows: np.ndarray) -> Any:
    """Some rows of whatever a term gives."""
    if hasattr(values, "__formulaic_metadata__"):
        part = _taken(values.__wrapped__, rows)
        return type(values)(part, metadata=values.__formulaic_metadata__)
    if isinstance(values, dict):
        return {key: _taken(x, rows) for key, x in values.items()}
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.take(rows).reset_index(drop=True)
    return (np.asarray(values) if isinstance(values, list | tuple) else values)[rows]


def _as_array(values: Any) -> np.ndarray:
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict):
        return np.column_stack([_as_array(x) for x in values.values()])
    return np.asarray(values)


def _differ(first: Any, second: Any) -> bool:
    """Whether two sets of a term's values differ by more than rounding."""
    first, second = _as_array(first), _as_array(second)
    if first.shape != second.shape:
        raise ValueError("the values have different shapes")
    if first.dtype.kind == second.dtype.kind == "f":
        size = np.abs(first).max(initial=0, where=np.isfinite(first))
        return not np.allclose(first, second, rtol=0, atol=1e-10 * size, equal_nan=True)
    is_known = ~pd.isna(first)
    return bool((is_known == pd.isna(second)).any() or (first[is_known] != second[is_known]).any())


@dataclass(frozen=True)
class Term:
    """A piece of code, with what it names by their aliases. Its first values fill in `fitted`."""

    code: Code
    names: Mapping[str, Any]
    columns: Mapping[str, pd.Series]
    rows: int
    fitted: Fitted
    keeps_gaps: bool = False

    def _typed(self, name: str, values: pd.Series) -> pd.Series:
        """A column as this term reads it, whatever type another term needed it to have."""
        kind = values.dtype.kind
        is_whole = kind in "iu" and name not in self.fitted.long_integers
        is_number = kind == "b" and set("~&|").isdisjoint(self.code.text)
        return values.astype(float) if is_whole or is_number else values

    def _run(self, rows: np.ndarray | None = None, counts: np.ndarray | None = None) -> Any:
        fitted = self.fitted
        if not fitted.is_complete:
            long = (name for name, values in self.columns.items() if has_long_integers(values))
            fitted.long_integers = frozenset(long)
        columns = {
            name: self._typed(name, values if rows is None else _taken(values, rows))
            for name, values in self.columns.items()
        }
        count = self.rows if rows is None else len(rows)
        run = Evaluation(self.names, columns, count, fitted, counts, self.keeps_gaps)
        values = run.value(syntax_tree(self.code.source))
        fitted.is_complete = True
        return values

    @property
    def _is_plainly_row_wise(self) -> bool:
        check = FittedRowWiseCheck(self.names, self.columns, self.fitted)
        return check.is_row_wise(syntax_tree(self.code.source))

    def values(self, counts: np.ndarray | None = None) -> Any:
        if counts is None or not self.columns or self._is_plainly_row_wise or (counts == 1).all():
            return self._run()
        if counts.sum() > FEW_COPIES:
            trial = replace(self, fitted=deepcopy(self.fitted))
            with suppress(NotImplementedError):
                values = trial._run(counts=counts)
                if not trial.reads_other_rows(if_unsure=True):
                    vars(self.fitted).update(vars(trial.fitted))
                    return values
        if counts.sum() <= MOST_COPIES:
            return self._values_of_copies(counts.astype(int))
        raise DataError(
            f"The term {self.code.text!r} reads whole columns, so it needs each of the "
            f"{counts.sum():,.0f} rows that are counted, and the limit is {MOST_COPIES:,}. Use "
            "center(), scale(), a column's mean, std or quantile, or a fixed number."
        )

    def _values_of_copies(self, counts: np.ndarray) -> Any:
        copied = np.repeat(np.arange(self.rows), counts)
        values = self._run(copied)
        if _as_array(values).shape[:1] != copied.shape:
            return None if values is None else np.empty(0)
        found = _taken(values, np.minimum(np.cumsum(counts) - counts, len(copied) - 1))
        if _differ(values, _taken(found, copied)):
            raise DataError(
                f"The term {self.code.text!r} differs between the copies of a row that is counted "
                "more than once. Make it a column of the data, or repeat the rows."
            )
        return found

    def _parts(self) -> Iterator[np.ndarray]:
        """Sets of rows unlike the whole: either end of each column, narrow and wide."""
        orders = [np.arange(self.rows)]
        orders += [x.reset_index(drop=True).sort_values().index for x in self.columns.values()]
        for order in orders:
            for size in {1, 2, self.rows // 10, self.rows // 2} - {0}:
                yield from (np.sort(order[:size]), np.sort(order[-size:]))

    def reads_other_rows(self, *, if_unsure: bool = False) -> bool:
        """Whether a row's value depends on the rows beside it, beyond what has been fitted."""
        if self._is_plainly_row_wise:
            return False
        whole = self._run()
        for rows in self._parts():
            try:
                if _differ(_taken(whole, rows), self._run(rows)):
                    return True
            except Exception:
                # The user's own function need not work on a row or two.
                if if_unsure and len(rows) > 2:
                    return True
        return False
