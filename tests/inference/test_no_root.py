"""An equation with no root is told from a collinear one, and a failure keeps its last iterate."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmest as jm
from tests.support import slow_except

RNG = np.random.default_rng(0)
Y = RNG.normal(size=100)
Y -= Y.mean()

ROOTLESS = {
    "bowl": (lambda t, y: [t @ t + 1 + y, t[0] - t[1] + y], [1.0, 2.0]),
    "singular start": (lambda t, y: [t @ t + 1 + y, t[0] * t[1] + y], [0.0, 0.0]),
    "wave": (lambda t, y: [jnp.sin(t.sum()) + 2 + y, t[0] - t[1] + y], [0.0, 0.0]),
    "ceiling": (lambda t, y: [jnp.tanh(t.sum()) + 2 + y, t[0] - t[1] + y], [0.0, 0.0]),
}


@pytest.mark.parametrize("name", slow_except(ROOTLESS, "bowl", "singular start"))
def test_no_root_is_not_blamed_on_a_column(name, both_ways):
    with pytest.raises(jm.ConvergenceError, match="No root") as caught:
        jm.mestimate(*ROOTLESS[name], Y)
    assert not isinstance(caught.value, jm.IdentificationError)
    assert caught.value.theta.shape == (2,) and np.isfinite(caught.value.theta).all()


def test_equations_that_are_collinear_everywhere_are_still_named_so():
    with pytest.raises(jm.IdentificationError, match="collinear"):
        jm.mestimate(lambda t, y: jnp.exp(t.sum()) - np.array([2, 3]) + y, np.zeros(2), Y)


def test_the_last_iterate_is_shaped_like_the_start_and_is_where_the_search_ended():
    stack = {
        "mean": lambda t, y: y + 5 - t["mean"],
        "nearest": lambda t, y: (t["nearest"] - t["mean"]) ** 2 + 1 + y,
    }
    with pytest.raises(jm.ConvergenceError) as caught:
        jm.mestimate(stack, {"mean": 0.0, "nearest": 1.0}, Y)
    theta = pickle.loads(pickle.dumps(caught.value)).theta
    assert theta == pytest.approx({"mean": 5, "nearest": 5}, abs=1e-3)


def test_the_last_iterate_of_a_formula_is_on_the_scale_of_its_columns():
    dose = np.arange(100.0)
    with pytest.raises(jm.SeparationError) as caught:
        jm.glm(pd.DataFrame({"dose": dose, "y": dose > 70}), "y ~ dose", family="binomial")
    intercept, slope = caught.value.theta
    assert slope > 0 and 70 < -intercept / slope < 71


def test_moments_that_cannot_reach_zero():
    def moments(t, y):
        return [t @ t + 1 + y, t[0] - t[1] + y**3, t[0] - t[1] + jnp.sin(y)]

    with pytest.raises(jm.ConvergenceError, match="far from zero") as caught:
        jm.gmm(moments, [1.0, 2.0], Y)
    assert_allclose(caught.value.theta.sum(), 0, atol=1e-6)


def test_a_loss_without_a_minimum_says_where_it_went():
    with pytest.raises(jm.ConvergenceError) as caught:
        jm.minimize(lambda t, y: -((y - t["mean"]) ** 2), {"mean": 1.0}, Y)
    assert caught.value.theta["mean"] > 100
