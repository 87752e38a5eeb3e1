"""Data and small references that several test files use."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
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


def nhefs():
    from causaldata import nhefs_complete

    return nhefs_complete.load_pandas().data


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


def jackknife_se(estimate, frame):
    """The delete-one jackknife's standard error of `estimate(frame)`."""
    values = np.array([estimate(frame.drop(label)) for label in frame.index])
    return np.sqrt((len(frame) - 1) * values.var(axis=0))
