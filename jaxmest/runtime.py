"""The context in which every entry point uses JAX."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from jaxmest.engine.trace.arithmetic import standard_arithmetic
from jaxmest.engine.trace.nested import UnsupportedError
from jaxmest.errors import DataError, JaxmestError

_has_lost_threads = False


def _note_fork() -> None:
    # A fork copies JAX's thread pools without their threads, so work sent to them never ends.
    global _has_lost_threads
    _has_lost_threads = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def check_process() -> None:
    """Refuse to compute in a process where JAX would hang."""
    if _has_lost_threads:
        raise JaxmestError(
            "This process was forked from one that had already used JAX, and JAX would hang in "
            'it. Start workers with "spawn": multiprocessing.get_context("spawn").Pool(), or '
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )


@contextmanager
def refusals_as_errors(name: str = "ψ") -> Iterator[None]:
    """Raise what the engine cannot trace or differentiate as a fault of the function `name`."""
    try:
        yield
    except UnsupportedError as error:
        raise DataError(f"{name} {error}") from error


@contextmanager
def using_jax() -> Iterator[None]:
    """Compute in double precision with standard promotion, in a process where JAX can run."""
    check_process()
    with standard_arithmetic(), refusals_as_errors():
        yield
