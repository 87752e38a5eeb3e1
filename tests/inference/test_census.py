"""A stratum that was sampled whole has no sampling error, which is no cause for alarm."""

import numpy as np
import pandas as pd
import pytest

import jaxmest as jm

ROWS = np.arange(200)
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), columns=["x", "y"])
DATA = DATA.assign(stratum=ROWS % 2, unit=ROWS // 2 % 10, a=ROWS // 20 % 2)
HALF_A_CENSUS = {"strata": "stratum", "fpc": np.where(DATA["stratum"] == 0, 100, 1000)}


@pytest.mark.parametrize(
    "design", [{"fpc": 200}, {"strata": "stratum", "cluster": "unit", "fpc": 10}]
)
def test_a_census_has_a_variance_of_zero_and_no_warning(design):
    fit = jm.aipw(DATA, outcome="y ~ a + x", propensity="a ~ x", **design)
    for found in (fit, fit.with_variance("influence"), fit.with_variance("bootstrap", draws=3)):
        assert found.summary()["se"].tolist() == [0, 0, 0]
        assert not any("cannot give the variance of" in note for note in found.notes)


def test_an_estimate_of_a_stratum_that_was_sampled_whole():
    fit = jm.glm(DATA, "y ~ 0 + C(stratum)", **HALF_A_CENSUS)
    sampled = DATA["y"][DATA["stratum"] == 1]
    assert fit.se**2 == pytest.approx([0, (1 - 100 / 1000) * sampled.var() / 100])


@pytest.mark.parametrize("constant", [0.0, 0.3])
def test_a_constant_outcome_in_the_other_stratum_still_warns(constant):
    flat = DATA.assign(y=DATA["y"].where(DATA["stratum"] == 0, constant))
    with pytest.warns(jm.JaxmestWarning, match=r"variance of 'C\(stratum\)\[1\]': the scores"):
        jm.glm(flat, "y ~ 0 + C(stratum)", **HALF_A_CENSUS)
