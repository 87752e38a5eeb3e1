"""Which replicates enter a summary, and which true value each parameter is held to."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmest as jm

REPLICATES = 8
# By replicate, the level or the cell that has no rows.
EMPTY = {1: "a", 2: "b", 4: "a", 6: "a x"}


def with_gaps(rng, n):
    g, h = np.resize(list("abc"), n), np.resize(list("xxxyyy"), n)
    level, _, cell = EMPTY.get(rng.bit_generator.seed_seq.entropy[1], "").partition(" ")
    g[(g == level) & ((h == cell) | (not cell))] = "c"
    y = 5 * (g == "b") + 6 * (g == "c") + rng.normal(size=n)
    return {"g": g, "h": h, "x": rng.normal(size=n), "y": y, "t": rng.exponential(size=n)}


def run(estimator, generate=with_gaps, **options):
    options = {"random": "numpy", "n": 240, "replicates": REPLICATES} | options
    return jm.simulate(generate, {"e": estimator}, **options)


def failed(study):
    rows = study.results.query("not converged")
    return {name: list(own["replicate"]) for name, own in rows.groupby("parameter")}


def ols(formula):
    return lambda frame: jm.glm(frame, formula)


def stacked(frame):
    psi = {"b": jm.equations.glm(design="X", response="y")}
    return jm.mestimate(psi, None, {"X": jm.design(frame, "~ g + x"), "y": frame["y"]})


def test_a_contrast_with_another_reference_is_not_pooled():
    with pytest.warns(jm.JaxmestWarning, match="In 2 fits of 'e'.*'g' lacks its reference"):
        study = run(partial(jm.glm, formula="y ~ g"))
    frames = [with_gaps(np.random.default_rng([0, r]), 240) for r in (0, 2, 3, 5, 6, 7)]
    differences = [x["y"][x["g"] == "c"].mean() - x["y"][x["g"] == "a"].mean() for x in frames]
    row = study.summary({"g[T.c]": 6}).iloc[0]
    assert_allclose(row[["bias", "ese"]], [np.mean(differences) - 6, np.std(differences, ddof=1)])
    assert row[["replicates", "failures"]].tolist() == [6, 2]
    reasons = study.results.query("parameter == 'g[T.c]'")["reason"]
    assert (reasons == "'g' lacks its reference level").sum() == 2


@pytest.mark.filterwarnings("ignore::jaxmest.JaxmestWarning")
@pytest.mark.parametrize(
    ("estimator", "expected"),
    [
        (ols("y ~ g + x + h"), {"Intercept": [1, 4], "g[T.b]": [1, 2, 4], "g[T.c]": [1, 4]}),
        (stacked, {"b[Intercept]": [1, 4], "b[g[T.b]]": [1, 2, 4], "b[g[T.c]]": [1, 4]}),
        (ols("y ~ 0 + g + x"), {"g[a]": [1, 4], "g[b]": [2]}),
        (lambda frame: jm.glm(frame, "y ~ g*x").summary().loc[["x"]], {"x": [1, 4]}),
        (lambda frame: jm.glm(frame, "y ~ C(g, Sum)").summary()[:1], {"Intercept": [1, 2, 4]}),
        (lambda frame: jm.glm(frame, "y ~ 0 + h + g").summary()[:1], {"h[x]": [1, 4]}),
        (lambda frame: jm.glm(frame, "y ~ g*h + x").summary().loc[["x"]], {}),
        (
            lambda frame: jm.cox(frame.assign(d=1), "g + x", time="t", event="d"),
            {"g[T.b]": [1, 2, 4], "g[T.c]": [1, 4]},
        ),
    ],
)
def test_only_the_coefficients_that_change_their_meaning_fail(estimator, expected):
    assert failed(run(estimator)) == expected


def test_an_empty_cell_fails_the_coefficients_that_take_over_its_column():
    with pytest.warns(jm.JaxmestWarning):
        assert failed(run(ols("y ~ g*h")))["Intercept"] == [1, 4, 6]


def test_the_reference_is_that_of_the_fullest_replicate_however_rare():
    def mostly_without(rng, n):
        data = with_gaps(rng, n)
        is_full = rng.bit_generator.seed_seq.entropy[1] == 7
        return data if is_full else data | {"y": np.where(data["g"] == "a", np.nan, data["y"])}

    with pytest.warns(jm.JaxmestWarning):
        assert failed(run(ols("y ~ g"), mostly_without))["Intercept"] == list(range(7))


def test_a_reference_counts_though_every_fit_that_has_it_fails():
    def separated(rng, n):
        data = with_gaps(rng, n)
        return data | {"y": (data["g"] != "a") & (data["x"] > 0)}

    with pytest.warns(jm.JaxmestWarning):
        study = run(lambda frame: jm.glm(frame, "y ~ g", family="binomial"), separated)
    assert study.fits["failed"].item() == REPLICATES - 2
    assert study.summary()["replicates"].tolist() == [0, 0]


def test_scenarios_may_have_their_own_references():
    def generate(rng, n, levels):
        return {"g": np.resize(list(levels), n), "y": rng.normal(size=n)}

    scenarios = {x: {"levels": x} for x in ("abc", "bc")}
    assert not failed(run(ols("y ~ g"), generate, scenarios=scenarios, replicates=2))


@pytest.mark.filterwarnings("ignore::jaxmest.JaxmestWarning")
@pytest.mark.parametrize("has_codings", [True, False])
def test_a_resumed_study_judges_its_earlier_replicates(has_codings, tmp_path):
    path, estimator = tmp_path / "checkpoint.json", ols("y ~ g")
    whole = run(estimator, checkpoint=path)
    if not has_codings:
        saved = jm.load(path)
        records = [[saved.records[0][0]._replace(codings=(), coding=None)]]
        replace(saved, records=records).save(path)
    pd.testing.assert_frame_equal(run(estimator, checkpoint=path).results, whole.results)


def normal(rng, n, shift=0.3):
    return {"x": rng.normal(size=n), "y": rng.normal(shift, size=n)}


def sometimes_without_se(frame):
    se = frame["y"].sem() if frame["x"][0] > 0 else np.nan
    return pd.DataFrame({"estimate": frame["y"].mean(), "se": se}, ["mean"])


def test_replicates_without_a_standard_error_are_counted_apart():
    with pytest.warns(jm.JaxmestWarning, match="fits of 'e' have an estimate with no standard"):
        study = run(sometimes_without_se, normal, n=40, replicates=40)
    known, row = study.results.dropna(subset="se"), study.summary(0.3).iloc[0]
    assert row[["replicates", "failures", "without_se"]].tolist() == [40, 0, 40 - len(known)]
    assert row["rejection"] == (abs(known["estimate"]) > 1.959964 * known["se"]).mean()
    assert row["coverage"] == (abs(known["estimate"] - 0.3) < 1.959964 * known["se"]).mean()
    assert row["ser"] == pytest.approx(known["se"].mean() / known["estimate"].std())
    assert row["bias"] == pytest.approx(study.results["estimate"].mean() - 0.3)


def test_a_replicate_without_a_standard_error_adds_no_power():
    with pytest.warns(jm.JaxmestWarning):
        study = run(sometimes_without_se, partial(normal, shift=5), n=[20, 40], replicates=10)
    share = study.results["se"].notna().mean()
    assert_allclose(jm.plot.power(study, "mean").lines[0].get_ydata().tolist(), share)


def test_an_estimator_that_never_has_a_standard_error_is_not_warned_of():
    study = run(lambda frame: sometimes_without_se(frame).assign(se=np.nan), normal)
    assert study.summary(0.3)[["coverage", "rejection", "ase"]].isna().all(axis=None)


@pytest.fixture(scope="module")
def lines():
    scenarios = {"low": {"shift": 0}, "high": {"shift": 2}}
    return run(ols("y ~ x"), normal, scenarios=scenarios, replicates=3)


BY_SCENARIO = {"high": {"x": 0.5, "Intercept": 2}, "low": {"x": 0.25, "Intercept": 0}}
SHARED = {"x": 1, "Intercept": 0}


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        (pd.Series(SHARED), SHARED),
        (pd.Series(SHARED).to_frame("truth"), SHARED),
        (pd.DataFrame([SHARED]), SHARED),
        (pd.Series([0, 1]), [0, 1]),
        (pd.Series({"high": 2, "low": 0}), {"high": 2, "low": 0}),
        ({name: pd.Series(own) for name, own in BY_SCENARIO.items()}, BY_SCENARIO),
        (pd.DataFrame(BY_SCENARIO), BY_SCENARIO),
        (pd.DataFrame(BY_SCENARIO).T, BY_SCENARIO),
        (pd.DataFrame(BY_SCENARIO).unstack(), BY_SCENARIO),
    ],
)
def test_true_values_in_pandas_are_taken_by_name(lines, given, meant):
    pd.testing.assert_frame_equal(lines.summary(given), lines.summary(meant))


def test_a_series_for_one_key_of_theta_is_taken_by_name():
    study = run({"beta": jm.equations.glm(design=[1, "x"], response="y")}, normal, replicates=3)
    first, second = study.results["parameter"][:2]
    labels = [name.removeprefix("beta[").removesuffix("]") for name in (second, first)]
    found = study.summary({"beta": pd.Series([1, 0], labels)})
    pd.testing.assert_frame_equal(found, study.summary({second: 1, first: 0}))


def test_parameters_with_only_numbers_take_a_series_by_position():
    def psi(theta, obs):
        return theta - jnp.array([obs["x"], obs["y"]])

    study = run(lambda frame: jm.mestimate(psi, np.zeros(2), frame), normal, replicates=3)
    expected = study.summary([0, 0.3])
    pd.testing.assert_frame_equal(study.summary(pd.Series({"x": 0, "y": 0.3})), expected)
    backwards = pd.Series({"theta[1]": 0.3, "theta[0]": 0})
    pd.testing.assert_frame_equal(study.summary(backwards)[::-1], expected)


def test_a_series_with_other_names_is_refused(lines):
    with pytest.raises(jm.DataError, match="No estimator has a parameter 'slope'"):
        lines.summary(pd.Series({"slope": 1, "Intercept": 0}))
