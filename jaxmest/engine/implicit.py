"""A root that JAX can differentiate, by the implicit function theorem."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxmest.engine import solution
from jaxmest.engine.graph import Traced
from jaxmest.engine.linalg import invert
from jaxmest.engine.model import Model
from jaxmest.engine.rows import Chunk, flat_inputs, rows_from_traced
from jaxmest.engine.verdict import Status


@partial(jax.jit, static_argnames=("n", "fallback"))
def differentiable_root(
    model: Model,
    start: Traced,
    columns: Sequence[jax.Array],
    weights: jax.Array | None,
    max_iterations: Any,
    n: int,
    fallback: bool,
) -> jax.Array:
    structure = model.structure
    rows = rows_from_traced(columns, weights, n, structure.row_width)
    theta0 = start(flat_inputs(columns, weights, n))[0]
    is_fixed = jnp.array([at in structure.fixed for at in range(structure.size)])
    careful = frozenset(range(len(structure.blocks)) if fallback else ())
    found = solution.fit(*lax.stop_gradient((rows, model, theta0)), max_iterations, careful)

    # The sandwich takes a held value as known, but the root moves with it.
    psi = model.unstopped()

    def mean_psi(theta: jax.Array) -> jax.Array:
        def summand(chunk: Chunk) -> jax.Array:
            values = jax.vmap(lambda row: psi(theta, row))(chunk.columns)
            counts = (chunk.weight[:, None] != 0) | jnp.isfinite(values)
            return chunk.weight @ jnp.where(counts, values, 0)

        return jnp.where(is_fixed, theta0 - theta, rows.summation(lambda chunk: chunk)(summand))

    def tangent_solve(linear: Any, value: jax.Array) -> jax.Array:
        return invert(jax.jacfwd(linear)(jnp.zeros_like(value))) @ value

    root = lax.custom_root(mean_psi, found.theta, lambda _, theta: theta, tangent_solve)
    return root * jnp.where(found.status == Status.CONVERGED, 1, jnp.nan)
