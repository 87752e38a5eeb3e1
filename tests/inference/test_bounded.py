"""Intervals for risks that stay within 0 and 1."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import jaxmest as jm
from jaxmest.cli import main

ENDS, SIGNS = ["lower", "upper"], np.array([-1, 1])
ROWS = np.arange(800)
# The treated have 6 events and the controls 20, so only the widest intervals pass zero.
TRIAL = pd.DataFrame({"a": ROWS % 2, "y": 1 * (np.where(ROWS % 2, 12, 40) > ROWS)})
TRIAL = TRIAL.assign(t=np.where(TRIAL["y"], (ROWS + 1) / 50, 1), x=np.sin(ROWS))
WIDE = 0.999


def weighted(df=TRIAL, **options):
    return jm.ipw(df, outcome="y", propensity="a ~ 1", **options)


def curves(df=TRIAL):
    return jm.survival(df, time="t", event="y", times=1, estimator="ipw", propensity="a ~ 1")


def regimens(df=TRIAL):
    both = {"always": [1], "never": [0]}
    return jm.longitudinal(df, propensity=["a ~ 1"], outcome="y", regimens=both, estimator="ipw")


def on_logit_scale(risk, se, critical):
    return expit(logit(risk) + SIGNS * critical * se / (risk * (1 - risk)))


def test_a_risk_has_the_interval_of_a_logistic_regression(tmp_path):
    risk = 6 / 400
    expected = on_logit_scale(risk, np.sqrt(risk * (1 - risk) / 400), stats.norm.ppf(0.9995))
    weighted().save(tmp_path / "fit.json")
    linear = jm.gcomp(TRIAL, outcome="y ~ a", treatment="a", family="gaussian")
    for fit in (weighted(), jm.load(tmp_path / "fit.json"), regimens(), linear):
        plain, bounded = fit.summary(WIDE), fit.summary(WIDE, bounded=True)
        assert plain["lower"].iloc[0] < 0
        assert_allclose(bounded[ENDS].iloc[0], expected, 1e-7)
        assert bounded[2:].equals(plain[2:])
        assert bounded.drop(columns=ENDS).equals(plain.drop(columns=ENDS))


def test_a_curve_has_the_log_log_interval_of_scipy():
    treated = TRIAL[TRIAL["a"] == 1]
    sample = stats.CensoredData.right_censored(treated["t"], treated["y"] == 0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        low, high = stats.ecdf(sample).sf.confidence_interval(method="log-log")
    found = curves().risks(bounded=True).loc[("treated", 1), ENDS]
    assert_allclose(found, [1 - high.evaluate(0.9), 1 - low.evaluate(0.9)], 1e-7)


@pytest.mark.parametrize(
    ("family", "link"), [("binomial", "identity"), ("binomial", "log"), ("poisson", "log")]
)
def test_predictions_under_any_link_agree_in_a_saturated_model(family, link):
    df, rows = TRIAL.assign(y=1 - TRIAL["y"]), {"a": [0, 1]}
    found = jm.glm(df, "y ~ a", family=family, link=link).predict(rows)
    expected = jm.glm(df, "y ~ a", family="binomial").predict(rows)
    assert found.summary(WIDE)["upper"].max() > 1
    assert_allclose(found.summary(WIDE, bounded=True)[ENDS], expected.summary(WIDE)[ENDS], 1e-7)
    assert expected.summary(bounded=True).equals(expected.summary())


@pytest.mark.parametrize("make", [weighted, regimens])
def test_a_pooled_risk_keeps_its_degrees_of_freedom(make):
    pooled = jm.pool([make(TRIAL.assign(y=TRIAL["y"] | (last < ROWS))) for last in (791, 795, 799)])
    risk, se = pooled.summary().iloc[0][["estimate", "se"]]
    expected = on_logit_scale(risk, se, stats.t.ppf(0.975, pooled.degrees_of_freedom.iloc[0]))
    assert_allclose(pooled.summary(bounded=True)[ENDS].iloc[0], expected)


def test_simultaneous_and_percentile_intervals_are_bounded_too():
    fit = weighted()
    risk, se, _, upper, _ = fit.summary(simultaneous=True).loc["mu1"]
    found = fit.summary(simultaneous=True, bounded=True).loc["mu1", ENDS]
    assert_allclose(found, on_logit_scale(risk, se, (upper - risk) / se))
    drawn = fit.with_variance("bootstrap", draws=20, interval="percentile")
    plain, bounded = (drawn.summary(1 - 1e-9, bounded=x).loc["mu1", ENDS] for x in (False, True))
    assert plain["lower"] < 0 and bounded.tolist() == [0, plain["upper"]]


@given(risk=st.floats(-0.1, 1.1), spread=st.floats(1e-3, 30))
def test_any_estimate_has_an_interval_in_range_that_mirrors_its_complements(risk, spread):
    fit = jm.glm({"y": risk + spread * np.resize([-1, 1], 100)}, "y ~ 1")
    both = fit.transform(lambda mean: {"risk": mean[0], "rest": 1 - mean[0]})
    (lower, upper), other = both.summary(bounded=["risk", "rest"])[ENDS].to_numpy()
    assert 0 <= lower <= np.clip(fit.theta[0], 0, 1) <= upper <= 1 and lower < upper
    assert upper - lower < 12 * fit.se[0]
    assert_allclose(1 - other, [upper, lower], atol=1e-9)


def test_other_outcomes_are_left_alone_and_unknown_rows_must_be_named():
    fit = jm.ipw(TRIAL, outcome="x", propensity="a ~ 1")
    assert fit.summary(bounded=True).equals(fit.summary()) and "bounded" not in repr(fit)
    own = jm.mestimate(lambda risk, y: y - risk, 0.0, TRIAL["y"][1::2].to_numpy())
    with pytest.warns(jm.JaxmestWarning, match="cannot tell which of its rows are risks"):
        own.summary(WIDE, bounded=True)
    expected = weighted().summary(bounded=True).loc[["mu1"]]
    assert_allclose(own.summary(bounded="theta"), expected, 1e-7)
    with pytest.raises(jm.DataError, match="bounded names 'thetas'"):
        own.summary(bounded="thetas")


@pytest.mark.filterwarnings("ignore::jaxmest.JaxmestWarning")
@pytest.mark.parametrize("make", [weighted, curves, regimens])
def test_a_printed_fit_points_to_them_when_it_matters_and_pictures_use_them(make):
    assert "bounded" not in repr(make())
    fit = make(TRIAL[8:])
    assert "summary(bounded=True)" in repr(fit) and "bounded" in repr(jm.pool([fit, fit]))
    plt.switch_backend("agg")
    drawn = jm.plot.estimates(fit).collections[0].get_segments()[0][:, 0]
    assert_allclose(drawn, fit.summary(bounded=True)[ENDS].iloc[0])
    if make is curves:
        bands = jm.plot.risk(fit).collections
        assert min(band.get_paths()[0].vertices[:, 1].min() for band in bands) == 0
    plt.close("all")


def test_the_command_points_to_its_own_flag(tmp_path, capsys):
    TRIAL.to_csv(file := tmp_path / "trial.csv", index=False)
    command = ["ate", str(file), "--estimator=ipw", "--outcome=y", "--propensity=a ~ 1"]
    assert not main([*command, f"--level={WIDE}"])
    assert "Those of --bounded cannot" in capsys.readouterr().out
    assert not main([*command, f"--level={WIDE}", "--bounded"])
    shown, expected = capsys.readouterr().out, weighted().summary(WIDE, bounded=True)
    assert f"{expected['lower']['mu1']:.4g}" in shown and "leaves" not in shown
