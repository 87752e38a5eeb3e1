"""Risks by weighting, standardisation and AIPW: references, identities and bad input."""

import json
import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxmest as jm
from jaxmest.cli import main
from tests.lifelines_cases import stored, three_causes, two_groups
from tests.support import REFERENCE, slow_except
from tests.survival_support import (
    CASES,
    COMPETING,
    DATA,
    PROPENSITY,
    TERMS,
    TIED,
    UNTIED,
    assert_matches,
    assert_same,
    changed,
)

matplotlib.use("agg")
TIMES = [2, 4, 6]
MODELS = {
    "ipw": {"estimator": "ipw", "propensity": PROPENSITY},
    "gcomp": {"estimator": "gcomp", "treatment": "a", "outcome": TERMS},
    "aipw": {"propensity": PROPENSITY, "outcome": f"~ {TERMS}", "censoring": "~ a + x2"},
}
SMALL = DATA[:150]


@pytest.fixture(scope="module")
def weighted():
    return jm.survival(DATA, **UNTIED, times=TIMES, **MODELS["ipw"], restricted_mean=6)


def test_weighted_kaplan_meier(weighted):
    assert_matches(weighted, CASES["risk_weighted_km"]["values"])
    table = weighted.summary()
    assert list(table.index[:4]) == ["mu1[t=2]", "mu0[t=2]", "ate[t=2]", "risk_ratio[t=2]"]
    ratio = weighted.transform(lambda theta: theta["mu1[t=4]"] / theta["mu0[t=4]"])
    assert_allclose(table.loc["risk_ratio[t=4]"][:2], [ratio.theta, ratio.se])
    pd.testing.assert_frame_equal(
        weighted.balance(), jm.ipw(DATA, outcome="y", propensity=PROPENSITY).balance()
    )


def test_a_restricted_mean_is_not_bounded_as_a_risk(weighted):
    means = ["rmst1", "rmst0"]
    assert_allclose(weighted.summary(bounded=True).loc[means], weighted.summary().loc[means])
    assert not any("leaves [0, 1]" in note for note in weighted.notes)


def test_simulate_points_to_a_generator_of_ones_own(weighted):
    with pytest.raises(jm.DataError, match="not times from hazards"):
        weighted.simulate(replicates=2)


@pytest.mark.parametrize(
    ("case", "columns", "estimator"),
    slow_except(
        [
            ("risk_gformula", UNTIED, "gcomp"),
            ("risk_aiptw", UNTIED, "aipw"),
            ("competing_weighted_aj", COMPETING, "ipw"),
            ("competing_gformula", COMPETING, "gcomp"),
            ("competing_aiptw", COMPETING, "aipw"),
        ],
        0,
        1,
        2,
    ),
)
def test_reference_values(case, columns, estimator):
    fit = jm.survival(DATA, **columns, times=TIMES, **MODELS[estimator], jit=False)
    values = CASES[case]["values"]
    assert_matches(fit, values, [("estimate", "estimate")])
    is_approximate = case in ("competing_gformula", "competing_aiptw")
    assert_matches(fit, CASES[case]["checks"][0]["values"] if is_approximate else values)
    if estimator == "aipw":
        assert_matches(fit.with_variance("influence"), values, [("se", "se_influence")])


@pytest.mark.slow
def test_compiled_as_interpreted():
    fit = jm.survival(DATA, **UNTIED, times=TIMES, **MODELS["aipw"], jit=True)
    assert_matches(fit, CASES["risk_aiptw"]["values"])


def test_lifelines_and_greenwood():
    options = {"estimator": "ipw", "propensity": "group ~ 1", "reference": "control"}
    fit = jm.survival(two_groups(), time="T", event="E", times=[2, 5], restricted_mean=6, **options)
    for group in ("control", "active"):
        peer = stored("kaplan_meier_by_group")[group]
        last = np.searchsorted(peer["time"], [2, 5], side="right") - 1
        events, at_risk = np.array([peer["events"], peer["at_risk"]])
        survival = np.array(peer["survival"])[last]
        greenwood = survival * np.sqrt(np.cumsum(events / at_risk / (at_risk - events))[last])
        assert_allclose(fit.risks().loc[group].iloc[:, :2], np.c_[1 - survival, greenwood])
        assert_allclose(fit.theta[f"rmst[{group}]"], peer["restricted_mean_to_6"])


@pytest.mark.slow
def test_three_arms_and_three_causes():
    frame = three_causes()
    options = {"time": "time_cr", "event": "status", "cause": 2, "times": 4, "reference": 1}
    known = {"propensity": 1 / 3, "treatment": "a3", "contrasts": "pairwise"}
    fit = jm.survival(frame, **options, **known, estimator="ipw")
    assert {"(0 - 1)[t=4]", "(2 / 0)[t=4]"} < set(fit.summary().index)
    # With a small model in place of none, the other estimators are near it.
    near = jm.survival(frame, **options, propensity="a3 ~ 1", outcome="a3", jit=False)
    assert list(near.nuisance) == ["propensity", "outcome", "cause_1", "cause_3"]
    for arm in "012":
        peer = stored("risk_of_cause_2_at_4")[arm]
        assert_allclose(fit.theta[f"mu[{arm}][t=4]"], peer)
        assert_allclose(near.theta[f"mu[{arm}][t=4]"], peer, atol=1e-3)


def test_events_at_zero_and_at_the_time_of_a_censoring():
    frame = pd.DataFrame({"t": [0, 0, 1, 1, 2, 3] * 2, "d": [1, 0, 1, 0, 1, 0] * 2})
    frame["a"] = np.repeat([0, 1], 6)
    fit = jm.survival(frame, time="t", event="d", times=[0, 1], estimator="ipw", propensity="a ~ 1")
    assert_allclose(fit.risks().loc["treated", "estimate"], [1 / 6, 1 - 5 / 6 * 3 / 4])


@pytest.mark.slow
def test_without_censoring_or_covariates_aipw_is_a_proportion():
    frame = SMALL.assign(event=1)
    fit = jm.survival(frame, **UNTIED, times=3, propensity="a ~ 1", outcome="a", censoring="x1")
    plain = jm.ipw(frame.assign(y=frame["time"] <= 3), outcome="y", propensity="a ~ 1")
    assert_allclose(fit.summary(), plain.summary()[:4], rtol=1e-7)
    assert "censoring model is not used" in fit.notes[0]


@pytest.mark.parametrize("estimator", slow_except(["gcomp", "aipw"], "gcomp"))
def test_the_restricted_mean_is_the_area_above_the_risks(estimator):
    options = {**TIED, "times": [1, 2, 3], **MODELS[estimator], "jit": False}
    risks = jm.survival(SMALL, **options)
    area = risks.transform(lambda x: 3.5 - x["mu1[t=1]"] - x["mu1[t=2]"] - x["mu1[t=3]"] / 2)
    table = risks.at([1, 2, 3], restricted_mean=3.5).summary()
    assert_allclose(table.loc["rmst1"][:2], [area.theta, area.se], rtol=1e-8)
    assert_allclose(table[:12], risks.summary(), rtol=1e-7)


@pytest.mark.parametrize("estimator", slow_except(MODELS, "ipw"))
@settings(max_examples=3)
@given(seed=st.integers(0, 2**20), power=st.floats(0.3, 3))
def test_counts_the_order_of_rows_and_the_scale_of_time(estimator, seed, power):
    counts = np.random.default_rng(seed).permutation(np.arange(150) % 3)
    repeated = SMALL.loc[SMALL.index.repeat(counts)].sample(frac=1, random_state=seed)
    frame = SMALL.assign(count=counts, time_tied=3 * (SMALL["time_tied"] / 3) ** power)
    options = {**TIED, "times": 3, **MODELS[estimator], "jit": False}
    with_counts = jm.survival(frame, **options, frequency="count")
    assert_same(with_counts, jm.survival(repeated.reset_index(drop=True), **options))


@pytest.mark.slow
def test_scores_are_derivatives_of_the_estimate_in_the_weights():
    frame = SMALL.assign(time_cr=np.ceil(SMALL["time_cr"] * 4) / 4)
    options = {**COMPETING, "times": 3, "restricted_mean": 3, **MODELS["aipw"], "jit": False}
    fit = jm.survival(frame, **options, weights="w", cluster="clinic")
    inside = (frame["clinic"] == frame["clinic"][0]).to_numpy()
    up, down = (
        jm.survival(frame, **options, weights=frame["w"] * (1 + step * inside))._flat
        for step in (1e-4, -1e-4)
    )
    totals = pd.DataFrame(fit.influence() / fit.n).groupby(frame["clinic"]).sum()
    assert_allclose(totals.loc[frame["clinic"][0]], (up - down) / 2e-4, atol=1e-7)
    assert_allclose(fit.vcov, totals.T @ totals, atol=1e-12)


@pytest.mark.slow
def test_surveys_and_other_variances(weighted):
    design = {"weights": "w", "cluster": "psu", "strata": "stratum"}
    fit = jm.survival(DATA, **UNTIED, times=TIMES, **MODELS["ipw"], restricted_mean=6, **design)
    totals = pd.DataFrame(fit.influence() / fit.n).groupby([DATA["stratum"], DATA["psu"]]).sum()
    assert_allclose(fit.vcov, sum(len(x) * x.cov() for _, x in totals.groupby("stratum")), 1e-7)
    resampled = weighted.with_variance("bootstrap", draws=200)
    assert_allclose(resampled.summary()["se"], weighted.summary()["se"], rtol=0.2)
    for kind, reason in {"hc3": "own share of the bread", "robust": "not for hazards"}.items():
        with pytest.raises(jm.DataError, match=reason):
            weighted.with_variance(kind)


def test_results_are_data(weighted, tmp_path):
    weighted.save(tmp_path / "fit.json")
    for copy in (jm.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(weighted))):
        assert repr(copy) == repr(weighted)
        pd.testing.assert_frame_equal(copy.risks(), weighted.risks())
        assert list(jm.plot.risk(copy).lines[0].get_xdata()) == [0, *TIMES]
        with pytest.raises(jm.DataError, match="left behind"):
            copy.at(3)
    pyplot.close("all")


@pytest.mark.slow
def test_the_picture(weighted):
    pictures = [jm.plot.risk(weighted, bands=x) for x in ("pointwise", "simultaneous")]
    ends = [line.get_ydata()[-1] for line in pictures[0].lines]
    assert_allclose(ends, [weighted.theta["mu1[t=6]"], weighted.theta["mu0[t=6]"]])
    tops = [ax.collections[0].get_paths()[0].vertices[:, 1].max() for ax in pictures]
    assert tops[0] == pytest.approx(weighted.summary(bounded=True).loc["mu1[t=6]", "upper"])
    assert tops[1] > tops[0] + 0.02
    pyplot.close("all")


def test_the_command(weighted, capsys):
    file = ["ate", str(REFERENCE / "effects" / "data.csv"), "--propensity", PROPENSITY]
    flags = "--time time --event event==1 --times 2 4 6 --estimator ipw --restricted-mean 6 --json"
    assert main([*file, *flags.split()]) == 0
    table = pd.DataFrame(json.loads(capsys.readouterr().out)["effects"]).T
    pd.testing.assert_frame_equal(table, weighted.summary(), rtol=1e-7)
    for wrong, message in {"--times 2": "--time and --event", f"{flags} --by v": "--by"}.items():
        assert main([*file, *wrong.split()]) == 2
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (changed("time", 7, -0.5), {}, "is -0.5 in row 7"),
        (changed("event", 3, 2), {}, "is 2 in row 3.*cause="),
        (DATA.assign(event=DATA["event"] + 1), {}, 'event="event == 2"'),
        (DATA.assign(event=DATA["event"] * DATA["a"]), {}, "no events .* the control arm"),
        (DATA.assign(time=DATA["time"].clip(upper=9 - 4 * DATA["a"])), {}, "treated arm ends at 5"),
        (DATA, {"restricted_mean": 400}, "restricted_mean has 400"),
        (DATA, {"times": None}, "Say when"),
        (DATA, {"times": [-1]}, "negative"),
        (DATA, {"cause": 3}, "never 3"),
        (DATA, {"outcome": None}, "needs outcome"),
        (DATA, {"outcome": "~ x1"}, "missing from the outcome formula"),
        (DATA, {"outcome": "event ~ a"}, "no left side"),
        (DATA, {"propensity": None}, "needs propensity"),
        (DATA, {"estimator": "tmle"}, "'aipw', 'ipw', 'gcomp'"),
        (DATA, {"folds": 5}, "parametric models"),
    ],
)
def test_bad_input_is_named(frame, options, message):
    with pytest.raises(jm.DataError, match=message):
        jm.survival(frame, **{**UNTIED, "times": TIMES, **MODELS["aipw"], **options})


def test_times_after_an_arm_has_wholly_died():
    frame = DATA.assign(event=DATA["event"] | DATA["a"], time=DATA["time"] / (1 + 4 * DATA["a"]))
    options = {**UNTIED, "times": [1, 6], "propensity": "a ~ 1"}
    with pytest.warns(jm.JaxmestWarning, match=r"variance of 'mu1\[t=6\]'"):
        fit = jm.survival(frame, **options, estimator="ipw", restricted_mean=6)
    assert_allclose(fit.theta["mu1[t=6]"], 1, rtol=1e-12)
    assert_allclose(fit.theta["rmst1"], frame.loc[frame["a"] == 1, "time"].mean())
    ratio = fit.summary().loc["risk_ratio[t=6]", "estimate"]
    assert_allclose(ratio, 1 / fit.theta["mu0[t=6]"])
    before = jm.survival(DATA, **options, estimator="ipw").risks().loc["control"]
    pd.testing.assert_frame_equal(fit.risks().loc["control"], before)
    assert "From then on its risk is 1." in repr(fit)


def test_an_arm_that_ends_in_one_event_after_much_censoring():
    frame = DATA.assign(time=DATA["time"].clip(upper=2), event=DATA["event"] * (DATA["time"] < 2))
    frame = pd.concat([frame, DATA.groupby("a").head(1).assign(time=3, event=1)])
    with pytest.warns(jm.JaxmestWarning, match="ends at 3, with 1 left who each stand for"):
        jm.survival(frame, **UNTIED, times=365, **MODELS["gcomp"])


def test_a_censoring_model_is_not_ignored_in_silence():
    with pytest.warns(jm.JaxmestWarning, match="censoring model is not used"):
        jm.survival(DATA, **UNTIED, times=TIMES, **MODELS["ipw"], censoring="x2", restricted_mean=6)


@pytest.mark.slow
def test_a_category_with_no_events_has_no_risk():
    frame = SMALL.assign(safe=1 * (SMALL["event"] == 0) * (SMALL.index % 2))
    options = {**UNTIED, "times": 3, "estimator": "gcomp", "treatment": "a"}
    with pytest.warns(jm.JaxmestWarning, match=r"outcome\[safe\]' are infinite"):
        fit = jm.survival(frame, **options, outcome="a + safe")
    others = jm.survival(frame[frame["safe"] == 0], **options, outcome="a")
    treated = frame.loc[frame["a"] == 1, "safe"].mean()
    assert fit.balance().loc["safe", "mean_treated"] == pytest.approx(treated)
    expected = others.theta["ate[t=3]"] * (1 - frame["safe"].mean())
    assert_allclose(fit.theta["ate[t=3]"], expected, rtol=1e-4)
