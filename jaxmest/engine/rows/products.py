"""Which sums a block needs, and the matrix products that form them from one chunk's terms.

Only the small function from linear predictors to residuals is differentiated, in forward mode.
Matrix products with the design rows do the rest, so nothing of size n × p × p is formed unless
ψ has no such structure.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial, reduce
from itertools import pairwise
from operator import add
from typing import NamedTuple

import numpy as np
from jax import lax

from jaxmest.engine.backend import AnyArray, namespace
from jaxmest.engine.numerics.linalg import Assembly, cross, mixed
from jaxmest.engine.numerics.packed import Indicators, Piece, cross_pieces, pieces, scale_rows
from jaxmest.engine.structure.effective_units import Probes
from jaxmest.engine.structure.model import Block, SourceGroup, Structure
from jaxmest.engine.structure.terms import Term
from jaxmest.engine.trace.packed_rows import EXTRA, UNPACK

# Operations whose result is NaN whenever an operand is.
_PASSES_NAN = {"add", "sub", "neg", "mul", "div", "exp", "log", "logistic", "integer_pow"}


class Bundle(NamedTuple):
    """Terms that one product can sum, and whether what is summed is the same in every row."""

    terms: list[Term]
    is_constant: bool


class BlockSums:
    """What is known of a block's sums before any data are seen.

    Attributes:
        place: For each parameter, its index within the block, or -1 if it is in another.
        moving: The sources that change with the block's parameters.
        ends: The variables that the block's terms are made of.
    """

    def __init__(self, structure: Structure, block: Block) -> None:
        self.structure, self.block = structure, block
        self.graph, self.dependence = structure.graph, structure.dependence
        self.groups = structure.source_groups(block)
        self.place = np.full(structure.size, -1)
        self.place[block.positions] = np.arange(len(block.positions))
        self.bundles = _bundles(block.terms, lambda term: not structure.varies_by_row(term))
        self.slope_bundles = [
            (group, bundle)
            for group in self.groups
            for bundle in _bundles(group.terms, partial(structure.has_constant_slope, group))
        ]
        self.moving = {source.var for group in self.groups for source in group.sources}
        self.ends = [var for term in block.terms for var in (self.stored(term), *term.variables)]

    def stored(self, term: Term) -> int:
        """The term's value, or the packed row that its instrument comes from."""
        node = self.graph.producer(term.value)
        is_packed = term.has_instrument and node is not None and node.primitive is UNPACK
        return node.inputs[0] if node and is_packed else term.value

    def levels(self, stored: int, width: int) -> int | None:
        """How many indicators a design of this width has, if it is stored packed."""
        size = self.graph.size(stored)
        return None if size == width else width - size + EXTRA

    def last_values(self, ends: Sequence[int], stops: Callable[[int], bool]) -> list[int]:
        """Walking back from `ends`, the first per-row values that `stops` is true of."""

        def is_last(var: int) -> bool:
            return self.dependence.varies_by_row[var] and stops(var)

        inputs = [var for node in self.graph.path(ends, is_last) for var in node.inputs]
        return sorted(filter(is_last, {*ends, *inputs}))

    @cached_property
    def frozen(self) -> list[int]:
        """The per-row values that the block reads and its parameters do not change."""
        depends_on = self.dependence.depends_on
        return self.last_values(self.ends, lambda var: self.moving.isdisjoint(depends_on[var]))

    @cached_property
    def _may_mask(self) -> dict[SourceGroup, bool]:
        return {group: self._can_mask(group) for group in self.groups if group.design is not None}

    def _can_mask(self, group: SourceGroup) -> bool:
        """Whether ψ might hide a missing value in the group's design."""
        if any(x.has_instrument and self.stored(x) == group.design for x in self.block.terms):
            return False
        source, depends_on = group.sources[0].var, self.dependence.depends_on
        ends = [var for term in group.terms for var in term.variables]
        path = self.graph.path(ends, lambda var: var == source or source not in depends_on[var])
        return any(node.primitive.name not in _PASSES_NAN for node in path)

    def designs(self, frozen: dict[int, AnyArray]) -> dict[SourceGroup, AnyArray]:
        """The design of each group that has one, from the frozen values."""
        designs = {}
        for group, may_mask in self._may_mask.items():
            assert group.design is not None
            design, xp = frozen[group.design], namespace(frozen[group.design])
            # A masked row's slope is zero, and zero times NaN must stay zero.
            if may_mask and not (xp is np and np.isfinite(design).all()):
                design = xp.where(xp.isfinite(design), design, 0)
            designs[group] = design
        return designs

    def _equations(self, bundle: Bundle) -> np.ndarray:
        return self.place[[at for term in bundle.terms for at in term.equations]]

    @cached_property
    def vector(self) -> Assembly:
        """Puts the bundles' totals in the order of the equations."""
        return Assembly((len(self.block.positions),), list(map(self._equations, self.bundles)))

    @cached_property
    def jacobian(self) -> Assembly:
        """Puts the sums of the slopes in their places."""
        size, indices = len(self.block.positions), []
        for group, bundle in self.slope_bundles:
            rows, columns = self._equations(bundle)[:, None], self.place[group.positions]
            indices.append(np.where((rows < 0) | (columns < 0), -1, rows * size + columns))
        return Assembly((size, size), indices)

    @cached_property
    def stretches(self) -> list[tuple[int, int, list[Term]]]:
        """Runs of equations, each with the terms that add up to it."""
        terms = self.block.terms
        edges = sorted({edge for t in terms for edge in (t.start, t.start + t.size)})
        runs = (
            (start, stop, [t for t in terms if t.start <= start < t.start + t.size])
            for start, stop in pairwise(edges)
        )
        return [run for run in runs if run[2]]

    @cached_property
    def is_free(self) -> np.ndarray:
        """Which of the stretches' equations, end to end, are those of the block's parameters."""
        return np.concatenate([self.place[start:stop] for start, stop, _ in self.stretches]) >= 0


@lru_cache(maxsize=2048)
def block_sums(structure: Structure, block: Block) -> BlockSums:
    return BlockSums(structure, block)


def _bundles(terms: Sequence[Term], is_constant: Callable[[Term], bool]) -> list[Bundle]:
    """Each term with an instrument alone, and the rest by kind."""
    bundles: dict[Term | bool, Bundle] = {}
    for term in terms:
        kind = is_constant(term)
        key = term if term.has_instrument else kind
        bundles.setdefault(key, Bundle([], kind)).terms.append(term)
    return list(bundles.values())


class Prepared(NamedTuple):
    """What a chunk contributes that does not change with the block's parameters. Rows are last."""

    frozen: dict[int, AnyArray]
    designs: dict[SourceGroup, AnyArray]
    weight: AnyArray
    meat_weight: AnyArray
    has_weight: AnyArray | None = None
    rows_first: frozenset[int] = frozenset()  # the designs that lie in memory a row at a time

    def masked(self, values: AnyArray) -> AnyArray:
        """Zero in the rows with no weight, whose values may not be finite."""
        if self.has_weight is None:
            return values
        return namespace(self.has_weight).where(_along_rows(self.has_weight, values), values, 0)

    def weigh(self, values: AnyArray, weight: AnyArray) -> AnyArray:
        if isinstance(weight, np.ndarray):
            return self.masked(values) * weight
        return lax.mul(self.masked(values), _along_rows(weight, values))


def _along_rows(vector: AnyArray, like: AnyArray) -> AnyArray:
    return lax.broadcast_in_dim(vector, (*like.shape[:-1], len(vector)), (like.ndim - 1,))


def _picked(values: AnyArray, order: np.ndarray) -> AnyArray:
    """values[order], for an order of a few long runs, which XLA copies faster than it gathers."""
    runs = np.split(order, np.flatnonzero(np.diff(order) != 1) + 1)
    return namespace(values).concatenate([values[run[0] : run[-1] + 1] for run in runs])


def _along(matrix: AnyArray, parts: Sequence[Piece]) -> AnyArray:
    """matrix @ a design, which is dense or else ends in indicators."""
    dense, *coded = parts
    width = len(dense)
    found = [mixed(matrix[:, :width], dense)] if width else []
    return reduce(add, found + [matrix[:, width:][:, x.codes] * x.heights for x in coded])


def _raised(values: AnyArray, power: int) -> AnyArray:
    return values if power == 1 else values**power


class ChunkTerms(NamedTuple):
    """Every term's residuals (size, rows) and slopes (size, sources, rows) on one chunk."""

    sums: BlockSums
    chunk: Prepared
    residuals: dict[Term, AnyArray]
    slopes: dict[tuple[SourceGroup, Term], AnyArray]

    def _joined(self, parts: list[AnyArray]) -> AnyArray:
        return parts[0] if len(parts) == 1 else namespace(self.chunk.weight).concatenate(parts)

    def _instrument(self, term: Term) -> AnyArray:
        """The term's instrument as it is stored, which may be packed."""
        stored, dtype = self.sums.stored(term), self.residuals[term].dtype
        values = self.chunk.frozen[stored].reshape(self.sums.graph.size(stored), -1)
        return values.astype(dtype, copy=False)

    def _pieces(self, term: Term) -> Sequence[Piece]:
        levels = self.sums.levels(self.sums.stored(term), term.size)
        instrument = self._instrument(term)
        return [instrument] if levels is None else pieces(instrument, levels)

    def _is_packed(self, term: Term) -> bool:
        return self.sums.stored(term) != term.value

    def _weighted(self, values: AnyArray, weight: AnyArray) -> AnyArray:
        if values.shape[-1] != len(weight):  # the same for every row
            return values[..., 0] * weight.sum()
        flat = self.chunk.masked(values.reshape(-1, len(weight)))
        return (flat @ weight).reshape(values.shape[:-1])

    def totals(self, weight: AnyArray, power: int = 1) -> list[AnyArray]:
        """The weighted sums of each bundle of terms, raised to `power`."""
        parts = []
        for terms, _ in self.sums.bundles:
            values = _raised(self._joined([self.residuals[term] for term in terms]), power)
            if not terms[0].has_instrument:
                parts.append(self._weighted(values, weight))
                continue
            instrument, scaled = self._instrument(terms[0]), self.chunk.weigh(values[0], weight)
            if self._is_packed(terms[0]):
                dense, (heights, codes, levels) = self._pieces(terms[0])
                by_level = Indicators(_raised(heights, power), codes, levels).totals(scaled)
                # Squares give only a rough variance, and these columns have a mean square of one.
                by_column = dense @ scaled if power == 1 else scaled.sum() * np.ones(len(dense))
                parts.append(self._joined([by_column, by_level]))
            elif terms[0].value in self.chunk.rows_first:
                parts.append(scaled @ _raised(instrument.T, power))
            else:
                parts.append(_raised(instrument, power) @ scaled)
        return parts

    def _derivative(self, group: SourceGroup, bundle: Bundle) -> AnyArray:
        """The weighted sum of a bundle's derivatives in a group's parameters."""
        chunk, design, first = self.chunk, self.chunk.designs.get(group), bundle.terms[0]
        parts = [self.slopes[group, term] for term in bundle.terms]
        slopes = self._joined([x[..., :1] for x in parts] if bundle.is_constant else parts)
        width = len(group.positions)
        levels = None if group.design is None else self.sums.levels(group.design, width)
        if levels is not None or self._is_packed(first):
            return self._derivative_by_code(group, first, slopes, levels)
        if not first.has_instrument:
            if design is None:
                return self._weighted(slopes, chunk.weight)
            return cross(chunk.weigh(slopes[:, 0], chunk.weight), design)
        instrument, scaled = self._instrument(first), chunk.weigh(slopes[0], chunk.weight)
        if design is not None and group.design in chunk.rows_first:
            return instrument @ (design.T * scaled.T)
        if design is None:
            return cross(instrument, scaled)
        return cross(instrument, scaled * design, is_symmetric=first.value == group.design)

    def _derivative_by_code(
        self, group: SourceGroup, first: Term, slopes: AnyArray, levels: int | None
    ) -> AnyArray:
        """`_derivative`, where the instrument or the design is packed."""
        chunk, design = self.chunk, self.chunk.designs.get(group)
        if design is None:
            return cross_pieces(self._pieces(first), [chunk.weigh(slopes[0], chunk.weight)])
        right = [design] if levels is None else pieces(design, levels)
        if not first.has_instrument:
            return cross_pieces([chunk.weigh(slopes[:, 0], chunk.weight)], right)
        left = right if self.sums.stored(first) == group.design else self._pieces(first)
        return cross_pieces(left, right, chunk.weigh(slopes[0, 0], chunk.weight))

    def derivatives(self) -> list[AnyArray]:
        return [self._derivative(group, bundle) for group, bundle in self.sums.slope_bundles]

    def _score_pieces(self, weight: AnyArray) -> list[Piece]:
        """weight × ψ for the equations of the stretches, with rows last."""
        values: dict[Term, list[Piece]] = {}
        for term in self.sums.block.terms:
            scaled = self.chunk.weigh(self.residuals[term], weight)
            if term.has_instrument:
                values[term] = [scale_rows(piece, scaled) for piece in self._pieces(term)]
            else:
                values[term] = [scaled]
        found = []
        for start, stop, among in self.sums.stretches:
            if len(among) == 1 and among[0].size == stop - start:
                found += values[among[0]]
                continue
            here = [self._dense(values[t])[start - t.start : stop - t.start] for t in among]
            found.append(sum(here[1:], here[0]))
        return found

    def _dense(self, parts: list[Piece]) -> AnyArray:
        return self._joined([x.dense() if isinstance(x, Indicators) else x for x in parts])

    def _free(self, scores: AnyArray) -> AnyArray:
        is_free = self.sums.is_free
        return scores if is_free.all() else scores[np.flatnonzero(is_free)]

    def scores(self, weight: AnyArray) -> AnyArray:
        """weight × ψ for the block's equations, with rows last."""
        return self._free(self._dense(self._score_pieces(weight)))

    def score_moments(self, weight: AnyArray, ratio: AnyArray) -> list[AnyArray]:
        """The sums of the `scores` times `ratio`, and of their outer products."""
        parts = self._score_pieces(weight)
        is_coded = [isinstance(part, Indicators) for part in parts]
        if not any(is_coded):
            scores = self._free(self._joined(parts))
            return [scores @ ratio, cross(scores, scores)]
        # All that is dense goes first, into one product.
        dense = self._joined([x for x in parts if not isinstance(x, Indicators)])
        coded = [x for x in parts if isinstance(x, Indicators)]
        totals = self._joined([dense @ ratio, *(x.totals(ratio) for x in coded)])
        together = [dense, *coded]
        sizes = [x.levels if isinstance(x, Indicators) else len(x) for x in parts]
        dense_first = np.argsort(np.repeat(is_coded, sizes), kind="stable")
        order = np.argsort(dense_first)[self.sums.is_free]  # back to that of the equations
        meat = cross_pieces(together, together)
        return [_picked(totals, order), _picked(_picked(meat, order).T, order)]

    def probed(self, probes: Probes) -> tuple[AnyArray, AnyArray]:
        """Each row's share of each estimate's bread, and its score for it. Rows are last."""
        chunk, block = self.chunk, self.sums.block
        loadings, along, scores, shares = {}, {}, [], []
        for term in block.terms:
            loadings[term] = probes.loadings[:, term.start : term.start + term.size]
            residual = chunk.weigh(self.residuals[term], chunk.weight)
            if term.has_instrument:
                along[term] = _along(loadings[term], self._pieces(term))
            scores.append(
                along[term] * residual if term in along else mixed(loadings[term], residual)
            )
        for group in self.sums.groups:
            directions, contributions = probes.directions[:, group.positions], []
            for term in group.terms:
                slopes = chunk.weigh(self.slopes[group, term], -chunk.weight)
                if term in along:
                    slope = mixed(directions, slopes[0]) if group.design is None else slopes[0]
                    contributions.append(along[term] * slope)
                elif group.design is None:
                    pairs = (loadings[term][:, :, None] * directions[:, None]).reshape(
                        len(directions), -1
                    )
                    contributions.append(mixed(pairs, slopes.reshape(pairs.shape[1], -1)))
                else:
                    contributions.append(mixed(loadings[term], slopes[:, 0]))
            share = reduce(add, contributions)
            if group.design is not None:
                design, levels = (
                    chunk.designs[group],
                    self.sums.levels(group.design, directions.shape[1]),
                )
                share *= _along(directions, [design] if levels is None else pieces(design, levels))
            shares.append(share)
        return chunk.masked(reduce(add, shares)), chunk.masked(reduce(add, scores))
