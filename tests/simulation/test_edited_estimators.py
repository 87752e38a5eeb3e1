"""A checkpoint does not pass off an earlier estimator's results as those of an edited one."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import jaxmest as jm


def generate(rng, n):
    return {"y": rng.normal(size=n)}


def mean(frame, **changes):
    row = {"estimate": frame["y"].mean(), "se": frame["y"].sem()}
    return pd.DataFrame(row, ["mean"]).assign(**changes)


@pytest.fixture
def run(tmp_path):
    options = {"random": "numpy", "n": [30, 60], "replicates": 6, "checkpoint": tmp_path / "c"}
    return lambda estimator, **more: jm.simulate(generate, {"e": estimator}, **options | more)


def jittered(seed, shift=0, scale=1):
    """Its random numbers run on from call to call."""
    rng = np.random.default_rng(seed)
    return lambda frame: mean(scale * (frame + shift + rng.normal(0, 0.01, frame.shape)))


@pytest.mark.parametrize(
    "edited",
    [
        partial(mean, lower=lambda x: x["estimate"] - 2 * x["se"]),
        partial(mean, p_value=0.5),
        partial(mean, se=np.nan),
        lambda frame: mean(frame[:50]),  # the same at the first size
        lambda frame: mean(frame).set_axis(["mu"]),
        lambda frame: frame["z"],
        jittered(0, shift=1),
        jittered(0, scale=2),
    ],
)
def test_an_edit_is_refused(run, edited):
    run(mean)
    with pytest.raises(jm.DataError, match="'e' gave other results"):
        run(edited)


def test_the_failures_of_a_mended_estimator_are_not_kept(run):
    with pytest.warns(jm.JaxmestWarning, match="failed"):
        run(lambda frame: mean(frame) if frame["y"][0] > 0 else 1 / 0)
    with pytest.raises(jm.DataError, match="'e' gave other results"):
        run(mean)


@pytest.mark.parametrize("seed", range(5))
def test_a_random_estimator_resumes_with_a_warning(run, seed):
    first = run(jittered(seed)).results.query("n == 30")
    with pytest.warns(jm.JaxmestWarning, match="cannot be checked for 'e'"):
        longer = run(jittered(seed + 10), replicates=8)
    pd.testing.assert_frame_equal(longer.results[:6], first)
    with pytest.raises(jm.DataError, match="gave other results"):
        run(jittered(seed, shift=0.5), replicates=8)


def test_an_estimator_that_seeds_itself_resumes_in_silence(run):
    def seeded(frame):
        return jittered(1)(frame)

    pd.testing.assert_frame_equal(run(seeded).results, run(seeded).results)
