"""The columns of Arrow, polars and other frames as pandas arrays, with nulls and categories."""

import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxmest.errors import DataError

# A column's values without its index: NumPy's array, or one of pandas' own kinds.
ColumnArray: TypeAlias = np.ndarray | pd.api.extensions.ExtensionArray
# Whole numbers from here on, such as long ids, would collide as floats.
EXACT_INTEGERS = 2**53


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def as_objects(values: Sequence[object]) -> np.ndarray:
    """One object for each row, even where the objects are lists."""
    return np.fromiter(values, dtype=object, count=len(values))


def is_foreign_column(values: object) -> bool:
    """Whether this is one column whose nulls or categories NumPy would lose."""
    if isinstance(values, pd.Series):
        return isinstance(values.dtype, pd.ArrowDtype)
    if isinstance(values, np.ma.MaskedArray):
        return values.ndim == 1
    is_column = hasattr(values, "__len__") and not hasattr(values, "columns")
    return is_column and _library(values) in ("pyarrow", "polars", "narwhals")


def foreign_column(values: Any) -> ColumnArray:
    """A column for which `is_foreign_column` holds."""
    if isinstance(values, np.ma.MaskedArray):
        return _unwrapped(pd.Series(values))
    if isinstance(values, pd.Series):
        return arrow_column(values.array.__arrow_array__())
    if _library(values) == "pyarrow":
        return arrow_column(values)
    import narwhals

    return _narwhals_column(narwhals.from_native(values, series_only=True))


def foreign_columns(data: Any) -> tuple[list[str], list[ColumnArray]]:
    """The names and columns of a frame that is not pandas'."""
    if _library(data) == "pyarrow" and hasattr(data, "columns"):
        return data.schema.names, [
            arrow_column(values, field.metadata)
            for values, field in zip(data.columns, data.schema, strict=True)
        ]
    import narwhals

    try:
        frame = narwhals.from_native(data, eager_only=True)
    except TypeError as error:
        raise DataError(
            f"The data must be a data frame, not {type(data).__name__}. Collect a lazy frame first."
        ) from error
    return frame.columns, [_narwhals_column(frame[name]) for name in frame.columns]


def _unwrapped(values: pd.Series) -> ColumnArray:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _with_gaps(filled: np.ndarray, is_null: np.ndarray) -> ColumnArray:
    """Booleans or whole numbers, of which some are missing."""
    if filled.dtype.kind == "b":
        return pd.arrays.BooleanArray(filled.copy(), is_null.copy())
    if filled.dtype.kind in "iu" and np.abs(filled.astype(float)).max() >= EXACT_INTEGERS:
        return pd.arrays.IntegerArray(filled.copy(), is_null.copy())
    return np.where(is_null, np.nan, filled)


def _narwhals_column(values: Any) -> ColumnArray:
    import narwhals

    dtype = values.dtype
    if _library(values.to_native()) == "pyarrow":
        return arrow_column(values.to_native())
    if dtype in (narwhals.Enum, narwhals.Categorical):
        # Only an Enum declares an order. polars sorts its other categories as text.
        levels = list(dtype.categories) if dtype == narwhals.Enum else None
        return pd.Categorical(values.cast(narwhals.String).to_numpy(), categories=levels)
    if dtype.is_nested():
        return nested_column(values.is_null().to_numpy())
    if (dtype.is_integer() or dtype == narwhals.Boolean) and values.null_count():
        filled = values.fill_null(False if dtype == narwhals.Boolean else 0)
        return _with_gaps(_to_numpy(filled), values.is_null().to_numpy())
    if zone := getattr(dtype, "time_zone", None):
        return pd.DatetimeIndex(values.to_numpy()).tz_localize("UTC").tz_convert(zone).array
    return _to_numpy(values)


def _to_numpy(values: Any) -> np.ndarray:
    # NumPy has no type for these, and polars fails in its own way when asked for one.
    is_wide = str(values.dtype) in ("Int128", "UInt128")
    return as_objects(values.to_list()) if is_wide else values.to_numpy()


def nested_column(is_null: np.ndarray) -> np.ndarray:
    """Stands in for lists or records. No analysis reads them, so they are not converted."""
    cells = np.empty(len(is_null), dtype=object)
    cells.fill([])
    cells[is_null] = None
    return cells


def arrow_column(values: Any, metadata: dict[bytes, bytes] | None = None) -> ColumnArray:
    """An Arrow array or chunked array. `metadata` is that of its field."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = values.type
    if pa.types.is_dictionary(kind):
        return _arrow_categories(values, _polars_levels(metadata or {}))
    if pa.types.is_run_end_encoded(kind):
        return arrow_column(pc.run_end_decode(values))
    if pa.types.is_null(kind):
        return np.full(len(values), np.nan)
    if pa.types.is_nested(kind):
        return nested_column(np.asarray(values.is_null()))
    if (pa.types.is_integer(kind) or pa.types.is_boolean(kind)) and values.null_count:
        filled = values.fill_null(False if pa.types.is_boolean(kind) else 0)
        return _with_gaps(np.asarray(filled), np.asarray(values.is_null()))
    try:
        return _unwrapped(values.to_pandas(date_as_object=False))
    except (pa.ArrowException, ValueError, LookupError, OverflowError):
        # A type or a time zone that pandas lacks matters only if the column is used.
        return nested_column(np.asarray(values.is_null()))


def _polars_levels(metadata: dict[bytes, bytes]) -> list[str] | None:
    """The levels of a polars Enum, which it records as in "3;low4;high"; [] for a Categorical."""
    if any(key.startswith(b"_PL_CATEGORICAL") for key in metadata):
        return []
    packed = next((x for key, x in metadata.items() if key.startswith(b"_PL_ENUM_VALUES")), None)
    if packed is None:
        return None
    levels, position, length = [], 0, re.compile(rb"(\d+);")
    while found := length.match(packed, position):
        position = found.end() + int(found[1])
        levels.append(packed[found.end() : position].decode(errors="replace"))
    return levels


def _arrow_categories(values: Any, declared: list[str] | None) -> ColumnArray:
    """Each chunk has its own dictionary, in which a level may be null or repeated."""
    chunks = getattr(values, "chunks", [values])
    if not chunks:
        return pd.Categorical([])
    dictionaries = [pd.Series(arrow_column(chunk.dictionary)) for chunk in chunks]
    try:
        numbers, levels = pd.factorize(pd.concat(dictionaries, ignore_index=True))
    except TypeError:
        return nested_column(np.asarray(values.is_null()))
    codes, start = [], 0
    for chunk in chunks:
        own = np.append(numbers[start : start + len(chunk.dictionary)], -1)
        codes.append(own[np.asarray(chunk.indices.cast("int64").fill_null(-1))])
        start += len(chunk.dictionary)
    categories = pd.Categorical.from_codes(np.concatenate(codes), levels, values.type.ordered)
    if declared is None:
        return categories
    return categories.set_categories(list(dict.fromkeys([*declared, *sorted(levels)])))
