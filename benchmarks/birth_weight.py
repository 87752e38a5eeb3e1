"""The birth-weight design of Shook-Sa et al. (2024), as each contender takes it."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.studies import dr_variance

FORMULAS = {"outcome": "Y ~ X*Z1*Z2", "propensity": "X ~ Z1*Z2 + Z1*Z3"}


def draw(n, replicates=None, seed=0):
    with jax.enable_x64():
        keys = jax.random.split(jax.random.key(seed), replicates or 1)
        data = jax.jit(jax.vmap(lambda key: dr_variance.generate(key, n)))(keys)
    return {name: np.array(x if replicates else x[0]) for name, x in data.items()}


def prebuilt(name):
    g, h = dr_variance.SCENARIOS["CS"]
    return dr_variance.ESTIMATORS[name](propensity=g, outcome=h, treatment="X", response="Y")


def flat_aipw(theta, obs):
    """AIPW as a user would type it from the paper."""
    x, y, z1, z2, z3 = (obs[name] for name in ("X", "Y", "Z1", "Z2", "Z3"))
    alpha, gamma, (mu1, mu0, ate) = theta[:6], theta[6:14], theta[14:]

    def h(x):
        return jnp.array([1, x, z1, z2, x * z1, x * z2, z1 * z2, x * z1 * z2])

    g = jnp.array([1, z1, z2, z3, z1 * z2, z1 * z3])
    e, a1, a0 = jax.nn.sigmoid(g @ alpha), h(1) @ gamma, h(0) @ gamma
    means = [
        (x * y - (x - e) * a1) / e - mu1,
        ((1 - x) * y + (x - e) * a0) / (1 - e) - mu0,
        mu1 - mu0 - ate,
    ]
    return jnp.concatenate([(x - e) * g, (y - h(x) @ gamma) * h(x), jnp.array(means)])
