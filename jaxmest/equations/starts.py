"""Weighted summaries of whole columns, from which equations make their starting values.

They stay finite on bad rows and collinear designs, so that the fit itself meets the fault and
names it.
"""

from typing import Any

import jax
import jax.numpy as jnp


def finite(values: Any, otherwise: Any = 0.0) -> jax.Array:
    return jnp.where(jnp.isfinite(values), values, otherwise)


def positive(value: Any, otherwise: Any = 1.0) -> jax.Array:
    return jnp.where(jnp.isfinite(value) & (value > 0), value, otherwise)


def average(values: jax.Array, weights: jax.Array) -> jax.Array:
    weights = jnp.where(jnp.isfinite(values), weights, 0)
    return finite(weights @ finite(values) / weights.sum())


def least_squares(design: jax.Array, response: jax.Array, weights: jax.Array) -> jax.Array:
    """Weighted least-squares coefficients, with a ridge too small to matter at full rank."""
    design = finite(design)
    weighted = design * jnp.where(jnp.isfinite(response), finite(weights), 0)[:, None]
    gram = weighted.T @ design
    lengths = jnp.sqrt(positive(jnp.diagonal(gram)))
    ridge = 16 * jnp.finfo(gram.dtype).eps * jnp.eye(len(gram))
    scaled = gram / lengths / lengths[:, None] + ridge
    return finite(jnp.linalg.solve(scaled, finite(response) @ weighted / lengths) / lengths)
