"""A block's residuals and slopes on each chunk, traced for the compiler by `vmap` and `jacfwd`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmest.engine.backend import AnyArray
from jaxmest.engine.numerics.parameter_vector import ParameterVector
from jaxmest.engine.rows import Chunk, Rows
from jaxmest.engine.rows.printing import print_rows
from jaxmest.engine.rows.products import BlockSums, ChunkTerms, Prepared
from jaxmest.engine.rows.sums import Summand, Summation, SumsOfTerms
from jaxmest.engine.structure.model import Model, SourceGroup
from jaxmest.engine.structure.sharing import Signatures
from jaxmest.engine.structure.terms import Term, stacked_entries

Known = dict[int, AnyArray]  # values by variable


class TracedSource(SumsOfTerms):
    """Rows that are summed in a trace."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.size = rows, rows.weight.size

    def terms(self, model: Model, sums: BlockSums, point: ParameterVector) -> "TracedTerms":
        return TracedTerms(model, sums, point, self.rows)


class TracedTerms:
    """The terms of one block, as functions of its parameters with the others at `point`."""

    def __init__(self, model: Model, sums: BlockSums, point: ParameterVector, rows: Rows) -> None:
        self.model, self.sums, self.point, self.rows = model, sums, point, rows
        self.graph, self.dependence, self.groups = sums.graph, sums.dependence, sums.groups

    def summation(self) -> Summation:
        """A function that sums something of the terms at a point over the chunks."""
        rows = self.rows
        seen = rows.signatures if len(rows.weight) == 1 else None
        over_chunks = rows.summation(partial(self._prepare, seen=seen))

        def total(point: ParameterVector, summand: Summand) -> Any:
            if self.graph.effects:
                print_rows(self.model.function, point.vector(), rows)
            return over_chunks(lambda chunk: summand(self._terms(point, chunk)))

        return total

    def unit_totals(self, summand: Summand, size: int, units: int) -> jax.Array:
        """Units by `size`: totals of a summand that has so many numbers for each row."""

        def add(total: jax.Array, chunk: Chunk) -> jax.Array:
            values = summand(self._terms(self.point, self._prepare(chunk)))
            return total.at[chunk.columns[-1]].add(values.T)

        return self.rows.fold(add, jnp.zeros((units, size), self.point.dtype))

    def _shared(self, point: ParameterVector, wanted: Sequence[int]) -> Known:
        """The constants, and the parameters that `wanted` are computed from."""
        selections = self.dependence.selections
        path = self.graph.path(wanted, selections.__contains__)
        read = {var for node in path for var in node.inputs}.union(wanted)
        known = dict(zip(self.graph.closed, self.model.constants, strict=True))
        return known | {var: point.take(selections[var]) for var in sorted(read & set(selections))}

    def _by_row(self, given: Known, axis: int, wanted: Sequence[int], rows: int) -> Known:
        """`wanted` with rows last, from per-row values whose rows lie along `axis`."""
        shared = self._shared(self.point, wanted)

        def one_row(row: Known) -> Known:
            return dict(zip(wanted, self.graph.evaluate(shared | row, wanted), strict=True))

        return jax.vmap(one_row, in_axes=axis, out_axes=-1, axis_size=rows)(given)

    def _features(self, chunk: Chunk, wanted: Sequence[int]) -> Known:
        """Values that depend on the data alone.

        A design row is stacked after its entries are computed for all rows, since `vmap` would
        stack them with rows first and then have to transpose the result.
        """
        graph = self.graph
        entries = {var: stacked_entries(graph, var) for var in wanted}
        columns = (chunk.columns[at] for at in self.model.columns)
        given = dict(zip(graph.arguments[1:], columns, strict=True))
        rows = len(chunk.weight)
        values = self._by_row(given, 0, sorted(set().union(*entries.values())), rows)
        return {
            var: lax.concatenate([values[x].reshape(-1, rows) for x in parts], 0).reshape(
                *graph.shapes[var], rows
            )
            for var, parts in entries.items()
        }

    def _prepare(self, chunk: Chunk, seen: Signatures | None = None) -> Prepared:
        """What the block's parameters do not change. `seen` has what other blocks computed."""
        wanted, depends_on = self.sums.frozen, self.dependence.depends_on
        of_data = self.sums.last_values(wanted, lambda var: not depends_on[var])
        features = (seen or Signatures()).once(self.model, of_data, partial(self._features, chunk))
        frozen = self._by_row(features, -1, wanted, len(chunk.weight))
        # Transposing a design pays only for a lone chunk, where it is done once.
        whole = (var for var in of_data if not seen and stacked_entries(self.graph, var) == [var])
        designs = self.sums.designs(frozen)
        return Prepared(
            frozen, designs, chunk.weight, chunk.meat_weight, chunk.has_weight, frozenset(whole)
        )

    def _residuals(self, terms: Sequence[Term], known: Known) -> list[jax.Array]:
        return [term.residual(self.graph, known, self.point.dtype) for term in terms]

    def _slopes(self, group: SourceGroup, terms: Sequence[Term], known: Known) -> list[jax.Array]:
        """For one row, each term's derivative with respect to the group's sources."""
        variables = [source.var for source in group.sources]
        depends_on = self.dependence.depends_on
        unmoved = {var: x for var, x in known.items() if depends_on[var].isdisjoint(variables)}
        values = [known[var] for var in variables]
        cuts = np.cumsum([value.size for value in values])[:-1]

        def residuals(flat: jax.Array) -> list[jax.Array]:
            pieces = jnp.split(flat, cuts) if len(cuts) else [flat]
            moved = (x.reshape(value.shape) for x, value in zip(pieces, values, strict=True))
            return self._residuals(terms, unmoved | dict(zip(variables, moved, strict=True)))

        if len(values) == 1 and values[0].ndim == 0:
            # The same as jacfwd, without a tangent axis of length one.
            slopes = jax.jvp(residuals, values, [jnp.ones_like(values[0])])[1]
            return [slope[:, None] for slope in slopes]
        return jax.jacfwd(residuals)(jnp.concatenate([value.ravel() for value in values]))

    def _evaluate(
        self, terms: Sequence[Term], known: Known
    ) -> tuple[list[jax.Array], list[list[jax.Array]]]:
        """For one row, the residuals of `terms`, and their slopes in each group."""
        residuals = self._residuals(terms, known)
        entered = [[term for term in group.terms if term in terms] for group in self.groups]
        return residuals, [
            self._slopes(group, among, known) if among else []
            for group, among in zip(self.groups, entered, strict=True)
        ]

    def _terms(self, point: ParameterVector, chunk: Prepared) -> ChunkTerms:
        terms = self.sums.block.terms
        by_row = [term for term in terms if self.sums.structure.varies_by_row(term)]
        once = [term for term in terms if term not in by_row]
        shared = self._shared(point, [var for term in terms for var in term.variables])
        per_row = jax.vmap(
            lambda frozen: self._evaluate(by_row, shared | frozen),
            in_axes=-1,
            out_axes=-1,
            axis_size=len(chunk.weight),
        )(chunk.frozen)
        constant = jax.tree.map(lambda x: x[..., None], self._evaluate(once, dict(shared)))
        residuals: dict[Term, jax.Array] = {}
        slopes: dict[tuple[SourceGroup, Term], jax.Array] = {}
        for among, (values, derivatives) in ((by_row, per_row), (once, constant)):
            residuals.update(zip(among, values, strict=True))
            for group, parts in zip(self.groups, derivatives, strict=True):
                keys = [(group, term) for term in group.terms if term in among]
                slopes.update(zip(keys, parts, strict=True))
        return ChunkTerms(self.sums, chunk, residuals, slopes)
