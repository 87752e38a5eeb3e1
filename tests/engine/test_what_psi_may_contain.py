"""Nested computations, custom derivatives, callbacks and effects inside ψ."""

import multiprocessing
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from numpy.testing import assert_allclose
from scipy import special

import jaxmest as jm
from jaxmest.data.frames.table import as_table
from jaxmest.inference.solve.tracing import trace_equation
from tests.support import slow_except

Y = np.random.default_rng(0).normal(3, 1, 200)
SE = Y.std() / len(Y) ** 0.5


def in_a_branch(f):
    return lambda x: lax.cond(x > -99, f, f, x)


def in_a_loop(f):
    return lambda x: lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, f(c[1])), (0, x))[1]


def in_a_scan(f):
    return lambda x: lax.map(f, x[None])[0]


def nested(f):
    return in_a_branch(in_a_scan(jax.checkpoint(in_a_loop(jax.jit(f)))))


def model_of(psi):
    return trace_equation(psi, 0.0, as_table(Y)).model


def value_and_slope(model):
    value, slope = jax.jvp(lambda t: model(t, [3.0]), [jnp.array([2.0])], [jnp.ones(1)])
    return value.item(), slope.item()


def with_rule(rule):
    f = jax.custom_jvp(lambda x: jnp.log(x))
    f.defjvp(lambda primals, moves: (f(*primals), rule(*primals, *moves)))
    return f


@pytest.mark.parametrize("wrap", [lambda f: f, nested])
def test_writes_to_a_ref_count(wrap, x64):
    def twice(t):
        cell = jax.new_ref(t)
        cell[...] += t
        return cell[...]

    assert value_and_slope(model_of(lambda t, y: y - wrap(twice)(t))) == (-1, -2)


def test_a_ref_from_outside_and_a_check_are_refused():
    cell = jax.new_ref(jnp.ones(()))
    with pytest.raises(jm.DataError, match="Ref that it did not make"):
        jm.mestimate(lambda t, y: y - t * cell[...], 0.0, Y)
    with pytest.raises(jm.DataError, match=r"checkify\.check"):
        jm.mestimate(lambda t, y: checkify.check(y > 0, "negative") or y - t, 0.0, Y)


def test_printing_shows_the_rows_with_weight_in_full_precision(capsys):
    data, seen = {"y": Y[:4], "id": np.arange(4.0)}, []

    def residual(r):
        jax.debug.callback(lambda r: seen.append(r.item()), r)
        return r

    def psi(t, obs):
        jax.debug.print("row {}", obs["id"])
        return in_a_branch(residual)(obs["y"] - t)

    fit = jm.mestimate(psi, 0.0, data, weights=[1, 1, 0, 1])
    jax.effects_barrier()
    assert set(capsys.readouterr().out.splitlines()) == {"row 0.0", "row 1.0", "row 3.0"}
    assert_allclose(seen[-3:], Y[[0, 1, 3]] - Y[[0, 1, 3]].mean(), rtol=1e-13)
    fit.transform(lambda t: jax.debug.print("once") or t)
    jax.effects_barrier()
    assert capsys.readouterr().out.count("once\n") == 1


def test_a_loss_prints_before_it_is_refused(capsys):
    def loss(t, y):
        jax.debug.print("{}", y)
        return (jnp.log(y) - t) ** 2

    with pytest.raises(jm.DataError, match="not finite"):
        jm.minimize(loss, 0.0, np.array([1.0, -2.0, 3.0]))
    jax.effects_barrier()
    assert "-2.0" in capsys.readouterr().out


def test_a_corrected_rule_is_a_new_program_and_the_same_rule_is_not(x64):
    def model(rule):
        return model_of(lambda t, y: y - in_a_scan(with_rule(rule))(t))

    slip, right = model(lambda x, dx: x / dx), model(lambda x, dx: dx / x)
    assert (value_and_slope(slip)[1], value_and_slope(right)[1]) == (-2, -0.5)
    assert model(lambda x, dx: dx / x).structure is right.structure


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("place", ["top", "helper", "rule"])
def test_an_edited_array_reaches_no_earlier_or_later_trace(place, size, x64):
    def model(a):
        def scale(x):
            return (x * a).sum()

        f = {"top": scale, "helper": nested(scale), "rule": with_rule(lambda x, dx: scale(dx))}
        return model_of(lambda t, y: y - f[place](t))

    array = np.ones(size)
    first = model(array)
    array[:] = 10
    slopes = [value_and_slope(m)[1] for m in (first, model(np.ones(size)), model(array))]
    assert slopes == [-size, -size, -10 * size]


@jax.custom_vjp
def reverse_erf(r):
    return lax.erf(r)


reverse_erf.defvjp(lambda r: (lax.erf(r), r), lambda r, g: (g * erf_slope(r),))


def erf_slope(r):
    return 2 / np.pi**0.5 * jnp.exp(-(r**2))


def host_erf(r):
    shape = jax.ShapeDtypeStruct(r.shape, r.dtype)
    return jax.pure_callback(special.erf, shape, r, vmap_method="expand_dims")


called_erf = jax.custom_jvp(host_erf)
called_erf.defjvp(lambda p, d: (called_erf(*p), erf_slope(*p) * d[0]))


@pytest.mark.parametrize("erf", slow_except([reverse_erf, called_erf], 0))
def test_reverse_rules_and_callbacks_work_in_every_thread(erf):
    batch = jm.mestimate_batch(lambda t, y: erf(y - t), 3.0, np.stack([Y] * 300))
    r = Y - batch.theta[-1]
    assert special.erf(r).mean() == pytest.approx(0, abs=1e-14)
    slope = np.mean(2 / np.pi**0.5 * np.exp(-(r**2)))
    assert_allclose(batch.se, special.erf(r).std() / slope / len(Y) ** 0.5, rtol=1e-9)


def rule_closes_over_the_row(t, y):
    f = jax.custom_jvp(lambda t: jnp.tanh(y - t))
    f.defjvp(lambda p, d: (jnp.tanh(y - p[0]), -d[0] / jnp.cosh(y - p[0]) ** 2))
    return f(t)


def function_closes_over_theta(t, y):
    f = jax.custom_jvp(lambda y: y - t)
    f.defjvp(lambda p, d: (f(*p), d[0]))
    return f(y) - t


@pytest.mark.parametrize("fit", [jm.mestimate, jm.sandwich, jm.solve, jm.gmm])
@pytest.mark.parametrize(
    ("psi", "advice"),
    [
        (rule_closes_over_the_row, "as an argument"),
        (function_closes_over_theta, "as an argument"),
        (lambda t, y: host_erf(y - t), "pure_callback.*custom_jvp"),
        (lambda t, y: y - jax.scipy.special.betainc(t, 1.0, 0.5), "cannot differentiate"),
        (lambda t, y: y - with_rule(lambda x, dx: np.log(dx))(t), "rule fails"),
    ],
)
def test_a_missing_derivative_gets_the_way_round(fit, psi, advice):
    with pytest.raises(jm.DataError, match=advice):
        fit(psi, 1.0, Y)


def test_a_running_sum_of_an_updated_array_has_its_slope():
    def psi(t, y):
        sums = jnp.cumsum(jnp.full(3, y).at[1].set(t[0] * y))
        return [y - t[0], sums @ np.array([1.0, 10, 100]) - t[1]]

    fit = jm.mestimate(psi, np.zeros(2), Y)
    assert_allclose(fit.bread, [[1, 0], [-110 * Y.mean(), 1]])
    assert_allclose(fit.theta[1], Y.mean() * (211 + 110 * Y.mean()))


def test_a_loss_may_hold_a_while_loop():
    fit = jm.minimize(lambda t, y: in_a_loop(jnp.square)(y - t), 0.0, Y)
    assert (fit.theta, fit.se) == pytest.approx((Y.mean(), SE))


@pytest.mark.slow
def test_the_root_moves_with_a_nested_stopped_value_and_needs_no_other_derivative(x64):
    twice = in_a_branch(in_a_scan(jax.checkpoint(lambda m: 2 * lax.stop_gradient(m))))

    def root(shift):
        def psi(t, y):
            return [host_erf(y) + shift - t[0], twice(t[0]) - t[1]]

        return jm.solve(psi, np.zeros(2), Y)[1]

    assert jax.grad(root)(0.0) == pytest.approx(2)


@pytest.mark.parametrize(
    "scale",
    slow_except([lambda v: 1 / v, lambda v: jnp.where(v > 0, 1 / v, 0)], 1),
    ids=["bare", "masked"],
)
def test_a_weightless_row_may_be_undefined(scale, x64):
    data = {"y": np.array([1.0, 2, 4, 7]), "v": np.array([1.0, 2, 1, 0])}

    def root(a, v):
        def psi(t, obs):
            return (a * obs["y"] - t.sum()) * (scale(obs["v"]) * np.ones(2)) + t * np.arange(2)

        return jm.solve(psi, np.zeros(2), data | {"v": v}, weights=[1, 1, 1, 0])[0]

    of_a, of_v = jax.jit(jax.grad(root, (0, 1)))(1.0, data["v"])
    assert of_a == pytest.approx(2.4)
    assert_allclose(of_v, [0.56, 0.04, -0.64, 0])


@pytest.mark.slow
def test_strict_promotion():
    def psi(t, y):
        return jnp.exp(t) - y

    with jax.numpy_dtype_promotion("strict"):
        fit = jm.mestimate(psi, 0.0, Y)
        ratio = fit.transform(jnp.exp)
        slope = jax.grad(lambda a: jm.solve(psi, 0.0, a * Y.astype("float32")))(1.0)
    assert (ratio.theta, ratio.se) == pytest.approx((Y.mean(), SE))
    assert slope == pytest.approx(1, rel=1e-4)


FORKS = """
import multiprocessing, numpy as np, jaxmest as jm

def mean(_):
    try:
        return jm.mestimate(lambda t, y: y - t, 0.0, np.arange(5.0)).theta
    except jm.JaxmestError as error:
        return error

def in_a_fork():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.map_async(mean, [0]).get(timeout=120)[0]

print(in_a_fork(), mean(0), in_a_fork(), sep="|")
"""


@pytest.mark.slow
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
def test_a_worker_forked_after_a_fit_is_told_to_spawn():
    run = subprocess.run([sys.executable, "-c", FORKS], capture_output=True, text=True, check=True)
    before, parent, after = run.stdout.split("|")
    assert float(before) == float(parent) == pytest.approx(2)
    assert '"spawn"' in after
