"""Transforms into ratios, and rows that are read or tested by name."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxmest as jm

ENDS = ["estimate", "lower", "upper"]


def study(seed=0, n=600):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame({"a": rng.integers(2, size=n), "x": rng.normal(size=n)})
    df["g"], df["site"] = rng.choice(list("pqr"), n), rng.integers(20, size=n)
    df["band"] = pd.cut(rng.uniform(0, 3, n), [0, 1, 2, 3], right=False)
    df["t"] = rng.exponential(size=n)
    return df.assign(y=rng.binomial(1, 0.3 + 0.05 * df["a"]))


DATA = study()


def logistic(df=DATA, formula="y ~ a + x", **options):
    return jm.glm(df, formula, family="binomial", **options)


def weighted(df=DATA, **options):
    return jm.ipw(df, outcome="y", propensity="a ~ x + g", **options)


def odds_ratios(fit):
    return fit.transform(jnp.exp, names=fit.names, ratio=True)


def test_an_odds_ratio_matches_statsmodels_and_is_stored(tmp_path):
    peer = smf.logit("y ~ a + x", DATA).fit(disp=0, cov_type="HC0")
    ratios = odds_ratios(logistic())
    ratios.save(tmp_path / "ratios.json")
    for found in (ratios, jm.load(tmp_path / "ratios.json"), pickle.loads(pickle.dumps(ratios))):
        table = found.summary()
        assert_allclose(table[ENDS], np.exp(np.column_stack([peer.params, peer.conf_int()])), 1e-7)
        assert_allclose(table["p_value"], peer.pvalues, 1e-6)
        assert_allclose([found.theta, found.se], table[["estimate", "se"]].T)
        assert found.wald("a").p_value == pytest.approx(peer.pvalues["a"])
        assert "test a ratio of 1" in repr(found) and "ratio of 1" in found._repr_html_()
    assert "test a value of 0" in repr(ratios.transform(jnp.log))
    assert "test a" not in repr(logistic())


@pytest.mark.parametrize(
    "make",
    [
        lambda: logistic(cluster="site").with_variance("cr2"),
        lambda: logistic(cluster="site", strata="g"),
        lambda: logistic().with_variance("bootstrap", draws=41, interval="percentile"),
        lambda: jm.pool([logistic(study(seed)) for seed in range(3)]),
    ],
)
@pytest.mark.parametrize("simultaneous", [False, True])
def test_a_ratio_is_its_logarithms_row_under_any_variance(make, simultaneous):
    fit = make()
    found, logs = (x.summary(simultaneous=simultaneous) for x in (odds_ratios(fit), fit))
    assert_allclose(found[ENDS], np.exp(logs[ENDS]), 1e-7)
    assert_allclose(found["p_value"], logs["p_value"], 1e-6)


@given(seed=st.integers(0, 999))
def test_ratios_are_pooled_on_the_log_scale(seed):
    fits = [logistic(study(seed + at)) for at in range(3)]
    pooled, expected = jm.pool(map(odds_ratios, fits)), odds_ratios(jm.pool(fits))
    assert_allclose(pooled.summary(), expected.summary(), 1e-8)
    assert_allclose([pooled.theta, pooled.se], [expected.theta, expected.se], 1e-8)
    assert "ratio of 1" in repr(pooled)


def test_ratios_are_not_pooled_with_other_transforms():
    fit = logistic()
    with pytest.raises(jm.DataError, match="different analyses"):
        jm.pool([odds_ratios(fit), fit.transform(jnp.exp, names=fit.names)])


FITS = {
    "glm": lambda: logistic(formula="y ~ a * g"),
    "subgroups": lambda: weighted(by="g"),
    "pooled": lambda: jm.pool([weighted(study(seed)) for seed in range(3)]),
    "cox": lambda: jm.cox(DATA, "a + g", time="t", event="y", propensity="a ~ x"),
    "risks": lambda: jm.survival(
        DATA, time="t", event="y", times=[1, 2], estimator="ipw", propensity="a ~ 1"
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_every_row_of_a_summary_can_be_read_and_tested(name):
    fit = FITS[name]()
    table = fit.summary()
    is_ratio = table.index.str.contains("ratio")
    for ratio in np.unique(is_ratio):
        rows = table.index[is_ratio == ratio]
        found = fit.transform(lambda theta, rows=rows: {x: theta[x] for x in rows}, ratio=ratio)
        assert_allclose(found.summary(), table.loc[rows], 1e-7)
    assert_allclose([fit.wald(row).p_value for row in table.index], table["p_value"], 1e-7)


def test_a_ratios_row_is_the_function_of_its_means():
    fit = weighted()
    by_name = fit.transform(lambda t: (1 - t["risk_ratio"]) * t["mu0"])
    assert (by_name.theta, by_name.se) == pytest.approx((-fit.theta["ate"], fit.se["ate"]))
    assert fit.wald(lambda t: jnp.log(t["odds_ratio"])) == pytest.approx(fit.wald("odds_ratio"))
    mixed = fit.transform(lambda t: t["propensity"][1] - t["propensity[x]"] + t["ate"])
    assert mixed.se == pytest.approx(fit.se["ate"])
    # A function of the whole tree sees θ alone.
    assert len(fit.transform(lambda t: jax.tree.map(jnp.negative, t)).names) == len(fit.names)


def test_predictions_are_read_by_their_labels():
    risks = logistic().predict(pd.DataFrame({"a": [0, 1], "x": 0}, index=[10, 20]))
    found = risks.transform(lambda risk: risk["20"] / risk["10"], ratio=True)
    assert found.theta == pytest.approx(risks.theta[1] / risks.theta[0])
    assert risks.wald([20]).p_value == pytest.approx(risks.summary()["p_value"][20])


@pytest.mark.parametrize(
    ("term", "columns"),
    [
        ("g", ["g[T.q]", "g[T.r]"]),
        ("g : a", ["a:g[T.q]", "a:g[T.r]"]),
        ("a", ["a"]),
        ("band", ["band[T.[1, 2)]", "band[T.[2, 3)]"]),
        (["a", "a:g", "a"], ["a", "a:g[T.q]", "a:g[T.r]"]),
    ],
)
def test_a_terms_test_matches_statsmodels(term, columns):
    formula = "y ~ a * g + band"
    peer = smf.logit(formula, DATA.astype({"band": str})).fit(disp=0, cov_type="HC0")
    beta, vcov = peer.params[columns], peer.cov_params().loc[columns, columns]
    statistic = beta @ np.linalg.solve(vcov, beta)
    expected = (statistic, len(columns), stats.chi2.sf(statistic, len(columns)))
    assert logistic(formula=formula).wald(term) == pytest.approx(expected)


def test_splines_times_and_working_models_have_terms_too():
    assert logistic(formula="y ~ a * rcs(x, 4)").wald("rcs(x,4)").df == 3
    assert FITS["risks"]().wald("ate").df == 2
    assert [weighted().wald(x).df for x in ("propensity", "propensity[g]")] == [4, 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.wald("risk ratio"), "not in the table. Did you mean 'risk_ratio'"),
        (lambda fit: fit.wald([]), "at least one"),
        (lambda fit: fit.wald(np.eye(2)), "L @ theta"),
        (lambda fit: fit.wald({"ate": 1}), "other values than zero"),
        (lambda fit: fit.wald(None), "name of a row or a term"),
        (lambda fit: fit.wald(["risk_ratio", "propensity"]), "from its means"),
        (lambda fit: fit.transform("ate"), "must be a function"),
        (lambda fit: fit.transform(lambda t: t["risk_ration"]), "Did you mean 'risk_ratio'"),
        (lambda fit: fit.transform(lambda t: t["risk_ratio"] + t["at"]), "Did you mean 'ate'"),
        (lambda fit: fit.transform(lambda t: t["risk_ratio"] * t["propensity"]), "from its means"),
        (lambda fit: fit.transform(lambda t: -t["mu1"], ratio=True), "must be positive"),
        (lambda fit: fit.transform(lambda t: max(t["risk_ratio"], 1)), "jnp.maximum"),
    ],
)
def test_what_cannot_be_read_or_tested_says_why(call, message):
    with pytest.raises(jm.DataError, match=message):
        call(weighted())


def test_a_functions_own_mistake_is_reported_as_it_was():
    with pytest.raises(TypeError, match="shapes"):
        logistic().transform(lambda beta: beta + jnp.ones(7))


def test_draws_that_are_no_ratio_are_counted():
    fit = logistic().with_variance("bootstrap", draws=41)
    with pytest.warns(jm.JaxmestWarning, match=r"not positive in \d+ of the 41"):
        fit.transform(lambda beta: beta[2] - fit.theta[2] + 0.01, ratio=True)
