"""Each row of a survey's result has the degrees of freedom of the units and strata that hold it."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxmest as jm

DESIGN = {"strata": "h", "cluster": "psu", "weights": "w"}
# Three strata of three units are small, and seventeen are large.
SMALL, LARGE, WHOLE = 6, 34, 40


def survey(seed=0):
    rng, unit = np.random.default_rng(seed), np.repeat(np.arange(60), 20)
    df = pd.DataFrame({"h": unit // 3, "psu": unit % 3, "a": np.resize([0, 1], 1200)})
    df["region"], df["w"] = np.where(unit < 9, "small", "large"), rng.uniform(1, 3, 1200)
    df["x"], df["y"] = rng.normal(size=1200), rng.normal(2 + rng.normal(size=60)[unit])
    return df.assign(high=1 * (df["y"] > 2))


DATA = survey()
IS_SMALL = DATA["region"] == "small"


@pytest.mark.parametrize(
    ("estimator", "models"),
    [
        (jm.ipw, {"outcome": "high", "propensity": 0.5, "treatment": "a"}),
        (jm.aipw, {"outcome": "high ~ a * region + x", "propensity": "a ~ x"}),
        (jm.tmle, {"outcome": "high ~ a * region + x", "propensity": "a ~ x", "folds": 2}),
        (jm.gcomp, {"outcome": "high ~ a * region + x", "treatment": "a"}),
    ],
)
def test_a_subgroup_has_its_own_whatever_models_it_shares(estimator, models):
    fit = estimator(DATA, **models, by="region", **DESIGN)
    for row, df in fit.degrees_of_freedom.items():
        assert df == {(1, 0): SMALL, (0, 1): LARGE}.get(("small" in row, "large" in row), WHOLE)
    assert fit.transform(lambda t: t["risk_ratio[region=small]"]).degrees_of_freedom["f"] == SMALL
    test = fit.wald(["mu1[region=small]", "mu0[region=small]"])
    assert test.p_value == pytest.approx(stats.f.sf(test.statistic / 2, 2, SMALL))


def test_a_subgroups_rows_are_those_of_its_domain_and_are_stored(tmp_path):
    models = {"outcome": "high", "propensity": 0.5, "treatment": "a", **DESIGN}
    fit, own = jm.ipw(DATA, by="region", **models), jm.ipw(DATA, subset=IS_SMALL, **models)
    fit.save(tmp_path / "fit.json")
    rows = [f"{row}[region=small]" for row in own.summary().index]
    copies = jm.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))
    for found in (fit, *copies, fit.with_variance("influence"), fit.with_variance("survey")):
        assert_allclose(found.summary(bounded=True).loc[rows], own.summary(bounded=True))
        assert repr(found).count("that hold each row") == 1
    assert fit.with_variance("bootstrap", draws=5).degrees_of_freedom[rows[0]] == SMALL


@given(seed=st.integers(0, 999), cluster=st.sampled_from(["psu", None]))
def test_any_coding_of_a_domains_mean_is_the_fit_to_that_domain(seed, cluster):
    rng, design = np.random.default_rng(seed), DESIGN | {"cluster": cluster}
    inside = rng.permutation(60)[3 * DATA["h"] + DATA["psu"]] < 30
    df = DATA.assign(inside=1.0 * inside, copies=rng.integers(1, 3, 1200))
    design |= {"frequency": "copies"}
    expected = jm.glm(df, "y ~ 1", subset=inside, **design).summary()
    model = jm.glm(df, "y ~ inside", **design)
    for found in (
        jm.mestimate(lambda mu, obs: obs["inside"] * (obs["y"] - mu), 0.0, df, **design),
        model.transform(lambda beta: beta[0] + beta[1]),
        model.predict({"inside": [1]}),
        jm.glm(df, "y ~ I(inside + 1)", **design).predict({"inside": [1]}),
        jm.glm(df, "y ~ C(inside, contr.sum)", **design).predict({"inside": [1.0]}),
    ):
        assert_allclose(found.summary(), expected, 1e-7)


def test_a_stack_of_ones_own():
    def psi(theta, obs):
        small, y = obs["region"] == "small", obs["y"] - theta["x"]
        return {
            "x": obs["x"] - theta["x"],
            "small": small * (y - theta["small"]),
            "large": ~small * (y - theta["large"]),
            "square": theta["small"] ** 2 - theta["square"],
            "gap": theta["small"] - theta["large"] - theta["gap"],
        }

    fit = jm.mestimate(
        psi, dict.fromkeys(["x", "small", "large", "square", "gap"], 1), DATA, **DESIGN
    )
    assert fit.degrees_of_freedom.tolist() == [WHOLE, SMALL, LARGE, SMALL, WHOLE]
    assert fit.transform(lambda t: t["gap"] + t["large"]).degrees_of_freedom["f"] == SMALL
    test = fit.wald(["small", "large"])
    assert test.p_value == pytest.approx(stats.f.sf(test.statistic / 2, 2, SMALL))


def test_a_slope_within_a_region():
    fit = jm.glm(DATA, "high ~ region * x", family="binomial", **DESIGN)
    assert fit.degrees_of_freedom.tolist() == [LARGE, WHOLE, LARGE, WHOLE]
    found = fit.transform(lambda beta: jnp.exp(beta[2] + beta[3]), ratio=True)
    own = jm.glm(DATA, "high ~ x", family="binomial", subset=IS_SMALL, **DESIGN)
    assert_allclose(found.summary(), own.transform(lambda b: jnp.exp(b[1]), ratio=True).summary())


def test_a_hazard_ratio_within_a_region():
    df, options = DATA.assign(t=np.exp(DATA["x"])), {"time": "t", "event": "high", **DESIGN}
    fit = jm.cox(df, "a:region", baseline_strata="region", **options)
    assert_allclose(fit.summary().iloc[[1]], jm.cox(df, "a", subset=IS_SMALL, **options).summary())


def test_pooling_starts_from_each_rows_own():
    frames = [DATA.assign(y=DATA["y"].mask(DATA.index % 9 == 0, survey(x)["y"])) for x in (1, 2, 3)]
    found = jm.pool([jm.glm(df, "y ~ 0 + region", **DESIGN) for df in frames])
    expected = jm.pool([jm.glm(df, "y ~ 1", subset=IS_SMALL, **DESIGN) for df in frames])
    assert_allclose(found.summary().iloc[[1]], expected.summary())


def test_a_unit_whose_total_is_zero_by_chance_still_counts():
    assert jm.glm({"y": np.arange(41.0)}, "y ~ 1", fpc=100).degrees_of_freedom.tolist() == [40]
    balanced = DATA.assign(y=np.where(DATA["h"] < 10, DATA["a"], DATA["h"] % 2 == DATA["psu"] % 2))
    fit = jm.glm(balanced, "y ~ 1", strata="h", cluster="psu")
    assert fit.theta == pytest.approx(0.5) and fit.degrees_of_freedom.tolist() == [WHOLE]
    assert "t with 40 degrees of freedom" in repr(fit)


def test_units_that_share_no_stratum_lose_only_one():
    fit = jm.glm(DATA.assign(first=DATA["psu"] == 0), "y ~ 0 + C(first)", **DESIGN)
    assert fit.degrees_of_freedom.tolist() == [40 - 20, 20 - 1]


def test_clusters_taken_as_one_stratum():
    fit = jm.glm(DATA, "y ~ 0 + region", cluster=3 * DATA["h"] + DATA["psu"])
    assert fit.with_variance("survey").degrees_of_freedom.tolist() == [50, 8]
