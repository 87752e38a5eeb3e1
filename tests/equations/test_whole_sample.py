"""A user's equations of the whole sample."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmest as jm
from jaxmest.equations import whole_sample
from tests.support import rests_on_few_units

RNG = np.random.default_rng(0)
X = np.c_[np.ones(90), RNG.normal(size=90)]
DATA = {"x": X, "y": 1.0 * (RNG.random(90) < 1 / (1 + np.exp(-X[:, 1]))), "z": RNG.normal(size=90)}
SAMPLINGS = [
    {"weights": RNG.random(90) * (np.arange(90) > 3), "cluster": np.arange(90) % 11},
    {"frequency": np.arange(90) % 3},
]


def logistic(beta, obs):
    return (obs["y"] - jax.nn.sigmoid(obs["x"] @ beta)) * obs["x"]


@whole_sample
def summed_logistic(beta, data, w):
    return (w * (data["y"] - jax.nn.sigmoid(data["x"] @ beta))) @ data["x"]


@pytest.mark.parametrize("sampling", SAMPLINGS)
@rests_on_few_units
def test_a_sum_over_rows_is_a_special_case(sampling, both_ways):
    whole, by_row = (jm.mestimate(x, [0, 0], DATA, **sampling) for x in (summed_logistic, logistic))
    assert_allclose(whole.summary(), by_row.summary(), rtol=1e-9)
    assert_allclose(whole.influence(), by_row.influence(), atol=1e-9)


def test_the_bootstrap_draws_the_same_weights():
    fits = (jm.mestimate(psi, [0, 0], DATA) for psi in (summed_logistic, logistic))
    assert_allclose(*(fit.with_variance("bootstrap", draws=8).draws for fit in fits), rtol=1e-7)


def test_the_area_under_the_curve_has_delongs_variance():
    @whole_sample
    def area(theta, data, w):
        cases, others, score = w * data["y"], w * (1 - data["y"]), data["x"][:, 1]
        below = jax.lax.map(lambda own: others @ (score < own), score, batch_size=16)
        return cases @ below / (cases.sum() * others.sum()) - theta

    wins = X[DATA["y"] == 1, 1, None] > X[DATA["y"] == 0, 1]
    variance = sum(wins.mean(axis).var() / wins.shape[1 - axis] for axis in (0, 1))
    fit = jm.mestimate(area, 0.5, DATA)
    assert_allclose([fit.theta, fit.se**2], [wins.mean(), variance])


def test_a_stack_mixes_the_two_kinds():
    def stack(risk):
        return {
            "model": jm.equations.glm(design="x", response="y", family="binomial"),
            "scale": lambda theta, obs: 0 * obs["z"] + theta["scale"],
            "mean": jm.equations.mean("z").weighted(
                lambda theta, obs: jnp.exp(theta["model"][1] * obs["y"])
            ),
            "risk": risk,
            "later": lambda theta, obs: obs["z"] * theta["risk"] - theta["later"],
            "odds": lambda theta, obs: theta["risk"] / (1 - theta["risk"]) - theta["odds"],
        }

    def risk(theta, data):
        return jax.nn.sigmoid(theta["scale"] * data["x"] @ theta["model"])

    start = {"scale": 2.0, "risk": 0.5, "later": 0.0, "odds": 1.0}
    whole, by_row = (
        jm.mestimate(stack(member), start, DATA, fixed="scale").with_variance("hc1")
        for member in (
            whole_sample(lambda theta, data, w: w @ risk(theta, data) - theta["risk"]),
            lambda theta, obs: risk(theta, obs) - theta["risk"],
        )
    )
    assert_allclose(whole.vcov, by_row.vcov, atol=1e-12)


def test_many_directions_are_taken_a_few_at_a_time(monkeypatch):
    monkeypatch.setattr("jaxmest.engine.sources.whole_sample._MOST_NUMBERS", 2 * 89)
    data = {"x": np.c_[X, DATA["z"]][:89], "y": DATA["y"][:89]}
    whole, by_row = (jm.mestimate(psi, [0, 0, 0], data) for psi in (summed_logistic, logistic))
    assert_allclose(whole.vcov, by_row.vcov, rtol=1e-9)


def test_refusals_say_why():
    with pytest.raises(jm.DataError, match="no value for one row"):
        jm.solve(summed_logistic, [0, 0], DATA)
    with pytest.raises(jm.DataError, match="no value for one row"):
        jm.mestimate(lambda beta, obs: summed_logistic(beta, obs), [0, 0], DATA)
    with pytest.raises(jm.DataError, match=r"psi\(theta, data, weights\)"):
        jm.mestimate(whole_sample(logistic), [0, 0], DATA)
    with pytest.raises(jm.DataError, match="not finite in row 5"):
        jm.mestimate(summed_logistic, [0, 0], DATA | {"y": np.where(np.arange(90) == 5, np.nan, 1)})
    with pytest.raises(jm.DataError, match="never reads its weights"):
        jm.mestimate(whole_sample(lambda mean, data, w: data["z"].mean() - mean), 0.0, DATA)
    betainc = jax.scipy.special.betainc
    with pytest.raises(jm.DataError, match="cannot differentiate"):
        jm.mestimate(whole_sample(lambda x, data, w: betainc(w @ data["y"], 1, 0.5) - x), 0.0, DATA)
    with pytest.raises(jm.ConvergenceError):
        jm.mestimate(whole_sample(lambda x, data, w: w @ jnp.exp(data["z"] + x) + 1), 0.0, DATA)


def test_a_column_of_labels_can_be_compared_with_one():
    @whole_sample
    def mean_of_treated(mu, data, w):
        treated = w * (data["arm"] == "treated")
        return treated @ data["z"] / treated.sum() - mu

    data = {"z": DATA["z"], "arm": np.where(DATA["y"] == 1, "treated", "control")}
    z, fit = DATA["z"][DATA["y"] == 1], jm.mestimate(mean_of_treated, 0.0, data)
    assert_allclose([fit.theta, fit.se], [z.mean(), z.std() / np.sqrt(len(z))], rtol=1e-9)
