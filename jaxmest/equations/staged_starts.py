"""Starts for the members of a stack, some of which may depend on the members before them."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxmest.engine.numerics.layout import Layout, as_parameters, concatenate, written_leaves
from jaxmest.engine.rows import rows_from_traced
from jaxmest.engine.solve.solution import find_root
from jaxmest.engine.sources import source_of
from jaxmest.engine.structure.model import Model
from jaxmest.engine.trace.graph import trace
from jaxmest.equations.earlier import member_scope
from jaxmest.equations.selection import Psi, Start

Paths = Iterable[tuple[Any, ...]]


def rough_root(psi: Psi, start: Any, held: Paths, data: Any, weights: jax.Array) -> Any:
    """Where Newton's method ends, as traced code. The fit itself judges whether it is a root."""
    start = as_parameters(start)
    layout, first = Layout.of(start), jnp.asarray(concatenate(written_leaves(start)))
    columns, row = jax.tree.flatten(data)

    def flat_psi(flat: jax.Array, *values: jax.Array) -> list[jax.Array]:
        theta = layout.unravel(flat)
        value = psi(theta, jax.tree.unflatten(row, values))
        return list(map(jnp.asarray, written_leaves(value, theta)))

    shapes = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in columns]
    model = Model.of(
        flat_psi, layout.size, shapes, [x for at in held for x in layout.positions(at)]
    )
    used = [jnp.asarray(columns[at]) for at in model.columns]
    model = replace(model, columns=tuple(range(len(used))))
    rows = rows_from_traced(used, weights, len(weights), model.structure.row_width)
    rows, model, start = jax.lax.stop_gradient((rows, model, first))
    found = find_root(source_of(rows, model), model, start)[0].vector()
    return layout.unravel(jnp.where(jnp.isfinite(found), found, first))


def _depends_on(function: Callable[[Any], Any], values: Any) -> bool:
    layout = Layout.of(values)
    flat = jax.ShapeDtypeStruct((layout.size,), jnp.result_type(float))
    return bool(trace(lambda x: written_leaves(function(layout.unravel(x))), [flat]).used)


def staged_start(
    psi: Psi, starts: Mapping[Hashable, Start], held: Paths, data: Any, weights: jax.Array
) -> dict[Any, Any]:
    """Each member's start. One that depends on earlier members is made at their root.

    A bandwidth for residuals, say, would be far too wide at a regression's start of zero.

    Args:
        psi: The stack's function, which takes the parameters of its first few members too.
    """
    found: dict[Any, Any] = {}
    guesses: dict[Any, Any] = {}
    roots: dict[Any, Any] = {}

    def start_at(key: Hashable, earlier: Mapping[Any, Any]) -> Any:
        with member_scope(key, earlier, guesses):
            return as_parameters(starts[key](data, weights))

    for key, start in starts.items():
        with member_scope(key, guesses) as scope:
            found[key] = start(data, weights)
        if scope.was_read and guesses and _depends_on(partial(start_at, key), guesses):
            solved = [*held, *((name,) for name in roots)]
            roots = rough_root(psi, guesses | roots, solved, data, weights)
            found[key] = start_at(key, roots)
        guesses[key] = jax.tree.map(jnp.asarray, as_parameters(found[key]))
    return found
