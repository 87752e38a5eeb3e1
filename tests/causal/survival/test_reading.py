"""Follow-up as people hold it: codes and words for endings, rounded times, and the dot."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmest as jm
from tests.support import rests_on_few_units
from tests.survival_support import CASES, DATA, PROPENSITY, TERMS, TIED, assert_matches, assert_same

CURVES = {"estimator": "ipw", "propensity": "a ~ 1"}
ENDINGS = ["alive", "death", "transplant"]
WORDS = DATA.assign(end=np.array(ENDINGS)[DATA["status_cr"]])


@pytest.mark.parametrize(
    ("end", "coding"),
    [
        (WORDS["end"], {"cause": "death", "censored": "alive"}),
        (WORDS["end"].astype("category"), {"cause": "Death", "censored": ["alive"]}),
        (DATA["status_cr"].map({0: 9, 1: 0, 2: 5}), {"cause": 0, "censored": 9}),
        (DATA["status_cr"] + 1.0, {"cause": "2", "censored": "1"}),
        (
            WORDS["end"].mask((WORDS["end"] == "alive") & (DATA["x1"] > 0), "lost"),
            {"cause": "death", "censored": {"alive", "lost"}},
        ),
    ],
)
def test_causes_in_any_coding(end, coding):
    options = {"times": [2, 4, 6], "estimator": "ipw", "propensity": PROPENSITY}
    fit = jm.survival(DATA.assign(end=end), time="time_cr", event="end", **coding, **options)
    assert_matches(fit, CASES["competing_weighted_aj"]["values"])


def test_cox_needs_only_one_of_cause_and_censored():
    event, values = DATA["event_tied"], CASES["cox_efron"]["values"]
    frame = DATA.assign(status=np.where(event, "dead", "alive"), CNSR=1 - event, r=event + 1)
    for coding in (
        {"event": "status", "cause": "dead"},
        {"event": "status", "censored": "alive"},
        {"event": "CNSR", "censored": 1},
        {"event": "CNSR == 0"},
        {"event": "r", "censored": 1},
    ):
        assert_matches(jm.cox(frame, TERMS, time="time_tied", **coding), values)


@pytest.mark.parametrize(
    ("coding", "message"),
    [
        ({}, "say which value means censoring"),
        ({"cause": "death"}, "Say which value means censoring"),
        ({"cause": 1}, "Say which value means censoring"),
        ({"censored": "alive"}, "Say which is the event with cause="),
        ({"cause": "death", "censored": "alve"}, "Did you mean 'alive'"),
        ({"cause": "dead", "censored": "alive"}, "never 'dead'"),
        ({"cause": "death", "censored": "death"}, "both the cause and censored"),
        ({"cause": ["death", "transplant"], "censored": "alive"}, "one value"),
    ],
)
def test_no_refusal_guesses_the_event(coding, message):
    with pytest.raises(jm.DataError, match=message) as caught:
        jm.survival(WORDS, time="time_cr", event="end", times=2, **coding, **CURVES)
    assert "end ==" not in str(caught.value)


def test_a_misspelt_reason_for_censoring_is_not_left_to_compete_in_silence():
    coding = {"cause": "death", "censored": ["alive", "transplnt"]}
    with pytest.warns(jm.JaxmestWarning, match="Did you mean 'transplant'"):
        fit = jm.survival(WORDS, time="time_cr", event="end", times=2, **coding, **CURVES)
    assert "Risks of cause death, with transplant competing." in fit.notes


@pytest.mark.parametrize("name", ["CNSR", "OS_CNSR", "censored", "isCensored", "cens1", "alive"])
def test_an_event_named_for_censoring(name):
    frame = DATA.rename(columns={"event": name})
    with pytest.warns(jm.JaxmestWarning, match=f"'{name}' is named as if.*censored=1"):
        doubted = jm.cox(frame, "a", time="time", event=name)
    assert_same(doubted, jm.cox(frame, "a", time="time", event=name, censored=0))


@pytest.mark.parametrize("name", ["uncensored", "not_censored", "census", "discharged_alive"])
def test_other_names_are_taken_as_they_are(name):
    fit = jm.cox(DATA.rename(columns={"event": name}), "a", time="time", event=name)
    assert fit.n_events == DATA["event"].sum()


@pytest.mark.parametrize("event", ["event_tied", "event_tied != 0"])
def test_zeros_of_a_sas_transport_file(event):
    frame = DATA.assign(time_tied=DATA["time_tied"] - 1.0, event_tied=1.0 * DATA["event_tied"])
    read = frame.replace({x: {0: 5.397605346934028e-79} for x in TIED.values()})
    options = {"time": "time_tied", "event": event, "times": [0, 2], **CURVES}
    assert_same(jm.survival(read, **options), jm.survival(frame, **options))


def spells(origin, dtype):
    """Whole days of follow-up, held as years on a scale that starts near `origin`."""
    days = np.ceil(DATA["time"] * 3)
    start = origin + np.random.default_rng(0).uniform(-20, 20, len(DATA))
    frame = DATA.assign(days=days, start=start, end=start + days / 365.25)
    frame = frame.astype({"start": dtype, "end": dtype})
    return frame.assign(years=frame["end"] - frame["start"])


@pytest.mark.parametrize(("origin", "dtype"), [(60, float), (2000, float), (60, "float32")])
@pytest.mark.parametrize(
    ("time", "day"),
    [("end - start", 1 / 365.25), ("years", 1 / 365.25), ("(end - start) * 365.25", 1)],
)
def test_ties_that_subtraction_broke(origin, dtype, time, day):
    frame = spells(origin, dtype)
    exact = {"time": "days", "event": "event"}
    assert_same(jm.cox(frame, "a", time=time, event="event"), jm.cox(frame, "a", **exact))
    found = jm.survival(frame, time=time, event="event", times=[3 * day, 9 * day], **CURVES)
    assert_same(found, jm.survival(frame, **exact, times=[3, 9], **CURVES))


@pytest.mark.parametrize("types", [["float32"], ["float32", "float64"], ["float32", "Float32"]])
def test_events_at_a_time_that_single_precision_rounds(types):
    tenths = DATA["time_tied"] / 10
    for dtype in types:
        tenths = tenths.astype(dtype)
    frame, last = DATA.assign(tenths=tenths), DATA.groupby("a")["time_tied"].max().min()
    fit = jm.survival(frame, time="tenths", event="event_tied", times=0.1, **CURVES)
    exact = jm.survival(frame, **TIED, times=[1, 3, 7, last], **CURVES)
    assert_same(fit.at([0.1, 0.3, 0.7, last / 10]), exact)


def test_entry_and_exit_in_different_precisions():
    frame = DATA.assign(start=(DATA.index % 4) % DATA["time_tied"])
    frame = frame.assign(first=frame["start"] / 10, last=(frame["time_tied"] / 10).astype("f4"))
    fit = jm.cox(frame, TERMS, time="last", entry="first", event="event_tied")
    assert_same(fit, jm.cox(frame, TERMS, **TIED, entry="start"))


@pytest.mark.parametrize(
    "scale",
    [
        lambda rank: 1.6e9 + rank / 10,
        lambda rank: np.exp(-rank.max() / 20 + rank / 20),
        lambda rank: np.exp(-rank.max() / 20 + rank / 20).astype("f4"),
        lambda rank: (rank // 2 + rank % 2 / 1000).astype("f4") / 8,
    ],
)
def test_close_times_that_differ_stay_apart(scale):
    frame = DATA.assign(rank=DATA["time"].rank(method="first"))
    fit = jm.cox(frame.assign(t=scale(frame["rank"])), TERMS, time="t", event="event")
    assert_same(fit, jm.cox(frame, TERMS, time="rank", event="event"))


def test_an_entry_just_before_the_exit_is_kept():
    frame = DATA.assign(start=np.where(DATA.index % 9, 0, DATA["time_tied"] - 1e-9))
    fit = jm.cox(frame, "a", **TIED, entry="start")
    assert_same(
        fit, jm.cox(frame.assign(start=np.floor(frame["start"])), "a", **TIED, entry="start")
    )


@rests_on_few_units
def test_the_dot_leaves_out_what_other_options_read():
    frame = DATA[["a", "x1", "time", "event", "w", "clinic", "v"]].assign(
        start=DATA.index % 5 / 1e4
    )
    options = {"time": "time / 12", "event": "event == 1", "weights": "w", "cluster": "clinic"}
    stratified = {**options, "entry": "start / 12", "baseline_strata": "v"}
    assert jm.cox(frame, ".", **stratified).names == ["a", "x1"]
    assert jm.cox(frame, ". + start", **stratified).names == ["a", "x1", "start"]
    frame, options = frame.drop(columns=["v", "start"]), {**options, "times": 0.25}
    for models, spelt in (
        ({"propensity": "~ .", "estimator": "ipw"}, {"propensity": "~ x1"}),
        ({"outcome": ".", "estimator": "gcomp"}, {"outcome": "a + x1"}),
    ):
        fit = jm.survival(frame, **options, treatment="a", **models)
        assert_same(fit, jm.survival(frame, **options, treatment="a", **models | spelt))


def test_context_serves_the_follow_up_and_the_formulas():
    context = {"died": 1, "half": lambda x: x / 2}
    fit = jm.cox(DATA, "half(a)", time="half(time)", event="event == died", context=context)
    assert_allclose(fit.theta, 2 * jm.cox(DATA, "a", time="time", event="event").theta)


def test_dates_that_are_serial_numbers():
    frame = DATA.assign(start=45000, end=45000 + DATA["time_tied"], day=pd.Timestamp(2023, 3, 15))
    for time in ("(end - start).dt.days", "(end - day).dt.days"):
        with pytest.raises(jm.DataError, match="serial dates"):
            jm.cox(frame, "a", time=time, event="event_tied")
    fit = jm.cox(frame, TERMS, time="end - start", event="event_tied")
    assert_matches(fit, CASES["cox_efron"]["values"])
