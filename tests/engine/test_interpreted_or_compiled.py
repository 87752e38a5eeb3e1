"""Interpreted or compiled, a fit has the same answers and the same verdict."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmest as jm
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.engine import programs, sources
from jaxmest.engine.host import rows as host_rows
from jaxmest.engine.host.terms import HostSource
from jaxmest.engine.numerics.parameter_vector import ParameterVector
from jaxmest.engine.rows import choice
from jaxmest.inference.solve.grouping import prepare
from tests.support import logistic_psi, mean_psi, regression_data, slow_except

eq = jm.equations


def draw(n=240):
    rng = np.random.default_rng(0)
    w, z = rng.normal(size=(2, n))
    a, b = 1.0 * (rng.random((2, n)) < 1 / (1 + np.exp(-(w + z) / 2)))
    y = 1 + a + w / 2 + rng.normal(size=n)
    return {
        "w": w,
        "z": z,
        "a": a,
        "b": b,
        "y": y,
        "floored": np.maximum(y, 0.5),
        "count": rng.negative_binomial(2, 1 / (1 + np.exp(w / 2))),
        "share": 1 / (1 + np.exp(-y / 2)),
        "time": np.exp(y / 2),
        "visit": rng.integers(1, 4, n),
        "kind": rng.integers(0, 3, n),
        "checked": 1.0 * (rng.random(n) < 0.5),
        "test": np.where(rng.random(n) < 0.9, a, 1 - a),
        "noisy": w + z / 2,
        "group": np.arange(n) // 4,
        "weight": rng.integers(0, 4, n),
    }


DATA = draw()
BINARY = regression_data(binary=True)
LINE = {"design": [1, "w"]}
EFFECT = {"propensity": [1, "w"], "treatment": "a", "response": "y"}
PREBUILT = {
    "variance": eq.variance("y"),
    "geometric_mean": eq.geometric_mean("time"),
    "quantile": eq.quantile("y", tau=0.3),
    "robust_mean": eq.robust_mean("y"),
    "probit": eq.glm(**LINE, response="a", family="binomial", link="probit"),
    "gamma": eq.glm(**LINE, response="time", family="gamma"),
    "negative_binomial": eq.glm(**LINE, response="count", family="negative_binomial"),
    "ridge": eq.ridge_regression(**LINE, response="y", penalty=0.1),
    "robust": eq.robust_regression(**LINE, response="y"),
    "quantile_regression": eq.quantile_regression(**LINE, response="y"),
    "expectile": eq.expectile_regression(**LINE, response="y", tau=0.8),
    "multinomial": eq.multinomial_regression(**LINE, response="kind", categories=[0, 1, 2]),
    "beta": eq.beta_regression(**LINE, response="share"),
    "tobit": eq.tobit(**LINE, response="floored", lower=0.5),
    "aft": eq.aft(**LINE, time="time", event="b"),
    "pooled_logistic": eq.pooled_logistic(time="visit", event="b", times=[1, 2, 3], design=["w"]),
    "gee": eq.gee(**LINE, response="y"),
    "two_stage": eq.two_stage_least_squares(treatment="a", instruments=["z"], response="y"),
    "rogan_gladen": eq.rogan_gladen(measured="test", truth="a", validation="checked"),
    "calibration": eq.regression_calibration(
        response="y", measured="noisy", truth="w", validation="checked"
    ),
    "balancing": eq.balancing_propensity(**LINE, treatment="a"),
    "g_estimation": eq.g_estimation(**EFFECT),
    "marginal_model": eq.marginal_structural_model(**EFFECT, design=[1, "a"]),
    "ipw": eq.ipw(**EFFECT),
    "tmle": eq.tmle(**EFFECT, outcome=[1, "a", "w"]),
    "longitudinal": eq.longitudinal(
        propensity={"a": [1, "w"], "b": [1, "z"]},
        outcome=[[1, "a", "w"], [1, "a", "b", "z"]],
        response="share",
        regimens={"always": [1, 1], "never": [0, 0]},
    ),
}


def assert_same(ours, theirs):
    assert_allclose(ours, theirs, rtol=1e-8, atol=1e-11)


def assert_same_fit(ours, theirs):
    assert_same(ours.summary()["estimate"], theirs.summary()["estimate"])
    assert_same(ours.vcov, theirs.vcov)


@pytest.mark.parametrize("name", slow_except(PREBUILT, "variance", "two_stage"))
def test_prebuilt_equations_need_no_compiling(name, compiles):
    options = {"cluster": "group"} if name == "gee" else {"weights": "weight"}
    interpreted = jm.mestimate(PREBUILT[name], None, DATA, jit=False, **options)
    assert not compiles
    assert_same_fit(interpreted, jm.mestimate(PREBUILT[name], None, DATA, jit=True, **options))
    assert compiles


@pytest.mark.slow
def test_nor_does_anything_that_follows_from_a_fit(compiles):
    def results(jit):
        fit = jm.mestimate(PREBUILT["tmle"], None, DATA, cluster="group", jit=jit)
        ratio = fit.transform(lambda theta: jnp.log(theta["mu1"] / theta["mu0"]))
        test = fit.wald(lambda theta: theta["propensity"])
        others = [fit.with_variance(kind).vcov for kind in ("influence", "cr3")]
        return [fit.vcov, fit.influence(), ratio.theta, ratio.vcov, test.statistic, *others]

    interpreted = results(False)
    assert not compiles
    for ours, theirs in zip(interpreted, results(True), strict=True):
        assert_same(ours, theirs)


def loss(theta, obs):
    return (obs["time"] - jnp.exp(theta[0] + theta[1] * obs["w"])) ** 2


def moments(theta, obs):
    return (obs["time"] - jnp.exp(theta[0] + theta[1] * obs["a"])) * jnp.array(
        [1, obs["z"], obs["b"]]
    )


def huber(theta, obs):
    return jnp.clip(obs["y"] - theta, -1, 1)


def kinked(theta, obs):
    return jnp.where(obs["y"] > theta, 2, 1) * (obs["y"] - theta)


@pytest.mark.parametrize(
    ("method", "psi", "start"),
    slow_except(
        [
            (jm.minimize, loss, [0, 0]),
            (jm.gmm, moments, [0, 0]),
            (jm.mestimate, huber, 50),
            (jm.mestimate, kinked, 0),
        ],
        3,
    ),
    ids=["minimize", "gmm", "fallback", "search for jumps"],
)
def test_nor_do_the_other_searches(method, psi, start, compiles):
    interpreted = method(psi, start, DATA, jit=False)
    assert not compiles
    assert_same_fit(interpreted, method(psi, start, DATA, jit=True))


FAILURES = {
    jm.SeparationError: (logistic_psi, np.zeros(3), BINARY | {"y": BINARY["x"][:, 1] > 0}),
    jm.IdentificationError: (eq.glm(design=[1, "w", "w"], response="y"), None, DATA),
    jm.DataError: (eq.geometric_mean("y"), None, DATA),
    jm.ConvergenceError: (lambda theta, obs: theta**2 + obs["time"], 1, DATA),
}


@pytest.mark.parametrize("error", slow_except(FAILURES, 0))
def test_a_failure_has_the_same_diagnosis(error, compiles):
    def message(jit):
        with pytest.raises(error) as caught:
            jm.mestimate(*FAILURES[error], jit=jit)
        return str(caught.value)

    interpreted = message(False)
    assert not compiles
    assert interpreted == message(True)


@pytest.mark.parametrize("name", slow_except(["longitudinal", "multinomial"], "multinomial"))
def test_the_length_of_a_chunk_changes_nothing(name, monkeypatch):
    def fit():
        return jm.mestimate(PREBUILT[name], None, DATA, frequency="weight", jit=False)

    whole = fit()
    monkeypatch.setattr(host_rows, "_MOST_ROWS", 31)
    assert_same_fit(fit(), whole)
    assert_same(fit().influence(), whole.influence())


def test_values_of_a_solved_block_are_forgotten_if_it_moves(x64):
    def psi(theta, y):
        shift = jnp.exp(theta[0] * y)
        return [y - theta[0], shift - jnp.sinh(theta[1]), shift * theta[1] - jnp.sinh(theta[2])]

    problem = prepare(psi, np.zeros(3), DATA["w"], SamplingOptions())
    model, rows = problem.model, HostSource(problem.rows, 10)
    _, second, third = model.structure.blocks
    rows.linearizer(model, second, ParameterVector.of(np.array([0.1, 0, 0])))
    found = rows.linearizer(model, third, ParameterVector.of(np.array([0.5, 1, 0])))(np.zeros(1))
    assert_allclose(found.residual, np.exp(0.5 * DATA["w"]).mean())


def test_what_the_interpreter_lacks_is_compiled():
    def psi(theta, obs):
        return jnp.fft.fft(obs["x"]).real - theta

    fit = jm.mestimate(psi, np.zeros(3), BINARY, jit=False)
    assert_allclose(fit.theta, np.fft.fft(BINARY["x"]).real.mean(axis=0))


def test_a_model_is_compiled_once_it_has_been_fitted_often_enough(compiles, monkeypatch):
    problem = jm.mestimate(lambda t, y: jnp.tanh(y - t), 0, DATA["y"])._solved("test").problem
    ways = []
    monkeypatch.setattr(sources, "HostSource", lambda *x: ways.append("host") or HostSource(*x))
    with jax.enable_x64():
        while not compiles and len(ways) < 2000:
            programs.fit(problem.rows, problem.model, problem.start, 200, frozenset())
    interpreted = len(ways)
    assert 50 < interpreted < 2000
    jm.solve(lambda t, y: jnp.tanh(y - t), 0, DATA["w"])
    assert len(ways) == interpreted


def test_many_rows_are_compiled_at_once(compiles):
    jm.mestimate(mean_psi, 0, np.arange(1000.0))
    assert not compiles
    jm.mestimate(mean_psi, 0, np.arange(float(choice._MANY_ROWS)))
    assert compiles


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jit": "yes"}, "jit must be True"),
        ({"jit": 0}, "jit must be True"),
        ({"jit": False, "devices": jax.devices()}, "Leave out jit=False or devices"),
        ({"devices": [0]}, "a list of JAX devices"),
        ({"devices": "cpu"}, "a list of JAX devices"),
    ],
)
def test_a_bad_wish_is_refused(options, message):
    with pytest.raises(jm.DataError, match=message):
        jm.mestimate(mean_psi, 0, DATA["y"], **options)
