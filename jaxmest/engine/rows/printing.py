"""Run what a function of one row prints, apart from the sums and their derivatives.

Under `vmap`, JAX would compile a call for every row, padding included.
"""

from collections.abc import Sequence

import jax
from jax import lax

from jaxmest.engine.rows import Chunk, Rows
from jaxmest.engine.trace.graph import Traced


def print_rows(function: Traced, theta: jax.Array, rows: Rows) -> None:
    """Run the effects of `function(theta, *row)` in each row with weight.

    Those that read nothing of the row run once.
    """
    graph = function.graph
    if not graph.effects:
        return
    of_row = {var for var, at in zip(graph.arguments, function.used, strict=True) if at}
    for node in graph.nodes:
        if of_row.intersection(node.inputs):
            of_row.update(node.outputs)
    by_row = [node for node in graph.effects if of_row.intersection(node.inputs)]
    once = [node for node in graph.effects if not of_row.intersection(node.inputs)]
    theta = lax.stop_gradient(theta)
    graph.perform(function.inputs([theta, *[None] * len(rows.columns)]), once)

    def in_row(row: Sequence[jax.Array]) -> None:
        graph.perform(function.inputs([theta, *row]), by_row)

    def if_weighted(weighted_row: tuple[jax.Array, Sequence[jax.Array]]) -> None:
        weight, row = weighted_row
        lax.cond(weight != 0, in_row, lambda _: None, row)

    def in_chunk(nothing: tuple[()], chunk: Chunk) -> tuple[()]:
        lax.map(if_weighted, (chunk.weight, chunk.columns))
        return nothing

    if by_row:
        rows.fold(in_chunk, ())
