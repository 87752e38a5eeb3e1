"""The smoothed quantiles' bandwidth, and the coverage of their intervals."""

import numpy as np
import pytest
from scipy import stats

import jaxmest as jm
from jaxmest import equations as eq
from tests.equations.library_cases import CASES, fitted, people

UPPER_QUARTILE = CASES["quantile"].equation
LOWER_QUARTILE_LINE = CASES["quantile regression"].equation
N = 1000


@pytest.mark.parametrize("errors", [stats.norm(), stats.lognorm(1), stats.cauchy()])
def test_intervals_cover(errors):
    tau = 0.75
    rng, shape, truth = np.random.default_rng(1), (800, 500), errors.ppf(tau)
    noise, x = errors.rvs(shape, random_state=rng), rng.uniform(0, 2, shape)
    stack = {
        "one": eq.quantile("noise", tau=tau),
        "line": eq.quantile_regression(design=[1, "x"], response="y", tau=tau),
    }
    fits = jm.mestimate_batch(stack, None, {"noise": noise, "x": x, "y": x + (1 + x / 2) * noise})
    assert fits.converged.all()
    estimates, ses = (
        np.column_stack([part["one"]["quantile"], part["line"]["beta"]])
        for part in (fits.theta, fits.se)
    )
    coverage = np.mean(np.abs(estimates - [truth, truth, 1 + truth / 2]) < 1.96 * ses, axis=0)
    # Monte Carlo error is 0.008, and a kernel's noisy bread costs about 0.015 at this n.
    assert ((coverage > 0.91) & (coverage < 0.975)).all()
    np.testing.assert_allclose(ses.mean(axis=0), estimates.std(axis=0), rtol=0.12)


def test_the_bandwidth_is_hall_and_sheathers_on_continuous_data():
    from statsmodels.regression.quantile_regression import hall_sheather

    y = np.random.default_rng(0).normal(size=N)
    reach = hall_sheather(N, 0.75)
    expected = np.diff(np.quantile(y, [0.75 - reach, 0.75, 0.75 + reach])).min() / np.pi
    # The rule estimates n from the data, and takes its cube root.
    assert fitted(UPPER_QUARTILE, {"gain": y}).theta["bandwidth"] == pytest.approx(
        expected, rel=0.1
    )


def test_a_large_table_of_rounded_values_is_not_oversmoothed():
    days, stay = np.arange(400), stats.lognorm(1, scale=10)
    counts = np.random.default_rng(0).poisson(1e6 * (stay.cdf(days + 0.5) - stay.cdf(days - 0.5)))
    fit = fitted(UPPER_QUARTILE, {"gain": days}, frequency=counts)
    truth = stay.ppf(0.75)
    se = np.sqrt(0.75 * 0.25 / 1e6) / stay.pdf(truth)
    assert fit.theta["quantile"] == pytest.approx(truth, abs=3 * se)
    assert fit.se["quantile"] == pytest.approx(se, rel=0.1)


def test_counts_get_a_kernel_that_bridges_their_steps():
    data = people()
    data["gain"] = np.random.default_rng(0).poisson(3, len(data))
    for equation in (UPPER_QUARTILE, LOWER_QUARTILE_LINE):
        assert fitted(equation, data).theta["bandwidth"] == pytest.approx(1 / 3)


@pytest.mark.parametrize("share_above", [0, 0.1])
def test_a_quantile_inside_a_point_mass_is_that_point(share_above):
    y = np.where(np.arange(N) < N * share_above, 5 + np.random.default_rng(0).random(N), 5)
    assert fitted(UPPER_QUARTILE, {"gain": y}).theta["quantile"] == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize("name", ["quantile", "quantile regression", "robust mean", "tukey"])
def test_the_size_of_an_outlier_and_the_origin_do_not_matter(name):
    data = people()
    fits = [
        fitted(CASES[name].equation, data.assign(gain=data["gain"].mask(data.index == 0, y) + move))
        for y, move in [(1e3, 0), (1e15, 0), (1e3, 1e7)]
    ]
    mild, gross, moved = (fit.summary().iloc[0] for fit in fits)
    assert gross["estimate"] == pytest.approx(mild["estimate"], abs=0.02 * mild["se"])
    assert moved["estimate"] - 1e7 == pytest.approx(mild["estimate"], abs=1e-4 * mild["se"])
