import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.imputation.bayes_mi import MI
from statsmodels.regression.linear_model import OLS

import jaxmest as jm
from tests.support import observational_study

STUDY = observational_study(200)


def imputed(count=5, seed=0):
    rng = np.random.default_rng(seed)
    guesses = 0.7 * STUDY["z"].to_numpy() + 0.7 * rng.normal(size=(count, 200))
    return [STUDY.assign(z=STUDY["z"].where(STUDY.index % 3 > 0, guess)) for guess in guesses]


def rubin(estimates, errors, complete):
    """The standard error and degrees of freedom, as Barnard and Rubin write them."""
    m, between = len(estimates), np.var(estimates, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + (1 + 1 / m) * between
    share = (1 + 1 / m) * between / total
    old = (m - 1) / share**2
    if complete is None:
        return total**0.5, old
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    return total**0.5, old * observed / (old + observed)


def test_the_covariance_matches_statsmodels():
    class Imputer:
        frames = iter(imputed())

        def update(self):
            self.data = next(self.frames)

    formula = "y ~ a + z"
    options = {"fit_kwds": lambda _: {"cov_type": "HC0"}, "burn": 0, "nrep": 5, "skip": 0}
    peer = MI(Imputer(), OLS, lambda frame: [frame], formula=formula, **options)
    expected, pooled = peer.fit(), jm.pool(jm.glm(x, formula) for x in imputed())
    assert_allclose(pooled.theta, expected.params)
    assert_allclose(pooled.vcov, expected.cov_params())
    assert_allclose(pooled.missing_share, expected.fmi)


@pytest.mark.parametrize("kind", ["sandwich", "cr1", "cr2"])
def test_the_degrees_of_freedom_start_from_the_fits_own(kind, tmp_path):
    fits = [jm.glm(x, "y ~ a + z", cluster="site").with_variance(kind) for x in imputed()]
    complete = None if kind == "sandwich" else np.mean([x.degrees_of_freedom for x in fits], axis=0)
    estimates, errors = [x.theta for x in fits], [x.se for x in fits]
    se, df = rubin(estimates, errors, complete)
    pooled = jm.pool(pickle.loads(pickle.dumps(fits)))
    pooled.save(tmp_path / "pooled.json")
    for found in (pooled, jm.load(tmp_path / "pooled.json"), pickle.loads(pickle.dumps(pooled))):
        table = found.summary()
        assert_allclose(found.degrees_of_freedom, df)
        assert_allclose(table["upper"], np.mean(estimates, axis=0) + stats.t.ppf(0.975, df) * se)
        assert found.wald(lambda beta: beta[2]).p_value == pytest.approx(table["p_value"]["z"])
    assert_allclose(jm.pool(fits, df=197).degrees_of_freedom, rubin(estimates, errors, 197)[1])


def test_ratios_pool_on_the_log_scale(tmp_path):
    fits = [jm.tmle(x, outcome="event ~ a + z", propensity="a ~ z") for x in imputed()]
    jm.pool(fits).save(tmp_path / "pooled.json")
    pooled = jm.load(tmp_path / "pooled.json")
    assert pooled.summary().index.equals(fits[0].summary().index)
    logs = jm.pool(x.transform(lambda t: jnp.log(t["mu1"] / t["mu0"])) for x in fits).summary()
    columns = ["estimate", "lower", "upper"]
    assert_allclose(pooled.summary().loc["risk_ratio", columns], np.exp(logs[columns].iloc[0]))
    assert (pooled.summary(simultaneous=True)["upper"] > pooled.summary()["upper"]).all()


@given(seed=st.integers(0, 999), count=st.integers(2, 6))
def test_pooling_commutes_with_contrasts_and_ignores_order(seed, count):
    fits = [jm.glm(x, "y ~ a + z").with_variance("hc1") for x in imputed(count, seed)]
    contrast = np.random.default_rng(seed).normal(size=(2, 3))
    first = jm.pool(fits).transform(lambda beta: contrast @ beta)
    second = jm.pool(x.transform(lambda beta: contrast @ beta) for x in reversed(fits))
    assert_allclose(first.summary(), second.summary(), 1e-7)
    assert_allclose(first.wald(lambda x: x), jm.pool(fits).wald(lambda b: 3 * contrast @ b), 1e-7)


@pytest.mark.parametrize("count", [2, 5])
def test_a_joint_test_is_d1(count):
    fits = [jm.glm(x, "y ~ v + z + w") for x in imputed(count)]
    estimates = np.array([x.theta[[1, 3]] for x in fits])
    inverse = np.linalg.inv(np.mean([x.vcov[1::2, 1::2] for x in fits], axis=0))
    r, t = (1 + 1 / count) * np.trace(np.cov(estimates.T) @ inverse) / 2, 2 * (count - 1)
    df = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2 if t > 4 else 0.75 * t * (1 + 1 / r) ** 2
    d1 = estimates.mean(axis=0) @ inverse @ estimates.mean(axis=0) / (2 * (1 + r))
    assert_allclose(jm.pool(fits).wald(lambda b: b[1::2]), [2 * d1, 2, stats.f.sf(d1, 2, df)])


def test_equal_fits_pool_to_themselves_with_their_notes_and_gaps():
    fit = jm.glm(STUDY, "y ~ a + z", cluster="site")
    pooled = jm.pool([fit] * 3)
    assert_allclose(pooled.summary(), fit.summary())
    assert "In 3 of the 3 fits: With 25 clusters" in repr(pooled)
    fit = jm.glm(STUDY, "y ~ a + C(site)", cluster="site").with_variance("cr3")
    assert_allclose(jm.pool([fit] * 3).transform(lambda beta: beta).se, fit.se)


def test_fits_of_different_analyses_are_refused():
    fit = jm.glm(STUDY, "event ~ a + z")
    others = {
        "only one has 'v', 'z'": jm.glm(STUDY, "event ~ a + v"),
        "different analyses: GLM": jm.glm(STUDY, "event ~ a + z", family="binomial"),
        "'hc3' variance": fit.with_variance("hc3"),
        "item 1 is of type DataFrame": STUDY,
    }
    for message, other in others.items():
        with pytest.raises(jm.DataError, match=message):
            jm.pool([fit, other])
    for alone in (fit, [fit], []):
        with pytest.raises(jm.DataError, match="at least two"):
            jm.pool(alone)
    with pytest.raises(jm.DataError, match="df must be a positive number"):
        jm.pool([fit, fit], df=0)
