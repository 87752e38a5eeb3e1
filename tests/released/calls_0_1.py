"""Calls that release 0.1.0 answers."""

import warnings
from functools import partial

import numpy as np
from sklearn.linear_model import LinearRegression, Ridge

import jaxmest as jm
from tests.causal.learners import exact_logistic
from tests.longitudinal_support import call
from tests.support import observational_study

DRAWS = {"draws": 40, "seed": 3}
KIND_OPTIONS = {"bootstrap": DRAWS, "targeting-bootstrap": DRAWS, "newey-west": {"lags": 2}}
BY_ROW = ("influence", "hc1", "hc2", "hc3", "newey-west", "bootstrap")
BY_CLUSTER = ("influence", "cr1", "cr3", "fay-graubard", "bootstrap")
POSITIVITY = ("robust", "convex", "targeting-bootstrap")
LEARNERS = {"outcome_learner": Ridge(), "propensity_learner": exact_logistic()}


def point(estimator, response="y", **options):
    frame = observational_study()
    frame["times"], frame["chance"] = frame.index % 3, 0.4 + 0.2 * frame["v"]
    frame["level"] = 3 + 2 * frame["event"]
    if "observed" in options:
        frame.loc[(frame["z"] > -0.5) & (frame.index % 3 == 0), response] = np.nan
    models = {"outcome": f"{response} ~ a*z + v", "propensity": "a ~ z + v"}
    if estimator == "ipw":
        models["outcome"] = response
    if estimator == "gcomp":
        models = {"outcome": models["outcome"], "treatment": "a"}
    return getattr(jm, estimator)(frame, **models | options)


def regimens(name, **options):
    frame, given = call(name)
    return jm.longitudinal(frame, **given | options)


def _cases():
    for name in ("aipw", "wr_aipw", "tmle", "ipw", "gcomp"):
        fit = partial(point, name)
        own = {"tmle": POSITIVITY, "aipw": POSITIVITY[:1]}.get(name, ())
        yield name, fit, (*BY_ROW[name == "gcomp" :], *own)
        yield f"{name} clusters", partial(fit, weights="w", cluster="site"), BY_CLUSTER[1:]
        yield f"{name} counts", partial(fit, frequency="times"), ("hc3", "bootstrap")
        yield f"{name} risks att", partial(fit, "event", estimand="att"), ()
        yield f"{name} unseen", partial(fit, "count", family="poisson", observed="~ a + z"), ()
    yield "two ways", partial(point, "aipw", cluster=("site", "count")), ("cr1",)
    yield "atc", partial(point, "aipw", estimand="atc", propensity_link="probit"), ("influence",)
    yield "known", partial(point, "aipw", propensity="chance", treatment="a", treated=0), ()
    yield "unnormalised", partial(point, "ipw", normalize=False), ("influence",)
    bounded = {"propensity_bounds": (0.3, 0.7), "targeting": "clever"}
    yield "clever", partial(point, "tmle", "event", **bounded), ("influence", *POSITIVITY)
    yield "single", partial(point, "tmle", "level", targeting="single"), ("influence", "robust")
    for name in ("aipw", "tmle", "drtmle"):
        fit = partial(point, name)
        yield f"{name} learners", partial(fit, **LEARNERS), ()
        yield f"{name} folds", partial(fit, "event", folds=3, seed=2, cluster="site"), ()
        repeated = partial(fit, folds=3, repeats=2, weights="w", observed="~ a + z", **LEARNERS)
        yield f"{name} repeats", repeated, POSITIVITY if name == "tmle" else ()
    yield "one learner", partial(point, "tmle", outcome_learner=Ridge(), estimand="att"), ()
    yield "bivariate", partial(point, "drtmle", reduction="bivariate", reduced="glm"), ()
    yield "one-step", partial(point, "drtmle", "level", correction="one-step"), ()
    for name in ("tmle", "modified_tmle", "aipw", "ipw", "gcomp"):
        own = {"tmle": ("influence", "hc3", "bootstrap", *POSITIVITY), "aipw": ("robust",)}
        fit = partial(regimens, "ltmle_dynamic_survival", estimator=name)
        yield f"longitudinal {name}", fit, own.get(name, ())
    yield "longitudinal continuous", partial(regimens, "ltmle_continuous"), POSITIVITY
    yield "longitudinal msm", partial(regimens, "ltmle_msm_uniform"), POSITIVITY
    learned = {"outcome_learner": LinearRegression(), "folds": 2, "propensity_bounds": None}
    yield "longitudinal learners", partial(regimens, "ltmle_survival", **learned), POSITIVITY


CASES = {name: (fit, kinds) for name, fit, kinds in _cases()}


def answer(name):
    """A case's names, estimates and errors, under its default variance and its other kinds."""
    make, kinds = CASES[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.PositivityWarning)
        fit = make()
        others = {kind: fit.with_variance(kind, **KIND_OPTIONS.get(kind, {})) for kind in kinds}
    table, predictions = fit.summary(), fit.predictions
    return {
        "labels": {
            "variance": fit.variance,
            "names": fit.names,
            "rows": list(table.index),
            "predictions": [str(column) for column in predictions],
            "nuisance": {key: list(map(str, x.index)) for key, x in fit.nuisance.items()},
        },
        "numbers": {
            "estimate": table["estimate"].tolist(),
            "se": table["se"].tolist(),
            # That release gave another row's predictions for a row that counts for nothing.
            "predictions": [] if "counts" in name else predictions.mean().tolist(),
            **{key: x["estimate"].tolist() for key, x in fit.nuisance.items()},
            **{f"{kind} se": x.summary()["se"].tolist() for kind, x in others.items()},
            **{f"{kind} upper": x.summary()["upper"].tolist() for kind, x in others.items()},
        },
    }
