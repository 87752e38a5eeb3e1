"""No error, warning or note advises a kind of variance that the same fit then refuses."""

import re
import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import jaxmest as jm
from jaxmest.causal.core.variances import CAUSAL_KINDS
from tests.support import slow_except

OPTIONS = {
    "bootstrap": {"draws": 4},
    "targeting-bootstrap": {"draws": 4},
    "newey-west": {"lags": 1},
}
# The kind that a message is about, or that it advises for another estimator, is not advice.
NOT_ADVICE = re.compile(r"""The '[\w-]+' variance|estimator="tmle" and \S+""")


def study(n=240):
    """Few clusters, a rare level, many covariates and poor overlap, so that advice is due."""
    rng, rows = np.random.default_rng(0), np.arange(n)
    frame = pd.DataFrame({f"x{at}": rng.normal(size=n) for at in range(20)})
    frame["a"] = 1 * (rng.logistic(size=n) < 3 * frame["x0"])
    return frame.assign(
        y=rng.normal(frame["a"] + frame["x0"]),
        visits=rng.poisson(2, n),
        time=rng.exponential(size=n),
        event=rng.random(n) < 0.8,
        rare=1 * (rows < 3),
        lone=1 * (rows == 0),
        count=1 + rows % 2,
        site=rows % 12,
        month=rows // 24,
        region=rows % 3,
        lonely=np.minimum(rows % 12 // 2, 5) + (rows % 12 == 11),
    )


STUDY = study()
DESIGNS = {
    "rows": {},
    "counts": {"frequency": "count"},
    "clusters": {"cluster": "site"},
    "two-way": {"cluster": ("site", "month")},
    "survey": {"cluster": "site", "strata": "region"},
    "averaged strata": {"cluster": "site", "strata": "lonely", "lonely": "average"},
}
MODELS = {"outcome": "y ~ a + x0", "propensity": "a ~ x0", "propensity_bounds": None}
FOLLOW_UP = {"time": "time", "event": "event"}
CROWDED = "y ~ " + " + ".join(f"x{at}" for at in range(20))
FITS = {
    "rare level": lambda **design: jm.glm(STUDY, "y ~ rare + x0", **design),
    "lone row": lambda **design: jm.glm(STUDY, "y ~ lone + x0", **design),
    "crowded": lambda **design: jm.glm(STUDY.iloc[:48], CROWDED, **design),
    "cox": lambda **design: jm.cox(STUDY, "rare + x0", **FOLLOW_UP, **design),
    "survival": lambda **design: jm.survival(
        STUDY, propensity="a ~ x0", estimator="ipw", times=[0.5], **FOLLOW_UP, **design
    ),
    "ipw": lambda **design: jm.ipw(STUDY, **MODELS | {"outcome": "y"}, **design),
    "att": lambda **design: jm.aipw(STUDY, estimand="att", **MODELS, **design),
    "learner": lambda **design: jm.aipw(
        STUDY, outcome_learner=LinearRegression(), **MODELS, **design
    ),
    "tmle": lambda **design: jm.tmle(STUDY, **MODELS, **design),
    "tmle of counts": lambda **design: jm.tmle(
        STUDY, family="poisson", **MODELS | {"outcome": "visits ~ a + x0"}, **design
    ),
    "longitudinal": lambda **design: jm.longitudinal(
        STUDY,
        propensity=["a ~ x0"],
        outcome=["y ~ a + x0"],
        regimens={"on": [1], "off": [0]},
        outcome_link="identity",
        estimator="aipw",
        **design,
    ),
}


CASES = list(product(FITS, DESIGNS))


# Seven is coprime to the count of designs, so the quick cases have every design.
@pytest.mark.parametrize(("name", "design"), slow_except(CASES, *range(0, len(CASES), 7)))
def test_every_kind_that_is_advised_is_then_given(name, design):
    refused = set()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = FITS[name](**DESIGNS[design])
        messages = [repr(fit)]
        for kind in CAUSAL_KINDS:
            try:
                messages.append(repr(fit.with_variance(kind, **OPTIONS.get(kind, {}))))
            except jm.ConvergenceError as error:
                messages.append(str(error))
            except jm.DataError as error:
                # A leverage of one is known only once the leverages have been computed.
                if "needs every leverage below 1" not in str(error):
                    refused.add(kind)
                if "is not known" not in str(error):
                    messages.append(str(error))
    messages += [str(x.message) for x in caught]
    advised = {
        kind: message
        for message in messages
        for kind in re.findall(r"""["']([\w-]+)["']""", NOT_ADVICE.sub("", message))
        if kind in CAUSAL_KINDS
    }
    assert advised
    assert {kind: advised[kind] for kind in refused & set(advised)} == {}


@pytest.mark.filterwarnings("ignore::jaxmest.JaxmestWarning")
def test_a_leverage_of_one_is_advised_a_kind_that_allows_for_it():
    fit = FITS["lone row"]()
    with pytest.raises(jm.DataError, match="or use 'bell-mccaffrey' or 'hc1'"):
        fit.with_variance("hc2")
    without = jm.glm(STUDY.iloc[1:], "y ~ x0").with_variance("hc2")
    assert fit.with_variance("bell-mccaffrey").se[-1] == pytest.approx(without.se[-1])
