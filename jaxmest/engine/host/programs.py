"""The interpreted forms of those functions in `engine.programs` that take no sums over rows."""

from collections.abc import Sequence

import numpy as np

from jaxmest.engine.host.arrays import lifted, rows_last, spread_to
from jaxmest.engine.host.elementwise import Array
from jaxmest.engine.host.interpreter import call, interpreted, with_jacobian
from jaxmest.engine.host.rows import chunk_length, used_part
from jaxmest.engine.rows import Rows
from jaxmest.engine.structure.model import Model
from jaxmest.engine.trace.graph import Traced


def starting_values(rows: Rows, start: Traced, count: int) -> Array:
    """From the first `count` rows, which include all that have weight."""
    weight, *columns = (
        np.asarray(x).reshape(rows.weight.size, *x.shape[2:])[:count]
        for x in (rows.weight, *rows.columns)
    )
    if not weight.all():
        places = np.where(weight != 0, np.arange(count), np.argmax(weight))
        columns = [x[places] if at + 1 in start.used else x for at, x in enumerate(columns)]
    return call(start, [weight / weight.sum(), *columns])[0].copy()


def _rows_first(values: Array, count: int) -> Array:
    return np.moveaxis(spread_to(values, (*values.shape[:-1], count)), -1, 0)


def row_derivatives(model: Model, theta: Array, columns: Sequence[Array]) -> tuple[Array, Array]:
    size, count = len(theta), len(columns[0])
    values, tangents = with_jacobian(model.function, lifted(theta), *map(rows_last, columns))
    psi, bread, start = np.empty((count, size)), np.empty((count, size, size)), 0
    for value, tangent in zip(values, tangents, strict=True):
        length = value.size // value.shape[-1]
        psi[:, start : start + length] = value.reshape(length, value.shape[-1]).T
        slopes = tangent.reshape(length, size, tangent.shape[-1]).transpose(2, 0, 1)
        np.negative(slopes, out=bread[:, start : start + length])
        start += length
    return psi, bread


def row_values(rows: Rows, function: Traced, theta: Array) -> list[Array]:
    columns, count = [used_part(rows, x) for x in rows.columns], len(used_part(rows, rows.weight))
    graph, evaluate = function.graph, interpreted(function)
    results = [np.empty((1, count, *graph.shapes[x]), graph.dtypes[x]) for x in graph.results]
    length = chunk_length(max(map(graph.size, range(len(graph.shapes))), default=1) * 16 + 1)
    for first in range(0, count, length):
        here = slice(first, first + length)
        row = [rows_last(x[here]) if at + 1 in function.used else x for at, x in enumerate(columns)]
        for result, values in zip(results, evaluate(lifted(theta), *row), strict=True):
            result[0, here] = np.moveaxis(values[..., 0, :], -1, 0)
    return results


def delta(function: Traced, theta: Array, draws: Array | None) -> tuple[Array, Array, Array | None]:
    (value,), (tangent,) = with_jacobian(function, lifted(theta))
    if draws is not None:
        (at_draws,) = interpreted(function)(rows_last(draws))
        draws = _rows_first(at_draws[..., 0, :], len(draws)).copy()
    return value[..., 0, 0].copy(), tangent[..., 0].copy(), draws
