"""Any data frame as pandas, and its columns as numbers."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.data.frames.foreign import (
    EXACT_INTEGERS,
    ColumnArray,
    as_objects,
    foreign_column,
    foreign_columns,
    is_foreign_column,
)
from jaxmest.errors import DataError, suggestion

_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
# What polars, pandas, Arrow and R's readr call a column that was saved without a name.
_UNNAMED = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__|\.\.\.1")


def is_frame(data: Any) -> bool:
    return hasattr(data, "columns") or hasattr(data, "__narwhals_dataframe__")


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas view of a pandas, polars or Arrow frame, or of a dict of columns."""
    if isinstance(data, pd.DataFrame):
        return _without_arrow_types(data)
    if isinstance(data, Mapping):
        try:
            frame = pd.DataFrame({name: _dict_column(values) for name, values in data.items()})
        except (ValueError, TypeError) as error:
            raise DataError(f"The data must be columns of equal length ({error}).") from error
        return _without_arrow_types(frame)
    names, columns = foreign_columns(data)
    return pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(names, axis=1)


def _without_arrow_types(frame: pd.DataFrame) -> pd.DataFrame:
    """pandas neither counts NaN as missing in these types, nor knows their categories."""
    types = (array.dtype for array in column_arrays(frame))
    positions = [at for at, dtype in enumerate(types) if isinstance(dtype, pd.ArrowDtype)]
    if positions:
        frame = frame.copy(deep=False)
        for at in positions:
            frame.isetitem(at, foreign_column(frame.iloc[:, at]))
    return frame


def _dict_column(values: Any) -> Any:
    if isinstance(values, pd.Series):
        return values
    if is_foreign_column(values):
        return foreign_column(values)
    if getattr(values, "ndim", 0) > 1:
        rows = np.asarray(values)
        return rows.ravel() if rows.size == len(rows) else as_objects(list(rows))
    return values


def is_row_names(frame: pd.DataFrame, name: str) -> bool:
    """Whether a column is the row numbers or row names that R and pandas save with a table."""
    is_unnamed = _UNNAMED.fullmatch(name) or (name == "column 1" and "column 2" not in frame)
    values = frame.get(name) if is_unnamed or name == "index" else None
    if not isinstance(values, pd.Series):
        return False
    if not number_kind(values):
        return bool(is_unnamed)
    numbers = np.asarray(as_numbers(values), dtype=float)
    if is_unnamed:
        return bool((numbers == np.round(numbers)).all())
    return np.array_equal(np.sort(numbers), np.arange(len(numbers)))


def column_position(frame: pd.DataFrame, name: Any, role: str = "") -> int:
    """Where a column is, with a helpful error if there is none or more than one of that name."""
    if name not in frame.columns:
        if name in map(str, frame.columns):
            raise DataError(
                f"The name of column {name} is not text. Convert it: data.rename(columns=str)."
            )
        purpose, hint = f" for {role}" if role else "", suggestion(name, frame.columns)
        raise DataError(f"The data have no column {name!r}{purpose}. {hint}")
    if isinstance(found := frame.columns.get_loc(name), int):
        return found
    # Under several levels of names, pandas takes the column ("y", "") for a plain "y".
    if isinstance(frame[name], pd.Series):
        return int(np.arange(frame.shape[1])[found].item())
    if isinstance(frame.columns, pd.MultiIndex):
        raise DataError(
            f"The columns' names are a MultiIndex, in which {name!r} stands for a group. Give each "
            'column one name, as in data.columns = ["_".join(map(str, x)) for x in data.columns].'
        )
    raise DataError(f"More than one column is named {name!r}. Rename or drop the others.")


def column(frame: pd.DataFrame, name: Any, role: str = "") -> pd.Series:
    column_position(frame, name, role)
    return frame[name]


def _array_at(frame: pd.DataFrame, position: int) -> ColumnArray:
    # Making a Series takes longer than a small fit's arithmetic on it. This way is not public.
    if hasattr(frame, "_get_column_array"):
        return frame._get_column_array(position)
    values = frame.iloc[:, position]
    return values.to_numpy() if is_plain_numbers(values) else values.array


def column_array(frame: pd.DataFrame, name: Any, role: str = "") -> ColumnArray:
    """A column's values, which are the frame's own and must not be changed."""
    return _array_at(frame, column_position(frame, name, role))


def column_arrays(frame: pd.DataFrame) -> list[ColumnArray]:
    return [_array_at(frame, position) for position in range(frame.shape[1])]


def is_plain_numbers(values: pd.Series | ColumnArray) -> bool:
    return isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"


def number_kind(values: Any) -> str | None:
    """NumPy's letter for the kind of number in a column or array, or None if it holds none."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "f" if number_kind(dtype.categories) else None
    kind = getattr(dtype, "kind", "O")
    if kind in "biu":
        if isinstance(values, pd.Series) and values.hasnans:
            return "f"
        return "b" if kind == "b" else "i"
    if kind == "f" or str(dtype) == "bfloat16":
        return "f"
    if kind == "O" and pd.api.types.infer_dtype(np.ravel(values), skipna=True) in _NUMBER_KINDS:
        return "f"
    return None


def has_long_integers(values: Any) -> bool:
    """Whether a column or an array holds whole numbers that a float may not hold exactly."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) or not getattr(values, "size", 0):
        return False
    kind = getattr(dtype, "kind", "")
    if kind == "O" and pd.api.types.infer_dtype(np.ravel(values), skipna=True) == "integer":
        values = pd.Series(np.ravel(values)).dropna()
    elif kind not in ("i", "u"):
        return False
    ends = values.min(), values.max()
    return not pd.isna(ends[0]) and max(-int(ends[0]), int(ends[1])) >= EXACT_INTEGERS


def as_numbers(values: Any) -> Any:
    """An array of a NumPy number type, with NaN for every kind of missing value."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
        return values.to_numpy() if isinstance(values, pd.Series) else values
    if values.dtype.kind in "iu" and has_long_integers(values) and not pd.isna(values).any():
        return values.to_numpy(dtype=values.dtype.numpy_dtype)
    objects = np.asarray(values, dtype=object)
    return np.where(pd.isna(objects), np.nan, objects).astype(float)


def align(values: Any, index: pd.Index | None, role: str) -> Any:
    """Put a Series in the order of `index`. Anything else is taken by position."""
    # A polars column of fixed-size arrays is a matrix, which NumPy reads as it is.
    if is_foreign_column(values) and not getattr(getattr(values, "dtype", None), "shape", ()):
        own_index = values.index if isinstance(values, pd.Series) else None
        if own_index is None and index is not None and len(index) == len(values):
            own_index = index
        values = pd.Series(foreign_column(values), own_index, copy=False)
        if own_index is None:
            return values
    if not isinstance(values, pd.Series | pd.DataFrame) or index is None:
        return values
    if values.index.equals(index):
        return values
    if values.index.is_unique and index.is_unique and index.isin(values.index).all():
        return values.reindex(index)
    raise DataError(
        f"The index of {role} differs from the data's, and its labels do not match one to one. "
        "Make it a column of the data, or pass .to_numpy() to match rows by position."
    )
