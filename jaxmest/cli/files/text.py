"""Decode a text file and split it into fields."""

import codecs
import csv
import io
import re
import sys
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice

from jaxmest.cli.files.layout import HEADER_SEARCH_ROWS, count_matches, is_blank
from jaxmest.errors import DataError, listed

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CP1252 = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_QUOTED_NAMES = re.compile(r'\s*("[^"\n]*" )+"[^"\n]*"\n')
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def wide_encoding(content: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or a zero in every other byte shows it."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:2000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def as_utf8(content: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """The text in UTF-8 with plain line ends, and whether a code page had to be guessed."""
    encoding = encoding or wide_encoding(content)
    text, guessed = content.removeprefix(codecs.BOM_UTF8), False
    try:
        if encoding is not None or not text.isascii():
            text = text.decode(encoding or "utf-8").encode()
    except LookupError:
        raise DataError(f"--encoding {encoding!r} is not known. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        if encoding is not None:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise DataError(
                f"Line {line} of the file is not valid {encoding}. Name its encoding with "
                "--encoding, or save it as UTF-8."
            ) from None
        # Byte by byte, so that a UTF-8 file with one stray letter keeps its other accents.
        escaped = text.decode("utf-8", "surrogateescape")
        text = re.sub("[\udc80-\udcff]", lambda x: _CP1252[ord(x[0]) - 0xDC00], escaped).encode()
        guessed = True
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return text.removeprefix(codecs.BOM_UTF8).replace(b"\0", b"").rstrip(b"\x1a"), guessed


def split_fields(
    text: str, delimiter: str | None, wanted: Collection[str]
) -> tuple[list[tuple[str, ...]], str]:
    """Every row of the text, blank ones included, and the delimiter that splits them."""
    if declared := re.match(r'"?sep=(.)"?\n', text, flags=re.IGNORECASE):
        delimiter = delimiter or declared[1]
        text = text[declared.end() - 1 :]
    if delimiter is None:
        delimiter = _detect_delimiter(text, wanted)
    delimiter = _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise DataError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")

    rows: list[tuple[str, ...]] = []
    limit = csv.field_size_limit(2**31 - 1)
    try:
        # Most cells repeat another, so interning saves most of the memory.
        rows.extend(tuple(map(sys.intern, row)) for row in _rows(text, delimiter, strict=True))
    except csv.Error as error:
        if '\\"' in text:  # R's write.table escapes a quotation mark, where others double it.
            return split_fields(text.replace('\\"', '""'), delimiter, wanted)
        raise DataError(
            f"Row {len(rows) + 1} has a quotation mark that is not closed at the end of its field "
            f"({error}). Mend that row, or give --delimiter if it is not {delimiter!r}."
        ) from None
    finally:
        csv.field_size_limit(limit)
    return rows, delimiter


def _rows(text: str, delimiter: str, *, strict: bool) -> Iterator[list[str]]:
    if delimiter == " ":
        text = re.sub(r"(?m)(?<! ) ++$", "", text.replace("\t", " "))
    elif '" ' in text:
        # A strict reader, which catches unclosed quotes, also refuses a space after a closed one.
        text = re.sub(f'" +(?={re.escape(delimiter)}|\\n|$)', '"', text)
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _detect_delimiter(text: str, wanted: Collection[str]) -> str:
    """The delimiter that reveals the most wanted names, and then gives the most even rows."""
    if _QUOTED_NAMES.match(text):
        return " "
    scores, sample = {}, text[:1_000_000]
    for delimiter in ",;\t| ":
        if delimiter != "," and delimiter not in sample:
            continue
        try:
            start = _rows(sample, delimiter, strict=False)
            rows = [row for row in islice(start, HEADER_SEARCH_ROWS) if not is_blank(row)]
        except csv.Error:
            continue
        widths = Counter(len(row) for row in rows if len(row) > 1)
        even = max(widths.values(), default=0)
        matches = 0
        for row in rows:
            if (matches := max(matches, count_matches(row, wanted))) == len(wanted):
                break
        # Spaces are common within labels, so they split fields only when nothing else does.
        scores[delimiter] = (matches, min(even, 0.5) if delimiter == " " else even)
    best = max(scores.values(), default=(0, 0))
    tied = [delimiter for delimiter, score in scores.items() if score == best]
    if len(tied) > 1 and best[1] > 0:
        raise DataError(
            f"The fields could be separated by any of {listed(tied)}. Choose with --delimiter."
        )
    return tied[0] if tied else ","
