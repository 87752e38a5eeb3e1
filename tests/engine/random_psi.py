"""Estimating functions composed at random from JAX's operations.

Each is a regression or a mean, bent a little by random expressions, so that it has a root. Every
operation is continuous. With `plain`, those that `jacfwd` cannot take give way to their equals.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

SIZE = 5
TABLE = np.array([0.3, -0.7, 1.1])


def data(rng, n=40):
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    is_seen = rng.random(n) < 0.7
    return {
        "x": x,
        "y": x @ [0.2, 0.5, -0.4] + rng.normal(size=n),
        "seen": 1.0 * is_seen,
        "z": np.where(is_seen, rng.normal(size=n), np.nan),
    }


def forward_rule(a, b):
    f = jax.custom_jvp(lambda a, b: jnp.sin(a) * b)
    f.defjvp(lambda p, d: (f(*p), jnp.cos(p[0]) * p[1] * d[0] + jnp.sin(p[0]) * d[1]))
    return f(a, b)


def reverse_rule(a, b):
    f = jax.custom_vjp(lambda v, b: jnp.sin(v) * b)
    f.defvjp(
        lambda v, b: (f(v, b), (v, b)),
        lambda saved, g: (g * jnp.cos(saved[0]) * saved[1], g @ jnp.sin(saved[0])),
    )
    return f(a * TABLE, b).sum()


def through_a_ref(a, b):
    cell = jax.new_ref(a * TABLE)
    cell[1] += b
    return cell[...].sum()


def linear_solve(a, b):
    return jnp.linalg.solve(jnp.array([[2.0, jnp.sin(a)], [2 * jnp.cos(b), -3.0]]), TABLE[:2])[0]


OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: jnp.tanh(a * b),
    lambda a, b: a / (2 + jnp.cos(b)),
    lambda a, b: jnp.exp(-(a**2)) + jnp.log1p(b**2),
    lambda a, b: jnp.logaddexp(a, b),
    lambda a, b: jnp.maximum(a, b + 0.1),
    lambda a, b: jnp.clip(a, -0.4, 0.6) - abs(b - 0.05),
    lambda a, b: jnp.where(abs(a) < 0.7, a, 0.7 * jnp.sign(a)) + b,
    lambda a, b: jnp.where(abs(a) < 1.3, a * (1 - (a / 1.3) ** 2) ** 2, 0) * jnp.cos(b),
    lambda a, b: (a - b - 0.1) * (a > b + 0.1),
    lambda a, b: jax.nn.relu(a - 0.1) + jax.nn.softplus(b),
    lambda a, b: special.ndtr(a) * special.gammaln(3 + jnp.sin(b)),
    lambda a, b: jax.nn.softmax(a * TABLE) @ jnp.stack([a, b, 1.0]),
    lambda a, b: jnp.sort(jnp.stack([a, b + 0.1, 0.2]))[1],
    lambda a, b: jnp.cumsum(jnp.full(3, a).at[1].set(b))[::-1] @ TABLE,
    lambda a, b: jnp.interp(a, np.sort(TABLE), TABLE) + b,
    lambda a, b: jnp.einsum("i,j->", jnp.sin(a * TABLE), jnp.stack([jnp.cos(b), 0.3])),
    lambda a, b: jax.grad(lambda a: jnp.sin(a) * jnp.cos(b))(a),
    linear_solve,
]
WITH_PLAIN_EQUALS = [
    (forward_rule, lambda a, b: jnp.sin(a) * b),
    (reverse_rule, lambda a, b: (jnp.sin(a * TABLE) * b).sum()),
    (through_a_ref, lambda a, b: (a * TABLE).sum() + b),
]


def scanned(f, g, t, o):
    def step(carry, entry):
        return (carry[1], jnp.sin(carry[0]) + entry * f(t, o) / 3), carry[0]

    last, stacked = lax.scan(step, (g(t, o), 0.0), o["x"], reverse=True)
    return last[0] + stacked.mean()


def looped(f, g, t, o):
    def step(carry):
        return carry[0] + 1, jnp.sin(carry[1]) / 2 + f(t, o) / 2

    return lax.while_loop(lambda carry: carry[0] < 2 + o["seen"], step, (0, g(t, o)))[1]


def kinked(f, g, t, o):
    value = f(t, o) - 0.1
    return lax.cond(value > 0, lambda: jnp.sin(value) * jnp.cos(g(t, o)), lambda: -value)


NESTINGS = [
    lambda f, g, t, o: lax.cond(o["y"] > 0, f, g, t, o),
    lambda f, g, t, o: lax.switch((o["y"] + 1).astype(int), [f, g, lambda t, o: o["y"]], t, o),
    lambda f, g, t, o: lax.cond(o["y"] > 0, lambda: (f(t, o), g(t, o)), lambda: (t[0], t[4]))[1],
    lambda f, g, t, o: lax.map(lambda s: f(t * s, o), TABLE).mean() + g(t, o),
    lambda f, g, t, o: jax.vmap(lambda s: f(t * s, o))(TABLE).mean() - g(t, o),
    lambda f, g, t, o: lax.fori_loop(0, 2, lambda i, c: jnp.sin(c + i) + f(t, o) / 2, g(t, o)),
    lambda f, g, t, o: jax.checkpoint(f)(t, o) + jax.jit(g)(t, o),
    lambda f, g, t, o: jnp.where(o["seen"] == 1, f(t, o) + o["z"], g(t, o)),
    scanned,
    looped,
    kinked,
]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def expression(rng, depth, plain):
    """A function of θ and one row that returns a scalar."""
    if depth == 0 or rng.random() < 0.15:
        at, first, number = rng.integers(SIZE), rng.integers(3), rng.normal()
        leaves = [
            lambda t, o: t[at],
            lambda t, o: t[at] * o["x"][first],
            lambda t, o: o["x"] @ t[first : first + 3],
            lambda t, o: o["y"] - t[::2] @ o["x"],
            lambda t, o: o["x"][1:] ** 2 @ t[np.array([at, first])] / 3,
            lambda t, o: o["y"] * number,
            lambda t, o: jnp.asarray(number),
        ]
        return pick(rng, leaves)
    f, g = (expression(rng, depth - 1 - (side and depth > 1), plain) for side in range(2))
    kind = rng.random()
    if kind < 0.4:
        nesting = pick(rng, NESTINGS)
        return lambda t, o: nesting(f, g, t, o)
    operation = pick(rng, OPERATIONS) if kind < 0.87 else pick(rng, WITH_PLAIN_EQUALS)[plain]
    return lambda t, o: operation(f(t, o), g(t, o))


def psi(seed, depths, *, plain=False):
    rng = np.random.default_rng(seed)
    parts = [expression(rng, depth, plain) for depth in rng.permutation(depths)]
    bends = [lambda t, o, part=part: 0.1 * jnp.tanh(part(t, o)) for part in parts]
    regression = pick(
        rng,
        [
            lambda r, bend, x: (r + bend) * x,
            lambda r, bend, x: r * x - bend * x**2,
            lambda r, bend, x: -(x * r) / (1 + bend),
            lambda r, bend, x: r * (x + bend),
            lambda r, bend, x: jnp.stack([r + bend, r * x[1], r * x[2] - bend]),
            lambda r, bend, x: jnp.outer(r + bend, x).ravel() + 0.01,
        ],
    )
    assemble = pick(rng, [list, jnp.hstack, lambda parts: 2 * jnp.hstack(parts[::-1])])

    def function(t, o):
        first, second, third = (bend(t, o) for bend in bends)
        scores = regression(o["y"] - o["x"] @ t[:3], first, o["x"])
        return assemble([scores, o["y"] ** 2 / 2 - t[3] + second, t[3] / 2 - t[4] + third])

    return function
