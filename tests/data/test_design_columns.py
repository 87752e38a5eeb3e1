"""Designs that are kept as factors are formulaic's, as observed and under other values."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxmest.data.design.orthonormal import orthonormalize
from jaxmest.data.formula.formulas import model_frame, parse
from jaxmest.data.formula.model_matrix import ModelMatrix
from jaxmest.data.formula.terms import read_terms
from jaxmest.errors import DataError

N = 50
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "a": RNG.integers(0, 2, N).astype(float),
        "x": RNG.normal(size=N),
        "z": RNG.uniform(1, 2, N),
        "k": RNG.integers(3, 6, N),
        "g": pd.Categorical(RNG.choice(["v", "u", "w"], N), ["w", "u", "v"]),
        "h": pd.Categorical(RNG.choice(["no", "yes"], N)),
    }
)
FACTORS = [
    *("a", "x", "g", "h", "C(k)", "C(a)", "C(g, contr.sum)", "C(h, levels=['yes', 'no'])"),
    *("I(a * z)", "center(a)", "poly(z, 2)", "bs(z, df=4)", "C(z > 1.5)", "I(g == 'u')"),
]


def fitted(right, frame=FRAME):
    formula = parse(f"~ {right}", frame, "outcome")
    return ModelMatrix.of(formula, model_frame(frame, [formula]))


def formulas(atoms):
    def joined(sides):
        return st.builds("{}{}{}".format, sides, st.sampled_from([" + ", ":", "*"]), sides)

    return st.recursive(atoms, lambda x: joined(x) | joined(x).map("({})".format), max_leaves=5)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(formulas(st.sampled_from(FACTORS)), st.sampled_from(["", " - 1", " + 2.5:z"]))
def test_designs_are_those_of_formulaic(right, ending):
    design, expected = fitted(right + ending), formulaic.model_matrix(right + ending, FRAME)
    assert design.names == list(expected.columns)
    assert_allclose(design.observed.values, expected.to_numpy(float), atol=1e-13)
    spec = expected.model_spec
    others = FRAME[FRAME["g"] != "w"].iloc[:4].reset_index(drop=True)
    found = design.apply(model_frame(others, [design.fitted.formula]))
    assert_allclose(found.values, spec.get_model_matrix(others).to_numpy(float), atol=1e-13)
    for changes in ({"a": 1, "g": "v"}, {"a": 1 - FRAME["a"].to_numpy()}):
        own = {name: value for name, value in changes.items() if name in design.frame}
        changed = FRAME.assign(**own).astype(FRAME.dtypes)
        wanted = spec.get_model_matrix(changed).to_numpy(float)
        assert_allclose(design.under(own).values, wanted, atol=1e-13)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(formulas(st.sampled_from("abcde")))
def test_plain_formulas_have_the_terms_that_formulaic_finds(right):
    expected = formulaic.Formula(f"y ~ {right}").rhs
    assert list(map(str, read_terms(f"y ~ {right}", ()).terms)) == list(map(str, expected))


def test_a_product_that_overflows_is_named():
    frame = FRAME.assign(x=np.where(np.arange(N) == 7, 1e200, 1.0))
    assert np.isfinite(fitted("x + z", frame).observed.values).all()
    with pytest.raises(DataError, match=r"'x:I\(x\)' .* is inf in row 7"):
        fitted("x:I(x)", frame)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"x": list("pq") * 25}, "the type that it had"), ({"g": ["t"] * N}, "no row has")],
)
def test_new_rows_must_be_like_the_fitted_ones(changes, message):
    design = fitted("x + g")
    with pytest.raises(DataError, match=message):
        design.apply(model_frame(FRAME.assign(**changes), [design.fitted.formula]))


@pytest.mark.parametrize("scale", [1e-130, 1.0, 1e130])
@pytest.mark.parametrize("gap", [1.0, 1e-2, 2e-3, 1e-4, 1e-6])
def test_the_basis_is_orthonormal_however_collinear_the_columns(gap, scale):
    x, z = FRAME["x"], FRAME["z"]
    matrix = np.column_stack([np.ones(N), scale * x, x + gap * z**2])
    counts = np.arange(N) % 3
    basis = orthonormalize(matrix, "pqr", counts, "outcome").apply(matrix)[counts > 0]
    assert_allclose(basis.T @ basis / len(basis), np.eye(3), atol=1e-9)
