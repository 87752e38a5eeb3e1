"""Variances that are zero by right, and those that are zero because the scores do not vary."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxmest as jm
from tests.support import rests_on_few_units, slow_except

EMPTY = "cannot give the variance of"


def trials(count, n):
    rng = np.random.default_rng(n)
    z, a = rng.normal(size=(count, n)), rng.integers(2, size=(count, n)).astype(float)
    return {"z": z, "a": a, "y": 1.0 * (rng.random((count, n)) < expit(a + z - 0.5))}


def trial(n, at=0, count=1):
    return pd.DataFrame({key: x[at] for key, x in trials(count, n).items()})


def shifted(theta, obs):
    """A logistic model, and a shift that its score has already made zero."""
    row = jnp.array([1, obs["a"], obs["z"]])
    eta = row @ theta["beta"]
    return {
        "beta": (obs["y"] - jax.nn.sigmoid(eta)) * row,
        "shift": obs["a"] * (obs["y"] - jax.nn.sigmoid(eta + theta["shift"])),
    }


START = {"beta": np.zeros(3), "shift": 0.0}


@pytest.mark.parametrize("family", slow_except(["binomial", "gaussian"], "gaussian"))
def test_tmle_in_a_trial_equals_aipw(family):
    options = {"outcome": "y ~ a + z", "treatment": "a", "propensity": 0.5, "family": family}
    for at in range(10):
        data = trial(3000, at, 10)
        if family == "gaussian":
            data["y"] += np.random.default_rng(at).normal(size=3000)
        fit, expected = jm.tmle(data, **options), jm.aipw(data, **options)
        np.testing.assert_allclose(fit.summary(), expected.summary(), rtol=1e-7)
        assert fit.se["eta1"] == fit.se["eta0"] == 0


@pytest.mark.parametrize("cluster", slow_except([None, np.arange(3000) % 40], 0))
def test_a_shift_of_zero_converges_in_every_replicate(cluster):
    batch = jm.mestimate_batch(shifted, START, trials(40, 3000), cluster=cluster)
    assert batch.converged.all()
    assert np.abs(batch.theta["shift"]).max() < 1e-12
    assert not batch.se["shift"].any()
    assert (np.linalg.eigvalsh(batch.vcov) > -1e-18).all()


@pytest.mark.parametrize(
    ("kind", "options"), [("sandwich", {}), ("hc1", {}), ("bootstrap", {"draws": 40})]
)
def test_a_shift_of_zero_has_no_variance_and_no_warning(kind, options):
    fit = jm.mestimate(shifted, START, trial(3000)).with_variance(kind, **options)
    assert fit.failed_draws == 0
    assert fit.se["shift"] == 0
    assert np.isnan(fit.summary().loc["shift", "p_value"])


def test_two_forms_of_one_estimate_differ_by_nothing():
    stack = {
        "mean": lambda theta, obs: obs["y"] - theta["mean"],
        "logit": lambda theta, obs: obs["y"] - jax.nn.sigmoid(theta["logit"]),
        "gap": lambda theta, obs: theta["mean"] - jax.nn.sigmoid(theta["logit"]) - theta["gap"],
    }
    for at in range(10):
        fit = jm.mestimate(stack, dict.fromkeys(stack, 0.0), trial(300, at, 10))
        assert fit.se["gap"] == 0
        assert fit.transform(lambda t: t["mean"] - jax.nn.sigmoid(t["logit"])).se == 0


def test_a_prediction_far_from_the_origin_keeps_its_variance():
    data = trial(300).assign(time=lambda d: 1e8 + d.z)
    centred, far = jm.glm(data, "y ~ z"), jm.glm(data, "y ~ time")
    assert far.transform(lambda b: b[0] + 1e8 * b[1]).se == pytest.approx(centred.se[0], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, 1])
def test_separation_is_not_convergence(level):
    data = trials(5, 3000)
    data["y"] *= data["a"] != level
    with pytest.warns(jm.JaxmestWarning, match="failed"):
        assert not jm.mestimate_batch(shifted, START, data).converged.any()
    with pytest.raises(jm.SeparationError):
        jm.mestimate(shifted, START, {key: x[0] for key, x in data.items()})


def test_a_cell_with_no_events_is_fitted_to_its_limit():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"a": np.arange(42) % 2, "g": np.arange(42) % 3})
        data["y"] = (rng.random(42) < 0.5) * (np.arange(42) % 6 != seed % 6) * 1.0
        with pytest.warns(jm.JaxmestWarning, match="infinite"):
            fit = jm.gcomp(data, outcome="y ~ a * C(g)", treatment="a")
        assert fit.theta["ate"] == pytest.approx(data.groupby("a").y.mean().diff()[1], abs=1e-6)


def test_one_cluster_an_arm_gives_no_variance():
    data = trial(300)
    with pytest.warns(jm.JaxmestWarning, match=f"{EMPTY} 'Intercept', 'a':"):
        fit = jm.glm(data, "y ~ a", cluster="a")
    for kind in ("cr1", "fay-graubard"):
        with pytest.warns(jm.JaxmestWarning, match=EMPTY):
            assert fit.with_variance(kind).summary()["p_value"].isna().all()
    assert EMPTY in repr(fit)
    assert np.isnan(fit.transform(jnp.sum).summary()["p_value"]).all()
    with pytest.warns(jm.JaxmestWarning, match=f"{EMPTY} 'mu1', 'mu0', 'ate':"):
        effect = jm.ipw(data, outcome="y", propensity=0.5, treatment="a", cluster="a")
    assert effect.summary()["p_value"].isna().all()


@rests_on_few_units
def test_a_covariate_does_not_hide_that_each_arm_is_one_cluster():
    data = trial(300)
    with pytest.warns(jm.JaxmestWarning, match=f"{EMPTY} 'Intercept', 'a':"):
        fit = jm.glm(data, "y ~ a + z", cluster="a")
    assert fit.summary()["p_value"].isna().tolist() == [True, True, False]
    assert np.isnan(fit.wald(lambda beta: beta[1]).p_value)
    with pytest.warns(jm.JaxmestWarning, match=f"{EMPTY} .*'ate'"):
        effect = jm.gcomp(data, outcome="y ~ a + z", treatment="a", cluster="a")
    assert effect.summary().loc[["ate", "risk_ratio"], "p_value"].isna().all()


def test_a_term_for_each_cluster_is_no_cause_for_alarm():
    fit = jm.glm(trial(300).assign(site=np.arange(300) % 12), "y ~ a + C(site)", cluster="site")
    assert fit.summary().loc["a", "p_value"] > 0


@pytest.mark.slow
def test_a_batch_counts_the_replicates_with_an_empty_meat():
    data = trials(3, 300)
    data["site"] = np.vstack([data["a"][:2], np.arange(300)])
    psi = jm.equations.glm(design=[1, "a"], response="y")
    with pytest.warns(jm.JaxmestWarning, match=f"In 2 of 3 replicates the data {EMPTY}"):
        batch = jm.mestimate_batch(psi, None, data, cluster="site")
    assert (batch.se > 0).all(axis=1).tolist() == [False, False, True]


def test_an_exact_fit_gives_no_variance():
    with pytest.warns(jm.JaxmestWarning, match=EMPTY):
        fit = jm.glm(trial(300).assign(y=lambda d: 0.1 + 0.3 * d.z), "y ~ z")
    assert fit.summary()["p_value"].isna().all()


def test_small_noise_about_a_large_mean_is_a_variance():
    y = 1e9 + 1e-3 * np.random.default_rng(0).normal(size=10_000)
    fit = jm.mestimate(jm.equations.mean("y"), None, {"y": y})
    assert fit.se == pytest.approx(y.std() / 100, rel=1e-3)


@pytest.mark.slow
def test_a_flat_curve_is_never_returned_in_silence():
    dose = np.repeat([0, 1, 2, 4, 8, 16, 32.0], 4)
    y = 8 / (1 + (dose / 3) ** 2.5) + np.random.default_rng(0).normal(0, 0.5, 28)

    def loss(theta, obs):
        top, ed50, hill = theta
        is_dosed = obs["dose"] > 0
        share = jax.nn.sigmoid(hill * jnp.log(jnp.where(is_dosed, obs["dose"], 1) / ed50))
        return (obs["y"] - top * (1 - is_dosed * share)) ** 2

    saddles = 0
    for start in itertools.product([7.0, 8, 9], [1.0, 2, 4, 6, 8, 10, 16], [1.0, 2]):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                fit = jm.mestimate(jax.grad(loss), list(start), {"dose": dose, "y": y})
            except jm.ConvergenceError:
                continue
        is_saddle = abs(fit.theta[1] - 3) > 1
        assert any(EMPTY in str(x.message) for x in caught) == is_saddle
        saddles += is_saddle
    assert saddles
