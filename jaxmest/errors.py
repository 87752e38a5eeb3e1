"""The library's errors and warnings."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from importlib import import_module
from numbers import Integral
from types import FrameType, ModuleType
from typing import Any


class JaxmestError(Exception):
    """Base of every error that jaxmest raises on purpose. It names the cause and a remedy."""


class DataError(JaxmestError, ValueError):
    """The data, an option or an estimating function cannot be used as given.

    It is also a `ValueError`. Where a value is at fault, the message names its row and column.

    Example:
        >>> try:
        ...     jm.mestimate(lambda mu, y: y - mu, 0.0, np.array([1.0, np.nan, 3.0]))
        ... except jm.DataError as error:
        ...     print(str(error).partition(",")[0])
        ψ is not finite in row 1
    """


class OptionError(DataError, TypeError):
    """A call has an option that the function does not take, or lacks an argument that it needs.

    It is also a `TypeError`, as Python's own complaint would be.
    """


class FitError(JaxmestError):
    """A fit that failed. `parameters` names those at fault, where that is known."""

    def __init__(self, message: str, parameters: Iterable[str] = (), *, theta: Any = None) -> None:
        super().__init__(message)
        self.parameters, self.theta = tuple(parameters), theta


class ConvergenceError(FitError):
    """No root of the estimating equations, or no minimum of the loss, was found.

    Check that ψ can average to zero, or try another start.

    Attributes:
        parameters: The names of the parameters at fault, where that is known.
        theta: The last iterate, shaped like the estimate would be, or None if there is none. It is
            not an estimate.
    """


class IdentificationError(FitError):
    """The data do not determine some of the parameters.

    Their columns are collinear, or ψ never reads them, or reads them only through a step.

    Attributes:
        parameters: Their names, where that is known.
    """


class SeparationError(ConvergenceError, IdentificationError):
    """Estimates run off to infinity, as when a logistic model predicts some rows perfectly.

    Merge categories, remove the term or add a penalty. The causal estimators need only predictions,
    so they take such a working model to its limit and warn instead, unless the covariates settle
    the treatment of most rows.

    Attributes:
        parameters: The names of the estimates that diverge.

    Example:
        >>> data = {"x": [0, 0, 0, 1, 1, 1], "y": [0, 1, 0, 1, 1, 1]}
        >>> try:
        ...     jm.glm(data, "y ~ x", family="binomial")
        ... except jm.SeparationError as error:
        ...     print(error.parameters)
        ('x',)
    """


class MissingExtraError(JaxmestError, ImportError):
    """An optional dependency is not installed."""


class JaxmestWarning(UserWarning):
    """Base of every warning that jaxmest gives.

    To make them all errors, call `warnings.simplefilter("error", jm.JaxmestWarning)`.
    """


class PositivityWarning(JaxmestWarning):
    """Some rows have almost no chance of a treatment, of being seen, or of staying uncensored.

    A few weights are then very large, and intervals may be too narrow. The message says which
    bounds or which variance would help. `aipw` and `LongitudinalFit.positivity` give the rules.
    """


def user_frame() -> tuple[FrameType, int]:
    """The nearest stack frame outside the library, and how far above the caller it is."""
    package = os.path.dirname(__file__) + os.sep
    frame, depth = sys._getframe(1), 0
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)


@contextmanager
def collected_warnings(*, through_python: bool = False) -> Iterator[list[Warning]]:
    """Put the library's warnings in a list instead of showing them. To silence them, ignore it.

    Unlike `warnings.catch_warnings`, this affects no other thread. A worker thread joins in if it
    runs under `contextvars.copy_context()`. `warn(str(x), type(x))` passes a warning on.

    With `through_python` they meet Python's filters, and the caller fills the list from there.
    """
    found: list[Warning] = []
    token = _collected.set(None if through_python else found)
    try:
        yield found
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning] = JaxmestWarning) -> None:
    """Warn at the user's own line, however deep in the library the cause was found."""
    if (found := _collected.get()) is not None:
        found.append(category(message))
    else:
        warnings.warn(message, category, stacklevel=user_frame()[1] + 1)


def listed(items: Iterable[object], most: int = 8) -> str:
    """Quote a few items for a message, and count the rest."""
    quoted = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = {str(item).lower(): item for item in known}
    close = get_close_matches(str(name).lower(), names, n=1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    return f"Choose from {listed(names.values(), most=20)}."


def check_choice(option: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not among an option's choices."""
    allowed = list(choices)
    if not isinstance(value, str) or value not in allowed:
        raise DataError(f"{option}={value!r} is not known. Choose from {listed(allowed, most=20)}.")


def check_count(option: str, value: object, least: int = 1) -> None:
    """Refuse a value that is not a whole number of at least `least`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise DataError(f"{option} must be a whole number of at least {least}, not {value!r}.")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.partition('.')[0]}, which comes with jaxmest's {extra!r} extra. "
            f'In a clone of jaxmest, run: pip install ".[{extra}]"'
        ) from error
