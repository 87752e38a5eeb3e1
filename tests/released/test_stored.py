"""Results that were stored in each released format keep opening, whole."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmest as jm
from tests.released import calls

HERE = Path(__file__).parent


def test_the_pickles_of_format_0(tmp_path):
    results = pickle.loads((HERE / "format-0.pickle").read_bytes())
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
    fit, expected = jm.load(HERE / "format-1.json"), calls.released()["fits"]["clever"]
    assert isinstance(fit, jm.PointFit)
    assert (fit.names, fit.n) == (expected["labels"]["names"], 400)
    assert_allclose(fit.summary()["se"], expected["numbers"]["se"], rtol=1e-7)
    assert_allclose(fit.nuisance["outcome"]["estimate"], expected["numbers"]["outcome"], rtol=1e-7)
    assert fit.notes == [f"Propensities moved to their bounds: {fit.n_bounded}."]
