"""Damped Newton steps for one block, judged in units of standard errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmest.engine.linalg import invert, invert_diagonal, substitute, times
from jaxmest.engine.sums import Linearization

Linearize = Callable[[jax.Array], Linearization]

_SHORTEST_STEP = 1e-12
_REQUIRED_PROGRESS = 1e-3
# Under separation a step leaves 1/e of the residual. Near a root it leaves far less.
_CONVERGING = 0.25


class _State(NamedTuple):
    theta: jax.Array
    step: jax.Array
    scaled_inverse: jax.Array  # maps mean ψ to a step in standard errors
    size: jax.Array
    damping: jax.Array
    evaluations: jax.Array


def rounding_error(inverse: Any, bread: Any, theta: Any) -> Any:
    """A generous bound on a step that is only rounding. It stands in where there is no noise."""
    precision = jnp.finfo(theta.dtype)
    return (
        64 * precision.eps * times(abs(inverse), times(abs(bread), abs(theta)))
        + precision.tiny**0.5
    )


def one_step(linearize: Linearize, start: jax.Array, depth: int) -> jax.Array:
    """The root of affine equations, or `start` if there is none."""
    # From zero, a start far from the root cannot cost any digits.
    residual, bread, _ = linearize(jnp.zeros_like(start))
    root = substitute(bread, residual, depth) if depth else times(invert(bread), residual)
    return jnp.where(jnp.isfinite(root), root, start)


def newton(
    linearize: Linearize,
    start: jax.Array,
    max_iterations: Any,
    *,
    thorough: bool = False,
    depth: int = 0,
) -> tuple[jax.Array, jax.Array]:
    """Return the last estimate and how often the equations were evaluated.

    A step is kept if the next one, taken with the same Jacobian, would be shorter (the natural
    monotonicity test of Deuflhard's damped Newton method). Whether the estimate is a root is
    for the caller to judge.
    """
    epsilon = float(jnp.finfo(start.dtype).eps)
    tolerance = epsilon ** (0.75 if thorough else 0.625)

    def advance(state: _State) -> _State:
        trial = state.theta + state.damping * state.step
        residual, bread, noise = linearize(trial)
        inverse = invert_diagonal(bread) if depth == 1 else invert(bread)
        step = times(inverse, residual)
        scale = (
            jnp.sqrt(times(inverse**2, noise)) + rounding_error(inverse, bread, trial) / tolerance
        )
        size = jnp.sqrt(jnp.sum((step / scale) ** 2))
        remaining = jnp.sqrt(jnp.sum(times(state.scaled_inverse, residual) ** 2)) / state.size
        accept = jnp.isfinite(size + scale.sum()) & (
            remaining <= 1 - _REQUIRED_PROGRESS * state.damping
        )
        # Near a root the error squares, so a small step that follows a full one is the last.
        is_first = state.evaluations == 0
        is_close = (size < tolerance**0.4) & (state.damping == 1) & ~is_first & (not thorough)
        error = size * jnp.where(is_close, (size / state.size) ** 2, 1)
        # `scale` overstates the standard errors by up to the inflation, so a nearly singular block
        # goes on for as long as it converges.
        overstated = jnp.max(jnp.sum(jnp.abs(inverse * bread.T), axis=1))
        is_rough = (error * overstated > epsilon**0.4) & (remaining < _CONVERGING)
        is_last = accept & (error <= tolerance) & ~is_rough
        has_stalled = is_first | (state.size <= tolerance)
        shorter = jnp.where(has_stalled, 0, state.damping * jnp.where(remaining < 10, 0.5, 0.125))
        return _State(
            theta=jnp.where(accept, jnp.where(is_last, trial + step, trial), state.theta),
            step=jnp.where(accept, step, state.step),
            scaled_inverse=jnp.where(accept, inverse / scale[:, None], state.scaled_inverse),
            size=jnp.where(accept, size, state.size),
            damping=jnp.where(is_last, 0, jnp.where(accept, 1, shorter)),
            evaluations=state.evaluations + 1,
        )

    def goes_on(state: _State) -> jax.Array:
        return (state.damping > _SHORTEST_STEP) & (state.evaluations < max_iterations)

    one, zeros = jnp.ones((), start.dtype), jnp.zeros(start.shape * 2, start.dtype)
    first = _State(start, jnp.zeros_like(start), zeros, one, one, jnp.int32(0))
    last = lax.while_loop(goes_on, advance, first)
    return last.theta, last.evaluations
