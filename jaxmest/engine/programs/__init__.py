"""The programs for one data set, each in an interpreted and a compiled form.

In every function, `jit` says whether to compile. With None, `choice` takes the quicker way.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxmest.engine.backend import AnyArray
from jaxmest.engine.host import programs as host
from jaxmest.engine.numerics.parameter_vector import ParameterVector
from jaxmest.engine.rows import Rows, sums
from jaxmest.engine.rows.choice import Work, interpret_or_compile, size_of
from jaxmest.engine.rows.printing import print_rows
from jaxmest.engine.rows.sums import RowSource
from jaxmest.engine.runtime.devices import compiled
from jaxmest.engine.solve import solution
from jaxmest.engine.sources import source_of
from jaxmest.engine.sources.threaded import ThreadedSource, solving_on_host, threads_pay
from jaxmest.engine.sources.whole_sample import WholeSampleStructure
from jaxmest.engine.structure.effective_units import Probes, UnitSums
from jaxmest.engine.structure.model import Model
from jaxmest.engine.trace.graph import Traced

Query = Callable[..., Any]  # of a `RowSource`, a model and θ

_PASSES_OF_A_FIT, _LOOPS_OF_A_FALLBACK = 6, 10


def _vector(theta: AnyArray) -> np.ndarray:
    return np.array(theta, dtype=float)


def starting_values(
    rows: Rows, start: Callable[[int], Traced], count: int, *, jit: bool | None = None
) -> AnyArray:
    """`start(n)` is the start traced for n rows. The first `count` hold all the weight."""
    own = start(count)
    if not own.graph.nodes:
        return own([])[0]
    # The graph is of all the rows at once.
    return interpret_or_compile(
        Work((_starting_values, own.graph), own.graph, 1),
        jit if rows.mesh is None else True,
        lambda: host.starting_values(rows, own, count),
        lambda: _starting_values(rows, start(rows.weight.size)),
    )


@compiled()
def _starting_values(rows: Rows, start: Traced) -> jax.Array:
    return start(rows.flat())[0]


def _work_of_sums(rows: Rows, model: Model, *settings: Hashable) -> Work:
    structure = model.structure
    program = (structure, model.columns, model.ridge is None, *settings)
    if isinstance(structure, WholeSampleStructure):
        return structure.work(program)
    return Work(program, structure.graph, rows, width=structure.row_width)


def _run(
    work: Work,
    jit: bool | None,
    query: Query,
    rows: Rows,
    model: Model,
    theta: AnyArray,
    *arrays: Any,
    may_use_threads: bool = False,
    **static: Hashable,
) -> Any:
    """`query(source, model, theta, *arrays, **static)`, with the source that is quickest."""

    def from_host(source: RowSource) -> Any:
        return query(source, model, _vector(theta), *arrays, **static)

    def by_compiler() -> Any:
        if not (may_use_threads and threads_pay(rows, model)):
            return _whole_program(rows, model, (theta, *arrays), query, tuple(static.items()))
        with solving_on_host(model):
            return from_host(ThreadedSource(rows))

    return interpret_or_compile(
        work, jit, lambda: from_host(source_of(rows, model, on_host=True)), by_compiler
    )


@compiled("query", "static")
def _whole_program(rows: Rows, model: Model, arrays: Any, query: Query, static: Any) -> Any:
    def on_device(share: Rows, model: Model, arrays: Any) -> Any:
        return query(source_of(share, model), model, *arrays, **dict(static))

    return rows.distribute(on_device, model, arrays)


def fit(
    rows: Rows,
    model: Model,
    start: AnyArray,
    max_iterations: int,
    fallback: frozenset[int],
    *,
    jit: bool | None = None,
) -> solution.Solution:
    """The root and its sandwich. The blocks numbered in `fallback` may turn to L-BFGS."""
    loops = len(model.structure.blocks) + _LOOPS_OF_A_FALLBACK * len(fallback)
    work = _work_of_sums(rows, model, fit, fallback)
    work = work._replace(passes=_PASSES_OF_A_FIT, loops=work.loops + loops)
    inputs = rows, model, start, max_iterations
    return _run(work, jit, solution.fit, *inputs, may_use_threads=not fallback, fallback=fallback)


def assess(
    rows: Rows, model: Model, theta: AnyArray, *, jit: bool | None = None
) -> solution.Solution:
    """The sandwich and the verdict at `theta`."""
    work = _work_of_sums(rows, model, assess)._replace(loops=1)
    return _run(work, jit, solution.assess, rows, model, theta, may_use_threads=True)


def unit_scores(
    rows: Rows, model: Model, theta: AnyArray, units: int, *, jit: bool | None = None
) -> AnyArray:
    """Sums of weight × ψ within units, whose numbers are the last column of `rows`."""
    work = _work_of_sums(rows, model, unit_scores, units)
    return _run(work, jit, sums.unit_scores, rows, model, theta, units=units)


def unit_sums(
    rows: Rows,
    model: Model,
    theta: AnyArray,
    probes: Probes,
    units: int | None,
    *,
    jit: bool | None = None,
) -> UnitSums:
    """How many rows each estimate rests on, or how many of the units in the last column."""
    work = _work_of_sums(rows, model, unit_sums, len(probes.directions), units)
    return _run(work, jit, _probed, rows, model, theta, probes, units=units)


def _probed(
    rows: RowSource, model: Model, theta: AnyArray, probes: Probes, units: int | None
) -> UnitSums:
    return rows.unit_sums(model, ParameterVector.of(theta), probes, units)


def row_derivatives(
    model: Model, theta: AnyArray, columns: Sequence[AnyArray], *, jit: bool | None = None
) -> tuple[AnyArray, AnyArray]:
    """ψ and minus its Jacobian for each of a few rows."""
    graph, program = model.structure.graph, (_row_derivatives, model.structure.graph, model.columns)
    return interpret_or_compile(
        Work(program, graph, len(columns[0]), width=len(theta) * size_of(graph).numbers),
        jit,
        lambda: host.row_derivatives(model, _vector(theta), columns),
        lambda: _row_derivatives(model, theta, columns),
    )


@compiled()
def _row_derivatives(
    model: Model, theta: AnyArray, columns: Sequence[AnyArray]
) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(lambda row: (model(theta, row), -jax.jacfwd(model)(theta, row)))(columns)


def row_values(
    rows: Rows, function: Traced, theta: AnyArray, *, jit: bool | None = None
) -> list[AnyArray]:
    """`function(theta, *row)` for every row, in chunks."""
    return interpret_or_compile(
        Work((_row_values, function.graph, function.used), function.graph, rows),
        jit,
        lambda: host.row_values(rows, function, _vector(theta)),
        lambda: _row_values(rows, function, theta),
    )


@compiled()
def _row_values(rows: Rows, function: Traced, theta: AnyArray) -> list[jax.Array]:
    print_rows(function, theta, replace(rows, mesh=None))
    values = lax.map(jax.vmap(lambda row: function([theta, *row], effects=False)), rows.columns)
    if rows.mesh is None:
        return values
    return lax.with_sharding_constraint(values, NamedSharding(rows.mesh, PartitionSpec()))


def delta(
    function: Traced, theta: AnyArray, draws: AnyArray | None, *, jit: bool | None = None
) -> tuple[AnyArray, AnyArray, AnyArray | None]:
    """A function's value and Jacobian at `theta`, and its value at any bootstrap draws."""
    count = len(theta) + (0 if draws is None else len(draws))
    return interpret_or_compile(
        Work((_delta, function.graph), function.graph, count),
        jit,
        lambda: host.delta(function, _vector(theta), draws),
        lambda: _delta(function, theta, draws),
    )


@compiled()
def _delta(
    function: Traced, theta: AnyArray, draws: AnyArray | None
) -> tuple[jax.Array, jax.Array, jax.Array | None]:
    def apply(point: jax.Array) -> jax.Array:
        return jax.numpy.asarray(function([point], effects=False)[0])

    value = jax.numpy.asarray(function([theta])[0])
    return value, jax.jacfwd(apply)(theta), None if draws is None else jax.vmap(apply)(draws)
