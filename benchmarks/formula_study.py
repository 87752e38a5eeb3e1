"""A study from a NumPy generator and formulas, its memory, and `fit.simulate` on real data."""

import warnings
from functools import partial

import pandas as pd
from scipy.special import expit

import jaxmest as jm
from benchmarks import birth_weight

N, REPLICATES, PEER_REPLICATES = 800, 5000, 50
AIPW = partial(jm.aipw, **birth_weight.FORMULAS)


def columns(rng, n):
    """The design of Shook-Sa et al. (2024), section 4.1."""
    z1, z2, z3 = rng.normal(155, 7.6, n), 1.0 * (rng.random(n) < 0.25), 1.0 * (rng.random(n) < 0.75)
    log_odds = 15 - 0.1 * z1 + 2.5 * z2 - z3 - 0.02 * z1 * z2 + 0.005 * z1 * z3
    x = 1.0 * (rng.random(n) < expit(log_odds))
    untreated = 1000 + 11.5 * z1 + 100 * z2 - 15 * z1 * z2
    effect = 25 - 5.5 * z1 - 30 * z2 + 20 * z1 * z2
    return {"Z1": z1, "Z2": z2, "Z3": z3, "X": x, "Y": rng.normal(untreated + x * effect, 400)}


def frame(rng, n):
    return pd.DataFrame(columns(rng, n))


def study(generate, replicates, estimator=AIPW):
    options = {"n": N, "replicates": replicates, "random": "numpy", "progress": False}
    with warnings.catch_warnings(action="ignore", category=jm.PositivityWarning):
        return jm.simulate(generate, {"aipw": estimator}, **options)
