"""The functions and constants that a formula may name, and what to write for those of R."""

import builtins
from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, C
from formulaic.utils.stateful_transforms import stateful_transform
from numpy.typing import ArrayLike

from jaxmest.data.expressions.arithmetic import as_argument
from jaxmest.data.expressions.splines import rcs


def _factor(values: ArrayLike, levels: Iterable[object] | None = None) -> object:
    return C(values, levels=levels)


def _ifelse(test: ArrayLike, yes: ArrayLike, no: ArrayLike) -> pd.Series:
    if np.asarray(test).dtype.kind not in "biuf":
        raise TypeError("the test of ifelse must be a comparison or numbers")
    return pd.Series(np.where(test, yes, no)).where(~pd.isna(np.asarray(test)))


def _as_numeric(values: pd.Series) -> pd.Series:
    # R gives a factor's codes, where a reader may expect its labels.
    if np.asarray(values).dtype.kind not in "biuf" or values.dtype == "category":
        raise TypeError("as.numeric takes numbers or comparisons")
    return values.astype(float)


def _log(values: ArrayLike, base: float | None = None) -> np.ndarray:
    logarithm = np.log(as_argument(np.log, values))
    return logarithm if base is None else logarithm / np.log(base)


# These names keep their meaning, whatever the caller has defined.
_RESERVED = {
    **TRANSFORMS,
    "log": _log,
    "exp10": lambda values: np.power(10.0, values),
    "rcs": stateful_transform(rcs),
}
# The caller's own function of one of these names comes first.
_FROM_R: dict[str, Callable[..., object]] = {
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "sin", "cos", "tan", "floor")},
    "ceiling": np.ceil,
    "pmin": lambda left, right: np.minimum(left, right),
    "pmax": lambda left, right: np.maximum(left, right),
    "c": lambda *values: list(values),
    "factor": _factor,
    "as.factor": _factor,
    "as.numeric": _as_numeric,
    "ifelse": _ifelse,
}
_CONSTANTS = {"TRUE": True, "FALSE": False, "pi": np.pi}
_TYPES = {"int": int, "float": float, "str": str, "bool": bool}
_SPLINE = "rcs(x, 4), a natural cubic spline with 4 knots and so 3 degrees of freedom"
# What to write for a function that formulas lack.
_REPLACEMENTS = {
    **dict.fromkeys(["ns", "s", "pspline", "rcspline"], _SPLINE),
    **dict.fromkeys(["relevel", "fct_relevel"], "C(x, Treatment('reference level'))"),
    **dict.fromkeys(["ordered", "as.ordered", "as.character", "as_factor", "strata"], "C(x)"),
    **dict.fromkeys(["if_else", "case_when", "where"], "ifelse(x > 3, 1, 0)"),
    **dict.fromkeys(["cut", "findInterval"], "C(np.digitize(x, [30, 50], right=True))"),
    **dict.fromkeys(["logit", "qlogis"], "log(x / (1 - x))"),
    **dict.fromkeys(["expit", "plogis"], "I(1 / (1 + exp(-x)))"),
    **{name: f"x.{name}()" for name in ("mean", "median", "var")},
    "sd": "x.std()",
    "quantile": "x.quantile(0.5)",
    "ln": "log(x)",
    "as.integer": "x.astype(int)",
    "as.double": "as.numeric(x)",
    "as.logical": "I(x != 0)",
    "is.na": "a column of its own, since rows with a missing value are left out first",
    "interaction": "C(a):C(b)",
    "cluster": "the option cluster=",
    "cbind": 'the successes alone, and pass trials="n" to jm.glm',
    "Surv": "the time and the event as columns for an equation of jm.equations",
}
_USAGE = {
    "ifelse": "ifelse(x > 3, 1, 0)",
    **dict.fromkeys(["factor", "as.factor"], "factor(x) or factor(x, levels=['low', 'high'])"),
    "as.numeric": "as.numeric(x > 3), on numbers or a comparison",
    "C": "C(x) or C(x, Treatment('reference level'))",
    "poly": "poly(x, 2)",
    "bs": "bs(x, df=4)",
    "rcs": "rcs(x, 4) or rcs(x, knots=[30, 50, 70])",
    **dict.fromkeys(["max", "pmax"], "pmax(x, 0) for each row, or x.max() for the column"),
    **dict.fromkeys(["min", "pmin"], "pmin(x, 0) for each row, or x.min() for the column"),
}
ABSENT = object()


def find_function(name: str, scope: Mapping[str, Any]) -> object:
    """The function that a formula means by a name, or ABSENT."""
    if name in _RESERVED:
        return _RESERVED[name]
    own = scope.get(name)
    # The functions of the math module take one number, and not a column.
    if callable(own) and not (name in _FROM_R and getattr(own, "__module__", "") == "math"):
        return own
    return _FROM_R[name] if name in _FROM_R else getattr(builtins, name, ABSENT)


def find_constant(name: str, scope: Mapping[str, Any]) -> object:
    """What a name stands for where it is not a column, or ABSENT."""
    places: list[Mapping[str, Any]] = [_RESERVED, scope, _CONSTANTS, _TYPES]
    return next((place[name] for place in places if name in place), ABSENT)


def is_provided(name: str) -> bool:
    """Whether a variable's name is one that formulas define, and so hardly a column's."""
    return name in ("np", "contr", "Treatment", "Sum", "Helmert", "Poly", *_CONSTANTS, *_TYPES)


def unknown_function(name: str) -> str:
    """What to write in place of a function that formulas lack."""
    if name in _REPLACEMENTS:
        return f"there is no function {name}(). Write {_REPLACEMENTS[name]}."
    if callable(getattr(np, name, None)):
        return f"there is no function {name}(). Write np.{name}()."
    known = {known.lower(): known for known in [*_RESERVED, *_FROM_R, "offset"]}
    close = get_close_matches(name.lower(), known, n=1, cutoff=0.7)
    remedy = (
        "Use one of NumPy's as in np.tanh(x), or add a column. If it is your own, define it where "
        f"you call jaxmest, or give it in context={{{name!r}: ...}}."
    )
    return f"there is no function {name}(). " + (
        f"Did you mean {known[close[0]]}()?" if close else remedy
    )


def usage(functions: Iterable[str]) -> str:
    """A sentence on how those of the functions that are easy to get wrong are called."""
    examples = dict.fromkeys(_USAGE[name] for name in functions if name in _USAGE)
    return f" Write {'; '.join(examples)}." if examples else ""
