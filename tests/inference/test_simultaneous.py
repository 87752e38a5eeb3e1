import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmest as jm
from tests.support import observational_study


@pytest.fixture(scope="module")
def fit():
    frame = observational_study(12).assign(z=lambda x: x["z"] + 2)
    return jm.mestimate({"beta": jm.equations.glm(design=[1, "a", "z"], response="y")}, None, frame)


def multiplier(table):
    return ((table["upper"] - table["estimate"]) / table["se"]).to_numpy()


def coverage(vcov, critical, df=None):
    se = np.sqrt(np.diag(vcov))
    shape, limits = vcov / np.outer(se, se), np.full(len(se), critical)
    if df is None:
        normal = stats.multivariate_normal(cov=shape, allow_singular=True, seed=0)
        return normal.cdf(limits, lower_limit=-limits)
    return stats.multivariate_t(shape=shape, df=df, seed=0).cdf(limits, lower_limit=-limits)


@pytest.mark.parametrize(("kind", "df"), [("sandwich", None), ("hc3", 9)])
def test_joint_coverage_and_p_values_match_scipys_integral(fit, kind, df):
    fit = fit.with_variance(kind)
    table = fit.summary(0.9, simultaneous=True)
    assert_allclose(multiplier(table), multiplier(table)[0])
    assert coverage(fit.vcov, multiplier(table)[0], df) == pytest.approx(0.9, abs=0.003)
    expected = [1 - coverage(fit.vcov, abs(z), df) for z in table["estimate"] / table["se"]]
    assert_allclose(table["p_value"], expected, atol=0.004)


def test_it_is_repeatable_and_seeded(fit):
    table = fit.summary(simultaneous=True)
    assert table.equals(fit.summary(simultaneous="beta"))
    assert not table.equals(fit.summary(simultaneous=True, seed=1))
    assert table[["estimate", "se"]].equals(fit.summary()[["estimate", "se"]])


def test_chosen_rows_are_a_smaller_family(fit):
    two = fit.summary(simultaneous=["beta[z]", "beta[a]"])
    assert list(two.index) == ["beta[z]", "beta[a]"]
    assert coverage(fit.vcov[1:, 1:], multiplier(two)[0]) == pytest.approx(0.95, abs=0.002)
    assert_allclose(fit.summary(simultaneous="beta[a]"), fit.summary().loc[["beta[a]"]])


def test_copies_and_constants_cost_nothing(fit):
    copies = fit.transform(lambda t: jnp.stack([t["beta"][1], -3 * t["beta"][1], 1.0]))
    assert_allclose(copies.summary(simultaneous=True), copies.summary(), atol=0.01, rtol=0.01)


def test_percentile_intervals_widen_too(study):
    fit = jm.mestimate(jm.equations.glm(design=[1, "a", "z"], response="y"), None, study)
    fit = fit.with_variance("bootstrap", draws=200, interval="percentile")
    single, joint = fit.summary(0.8), fit.summary(0.8, simultaneous=True)
    assert (joint["lower"] < single["lower"]).all()
    assert (joint["upper"] > single["upper"]).all()


def test_a_causal_summary_covers_the_rows_it_shows(study):
    fit = jm.gcomp(study, outcome="event ~ a + z", treatment="a")
    table = fit.summary(simultaneous=True)
    assert list(table.index) == ["mu1", "mu0", "ate", "risk_ratio", "odds_ratio"]
    critical, (p1, p0) = multiplier(table)[0], table["estimate"][:2]
    ratio = table.loc["risk_ratio"]
    log_se = ratio["se"] / ratio["estimate"]
    assert np.log(ratio["upper"] / ratio["estimate"]) == pytest.approx(critical * log_se)
    slopes = [[1, 0], [0, 1], [1, -1], [1 / p1, -1 / p0], [1 / p1 / (1 - p1), -1 / p0 / (1 - p0)]]
    arms = [fit.names.index("mu1"), fit.names.index("mu0")]
    rng = np.random.default_rng(5)
    draws = (
        rng.multivariate_normal([0, 0], fit.vcov[np.ix_(arms, arms)], 10**5) @ np.array(slopes).T
    )
    covered = (np.abs(draws) <= critical * draws.std(axis=0)).all(axis=1)
    assert covered.mean() == pytest.approx(0.95, abs=0.003)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simultaneous": "beta[x]"}, "Did you mean"),
        ({"simultaneous": []}, "at least one"),
        ({"simultaneous": 3}, "at least one"),
        ({"simultaneous": True, "seed": -1}, "seed must be"),
        ({"simultaneous": True, "level": 95}, "level must be"),
    ],
)
def test_bad_options(fit, options, message):
    with pytest.raises(jm.DataError, match=message):
        fit.summary(**options)
