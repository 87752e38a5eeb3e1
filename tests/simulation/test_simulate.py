"""`simulate` and its summaries."""

import io
from contextlib import redirect_stderr

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmest as jm
from jaxmest.engine.programs import replicates
from jaxmest.simulation import on_device, runner
from jaxmest.studies import dr_variance
from tests.support import mean_psi, rests_on_few_units

pytestmark = pytest.mark.usefixtures("both_branches")


def normal(key, n):
    return 3 + 2 * jax.random.normal(key, (n,))


def means(**options):
    return jm.simulate(normal, {"mean": (mean_psi, 0)}, **{"n": 25, "replicates": 300} | options)


def drawn(generate, replicate, n, seed=0):
    with jax.enable_x64():
        key = jax.random.fold_in(jax.random.key(seed), replicate)
        return jax.device_get(jax.jit(generate, static_argnums=1)(key, n))


def test_summary_against_normal_theory():
    study = means(replicates=20_000)
    row = study.summary({"theta": 3}).loc["mean", "theta"]
    coverage = 2 * stats.t.cdf(stats.norm.ppf(0.975) * np.sqrt(24 / 25), 24) - 1
    ase = 2 / 25 * stats.chi.mean(24)
    expected = {"bias": 0, "ese": 0.4, "ase": ase, "ser": ase / 0.4, "coverage": coverage}
    for name, value in expected.items():
        assert row[name] == pytest.approx(value, abs=3 * row[f"{name}_mcse"])
    errors = [0.4, 0.4 / np.sqrt(2), np.sqrt(coverage * (1 - coverage))] / np.sqrt(20_000)
    assert_allclose(row[["bias_mcse", "ese_mcse", "coverage_mcse"]], errors, rtol=0.05)
    assert (row["replicates"], row["failures"]) == (20_000, 0)
    assert study.summary()[["bias", "coverage"]].isna().all(axis=None)
    with pytest.raises(jm.DataError, match="Did you mean 'theta'"):
        study.summary({"tehta": 3})


def test_a_replicate_depends_on_its_own_key_alone():
    results = means(seed=4).results
    assert results.loc[217, "estimate"] == pytest.approx(drawn(normal, 217, 25, seed=4).mean())
    pd.testing.assert_frame_equal(means(seed=4, chunk=7, replicates=100).results, results[:100])


def test_a_long_study_in_parts_is_the_same_study(monkeypatch):
    whole = means(replicates=301).results
    monkeypatch.setattr(runner, "_MOST_ON_DEVICE", 128)
    pd.testing.assert_frame_equal(means(replicates=301).results, whole)


@pytest.mark.slow
def test_shared_models_give_each_estimator_its_own_fit(monkeypatch):
    solved, solve_block = [], replicates.solve_block
    monkeypatch.setattr(replicates, "solve_block", lambda *x: solved.append(1) or solve_block(*x))
    g, h = dr_variance.SCENARIOS["MB"]
    estimators = {
        name: build(propensity=g, outcome=h, treatment="X", response="Y")
        for name, build in dr_variance.ESTIMATORS.items()
    }
    results = jm.simulate(dr_variance.generate, estimators, n=300, replicates=5).results
    assert len(solved) == 3 + 2 + 3
    for name, psi in estimators.items():
        fit = jm.mestimate(psi, None, drawn(dr_variance.generate, 3, 300))
        rows = results[(results["replicate"] == 3) & (results["estimator"] == name)].set_index(
            "parameter"
        )
        expected = fit.summary().loc[rows.index, ["estimate", "se"]]
        assert_allclose(rows[["estimate", "se"]], expected, rtol=1e-7)
        assert rows.loc["ate", "se_influence"] == pytest.approx(
            fit.with_variance("influence").se["ate"]
        )
        assert np.isnan(rows.loc["outcome[0]", "se_influence"])


@pytest.mark.slow
def test_different_starts_or_constants_are_not_shared():
    def square(shift):
        return lambda t, y: y + shift - t**2

    estimators = {"up": (square(7.0), 1), "down": (square(7.0), -1), "more": (square(70.0), 1)}
    found = jm.simulate(normal, estimators, n=25, replicates=1).results["estimate"]
    mean = drawn(normal, 0, 25).mean()
    assert_allclose(found, [np.sqrt(mean + 7), -np.sqrt(mean + 7), np.sqrt(mean + 70)])


@pytest.mark.slow
@rests_on_few_units
def test_generated_weights_and_clusters():
    def generate(key, n):
        return {"y": normal(key, n), "w": 1.0 + jnp.arange(n) % 3, "id": 100 + jnp.arange(n) // 5}

    def psi(theta, obs):
        return obs["y"] - theta

    options = {"weights": "w", "cluster": "id"}
    row = jm.simulate(generate, {"m": (psi, 0)}, n=25, replicates=2, **options).results.iloc[1]
    fit = jm.mestimate(psi, 0, drawn(generate, 1, 25), **options)
    assert (row["estimate"], row["se"]) == pytest.approx((fit.theta, fit.se))


def test_failures_are_counted_for_their_own_estimator():
    estimators = {"log": (lambda t, y: jnp.log(y + 2) - t, 0), "mean": (mean_psi, 0)}
    with pytest.warns(jm.JaxmestWarning, match="Some fits of 'log' failed"):
        study = jm.simulate(normal, estimators, n=25, replicates=300)
    failed = study.results.query("not converged")
    assert study.summary(3)["failures"].tolist() == [len(failed), 0]
    assert len(failed) == pytest.approx(300 * (1 - stats.norm.cdf(2.5) ** 25), abs=18)
    assert failed["reason"].str.contains("not finite").all()


def test_ctrl_c_keeps_the_finished_replicates(monkeypatch):
    fit_generated = on_device.fit_generated

    def interrupted(jobs, generate, key, numbers, **options):
        if numbers[0] >= 200:
            raise KeyboardInterrupt
        return fit_generated(jobs, generate, key, numbers, **options)

    complete = means().results
    monkeypatch.setattr(on_device, "fit_generated", interrupted)
    with pytest.warns(jm.JaxmestWarning, match="256 of 300"):
        study = means(chunk=128)
    assert study.interrupted
    pd.testing.assert_frame_equal(study.results, complete[:256])


def test_only_long_runs_show_progress(monkeypatch, capsys, terminal):
    means()
    capsys.readouterr()
    means()
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("jaxmest.progress.QUIET_SECONDS", 0)
    means()
    assert "simulating" in capsys.readouterr().err


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "progress", "is_shown"),
    [
        (io.StringIO, None, False),
        (io.StringIO, True, True),
        (Terminal, None, True),
        (Terminal, False, False),
        (Notebook, None, True),
    ],
)
def test_a_bar_stays_out_of_logs_unless_it_is_asked_for(stream, progress, is_shown, monkeypatch):
    monkeypatch.setattr("jaxmest.progress.QUIET_SECONDS", 0)
    monkeypatch.delenv("JAXMEST_PROGRESS", raising=False)
    with redirect_stderr(stream()) as written:
        means(progress=progress)
    assert bool(written.getvalue()) == is_shown


@pytest.mark.parametrize(
    ("generate", "estimators", "message"),
    [
        (lambda key, n: np.ones(n), {"m": (mean_psi, 0)}, "never uses its key"),
        (lambda key, n: normal(key, 7), {"m": (mean_psi, 0)}, "returned 7 rows"),
        (lambda key, n: np.exp(normal(key, n)), {"m": (mean_psi, 0)}, "jax.numpy"),
        (normal, {"m": mean_psi}, "theta0"),
        (normal, [mean_psi], "must be a dict"),
    ],
)
def test_misuse(generate, estimators, message):
    with pytest.raises(jm.DataError, match=message):
        jm.simulate(generate, estimators, n=25, replicates=2)


def test_replicates_have_a_limit():
    with pytest.raises(jm.DataError, match="the limit is 10,000,000"):
        jm.simulate(None, {"mean": jm.equations.mean("y")}, n=10, replicates=10**12)
