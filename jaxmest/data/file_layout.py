"""Find the header and the body among the rows of a text file or a sheet."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np

from jaxmest.errors import DataError

HEADER_SEARCH_ROWS = 200
_INVISIBLE = dict.fromkeys(map(ord, "\0\u200b\u2060\ufeff"))
_SUMMARY_LABELS = {"total", "totals", "grandtotal", "sum", "mean", "average"}


@dataclass(frozen=True)
class Table:
    """A file's cells before they are given types, with the file's own number for each row."""

    header: list[str]
    columns: list[Any]
    row_numbers: Sequence[int]


def tidy(cell: object) -> str:
    """A cell's text without stray spaces or invisible marks, and with accents in one form."""
    text = str(cell)
    if not text.isascii() or "\0" in text:
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def is_blank(row: Sequence[object]) -> bool:
    """Whether a row has nothing but spaces."""
    return not any(map(tidy, row))


def count_matches(row: Sequence[object], wanted: Collection[str]) -> int:
    """How many of the wanted names a row holds."""
    return len(set(map(_name_key, row)) & set(map(_name_key, wanted))) if wanted else 0


def split_header(
    rows: Sequence[Sequence[Any]],
    header_row: int | None,
    wanted: Collection[str],
    *,
    delimiter: str | None = None,
) -> Table:
    """Drop what lies above the header, and blank rows. Delimited rows must match its length."""
    filled = {number: row for number, row in enumerate(rows, start=1) if not is_blank(row)}
    if not filled:
        raise DataError("The file is empty.")
    if header_row is None:
        header_row = _find_header(dict(list(filled.items())[:HEADER_SEARCH_ROWS]), wanted)
    elif header_row not in filled:
        raise DataError(f"--header-row {header_row} is an empty row, or beyond the last one.")
    header = [tidy(cell) for cell in filled[header_row]]
    body = {number: row for number, row in filled.items() if number > header_row}

    if delimiter is not None:
        named = max(position for position, name in enumerate(header, start=1) if name)
        for number, row in body.items():
            if len(row) < named or not is_blank(row[len(header) :]):
                raise DataError(
                    f"Row {number}, which starts with {row[0][:40]!r}, is unlike the header in "
                    f"row {header_row}: fields found {len(row)}, expected {len(header)}. "
                    f"Mend or delete it; a value with {delimiter!r} in it needs quotation marks. "
                    "If the file was misread, give --delimiter or --header-row."
                )
    _refuse_summary_row(body)
    cells = zip_longest(*body.values(), fillvalue="")
    pairs = [
        (name or f"column {position}", np.array(column or [""] * len(body), dtype=object))
        for position, (name, column) in enumerate(zip_longest(header, cells), start=1)
        if name or not is_blank(column or ())
    ]
    return Table([name for name, _ in pairs], [column for _, column in pairs], list(body))


def column_names(header: list[str], wanted: Collection[str], *, check_all: bool) -> list[str]:
    """Distinct names for the columns, spelt as they are wanted where that is not in doubt."""
    names = list(header)
    for name in wanted:
        if name not in names:
            similar = [
                position
                for position, found in enumerate(names)
                if found not in wanted and _name_key(found) == _name_key(name)
            ]
            if len({names[position] for position in similar}) == 1:
                for position in similar:
                    names[position] = name
    counts = Counter(names)
    for position, name in enumerate(list(names)):
        if counts[name] > 1:
            if check_all or name in wanted:
                raise DataError(
                    f"{counts[name]} columns are named {name!r}. Rename all but one, or give "
                    "--header-row if the names are in another row."
                )
            names[position] = f"{name} (column {position + 1})"
    return names


def _name_key(name: object) -> str:
    return re.sub(r"[\s_]", "", tidy(name)).casefold()


def _find_header(rows: dict[int, Sequence[Any]], wanted: Collection[str]) -> int:
    """The row with the most wanted names, or else the first that spans the table."""
    cells = {number: [text for text in map(tidy, row) if text] for number, row in rows.items()}
    matches = {number: count_matches(row, wanted) for number, row in rows.items()}
    best = max(rows, key=lambda number: (matches[number], len(cells[number])))
    widest = max(map(len, cells.values()))
    # A lone match in a narrow row may be a word of the title.
    if matches[best] > 1 or (matches[best] and 2 * len(cells[best]) >= widest):
        return best
    # The column of row labels that R and pandas write has no name.
    first = next(n for n, row in rows.items() if len(cells[n]) + (not tidy(row[0])) >= widest)
    numeric = [bool(re.fullmatch(r"[-+]?[\d.,]*\d", text)) for text in cells[first]]
    if all(numeric) or (any(numeric) and first != min(rows)):
        raise DataError(
            f"No row of column names was found: row {first}, the first to span the table, holds "
            f"the number {cells[first][numeric.index(True)]!r}. Add a row of names, or point to it "
            "with --header-row."
        )
    return first


def _refuse_summary_row(body: dict[int, Sequence[Any]]) -> None:
    """A last row of totals would pass for one more person, with extreme values."""
    if not body:
        return
    *earlier, (number, last) = body.items()
    position, label = next((k, tidy(cell)) for k, cell in enumerate(last) if tidy(cell))
    if _name_key(label).rstrip(":") in _SUMMARY_LABELS and not any(
        position < len(row) and tidy(row[position]) == label for _, row in earlier
    ):
        raise DataError(
            f"The last row, row {number}, starts with {label!r} and looks like a summary of the "
            "others. Delete it, or change that label if it is data."
        )
