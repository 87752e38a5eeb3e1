"""Weighted sums over rows of ψ, of its derivative and of its outer product.

This is all that the solver asks of the data. The type of the rows decides how they are summed:
`Rows` in a trace, `HostRows` by the interpreter, and `ThreadedRows` by compiled sums on every core.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmest.engine.backend import AnyArray, namespace
from jaxmest.engine.effective_units import Probes, UnitSums
from jaxmest.engine.host.rows import HostRows
from jaxmest.engine.host.terms import HostTerms
from jaxmest.engine.model import Block, Model
from jaxmest.engine.point import Point
from jaxmest.engine.products import ChunkTerms, block_sums
from jaxmest.engine.rows import Rows
from jaxmest.engine.threaded import ThreadedRows, ThreadedTerms
from jaxmest.engine.traced_terms import TracedTerms
from jaxmest.engine.whole_sample import SampleSums, is_of_sample

AnyRows = Rows | HostRows | ThreadedRows


class Linearization(NamedTuple):
    """A block's mean ψ, minus its derivative, and a rough variance of that mean."""

    residual: AnyArray
    bread: AnyArray
    noise: AnyArray


def _terms(
    model: Model, block: Block, point: Point, rows: Rows | HostRows
) -> HostTerms | TracedTerms:
    sums = block_sums(model.structure, block)
    if isinstance(rows, HostRows):
        return HostTerms(model, sums, point, rows)
    return TracedTerms(model, sums, point, rows)


def _summable(
    model: Model, block: Block, point: Point, rows: AnyRows
) -> HostTerms | TracedTerms | ThreadedTerms:
    if isinstance(rows, ThreadedRows):
        return ThreadedTerms(model, block_sums(model.structure, block), rows.rows)
    return _terms(model, block, point, rows)


def _sample_sums(model: Model, rows: AnyRows) -> SampleSums:
    assert not isinstance(rows, ThreadedRows), "its rows cannot be divided among threads"
    return SampleSums(model, rows)


def _linearization_summand(terms: ChunkTerms) -> tuple[list[AnyArray], ...]:
    chunk = terms.chunk
    return terms.totals(chunk.weight), terms.derivatives(), terms.totals(chunk.meat_weight**2, 2)


def _moments_summand(terms: ChunkTerms) -> tuple[list[AnyArray], ...]:
    chunk = terms.chunk
    ratio = chunk.masked(chunk.weight / chunk.meat_weight)
    return terms.score_moments(chunk.meat_weight, ratio), terms.derivatives()


def linearizer(
    model: Model, block: Block, point: Point, rows: AnyRows
) -> Callable[[AnyArray], Linearization]:
    """The block's linearization as a function of its own parameters, the others at `point`."""
    if is_of_sample(model):
        sample = _sample_sums(model, rows)
        return lambda x: Linearization(*sample.linearization(block, point.put(block.positions, x)))
    terms, dtype = _summable(model, block, point, rows), point.dtype
    sums, total = terms.sums, terms.summation()

    def linearize(values: AnyArray) -> Linearization:
        residual, derivatives, noise = total(
            point.put(block.positions, values), _linearization_summand
        )
        bread = -sums.jacobian(derivatives, dtype)
        return Linearization(sums.vector(residual, dtype), bread, sums.vector(noise, dtype))

    return linearize


def moments(model: Model, point: Point, rows: AnyRows) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Mean ψ, the bread, and the meat over n, for the free parameters."""
    if is_of_sample(model):
        return _sample_sums(model, rows).moments(point)
    terms = _summable(model, model.structure.whole, point, rows)
    (residual, meat), derivatives = terms.summation()(point, _moments_summand)
    return residual, -terms.sums.jacobian(derivatives, point.dtype), meat


def unit_scores(rows: Rows | HostRows, model: Model, theta: AnyArray, units: int) -> AnyArray:
    """Sums of weight × ψ within units, whose numbers are the last column of `rows`."""
    structure, point = model.structure, Point.of(theta)
    free = structure.whole.positions
    if is_of_sample(model):
        totals = _sample_sums(model, rows).unit_scores(point, units)
    else:
        terms = _terms(model, structure.whole, point, rows)
        totals = terms.unit_totals(lambda x: x.scores(x.chunk.weight), len(free), units)
    if len(free) == structure.size:
        return totals
    is_free = np.isin(np.arange(structure.size), free)
    return namespace(totals).where(is_free, totals[:, np.cumsum(is_free) - 1], 0)


def unit_sums(
    rows: Rows | HostRows, model: Model, point: Point, probes: Probes, units: int | None
) -> UnitSums:
    """Over the rows, or else over so many units, whose numbers are the last column of `rows`."""
    count = len(probes.moves)
    if is_of_sample(model):
        return _sample_sums(model, rows).unit_sums(point, probes, units)
    terms = _terms(model, model.structure.whole, point, rows)

    def of_rows(terms: ChunkTerms) -> list[Sequence[AnyArray]]:
        chunk = terms.chunk
        return [UnitSums.of_rows(*terms.probed(probes), chunk.weight, chunk.meat_weight)[:-1]]

    def end_to_end(terms: ChunkTerms) -> AnyArray:
        return namespace(terms.chunk.weight).concatenate(terms.probed(probes))

    if units is None:
        return UnitSums(*terms.summation()(point, of_rows)[0])
    totals = terms.unit_totals(end_to_end, 2 * count, units).T
    return UnitSums.of_clusters(totals[:count], totals[count:])


def row_derivatives(
    model: Model, theta: jax.Array, columns: Sequence[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """ψ and minus its Jacobian for each of a few rows, by plain `jacfwd`."""

    def one_row(row: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
        return model(theta, row), -jax.jacfwd(model)(theta, row)

    return jax.vmap(one_row)(columns)
