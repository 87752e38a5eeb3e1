"""Pictures of grids, and of power."""

import matplotlib
import pytest
from matplotlib import pyplot

import jaxmest as jm
from tests.simulation.test_grids import TRUTH, grid

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_pictures_have_a_row_for_each_setting():
    study = grid(n=40)
    for ax in (jm.plot.coverage(study, TRUTH), jm.plot.variance_ratios(study, "a")):
        assert [x.get_text() for x in ax.get_yticklabels()] == ["null, glm", "real, glm"]
