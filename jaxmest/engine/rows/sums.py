"""What the engine asks of the data: weighted sums of ψ, its derivative and its outer product.

`RowSource` declares these sums. `SumsOfTerms` derives them all from a block's terms on chunks.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import lax

from jaxmest.engine.backend import AnyArray, namespace
from jaxmest.engine.numerics.parameter_vector import ParameterVector
from jaxmest.engine.rows.products import BlockSums, ChunkTerms, block_sums
from jaxmest.engine.runtime import kernel
from jaxmest.engine.structure.effective_units import Probes, UnitSums
from jaxmest.engine.structure.model import Block, Model

Summand = Callable[[ChunkTerms], Any]
Summation = Callable[[ParameterVector, Summand], Any]


class Linearization(NamedTuple):
    """A block's mean ψ, minus its derivative, and a rough variance of that mean."""

    residual: AnyArray
    bread: AnyArray
    noise: AnyArray


Linearize = Callable[[AnyArray], Linearization]


class RowSource(Protocol):
    """Rows whose weights sum to one. No answer has an axis of rows, so they may be anywhere.

    A source answers in NumPy arrays if θ is one, and the solver's loop then runs on the host.
    Units, such as clusters, are numbered from zero in the last column.

    Attributes:
        size: At least the number of rows, which bounds the rounding error of a sum.
    """

    size: int

    def linearizer(self, model: Model, block: Block, point: ParameterVector) -> Linearize:
        """The block's linearization as a function of its own parameters, the others at `point`."""

    def moments(self, model: Model, point: ParameterVector) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Mean ψ, the bread, and the meat over n, for the free parameters."""

    def unit_scores(self, model: Model, point: ParameterVector, units: int) -> AnyArray:
        """Units by free parameters: the sums of weight × ψ within each unit."""

    def unit_sums(
        self, model: Model, point: ParameterVector, probes: Probes, units: int | None
    ) -> UnitSums:
        """How the probed estimates' bread and meat are spread over the units, or else the rows."""


class Terms(Protocol):
    """The residuals and slopes of one block, on each chunk of rows."""

    def summation(self) -> Summation:
        """A function that sums something of the terms at a point over the chunks."""

    def unit_totals(self, summand: Summand, size: int, units: int) -> AnyArray:
        """Units by `size`: totals of a summand that has so many numbers for each row."""


def _linearization_summand(terms: ChunkTerms) -> tuple[list[AnyArray], ...]:
    chunk = terms.chunk
    return terms.totals(chunk.weight), terms.derivatives(), terms.totals(chunk.meat_weight**2, 2)


def _moments_summand(terms: ChunkTerms) -> tuple[list[AnyArray], ...]:
    chunk = terms.chunk
    ratio = chunk.masked(chunk.weight / chunk.meat_weight)
    return terms.score_moments(chunk.meat_weight, ratio), terms.derivatives()


class SumsOfTerms(RowSource):
    """A source for a ψ of one row, which has only to evaluate a block's terms."""

    @abstractmethod
    def terms(self, model: Model, sums: BlockSums, point: ParameterVector) -> Terms:
        """The terms of a block, with the parameters of the others at `point`."""

    def summation(self, model: Model, sums: BlockSums, point: ParameterVector) -> Summation:
        """For the solver's passes, whose summands are always the same two functions."""
        return self.terms(model, sums, point).summation()

    def linearizer(self, model: Model, block: Block, point: ParameterVector) -> Linearize:
        sums, dtype = block_sums(model.structure, block), point.dtype
        total = self.summation(model, sums, point)

        def linearize(values: AnyArray) -> Linearization:
            moved = point.put(block.positions, values)
            residual, derivatives, noise = total(moved, _linearization_summand)
            bread = -sums.jacobian(derivatives, dtype)
            return Linearization(sums.vector(residual, dtype), bread, sums.vector(noise, dtype))

        return linearize

    def moments(self, model: Model, point: ParameterVector) -> tuple[AnyArray, AnyArray, AnyArray]:
        sums = block_sums(model.structure, model.structure.whole)
        (residual, meat), derivatives = self.summation(model, sums, point)(point, _moments_summand)
        return residual, -sums.jacobian(derivatives, point.dtype), meat

    def unit_scores(self, model: Model, point: ParameterVector, units: int) -> AnyArray:
        whole = model.structure.whole
        terms = self.terms(model, block_sums(model.structure, whole), point)
        return terms.unit_totals(lambda x: x.scores(x.chunk.weight), len(whole.positions), units)

    def unit_sums(
        self, model: Model, point: ParameterVector, probes: Probes, units: int | None
    ) -> UnitSums:
        count = len(probes.directions)
        terms = self.terms(model, block_sums(model.structure, model.structure.whole), point)

        def of_rows(terms: ChunkTerms) -> list[Sequence[AnyArray]]:
            def summed(some: Probes) -> Sequence[AnyArray]:
                chunk = terms.chunk
                return UnitSums.of_rows(*terms.probed(some), chunk.weight, chunk.meat_weight)[:-1]

            if not kernel.is_tracing():
                return [summed(probes)]
            # One estimate at a time needs no array of estimates by rows.
            return [[x[:, 0] for x in lax.map(summed, Probes(*(x[:, None] for x in probes)))]]

        def end_to_end(terms: ChunkTerms) -> AnyArray:
            return namespace(terms.chunk.weight).concatenate(terms.probed(probes))

        if units is None:
            return UnitSums(*terms.summation()(point, of_rows)[0])
        totals = terms.unit_totals(end_to_end, 2 * count, units).T
        return UnitSums.of_clusters(totals[:count], totals[count:])


def unit_scores(rows: RowSource, model: Model, theta: AnyArray, units: int) -> AnyArray:
    """Sums of weight × ψ within units, with zeros for the fixed parameters."""
    size, free = model.structure.size, model.structure.whole.positions
    totals = rows.unit_scores(model, ParameterVector.of(theta), units)
    if len(free) == size:
        return totals
    is_free = np.isin(np.arange(size), free)
    return namespace(totals).where(is_free, totals[:, np.cumsum(is_free) - 1], 0)
