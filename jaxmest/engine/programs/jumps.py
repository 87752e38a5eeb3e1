"""Tell a jump in ψ from a kink, by closing in on the place where each row changes most.

The derivative misses a jump, as in a quantile's ψ, so the bread is then wrong. A kink, as in
Huber's, does no harm. `steps` finds the equations that may have either, and this module tries them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmest.engine.backend import AnyArray
from jaxmest.engine.host.whole import run_whole
from jaxmest.engine.rows.choice import Work, interpret_or_compile
from jaxmest.engine.runtime.devices import compiled
from jaxmest.engine.structure.model import Model, flat_value

_ROWS, _MOST_NUMBERS = 2048, 2**20
_STANDARD_ERRORS = 3
_PIECES, _ROUNDS = 8, 8
# Jumps below this share of an equation's total change have a negligible effect on the bread.
_NEGLIGIBLE_SHARE = 0.005
# Cap the iterations of loops in ψ, since a path may reach a θ where one never ends, as Newton's
# method for a square root does below zero.
_MOST_TURNS = 500


class _Search(NamedTuple):
    """Each row's piece of its path, and how far ψ's change there is from that of its neighbours."""

    rounds: jax.Array
    start: jax.Array
    excess: jax.Array
    earlier_excess: jax.Array
    change: jax.Array  # of each equation over a whole path, on average


def _jumping(
    model: Model,
    columns: Sequence[AnyArray],
    theta: AnyArray,
    offsets: AnyArray,
    watched: AnyArray,
) -> jax.Array:
    """Which equations jump between θ − offset and θ + offset, for each row of `offsets`."""
    psi = replace(model.function, graph=model.structure.graph.with_loops(most_turns=_MOST_TURNS))

    def along(row: Sequence[jax.Array], offset: jax.Array, places: jax.Array) -> jax.Array:
        return jax.vmap(lambda place: flat_value(psi, theta + place * offset, row))(places)

    def narrow(search: _Search) -> _Search:
        width = 2 / _PIECES ** (search.rounds + 1.0)
        places = search.start[:, None] + width * np.arange(_PIECES + 1)
        values = jax.vmap(along)(columns, offsets, places)
        changes = jnp.diff(values, axis=1)
        is_real = jnp.isfinite(changes) & (abs(changes) > 1e-10 * abs(values[:, 1:]))
        changes = jnp.where(is_real & watched, changes, 0)
        change = jnp.where(search.rounds == 0, abs(changes).sum(1).mean(0), search.change)
        excess = abs(changes - changes.mean(axis=1, keepdims=True))
        piece = (excess / jnp.where(change > 0, change, 1)).max(axis=2).argmax(axis=1)
        found = jnp.take_along_axis(excess, piece[:, None, None], axis=1)[:, 0]
        return _Search(
            search.rounds + 1, search.start + piece * width, found, search.excess, change
        )

    def matters(excess: jax.Array, change: jax.Array) -> jax.Array:
        return excess.mean(axis=0) > _NEGLIGIBLE_SHARE * change

    def goes_on(search: _Search) -> jax.Array:
        is_open = matters(search.excess, search.change).any()
        return (search.rounds == 0) | (is_open & (search.rounds < _ROUNDS))

    zeros = jnp.zeros_like(offsets)
    last = lax.while_loop(
        goes_on, narrow, _Search(jnp.int32(0), zeros[:, 0] - 1, zeros, zeros, zeros[0])
    )
    # As the interval narrows, the excess shrinks at a kink, grows at a pole, and stays the same at
    # a jump.
    stays = abs(last.excess - last.earlier_excess) < 0.01 * last.excess
    return matters(jnp.where(stays, last.excess, 0), last.change)


_compiled_jumping = compiled()(_jumping)


def jumping_equations(
    model: Model,
    columns: Sequence[AnyArray],
    rows: np.ndarray,
    theta: np.ndarray,
    vcov: np.ndarray,
    *,
    jit: bool | None = None,
) -> np.ndarray:
    """Which equations jump within a few standard errors of `theta`, in the rows numbered `rows`."""
    structure = model.structure
    suspects, variances = structure.may_jump, np.diag(vcov)
    parameters = np.flatnonzero(suspects.any(axis=0) & (variances > 0))
    if not len(parameters) or not np.isfinite(vcov).all():
        return np.zeros(len(theta), dtype=bool)
    count = int(np.clip(_MOST_NUMBERS // structure.row_width, 16, _ROWS))
    rng = np.random.default_rng(0)
    chosen = np.resize(rng.choice(rows, min(count, len(rows)), replace=False), count)
    moved = rng.choice(parameters, count)
    # Only a subsample is searched, so scale the standard errors to its size. Otherwise too few
    # paths would cross a jump.
    length = _STANDARD_ERRORS * np.sqrt(max(len(rows) / _ROWS, 1))
    # The other parameters change by their regression on the chosen one, so that every path stays
    # among plausible values of θ.
    offsets = length * vcov[moved] / np.sqrt(variances[moved, None])
    sample = [np.asarray(column)[chosen] for column in columns]
    arguments = (model, sample, theta, offsets, suspects.any(axis=1))
    work = Work((_jumping, structure), structure.graph, count, _PIECES * _ROUNDS // 2, loops=1)
    found = interpret_or_compile(
        work, jit, lambda: run_whole(_jumping, *arguments), lambda: _compiled_jumping(*arguments)
    )
    return np.asarray(found)
