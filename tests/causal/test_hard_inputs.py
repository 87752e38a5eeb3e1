"""Ordinary frames and formulas that other libraries get wrong."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxmest as jm
from tests.support import observational_study

MODELS = {"outcome": "y ~ a + z", "propensity": "a ~ z + v"}
STUDY = observational_study()
A = STUDY["a"]


def effect(frame, estimator=jm.aipw, **options):
    return (
        estimator(frame, **(MODELS | options)).summary().loc["ate", ["estimate", "se"]].to_numpy()
    )


CODINGS = {
    "floats": (A * 1.0, None, 0.0),
    "booleans": (A == 1, None, False),
    "nullable": ((A == 1).astype("boolean"), None, False),
    "words": (A.map({0: "No", 1: "Yes"}), None, "No"),
    "mixed case": (
        A.map({0: "false", 1: "TRUE"}).where(STUDY["v"] == 0, (A == 1).map(str)),
        None,
        "False",
    ),
    "categorical": (
        pd.Categorical(A.map({0: "no", 1: "yes"}), ["yes", "unused", "no"]),
        None,
        "no",
    ),
    "letters": (A.map({0: "B", 1: "A"}), "A", "B"),
    "one and two": (2 - A, 1, 2),
}


@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize("term", ["a", "C(a)"])
def test_treatment_codings(coding, term):
    values, treated, control = CODINGS[coding]
    frame, expected = STUDY.assign(a=values), effect(STUDY, outcome="y ~ a*z")
    assert_allclose(effect(frame, outcome=f"y ~ {term}*z", treated=treated), expected)
    assert_allclose(effect(frame, outcome=f"y ~ {term}*z", treated=control), expected * [-1, 1])


def test_a_formula_may_spell_out_a_level():
    frame = STUDY.assign(a=CODINGS["words"][0])
    assert_allclose(effect(frame, outcome="y ~ I(a == 'Yes') + z"), effect(STUDY))


@pytest.mark.parametrize("term", ["center(a)*z", "scale(a)*z", "a*scale(z)", "a + a:z + z"])
def test_counterfactuals_reuse_fitted_transforms(term):
    assert_allclose(effect(STUDY, outcome=f"y ~ {term}"), effect(STUDY, outcome="y ~ a*z"))


def test_splines_in_an_interaction():
    formula = "y ~ a*bs(z, df=4)"
    peer = sm.OLS.from_formula(formula, STUDY).fit()
    expected = (peer.predict(STUDY.assign(a=1)) - peer.predict(STUDY.assign(a=0))).mean()
    assert jm.gcomp(STUDY, outcome=formula, treatment="a").theta["ate"] == pytest.approx(expected)


def test_int8_does_not_overflow():
    age = (50 + 10 * STUDY["z"]).round()
    outcome = "y ~ a + age + I(age**2)"
    small, wide = (effect(STUDY.assign(age=x), outcome=outcome) for x in (age.astype("int8"), age))
    assert_allclose(small, wide)


def test_missing_values_leave_every_array_together():
    frame = STUDY.assign(unused=np.nan)
    frame.loc[0, "v"] = frame.loc[5, "z"] = np.nan
    before = frame.copy()
    with pytest.warns(jm.JaxmestWarning, match="Dropped 2 of 400 rows") as caught:
        fit = jm.aipw(frame, **MODELS, weights=frame["w"].to_numpy(), cluster="site")
    expected = jm.aipw(STUDY.drop([0, 5]), **MODELS, weights="w", cluster="site")
    assert_allclose(fit.summary(), expected.summary())
    assert fit.predictions.index.equals(STUDY.index.drop([0, 5]))
    assert (fit.n, fit.n_dropped, caught[0].filename) == (398, 2, __file__)
    pd.testing.assert_frame_equal(frame, before)
    with pytest.raises(jm.DataError, match="'v' is missing in row 0"):
        jm.aipw(frame, **MODELS, missing="raise")


@settings(max_examples=4)
@given(seed=st.integers(0, 100))
def test_indexes_and_alignment(seed):
    expected = effect(STUDY, weights="w", cluster="site")
    labelled = STUDY.set_axis([f"id{at}" for at in range(400)])
    shuffled = labelled.sample(frac=1, random_state=seed)
    assert_allclose(effect(shuffled, weights=labelled["w"], cluster=labelled["site"]), expected)
    repeated = shuffled.set_axis(np.arange(400) // 2)
    assert_allclose(effect(repeated, weights=repeated["w"], cluster="site"), expected)
    with pytest.raises(jm.DataError, match="one to one"):
        effect(repeated, weights=repeated["w"][::-1])


def test_unused_categories_and_awkward_names():
    names = {"z": "âge at entry", "a": "got it", "y": "résultat"}
    frame = STUDY.assign(v=pd.Categorical(STUDY["v"], [5, 0, 1])).rename(columns=names)
    models = {
        "outcome": "résultat ~ `got it` + I(`âge at entry` / 2)",
        "propensity": "`got it` ~ `âge at entry` + v",
    }
    assert_allclose(effect(frame, **models), effect(STUDY))


@pytest.mark.parametrize(("term", "values"), [("other", 1 - STUDY["v"]), ("constant", 7)])
def test_redundant_terms_are_dropped_by_name(term, values):
    with pytest.warns(jm.JaxmestWarning, match=f"Dropped '{term}' from the propensity"):
        found = effect(STUDY.assign(**{term: values}), propensity=f"a ~ z + v + {term}")
    assert_allclose(found, effect(STUDY))


def test_a_redundant_term_that_the_effect_needs():
    with pytest.raises(jm.IdentificationError, match="'copy'"):
        effect(STUDY.assign(copy=A), outcome="y ~ a + z + copy")


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.PerfectSeparationWarning")
@pytest.mark.parametrize("rare", ["a rare one", "z rare one"])
def test_a_rare_category_with_no_events(rare):
    is_rare = np.arange(400) < 8
    frame = STUDY.assign(group=np.where(is_rare, rare, "common"), event=STUDY["event"] * ~is_rare)
    formula = "event ~ a + z + group"
    with pytest.warns(jm.JaxmestWarning, match=r"outcome\[group.*infinite"):
        fit = jm.gcomp(frame, outcome=formula, treatment="a")
    peer = sm.GLM.from_formula(formula, frame, family=sm.families.Binomial()).fit()
    expected = (peer.predict(frame.assign(a=1)) - peer.predict(frame.assign(a=0))).mean()
    assert fit.theta["ate"] == pytest.approx(expected, rel=1e-6)
    # In the limit, the rare rows' predictions are zero whatever the other coefficients.
    common = jm.gcomp(frame[~is_rare], outcome="event ~ a + z", treatment="a")
    influence = np.r_[np.zeros(8), common.influence()[:, -1] + common.theta["ate"]] - expected
    assert fit.se["ate"] == pytest.approx(np.linalg.norm(influence) / 400, rel=1e-5)


def test_an_arm_with_no_events():
    with pytest.warns(jm.JaxmestWarning, match="infinite"):
        table = jm.tmle(STUDY.assign(y=STUDY["event"] * (1 - A)), **MODELS).summary()
    assert table.loc["mu1", "estimate"] == pytest.approx(0, abs=1e-6)
    assert table.loc["risk_ratio"].isna().all()


def test_a_category_in_which_everyone_is_treated():
    frame = STUDY.assign(ward=np.where((A == 1) & (np.arange(400) < 30), "icu", "general"))
    with pytest.warns(jm.PositivityWarning, match=r"ward\[T.icu\]"):
        assert np.isfinite(effect(frame, propensity="a ~ z + ward")).all()
    with pytest.raises(jm.IdentificationError, match=r"a:ward\[T.icu\].*Positivity"):
        effect(frame, outcome="y ~ a*ward")


def test_a_treatment_that_is_perfectly_predicted():
    with pytest.raises(jm.SeparationError, match=r"perfectly predicted.*propensity\[z\]"):
        effect(STUDY.assign(a=STUDY["z"] > 0))


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"a": 1}, {}, "takes 1.*both arms"),
        ({"a": STUDY["site"] % 3}, {}, "takes 3"),
        ({"a": CODINGS["letters"][0]}, {}, "treated="),
        ({}, {"treated": "maybe"}, "not a level"),
        ({}, {"weights": A}, "Only one arm"),
        ({}, {"outcome": "y ~ z"}, "missing from the outcome formula"),
        ({}, {"propensity": "a ~ z + a"}, "'a' cannot be on the right"),
        ({}, {"propensity": "a ~ z + y"}, "cannot be on the right"),
        ({}, {"outcome": "y ~ I(a - a.mean())*z"}, "other rows' treatments"),
        ({}, {"outcome": "y ~ a + zz"}, "no column 'zz'.*Did you mean 'z'"),
        ({}, {"outcome": "y ~ a + I(A * 2)"}, "no column 'A'"),
        ({}, {"outcome": "y ~ a +* z"}, "cannot be used"),
        ({}, {"outcome": "y ~ a + log(z)"}, r"'log\(z\)'.*nan in row 1"),
        ({}, {"outcome": "log(z) ~ a"}, "undefined in row 1"),
        ({}, {"outcome": "y"}, "a formula such as"),
        ({}, {"outcome": "y ~ a + rcs(v, 4)"}, "distinct knots"),
        ({"id": np.arange(400)}, {"outcome": "y ~ a + C(id)"}, "only 400 rows"),
        ({"id": np.arange(400)}, {"outcome": "y ~ a + C(id):C(site)"}, "limits are 2,000"),
        ({"z": STUDY["z"].astype(str).where(STUDY.index != 3, "n/a")}, {}, "row 3 has 'n/a'"),
        ({"y": 1.0}, {}, "does not vary"),
        ({"y": A.map({0: "alive", 1: "dead"})}, {}, "not numbers"),
        ({}, {"family": "binomial"}, "binomial model cannot have"),
        ({}, {"family": "normal"}, "Choose from"),
        ({}, {"estimand": "ATT"}, "Choose from"),
        ({}, {"propensity_bounds": (0.9, 0.1)}, "low < high"),
        ({}, {"propensity": 1.0, "treatment": "a"}, "strictly between"),
        ({}, {"propensity": 0.5}, "Name the treatment"),
        ({}, {"weight": "w"}, "Did you mean 'weights'"),
        ({"w": STUDY["w"].where(STUDY.index != 9, -1)}, {"weights": "w"}, "row 9 has -1"),
    ],
)
def test_unusable_requests(changes, options, message):
    with pytest.raises(jm.DataError, match=message):
        effect(STUDY.assign(**changes), **options)


def test_a_columns_name_is_never_evaluated():
    name = "__import__('sys').exit(1)"
    fit = jm.ipw(STUDY.rename(columns={"y": name}), outcome=name, propensity="a ~ z + v")
    assert fit.theta["ate"] == jm.ipw(STUDY, outcome="y", propensity="a ~ z + v").theta["ate"]


def test_weighted_regression_says_when_it_is_not_doubly_robust():
    with pytest.warns(jm.JaxmestWarning, match="main effect"):
        effect(STUDY, jm.wr_aipw, outcome="y ~ z + a:z")


@pytest.mark.filterwarnings("ignore::jaxmest.PositivityWarning")
def test_one_percent_treated_and_earnings_in_dollars():
    rng = np.random.default_rng(0)
    earnings = rng.gamma(2, 8000, 4000)
    a = rng.binomial(1, expit(-3.6 - earnings / 15_000))
    frame = pd.DataFrame(
        {"a": a, "z": earnings, "y": earnings + 1500 * a + rng.normal(0, 5000, 4000)}
    )
    fit = jm.aipw(frame, outcome="y ~ a + z", propensity="a ~ z + I(z**2)", estimand="att")
    peer = sm.Logit(a, np.vander(earnings / 1e4, 3)).fit(disp=0, tol=1e-13)
    assert_allclose(fit.predictions["propensity"], peer.predict(), rtol=1e-6, atol=1e-12)
    assert fit.theta["att"] == pytest.approx(1500, abs=3 * fit.se["att"])


def test_a_log_normal_outcome_has_a_finite_tmle():
    frame = STUDY.assign(y=np.exp(STUDY["y"] / 2))
    fit = jm.tmle(frame, **MODELS)
    assert fit.n_clipped > 0
    assert f"clipped to the outcome's range: {fit.n_clipped}" in repr(fit)
    assert fit.theta["ate"] == pytest.approx(effect(frame)[0], abs=fit.se["ate"])


@pytest.mark.parametrize("estimator", [jm.aipw, jm.wr_aipw, jm.tmle])
@pytest.mark.parametrize("response", ["y", "event"])
def test_a_change_of_units(estimator, response):
    frame = STUDY.assign(y=STUDY[response])
    fit, scaled = (
        estimator(frame.assign(y=y), **MODELS) for y in (frame["y"], 30 * frame["y"] + 20)
    )
    assert scaled.theta["ate"] == pytest.approx(30 * fit.theta["ate"])
    assert_allclose(scaled.influence()[:, -1], 30 * fit.influence()[:, -1], atol=1e-7)
    for kind in ("sandwich", "influence"):
        assert scaled.with_variance(kind).se["ate"] == pytest.approx(
            30 * fit.with_variance(kind).se["ate"]
        )


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_extreme_units_and_calendar_years(scale):
    year = (2015 + 2 * STUDY["z"]).round()
    outcome = "y ~ a + t + I(t**2)"
    extreme = STUDY.assign(t=year, z=STUDY["z"] * scale, y=STUDY["y"] * scale)
    expected = effect(STUDY.assign(t=year - 2015), outcome=outcome)
    assert_allclose(effect(extreme, outcome=outcome) / scale, expected, rtol=1e-7)


def test_poor_overlap_warns_and_bounds_are_counted():
    frame = STUDY.assign(a=np.random.default_rng(0).binomial(1, expit(4 * STUDY["z"])))
    with pytest.warns(jm.PositivityWarning, match="Overlap is poor"):
        raw = jm.aipw(frame, **MODELS).predictions["propensity"]
    fit = jm.aipw(frame, **MODELS, propensity_bounds=(0.05, 0.95))
    assert fit.n_bounded == (~raw.between(0.05, 0.95)).sum()
    assert_allclose(fit.predictions["propensity"], raw.clip(0.05, 0.95))
    for kind, options in {"influence": {}, "bootstrap": {"draws": 20}}.items():
        assert fit.with_variance(kind, **options).theta["ate"] == fit.theta["ate"]
