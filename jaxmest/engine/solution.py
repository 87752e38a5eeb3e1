"""Solve a model block by block, then take its sandwich and judge the result."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmest.engine.fallback import persist
from jaxmest.engine.linalg import assemble, covariance, inflation, invert, take, times
from jaxmest.engine.model import Block, Model, Structure
from jaxmest.engine.newton import newton, one_step, rounding_error
from jaxmest.engine.point import Point
from jaxmest.engine.rows import Rows
from jaxmest.engine.sums import linearizer, moments

MAX_ITERATIONS = 200


class Status(IntEnum):
    """The verdict on a parameter. A fit has the verdict of its first failed block."""

    CONVERGED = 0
    NO_ROOT = 1
    SINGULAR = 2
    NOT_FINITE = 3


class Solution(NamedTuple):
    """An estimate and its sandwich. `meat` is already divided by n.

    A fixed parameter has a unit bread and no meat.
    """

    theta: Any
    residual: Any
    bread: Any
    meat: Any
    inverse_bread: Any
    vcov: Any
    inflation: Any
    statuses: Any
    status: Any
    iterations: Any


def solve_block(
    model: Model, block: Block, point: Point, rows: Rows, max_iterations: Any, fallback: bool
) -> tuple[jax.Array, Any]:
    """The block's estimates, and how often its equations were evaluated."""
    linearize = linearizer(model, block, point, rows)
    start = point.take(block.positions)
    if block.is_affine and not fallback:
        return one_step(linearize, start), 1
    if not fallback:
        return newton(linearize, start, max_iterations)
    if block.is_affine:
        return newton(linearize, start, max_iterations, thorough=True)
    return persist(jax.jit(linearize), start, max_iterations)


def find_root(
    rows: Rows,
    model: Model,
    start: jax.Array,
    max_iterations: Any = MAX_ITERATIONS,
    fallback: frozenset[int] = frozenset(),
) -> tuple[Point, Any]:
    """Solve each block in turn. Those numbered in `fallback` may turn to L-BFGS."""
    point, iterations = Point.of(start), 0
    for number, block in enumerate(model.structure.blocks):
        values, count = solve_block(model, block, point, rows, max_iterations, number in fallback)
        point, iterations = point.put(block.positions, values), iterations + count
    return point, iterations


def _finite(array: jax.Array) -> jax.Array:
    # One failed block must not spoil the verdict on the blocks before it.
    return jnp.where(jnp.isfinite(array), array, 0)


def _reorder(matrix: jax.Array, order: np.ndarray) -> jax.Array:
    if np.array_equal(order, np.arange(len(order))):
        return matrix
    return take(matrix.ravel(), order[:, None] * len(matrix) + order)


def _with_fixed(structure: Structure, free: Solution) -> Solution:
    """A solution for the free parameters, with the fixed ones put back."""
    positions, size = structure.whole.positions, structure.size

    def expand(array: jax.Array) -> jax.Array:
        indices = positions if array.ndim == 1 else positions[:, None] * size + positions
        return assemble((size,) * array.ndim, [(indices, array)], array.dtype)

    unit = np.diag([at in structure.fixed for at in range(size)])
    return free._replace(
        residual=expand(free.residual),
        bread=expand(free.bread) + unit,
        meat=expand(free.meat),
        inverse_bread=expand(free.inverse_bread) + unit,
        vcov=expand(free.vcov),
        inflation=expand(free.inflation) + unit.diagonal(),
        statuses=expand(free.statuses),
    )


def assess(rows: Rows, model: Model, point: Point) -> Solution:
    """The sandwich at `point`, and whether `point` is a root that the data determine."""
    structure = model.structure
    free = structure.whole.positions
    level = np.zeros(structure.size, dtype=int)
    for number, block in enumerate(structure.blocks):
        level[block.positions] = number
    level = level[free]
    order = np.argsort(level, kind="stable")

    residual, bread, meat = moments(model, point, rows)
    is_finite = jnp.isfinite(residual + (bread + jnp.where(np.eye(len(free)), meat, 0)).sum(axis=1))
    inverse = invert(_reorder(_finite(bread), order), stay_finite=True)
    inverse = _reorder(inverse, np.argsort(order))
    inflations = inflation(jnp.where(level[:, None] == level, _finite(bread), 0), inverse)
    vcov = covariance(inverse, _finite(meat))

    epsilon = float(jnp.finfo(point.dtype).eps)
    allowed = epsilon**0.35 * jnp.sqrt(jnp.abs(jnp.where(np.eye(len(free)), vcov, 0).sum(axis=1)))
    allowed += rounding_error(inverse, _finite(bread), _finite(point.take(free)))
    is_root = jnp.abs(times(inverse, _finite(residual))) <= allowed
    statuses = jnp.where(is_root, Status.CONVERGED, Status.NO_ROOT)
    statuses = jnp.where(inflations < epsilon**-0.75, statuses, Status.SINGULAR)
    statuses = jnp.where(is_finite, statuses, Status.NOT_FINITE)
    precedence = len(Status) * (level.max() - level)
    status = lax.rem(jnp.max(jnp.where(statuses > 0, statuses + precedence, 0)), len(Status))
    solution = Solution(
        point.vector(), residual, bread, meat, inverse, vcov, inflations, statuses, status, 0
    )
    return _with_fixed(structure, solution) if structure.fixed else solution


def finish(rows: Rows, model: Model, point: Point, iterations: Any) -> Solution:
    """Assess a root, and take the last Newton step, which comes for free."""
    solution = assess(rows, model, point)
    step = jnp.where(solution.status == 0, times(solution.inverse_bread, solution.residual), 0)
    return solution._replace(theta=solution.theta + step, iterations=jnp.int32(iterations))


def fit(
    rows: Rows,
    model: Model,
    start: jax.Array,
    max_iterations: Any = MAX_ITERATIONS,
    fallback: frozenset[int] = frozenset(),
) -> Solution:
    return finish(rows, model, *find_root(rows, model, start, max_iterations, fallback))
