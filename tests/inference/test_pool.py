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
from tests.support import observational_study, rests_on_few_units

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


def copies(result, tmp_path):
    result.save(tmp_path / "result.json")
    return result, jm.load(tmp_path / "result.json"), pickle.loads(pickle.dumps(result))


def followed():
    return [x.assign(t=np.argsort(np.argsort(-x["y"])) // 4 + 1) for x in imputed(3)]


def test_pooled_hazard_ratios(tmp_path):
    fits = [jm.cox(x, "a + z", time="t", event="event") for x in followed()]
    estimates, errors = (np.array([getattr(x, name) for x in fits]) for name in ("theta", "se"))
    se, df = rubin(estimates, errors, None)
    for pooled in copies(jm.pool(fits), tmp_path):
        table = pooled.hazard_ratios(0.9)
        assert_allclose(table["hazard_ratio"], np.exp(estimates.mean(axis=0)))
        assert_allclose(table["upper"], table["hazard_ratio"] * np.exp(stats.t.ppf(0.95, df) * se))
        assert isinstance(pooled, jm.PooledFit) and not hasattr(pooled, "risks")


def test_pooled_risks(tmp_path):
    options = {"time": "t", "event": "event", "estimator": "ipw", "propensity": "a ~ z"}
    fits = [jm.survival(x, **options, times=[25, 35]) for x in followed()]
    estimates, errors = (np.array([x.risks()[name] for x in fits]) for name in ("estimate", "se"))
    for pooled in copies(jm.pool(fits), tmp_path):
        table = pooled.risks(bounded=True)
        assert table.index.equals(fits[0].risks().index)
        assert_allclose(table["estimate"], estimates.mean(axis=0))
        assert_allclose(table["se"], rubin(estimates, errors, None)[0])


@pytest.mark.parametrize("terms", ["a + z", "a * center(z)"])
@pytest.mark.parametrize("kind", ["sandwich", "cr2"])
def test_pooled_predictions(terms, kind, tmp_path):
    options = {"family": "binomial", "cluster": "site"}
    fits = [jm.glm(x, f"event ~ {terms}", **options).with_variance(kind) for x in imputed(3)]
    rows, pooled = STUDY[10:14], jm.pool(fits)
    links = jm.pool(x.predict(rows, scale="link").transform(lambda eta: eta) for x in fits)
    assert_allclose(pooled.predict(rows, scale="link").summary(), links.summary(), rtol=1e-7)
    columns = ["estimate", "lower", "upper"]
    for risks in copies(pooled.predict(rows), tmp_path):
        assert risks.summary().index.equals(rows.index)
        assert_allclose(risks.summary()[columns], stats.logistic.cdf(links.summary()[columns]))
    difference = risks.transform(lambda risk: risk[1] - risk[0])
    expected = links.transform(lambda eta: jnp.diff(1 / (1 + jnp.exp(-eta[:2])))[0])
    assert_allclose(difference.summary(), expected.summary(), rtol=1e-7)
    for copy in copies(pooled, tmp_path)[1:]:
        with pytest.raises(jm.DataError, match="left behind"):
            copy.predict(rows)


@pytest.mark.parametrize(
    ("fit", "first", "second", "role"),
    [
        (lambda x: jm.glm(STUDY, f"{x} ~ z"), "y", "event", "outcome"),
        (lambda x: jm.ipw(STUDY, outcome=x, propensity="a ~ z"), "y", "w", "outcome"),
        (lambda x: jm.ipw(STUDY, outcome="y", propensity="a ~ z", treated=x), 1, 0, "treatment"),
        (lambda x: jm.cox(followed()[0], "z", time="t", event=x), "event", "a", "event"),
        (lambda x: jm.mestimate(jm.equations.mean(x), None, STUDY), "y", "z", "columns"),
    ],
)
def test_fits_of_different_things_are_not_pooled_in_silence(fit, first, second, role, tmp_path):
    with pytest.warns(jm.JaxmestWarning, match=f"Fits 0 and 2 differ in their {role}"):
        jm.pool([fit(first), fit(first), copies(fit(second), tmp_path)[1]])


@pytest.mark.parametrize("term", ["rcs(z, 3)", "bs(z, df=4)", "cr(z, df=3) - 1", "poly(z, 2)"])
def test_knots_that_differ_are_not_pooled_in_silence(term):
    with pytest.warns(jm.JaxmestWarning, match="knots or basis of .*z"):
        jm.pool([jm.glm(x, f"y ~ a + {term}") for x in imputed(2)])
    shuffled = [STUDY.sample(frac=1, random_state=seed) for seed in range(2)]
    assert jm.pool([jm.glm(x, f"y ~ a + {term}") for x in shuffled]).imputations == 2


@rests_on_few_units
def test_knots_matter_only_where_their_coefficients_are_shown():
    with pytest.warns(jm.JaxmestWarning, match="knots"):
        jm.pool([jm.cox(x, "rcs(z, 3)", time="t", event="event") for x in followed()])
    fixed = jm.pool(
        [jm.glm(x, "y ~ rcs(z, [-1, 0, 1]) + poly(z, 1, raw=True):a") for x in imputed(2)]
    )
    effect = jm.pool([jm.ipw(x, outcome="y", propensity="a ~ rcs(z, 3)") for x in imputed(2)])
    assert len(fixed.notes) == len(effect.notes) == 1
