"""An estimate that rests on a few rows or clusters is named, with a remedy that works."""

import re

import causaldata
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxmest as jm
from benchmarks import birth_weight
from jaxmest.errors import collected_warnings
from jaxmest.studies import dr_variance


def study(n=300, seed=0):
    rng, row = np.random.default_rng(seed), np.arange(n)
    data = pd.DataFrame({"x": rng.normal(size=n), "a": rng.integers(2, size=n), "site": row // 10})
    return data.assign(y=data["x"] + rng.normal(size=n), t=rng.exponential(size=n), e=1, row=row)


def first(data, count, by="row"):
    return data.assign(g=1 * (data[by] < count))


def told(function, *arguments, **options):
    with collected_warnings() as caught:
        result = function(*arguments, **options)
    return result, " ".join(map(str, caught))


def least_squares(beta, obs):
    row = jnp.array([1, obs["x"], obs["g"]])
    return (obs["y"] - row @ beta) * row


def unstructured(beta, obs):
    residual = obs["y"] - beta[0] - beta[1] * obs["x"] - beta[2] * obs["g"]
    return jnp.array([residual, residual * obs["x"], residual * obs["g"]])


@jm.equations.whole_sample
def of_the_sample(beta, obs, weights):
    design = jnp.column_stack([jnp.ones_like(obs["x"]), obs["x"], obs["g"]])
    return design.T @ (weights * (obs["y"] - design @ beta))


NAMES = ["const", "x", "g"]


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("psi", [least_squares, unstructured, of_the_sample])
@pytest.mark.parametrize("by", ["row", "site"])
def test_any_psi_counts_the_units_of_a_rare_level(psi, by, jit):
    unit, options = ("row", {}) if by == "row" else ("cluster", {"cluster": by})
    data = first(study(1000), 2, by)
    _, message = told(jm.mestimate, psi, np.zeros(3), data, names=NAMES, jit=jit, **options)
    assert message.startswith(f"The estimate of 'g' rests on about 2 {unit}s")


def test_carriers_with_the_same_outcome_are_found_though_their_scores_are_zero():
    data = first(study(), 2)
    data.loc[:1, ["x", "y"]] = 0.5, 3.0
    fit, message = told(jm.glm, data, "y ~ x + g")
    assert "'g' rests on about 2 rows" in message
    assert message in fit.notes
    assert fit.se[2] < 0.1


@pytest.mark.parametrize("count", [2, 3, 5])
def test_the_remedy_for_rows_is_welchs_interval(count):
    data = first(study(2000), count)
    fit, message = told(jm.glm, data, "y ~ g")
    mended = fit.with_variance(re.search(r'with_variance\("(.+?)"\)', message)[1])
    welch = stats.ttest_ind(data["y"][:count], data["y"][count:], equal_var=False)
    assert mended.theta[1] / mended.se[1] == pytest.approx(welch.statistic)
    assert mended.degrees_of_freedom["g"] == pytest.approx(count - 1, rel=0.01)
    assert not any("too narrow" in note for note in mended.notes)


def test_the_remedy_for_rows_is_hc2_with_its_own_degrees_of_freedom():
    data = study(60)
    ours = jm.glm(data, "y ~ x + a").with_variance("bell-mccaffrey")
    np.testing.assert_allclose(ours.se, smf.ols("y ~ x + a", data).fit(cov_type="HC2").bse)
    with pytest.raises(jm.DataError, match="takes no counts"):
        jm.glm(data, "y ~ x", frequency=data["a"] + 1).with_variance("bell-mccaffrey")


def test_one_treated_state_is_named_and_no_variance_is_advised():
    data = causaldata.organ_donations.load_pandas().data
    data["tr"] = 1 * ((data["State"] == "California") & (data["Quarter_Num"] > 3))
    fit, message = told(jm.glm, data, "Rate ~ tr + C(State) + C(Quarter)", cluster="State")
    assert message.startswith("The estimate of 'tr' rests on one cluster")
    assert "State" not in message
    assert "cr2" not in repr(fit)
    for kind in ("cr1", "cr2", "cr3"):
        assert "'tr' rests on one cluster" in told(fit.with_variance, kind)[1]


def test_one_treated_cluster_is_found_even_if_it_is_most_of_the_rows():
    data = study(3000).assign(site=lambda x: np.maximum(x["site"], 239) - 239)
    _, message = told(jm.glm, first(data, 1, "site"), "y ~ x + g", cluster="site")
    assert "'g' rests on one cluster" in message


def test_a_level_of_one_patient_in_a_cox_model():
    data = first(study(), 1)
    _, message = told(jm.cox, data, "x + a + g", time="t", event="e")
    assert message.startswith("The estimate of 'g' rests on one row")


@pytest.mark.parametrize("estimator", [jm.aipw, jm.wr_aipw, jm.tmle])
def test_effects_are_named_and_working_models_are_not(estimator):
    data = first(study(600), 2, "site")
    _, message = told(estimator, data, propensity="g ~ x", outcome="y ~ g + x", cluster="site")
    assert re.search(r"of 'mu1', 'ate' each rest on .* clusters", message)
    rare = first(study(600), 2)
    assert not estimator(rare, propensity="a ~ x", outcome="y ~ a + x + g").notes


def test_a_users_own_working_model_is_no_cause_for_alarm():
    def stack(theta, obs):
        beta = theta["beta"]
        mean = beta @ jnp.array([1, obs["x"], obs["g"]]) - theta["mean"]
        return {"beta": least_squares(beta, obs), "mean": mean}

    assert not jm.mestimate(stack, {"beta": np.zeros(3), "mean": 0.0}, first(study(), 2)).notes


def test_fixed_effects_get_a_note_alone():
    data = study().assign(site=lambda x: x["site"].mask(x["row"] < 2, 99))
    fit = jm.glm(data, "y ~ a + C(site)")
    assert "Do not read the standard error of 'C(site)[T.99]'" in repr(fit)
    assert "'C(site)[T.99]' rests on about" in told(fit.wald, "C(site)[T.99]")[1]


def test_a_transform_is_judged_by_itself():
    fit, _ = told(jm.glm, first(study(), 2), "y ~ x + g")
    assert "'f' rests on about 2 rows" in told(fit.transform, lambda b: jnp.exp(b[2]))[1]
    assert not told(fit.transform, lambda b: b[0] + b[2] * 2 / 300)[1]


def test_effects_for_matched_pairs_halve_the_sandwich_and_the_remedies_restore_it():
    data = study(200).assign(pair=lambda x: x["row"] // 2, a=lambda x: x["row"] % 2)
    fit, message = told(jm.glm, data, "y ~ a + C(pair)")
    assert 40 <= int(re.search(r"variance of 'a' is too small, by about (\d+)%", message)[1]) <= 60
    paired = np.diff(data["y"])[::2].std(ddof=1) / 10
    assert fit.with_variance("hc2").se[1] == pytest.approx(paired)
    assert jm.glm(data, "y ~ a + C(pair)", cluster="pair").se[1] == pytest.approx(paired, rel=0.01)


@pytest.mark.parametrize("n", [500, 40_000])
@pytest.mark.parametrize(("events", "is_warned"), [(1, True), (4, True), (6, False)])
def test_a_risk_with_a_few_events(n, events, is_warned):
    _, message = told(jm.mestimate, lambda risk, y: y - risk, 0.0, 1.0 * (np.arange(n) < events))
    assert ("four events or fewer" in message) == is_warned


@pytest.mark.parametrize("seed", range(3))
def test_a_large_study_does_not_hide_a_rare_level(seed):
    data = first(study(60_000, seed), 3).sample(frac=1, random_state=seed)
    assert told(jm.glm, data, "y ~ x + a + g")[1].startswith("The estimate of 'g' rests on about 3")


def test_a_weak_instrument_is_not_taken_for_a_few_rows():
    def psi(beta, obs):
        return (obs["y"] - beta[0] - beta[1] * obs["x"]) * jnp.array([1, obs["t"]])

    assert not jm.mestimate(psi, np.zeros(2), study(1000)).notes


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 4), st.floats(-3, 3), st.floats(0, 2000))
def test_order_units_and_counts_change_nothing(seed, carriers, log_scale, origin):
    data = first(study(120, seed), carriers).assign(count=lambda x: 1 + (x["row"] % 7 == 1))
    repeated = data.loc[data.index.repeat(data["count"])].sample(frac=1, random_state=seed)
    moved = repeated.assign(x=repeated["x"] + origin, y=repeated["y"] * 10**log_scale)
    message = told(jm.glm, data, "y ~ x + g", frequency="count")[1]
    assert "'g' rests on" in message
    assert told(jm.glm, moved, "y ~ x + g")[1].split(",")[0] == message.split(",")[0]


@pytest.mark.parametrize("options", [{}, {"cluster": "site"}])
def test_a_batch_flags_each_replicate_as_its_single_fit_would(options):
    by = options.get("cluster", "row")
    frames = [first(study(400, seed), count, by) for seed, count in enumerate([1, 20, 2, 3, 15])]
    if options:  # one cluster in each arm
        frames.append(first(study(400).assign(site=lambda x: x["row"] % 2), 1, by))
    data = {name: np.array([x[name] for x in frames]) for name in ("x", "g", "y", "site")}
    fits, message = told(
        jm.mestimate_batch, least_squares, np.zeros(3), data, names=NAMES, **options
    )
    alone = [
        told(jm.mestimate, least_squares, np.zeros(3), x, names=NAMES, **options) for x in frames
    ]
    assert fits.flagged[:, 2].tolist() == ["'g'" in text for _, text in alone]
    assert f"In {len(frames) - 2} of {len(frames)} replicates the variance of" in message


@pytest.mark.parametrize("seed", range(5))
def test_an_ordinary_cox_model_is_left_in_peace(seed):
    data = study(120, seed).assign(t=lambda x: x["t"] * np.exp(-x["x"] / 2))
    assert "rests on" not in repr(jm.cox(data, "x + a", time="t", event="e"))


def test_few_treated_clusters_are_found_where_the_models_are_fitted_apart():
    data, options = first(study(600), 2, "site"), {"propensity": "g ~ x", "cluster": "site"}
    _, message = told(jm.drtmle, data, outcome="y ~ g + x", **options)
    assert re.match(r"The estimates of 'mu1', 'ate' each rest on .* clusters", message)
    _, message = told(jm.survival, data, time="t", event="e", times=1, estimator="ipw", **options)
    assert "The estimates of 'mu1[t=1]', 'ate[t=1]' each rest on" in message


def test_a_few_treated_rows_are_found_where_the_models_are_fitted_apart():
    data = first(study(), 4)
    _, message = told(jm.drtmle, data, propensity="g ~ 1", outcome="y ~ g + x")
    assert "The estimates of 'mu1', 'ate' each rest on about 4 rows" in message
    models = {"propensity": "g ~ 1", "outcome": "g + x"}
    _, message = told(jm.survival, data, time="t", event="e", times=0.3, **models)
    assert "'mu1[t=0.3]', 'ate[t=0.3]' each rest on about 4 rows" in message


def test_an_arm_with_no_events_in_a_linear_model():
    data = first(study(), 30).assign(y=lambda x: 1 * (x["row"] > 280))
    assert "The rows that determine 'g' vary far less" in repr(jm.glm(data, "y ~ g + x"))


def test_heavy_weights_are_judged_alike_in_a_batch():
    rng = np.random.default_rng(0)
    y, weights = rng.normal(size=(12, 400)), rng.lognormal(0, 2.2, (12, 400))
    fits, _ = told(jm.mestimate_batch, lambda mu, y: y - mu, 0.0, y, weights=weights)
    alone = [
        told(jm.mestimate, lambda mu, y: y - mu, 0.0, x, weights=w)
        for x, w in zip(y, weights, strict=True)
    ]
    assert fits.flagged[:, 0].tolist() == [bool(message) for _, message in alone]
    assert 0 < fits.flagged.sum() < 12


@pytest.mark.parametrize("terms", ["x + a + g", "x + a + I(1 - g)", "x + a * g", "x + C(level)"])
def test_a_large_cox_model_does_not_hide_a_rare_level(terms):
    data = first(study(8000), 4).assign(a=lambda x: x["row"] % 2)
    data["level"] = np.where(data["g"], "a", np.where(data["a"], "b", "c"))
    assert " on " in told(jm.cox, data, terms, time="t", event="e")[1].partition("rest")[2]
    assert not told(jm.cox, first(data, 400), "x + a + g", time="t", event="e")[1]


def test_two_treated_rows_that_agree_are_found_in_aipw():
    data = first(study(), 2)
    data.loc[:1, ["x", "y"]] = 0.5, 3.0
    _, message = told(jm.aipw, data, propensity="g ~ 1", outcome="y ~ g + x")
    assert "'mu1', 'ate' each rest on about 2 rows" in message


def test_the_heavy_rows_of_the_birth_weight_design_are_no_cause_for_alarm():
    propensity, outcome = dr_variance.SCENARIOS["CS"]
    aipw = jm.equations.aipw(propensity=propensity, outcome=outcome, treatment="X", response="Y")
    fits = jm.mestimate_batch(aipw, None, birth_weight.draw(800, 1000))
    assert fits.converged.all()
    assert not fits.flagged.any()
