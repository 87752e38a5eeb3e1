"""Studies in which the treatment does nothing, and the ways to analyse them."""

from dataclasses import dataclass, field
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit, logit
from sklearn.linear_model import LinearRegression

import jaxmest as jm


@dataclass(frozen=True)
class Design:
    """`treated` is a count of rows or of clusters, or None for a confounded half of the rows.

    Attributes:
        groups: How many clusters or matched sets there are, each with a random effect.
        terms: What the outcome models adjust for.
        only: The estimators to try, if not all.
    """

    n: int = 400
    treated: int | None = None
    groups: int = 0
    is_matched: bool = False
    risk: float = 0.3
    confounding: float = 0.5
    weight_spread: float = 0.0
    subgroup: int = 0
    terms: str = "x"
    options: dict = field(default_factory=dict)
    is_ordinary: bool = False
    only: tuple[str, ...] = ()

    def draw(self, rng):
        n, number = self.n, np.arange(self.n)
        x, group = rng.normal(size=n), number * max(self.groups, 1) // n
        shared = rng.normal(0, 0.5, self.groups)[group] if self.groups else 0.0
        instrument = rng.normal(size=n)
        if self.is_matched:
            a = np.diff(group, prepend=-1) > 0
        elif self.treated is None:
            a = rng.logistic(size=n) < self.confounding * x + 0.7 * instrument
        else:
            a = (group if self.groups else number) < self.treated
        score = 0.5 * x + shared
        event, lost = rng.exponential(np.exp(-score) / self.risk), rng.uniform(1, 5, n)
        columns = {"x": x, "a": 1 * a, "z": instrument, "group": group, "stratum": group // 2}
        return pd.DataFrame(columns).assign(
            y=score + rng.normal(size=n),
            b=1 * (rng.random(n) < expit(logit(self.risk) + score)),
            t=np.minimum(event, lost),
            e=1 * (event < lost),
            w=rng.lognormal(0, self.weight_spread, n),
            part=np.where(number % (n // max(self.subgroup, 1)) == 0, "small", "large"),
        )


CLUSTERS, SURVEY = {"cluster": "group"}, {"cluster": "group", "strata": "stratum", "weights": "w"}
DESIGNS = {
    "ordinary": Design(is_ordinary=True),
    "ordinary, 120 rows": Design(n=120, is_ordinary=True),
    "ordinary weights": Design(weight_spread=0.5, options={"weights": "w"}, is_ordinary=True),
    "ordinary clusters": Design(600, 30, 60, options=CLUSTERS, is_ordinary=True),
    "ordinary survey": Design(600, None, 60, weight_spread=0.5, options=SURVEY, is_ordinary=True),
    "ordinary fixed effects": Design(
        600, groups=20, terms="x + C(group)", is_ordinary=True, only=("linear", "aipw", "gcomp")
    ),
    **{f"{k} of 60 clusters treated": Design(600, k, 60, options=CLUSTERS) for k in (1, 2, 4, 8)},
    "6 clusters": Design(240, 3, 6, options=CLUSTERS),
    "a survey of 4 strata": Design(400, None, 8, weight_spread=0.5, options=SURVEY),
    **{f"{k} of 400 rows treated": Design(treated=k) for k in (1, 2, 4, 8)},
    "rare events": Design(risk=0.012),
    "rare events in a small arm": Design(treated=40, risk=0.03),
    "heavy weights": Design(weight_spread=2.0, options={"weights": "w"}),
    "poor overlap": Design(confounding=2.5),
    "a subgroup of 10": Design(subgroup=10, only=("subgroup", "interaction")),
    "a subgroup of 40": Design(subgroup=40, only=("subgroup", "interaction")),
    "a survey's subgroup": Design(
        600, None, 60, subgroup=20, options=SURVEY, only=("subgroup", "interaction")
    ),
    **{
        f"matched sets of {size}": Design(
            60 * size, groups=60, is_matched=True, terms="x + C(group)", only=("linear", "matched")
        )
        for size in (2, 3, 6)
    },
}


def _two_means(theta, obs):
    a, y = obs["a"], obs["y"] - 0.5 * obs["x"]
    return jnp.array([a * (y - theta[0]), (1 - a) * (y - theta[1]), theta[0] - theta[1] - theta[2]])


def _instrumented(beta, obs):
    residual = obs["y"] - beta[0] - beta[1] * obs["a"] - beta[2] * obs["x"]
    return residual * jnp.array([1, obs["z"], obs["x"], obs["z"] ** 3])


def _own(frame, design):
    return jm.mestimate(_two_means, np.zeros(3), frame, names=["m1", "m0", "a"], **design.options)


def _gmm(frame, design):
    return jm.gmm(_instrumented, np.zeros(3), frame, names=["const", "a", "x"], **design.options)


def _glm(formula, frame, design, **own):
    return jm.glm(frame, f"{formula} + {design.terms}", **own, **design.options)


def _causal(function, response, frame, design, **own):
    models = {"propensity": "a ~ x", "outcome": f"{response} ~ a + {design.terms}"}
    if function is jm.gcomp:
        models = {"outcome": models["outcome"], "treatment": "a"}
    if function is jm.ipw:
        models["outcome"] = response
    return function(frame, **models, **own, **design.options)


def _subgroup(frame, design):
    models = {"propensity": "a ~ x", "outcome": "y ~ a * part + x"}
    return jm.aipw(frame, **models, by="part", **design.options)


def _longitudinal(frame, design):
    models = {"propensity": ["a ~ x"], "outcome": ["b ~ a + x"]}
    return jm.longitudinal(frame, **models, regimens={"on": [1], "off": [0]}, **design.options)


def _cox(frame, design, **own):
    return jm.cox(frame, "a + x", time="t", event="e", **own, **design.options)


def _survival(frame, design, **own):
    follow_up = {"time": "t", "event": "e", "times": [2]}
    return jm.survival(frame, **follow_up, propensity="a ~ x", **own, **design.options)


# Each with the row of its summary that is zero in truth.
ESTIMATORS = {
    "own": (_own, "a"),
    "gmm": (_gmm, "a"),
    "linear": (partial(_glm, "y ~ a"), "a"),
    "risk difference": (partial(_glm, "b ~ a"), "a"),
    "logistic": (partial(_glm, "b ~ a", family="binomial"), "a"),
    "poisson": (partial(_glm, "b ~ a", family="poisson"), "a"),
    "gcomp": (partial(_causal, jm.gcomp, "y"), "ate"),
    "ipw": (partial(_causal, jm.ipw, "y"), "ate"),
    "aipw": (partial(_causal, jm.aipw, "y"), "ate"),
    "aipw of a risk": (partial(_causal, jm.aipw, "b"), "ate"),
    "wr_aipw": (partial(_causal, jm.wr_aipw, "y"), "ate"),
    "tmle": (partial(_causal, jm.tmle, "b"), "ate"),
    "drtmle": (partial(_causal, jm.drtmle, "y"), "ate"),
    "learners": (
        partial(_causal, jm.aipw, "y", outcome_learner=LinearRegression(), folds=2),
        "ate",
    ),
    "longitudinal": (_longitudinal, "on - off"),
    "cox": (_cox, "a"),
    "survival": (partial(_survival, outcome="a + x"), "ate[t=2]"),
    "weighted survival": (partial(_survival, estimator="ipw"), "ate[t=2]"),
}
SPECIAL = {
    "subgroup": (_subgroup, "ate[part=small]"),
    "interaction": (partial(_glm, "y ~ a * part"), "a:part[T.small]"),
    "matched": (partial(_cox, baseline_strata="group"), "a"),
}


def estimators_of(design):
    every = ESTIMATORS | SPECIAL
    names = design.only or [x for x in ESTIMATORS if x != "gmm" or design.treated is None]
    return {name: every[name] for name in names}


def variances_of(design, estimator):
    """None is the default. The slower kinds are tried on one estimator of each sort."""
    if "strata" in design.options:
        return (None, "bootstrap") if estimator == "linear" else (None,)
    if estimator == "tmle" and not design.options:
        return None, "influence", "robust", "convex", "targeting-bootstrap"
    if estimator not in ("linear", "logistic", "aipw"):
        return (None,)
    if "cluster" in design.options:
        kinds = None, "cr1", "cr2", "cr3", "fay-graubard"
    else:
        kinds = None, "hc1", "hc2", "hc3"
        kinds += ("bell-mccaffrey", "newey-west") if estimator == "linear" else ()
    return kinds + {"linear": ("bootstrap",), "aipw": ("influence",)}.get(estimator, ())
