"""A step in ψ gets a warning and a kink does not. A runaway curve is not separation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmest as jm
from jaxmest.data.frames.table import as_table
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.inference.solve.diagnosis import check_equation
from jaxmest.inference.solve.grouping import read_units
from jaxmest.inference.solve.jumping import jumping_names
from jaxmest.inference.solve.tracing import trace_equation
from tests.equations.library_cases import CASES, people

Y = np.random.default_rng(0).normal(size=500)


def below(m, y):
    return 1.0 * (y <= m)


def skipped(r):
    return jnp.where(abs(r) < 1.5, r, 0)


def hampel(r):
    size = abs(r)
    return jnp.sign(r) * jnp.select([size < 0.5, size < 1, size < 2], [size, 0.5, 1 - size / 2], 0)


def zero_rule(m, y):
    f = jax.custom_jvp(below)
    f.defjvp(lambda p, d: (f(*p), jnp.zeros_like(p[0])))
    return f(m, y)


BARE_STEPS = {
    "cond": lambda m, y: lax.cond(y > -99, below, lambda m, y: 0 * y, m, y),
    "predicate": lambda m, y: lax.cond(y <= m, lambda: 1.0, lambda: 0.0),
    "map": lambda m, y: lax.map(lambda v: below(m, v), y[None])[0],
    "carried": lambda m, y: lax.fori_loop(0, 2, lambda _, c: (below(c[1], y), m), (y, y))[0],
    "count of steps": lambda m, y: lax.while_loop(lambda c: c < y - m, lambda c: c + 1, 0.0),
    "checkpoint": jax.checkpoint(below),
    "zero rule": zero_rule,
}


@pytest.mark.parametrize("form", BARE_STEPS)
def test_a_step_is_found_at_any_depth(form, x64):
    def psi(t, y):
        return [y - t[0], BARE_STEPS[form](t[0], y) - t[1]]

    with pytest.warns(jm.JaxmestWarning, match=r"'theta\[1\]' reads 'theta\[0\]' only through"):
        check_equation(trace_equation(psi, [0, 0], as_table(Y)))


def test_a_branch_keeps_its_results_apart(x64):
    def psi(t, y):
        first, second = lax.cond(y > 0, lambda a, b: (a, b), lambda a, b: (2 * a, b), t[0], t[1])
        return [y - first, y - second]

    structure = trace_equation(psi, [0, 0], as_table(Y)).model.structure
    assert structure.reads().tolist() == [[True, False], [False, True]]


SHAPES = {
    "skipped": (skipped, True),
    "far and small": (lambda r: r + 0.3 * (r > 1), True),
    "nested": (lambda r: lax.cond(abs(r) < 1.5, lambda: r, lambda: 0.0), True),
    "remainder": (lambda r: (r + 1) % 2 - 1, True),
    "hinge": (jax.grad(lambda r: jnp.maximum(r, 0) + r**2), True),
    "huber": (lambda r: jnp.where(abs(r) < 1, r, jnp.sign(r)), False),
    "huber's loss": (jax.grad(lambda r: jnp.where(abs(r) < 1, r**2 / 2, abs(r) - 0.5)), False),
    "hampel": (hampel, False),
    "andrews": (lambda r: jnp.sin(2 * r) * (abs(r) < np.pi / 2), False),
    "cusp": (lambda r: jnp.sign(r) * abs(r) ** 0.5, False),
    "steep": (lambda r: jnp.where(r > 0, jnp.tanh(1000 * r), r), False),
    "distant guard": (lambda r: jnp.where(r < 50, r, 0), False),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_jumps_are_told_from_kinks_in_any_units_and_sample(shape, x64):
    influence, jumps = SHAPES[shape]
    for n, unit in [(60, 1e-6), (500, 1.0), (300_000, 1e6)]:
        y = np.random.default_rng(n).normal(5, 1, n) * unit
        traced = trace_equation(lambda t, y, u=unit: influence((y - t) / u), 0.0, as_table(y))
        found = jumping_names(traced, [y], None, np.array([5 * unit]), np.array([[unit**2 / n]]))
        assert bool(found) == jumps


@pytest.mark.parametrize("fit", [jm.mestimate, jm.solve, jm.gmm])
def test_the_skipped_mean_gets_the_warning(fit):
    with pytest.warns(jm.JaxmestWarning, match="jumps.*step"):
        fit(lambda m, y: skipped(y - m), 0.0, Y)


@pytest.mark.slow
def test_so_do_batches_and_simulations():
    def psi(m, y):
        return skipped(y - m)

    def generate(key, n):
        return jax.random.normal(key, (n,))

    with pytest.warns(jm.JaxmestWarning, match="jumps.*step"):
        jm.mestimate_batch(psi, 0.0, Y[None])
    with pytest.warns(jm.JaxmestWarning, match="jumps.*step"):
        jm.simulate(generate, {"skipped": (psi, 0.0)}, n=500, replicates=2)


def test_so_does_its_loss_and_a_prebuilt_equation_that_is_given_it():
    with pytest.warns(jm.JaxmestWarning, match="jumps.*step"):
        jm.minimize(lambda m, y: jnp.minimum((y - m) ** 2, 2.25), 0.0, Y)
    with pytest.warns(jm.JaxmestWarning, match="jumps.*step"):
        jm.mestimate(jm.equations.robust_mean("y", loss=skipped, scale=1), None, {"y": Y})


def test_a_jump_over_zero_is_named_as_the_cause():
    with pytest.raises(jm.ConvergenceError, match="jump over zero"):
        jm.mestimate(lambda m, y: jnp.sign(y - m) + (y - m) / 100, 0.3, Y[:21])


@pytest.mark.slow
def test_prebuilt_equations_and_masks_on_data_need_no_search(x64):
    def masked(t, obs):
        value = jnp.where(obs["age"] > 50, jnp.clip(obs["age"] - t, -1, 1), 0)
        return jnp.where(jnp.isnan(value), 0, value)

    data = people()
    for psi, start in [(masked, 0.0), *((case.equation, None) for case in CASES.values())]:
        psi, table, _ = read_units(psi, data, SamplingOptions())
        assert not trace_equation(psi, start, table).model.structure.may_jump.any()


def emax_data():
    rng = np.random.default_rng(0)
    x = rng.uniform(4, 60, 17)
    return {"x": x, "y": -39 * x / (6 + x) + rng.normal(0, 8, 17)}


def emax_loss(t, obs):
    return (obs["y"] - t[0] * obs["x"] / (t[1] + obs["x"])) ** 2


@pytest.mark.parametrize("start", [[-50, 30], [-60, 40], [-20, 60]])
def test_a_curve_that_runs_off_is_sent_to_minimize(start):
    with pytest.raises(jm.ConvergenceError, match=r"jm\.minimize") as caught:
        jm.mestimate(jax.grad(emax_loss), start, emax_data())
    assert not isinstance(caught.value, jm.SeparationError)
    assert "separation" not in str(caught.value)


@pytest.mark.parametrize("mean", [jax.nn.sigmoid, jnp.exp])
def test_separation_is_known_however_the_model_is_written(mean):
    rng = np.random.default_rng(0)
    group = np.arange(200) < 15
    data = {"g": 1.0 * group, "y": np.where(group, 0.0, rng.binomial(1, 0.4, 200))}

    def psi(t, obs):
        residual = obs["y"] - mean(t["base"] + t["group"] * obs["g"])
        return [-residual * obs["g"], residual]

    with pytest.raises(jm.SeparationError) as caught:
        jm.mestimate(psi, {"base": 0.0, "group": 0.0}, data)
    assert caught.value.parameters == ("group",)
