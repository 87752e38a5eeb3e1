"""Calls that the released commit answers, and its signatures and flags.

Run this module with that commit's package first on the path to write `answers.json`.
"""

import argparse
import inspect
import json
import warnings
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
from sklearn.linear_model import LinearRegression, Ridge

import jaxmest as jm
from jaxmest.cli.program import _parser
from tests.causal.learners import exact_logistic
from tests.longitudinal_support import call
from tests.support import observational_study

ANSWERS = Path(__file__).with_name("answers.json")
DRAWS = {"draws": 40, "seed": 3}
KIND_OPTIONS = {"bootstrap": DRAWS, "targeting-bootstrap": DRAWS, "newey-west": {"lags": 2}}
BY_ROW = ("influence", "hc1", "hc2", "hc3", "newey-west", "bootstrap")
BY_CLUSTER = ("influence", "cr1", "cr3", "fay-graubard", "bootstrap")
POSITIVITY = ("robust", "convex", "targeting-bootstrap")
LEARNERS = {"outcome_learner": Ridge(), "propensity_learner": exact_logistic()}


def released():
    return json.loads(ANSWERS.read_text())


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
            # That commit gave another row's predictions for a row that counts for nothing.
            "predictions": [] if "counts" in name else predictions.mean().tolist(),
            **{key: x["estimate"].tolist() for key, x in fit.nuisance.items()},
            **{f"{kind} se": x.summary()["se"].tolist() for kind, x in others.items()},
            **{f"{kind} upper": x.summary()["upper"].tolist() for kind, x in others.items()},
        },
    }


def parameters(function):
    """Each parameter's kind and default."""
    return {
        name: [item.kind.name, None if item.default is item.empty else repr(item.default)]
        for name, item in inspect.signature(function).parameters.items()
        if item.kind is not item.VAR_KEYWORD
    }


def _hidden_options(function):
    """The options that the released commit took as **options."""
    for item in inspect.signature(function).parameters.values():
        for typed in getattr(item.annotation, "__args__", ()):
            if item.kind is item.VAR_KEYWORD:
                yield from typed.__annotations__


def signatures():
    found = {}
    modules = ["", ".equations", ".plot", ".equations.base", ".equations.inputs"]
    modules += [f".studies.{name}" for name in ("dr_variance", "dr_inference", "positivity")]
    for name in modules:
        module = import_module(f"jaxmest{name}")
        for key in dir(module):
            value = getattr(module, key)
            is_own = key in getattr(module, "__all__", ()) or name == ""
            is_own |= getattr(value, "__module__", None) == module.__name__
            is_call = inspect.isfunction(value) or hasattr(value, "get_params")
            is_call |= inspect.isclass(value) and hasattr(value, "__dataclass_fields__")
            if is_own and is_call and not key.startswith("_"):
                hidden = [x for x in _hidden_options(value) if key != "gcomp" or "prop" not in x]
                found[f"{module.__name__}:{key}"] = [parameters(value), hidden]
    return found


def flags(parser=None, command="jaxmest"):
    """Each command's flags, with their choices."""
    found = {command: {}}
    for action in (parser or _parser())._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                found |= flags(inner, f"{command} {name}")
        else:
            found[command] |= {flag: list(action.choices or ()) for flag in action.option_strings}
    return found


if __name__ == "__main__":
    record = {"signatures": signatures(), "flags": flags(), "fits": {x: answer(x) for x in CASES}}
    lines = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in items.items())
        for part, items in record.items()
    )
    ANSWERS.write_text("{" + "\n},\n".join(lines) + "\n}}\n")
