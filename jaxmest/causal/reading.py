"""What the readers of both shapes of frame share: outcomes, folds and formulas' features."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.causal.nuisance import Arm, Designs, Factored, Features
from jaxmest.data.binary import as_indicator
from jaxmest.data.design_columns import Columns
from jaxmest.data.formulas import Formula
from jaxmest.data.frames import align, as_numbers, column, column_array, number_kind
from jaxmest.data.model_matrix import ModelMatrix
from jaxmest.data.sampling import Sampling
from jaxmest.errors import DataError, listed


def read_outcome(values: pd.Series, sampling: Sampling) -> tuple[np.ndarray, float, float]:
    """An outcome as numbers, NaN where it was not seen, and its least and greatest value."""
    y = as_indicator(values)
    if y is None and not number_kind(values):
        levels = values.dropna().unique().tolist()
        raise DataError(
            f"The outcome {values.name!r} is not numbers, or no/yes: {listed(levels)}. Code it, "
            f"as in {values.name} == {levels[0]!r}."
        )
    y = np.asarray(as_numbers(values), dtype=float) if y is None else y
    if len(bad := np.flatnonzero(np.isinf(y) & (sampling.weight > 0))):
        row = sampling.row_name(bad[0])
        raise DataError(f"The outcome {values.name!r} is {y[bad[0]]} in {row}. Mend the value.")
    counted = y[(sampling.weight > 0) & ~np.isnan(y)]
    if not len(counted) or counted.min() == counted.max():
        raise DataError(f"The outcome {values.name!r} does not vary, so it has no effect to show.")
    return y, float(counted.min()), float(counted.max())


def read_folds(frame: pd.DataFrame, folds: Any) -> int | np.ndarray | None:
    """A number of folds, or the user's own labels with a row of them for each split."""
    labels = column(frame, folds, "folds") if isinstance(folds, str) else folds
    labels = align(labels, frame.index, "folds")
    try:
        splits = np.asarray(labels.T if isinstance(labels, pd.DataFrame) else labels)
    except ValueError:
        splits = np.empty(0)
    if splits.ndim == 0:
        return folds
    if splits.ndim > 2 or splits.shape[-1] != len(frame) or not splits.size:
        raise DataError(
            f"folds must be a number, a column, or a label for each of the {len(frame):,} rows "
            "(a row of labels for each repeat)."
        )
    return np.atleast_2d(splits)


def spells_out(formulas: Sequence[Formula], name: str) -> bool:
    """Whether a formula compares a column with a word, as in I(a == "yes")."""
    uses = (use for formula in formulas for use, names in formula.reads.items() if name in names)
    if any(formula.compares_labels(name) for formula in formulas):
        return True
    return any(use != name and ("'" in use or '"' in use) for use in uses)


def formula_features(
    formula: Formula,
    frame: pd.DataFrame,
    sampling: Sampling,
    arms: Sequence[Mapping[str, Any]],
    rows: np.ndarray | None = None,
) -> Features:
    """A formula's features.

    Args:
        frame: Its model frame.
        arms: For each arm or regimen, what the treatment columns hold under it.
        rows: Whether each row of the study is in `frame`, if not all are. The others, which no
            equation reads, repeat its first row.
    """
    index, frequency = sampling.index, sampling.frequency
    if rows is not None:
        index = (pd.RangeIndex(len(rows)) if index is None else index)[rows]
        frequency = None if frequency is None else frequency[rows]
    changes = [{x: arm[x] for x in formula.covariates if x in arm} for arm in arms]

    def build() -> Designs:
        fitted = ModelMatrix.of(formula, frame, index, frequency)

        def columns(arm: Arm) -> Columns:
            found = fitted.columns if arm is None else fitted.columns_under(changes[arm])
            return found if rows is None else found.take((np.cumsum(rows) - 1) * rows)

        return Designs(fitted.names, Factored(columns))

    covariates = {name: column_array(frame, name) for name in formula.covariates if rows is None}
    return Features(build, bool(changes[0]), bool(formula.offsets), covariates)
