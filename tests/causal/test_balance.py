"""Every level of a factor has a row in the table of balance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmest as jm

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"site": RNG.choice(list("BAC"), 900), "sex": RNG.choice(list("fm"), 900)})
DATA["a"] = RNG.binomial(1, np.where(DATA["site"] == "A", 0.7, 0.4))
DATA["x"], DATA["y"] = RNG.normal(size=(2, 900))
DATA["code"], DATA["arm"] = DATA["site"].map(ord), np.where(DATA["a"], "drug", "placebo")


def difference(values):
    by_arm = (1.0 * values).groupby(DATA["a"])
    return by_arm.mean().diff()[1] / np.sqrt(by_arm.var(ddof=0).mean())


@pytest.mark.parametrize(
    ("term", "levels"),
    [
        ("site", "ABC"),
        ("C(code)", [65, 66, 67]),
        ("C(site, contr.treatment('B'))", "ABC"),
        ("C(site, contr.sum)", "ABC"),
    ],
)
def test_each_level_under_any_contrasts(term, levels):
    table = jm.ipw(DATA, outcome="y", propensity=f"a ~ {term} + x").balance()
    rows = table.loc[[f"{term}[T.{level}]" for level in levels]]
    assert table.index.is_unique
    assert_allclose(rows["smd_before"], [difference(DATA["site"] == x) for x in "ABC"])
    assert_allclose(rows["smd_after"], 0, atol=0.02)


def test_products_have_the_reference_too():
    table = jm.ipw(DATA, outcome="y", propensity="a ~ site * sex + sex:x").balance()
    found = table.loc[["site[T.A]:sex[T.f]", "sex[f]:x"], "smd_before"]
    is_female = DATA["sex"] == "f"
    expected = [(DATA["site"] == "A") & is_female, is_female * DATA["x"]]
    assert_allclose(found, list(map(difference, expected)))
    assert len(table) == 3 + 2 + 6 + 2


@pytest.mark.parametrize("treatment", ["arm", "C(arm, contr.sum)"])
def test_an_outcome_model_leaves_out_the_treatments_levels(treatment):
    fit = jm.gcomp(DATA, outcome=f"y ~ {treatment} * site", treatment="arm", reference="placebo")
    assert list(fit.balance().index) == ["site[T.A]", "site[T.B]", "site[T.C]"]


@pytest.mark.parametrize("model", [{"propensity": "a ~ site"}, {"outcome": "~ a + site"}])
def test_times_to_an_event(model):
    estimator = {"estimator": "ipw"} if "propensity" in model else {"estimator": "gcomp"}
    df = DATA.assign(t=np.exp(DATA["y"]), d=DATA["x"] < 1)
    fit = jm.survival(df, time="t", event="d", times=1, treatment="a", **model, **estimator)
    assert fit.balance()["smd_before"]["site[T.A]"] == pytest.approx(difference(df["site"] == "A"))
