"""ψ that solves something itself, by a loop or an ODE solver, or that unrolls a long recurrence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from numpy.testing import assert_allclose

import jaxmest as jm
from jaxmest.engine.host import elementwise
from jaxmest.engine.rows import choice
from tests.support import slow_except

RNG = np.random.default_rng(0)
TIME = RNG.uniform(0.5, 3, 60)
DATA = {"t": TIME, "y": np.exp(-TIME / 2) + 0.02 * RNG.normal(size=60), "seen": TIME > 1}


def assert_same_fit(found, expected, rtol=1e-8):
    assert_allclose([found.theta, found.se], [expected.theta, expected.se], rtol=rtol)


def newton_sqrt(v):
    """It never ends for a negative number."""
    return lax.while_loop(lambda s: abs(s * s - v) > 1e-12, lambda s: (s + v / s) / 2, 1.0)


@pytest.mark.usefixtures("both_ways")
@pytest.mark.filterwarnings("ignore:.*rests? on about")
def test_a_mapped_loop_that_would_not_end_three_standard_errors_away():
    y = np.array([1.0, 2.0, 3.0, 0.5])
    fit = jm.mestimate(lambda t, y: y - jax.vmap(newton_sqrt)(t * np.array([1, 4])).sum(), 0.3, y)
    assert fit.theta - 3 * fit.se < 0
    assert_allclose([fit.theta, fit.se], [(y.mean() / 3) ** 2, y.mean() * y.std() / 9])


def least_squares(mean):
    return lambda t, obs: (obs["y"] - mean(t, obs)) * jax.jacfwd(mean)(t, obs)


def loss(mean):
    return lambda t, obs: (obs["y"] - mean(t, obs)) ** 2


def moments(mean):
    return lambda t, obs: (obs["y"] - mean(t, obs)) * obs["t"] ** np.arange(3)


@pytest.mark.parametrize(
    ("fit", "form"),
    slow_except([(jm.mestimate, least_squares), (jm.minimize, loss), (jm.gmm, moments)], 0, 1),
)
def test_a_loop_under_jacfwd(fit, form, both_ways):
    def mean(sqrt):
        return lambda t, obs: sqrt(jnp.exp(t[0] - t[1] * obs["t"]))

    found, expected = (fit(form(mean(f)), [0.0, 0.9], DATA) for f in (newton_sqrt, jnp.sqrt))
    assert_same_fit(found, expected)


def of_the_whole_sample(sqrt):
    @jm.equations.whole_sample
    def psi(t, data, weights):
        return weights @ jax.vmap(sqrt)(data["t"] * t) - sqrt(weights @ data["t"] ** 2)

    return psi


def test_a_loop_in_an_equation_of_the_whole_sample(both_ways):
    fits = (jm.mestimate(of_the_whole_sample(f), 2.0, DATA) for f in (newton_sqrt, jnp.sqrt))
    assert_same_fit(*fits)
    with pytest.raises(jm.DataError, match="fixed number of turns"):
        jm.mestimate(of_the_whole_sample(newton_sqrt), 2.0, {"t": np.tile(TIME, 100)})


def solved(rate, obs):
    return odeint(lambda c, t, k: -k * c, 1.0, jnp.array([0.0, obs["t"]]), rate)[-1]


def closed(rate, obs):
    return jnp.exp(-rate * obs["t"])


def residual(mean):
    return lambda rate, obs: obs["y"] - mean(rate, obs)


def in_some_rows(mean):
    return jm.equations.base.Equation(residual(mean)).where("seen")


@pytest.mark.parametrize(
    ("fit", "form"),
    slow_except([(jm.mestimate, residual), (jm.mestimate, in_some_rows), (jm.minimize, loss)], 0),
)
def test_an_ode_solver_gives_the_closed_forms_fit(fit, form):
    assert_same_fit(*(fit(form(mean), 0.4, DATA) for mean in (solved, closed)), rtol=1e-5)


def test_a_slope_of_a_reverse_rule_that_is_not_needed_may_be_nan():
    power = jax.custom_vjp(lambda x, p: x**p)
    power.defvjp(
        lambda x, p: (x**p, (x, p)),
        lambda saved, g: (g * saved[1] * saved[0] ** (saved[1] - 1), g * jnp.log(saved[0])),
    )
    found = jm.mestimate(lambda t, y: power(y - t, 3.0), 0.0, DATA["y"])
    assert_same_fit(found, jm.mestimate(lambda t, y: (y - t) ** 3, 0.0, DATA["y"]))


@pytest.mark.parametrize("steps", [60, 1200])
def test_a_recurrence_on_a_vector(steps):
    def stepped(rates, obs):
        amounts = jnp.exp(rates)
        for _ in range(steps):
            amounts = amounts - obs["t"] / steps * amounts
        return obs["y"] - amounts * np.array([1, 2])

    def at_once(rates, obs):
        return obs["y"] - jnp.exp(rates) * (1 - obs["t"] / steps) ** steps * np.array([1, 2])

    assert_same_fit(
        *(jm.mestimate(psi, np.zeros(2), DATA, jit=False) for psi in (stepped, at_once))
    )


def test_a_recurrence_with_a_linear_predictor_at_each_step():
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=(60, 400, 2)), "y": rng.normal(size=60)}
    decay = 0.9 ** np.arange(400)[::-1]

    def stepped(beta, obs):
        level = 0.0
        for visit in obs["x"]:
            level = 0.9 * level + jnp.sinh(visit @ beta)
        return (obs["y"] - level) * (decay @ obs["x"])

    def at_once(beta, obs):
        return (obs["y"] - decay @ jnp.sinh(obs["x"] @ beta)) * (decay @ obs["x"])

    assert_same_fit(*(jm.mestimate(psi, np.zeros(2), data) for psi in (stepped, at_once)))


def test_an_unknown_operation_is_compiled_alone_and_once_for_data_of_like_size(compiles):
    double = Primitive("double")
    double.def_abstract_eval(lambda x: x)
    batching.defvectorized(double)
    mlir.register_lowering(double, mlir.lower_fun(lambda x: 2 * x, multiple_results=False))
    for rows, shift in ((60, 0), (50, 1)):
        y = TIME[:rows]
        fit = jm.mestimate(lambda t, y, s=shift: double.bind(y) - (jnp.sinh(t) if s else t), 2.0, y)
        assert (np.sinh(fit.theta) if shift else fit.theta) == pytest.approx(2 * y.mean())
    assert len(compiles) == 1


def test_a_fit_that_the_interpreter_fails_on_is_compiled(monkeypatch):
    monkeypatch.setattr(choice, "_LEFT_TO_THE_COMPILER", Exception)  # as outside the tests
    monkeypatch.setitem(elementwise.PLAIN, "cbrt", lambda x, new_operand: x)
    fit = jm.mestimate(lambda t, y: jnp.cbrt(y) * 1.25 - t, 0.0, TIME, jit=False)
    assert fit.theta == pytest.approx(1.25 * np.cbrt(TIME).mean())
