"""What a formula means, in the spellings of Python and of R."""

import contextlib
import itertools
import warnings

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxmest.data.formula import matrix as formula_matrix
from jaxmest.data.formula.formulas import (
    fit_formula,
    mentioned_names,
    model_frame,
    offset_values,
    parse,
    response_values,
)
from jaxmest.data.frames.binary import read_treatment
from jaxmest.errors import DataError, JaxmestWarning

N = 60
RNG = np.random.default_rng(0)
ODD_NAMES = ["wt.71", "bmi.base", "x.2", "\u00b5g", "âge", "उम्र", "class", "lambda", "30day", "log"]
FRAME = pd.DataFrame({name: RNG.uniform(1, 5, N) for name in ["y", "x", "z", "C", *ODD_NAMES]})
FRAME = FRAME.assign(k=np.arange(N) % 3, g=["u", "v", "w", "v"] * 15, old=FRAME["z"] > 3)
X, Z, K = FRAME["x"], FRAME["z"], FRAME["k"]


def design(right, frame=FRAME):
    formula = parse(f"y ~ {right}", frame, "outcome")
    fitted, matrix = fit_formula(formula, model_frame(frame, [formula]))
    return pd.DataFrame(matrix, columns=fitted.names)


MEANINGS = {
    "I(x^2)": [X**2],
    "I(1 + 2*x^2/z)": [1 + 2 * X**2 / Z],
    "I(x^z)": [X**Z],
    "I((x > 2) ^ (z > 2))": [(X > 2) ^ (Z > 2)],
    "sqrt(x)": [X**0.5],
    "log (x, base=2)": [np.log2(X)],
    "exp10(x)": [10**X],
    "factor(k)": [K == 1, K == 2],
    "as.factor(k)": [K == 1, K == 2],
    "factor(k, levels=c(2, 0, 1))": [K == 0, K == 1],
    "ifelse(x>3,1,0)": [X > 3],
    "ifelse(x > 3 & k == 1 | old, z, -1)": [np.where((X > 3) & (K == 1) | (Z > 3), Z, -1)],
    "ifelse(x > 3, 'a^b', 'c&d')": [X <= 3],
    "as.numeric(g == 'v')": [FRAME["g"] == "v"],
    "pmax(x - 3, 0)": [np.maximum(X - 3, 0)],
    "stats::poly(x, 2, raw=TRUE)": [X, X**2],
    "x.astype(int)": [np.floor(X)],
    "k.isin([1, 2]).astype(float)": [K > 0],
    "I(bmi.base - bmi.base.mean())": [FRAME["bmi.base"] - FRAME["bmi.base"].mean()],
    "C + C(k)": [FRAME["C"], K == 1, K == 2],
    "{x + 1}": [X + 1],
    "x.map(lambda v: v > 2 and not v > 4)": [(X > 2) & (X <= 4)],
    **{f"log({name})": [np.log(FRAME[name])] for name in ODD_NAMES},
    **{f"log(`{name}`):{name}": [np.log(FRAME[name]) * FRAME[name]] for name in ODD_NAMES},
}


@pytest.mark.parametrize("right", MEANINGS)
def test_a_term_means_what_it_does_in_r_or_python(right):
    assert_allclose(design(right).iloc[:, 1:], np.column_stack(MEANINGS[right]).astype(float))
    assert {*parse(f"y ~ {right}", FRAME, "").columns} <= {*mentioned_names(f"y ~ {right}")}


def test_terms_keep_their_spelling():
    names = ["Intercept", "log(wt.71)", "sqrt(\u00b5g)", "factor(k)[T.1]", "factor(k)[T.2]"]
    assert list(design("log(wt.71) + sqrt(\u00b5g) + factor(k)")) == names


def test_the_callers_own_names_come_first():
    def sqrt(values):
        return -values

    factor = 3  # noqa: F841
    formula = parse("y ~ sqrt(x) + I(factor * z) + factor(old)", FRAME, "outcome")
    matrix = fit_formula(formula, model_frame(FRAME, [formula]))[1]
    assert_allclose(matrix[:, 1:], np.column_stack([sqrt(X), 3 * Z, Z > 3]))


@pytest.mark.parametrize(
    ("right", "advice"),
    [
        ("splines::ns(x, 3)", r"Write rcs\(x, 4\)"),
        ("relevel(factor(k), ref='1')", r"C\(x, Treatment"),
        ("cut(x, c(0, 2, 9))", "np.digitize"),
        ("tanh(x)", r"np\.tanh"),
        ("sqr(x)", "Did you mean sqrt"),
        ("I(k %in% c(1, 2))", "isin"),
        ("I(!old)", r"write ~\("),
        ("log(data$x)", "column alone"),
        ("Q()", "in quotes"),
        ("log(g)", "'g' holds labels"),
        ("max(x, 0)", "pmax"),
        ("ifelse(x > 3)", r"ifelse\(x > 3, 1, 0\)"),
        ("as.numeric(g)", "on numbers or a comparison"),
        ("log(bmi.bas)", "Did you mean 'bmi.base'"),
        ("x.mean()", "one value for each row"),
        ("x^0.5", r"I\(x\*\*0.5\)"),
        ("x z", "between `x` and `z`"),
        ("x + (1 | g)", "use cluster="),
    ],
)
def test_other_spellings_get_the_one_that_works(right, advice):
    with pytest.raises(DataError, match=advice) as caught:
        design(right)
    assert "Error" not in str(caught.value)


PIECES = [*"xzkg.+-*:^/|~(),`'[]{}10 ", "log(", "C(", "I(", "offset(", "wt.71", "%in%", "**", "="]


def test_any_text_gives_a_design_or_a_data_error():
    rng, made = np.random.default_rng(0), 0
    for _ in range(1000):
        with warnings.catch_warnings(), contextlib.suppress(DataError):
            warnings.simplefilter("ignore")
            made += len(design("".join(rng.choice(PIECES, rng.integers(1, 7))))) == N
    assert made > 20


@pytest.mark.parametrize("term", ["x^2", "x**2", "(x) ^ 3", "z:x^2"])
def test_a_power_outside_a_call_points_to_i(term):
    with pytest.warns(JaxmestWarning, match=r"I\(x\*\*\d\)"):
        design(f"x + {term}")


FACTORS = ["x", "g", "C(k)", "old", "poly(z, 2)", "C(old, Sum)", "bs(x, df=4)", "log(z)"]
SIDES = st.recursive(
    st.sampled_from(FACTORS),
    lambda side: st.builds("({} {} {})".format, side, st.sampled_from("+-:*/"), side),
    max_leaves=5,
)


@settings(max_examples=40)
@given(SIDES, st.sampled_from(["{}", "0 + {}", "(z + k + {})**2"]))
def test_designs_are_formulaics_and_the_size_guard_counts_them(side, template):
    right, counted = template.format(side), []
    frame = FRAME[[*"yxzgk", "old"]].astype({"k": float, "old": float})
    try:
        expected = formulaic.model_matrix(right, frame, context={})
    except TypeError:  # An empty set of terms cannot be nested.
        expected = pd.DataFrame()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(formula_matrix, "check_design_size", lambda _, x: counted.append(x))
        if not expected.shape[1]:
            with pytest.raises(DataError):
                design(right, frame)
            return
        found = design(right, frame)
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected), check_dtype=False)
    assert sum(counted[-1].values()) == expected.shape[1]


WIDE = pd.DataFrame({"y": 0.0, "id": np.arange(3000), "patient id": np.arange(3000)})


@pytest.mark.parametrize(
    "right",
    [
        "C(`patient id`)",
        "C(Q('patient id'))",
        "factor(id)",
        "id.astype(str)",
        "C(id // 50):C(id % 50)",
        "C(y, levels=range(10**6))",
        "hashed(id, levels=10**9)",
        "poly(id, 10**9)",
        "bs(id, df=10**9)",
        "rcs(id, 10**9)",
        "bs(id, df=60):cr(id, df=60)",
    ],
)
def test_a_design_too_wide_is_refused_however_it_is_spelt(right):
    with pytest.raises(DataError, match="limits are 2,000"):
        design(right, WIDE)


@pytest.mark.parametrize("right", [".^2", ".^9", "*".join(f"v{k}" for k in range(40))])
def test_too_many_terms_are_not_blamed_on_an_id(right):
    frame = pd.DataFrame(np.zeros((5, 71)), columns=["y", *(f"v{k}" for k in range(70))])
    with pytest.raises(DataError, match="fewer variables or interactions") as caught:
        design(right, frame)
    assert "cluster" not in str(caught.value)


def test_no_level_or_column_is_lost():
    assert design("g", FRAME.assign(g=["A", "B", "__missing__"] * 20)).shape[1] == 3
    numbered = pd.DataFrame({"y": Z, "1": X, "2": K})
    assert_allclose(design(".", numbered), np.column_stack([np.ones(N), X, K]))
    assert design("log(x) + `log(x)`", FRAME.assign(**{"log(x)": Z})).shape[1] == 3
    with pytest.raises(DataError, match="as text and as a number"):
        design("g", FRAME.assign(g=[0, 1, "1"] * 20))


@pytest.mark.parametrize("name", ["", "Unnamed: 0", "column 1", "__index_level_0__", "index"])
def test_the_dot_leaves_out_row_numbers_and_says_so(name):
    frame = pd.DataFrame({name: np.arange(N), "y": Z, "x": X})
    with pytest.warns(JaxmestWarning, match="row numbers"):
        assert list(design(".", frame)) == ["Intercept", "x"]
    assert design(f". + `{name}`", frame).shape[1] == 3
    assert design(".", frame.assign(**{name: Z / 7})).shape[1] == 3


def test_a_misspelt_column_is_not_subtracted_in_silence():
    with pytest.warns(JaxmestWarning, match="subtracts 'zz'.*Did you mean 'z'"):
        design(". - zz", FRAME[["y", "x", "z"]])


DAYS = pd.Series(pd.Timestamp("2021-01-01") + pd.to_timedelta(np.arange(N) % 20, "D"))
SPELLINGS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d%b%Y", "%b %d, %Y", "%Y-%m-%dT%H:%M:%S"]


@pytest.mark.parametrize(
    "dates", [DAYS, DAYS.dt.date, DAYS.dt.to_period("D"), *map(DAYS.dt.strftime, SPELLINGS)]
)
def test_dates_are_no_factor_unless_asked(dates):
    frame = FRAME.assign(visit=dates)
    with pytest.raises(DataError, match=r"'visit' holds times.*C\(visit\)"):
        design("visit", frame)
    assert design("C(visit)", frame).shape[1] == 20


def test_the_advice_for_dates_works():
    found = design("I((visit - visit.min()).dt.days)", FRAME.assign(visit=DAYS.dt.date))
    assert_allclose(found.iloc[:, 1], np.arange(N) % 20)


def test_offsets_are_summed_and_kept_out_of_the_design():
    text = "log(y) ~ k + offset(log(wt.71)) + offset(center(x)^2)"
    formula = parse(text, FRAME, "outcome", allow_offset=True)
    frame = model_frame(FRAME, [formula])
    fitted = fit_formula(formula, frame)[0]
    expected = np.log(FRAME["wt.71"]) + (X - X.mean()) ** 2
    assert (formula.columns, fitted.names) == (("y", "k", "wt.71", "x"), ["Intercept", "k"])
    assert_allclose(offset_values(formula, frame), expected)
    assert_allclose(fitted.offset(frame[:5]), expected[:5])
    assert_allclose(response_values(formula, frame), np.log(FRAME["y"]))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        *itertools.product(["z:offset(x)", "z*offset(x)", "z - offset(x)"], ["of its own"]),
        ("I(offset(x) + 1)", "of its own"),
        ("offset(g)", "one number a row"),
        ("offset(log(k))", "-inf in row 0"),
    ],
)
def test_an_offset_that_cannot_be_added_is_refused(right, message):
    with pytest.raises(DataError, match=message):
        formula = parse(f"y ~ {right}", FRAME, "outcome", allow_offset=True)
        offset_values(formula, model_frame(FRAME, [formula]))


def test_an_offset_is_never_ignored():
    with pytest.raises(DataError, match="takes no offset"):
        parse("k ~ x + offset(z)", FRAME, "propensity")


def test_no_arm_is_guessed_to_be_the_treated_one():
    with pytest.raises(DataError, match=r"treated=LEVEL"):
        read_treatment(pd.Series(["Drug", "Placebo"], name="arm"))
