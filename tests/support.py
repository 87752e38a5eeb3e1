"""Data and small references that several test files use."""

import os
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from scipy.special import expit

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"


def outside_file(name):
    """A published data set that is not ours to ship. tests/README.md says where to get it."""
    path = Path(os.environ.get("JAXMEST_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        reason = f"{name} is not in JAXMEST_DATA; see tests/README.md"
        (pytest.fail if os.environ.get("JAXMEST_REQUIRE_DATA") else pytest.skip)(reason)
    return path


# For tests of something else, whose data are so few that this warning is deserved.
FEW_UNITS = "The (estimates? of .* rests? on|variance of .* comes from a handful|model has so many)"
rests_on_few_units = pytest.mark.filterwarnings(f"ignore:{FEW_UNITS}")


def slow_except(cases, *kept):
    """Cases for `parametrize`, marked slow but for those that are kept, by name or by position."""
    keys = [case if isinstance(case, str) else at for at, case in enumerate(cases)]
    assert set(kept) <= set(keys), f"{kept} are not all among {keys}"
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]),
            marks=() if key in kept else pytest.mark.slow,
        )
        for key, case in zip(keys, cases, strict=True)
    ]


@cache
def _nhefs():
    from causaldata import nhefs_complete

    return nhefs_complete.load_pandas().data


def nhefs():
    return _nhefs().copy()


def observational_study(n=400, seed=0):
    """Confounders z and v, treatment a, and continuous, binary and count outcomes."""
    rng = np.random.default_rng(seed)
    z, v = rng.normal(size=n), rng.binomial(1, 0.4, n)
    a = rng.binomial(1, expit(0.6 * z - 0.5 * v))
    return pd.DataFrame(
        {
            "z": z,
            "v": v,
            "a": a,
            "y": 1 + 2 * a + z + 0.5 * a * z - v + rng.normal(size=n),
            "event": rng.binomial(1, expit(-0.5 + 0.7 * a + 0.8 * z)),
            "count": rng.poisson(np.exp(0.3 + 0.4 * a + 0.3 * z)),
            "w": rng.uniform(0.5, 2, n),
            "site": rng.integers(25, size=n),
        }
    )


def logistic_psi(theta, obs):
    return (obs["y"] - jax.nn.sigmoid(obs["x"] @ theta)) * obs["x"]


def linear_psi(theta, obs):
    return (obs["y"] - obs["x"] @ theta) * obs["x"]


def mean_psi(theta, y):
    return y - theta


def regression_data(n=300, seed=0, binary=False):
    """An intercept and two covariates in "x", and an outcome "y"."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    index = x @ [0.3, 0.8, -0.5]
    y = rng.binomial(1, expit(index)) if binary else index + rng.normal(size=n) * (1 + x[:, 1] ** 2)
    return {"x": x, "y": y.astype(float)}


@partial(jax.jit, static_argnums=0)
def _scores_and_slopes(psi, theta, data):
    flat, unravel = ravel_pytree(theta)

    def mean_and_scores(flat):
        scores = jax.vmap(lambda obs: ravel_pytree(psi(unravel(flat), obs))[0])(data)
        return scores.mean(0), scores

    slopes, scores = jax.jacfwd(mean_and_scores, has_aux=True)(flat)
    return scores, slopes


def plain_sandwich(psi, theta, data):
    """Bread, meat and covariance by nothing but jacfwd and vmap, flat in JAX's own order."""
    with jax.enable_x64():
        scores, slopes = _scores_and_slopes(psi, theta, data)
    scores, bread = np.asarray(scores), -np.asarray(slopes)
    meat, inverse = scores.T @ scores / len(scores), np.linalg.inv(bread)
    return bread, meat, inverse @ meat @ inverse.T / len(scores)


def birth_weights(n=800, seed=0):
    """One draw from the design of Shook-Sa et al. (2024)."""
    from jaxmest.studies.dr_variance import generate

    with jax.enable_x64():
        return jax.device_get(jax.jit(generate, static_argnums=1)(jax.random.key(seed), n))
