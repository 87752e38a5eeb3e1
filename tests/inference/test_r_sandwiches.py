"""OLS and logistic regression against R's sandwich, clubSandwich, survey, geex and geepack."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxmest as jm
from tests.support import REFERENCE

CASES = [
    case
    for case in json.loads((REFERENCE / "r" / "expected.json").read_text())
    if case["spec"].get("model") in ("ols", "logit")
]
KINDS = {
    "hc0": "sandwich",
    "cr0": "sandwich",
    "exchangeable": "sandwich",
    "survey": "cr1",
    "graubard": "fay-graubard",
    "binds": "fay-graubard",
    "west": "newey-west",
}


def test_every_case_is_found():
    assert len(CASES) == 30


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_matches_r(case):
    spec, expected, rtol = case["spec"], case["expected"], case["rtol"]
    frame = pd.read_csv(REFERENCE / "r" / case["data"])
    response, terms = spec["formula"].split(" ~ ")
    model = {
        "design": [1, *terms.split(" + ")],
        "response": response,
        "family": {"ols": "gaussian", "logit": "binomial"}[spec["model"]],
    }
    suffix = case["id"].rpartition("_")[2]
    fit = jm.mestimate(
        (jm.equations.gee if "corstr" in spec else jm.equations.glm)(**model),
        None,
        frame,
        weights="w" if "weights" in spec else None,
        # A survey with no clusters takes each row as a sampling unit.
        cluster=frame.index if suffix == "survey" else spec.get("cluster"),
    )
    options = {ours: spec[key] for key, ours in (("b", "b"), ("lag", "lags")) if key in spec}
    fit = fit.with_variance(KINDS.get(suffix, suffix), **options)
    table = fit.summary().iloc[: len(expected["coef"])]
    np.testing.assert_allclose(table["estimate"], expected["coef"], rtol=rtol)
    np.testing.assert_allclose(table["se"], expected["se"], rtol=rtol)
    np.testing.assert_allclose(fit.vcov[: len(table), : len(table)], expected["vcov"], rtol=rtol)
    if "corstr" in spec:
        assert fit.theta["correlation"] == pytest.approx(expected["alpha"], rel=rtol)
        assert fit.theta["scale"] == pytest.approx(expected["scale"], rel=rtol)
