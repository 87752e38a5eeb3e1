"""The examples of Stefanski and Boos (2002), against closed forms and delicatessen."""

import jax.numpy as jnp
import numpy as np
import pytest
from delicatessen import MEstimator
from delicatessen.estimating_equations import ee_robust_regression
from numpy.testing import assert_allclose

import jaxmest as jm
from tests.support import regression_data

pytestmark = pytest.mark.usefixtures("both_ways")

RNG = np.random.default_rng(1)
N = 200
Y = RNG.gamma(3, size=N)
X = Y / 2 + RNG.gamma(4, size=N)


def mean_and_variance(theta, y):
    return jnp.array([y - theta[0], (y - theta[0]) ** 2 - theta[1]])


def central(power):
    return np.mean((Y - Y.mean()) ** power)


def test_mean_and_variance():
    fit = jm.mestimate(mean_and_variance, [0, 1], Y)
    moments = [[central(2), central(3)], [central(3), central(4) - central(2) ** 2]]
    assert_allclose(fit.theta, [Y.mean(), Y.var()], rtol=1e-12)
    assert_allclose(fit.bread, np.eye(2), atol=1e-12)
    assert_allclose(fit.meat, moments, rtol=1e-10)
    assert_allclose(fit.vcov, np.array(moments) / N, rtol=1e-10)


def test_ratio_as_one_equation_and_as_a_stack():
    ratio = Y.mean() / X.mean()
    se = np.sqrt(np.mean((Y - ratio * X) ** 2) / N) / X.mean()
    data = {"x": X, "y": Y}
    alone = jm.mestimate(lambda theta, obs: obs["y"] - theta * obs["x"], 1, data)
    stack = {
        "y": lambda theta, obs: obs["y"] - theta["y"],
        "x": lambda theta, obs: obs["x"] - theta["x"],
        "ratio": lambda theta, obs: theta["y"] - theta["ratio"] * theta["x"],
    }
    stacked = jm.mestimate(stack, dict.fromkeys(stack, 0), data)
    assert (alone.theta, alone.se) == pytest.approx((ratio, se), rel=1e-10)
    assert (stacked.theta["ratio"], stacked.se["ratio"]) == pytest.approx((ratio, se), rel=1e-10)


def test_delta_method_by_stacking_and_by_transform():
    def psi(theta, y):
        extra = jnp.array([jnp.sqrt(theta[1]) - theta[2], jnp.log(theta[1]) - theta[3]])
        return jnp.concatenate([mean_and_variance(theta[:2], y), extra])

    se_variance = np.sqrt((central(4) - central(2) ** 2) / N)
    expected = [se_variance / (2 * Y.std()), se_variance / Y.var()]
    fit = jm.mestimate(psi, [1, 1, 1, 1], Y)
    derived = fit.transform(lambda theta: {"sd": jnp.sqrt(theta[1]), "log": jnp.log(theta[1])})
    assert_allclose(fit.se[2:], expected, rtol=1e-10)
    assert derived.names == ["sd", "log"]
    assert_allclose(derived.summary()["estimate"], [Y.std(), np.log(Y.var())], rtol=1e-12)
    assert_allclose(derived.vcov, fit.vcov[2:, 2:], rtol=1e-10)


def test_instrumental_variables():
    rng = np.random.default_rng(2)
    truth = rng.normal(size=N)
    z, x = (np.column_stack([np.ones(N), truth + rng.normal(size=N)]) for _ in range(2))
    y = 1 + 2 * truth + rng.normal(size=N)
    fit = jm.mestimate(lambda b, o: (o[0] - o[1] @ b) * o[2], np.zeros(2), (y, x, z))
    inverse = np.linalg.inv(z.T @ x)
    scores = z * (y - x @ inverse @ z.T @ y)[:, None]
    assert_allclose(fit.theta, inverse @ z.T @ y, rtol=1e-10)
    assert_allclose(fit.vcov, inverse @ scores.T @ scores @ inverse.T, rtol=1e-10)


def test_huber_regression():
    data = regression_data()

    def psi(beta, obs):
        return jnp.clip(obs["y"] - obs["x"] @ beta, -1.345, 1.345) * obs["x"]

    peer = MEstimator(
        lambda theta: ee_robust_regression(
            theta, X=data["x"], y=data["y"], model="linear", k=1.345
        ),
        init=[0, 0, 0],
    )
    peer.estimate(deriv_method="exact")
    fit = jm.mestimate(psi, np.zeros(3), data)
    assert_allclose(fit.theta, peer.theta, rtol=1e-7)
    assert_allclose(fit.vcov, peer.variance, rtol=1e-6)
