"""Arithmetic in a formula's code, where true is 1 and whole numbers neither overflow nor round."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.data.frames import has_long_integers

# NumPy's functions that are right as they are for true and false, and for any whole number.
_OF_ANY_TYPE = (
    *("logical_", "bitwise_", "invert", "maximum", "minimum", "fmax", "fmin", "absolute"),
    *("equal", "not_equal", "less", "greater"),
)
_OF_LONG_INTEGERS = ("remainder", "fmod", "floor_divide")


def _kind(values: Any) -> str:
    if isinstance(values, int):
        return "i"
    if isinstance(values, pd.DataFrame):
        return values.to_numpy().dtype.kind
    return getattr(getattr(values, "dtype", None), "kind", "O")


def _as(values: Any, dtype: type) -> Any:
    return values.astype(dtype) if hasattr(values, "astype") else values


def counted_truth(values: Any) -> Any:
    """True and false as 1 and 0. NumPy would take their sum for "or", and a sign for "not"."""
    if _kind(values) != "b":
        return values
    return _as(values, float if getattr(values, "hasnans", False) else np.int64)


def as_truth(values: Any) -> Any:
    """Floats that are all 0 or 1, as a column of booleans is in a formula, as true and false."""
    if _kind(values) != "f" or not np.all((values == 0) | (values == 1) | np.isnan(values)):
        return values
    if isinstance(values, pd.Series) and values.hasnans:
        return values.astype("boolean")
    return values if np.isnan(values).any(axis=None) else values.astype(bool)


def calculate(operation: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """One of + − × / and the like."""
    if operation.__name__ == "mul" and _kind(left) == _kind(right) == "b":
        return left * right
    sides = [counted_truth(left), counted_truth(right)]
    if not all(_kind(x) in "iu" for x in sides) or all(isinstance(x, int) for x in sides):
        return operation(*sides)
    rounded = operation(*(_as(x, float) for x in sides))
    with suppress(OverflowError, ValueError):
        exact = operation(*(x if has_long_integers(x) else _as(x, np.int64) for x in sides))
        # An overflow is off by 2⁶⁴ or more.
        if np.all(abs(_as(exact, float) - rounded) < 2**62):
            return exact
    return rounded


def as_argument(function: Any, values: Any) -> Any:
    """What a function of NumPy's, or a transform, is given. Others get the values as they are."""
    name = function.__name__ if isinstance(function, np.ufunc) else None
    is_numeric = name is not None or getattr(function, "__is_stateful_transform__", False)
    takes_any_type = str(name).startswith(_OF_ANY_TYPE) or hasattr(function, "takes_any_type")
    if not is_numeric or takes_any_type:
        return values
    if _kind(values) == "b" and name != "multiply":
        return _as(values, float)
    is_rounded = name not in _OF_LONG_INTEGERS and has_long_integers(values)
    return _as(values, float) if is_rounded else values
