"""A traced ψ with its structure: the blocks that can be solved one after another.

In a stack, a propensity model can be solved before the mean that it weights. The order is read
from which parameters each equation depends on, so the user need not state it.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.engine.backend import AnyArray
from jaxmest.engine.structure.dependence import Dependence, ParameterSource, analyse
from jaxmest.engine.structure.terms import Term, split_terms
from jaxmest.engine.trace.graph import Graph, Traced, trace
from jaxmest.engine.trace.packed_rows import PREDICTOR
from jaxmest.engine.trace.steps import Reach, follow, joined

_PACKED_WIDTH = 128


@dataclass(frozen=True, eq=False)
class Block:
    """Parameters that are solved together, and the terms of their equations.

    If they could be solved one by one, `depth` is the longest chain among them; else it is zero.
    """

    positions: np.ndarray
    terms: tuple[Term, ...]
    is_affine: bool
    depth: int = 0


@dataclass(frozen=True, eq=False)
class SourceGroup:
    """Sources that are differentiated together, because they enter the same terms."""

    sources: tuple[ParameterSource, ...]
    terms: tuple[Term, ...]

    @cached_property
    def design(self) -> int | None:
        return self.sources[0].design

    @cached_property
    def positions(self) -> np.ndarray:
        return np.concatenate([source.positions for source in self.sources])


@dataclass(frozen=True, eq=False)
class Structure:
    """Everything about a ψ that its compiled programs depend on.

    The parameters at the positions in `fixed` are not estimated, and their equations are ignored.
    """

    dependence: Dependence
    terms: tuple[Term, ...]
    fixed: frozenset[int]

    @classmethod
    def of(cls, graph: Graph, fixed: frozenset[int]) -> Self:
        dependence = analyse(graph)
        terms = (term for term in split_terms(dependence) if not fixed.issuperset(term.equations))
        return cls(dependence, tuple(terms), fixed)

    @property
    def graph(self) -> Graph:
        return self.dependence.graph

    @property
    def size(self) -> int:
        return self.graph.size(self.graph.arguments[0])

    def sources_of(self, terms: Iterable[Term]) -> frozenset[int]:
        table = self.dependence.depends_on
        return frozenset().union(*(table[var] for term in terms for var in term.variables))

    def varies_by_row(self, term: Term) -> bool:
        return any(self.dependence.varies_by_row[var] for var in (term.value, *term.variables))

    def has_constant_slope(self, group: SourceGroup, term: Term) -> bool:
        """Whether the term's derivative with respect to the group is the same in every row."""
        if not self.varies_by_row(term):
            return True
        if group.design is not None or len(term.variables) > 1 or term.has_instrument:
            return False
        return self.dependence.has_constant_slope(term.value, {x.var for x in group.sources})

    def reads(self, *, smooth: bool = False) -> np.ndarray:
        """Which parameter each equation reads; with `smooth`, other than through a step."""
        return self._reach[int(smooth)]

    @property
    def may_jump(self) -> np.ndarray:
        """With which parameters each equation may jump, or else has a kink."""
        return self._reach[2]

    @cached_property
    def _reach(self) -> np.ndarray:
        """A table of equations by parameters for each field of `Reach`."""
        sources = {var: frozenset([var]) for var in self.dependence.sources}
        found = follow(self.graph, {var: Reach(own, own) for var, own in sources.items()})
        tables = np.zeros((len(Reach._fields), self.size, self.size), dtype=bool)
        for term in self.terms:
            reach = joined(found[var] for var in term.variables)
            for table, reached in zip(tables, reach, strict=True):
                read = self.dependence.positions(reached) - self.fixed
                table[term.start : term.start + term.size, sorted(read)] = True
        tables[:, sorted(self.fixed)] = False
        return tables

    @cached_property
    def _terms_of(self) -> list[list[int]]:
        """For each equation, the numbers of its terms."""
        numbers: list[list[int]] = [[] for _ in range(self.size)]
        for number, term in enumerate(self.terms):
            for at in term.equations:
                numbers[at].append(number)
        return numbers

    def block(self, positions: set[int]) -> Block:
        numbers = sorted({number for at in positions for number in self._terms_of[at]})
        terms, sources = (
            tuple(self.terms[x] for x in numbers),
            self.dependence.sources_reading(positions),
        )
        is_affine = all(self._is_affine(term, sources) for term in terms)
        return Block(np.array(sorted(positions), dtype=int), terms, is_affine)

    def _is_affine(self, term: Term, sources: set[int]) -> bool:
        depends_on = self.dependence.depends_on
        moving = [var for var in term.variables if not sources.isdisjoint(depends_on[var])]
        if len(moving) > 1 or set(moving) & set(term.divisors):
            return False
        return self.dependence.is_affine(moving, sources)

    @cached_property
    def whole(self) -> Block:
        """Every free parameter as one block."""
        return self.block(set(range(self.size)) - self.fixed)

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """Blocks in an order that makes the bread block lower triangular."""
        blocks: list[Block] = []
        was_scalars = False
        for components in _levels(self._needs()):
            scalars = [self.block(c) for c in components if len(c) == 1]
            vectors = [self.block(c) for c in components if len(c) > 1]
            # Each block costs compile time, so scalar equations are solved side by side.
            for is_affine in (True, False):
                merged = {int(b.positions[0]) for b in scalars if b.is_affine == is_affine}
                # Affine ones also join those of the level before, if the whole stays affine.
                if merged and is_affine and was_scalars:
                    joint = self.block(merged.union(blocks[-1].positions.tolist()))
                    if joint.is_affine:
                        blocks[-1], merged = replace(joint, depth=blocks[-1].depth + 1), set()
                if merged:
                    blocks.append(replace(self.block(merged), depth=1))
            blocks += vectors
            was_scalars = not vectors
        return tuple(blocks)

    def _needs(self) -> dict[int, int]:
        """For each free parameter, a bit set of those that must be solved with or before it."""
        needs = {at: 1 << at for at in range(self.size) if at not in self.fixed}
        for term in self.terms:
            read = self.dependence.positions(self.sources_of([term])).union(term.equations)
            bits = sum(1 << at for at in read - self.fixed)
            for at in set(term.equations) - self.fixed:
                needs[at] |= bits
        # Parameters with the same needs, as those of one regression, are followed as one.
        alike: dict[int, int] = {}
        for at, bits in needs.items():
            alike[bits] = alike.get(bits, 0) | 1 << at
        reach = {members: bits for bits, members in alike.items()}
        # Warshall's algorithm: what needs a parameter also needs all that it needs.
        for through, further in reach.items():
            for members, bits in reach.items():
                if bits & through:
                    reach[members] = bits | further
        return {at: reach[alike[bits]] for at, bits in needs.items()}

    def source_groups(self, block: Block) -> list[SourceGroup]:
        """The sources that carry the block's parameters into its terms."""
        own = self.dependence.sources_reading(block.positions.tolist())
        entered: dict[int, list[Term]] = {}
        for term in block.terms:
            for var in sorted(self.sources_of([term]) & own):
                entered.setdefault(var, []).append(term)
        groups: dict[tuple[tuple[Term, ...], int | None], list[ParameterSource]] = {}
        for var, terms in entered.items():
            source = self.dependence.sources[var]
            alone = None if source.design is None else var  # a linear predictor joins no other
            groups.setdefault((tuple(terms), alone), []).append(source)
        return [SourceGroup(tuple(sources), key[0]) for key, sources in groups.items()]

    @cached_property
    def row_width(self) -> int:
        """About how many numbers one row needs while the bread and meat are summed."""
        graph = self.graph
        by_row = self.dependence.varies_by_row
        widest = max((graph.size(var) for var, flag in enumerate(by_row) if flag), default=1)
        width = 2 * self.size + widest
        for group in self.source_groups(self.whole):
            terms = [term for term in group.terms if self.varies_by_row(term)]
            residuals = sum(1 if term.has_instrument else term.size for term in terms)
            count = len(group.positions)
            if group.design is not None:
                width += count + residuals
            elif terms:
                width += count * max(residuals, widest if count > 1 else 1)
        return width

    @property
    def chunk_width(self) -> int:
        """The width to size chunks by.

        Sums by code cost little for each row and much for each chunk, so their chunks are long.
        """
        is_packed = any(node.primitive is PREDICTOR for node in self.graph.nodes)
        return min(self.row_width, _PACKED_WIDTH) if is_packed else self.row_width


def _levels(needs: dict[int, int]) -> list[list[set[int]]]:
    """Strongly connected components, grouped by how many others must come first in a chain."""
    components: dict[int, set[int]] = {}
    for at, bits in needs.items():
        components.setdefault(bits, set()).add(at)
    depths: dict[int, int] = {}
    for bits in sorted(components, key=int.bit_count):
        depths[bits] = 1 + max((d for other, d in depths.items() if other & ~bits == 0), default=-1)
    return [
        [component for bits, component in components.items() if depths[bits] == depth]
        for depth in sorted(set(depths.values()))
    ]


# Programs are keyed on a structure's identity, so equal graphs must get the same one.
_structure = lru_cache(maxsize=512)(Structure.of)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """A ψ ready for the engine. `columns` says which of the data's columns it reads.

    With a `ridge`, each equation's mean has that entry times its own parameter taken off.
    """

    structure: Structure = field(metadata={"static": True})
    constants: tuple[AnyArray, ...]
    columns: tuple[int, ...] = field(metadata={"static": True})
    ridge: AnyArray | None = None

    @classmethod
    def of(
        cls,
        psi: Callable[..., Sequence[Any]],
        size: int,
        row: Sequence[jax.ShapeDtypeStruct],
        fixed: Iterable[int] = (),
    ) -> "Model":
        """Trace `psi(flat_theta, *row)`, which returns a list of arrays."""
        theta = jax.ShapeDtypeStruct((size,), jnp.result_type(float))
        return cls.of_trace(trace(psi, [theta, *row], keep=1), fixed)

    @classmethod
    def of_trace(cls, traced: Traced, fixed: Iterable[int] = ()) -> "Model":
        columns = tuple(at - 1 for at in traced.used[1:])
        return cls(_structure(traced.graph, frozenset(fixed)), traced.constants, columns)

    def holding(self, fixed: Iterable[int]) -> "Model":
        """The same ψ with more parameters held where they are."""
        structure = self.structure
        return replace(self, structure=_structure(structure.graph, structure.fixed.union(fixed)))

    def unstopped(self) -> "Model":
        """The same ψ, with derivatives that pass through `stop_gradient`."""
        structure = self.structure
        return replace(self, structure=_structure(structure.graph.unstopped(), structure.fixed))

    @property
    def function(self) -> Traced:
        """ψ as a function of θ and then of all the data's columns."""
        return Traced(self.structure.graph, self.constants, (0, *(at + 1 for at in self.columns)))

    def __call__(self, theta: AnyArray, row: Sequence[AnyArray]) -> jax.Array:
        """ψ for one row, as a flat vector."""
        return flat_value(self.function, theta, row)


def flat_value(function: Traced, theta: AnyArray, row: Sequence[AnyArray]) -> jax.Array:
    results = function([theta, *row], effects=False)
    return jnp.concatenate([jnp.ravel(x).astype(theta.dtype) for x in results])
