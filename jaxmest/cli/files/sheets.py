"""The rows of an Excel sheet. Only cells that hold something cost time or memory."""

import io
from collections.abc import Collection
from typing import Any

from jaxmest.cli.files.formats import read_apart, reading
from jaxmest.cli.files.layout import HEADER_SEARCH_ROWS, Rows, count_matches, is_blank, tidy
from jaxmest.data.frames.limits import MAX_SHEET_CELLS
from jaxmest.errors import DataError, import_extra, listed

# Values by row and column, counted from 1.
Cells = dict[int, dict[int, Any]]


def read_sheet(
    name: str, content: bytes, kind: str, sheet: str | int | None, wanted: Collection[str]
) -> Rows:
    """The rows of the sheet asked for, or of the only one that can be meant."""
    with reading(name, kind):
        sheets = _xlsx_sheets(content) if kind == "xlsx" else read_apart(name, content, kind)
    if sheet is not None:
        by_number = {str(number): title for number, title in enumerate(sheets, start=1)}
        known = by_number | {tidy(title).casefold(): title for title in sheets}
        key = tidy(sheet).casefold()
        if key not in (by_number if isinstance(sheet, int) else known):
            raise DataError(f"--sheet {sheet!r} is not in {name}. It has {listed(sheets)}.")
        return _rows(sheets[by_number[key] if isinstance(sheet, int) else known[key]])
    matches = {}
    for title, cells in sheets.items():
        filled = [row.values() for row in cells.values() if not is_blank(row.values())]
        if filled:
            matches[title] = max(count_matches(row, wanted) for row in filled[:HEADER_SEARCH_ROWS])
    likely = [title for title, count in matches.items() if count == max(matches.values())]
    if len(likely) > 1:
        raise DataError(
            f"The data could be on any of the sheets {listed(likely)}. Choose with --sheet."
        )
    return _rows(sheets[likely[0]]) if likely else {}


def _rows(cells: Cells) -> Rows:
    """Rows of equal length, without the empty columns after the first."""
    filled = {number: row for number, row in sorted(cells.items()) if row}
    places = sorted({1}.union(*filled.values()))
    if len(filled) * len(places) > MAX_SHEET_CELLS:
        raise DataError(
            f"The sheet has values in {len(filled):,} rows and {len(places):,} columns, and the "
            f"limit is {MAX_SHEET_CELLS:,} cells. Save the table as CSV."
        )
    return {
        number: [_cell(row.get(place, "")) for place in places] for number, row in filled.items()
    }


def _cell(value: object) -> str | float:
    """Numbers stay numbers. A date becomes text, so that one among numbers is noticed."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return value if is_number else str(value).removesuffix(" 00:00:00")  # type: ignore[return-value]


def _xlsx_sheets(content: bytes) -> dict[str, Cells]:
    # pandas would turn an error such as #DIV/0! into a missing value without a word, and
    # openpyxl's own rows are padded out to the last formatted cell.
    openpyxl = import_extra("openpyxl", "files")
    from openpyxl.worksheet._reader import WorkSheetParser

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheets = {}
    for sheet in book.worksheets:
        with sheet._get_source() as source:
            parser = WorkSheetParser(
                source,
                sheet._shared_strings,
                data_only=True,
                epoch=book.epoch,
                date_formats=book._date_formats,
                timedelta_formats=book._timedelta_formats,
            )
            sheets[sheet.title] = {
                number: {x["column"]: x["value"] for x in row if x["value"] not in (None, "")}
                for number, row in parser.parse()
            }
    return sheets
