"""The compiled programs that are kept: a bounded number, the least recently used going first.

A program holds megabytes and over a hundred memory mappings, of which a process may have only so
many. JAX keeps it for as long as its function lives, so each has a function object of its own, and
letting go of that frees the program and its trace without touching anyone else's.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import jax

from jaxmest.engine.trace.fingerprint import equations_in

MOST_PROGRAMS = 64

# On a CPU, each of these shares a stack of matrices among XLA's threads, and holds one while it
# waits. Programs that do so at the same time can hold them all, and hang, so they take turns.
_LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}
_turn = threading.RLock()

_label: ContextVar[Hashable] = ContextVar("label", default=None)
_memory_limit: ContextVar[int | None] = ContextVar("memory_limit", default=None)


class OverBudgetError(Exception):
    """A program was not run, because it needs `excess` times the memory that it may have."""

    def __init__(self, excess: float) -> None:
        super().__init__(excess)
        self.excess = excess


class Program:
    """A jitted function that is only ever called with arguments of one shape."""

    def __init__(self, jitted: Any) -> None:
        self._jitted, self._memory = jitted, -1
        self._takes_turns: bool | None = None
        self.label: Hashable = None

    def memory(self, *arguments: Any, **keywords: Any) -> int:
        """The bytes that the compiler sets aside on each device; zero if it does not say."""
        if self._memory < 0:
            found = self._jitted.lower(*arguments, **keywords).compile().memory_analysis()
            parts = ("argument", "output", "temp")
            self._memory = sum(getattr(found, f"{part}_size_in_bytes", 0) for part in parts)
        return self._memory

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        limit = _memory_limit.get()
        if limit is not None and (needed := self.memory(*arguments, **keywords)) > limit:
            raise OverBudgetError(needed / limit)
        if self._takes_turns is None:
            self._takes_turns = jax.default_backend() == "cpu" and any(
                equation.primitive.name in _LAPACK
                and getattr(equation.invars[0].aval, "ndim", 0) > 2
                for equation in equations_in(self._jitted.trace(*arguments, **keywords).jaxpr)
            )
        if not self._takes_turns:
            return self._jitted(*arguments, **keywords)
        with _turn:
            return jax.block_until_ready(self._jitted(*arguments, **keywords))


class _Programs:
    def __init__(self) -> None:
        self._kept: OrderedDict[Hashable, Program] = OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: Hashable, jit: Callable[[], Any]) -> Program:
        """The program for `key`. `jit` makes it if there is none."""
        with self._lock:
            program = self._kept.get(key) or self._kept.setdefault(key, Program(jit()))
            self._kept.move_to_end(key)
            while len(self._kept) > MOST_PROGRAMS:
                self._kept.popitem(last=False)
        if (label := _label.get()) is not None:
            program.label = label
        return program

    def holds(self, label: Hashable) -> bool:
        """Whether a program that was called under this label is still kept."""
        with self._lock:
            return any(program.label == label for program in self._kept.values())

    def forget_labels(self) -> None:
        with self._lock:
            for program in self._kept.values():
                program.label = None

    def clear(self) -> None:
        with self._lock:
            self._kept.clear()


programs = _Programs()


@contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def labelled(label: Hashable) -> AbstractContextManager[None]:
    """Label the programs that are called, so that `programs.holds` can be asked about them."""
    return _setting(_label, label)


def memory_limit(limit: int | None) -> AbstractContextManager[None]:
    """Let a program that needs more bytes raise `OverBudgetError` instead of running."""
    return _setting(_memory_limit, limit)
