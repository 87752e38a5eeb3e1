import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression

import jaxmest as jm
from jaxmest.cli import main
from tests.support import REFERENCE

DATA = pd.read_csv(REFERENCE / "effects" / "data.csv")
CASES = json.loads((REFERENCE / "effects" / "expected.json").read_text())["cases"]
DESIGN = {"strata": "stratum", "cluster": "psu", "weights": "w"}
VARIANTS = {"": {}, "_fpc": {"fpc": "npsu"}, "_domain": {"subset": "domain"}}
MODELS = {"outcome": "ysb ~ a + x1 + x2", "propensity": "a ~ x1 + x2 + x3 + v"}
# Stratum 1 keeps one of its units.
LONELY = DATA[(DATA["stratum"] != 1) | (DATA["psu"] == 1)]


def residual(mu, obs):
    return obs["ys"] - mu


def mean(frame, **options):
    return jm.mestimate(residual, 0.0, frame, **DESIGN | options)


def reference(case, column):
    return [row[column] for row in CASES[case]["values"].values()]


def df_of(fit):
    table = fit.summary().iloc[0]
    tails = stats.t.sf((table["upper"] - table["estimate"]) / table["se"], np.arange(1, 2000))
    (at,) = np.flatnonzero(np.isclose(tails, 0.025, rtol=1e-9, atol=0))
    return at + 1


def by_stratum(frame, scores):
    """The units' totals of a score, in a Series for each stratum."""
    totals = scores.groupby([frame["stratum"], frame["psu"]]).sum()
    return [x for _, x in totals.groupby(level=0)]


@pytest.mark.parametrize("variant", VARIANTS)
def test_means_match_r(variant):
    def psi(mu, obs):
        return [obs["ys"] - mu[0], obs["ysb"] - mu[1]]

    table = jm.mestimate(psi, [0, 0], DATA, **DESIGN, **VARIANTS[variant]).summary()
    for column in ("estimate", "se", "lower", "upper"):
        assert_allclose(table[column], reference(f"survey_mean{variant}", column), 1e-8)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(
    ("model", "y", "family"), [("linear", "ys", "gaussian"), ("logistic", "ysb", "binomial")]
)
def test_regressions_match_r(model, y, family, variant):
    fit = jm.glm(DATA, f"{y} ~ a + x1 + x2", family=family, **DESIGN, **VARIANTS[variant])
    case = f"survey_{model}{variant}"
    assert_allclose([fit.theta, fit.se], [reference(case, "estimate"), reference(case, "se")], 1e-7)
    assert (fit.variance, df_of(fit)) == ("survey", reference(case, "design_df")[0])


def test_aipw_matches_the_reference_and_is_stored(tmp_path):
    fit = jm.aipw(DATA, **MODELS, **DESIGN)
    fit.save(tmp_path / "fit.json")
    for found in (fit, jm.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        table = found.summary().loc[["mu0", "mu1", "ate", "risk_ratio"]]
        se = table["se"] / [1, 1, 1, table["estimate"].iloc[3]]
        assert_allclose(se, reference("survey_aipw", "se"), 1e-7)
        assert df_of(found) == 17
        assert "n = 600 in 27 clusters in 10 strata, survey variance" in repr(found)


def test_every_way_to_fit_takes_the_design():
    options = DESIGN | {"subset": "domain", "fpc": "npsu"}
    expected = mean(DATA, **options)
    gee = jm.equations.gee(design=[1], response="ys", correlation="independent")
    fits = [
        jm.sandwich(residual, expected.theta, DATA, **options),
        jm.minimize(lambda mu, obs: residual(mu, obs) ** 2, 0.0, DATA, **options),
        jm.gmm(residual, 0.0, DATA, **options),
        jm.glm(DATA, "ys ~ 1", **options),
        jm.mestimate(gee, None, DATA, **options),
    ]
    for fit in fits:
        assert_allclose(fit.summary().iloc[0], expected.summary().iloc[0], 1e-7)
        assert fit.n == DATA["domain"].sum()


def test_an_equation_of_whole_clusters_keeps_the_design():
    options = {"strata": "stratum", "cluster": "psu", "subset": "domain"}
    psi = jm.equations.by_cluster(lambda mu, cluster: cluster.sum(lambda obs: residual(mu, obs)))
    expected = jm.mestimate(residual, 0.0, DATA, **options).summary()
    assert_allclose(jm.mestimate(psi, 0.0, DATA, **options).summary(), expected)


def test_longitudinal_at_one_time_is_the_point_estimator():
    options = DESIGN | {"subset": "domain", "folds": 1 * (DATA["stratum"] > 5)}
    frame = DATA.assign(x1=DATA["x1"].where(DATA["domain"] == 1))
    lists = {role: [formula] for role, formula in MODELS.items()}
    regimens = {"all": lambda rows: np.ones(len(rows)), "none": [0]}
    fit = jm.longitudinal(frame, **lists, regimens=regimens, estimator="aipw", **options)
    expected = jm.aipw(frame, **MODELS, **options).summary()
    assert_allclose(fit.summary()[:2], expected[:2], 1e-6)


@pytest.mark.parametrize("estimator", [jm.aipw, jm.tmle, jm.drtmle])
def test_learned_fits_put_the_design_on_their_influence_values(estimator):
    extra = {"reduced": "glm"} if estimator is jm.drtmle else {}
    models = {"outcome": "ys ~ a + x1", "propensity": "a ~ x1", "folds": 2, **extra}
    fit = estimator(DATA, **models, outcome_learner=LinearRegression(), subset="domain", **DESIGN)
    values = pd.Series(fit.influence()[:, fit.names.index("ate")], fit.predictions.index) / fit.n
    strata = by_stratum(DATA, values.reindex(DATA.index, fill_value=0))
    assert fit.se["ate"] ** 2 == pytest.approx(sum(len(x) * x.var() for x in strata))
    assert (fit.variance, df_of(fit)) == ("survey", 16)
    assert_allclose(fit.with_variance("influence").summary(), fit.summary())


@pytest.mark.parametrize("gap", ["ys", "w"])
def test_a_unit_that_incomplete_rows_empty_stays_in_the_design(gap):
    frame = DATA.assign(**{gap: DATA[gap].where(DATA["domain"] == 1)})
    with pytest.warns(jm.JaxmestWarning, match="Dropped"):
        fit = jm.glm(frame, "ys ~ a + x1 + x2", **DESIGN)
    assert_allclose(fit.se, reference("survey_linear_domain", "se"), 1e-8)
    # Gaps outside a domain are not incomplete rows.
    same = jm.glm(frame, "ys ~ a + x1 + x2", subset="domain", missing="raise", **DESIGN)
    assert_allclose(same.summary(), fit.summary())
    assert_allclose(mean(frame, subset="domain").se, reference("survey_mean_domain", "se")[0])


def test_a_simple_random_sample_has_the_textbook_variance():
    fit = jm.mestimate(residual, 0.0, DATA, fpc=2000)
    assert fit.se**2 == pytest.approx((1 - 600 / 2000) * DATA["ys"].var() / 600)
    assert df_of(fit) == 599


def test_without_strata_the_kind_counts_every_cluster():
    options = {"cluster": "clinic", "subset": DATA["clinic"] > 2}
    fit = jm.mestimate(residual, 0.0, DATA, **options)
    assert fit.with_variance("survey").se ** 2 == pytest.approx(fit.se**2 * 14 / 13)


def test_each_rule_for_a_stratum_of_one_unit():
    scores = LONELY["w"] * (LONELY["ys"] - np.average(LONELY["ys"], weights=LONELY["w"]))
    alone, *others = by_stratum(LONELY, scores / LONELY["w"].sum())
    rest = sum(len(x) * x.var() for x in others)
    rules = {"certainty": rest, "remove": rest, "average": rest * 10 / 9}
    for rule, variance in (rules | {"adjust": rest + alone.item() ** 2}).items():
        fit = mean(LONELY, lonely=rule)
        assert fit.se**2 == pytest.approx(variance)
        assert f"lonely={rule!r}: 1." in repr(fit)
        assert fit.with_variance("survey", lonely="remove").se ** 2 == pytest.approx(rest)
    # Nothing is lonely if it is all its stratum has, or lies outside the domain.
    assert mean(LONELY, fpc=np.where(LONELY["stratum"] == 1, 1, np.inf)).se ** 2 == pytest.approx(
        rest
    )
    assert mean(LONELY, subset=LONELY["stratum"] > 1).se > 0


@given(seed=st.integers(0, 999), cluster=st.sampled_from(["psu", None]))
def test_counts_order_and_labels_do_not_matter(seed, cluster):
    rng = np.random.default_rng(seed)
    frame = DATA.assign(copies=rng.integers(4, size=600), npsu=DATA["npsu"] * 100)
    repeated = frame.loc[rng.permutation(frame.index.repeat(frame["copies"]))]
    repeated = repeated.assign(
        psu=repeated["psu"] + 10 * repeated["stratum"], stratum=(-repeated["stratum"]).astype(str)
    )
    options = DESIGN | {"cluster": cluster, "subset": "domain", "fpc": "npsu"}
    expected = jm.glm(repeated, "ys ~ 1", **options).summary()
    assert_allclose(mean(frame, frequency="copies", **options).summary(), expected, 1e-8)


@given(seed=st.integers(0, 999))
def test_a_domain_is_a_weight_of_zero(seed):
    rng = np.random.default_rng(seed)
    inside = (rng.random(600) < 0.3) & (rng.random(200) < 0.8)[10 * DATA["stratum"] + DATA["psu"]]
    expected = mean(DATA, weights=DATA["w"] * inside).summary()
    assert_allclose(jm.glm(DATA, "ys ~ 1", subset=inside, **DESIGN).summary(), expected, 1e-8)


@pytest.mark.parametrize("cluster", ["psu", None])
def test_trials_are_rows_of_zeros_and_ones(cluster):
    table = DATA.groupby(["stratum", "psu", "a"])["ysb"].agg(["sum", "size"]).reset_index()
    options = {"family": "binomial", "strata": "stratum", "cluster": cluster}
    fit = jm.glm(table, "`sum` ~ a", trials="size", **options)
    assert_allclose(fit.summary(), jm.glm(DATA, "ysb ~ a", **options).summary(), 1e-7)


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (DATA[DATA["psu"] <= 2], {}),
        (DATA, {"fpc": "npsu", "subset": "domain"}),
        (DATA, {"cluster": None, "frequency": "a3", "subset": "domain"}),
        (LONELY, {"lonely": "adjust"}),
    ],
)
def test_resampling_gives_a_total_the_designs_variance(frame, options):
    fit = mean(frame, **options)
    sampling = fit._live.problem.sampling
    factors = sampling.resample(np.random.default_rng(0), 20_000)
    totals = np.bincount(sampling.units, fit._live.scores()[:, 0])
    assert factors.min() >= 0
    assert (factors @ totals).std() == pytest.approx(fit.se, rel=0.015)


@pytest.mark.optimised
@pytest.mark.slow
def test_the_bootstraps_hold_with_two_units_in_a_stratum():
    fit = jm.tmle(DATA[DATA["psu"] <= 2], outcome="ys ~ a", propensity="a ~ 1", **DESIGN)
    for kind in ("bootstrap", "targeting-bootstrap"):
        found = fit.with_variance(kind, draws=600)
        # Drawing both units of each stratum would give 0.71.
        assert found.se["ate"] / fit.se["ate"] == pytest.approx(1, abs=0.1)
        assert df_of(found) == 10


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (LONELY, {}, "one unit was sampled in stratum 1,.*subset=.*lonely="),
        (DATA, {"lonely": "centre"}, "Choose from 'fail', 'adjust'"),
        (DATA, {"strata": None, "lonely": "adjust"}, "Give strata="),
        (DATA, {"cluster": "stratum"}, "no degrees of freedom"),
        (DATA, {"cluster": ("psu", "site")}, "first stage"),
        (DATA, {"fpc": 0.1}, "is 0.1 in stratum .* sampling fraction"),
        (DATA, {"fpc": "id"}, "runs from"),
        (DATA, {"fpc": ["npsu", "id"]}, "one column.*omit fpc"),
        (DATA, {"fpc": np.where(DATA["stratum"] == 2, np.nan, 50)}, "is nan in stratum 2"),
        (DATA, {"subset": "x1 + 1"}, "true or false"),
        (DATA, {"subset": "a3"}, "true or false"),
        (DATA, {"subset": DATA["id"] < 0}, "true in no row"),
        (DATA, {"subset": DATA["domain"].where(DATA.index != 5)}, "subset is missing in row 5"),
        (DATA, {"strata": DATA["stratum"].where(DATA.index != 5)}, "stratum of row 5 is missing"),
    ],
)
def test_a_design_that_cannot_be_used_says_why(frame, options, message):
    with pytest.raises(jm.DataError, match=message):
        mean(frame, **options)


def test_the_kinds_that_would_ignore_the_design_are_refused():
    fit = mean(LONELY, lonely="average")
    for kind in ("sandwich", "hc3", "cr1", "cr2", "newey-west"):
        with pytest.raises(jm.DataError, match="ignore this survey's design"):
            fit.with_variance(kind)
    with pytest.raises(jm.DataError, match='Fit with lonely="adjust"'):
        fit.with_variance("bootstrap")


def test_the_command_takes_the_design(tmp_path, capsys):
    LONELY.to_csv(tmp_path / "survey.csv", index=False)
    options = MODELS | DESIGN | {"fpc": "npsu", "subset": "domain", "lonely": "adjust"}
    flags = [f"--{name}={value}" for name, value in options.items()]
    assert not main(["ate", str(tmp_path / "survey.csv"), "--json", *flags])
    found = json.loads(capsys.readouterr().out)["effects"]["ate"]
    assert found == pytest.approx(jm.aipw(LONELY, **options).summary().loc["ate"].to_dict())


@pytest.mark.parametrize(
    "fit",
    [
        lambda **design: jm.mestimate(residual, 0.0, DATA, **design),
        lambda **design: jm.glm(DATA, "ys ~ a", **design),
        lambda **design: jm.aipw(DATA, **MODELS, **design),
    ],
)
def test_fpc_without_weights_warns_if_the_strata_were_sampled_at_different_rates(fit):
    with pytest.warns(jm.JaxmestWarning, match="Give weights=") as seen:
        found = fit(strata="stratum", cluster="psu", fpc="npsu")
    assert len(seen) == 1 and "fpc does not weight them" in repr(found)
    sampled = DATA.groupby("stratum")["psu"].transform("nunique")
    for quiet in ({"fpc": 10 * sampled}, {"fpc": "npsu", "weights": DATA["npsu"] / sampled}):
        assert "does not weight" not in repr(fit(strata="stratum", cluster="psu", **quiet))


@pytest.mark.parametrize(
    ("fit", "models"),
    [
        (jm.ipw, {"outcome": "yr", "propensity": 0.5, "treatment": "ar"}),
        (jm.aipw, {"outcome": "yr ~ ar + x1", "propensity": "ar ~ 1"}),
        (jm.gcomp, {"outcome": "yr ~ ar + x1", "treatment": "ar"}),
    ],
)
def test_what_looks_like_a_trial_is_told_that_strata_are_a_surveys(fit, models):
    def is_told(**options):
        return any("describes a survey" in x for x in fit(DATA, **models | options).notes)

    assert is_told(strata="site")
    assert not is_told()
    for sign in ({"weights": "w"}, {"cluster": "clinic"}, {"propensity": "ar ~ x1"}):
        assert (fit is jm.gcomp and "propensity" in sign) or not is_told(strata="site", **sign)
