"""The columns that a formula's "." stands for: those that have no other part in the call."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from typing import Any

import pandas as pd

from jaxmest.data.frames import is_row_names
from jaxmest.errors import DataError, listed, warn

_OF_NO_COLUMN = ("lonely", "missing")


def _read_by_options(
    frame: pd.DataFrame, options: Mapping[str, Any], columns_of: Callable[[str], Collection[str]]
) -> Iterator[tuple[str, Any, Collection[str]]]:
    """Each option, its value and its columns. A mistake is left for its own reader to explain."""
    for option, given in options.items():
        if option in _OF_NO_COLUMN:
            continue
        # A list as long as the frame holds the rows' own values.
        is_several = isinstance(given, list | tuple) and len(given) < max(len(frame), 3)
        values = given.values() if isinstance(given, Mapping) else given if is_several else [given]
        for value in values:
            if isinstance(value, str):
                with suppress(DataError):
                    yield option, value, columns_of(value)
            elif isinstance(value, pd.Series) and value.equals(frame.get(value.name)):
                yield option, value, [str(value.name)]


def dot_columns(
    frame: pd.DataFrame,
    role: str,
    named: Collection[str],
    options: Mapping[str, Any],
    columns_of: Callable[[str], Collection[str]],
) -> tuple[str, ...]:
    """`named` are the columns that the formula names, and `columns_of` reads an expression."""
    names, left_out, doubtful = list(map(str, frame.columns)), set[str](), dict[str, str]()
    for option, value, read in _read_by_options(frame, options, columns_of):
        left_out.update(read)
        # A condition's age, or the baseline of a change, may well be a confounder.
        is_condition = option == "subset" and isinstance(value, str) and value not in names
        if is_condition or (option == "outcome" and len(read) > 1):
            doubtful |= dict.fromkeys(read, option)
    if unsettled := [name for name in doubtful if name not in named]:
        warn(
            f'The "." in the {role} formula leaves out {listed(unsettled)}, which the '
            f"{doubtful[unsettled[0]]} reads. Add any that is a covariate, as in "
            f". + `{unsettled[-1]}`, and subtract the others to confirm."
        )
    names = [name for name in names if name not in left_out]
    if unnamed := [name for name in names if name not in named and is_row_names(frame, name)]:
        warn(
            f'The "." in the {role} formula leaves out {listed(unnamed)}, taken for row numbers or '
            f"row names. If that is a covariate, add it: + `{unnamed[0]}`."
        )
    return tuple(name for name in names if name not in unnamed)
