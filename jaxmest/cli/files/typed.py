"""Parquet, Stata, SAS, SPSS and R files, whose columns already have names and types."""

import base64
import io
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.cli.files.formats import read_apart, reading
from jaxmest.cli.files.layout import Labelled, Nested, RawTable, Request, name_key, tidy
from jaxmest.data.frames import as_numbers, number_kind
from jaxmest.data.frames.dates import stored_dates
from jaxmest.data.frames.foreign import EXACT_INTEGERS, arrow_column, nested_column
from jaxmest.errors import import_extra

# The names of all columns, and the cells of those that were read, by position.
Columns = tuple[list[str], dict[int, Any]]


def read_typed(
    name: str, content: bytes, kind: str, encoding: str | None, request: Request
) -> RawTable:
    with reading(name, kind):
        if kind == "parquet":
            header, cells = _read_parquet(content, request)
        elif kind == "stata":
            header, cells = _read_stata(content, request)
        else:
            keys = () if request.is_open else tuple(map(name_key, request.wanted))
            header, cells = _from_worker(read_apart(name, content, kind, encoding, keys), request)
        lengths = {len(column) for column in cells.values()}
        if len(lengths) > 1:
            raise ValueError("its columns differ in length")
    columns = [cells.get(position) for position in range(len(header))]
    return RawTable(header, columns, range(1, max(lengths, default=0) + 1), is_typed=True)


def _header(names: Any) -> list[str]:
    return [tidy(name) or f"column {place}" for place, name in enumerate(names, start=1)]


def _cells(values: Any) -> Any:
    """A column as numbers, booleans, times, categories or text, with gaps of NaN, NaT or None."""
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    column = stored_dates(pd.Series(values, dtype=object if isinstance(values, list) else None))
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "mM":
        return column.array
    inferred = pd.api.types.infer_dtype(column, skipna=True)
    if inferred == "boolean":
        return column.astype("boolean").array if column.hasnans else column.to_numpy(dtype=bool)
    if number_kind(column):
        numbers = as_numbers(column)
        if numbers.dtype.kind == "f":  # R's NA is a NaN on which arithmetic warns.
            numbers = np.where(np.isnan(numbers), np.nan, numbers)
        is_rounded = inferred == "integer" and numbers.dtype.kind == "f"
        if not (is_rounded and (np.abs(numbers) >= EXACT_INTEGERS).any()):
            return numbers
    cells = column.to_numpy(dtype=object, na_value=None)
    if inferred == "string":
        return cells
    if any(isinstance(cell, list) for cell in cells):
        return Nested(cells)
    return np.array([None if cell is None else _text(cell) for cell in cells], dtype=object)


def _text(cell: object) -> str:
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)


def _read_parquet(content: bytes, request: Request) -> Columns:
    arrow = import_extra("pyarrow", "files")
    pd.io.parquet.get_engine("pyarrow")  # This registers pandas' periods, or they read as counts.
    file = import_extra("pyarrow.parquet", "files").ParquetFile(arrow.BufferReader(content))
    schema = file.schema_arrow
    # Parquet restores only dictionaries of text. The writer's own schema knows of the others.
    written = (file.metadata.metadata or {}).get(b"ARROW:schema")
    declared = arrow.ipc.read_schema(arrow.py_buffer(base64.b64decode(written))) if written else []
    categories = {field.name for field in declared if arrow.types.is_dictionary(field.type)}
    # pandas saves an index after the columns, where a text file has it before them.
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    fields = sorted(schema, key=lambda field: field.name not in indexes)
    header, cells = _header(field.name for field in fields), {}
    for position in request.positions(header):
        field = fields[position]
        if arrow.types.is_nested(field.type):
            cells[position] = Nested(nested_column(np.zeros(file.metadata.num_rows, dtype=bool)))
            continue
        table = file.read([field.name], use_threads=False)
        stored = table.column(table.schema.get_all_field_indices(field.name)[0])
        stored.validate(full=True)
        values = arrow_column(stored, field.metadata)
        cells[position] = _cells(pd.Categorical(values) if field.name in categories else values)
    return header, cells


def _read_stata(content: bytes, request: Request) -> Columns:
    def opened() -> Any:
        return pd.read_stata(io.BytesIO(content), iterator=True, convert_categoricals=False)

    with opened() as file:
        names = list(file.variable_labels())
        label_sets = dict(zip(names, file._lbllist, strict=True))
        header = _header(names)
        positions = request.positions(header)
        frame = file.read(columns=[names[at] for at in positions], convert_dates=False)
        labels, formats = file.value_labels(), dict(zip(frame, file._fmtlist, strict=True))
    cells = {}
    for position in positions:
        name = names[position]
        column, found = frame[name], labels.get(label_sets[name])
        if formats[name].startswith(("%t", "%d", "%-t")) and not formats[name].startswith("%ty"):
            try:
                with opened() as file:
                    column, found = file.read(columns=[name])[name], None
            except (ValueError, OverflowError):
                # A date beyond pandas' range matters only in a column that is used.
                if request.uses(request.names(header)[position]):
                    raise
        cells[position] = Labelled(_cells(column), found) if found else _cells(column)
    return header, cells


def _from_worker(found: list[tuple[str, Any, str, Any]], request: Request) -> Columns:
    header = _header(name for name, *_ in found)
    cells: dict[int, Any] = {}
    rows = next((len(values) for _, values, _, _ in found if values is not None), 0)
    for position in request.positions(header):
        _, values, kind, detail = found[position]
        if kind == "nested":
            cells[position] = Nested(nested_column(np.zeros(rows, dtype=bool)))
        elif kind == "factor":
            # R counts levels from 1, and one of them may itself be NA.
            numbers, levels = pd.factorize(np.array(detail, dtype=object))
            codes = np.append(-1, numbers)[np.ma.filled(values, 0).clip(min=0)]
            cells[position] = pd.Categorical.from_codes(codes, levels)
        elif kind == "dates":
            microseconds = np.round(_cells(values) * (detail * 1e6))
            in_range = np.where(np.abs(microseconds) < 2**62, microseconds, np.nan)
            cells[position] = _cells(np.datetime64(0, "us") + in_range.astype("timedelta64[us]"))
        else:
            cells[position] = Labelled(_cells(values), detail) if detail else _cells(values)
    return header, cells
