"""Recognise a file's format, and read the binary ones through their libraries."""

import io
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.data.file_layout import (
    HEADER_SEARCH_ROWS,
    Table,
    count_matches,
    is_blank,
    tidy,
)
from jaxmest.data.file_text import wide_encoding
from jaxmest.errors import DataError, JaxmestError, import_extra, listed

_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1\x15": "parquet",
    b"<stata_dta>": "stata",
    b"HEADER RECORD*******LIB": "xport",
}
_EXTENSIONS = {".parquet": "parquet", ".dta": "stata", ".sas7bdat": "sas7bdat", ".xpt": "xport"}

Rows = list[list[Any]]


def detect_format(file: Path, content: bytes) -> str:
    """The format by the first bytes, since an export named .xls is often text; else by the name."""
    for signature, kind in _SIGNATURES.items():
        if content.startswith(signature):
            return kind
    if file.suffix.lower() in _EXTENSIONS:
        return _EXTENSIONS[file.suffix.lower()]
    start = content[:2000]
    control_bytes = sum(0 < byte < 9 or 13 < byte < 26 for byte in start)
    if control_bytes > len(start) / 100 and wide_encoding(content) is None:
        raise DataError(
            f"{file.name} is not in a format that can be read. Save it, uncompressed, as CSV, "
            "Excel, Parquet, Stata (.dta) or SAS (.sas7bdat, .xpt)."
        )
    return "text"


def read_sheet(
    file: Path, content: bytes, kind: str, sheet: str | int | None, wanted: Collection[str]
) -> Rows:
    """The rows of the sheet asked for, or of the only one that can be meant."""
    with _reading(file, kind):
        sheets = _xlsx_sheets(content) if kind == "xlsx" else _xls_sheets(content)
    if sheet is not None:
        by_number = {str(number): name for number, name in enumerate(sheets, start=1)}
        known = by_number | {tidy(name).casefold(): name for name in sheets}
        key = tidy(sheet).casefold()
        if key not in (by_number if isinstance(sheet, int) else known):
            raise DataError(f"--sheet {sheet!r} is not in {file.name}. It has {listed(sheets)}.")
        return sheets[by_number[key] if isinstance(sheet, int) else known[key]]
    matches = {
        name: max(count_matches(row, wanted) for row in rows[:HEADER_SEARCH_ROWS])
        for name, rows in sheets.items()
        if not all(map(is_blank, rows))
    }
    likely = [name for name, count in matches.items() if count == max(matches.values())]
    if len(likely) > 1:
        raise DataError(
            f"The data could be on any of the sheets {listed(likely)}. Choose with --sheet."
        )
    return sheets[likely[0]] if likely else []


def read_typed(
    file: Path, content: bytes, kind: str, encoding: str | None, wanted: Collection[str] | None
) -> Table:
    """A Parquet, Stata or SAS file, whose columns already have names and types."""
    with _reading(file, kind):
        if kind == "parquet":
            import_extra("pyarrow", "files")
            frame = pd.read_parquet(io.BytesIO(content))
            stored = [name for name in frame.index.names if name and name not in frame]
            frame = frame.reset_index(stored) if stored else frame
        elif kind == "stata":
            frame = _read_stata(content, wanted)
        else:
            read = getattr(import_extra("pyreadstat", "files"), f"read_{kind}")
            frame = read(str(file), encoding=encoding)[0]
    columns = [_cells(column) for _, column in frame.items()]
    return Table([tidy(name) for name in frame], columns, range(1, len(frame) + 1))


@contextmanager
def _reading(file: Path, kind: str) -> Iterator[None]:
    """Each library has its own errors for a damaged file; the user gets one message."""
    try:
        with warnings.catch_warnings():
            # These are remarks on a workbook's styles and extensions, which hold no data.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            yield
    except JaxmestError:
        raise
    except Exception as error:
        hint = (
            "Name its encoding with --encoding, or save"
            if "sas" in kind or kind == "xport"
            else "Save"
        )
        raise DataError(
            f"{file.name} cannot be read as {kind} ({tidy(error)[:200]}). {hint} it again, "
            "without a password, or export it as CSV."
        ) from error


def _sheet_cell(value: Any) -> str | float:
    """Numbers stay numbers. A date becomes text, so that one among numbers is noticed."""
    if isinstance(value, bool):
        return str(value)
    return value if isinstance(value, int | float) else "" if value is None else str(value)


def _xlsx_sheets(content: bytes) -> dict[str, Rows]:
    # pandas would turn an error such as #DIV/0! into a missing value without a word.
    openpyxl = import_extra("openpyxl", "files")
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheets = {}
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
        sheets[sheet.title] = [list(map(_sheet_cell, row)) for row in sheet.values]
    return sheets


def _xls_sheets(content: bytes) -> dict[str, Rows]:
    xlrd = import_extra("xlrd", "files")
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())
    convert = {
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
        xlrd.XL_CELL_DATE: lambda days: xlrd.xldate_as_datetime(days, book.datemode),
    }

    def value(cell: Any) -> str | float:
        return _sheet_cell(convert[cell.ctype](cell.value) if cell.ctype in convert else cell.value)

    return {
        sheet.name: [list(map(value, row)) for row in sheet.get_rows()] for sheet in book.sheets()
    }


def _read_stata(content: bytes, wanted: Collection[str] | None) -> pd.DataFrame:
    try:
        return pd.read_stata(io.BytesIO(content))
    except (ValueError, OverflowError):
        if wanted is None:
            raise
    # Repeated value labels or a wild date stop pandas, and may be in a column that is not used.
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False, convert_dates=False)
    if used := [name for name in frame if count_matches([name], wanted)]:
        frame[used] = pd.read_stata(io.BytesIO(content), columns=used)
    return frame


def _cells(column: pd.Series) -> Any:
    """A column as a NumPy array or a Categorical, with NaN or None where it is missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if column.dtype.kind in "iuf" and column.hasnans:
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    if column.dtype.kind in "iufmM" or (column.dtype.kind == "b" and not column.hasnans):
        return column.to_numpy()
    present = column.notna().to_numpy()
    cells = np.full(len(column), None, dtype=object)
    cells[present] = [
        cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else _sheet_cell(cell)
        for cell in column[present].tolist()
    ]
    return cells
