"""Replicates are taken in chunks that fit the device, and no result depends on them."""

import jax
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxmest as jm
from jaxmest.engine.programs import replicates
from jaxmest.engine.rows import dispatch
from jaxmest.engine.runtime import devices, program_cache
from jaxmest.engine.runtime.flat_results import FlatResults
from tests.support import logistic_psi, mean_psi, regression_data, slow_except

Y = np.random.default_rng(0).normal(size=(37, 50))


@pytest.fixture
def runs(monkeypatch):
    """For each chunk that is run, its replicates and the bytes that its program needs."""
    found, call = [], program_cache.Program.__call__

    def record(program, *arguments, **keywords):
        result = call(program, *arguments, **keywords)
        if isinstance(result, FlatResults):
            found.append((len(result.numbers), program.memory(*arguments, **keywords)))
        return result

    monkeypatch.setattr(program_cache.Program, "__call__", record)
    return found


def of_batch(**options):
    return jm.mestimate_batch(mean_psi, 0, Y, **options).se


def of_bootstrap(**options):
    fit = jm.mestimate(mean_psi, 0, Y[0], jit=True)
    return fit.with_variance("bootstrap", draws=37, **options).draws


def of_simulation(**options):
    def normal(key, n):
        return jax.random.normal(key, (n,))

    return jm.simulate(normal, {"m": (mean_psi, 0)}, n=50, replicates=37, **options).results["se"]


@pytest.mark.parametrize("results", slow_except([of_batch, of_bootstrap, of_simulation], 0))
def test_the_chunk_is_obeyed_and_changes_nothing(results, both_branches, runs):
    expected = results()
    runs.clear()
    assert_allclose(results(chunk=5), expected, rtol=1e-12)
    assert [count for count, _ in runs] == [5] * 8
    runs.clear()
    assert_allclose(results(chunk=10**12), expected, rtol=1e-12)
    assert [count for count, _ in runs] == [64]
    with pytest.raises(jm.DataError, match="chunk"):
        results(chunk=0)


@pytest.mark.slow
def test_the_targeting_bootstrap_in_chunks_and_on_an_accelerator(study, request):
    fit = jm.tmle(study, outcome="y ~ a + z", propensity="a ~ z")
    expected = fit.with_variance("targeting-bootstrap", draws=300).draws
    request.getfixturevalue("accelerator")
    found = fit.with_variance("targeting-bootstrap", draws=300, chunk=70).draws
    assert_allclose(found, expected, rtol=1e-9)


def test_an_accelerators_chunks_are_sized_by_the_programs_memory(accelerator, runs, monkeypatch):
    def psi(theta, y):
        # The arrays inside the loop are far wider than any that ψ shows outside it.
        def step(total, _):
            return total + jax.numpy.sort(jax.numpy.arange(200.0) * y * total)[-1] * 0, None

        return lax.scan(step, y, length=3)[0] - theta

    monkeypatch.setattr(devices, "_USUAL_BUDGET", 2**20)
    assert dispatch.chunk_size(37, 50, 10) == 64
    assert_allclose(jm.mestimate_batch(psi, 0, Y).theta, Y.mean(axis=1))
    assert all(1 < count < 64 and 2**18 < memory <= 2**20 for count, memory in runs)
    assert sum(count for count, _ in runs) >= 37


def failing_above(most, sizes, message="RESOURCE_EXHAUSTED: Out of memory"):
    def program(chunk, mesh):
        sizes.append(len(chunk))
        if len(chunk) > most and chunk[-1] > 16:
            raise jax.errors.JaxRuntimeError(message)
        return FlatResults.of_replicates(chunk[:, None] ** 2)

    return program


def test_chunks_are_halved_on_running_out_of_memory():
    sizes, done, numbers = [], [], np.arange(37)
    program = failing_above(5, sizes)
    finished = dispatch.dispatch(program, numbers, 16, jax.devices(), on_progress=done.append)
    assert finished.results[:, 0].tolist() == [number**2 for number in range(37)]
    assert list(dict.fromkeys(sizes)) == [16, 8, 4]
    assert done == [16, 4, 4, 4, 4, 4, 1]
    with pytest.raises(MemoryError, match="A single replicate does not fit"):
        dispatch.dispatch(failing_above(0, []), numbers, 16, jax.devices())
    with pytest.raises(jax.errors.JaxRuntimeError, match="another fault"):
        dispatch.dispatch(failing_above(5, [], "another fault"), numbers, 16, jax.devices())


def test_the_branch_goes_by_the_device_in_use(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert dispatch.chunk_size(5, 200, 20, devices=jax.devices("cpu")) == 128
    monkeypatch.setattr(devices, "is_accelerator", lambda device: True)
    assert dispatch.chunk_size(5, 200, 20, devices=jax.devices("cpu")) == 8
    assert "scan" not in str(jax.make_jaxpr(lambda x: replicates.each(jax.numpy.exp, x))(Y))


def test_matrix_products_ask_for_full_precision():
    with jax.default_matmul_precision("bfloat16"):
        root = jax.jit(jax.grad(lambda data: jm.solve(logistic_psi, np.zeros(3), data).sum()))
        data = jax.tree.map(np.float32, regression_data(binary=True))
        lines = root.lower(data).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
