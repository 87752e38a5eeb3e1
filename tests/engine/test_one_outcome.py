"""Rows on a threshold, and missing values, meet the same fate however ψ is run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmest as jm
from tests.support import slow_except

pytestmark = pytest.mark.optimised

SCORE = np.arange(1.0, 301)
DATA = {"score": SCORE, "dose": SCORE / 10}
CUTS = np.arange(1, 301) / 100

# Each counts the thresholds that a row has passed, and many rows lie exactly on one.
COUNTS = [
    lambda xp, o: (o["score"] / 100 > CUTS).sum(),
    lambda xp, o: (o["dose"] * 10 - SCORE >= 0).sum(),
    lambda xp, o: xp.floor(o["dose"] / 0.1),
    lambda xp, o: (o["score"] / 49).astype(int),
    lambda xp, o: (xp.round(o["dose"] / 10, 2) > CUTS).sum(),
    lambda xp, o: xp.searchsorted(CUTS, o["score"] / 100),
    lambda xp, o: (o["score"] / 10 / (o["score"] / 3) > 0.3).sum(),
    lambda xp, o: ((o["dose"] + 1) - 1 > SCORE / 10).sum(),
    lambda xp, o: ((o["score"] / 100) ** 2 * 25 >= CUTS**2 * 25).sum(),
]
EXPECTED = np.mean(
    [[count(np, {"score": x, "dose": x / 10}) for count in COUNTS] for x in SCORE], axis=0
)


def counts(theta, obs):
    return jnp.array([count(jnp, obs) for count in COUNTS]) - theta


def in_a_batch(psi, start, data):
    return jm.mestimate_batch(psi, start, jax.tree.map(lambda x: x[None], data)).theta[0]


def under_jit(psi, start, data):
    with jax.enable_x64():
        return np.asarray(jax.jit(lambda data: jm.solve(psi, start, data))(data))


WAYS = {
    "interpreted": lambda *problem: jm.mestimate(*problem, jit=False).theta,
    "compiled": lambda *problem: jm.mestimate(*problem, jit=True).theta,
    "batch": in_a_batch,
    "solve": under_jit,
}


@pytest.mark.parametrize("way", slow_except(WAYS, "interpreted", "compiled"))
def test_a_row_on_a_threshold_falls_where_numpy_puts_it(way):
    assert WAYS[way](counts, np.zeros(len(COUNTS)), DATA) == pytest.approx(EXPECTED, rel=1e-12)


def passed(share):
    return 1.0 * (share > CUTS).sum()


def test_the_arithmetic_and_its_threshold_may_lie_in_different_bodies():
    def psi(theta, obs):
        score, is_real = obs["score"], obs["score"] > 0

        def step(carry, _):
            return (score / 100, passed(carry[0])), None

        found = [
            lax.cond(is_real, passed, jnp.zeros_like, score / 100),
            passed(lax.cond(is_real, lambda: (score / 100, theta[0]), lambda: (0.0, 0.0))[0]),
            lax.scan(step, (0.0, 0.0), length=2)[0][1],
            lax.while_loop(lambda k: score / 100 > jnp.asarray(CUTS)[k], lambda k: k + 1, 0),
        ]
        return jnp.array(found) - theta

    assert jm.mestimate(psi, np.zeros(4), DATA, jit=True).theta == pytest.approx([149.5] * 4)


def test_a_threshold_may_pick_the_rows_of_a_prebuilt_equation():
    mean = jm.equations.mean("score").where(lambda obs: obs["score"] / 100 > 0.7)
    assert jm.mestimate(mean, None, DATA, jit=True).theta == pytest.approx(185.5)


SEEN = np.arange(60) % 3 > 0
GAPS = {"r": 1.0 * SEEN, "y": np.where(SEEN, np.arange(60.0), np.nan)}
MASKED = {
    "product": lambda t, o: (o["r"] == 1) * (o["y"] - t),
    "hinge": lambda t, o: (o["y"] > 5) * (o["y"] - 5) - t,
    "inner product": lambda t, o: (o["r"] * np.ones(2) == 1) @ (o["y"] * np.ones(2) - t),
    "branch": lambda t, o: lax.cond(t < 99, lambda: (o["r"] == 1) * (o["y"] - t), lambda: -t),
}


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("form", slow_except(MASKED, "product", "inner product"))
def test_a_false_condition_times_nan_is_nan(form, jit):
    with pytest.raises(jm.DataError, match=r"row 0, where column 'y' is nan.*jnp\.where"):
        jm.mestimate(MASKED[form], 0.0, GAPS, jit=jit)


@pytest.mark.slow
def test_a_batch_and_solve_do_not_hide_that_nan():
    assert np.isnan(under_jit(MASKED["hinge"], 0.0, GAPS))
    with pytest.warns(jm.JaxmestWarning, match="not finite"):
        assert np.isnan(in_a_batch(MASKED["hinge"], 0.0, GAPS))
