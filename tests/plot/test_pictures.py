"""What each picture draws."""

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxmest as jm
from tests.support import mean_psi, observational_study

matplotlib.use("agg")
AWKWARD = r"_cost $\nope$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    return jm.aipw(observational_study(), outcome="y ~ a + z", propensity="a ~ z + v")


def labels(axis):
    axis.figure.canvas.draw()
    return [label.get_text() for label in axis.get_ticklabels()]


def test_estimates_across_fits_and_kinds(fit):
    ax = jm.plot.estimates(
        {"one": fit, AWKWARD: fit}, parameters="ate", kinds=["sandwich", "influence"]
    )
    assert labels(ax.yaxis) == ["one", AWKWARD]
    expected = fit.with_variance("influence").summary().loc["ate", ["lower", "upper"]]
    assert_allclose(ax.collections[1].get_segments()[0][:, 0], expected)


def test_overlap_counts_every_row(fit):
    given = pyplot.subplots()[1]
    assert jm.plot.overlap(fit, ax=given) is given
    treated = observational_study()["a"].sum()
    assert [patch.get_data().values.sum() for patch in given.patches] == [treated, treated - 400]


def test_balance_and_influence(fit):
    ax = jm.plot.balance(fit)
    assert_allclose(ax.lines[-1].get_xdata(), fit.balance().loc[labels(ax.yaxis), "smd_after"])
    shifts = jm.plot.influence(fit, "ate").lines[-1].get_ydata()
    assert np.sum(shifts**2) == pytest.approx(1)


def test_heat_maps_are_labelled(fit):
    ax = jm.plot.bread(fit, scaled=False)
    assert labels(ax.xaxis) == fit.names
    assert_allclose(ax.images[0].get_array().filled(0), fit.bread)
    named = jm.mestimate(mean_psi, 0, np.arange(5.0), names=[AWKWARD])
    assert labels(jm.plot.meat(named).yaxis) == [AWKWARD]


def test_a_studys_coverage_and_variance_ratios():
    study = jm.simulate(
        lambda key, n: jax.random.normal(key, (n,)), {AWKWARD: (mean_psi, 0)}, n=25, replicates=300
    )
    row = study.summary(0).iloc[0]
    ax = jm.plot.coverage(study, 0)
    assert labels(ax.yaxis) == [AWKWARD]
    assert ax.containers[0].lines[0].get_xdata()[0] == row["coverage"]
    assert jm.plot.variance_ratios(study).lines[-1].get_xdata()[0] == pytest.approx(row["ser"])


def test_the_wrong_result_is_refused(fit):
    with pytest.raises(jm.DataError, match="needs the result of"):
        jm.plot.variance_ratios(fit)
    with pytest.raises(jm.DataError, match="Did you mean 'ate'"):
        jm.plot.influence(fit, "ATE")


def test_three_arms_in_each_picture():
    frame = observational_study()
    frame["arm"] = np.where(frame.index % 3 == 0, "both", frame["a"].map({0: "none", 1: "one"}))
    fit = jm.aipw(frame, outcome="y ~ arm + z", propensity="arm ~ z", reference="none")
    sizes = frame["arm"].value_counts()
    ax = jm.plot.overlap(fit)
    arms = [text.get_text() for text in ax.get_legend().get_texts()]
    drawn = [patch.get_data().values.sum() for patch in ax.patches]
    assert drawn == [count for arm in arms for count in (sizes[arm], sizes[arm] - 400)]
    assert len(labels(jm.plot.balance(fit).yaxis)) == len(fit.balance()) == 2
    assert {"one - none", "both - none"} <= set(labels(jm.plot.estimates(fit).yaxis))
