"""A term means the same beside any other, under counts, and in new rows."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmest as jm
from jaxmest.data.expressions import term_values
from jaxmest.errors import collected_warnings

N = 240
LONG = 10**17


def people(seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.uniform(1, 9, N), "z": rng.normal(size=N)})
    frame["p"], frame["q"] = rng.random((2, N)) < 0.5
    frame["a"], frame["k"] = rng.integers(2, size=N), rng.integers(4, size=N)
    frame["g"] = rng.choice(["Alive", "Cancer", "Other"], N)
    frame["f"] = np.ceil(9 * np.exp(-frame["x"] / 3)).astype(int)
    return frame.assign(site=LONG + 5 * frame["k"], y=rng.normal(frame["a"] * frame["x"]))


DATA = people()
X, Z, P, Q, K = (DATA[name].to_numpy(dtype=float) for name in "xzpqk")


def centred(values):
    return values - values.mean()


def softened(values):
    return np.tanh(values / 4)


def columns_of(term, frame=DATA):
    return np.asarray(jm.design(frame, term))[:, 1:]


def assert_same_fit(fit, expected):
    assert fit.names == expected.names
    assert_allclose(fit.summary()[["estimate", "se"]], expected.summary()[["estimate", "se"]], 1e-7)


ARITHMETIC = {
    "I(p + q)": P + Q,
    "I((p + q) * ~(p & q))": P != Q,
    "I((x > 5) + (z > 0))": 1 * (X > 5) + (Z > 0),
    "I((x > 5) - (z > 0))": 1 * (X > 5) - (Z > 0),
    "I(-(x > 5))": -1 * (X > 5),
    "np.add(x > 5, z > 0)": 1 * (X > 5) + (Z > 0),
    "exp(x > 5)": np.exp(1.0 * (X > 5)),
    "log(x > 0, 2)": 0 * X,
    "I(x - x[p].mean())": X - X[P == 1].mean(),
    "I(x.where(p, 0))": X * P,
    "I(k.astype(int) ** 50)": K**50,
    "I(2 < x <= 5 or not p)": (X > 2) & (X <= 5) | (P == 0),
    "I(k in [1, 2])": (K == 1) | (K == 2),
    f"I(site == {LONG + 5})": K == 1,
    f"I(site.isin([{LONG + 5}]))": K == 1,
    f"I(site - {LONG})": 5 * K,
    "I(site % 10)": 5 * K % 10,
    "I(site**2)": (LONG + 5 * K) ** 2,
    "np.square(site)": (LONG + 5 * K) ** 2,
}


@pytest.mark.parametrize("term", ARITHMETIC)
def test_true_is_one_and_whole_numbers_are_exact(term):
    assert_allclose(columns_of(term)[:, 0], ARITHMETIC[term], rtol=1e-14)


@pytest.mark.parametrize("kind", ["int64", "uint64", "Int64", object, "category"])
@pytest.mark.parametrize("term", ["C(site)", "C(site, Helmert)", "C(site.astype(str))"])
def test_long_labels_stay_apart(kind, term):
    frame = DATA.astype({"site": kind})
    expected = columns_of(term.replace("site", "k"))
    design = jm.design(frame, term)
    assert_allclose(design[:, 1:], expected)
    assert_allclose(design.apply(frame[:7])[:, 1:], expected[:7])
    assert_allclose(design.under(site=LONG + 10)[0, 1:], expected[K == 2][0])


@pytest.mark.parametrize("option", ["by", "cluster", "strata"])
def test_long_labels_stay_apart_in_options(option):
    call = partial(jm.gcomp, DATA, outcome="y ~ a*C(k)", treatment="a")
    with collected_warnings():
        assert_allclose(call(**{option: "site"}).summary(), call(**{option: "k"}).summary())


def test_a_long_label_picks_its_own_arm():
    fit = jm.ipw(DATA[K < 2], outcome="y", propensity="site ~ 1", treated=str(LONG + 5))
    assert fit.theta["mu1"] == pytest.approx(DATA["y"][K == 1].mean())


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (
            "I(g != 0)",
            "holds the labels 'Alive'|holds the labels 'Other'|holds the labels 'Cancer'",
        ),
        ("I(0 == g)", "with the number 0"),
        ("I(g > 0)", "with the number 0"),
        ("I(g.isin([1, 2]))", "with the number 1"),
        ("np.isin(g, [1, 2])", "with the number 1"),
        ("I(g.ne(0))", "with the number 0"),
        ("I(g.str.lower() != 0)", "with the number 0"),
        ("I(g != k)", "with the number"),
        ("I(g != 'alive')", "Did you mean 'Alive'"),
        ("I(g != 'Censored')", "no label 'Censored'"),
        ("I(g.isin(['Cancer', 'other']))", "no label 'other'"),
        ("I(k != '0')", "holds numbers"),
        ("I(k.astype(str) != '0')", "no label '0'"),
    ],
)
@pytest.mark.parametrize("kind", [object, "category"])
def test_a_comparison_that_no_value_can_meet_is_refused(term, message, kind):
    frame = DATA.astype({"g": kind})
    with pytest.raises(jm.DataError, match=message):
        jm.design(frame, term)
    with pytest.raises(jm.DataError, match=message):
        jm.glm(frame, "y ~ x", subset=term)
    with pytest.raises(jm.DataError, match=message):
        jm.cox(frame, "z", time="x", event=term)


def test_a_label_need_not_be_in_the_rows_in_use():
    is_ill = DATA["g"] == "Cancer"
    assert_allclose(columns_of("I(g.isin(['Cancer', 'Stroke']))")[:, 0], is_ill)
    fit = jm.glm(DATA, "y ~ I((g == 'Cancer') | (g == 'Other'))", subset="g != 'Other'")
    assert fit.theta.sum() == pytest.approx(DATA["y"][is_ill].mean())


def test_a_treatment_in_words_is_compared_with_a_constant():
    frame = DATA.assign(arm=np.where(DATA["a"], "yes", "no"))
    models = {"outcome": "y ~ I(arm == active)*x", "context": {"active": "yes"}}
    expected = jm.gcomp(DATA, outcome="y ~ a*x", treatment="a")
    assert_allclose(jm.gcomp(frame, treatment="arm", **models).theta["ate"], expected.theta["ate"])


def test_single_precision_is_compared_at_its_own_digits():
    frame = pd.DataFrame({"dose": np.float32([1.1, 1.2, 1.3])})
    assert columns_of("I(dose <= 1.2) + I(dose == 1.2)", frame).T.tolist() == [[1, 1, 0], [0, 1, 0]]


@pytest.mark.parametrize(
    "call",
    [
        partial(jm.aipw, outcome="died ~ a + x", propensity="a ~ z", subset="a != 0 | x > 3"),
        partial(jm.glm, formula="died ~ a", family="binomial", frequency="k"),
        partial(
            jm.longitudinal,
            outcome=["died ~ a + x"],
            propensity=["a ~ z"],
            regimens={"treated": [1], "not": [0]},
        ),
    ],
)
def test_the_zeros_of_a_sas_transport_file_are_zeros(call):
    frame = DATA[[*"axzk"]].assign(died=Q).astype(float)
    assert_same_fit(call(frame.replace(0, 16.0**-65)), call(frame))


SUMMARIES = [
    *("I(x - x.mean())", "I(x / x.std())", "I(x > x.median())", "I(x > x.quantile(0.9))"),
    *("I(x / np.std(x) - np.percentile(x, 30))", "I(x / x.sum() * len(x))", "I(x - x.min())"),
    *("I(x / ((x - x.mean())**2).mean())", "C(np.digitize(x, x.quantile([0.3, 0.6])))"),
    *("center(x)", "scale(x)", "standardize(x)", "scale(x, center=False)", "poly(x, 3)"),
    *("rcs(x, 4)", "bs(x, df=5)", "cr(x, df=3) - 1", "softened(center(x))"),
]
OF_OTHER_ROWS = ["centred(x)", "x.rank()", "pd.qcut(x, 3)", "x.groupby(g).transform('mean')"]
OF_OTHER_ROWS += ["x.clip(upper=x.map(lambda _: x.quantile(0.999)))"]


@pytest.mark.parametrize("term", SUMMARIES)
def test_vast_counts_are_repeated_rows_too(term, monkeypatch):
    frame = DATA.assign(f=DATA["f"] * (X < 8.5))
    expected = jm.glm(frame.loc[frame.index.repeat(frame["f"])], f"y ~ {term}")
    monkeypatch.setattr(term_values, "FEW_COPIES", 0)
    monkeypatch.setattr(term_values, "MOST_COPIES", 0)
    assert_same_fit(jm.glm(frame, f"y ~ {term}", frequency="f"), expected)


@pytest.mark.parametrize("term", ["centred(x)", "I(x * x.skew())", "I(x - x.rank().mean())"])
def test_what_vast_counts_cannot_give_is_refused(term):
    with pytest.raises(jm.DataError, match="reads whole columns"):
        jm.glm(DATA.assign(f=DATA["f"] * 10**6), f"y ~ {term}", frequency="f")


@pytest.mark.parametrize(
    "term", ["center(centred(x)**2)", "I(x > x.mean() + x.skew())", "x.rank()"]
)
def test_many_counts_are_written_out_where_a_term_needs_that(term):
    frame = DATA.assign(f=100 * DATA["f"])
    expected = columns_of(term, frame.loc[frame.index.repeat(frame["f"])])[frame["f"].cumsum() - 1]
    fit = jm.glm(frame.assign(own=expected), "y ~ own", frequency="f")
    assert_allclose(jm.glm(frame, f"y ~ {term}", frequency="f").theta, fit.theta)


def test_a_term_that_tells_copies_apart_is_refused():
    with pytest.raises(jm.DataError, match="differs between the copies"):
        jm.glm(DATA, "y ~ x.cumsum()", frequency="f")


@pytest.mark.parametrize(
    "call",
    [
        partial(jm.glm, formula="I(y > y.median()) ~ a", offset="x - x.mean()"),
        partial(jm.glm, formula="y ~ a + offset(x / x.std())", subset="x > x.quantile(0.3)"),
        partial(jm.gcomp, outcome="scale(y) ~ a + I(a * centred(x))", treatment="a"),
        partial(jm.cox, formula="I(z - z.mean())*a", time="x", event="y > y.median()"),
    ],
)
def test_counts_reach_every_expression(call):
    assert_same_fit(call(DATA, frequency="f"), call(DATA.loc[DATA.index.repeat(DATA["f"])]))


@pytest.mark.parametrize("term", ["g", "C(k)"])
def test_a_level_that_nobody_is_counted_in_is_no_reference(term):
    frame = DATA.assign(f=DATA["f"] * (DATA["g"] != "Alive") * (K > 0))
    expected = jm.glm(frame.loc[frame.index.repeat(frame["f"])], f"y ~ {term}")
    assert_same_fit(jm.glm(frame, f"y ~ {term}", frequency="f"), expected)


@pytest.mark.parametrize("term", [*SUMMARIES, "I(x - x[a == 0].mean())", "I(x / x.size)"])
def test_new_rows_keep_what_was_fitted(term):
    design, rows = jm.design(DATA, term), np.argsort(X)[-40:]
    assert_allclose(design.apply(DATA.iloc[rows]), design[rows])
    assert_allclose(design.apply(DATA.iloc[rows[:1]]), design[rows[:1]])


@pytest.mark.parametrize("term", OF_OTHER_ROWS)
def test_a_term_of_other_rows_is_refused_for_any_new_rows(term):
    fits = [jm.glm(DATA, f"y ~ {term}")]
    fits += [] if "qcut" in term else [jm.glm(DATA, "y ~ a", offset=term)]
    for fit in fits:
        for rows in (DATA, DATA[:1]):
            with pytest.raises(jm.DataError, match="depends on the other rows"):
                fit.predict(rows)


def test_an_offset_keeps_its_fitted_mean():
    frame = DATA.assign(cases=DATA["k"])
    fit = jm.glm(frame, "cases ~ a", family="poisson", offset="np.log(x / x.mean())")
    totals, new = frame.groupby("a")[["cases", "x"]].sum(), frame.nsmallest(3, "x")
    assert_allclose(fit.predict(new).theta, new["a"].map(totals["cases"] / totals["x"]) * new["x"])


key = 5  # pandas has a variable of this name where it calls a group's function


def test_names_come_from_the_users_code_and_not_a_librarys():
    call = partial(jm.glm, formula="y ~ I(x > key) + softened(x)")
    for (_, rows), fit in zip(DATA.groupby("a"), DATA.groupby("a").apply(call), strict=True):
        assert_allclose(fit.theta, jm.glm(rows, "y ~ I(x > 5) + np.tanh(x / 4)").theta)
    assert_allclose(DATA.pipe(call).theta, call(DATA).theta)


def test_context_comes_before_the_callers_names_and_reaches_a_worker():
    call = partial(jm.glm, DATA, "y ~ I(x > key)", subset="z < key")
    with ThreadPoolExecutor(1) as pool:
        fit = pool.submit(call, context={"key": 2}).result()
        with pytest.raises(jm.DataError, match="context="):
            pool.submit(call).result()
    expected = jm.glm(DATA[Z < 2], "y ~ I(x > 2)").theta
    assert_allclose([fit.theta, call(context={"key": 2}).theta], [expected] * 2)


def test_the_dot_leaves_out_what_other_options_read():
    frame = DATA[[*"yaxzkf", "p"]].assign(w=1 + Q, e=0.5, k=np.arange(N) // 4)
    fit = jm.glm(frame, "y ~ . - e", weights=frame["w"], cluster="k", offset="log(x)", subset="p")
    assert fit.names == ["Intercept", "a", "z", "f"]
    design = {"weights": "w", "frequency": "f", "by": "p", "strata": "k"}
    found = jm.aipw(frame.drop(columns="e"), outcome="y ~ .", propensity="a ~ .", **design)
    expected = jm.aipw(frame, outcome="y ~ a + x + z + p", propensity="a ~ x + z + p", **design)
    assert_same_fit(found, expected)
    known = jm.aipw(frame[[*"yaxe"]], outcome="y ~ .", propensity="e", treatment="a")
    assert list(known.nuisance["outcome"].index) == ["Intercept", "a", "x"]


def test_the_dot_takes_a_list_of_labels_for_no_columns():
    labels = ["x", *map(str, range(N - 1))]
    assert jm.glm(DATA[[*"yax"]], "y ~ .", cluster=labels).names == ["Intercept", "a", "x"]


def test_the_dot_does_not_lose_the_columns_of_a_condition_in_silence():
    call = partial(jm.glm, DATA[[*"yax"]], subset="x > 2")
    with pytest.warns(jm.JaxmestWarning, match="leaves out 'x', which the subset reads"):
        assert call("y ~ .").names == call("y ~ . - x").names == ["Intercept", "a"]
    assert call("y ~ . + x").names == ["Intercept", "a", "x"]


@pytest.mark.parametrize(
    "subset", ["x >= 3 & g != 'Other'", "x >= 3 and g in ['Alive', 'Cancer']", "flag", "blank"]
)
def test_a_subset_is_a_condition_or_a_flag(subset):
    rows = (DATA["x"] >= 3) & (DATA["g"] != "Other")
    frame = DATA.assign(flag=np.where(rows, "Y", "N"), blank=np.where(rows, "Y", None))
    assert_same_fit(jm.glm(frame, "y ~ a", subset=subset), jm.glm(frame[rows], "y ~ a"))
    for data in (frame, dict(frame.items())):
        fit = jm.mestimate(lambda mu, obs: obs["y"] - mu, 0.0, data, subset=subset)
        assert fit.theta == pytest.approx(frame["y"][rows].mean())


def test_a_condition_is_missing_only_where_it_turns_on_a_missing_value():
    frame = DATA.assign(z=DATA["z"].mask(K == 0))
    unsettled, inside = (K == 0) & (X > 3), (K > 0) & (X > 3) & (Z <= 1)
    with pytest.warns(jm.JaxmestWarning, match=f"Dropped {unsettled.sum()} of"):
        fit = jm.glm(frame, "y ~ 1", subset="x > 3 & ~(z > 1)")
    assert fit.theta[0] == pytest.approx(frame["y"][inside].mean())
    assert jm.glm(frame, "y ~ z", subset="z.notna()").n == (K > 0).sum()
