"""Cox regression against R and lifelines, its invariances, and bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmest as jm
from tests.lifelines_cases import late_starters, smokers, stored
from tests.support import rests_on_few_units, slow_except
from tests.survival_support import (
    CASES,
    DATA,
    PROPENSITY,
    TERMS,
    TIED,
    UNTIED,
    assert_matches,
    assert_same,
    changed,
)

DESIGNS = {
    "": {},
    "_weighted": {"weights": "w"},
    "_clustered": {"cluster": "clinic"},
    "_stratified": {"baseline_strata": "x2"},
}


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("design", DESIGNS)
@rests_on_few_units
def test_r_on_tied_times(ties, design):
    values = CASES[f"cox_{ties}{design}"]["values"]
    fit = jm.cox(DATA, " + ".join(values), **TIED, ties=ties, **DESIGNS[design])
    assert_matches(fit, values)
    information = fit.bread * (DATA["w"].sum() if design == "_weighted" else fit.n)
    model_based = np.sqrt(np.diag(np.linalg.inv(information)))
    assert_allclose(model_based, [x["se_model"] for x in values.values()], rtol=1e-7)


def test_r_on_untied_times(both_ways):
    fit = jm.cox(DATA, TERMS, **UNTIED)
    assert_matches(fit, CASES["cox_untied"]["values"])
    assert (fit.names, fit.n_events) == (["a", "x1", "x2", "x3"], DATA["event"].sum())
    assert_allclose(fit.hazard_ratios()["upper"], np.exp(fit.theta + 1.959964 * fit.se), rtol=1e-6)


def test_weights_from_a_propensity_model(tmp_path):
    fit, values = jm.cox(DATA, "a", **UNTIED, propensity=PROPENSITY), CASES["cox_iptw"]["values"]
    assert_matches(fit, values)
    assert_matches(fit.with_variance("influence"), values, [("se", "se_weights_known")])
    logistic = jm.glm(DATA, PROPENSITY, family="binomial").summary()
    fit.save(tmp_path / "fit.json")
    for copy in (fit, jm.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.hazard_ratios(), fit.hazard_ratios())
        pd.testing.assert_frame_equal(copy.nuisance["propensity"], logistic, rtol=1e-6)


@pytest.mark.slow
def test_three_arms_are_weighted_by_a_multinomial_model():
    from statsmodels.api import MNLogit

    chances = MNLogit(DATA["a3"], DATA[["x1"]].assign(one=1)).fit(disp=False).predict()
    known = jm.cox(DATA, "C(a3)", **TIED, weights=1 / chances[np.arange(600), DATA["a3"]])
    fit = jm.cox(DATA, "a3", **TIED, propensity="a3 ~ x1", reference=0)
    assert_same(fit.with_variance("influence"), known)


def test_lifelines_on_nhefs():
    peer, columns = stored("cox_stratified"), {"time": "years", "event": "died"}
    terms = " + ".join(peer["estimates"])
    fit = jm.cox(smokers(), terms, **columns, baseline_strata=["sex", "was_heavy"])
    assert_allclose(fit.theta, list(peer["estimates"].values()), rtol=1e-6)
    assert_allclose(np.linalg.inv(fit.bread) / fit.n, peer["covariance"], rtol=1e-5)
    untied = jm.cox(smokers(has_ties=False), ".", **columns)
    assert_allclose(untied.se, list(stored("cox_robust_se").values()), rtol=1e-6)


def test_lifelines_on_delayed_entry():
    peer = stored("cox_delayed_entry")
    columns = {"time": "stop", "event": "event", "entry": "start", "cluster": "id"}
    fit = jm.cox(late_starters(), " + ".join(peer), **columns)
    assert_allclose(fit.theta, list(peer.values()), rtol=1e-5)


def test_splitting_follow_up_changes_nothing():
    late = DATA[DATA["time_tied"] > 3]
    first = DATA.assign(start=0, time_tied=DATA["time_tied"].clip(upper=3))
    first.loc[late.index, "event_tied"] = 0
    options = {**TIED, "baseline_strata": "v"}
    split = pd.concat([first, late.assign(start=3)], ignore_index=True)
    fit = jm.cox(split, TERMS, **options, entry="start", cluster="id")
    assert_same(fit, jm.cox(DATA, TERMS, **options))


def test_an_offset_takes_the_place_of_a_coefficient():
    full = jm.cox(DATA, "a + x1", **TIED).theta
    held = jm.cox(DATA.assign(known=full[1] * DATA["x1"] + 900), "a + offset(known)", **TIED)
    assert_allclose(held.theta, full[:1], rtol=1e-8)


@pytest.mark.slow
@settings(max_examples=3)
@given(seed=st.integers(0, 2**20), ties=st.sampled_from(["efron", "breslow"]))
def test_counts_equal_repeated_rows(seed, ties):
    frame = DATA[:120].assign(count=np.random.default_rng(seed).permutation(np.arange(120) % 4))
    options = {**(TIED if seed % 2 else UNTIED), "ties": ties, "weights": "w"}
    repeated = frame.loc[frame.index.repeat(frame["count"])].reset_index(drop=True)
    counted = jm.cox(frame, "a + x1", **options, frequency="count")
    assert_same(counted, jm.cox(repeated, "a + x1", **options))


@pytest.mark.slow
@given(seed=st.integers(0, 2**20), power=st.floats(0.2, 4))
def test_only_the_order_of_times_matters_and_not_that_of_rows(seed, power):
    # The earliest time becomes zero, and its events still count.
    moved = DATA.assign(time_tied=(DATA["time_tied"] - 1) ** power, x1=DATA["x1"] + 1e4)
    fit = jm.cox(moved.sample(frac=1, random_state=seed), TERMS, **TIED)
    assert_matches(fit, CASES["cox_efron"]["values"])


def test_codings_of_the_event():
    event, values = DATA["event_tied"], CASES["cox_efron"]["values"]
    for coded in (event == 1, event.map({0: "No", 1: "Yes"}), event.astype("Int8")):
        assert_matches(jm.cox(DATA.assign(event_tied=coded), TERMS, **TIED), values)
    shifted = DATA.assign(status=event + 1, t=np.where(DATA["a"], 0.1, 0.3 / 3) * DATA["time_tied"])
    assert_matches(jm.cox(shifted, TERMS, time="t", event="status == 2"), values)
    with pytest.raises(jm.DataError, match=r'is 2 in row 0.*event="status == 2"'):
        jm.cox(shifted, TERMS, time="t", event="status")
    with pytest.warns(jm.JaxmestWarning, match="two causes and no censoring"):
        assert_matches(jm.cox(shifted, TERMS, time="t", event="status", cause=2), values)


@rests_on_few_units
def test_a_survey_takes_its_variance_from_the_totals_of_its_units():
    design = {"weights": "w", "cluster": "psu", "strata": "stratum"}
    fit = jm.cox(DATA, TERMS, **TIED, **design)
    totals = pd.DataFrame(fit.influence() / fit.n).groupby([DATA["stratum"], DATA["psu"]]).sum()
    expected = sum(len(x) * x.cov() for _, x in totals.groupby("stratum"))
    assert fit.variance == "survey"
    assert_allclose(fit.vcov, expected, rtol=1e-8)
    domain = jm.cox(DATA, TERMS, **TIED, **design, subset="domain")
    assert_same(domain, jm.cox(DATA, TERMS, **TIED, **design | {"weights": DATA.w * DATA.domain}))


@pytest.mark.slow
def test_other_variances():
    fit = jm.cox(DATA, TERMS, **TIED)
    assert_allclose(fit.with_variance("bootstrap", draws=200).se, fit.se, rtol=0.15)
    assert_allclose(fit.with_variance("hc1").vcov, fit.vcov * 600 / 596)
    with pytest.raises(jm.DataError, match="own share of the bread"):
        fit.with_variance("hc3")


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (changed("time", 7, -1), {}, "not negative, but is -1 in row 7"),
        (changed("time", 7, np.inf), {}, "is inf in row 7"),
        (changed("event", 9, 9), {}, "is 9 in row 9"),
        (changed("event", 9, 1.5), {"cause": 1}, "is 1.5 in row 9"),
        (changed("event", 9, "lost"), {}, "is 'lost' in row 9"),
        (DATA.assign(start=100.0 * (DATA.index == 4)), {"entry": "start"}, "after exit in row 4"),
        (DATA.assign(event=0), {}, "No row has the event"),
        (DATA.assign(time=pd.Timestamp(2020, 1, 1)), {}, "From dates"),
        (DATA, {"formula": "Surv(time, event) ~ a"}, "takes no left side"),
        (DATA, {"formula": "a + strata(v)"}, "baseline_strata="),
        (DATA, {"formula": "a + a:time"}, "part of the outcome"),
        (DATA, {"formula": "1"}, "no covariate"),
        (DATA, {"formula": "v", "baseline_strata": "v"}, "varies within the baseline strata"),
        (DATA, {"time": "tme"}, "Did you mean 'time'"),
        (DATA, {"ties": "exact"}, "'efron', 'breslow'"),
    ],
)
def test_bad_input_is_named(frame, options, message):
    with pytest.raises(jm.DataError, match=message):
        jm.cox(frame, **{"formula": "a", **UNTIED, **options})


def test_what_is_set_aside_is_reported():
    with pytest.warns(jm.JaxmestWarning, match="Dropped 'x2' from the Cox model"):
        fit = jm.cox(DATA, TERMS, **TIED, baseline_strata="x2")
    assert_matches(fit, CASES["cox_efron_stratified"]["values"])
    frame = DATA.assign(start=np.where(DATA.index == 0, DATA["time"], 0))
    with pytest.warns(jm.JaxmestWarning, match="1 rows leave at the time that they enter"):
        assert_same(jm.cox(frame, "a", **UNTIED, entry="start"), jm.cox(DATA[1:], "a", **UNTIED))


@pytest.mark.parametrize("formula", slow_except(["rare", "first", "x1 + first"], "rare"))
@pytest.mark.parametrize("columns", slow_except([TIED, UNTIED], 0))
def test_an_infinite_coefficient_is_named(formula, columns):
    time, event = DATA[columns["time"]], DATA[columns["event"]]
    frame = DATA.assign(rare=1 * (event == 0) * (DATA.index % 3 == 0), first=1 * event * (time < 2))
    with pytest.raises(jm.SeparationError, match="no events") as caught:
        jm.cox(frame, formula, **columns)
    assert caught.value.parameters == (formula.split()[-1],)
