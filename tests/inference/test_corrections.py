import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxmest as jm
from tests.support import observational_study, rests_on_few_units

ROW_KINDS, CLUSTER_KINDS = ["hc1", "hc2", "hc3"], ["cr1", "cr2", "cr3", "fay-graubard"]
OLS = jm.equations.glm(design=[1, "a", "z"], response="y")
STUDY = observational_study(60)


def instrumented(theta, obs):
    x, z = jnp.stack([1.0, obs["a"], obs["z"]]), jnp.stack([1.0, obs["a"] + obs["v"], obs["z"]])
    return z * (obs["y"] - x @ theta["beta"])


# Its bread is not symmetric, its rows' breads have rank above one, and "ratio" has no noise.
STACK = {
    "beta": instrumented,
    "level": lambda t, obs: obs["count"] + t["beta"][2] * obs["z"] - jnp.exp(t["level"]),
    "ratio": lambda t, obs: t["beta"][1] / jnp.exp(t["level"]) - t["ratio"],
}
START = {"beta": np.zeros(3), "level": 0.0, "ratio": 0.0}


def by_definition(kind, psi, theta, frame, weights, units):
    """The correction from every unit's own bread, with dense matrices."""
    rows = {name: frame[name].to_numpy(float) for name in frame}
    with jax.enable_x64():
        values, slopes = jax.jit(
            jax.vmap(lambda obs: (psi(theta, obs), jax.jacfwd(psi)(theta, obs)))
        )(rows)
    membership = pd.get_dummies(units).to_numpy(float) * np.asarray(weights)[:, None]
    scores, breads = membership.T @ np.array(values), -np.einsum("ig,ijk->gjk", membership, slopes)
    inverse, steps = np.linalg.inv(breads.sum(axis=0)), []
    for score, bread in zip(scores, breads, strict=True):
        rest = np.eye(len(theta)) - bread @ inverse
        if kind == "fay-graubard":
            rest = np.diag(np.maximum(np.diag(rest), 0.25) ** 0.5)
        steps.append(
            inverse @ np.linalg.solve(linalg.sqrtm(rest) if kind == "hc2" else rest, score)
        )
    return np.real(np.transpose(steps) @ steps)


def flat_stack(flat, obs):
    theta = {"beta": flat[:3], "level": flat[3], "ratio": flat[4]}
    return jnp.hstack([psi(theta, obs) for psi in STACK.values()])


@pytest.mark.parametrize("kind", ["hc2", "hc3", "cr3", "fay-graubard"])
@rests_on_few_units
def test_a_weighted_stack_follows_the_definition(kind):
    # Clusters straddle the slabs in which the rows' breads are computed.
    frame = observational_study(60 if kind in ROW_KINDS else 2500)
    frame["site"] = np.minimum(frame["site"], 12)
    cluster = "site" if kind in CLUSTER_KINDS else None
    fit = jm.mestimate(STACK, START, frame, weights="w", cluster=cluster).with_variance(kind)
    theta = fit.summary()["estimate"].to_numpy()
    units = frame["site"] if cluster else frame.index
    assert_allclose(
        fit.vcov, by_definition(kind, flat_stack, theta, frame, frame["w"], units), 1e-8
    )
    inverse = np.linalg.inv(fit.bread)
    assert_allclose(inverse @ fit.meat @ inverse.T / fit.n, fit.vcov, 1e-8)


@pytest.mark.parametrize("kind", ROW_KINDS + CLUSTER_KINDS)
def test_stacking_a_function_of_the_parameters_is_the_delta_method(kind):
    cluster = "site" if kind in CLUSTER_KINDS else None
    stacked = jm.mestimate(STACK, START, STUDY, cluster=cluster).with_variance(kind)
    keys = ("beta", "level")
    bare = jm.mestimate(*({k: x[k] for k in keys} for x in (STACK, START)), STUDY, cluster=cluster)
    delta = bare.with_variance(kind).transform(lambda t: t["beta"][1] / jnp.exp(t["level"]))
    assert_allclose(stacked.summary().loc["ratio"], delta.summary().iloc[0], 1e-8)


@pytest.mark.parametrize("kind", ROW_KINDS)
@pytest.mark.parametrize("outlier", [1.0, 300.0])
@rests_on_few_units
def test_t_intervals_match_statsmodels_at_any_leverage(kind, outlier):
    frame = STUDY.assign(z=STUDY["z"].where(STUDY.index > 0, outlier))
    peer = smf.wls("y ~ a + z", frame, weights=frame["w"]).fit(cov_type=kind.upper(), use_t=True)
    table = jm.mestimate(OLS, None, frame, weights="w").with_variance(kind).summary()
    assert_allclose(table[["lower", "upper"]], peer.conf_int(), 1e-8)
    assert_allclose(table["p_value"], peer.pvalues, 1e-6)


@rests_on_few_units
def test_clusters_give_their_number_less_one_as_degrees_of_freedom():
    frame = STUDY.assign(site=STUDY.index % 7, wave=STUDY.index // 12)
    for cluster, df in (("site", 6), (("site", "wave"), 4)):
        fit = jm.mestimate(OLS, None, frame, cluster=cluster).with_variance("cr3")
        table = fit.summary()
        assert_allclose((table["upper"] - table["estimate"]) / table["se"], stats.t.ppf(0.975, df))
        assert f"t with {df} degrees of freedom" in repr(fit)


@rests_on_few_units
def test_two_way_cr3_is_three_jackknives():
    frame = STUDY.assign(site=STUDY.index % 7, wave=STUDY.index // 12)
    whole = smf.ols("y ~ a + z", frame).fit().params

    def jackknife(keys):
        groups = frame.groupby(keys).groups.values()
        moves = np.array([smf.ols("y ~ a + z", frame.drop(x)).fit().params - whole for x in groups])
        return moves.T @ moves

    fit = jm.mestimate(OLS, None, frame, cluster=("site", "wave")).with_variance("cr3")
    assert_allclose(fit.vcov, jackknife("site") + jackknife("wave") - jackknife(["site", "wave"]))


@given(seed=st.integers(0, 999), kind=st.sampled_from(ROW_KINDS + CLUSTER_KINDS))
def test_frequency_is_repeating_rows_and_order_does_not_matter(seed, kind):
    rng = np.random.default_rng(seed)
    frame = STUDY.assign(copies=rng.integers(4, size=len(STUDY)))
    repeated = frame.loc[rng.permutation(frame.index.repeat(frame["copies"]))]
    frame.loc[frame["copies"] == 0, "z"] = np.nan
    options = {"weights": "w", "cluster": "site" if kind in CLUSTER_KINDS else None}
    counted = jm.mestimate(OLS, None, frame, frequency="copies", **options)
    expected = jm.mestimate(OLS, None, repeated, **options).with_variance(kind)
    assert_allclose(counted.with_variance(kind).summary(), expected.summary(), 1e-7)


@pytest.mark.parametrize("kind", ROW_KINDS + CLUSTER_KINDS)
def test_a_fixed_coefficient_is_an_offset(kind):
    cluster = "site" if kind in CLUSTER_KINDS else None
    held = jm.mestimate(OLS, [0, 2, 0], STUDY, fixed="a", cluster=cluster).with_variance(kind)
    offset = jm.equations.glm(design=[1, "z"], response="y", offset=lambda obs: 2 * obs["a"])
    expected = jm.mestimate(offset, None, STUDY, cluster=cluster).with_variance(kind)
    assert_allclose(held.summary().drop("a"), expected.summary(), 1e-8)
    assert held.summary().loc["a", ["estimate", "se"]].tolist() == [2, 0]


def test_fixed_takes_keys_and_refuses_what_it_cannot_hold():
    fit = jm.mestimate(STACK, START | {"beta": [1, 2, 0]}, STUDY, fixed="beta")
    assert fit.theta["ratio"] == pytest.approx(2 / STUDY["count"].mean())
    assert not fit.se["beta"].any()
    with pytest.raises(jm.DataError, match="Did you mean 'level'"):
        jm.mestimate(STACK, START, STUDY, fixed="levle")
    with pytest.raises(jm.DataError, match="Every parameter is fixed"):
        jm.mestimate(STACK, START, STUDY, fixed=list(START))


@pytest.mark.parametrize("kind", ["hc2", "hc3", "cr3", "fay-graubard"])
def test_a_causal_fit_on_orthonormal_designs_is_corrected_in_the_users_terms(kind):
    def psi(t, obs):
        x = jnp.stack([1.0, obs["a"], obs["z"]])
        mu1, mu0 = (x.at[1].set(a) @ t[:3] for a in (1, 0))
        return jnp.hstack([x * (obs["y"] - x @ t[:3]), mu1 - t[3], mu0 - t[4], t[3] - t[4] - t[5]])

    frame, cluster = STUDY.assign(z=STUDY["z"] + 3), "site" if kind in CLUSTER_KINDS else None
    fit = jm.gcomp(frame, outcome="y ~ a + z", treatment="a", cluster=cluster).with_variance(kind)
    theta = np.hstack(list(fit.theta.values()))
    units = frame["site"] if cluster else frame.index
    assert_allclose(fit.vcov, by_definition(kind, psi, theta, frame, np.ones(60), units), 1e-7)


def test_a_stack_with_more_parameters_than_rows_keeps_each_models_intervals():
    frame = STUDY.iloc[:8].assign(a=[0, 1] * 4)
    fit = jm.mestimate(dict.fromkeys("abc", OLS), None, frame)
    peer = smf.ols("y ~ a + z", frame).fit(cov_type="HC3", use_t=True)
    assert_allclose(fit.with_variance("hc3").summary()[["lower", "upper"]][3:6], peer.conf_int())
    with pytest.raises(jm.DataError, match="8 observations for 9 parameters"):
        fit.with_variance("hc1")


@pytest.mark.parametrize("kind", ROW_KINDS[1:])
def test_badly_scaled_and_nearly_collinear_columns(kind):
    def se(frame):
        return jm.mestimate(OLS, None, frame).with_variance(kind).se[1]

    assert se(STUDY.assign(z=(STUDY["z"] + 2e4) * 1e8)) == pytest.approx(se(STUDY), rel=1e-6)


def test_newey_west_matches_statsmodels():
    fit = jm.mestimate(OLS, None, STUDY)
    peer = smf.ols("y ~ a + z", STUDY).fit(cov_type="HAC", cov_kwds={"maxlags": 7})
    table = fit.with_variance("newey-west", lags=7).summary()
    assert_allclose(table[["lower", "upper"]], peer.conf_int(), 1e-9)
    assert_allclose(fit.with_variance("newey-west", lags=0).vcov, fit.vcov)


@pytest.mark.parametrize("kind", ["hc2", "hc3"])
@pytest.mark.parametrize("y", [0.0, 5.0])
@rests_on_few_units
def test_a_leverage_of_one_names_the_row_and_the_parameter(kind, y):
    frame = STUDY.assign(a=STUDY.index == 4, y=STUDY["y"].where(STUDY.index != 4, y))
    fit = jm.mestimate(OLS, None, frame.rename(index=lambda at: f"p{at}"))
    with pytest.raises(jm.DataError, match=r"row 'p4' .* leverage of 1: .* determine 'a'\."):
        fit.with_variance(kind)


@pytest.mark.parametrize(
    ("fitted", "kind", "options", "message"),
    [
        *[({}, kind, {}, "has no clusters") for kind in CLUSTER_KINDS],
        *[({"cluster": "site"}, kind, {}, "ignore this fit's clusters") for kind in ROW_KINDS],
        *[
            ({"cluster": "site"}, "fay-graubard", {"b": b}, "b caps")
            for b in (1, -0.1, "1", np.nan)
        ],
        ({"cluster": "site"}, "newey-west", {"lags": 2}, "with cluster="),
        ({"frequency": "count"}, "newey-west", {"lags": 2}, "with frequency="),
        ({}, "newey-west", {}, "takes 'lags'"),
        ({}, "newey-west", {"lags": 1.5}, "whole number"),
        ({}, "newey-west", {"lags": 60}, "fewer than the 60 rows"),
        ({}, "hc3", {"b": 0.5}, "takes no options"),
    ],
)
def test_a_kind_that_does_not_apply_says_why(fitted, kind, options, message):
    fit = jm.mestimate(OLS, None, STUDY, **fitted)
    with pytest.raises(jm.DataError, match=message):
        fit.with_variance(kind, **options)
