"""Equations of the whole sample: Ψ(θ, w), a function of every row and of all their weights.

The bread is −∂Ψ/∂θ, and row i's weighted score is wᵢ ∂Ψ/∂wᵢ. A ψ of one row is the case Ψ = Σ wᵢψᵢ.
These stand in for the sums over rows, so the solver, the verdict and the variances are shared.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmest.engine.backend import AnyArray
from jaxmest.engine.host.whole import run_whole
from jaxmest.engine.numerics.parameter_vector import ParameterVector
from jaxmest.engine.rows import Rows
from jaxmest.engine.rows.choice import Work, size_of
from jaxmest.engine.rows.sums import Linearization, Linearize, RowSource
from jaxmest.engine.structure.effective_units import Probes, UnitSums
from jaxmest.engine.structure.model import Block, Model, Structure
from jaxmest.engine.trace.graph import Graph, Node, Traced
from jaxmest.engine.trace.nested import Body, Scan

# Derivatives are taken in as many directions at once as keep one array within this size.
_MOST_NUMBERS = 2**25
# Costs for choosing whether to compile. One direction of a derivative takes the interpreter this
# many passes, for equations that are solved iteratively and for affine ones. Compiling a group
# costs as much as this many loops.
_SEARCHED, _AFFINE, _LOOPS = 8, 1, 2
# Irrational numbers, each of which gives the rows a pattern of factors that looks random.
_PROBES = np.sqrt([2.0, 3.0, 5.0, 7.0]) % 1


class _RecomputedScan(Scan):
    """Reverse mode repeats each step, where it would otherwise keep the arrays of them all."""

    def run(self, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
        return super().run([jax.checkpoint(bodies[0], prevent_cse=False)], operands)


def _recomputed(node: Node) -> Node:
    if not isinstance(node.nesting, Scan):
        return node
    return node._replace(nesting=_RecomputedScan(*node.nesting))


def _widest(graph: Graph) -> int:
    inner = (_widest(body) for node in graph.nodes for body in node.bodies)
    return max([1, *map(math.prod, graph.shapes), *inner])


@dataclass(frozen=True, eq=False)
class WholeSampleStructure(Structure):
    """The structure of a Ψ, whose graph takes θ, the weights, and whole columns."""

    @property
    def length(self) -> int:
        """The number of rows."""
        return self.graph.size(self.graph.arguments[1])

    @cached_property
    def row_width(self) -> int:
        return 2 * self.size

    @cached_property
    def recomputing_graph(self) -> Graph:
        graph = self.graph.with_loops(is_reversible=True)
        return replace(graph, nodes=tuple(map(_recomputed, graph.nodes)))

    def path_to(self, equations: np.ndarray) -> list[Node]:
        return self.graph.path(self.results_of(equations)[0], lambda var: False)

    @cached_property
    def _differentiated_numbers(self) -> int:
        searched = {at for x in self.blocks if not x.is_affine for at in x.positions.tolist()}
        return sum(
            size_of(replace(self.graph, nodes=tuple(self.path_to(group)))).numbers
            * len(group)
            * (_SEARCHED if group[0] in searched else _AFFINE)
            for group in self.groups
        )

    @cached_property
    def unweighted(self) -> list[int]:
        """The equations that read data but no weight, and so would seem to have no error."""
        weights, columns = self.graph.arguments[1], self.graph.arguments[2:]
        found: list[int] = []
        for term in self.terms:
            ends = [term.value, *term.variables]
            read = {x for node in self.graph.path(ends, lambda _: False) for x in node.inputs}
            if weights not in read and read.intersection(columns):
                found += term.equations
        return found

    def work(self, program: Hashable) -> Work:
        """The graph is run once, since it holds every row."""
        width, loops = self._differentiated_numbers, _LOOPS * len(self.groups)
        return Work(program, self.graph, 1, width=width, loops=loops)

    def directions_at_once(self, equations: np.ndarray) -> int:
        """How many derivatives of these equations fit in memory together."""
        graph, moved, widest = self.graph, set(self.graph.arguments[:2]), 1
        for node in self.path_to(equations):
            if not moved.isdisjoint(node.inputs):
                moved.update(node.outputs)
                widest = max(widest, *map(graph.size, node.outputs), *map(_widest, node.bodies))
        return max(_MOST_NUMBERS // widest, 1)

    def results_of(self, equations: np.ndarray) -> tuple[list[int], np.ndarray]:
        """The results that hold some equations, and the equations' places among their entries."""
        results = self.graph.results
        owners = np.repeat(np.arange(len(results)), list(map(self.graph.size, results)))
        needed = np.unique(owners[equations])
        entries = np.flatnonzero(np.isin(owners, needed))
        return [results[at] for at in needed], np.searchsorted(entries, equations)

    @cached_property
    def groups(self) -> list[np.ndarray]:
        """Equations that are differentiated together. One that reads no data need not wait."""
        groups = []
        for block in self.blocks:
            of_data = [at for t in block.terms if self.varies_by_row(t) for at in t.equations]
            reads_data = np.isin(block.positions, of_data)
            groups += [block.positions[reads_data], block.positions[~reads_data]]
        return [group for group in groups if len(group)]


_structure = lru_cache(maxsize=128)(WholeSampleStructure.of)


def sample_model(traced: Traced, fixed: frozenset[int]) -> Model:
    """From a trace of Ψ(θ, weights, *columns) that kept its first two arguments."""
    columns = tuple(at - 2 for at in traced.used[2:])
    return Model(_structure(traced.graph, fixed), traced.constants, columns)


def is_whole_sample(model: Model) -> bool:
    return isinstance(model.structure, WholeSampleStructure)


class _Data(NamedTuple):
    """A model and its rows. `meat_weight` takes the place of `weight` in the meat."""

    model: Model
    weight: AnyArray
    meat_weight: AnyArray
    columns: list[AnyArray]

    @property
    def structure(self) -> WholeSampleStructure:
        assert isinstance(self.model.structure, WholeSampleStructure)
        return self.model.structure

    def values(self, equations: np.ndarray, point: ParameterVector, weight: jax.Array) -> jax.Array:
        graph, (results, places) = self.structure.graph, self.structure.results_of(equations)
        inputs = [*self.model.constants, None, weight / weight.sum(), *self.columns]
        known = dict(zip(graph.closed + graph.arguments, inputs, strict=True))
        read = {*results, *(x for node in self.structure.path_to(equations) for x in node.inputs)}
        selections = self.structure.dependence.selections
        known |= {var: point.take(selections[var]) for var in read.intersection(selections)}
        found = self.structure.recomputing_graph.evaluate(known, results)
        values = jnp.concatenate([jnp.ravel(x).astype(weight.dtype) for x in found])
        return values if len(places) == len(values) else values[places]


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Static:
    """An argument that is part of the program, not an array."""

    value: Any


def _in_each_direction(linear: Callable[[AnyArray], Any], size: int, at_once: int) -> Any:
    """A linear function of every unit vector, at most `at_once` at a time."""
    identity = np.eye(size)
    if size <= at_once:
        return jax.vmap(linear)(identity)
    batches = -(-size // at_once)
    padded = np.eye(batches * -(-size // batches), size).reshape(batches, -1, size)
    found = lax.map(jax.vmap(linear), padded)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], found)


def _linearization(data: _Data, theta: jax.Array, static: _Static) -> tuple[jax.Array, ...]:
    """A block's residual, bread and noise, by forward mode alone.

    Ψ's slopes along a few probes of the weights give the noise.
    """
    block: Block = static.value
    own, point = block.positions, ParameterVector.of(theta)

    def moved(move: jax.Array) -> jax.Array:
        weight = data.weight
        if not block.is_affine:
            squares = _PROBES[:, None] * jnp.arange(1.0, len(weight) + 1) ** 2
            # Like uniform draws, with mean zero and variance one.
            probes = math.sqrt(12) * (squares - jnp.floor(squares) - 0.5)
            weight = weight + move[len(own) :] @ (probes * data.meat_weight)
        return data.values(own, point.put(own, point.take(own) + move[: len(own)]), weight)

    size = len(own) + (0 if block.is_affine else len(_PROBES))
    residual, linear = jax.linearize(moved, jnp.zeros(size, theta.dtype))
    slopes = _in_each_direction(linear, size, data.structure.directions_at_once(own))
    return residual, -slopes[: len(own)].T, (slopes[len(own) :] ** 2).sum(axis=0) / len(_PROBES)


def _derivatives(data: _Data, theta: jax.Array) -> tuple[jax.Array, ...]:
    """Ψ, ∂Ψ/∂θ and ∂Ψ/∂w by reverse mode, with a row for each equation of a free parameter."""
    structure, parts = data.structure, []
    free = structure.whole.positions
    for group in structure.groups:

        def values(moved: jax.Array, weight: jax.Array, group: np.ndarray = group) -> jax.Array:
            return data.values(group, ParameterVector.of(theta).put(free, moved), weight)

        residual, pullback = jax.vjp(values, ParameterVector.of(theta).take(free), data.weight)
        at_once = structure.directions_at_once(group)
        parts.append((residual, *_in_each_direction(pullback, len(group), at_once)))
    order = np.argsort(np.concatenate(structure.groups))
    joined = tuple(jnp.concatenate(pieces) for pieces in zip(*parts, strict=True))
    return joined if (np.diff(order) == 1).all() else tuple(x[order] for x in joined)


def _probed(data: _Data, theta: jax.Array, probes: Probes) -> tuple[jax.Array, jax.Array]:
    """The slopes in the weights of each estimate's bread and of its equation."""
    free = data.structure.whole.positions

    def of_estimate(probe: Probes) -> tuple[jax.Array, jax.Array]:
        def scores(moved: jax.Array) -> jax.Array:
            point = ParameterVector.of(theta).put(free, moved)
            return jax.grad(lambda w: probe.loadings[free] @ data.values(free, point, w))(
                data.weight
            )

        own, change = jax.jvp(
            scores, [ParameterVector.of(theta).take(free)], [probe.directions[free]]
        )
        return -change, own

    at_once = max(data.structure.directions_at_once(free) // 2, 1)
    if len(probes.directions) <= at_once:
        return jax.vmap(of_estimate)(probes)
    return lax.map(of_estimate, probes, batch_size=at_once)


def sample_derivatives(
    model: Model, theta: jax.Array, weight: jax.Array, *columns: jax.Array
) -> tuple[jax.Array, ...]:
    """Ψ and both of its derivatives, from whole columns."""
    data = _Data(model, weight, weight, [columns[at] for at in model.columns])
    return _derivatives(data, theta)


class WholeSampleSource(RowSource):
    """The first `n` rows, which Ψ reads all at once, on the host or in a trace."""

    def __init__(self, rows: Rows, n: int, on_host: bool) -> None:
        self.size, self._is_host = rows.weight.size, on_host
        meat_weight = rows.weight if rows.meat_weight is None else rows.meat_weight
        self._weight, self._meat_weight, *self._columns = (
            (np.asarray(x) if on_host else x).reshape(self.size, *x.shape[2:])[:n]
            for x in (rows.weight, meat_weight, *rows.columns)
        )

    def _run(
        self, program: Callable[..., Any], model: Model, point: ParameterVector, *others: Any
    ) -> Any:
        columns = [self._columns[at] for at in model.columns]
        arguments = _Data(model, self._weight, self._meat_weight, columns), point.vector(), *others
        return run_whole(program, *arguments) if self._is_host else program(*arguments)

    def linearizer(self, model: Model, block: Block, point: ParameterVector) -> Linearize:
        return lambda values: Linearization(
            *self._run(_linearization, model, point.put(block.positions, values), _Static(block))
        )

    def _weighted(self, values: AnyArray, weight: AnyArray) -> AnyArray:
        return (np if self._is_host else jnp).where(weight != 0, values * weight, 0)

    def moments(self, model: Model, point: ParameterVector) -> tuple[AnyArray, AnyArray, AnyArray]:
        residual, slopes, by_weight = self._run(_derivatives, model, point)
        scores = self._weighted(by_weight, self._meat_weight)
        return residual, -slopes, scores @ scores.T

    def _by_unit(self, values: AnyArray, units: int) -> AnyArray:
        numbers = self._columns[-1]
        if self._is_host:
            return np.array([np.bincount(numbers, x, units) for x in values])
        return jax.ops.segment_sum(values.T, numbers, units).T

    def unit_scores(self, model: Model, point: ParameterVector, units: int) -> AnyArray:
        by_weight = self._run(_derivatives, model, point)[2]
        return self._by_unit(self._weighted(by_weight, self._weight), units).T

    def unit_sums(
        self, model: Model, point: ParameterVector, probes: Probes, units: int | None
    ) -> UnitSums:
        of_bread, of_score = self._run(_probed, model, point, probes)
        # Ψ scales the weights to a sum of one, which takes the mean share off every row's.
        shares, scores = (self._weighted(x, self._weight) for x in (of_bread + 1, of_score))
        if units is None:
            return UnitSums.of_rows(shares, scores, self._weight, self._meat_weight)
        return UnitSums.of_clusters(self._by_unit(shares, units), self._by_unit(scores, units))
