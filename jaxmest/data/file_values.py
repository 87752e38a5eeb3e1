"""Turn a column of cells into numbers or labels, and refuse to guess where it is unclear."""

import re
import unicodedata
from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.data.file_layout import Table, tidy
from jaxmest.errors import DataError

_MISSING = {"", ".", "na", "n/a", "#n/a", "<na>", "nan", "null"}
# Stata and SAS export their special missing values as .a to .z.
_MISSING |= {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}
_YES_NO = {"yes", "no", "y", "n", "true", "false", "t", "f"}
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: "-", 0x2019: "'"}
_OTHER_MARK = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)([{mark}]\d*)?(e[-+]?\d+)?",
        re.ASCII | re.IGNORECASE,
    )
    for mark, other in _OTHER_MARK.items()
}
_NUMBER_WITH_UNIT = re.compile(r"[-+]?[$€£¥]? ?[-+]?\d[\d., ]*(%|[$€£¥]|[^\W\d]{1,5})?")
# More distinct numbers than this are measurements, not codes for categories.
_MOST_CODES = 12


class ValueReader:
    """Gives a type to each column of one table."""

    def __init__(
        self,
        table: Table,
        decimal: str | None,
        delimiter: str | None,
        missing_values: Collection[str | float],
    ) -> None:
        self.table = table
        self.decimal = decimal
        self.delimiter = delimiter
        words = [tidy(value).casefold() for value in missing_values]
        self.missing_words = _MISSING | set(words)
        numbers = (_parse(word, decimal or ".") for word in words)
        self.missing_numbers = [number for number in numbers if not np.isnan(number)]

    def read(self, name: str, cells: Any, *, strict: bool, categorical: bool) -> Any:
        """One column as numbers, labels or categories. Unless strict, a doubtful one stays text."""
        if cells.dtype.kind in "iuf":
            return self._finish_numbers(name, np.asarray(cells), strict, categorical)
        if cells.dtype.kind != "O":
            return pd.Categorical(cells) if categorical else cells
        if (plain := self._plain_numbers(cells)) is not None:
            return self._finish_numbers(name, plain, strict, categorical)
        # Each distinct cell is read once. The code -1, for a missing cell, picks an appended NaN.
        if isinstance(cells, pd.Categorical):
            codes, distinct = cells.codes, cells.categories
        else:
            codes, distinct = pd.factorize(cells)
        values = [self._clean(cell) for cell in distinct]
        column = _Column(name, codes, values, self.table)
        try:
            numbers = self._numbers(column)
        except DataError:
            if strict and not categorical:
                raise
            numbers = None
        if numbers is not None:
            if isinstance(cells, pd.Categorical):
                # Stored categories stay so, unless they are numbers whose labels were all missing.
                categorical |= all(value is not None for value in values)
            return self._finish_numbers(
                name, np.append(numbers, np.nan)[codes], strict, categorical
            )

        labels = _unify_spelling(column, refuse_variants=strict and not categorical)
        texts = np.array([*labels, np.nan], dtype=object)[codes]
        if isinstance(cells, pd.Categorical):
            order = dict.fromkeys(label for label in labels if isinstance(label, str))
            return pd.Categorical(texts, categories=list(order))
        return pd.Categorical(texts) if categorical else texts

    def _plain_numbers(self, cells: Any) -> np.ndarray | None:
        """The quick way through the usual column: text in which every cell is a bare number."""
        if self.delimiter is None or self.decimal == ",":
            return None
        texts = ["nan" if cell.casefold() in self.missing_words else cell for cell in cells]
        joined = " ".join(texts)
        if not re.fullmatch(r"[-+.0-9eE ]*", joined.replace("nan", "")):
            return None
        # If three digits follow every point, the points may separate thousands.
        if self.delimiter != "," and "." in joined and not re.search(r"\.(?!\d{3}(\D|$))", joined):
            return None
        try:
            numbers = np.array(texts, dtype=np.float64)
        except ValueError:
            return None
        return None if np.any(np.abs(numbers) >= 2**53) else numbers

    def _clean(self, cell: Any) -> str | float | None:
        """Tidy text, a number that the file stores as one, or None for a missing value."""
        if isinstance(cell, int | float | np.number) and not isinstance(cell, bool):
            return None if cell in self.missing_numbers else float(cell)
        text = tidy(cell)
        return None if text.casefold() in self.missing_words else text

    def _finish_numbers(
        self, name: str, values: np.ndarray, strict: bool, categorical: bool
    ) -> Any:
        if (absent := np.isin(values, self.missing_numbers)).any():
            values = np.where(absent, np.nan, values)
        if strict and np.isinf(values).any():
            row = int(np.argmax(np.isinf(values)))
            raise DataError(
                f"Column {name!r} has {values[row]} in row {self.table.row_numbers[row]}. "
                "Correct it, or leave the cell empty if it is missing."
            )
        if values.dtype.kind == "f":
            whole = np.all((np.abs(values) < 2**31) & (values == np.round(values)))
            values = values.astype(np.int64 if whole else np.float64)
        elif values.dtype != np.uint64:
            values = values.astype(np.int64)
        return pd.Categorical(values) if categorical else values

    def _numbers(self, column: "_Column") -> np.ndarray | None:
        """The distinct values as numbers, or None for a column of labels."""
        values = column.values
        present = np.array([value is not None for value in values], dtype=bool)
        marks = [self.decimal] if self.decimal else [".", ","]
        joined = "".join(value for value in values if isinstance(value, str))
        if not re.search("[.,，．]", joined):
            marks = marks[:1]
        read = {mark: np.array([_parse(value, mark) for value in values]) for mark in marks}
        failed = {mark: present & np.isnan(read[mark]) for mark in marks}
        mark = min(marks, key=lambda mark: column.counts[failed[mark]].sum())
        if failed[mark].any():
            self._refuse_strays(column, failed[mark], mark)
            return None
        numbers = read[mark]
        if np.any(np.abs(numbers) >= 2**53) and joined.isdigit():
            return None  # Identifiers this long would collide as floats.
        if len(marks) == 1:
            return numbers

        other = _OTHER_MARK[mark]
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
            if not grouped.any() or any(
                other in t and t.count(".") + t.count(",") > 1 for t in texts
            ):
                return numbers
            unclear = grouped
        elif not any(_OTHER_MARK[written] in text for text in texts) and self._implies(written):
            return read[written]
        position = int(np.argmax(unclear))
        raise DataError(
            f"Column {column.name!r} has {column.describe(position)}, which could be "
            f"{read['.'][position]:g} or {read[','][position]:g}. Name the decimal mark with "
            "--decimal . or --decimal ,"
        )

    def _implies(self, mark: str) -> bool:
        """Whether the rest of the file makes this the decimal mark beyond reasonable doubt."""
        if self.delimiter == ",":
            return mark == "."
        if mark == "." and self.delimiter != ";":
            return "," not in self._marks_in_use
        return self._marks_in_use == {mark}

    @cached_property
    def _marks_in_use(self) -> set[str]:
        """The marks under which alone the start of some column reads as numbers."""
        marks = set()
        for cells in self.table.columns:
            sample = [self._clean(cell) for cell in cells[:1000] if isinstance(cell, str)]
            fitting = [m for m in ".," if not any(np.isnan(_parse(v, m)) for v in sample if v)]
            if len(fitting) == 1:
                marks.add(fitting[0])
        return marks

    def _refuse_strays(self, column: "_Column", failed: np.ndarray, mark: str) -> None:
        """Refuse a column that holds words but is, by the look of it, a numeric one."""
        name, values = column.name, column.values
        parsed = np.array([value is not None for value in values]) & ~failed
        with_units = [
            position
            for position in np.flatnonzero(failed).tolist()
            if _NUMBER_WITH_UNIT.fullmatch(str(values[position]))
        ]
        other_mark = [k for k in with_units if not np.isnan(_parse(values[k], _OTHER_MARK[mark]))]
        if other_mark and 2 * (parsed.sum() + len(other_mark)) > len(values):
            raise DataError(
                f"Column {name!r} has {column.describe(other_mark[0])}, which is not a number "
                f"with the decimal mark {mark!r}. Use one mark throughout and name it with "
                f"--decimal, or give --categorical {name} if the values are labels."
            )
        words = column.counts[failed].sum()
        if column.counts[parsed].sum() >= words or parsed.sum() > max(_MOST_CODES, failed.sum()):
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
        self, name: str, codes: np.ndarray, values: list[str | float | None], table: Table
    ) -> None:
        self.name, self.codes, self.table = name, codes, table
        self.counts = np.bincount(codes[codes >= 0], minlength=len(values))
        self.values = [value if n else None for value, n in zip(values, self.counts, strict=True)]

    def describe(self, position: int) -> str:
        """A value and the first row that has it."""
        row = self.table.row_numbers[int(np.argmax(self.codes == position))]
        return f"{self.values[position]!r} in row {row}"


def _parse(value: str | float | None, mark: str) -> float:
    """The number that a cell spells with this decimal mark, or NaN."""
    if not isinstance(value, str):
        return np.nan if value is None else value
    text = value if value.isascii() else value.translate(_TO_ASCII)
    if not _NUMBER[mark].fullmatch(text):
        return np.nan
    digits = text.replace(_OTHER_MARK[mark], "").replace(" ", "").replace("'", "")
    return float(digits.replace(",", "."))


def _unify_spelling(column: _Column, *, refuse_variants: bool) -> list[str | float]:
    """The values as labels, with each yes/no word in its commonest letter case."""
    labels: list[str | float] = [np.nan] * len(column.values)
    commonest: dict[str, int] = {}
    for position in np.argsort(-column.counts, kind="stable").tolist():
        if (value := column.values[position]) is None:
            continue
        label = value if isinstance(value, str) else repr(value).removesuffix(".0")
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
