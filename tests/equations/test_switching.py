"""docs/switching.md is complete, and its recipes solve delicatessen's equations."""

import re

import numpy as np
import pytest
from delicatessen import MEstimator, compute_sandwich
from delicatessen import estimating_equations as ee
from scipy.special import expit

import jaxmest as jm
from tests.equations.library_cases import flat, flat_se, matrix
from tests.support import ROOT

PAGE = (ROOT / "docs" / "switching.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def page():
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)), names)
    return names


def test_every_equation_of_delicatessen_has_a_row():
    theirs = {name for name in dir(ee) if name.startswith("ee_")}
    first_cells = " ".join(re.findall(r"^\|(.*?)\|", PAGE, re.MULTILINE))
    assert len(theirs) == 42
    assert set(re.findall(r"`(ee_\w+)`", first_cells)) == theirs


def test_the_pages_name_what_exists():
    assert set(re.findall(r"\beq\.(\w+)", PAGE)) <= set(jm.equations.__all__)
    assert set(re.findall(r"\bjm\.(\w+)", PAGE)) <= set(jm.__all__)
    library = (ROOT / "docs" / "equation-library.md").read_text(encoding="utf-8")
    assert {name for name in jm.equations.__all__ if f"`{name}`" not in library} <= {"by_cluster"}


def check(psi, theta, ses=None):
    """`theta` is a root of delicatessen's `psi`, and its sandwich gives `ses`."""
    theta = np.asarray(theta, dtype=float)
    values = psi(theta)
    assert (np.abs(values.mean(axis=1)) <= 1e-7 * values.std(axis=1) + 1e-12).all()
    if ses is not None:
        variance = compute_sandwich(lambda theta: psi(theta), theta, "capprox", dx=1e-6)
        np.testing.assert_allclose(ses, np.sqrt(np.diag(variance) / values.shape[1]), rtol=1e-6)


def check_fit(psi, fit):
    check(psi, flat(fit), flat_se(fit))


def test_positive_mean_deviation(page):
    fit, y = page["positive_deviation"], page["df"]["y"]
    with pytest.warns(UserWarning, match="not differentiable"):
        rows = ee.ee_positive_mean_deviation([0, fit.theta["median"]["quantile"]], y)[0]
    assert fit.theta["deviation"] == pytest.approx(rows.mean(), rel=1e-9)


def test_penalties(page):
    df = page["df"]
    x, y, penalty = matrix(df, [1, "a", "z"]), df["y"], len(df) * page["strength"]
    check_fit(
        lambda t: (
            0.7 * ee.ee_dlasso_regression(t, x, y, "linear", penalty, s=0.01)
            + 0.3 * ee.ee_ridge_regression(t, x, y, "linear", penalty)
        ),
        page["elastic_net"],
    )
    splines = [None, {"knots": [-1, 0, 1], "natural": False, "penalty": 0.1 * len(df)}]
    check_fit(
        lambda t: ee.ee_additive_regression(t, matrix(df, [1, "z"]), y, splines, "linear"),
        page["additive"],
    )


def test_gompertz(page):
    time, event = page["survival"]["time"], page["survival"]["event"].astype(float)
    check_fit(lambda t: ee.ee_survival_model(t, time, event, "gompertz"), page["gompertz"])


def test_weighting(page):
    df, fit, effect = page["df"], page["balanced"], page["effect"]
    w = matrix(df, [1, "z"])
    check(
        lambda t: ee.ee_ipw_cbps(t, df["y"], df["a"], w, weight_type="hajek"),
        [effect.theta, *fit.theta["means"], *fit.theta["propensity"]],
        [effect.se, *fit.se["means"], *fit.se["propensity"]],
    )
    y, seen = df["y_seen"], df["seen"]
    check_fit(
        lambda t: ee.ee_mean_sensitivity_analysis(t, y, seen, w, 0.2 * y, expit),
        page["sensitivity"],
    )


def test_misclassification(page):
    df, fit = page["df"], page["prevalence"]
    x, is_main = matrix(df, [1, "z"]), 1 - df["validated"]
    check(
        lambda t: ee.ee_rogan_gladen_extended(t, df["a"], df["test"], is_main, x),
        flat(fit) * [1, 1, 1, -1, -1],
        flat_se(fit),
    )


def test_dose_response(page):
    theta, (dose, response) = page["curve"].theta, page["trial"].values()
    low, high, ed50 = theta["baseline"], theta["baseline"] + theta["emax"], theta["ed50"]
    check(lambda t: ee.ee_loglogistic(t, dose, response), [low, high, ed50, -theta["hill"]])
    assert 1 / (1 + (ed50 / page["ed90"].theta) ** theta["hill"]) == pytest.approx(0.9)


def test_hc1_leaves_out_the_parameters_that_read_no_data(page):
    y = page["df"]["y"].to_numpy()
    theirs = MEstimator(
        lambda theta: np.vstack([y - theta[0], 0 * y + 2 * theta[0] - theta[1]]),
        [0, 0],
        finite_correction="HC1",
    )
    theirs.estimate(deriv_method="exact")
    ours = jm.mestimate(lambda t, y: [y - t[0], 2 * t[0] - t[1]], [0, 0], y).with_variance("hc1")
    np.testing.assert_allclose(ours.vcov * (len(y) - 1), theirs.variance * (len(y) - 2))


def test_meta_analysis(page):
    variance, x, estimate = page["studies"].values()
    check(lambda t: ee.ee_meta_regression(t, estimate, variance, x), flat(page["meta"]))
