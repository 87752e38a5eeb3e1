"""Weighted sums over rows of ψ, of its derivative and of its outer product.

Only the small function from linear predictors to residuals is differentiated, in forward mode.
Matrix products with the design rows do the rest, so nothing of size n × p × p is formed unless
ψ has no such structure.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmest.engine.linalg import assemble, cross
from jaxmest.engine.model import Block, Model, SourceGroup
from jaxmest.engine.point import Point
from jaxmest.engine.printing import print_rows
from jaxmest.engine.rows import Chunk, Rows
from jaxmest.engine.sharing import Signatures
from jaxmest.engine.terms import Term, stacked_entries

Known = dict[int, Any]

_PASSES_NAN = {"add", "sub", "neg", "mul", "div", "exp", "log", "logistic", "integer_pow"}


class Linearization(NamedTuple):
    """A block's mean ψ, minus its derivative, and a rough variance of that mean."""

    residual: jax.Array
    bread: jax.Array
    noise: jax.Array


class _Prepared(NamedTuple):
    """What a chunk contributes that does not change with the block's parameters. Rows are last."""

    frozen: Known
    designs: dict[SourceGroup, jax.Array]
    weight: jax.Array
    spread: jax.Array
    counts: jax.Array | None
    rows_first: frozenset[int]  # the designs that lie in memory a row at a time

    def masked(self, values: jax.Array) -> jax.Array:
        """Zero in the rows with no weight, whose values may not be finite."""
        if self.counts is None:
            return values
        return jnp.where(_along_rows(self.counts, values), values, 0)

    def weigh(self, values: jax.Array, weight: jax.Array) -> jax.Array:
        return lax.mul(self.masked(values), _along_rows(weight, values))


def _along_rows(vector: jax.Array, like: jax.Array) -> jax.Array:
    return lax.broadcast_in_dim(vector, (*like.shape[:-1], len(vector)), (like.ndim - 1,))


class BlockSums:
    """The sums of one block of equations, as functions of that block's parameters."""

    def __init__(self, model: Model, block: Block, point: Point) -> None:
        self.model, self.block, self.point = model, block, point
        self.structure = structure = model.structure
        self.graph, self.dependence = structure.graph, structure.dependence
        self.groups = structure.source_groups(block)
        self.place = np.full(structure.size, -1)
        self.place[block.positions] = np.arange(len(block.positions))

    def _shared(self, point: Point, wanted: Sequence[int]) -> Known:
        """The constants, and the parameters that `wanted` are computed from."""
        selections = self.dependence.selections
        path = self.graph.path(wanted, selections.__contains__)
        read = {var for node in path for var in node.inputs}.union(wanted)
        known = dict(zip(self.graph.closed, self.model.constants, strict=True))
        return known | {var: point.take(selections[var]) for var in sorted(read & set(selections))}

    def _last_values(self, ends: Sequence[int], stops: Callable[[int], bool]) -> list[int]:
        """Walking back from `ends`, the first per-row values that `stops` is true of."""

        def is_last(var: int) -> bool:
            return self.dependence.varies_by_row[var] and stops(var)

        inputs = [var for node in self.graph.path(ends, is_last) for var in node.inputs]
        return sorted(filter(is_last, {*ends, *inputs}))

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

    def _can_mask(self, group: SourceGroup) -> bool:
        """Whether ψ might hide a missing value in the group's design."""
        if any(term.has_instrument and term.value == group.design for term in self.block.terms):
            return False
        source, depends_on = group.sources[0].var, self.dependence.depends_on
        ends = [var for term in group.terms for var in term.variables]
        path = self.graph.path(ends, lambda var: var == source or source not in depends_on[var])
        return any(node.primitive.name not in _PASSES_NAN for node in path)

    def summation(self, rows: Rows) -> Callable[[Callable[[_Prepared], Any]], Any]:
        return rows.summation(
            partial(self.prepare, seen=rows.signatures if len(rows.weight) == 1 else None)
        )

    def prepare(self, chunk: Chunk, seen: Signatures | None = None) -> _Prepared:
        moving = {source.var for group in self.groups for source in group.sources}
        depends_on = self.dependence.depends_on
        ends = [var for term in self.block.terms for var in (term.value, *term.variables)]
        wanted = self._last_values(ends, lambda var: moving.isdisjoint(depends_on[var]))
        of_data = self._last_values(wanted, lambda var: not depends_on[var])
        features = (seen or Signatures()).once(self.model, of_data, partial(self._features, chunk))
        frozen = self._by_row(features, -1, wanted, len(chunk.weight))
        designs = {}
        for group in self.groups:
            if group.design is not None:
                design = frozen[group.design]
                # A masked row's slope is zero, and zero times NaN must stay zero.
                designs[group] = (
                    jnp.where(jnp.isfinite(design), design, 0) if self._can_mask(group) else design
                )
        # Transposing a design pays only for a lone chunk, where it is done once.
        whole = (var for var in of_data if not seen and stacked_entries(self.graph, var) == [var])
        return _Prepared(
            frozen, designs, chunk.weight, chunk.spread, chunk.counts, frozenset(whole)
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
        residuals = self._residuals(terms, known)
        entered = [[term for term in group.terms if term in terms] for group in self.groups]
        return residuals, [
            self._slopes(group, among, known) if among else []
            for group, among in zip(self.groups, entered, strict=True)
        ]

    def evaluate(self, point: Point, chunk: _Prepared) -> "ChunkTerms":
        terms = self.block.terms
        by_row = [term for term in terms if self.structure.varies_by_row(term)]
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
        return ChunkTerms(self, chunk, residuals, slopes)

    def equations(self, terms: Sequence[Term]) -> np.ndarray:
        return self.place[np.concatenate([term.equations for term in terms])]

    def is_constant(self, term: Term, group: SourceGroup | None) -> bool:
        """Whether the term, or its slope for a group, is the same in every row."""
        if group is None:
            return not self.structure.varies_by_row(term)
        return self.structure.has_constant_slope(group, term)

    def bundles(self, group: SourceGroup | None = None) -> list[list[Term]]:
        """Terms that one product can sum: each with an instrument alone, the rest by kind."""
        bundles: dict[Any, list[Term]] = {}
        for term in (group or self.block).terms:
            kind = term if term.has_instrument else self.is_constant(term, group)
            bundles.setdefault(kind, []).append(term)
        return list(bundles.values())

    def vector(self, parts: Sequence[jax.Array]) -> jax.Array:
        indices = map(self.equations, self.bundles())
        size = len(self.block.positions)
        return assemble((size,), list(zip(indices, parts, strict=True)), self.point.dtype)

    def bread(self, parts: Sequence[jax.Array]) -> jax.Array:
        size = len(self.block.positions)
        indices = []
        for group in self.groups:
            for bundle in self.bundles(group):
                rows, columns = self.equations(bundle)[:, None], self.place[group.positions]
                indices.append(np.where((rows < 0) | (columns < 0), -1, rows * size + columns))
        return -assemble((size, size), list(zip(indices, parts, strict=True)), self.point.dtype)


class ChunkTerms(NamedTuple):
    """Every term's residuals (size, rows) and slopes (size, sources, rows) on one chunk."""

    sums: BlockSums
    chunk: _Prepared
    residuals: dict[Term, jax.Array]
    slopes: dict[tuple[SourceGroup, Term], jax.Array]

    def _instrument(self, term: Term) -> jax.Array:
        return self.chunk.frozen[term.value].reshape(term.size, -1).astype(self.sums.point.dtype)

    def _weighted(self, values: jax.Array, weight: jax.Array) -> jax.Array:
        if values.shape[-1] != len(weight):  # the same for every row
            return values[..., 0] * weight.sum()
        flat = self.chunk.masked(values.reshape(-1, len(weight)))
        return (flat @ weight).reshape(values.shape[:-1])

    def totals(self, weight: jax.Array, power: int = 1) -> list[jax.Array]:
        """The weighted sums of each bundle of terms, raised to `power`."""
        parts = []
        for bundle in self.sums.bundles():
            values = lax.concatenate([self.residuals[term] for term in bundle], 0) ** power
            if not bundle[0].has_instrument:
                parts.append(self._weighted(values, weight))
                continue
            instrument, scaled = self._instrument(bundle[0]), self.chunk.weigh(values[0], weight)
            is_by_row = bundle[0].value in self.chunk.rows_first
            parts.append(scaled @ instrument.T**power if is_by_row else instrument**power @ scaled)
        return parts

    def _derivative(self, group: SourceGroup, bundle: list[Term]) -> jax.Array:
        chunk, design = self.chunk, self.chunk.designs.get(group)
        rows = slice(1 if self.sums.is_constant(bundle[0], group) else None)
        slopes = lax.concatenate([self.slopes[group, term][..., rows] for term in bundle], 0)
        if not bundle[0].has_instrument:
            if design is None:
                return self._weighted(slopes, chunk.weight)
            return cross(chunk.weigh(slopes[:, 0], chunk.weight), design)
        instrument, scaled = self._instrument(bundle[0]), chunk.weigh(slopes[0], chunk.weight)
        if design is not None and group.design in chunk.rows_first:
            return instrument @ (design.T * scaled.T)
        return cross(instrument, scaled if design is None else scaled * design)

    def derivatives(self) -> list[jax.Array]:
        groups = self.sums.groups
        return [self._derivative(group, x) for group in groups for x in self.sums.bundles(group)]

    def scores(self, weight: jax.Array) -> jax.Array:
        """weight × ψ for the block's equations, with rows last."""
        terms, place = self.sums.block.terms, self.sums.place
        values = {term: self.chunk.weigh(self.residuals[term], weight) for term in terms}
        values |= {t: values[t] * self._instrument(t) for t in terms if t.has_instrument}
        edges = sorted({edge for t in terms for edge in (t.start, t.start + t.size)})
        pieces = []
        equations: list[int] = []
        for start, stop in pairwise(edges):
            here = [
                values[t][start - t.start : stop - t.start] for t in terms if start in t.equations
            ]
            if here:
                pieces.append(sum(here[1:], here[0]))
                equations += range(start, stop)
        is_free = place[equations] >= 0
        stacked = jnp.concatenate(pieces)
        return stacked if is_free.all() else stacked[np.flatnonzero(is_free)]


def _print(model: Model, point: Point, rows: Rows) -> None:
    if model.structure.graph.effects:
        print_rows(model.function, point.vector(), rows)


def linearizer(
    model: Model, block: Block, point: Point, rows: Rows
) -> Callable[[jax.Array], Linearization]:
    """The block's linearization as a function of its own parameters, the others at `point`."""
    sums = BlockSums(model, block, point)
    total = sums.summation(rows)

    def linearize(values: jax.Array) -> Linearization:
        moved = point.put(block.positions, values)
        _print(model, moved, rows)

        def summand(chunk: _Prepared) -> tuple[list[jax.Array], ...]:
            terms = sums.evaluate(moved, chunk)
            return terms.totals(chunk.weight), terms.derivatives(), terms.totals(chunk.spread**2, 2)

        residual, derivatives, noise = total(summand)
        return Linearization(sums.vector(residual), sums.bread(derivatives), sums.vector(noise))

    return linearize


def moments(model: Model, point: Point, rows: Rows) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Mean ψ, the bread, and the meat over n, for the free parameters."""
    sums = BlockSums(model, model.structure.whole, point)
    _print(model, point, rows)

    def summand(chunk: _Prepared) -> tuple[jax.Array, list[jax.Array], jax.Array]:
        terms = sums.evaluate(point, chunk)
        scores = terms.scores(chunk.spread)
        ratio = chunk.masked(chunk.weight / chunk.spread)
        return scores @ ratio, terms.derivatives(), cross(scores, scores)

    residual, derivatives, meat = sums.summation(rows)(summand)
    return residual, sums.bread(derivatives), meat


def unit_scores(rows: Rows, model: Model, theta: jax.Array, units: int) -> jax.Array:
    """Sums of weight × ψ within units, whose numbers are the last column of `rows`."""
    point = Point.of(theta)
    sums = BlockSums(model, model.structure.whole, point)
    free = sums.block.positions

    def add(total: jax.Array, chunk: Chunk) -> jax.Array:
        scores = sums.evaluate(point, sums.prepare(chunk)).scores(chunk.weight)
        return total.at[chunk.columns[-1]].add(scores.T)

    total = rows.fold(add, jnp.zeros((units, len(free)), theta.dtype))
    if len(free) == len(theta):
        return total
    return jnp.zeros((units, len(theta)), theta.dtype).at[:, free].set(total)


def row_derivatives(
    model: Model, theta: jax.Array, columns: Sequence[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """ψ and minus its Jacobian for each of a few rows, by plain `jacfwd`."""

    def one_row(row: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
        return model(theta, row), -jax.jacfwd(model)(theta, row)

    return jax.vmap(one_row)(columns)
