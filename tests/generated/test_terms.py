"""Generated formula terms on awkward covariates: under counts, beside others, and on each path."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmest as jm
from jaxmest.errors import collected_warnings

N = 150
COVARIATES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.lognormal(sigma=2, size=n),
    "tiny": lambda rng, n: 1e-9 * rng.exponential(size=n),
    "far": lambda rng, n: 1e6 + rng.normal(size=n),
    "incomes": lambda rng, n: rng.integers(10**4, 10**9, n),
    "tied": lambda rng, n: rng.poisson(6, n).astype("int8"),
    "single": lambda rng, n: rng.gamma(1, size=n).astype("float32"),
}


def centred(values):
    return values - values.mean()


def people(rng, n, covariate):
    frame = pd.DataFrame({"x": COVARIATES[covariate](rng, n), "k": rng.integers(3, size=n)})
    frame["p"], frame["q"] = rng.random((2, n)) < 0.5
    frame["g"], frame["f"] = rng.choice(["u", "v", "w"], n), rng.choice([0, 1, 1, 2, 9], n)
    return frame.assign(y=rng.normal(frame["x"].rank(pct=True) + frame["p"]))


NUMBERS = st.recursive(
    st.sampled_from(["x", "(x * x)", "(x * (p + q + 1))", "(x + k * x.std())"]),
    lambda inner: st.builds(
        lambda template, code: template.replace("#", code),
        st.sampled_from(
            [
                *("(# - #.mean())", "(# / np.std(#))", "(# - #.quantile(0.2))", "centred(#)"),
                *("#.rank()", "#.clip(upper=#.quantile(0.9))", "(# - #[p].median())"),
                "(# - #.groupby(g).transform('mean'))",
            ]
        ),
        inner,
    ),
    max_leaves=2,
)
SHAPES = [
    *("I(#)", "scale(#)", "poly(#, 2)", "rcs(#, 3)", "bs(#, df=4)", "center(#):g"),
    *("I((# > #.median()) + (p & q))", "exp(# > #.quantile(0.3))", "C(k) + I(# * (k > 0))"),
]
TERMS = st.builds(lambda shape, code: shape.replace("#", code), st.sampled_from(SHAPES), NUMBERS)
NEIGHBOURS = st.sampled_from(["I(p & ~q)", "k", "C(k)", "I(k**2)", "C(k, Sum)", "p", "C(p)", "x"])
FRAMES = st.builds(
    lambda seed, covariate: people(np.random.default_rng(seed), N, covariate),
    st.integers(0, 10**6),
    st.sampled_from(list(COVARIATES)),
)
CONTEXT = {"centred": centred}


def table(frame, term, **options):
    """A fit's estimates and errors. A skewed covariate may well rest on a few rows."""
    with collected_warnings():
        fit = jm.glm(frame, f"y ~ {term}", context=CONTEXT, **options)
        return fit.summary()[["estimate", "se"]]


def assert_same(found, expected):
    assert list(found.index) == list(expected.index)
    assert_allclose((found - expected).div(expected["se"], axis=0), 0, atol=1e-5)


@settings(max_examples=30)
@given(FRAMES, TERMS)
def test_counts_are_repeated_rows(frame, term):
    repeated = frame.loc[frame.index.repeat(frame["f"])]
    assert_same(table(frame, term, frequency="f", jit=False), table(repeated, term, jit=False))


@settings(max_examples=40)
@given(FRAMES, TERMS, NEIGHBOURS)
@example(people(np.random.default_rng(0), N, "tied"), "I(p & q) + C(k)", "C(p) + C(`k`)")
def test_a_term_means_the_same_beside_any_other(frame, term, neighbour):
    together = jm.design(frame, f"{term} + {neighbour}", context=CONTEXT).to_frame()
    for part in (term, neighbour):
        alone = jm.design(frame, part, context=CONTEXT).to_frame()
        pd.testing.assert_frame_equal(together[alone.columns], alone, check_exact=True)


@settings(max_examples=30)
@given(FRAMES, TERMS, st.integers(1, 20))
def test_fitted_rows_keep_their_design_or_are_refused(frame, term, count):
    design, rows = jm.design(frame, term, context=CONTEXT), np.argsort(frame["x"])[-count:]
    if any(name in term for name in ("centred", "rank", "groupby")):
        try:
            design.apply(frame.iloc[rows])
        except jm.DataError as error:
            assert "depends on the other rows" in str(error)
            return
    assert_allclose(design.apply(frame.iloc[rows]), design[rows], rtol=1e-9)


def check_paths(covariate, term):
    frames = []

    def generate(rng, n):
        frames.append(people(rng, n, covariate))
        return frames[-1]

    call = partial(jm.glm, formula=f"y ~ {term}", context=CONTEXT)
    with collected_warnings():
        study = jm.simulate(generate, {"e": call}, n=N, replicates=3, random="numpy")
    for at, frame in enumerate(frames[-3:]):
        expected = table(frame, term, jit=False)
        rows = study.results[study.results["replicate"] == at].set_index("parameter")
        assert_same(rows[["estimate", "se"]], expected)
    assert_same(table(frames[-1], term, jit=True), expected)


def test_the_interpreted_compiled_and_batched_paths_agree():
    check_paths("incomes", "I((centred(x * x) > 0) + (p & q) + p) + I(x - x.median()) + C(k) + k:x")


@pytest.mark.slow
@settings(max_examples=12)
@given(st.sampled_from(list(COVARIATES)), TERMS)
@example("far", "poly(x, 2)")
def test_the_paths_agree_for_any_term(covariate, term):
    check_paths(covariate, term)
