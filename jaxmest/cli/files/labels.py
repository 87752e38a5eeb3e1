"""Categories in files: those that are declared, and codes that have value labels."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxmest.cli.files.layout import Labelled, tidy
from jaxmest.cli.files.numbers import Conventions, parse_number
from jaxmest.errors import DataError, listed, warn

_WHOLE_NUMBERS = re.compile(r"(?:(?:0|-?[1-9][0-9]{0,17})\n)*+")
_SOUNDS_MISSING = re.compile(
    r"refus|declin|don.?t know|do not know|unknown|not known|missing|no (answer|response)"
    r"|not (applicable|asked|answered|stated|ascertained|recorded|available)|inapplicable|^dk$",
    re.IGNORECASE,
)


def spelling(value: object) -> str:
    """A level as text, with a whole number written without a decimal point."""
    is_float = isinstance(value, float | np.floating)
    return repr(float(value)).removesuffix(".0") if is_float else str(value)  # type: ignore[arg-type]


def as_categories(
    codes: np.ndarray, labels: Sequence[str | None], *, keep_order: bool = False
) -> pd.Categorical:
    """The categories `labels[codes]`, as numbers only where that changes no label's spelling."""
    positions, levels = pd.factorize(np.array(labels, dtype=object))
    key = levels
    if _WHOLE_NUMBERS.fullmatch("\n".join([*levels, ""])):
        key = levels = levels.astype(np.int64)
    elif not any(np.isnan(parse_number(level, ".")) for level in levels):
        key = np.array([parse_number(level, ".") for level in levels])
        is_spelt_alike = all(spelling(x) == level for x, level in zip(key, levels, strict=True))
        levels = key if is_spelt_alike and len(set(key)) == len(key) else levels
    if keep_order:
        order = np.arange(len(levels))
    elif key.dtype != object:
        order = np.argsort(key, kind="stable")
    else:  # Python sorts text several times as fast as NumPy does.
        order = np.array(sorted(range(len(key)), key=key.tolist().__getitem__), dtype=int)
    ranks = np.append(np.argsort(order), -1)
    return pd.Categorical.from_codes(np.append(ranks[positions], -1)[codes], levels[order])


def read_declared(cells: pd.Categorical, conventions: Conventions) -> pd.Categorical:
    """Categories that the file declares stay as they are, less any that --na names."""
    absent = [
        level
        for level in (cells.categories if conventions.given_words else ())
        if tidy(spelling(level)).casefold() in conventions.given_words
    ]
    return cells.remove_categories(absent)


class LabelledColumn:
    """A column of codes with value labels, after --na has been applied to both.

    Attributes:
        labels: The label of each code that is in the column, in the order of the codes.
    """

    def __init__(self, name: str, cells: Labelled, conventions: Conventions) -> None:
        self.name = name
        self.positions, self.codes = pd.factorize(cells.codes, sort=True)
        self.labels: dict[object, str] = {}
        self.present = np.ones(len(self.codes), dtype=bool)
        for position, code in enumerate(self.codes.tolist()):
            label = tidy(cells.labels.get(code, ""))
            is_missing = (
                tidy(code).casefold() in conventions.missing_words
                if isinstance(code, str)
                else code in conventions.missing_numbers
            )
            if is_missing or (label and label.casefold() in conventions.missing_words):
                self.present[position] = False
            elif label:
                self.labels[code] = label
        counts = Counter(self.labels.values())
        for code, label in self.labels.items():
            self.labels[code] = label if counts[label] == 1 else f"{label} ({spelling(code)})"

    @property
    def is_covered(self) -> bool:
        return 0 < len(self.labels) == self.present.sum()

    def categories(self) -> pd.Categorical:
        labels = [
            self.labels.get(code, spelling(code)) if is_present else None
            for code, is_present in zip(self.codes.tolist(), self.present, strict=True)
        ]
        return as_categories(self.positions, labels, keep_order=True)

    def values(self) -> np.ndarray:
        """The codes themselves, with gaps."""
        return np.append(np.where(self.present, self.codes, np.nan), np.nan)[self.positions]

    def note(self) -> str:
        pairs = [f"{spelling(code)} = {label}" for code, label in self.labels.items()]
        return (
            f"Column {self.name!r} was read as categories, since all its values have labels: "
            f"{listed(pairs)}. Give --numeric {self.name} to use the codes as numbers."
        )

    def check_as_numbers(self, row_numbers: Sequence[int] | np.ndarray) -> None:
        """A label among plain numbers may mark a code, such as 99 for a refusal, as no value."""
        for code, label in self.labels.items():
            if _SOUNDS_MISSING.search(label):
                row = row_numbers[int(np.argmax(self.codes[self.positions] == code))]
                raise DataError(
                    f"Column {self.name!r} holds numbers, but has {spelling(code)}, labelled "
                    f"{label!r} in row {row}. Give --na={label!r} if it marks a missing value, or "
                    f"--numeric {self.name} to read it as a number."
                )
        # A label that quotes its own number, such as "65 or older", leaves no doubt.
        unclear = [
            f"{spelling(code)} = {label}"
            for code, label in self.labels.items()
            if spelling(code) not in re.findall(r"-?\d+(?:\.\d+)?", label)
        ]
        if unclear and self.present.sum() > 2:  # Two values give one fit, whatever their type.
            warn(
                f"Column {self.name!r} was read as numbers, though some have labels: "
                f"{listed(unclear)}. Give --na for one that marks a missing value, --categorical "
                f"{self.name} for categories, or --numeric {self.name} to confirm."
            )
