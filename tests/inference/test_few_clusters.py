import json
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats
from scipy.special import expit

import jaxmest as jm
from tests.support import REFERENCE, rests_on_few_units

DATA = pd.read_csv(REFERENCE / "effects" / "data.csv")
CASES = json.loads((REFERENCE / "effects" / "expected.json").read_text())["cases"]
OLS = jm.equations.glm(design=[1, "ac", "x1", "x2"], response="yc")
COLUMNS = ["estimate", "se", "lower", "upper", "p_value", "df"]


def whole_table(estimates):
    return estimates.summary().assign(df=estimates.degrees_of_freedom)


def reference(case):
    *rows, test = CASES[case]["values"].values()
    return pd.DataFrame(rows)[COLUMNS], test


def by_residuals(x, y, weights, clusters, contrast):
    """Bell and McCaffrey's standard error and degrees of freedom, with n × n matrices."""
    to_estimate = np.linalg.solve(x.T * weights @ x, x.T * weights)
    to_residual, terms = np.eye(len(y)) - x @ to_estimate, []
    for rows in pd.get_dummies(clusters).to_numpy().T:
        values, vectors = linalg.eigh(to_residual[rows] @ to_residual[rows].T)
        root = vectors * np.where(values > 1e-9, values.clip(1e-9) ** -0.5, 0) @ vectors.T
        terms.append((contrast @ to_estimate)[rows] @ root @ to_residual[rows])
    products = np.array(terms) @ np.transpose(terms)
    return np.linalg.norm(terms @ y), np.trace(products) ** 2 / (products**2).sum()


@pytest.mark.parametrize(("case", "weights"), [("cr2_ols", None), ("cr2_wls", "w")])
def test_least_squares_matches_clubsandwich(case, weights, tmp_path):
    fit = jm.glm(DATA, "yc ~ ac + x1 + x2", weights=weights, cluster="clinic").with_variance("cr2")
    fit.save(tmp_path / "fit.json")
    table, test = reference(case)
    for found in (fit, jm.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert_allclose(whole_table(found), table, 1e-8)
        assert found.wald(lambda beta: beta[1:3]).p_value == pytest.approx(test["p_value"], 1e-8)
        assert found.wald(lambda beta: beta[1]).p_value == pytest.approx(table["p_value"][1], 1e-8)
    assert f" {table['df'][1]:.1f}\n" in repr(fit)


def test_logistic_regression_is_close_to_clubsandwich():
    # It takes another root of the same matrix.
    fit = jm.glm(DATA, "yb ~ ac + x1 + x2", family="binomial", cluster="clinic")
    found, expected = whole_table(fit.with_variance("cr2")), reference("cr2_logistic")[0]
    assert_allclose(found[["se", "df"]], expected[["se", "df"]], 0.005)


def test_least_squares_is_the_same_however_it_is_written():
    def negated(beta, obs):
        x = jnp.stack([1.0, obs["ac"], 1e6 * (obs["x1"] + 2e4), obs["x2"]])
        return x * (x @ beta - obs["yc"])

    stack = {"beta": OLS, "later": lambda t, obs: jnp.exp(t["beta"][2] * obs["x3"]) - t["later"]}
    expected = reference("cr2_wls")[0].iloc[1]
    for psi, start in ((negated, np.zeros(4)), (stack, {"later": 0.0})):
        fit = jm.mestimate(psi, start, DATA, cluster="clinic", weights="w").with_variance("cr2")
        assert_allclose(whole_table(fit).iloc[1], expected, 1e-5)


@given(seed=st.integers(0, 999), dummies=st.booleans(), weighted=st.booleans())
def test_any_contrast_follows_the_definition(seed, dummies, weighted):
    rng = np.random.default_rng(seed)
    frame = DATA.sample(150, random_state=seed).assign(copies=rng.integers(3, size=150))
    frame["w"] = rng.lognormal(size=150) if weighted else 1.0
    rows = frame.loc[frame.index.repeat(frame["copies"])]
    formula = "yc ~ x1 + x2" + " + C(clinic)" * dummies
    fit = jm.glm(
        frame.query("copies > 0"), formula, weights="w", frequency="copies", cluster="clinic"
    )
    slopes, peer = dict(zip(["x1", "x2"], rng.normal(size=2), strict=True)), smf.ols(formula, rows)
    contrast = np.array([slopes.get(name, 0) for name in fit.names])
    found = whole_table(fit.with_variance("cr2").transform(lambda beta: beta @ contrast))
    contrast = np.array([slopes.get(name, 0) for name in peer.exog_names])
    expected = by_residuals(peer.exog, peer.endog, rows["w"].to_numpy(), rows["clinic"], contrast)
    assert_allclose(found[["se", "df"]].iloc[0], expected, 1e-7)


@pytest.mark.parametrize("weights", [None, "w"])
@rests_on_few_units
def test_effects_and_ratios_have_the_freedom_of_their_transforms(weights):
    models = {"outcome": "yb ~ ac + x1", "propensity": "ac ~ x1"}
    fit = jm.aipw(DATA, **models, cluster="clinic", weights=weights).with_variance("cr2")
    table = whole_table(fit)
    delta = whole_table(
        fit.transform(lambda t: [t["mu1"] - t["mu0"], jnp.log(t["mu1"] / t["mu0"])])
    )
    assert_allclose(delta.iloc[0], table.loc["ate"], 1e-7)
    assert_allclose(np.exp(delta.iloc[1, 2:4]), table.loc["risk_ratio", ["lower", "upper"]], 1e-7)
    # An arm's mean rests on that arm's clusters.
    treated = DATA.query("ac == 1")["clinic"].nunique()
    assert 1 < table.loc["mu1", "df"] < treated
    assert fit.with_variance("cr2", scores="influence").degrees_of_freedom["mu1"] < treated


@pytest.mark.filterwarnings("ignore:.*(one cluster|cannot give)")
def test_predictions_have_their_own_freedom():
    frame = DATA.assign(own=1 * (DATA["clinic"] == 3))
    fit = jm.glm(frame, "yc ~ x1 + own", cluster="clinic").with_variance("cr2")
    found = whole_table(fit.predict({"x1": [2, 2], "own": [0, 1]}))
    expected = whole_table(fit.transform(lambda beta: beta[0] + 2 * beta[1]))
    assert_allclose(found.iloc[0], expected.iloc[0])
    assert found.iloc[1, 1:].isna().all()


def test_a_mean_of_equal_clusters_is_the_t_test_of_their_means():
    frame = DATA.assign(block=DATA.index % 10)
    fit = jm.mestimate(lambda mu, obs: obs["yc"] - mu, 0.0, frame, cluster="block")
    test = stats.ttest_1samp(frame.groupby("block")["yc"].mean(), 0)
    found = whole_table(fit.with_variance("cr2")).iloc[0]
    assert_allclose(found[2:], [*test.confidence_interval(), test.pvalue, 9])


@rests_on_few_units
def test_cr3_with_cluster_dummies_is_the_jackknife_of_the_other_estimates():
    formula = "yc ~ a + x1 + C(clinic)"
    whole, clinics = smf.ols(formula, DATA).fit().params, DATA["clinic"].unique()
    rest = [smf.ols(formula, DATA[DATA["clinic"] != x]).fit().params["a"] for x in clinics]
    expected = np.linalg.norm(rest - whole["a"])
    fit = jm.glm(DATA, formula, cluster="clinic").with_variance("cr3")
    assert fit.summary()["se"].dropna().index.tolist() == ["a", "x1"]
    assert fit.summary().loc["a", "se"] == pytest.approx(expected)
    assert "The standard error is NaN for 'Intercept'" in repr(fit)
    at = fit.names.index("a")
    assert_allclose(fit.transform(lambda b: [2 * b[at], b[0] + b[at]]).se, [2 * expected, np.nan])
    with pytest.raises(jm.IdentificationError, match="rests on one cluster"):
        fit.wald(lambda beta: beta[0])
    effect = jm.gcomp(DATA, outcome=formula, treatment="a", cluster="clinic")
    assert effect.with_variance("cr3").se["ate"] == pytest.approx(expected)


@pytest.mark.parametrize("estimator", [jm.wr_aipw, jm.tmle])
def test_dummies_in_both_working_models_leave_the_effects_whole(estimator):
    frame = DATA.assign(block=DATA.index % 8, y=1e5 * DATA["y"])
    models = {"outcome": "y ~ a + x1 + C(block)", "propensity": "a ~ x1 + C(block)"}
    fit = estimator(frame, **models, cluster="block", weights="w")
    plain, reduced, jackknife = (
        fit.with_variance(kind).summary()["se"] for kind in ("sandwich", "cr2", "cr3")
    )
    assert ((plain < reduced) & (reduced < jackknife) & (jackknife < 1.3 * plain)).all()


@pytest.mark.filterwarnings("ignore:The data cannot give")
@pytest.mark.parametrize("kind", ["cr2", "cr3"])
def test_an_arm_of_one_cluster_gets_a_warning(kind):
    fit = jm.glm(DATA.assign(a=1 * (DATA.index % 20 == 3)), "yc ~ a", cluster=DATA.index % 20)
    with pytest.warns(jm.JaxmestWarning, match="'a' rests on one cluster"):
        corrected = fit.with_variance(kind)
    assert np.isnan(corrected.se).tolist() == [False, True]
    assert "NaN for 'a'," in repr(corrected)


def test_a_printed_fit_with_few_clusters_says_which_kind_to_use():
    fit = jm.mestimate(OLS, None, DATA, cluster="clinic")
    assert 'With 14 clusters, intervals may be too narrow: use the "cr2"' in repr(fit)
    assert "too narrow" not in repr(fit.with_variance("cr2"))
    assert not jm.mestimate(OLS, None, DATA, cluster=DATA.index % 60).notes
    two_way = jm.mestimate(OLS, None, DATA, cluster=("clinic", DATA.index % 60))
    assert 'use the "cr3"' in repr(two_way)
    with pytest.raises(jm.DataError, match="two-way"):
        two_way.with_variance("cr2")


@rests_on_few_units
def test_a_cox_model_is_advised_a_kind_that_it_has():
    fit = jm.cox(DATA, "a + x1", time="time", event="event", cluster="clinic")
    assert 'use the "cr1" variance' in repr(fit)
    assert "may still be too narrow" in repr(fit.with_variance("cr1"))


def test_a_file_does_not_grow_with_the_clusters(tmp_path):
    for count in (100, 600):
        fit = jm.mestimate(OLS, None, DATA, cluster=DATA.index % count).with_variance("cr2")
        fit.save(tmp_path / str(count))
    assert (tmp_path / "600").stat().st_size < (tmp_path / "100").stat().st_size + 100
    # With a row in each cluster it is HC2.
    assert_allclose(fit.vcov, jm.mestimate(OLS, None, DATA).with_variance("hc2").vcov)


SIZES = [10, 12, 15, 18, 22, 26, 32, 40, 50, 65, 85, 125]


def clinics(rng, by_clinic):
    """Twelve unequal clinics with effects of their own, and a treatment that does nothing."""
    clinic = np.repeat(np.arange(12), SIZES)
    x = rng.normal(size=len(clinic)) + 0.3 * rng.normal(size=12)[clinic]
    a = rng.permutation(12)[clinic] % 2 if by_clinic else rng.binomial(1, expit(0.5 * x))
    shift = 0.3 * rng.normal(size=12)[clinic] + 0.3 * rng.normal(size=12)[clinic] * (a - 0.5)
    y = rng.binomial(1, expit(-0.3 + 0.6 * x + shift))
    return pd.DataFrame({"clinic": clinic, "x": x, "a": a, "y": y})


def covers(estimator, frame):
    """Whether the sandwich's interval holds the true effect of zero, and whether CR2's does."""
    if estimator == "aipw":
        fit = jm.aipw(frame, outcome="y ~ a + x", propensity="a ~ x", cluster="clinic")
    else:
        fit = jm.glm(frame, "y ~ a + x", family="binomial", cluster="clinic")
    key, row = ("ate", "ate") if estimator == "aipw" else (1, "a")
    reduced = fit.with_variance("cr2").summary().loc[row]
    return abs(fit.theta[key]) < 1.96 * fit.se[key], reduced["lower"] < 0 < reduced["upper"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmest.PositivityWarning")
@pytest.mark.parametrize("estimator", ["logistic", "aipw"])
@pytest.mark.parametrize("by_clinic", [True, False])
@rests_on_few_units
def test_cr2_covers_with_twelve_unequal_clusters(estimator, by_clinic):
    frames = (clinics(np.random.default_rng([0, at]), by_clinic) for at in range(1000))
    sandwich, cr2 = np.mean([covers(estimator, frame) for frame in frames], axis=0)
    print(f"\n{estimator}, {by_clinic=}: sandwich {sandwich:.3f}, cr2 {cr2:.3f}")
    assert sandwich < 0.93 <= cr2 <= 0.97
