"""Generated nests of control flow and transformations, fitted in every way and by plain JAX.

JAXMEST_CASES sets how many the slow tests try.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose

import jaxmest as jm

CASES = int(os.environ.get("JAXMEST_CASES", "20"))
SCALES = np.array([0.5, -1.0])


# Each wraps a function of a number that depends on θ and of one from the data, and is smooth in
# the first. The second decides the branches and the turns, so rows and mapped entries part ways.
def while_loop(f):
    def turn(state):
        left, a, x = state
        return left - 1, jnp.sin(f(a, x)), x

    return lambda a, x: lax.while_loop(lambda s: s[0] > 0, turn, (2 * jnp.sin(3 * x), a, x))[1]


def inner_newton(f):
    """Its turns depend on θ, and it carries an array."""

    def function(a, x):
        target = f(a, x) * SCALES

        def turn(state):
            root = state[0]
            return root - (root + jnp.sin(root) / 4 - target) / (1 + jnp.cos(root) / 4), root

        first = (target, target + 1)
        return lax.while_loop(lambda s: abs(s[0] - s[1]).max() > 1e-9, turn, first)[0].sum()

    return function


def fori_loop(f):
    return lambda a, x: lax.fori_loop(0, 1 + (x > 0), lambda i, c: jnp.sin(f(c, x + i)), a)


def scan(f):
    def function(a, x):
        last, each = lax.scan(lambda c, s: (jnp.sin(f(c, x * s)), c), a, SCALES, reverse=True)
        return last + each.mean()

    return function


def cond(f):
    return lambda a, x: lax.cond(x > 0.2, f, lambda a, x: jnp.cos(a) * x, a, x)


def switch(f):
    branches = [lambda a, x: a / 2, f, lambda a, x: x]
    return lambda a, x: lax.switch((x + 1.5).astype(int), branches, a, x)


def vmap(f):
    return lambda a, x: jax.vmap(f)(a * SCALES, x * SCALES).mean()


def vmap_of_theta(f):
    return lambda a, x: jax.vmap(f, (0, None))(a * SCALES, x) @ SCALES


def vmap_of_data(f):
    return lambda a, x: jax.vmap(f, (None, 0))(a, x + SCALES).mean()


def jacfwd(f):
    return lambda a, x: jax.jacfwd(lambda v: f(v @ SCALES, x))(a * SCALES).sum()


def custom_jvp(f):
    function = jax.custom_jvp(f)
    function.defjvp(lambda values, moves: jax.jvp(f, values, moves))
    return function


WRAPS = [while_loop, inner_newton, fori_loop, scan, cond, switch]
WRAPS += [vmap, vmap_of_theta, vmap_of_data, jacfwd, custom_jvp, jax.jit, jax.checkpoint]


def nests(depth):
    """Outermost first."""
    return st.lists(st.sampled_from(WRAPS), min_size=2, max_size=depth)


def psi_of(nest):
    def bend(a, x):
        return jnp.sin(a + x) + a / 2

    for wrap in reversed(nest):
        bend = wrap(bend)

    def psi(theta, obs):
        line = obs["design"] @ theta
        return (obs["y"] - line + 0.1 * jnp.tanh(bend(line, obs["x"]))) * obs["design"]

    return psi


def sample(seed):
    x, z, noise = np.random.default_rng(seed).normal(size=(3, 100))
    return {"x": x, "design": np.column_stack([np.ones(100), z]), "y": 0.3 + z / 2 + noise}


def assert_is_plain_jaxs_fit(psi, data, thetas, errors):
    """At each estimate, plain JAX's ψ averages to zero and its sandwich has these errors."""

    def row(theta, obs):
        return jax.jacfwd(lambda theta: (psi(theta, obs),) * 2, has_aux=True)(theta)

    with jax.enable_x64():
        # One row at a time, so that this rests on no rule for mapping over rows.
        rows = jax.jit(lambda theta: lax.map(lambda obs: row(theta, obs), data))
        found = [jax.device_get(rows(theta)) for theta in thetas]
    for (slopes, scores), se in zip(found, errors, strict=True):
        influence = np.linalg.solve(slopes.sum(axis=0), scores.T)
        assert_allclose(influence.sum(axis=1), 0, atol=1e-8)
        assert_allclose(se, np.linalg.norm(influence, axis=1), rtol=1e-7)


@settings(max_examples=6)
@given(nests(3), st.integers(0, 99))
@example([vmap, while_loop], 0)
@example([jacfwd, inner_newton], 0)
def test_interpreted(nest, seed):
    psi, data = psi_of(nest), sample(seed)
    fit = jm.mestimate(psi, np.zeros(2), data, jit=False)
    assert_is_plain_jaxs_fit(psi, data, [fit.theta], [fit.se])


def check_every_way(nest, seed):
    psi, data = psi_of(nest), sample(seed)
    fits = [jm.mestimate(psi, np.zeros(2), data, jit=jit) for jit in (False, True)]
    both = jax.tree.map(lambda *x: np.stack(x), sample(seed + 1), data)
    batch = jm.mestimate_batch(psi, np.zeros(2), both)
    thetas, errors = (
        [*(x.theta for x in fits), batch.theta[1]],
        [*(x.se for x in fits), batch.se[1]],
    )
    assert_allclose(thetas, [thetas[0]] * 3, atol=1e-9)
    assert_is_plain_jaxs_fit(psi, data, thetas, errors)


def test_a_mapped_loop_in_a_branch_in_every_way():
    check_every_way([cond, vmap, while_loop], 0)


@pytest.mark.slow
@settings(max_examples=CASES)
@given(nests(5), st.integers(0, 99))
def test_interpreted_compiled_and_batched(nest, seed):
    check_every_way(nest, seed)
