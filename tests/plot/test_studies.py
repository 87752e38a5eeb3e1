"""Pictures of grids, and of power."""

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jaxmest as jm
from tests.simulation.test_grids import TRUTH, grid
from tests.simulation.test_sample_size import size, z_test

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_pictures_have_a_row_for_each_setting():
    study = grid(n=40)
    for ax in (jm.plot.coverage(study, TRUTH), jm.plot.variance_ratios(study, "a")):
        assert [x.get_text() for x in ax.get_yticklabels()] == ["null, glm", "real, glm"]


def test_power_curves_of_a_study():
    study = grid(n=[80, 40])
    ax = jm.plot.power(study, "a")
    assert [x.get_text() for x in ax.get_legend().get_texts()] == ["null, glm", "real, glm"]
    expected = study.summary(TRUTH)["rejection"]["real"].sort_index()
    assert ax.containers[1][0].get_xydata().tolist() == [
        [40, expected.iloc[0]],
        [80, expected.iloc[1]],
    ]
    with pytest.raises(jm.DataError, match="several sizes"):
        jm.plot.power(grid(n=40), "a")


def test_the_power_curve_of_a_size_passes_through_its_target():
    found = size(estimator=z_test, replicates=50, pilot=50_000)
    n, power = jm.plot.power(found).lines[0].get_data()
    assert np.interp(found.n_large_sample, n, power) == pytest.approx(0.8, abs=1e-3)
