"""Generated follow-up, with skewed and extreme covariates, against a loop over the risk sets."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmest as jm
from tests.generated.risk_sets import standardized_risk, step_and_se
from tests.support import rests_on_few_units, slow_except
from tests.survival_support import assert_same

pytestmark = rests_on_few_units
N, TERMS = 240, ["x", "a"]
COLUMNS = {"time": "stop", "event": "event"}
SEEDS, TIES = st.integers(0, 2**20), st.sampled_from(["efron", "breslow"])


def cohort(seed, largest, *, sites=1, has_entry=False, width=1):
    """The true coefficient of x is 1, so `largest` is about the most extreme log hazard ratio."""
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 0.8, N)
    x[:3] = largest * np.array([1, *rng.uniform(0.2, 1, 2)])
    a = 1 * (rng.random(N) < 0.3 + 0.3 * (x > 1))
    death, lost = np.log(rng.exponential(size=(2, N))) - [x + a / 2, np.zeros(N)]
    stop = np.ceil(pd.Series(np.minimum(death, lost)).rank() / width)
    frame = pd.DataFrame({"x": x, "a": a, "stop": stop, "event": 1 * (death < lost)})
    frame.loc[:2, "stop"] = frame["x"][:3].rank() * -0.25 + 1 if largest > 0 else stop[:3]
    frame = frame.assign(start=0.0, site=rng.integers(sites, size=N), w=rng.uniform(0.5, 2, N))
    if has_entry:
        frame["start"] = np.floor(frame["stop"] * rng.random(N)) * rng.integers(2, size=N)
        if largest > 0:  # it comes and goes in the midst of the others' follow-up
            frame.loc[0, ["start", "stop"]] = stop.median() // 1 + np.array([0.25, 0.5])
    return frame.assign(id=frame.index).sample(frac=1, random_state=seed)


def split(frame, seed):
    """Each row cut at up to three times of its own."""
    rng = np.random.default_rng(seed)
    for _ in range(2):
        cut = frame["start"] + rng.uniform(0.1, 0.9, len(frame)) * (frame["stop"] - frame["start"])
        cut = cut.round(2)
        is_cut = (frame["event"] == 0) | (rng.random(len(frame)) < 0.3)
        is_cut &= (frame["start"] < cut) & (cut < frame["stop"])
        earlier = frame.assign(stop=cut, event=0)[is_cut]
        later = frame.assign(start=cut.where(is_cut, frame["start"]))
        frame = pd.concat([later, earlier], ignore_index=True)
    return frame.sample(frac=1, random_state=seed)


def check(fit, frame, ties):
    step, se = step_and_se(frame, TERMS, fit.theta, ties)
    assert_allclose(step / se, 0, atol=1e-7)
    assert_allclose(fit.se, se, rtol=1e-7)


DESIGNS = [(3, True), (1, False), (3, False), (1, True)]


@pytest.mark.parametrize(("sites", "has_entry"), slow_except(DESIGNS, 0, 1))
@settings(max_examples=3)
@given(
    seed=SEEDS, largest=st.sampled_from([45, 500, -300, 130, 8]), ties=TIES, width=st.integers(1, 4)
)
def test_extreme_hazards_in_any_order_of_rows(sites, has_entry, seed, largest, ties, width):
    frame = cohort(seed, largest, sites=sites, has_entry=has_entry, width=width)
    options = {"entry": "start" if has_entry else None, "baseline_strata": "site", "ties": ties}
    for rows in (frame, frame.sort_values("site", ascending=False)):
        check(jm.cox(rows, "x + a", **COLUMNS, **options, weights="w", jit=False), frame, ties)


@pytest.mark.slow
def test_extreme_hazards_compiled_and_resampled():
    frame = cohort(0, 500, sites=3, has_entry=True)
    options = {"entry": "start", "baseline_strata": "site", "weights": "w"}
    fit = jm.cox(frame, "x + a", **COLUMNS, **options, jit=True)
    check(fit, frame, "efron")
    assert_allclose(fit.with_variance("bootstrap", draws=100).se, fit.se, rtol=0.3)


def test_a_hazard_beyond_all_range_is_not_called_separation():
    frame = cohort(0, 9999).sort_index()
    with pytest.raises(jm.DataError, match=r"covariates of row 0 .* missing value"):
        jm.cox(frame, "x + a", **COLUMNS, jit=False)


def test_weights_that_range_widely():
    frame = cohort(1, 3, sites=3, has_entry=True)
    frame["w"] *= np.array([1, 1e-12, 1e-24])[frame["site"]]
    options = {**COLUMNS, "entry": "start", "weights": "w"}
    fit = jm.cox(frame, "x + a", **options, baseline_strata="site")
    check(fit, frame, "efron")


@pytest.mark.parametrize("site", range(3))
def test_a_row_that_is_in_no_risk_set_may_hold_anything(site):
    frame = cohort(2, 3, sites=3)
    idle = frame[:1].assign(x=99999, stop=0, event=0, site=site)
    fit = jm.cox(pd.concat([frame, idle]), "x + a", **COLUMNS, baseline_strata="site", weights="w")
    check(fit, frame, "efron")


@settings(max_examples=4)
@given(seed=SEEDS, ties=TIES, has_entry=st.booleans(), people=st.sampled_from(["cluster", "id"]))
@pytest.mark.parametrize("propensity", [None, "a ~ bs(log(x), df=4)"])
def test_splitting_follow_up_changes_nothing(propensity, seed, ties, has_entry, people):
    frame = cohort(seed, 4, sites=2, has_entry=has_entry, width=3)
    options = {**COLUMNS, "entry": "start", "baseline_strata": "site", "weights": "w"}
    options |= {"ties": ties, "propensity": propensity, "jit": False}
    options |= {"propensity_bounds": propensity and (0.05, 0.95)}
    whole = jm.cox(frame, "a", **options, id="id")
    fit = jm.cox(split(frame, seed), "a", **options, **{people: "id"})
    assert_same(fit, whole)
    for name, table in whole.nuisance.items():
        pd.testing.assert_frame_equal(fit.nuisance[name], table, rtol=1e-6)


@settings(max_examples=4)
@given(seed=SEEDS, largest=st.sampled_from([400, 45, -400]))
def test_standardised_risks_under_extreme_hazards(seed, largest):
    frame = cohort(seed, largest)
    options = {"estimator": "gcomp", "treatment": "a", "weights": "w", "jit": False}
    fit = jm.survival(frame, **COLUMNS, times=100, outcome="x + a", **options)
    beta = fit.nuisance["outcome"]
    step, se = step_and_se(frame, TERMS, beta["estimate"].to_numpy(), "breslow")
    assert_allclose(step / se, 0, atol=1e-7)
    assert_allclose(beta["se"], se, rtol=1e-7)
    expected = [standardized_risk(frame, TERMS, beta["estimate"], 100, arm) for arm in (1, 0)]
    assert_allclose(fit.risks()["estimate"], expected, rtol=1e-8)


@pytest.mark.parametrize("estimator", slow_except(["gcomp", "aipw"], "aipw"))
@pytest.mark.parametrize("causes", slow_except([1, 2], 0))
def test_risks_do_not_depend_on_how_far_out_a_certain_event_is(estimator, causes):
    """A row that has the first event leaves the same mark however large its hazard of it."""
    frame = cohort(3, 3)
    frame["event"] *= 1 + frame["id"] % causes
    options = {"estimator": estimator, "treatment": "a", "outcome": "x + a", "jit": False}
    options |= {"propensity": "a ~ 1", "censoring": "a"} if estimator == "aipw" else {}

    def fitted(x):
        rows = pd.concat([frame[:1].assign(x=x, stop=0.1, event=1, a=0), frame])
        return jm.survival(rows, **COLUMNS, cause=1, times=100, restricted_mean=100, **options)

    assert_same(fitted(550), fitted(150))
