"""`where`, `weighted`, and variables that read the earlier members of a stack."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.nn import sigmoid

import jaxmest as jm
from jaxmest import equations as eq
from jaxmest.data.frames.table import as_table
from jaxmest.equations.base import Equation
from jaxmest.inference.solve.tracing import trace_equation
from tests.equations.library_cases import CASES, W, X, fitted, flat, flat_se, people
from tests.support import observational_study, plain_sandwich, slow_except

POINT = {"treatment": "qsmk", "response": "gain"}
EQUATIONS = {name: case.equation for name, case in CASES.items()} | {
    "aipw": eq.aipw(propensity=W, outcome=X, **POINT),
    "wr_aipw": eq.wr_aipw(propensity=W, outcome=X, **POINT),
    "tmle": eq.tmle(propensity=W, outcome=X, **POINT),
    "gcomp": eq.gcomp(outcome=X, **POINT),
    "ipw": eq.ipw(propensity=W, **POINT),
    "longitudinal": eq.longitudinal(
        propensity={"was_heavy": [1, "sex"], "qsmk": W},
        outcome=[[1, "was_heavy"], X],
        response="gain",
        regimens={"both": [1, 1]},
        family="gaussian",
    ),
}
JUNK = [np.nan, np.inf, -9999.0, 0.0, 1e300]
LOGISTIC = eq.glm(design=[1, "z"], response="event", family="binomial")
PROPENSITY = eq.glm(design=[1, "z"], response="a", family="binomial")


def spoiled(data, is_kept):
    junk = np.random.default_rng(1).choice(JUNK, data.shape)
    return data.astype(float).mask(np.broadcast_to(~np.asarray(is_kept)[:, None], data.shape), junk)


def assert_same(fit, other):
    assert fit.names == other.names
    np.testing.assert_allclose(fit.summary().iloc[:, :2], other.summary().iloc[:, :2], rtol=1e-6)


def inverse_chance(theta, obs):
    return 1 / sigmoid(jnp.stack([1.0, obs["z"]]) @ theta["e"])


@pytest.mark.parametrize(
    "name", slow_except(EQUATIONS, "mean", "quantile", "logistic", "weibull", "two stages", "aipw")
)
def test_every_equation_takes_a_subset_and_weights(name):
    data, rng = people(), np.random.default_rng(0)
    is_kept, weights = rng.random(len(data)) < 0.8, rng.integers(4, size=len(data)) / 3
    messy = spoiled(data.assign(w=weights), is_kept).assign(kept=is_kept)
    fit = fitted(EQUATIONS[name].weighted("w").where("kept"), messy)
    expected = fitted(EQUATIONS[name], data, weights=weights * is_kept)
    assert_same(fit, expected)
    if name == "aipw":
        assert_same(fit.with_variance("influence"), expected.with_variance("influence"))


@settings(max_examples=5)
@given(seed=st.integers(0, 1000), share=st.floats(0.3, 1))
def test_where_equals_the_subset(seed, share):
    data = observational_study(seed=seed)
    is_kept = np.random.default_rng(seed).random(len(data)) < share
    fit = fitted(LOGISTIC.where("kept"), spoiled(data, is_kept).assign(kept=is_kept))
    subset = fitted(LOGISTIC, data[is_kept])
    assert_same(fit, subset)
    np.testing.assert_allclose(fit.with_variance("hc3").vcov, subset.with_variance("hc3").vcov)


@settings(max_examples=5)
@given(seed=st.integers(0, 1000), exponent=st.floats(-8, 8))
def test_weighted_equals_weights(seed, exponent):
    data = observational_study(seed=seed)
    fit = fitted(LOGISTIC.weighted("u"), data.assign(u=data["w"] * 10**exponent), cluster="site")
    assert_same(fit, fitted(LOGISTIC, data, weights="w", cluster="site"))


def test_where_equals_statsmodels_on_the_subset(study):
    rows = study[study["v"] == 1]
    theirs = sm.Logit(rows["event"], sm.add_constant(rows["z"])).fit(disp=0, cov_type="HC0")
    fit = fitted(LOGISTIC.where("v"), study)
    np.testing.assert_allclose([fit.theta, fit.se], [theirs.params, theirs.bse], rtol=1e-7)


def test_conditions_may_come_in_any_order(study):
    data = study.assign(v=study["v"].where(study["a"] == 1))
    expected = fitted(LOGISTIC, study.query("a == 1 and v == 1"))
    assert_same(fitted(LOGISTIC.where("a").where("v"), data), expected)
    assert_same(fitted(LOGISTIC.where("v").where("a"), data), expected)


def test_the_sandwich_carries_estimated_weights(study, both_ways):
    def by_hand(theta, obs):
        x, weight = jnp.stack([1.0, obs["z"]]), obs["a"] * inverse_chance(theta, obs)
        return {
            "e": (obs["a"] - sigmoid(x @ theta["e"])) * x,
            "m": weight * (obs["event"] - sigmoid(x @ theta["m"])) * x,
        }

    data = study.assign(event=study["event"].where(study["a"] == 1))
    for model in (
        LOGISTIC.where("a").weighted(inverse_chance),
        LOGISTIC.weighted(lambda theta, obs: obs["a"] * inverse_chance(theta, obs)),
    ):
        fit = fitted({"e": PROPENSITY, "m": model}, data)
        columns = {name: x.to_numpy(float) for name, x in study.items()}
        np.testing.assert_allclose(fit.vcov, plain_sandwich(by_hand, fit.theta, columns)[2])
        assert fit.names[2:] == ["m[Intercept]", "m[z]"]


@pytest.mark.parametrize(
    "compose",
    [
        lambda model: model.where("v").weighted("w"),
        lambda model: model.where("v").weighted(inverse_chance),
        lambda model: model.weighted(inverse_chance),
        lambda model: model.where(lambda theta, obs: inverse_chance(theta, obs) < 5),
    ],
)
def test_a_composed_equation_stays_on_the_fast_path(study, compose):
    linear = eq.glm(design=[1, "z", "a"], response=lambda theta, obs: inverse_chance(theta, obs))
    stack = {"e": PROPENSITY, "m": compose(LOGISTIC), "linear": compose(linear)}
    structure = trace_equation(stack, None, as_table(study)).model.structure
    assert all(term.has_instrument for term in structure.terms)
    assert all(group.design is not None for group in structure.source_groups(structure.whole))
    assert [block.is_affine for block in structure.blocks] == [False, False, True]


@pytest.mark.slow
def test_a_batch_equals_its_single_fits():
    frames = [observational_study(200, seed) for seed in range(3)]
    frames = [
        x.assign(y=x["y"].where(x["a"] == 1), arm=np.where(x["a"], "drug", "no")) for x in frames
    ]
    model = eq.glm(design=[1, "z"], response="y").where(lambda obs: obs["arm"] == "drug")
    stack = {"e": PROPENSITY, "m": model.weighted(inverse_chance)}
    data = {name: np.stack([x[name] for x in frames]) for name in frames[0]}
    batch = jm.mestimate_batch(stack, None, data)
    for at, frame in enumerate(frames):
        np.testing.assert_allclose(batch.theta["m"][at], fitted(stack, frame).theta["m"])
        np.testing.assert_allclose(batch.vcov[at], fitted(stack, frame).vcov, rtol=1e-7)


@pytest.mark.parametrize("form", slow_except(["labels", "design"], "design"))
def test_a_simulation_equals_its_single_fits(form):
    def generate(rng, n):
        frame = observational_study(n, rng.integers(1000))
        if form == "labels":
            return frame.assign(arm=np.where(frame["a"], "drug", "no"))
        return {"X": jm.design(frame, "z"), "y": frame["y"].where(frame["a"] == 1), "a": frame["a"]}

    model = eq.glm(design="X", response="y").where("a")
    if form == "labels":
        model = eq.glm(design=[1, "z"], response="y").where(lambda obs: obs["arm"] == "drug")
    study = jm.simulate(generate, {"m": model}, n=100, replicates=4, random="numpy", progress=False)
    fits = [fitted(model, generate(np.random.default_rng([0, at]), 100)) for at in range(4)]
    np.testing.assert_allclose(study.results["estimate"], np.ravel([fit.theta for fit in fits]))
    assert study.fits.loc["m", "alone"] == 0
    assert list(study.results["parameter"]) == ["Intercept", "z"] * 4


def test_rows_outside_have_no_value_and_no_derivative(x64):
    def psi(theta, shift, obs):
        model = eq.tobit(design=[1, "z"], response=lambda obs: jnp.log(obs["y"]) * shift, lower=-9)
        values = model.where("kept").weighted(lambda obs: jnp.exp(shift * obs["y"]))(theta, obs)
        return values["beta"].sum() + values["log_scale"]

    theta, obs = {"beta": jnp.ones(2), "log_scale": 0.0}, {"z": np.nan, "y": np.nan, "kept": 0.0}
    found = jax.jit(jax.value_and_grad(psi, (0, 1, 2)))(theta, 2.0, obs)
    assert all((x == 0).all() for x in jax.tree.leaves(found))


def test_a_bandwidth_is_chosen_at_the_root_of_the_earlier_members(study):
    data = study.assign(y=study["y"] + 100 * study["z"])

    def residual(theta, obs):
        return obs["y"] - jnp.stack([1.0, obs["z"]]) @ theta["line"]

    line = eq.glm(design=[1, "z"], response="y")
    median = eq.quantile(residual).weighted(inverse_chance)
    fit = fitted({"e": PROPENSITY, "line": line, "median": median}, data)
    x = np.column_stack([np.ones(len(data)), data["z"]])
    known = {"r": data["y"] - x @ fit.theta["line"], "w": 1 + np.exp(-x @ fit.theta["e"])}
    expected = fitted(eq.quantile("r"), known, weights="w").theta
    assert fit.theta["median"] == pytest.approx(expected, rel=1e-6)


def test_a_nested_stack_reads_the_members_before_it(study):
    squares = eq.mean(lambda theta, obs: (obs["y"] - theta["mean"]) ** 2)
    fit = fitted({"mean": eq.mean("y"), "inner": {"z": eq.mean("z"), "squares": squares}}, study)
    expected = fitted(eq.variance("y"), study)
    assert fit.se["inner"]["squares"] == pytest.approx(expected.se["variance"])


def site_mean(theta, site):
    return site.mean(lambda obs: obs["y"]) + site.first["z"] * site.size - theta


@pytest.mark.parametrize(
    ("psi", "start"),
    slow_except(
        [
            (eq.gee(design=[1, "z"], response="event", family="binomial"), None),
            (eq.gee(design=[1, "z"], response="y", correlation="independent"), None),
            (eq.by_cluster(site_mean), 0),
        ],
        1,
        2,
    ),
    ids=["exchangeable", "independent", "by_cluster"],
)
def test_clusters_are_cut_down_to_their_rows(study, psi, start):
    study["w"] = 1 + study["site"] % 3
    is_kept = (study["v"] == 0) & (study["site"] != 4)
    data = spoiled(study, is_kept).assign(site=study["site"], part=np.where(is_kept, "in", "out"))
    composed = psi.where(lambda obs: obs["part"] == "in").weighted("w")
    fit = jm.mestimate(composed, start, data, cluster="site")
    assert_same(fit, jm.mestimate(psi, start, study[is_kept], cluster="site", weights="w"))
    with pytest.raises(jm.DataError, match="cluster="):
        jm.mestimate(composed, start, data)


def test_a_gee_reads_earlier_members(study):
    model = eq.gee(design=[1, "a"], response=lambda theta, obs: obs["y"] + 50 * theta["v"])
    fit = fitted({"v": eq.mean("v"), "gee": model}, study, cluster="site")
    shifted = study.assign(y=study["y"] + 50 * study["v"].mean())
    expected = fitted(eq.gee(design=[1, "a"], response="y"), shifted, cluster="site")
    np.testing.assert_allclose(flat(fit)[1:], flat(expected), rtol=1e-7)
    np.testing.assert_allclose(flat_se(fit)[2:], flat_se(expected)[1:], rtol=1e-6)


def test_a_cluster_takes_one_weight(study):
    with pytest.raises(jm.DataError, match="one weight a cluster"):
        jm.mestimate(eq.by_cluster(site_mean).weighted("w"), 0, study, cluster="site")


def test_cautions_are_of_the_selected_rows(study):
    with pytest.warns(jm.JaxmestWarning, match="Few rows lie beyond"):
        fitted(eq.quantile("y", tau=0.9).where(lambda obs: obs["site"] < 4), study)
    ties = fitted(eq.quantile("y").where("v"), study.assign(y=study["y"] * study["v"]))
    assert not ties.notes
    shares = study.assign(event=study["count"] / 20, trials=20)
    with pytest.warns(jm.JaxmestWarning, match="successes out of trials"):
        fitted(LOGISTIC.weighted("trials"), shares)


def test_a_subclass_keeps_its_own_call(study):
    class Doubled(Equation):
        def __call__(self, theta, obs):
            return 2 * obs["y"] - theta

    fit = fitted(Doubled(None, lambda data, weights: 0.0).where("v"), study)
    assert fit.theta == pytest.approx(2 * study.query("v == 1")["y"].mean())


def test_a_function_with_a_default_still_takes_obs_alone(study):
    fit = fitted(eq.mean(lambda obs, power=2: obs["y"] ** power), study)
    assert fit.theta == pytest.approx((study["y"] ** 2).mean())


def gap(name):
    return lambda data: data.assign(**{name: data[name].mask(data.index == 7)})


@pytest.mark.parametrize(
    ("psi", "change", "message"),
    [
        (LOGISTIC.where("count"), None, r"row \d+: 'count' in where\(\) must be true or false"),
        (LOGISTIC.where("v"), gap("v"), r"row 7: 'v' in where\(\)"),
        (LOGISTIC.weighted("z"), None, r"'z' in weighted\(\) must be finite and zero or more"),
        (LOGISTIC.where("V"), None, "Did you mean 'v'"),
        (LOGISTIC.where(lambda obs: obs["v"] == "1"), None, "compared with text"),
        (LOGISTIC.where(lambda obs: obs["z"] > 99), None, "leave it some rows"),
        (LOGISTIC.where(lambda obs: jnp.ones(2)), None, "one number a row"),
        (LOGISTIC.weighted("w"), gap("event"), "row 7, where column 'event' is nan"),
        (LOGISTIC.weighted(inverse_chance), None, "this equation is in none"),
        ({"m": LOGISTIC.weighted(inverse_chance), "e": PROPENSITY}, None, "dependency order"),
        (
            {"e": PROPENSITY, "m": eq.glm(design=["w"], response="y").weighted(inverse_chance)},
            gap("w"),
            "row 7, where column 'w' is nan",
        ),
        (
            {"e": PROPENSITY, "m": eq.glm(design=[1], response=inverse_chance, family="binomial")},
            None,
            "binomial response must be between 0 and 1",
        ),
    ],
)
def test_bad_input_is_explained(study, psi, change, message):
    with pytest.raises(jm.JaxmestError, match=message):
        fitted(psi, change(study) if change else study)


def test_values_in_place_of_a_name_are_refused():
    with pytest.raises(jm.DataError, match="Put the values in the data"):
        LOGISTIC.where(pd.Series([True, False]))
