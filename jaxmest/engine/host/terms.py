"""A block's residuals and slopes on each chunk, by the interpreter.

This is `traced_terms` on NumPy. The work has two stages: a preparation computes what the block's
own parameters do not change, and an evaluation computes the rest at each Newton step.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Primitive, primitives

from jaxmest.engine.host.arrays import lifted, rows_last, spread_to
from jaxmest.engine.host.elementwise import Array
from jaxmest.engine.host.interpreter import (
    HostStep,
    Values,
    check_interpretable,
    directions,
    run,
    scheduled,
    tangent_steps,
    value_steps,
)
from jaxmest.engine.host.rows import HostChunk, HostRows
from jaxmest.engine.numerics.parameter_vector import ParameterVector
from jaxmest.engine.rows import Rows
from jaxmest.engine.rows.cores import on_cores, on_rows, shares
from jaxmest.engine.rows.products import BlockSums, ChunkTerms, Prepared, block_sums
from jaxmest.engine.rows.sums import Summand, Summation, SumsOfTerms
from jaxmest.engine.structure.model import Block, Model, SourceGroup, Structure
from jaxmest.engine.structure.terms import Term
from jaxmest.engine.trace.graph import Node

_CHUNKS_IN_A_SHARE = 2


class _Residuals:
    """A model's graph, with further nodes that compute each term's residual."""

    def __init__(self, structure: Structure) -> None:
        graph = structure.graph
        check_interpretable(graph)
        self._shapes, self._dtypes = list(graph.shapes), list(graph.dtypes)
        self._dtype = graph.dtypes[graph.arguments[0]]
        self.nodes: dict[Term, list[Node]] = {}
        self.variables = {term: self._add_term(term) for term in structure.terms}
        self.graph = replace(graph, shapes=tuple(self._shapes), dtypes=tuple(self._dtypes))

    def _add_term(self, term: Term) -> int:
        nodes = self.nodes[term] = []

        def add(primitive: Primitive, shape: tuple[int, ...], *inputs: int, **params: Any) -> int:
            nodes.append(Node(primitive, params, None, inputs, (len(self._shapes),)))
            self._shapes.append(shape)
            self._dtypes.append(self._dtype)
            return nodes[-1].outputs[0]

        def factor(var: int) -> int:
            shape = self._shapes[var]
            if self._dtypes[var] != self._dtype:
                var = add(primitives.convert_element_type_p, shape, var, new_dtype=self._dtype)
            flat = (math.prod(shape),)
            return add(primitives.reshape_p, flat, var, new_sizes=flat) if len(shape) > 1 else var

        factors = [] if term.has_instrument else [factor(term.value)]
        factors += map(factor, term.multipliers)
        for var in map(factor, term.divisors):
            factors.append(add(primitives.integer_pow_p, self._shapes[var], var, y=-1))
        result = factors[0]
        for var in factors[1:]:
            shape = max(self._shapes[result], self._shapes[var])
            result = add(primitives.mul_p, shape, result, var)
        return result if term.sign > 0 else add(primitives.neg_p, self._shapes[result], result)


class _Stage(NamedTuple):
    """Steps to take `once` and for each chunk, and the variables that come from outside."""

    once: list[HostStep]
    steps: list[HostStep]
    selections: dict[int, Array]
    columns: list[tuple[int, int]]  # each variable, and which of the model's columns it is
    closed: list[tuple[int, int]]  # each variable, and which of the model's constants it is
    literals: Values
    carried: list[int]  # the variables that an earlier stage has computed

    def shared(self, model: Model, theta: Array) -> Values:
        """The values that are the same for every chunk."""
        values = self.literals | {var: lifted(model.constants[at]) for var, at in self.closed}
        values |= {var: theta[positions] for var, positions in self.selections.items()}
        return run(self.once, values)


class _Plans:
    """The interpreter's work for one structure, laid out once."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.graph = structure, structure.graph
        self.residuals = _Residuals(structure)
        self._columns = {var: at for at, var in enumerate(self.graph.arguments[1:])}
        self._closed = {var: at for at, var in enumerate(self.graph.closed)}
        self._steps: dict[int, HostStep] = {}
        self._evaluations: dict[Block, _Evaluation] = {}
        self._preparations: dict[Hashable, tuple[_Stage, list[int], list[int]]] = {}

    def steps(self, nodes: Iterable[Node]) -> list[HostStep]:
        nodes, made = list(nodes), self._steps
        new = [node for node in nodes if node.outputs[0] not in made]
        steps = value_steps(self.residuals.graph, new)
        made.update(zip([node.outputs[0] for node in new], steps, strict=True))
        return [made[node.outputs[0]] for node in nodes]

    def stage(
        self, steps: Sequence[HostStep], wanted: Sequence[Any], known: Iterable[Any]
    ) -> _Stage:
        """Sort the steps that lead from `known` to `wanted` by whether they vary with the row."""
        steps, literals = scheduled(steps, wanted), self.graph.literals
        read = {name for step in steps for name in step.inputs}.union(wanted)
        outside: set[Any] = read.difference(known)
        selections = self.structure.dependence.selections
        once, by_row, varying = [], [], {*known, *outside.intersection(self._columns)}
        for step in steps:
            if varying.isdisjoint(step.inputs):
                once.append(step._replace(spent=()))  # every chunk reads its values
            else:
                by_row.append(step)
                varying.update(step.outputs)
        return _Stage(
            once,
            by_row,
            {var: lifted(selections[var]) for var in outside if var in selections},
            [(var, self._columns[var]) for var in outside if var in self._columns],
            [(var, self._closed[var]) for var in outside if var in self._closed],
            {var: lifted(literals[var]) for var in outside if var in literals},
            [var for var in known if var in read],
        )

    def path(self, wanted: Iterable[int], known: Iterable[int]) -> list[Node]:
        return self.graph.path(wanted, {*known, *self.structure.dependence.selections}.__contains__)

    @cached_property
    def _last_reader(self) -> dict[int, int]:
        """For each value, the last block that would have to compute it again if it were let go."""
        last: dict[int, int] = {}
        known = set(self.structure.dependence.selections)
        for number, block in enumerate(self.structure.blocks):
            frozen = block_sums(self.structure, block).frozen
            path = self.graph.path(frozen, known.__contains__)
            known.update(var for node in path for var in node.outputs)
            last |= dict.fromkeys([*frozen, *(var for x in path for var in x.inputs)], number)
        varies_by_row = self.structure.dependence.varies_by_row
        return {var: number for var, number in last.items() if varies_by_row[var]}

    def preparation(
        self, sums: BlockSums, known: Values, is_lone: bool
    ) -> tuple[_Stage, list[int], list[int]]:
        """How to reach a block's frozen values, what to keep, and which parameters those read."""
        structure, key = self.structure, (sums.block, frozenset(known), is_lone)
        if key not in self._preparations:
            had: Any = list(known)
            path, kept = self.path(sums.frozen, had), []
            if sums.block is not structure.whole:
                number, last = structure.blocks.index(sums.block), self._last_reader
                # The sandwich comes last and reads every design, too many to keep for many rows.
                final = set(block_sums(structure, structure.whole).frozen if is_lone else ())
                at_hand = {*had, *sums.frozen, *(x for n in path for x in n.inputs + n.outputs)}
                kept = [var for var in at_hand if last.get(var, 0) > number or var in final]
            stage = self.stage(self.steps(path), [*sums.frozen, *kept], had)
            read = {at for x in stage.selections.values() for at in x.ravel().tolist()}
            self._preparations[key] = stage, kept, sorted(read)
        return self._preparations[key]

    def evaluation(self, sums: BlockSums) -> "_Evaluation":
        if sums.block not in self._evaluations:
            self._evaluations[sums.block] = self._evaluation(sums)
        return self._evaluations[sums.block]

    def _evaluation(self, sums: BlockSums) -> "_Evaluation":
        residuals, terms = self.residuals, sums.block.terms
        graph, dependence = residuals.graph, sums.dependence
        nodes = self.path([var for term in terms for var in term.variables], sums.frozen)
        steps = self.steps([*nodes, *(node for term in terms for node in residuals.nodes[term])])
        seeds: Values = {}
        slopes: dict[tuple[SourceGroup, Term], Hashable] = {}
        for label, group in enumerate(sums.groups):
            own = [source.var for source in group.sources]
            tangents = directions([graph.shapes[var] for var in own], graph.dtypes[own[0]])
            seeds.update(zip([(label, var) for var in own], tangents, strict=True))

            def is_given(var: int, own: list[int] = own) -> bool:
                return var in dependence.sources or dependence.depends_on[var].isdisjoint(own)

            ends = [var for term in group.terms for var in term.variables]
            path = self.graph.path(ends, is_given)
            path += [node for term in group.terms for node in residuals.nodes[term]]
            more, moved = tangent_steps(graph, path, own, label)
            steps += more
            for term in group.terms:
                if (var := residuals.variables[term]) in moved:
                    slopes[group, term] = (label, var)
        wanted = [*(residuals.variables[term] for term in terms), *slopes.values()]
        stage = self.stage(steps, wanted, sums.frozen)

        def size(term: Term) -> int:
            return 1 if term.has_instrument else term.size

        return _Evaluation(
            stage._replace(literals=stage.literals | seeds),
            [
                (term, residuals.variables[term], size(term), bundle.is_constant)
                for bundle in sums.bundles
                for term in bundle.terms
            ],
            [
                ((group, term), slopes.get((group, term)), (size(term), count), bundle.is_constant)
                for group, bundle in sums.slope_bundles
                for count in [len(group.positions) if group.design is None else 1]
                for term in bundle.terms
            ],
        )


class _Evaluation(NamedTuple):
    """For each residual and slope: its name, its shape, and whether it is the same in all rows."""

    stage: _Stage
    residuals: list[tuple[Term, int, int, bool]]
    slopes: list[tuple[tuple[SourceGroup, Term], Hashable | None, tuple[int, int], bool]]


_plans = lru_cache(maxsize=256)(_Plans)


class HostSource(SumsOfTerms):
    """Rows that the interpreter sums. It remembers values of one model, so serves no other."""

    def __init__(self, rows: Rows, width: int) -> None:
        self.rows, self.size = HostRows(rows, width), rows.weight.size

    def terms(self, model: Model, sums: BlockSums, point: ParameterVector) -> "HostTerms":
        return HostTerms(model, sums, point, self.rows)


class HostTerms:
    """The terms of one block, as functions of its parameters with the others at `point`."""

    def __init__(
        self, model: Model, sums: BlockSums, point: ParameterVector, rows: HostRows
    ) -> None:
        self.model, self.sums, self.point, self.rows = model, sums, point, rows
        plans, theta = _plans(model.structure), point.vector()
        rows.assume(theta, [])
        self._evaluation = plans.evaluation(sums)
        self._stage, self._kept, read = plans.preparation(
            sums, rows.chunks[0].known, len(rows.chunks) == 1
        )
        self._shared = self._stage.shared(model, theta)
        rows.assume(theta, read)

    def _prepare(self, chunk: HostChunk) -> tuple[Values, Prepared]:
        stage, count = self._stage, len(chunk.weight)
        values = self._shared | {var: chunk.known[var] for var in stage.carried}
        for var, at in stage.columns:
            values[var] = rows_last(self.rows.columns[self.model.columns[at]][chunk.places])
        run(stage.steps, values)
        if self.sums.block is not self.sums.structure.whole:
            chunk.known.clear()
            chunk.known.update((var, values[var]) for var in self._kept)
        frozen = {
            var: spread_to(values[var][..., 0, :], (*values[var].shape[:-2], count))
            for var in self.sums.frozen
        }
        carried: Values = {var: values[var] for var in self._evaluation.stage.carried}
        return carried, Prepared(frozen, self.sums.designs(frozen), chunk.weight, chunk.meat_weight)

    def _terms(self, shared: Values, carried: Values, chunk: Prepared) -> ChunkTerms:
        evaluation, count = self._evaluation, len(chunk.weight)
        values = run(evaluation.stage.steps, shared | carried)
        residuals = {
            term: spread_to(values[var].reshape(size, -1), (size, 1 if is_constant else count))
            for term, var, size, is_constant in evaluation.residuals
        }
        slopes = {}
        for pair, name, (size, sources), is_constant in evaluation.slopes:
            tangent = np.zeros((size, 1, 1), self.point.dtype) if name is None else values[name]
            rows = tangent.shape[-1] if is_constant else count
            slopes[pair] = spread_to(
                tangent.reshape(size, *tangent.shape[-2:]), (size, sources, rows)
            )
        return ChunkTerms(self.sums, chunk, residuals, slopes)

    def summation(self) -> Summation:
        """A function that sums lists of arrays, made from the terms at a point, over the chunks."""
        # The whole stack is evaluated once, so its chunks can come and go.
        is_whole = self.sums.block is self.sums.structure.whole
        chunks = self.rows.chunks
        runs = shares(len(chunks), _CHUNKS_IN_A_SHARE)
        count = sum(len(chunk.weight) for chunk in chunks)

        def prepare_share(share: range) -> list[tuple[Values, Prepared]]:
            return [self._prepare(chunks[at]) for at in share]

        ready = [] if is_whole else on_cores(prepare_share, runs)

        def total(point: ParameterVector, summand: Summand) -> Any:
            shared = self._evaluation.stage.shared(self.model, point.vector())

            def of_share(at: int) -> Any:
                prepared = ready[at] if ready else (self._prepare(chunks[x]) for x in runs[at])
                found = reduce(_added, (summand(self._terms(shared, *x)) for x in prepared))
                on_rows.get()(sum(len(chunks[x].weight) for x in runs[at]), count)
                return found

            return reduce(_added, on_cores(of_share, range(len(runs))))

        return total

    def unit_totals(self, summand: Summand, size: int, units: int) -> Array:
        """Units by `size`: totals of a summand that has so many numbers for each row."""
        totals = np.zeros((size, units))
        shared = self._evaluation.stage.shared(self.model, self.point.vector())
        for chunk in self.rows.chunks:
            found = summand(self._terms(shared, *self._prepare(chunk)))
            codes = self.rows.columns[-1][chunk.places].astype(np.intp)
            for total, values in zip(totals, found, strict=True):
                np.add.at(total, codes, values)
        return totals.T


def _added(
    totals: Sequence[Sequence[Array]], parts: Sequence[Sequence[Array]]
) -> list[list[Array]]:
    return [list(map(np.add, left, right)) for left, right in zip(totals, parts, strict=True)]
