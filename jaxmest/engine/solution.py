"""Solve a model block by block, then take its sandwich and judge the result."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmest.engine.fallback import approach_root
from jaxmest.engine.linalg import assemble, covariance, inflation, invert, take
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
    theta, count = newton(linearize, start, max_iterations, thorough=True)
    if block.is_affine:
        return theta, count

    def restart() -> tuple[jax.Array, jax.Array]:
        closer = approach_root(linearize, start)
        polished, more = newton(linearize, closer, max_iterations, thorough=True)
        return polished, count + more

    residual, _, noise = linearize(theta)
    is_root = jnp.all(jnp.abs(residual) <= 1e-6 * jnp.sqrt(noise))
    return lax.cond(is_root & (count > 1), lambda: (theta, count), restart)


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


def _submatrix(matrix: jax.Array, positions: np.ndarray) -> jax.Array:
    first, count = positions[0], len(positions)
    if np.array_equal(positions, np.arange(first, first + count)):
        return matrix[first : first + count, first : first + count]
    return take(matrix.ravel(), positions[:, None] * len(matrix) + positions)


def _expand(array: jax.Array, positions: np.ndarray, size: int) -> jax.Array:
    """A vector or square matrix placed at `positions` among zeros."""
    indices = positions if array.ndim == 1 else positions[:, None] * size + positions
    return assemble((size,) * array.ndim, [(indices, array)], array.dtype)


def _invert_bread(structure: Structure, bread: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse by block substitution, and each parameter's inflation within its block."""
    size, dtype = structure.size, bread.dtype
    blocks = [block.positions for block in structure.blocks]
    if structure.fixed:
        blocks.append(np.array(sorted(structure.fixed)))
    parts, level = [], np.zeros(size, dtype=int)
    for number, positions in enumerate(blocks):
        is_fixed = number == len(structure.blocks)
        inverse = jnp.eye(len(positions)) if is_fixed else invert(_submatrix(bread, positions))
        parts.append((positions[:, None] * size + positions, inverse))
        level[positions] = number
    diagonal = assemble((size, size), parts, dtype)
    inflations = inflation(jnp.where(level[:, None] == level, bread, 0), diagonal)
    diagonal = _finite(diagonal)
    if len(structure.blocks) == 1:
        return diagonal, inflations
    order = np.concatenate(blocks)
    coupling = diagonal @ jnp.where(level[:, None] > level, _finite(bread), 0)
    inverse = lax.linalg.triangular_solve(
        _submatrix(coupling, order),
        _submatrix(diagonal, order),
        left_side=True,
        lower=True,
        unit_diagonal=True,
    )
    return _submatrix(inverse, np.argsort(order)), inflations


def assess(rows: Rows, model: Model, point: Point) -> Solution:
    """The sandwich at `point`, and whether `point` is a root that the data determine."""
    structure, theta = model.structure, point.vector()
    residual, bread, meat = moments(model, point, rows)
    if structure.fixed:
        free, size = structure.whole.positions, structure.size
        residual, bread, meat = (_expand(x, free, size) for x in (residual, bread, meat))
        bread += np.diag([float(at in structure.fixed) for at in range(size)]).astype(theta.dtype)
    inverse, inflations = _invert_bread(structure, bread)
    vcov = covariance(inverse, _finite(meat))
    epsilon = float(jnp.finfo(theta.dtype).eps)
    allowed = epsilon**0.35 * jnp.sqrt(jnp.abs(jnp.diagonal(vcov)))
    allowed += rounding_error(inverse, _finite(bread), _finite(theta))
    statuses = jnp.where(
        ~jnp.isfinite(residual + bread.sum(axis=1) + jnp.diagonal(meat)),
        Status.NOT_FINITE,
        jnp.where(
            inflations < epsilon**-0.75,
            jnp.where(jnp.abs(inverse @ _finite(residual)) <= allowed, 0, Status.NO_ROOT),
            Status.SINGULAR,
        ),
    )
    rank = np.zeros(structure.size, dtype=int)
    for number, block in enumerate(reversed(structure.blocks)):
        rank[block.positions] = len(Status) * number
    status = jnp.max(jnp.where(statuses > 0, statuses + rank, 0)) % len(Status)
    return Solution(theta, residual, bread, meat, inverse, vcov, inflations, statuses, status, 0)


def finish(rows: Rows, model: Model, point: Point, iterations: Any) -> Solution:
    """Assess a root, and take the last Newton step, which comes for free."""
    solution = assess(rows, model, point)
    step = jnp.where(solution.status == 0, solution.inverse_bread @ solution.residual, 0)
    return solution._replace(theta=solution.theta + step, iterations=jnp.int32(iterations))


def fit(
    rows: Rows,
    model: Model,
    start: jax.Array,
    max_iterations: Any = MAX_ITERATIONS,
    fallback: frozenset[int] = frozenset(),
) -> Solution:
    return finish(rows, model, *find_root(rows, model, start, max_iterations, fallback))
