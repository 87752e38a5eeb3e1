"""The reference study of times to an event, and its expected values."""

import json

import pandas as pd
from numpy.testing import assert_allclose

from tests.support import REFERENCE

DATA = pd.read_csv(REFERENCE / "effects" / "data.csv")
CASES = json.loads((REFERENCE / "effects" / "expected.json").read_text())["cases"]
UNTIED = {"time": "time", "event": "event"}
TIED = {"time": "time_tied", "event": "event_tied"}
COMPETING = {"time": "time_cr", "event": "status_cr", "cause": 1}
TERMS, PROPENSITY = "a + x1 + x2 + x3", "a ~ x1 + x2 + x3 + v"
_RESTRICTED = {"mu1[rmst6]": "rmst1", "mu0[rmst6]": "rmst0", "mu1-mu0[rmst6]": "rmst_difference"}


def assert_matches(fit, values, columns=(("estimate", "estimate"), ("se", "se"))):
    table = fit.summary().loc[[_RESTRICTED.get(x, x.replace("mu1-mu0", "ate")) for x in values]]
    for ours, theirs in columns:
        assert_allclose(table[ours], [value[theirs] for value in values.values()], rtol=1e-7)


def assert_same(first, second, rtol=1e-7):
    columns = ["estimate", "se"]
    assert_allclose(first.summary()[columns], second.summary()[columns], rtol=rtol, atol=1e-10)


def changed(column, row, value):
    frame = DATA.astype({column: object if isinstance(value, str) else float})
    frame.loc[row, column] = value
    return frame
