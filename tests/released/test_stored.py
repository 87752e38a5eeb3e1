"""Results that were stored in each released format keep opening, whole."""

import json
import pickle
import shutil
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmest as jm
from tests.released import calls_0_2, surface

FIRST, SECOND = surface.HERE / "0.1.0", surface.HERE / "0.2.0"
SAMPLES = json.loads((SECOND / "expected.json").read_text())
RECORD = surface.released("0.2.0")


def test_the_pickles_of_format_0(tmp_path):
    results = pickle.loads((FIRST / "format-0.pickle").read_bytes())
    assert results["wald"] == (pytest.approx(123.70411826), 1, pytest.approx(9.779069e-29))
    for name in ("study", "batch", "transform"):
        results[name].save(tmp_path / name)
    for found in (results, {path.name: jm.load(path) for path in tmp_path.iterdir()}):
        expected = [17.4562, 4.48824, 8.65937, 26.2529, 0.0001005]
        assert_allclose(found["transform"].summary().loc["f"], expected, rtol=5e-4)
        assert found["transform"].transform(lambda x: 2 * x).se == pytest.approx(8.97648, rel=1e-5)
        assert found["batch"].theta.mean() == pytest.approx(5.096053)
        assert found["batch"].se.mean() == pytest.approx(0.156311, rel=1e-5)
        assert "3 M-estimates, n = 20, 0 failed" in repr(found["batch"])
        assert found["study"].summary(0.0)["replicates"].tolist() == [10]
        assert np.isfinite(found["study"].results["se"]).all()


def test_a_file_of_format_1():
    fit, expected = jm.load(SECOND / "clever.json"), surface.released("0.1.0")["fits"]["clever"]
    assert isinstance(fit, jm.PointFit)
    assert (fit.names, fit.n) == (expected["labels"]["names"], 400)
    assert_allclose(fit.summary()["se"], expected["numbers"]["se"], rtol=1e-7)
    assert_allclose(fit.nuisance["outcome"]["estimate"], expected["numbers"]["outcome"], rtol=1e-7)
    assert fit.notes == [f"Propensities moved to their bounds: {fit.n_bounded}."]


def opened(name, pickles, file, tmp_path):
    """A stored result from its pickle and its file, and each of those stored again today."""
    results = [pickle.loads(pickles.read_bytes())[name]]
    if name != "wald":
        results.append(jm.load(file))
        for at, result in enumerate(list(results)):
            result.save(tmp_path / str(at))
            results.append(jm.load(tmp_path / str(at)))
    return [*results, pickle.loads(pickle.dumps(results[0]))]


def assert_usable(result):
    assert repr(result)
    if isinstance(result, jm.Estimates):
        first = result.transform(lambda theta: 2 * jax.tree.leaves(theta)[0].sum())
        assert np.isfinite(first.se)
        assert len(result.vcov) == len(result.names)


@pytest.mark.parametrize("name", SAMPLES)
def test_the_samples_of_format_1(name, tmp_path):
    for result in opened(name, SECOND / "results.pickle", SECOND / f"{name}.json", tmp_path):
        for column, values in SAMPLES[name].items():
            assert_allclose(calls_0_2.table(result)[column], values, rtol=1e-12)
        assert_usable(result)


@pytest.mark.parametrize("name", RECORD["attributes"])
def test_the_other_results_of_format_1(name, tmp_path):
    file = SECOND / "more" / f"{name.replace(' ', '-')}.json"
    for result in opened(name, SECOND / "more.pickle", file, tmp_path):
        calls_0_2.assert_holds(result, RECORD["fits"][name])
        for attribute, value in RECORD["attributes"][name].items():
            assert repr(getattr(result, attribute)) == value
        assert_usable(result)


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    drawn = []

    def generate(rng, n):
        drawn.append(rng)
        return {"y": rng.normal(size=n)}

    file = shutil.copy(SECOND / "checkpoint.json", tmp_path)
    options = {"random": "numpy", "n": 20, "seed": 1, "replicates": 14, "checkpoint": file}
    study = jm.simulate(generate, {"mean": jm.equations.mean("y")}, **options)
    means = [np.random.default_rng([1, r]).normal(size=20).mean() for r in range(14)]
    assert_allclose(study.results["estimate"], means, rtol=1e-12)
    assert len(drawn) < 14


@pytest.mark.slow
def test_a_checkpoint_of_formulas_and_functions_resumes(tmp_path):
    file = shutil.copy(SECOND / "more" / "checkpoint.json", tmp_path)
    with warnings.catch_warnings(action="ignore", category=jm.JaxmestWarning):
        calls_0_2.assert_holds(calls_0_2.simulated(checkpoint=file), RECORD["fits"]["simulate"])


@pytest.mark.parametrize("name", ["risks.json", "results.pickle"])
def test_a_result_opens_in_a_process_that_has_not_imported_its_class(name):
    opener = "jm.load(path)" if name.endswith("json") else "pickle.load(open(path, 'rb'))"
    script = f"import pickle, sys, jaxmest as jm; path = sys.argv[1]; repr({opener})"
    subprocess.run([sys.executable, "-c", script, SECOND / name], check=True)
