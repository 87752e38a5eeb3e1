"""A study counts its own fits' warnings, and leaves the rest of the process alone."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier, Event

import numpy as np
import pandas as pd
import pytest

import jaxmest as jm


def generate(rng, n):
    return {"x": rng.normal(size=n), "y": rng.normal(size=n)}


def with_gaps(frame):
    return jm.glm(frame.assign(y=frame["y"].shift()), "y ~ x")


def study_of(estimator, replicates=4):
    options = {"random": "numpy", "n": 60, "replicates": replicates}
    return jm.simulate(generate, {"e": estimator}, **options)


@pytest.mark.filterwarnings("ignore::jaxmest.JaxmestWarning")
def test_studies_in_threads_keep_their_own_warnings():
    together = Barrier(2, timeout=60)

    def quiet(frame):
        together.wait()
        return jm.glm(frame, "y ~ x")

    def loud(frame):
        together.wait()
        warnings.warn("mine", RuntimeWarning, stacklevel=1)
        return with_gaps(frame)

    jm.glm(generate(np.random.default_rng(0), 60), "y ~ x")  # imports may add filters
    before = list(warnings.filters), warnings.showwarning
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(study_of, [quiet, loud])
    assert first.warnings.empty
    assert second.warnings["category"].tolist() == ["RuntimeWarning", "JaxmestWarning"] * 4
    assert (warnings.filters, warnings.showwarning) == before


def test_another_thread_is_warned_while_a_study_runs():
    has_begun, may_end = Event(), Event()

    def waiting(frame):
        has_begun.set()
        may_end.wait(60)
        return pd.DataFrame({"estimate": [0.0], "se": 1.0})

    with pytest.warns() as caught, ThreadPoolExecutor(1) as pool:
        running = pool.submit(study_of, waiting)
        has_begun.wait(60)
        with_gaps(pd.DataFrame(generate(np.random.default_rng(0), 60)))
        warnings.warn("elsewhere", stacklevel=1)
        may_end.set()
        assert running.result().warnings.empty
    assert [x.category for x in caught] == [jm.JaxmestWarning, UserWarning]


def test_an_estimators_own_filters_hold():
    def strict(frame):
        with warnings.catch_warnings(action="error"):
            return with_gaps(frame) if frame["x"][0] > 0 else jm.glm(frame, "y ~ x")

    def silent(frame):
        with warnings.catch_warnings(action="ignore"):
            return with_gaps(frame)

    assert study_of(silent).warnings.empty
    with pytest.warns(jm.JaxmestWarning, match="failed"):
        failed = study_of(strict, 8).fits["failed"].item()
    assert failed == sum(np.random.default_rng([0, r]).normal() > 0 for r in range(8))
