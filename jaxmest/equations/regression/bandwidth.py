"""The default bandwidth of a smoothed quantile.

It is a function of the weighted distribution alone, so that weights, row counts and repeated rows
give the same estimate. That rules out counting rows, and the sample size is read from the
roughness of the distribution instead.
"""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmest.equations.regression.starts import finite, positive


class Distribution(NamedTuple):
    """Distinct values in order, then the largest again as padding.

    Attributes:
        levels: The share of the weight below each value, plus half of that on it.
        distinct: How many values are distinct.
    """

    values: jax.Array
    levels: jax.Array
    distinct: jax.Array

    @classmethod
    def of(cls, values: jax.Array, weights: jax.Array, rounding: float = 0.0) -> "Distribution":
        """Values that differ by no more than `rounding` count as one."""
        values, weights = jax.lax.sort((finite(values), finite(weights)), num_keys=1)
        is_new = jnp.diff(values, prepend=-jnp.inf) > rounding
        group = jnp.cumsum(is_new) - 1
        shares = jnp.zeros_like(weights).at[group].add(weights)
        ordered = jnp.full_like(values, values[-1]).at[group].min(values)
        ordered = jnp.minimum(ordered, ordered[group[-1]])
        return cls(ordered, jnp.cumsum(shares) - shares / 2, is_new.sum())

    def quantile(self, level: jax.Array | float) -> jax.Array:
        return jnp.interp(level, self.levels, self.values)

    def step(self) -> jax.Array:
        """The smallest gap between values: the unit, if they are rounded or are counts."""
        gaps = jnp.diff(self.values)
        return finite(jnp.min(gaps, where=gaps > 0, initial=jnp.inf))

    def size(self) -> jax.Array:
        """The number of rows in a sample that is as rough, and at least the distinct values.

        Among n continuous values, the level of one departs from the line through its neighbours
        by a median of 1/2n. Rounded values are fewer, but their levels are smoother.
        """
        gaps, rises = jnp.diff(self.values), jnp.diff(self.levels)
        rise = rises[:-1] + rises[1:]
        departure = rises[:-1] - rise * gaps[:-1] / (gaps[:-1] + gaps[1:])
        sizes = rise / (8 * departure**2)
        inner = self.distinct - 2
        sizes = jnp.where(jnp.arange(len(sizes)) < inner, sizes, jnp.inf)
        middle = jnp.sort(jnp.append(sizes, jnp.inf))[jnp.maximum(inner - 1, 0) // 2]
        return jnp.maximum(middle, self.distinct)

    def bandwidth(self, tau: float, size: jax.Array, step: jax.Array | float = 0.0) -> jax.Array:
        """The scale of a logistic kernel that is as spread out as Hall and Sheather's window.

        Args:
            step: A gap between values that the kernel must bridge.
        """
        normal = NormalDist()
        z = normal.inv_cdf(tau)
        constant = 1.5 * normal.inv_cdf(0.975) ** 2 * normal.pdf(z) ** 2 / (2 * z**2 + 1)
        reach = jnp.minimum(jnp.cbrt(constant / size), min(tau, 1 - tau))
        # In a long tail the outer side is far wider, and smoothing over it would bias the estimate.
        side = jnp.diff(self.quantile(tau + jnp.array([-1, 0, 1]) * reach)).min()
        above = jnp.clip(jnp.sum(self.levels < tau), 1, self.distinct - 1)
        # A kernel that is narrow beside the gap between values would see no density at all.
        gap = jnp.maximum(self.values[above] - self.values[above - 1], step)
        for_constants = jnp.finfo(gap.dtype).eps ** 0.5 * positive(jnp.abs(self.values[0]))
        return positive(jnp.maximum(side / jnp.pi, gap / 3), for_constants)
