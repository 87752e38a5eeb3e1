"""The library's errors and warnings."""

import os
import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from numbers import Integral
from types import FrameType, ModuleType


class JaxmestError(Exception):
    """Base of every error that jaxmest raises on purpose."""


class DataError(JaxmestError, ValueError):
    """The data, an option or an estimating function cannot be used as given."""


class FitError(JaxmestError):
    """A fit that failed. `parameters` names those at fault, where that is known."""

    def __init__(self, message: str, parameters: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.parameters = tuple(parameters)


class ConvergenceError(FitError):
    """No root of the estimating equations was found."""


class IdentificationError(FitError):
    """The data do not determine some of the parameters."""


class SeparationError(ConvergenceError, IdentificationError):
    """Estimates run off to infinity, as when a logistic model predicts some rows perfectly.

    Attributes:
        parameters: The names of the estimates that diverge.
    """


class MissingExtraError(JaxmestError, ImportError):
    """An optional dependency is not installed."""


class JaxmestWarning(UserWarning):
    """Base of every warning that jaxmest gives."""


class PositivityWarning(JaxmestWarning):
    """Some rows have almost no chance of one of the treatments."""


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


def warn(message: str, category: type[JaxmestWarning] = JaxmestWarning) -> None:
    """Warn at the user's own line, however deep in the library the cause was found."""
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
