"""The compiled programs for one data set."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxmest.engine import solution, sums
from jaxmest.engine.devices import compiled
from jaxmest.engine.graph import Traced
from jaxmest.engine.model import Model
from jaxmest.engine.point import Point
from jaxmest.engine.printing import print_rows
from jaxmest.engine.rows import Rows


@compiled()
def starting_values(rows: Rows, start: Traced) -> jax.Array:
    return start(rows.flat())[0]


@compiled("fallback")
def fit(
    rows: Rows, model: Model, start: Any, max_iterations: int, fallback: frozenset[int]
) -> solution.Solution:
    return rows.distribute(partial(solution.fit, fallback=fallback), model, start, max_iterations)


@compiled()
def assess(rows: Rows, model: Model, theta: Any) -> solution.Solution:
    return rows.distribute(lambda r, m, t: solution.assess(r, m, Point.of(t)), model, theta)


@compiled("units")
def unit_scores(rows: Rows, model: Model, theta: Any, units: int) -> jax.Array:
    return rows.distribute(partial(sums.unit_scores, units=units), model, theta)


@compiled()
def row_derivatives(
    model: Model, theta: Any, columns: Sequence[Any]
) -> tuple[jax.Array, jax.Array]:
    return sums.row_derivatives(model, theta, columns)


@compiled()
def row_values(rows: Rows, function: Traced, theta: Any) -> list[jax.Array]:
    """`function(theta, *row)` for every row, in chunks."""
    print_rows(function, theta, replace(rows, mesh=None))
    values = lax.map(jax.vmap(lambda row: function([theta, *row], effects=False)), rows.columns)
    if rows.mesh is None:
        return values
    return lax.with_sharding_constraint(values, NamedSharding(rows.mesh, PartitionSpec()))


@compiled()
def delta(function: Traced, theta: Any, draws: Any) -> tuple[jax.Array, jax.Array, Any]:
    """A function's value and Jacobian at `theta`, and its value at any bootstrap draws."""

    def apply(point: jax.Array) -> jax.Array:
        return jax.numpy.asarray(function([point], effects=False)[0])

    value = jax.numpy.asarray(function([theta])[0])
    return value, jax.jacfwd(apply)(theta), None if draws is None else jax.vmap(apply)(draws)
