import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jaxmest as jm
from tests.support import observational_study

STUDY = observational_study(120).assign(site=lambda x: "s" + x["site"].astype(str))


@jm.equations.by_cluster
def summaries(theta, cluster):
    mean = cluster.mean(lambda obs: obs["y"])
    pairs = cluster.sum(lambda one: cluster.sum(lambda other: jnp.abs(one["z"] - other["z"])))
    return jnp.stack([mean, cluster.size, pairs, cluster.first["z"]]) - theta


def summaries_by_pandas(frame):
    groups = frame.groupby("site", sort=False)
    pairs = groups["z"].agg(lambda z: np.abs(np.subtract.outer(z.values, z.values)).sum())
    return pd.concat([groups["y"].mean(), groups.size(), pairs, groups["z"].first()], axis=1)


def test_padding_is_never_counted():
    fit, expected = (
        jm.mestimate(summaries, [0] * 4, STUDY, cluster="site"),
        summaries_by_pandas(STUDY),
    )
    assert_allclose(fit.theta, expected.mean())
    assert_allclose(fit.with_variance("cr1").se, expected.sem())
    assert_allclose(fit.influence(), expected - expected.mean())
    assert f"n = {len(expected)} clusters with 120 rows" in repr(fit)
    farthest = (expected["y"] - expected["y"].mean()).abs().idxmax()
    assert fit.most_influential("theta[0]").index[0] == farthest


def test_a_weight_of_zero_leaves_a_row_out_and_frequency_repeats_it():
    frame = STUDY.assign(copies=STUDY["count"].clip(upper=2), w=STUDY["site"].str.len())
    frame.loc[frame["site"] == "s3", "copies"] = 0
    frame.loc[frame["copies"] == 0, "y"] = np.nan
    repeated = frame.loc[frame.index.repeat(frame["copies"])]
    expected = summaries_by_pandas(repeated)
    fit = jm.mestimate(summaries, [0] * 4, frame, cluster="site", weights="w", frequency="copies")
    assert_allclose(fit.theta, np.average(expected, axis=0, weights=expected.index.str.len()))


@given(seed=st.integers(0, 999), kind=st.sampled_from(["sandwich", "cr3", "fay-graubard"]))
def test_row_equations_in_a_stack_are_summed_and_cluster_members_see_them(seed, kind):
    line = jm.equations.glm(design=[1, "z"], response="count", family="poisson")

    def row(theta, obs):
        return obs["y"] - theta["line"][1] * obs["z"] - theta["rest"]

    whole = jm.equations.by_cluster(lambda theta, cluster: cluster.sum(lambda obs: row(theta, obs)))
    shuffled = STUDY.sample(frac=1, random_state=seed)
    found = jm.mestimate({"line": line, "rest": whole}, {"rest": 0}, shuffled, cluster="site")
    expected = jm.mestimate({"line": line, "rest": row}, {"rest": 0}, STUDY, cluster="site")
    assert_allclose(
        found.with_variance(kind).summary(), expected.with_variance(kind).summary(), 1e-7
    )


def test_gls_matches_statsmodels():
    frame = STUDY.sort_values("site")

    def psi(beta, cluster):
        def x(obs):
            return jnp.stack([1.0, obs["a"]])

        return cluster.gls(
            x,
            lambda obs: obs["y"] - x(obs) @ beta,
            variance=lambda obs: 1 + obs["w"],
            covariance=lambda one, other: 0.7 ** jnp.abs(one["z"] - other["z"]),
        )

    blocks = [
        0.7 ** np.abs(np.subtract.outer(x["z"].values, x["z"].values)) + np.diag(x["w"])
        for _, x in frame.groupby("site")
    ]
    peer = smf.gls("y ~ a", frame, sigma=block_diag(*blocks))
    peer = peer.fit(
        cov_type="cluster",
        cov_kwds={"groups": frame["site"].factorize()[0], "use_correction": False},
    )
    fit = jm.mestimate(jm.equations.by_cluster(psi), [0, 0], frame, cluster="site")
    assert_allclose(fit.theta, peer.params)
    assert_allclose(fit.se, peer.bse)


def test_arrays_and_integer_columns_that_index():
    def psi(theta, cluster):
        return cluster.mean(lambda obs: jnp.asarray(obs[0])[obs[1]]) - theta

    data = (STUDY[["y", "z"]].to_numpy(), STUDY["a"].to_numpy())
    fit = jm.mestimate(jm.equations.by_cluster(psi), 0, data, cluster=STUDY["site"].to_numpy())
    picked = STUDY["z"].where(STUDY["a"] == 1, STUDY["y"])
    assert fit.theta == pytest.approx(picked.groupby(STUDY["site"]).mean().mean())


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (STUDY, {"cluster": None}, "Name the clusters"),
        (STUDY, {"cluster": ("site", "v")}, "two-way"),
        (STUDY, {"weights": "w"}, "weights differ within cluster 's"),
        (STUDY.assign(y=STUDY["y"].mask(STUDY["site"] == "s7")), {}, "in cluster 's7'.*column 'y'"),
        (
            {"y": np.zeros(9000)},
            {"cluster": np.arange(9000).clip(5000)},
            "4,000 clusters to the 5,001",
        ),
    ],
)
def test_data_that_cannot_be_grouped(frame, options, message):
    with pytest.raises(jm.DataError, match=message):
        jm.mestimate(summaries, [0] * 4, frame, **{"cluster": "site"} | options)


def test_misuse_is_explained():
    def fit(psi, frame=STUDY, cluster="site"):
        return jm.mestimate(jm.equations.by_cluster(psi), 0, frame, cluster=cluster)

    with pytest.raises(jm.DataError, match=r"no array 'y'. Use cluster.sum"):
        fit(lambda theta, cluster: cluster["y"].mean() - theta)
    with pytest.raises(jm.DataError, match="function of one row"):
        fit(lambda theta, cluster: cluster.sum("y") - theta)
    with pytest.raises(jm.DataError, match="no column 'yy'"):
        fit(lambda theta, cluster: cluster.sum(lambda obs: obs["yy"]) - theta)
    with pytest.raises(jm.DataError, match="the limit is 2,000"):
        fit(
            lambda theta, cluster: cluster.gls(abs, abs, variance=abs, covariance=jnp.add),
            np.ones(9000),
            np.arange(9000) % 3,
        )
    with pytest.raises(jm.DataError, match="cannot be given one row"):
        jm.solve(summaries, [0] * 4, STUDY)
    with pytest.raises(jm.DataError, match="each member"):
        jm.equations.by_cluster({"a": summaries})


@pytest.mark.filterwarnings("ignore::jaxmest.errors.JaxmestWarning")
@pytest.mark.parametrize("count", [2, 3])
def test_fewer_clusters_than_coefficients_give_what_the_rows_give(count):
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=(60, 3)), "y": rng.normal(size=60), "site": np.arange(60) % count}

    def score(beta, obs):
        return (obs["y"] - obs["x"] @ beta) * obs["x"]

    summed = jm.equations.by_cluster(lambda beta, site: site.sum(lambda obs: score(beta, obs)))
    rows, sites = (jm.mestimate(psi, np.zeros(3), data, cluster="site") for psi in (score, summed))
    assert sites.theta == pytest.approx(np.linalg.lstsq(data["x"], data["y"])[0])
    for kind in ("sandwich", "cr1", "cr3", "fay-graubard"):
        pd.testing.assert_frame_equal(*(x.with_variance(kind).summary() for x in (rows, sites)))
    with pytest.raises(jm.DataError, match="too few rows: 3"):
        jm.mestimate(summed, np.zeros(3), {k: x[:3] for k, x in data.items()}, cluster="site")
