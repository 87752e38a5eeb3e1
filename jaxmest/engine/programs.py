"""The programs for one data set, each in an interpreted and a compiled form.

In every function, `jit` says whether to compile. With None, `choice` takes the quicker way.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxmest.engine import solution, sums
from jaxmest.engine.backend import AnyArray
from jaxmest.engine.choice import Work, interpret_or_compile, size_of
from jaxmest.engine.devices import compiled
from jaxmest.engine.effective_units import Probes, UnitSums
from jaxmest.engine.graph import Traced
from jaxmest.engine.host import programs as host
from jaxmest.engine.model import Model
from jaxmest.engine.point import ParameterVector
from jaxmest.engine.printing import print_rows
from jaxmest.engine.rows import Rows
from jaxmest.engine.sources import source_of
from jaxmest.engine.sums import RowSource
from jaxmest.engine.threaded import ThreadedSource, solving_on_host, threads_pay
from jaxmest.engine.whole_sample import SampleStructure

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
    if isinstance(structure, SampleStructure):
        return structure.work(program)
    return Work(program, structure.graph, rows, width=structure.row_width)


def _on_host(
    function: Callable[..., Any], rows: Rows, model: Model, theta: AnyArray, *others: Any
) -> Any:
    """`function(source, model, theta, *others)` by the interpreter."""
    return function(source_of(rows, model, on_host=True), model, _vector(theta), *others)


def _on_devices(function: Callable[..., Any], rows: Rows, model: Model, *others: Any) -> Any:
    """The same in a trace, where each device has its share of the rows."""
    return rows.distribute(lambda own, *x: function(source_of(own, model), *x), model, *others)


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
    work = _work_of_sums(rows, model, _fit, fallback)
    return interpret_or_compile(
        work._replace(passes=_PASSES_OF_A_FIT, loops=work.loops + loops),
        jit,
        lambda: _on_host(solution.fit, rows, model, start, max_iterations, fallback),
        lambda: _compiled_fit(rows, model, start, max_iterations, fallback),
    )


def _compiled_fit(
    rows: Rows, model: Model, start: AnyArray, max_iterations: int, fallback: frozenset[int]
) -> solution.Solution:
    if fallback or not threads_pay(rows, model):
        return _fit(rows, model, start, max_iterations, fallback)
    with solving_on_host(model):
        return solution.fit(ThreadedSource(rows), model, _vector(start), max_iterations)


@compiled("fallback")
def _fit(
    rows: Rows, model: Model, start: AnyArray, max_iterations: int, fallback: frozenset[int]
) -> solution.Solution:
    return _on_devices(partial(solution.fit, fallback=fallback), rows, model, start, max_iterations)


def assess(
    rows: Rows, model: Model, theta: AnyArray, *, jit: bool | None = None
) -> solution.Solution:
    """The sandwich and the verdict at `theta`."""
    return interpret_or_compile(
        _work_of_sums(rows, model, _assess)._replace(loops=1),
        jit,
        lambda: _on_host(solution.assess, rows, model, theta),
        lambda: _compiled_assess(rows, model, theta),
    )


def _compiled_assess(rows: Rows, model: Model, theta: AnyArray) -> solution.Solution:
    if not threads_pay(rows, model):
        return _assess(rows, model, theta)
    with solving_on_host(model):
        return solution.assess(ThreadedSource(rows), model, _vector(theta))


@compiled()
def _assess(rows: Rows, model: Model, theta: AnyArray) -> solution.Solution:
    return _on_devices(solution.assess, rows, model, theta)


def unit_scores(
    rows: Rows, model: Model, theta: AnyArray, units: int, *, jit: bool | None = None
) -> AnyArray:
    """Sums of weight × ψ within units, whose numbers are the last column of `rows`."""
    return interpret_or_compile(
        _work_of_sums(rows, model, _unit_scores, units),
        jit,
        lambda: _on_host(sums.unit_scores, rows, model, theta, units),
        lambda: _unit_scores(rows, model, theta, units),
    )


@compiled("units")
def _unit_scores(rows: Rows, model: Model, theta: AnyArray, units: int) -> jax.Array:
    return _on_devices(partial(sums.unit_scores, units=units), rows, model, theta)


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
    return interpret_or_compile(
        _work_of_sums(rows, model, _unit_sums, len(probes.moves), units),
        jit,
        lambda: _on_host(_probed, rows, model, theta, probes, units),
        lambda: _unit_sums(rows, model, theta, probes, units),
    )


@compiled("units")
def _unit_sums(
    rows: Rows, model: Model, theta: AnyArray, probes: Probes, units: int | None
) -> UnitSums:
    return _on_devices(partial(_probed, units=units), rows, model, theta, probes)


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
