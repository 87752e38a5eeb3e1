"""A formula fitted to some rows, and its design had some of their columns been different."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmest.data.expressions.code import alias
from jaxmest.data.formula.design_columns import Categories, Columns, Encoded, Key
from jaxmest.data.formula.formulas import FittedFormula, Formula, fit_columns
from jaxmest.data.formula.row_wise import whole_column_terms
from jaxmest.data.frames import column_array
from jaxmest.errors import DataError, listed


class Matrix(NamedTuple):
    """A design's values, and what is added to its linear predictor."""

    values: np.ndarray
    offset: np.ndarray | None = None

    @classmethod
    def of(cls, columns: Columns) -> "Matrix":
        return cls(columns.dense(), columns.offset)

    def take(self, rows: np.ndarray) -> "Matrix":
        return Matrix(self.values[rows], None if self.offset is None else self.offset[rows])

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        predictor = self.values @ coefficients
        return predictor if self.offset is None else predictor + self.offset


def moved_term(before: np.ndarray, after: np.ndarray, names: list[str]) -> str | None:
    """The first column that differs by more than rounding. One beyond `names` is the offset."""
    has_moved = np.abs(before - after).max(axis=0) > 1e-10 * np.abs(before).max(axis=0) + 1e-300
    return [*names, "offset"][has_moved.argmax()] if has_moved.any() else None


def _only_counted(frame: pd.DataFrame, counts: np.ndarray) -> pd.DataFrame:
    """The frame with a row that counts in place of each that does not."""
    rows = np.where(counts > 0, np.arange(len(frame)), counts.argmax())
    frame = frame.take(rows).reset_index(drop=True)
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    return frame


def _has_uncounted_level(columns: Columns, counts: np.ndarray) -> bool:
    factors = (x for x in columns.factors.values() if isinstance(x, Categories))
    return any(not np.bincount(x.codes, counts).all() for x in factors)


@dataclass(frozen=True)
class ModelMatrix:
    """A formula's design for a model frame. `index` names the rows in errors.

    `observed`, `apply` and `under` write a design out. `columns` and its kin keep it as factors.
    """

    fitted: FittedFormula
    frame: pd.DataFrame
    index: pd.Index | None
    columns: Columns
    frequency: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        formula: Formula,
        frame: pd.DataFrame,
        index: pd.Index | None = None,
        frequency: np.ndarray | None = None,
    ) -> "ModelMatrix":
        """With `frequency`, levels, knots and summaries are those of the rows that it counts."""
        has_zeros = frequency is not None and not frequency.all()
        # A row that counts for nothing may lie beyond the knots, or have a level of its own.
        if frequency is not None and has_zeros and whole_column_terms(formula):
            frame = _only_counted(frame, frequency)
        fitted, columns = fit_columns(formula, frame, index, frequency)
        if frequency is not None and has_zeros and _has_uncounted_level(columns, frequency):
            frame = _only_counted(frame, frequency)
            fitted, columns = fit_columns(formula, frame, index, frequency)
        return cls(fitted, frame, index, columns, frequency)

    @property
    def names(self) -> list[str]:
        return list(self.fitted.names)

    @cached_property
    def observed(self) -> Matrix:
        return Matrix.of(self.columns)

    def apply(self, frame: pd.DataFrame, index: pd.Index | None = None) -> Matrix:
        """The design of another model frame, under the transforms that were fitted."""
        return Matrix.of(self._columns_of(frame, index))

    def under(self, changes: Mapping[str, Any]) -> Matrix:
        """The design with some columns set to other values, one for all or one for each row."""
        return Matrix.of(self.columns_under(changes))

    def columns_under(self, changes: Mapping[str, Any]) -> Columns:
        """Only the factors that read the changed columns are evaluated again."""
        formula, known = self.fitted.formula, {}
        for key, factor in self.columns.factors.items():
            if changes.keys().isdisjoint(formula.reads[key[0]]):
                known[key] = factor
            elif (
                key[0] in changes
                and (found := self._bare_column_at(key, changes[key[0]])) is not None
            ):
                known[key] = found
        in_offsets = {name for offset in formula.offsets for name in formula.reads[offset]}
        if len(known) == len(self.columns.factors) and in_offsets.isdisjoint(changes):
            return self.fitted.checked(replace(self.columns, factors=known), self.index)
        for term, found in self.fitted.spec.transform_state.items():
            if not set(map(alias, changes)).isdisjoint(found.summarised()):
                raise _reads_other_treatments(term, changes)
        changed = self.frame.copy(deep=False)
        is_same = np.ones(len(changed), dtype=bool)
        for name, values in changes.items():
            dtype = changed[name].dtype
            dtype = (
                "float" if dtype.kind in "iu" and np.asarray(values).dtype.kind == "f" else dtype
            )
            changed[name] = pd.Series(values, changed.index, dtype=dtype)
            is_same &= (changed[name] == self.frame[name]).to_numpy()
        columns = self._columns_of(changed, self.index, known, self.frequency)
        if is_same.any():
            self._check_own_row(columns, np.flatnonzero(is_same), changes)
        else:
            # Every row was changed, so the first is put back to have one to check.
            for name in changes:
                changed[name] = changed[name].mask(np.arange(len(changed)) == 0, self.frame[name])
            self._check_own_row(
                self._columns_of(changed, None, None, self.frequency), np.arange(1), changes
            )
        return columns

    def _bare_column_at(self, key: Key, values: Any) -> Encoded | None:
        """A factor that is a bare column, at other values, if they need no conversion."""
        factor, count = self.columns.factors[key], self.columns.count
        if isinstance(factor, Categories):
            levels = self.fitted.spec.encoder_state[key[0]][1]["categories"]
            if not isinstance(values, Hashable) or values is pd.NA or values not in levels:
                return None
            codes = np.broadcast_to(levels.index(values), count)
            _, is_reduced = key
            indicators = np.eye(len(factor.names), len(levels), k=int(is_reduced))
            return Categories(factor.names, codes, indicators)
        is_numbers = isinstance(values, int | float | np.ndarray | np.number)
        if not is_numbers or np.asarray(values).dtype.kind not in "biuf":
            return None
        is_float = column_array(self.frame, key[0]).dtype == np.float64
        if np.shape(values) not in ((), (count,)) or not is_float:
            return None
        return factor._replace(vectors=(np.broadcast_to(np.asarray(values, dtype=float), count),))

    def _columns_of(
        self,
        frame: pd.DataFrame,
        index: pd.Index | None,
        known: Mapping[Key, Encoded] | None = None,
        counts: np.ndarray | None = None,
    ) -> Columns:
        fitted = self.fitted
        columns = fitted.columns(frame, index, known, counts)
        if not fitted.formula.offsets:
            return columns
        return replace(columns, offset=fitted.offset(frame, index, counts))

    def _check_own_row(self, found: Columns, same: np.ndarray, changes: Mapping[str, Any]) -> None:
        """A row whose columns were not changed must keep its design."""
        rows = same[:: max(1, len(same) // 1000)]
        before, after = (
            x.block(rows) if x.offset is None else np.vstack([x.block(rows), x.offset[rows]])
            for x in (self.columns, found)
        )
        if (term := moved_term(before.T, after.T, self.fitted.names)) is not None:
            raise _reads_other_treatments(term, changes)


def _reads_other_treatments(term: str, changes: Mapping[str, Any]) -> DataError:
    return DataError(
        f"The term {term!r} depends on other rows' treatments, so it has no meaning when "
        f"everyone's {listed(changes)} is set. Use center(), scale() or a fixed number instead."
    )
