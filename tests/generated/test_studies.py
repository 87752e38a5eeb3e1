"""Every generated study gets the oracle's answer, or a complaint that the oracle confirms."""

import re

import numpy as np
import pytest

from tests.generated.cases import plans
from tests.support import FEW_UNITS, rests_on_few_units, slow_except

FATAL = {"an empty arm", "a constant outcome", "collinear terms", "a separated propensity"}
SERIOUS = FATAL | {"a separated outcome"}


def effects(means, plan):
    """The rows of a summary, as functions of the arms' means."""
    rows = {"mu1": means[1], "mu0": means[0], plan.estimand: means[1] - means[0]}
    if plan.family == "binomial" and (np.abs(means.real - 0.5) < 0.499).all():
        odds = means / (1 - means)
        rows |= {"risk_ratio": means[1] / means[0], "odds_ratio": odds[1] / odds[0]}
    return rows


def check(case):
    expected, (fit, messages) = case.expected(), case.fit()
    if isinstance(fit, Exception):
        assert expected.troubles & FATAL, f"{fit!r} with {expected.troubles or 'nothing wrong'}"
        return
    if "fpc" in case.sampling and "weights" not in case.sampling:
        messages = [text for text in messages if "Give weights=" not in text]
    # A small study may truly rest on a few rows or clusters.
    alarms = [
        text for text in messages if not (len(case.frame) < 100 and re.match(FEW_UNITS, text))
    ]
    assert expected.troubles or not alarms, f"a false alarm: {messages}"
    assert messages or not expected.troubles & SERIOUS, f"silent on {expected.troubles}"
    assert (np.diag(fit.vcov) >= 0).all()
    assert np.linalg.eigvalsh(fit.vcov)[0] >= -1e-10 * fit.vcov.max()
    if expected.means is None:
        return
    table, unit = fit.summary(), case.frame["y"].std()
    if expected.vcov is None:
        # With a continuous covariate, the limit depends on the path to it.
        if case.plan.design in ("crude", "saturated"):
            found = table.loc[["mu0", "mu1"], "estimate"]
            np.testing.assert_allclose(found, expected.means, atol=1e-5 * unit)
        return
    rows = effects(expected.means, case.plan)
    steps = expected.means + 1e-30j * np.eye(len(expected.means))
    slopes = 1e30 * np.imag([list(effects(step, case.plan).values()) for step in steps])
    se = np.sqrt(np.abs(np.diag(slopes.T @ expected.vcov @ slopes)))
    found = table.loc[list(rows), ["estimate", "se"]].T
    np.testing.assert_allclose(found, [list(rows.values()), se], rtol=1e-7, atol=1e-8 * unit)
    if "risk_ratio" in rows and (se > 0).all():
        ratio = fit.transform(lambda theta: theta["mu1"] / theta["mu0"], ratio=True)
        np.testing.assert_allclose(ratio.summary(), table.loc[["risk_ratio"]], rtol=1e-6)
        ends = fit.summary(bounded=True).loc[["mu1", "mu0"], ["lower", "estimate", "upper"]]
        assert (np.diff(ends, prepend=0, append=1) >= 0).all()


@pytest.mark.parametrize("plan", slow_except(list(plans()), 0, 1, 2, 3, 5), ids=str)
@rests_on_few_units
def test_the_oracle_agrees(plan, both_ways):
    failures = []
    for case in [*plan.cases(), *(x.surveyed() for x in plan.cases()[::3])]:
        try:
            check(case)
        except AssertionError as error:
            failures.append(f"{case}: {error}")
    assert not failures, "\n".join(failures)
