"""`jm.design`, the names that it gives, and columns of labels inside ψ."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmest as jm
from jaxmest import equations as eq
from tests.support import observational_study

FORMULA = "a*z + C(v) + region + center(w) + bs(z, df=4):a"


def people(seed=0):
    data = observational_study(120, seed)
    return data.assign(region=np.array(["north", "south", "west"])[data["site"] % 3])


def sorted_columns(matrix):
    matrix = np.asarray(matrix)
    return matrix[:, np.argsort(matrix.sum(axis=0))]


def test_it_equals_patsy_on_its_own_rows_and_on_others():
    data, formula = people(), "a*z + C(v) + region + center(w) + bs(y, df=4)"
    ours, theirs = jm.design(data, formula), patsy.dmatrix(formula, data)
    assert sorted(x for x in ours.names if "bs" not in x) == sorted(
        x for x in theirs.design_info.column_names if "bs" not in x
    )
    new = data.query("region == 'west'").assign(a=0.5)
    for found, rows in ((ours, data), (ours.apply(new), new), (ours.under(a=2), data.assign(a=2))):
        expected = patsy.build_design_matrices([theirs.design_info], rows)[0]
        np.testing.assert_allclose(sorted_columns(found), sorted_columns(expected), atol=1e-12)


@given(rows=st.lists(st.integers(0, 119), min_size=1, max_size=5))
def test_a_row_keeps_its_design_among_any_others(rows):
    data = people()
    design = jm.design(data, FORMULA)
    pd.testing.assert_frame_equal(
        design.apply(data.iloc[rows]).to_frame(), design.to_frame().iloc[rows]
    )
    changes = {"a": 1, "region": "west", "v": 0}
    one, other = design.apply(data.iloc[rows]).under(**changes), design.under(**changes)
    np.testing.assert_allclose(one, np.asarray(other)[rows], atol=1e-12)


def test_it_reads_like_an_array_and_never_changes():
    data = people()
    x = jm.design(data, "a + z")
    np.testing.assert_allclose((x.under(a=1) - x.under(a=0)) @ [5, 7, 9], 7)
    np.testing.assert_allclose(x[:, 2], data["z"])
    fit = jm.mestimate(
        lambda beta, obs: (obs[1] - obs[0] @ beta) * obs[0], x.zeros(), (x, data["y"])
    )
    np.testing.assert_allclose(fit.theta, np.linalg.solve(x.T @ x, x.T @ data["y"]))
    with pytest.raises(ValueError, match="read-only"):
        x[:, 2][0] = 9


def test_incomplete_rows_are_nan_until_their_gap_is_set():
    data = people()
    gappy = data.assign(a=data["a"].where(data["v"] == 1))
    design, before = jm.design(gappy, "a*z + region"), gappy.copy()
    assert np.isnan(design).all(axis=1).tolist() == (data["v"] == 0).tolist()
    np.testing.assert_allclose(design.under(a=1), jm.design(data, "a*z + region").under(a=1))
    pd.testing.assert_frame_equal(gappy, before)


def test_other_spellings_and_frames_give_the_same_matrix():
    data = people()
    expected = jm.design(data, "z + region")
    for other in (
        jm.design(data.assign(y=np.nan), "y ~ z + region"),
        jm.design(pl.DataFrame(data.to_dict("list")), "~ z + region"),
        expected.apply({name: data[name].tolist() for name in ("z", "region")}),
    ):
        pd.testing.assert_frame_equal(other.to_frame(), expected.to_frame())
    assert np.asarray(jm.design(data, "1").apply(data[:3])).tolist() == [[1]] * 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, data: x.under(A=1), "does not read 'A'.*Did you mean 'a'"),
        (lambda x, data: x.under(region="east"), "'east' in row 0, a level that none"),
        (lambda x, data: x.under(v=2), "'v' is 2 in row 0"),
        (lambda x, data: x.under(a="yes"), "held numbers"),
        (lambda x, data: x.under(a=[0, 1]), "one for each of the 120 rows"),
        (lambda x, data: x.apply(data.drop(columns="w")), "no column 'w'"),
        (
            lambda x, data: jm.design(data, "z.rank()").apply(data[:9]),
            "depends on the other",
        ),
        (lambda x, data: jm.design(data, "I(a - a.mean())").under(a=1), "depends on other"),
        (lambda x, data: jm.design(data, "z + offset(w)"), "takes no offset"),
        (lambda x, data: jm.design(data.assign(z=np.nan), "z"), "No row has every column"),
        (
            lambda x, data: jm.mestimate(
                eq.ridge_regression(design="X", response="y", penalty=1),
                None,
                {"X": x[:], "y": data["y"]},
            ),
            "0 for the intercept",
        ),
        (lambda x, data: eq.glm(design=x, response="y"), "Put the matrix in the data"),
        (
            lambda x, data: jm.mestimate(eq.glm(design="a + z", response="y"), None, data),
            "jm.design",
        ),
    ],
)
def test_bad_input_is_explained(call, message):
    data = people()
    with pytest.raises(jm.DataError, match=message):
        call(jm.design(data, FORMULA), data)


def test_names_reach_the_parameters():
    data = people()
    x = jm.design(data, "a + z")

    def linear(theta, obs):
        return (obs["y"] - obs["X"] @ theta["own"]["beta"]) * obs["X"]

    stack = {
        "beta": eq.glm(design="X", response="y").where("seen"),
        "own": linear,
        "kind": eq.multinomial_regression(design="X", response="kind", categories=[0, 1, 2]),
        "ridge": eq.ridge_regression(design="X", response="y", penalty=0.5),
        "ipw": eq.ipw(propensity="Z", treatment="a", response="y"),
        "plain": eq.glm(design="plain", response="y"),
    }
    columns = {"X": x, "Z": data[["z", "w"]], "plain": np.asarray(x), "seen": data["v"] == 1}
    # Rows are matched by label, whatever their order.
    columns |= {"y": data["y"][::-1], "a": data["a"], "kind": data["site"] % 3}
    fit = jm.mestimate(stack, {"own": {"beta": x.zeros()}}, columns)
    assert fit.names[:4] == ["beta[Intercept]", "beta[a]", "beta[z]", "own.beta[Intercept]"]
    assert {"kind[1:z]", "kind[2:a]", "ridge[z]", "ipw.propensity[w]", "plain[2]"} <= {*fit.names}
    np.testing.assert_allclose(fit.theta["own"]["beta"], np.linalg.lstsq(x, data["y"])[0])
    ridge = eq.ridge_regression(design=[1, "a", "z"], response="y", penalty=0.5)
    np.testing.assert_allclose(fit.theta["ridge"], jm.mestimate(ridge, None, data).theta)


def test_a_start_does_not_rename_an_equations_own_columns():
    data = people()
    start = {"m": pd.Series(0.0, ["z", "Intercept"])}
    fit = jm.mestimate({"m": eq.glm(design=[1, "z"], response="y")}, start, data)
    assert fit.names == ["m[Intercept]", "m[z]"]


def test_frames_of_different_lengths_are_told_to_be_concatenated():
    data = people()[["y", "z"]]
    for samples in ({"a": data[:30], "b": data}, [data[:30], data[30:]]):
        with pytest.raises(jm.DataError, match="concatenate them with a source column"):
            jm.mestimate(lambda theta, obs: theta, 0, samples)


@pytest.mark.parametrize(
    "form",
    [
        lambda data: data,
        lambda data: data.astype({"region": "category"}),
        lambda data: data.astype({"region": object}),
        lambda data: {"y": data["y"].to_numpy(), "region": data["region"].tolist()},
        lambda data: pl.DataFrame({"y": data["y"].tolist(), "region": data["region"].tolist()}),
    ],
)
def test_labels_can_be_compared(form):
    data = people()
    data["region"] = data["region"].astype(object).mask(data.index < 9, None)

    def psi(theta, obs):
        region = obs["region"]
        groups = [region == "west", region != "west", region.isin(["north", "west"]), region.isna()]
        return jnp.stack(groups) * (obs["y"] - theta)

    expected = [
        data["y"][rows].mean() for rows in (data["region"] == "west", data["region"] != "west")
    ]
    expected += [data["y"][data["region"].isin(["north", "west"])].mean(), data["y"][:9].mean()]
    np.testing.assert_allclose(jm.mestimate(psi, np.zeros(4), form(data)).theta, expected)


def test_labels_that_psi_does_not_read_are_not_in_obs():
    data = people()[["y", "region", "z"]]
    fit = jm.mestimate(lambda theta, obs: jnp.stack(jax.tree.leaves(obs)) - theta, [0, 0], data)
    np.testing.assert_allclose(fit.theta, data[["y", "z"]].mean())


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (lambda obs: obs["region"] == "West", "no label 'West'. Did you mean 'west'"),
        (lambda obs: obs["region"] == 1, "no label 1"),
        (lambda obs: obs["y"] * obs["region"], "compare it with a label"),
        (lambda obs: jnp.exp(obs["region"]), "compare it with a label"),
        (lambda obs: jnp.stack([1.0, obs["region"]]).sum(), "compare it with a label"),
        (lambda obs: {"west": 1.0}[obs["region"]], "compare it with a label"),
        ("region", "compare it with a label"),
        (lambda obs: obs["region"] == obs["y"], "only with its own labels"),
    ],
)
def test_other_uses_of_a_label_say_what_to_write(value, message):
    with pytest.raises(jm.DataError, match=message):
        jm.mestimate(eq.mean(value), None, people())
