"""The check of positivity covers the whole weight, and only what the estimand needs."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression

import jaxmest as jm
from tests.support import rests_on_few_units

MODELS = {"outcome": "y ~ a + z", "propensity": "a ~ z"}


def trial(n=600):
    rng = np.random.default_rng(0)
    z, a = rng.normal(size=n), rng.integers(2, size=n)
    frame = pd.DataFrame({"z": z, "a": a, "y": a + z + rng.normal(size=n), "u": rng.random(n)})
    return frame.assign(site=rng.choice(["b", "c", "d"], n))


def seldom_seen():
    frame = trial()
    return frame.assign(y=frame["y"].where(frame["u"] < expit(1 - 3 * frame["z"])))


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (jm.aipw, {}),
        (jm.tmle, {"propensity_bounds": (0.05, 0.95)}),
        (jm.aipw, {"outcome_learner": LinearRegression()}),
        (jm.drtmle, {"reduced": "glm", "correction": "one-step"}),
    ],
)
@rests_on_few_units
def test_a_small_chance_of_being_seen_warns_unless_it_is_bounded(estimator, options):
    options = MODELS | options | {"observed": "~ a + z"}
    with pytest.warns(jm.PositivityWarning, match="being seen.*observed_bounds"):
        raw = estimator(seldom_seen(), **options).predictions["observed"]
    fit = estimator(seldom_seen(), **options, observed_bounds=(0.1, 1))
    np.testing.assert_allclose(fit.predictions["observed"], raw.clip(0.1, 1))
    assert f"being seen moved to their bounds: {(raw < 0.1).sum()}" in repr(fit)


def test_observed_bounds_bound_the_weights():
    frame, options = seldom_seen(), {"outcome": "y", "treatment": "a", "propensity": 0.5}
    fit = jm.ipw(frame, **options, observed="~ z", observed_bounds=(0.2, 0.9))
    treated = frame.assign(w=1 / fit.predictions["observed"]).query("a == 1").dropna()
    assert fit.theta["mu1"] == pytest.approx(np.average(treated["y"], weights=treated["w"]))
    with pytest.raises(jm.DataError, match="observed= model"):
        jm.ipw(frame.dropna(), **options, observed_bounds=(0.2, 0.9))


def test_an_arm_that_is_wholly_seen_is_no_alarm():
    frame = trial()
    frame["y"] = frame["y"].mask((frame["a"] == 1) & (frame["u"] < 0.2))
    fit = jm.aipw(frame, **MODELS, observed="~ a + z")
    np.testing.assert_allclose(fit.predictions["observed"][frame["a"] == 0], 1, atol=1e-6)


def test_a_level_in_which_nobody_is_seen_is_named():
    frame = trial()
    frame["y"] = frame["y"].mask((frame["site"] == "b") | (frame["u"] < 0.2))
    with pytest.warns(jm.PositivityWarning, match="where site is 'b', no outcome was seen"):
        jm.aipw(frame, **MODELS, observed="~ site")


@pytest.mark.parametrize("level", ["a", "e"])
def test_a_level_of_controls_matters_only_to_the_estimands_that_need_it(level):
    frame, options = trial(), {"outcome": "y", "propensity": "a ~ z + site"}
    frame.loc[frame.index[frame["a"] == 0][:12], "site"] = level
    for estimand in ("att", "ato"):
        without = jm.ipw(frame[frame["site"] != level], **options, estimand=estimand)
        fit = jm.ipw(frame, **options, estimand=estimand)
        assert fit.theta[estimand] == pytest.approx(without.theta[estimand], rel=1e-6)
        assert fit.se[estimand] == pytest.approx(without.se[estimand], rel=1e-5)
    for estimand in ("ate", "atc"):
        with pytest.warns(jm.PositivityWarning, match=f"where site is '{level}'") as caught:
            jm.ipw(frame, **options, estimand=estimand)
        assert "T.c" not in str(caught[0].message)


def test_the_att_allows_most_rows_to_be_controls_only():
    frame = trial()
    frame["a"] *= frame["site"] == "d"
    fit = jm.ipw(frame, outcome="y", propensity="a ~ site", estimand="att")
    means = frame[frame["site"] == "d"].groupby("a")["y"].mean()
    assert fit.theta["att"] == pytest.approx(means[1] - means[0], rel=1e-6)
    with pytest.raises(jm.SeparationError, match="perfectly predicted"):
        jm.ipw(frame, outcome="y", propensity="a ~ site")


def test_an_arm_in_which_nobody_is_censored_is_no_alarm():
    frame = trial().assign(c=lambda x: 1 * ((x["a"] == 1) & (x["u"] < 0.2)))
    models = {"propensity": ["a ~ z"], "outcome": ["y ~ a + z"], "censoring": ["c ~ a"]}
    fit = jm.longitudinal(frame, **models, regimens={"1": [1], "0": [0]}, outcome_link="identity")
    point = jm.tmle(frame.assign(y=frame["y"].mask(frame["c"] == 1)), **MODELS, observed="~ a")
    assert fit.theta["1 - 0"] == pytest.approx(point.theta["ate"], rel=1e-7)
