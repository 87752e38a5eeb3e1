"""The type that a column takes in a formula."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.data.frames import as_numbers, has_long_integers, number_kind
from jaxmest.data.frames.dates import holds_times, stored_dates
from jaxmest.data.sampling import row_name
from jaxmest.errors import DataError


def has_whole_levels(term: str, name: str) -> bool:
    """Whether a term spells the levels of a column of integers as 1, and not as 1.0."""
    spelt = re.escape(name)
    return bool(re.fullmatch(rf"C\({spelt}\)|(as\.)?factor\(`?{spelt}`?\)", term))


def model_column(values: pd.Series, uses: Sequence[str]) -> Any:
    """A column as the expressions in `uses` need it: numbers, booleans, dates or categories.

    Booleans and whole numbers stay so if any use needs that. The other uses make floats of them.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        found = values.array
        counts = np.bincount(found.codes[found.codes >= 0], minlength=len(found.categories))
        return found if counts.all() else found.remove_unused_categories()
    name = str(values.name)
    spellings = (name, f"`{name}`")
    is_bare = any(use in spellings for use in uses)
    if any(set(use) & set("~&|") for use in uses if use not in spellings):
        values = values.infer_objects()
        if number_kind(values) == "b":
            return values.to_numpy(dtype=bool)
    kind = number_kind(values)
    if has_long_integers(values):
        values = values.infer_objects() if not values.hasnans else values
        return as_numbers(values) if number_kind(values) == "i" else values.array
    if kind == "i" and any(has_whole_levels(use, name) for use in uses):
        return values.to_numpy(dtype=np.int64)
    if kind:
        return np.asarray(as_numbers(values), dtype=float)
    values = stored_dates(values)
    if values.dtype.kind in "mM":
        if is_bare:
            raise _times_error(values)
        return values.array
    try:
        levels = pd.Categorical(values.astype(object))
    except (TypeError, ValueError):
        raise DataError(
            f"Column {name!r} holds lists or records. Make a column of the part that you need."
        ) from None
    if is_bare:
        if holds_times(levels.categories):
            raise _times_error(values)
        _refuse_numbers_as_text(values, levels)
    return levels


def _times_error(values: pd.Series) -> DataError:
    name = values.name if str(values.name).isidentifier() else f"`{values.name}`"
    days = {"M": f"I(({name} - {name}.min()).dt.days)", "m": f"I({name}.dt.days)"}
    example = f", as {days[values.dtype.kind]} does" if values.dtype.kind in days else ""
    return DataError(
        f"Column {values.name!r} holds times. Convert it to a number of days{example}, or write "
        f"C({name}) to treat it as categories."
    )


def _refuse_numbers_as_text(values: pd.Series, levels: pd.Categorical) -> None:
    if len(levels.categories) <= 10:
        return
    texts = pd.Series(levels.categories.map(str), dtype=object)
    is_number = pd.to_numeric(texts, errors="coerce").notna().to_numpy()
    if is_number.mean() > 0.5:
        words = np.flatnonzero(~is_number[levels.codes] & (levels.codes >= 0))
        example = (
            f", and {row_name(values.index, words[0])} has {levels[words[0]]!r}"
            if len(words)
            else ""
        )
        raise DataError(
            f"Column {values.name!r} holds numbers as text{example}. Convert it with "
            f"pandas.to_numeric, or write C({values.name}) to treat it as categories."
        )
