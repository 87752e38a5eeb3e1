"""A formula fitted to some rows, and its design had some of their columns been different."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmest.data.formulas import FittedFormula, Formula, fit_formula
from jaxmest.errors import DataError, listed

_MOST_COPIES = 5_000_000


class Matrix(NamedTuple):
    """A design's values, and what is added to its linear predictor."""

    values: np.ndarray
    offset: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Matrix":
        return Matrix(self.values[rows], None if self.offset is None else self.offset[rows])

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        predictor = self.values @ coefficients
        return predictor if self.offset is None else predictor + self.offset


def _copies(frequency: np.ndarray) -> np.ndarray:
    """Row numbers, repeated by their counts, or in proportion to them if those are vast."""
    counts = np.ceil(frequency * min(1, _MOST_COPIES / frequency.sum())).astype(int)
    return np.repeat(np.arange(len(counts)), counts)


@dataclass(frozen=True)
class ModelMatrix:
    """A formula's design for a model frame. `index` names the rows in errors."""

    fitted: FittedFormula
    frame: pd.DataFrame
    index: pd.Index | None
    observed: Matrix

    @classmethod
    def of(
        cls,
        formula: Formula,
        frame: pd.DataFrame,
        index: pd.Index | None = None,
        frequency: np.ndarray | None = None,
    ) -> "ModelMatrix":
        """With `frequency`, knots and centres are those of the rows that the counts stand for."""
        fitted, values = fit_formula(formula, frame, index)
        if frequency is not None and any(fitted.spec.transform_state.values()):
            repeated = frame.iloc[_copies(frequency)].reset_index(drop=True)
            fitted = fit_formula(formula, repeated)[0]
            # A row that counts for nothing may lie outside what was fitted.
            counted = np.where(frequency > 0, np.arange(len(frame)), frequency.argmax())
            frame = frame.iloc[counted].reset_index(drop=True)
            values = fitted.matrix(frame, index)
        offset = fitted.offset(frame, index) if formula.offsets else None
        return cls(fitted, frame, index, Matrix(values, offset))

    @property
    def names(self) -> list[str]:
        return self.fitted.names

    def apply(self, frame: pd.DataFrame, index: pd.Index | None = None) -> Matrix:
        """The design of another model frame, under the transforms that were fitted."""
        from formulaic.errors import DataMismatchWarning

        fitted = self.fitted
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                values = fitted.matrix(frame, index)
            except DataMismatchWarning as warning:
                raise DataError(
                    f"The {fitted.formula.role} formula {fitted.formula.text!r} is asked for a "
                    f"category that no row has. {warning}".partition(" They are being")[0]
                ) from None
        return Matrix(values, fitted.offset(frame, index) if fitted.formula.offsets else None)

    def under(self, changes: Mapping[str, Any]) -> Matrix:
        """The design with some columns set to other values, one for all or one for each row."""
        changed = self.frame.copy(deep=False)
        is_same = np.ones(len(changed), dtype=bool)
        for name, values in changes.items():
            dtype = "float" if changed[name].dtype.kind == "i" else changed[name].dtype
            changed[name] = pd.Series(values, changed.index, dtype=dtype)
            is_same &= (changed[name] == self.frame[name]).to_numpy()
        matrix = self.apply(changed, self.index)
        if is_same.any():
            self._check_own_row(matrix, np.flatnonzero(is_same), changes)
        else:
            changed.iloc[:1] = self.frame.iloc[:1]
            self._check_own_row(self.apply(changed), np.arange(1), changes)
        return matrix

    def _check_own_row(self, matrix: Matrix, same: np.ndarray, changes: Mapping[str, Any]) -> None:
        """A row whose columns were not changed must keep its design."""
        rows = same[:: max(1, len(same) // 1000)]
        before, after = (
            x.values if x.offset is None else np.column_stack([x.values, x.offset])
            for x in (self.observed.take(rows), matrix.take(rows))
        )
        moved = np.abs(before - after).max(axis=0) > 1e-10 * np.abs(before).max(axis=0) + 1e-300
        if moved.any():
            raise DataError(
                f"The term {[*self.names, 'offset'][moved.argmax()]!r} depends on other rows' "
                f"treatments, so it has no meaning when everyone's {listed(changes)} is set. Use "
                "center(), scale() or a fixed number instead."
            )
