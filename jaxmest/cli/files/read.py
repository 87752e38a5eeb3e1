"""Read a data file, as people save them, into a frame of numbers and clean labels."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from jaxmest.cli.files.archives import unpack
from jaxmest.cli.files.formats import FORMAT_NAMES, WITH_ENCODING, detect_format
from jaxmest.cli.files.large import read_large
from jaxmest.cli.files.layout import RawTable, Request, refuse_summary_row, split_header
from jaxmest.cli.files.numbers import Conventions, parse_number
from jaxmest.cli.files.sheets import read_sheet
from jaxmest.cli.files.text import as_utf8, split_fields
from jaxmest.cli.files.typed import read_typed
from jaxmest.cli.files.values import ValueReader
from jaxmest.errors import DataError, check_count, listed, suggestion, warn


@dataclass(frozen=True)
class FileData:
    """A file's table, and what the reader learnt on the way.

    Attributes:
        notes: The choices of type and layout that a user should know of.
        value_labels: For each column with value labels, the labels by their codes as text.
    """

    frame: pd.DataFrame
    notes: list[str]
    value_labels: Mapping[str, Mapping[str, str]]

    @property
    def codes(self) -> dict[str, dict[str, float]]:
        """For each column that holds its value labels, the number behind each of them."""
        found = {}
        for name, labels in self.value_labels.items():
            spelt = {label: code for code, label in labels.items()}
            levels = getattr(self.frame[name].dtype, "categories", ())
            codes = {level: parse_number(spelt.get(level, level), ".") for level in levels}
            if codes and not np.isnan(list(codes.values())).any():
                found[name] = codes
        return found

    def level(self, name: str, given: str) -> str:
        """The level of a column that the user means, by either its code or its label."""
        labels = self.value_labels.get(name, {})
        if not labels or self.frame[name].dtype != "category":
            return next((code for code, label in labels.items() if label == given), given)
        return given if given in labels.values() else labels.get(given.removesuffix(".0"), given)


def read_file(
    path: str | os.PathLike[str],
    *,
    columns: Collection[str] | None = None,
    all_but: Collection[str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
    missing_values: Collection[str | float] = (),
    categorical: Collection[str] = (),
    numeric: Collection[str] = (),
) -> FileData:
    """Read delimited text, or an Excel, Parquet, Stata, SAS, SPSS or R file, packed or not.

    Options left at None are detected. Rows and sheets are counted from 1, as in a spreadsheet.

    Args:
        path: The file.
        columns: The names that the analysis uses; by default, all. Only these are read and
            checked. They also help to find the header, the delimiter and the sheet. A column
            whose name differs only in letter case or spacing takes the name given here. If the
            file lacks one, all its columns come back, for the caller to report that.
        all_but: If given, the analysis also uses every column that is not among these.
        encoding: The encoding of a text, SAS, SPSS or R file.
        delimiter: The character between fields, or "tab" or "space".
        decimal: The decimal mark, "." or ",". The other one then separates thousands.
        header_row: The row that holds the column names.
        sheet: The name or number of a workbook's sheet.
        missing_values: Further words or numbers that stand for a missing value, in any column.
        categorical: Columns to read as categories, whatever their values look like.
        numeric: Columns to read as numbers, whatever labels they have.

    Returns:
        The frame, on an index from 0 and with NaN for a missing value, and notes on it.

    Raises:
        DataError: If the file cannot be read, or can be read in more than one way. The message
            names the command-line flag that settles it.
    """
    file = Path(path).expanduser()
    kinds = dict.fromkeys(categorical, "categorical") | dict.fromkeys(numeric, "numeric")
    if both := [name for name in categorical if name in numeric]:
        raise DataError(f"Column {both[0]!r} cannot be both --categorical and --numeric.")
    wanted = list(dict.fromkeys([*(columns or ()), *kinds]))
    is_open = columns is None or all_but is not None
    request = Request(wanted, is_open, unused=all_but or (), categorical=categorical)
    if decimal not in (None, ".", ","):
        raise DataError(f"--decimal must be '.' or ',', not {decimal!r}.")
    if header_row is not None:
        check_count("--header-row", header_row)
    try:
        content = file.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {str(file)!r}: {error.strerror}.") from error

    name, content = unpack(file.name, content)
    kind = detect_format(name, content)
    for flag, value, formats in [
        ("--encoding", encoding, WITH_ENCODING),
        ("--delimiter", delimiter, ("text",)),
        ("--header-row", header_row, ("text", "xlsx", "xls")),
        ("--sheet", sheet, ("xlsx", "xls")),
    ]:
        if value is not None and kind not in formats:
            raise DataError(f"{flag} does not apply to {name}, which is {FORMAT_NAMES[kind]} data.")

    conventions, guessed_encoding = Conventions(decimal, missing_values), False
    if kind == "text":
        content, guessed_encoding = as_utf8(content, encoding)
        table = read_large(content, delimiter, header_row, request, conventions)
        if table is None:
            table = _read_text(content.decode(), delimiter, header_row, wanted)
    elif kind in ("xlsx", "xls"):
        table = split_header(read_sheet(name, content, kind, sheet, wanted), header_row, wanted)
        refuse_summary_row(table)
    else:
        table = read_typed(name, content, kind, encoding, request)
    if not len(table.row_numbers):
        raise DataError(f"{name} has column names but no rows of data.")
    if guessed_encoding:
        _report_guessed_encoding(table, request)
    return _with_types(table, request, conventions, kinds)


def _read_text(
    text: str, delimiter: str | None, header_row: int | None, wanted: Collection[str]
) -> RawTable:
    rows, delimiter = split_fields(text, delimiter, wanted)
    table = split_header(dict(enumerate(rows, start=1)), header_row, wanted, delimiter, text)
    refuse_summary_row(table)
    return table


def _with_types(
    table: RawTable, request: Request, conventions: Conventions, kinds: Mapping[str, str]
) -> FileData:
    names = request.names(table.header)
    for name, kind in kinds.items():
        if name not in names:
            raise DataError(f"--{kind} names no column: {name!r}. {suggestion(name, names)}")
    reader, columns = ValueReader(table, conventions), {}
    for position in request.positions(table.header):
        name = names[position]
        # Row names are read by no formula that does not name them.
        strict = name in request.wanted or (request.uses(name) and name != "column 1")
        columns[name] = reader.read(
            name, table.columns[position], strict=strict, kind=kinds.get(name)
        )
    if table.has_row_names:
        reader.notes.append(
            "Each row has one field more than the header, so its first was taken as the row's name."
        )
    return FileData(pd.DataFrame(columns, copy=False), reader.notes, reader.value_labels)


def _report_guessed_encoding(table: RawTable, request: Request) -> None:
    """A wrong code page garbles labels but keeps them apart, so it changes no estimate."""
    names = request.names(table.header)
    remedy = "name the encoding with --encoding, such as cp1250, cp1251, gbk or cp932"
    if absent := [name for name in request.wanted if name not in names and not name.isascii()]:
        raise DataError(
            f"The file is not UTF-8, and read as cp1252 it has no column {listed(absent)}. "
            f"Check the spelling, or {remedy}."
        )
    for name, cells in zip(names, table.columns, strict=True):
        if request.uses(name) and cells.dtype == object:
            cell = next((cell for cell in pd.unique(cells) if not cell.isascii()), None)
            if cell is not None:
                row = table.row_numbers[int(np.argmax(cells == cell))]
                warn(
                    f"The file is not UTF-8 and was read as cp1252, so column {name!r} has "
                    f"{cell!r} in row {row}. If that is garbled, {remedy}."
                )
                return
