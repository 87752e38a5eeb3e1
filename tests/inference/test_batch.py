"""`mestimate_batch` and the bootstrap."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmest as jm
from tests.support import logistic_psi, mean_psi, outside_file, regression_data, rests_on_few_units

pytestmark = pytest.mark.usefixtures("both_branches")

ZEROS = np.zeros(3)
SETS = [regression_data(seed=seed, binary=True) for seed in range(130)]
BATCH = jax.tree.map(lambda *arrays: np.stack(arrays), *SETS)
Y = np.random.default_rng(0).gamma(2, size=200)


def test_each_replicate_equals_its_own_fit():
    fits = jm.mestimate_batch(logistic_psi, ZEROS, BATCH)
    assert fits.converged.all()
    assert fits.theta.shape == fits.se.shape == (130, 3)
    for at in (0, 64, 129):
        fit = jm.mestimate(logistic_psi, ZEROS, SETS[at])
        assert_allclose(fits.theta[at], fit.theta, rtol=1e-10)
        assert_allclose(fits.vcov[at], fit.vcov, rtol=1e-8)
    assert "130 M-estimates" in repr(fits)


@pytest.mark.slow
def test_weights_and_two_way_clusters():
    rng = np.random.default_rng(1)
    weights, first, second = rng.integers(3, size=(130, 300)), *rng.integers(20, size=(2, 300))
    fits = jm.mestimate_batch(logistic_psi, ZEROS, BATCH, weights=weights, cluster=(first, second))
    fit = jm.mestimate(logistic_psi, ZEROS, SETS[7], weights=weights[7], cluster=(first, second))
    assert_allclose(fits.vcov[7], fit.vcov, rtol=1e-8)


def test_replicates_of_several_chunks():
    y = np.random.default_rng(2).normal(size=(3, 20_001))
    fits = jm.mestimate_batch(lambda t, y: {"m": y - t["m"]}, {"m": 0}, y)
    assert_allclose([fits.theta["m"], fits.se["m"]], [y.mean(1), y.std(1) / np.sqrt(20_001)])


def test_failures_are_flagged_and_the_rest_stand():
    data = jax.tree.map(np.copy, BATCH)
    data["x"][3, 5, 1] = np.nan
    data["y"][4] = data["x"][4, :, 1] > 0
    data["x"][5, :, 2] = data["x"][5, :, 1]
    with pytest.warns(jm.JaxmestWarning, match="1 where ψ or its derivative is not finite"):
        fits = jm.mestimate_batch(logistic_psi, ZEROS, data)
    assert np.flatnonzero(~fits.converged).tolist() == [3, 4, 5]
    assert np.isnan(fits.theta[3:6]).all()
    assert np.isnan(fits.vcov[3:6]).all()
    assert ("finite" in fits.reason[3], "singular" in fits.reason[5], fits.reason[6]) == (1, 1, "")
    clean = jm.mestimate_batch(logistic_psi, ZEROS, BATCH)
    assert np.array_equal(fits.theta[fits.converged], clean.theta[fits.converged])


@pytest.mark.slow
def test_a_bad_start_is_retried_and_no_root_is_not_hidden():
    y = np.array([[3.0, 5.0], [-3.0, -5.0], [8.0, 10.0]])
    with pytest.warns(jm.JaxmestWarning, match="failed"):
        fits = jm.mestimate_batch(lambda t, y: y - t**2, 0, y)
    assert_allclose(np.abs(fits.theta), [2, np.nan, 3])
    assert fits.iterations.max() <= 600


def test_data_must_have_a_replicate_axis():
    with pytest.raises(jm.DataError, match=r"\(replicates, n, ...\)"):
        jm.mestimate_batch(mean_psi, 0, Y)


def test_the_bootstrap_of_a_mean_has_the_closed_form():
    fit = jm.mestimate(mean_psi, 0, Y)
    boot = fit.with_variance("bootstrap", draws=4000, seed=1)
    assert boot.theta == fit.theta
    assert boot.se == pytest.approx(Y.std() / np.sqrt(200), rel=3 / np.sqrt(2 * 4000))
    shorter = fit.with_variance("bootstrap", draws=500, seed=1, interval="percentile")
    pd.testing.assert_frame_equal(shorter.draws, boot.draws[:500])
    for result, f in [(shorter, np.positive), (shorter.transform(jax.numpy.log), np.log)]:
        expected = np.quantile(f(shorter.draws), [0.05, 0.95])
        assert_allclose(result.summary(0.9)[["lower", "upper"]].iloc[0], expected)
    assert not fit.with_variance("bootstrap", draws=500, seed=2).draws.equals(shorter.draws)


@pytest.mark.slow
@pytest.mark.parametrize("repeats", ["cluster", "frequency"])
def test_the_bootstrap_resamples_clusters_and_counted_rows(repeats):
    if repeats == "cluster":
        fit = jm.mestimate(mean_psi, 0, np.repeat(Y, 4), cluster=np.repeat(np.arange(200), 4))
    else:
        fit = jm.mestimate(mean_psi, 0, Y, frequency=np.full(200, 4))
    expected = Y.std() / np.sqrt(200 if repeats == "cluster" else 800)
    assert fit.with_variance("bootstrap", draws=4000).se == pytest.approx(expected, rel=0.034)


@rests_on_few_units
def test_failed_draws_are_counted():
    data = {"y": Y, "rare": np.arange(200) < 2}
    fit = jm.mestimate(lambda t, o: o["rare"] * (o["y"] - t), 0, data)
    with pytest.warns(jm.JaxmestWarning, match="bootstrap draws have no estimate"):
        boot = fit.with_variance("bootstrap")
    assert boot.failed_draws == pytest.approx(1000 * 0.99**200, abs=35)
    assert f"{boot.failed_draws} of 1,000" in repr(boot)


@pytest.mark.optimised
@pytest.mark.parametrize(("name", "published"), [("aipw", 58.8), ("wr_aipw", 57.5), ("tmle", 56.8)])
@pytest.mark.slow
def test_the_authors_bootstrap_errors(name, published):
    frame = pd.read_csv(outside_file("birthweight.csv"))
    fit = getattr(jm, name)(frame, outcome="Y ~ X*Z1*Z2", propensity="X ~ Z1*Z2 + Z1*Z3")
    boot = fit.with_variance("bootstrap", draws=5000)
    # Two Monte Carlo errors, taking the authors' own figure to come from 1,000 draws.
    assert boot.se["ate"] == pytest.approx(published, rel=2 * np.sqrt(1 / 2000 + 1 / 10_000))
    assert boot.failed_draws == 0


@pytest.mark.slow
def test_equations_of_whole_clusters():
    sets = [regression_data(seed=seed) for seed in range(3)]
    batch = jax.tree.map(lambda *arrays: np.stack(arrays), *sets)
    batch["y"][1, 0] = np.nan
    psi, cluster = (
        jm.equations.gee(design="x", response="y", correlation="exchangeable"),
        np.arange(300) // 4,
    )
    with pytest.warns(jm.JaxmestWarning, match="1 where ψ or its derivative is not finite"):
        fits = jm.mestimate_batch(psi, None, batch, cluster=cluster)
    assert fits.converged.tolist() == [True, False, True]
    assert_allclose(fits.vcov[2], jm.mestimate(psi, None, sets[2], cluster=cluster).vcov)
    with pytest.raises(jm.DataError, match="cluster="):
        jm.mestimate_batch(psi, None, batch)
