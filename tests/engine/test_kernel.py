"""A loop of small fits as one kernel gives what the libraries' products and inverses give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmest as jm
from jaxmest.engine.numerics import linalg
from jaxmest.engine.runtime import devices, kernel, program_cache
from tests.support import logistic_psi, regression_data

pytestmark = pytest.mark.skipif(not kernel.IS_SUPPORTED, reason="this JAX compiles no kernels")

SETS = [regression_data(seed=seed, binary=True) for seed in range(6)]
BATCH = jax.tree.map(lambda *arrays: np.stack(arrays), *SETS)


@jax.jit
def inverses(matrix):
    with kernel.tracing(True):
        return linalg.invert(matrix), linalg.invert(matrix, stay_finite=True)


@pytest.fixture
def kernels(monkeypatch):
    """For each program that is run, whether XLA has made its loop over replicates one call."""
    found, call = [], program_cache.Program.__call__

    def record(program, *arguments, **keywords):
        text = program._jitted.lower(*arguments, **keywords).compile().as_text()
        calls = [line for line in text.splitlines() if "xla_cpu_small_call" in line]
        found.append(any("last_stage" in line.split("metadata")[0] for line in calls))
        return call(program, *arguments, **keywords)

    monkeypatch.setattr(kernel, "LONG_BATCH", 0)
    monkeypatch.setattr(kernel, "LONG_BOOTSTRAP", 0)
    monkeypatch.setattr(program_cache.Program, "__call__", record)
    return found


@given(st.integers(0, 2**32 - 1))
def test_the_inverse_is_numpys_in_any_units(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(7, 7))
    matrix[0, 0] = 0
    rows, columns = 10 ** rng.uniform(-3, 3, size=(2, 7))
    with jax.enable_x64():
        for inverse in inverses(rows[:, None] * matrix * columns):
            found = columns[:, None] * np.asarray(inverse) * rows
            assert_allclose(found, np.linalg.inv(matrix), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("shape", [(1, 5), (5, 1), (2, 6), (6, 6), (7, 7), (5, 11), (17, 17)])
def test_products_are_numpys(shape, x64):
    left, right = (np.random.default_rng(size).normal(size=(size, 33)) for size in shape)
    right = right * np.arange(33)
    found = jax.jit(kernel.cross, static_argnums=2)(left, right, shape[0] == shape[1])
    assert_allclose(found, left @ right.T, rtol=1e-10)


def test_a_singular_block_spares_those_before_it(x64):
    matrix = np.random.default_rng(0).normal(size=(7, 7))
    matrix[:3, 3:], matrix[5] = 0, 0
    plain, finite = inverses(matrix)
    assert not np.isfinite(plain).all()
    assert np.isfinite(finite).all()
    assert_allclose(finite[:3, :3], np.linalg.inv(matrix[:3, :3]))


def test_answers_and_verdicts_are_those_without_a_kernel(kernels, monkeypatch):
    data = jax.tree.map(np.copy, BATCH)
    data["x"][1, 5, 1] = np.nan
    data["y"][2] = data["x"][2, :, 1] > 0
    data["x"][3, :, 2] = data["x"][3, :, 1]
    data["x"][4, :, 2] *= 1e9
    fits = []
    for is_supported in (False, True):
        monkeypatch.setattr(kernel, "IS_SUPPORTED", is_supported)
        program_cache.programs.clear()
        with pytest.warns(jm.JaxmestWarning, match="failed"):
            fits.append(jm.mestimate_batch(logistic_psi, np.zeros(3), data, fallback=False))
    assert kernels == [False, True]
    assert fits[0].reason.tolist() == fits[1].reason.tolist()
    assert_allclose(fits[0].theta, fits[1].theta, rtol=1e-11)
    assert_allclose(fits[0].vcov, fits[1].vcov, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.optimised
def test_every_admitted_operation_compiles_and_agrees_with_numpy(kernels):
    special, lax = jax.scipy.special, jax.lax
    functions = [
        *(jnp.abs, jnp.arctan, jnp.cos, jnp.cosh, jnp.exp2, jnp.expm1, jnp.log1p, jnp.sin),
        *(jnp.sinh, jnp.tan, jnp.tanh, jnp.sqrt, lax.rsqrt, jnp.square, jax.nn.softplus),
        *(special.erf, special.erfc, special.erfinv, special.gammaln, special.digamma),
        lambda x: jnp.arctan2(x, 2.0) + x**x + lax.clamp(-9.0, x, 9.0),
        lambda x: lax.cond(x > -9, jnp.exp, jnp.sin, x),
        lambda x: lax.scan(lambda a, b: (a * x + b, None), x, jnp.arange(3.0))[0],
        lambda x: jnp.pad(jnp.tile(jnp.stack([x, x**2]), 2)[::-1], 1)[np.array([1, 4])].max(),
    ]

    def psi(theta, y):
        steps = jnp.floor(5 * y) + jnp.ceil(y) + jnp.round(3 * y) + y % 0.3 + jnp.sign(y)
        steps += jnp.argmax(jnp.stack([y, 1 - y])) + ((y > 0.4) ^ (y < 0.6))
        total = sum(function(y * theta[0]) for function in functions)
        return jnp.stack([y - theta[0], total + steps - theta[1]])

    y = np.random.default_rng(0).uniform(0.2, 0.9, (2, 40))
    fits = jm.mestimate_batch(psi, np.array([0.5, 0]), y)
    assert kernels == [True]
    fit = jm.mestimate(psi, np.array([0.5, 0]), y[1], jit=False)
    assert_allclose(fits.theta[1], fit.theta, rtol=1e-11)
    assert_allclose(fits.vcov[1], fit.vcov, rtol=1e-9)


def test_what_needs_a_library_is_compiled_the_usual_way(kernels):
    fits = jm.mestimate_batch(lambda theta, x: jnp.sort(x)[0] - theta, 0, BATCH["x"])
    assert kernels == [False]
    assert_allclose(fits.theta, BATCH["x"].min(axis=2).mean(axis=1))


@pytest.mark.slow
def test_a_start_that_needs_one_is_found_before_the_kernel(kernels):
    psi = jm.equations.glm(design="x", response="y", family="poisson")
    fits = jm.mestimate_batch(psi, None, BATCH)
    assert kernels == [True]
    assert_allclose(fits.vcov[4], jm.mestimate(psi, None, SETS[4]).vcov, rtol=1e-8)


def test_an_argument_that_the_compiler_finds_unused(kernels):
    def last_stage(x, unused):
        return jax.lax.map(jnp.exp, jnp.concatenate([x, unused])[:3])

    @devices.compiled(as_kernel=lambda *_: True)
    def program(*arguments):
        return kernel.call(last_stage, *arguments)

    assert_allclose(program(np.arange(3.0), np.ones(2)), np.exp(np.arange(3)), rtol=1e-6)
    assert kernels == [True]


def test_a_simulation_of_one_estimator_is_a_kernel(kernels):
    def generate(key, n):
        return jnp.arange(n) + 0 * jax.random.uniform(key)

    study = jm.simulate(generate, {"mean": (lambda t, y: y - t, 0)}, n=11, replicates=2)
    assert kernels == [True]
    assert_allclose(study.results["estimate"], 5)


def test_only_a_long_run_is_a_kernel(kernels, monkeypatch):
    fit = jm.mestimate(lambda t, y: y - t, 0, np.arange(20.0), jit=True)
    errors = []
    for least in (20 * 30 + 1, 20 * 30):
        monkeypatch.setattr(kernel, "LONG_BOOTSTRAP", least)
        kernels.clear()
        errors.append(fit.with_variance("bootstrap", draws=30).se)
        assert kernels == [least == 20 * 30]
    assert_allclose(*errors, rtol=1e-12)
