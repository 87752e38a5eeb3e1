"""An equation reads a column in the same way whatever other equations do with it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmest as jm

N, LONG = 200, 10**17
RNG = np.random.default_rng(0)
P, Q = RNG.random((2, N)) < 0.5
K, INCOME = RNG.integers(4, size=N), RNG.integers(20_000, 120_000, N)
DATA = pd.DataFrame({"p": P, "q": Q, "k": K, "income": INCOME, "site": LONG + 5 * K})
DATA["stamp"] = STAMP = 10**18 + 10**15 * RNG.permutation(N)
TABLE = np.array([1.0, 4.0, 9.0, 16.0])

# What each takes the mean of, and its values by NumPy.
QUANTITIES = {
    "sum": (lambda obs: obs["p"] + obs["q"], 1.0 * P + Q),
    "difference": (lambda obs: obs["p"] - obs["q"], 1.0 * P - Q),
    "third": (lambda obs: jnp.exp(obs["p"]) / 3, np.exp(1.0 * P) / 3),
    "both": (lambda obs: obs["p"] & obs["q"], P & Q),
    "only": (lambda obs: obs["p"] & ~obs["q"], P & ~Q),
    "power": (lambda obs: obs["income"] ** 4, (1.0 * INCOME) ** 4),
    "inverse": (lambda obs: obs["income"] ** -1, 1 / INCOME),
    "index": (lambda obs: jnp.asarray(TABLE)[obs["k"]], TABLE[K]),
    "site": (lambda obs: obs["site"] == LONG + 5, K == 1),
    "square": (lambda obs: obs["stamp"] ** 2 / 1e36, (STAMP / 1e18) ** 2),
}
TOGETHER = [
    ("sum", "third", "both"),
    ("sum", "only"),
    ("difference", "both", "index", "power"),
    ("difference", "only"),
    ("inverse", "index"),
    ("power", "index", "site", "square"),
    ("site", "square"),
]


def means_of(names):
    return lambda theta, obs: jnp.array([1.0 * QUANTITIES[x][0](obs) for x in names]) - theta


@pytest.mark.parametrize("names", TOGETHER, ids="+".join)
def test_each_equation_means_what_it_does_alone(names, both_ways):
    fit = jm.mestimate(means_of(names), np.zeros(len(names)), DATA)
    assert_allclose(fit.theta, [QUANTITIES[name][1].mean() for name in names], rtol=1e-11)


def test_a_batch_reads_its_columns_as_a_fit_does():
    names = ("sum", "both", "power", "index", "site")
    batch = {name: x.to_numpy().reshape(2, -1) for name, x in DATA.items()}
    expected = [QUANTITIES[name][1].reshape(2, -1).mean(axis=1) for name in names]
    assert_allclose(jm.mestimate_batch(means_of(names), np.zeros(5), batch).theta.T, expected)


def test_a_sum_is_never_taken_for_an_or():
    def psi(theta, obs):
        return jnp.array([1.0 * (obs["p"] + obs["q"]), ~obs["p"] & ~obs["q"]]) - theta

    with pytest.raises(jm.DataError, match=r"negates and adds .* 'p', 'q'"):
        jm.mestimate(psi, np.zeros(2), DATA)


def test_an_index_is_never_raised_until_it_overflows():
    def psi(theta, obs, power, unit=1):
        return jnp.asarray(TABLE)[obs["k"]] * (unit * obs["k"]) ** power - theta

    for options in ({"power": 39}, {"power": 45, "unit": 1.0}):
        expected = np.mean(TABLE[K] * (1.0 * K) ** options["power"])
        assert jm.mestimate(partial(psi, **options), 0.0, DATA).theta == pytest.approx(expected)
    with pytest.raises(jm.DataError, match=r"'k' as whole numbers.*overflow"):
        jm.mestimate(partial(psi, power=45), 0.0, DATA)


def test_a_column_that_must_be_a_boolean_is_one():
    def psi(mu, obs):
        return jax.lax.select(obs["p"], obs["income"] / 1e5, 0.0) + obs["q"] - mu

    assert jm.mestimate(psi, 0.0, DATA).theta == pytest.approx(np.mean(P * INCOME / 1e5 + Q))


@pytest.mark.parametrize("kind", ["uint64", "Int64"])
def test_long_labels_stay_apart(kind):
    fit = jm.mestimate(means_of(["site"]), np.zeros(1), DATA.astype({"site": kind}))
    assert_allclose(fit.theta, np.mean(K == 1))


@pytest.mark.parametrize(
    "site",
    [DATA["site"].astype("category"), DATA["site"].astype("Int64").mask(K == 3)],
    ids=["categories", "gaps"],
)
def test_long_labels_that_would_merge_are_refused(site):
    with pytest.raises(jm.DataError, match=r"'site' has whole numbers.*astype\(str\)"):
        jm.mestimate(means_of(["site"]), np.zeros(1), DATA.assign(site=site))
