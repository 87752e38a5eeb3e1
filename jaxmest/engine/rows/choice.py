"""Interpret a program, or compile it: whichever is quicker.

A program is compiled once the time lost to interpreting it, this call included, would have paid
for compiling. So no sequence of calls takes much more than twice as long as the better choice.
The times are modelled, so that a script makes the same choices, and gets the same last digits, in
every run.
"""

import math
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from jaxmest.engine.rows import Rows
from jaxmest.engine.runtime.devices import on_accelerator
from jaxmest.engine.runtime.program_cache import labelled, programs
from jaxmest.engine.trace.graph import Graph
from jaxmest.engine.trace.nested import Loop, Scan

Result = TypeVar("Result")

# Seconds, as measured on one machine. Only their ratios matter.
_COMPILE_PROGRAM, _COMPILE_LOOP, _COMPILE_OPERATION = 0.1, 0.2, 0.004
_LOOPS_THAT_DOUBLE = 50  # each part of a long program takes longer to compile
_INTERPRET_LOOP, _INTERPRET_OPERATION, _INTERPRET_NUMBER = 1.5e-4, 3e-6, 4e-10
_ROWS_AT_ONCE, _TURNS_OF_A_LOOP = 2**14, 10
# With this many rows, compiled code needs less memory and uses more cores, so accept a wait of this
# many seconds to compile.
_MANY_ROWS, _SHORT_WAIT = 2**18, 5.0
# If a call takes this many times longer than the cost model predicts, use its measured time.
_MISJUDGED = 10
_MOST_PROGRAMS = 1024
# JAX's operations change from release to release, so the interpreter may fail in any way. If the
# fault lies with ψ, the compiled program raises it again.
_LEFT_TO_THE_COMPILER: type[Exception] = Exception


class Size(NamedTuple):
    """A graph's operations as written, and the operations and numbers of one run through it."""

    written: int
    performed: int
    numbers: int


@lru_cache(maxsize=512)
def size_of(graph: Graph) -> Size:
    written = performed = numbers = 0
    for node in graph.nodes:
        written, performed = written + 1, performed + 1
        numbers += sum([math.prod(graph.shapes[var]) for var in node.outputs])
        turns = _TURNS_OF_A_LOOP if isinstance(node.nesting, Loop) else 1
        turns = node.nesting.length if isinstance(node.nesting, Scan) else turns
        for inner in map(size_of, node.bodies):
            written += inner.written
            performed += turns * inner.performed
            numbers += turns * inner.numbers
    return Size(written, performed, numbers)


class Work(NamedTuple):
    """What a call does.

    Attributes:
        program: Equal for two calls that one compiled program would serve.
        graph: The function that it runs in every row.
        rows: The data, or how many rows they have.
        passes: How many times it goes over them.
        width: How many numbers a row needs besides the graph's, as for derivatives.
        loops: How many searches it holds, such as Newton's method for a block.
        copies: How many times as many operations it compiles as a fit of the graph does.
    """

    program: Hashable
    graph: Graph
    rows: Rows | int
    passes: int = 1
    width: int = 0
    loops: int = 0
    copies: int = 1

    @property
    def length(self) -> int:
        """The number of rows that are visited, padding included."""
        rows = self.rows
        if isinstance(rows, int):
            return rows
        return rows.weight.size if rows.used is None else int(rows.used) * rows.weight.shape[1]

    @property
    def key(self) -> Hashable:
        """Equal for two calls of the same program on data of the same shape."""
        rows = self.rows
        if isinstance(rows, int):
            return self.program, rows
        return self.program, rows.weight.shape, len(rows.columns), rows.meat_weight is None

    def seconds_to_compile(self) -> float:
        operations = self.copies * size_of(self.graph).written
        parts = _COMPILE_PROGRAM + _COMPILE_LOOP * self.loops + _COMPILE_OPERATION * operations
        return parts * (1 + self.loops / _LOOPS_THAT_DOUBLE)

    def seconds_lost_interpreting(self) -> float:
        """The time beyond what the compiled program would take."""
        size, count = size_of(self.graph), self.length
        calls = _INTERPRET_LOOP * self.loops + _INTERPRET_OPERATION * size.performed
        numbers = _INTERPRET_NUMBER * (size.numbers + self.width) * count
        return self.passes * (calls * math.ceil(count / _ROWS_AT_ONCE) + numbers)


class _Ledger:
    """What recent programs have lost by not being compiled for speed: seconds, or rows."""

    def __init__(self) -> None:
        self._lost: OrderedDict[Hashable, float] = OrderedDict()
        self._lock = threading.Lock()

    def add(self, key: Hashable, loss: float) -> float:
        """Add to a program's loss, and return its total."""
        with self._lock:
            lost = self._lost[key] = self._lost.pop(key, 0.0) + loss
            if len(self._lost) > _MOST_PROGRAMS:
                self._lost.popitem(last=False)
        return lost

    def settle(self, key: Hashable) -> None:
        """Forget the loss of a program that is now compiled."""
        with self._lock:
            self._lost.pop(key, None)

    def clear(self) -> None:
        """Choose from now on as a new process would."""
        programs.forget_labels()
        with self._lock:
            self._lost.clear()


ledger = _Ledger()


def compiling_pays(work: Work) -> bool:
    """Whether to compile under `jit=None`. The call's cost is recorded as if interpreted."""
    if on_accelerator() or programs.holds(work.key):
        return True
    wait = work.seconds_to_compile()
    is_large = work.length >= _MANY_ROWS and wait < _SHORT_WAIT
    return is_large or ledger.add(work.key, work.seconds_lost_interpreting()) >= wait


def interpret_or_compile(
    work: Work,
    jit: bool | None,
    interpreted: Callable[[], Result],
    compiled: Callable[[], Result],
) -> Result:
    """One of two forms of the same program. What the interpreter fails on is compiled."""
    is_sharded = isinstance(work.rows, Rows) and work.rows.mesh is not None
    if not is_sharded and not (compiling_pays(work) if jit is None else jit):
        began = time.thread_time()
        try:
            with np.errstate(all="ignore"):
                result = interpreted()
        except _LEFT_TO_THE_COMPILER:
            pass
        else:
            seconds = time.thread_time() - began
            if jit is None and seconds > _MISJUDGED * max(work.seconds_lost_interpreting(), 0.05):
                ledger.add(work.key, seconds)
            return result
    if is_sharded:
        return compiled()
    ledger.settle(work.key)
    with labelled(work.key):
        return compiled()
