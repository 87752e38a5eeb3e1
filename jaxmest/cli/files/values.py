"""Turn a column of cells into numbers or labels, and refuse to guess where it is unclear."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.cli.files.labels import LabelledColumn, as_categories, read_declared, spelling
from jaxmest.cli.files.layout import Labelled, Nested, RawTable, tidy
from jaxmest.cli.files.numbers import OTHER_MARK, Conventions, parse_number
from jaxmest.data.frames.dates import parse_dates
from jaxmest.data.frames.foreign import EXACT_INTEGERS
from jaxmest.errors import DataError

_YES_NO = {"yes", "no", "y", "n", "true", "false", "t", "f"}
_NUMBER_WITH_UNIT = re.compile(r"[-+]?[$€£¥]? ?[-+]?\d[\d., ]*(%|[$€£¥]|[^\W\d]{1,5})?")
# More distinct numbers than this are measurements, not codes for categories.
_MOST_CODES = 12
# Up to this many numbers as text are a factor in a formula, as they are from a frame.
_MOST_TEXT_LEVELS = 10


class ValueReader:
    """Gives a type to each column of one table.

    Attributes:
        notes: What a user should know of the types that were chosen.
        value_labels: For each labelled column, the labels by the spelling of their codes.
    """

    def __init__(self, table: RawTable, conventions: Conventions) -> None:
        self.table = table
        self.conventions = conventions
        self.notes: list[str] = []
        self.value_labels: dict[str, dict[str, str]] = {}

    def read(self, name: str, cells: Any, *, strict: bool, kind: str | None = None) -> Any:
        """One column as numbers, dates, labels or categories.

        `kind` is "categorical" or "numeric" if the user has said so. Unless `strict`, a doubtful
        column stays text.
        """
        if isinstance(cells, Nested):
            return cells.cells
        if isinstance(cells, Labelled):
            return self._labelled(name, cells, strict, kind)
        if isinstance(cells, pd.Categorical):
            declared = read_declared(cells, self.conventions)
            if kind != "numeric":
                return declared
            cells = np.append(declared.categories.map(spelling), "").astype(object)[declared.codes]
        if cells.dtype.kind in "iuf":
            values = self._finish_numbers(name, np.asarray(cells), strict)
            return _as_categories(values) if kind == "categorical" else values
        if cells.dtype.kind == "M":
            return self._dates(name, pd.DatetimeIndex(cells), strict, kind)
        if cells.dtype.kind != "O":
            return pd.Categorical(cells) if kind == "categorical" else cells
        if kind != "categorical" and (plain := self._plain_numbers(cells)) is not None:
            return self._finish_numbers(name, plain, strict)
        # Each distinct cell is read once. The code -1, for a missing cell, picks an appended NaN.
        codes, distinct = pd.factorize(cells)
        column = _Column(name, codes, self._clean_all(distinct.tolist()), self.table)
        if kind == "categorical":
            return self._categories(column)
        return self._text(column, strict, is_numeric=kind == "numeric")

    def _dates(self, name: str, dates: pd.DatetimeIndex, strict: bool, kind: str | None) -> Any:
        try:
            dates = dates.as_unit("us")
            return _as_categories(dates) if kind == "categorical" else dates.array
        except (ValueError, OverflowError, NotImplementedError):
            if strict:
                raise DataError(
                    f"Column {name!r} has a date that is thousands of years away. Correct it."
                ) from None
            return dates.array

    def _labelled(self, name: str, cells: Labelled, strict: bool, kind: str | None) -> Any:
        column = LabelledColumn(name, cells, self.conventions)
        self.value_labels[name] = {spelling(code): x for code, x in column.labels.items()}
        if kind == "categorical" or (kind is None and column.is_covered):
            if strict and kind is None:
                self.notes.append(column.note())
            return column.categories()
        if strict and kind is None and cells.codes.dtype != object:
            column.check_as_numbers(self.table.row_numbers)
        return self.read(name, column.values(), strict=strict, kind=kind)

    def _categories(self, column: "_Column") -> pd.Categorical:
        """Labels keep their spelling, so the codes 250.1 and 250.10 stay apart."""
        labels = [x if x is None or isinstance(x, str) else spelling(x) for x in column.values]
        if all(label is None or label.casefold() in _YES_NO for label in labels):
            labels = _unify_spelling(column, refuse_variants=False)
        if missing := self.conventions.missing_numbers:
            mark = self.conventions.decimal or "."
            labels = [
                None if parse_number(x, mark) in missing and not _has_leading_zero(x) else x
                for x in labels
            ]
        return as_categories(column.codes, labels)

    def _text(self, column: "_Column", strict: bool, *, is_numeric: bool) -> Any:
        name, values = column.name, column.values
        if not is_numeric and all(not isinstance(value, float) for value in values):
            dates = parse_dates([None if value is None else str(value) for value in values])
            if dates is not None:
                return dates.array.take(column.codes, allow_fill=True)
        if self.table.is_typed and not is_numeric and _are_codes(values):
            if strict and any(not np.isnan(parse_number(value, ".")) for value in values):
                self.notes.append(
                    f"Column {name!r} was read as labels, since the file stores it as text. "
                    f"Give --numeric {name} to use it as numbers."
                )
        else:
            try:
                numbers = self._numbers(column, is_numeric)
            except DataError:
                if strict:
                    raise
                numbers = None
            if numbers is not None:
                return self._finish_numbers(name, np.append(numbers, np.nan)[column.codes], strict)
        labels = _unify_spelling(column, refuse_variants=strict)
        distinct = np.array([np.nan if x is None else x for x in [*labels, None]], dtype=object)
        return distinct[column.codes]

    def _plain_numbers(self, cells: Any) -> np.ndarray | None:
        """The quick way through the usual column: text in which every cell is a bare number."""
        if self.table.delimiter is None or self.conventions.decimal == ",":
            return None
        if not self.conventions.are_plain(cells[:50], "."):
            return None
        texts = [
            "nan" if cell.casefold() in self.conventions.missing_words else cell for cell in cells
        ]
        joined = " ".join(texts)
        if not re.fullmatch(r"[-+.0-9eE ]*", joined.replace("nan", "")):
            return None
        # If three digits follow every point, the points may separate thousands.
        may_be_grouped = self.table.delimiter != "," and "." in joined
        if may_be_grouped and not re.search(r"\.(?!\d{3}(\D|$))", joined):
            return None
        try:
            numbers = np.array(texts, dtype=np.float64)
        except ValueError:
            return None
        return None if np.any(np.abs(numbers) >= EXACT_INTEGERS) else numbers

    def _clean_all(self, cells: list[Any]) -> list[str | float | None]:
        """Ids may be as many as the rows, so text that is tidy already is checked in one piece."""
        if not _are_tidy_text(cells):
            return [self._clean(cell) for cell in cells]
        missing = self.conventions.missing_words
        return [None if cell.lower() in missing else cell for cell in cells]

    def _clean(self, cell: Any) -> str | float | None:
        """Tidy text, a number that the file stores as one, or None for a missing value."""
        if isinstance(cell, int | float | np.number) and not isinstance(cell, bool):
            if isinstance(cell, int) and abs(cell) >= EXACT_INTEGERS:
                return str(cell)
            return None if cell in self.conventions.missing_numbers else float(cell)
        text = tidy(cell)
        return None if text.casefold() in self.conventions.missing_words else text

    def _finish_numbers(self, name: str, values: np.ndarray, strict: bool) -> np.ndarray:
        # In single precision, a code such as 99.9 is not the number that it was typed as.
        kind = values.dtype if values.dtype.kind == "f" else None
        if (absent := np.isin(values, np.array(self.conventions.missing_numbers, kind))).any():
            values = np.where(absent, np.nan, values)
        if strict and np.isinf(values).any():
            row = int(np.argmax(np.isinf(values)))
            raise DataError(
                f"Column {name!r} has {values[row]} in row {self.table.row_numbers[row]}. "
                "Correct it, or leave the cell empty if it is missing."
            )
        if values.dtype.kind == "f":
            values = values.astype(np.float64, copy=False)
            whole = np.all((np.abs(values) < 2**31) & (values == np.round(values)))
            values = values.astype(np.int64) if whole else values
        elif values.dtype != np.uint64:
            values = values.astype(np.int64)
        return values

    def _numbers(self, column: "_Column", is_numeric: bool) -> np.ndarray | None:
        """The distinct values as numbers, or None for a column of labels."""
        values = column.values
        present = np.array([value is not None for value in values], dtype=bool)
        marks = [self.conventions.decimal] if self.conventions.decimal else [".", ","]
        joined = "".join(value for value in values if isinstance(value, str))
        if not re.search("[.,，．]", joined):
            marks = marks[:1]
        read = {mark: np.array([parse_number(value, mark) for value in values]) for mark in marks}
        failed = {mark: present & np.isnan(read[mark]) for mark in marks}
        mark = min(marks, key=lambda mark: column.counts[failed[mark]].sum())
        if failed[mark].any():
            self._refuse_strays(column, failed[mark], mark, is_numeric)
            return None
        numbers = read[mark]
        if np.any(np.abs(numbers) >= EXACT_INTEGERS) and joined.isdigit():
            return None  # Identifiers this long would collide as floats.
        if len(marks) == 1:
            return numbers

        other = OTHER_MARK[mark]
        unclear = present & ~failed[other] & (read[other] != numbers)
        if not unclear.any():
            return numbers
        example = str(values[int(np.argmax(unclear))])
        written = "," if "," in example else "."
        texts = [value for value in values if isinstance(value, str)]
        if failed[other].any():
            # The column shows its decimal mark. The other mark counts as a separator of thousands
            # only on the evidence of a value such as 1,234.5, since it may be a slip.
            grouped = [other in str(value) for value in values] & unclear
            has_evidence = any(other in t and t.count(".") + t.count(",") > 1 for t in texts)
            if has_evidence or not grouped.any():
                return numbers
            unclear = grouped
        else:
            has_one_mark = not any(OTHER_MARK[written] in text for text in texts)
            if has_one_mark and self.conventions.implies(self.table, written):
                return read[written]
        position = int(np.argmax(unclear))
        raise DataError(
            f"Column {column.name!r} has {column.describe(position)}, which could be "
            f"{read['.'][position]:g} or {read[','][position]:g}. Name the decimal mark with "
            "--decimal . or --decimal ,"
        )

    def _refuse_strays(
        self, column: "_Column", failed: np.ndarray, mark: str, is_numeric: bool
    ) -> None:
        """Refuse a column that holds words but is, by the look of it, a numeric one."""
        name, values = column.name, column.values
        parsed = np.array([value is not None for value in values]) & ~failed
        with_units = [
            position
            for position in np.flatnonzero(failed).tolist()
            if _NUMBER_WITH_UNIT.fullmatch(str(values[position]))
        ]
        other_mark = [
            k for k in with_units if not np.isnan(parse_number(values[k], OTHER_MARK[mark]))
        ]
        if other_mark and 2 * (parsed.sum() + len(other_mark)) > len(values):
            raise DataError(
                f"Column {name!r} has {column.describe(other_mark[0])}, which is not a number "
                f"with the decimal mark {mark!r}. Use one mark throughout and name it with "
                f"--decimal, or give --categorical {name} if the values are labels."
            )
        words = column.counts[failed].sum()
        is_numeric |= column.counts[parsed].sum() >= words
        if is_numeric or parsed.sum() > max(_MOST_CODES, failed.sum()):
            position = int(np.argmax(failed))
            more = f" ({words} such rows in all)" if words > 1 else ""
            raise DataError(
                f"Column {name!r} holds numbers, but has {column.describe(position)}{more}. "
                f"Correct it, or give --na={values[position]!r} if it marks a missing value, or "
                f"--categorical {name} if the values are labels."
            )
        if len(with_units) > max(_MOST_CODES, failed.sum() / 2):
            raise DataError(
                f"Column {name!r} holds numbers with a unit, such as "
                f"{column.describe(with_units[0])}. Remove the unit, or give --categorical {name} "
                "if the values are labels."
            )


class _Column:
    """A column as its distinct cleaned values and, for each row, a position among them."""

    def __init__(
        self, name: str, codes: np.ndarray, values: list[str | float | None], table: RawTable
    ) -> None:
        self.name, self.codes, self.table = name, codes, table
        self.counts = np.bincount(codes[codes >= 0], minlength=len(values))
        self.values = values

    def describe(self, position: int) -> str:
        """A value and the first row that has it."""
        row = self.table.row_numbers[int(np.argmax(self.codes == position))]
        return f"{self.values[position]!r} in row {row}"


def _are_tidy_text(cells: list[Any]) -> bool:
    if set(map(type, cells)) != {str}:
        return False
    joined = f"|{'|'.join(cells)}|"
    has_stray_spaces = any(x in joined for x in ("  ", "| ", " |"))
    return joined.isascii() and joined.isprintable() and not has_stray_spaces


def _has_leading_zero(value: object) -> bool:
    return isinstance(value, str) and re.match(r"0\d", value) is not None


def _are_codes(values: list[str | float | None]) -> bool:
    """Whether text that a file could have stored as numbers was meant as labels."""
    present = [value for value in values if value is not None]
    if len(present) <= _MOST_TEXT_LEVELS:
        return bool(present)
    numbers = [x for x in (parse_number(value, ".") for value in present) if not np.isnan(x)]
    return any(map(_has_leading_zero, present)) or len(set(numbers)) < len(numbers)


def _as_categories(values: np.ndarray | pd.DatetimeIndex) -> pd.Categorical:
    codes, distinct = pd.factorize(values, sort=True)
    labels = [spelling(value).removesuffix(" 00:00:00") for value in distinct]
    return as_categories(codes, labels, keep_order=True)


def _unify_spelling(column: _Column, *, refuse_variants: bool) -> list[str | None]:
    """The values as labels, with each yes/no word in its commonest letter case."""
    labels: list[str | None] = [None] * len(column.values)
    commonest: dict[str, int] = {}
    for position in np.argsort(-column.counts, kind="stable").tolist():
        if (value := column.values[position]) is None:
            continue
        label = spelling(value)
        key = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
        labels[position] = label
        usual = commonest.setdefault(key, position)
        if key in _YES_NO:
            labels[position] = labels[usual]
        elif refuse_variants and label != labels[usual]:
            raise DataError(
                f"Column {column.name!r} has {column.describe(position)} and "
                f"{column.describe(usual)}. Spell them alike if they are one category, or give "
                f"--categorical {column.name} to keep them apart."
            )
    return labels
