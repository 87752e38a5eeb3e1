"""Studies of formulas: each replicate is the single fit to its own data, warnings included."""

import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxmest as jm
from jaxmest.data.formula.row_wise import is_row_wise
from jaxmest.simulation import analyses
from tests.support import slow_except

N = 200
MODELS = {"outcome": "y ~ a + x", "propensity": "a ~ x"}
BINARY = {"outcome": "d ~ a + x", "propensity": "a ~ x"}
TIMES = {
    "propensity": ["a ~ x", "b ~ l + a"],
    "outcome": ["y ~ a + x", "y ~ b + l + a"],
    "regimens": {"always": [1, 1], "never": [0, 0]},
}


def generate(rng, n, slope=0.5, rare=0.2, risk=0.0):
    x = rng.normal(size=n)
    a = rng.binomial(1, expit(slope * x))
    later = rng.normal(size=n) + a / 2
    y = a + x + rng.normal(size=n)
    return pd.DataFrame(
        {
            "x": x,
            "a": a,
            "y": y,
            "d": rng.binomial(1, expit(risk + a / 2 + x / 2)),
            "k": rng.poisson(np.exp(x / 3)),
            "l": later,
            "b": rng.binomial(1, expit(later / 3)),
            "lost": rng.binomial(1, 0.1, n),
            "site": rng.choice(["n", "s", "w"], n, p=[rare, (1 - rare) / 2, (1 - rare) / 2]),
            "arm": rng.choice(["none", "low", "high"], n),
            "year": 2000 + 3 * x,
            "w": rng.uniform(1, 2, n),
            "id": np.arange(n) // 4,
            "gappy": np.where(rng.random(n) < 0.2, np.nan, y),
            "seldom_gappy": np.where(rng.random(n) < 0.002, np.nan, x),
        }
    )


def quiet_study(generate, estimator, replicates=6, n=N, random="numpy"):
    with warnings.catch_warnings(action="ignore"):
        return jm.simulate(generate, {"e": estimator}, n=n, replicates=replicates, random=random)


def check_against_single_fits(study, estimator, frames):
    """The estimates, both standard errors, the intervals, the warnings and the errors."""
    results, record = study.results, study._records["e"]
    for replicate, frame in enumerate(frames):
        rows = results[results["replicate"] == replicate].set_index("parameter")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                fit = estimator(frame)
            except jm.JaxmestError as error:
                assert not rows["converged"].any()
                assert set(rows["reason"]) == {str(error)}
                continue
        given = study.warnings.query("replicate == @replicate")["message"].tolist()
        assert given == [str(x.message) for x in caught]
        table, columns = fit.summary(), ["estimate", "se"]
        if (
            "site[T.s]" in rows.index
            and "Intercept" in table.index
            and "n" not in set(frame["site"])
        ):
            # Without the reference level, these are not the study's parameters.
            table = table.drop(["Intercept", "site[T.w]"])
        assert set(rows.index[rows["converged"]]) == set(table.index[table["estimate"].notna()])
        assert_allclose(rows.loc[table.index, columns], table[columns], rtol=1e-8, atol=1e-11)
        kept = record.intervals[replicate, [record.names.index(name) for name in table.index]]
        assert_allclose(kept, table[["lower", "upper", "p_value"]], rtol=1e-6, atol=1e-10)
        if rows["se_influence"].notna().any():
            with warnings.catch_warnings(action="ignore"):
                other = fit.with_variance("influence").summary()["se"]
            assert_allclose(rows.loc[table.index, "se_influence"], other, rtol=1e-8, atol=1e-11)


def frames_of(generate, count, n=N):
    return [generate(np.random.default_rng([0, r]), n) for r in range(count)]


BATCHED = {
    "aipw": partial(jm.aipw, **MODELS),
    "own scale": partial(jm.aipw, outcome="y ~ a + scale(x)", propensity="a ~ I(x > x.median())"),
    "ratios": partial(jm.aipw, **BINARY),
    "own range": partial(jm.tmle, **MODELS),
    "weighted regression": partial(jm.wr_aipw, **MODELS, weights="w"),
    "known propensity": partial(jm.ipw, outcome="y", treatment="a", propensity=0.5, cluster="id"),
    "unseen": partial(jm.ipw, outcome="gappy", propensity="a ~ x", observed="~ a + x"),
    "arms": partial(jm.ipw, outcome="d", propensity="arm ~ x", reference="none"),
    "subgroups": partial(jm.gcomp, outcome="d ~ a + site", treatment="a", by="b"),
    "doses": partial(jm.gcomp, outcome="y ~ x + l", treatment="x", at=[0, 1]),
    "factor": partial(jm.glm, formula="y ~ a + site"),
    "own knots": partial(jm.glm, formula="y ~ rcs(x, 4)"),
    "square of a year": partial(jm.glm, formula="y ~ a + year + I(year**2)"),
    "offset": partial(jm.glm, formula="k ~ x", family="poisson", offset="log(w)"),
    "two times": partial(jm.longitudinal, **TIMES, censoring=[None, "lost ~ l"]),
    "sequential": partial(jm.longitudinal, **TIMES, estimator="gcomp"),
}


@pytest.mark.parametrize(
    "name",
    slow_except(BATCHED, "aipw", "factor", "own knots", "square of a year"),
)
def test_a_batch_gives_each_single_fit(name):
    study = quiet_study(generate, BATCHED[name], replicates=4)
    assert study.fits.loc["e", "batched"] == 4
    check_against_single_fits(study, BATCHED[name], frames_of(generate, 4))


HARD = {
    "a missing level": ({"rare": 0.005}, partial(jm.glm, formula="y ~ a + site")),
    "a level that few have": ({"rare": 0.001}, partial(jm.glm, formula="y ~ a + site")),
    "separation": ({"risk": -4.8}, partial(jm.aipw, **BINARY)),
    "incomplete rows": ({}, partial(jm.aipw, outcome="y ~ a + seldom_gappy", propensity="a ~ x")),
    "extrapolation": ({}, partial(jm.gcomp, outcome="y ~ x + l", treatment="x", at=[0, 2.7])),
}


@pytest.mark.parametrize("name", slow_except(HARD, "a missing level"))
def test_what_a_batch_cannot_serve_is_fitted_alone(name):
    hard, estimator = partial(generate, **HARD[name][0]), HARD[name][1]
    study = quiet_study(hard, estimator, replicates=16)
    assert 0 < study.fits.loc["e", "alone"] < 16
    check_against_single_fits(study, estimator, frames_of(hard, 16))


@pytest.mark.parametrize("options", slow_except([{}, {"weights": "w"}], 0))
def test_poor_overlap_is_warned_of_without_leaving_the_batch(options):
    hard, estimator = partial(generate, slope=1.7), partial(jm.aipw, **MODELS, **options)
    study = quiet_study(hard, estimator, replicates=16)
    assert study.fits.loc["e", "batched"] == 16 and 0 < study.fits.loc["e", "warned"] < 16
    check_against_single_fits(study, estimator, frames_of(hard, 16))


@pytest.mark.slow
def test_weighted_regression_without_an_intercept_is_warned_of_in_each():
    estimator = partial(jm.wr_aipw, outcome="y ~ a:w + x + l - 1", propensity="a ~ x", weights="w")
    study = quiet_study(generate, estimator, replicates=4)
    assert study.fits.loc["e", "warned"] == 4
    check_against_single_fits(study, estimator, frames_of(generate, 4))


def test_counts_that_take_two_values_in_some_replicates_are_binary_there():
    def counts(rng, n):
        return generate(rng, n).assign(y=rng.poisson(0.09, n))

    study = quiet_study(counts, estimator := partial(jm.aipw, **MODELS), replicates=8)
    ratios = study.summary().loc[("e", "risk_ratio")]
    assert 0 < ratios["replicates"] < 8 and ratios["failures"] == 8 - ratios["replicates"]
    check_against_single_fits(study, estimator, frames_of(counts, 8))


@pytest.mark.parametrize(
    "estimator",
    slow_except(
        [
            partial(jm.glm, formula="y ~ bs(x, df=4)"),
            partial(jm.glm, formula="scale(y) ~ poly(x, 2) + center(l):a + C(x > x.median())"),
            partial(jm.glm, formula="y ~ a + centred(x) + offset(w / w.mean())"),
            partial(jm.glm, formula="y ~ pd.qcut(x, 3, labels=['low', 'mid', 'high'])"),
            partial(jm.gcomp, outcome="y ~ scale(x) + l", treatment="x", at=[0, 1]),
        ],
        0,
        3,
    ),
)
def test_terms_that_read_other_rows_see_only_their_own_replicate(estimator, monkeypatch):
    joined, long_frame = [], analyses.long_frame
    monkeypatch.setattr(analyses, "long_frame", lambda x: joined.append(len(x)) or long_frame(x))
    study = quiet_study(generate, estimator, replicates=3)
    assert joined == [3] and study.fits.loc["e", "batched"] == 3
    check_against_single_fits(study, estimator, frames_of(generate, 3))


def test_levels_that_each_replicate_names_for_itself():
    estimator = partial(jm.glm, formula="y ~ pd.qcut(x, 3)")
    study = quiet_study(generate, estimator, replicates=3)
    check_against_single_fits(study, estimator, frames_of(generate, 3))


def test_nearly_collinear_columns_get_the_single_fits_basis():
    estimator = partial(jm.glm, formula="y ~ year + I(year**2) + I(year**3)")
    study = quiet_study(generate, estimator, replicates=3)
    check_against_single_fits(study, estimator, frames_of(generate, 3))


@pytest.mark.slow
def test_a_jax_generator_serves_formulas_and_equations_alike(both_branches):
    def draw(key, n):
        x, noise, u = jax.random.normal(key, (3, n))
        return {"x": x, "a": x / 2 + u > 0, "y": x + noise}

    estimator = partial(jm.aipw, **MODELS)
    mean = (lambda theta, obs: obs["y"] - theta, 0.0)
    study = jm.simulate(draw, {"e": estimator, "mean": mean}, n=N, replicates=3)
    with jax.enable_x64():
        data = jax.device_get(draw(jax.random.fold_in(jax.random.key(0), 2), N))
    found = study.results.query("replicate == 2").set_index("parameter")["estimate"]
    assert_allclose(found[["ate", "theta"]], [estimator(data).theta["ate"], data["y"].mean()])


def test_other_functions_and_options_run_a_frame_at_a_time():
    def corrected(frame):
        frame["y"] += 1
        return jm.glm(frame, "y ~ a", cluster="id").with_variance("cr1")

    estimators = {"e": corrected, "counted": partial(jm.glm, formula="y ~ a", frequency="k")}
    study = jm.simulate(generate, estimators, n=N, replicates=3, random="numpy")
    assert study.fits["alone"].tolist() == [3, 3]
    assert "counted: 0 fits in batches and 3 a frame at a time" in repr(study)
    for key, estimator in estimators.items():
        expected = [estimator(frame).theta[0] for frame in frames_of(generate, 3)]
        found = study.results.query(f"estimator == {key!r} and parameter == 'Intercept'")
        assert_allclose(found["estimate"], expected, rtol=1e-10)


def test_equations_take_numpy_data_and_are_rescued_alone():
    def years(rng, n):
        year = 2000 + rng.normal(size=n) * (3 if rng.random() < 0.5 else 1000)
        return {"design": year[:, None] ** np.arange(3), "y": rng.normal(size=n)}

    psi = jm.equations.glm(design="design", response="y")
    study = quiet_study(years, psi, replicates=6)
    assert 0 < study.fits.loc["e", "alone"] < 6
    expected = [jm.mestimate(psi, None, data).theta for data in frames_of(years, 6)]
    assert_allclose(study.results["estimate"], np.ravel(expected), rtol=1e-8)


def test_warnings_and_failures_are_each_said_once_with_their_count():
    def moody(frame):
        if frame["x"][0] > 0:
            raise np.linalg.LinAlgError("Singular matrix")
        warnings.warn("mind this", RuntimeWarning, stacklevel=1)
        return pd.DataFrame({"estimate": [0.0], "se": 1.0}, ["zero"])

    failures = sum(frame["x"][0] > 0 for frame in frames_of(generate, 10))
    with pytest.warns(jm.JaxmestWarning) as caught:
        study = jm.simulate(generate, {"e": moody}, n=N, replicates=10, random="numpy")
    assert f"{failures} where LinAlgError('Singular matrix')" in str(caught[0].message)
    assert str(caught[1].message).startswith(f"{10 - failures} of 10 fits of 'e' gave a Runtime")
    assert study.fits.loc["e"].tolist() == [0, 10, 10 - failures, failures]


def centred(values):
    return values - values.mean()


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        *((x, True) for x in ("a*x + site", "I((x - 3)**2)", "np.log(w) + sqrt(w)", "C(k)")),
        *(
            (x, True)
            for x in ("C(site, Treatment('s'))", "I(k.isin([1, 2]))", "ifelse(x > N, 1, 0)")
        ),
        *((x, False) for x in ("center(x)", "bs(x, df=4)", "I(x - x.mean())", "centred(x)")),
        *((x, False) for x in ("np.cumsum(x)", "I(k.isin(a))", "I(x / np.max(x))", "I(x - x[0])")),
        ("x + offset(w / w.sum())", False),
    ],
)
def test_only_terms_of_one_row_are_read_across_replicates(right, expected):
    (frame,) = frames_of(generate, 1)
    assert is_row_wise(f"y ~ {right}", frame) is expected
    assert not is_row_wise(f"I(y > y.median()) ~ {right}", frame)


@pytest.mark.parametrize(
    "estimator",
    [
        partial(jm.glm, formula="y ~ a + x", cluster="id"),
        pytest.param(
            partial(jm.gcomp, outcome="y ~ a + x", treatment="a", cluster="id"),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_variance_that_only_covariates_keep_from_zero_is_warned_of(estimator):
    def trial(rng, n):
        """Some trials have one cluster in each arm, and the others twenty."""
        cluster = np.arange(n) % rng.choice([2, 40])
        return generate(rng, n).assign(id=cluster, a=cluster % 2)

    study = quiet_study(trial, estimator, replicates=8)
    assert 0 < study.fits.loc["e", "batched"] < 8
    assert study.warnings["message"].str.contains("cannot give the variance").any()
    check_against_single_fits(study, estimator, frames_of(trial, 8))


def test_two_way_clusters_give_the_single_fits_variance():
    def crossed(rng, n):
        return generate(rng, n).assign(month=rng.integers(60, size=n))

    estimator = partial(jm.glm, formula="y ~ a + x", cluster=("id", "month"))
    study = quiet_study(crossed, estimator, replicates=4)
    assert study.fits.loc["e", "batched"] == 4
    check_against_single_fits(study, estimator, frames_of(crossed, 4))


def one_large_treated_cluster(rng, n):
    cluster = np.where(np.arange(n) < n // 2, 30, np.arange(n) % 30)
    return generate(rng, n).assign(id=cluster, a=1 * (cluster == 30))


def many_terms_for_the_clusters(rng, n):
    cluster = np.arange(n) % rng.choice([100, 32])
    terms = {f"z{at}": rng.normal(size=100)[cluster] for at in range(11)}
    return generate(rng, n).assign(id=cluster, **terms)


@pytest.mark.parametrize(
    ("trial", "formula", "warning"),
    [
        (one_large_treated_cluster, "y ~ a", "rests on one cluster"),
        (many_terms_for_the_clusters, "y ~ " + "+".join(f"z{at}" for at in range(11)), "shrinks"),
    ],
)
def test_a_batch_has_the_single_fits_warnings_about_clusters(trial, formula, warning):
    estimator = partial(jm.glm, formula=formula, cluster="id")
    study = quiet_study(trial, estimator, replicates=5, n=600)
    assert study.warnings["message"].str.contains(warning).any()
    check_against_single_fits(study, estimator, frames_of(trial, 5, n=600))
