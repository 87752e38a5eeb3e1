"""Any data frame as pandas, and its columns as numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.errors import DataError, suggestion

_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def is_frame(data: Any) -> bool:
    return hasattr(data, "columns") or hasattr(data, "__narwhals_dataframe__")


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas view of a pandas, polars or Arrow frame, or of a dict of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(dict(data))
        except ValueError as error:
            raise DataError(f"The data must be columns of equal length ({error}).") from error
    import narwhals

    try:
        frame = narwhals.from_native(data, eager_only=True)
    except TypeError as error:
        raise DataError(
            f"The data must be a data frame, not {type(data).__name__}. Collect a lazy frame first."
        ) from error
    return pd.DataFrame({name: frame[name].to_numpy() for name in frame.columns})


def column(frame: pd.DataFrame, name: Any, role: str = "") -> pd.Series:
    """One column, with a helpful error if there is none or more than one of that name."""
    if name not in frame.columns:
        raise DataError(
            f"The data have no column {name!r}{role and f' for {role}'}. "
            + suggestion(name, frame.columns)
        )
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise DataError(f"More than one column is named {name!r}. Rename or drop the others.")
    return values


def number_kind(values: Any) -> str | None:
    """NumPy's letter for the kind of number in a column or array, or None if it holds none."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return number_kind(dtype.categories) and "f"
    kind = getattr(dtype, "kind", "O")
    if kind in "biu":
        has_gaps = isinstance(values, pd.Series) and values.hasnans
        return "f" if has_gaps else "b" if kind == "b" else "i"
    if kind == "f" or str(dtype) == "bfloat16":
        return "f"
    if kind == "O" and pd.api.types.infer_dtype(np.ravel(values), skipna=True) in _NUMBER_KINDS:
        return "f"
    return None


def as_numbers(values: Any) -> Any:
    """An array of a NumPy number type, with NaN for every kind of missing value."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
        return values.to_numpy() if isinstance(values, pd.Series) else values
    objects = np.asarray(values, dtype=object)
    return np.where(pd.isna(objects), np.nan, objects).astype(float)


def align(values: Any, index: pd.Index | None, role: str) -> Any:
    """Put a Series in the order of `index`. Anything else is taken by position."""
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
