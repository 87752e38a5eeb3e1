"""Read a data file, as people save them, into a frame of numbers and clean labels."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path

import pandas as pd

from jaxmest.data.file_formats import detect_format, read_sheet, read_typed
from jaxmest.data.file_layout import Table, column_names, split_header
from jaxmest.data.file_text import decode, split_fields
from jaxmest.data.file_values import ValueReader
from jaxmest.errors import DataError, check_count, listed, suggestion, warn


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Collection[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    missing_values: Collection[str | float] = (),
    categorical: Collection[str] = (),
) -> pd.DataFrame:
    """Read delimited text, or an Excel, Parquet, Stata or SAS file.

    Options left at None are detected. Rows and sheets are counted from 1, as in a spreadsheet.

    Args:
        path: The file.
        columns: The names that the analysis uses; by default, all. Only these are checked for
            stray words and ambiguous values. They also help to find the header, the delimiter and
            the sheet. A column whose name differs only in letter case or spacing takes the name
            given here. Names that the file lacks are left for the caller to report.
        encoding: The encoding of a text or SAS file.
        delimiter: The character between fields, or "tab" or "space".
        decimal: The decimal mark, "." or ",". The other one then separates thousands.
        header_row: The row that holds the column names.
        sheet: The name or number of a workbook's sheet.
        missing_values: Further words or numbers that stand for a missing value, in any column.
        categorical: Columns to read as categories, whatever their values look like.

    Returns:
        Every column of the file, on an index from 0. Missing values are NaN.

    Raises:
        DataError: If the file cannot be read, or can be read in more than one way. The message
            names the command-line flag that settles it.
    """
    file = Path(path).expanduser()
    wanted = [*(columns or ()), *categorical]
    if decimal not in (None, ".", ","):
        raise DataError(f"--decimal must be '.' or ',', not {decimal!r}.")
    if header_row is not None:
        check_count("--header-row", header_row)
    try:
        content = file.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {str(file)!r}: {error.strerror}.") from error

    kind = detect_format(file, content)
    for flag, value, kinds in [
        ("--encoding", encoding, ("text", "sas7bdat", "xport")),
        ("--delimiter", delimiter, ("text",)),
        ("--header-row", header_row, ("text", "xlsx", "xls")),
        ("--sheet", sheet, ("xlsx", "xls")),
    ]:
        if value is not None and kind not in kinds:
            raise DataError(f"{flag} does not apply to {file.name}, which is a {kind} file.")

    guessed_encoding = False
    if kind == "text":
        text, guessed_encoding = decode(content, encoding)
        rows, delimiter = split_fields(text, delimiter, wanted)
        table = split_header(rows, header_row, wanted, delimiter=delimiter)
    elif kind in ("xlsx", "xls"):
        table = split_header(read_sheet(file, content, kind, sheet, wanted), header_row, wanted)
    else:
        table = read_typed(file, content, kind, encoding, None if columns is None else wanted)
    if not len(table.row_numbers):
        raise DataError(f"{file.name} has column names but no rows of data.")

    names = column_names(table.header, wanted, check_all=columns is None)
    used = names if columns is None else wanted
    if guessed_encoding:
        _report_guessed_encoding(table, names, used)
    for name in categorical:
        if name not in names:
            raise DataError(f"--categorical names no column: {name!r}. {suggestion(name, names)}")
    reader = ValueReader(table, decimal, delimiter, missing_values)
    return pd.DataFrame(
        {
            name: reader.read(name, cells, strict=name in used, categorical=name in categorical)
            for name, cells in zip(names, table.columns, strict=True)
        }
    )


def _report_guessed_encoding(table: Table, names: list[str], used: Sequence[str]) -> None:
    """A wrong code page garbles labels but keeps them apart, so it changes no estimate."""
    remedy = "name the encoding with --encoding, such as cp1250, cp1251, gbk or cp932"
    if absent := [name for name in used if name not in names and not name.isascii()]:
        raise DataError(
            f"The file is not UTF-8, and read as cp1252 it has no column {listed(absent)}. "
            f"Check the spelling, or {remedy}."
        )
    for name, cells in zip(names, table.columns, strict=True):
        if name in used:
            for row, cell in zip(table.row_numbers, cells, strict=True):
                if not cell.isascii():
                    warn(
                        f"The file is not UTF-8 and was read as cp1252, so column {name!r} has "
                        f"{cell!r} in row {row}. If that is garbled, {remedy}."
                    )
                    return
