"""L-BFGS, for starts from which Newton's method finds nothing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmest.engine.newton import Linearize

_MAX_STEPS = 300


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
    return lax.while_loop(lambda carry: carry[-1], advance, first)[1]


def approach_root(linearize: Linearize, start: jax.Array) -> jax.Array:
    """Minimise the squared mean of ψ, with equations and parameters on common scales."""
    _, bread, noise = linearize(start)
    equation_scale = jnp.where(noise > 0, jnp.sqrt(noise), 1)
    sensitivity = jnp.sqrt(jnp.sum((bread / equation_scale[:, None]) ** 2, axis=0))
    typical = jnp.maximum(jnp.abs(start), 1)
    unit = jnp.where(sensitivity > 0, jnp.minimum(1 / sensitivity, 1e3 * typical), typical / 10)

    def value_and_gradient(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        residual, bread, _ = linearize(start + unit * x)
        scaled = residual / equation_scale
        return scaled @ scaled / 2, -unit * ((scaled / equation_scale) @ bread)

    # A start with a singular Jacobian is often a saddle point, so begin a little off it.
    offset = np.random.default_rng(0).uniform(0.05, 0.15, len(start))
    return start + unit * descend(value_and_gradient, jnp.asarray(offset, start.dtype), 1e-9)
