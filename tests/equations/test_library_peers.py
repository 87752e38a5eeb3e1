"""Each prebuilt equation's estimate and standard error against another package, on real data."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from delicatessen import MEstimator
from delicatessen import estimating_equations as ee
from scipy.special import expit
from statsmodels.genmod.families import links
from statsmodels.robust import norms

from jaxmest import equations as eq
from tests.equations.library_cases import (
    CASES,
    YEARS,
    W,
    X,
    Z,
    fitted,
    flat,
    flat_se,
    matrix,
    people,
)
from tests.lifelines_cases import stored, two_groups
from tests.support import rests_on_few_units, slow_except

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
families = sm.families
DATA = people()
FEW = DATA[::8]  # delicatessen takes the normal distribution one row at a time


def column(name):
    return DATA[name].to_numpy()


def check(fit, estimates, ses, at=slice(None), rtol=1e-6):
    np.testing.assert_allclose(flat(fit)[at], estimates, rtol=rtol)
    np.testing.assert_allclose(flat_se(fit)[at], ses, rtol=rtol)


def check_delicatessen(fit, psi, at=None, signs=1):
    """`at` lists our positions in delicatessen's order. It starts a little off our root."""
    at = np.arange(len(fit.names)) if at is None else np.array(at)
    start = signs * flat(fit)[at] + 0.02 * flat_se(fit)[at]
    peer = MEstimator(lambda theta: psi(theta), init=start.tolist())
    peer.estimate(solver="lm", tolerance=1e-13, deriv_method="capprox", dx=1e-7)
    check(
        fit, signs * peer.theta, np.sqrt(np.diag(peer.variance.reshape(len(at), -1))), at, rtol=2e-6
    )


def newton_glm(y, x, family, **options):
    """statsmodels' GLM, whose sandwich has the observed Hessian only after Newton steps."""
    model = sm.GLM(y, x, family, **options)
    return model.fit(model.fit(tol=1e-14).params, method="newton", cov_type="HC0", maxiter=3)


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("gaussian", families.Gaussian()),
        ("gaussian log", families.Gaussian(links.Log())),
        ("logistic", families.Binomial()),
        ("probit", families.Binomial(links.Probit())),
        ("log binomial", families.Binomial(links.Log())),
        ("poisson", families.Poisson()),
        ("gamma", families.Gamma()),
        ("inverse gaussian", families.InverseGaussian()),
        ("tweedie", families.Tweedie(var_power=1.5)),
    ],
)
def test_glm_matches_statsmodels(name, family):
    x = matrix(DATA, Z if name == "tweedie" else X)
    offset = column("log_years") if name == "poisson" else None
    peer = newton_glm(column(CASES[name].response), x, family, offset=offset)
    check(fitted(CASES[name].equation), peer.params, peer.bse)


@pytest.mark.parametrize(
    ("name", "link", "options", "family"),
    [
        ("binomial", "cloglog", {}, families.Binomial(links.CLogLog())),
        ("binomial", "loglog", {}, families.Binomial(links.LogLog())),
        ("binomial", "cauchit", {}, families.Binomial(links.Cauchy())),
        ("binomial", "identity", {}, families.Binomial(links.Identity())),
        ("poisson", "sqrt", {}, families.Poisson(links.Sqrt())),
        ("gamma", "log", {}, families.Gamma(links.Log())),
        ("negative_binomial", "log", {"dispersion": 0.4}, families.NegativeBinomial(alpha=0.4)),
    ],
)
def test_other_links_have_the_scores_of_statsmodels(name, link, options, family, x64):
    y = column("life_share")
    model = sm.GLM(y, matrix(DATA, X), family)
    beta = np.array([0.3, -0.1, 0.005])
    psi = eq.glm(design="x", response="y", family=name, link=link, **options)
    scores = jax.jit(jax.vmap(psi, (None, 0)))(beta, {"x": model.exog, "y": y})
    np.testing.assert_allclose(scores, model.score_obs(beta, scale=1), rtol=1e-9, atol=1e-12)


def test_negative_binomial_matches_statsmodels():
    model = sm.NegativeBinomial(column("cigarettes"), matrix(DATA, X))
    peer = model.fit(model.fit(disp=0).params, method="newton", cov_type="HC0", disp=0)
    *beta, alpha = peer.params
    ses = peer.bse / [1, 1, 1, alpha]
    check(fitted(CASES["negative binomial"].equation), [*beta, np.log(alpha)], ses)


def test_multinomial_matches_statsmodels():
    peer = sm.MNLogit(column("exercise"), matrix(DATA, X)).fit(cov_type="HC0", disp=0)
    fit = fitted(CASES["multinomial"].equation)
    check(fit, peer.params.T.ravel(), peer.bse.T.ravel())
    assert fit.theta.shape == (2, 3)
    assert fit.names[4] == "2:qsmk"


def test_beta_regression_matches_statsmodels():
    from statsmodels.othermod.betareg import BetaModel

    model = BetaModel(column("life_share"), matrix(DATA, X))
    peer = model.fit(model.fit(disp=0).params, method="newton", disp=0)
    inverse, scores = np.linalg.inv(model.hessian(peer.params, True)), model.score_obs(peer.params)
    ses = np.sqrt(np.diag(inverse @ scores.T @ scores @ inverse))
    check(fitted(CASES["beta"].equation), peer.params, ses)


def test_means_match_delicatessen():
    check_delicatessen(fitted(CASES["mean"].equation), lambda t: ee.ee_mean(t, column("gain")))
    check_delicatessen(
        fitted(CASES["variance"].equation), lambda t: ee.ee_mean_variance(t, column("gain"))
    )
    check_delicatessen(
        fitted(CASES["geometric mean"].equation), lambda t: ee.ee_mean_geometric(t, column("wt82"))
    )


class ProposalTwo(sm.robust.scale.HuberScale):
    """Huber's scale, dividing by n."""

    def __call__(self, df_resid, nobs, resid):
        return super().__call__(nobs, nobs, resid)


@pytest.mark.parametrize(
    ("name", "design", "loss", "norm"),
    [("robust mean", [1], "huber", norms.HuberT()), ("tukey", X, "tukey", norms.TukeyBiweight())],
)
def test_robust_fits_match_statsmodels_and_delicatessen(name, design, loss, norm):
    fit, x, y = fitted(CASES[name].equation), matrix(DATA, design), column("gain")
    scale = ProposalTwo(d=1.345, tol=1e-13, maxiter=500)
    peer = sm.RLM(y, x, norm).fit(scale_est=scale, conv="coefs", tol=1e-12, maxiter=500)
    np.testing.assert_allclose(flat(fit), [*peer.params, np.log(peer.scale)], rtol=1e-7)
    k = {"huber": 1.345, "tukey": 4.685}[loss]

    def psi(theta):
        sigma = np.exp(theta[-1])
        capped = np.minimum(((y - x @ theta[:-1]) / sigma) ** 2, 1.345**2)
        rows = ee.ee_robust_regression(theta[:-1], x, y, "linear", k=k * sigma, loss=loss)
        return np.vstack([rows, capped - 0.710164548269])

    check_delicatessen(fit, psi)


def test_a_known_scale_gives_the_robust_regression_of_delicatessen():
    fit = fitted(eq.robust_regression(design=X, response="gain", scale=1, tuning=6))
    x, y = matrix(DATA, X), column("gain")
    check_delicatessen(fit, lambda t: ee.ee_robust_regression(t, x, y, "linear", k=6), range(3))
    assert fit.theta["log_scale"] == 0


@pytest.mark.parametrize(
    ("loss", "theirs", "options"),
    [
        ("andrews", "andrew", {"k": 1.339}),
        ("hampel", "hampel", {"a": 2, "b": 4, "k": 8}),
        ("cauchy", "cauchy", {"k": 2.385}),
        ("fair", "fair", {"k": 1.4}),
        ("welsch", "welsch", {"k": 2.985 / np.sqrt(2)}),
    ],
)
def test_other_losses_are_proportional_to_those_of_delicatessen(loss, theirs, options, x64):
    from delicatessen.utilities import robust_loss_functions

    y = np.append(0.3, np.linspace(-10, 10, 40))
    psi = jax.jit(jax.vmap(eq.robust_mean("y", loss=loss), (None, 0)))
    ours = psi({"mean": 0.0, "log_scale": 0.0}, {"y": y})["mean"]
    expected = robust_loss_functions(y, theirs, **options)
    np.testing.assert_allclose(ours / ours[0], expected / expected[0], atol=1e-12)


def test_ridge_matches_delicatessen_and_leaves_the_intercept_free():
    x, y, penalty = matrix(DATA, X), column("gain"), 0.3 * len(DATA) * np.array([0, 1, 1])
    fit = fitted(CASES["ridge"].equation)
    check_delicatessen(fit, lambda t: ee.ee_ridge_regression(t, x, y, "linear", penalty))


def test_expectile_matches_delicatessen():
    x, y = matrix(DATA, X), column("gain")
    fit = fitted(CASES["expectile"].equation)
    check_delicatessen(fit, lambda t: ee.ee_expectile_regression(t, x, y, "linear", tau=0.8))


@pytest.mark.parametrize(
    ("name", "design", "tau"), [("quantile", [1], 0.75), ("quantile regression", X, 0.25)]
)
def test_quantiles_are_near_the_unsmoothed_ones_of_statsmodels(name, design, tau):
    fit, x, y = fitted(CASES[name].equation), matrix(DATA, design), column("gain")
    peer = sm.QuantReg(y, x).fit(q=tau)
    # Smoothing moves the estimate by a part of a standard error.
    assert (np.abs(flat(fit)[:-1] - peer.params) < 0.4 * peer.bse).all()
    h = fit.theta["bandwidth"]
    check_delicatessen(fit, lambda t: (tau - expit((x @ t - y) / h)) * x.T, range(len(design)))


@rests_on_few_units
def test_a_narrow_bandwidth_gives_the_unsmoothed_regression_on_engels_data():
    data = sm.datasets.engel.load_pandas().data
    psi = eq.quantile_regression(design=[1, "income"], response="foodexp", bandwidth=0.05)
    # Koenker and Bassett's median regression, as R's quantreg prints it.
    np.testing.assert_allclose(fitted(psi, data).theta["beta"], [81.48225, 0.56018], rtol=2e-3)


def test_tobit_matches_delicatessen():
    x, y = matrix(FEW, Z), FEW["later_cigarettes"].to_numpy()
    fit = fitted(CASES["tobit"].equation, FEW)
    check_delicatessen(fit, lambda t: ee.ee_tobit(t, x, y, lower=0))


@pytest.mark.slow
def test_tobit_with_both_limits_and_an_offset_matches_delicatessen():
    data = FEW.assign(y=FEW["gain"].clip(-2, 8), top=8.0)
    psi = eq.tobit(design=X, response="y", lower=-2, upper="top", offset="log_years")
    x, y, offset = matrix(data, X), data["y"].to_numpy(), data["log_years"].to_numpy()
    check_delicatessen(fitted(psi, data), lambda t: ee.ee_tobit(t, x, y, -2, 8, offset=offset))


@pytest.mark.parametrize(
    "name",
    slow_except(
        ["weibull", "exponential", "log-logistic", "log-normal"],
        "weibull",
        "exponential",
        "log-logistic",
    ),
)
def test_aft_matches_delicatessen(name):
    x, time, event = matrix(DATA, X), column("years"), column("died")
    signs = 1 if name == "exponential" else np.array([1, 1, 1, -1])
    fit = fitted(CASES[name].equation)
    check_delicatessen(fit, lambda t: ee.ee_aft(t, x, time, event, name), signs=signs)


@pytest.mark.parametrize(
    ("name", "sign"), [("weibull", -1), ("log-logistic", -1), ("log-normal", 1)]
)
def test_aft_matches_lifelines(name, sign):
    peer = stored(name)
    expected = [*peer["coefficients"], sign * peer["ancillary"]]
    np.testing.assert_allclose(flat(fitted(CASES[name].equation)), expected, rtol=1e-5)


def person_periods():
    rows = [
        DATA.assign(end=end, y=DATA["died"] * (DATA["years"] <= end))[DATA["years"] > end - 2]
        for end in YEARS
    ]
    return pd.concat(rows).reset_index(names="person")


@pytest.mark.parametrize("is_linear", [False, True])
def test_pooled_logistic_matches_statsmodels_on_person_periods(is_linear):
    long = person_periods()
    psi, by_time = CASES["pooled logistic"].equation, pd.get_dummies(long["end"], dtype=float)
    if is_linear:
        psi = eq.pooled_logistic(
            design=X[1:], time="years", event="died", times=YEARS, time_design=lambda t: [1, t]
        )
        by_time = matrix(long, [1, "end"])
    clusters = {"groups": long["person"], "use_correction": False}
    model = sm.Logit(long["y"].to_numpy(), np.column_stack([by_time, long[X[1:]]]))
    peer = model.fit(cov_type="cluster", cov_kwds=clusters, disp=0)
    check(fitted(psi), peer.params, peer.bse)


def test_pooled_logistic_without_covariates_is_kaplan_meier():
    peer = stored("kaplan_meier")
    fit = fitted(eq.pooled_logistic(time="T", event="E", times=peer["time"]), two_groups())
    np.testing.assert_allclose(np.cumprod(expit(-fit.theta["time"])), peer["survival"], rtol=1e-9)


def test_two_stages_match_linearmodels_on_mrozs_data():
    from linearmodels import IV2SLS
    from linearmodels.datasets import mroz

    data = mroz.load().dropna().assign(one=1.0)
    treatments, instruments = ["educ", "hours"], ["motheduc", "kidslt6"]
    psi = eq.two_stage_least_squares(
        treatment=treatments, instruments=instruments, design=[1, "exper"], response="lwage"
    )
    peer = IV2SLS(data["lwage"], data[["one", "exper"]], data[treatments], data[instruments]).fit()
    order = [*treatments, "one", "exper"]
    fit = fitted(psi, data)
    check(fit, peer.params[order], peer.std_errors[order], slice(-4, None))
    assert fit.names[-4] == "effect[educ]"


def test_two_stages_with_a_spare_instrument_match_delicatessen():
    y, a, z, w = column("wt82"), column("cigarettes"), matrix(DATA, ["sex", "school"]), [1]
    fit = fitted(CASES["two stages"].equation)
    check_delicatessen(fit, lambda t: ee.ee_2sls(t, y, a, z, matrix(DATA, w)), [3, 4, 1, 2, 0])


@pytest.mark.parametrize(
    ("name", "model", "modifiers"),
    [("g-estimation", "linear", [1, "sex"]), ("g-estimation log", "poisson", [1])],
)
def test_g_estimation_matches_delicatessen(name, model, modifiers):
    y, a, w = column(CASES[name].response), column("qsmk"), matrix(DATA, W)
    v, end = matrix(DATA, modifiers), 4 + len(modifiers)
    check_delicatessen(
        fitted(CASES[name].equation),
        lambda t: ee.ee_gestimation_snmm(t, y, a, w, v, w, model),
        [*range(4, end), *range(4), *range(end, end + 4)],
    )


def test_g_estimation_with_an_instrument_matches_delicatessen():
    psi = eq.g_estimation(
        propensity=[1, "age"],
        propensity_link="identity",
        instrument="school",
        treatment="qsmk",
        response="gain",
    )
    y, z, a = column("gain"), column("school"), column("qsmk")
    w, v = matrix(DATA, [1, "age"]), matrix(DATA, [1])
    check_delicatessen(
        fitted(psi),
        lambda t: ee.ee_gestimation_snmm_iv(t, y, z, a, w, v, model_instrument="linear"),
        [2, 0, 1],
    )


def test_structural_model_matches_delicatessen():
    y, a, w, v = column("gain"), column("qsmk"), matrix(DATA, W), matrix(DATA, [1, "qsmk"])
    check_delicatessen(
        fitted(CASES["structural model"].equation),
        lambda t: ee.ee_ipw_msm(t, y, a, w, v, "normal", "identity"),
        [4, 5, 0, 1, 2, 3],
    )


@pytest.mark.parametrize(("estimand", "arm"), [("ate", None), ("att", 1), ("atc", 0)])
def test_balancing_propensity_matches_delicatessen(estimand, arm):
    fit = fitted(eq.balancing_propensity(design=W, treatment="qsmk", estimand=estimand))
    check_delicatessen(fit, lambda t: ee.ee_cbps(t, matrix(DATA, W), column("qsmk"), None, arm))


def test_rogan_gladen_matches_delicatessen():
    y, measured, is_main = column("is_heavy"), column("was_heavy"), 1 - column("validated")
    fit = fitted(CASES["rogan-gladen"].equation)
    check_delicatessen(fit, lambda t: ee.ee_rogan_gladen(t, y, measured, is_main), [3, 0, 1, 2])


def test_internal_validation_counts_every_row_in_the_apparent_prevalence():
    psi = eq.rogan_gladen(
        measured="was_heavy", truth="is_heavy", validation="validated", internal=True
    )
    assert fitted(psi).theta["apparent"] == pytest.approx(DATA["was_heavy"].mean(), rel=1e-12)


def test_regression_calibration_matches_delicatessen():
    w, measured, is_main = matrix(DATA, [1, "age"]), column("wt71"), 1 - column("validated")

    def psi(theta):
        x = np.column_stack([measured, w])
        naive = is_main * ee.ee_regression(theta[4:], x, column("cigarettes"), "linear")
        truth = column("true_weight")
        rest = ee.ee_regression_calibration(theta[:4], theta[4], truth, measured, is_main, w)
        return np.vstack([rest, naive])

    peer = MEstimator(psi, init=[0, 1, 0, 0, 0, 20, 0])
    peer.estimate(deriv_method="exact")
    # The response is not read in the validation rows.
    data = DATA.assign(cigarettes=DATA["cigarettes"].where(is_main == 1))
    fit = fitted(CASES["calibration"].equation, data)
    check(fit, peer.theta[:4], np.sqrt(np.diag(peer.variance))[:4], [3, 2, 0, 1])
