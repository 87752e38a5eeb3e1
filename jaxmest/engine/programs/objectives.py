"""Objectives that are sums over rows, and the programs that minimise them.

Each program moves from an origin along given axes, θ = origin + axes @ x. The axes leave out
fixed parameters and put the others on a common scale.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.engine.backend import AnyArray
from jaxmest.engine.host.whole import run_whole
from jaxmest.engine.rows import Chunk, Rows, close_bucket
from jaxmest.engine.rows.choice import Work, interpret_or_compile, size_of
from jaxmest.engine.rows.sums import Linearization
from jaxmest.engine.runtime.devices import compiled
from jaxmest.engine.solve import fallback
from jaxmest.engine.solve.newton import newton
from jaxmest.engine.trace.graph import Graph, Traced
from jaxmest.engine.trace.nested import Loop

ToTheta = Callable[[jax.Array], jax.Array]  # from x to θ
ValueAndGradient = tuple[jax.Array, jax.Array]

# These programs hold a second derivative, or a gradient several times over.
_COPIES = 4


def _chunk_sum(function: Traced, theta: jax.Array, chunk: Chunk) -> jax.Array:
    def value(row: Sequence[jax.Array]) -> jax.Array:
        return function([theta, *row], effects=False)[0]

    values = jax.vmap(value, axis_size=len(chunk.weight))(chunk.columns)
    return chunk.weight @ values.astype(theta.dtype)


def _has_loop(graph: Graph) -> bool:
    return any(isinstance(node.nesting, Loop) for node in graph.walk())


def _value_and_gradient(
    function: Traced, scalar: Callable[[jax.Array], jax.Array], x: jax.Array
) -> ValueAndGradient:
    """`scalar`, which calls `function`, and its gradient. A while loop has no reverse mode."""
    if _has_loop(function.graph):
        gradient, value = jax.jacfwd(lambda x: (scalar(x),) * 2, has_aux=True)(x)
        return value, gradient
    return jax.value_and_grad(scalar)(x)


class MeanLoss(NamedTuple):
    """The weighted mean of `loss(theta, *row)`."""

    loss: Traced

    def value_and_gradient(self, rows: Rows, to_theta: ToTheta, x: jax.Array) -> ValueAndGradient:
        def part(chunk: Chunk) -> ValueAndGradient:
            return _value_and_gradient(
                self.loss, lambda x: _chunk_sum(self.loss, to_theta(x), chunk), x
            )

        return rows.total(part)


class MomentDistance(NamedTuple):
    """Half the squared length of `root` times the weighted mean of `moments(theta, *row)`."""

    moments: Traced
    root: AnyArray

    def value_and_gradient(self, rows: Rows, to_theta: ToTheta, x: jax.Array) -> ValueAndGradient:
        def part(x: jax.Array, chunk: Chunk) -> jax.Array:
            return self.root @ _chunk_sum(self.moments, to_theta(x), chunk)

        def slope(chunk: Chunk) -> jax.Array:
            return _value_and_gradient(self.moments, lambda x: mean @ part(x, chunk), x)[1]

        mean = rows.total(lambda chunk: part(x, chunk))
        return mean @ mean / 2, rows.total(slope)


Objective = MeanLoss | MomentDistance


def _with_less_padding(rows: Rows) -> Rows:
    length = close_bucket(int(np.flatnonzero(np.asarray(rows.weight).any(axis=0))[-1]) + 1)
    return jax.tree.map(lambda x: np.asarray(x)[:, :length] if np.ndim(x) else x, rows)


def _program(passes: int, loops: int = 0) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Let a program of rows, an objective and a point be compiled or not, as `jit=` says."""

    def decorate(program: Callable[..., Any]) -> Callable[..., Any]:
        jitted = compiled()(program)

        @wraps(program)
        def call(rows: Rows, objective: Any, *others: Any, jit: bool | None = None) -> Any:
            graph = (objective if isinstance(objective, Traced) else objective[0]).graph
            key = (program, graph, *map(np.shape, others))
            work = Work(key, graph, rows, passes, size_of(graph).numbers, loops, _COPIES)

            def interpreted() -> Any:
                # Padding lets data sets share a trace, but costs more than it saves if each row
                # runs a loop.
                own = _with_less_padding(rows) if _has_loop(graph) else rows
                return run_whole(program, own, objective, *others)

            return interpret_or_compile(
                work, jit, interpreted, lambda: jitted(rows, objective, *others)
            )

        return call

    return decorate


class Curvature(NamedTuple):
    value: AnyArray
    gradient: AnyArray
    hessian: AnyArray


def _curvature(rows: Rows, objective: Objective, to_theta: ToTheta, x: jax.Array) -> Curvature:
    def gradient(x: jax.Array) -> Any:
        found = objective.value_and_gradient(rows, to_theta, x)
        return found[1], found

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
    return Curvature(value, slope, (hessian + hessian.T) / 2)


@_program(passes=4)
def curvature(rows: Rows, objective: Objective, origin: AnyArray, axes: AnyArray) -> Curvature:
    """The objective and its derivatives along the axes, at the origin."""

    def program(rows: Rows, objective: Objective, origin: AnyArray, axes: AnyArray) -> Curvature:
        return _curvature(rows, objective, lambda x: origin + axes @ x, jnp.zeros(axes.shape[1]))

    return rows.distribute(program, objective, origin, axes)


@_program(passes=40, loops=3)
def descend(
    rows: Rows, objective: Objective, origin: AnyArray, axes: AnyArray, unit: AnyArray
) -> jax.Array:
    """The θ that L-BFGS reaches, with the objective measured in `unit`s."""

    def program(
        rows: Rows, objective: Objective, origin: AnyArray, axes: AnyArray, unit: AnyArray
    ) -> jax.Array:
        def scaled(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            value, gradient = objective.value_and_gradient(rows, lambda x: origin + axes @ x, x)
            return value / unit, gradient / unit

        return origin + axes @ fallback.descend(scaled, jnp.zeros(axes.shape[1]), 1e-6)

    return rows.distribute(program, objective, origin, axes, unit)


@_program(passes=12, loops=1)
def polish(
    rows: Rows, objective: Objective, origin: AnyArray, axes: AnyArray, max_iterations: AnyArray
) -> jax.Array:
    """Newton's method on the gradient, for an objective on the scale of a log-likelihood."""

    def program(
        rows: Rows, objective: Objective, origin: AnyArray, axes: AnyArray, most: AnyArray
    ) -> jax.Array:
        def linearize(x: jax.Array) -> Linearization:
            _, gradient, hessian = _curvature(rows, objective, lambda x: origin + axes @ x, x)
            return Linearization(-gradient, hessian, jnp.abs(jnp.diagonal(hessian)))

        return origin + axes @ newton(linearize, jnp.zeros(axes.shape[1]), most, thorough=True)[0]

    return rows.distribute(program, objective, origin, axes, max_iterations)


@_program(passes=2)
def mean_jacobian(rows: Rows, moments: Traced, theta: AnyArray) -> jax.Array:
    """The derivative of the weighted mean of `moments(theta, *row)`."""

    def program(rows: Rows, moments: Traced, theta: AnyArray) -> jax.Array:
        return rows.total(lambda chunk: jax.jacfwd(_chunk_sum, 1)(moments, theta, chunk))

    return rows.distribute(program, moments, theta)
