"""A bootstrap draw gets the rescue that a single fit has."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmest as jm
from tests.support import rests_on_few_units

pytestmark = pytest.mark.usefixtures("both_branches")


def resampled(frame, draws):
    """The rows of each draw, which depend on the seed and the draw's number alone."""
    for number in range(draws):
        yield frame.iloc[np.random.default_rng([0, number]).integers(len(frame), size=len(frame))]


def with_rare_level(study):
    return study.assign(site=np.where(study.index < 2, "rare", np.where(study.v, "b", "c")))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [jm.aipw, jm.tmle, "longitudinal"])
@rests_on_few_units
def test_a_draw_with_no_events_in_an_arm_has_a_risk_of_zero(estimator):
    frame = pd.DataFrame({"a": np.repeat([1, 0], 300), "y": 0})
    frame.loc[[0, *range(300, 320)], "y"] = 1
    if estimator == "longitudinal":
        regimens = {"mu1": [1], "mu0": [0]}
        fit = jm.longitudinal(frame, outcome=["y ~ a"], propensity=["a ~ 1"], regimens=regimens)
    else:
        fit = estimator(frame, outcome="y ~ a", propensity="a ~ 1")
    boot = fit.with_variance("bootstrap", draws=200, interval="percentile")
    expected = np.array([rows.groupby("a")["y"].mean()[[1, 0]] for rows in resampled(frame, 200)])
    assert boot.failed_draws == 0
    assert_allclose(boot.draws[["mu1", "mu0"]], expected, atol=1e-6)
    assert boot.se["mu1"] == pytest.approx(expected[:, 0].std(ddof=1), rel=1e-4)
    if estimator != "longitudinal":
        ends = np.percentile(expected[:, 0] / expected[:, 1], [2.5, 97.5])
        assert_allclose(boot.summary().loc["risk_ratio", ["lower", "upper"]], ends, 1e-2, 1e-4)


def test_a_draw_that_lacks_a_level_keeps_its_effect(study):
    frame, options = with_rare_level(study), {"outcome": "y ~ a + z + site", "treatment": "a"}
    boot = jm.gcomp(frame, **options).with_variance("bootstrap", draws=30)
    expected = [jm.gcomp(rows, **options).theta["ate"] for rows in resampled(frame, 30)]
    assert_allclose(boot.draws["ate"], expected, rtol=1e-6)
    assert boot.draws["outcome[site[T.rare]]"].isna().any()
    assert boot.failed_draws == 0


@rests_on_few_units
def test_a_glm_keeps_the_coefficients_that_a_draw_determines(study):
    frame = with_rare_level(study)
    with pytest.warns(jm.JaxmestWarning, match=r"no estimate of 'site\[T.rare\]'.*biased"):
        boot = jm.glm(frame, "y ~ z + site").with_variance("bootstrap", draws=30)
    expected = [jm.glm(x, "y ~ z + site").summary()["estimate"] for x in resampled(frame, 30)]
    expected = pd.DataFrame(expected)[boot.names]
    assert_allclose(boot.draws, expected, rtol=1e-6)
    assert_allclose(boot.se, expected.std(), rtol=1e-6)


def test_draws_that_leave_the_effect_open_are_counted_as_a_bias(study):
    is_rare = (study.groupby("a").cumcount() < 2) | ((study["a"] == 0) & (study.index < 40))
    frame = study.assign(site=np.where(is_rare, "rare", "common"))
    with pytest.warns(jm.JaxmestWarning, match="the interval is biased"):
        boot = jm.gcomp(frame, outcome="y ~ a*site", treatment="a").with_variance(
            "bootstrap", draws=60
        )
    lacking = [not ((x["site"] == "rare") & (x["a"] == 1)).any() for x in resampled(frame, 60)]
    assert boot.draws["ate"].isna().tolist() == lacking


@pytest.mark.parametrize("kind", ["bootstrap", "targeting-bootstrap"])
def test_draws_have_a_limit(study, kind):
    with pytest.raises(jm.DataError, match="limited to 1,000,000"):
        jm.tmle(study, outcome="y ~ a", propensity="a ~ z").with_variance(kind, draws=10**12)


@rests_on_few_units
def test_interpreted_draws_are_the_compiled_ones(study, compiles):
    study["level"] = np.arange(len(study)) < 2
    draws = []
    for jit in (False, True):
        fit = jm.glm(study, "y ~ z + level", jit=jit)
        with pytest.warns(jm.JaxmestWarning, match="no estimate of"):
            draws.append(fit.with_variance("bootstrap", draws=30).draws)
        assert bool(compiles) == jit
    assert draws[0].isna().any(axis=None)
    assert_allclose(*draws, rtol=1e-7)
