"""One large fit on every core.

A compiled program keeps about one CPU core busy. So the solver's loop runs on the host, and each
pass over the rows is a compiled sum, which threads call on their own shares of the chunks.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxmest.engine.backend import AnyArray
from jaxmest.engine.numerics.parameter_vector import ParameterVector
from jaxmest.engine.rows import Rows
from jaxmest.engine.rows.cores import on_cores, on_rows, shares, single_threaded_blas
from jaxmest.engine.rows.products import BlockSums, block_sums
from jaxmest.engine.rows.sums import Summand, Summation
from jaxmest.engine.runtime.devices import compiled, on_accelerator
from jaxmest.engine.sources.traced_terms import TracedSource, TracedTerms
from jaxmest.engine.sources.whole_sample import is_whole_sample
from jaxmest.engine.structure.model import Block, Model
from jaxmest.engine.trace.arithmetic import standard_arithmetic

# A share takes ten milliseconds or so, which hides its dispatch.
_SHARE_NUMBERS, _FEWEST_SHARES = 2**23, 2
_WORTH_BLAS_THREADS = 1000  # parameters


def threads_pay(rows: Rows, model: Model) -> bool:
    """Whether a fit is large enough to share among the cores, and can be shared."""
    structure = model.structure
    is_divisible = not (structure.graph.effects or is_whole_sample(model))
    if rows.mesh is not None or on_accelerator() or not is_divisible:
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


@compiled("block", "summand")
def _sum_of_share(rows: Rows, model: Model, theta: AnyArray, block: Block, summand: Summand) -> Any:
    point = ParameterVector.of(theta)
    terms = TracedTerms(model, block_sums(model.structure, block), point, rows)
    return terms.summation()(point, summand)


class ThreadedSource(TracedSource):
    """Rows whose passes for the solver are shared among threads. Sums by unit take one thread."""

    def summation(self, model: Model, sums: BlockSums, point: ParameterVector) -> Summation:
        """A summand keys its program, so it must not be made anew each time."""
        model, rows, length = replace(model, ridge=None), self.rows, self.rows.weight.shape[1]
        assert len(rows.weight) > 1, "a lone chunk is summed whole, whatever the share"
        least = max(_SHARE_NUMBERS // (length * model.structure.row_width), 1)
        runs = shares(len(rows.weight) if rows.used is None else int(rows.used), least)

        def total(point: ParameterVector, summand: Summand) -> Any:
            def of_share(run: range) -> Any:
                own = replace(rows, first=np.int32(run.start), used=np.int32(run.stop))
                with standard_arithmetic():
                    found = _sum_of_share(own, model, point.vector(), sums.block, summand)
                    found = jax.tree.map(np.asarray, found)
                if run:
                    on_rows.get()(len(run) * length, runs[-1].stop * length)
                return found

            zeros = of_share(range(0))  # compiles, before each thread could do so again
            with np.errstate(all="ignore"):
                return jax.tree.map(lambda *parts: sum(parts), zeros, *on_cores(of_share, runs))

        return total
