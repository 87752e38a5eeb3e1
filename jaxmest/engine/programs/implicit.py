"""A root that JAX can differentiate, by the implicit function theorem.

The search is never differentiated. When the data, the weights or a constant move, the root moves
by the inverse bread times the change in the mean of ψ.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxmest.engine.numerics.linalg import invert
from jaxmest.engine.rows import Chunk, chunked_rows, flat_inputs, rows_from_traced, stand_in
from jaxmest.engine.runtime.devices import compiled
from jaxmest.engine.solve import solution
from jaxmest.engine.solve.verdict import Status
from jaxmest.engine.sources import source_of
from jaxmest.engine.structure.model import Model
from jaxmest.engine.trace.arithmetic import standard_promotion
from jaxmest.engine.trace.graph import Traced
from jaxmest.engine.trace.nested import UnsupportedError, is_inexact


class _Inputs(NamedTuple):
    """What the root is a function of. Held parameters stay at `start`."""

    model: Model
    columns: Sequence[jax.Array]
    weights: jax.Array | None
    start: jax.Array


def _is_regular(psi: Model, theta: jax.Array, row: Sequence[jax.Array]) -> jax.Array:
    """Whether ψ and all its derivatives are finite in a row."""
    inputs = lax.stop_gradient((psi, theta, row))

    def total(shift: jax.Array) -> jax.Array:
        model, *arguments = jax.tree.map(
            lambda x: x + shift.astype(x.dtype) if is_inexact(x) else x, inputs
        )
        return model(*arguments).sum()

    try:
        value, slope = jax.value_and_grad(total)(jnp.zeros((), theta.dtype))
    except (UnsupportedError, ValueError, NotImplementedError):  # no reverse derivative in all
        return jnp.array(False)
    return jnp.isfinite(value + slope)


def _mean_psi(theta: jax.Array, inputs: _Inputs, n: int) -> jax.Array:
    """The function whose zero is the root, in a form that has every derivative."""
    # The sandwich treats a fixed parameter as known, but the root still depends on its value.
    psi, structure = inputs.model.unstopped(), inputs.model.structure
    columns, weights = inputs.columns, inputs.weights
    each_row = jax.vmap(Model.__call__, in_axes=(None, None, 0))

    def total(chunk: Chunk) -> jax.Array:
        return chunk.weight @ each_row(psi, theta, chunk.columns)

    if weights is None:
        rows = chunked_rows(columns, jnp.full(n, 1 / n), structure.row_width)
        summand = total
    else:
        rows = chunked_rows(columns, weights / weights.sum(), structure.row_width)
        real = lax.stop_gradient([column[jnp.argmax(weights)] for column in columns])

        def summand(chunk: Chunk) -> jax.Array:
            # Zero times NaN is NaN, so a weightless row that is not regular must not be
            # differentiated. Its value still gives the derivative with respect to its weight.
            regular = jax.vmap(partial(_is_regular, psi, theta))(chunk.columns)
            kept = (chunk.weight != 0) | regular
            safe = tuple(map(partial(stand_in, kept), chunk.columns, real))
            own = each_row(*lax.stop_gradient((psi, theta, chunk.columns)))
            rest = chunk.weight @ jnp.where(~kept[:, None] & jnp.isfinite(own), own, 0)
            return rest + total(chunk._replace(columns=safe, weight=chunk.weight * kept))

    is_fixed = np.isin(range(structure.size), [*structure.fixed])
    return jnp.where(is_fixed, inputs.start - theta, rows.total(summand))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root_of(n: int, root: jax.Array, inputs: _Inputs) -> jax.Array:
    """`root` itself, declared to be a function of `inputs`."""
    return root


@partial(_root_of.defjvp, symbolic_zeros=True)
def _tangent_of_root(n: int, values: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    root, (leaves, treedef) = _root_of(n, *values), jax.tree.flatten(values[1])
    # Differentiate only the inputs that have a tangent. ψ may have no derivative in the others.
    moving = {
        at: tangent
        for at, tangent in enumerate(jax.tree.leaves(tangents[1]))
        if not isinstance(tangent, SymbolicZero)
    }

    def at_root(moved: dict[int, jax.Array]) -> jax.Array:
        inputs = jax.tree.unflatten(treedef, (dict(enumerate(leaves)) | moved).values())
        return _mean_psi(root, inputs, n)

    with standard_promotion():
        change = jax.jvp(at_root, [{at: leaves[at] for at in moving}], [moving])[1]
        return root, -invert(jax.jacfwd(_mean_psi)(root, values[1], n)) @ change


@compiled("n", "fallback", is_inner=True)
def differentiable_root(
    model: Model,
    start: Traced,
    columns: Sequence[jax.Array],
    weights: jax.Array | None,
    max_iterations: int | jax.Array,
    n: int,
    fallback: bool,
) -> tuple[jax.Array, jax.Array]:
    """The root, or NaN, and a sandwich covariance that has no derivative."""
    structure = model.structure
    rows = rows_from_traced(columns, weights, n, structure.row_width)
    theta0 = jnp.asarray(start(flat_inputs(columns, weights, n))[0])
    with_fallback = frozenset(range(len(structure.blocks)) if fallback else ())
    rows, held, first = lax.stop_gradient((rows, model, theta0))
    found = solution.fit(source_of(rows, held), held, first, max_iterations, with_fallback)
    root = _root_of(n, found.theta, _Inputs(model, columns, weights, theta0))
    return root * jnp.where(found.status == Status.CONVERGED, 1, jnp.nan), found.vcov
