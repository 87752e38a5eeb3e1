"""The designs that were fitted during a call, for a caller that sees only its table of results."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_noted: ContextVar[list[object] | None] = ContextVar("noted", default=None)


@contextmanager
def noted_designs() -> Iterator[list[object]]:
    """Each `FittedFormula`, and each `Orthonormal` that dropped a column, in turn."""
    found: list[object] = []
    token = _noted.set(found)
    try:
        yield found
    finally:
        _noted.reset(token)


def note_design(design: object) -> None:
    if (found := _noted.get()) is not None:
        found.append(design)
