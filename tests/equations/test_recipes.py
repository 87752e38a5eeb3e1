"""The recipes page, against reference values, statsmodels and closed forms."""

import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from jax.nn import sigmoid
from scipy.optimize import brentq
from scipy.special import expit

import jaxmest as jm
from jaxmest import equations as eq
from tests.support import REFERENCE, ROOT
from tests.test_docs import examples

CASES = json.loads((REFERENCE / "effects" / "expected.json").read_text())["cases"]
SETUP, *BLOCKS = examples(ROOT / "docs" / "recipes.md")


def run(blocks, **changes):
    page = {}
    exec(SETUP, page)
    page |= changes
    for code in blocks:
        exec(code, page)
    return page


@pytest.fixture(scope="module", params=["", "b"], ids=["continuous", "binary"])
def on_reference(request):
    """The first recipes, run on the reference data, and the ending of their cases' names."""
    df, changes = pd.read_csv(REFERENCE / "effects" / "data.csv"), {}
    if request.param:
        df = df.assign(yt=df["ytb"], m=df["mb"], ym=df["ymb"])
        changes = {"family": "binomial", "mean": sigmoid}
    return run(BLOCKS[:4], df=df, **changes), request.param


@pytest.fixture(scope="module")
def page():
    return run(BLOCKS[4:])


def check(estimates, case, rows):
    expected = CASES[case]["values"]
    found = estimates.transform(lambda theta: {name: rows(theta)[name] for name in expected})
    for name, value in expected.items():
        ours = found.theta[name], found.se[name]
        np.testing.assert_allclose(ours, (value["estimate"], value["se"]), rtol=1e-7, err_msg=name)


def contrasts(theta):
    mu1, mu0 = theta["mu1"], theta["mu0"]
    return {"mu1": mu1, "mu0": mu0, "mu1-mu0": mu1 - mu0, "log(mu1/mu0)": jnp.log(mu1 / mu0)}


@pytest.mark.parametrize(
    ("fit", "case"),
    [("weighted", "iow"), ("standardized", "gcomp"), ("augmented", "aipw_normalised")],
)
def test_transport(on_reference, fit, case):
    page, ending = on_reference
    check(page[fit], f"transport_{case}_yt{ending}", contrasts)


def test_transport_with_weights_that_are_not_normalised(on_reference):
    page, ending = on_reference

    def total(arm):
        def term(theta, obs):
            chance = theta["treated"] if arm else 1 - theta["treated"]
            odds = jnp.exp(-(obs["Z"] @ theta["selection"]))
            return (obs["at"] == arm) * odds / chance * page["residual"](theta, obs)

        return eq.mean(term).where("s")

    def rows(t):
        scale = t["trial"] / (1 - t["trial"])
        return contrasts({f"mu{arm}": t[f"mu{arm}"] + scale * t[f"r{arm}"] for arm in (0, 1)})

    stack = page["models"] | {"selection": page["selection"], "trial": eq.mean("s")}
    stack |= {"treated": eq.mean("at").where("s"), "r1": total(1), "r0": total(0)}
    check(jm.mestimate(stack, None, page["data"]), f"transport_aipw_yt{ending}", rows)


def test_mediation(on_reference):
    page, ending = on_reference

    def controlled(theta, obs):
        treated, control = (page["mean"](obs[x] @ theta["outcome"]) for x in ("Y10", "Y00"))
        return treated - control

    def rows(t):
        return {f"Y({a},M({b}))": t[f"y{a}{b}"] for a in (0, 1) for b in (0, 1)} | {
            "nde": t["y10"] - t["y00"],
            "nie": t["y11"] - t["y10"],
            "total_direct": t["y11"] - t["y01"],
            "pure_indirect": t["y01"] - t["y00"],
            "total": t["y11"] - t["y00"],
            "proportion_mediated": (t["y11"] - t["y10"]) / (t["y11"] - t["y00"]),
            "cde[m=0]": t["cde"],
        }

    fit = jm.mestimate(page["stack"] | {"cde": eq.mean(controlled)}, None, page["rows"])
    check(fit, f"mediation_ym{ending}", rows)
    np.testing.assert_allclose(page["mediation"].vcov, fit.vcov[:-1, :-1], atol=1e-12)


def logistic(formula, data):
    return smf.glm(formula, data, family=sm.families.Binomial()).fit(tol=1e-13)


def test_iterated_g_computation(page):
    cohort, fit = page["cohort"], page["iterated"]
    late = logistic("y ~ l0 + a0 + l1 + a1", cohort)
    early = logistic("q ~ l0 + a0", cohort.assign(q=late.predict(cohort.assign(a0=1, a1=1))))
    assert fit.theta["always"] == pytest.approx(early.predict(cohort.assign(a0=1)).mean(), rel=1e-8)
    prebuilt = eq.longitudinal(
        propensity={"a0": [1], "a1": [1]},
        censoring={"never": None, "left": [1]},
        outcome=[[1, "l0", "a0"], [1, "l0", "a0", "l1", "a1"]],
        response="y",
        regimens={"always": [1, 1]},
        estimator="gcomp",
    )
    other = jm.mestimate(prebuilt, None, cohort.assign(left=~cohort["stayed"]))
    assert fit.se["always"] == pytest.approx(other.se["always"], rel=1e-7)


def test_fusion(page):
    fused, clinic, fit = page["fused"], page["clinic"], page["fusion"]
    with_age = fused.dropna(subset="age").assign(s=lambda x: 1 * (x["source"] == "clinic"))
    chance = logistic("s ~ age", with_age).predict(clinic)
    positive = np.average(clinic["test"], weights=(1 - chance) / chance)
    tests = page["validation"].groupby("truth")["test"]
    alarm, hit = tests.mean()
    assert fit.theta["risk"] == pytest.approx((positive - alarm) / (hit - alarm), rel=1e-8)
    assert fit.se["hit"] == pytest.approx(np.sqrt(hit * (1 - hit) / tests.size()[1]), rel=1e-8)


def test_the_sensitivity_curve_and_its_tipping_point(page):
    cohort = page["cohort"]
    predictor = logistic("y ~ l0 + a0 + l1 + a1", cohort).predict(cohort, which="linear")

    def risk(delta):
        return cohort["y"].fillna(expit(predictor + delta)).mean()

    assert page["risks"] == pytest.approx({delta: risk(delta) for delta in (-2, 0, 2)}, rel=1e-8)
    assert page["tipping_point"] == pytest.approx(brentq(lambda x: risk(x) - 0.38, -9, 9), rel=1e-7)
