"""Solving again from the root gives what a new fit would."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxmest as jm
from jaxmest.inference.solve.refitting import refit, refit_many

RNG = np.random.default_rng(0)
STUDY = pd.DataFrame({"x": RNG.normal(3, 1, 300), "w": RNG.uniform(0.5, 2, 300)})
STUDY["z"] = RNG.normal(STUDY["x"])
STUDY["y"] = RNG.poisson(np.exp(0.3 * STUDY["x"] - 0.1 * STUDY["z"]))


@pytest.fixture(scope="module")
def solved():
    return jm.glm(STUDY, "y ~ x + z", family="poisson")._solved("refit")


def peer(formula, **options):
    model = smf.glm(formula, STUDY, family=sm.families.Poisson(), **options)
    return model.fit(tol=1e-12).params.to_numpy()


def test_other_weights_one_or_many_at_a_time(solved):
    weights = np.array([STUDY["w"], STUDY["w"] ** 2])
    expected = [peer("y ~ x + z", var_weights=x) for x in weights]
    assert_allclose(refit(solved, weights=weights[0]).theta, expected[0], rtol=1e-7)
    assert_allclose(refit_many(solved, weights.__getitem__, 2), expected, rtol=1e-7)


def test_a_held_coefficient_is_an_offset(solved):
    held, offset, w = refit(solved, fixed={1: 0.2}), 0.2 * STUDY["x"], STUDY["w"].to_numpy()
    assert_allclose(held.theta, np.insert(peer("y ~ z", offset=offset), 1, 0.2), rtol=1e-7)
    expected = np.insert(peer("y ~ z", offset=offset, var_weights=w), 1, 0.2)
    assert_allclose(refit(solved, weights=w, fixed={1: 0.2}).theta, expected, rtol=1e-7)
    assert_allclose(refit_many(held, lambda _: w, 1), [expected], rtol=1e-7)


def test_a_held_mean_gives_the_variance_about_it():
    def psi(theta, x):
        return {"mean": x - theta["mean"], "var": (x - theta["mean"]) ** 2 - theta["var"]}

    fit = jm.mestimate(psi, {"mean": 0.0, "var": 1.0}, STUDY["x"].to_numpy())
    held = refit(fit._solved("refit"), fixed={0: 1.0})
    assert_allclose(held.theta, [1, np.mean((STUDY["x"] - 1) ** 2)])


def test_a_cox_coefficient_cannot_be_held():
    fit = jm.cox(STUDY.assign(event=STUDY["y"] > 0), "x + z", time="w", event="event")
    with pytest.raises(jm.DataError, match="cannot be held"):
        refit(fit._solved("refit"), fixed={0: 0.0})
