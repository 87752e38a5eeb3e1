"""Random ψ against plain `jacfwd`. JAXMEST_CASES sets how many are tried.

Sums are checked without compiling, which is cheap. Fewer cases are compiled and solved.
"""

import os

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxmest as jm
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.engine.host.terms import HostSource
from jaxmest.engine.numerics.parameter_vector import ParameterVector
from jaxmest.engine.runtime import kernel
from jaxmest.engine.sources.traced_terms import TracedSource
from jaxmest.inference.solve.grouping import prepare
from tests.engine import on_numpy, random_psi
from tests.support import slow_except

CASES = int(os.environ.get("JAXMEST_CASES", "20"))
START = np.full(random_psi.SIZE, 0.3)


def depths(seed):
    """How deeply each of the three expressions nests. Most cases are shallow, for speed."""
    return [0, 1, 3] if seed % 10 == 0 else [0, 0, 2]


def plain_rows(seed, theta, data):
    """Every row's derivative and value."""
    psi = random_psi.psi(seed, depths(seed), plain=True)
    both = jax.jacfwd(lambda t, o: (ravel_pytree(psi(t, o))[0],) * 2, has_aux=True)
    return on_numpy.call(jax.vmap(both, in_axes=(None, 0)), theta, data)


@pytest.mark.parametrize("seed", slow_except(range(CASES), *range(CASES // 5)))
def test_sums_and_blocks_at_any_point(seed, x64):
    rng = np.random.default_rng(seed)
    data, theta = random_psi.data(rng), rng.normal(size=random_psi.SIZE) / 2
    counts = rng.integers(4, size=40)
    problem = prepare(
        random_psi.psi(seed, depths(seed)), theta, data, SamplingOptions(frequency=counts)
    )
    rows = jax.tree.map(lambda x: x[:, :40] if x.ndim else x, problem.rows)
    traced = on_numpy.call(
        lambda model, theta, rows: TracedSource(rows).moments(model, ParameterVector.of(theta)),
        *(problem.model, theta, rows),
    )
    with np.errstate(all="ignore"):
        interpreted = HostSource(rows, 1).moments(problem.model, ParameterVector.of(theta))
    slopes, scores = plain_rows(seed, theta, data)
    weights = counts / counts.sum()
    for mean, bread, meat in (traced, interpreted):
        assert_allclose(mean, weights @ scores, rtol=1e-9, atol=1e-12)
        assert_allclose(bread, -np.tensordot(weights, slopes, 1), rtol=1e-9, atol=1e-12)
        assert_allclose(meat * counts.sum(), scores.T * weights @ scores, rtol=1e-9, atol=1e-12)
    structure, has_slope = problem.model.structure, slopes.any(axis=0)
    assert structure.reads(smooth=True)[has_slope].all()
    unsolved = np.ones(len(theta), dtype=bool)
    for block in structure.blocks:
        unsolved[block.positions] = False
        assert not has_slope[block.positions][:, unsolved].any()


@pytest.mark.parametrize("seed", range(max(CASES // 40, 2)))
def test_root_bread_and_meat_and_no_false_warning(seed, x64, both_ways):
    rng = np.random.default_rng(seed)
    data = random_psi.data(rng)
    counts = rng.integers(4, size=40) if seed % 2 else np.ones(40)
    fit = jm.mestimate(random_psi.psi(seed, depths(seed)), START, data, frequency=counts)
    slopes, scores = plain_rows(seed, fit.theta, data)
    weights = counts / counts.sum()
    bread = -np.tensordot(weights, slopes, 1)
    assert_allclose(np.linalg.solve(bread, weights @ scores), 0, atol=1e-9)
    assert_allclose(fit.bread, bread, rtol=1e-7, atol=1e-9)
    assert_allclose(fit.meat, scores.T * weights @ scores, rtol=1e-7, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(max(CASES // 200, 1)))
def test_the_derivative_of_the_root_in_the_weights(seed, x64):
    rng = np.random.default_rng(seed)
    data, weights = random_psi.data(rng), rng.integers(4, size=40) * 1.0

    def root(weights):
        return (jm.solve(random_psi.psi(seed, depths(seed)), START, data, weights=weights),) * 2

    jacobian, theta = jax.jit(jax.jacrev(root, has_aux=True))(weights)
    slopes, scores = plain_rows(seed, theta, data)
    expected = -np.linalg.solve(np.tensordot(weights, slopes, 1), scores.T)
    assert_allclose(jacobian, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(max(CASES // 40, 1)))
def test_a_batch_equals_a_loop(seed, monkeypatch):
    monkeypatch.setattr(kernel, "LONG_BATCH", 0)
    rng, psi = np.random.default_rng(seed), random_psi.psi(seed, [0, 0, 1])
    sets = [random_psi.data(rng) for _ in range(2)]
    batch = jm.mestimate_batch(psi, START, jax.tree.map(lambda *x: np.stack(x), *sets))
    for at, data in enumerate(sets):
        fit = jm.mestimate(psi, START, data)
        assert_allclose([batch.theta[at], batch.se[at]], [fit.theta, fit.se], rtol=1e-7, atol=1e-9)
