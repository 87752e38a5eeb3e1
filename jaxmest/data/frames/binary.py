"""Two-valued columns, however they are coded."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.data.frames import is_plain_numbers
from jaxmest.errors import DataError, listed

_CODINGS = ({"no": 0, "yes": 1}, {"n": 0, "y": 1}, {"false": 0, "true": 1}, {"0": 0, "1": 1})
# What pandas reads for a zero in a SAS transport file.
SAS_ZERO = 16.0**-65


def with_true_zeros(numbers: np.ndarray) -> np.ndarray:
    is_zero = numbers == SAS_ZERO
    return np.where(is_zero, 0, numbers) if is_zero.any() else numbers


def spelling(level: Any) -> str:
    """A level as text, in one form for all its letter cases and all its types of number."""
    text = str(level).strip().lower()
    if len(text) > 15 and text.removeprefix("-").isdigit():
        return text
    try:
        number = float(level)
    except (TypeError, ValueError):
        return text
    return f"{0 if number == SAS_ZERO else number:.15g}"


def _meanings(levels: Any) -> list[int] | None:
    """The 0 or 1 that each level stands for, if all belong to one of the usual codings."""
    spellings = [spelling(level) for level in levels]
    coding = next((coding for coding in _CODINGS if set(spellings) <= set(coding)), None)
    return None if coding is None else [coding[spelling] for spelling in spellings]


def _ones_among_zeros(values: pd.Series) -> np.ndarray | None:
    """Whether each value is a one, if all are the numbers 0 and 1. This needs no hashing."""
    if not is_plain_numbers(values):
        return None
    numbers = values.to_numpy()
    is_one = numbers == 1
    return is_one if (is_one | (numbers == 0)).all() else None


def as_indicator(values: pd.Series) -> np.ndarray | None:
    """0, 1 and NaN for a column of 0/1, booleans, no/yes or false/true; else None."""
    if (is_one := _ones_among_zeros(values)) is not None:
        return is_one.astype(float)
    # Two values have only so many spellings. This spares hashing all of a continuous column.
    if len(pd.unique(values.values[:1000])) > 16:
        return None
    codes, levels = pd.factorize(values)
    meanings = _meanings(levels)
    return None if meanings is None else np.array([*meanings, np.nan])[codes]


@dataclass(frozen=True)
class BinaryTreatment:
    """A treatment column as 1 (treated), 0 and NaN, and one original value for each arm."""

    indicator: np.ndarray
    treated: Any
    control: Any


def read_treatment(values: pd.Series, treated: Any = None) -> BinaryTreatment:
    """Code a column of two arms. `treated` is needed unless their spelling says which is which."""
    is_one = _ones_among_zeros(values) if treated is None else None
    if is_one is not None and is_one.any() and not is_one.all():
        one, zero = values.to_numpy()[[is_one.argmax(), is_one.argmin()]].tolist()
        return BinaryTreatment(is_one.astype(float), one, zero)
    codes, found = pd.factorize(values)
    levels, name = found.tolist(), values.name
    meanings = _meanings(levels)
    arms = meanings or list(range(len(levels)))
    if len(set(arms)) != 2:
        remedy = "An effect needs both arms." if len(set(arms)) < 2 else "Keep or make two arms."
        raise DataError(
            f"The treatment {name!r} must take two values, but takes {len(set(arms))}: "
            f"{listed(levels)}. {remedy}"
        )
    if treated is None and meanings is None:
        raise DataError(
            f"The treatment {name!r} has the levels {listed(levels)}. Say which is the treated "
            "one: treated=LEVEL."
        )
    chosen = 1 if treated is None else _arm_of(treated, levels, arms, meanings is not None)
    if chosen is None:
        raise DataError(f"treated={treated!r} is not a level of {name!r}: {listed(levels)}.")
    is_treated = [arm == chosen for arm in arms]
    indicator = np.array([*is_treated, np.nan], dtype=float)[codes]
    return BinaryTreatment(
        indicator, levels[is_treated.index(True)], levels[is_treated.index(False)]
    )


def _arm_of(level: Any, levels: list[Any], arms: list[int], has_meaning: bool) -> int | None:
    """The arm of the level that `level` is, or is another spelling of."""
    if level in levels:
        return arms[levels.index(level)]
    if has_meaning:
        meaning = _meanings([level])
        return None if meaning is None else meaning[0]
    spellings = [spelling(item) for item in levels]
    return arms[spellings.index(spelling(level))] if spelling(level) in spellings else None
