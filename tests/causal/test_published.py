"""The worked examples of the papers: birth weight, right heart catheterisation and NHEFS."""

import json

import pandas as pd
import pytest

import jaxmest as jm
from tests.support import REFERENCE, nhefs, outside_file, rests_on_few_units

pytestmark = pytest.mark.usefixtures("both_ways")

CASES = json.loads((REFERENCE / "point.json").read_text())


def fit_case(case):
    name = case["data"]
    data = pd.read_csv(outside_file(name)) if name.endswith(".csv") else nhefs()
    return getattr(jm, case["estimator"])(data, **case["arguments"])


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
@rests_on_few_units
def test_reference_case(case):
    fit = fit_case(case)
    table = fit.summary()
    found = {**table["estimate"], **table["se"].add_prefix("se_")}
    if "influence_se_ate" in case["expected"]:
        found["influence_se_ate"] = fit.with_variance("influence").se["ate"]
    expected = case["expected"]
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=case["rtol"])


def test_tmle_gives_the_published_rhc_interval():
    fit = fit_case(next(case for case in CASES if case["id"] == "rhc-tmle-single"))
    row = fit.with_variance("influence").summary().loc["ate", ["estimate", "lower", "upper"]]
    assert row.round(4).tolist() == [0.0837, 0.0585, 0.1090]
