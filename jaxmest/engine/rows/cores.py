"""Share the rows of one large computation among the CPU's cores."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

from jaxmest.engine.rows import power_of_two_within
from jaxmest.engine.runtime.devices import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

# For a progress bar: it is called with the number of rows in each share that has been summed, and
# the number in the whole pass.
on_rows: ContextVar[Callable[[int, int], object]] = ContextVar("on_rows", default=lambda *_: None)


class _SingleThreadedBlas:
    """Holds BLAS to one thread while any of the engine's own threads are at work."""

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.close()


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


single_threaded_blas = _SingleThreadedBlas().held


def on_cores(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`function` of each item, in order, with the caller's NumPy error state."""
    if len(items) < 2 or (workers := min(usable_cores(), len(items))) < 2:
        return list(map(function, items))
    with single_threaded_blas():
        pool = ThreadPoolExecutor(workers)
        try:
            futures = [pool.submit(copy_context().run, function, item) for item in items]
            return [future.result() for future in futures]
        finally:
            pool.shutdown(cancel_futures=True)


def shares(count: int, least: int) -> list[range]:
    """Cut `range(count)` into 1, 2, 4, ... or 64 runs, keeping `least` or more in each.

    They do not depend on the number of cores, so neither does the rounding of a sum over them.
    """
    parts = power_of_two_within(min(count // least, 64))
    return [range(count * at // parts, count * (at + 1) // parts) for at in range(parts)]
