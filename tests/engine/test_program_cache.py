"""Compiled programs are bounded in number, and those that go are really freed."""

import gc
import subprocess
import sys
from functools import partial

import jax
import jax.extend
import numpy as np
import pytest

import jaxmest as jm
from jaxmest.engine.rows import choice
from jaxmest.engine.runtime import program_cache
from tests.support import slow_except

Y = np.random.default_rng(0).uniform(0.5, 1, 50)


def moment(power):
    return lambda theta, y: y**power - theta


def single(power):
    return jm.mestimate(moment(power), 0.0, Y, jit=True).theta


def batch(power):
    return jm.mestimate_batch(moment(power), 0.0, Y[None]).theta[0]


def bootstrap(power):
    return jm.mestimate(moment(power), 0.0, Y, jit=True).with_variance("bootstrap", draws=2).theta


def simulation(power):
    def generate(key, n):
        return Y + 0 * jax.random.key_data(key)[0]

    study = jm.simulate(generate, {"moment": (moment(power), 0.0)}, n=50, replicates=1)
    return study.results["estimate"][0]


def root(power):
    return jm.solve(moment(power), 0.0, Y)


def executables():
    gc.collect()
    return len(jax.extend.backend.get_backend().live_executables())


@pytest.fixture(autouse=True)
def two_programs(monkeypatch):
    monkeypatch.setattr(program_cache, "MOST_PROGRAMS", 2)
    program_cache.programs.clear()


@pytest.mark.parametrize("estimate", slow_except([single, batch, bootstrap, simulation, root], 0))
def test_programs_are_freed(estimate):
    before, counts = executables(), []
    for power in range(3, 7):
        assert estimate(power) == pytest.approx(np.mean(Y**power), rel=1e-5)
        counts.append(executables())
    assert before < counts[1] == counts[2] == counts[3]


def test_the_users_programs_and_the_latest_used_stay(compiles):
    own = partial(jax.jit(lambda x: x + 1), 1.0)
    own(), batch(3), batch(4), batch(3), batch(5)
    compiles.clear()
    own(), batch(3), batch(5)
    assert not compiles
    batch(4)
    assert len(compiles) == 1


def test_a_small_fit_is_interpreted_again_once_its_program_has_gone(compiles, monkeypatch):
    ways, interpreting = [], choice.compiling_pays
    monkeypatch.setattr(
        choice, "compiling_pays", lambda x: ways.append(interpreting(x)) or ways[-1]
    )
    single(3)
    jm.mestimate(moment(3), 0.0, Y)
    assert any(ways)
    batch(4), batch(5), compiles.clear()
    jm.mestimate(moment(3), 0.0, Y)
    assert not compiles


@pytest.mark.optimised
@pytest.mark.slow
def test_a_batch_with_linear_algebra_in_each_row_does_not_hang():
    script = """
import numpy as np, jax.numpy as jnp, jaxmest as jm
rng = np.random.default_rng(0)
y, s = rng.normal(size=(128, 2000, 12)), 1 + rng.random((128, 2000))
def psi(theta, obs):
    return jnp.linalg.solve(obs["s"] * jnp.eye(12) + 0.3, obs["y"] - theta).sum()
fits = jm.mestimate_batch(psi, 0.0, {"y": y, "s": s}, chunk=8)
expected = np.average(y.mean(axis=2), axis=1, weights=1 / (s + 3.6))
np.testing.assert_allclose(fits.theta, expected, atol=1e-12)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
