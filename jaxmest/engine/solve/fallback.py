"""Quasi-Newton searches, for starts from which Newton's method finds nothing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmest.engine.backend import HOST, AnyArray, backend_of, namespace
from jaxmest.engine.host.whole import with_callback
from jaxmest.engine.numerics.linalg import invert
from jaxmest.engine.rows.sums import Linearize
from jaxmest.engine.solve.newton import newton

_MAX_STEPS = 300


def _should_continue(carry: tuple[Any, ...]) -> AnyArray:
    """The condition of a loop whose state ends with a flag for another iteration."""
    return carry[-1]


def descend(
    value_and_gradient: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    start: jax.Array,
    tolerance: float,
) -> jax.Array:
    """Minimise by optax's L-BFGS until the gradient is below `tolerance` or the value stalls."""
    import optax

    # The sums over rows cannot be differentiated in reverse, and their gradient is at hand.
    @jax.custom_vjp
    def objective(x: jax.Array) -> jax.Array:
        return forward(x)[0]

    def forward(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, gradient = value_and_gradient(x)
        is_finite = jnp.isfinite(value + gradient.sum())
        return jnp.where(is_finite, value, jnp.inf), jnp.where(is_finite, gradient, 0)

    objective.defvjp(forward, lambda gradient, scale: (scale * gradient,))
    search = optax.scale_by_backtracking_linesearch(max_backtracking_steps=40, decrease_factor=0.5)
    solver = optax.lbfgs(linesearch=search)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, best, lowest, state, steps, _ = carry
        value, gradient = forward(x)
        update, state = solver.update(
            gradient, state, x, value=value, grad=gradient, value_fn=objective
        )
        improved = value < lowest
        goes_on = improved & (jnp.abs(gradient).max() > tolerance) & (steps < _MAX_STEPS)
        best, lowest = jnp.where(improved, x, best), jnp.minimum(value, lowest)
        return x + update, best, lowest, state, steps + 1, goes_on

    first = (start, start, jnp.full((), jnp.inf, start.dtype), solver.init(start), 0, True)
    _, best, *_ = lax.while_loop(_should_continue, advance, first)
    return best


def approach_root(linearize: Linearize, start: AnyArray) -> AnyArray:
    """Minimise the squared mean of ψ, with equations and parameters on common scales."""
    xp = namespace(start)
    _, bread, noise = linearize(start)
    equation_scale = xp.where(noise > 0, xp.sqrt(noise), 1)
    sensitivity = xp.sqrt(xp.sum((bread / equation_scale[:, None]) ** 2, axis=0))
    typical = xp.maximum(xp.abs(start), 1)
    unit = xp.where(sensitivity > 0, xp.minimum(1 / sensitivity, 1e3 * typical), typical / 10)

    def value_and_gradient(x: AnyArray) -> tuple[AnyArray, AnyArray]:
        residual, bread, _ = linearize(start + unit * x)
        scaled = residual / equation_scale
        return scaled @ scaled / 2, -unit * ((scaled / equation_scale) @ bread)

    # A start with a singular Jacobian is often a saddle point, so begin a little off it.
    offset = np.random.default_rng(0).uniform(0.05, 0.15, len(start))
    if backend_of(start) is HOST:
        return start + unit * with_callback(descend, value_and_gradient, offset, 1e-9)
    return start + unit * descend(value_and_gradient, xp.asarray(offset, start.dtype), 1e-9)


def _turning_point(slope: Callable[[AnyArray], AnyArray], like: AnyArray) -> AnyArray:
    """About where `slope`, positive at zero, stops being so: by expanding, then bisecting."""
    backend, dtype = backend_of(like), like.dtype
    xp = backend.xp

    def narrow(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        low, high, steps = carry
        trial = xp.where(xp.isinf(high), xp.maximum(4 * low, 1), (low + high) / 2)
        rises = slope(trial) > 0
        return xp.where(rises, trial, low), xp.where(rises, high, trial), steps + 1

    def is_wide(carry: tuple[Any, ...]) -> AnyArray:
        low, high, steps = carry
        return (high > low * (1 + 1e-6)) & (steps < 60)

    first = (xp.zeros((), dtype), xp.full((), xp.inf, dtype), 0)
    _, high, _ = backend.while_loop(is_wide, narrow, first)
    return xp.where(xp.isinf(high), xp.nan, high)


def leave_plateau(linearize: Linearize, start: AnyArray) -> AnyArray:
    """Climb along ψ as if it were a score, for a start where its derivative vanishes.

    Huber's ψ is flat when every residual is clipped. Its square is flat too, so that L-BFGS has
    nothing to follow. This is BFGS with a line search that needs ψ alone.
    """
    backend = backend_of(start)
    xp = backend.xp
    residual, _, noise = linearize(start)
    identity = xp.eye(len(start), dtype=start.dtype)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        theta, residual, metric, steps, _ = carry
        direction = metric @ residual
        step = direction * _turning_point(
            lambda t: direction @ linearize(theta + t * direction).residual, start
        )
        reached, _, noise = linearize(theta + step)
        curvature = step @ (residual - reached)
        projection = identity - xp.outer(step, residual - reached) / curvature
        metric = projection @ metric @ projection.T + xp.outer(step, step) / curvature
        has_moved = xp.isfinite(metric.sum())
        goes_on = has_moved & xp.any(reached**2 > 1e-6 * noise) & (steps < 20 + 5 * len(start))
        return xp.where(has_moved, theta + step, theta), reached, metric, steps + 1, goes_on

    metric = identity / xp.where(noise > 0, noise, 1)
    theta, *_ = backend.while_loop(_should_continue, advance, (start, residual, metric, 0, True))
    return theta


def newton_with_fallback(
    linearize: Linearize, start: AnyArray, max_iterations: Any
) -> tuple[AnyArray, Any]:
    """Newton's method from the start, then from wherever each search leads, until a root."""
    backend = backend_of(start)
    xp, linearize = backend.xp, backend.trace_once(linearize)
    first_noise = linearize(start).noise
    searches = [
        lambda: start,
        lambda: approach_root(linearize, start),
        lambda: leave_plateau(linearize, start),
    ]

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        number, best, total, _ = carry
        theta, count = newton(
            linearize, backend.switch(number, searches), max_iterations, thorough=True
        )
        residual, bread, noise = linearize(theta)
        is_root = xp.all(residual**2 <= 1e-12 * noise) & xp.isfinite(invert(bread).sum())
        # Where ψ has vanished without a root, as in separation, no other start will find one.
        has_vanished = xp.all(residual**2 <= 1e-16 * first_noise)
        goes_on = ~is_root & ~has_vanished & (number + 1 < len(searches))
        return number + 1, xp.where(is_root | (number < 2), theta, best), total + count, goes_on

    _, theta, count, _ = backend.while_loop(
        _should_continue, attempt, (0, start, np.int32(0), True)
    )
    return theta, count
