"""The smoothed quantiles' bandwidth, and the coverage of their intervals."""

import warnings

import numpy as np
import pytest
from scipy import stats

import jaxmest as jm
from jaxmest import equations as eq
from tests.equations.library_cases import CASES, fitted, people
from tests.support import rests_on_few_units, slow_except

UPPER_QUARTILE = CASES["quantile"].equation
LOWER_QUARTILE_LINE = CASES["quantile regression"].equation
N = 1000


@pytest.mark.optimised
@pytest.mark.parametrize("errors", [stats.norm(), stats.lognorm(1), stats.cauchy()])
@pytest.mark.slow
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
        with pytest.warns(jm.JaxmestWarning, match="point mass"):
            assert fitted(equation, data).theta["bandwidth"] == pytest.approx(1 / 3)


@pytest.mark.parametrize("share_above", [0, 0.1])
def test_a_quantile_inside_a_point_mass_is_that_point(share_above):
    y = np.where(np.arange(N) < N * share_above, 5 + np.random.default_rng(0).random(N), 5)
    with pytest.warns(jm.JaxmestWarning) as caught:
        fit = fitted(UPPER_QUARTILE, {"gain": y})
    assert "point mass" in str(caught[0].message)
    assert fit.theta["quantile"] == pytest.approx(5, abs=0.01)


def costs(rng, shape, zeros):
    return (rng.random(shape) > zeros) * rng.lognormal(6, 1, shape)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "warned"),
    [
        (lambda rng, shape: costs(rng, shape, 0.6), 40),
        (lambda rng, shape: rng.poisson(3, shape), 40),
        (lambda rng, shape: costs(rng, shape, 0.25), 0),
        (lambda rng, shape: rng.normal(120, 15, shape).round(), 0),
        (lambda rng, shape: rng.normal(size=shape).round(1), 0),
    ],
)
def test_a_point_mass_is_reported_only_where_it_holds_the_quantile(draw, warned):
    rng = np.random.default_rng(0)
    data = {"y": 1.0 * draw(rng, (40, 500)), "a": 1.0 * rng.integers(2, size=(40, 500))}
    stack = {"one": eq.quantile("y"), "line": eq.quantile_regression(design=[1, "a"], response="y")}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jm.mestimate_batch(stack, None, data)
    messages = [str(x.message) for x in caught]
    assert len(messages) == (2 if warned else 0), messages
    assert all(x.startswith(f"In {warned} of 40") and "point mass" in x for x in messages)


@rests_on_few_units
def test_few_rows_beyond_the_quantile_are_reported():
    data = people()
    few = {"weights": 1.0 * (np.arange(len(data)) < 40)}
    for equation in (UPPER_QUARTILE, LOWER_QUARTILE_LINE):
        with pytest.warns(jm.JaxmestWarning, match="Few rows lie beyond"):
            fit = fitted(equation, data, **few)
        assert "Few rows" in repr(fit.with_variance("hc1"))
        assert "Few rows" not in repr(fitted(equation, data, frequency=5 * few["weights"]))


@pytest.mark.parametrize(
    "name", slow_except(["quantile", "quantile regression", "robust mean", "tukey"], "quantile")
)
def test_the_size_of_an_outlier_and_the_origin_do_not_matter(name):
    data = people()
    fits = [
        fitted(CASES[name].equation, data.assign(gain=data["gain"].mask(data.index == 0, y) + move))
        for y, move in [(1e3, 0), (1e15, 0), (1e3, 1e7)]
    ]
    mild, gross, moved = (fit.summary().iloc[0] for fit in fits)
    assert gross["estimate"] == pytest.approx(mild["estimate"], abs=0.02 * mild["se"])
    assert moved["estimate"] - 1e7 == pytest.approx(mild["estimate"], abs=1e-4 * mild["se"])
