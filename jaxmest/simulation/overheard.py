"""Every warning that one replicate's fit gives: the library's, and those of the user's own code.

Other code warns through Python's `warnings`, whose state the whole process shares, and which
`catch_warnings` leaves changed if two threads use it. So all studies share one listener, which does
nothing outside their own contexts, and which the last of them removes.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from jaxmest.errors import collected_warnings

_heard: ContextVar[list[Warning] | None] = ContextVar("heard", default=None)


class _WhileListening(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _heard.get() is not None


class _AnyWarningOfAFit(Warning, metaclass=_WhileListening):
    """A filter for this category applies to every warning within a fit, and to none elsewhere."""


class _Listener:
    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._show_as_usual = warnings.showwarning

    def _show(self, message: Any, *where: Any, **more: Any) -> None:
        if (heard := _heard.get()) is None:
            self._show_as_usual(message, *where, **more)
        else:
            heard.append(message)

    @contextmanager
    def installed(self) -> Iterator[None]:
        with self._lock:
            if warnings.showwarning != self._show:
                self._show_as_usual, warnings.showwarning = warnings.showwarning, self._show
            warnings.simplefilter("always", _AnyWarningOfAFit)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._remove()

    def _remove(self) -> None:
        if warnings.showwarning == self._show:
            warnings.showwarning = self._show_as_usual
        filters: Any = warnings.filters
        with suppress(ValueError):
            filters.remove(("always", None, _AnyWarningOfAFit, None, 0))


# Held for a whole study too, since pandas saves and restores the filters between its fits.
listening = _Listener().installed


@contextmanager
def every_warning() -> Iterator[list[Warning]]:
    """Put this thread's warnings in a list instead of showing them."""
    # An estimator may set filters of its own, which Python supports in the main thread alone.
    is_main = threading.current_thread() is threading.main_thread()
    with listening(), collected_warnings(through_python=is_main) as heard:
        token = _heard.set(heard)
        try:
            yield heard
        finally:
            _heard.reset(token)
