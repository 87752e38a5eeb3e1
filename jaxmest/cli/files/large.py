"""The quick way through a long text file: pandas parses just the columns in use.

pandas does not check the rows for a wrong number of fields or a stray quotation mark, so that is
done here on the bytes. Any doubt leaves the file to the general reader, which names the row.
"""

import io
import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.cli.files.layout import (
    HEADER_SEARCH_ROWS,
    RawTable,
    Request,
    is_blank,
    split_header,
    summary_label,
    tidy,
)
from jaxmest.cli.files.numbers import SAMPLE_ROWS, Conventions
from jaxmest.cli.files.text import split_fields
from jaxmest.data.frames.foreign import EXACT_INTEGERS
from jaxmest.errors import DataError

HEAD_ROWS = HEADER_SEARCH_ROWS + SAMPLE_ROWS
_QUOTE, _NEWLINE = ord('"'), ord("\n")
_CHUNK_BYTES = 1 << 17
# pandas' usual parser keeps 17 digits, leading zeros included. Its exact one takes twice as long.
_MANY_ZEROS = re.compile(r"(?<!\d)0?[.,]?0{5}\d{12}")


def _places(data: np.ndarray, byte: int) -> np.ndarray:
    """Where a byte occurs, found in pieces that stay in the processor's cache."""
    starts = range(0, len(data), _CHUNK_BYTES)
    return np.concatenate([np.flatnonzero(data[k : k + _CHUNK_BYTES] == byte) + k for k in starts])


class _Lines:
    """The rows of a text, which end at each line end outside quotation marks."""

    def __init__(self, text: bytes) -> None:
        self.text, self.data = text, np.frombuffer(text, dtype=np.uint8)
        self.quotes = _places(self.data, _QUOTE) if b'"' in text else np.empty(0, dtype=int)
        ends = _places(self.data, _NEWLINE)
        ends = ends[np.searchsorted(self.quotes, ends) % 2 == 0]
        self.ends = ends if text.endswith(b"\n") else np.append(ends, len(text))
        self.starts = np.append(0, self.ends[:-1] + 1)

    def fields(self, row: int, delimiter: str) -> tuple[str, ...]:
        line = self.text[self.starts[row] : self.ends[row]].decode()
        return next(iter(split_fields(line, delimiter, ())[0]), ())

    def quotes_enclose_fields(self, delimiter: int) -> bool:
        if len(self.quotes) % 2:
            return False
        beside = np.append(self.quotes[::2] - 1, self.quotes[1::2] + 1)
        beside = beside[(beside >= 0) & (beside < len(self.data))]
        is_boundary = np.isin(np.arange(256), [delimiter, _NEWLINE, _QUOTE])
        return bool(is_boundary[self.data[beside]].all())

    def field_counts(self, delimiter: int) -> np.ndarray:
        """How many fields each row has. The delimiters' places are never all held at once."""
        before, at_quotes, total = np.zeros_like(self.ends), np.zeros_like(self.quotes), 0
        for start in range(0, len(self.data) + 1, _CHUNK_BYTES):
            places = np.flatnonzero(self.data[start : start + _CHUNK_BYTES] == delimiter)
            for marks, counts in ((self.ends, before), (self.quotes, at_quotes)):
                inside = slice(*np.searchsorted(marks, [start, start + _CHUNK_BYTES]))
                counts[inside] = total + np.searchsorted(places, marks[inside] - start)
            total += len(places)
        if len(self.quotes):
            enclosed = np.diff(at_quotes.reshape(-1, 2)).cumsum()
            before -= np.append(0, enclosed)[np.searchsorted(self.quotes, self.ends) // 2]
        return np.diff(before, prepend=0) + 1


def read_large(
    text: bytes,
    delimiter: str | None,
    header_row: int | None,
    request: Request,
    conventions: Conventions,
) -> RawTable | None:
    """The table that the general reader would find, or None for a short or irregular text."""
    if len(text) <= HEAD_ROWS:
        return None
    lines = _Lines(text)
    if len(lines.ends) <= HEAD_ROWS:
        return None
    try:
        start = text[: lines.starts[HEAD_ROWS]].decode()
        rows, delimiter = split_fields(start, delimiter, request.wanted)
        head = split_header(
            dict(enumerate(rows, start=1)), header_row, request.wanted, delimiter, start
        )
        if len(rows) != HEAD_ROWS or len(head.row_numbers) < SAMPLE_ROWS:
            return None
        return _read_body(lines, head, len(rows[head.row_numbers[0] - 1]), request, conventions)
    except (DataError, ValueError):
        return None


def _read_body(
    lines: _Lines, head: RawTable, width: int, request: Request, conventions: Conventions
) -> RawTable | None:
    delimiter, first = head.delimiter or ",", head.row_numbers[0] - 1
    if not delimiter.isascii() or not lines.quotes_enclose_fields(ord(delimiter)):
        return None
    if delimiter == " " and any(x in lines.text for x in (b"  ", b"\t", b" \n", b"\n ")):
        return None
    names, positions = request.names(head.header), request.positions(head.header)
    mark = conventions.file_mark(head)
    if mark is None and not (b"." in lines.text or b"," in lines.text):
        mark = "."
    samples = {
        head.fields[at]: head.columns[at].tolist()
        for at in positions
        if names[at] not in request.categorical
    }
    numeric = {at: cells for at, cells in samples.items() if conventions.are_plain(cells, mark)}
    # A field without a name must stay as empty as it is in the head.
    nameless = [field for field in range(width) if field not in head.fields]
    fields = [head.fields[at] for at in positions] + nameless
    parsed = _parse(lines, first, width, delimiter, fields, numeric, mark, conventions)
    if any(len(column) != len(lines.ends) - first for column in parsed.values()):
        return None
    if not all(is_blank(set(parsed[field])) for field in nameless):
        return None

    is_uneven = lines.field_counts(ord(delimiter))[first:] != width
    keep = np.ones(len(is_uneven), dtype=bool)
    for row in np.flatnonzero(is_uneven | _all_empty(list(parsed.values()))).tolist():
        keep[row] = not is_blank(lines.fields(first + row, delimiter))
        if keep[row] and is_uneven[row]:
            return None
    numbers = first + 1 + np.flatnonzero(keep)
    if summary_label(lines.fields(numbers[-1] - 1, delimiter)):
        return None
    rows = slice(None) if keep.all() else keep
    columns = [
        parsed[field][rows] if at in positions else None for at, field in enumerate(head.fields)
    ]
    return replace(head, columns=columns, row_numbers=numbers, head=head)


def _all_empty(columns: list[np.ndarray]) -> np.ndarray:
    """The rows in which no column that was read holds anything."""
    rows = np.arange(len(columns[0]))
    for column in sorted(columns, key=lambda column: column.dtype == object):
        if column.dtype == object:
            codes, distinct = pd.factorize(column[rows])
            rows = rows[np.array([not tidy(cell) for cell in distinct], dtype=bool)[codes]]
        else:
            rows = rows[np.isnan(column[rows])]
    is_empty = np.zeros(len(columns[0]), dtype=bool)
    is_empty[rows] = True
    return is_empty


def _parse(
    lines: _Lines,
    first: int,
    width: int,
    delimiter: str,
    fields: list[int],
    numeric: dict[int, list[str]],
    mark: str | None,
    conventions: Conventions,
) -> dict[int, np.ndarray]:
    """Each field as floats if it is `numeric` in the head and stays so; else as text."""

    def read(chosen: list[int], **options: Any) -> pd.DataFrame:
        source = io.BytesIO(lines.text)
        source.seek(lines.starts[first])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(
                source,
                sep=delimiter,
                header=None,
                names=range(width),
                usecols=chosen,
                index_col=False,
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                **options,
            )

    gaps = conventions.missing_spellings()
    needs_exact = any(_MANY_ZEROS.search(" ".join(cells)) for cells in numeric.values())
    frame = read(
        fields,
        dtype={field: object for field in fields if field not in numeric},
        na_values=dict.fromkeys(numeric, gaps),
        decimal=mark or ".",
        float_precision="round_trip" if needs_exact else None,
    )
    columns = {field: frame[field].to_numpy() for field in fields}
    doubtful = []
    for field in numeric:
        # Without a known decimal mark, only whole numbers are beyond doubt.
        is_numbers = columns[field].dtype.kind in ("if" if mark else "i")
        if is_numbers:
            columns[field] = columns[field].astype(np.float64, copy=False)
        if not is_numbers or (np.abs(columns[field]) >= EXACT_INTEGERS).any():
            doubtful.append(field)
    if doubtful:
        again = read(doubtful, dtype=object, na_filter=False)
        columns |= {field: again[field].to_numpy() for field in doubtful}
    return {
        field: np.where(pd.isna(cells), "", cells) if cells.dtype == object else cells
        for field, cells in columns.items()
    }
