"""Successes out of trials, and rows that lack a weight or a cluster."""

import numpy as np
import pandas as pd
import pytest

import jaxmest as jm
from tests.support import rests_on_few_units, slow_except

TABLE = pd.DataFrame({"a": [0, 1, 0, 1], "z": [0, 0, 1, 1], "k": [30, 36, 40, 47], "N": 100})


def groups():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=40), "N": rng.integers(12, size=40)})
    table["k"], table["site"] = rng.binomial(table["N"], 0.4), np.arange(40) % 9
    table["w"], table["f"] = rng.uniform(1, 3, 40), rng.integers(3, size=40)
    return table.assign(shift=rng.normal(0, 0.1, 40))


def one_row_a_trial(table, has_frequency):
    rows = table.loc[table.index.repeat(table["N"])]
    rows = rows.assign(y=1 * (rows.groupby(level=0).cumcount() < rows["k"])).reset_index()
    return rows.loc[rows.index.repeat(rows["f"])] if has_frequency else rows


def test_a_two_by_two_table_has_woolfs_standard_error():
    fit = jm.glm(TABLE[:2], "k ~ a", family="binomial", trials="N")
    assert fit.n == 200
    assert fit.theta[1] == pytest.approx(np.log(36 * 70 / (64 * 30)))
    assert fit.se[1] == pytest.approx(np.sqrt(1 / 30 + 1 / 70 + 1 / 36 + 1 / 64))
    for trials in (100, [100, 100], "N + 0"):
        other = jm.glm(TABLE[:2], "k ~ a", family="binomial", trials=trials)
        np.testing.assert_allclose(other.se, fit.se)
    assert fit.most_influential(rows=1).index[0] == (0, 1)


@pytest.mark.parametrize("frequency", slow_except([None, "f"], "f"))
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("cluster", "kinds"),
    [(None, ["hc1", "hc2", "hc3"]), ("site", ["cr1", "cr3", "fay-graubard", "bootstrap"])],
)
@rests_on_few_units
def test_the_fit_is_that_of_a_row_for_each_trial(cluster, kinds, weights, frequency):
    # In this order the clusters have the same numbers in both tables, and so the same draws.
    table = groups().sort_values("site")
    options = {"family": "binomial", "weights": weights, "cluster": cluster, "offset": "shift"}
    fit = jm.glm(table, "k ~ x", trials="N", frequency=frequency, **options)
    expected = jm.glm(one_row_a_trial(table, frequency), "y ~ x", **options)
    assert fit.n == expected.n
    for kind in ["sandwich", *kinds]:
        own = {"draws": 20} if kind == "bootstrap" else {}
        tables = (x.with_variance(kind, **own).summary() for x in (fit, expected))
        np.testing.assert_allclose(*tables, rtol=1e-7)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(k / N) ~ a", {"trials": "N"}, "row 0 has 0.3 out of 100"),
        ("k ~ a", {"trials": 40}, "row 3 has 47 out of 40"),
        ("I(-k) ~ a", {"trials": "N"}, "-30 out of 100"),
        ("I(0 * k) ~ a", {"trials": 0}, "zero in every row"),
        ("k ~ a", {"trials": "N", "family": "poisson"}, "option of family"),
        ("k ~ a", {}, "give trials="),
    ],
)
def test_counts_that_cannot_be(formula, options, message):
    with pytest.raises(jm.DataError, match=message):
        jm.glm(TABLE, formula, **{"family": "binomial"} | options)


@pytest.mark.parametrize("decimals", [2, 16])
@pytest.mark.parametrize("option", ["weights", "frequency"])
def test_weighted_proportions_point_to_trials(option, decimals):
    table = groups().query("N > 0").assign(p=lambda d: (d.k / d.N).round(decimals))
    with pytest.warns(jm.JaxmestWarning, match="trials="):
        jm.glm(table, "p ~ x", family="binomial", **{option: "N"})
    psi = jm.equations.glm(design=[1, "x"], response="p", family="binomial")
    with pytest.warns(jm.JaxmestWarning, match="trials="):
        jm.mestimate({"model": psi}, None, table, **{option: "N"})


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"frequency": "f"}])
def test_measured_fractions_get_no_warning(options):
    table = groups().assign(p=np.random.default_rng(1).beta(2, 3, 40).round(2))
    assert jm.glm(table, "p ~ x", family="binomial", **options).converged


@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.parametrize(
    ("option", "name"), [("weights", "w"), ("frequency", "f"), ("cluster", "site")]
)
@rests_on_few_units
def test_a_row_with_no_weight_or_cluster_is_incomplete(option, name, as_array):
    table = groups().assign(site=lambda d: "site " + d.site.astype(str), a=np.arange(40) % 2)
    table[name] = table[name].mask(table.index.isin([3, 7]))
    table.loc[[7, 8], "x"] = np.nan
    options = {option: table[name].to_numpy() if as_array else name}
    for fit in (
        lambda data, **options: jm.glm(data, "k ~ x", **options),
        lambda data, **options: jm.gcomp(data, outcome="k ~ a + x", treatment="a", **options),
    ):
        with pytest.warns(jm.JaxmestWarning, match="Dropped 3 of 40 rows .* in 2, .* in 2"):
            found = fit(table, **options)
        np.testing.assert_allclose(found.summary(), fit(table.dropna(), **{option: name}).summary())
        with pytest.raises(jm.DataError, match="missing in row 3"):
            fit(table, missing="raise", **options)
