"""Comparisons in a formula's code. One that no value can meet is a mistake, and is refused."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.data.frames import number_kind
from jaxmest.data.frames.binary import SAS_ZERO, spelling
from jaxmest.errors import DataError, listed, suggestion

# Under this key, a frame's `attrs` may hold the codes of a file's labels, by column and label.
FILE_CODES = "jaxmest: codes"


@dataclass(frozen=True)
class Compared:
    """What the whole frame says of a column that is compared, before any row is left out.

    Attributes:
        labels: Its labels or declared categories, if it has any.
        codes: The number that a file keeps for each label.
    """

    name: str
    labels: tuple[Hashable, ...] = ()
    codes: Mapping[Hashable, float] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: pd.DataFrame, name: str) -> "Compared":
        return cls(name, _labels(frame[name]), frame.attrs.get(FILE_CODES, {}).get(name, {}))


def _labels(values: Any) -> tuple[Hashable, ...]:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return tuple(values.dtype.categories)
    if values.dtype.kind in "OUT" and not number_kind(values):
        with suppress(TypeError):  # Lists and records are refused later.
            return tuple(pd.Series(values).dropna().unique())
    return ()


def _is_vector(values: Any) -> bool:
    return isinstance(values, pd.Series | np.ndarray | pd.Categorical) and values.ndim == 1


def _is_number(value: Any) -> bool:
    return isinstance(value, Number | np.bool_)


def _check_can_meet(
    values: Any, others: Sequence[Any], column: Compared | None, is_ordering: bool
) -> None:
    labels = column.labels if column else _labels(values)
    what = f"Column {column.name!r}" if column else "A part of the expression"
    words = [x for x in others if isinstance(x, str)]
    if words and number_kind(values):
        raise DataError(
            f"{what} holds numbers, so no value can be compared with the text {words[0]!r}. "
            "Give a number, without quotes."
        )
    if not labels or not all(isinstance(x, str) for x in labels):
        return
    if numbers := [x for x in others if _is_number(x) and not pd.isna(x)]:
        raise DataError(
            f"{what} holds the labels {listed(labels)}, so no value can be compared with the "
            f"number {numbers[0]}. Write the label that is meant, in quotes, or give its codes in "
            "place of the labels."
        )
    known = set(labels)
    if is_ordering or not (absent := [x for x in words if x not in known]):
        return
    # A list may well have labels that nobody has. One that nearly matches another is a slip.
    unnamed = {spelling(x) for x in known.difference(words)}
    slips = [x for x in absent if spelling(x) in unnamed]
    if slips := slips or (absent if column and len(absent) == len(others) else []):
        raise DataError(
            f"{what} has no label {slips[0]!r}, so no value can equal it. "
            f"{suggestion(slips[0], labels)}"
        )


def _as_stored(number: float) -> float:
    """What a file may hold for a number: 1.20000005 in single precision, and SAS's zero."""
    single = np.float32(number)
    return SAS_ZERO if number == 0 else float(single) if float(str(single)) == number else number


def compare(
    test: Callable[..., Any],
    is_ordering: bool,
    values: Any,
    others: Sequence[Any],
    column: Compared | None,
) -> Any:
    """`test(values, *others)`, with the values as the others mean them."""
    if not _is_vector(values):
        return test(values, *others)
    constants = [x for x in others if not _is_vector(x)]
    are_numbers = all(bool(number_kind(x)) if _is_vector(x) else _is_number(x) for x in others)
    if column and column.codes and are_numbers and not number_kind(values):
        values, column = values.map(column.codes).astype(float), None
    samples = [x for other in others if _is_vector(other) for x in np.asarray(other[:1]).tolist()]
    _check_can_meet(values, samples, column, True)
    _check_can_meet(values, constants, column, is_ordering)
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype) and number_kind(values) and not dtype.ordered:
        values = values.astype(float) if is_ordering else values
    if isinstance(values, pd.Series) and dtype == np.float64:
        for number in (x for x in constants if type(x) in (int, float) and abs(x) < 1e30):
            if (stored := _as_stored(number)) != number and stored in values.to_numpy():
                values = values.mask(values == stored, number)
    return test(values, *others)
