"""The interpreter's values and derivatives, against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special, stats
from numpy.testing import assert_allclose

from jaxmest.engine.host.arrays import lifted, rows_last
from jaxmest.engine.host.interpreter import NotInterpretedError, interpreted, with_jacobian
from jaxmest.engine.trace.graph import trace
from tests.support import slow_except

pytestmark = pytest.mark.usefixtures("x64")

THETA = np.array([0.3, -0.7, 1.0])
# Enough rows for the forms that are chosen for many, with ties, zeros and indices out of range.
X = np.random.default_rng(0).normal(size=(70, 3)).round(1)
X[:3] = [THETA, [0, 0, 0], [1.5, 2.5, -0.5]]
INDEX = np.arange(70) % 9 - 4


@jax.custom_jvp
def smoothed_step(x):
    return (x > 0).astype(float)


smoothed_step.defjvps(lambda move, result, x: move * stats.norm.pdf(x))


@jax.custom_vjp
def doubled_slope(x):
    return jnp.sin(x)


doubled_slope.defvjp(lambda x: (jnp.sin(x), x), lambda x, weight: (2 * weight * jnp.cos(x),))


def arithmetic(t, x, i):
    z = t * x
    return [
        *(t[0] + x, x - t[1], t / (x[0] + 3), x / t, -z, abs(z), z**3, (z + 9) ** -2, z**0),
        *(jnp.maximum(t, x), jnp.minimum(t, x), jnp.clip(x, t[1], t[2]), lax.clamp(-1.0, z, 0.5)),
        *(abs(t) ** x, (x + 9) ** t, t**i, jnp.square(z), z % 0.375, jnp.hypot(t, x)),
        *(jnp.sign(z) * t, jnp.floor(z), jnp.ceil(z), jnp.round(x) * t, lax.round(x), z // 0.375),
        *(jnp.where(x > t, z, 1), lax.select_n(abs(i) % 3, t, x, z), lax.stop_gradient(z) * t),
        *(i // 2, i % 3, lax.div(i, 3), lax.div(7, i), i << 1, i >> 1, (i > 0) ^ ~(x[0] < 0)),
        *((z * 3).astype(int), (1 / x).astype(int), (x / x).astype(jnp.int32), z.astype(bool)),
        *(jnp.copysign(t, x), jnp.isfinite(1 / x), jnp.nan_to_num(x / x) * t),
    ]


def functions(t, x, i):
    z, p = t * x, jax.nn.sigmoid(t + x)
    names = "exp exp2 expm1 sin cos tan sinh cosh tanh arctan arcsinh"
    of_positive = "log log2 log10 log1p sqrt cbrt arcsin arccos arctanh"
    return [
        *(getattr(jnp, name)(z) for name in names.split()),
        *(getattr(jnp, name)(p) for name in of_positive.split()),
        *(jnp.arccosh(1 + p), jnp.arctan2(t, x), lax.rsqrt(p), jnp.logaddexp(t, x)),
        *(jax.nn.softplus(z), jax.nn.log_sigmoid(z), jax.nn.relu(z), jax.nn.softmax(z)),
        *(special.logit(p), special.xlogy(x**2, p), special.logsumexp(z), jnp.polyval(t, x)),
        *(smoothed_step(z), jax.checkpoint(jnp.sin)(z)),
    ]


def special_functions(t, x, i):
    z, p = t * x, jax.nn.sigmoid(t + x)
    return [
        *(special.erf(z), special.erfc(z), special.erfinv(p), special.ndtri(p), special.ndtr(z)),
        *(special.log_ndtr(9 * z), special.gammaln(p), special.digamma(p), special.i0e(z)),
        *(special.gammainc(2 + x**2, p), special.gammaincc(2.0, p), special.betainc(2.0, 3.0, p)),
    ]


def shapes(t, x, i):
    z, m = t * x, jnp.outer(t, x)
    cube = m[:, :, None] * x[:2]
    return [
        *(m.T, m[::-1, ::2], cube.transpose(2, 0, 1), lax.reshape(m, (9,), (1, 0)), *z),
        *(jnp.stack([t, x], 1), jnp.concatenate([m, x[:, None]], 1), jnp.tile(m, (2, 1))),
        *(*jnp.split(m, [1], 1), jnp.roll(z, 1), jnp.repeat(z, 2), jnp.tril(m), jnp.diag(z)),
        *(jnp.pad(m, ((1, 0), (0, 2))), lax.pad(x, t[0], [(-1, 2, 1)]), jnp.diagonal(m)),
        *(m.sum(0), m.prod(1), m.max(), m.min(0), (m > 0).any(0), (m > 0).all(), (m > 0).sum()),
        *(m.argmax(1), z.argmin(), m.cumsum(1), z.cumprod(), lax.cumsum(z, reverse=True)),
        *(lax.cummax(x), lax.cumlogsumexp(z), jnp.var(z), t[:0].sum() + x[:0] @ t[:0]),
        *(t @ x, t @ t, z @ z, m @ t, x @ m, m @ m, np.arange(6.0).reshape(2, 3) @ m),
        *(jnp.einsum("ijk,ik->ki", cube, m[:, :2]), jnp.einsum("i,j->ji", t, x)),
        jnp.einsum("ijk,j->ki", x[:, None, None] * x[:, None] * x[:2], t),
    ]


def indices(t, x, i):
    z, m, pair = t * x, jnp.outer(t, x), jnp.stack([i, 1])
    return [
        *(t[i], z[i], m[i], m[:, i], m[pair, pair[::-1]], m[np.array([2, 0])], t[pair]),
        *(z.at[pair].get(mode="fill", fill_value=7), jnp.take(m, pair, 1, mode="clip")),
        *(jnp.take_along_axis(m, jnp.argsort(x)[:, None], 1), lax.dynamic_slice(m, (i, 1), (2, 2))),
        *(
            t.at[i].set(x[0]),
            m.at[pair].add(z),
            m.at[1:, i].add(t[:2]),
            z.at[i].add(1, mode="clip"),
        ),
        *(z.at[i].max(0.123), lax.dynamic_update_slice(x, t[:2], (i,)), jax.nn.one_hot(i, 3) * t),
        *(jnp.sort(z), jnp.argsort(x), jnp.median(z), *lax.top_k(x + 2, 2), jnp.sort(m, 0)),
        *(jnp.searchsorted(jnp.sort(t), x), jnp.interp(x, np.arange(3.0) - 1.05, t)),
        jax.grad(lambda t: (t[pair] ** 2).sum() + t[1:] @ x[:2] * t[i])(t),
    ]


def matrices(t, x, i):
    square = jnp.outer(t, x) + np.array([[0, 9.0, 1], [8, 0, 0], [1, 1, 7]])
    positive = square @ square.T
    root, tall = jnp.linalg.cholesky(positive), square[:, :2]
    return [
        *(jnp.linalg.solve(square, t), jnp.linalg.inv(square), *jnp.linalg.slogdet(square)),
        *(root, linalg.cho_solve((root, True), x), linalg.solve_triangular(root.T, t)),
        *(lax.linalg.triangular_solve(root, square, lower=True), jnp.linalg.eigh(positive)[0]),
        *(jnp.linalg.lstsq(tall, x)[0], abs(jnp.linalg.qr(tall)[1]), jnp.linalg.pinv(tall)),
        jnp.linalg.cholesky(lax.stop_gradient(jnp.diag(x + 0.05)))[2, 2],
    ]


def loops(t, x, i):
    def step(carry, entry):
        return jnp.sin(carry * entry) + t[0], carry * t

    def halve(state):
        return state[0] / 2 + 0.01 * t[0], state[1] + 1

    return [
        *lax.scan(step, t[1], x),
        *lax.scan(step, 0.5, t, reverse=True),
        *lax.while_loop(lambda state: state[0] > 0.11, halve, (x @ x * t[2], 0)),
        lax.fori_loop(0, i, lambda at, total: total * t + at, x),
        lax.cond(x[0] > 0, lambda: jnp.log(x[0] * t[0]), lambda: t[1]),
        lax.cond(t[0] > 0, lambda: t * x, lambda: x),
        lax.switch(i, [jnp.sin, jnp.cos, lambda z: 2 * z], t * x),
        *jax.vmap(lambda first: lax.while_loop(lambda s: s[0] > 0.11, halve, (first, x)))(x * t),
    ]


def rare(t, x, i):
    """The interpreter has no rule for these."""
    return [
        *(jnp.convolve(t, x), jnp.convolve(t, t), jnp.convolve(x, x), lax.population_count(i)),
        lax.reduce_window(t * x, 0.0, lax.add, (2,), (1,), "SAME"),
    ]


def traced(function):
    row = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in (X, INDEX)]
    return trace(function, [jax.ShapeDtypeStruct((3,), float), *row], keep=1)


def rows_first(values):
    return np.moveaxis(np.broadcast_to(values, (*values.shape[:-1], len(X))), -1, 0)


@pytest.mark.parametrize(
    "function",
    slow_except(
        [arithmetic, loops, rare, functions, special_functions, shapes, indices, matrices], 0, 1, 2
    ),
)
def test_values_and_derivatives_are_those_of_jax(function):
    def both(x, i):
        def values(t):
            found = list(map(jnp.asarray, function(t, x, i)))
            return [value.astype(float) for value in found], found

        return jax.jacfwd(values, has_aux=True)(jnp.asarray(THETA))

    quickly = {"xla_backend_optimization_level": 0}
    slopes, values = jax.jit(jax.vmap(both), compiler_options=quickly)(X, INDEX)
    with np.errstate(all="ignore"):
        ours = with_jacobian(traced(function), lifted(THETA), rows_last(X), rows_last(INDEX))
    for at, (value, slope, our_value, our_slope) in enumerate(
        zip(values, slopes, *ours, strict=True)
    ):
        assert our_value.dtype == value.dtype, at
        for our, their in ((our_value[..., 0, :], value), (our_slope, slope)):
            assert rows_first(our).shape == their.shape, at
            assert_allclose(rows_first(our), their, rtol=1e-9, atol=1e-12, err_msg=f"result {at}")


def test_a_reverse_rule_gives_the_forward_derivative():
    function = traced(lambda t, x, i: [doubled_slope(t @ x)])
    _, (slopes,) = with_jacobian(function, lifted(THETA), rows_last(X))
    assert_allclose(slopes.T, 2 * np.cos(X @ THETA)[:, None] * X)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, x, i: [jnp.fft.fft(t * x).real],
        lambda t, x, i: [t * jax.random.normal(jax.random.key(i))],
        lambda t, x, i: [jax.debug.print("{}", i) or t],
    ],
)
def test_what_it_lacks_is_refused_before_anything_runs(function):
    with pytest.raises(NotInterpretedError):
        interpreted(traced(function))
