"""One large fit on every core.

A compiled program keeps about one CPU core busy. So the solver's loop runs on the host, and each
pass over the rows is a compiled sum, which threads call on their own shares of the chunks.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmest.engine.arithmetic import standard_arithmetic
from jaxmest.engine.backend import AnyArray
from jaxmest.engine.cores import on_cores, on_rows, shares, single_threaded_blas
from jaxmest.engine.devices import compiled, on_accelerator
from jaxmest.engine.model import Block, Model
from jaxmest.engine.point import Point
from jaxmest.engine.products import BlockSums, ChunkTerms, block_sums
from jaxmest.engine.rows import Rows
from jaxmest.engine.traced_terms import TracedTerms

Summand = Callable[[ChunkTerms], Any]

# A share takes ten milliseconds or so, which hides its dispatch.
_SHARE_NUMBERS, _FEWEST_SHARES = 2**23, 2
_WORTH_BLAS_THREADS = 1000  # parameters


def threads_pay(rows: Rows, model: Model) -> bool:
    """Whether a fit is large enough to share among the cores, and can be shared."""
    structure = model.structure
    if rows.mesh is not None or structure.graph.effects or on_accelerator():
        return False
    is_large = rows.weight.size * structure.row_width >= _FEWEST_SHARES * _SHARE_NUMBERS
    return is_large and len(rows.weight) >= _FEWEST_SHARES


@contextmanager
def solving_on_host(model: Model) -> Iterator[None]:
    """Silence NumPy's warnings, and hold BLAS to one thread unless the model is large.

    Once woken for a small inverse, the threads of BLAS would spin through the next pass.
    """
    is_small = model.structure.size < _WORTH_BLAS_THREADS
    with np.errstate(all="ignore"), single_threaded_blas() if is_small else nullcontext():
        yield


class ThreadedRows(NamedTuple):
    """Rows whose sums are to be shared among threads."""

    rows: Rows

    @property
    def weight(self) -> jax.Array:
        return self.rows.weight


@compiled("block", "summand")
def _sum_of_share(rows: Rows, model: Model, theta: AnyArray, block: Block, summand: Summand) -> Any:
    point = Point.of(theta)
    terms = TracedTerms(model, block_sums(model.structure, block), point, rows)
    return terms.summation()(point, summand)


class ThreadedTerms:
    """The terms of one block. A summand keys its program, so it must not be made anew each time."""

    def __init__(self, model: Model, sums: BlockSums, rows: Rows) -> None:
        self.model, self.sums, self.rows = replace(model, ridge=None), sums, rows

    def summation(self) -> Callable[[Point, Summand], Any]:
        rows, length = self.rows, self.rows.weight.shape[1]
        least = max(_SHARE_NUMBERS // (length * self.model.structure.row_width), 1)
        runs = shares(len(rows.weight) if rows.used is None else int(rows.used), least)

        def total(point: Point, summand: Summand) -> Any:
            def of_share(run: range) -> Any:
                own = replace(rows, first=np.int32(run.start), used=np.int32(run.stop))
                with standard_arithmetic():
                    found = _sum_of_share(own, self.model, point.vector(), self.sums.block, summand)
                    found = jax.tree.map(np.asarray, found)
                if run:
                    on_rows.get()(len(run) * length, runs[-1].stop * length)
                return found

            zeros = of_share(range(0))  # compiles, before each thread could do so again
            with np.errstate(all="ignore"):
                return jax.tree.map(lambda *parts: sum(parts), zeros, *on_cores(of_share, runs))

        return total
