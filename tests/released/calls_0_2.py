"""Calls that release 0.2.0 answers: one or more for each public function."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxmest as jm
from jaxmest import equations as eq
from jaxmest.studies import dr_variance
from tests.equations import library_cases
from tests.released.calls_0_1 import DRAWS, point, regimens
from tests.support import observational_study
from tests.survival_support import COMPETING, DATA, PROPENSITY, TERMS, TIED, UNTIED

SURVEY = {"strata": "region", "cluster": "site", "weights": "w"}
NEW_ROWS = pd.DataFrame({"a": [0, 1], "z": [0.3, -1.0], "v": [1, 0], "w": [1.0, 2.0]})


def study():
    frame = observational_study()
    frame["region"], frame["sites"] = frame["site"] % 5, 40 + 10 * (frame["site"] % 5)
    frame["arm"] = pd.Categorical.from_codes((frame["site"] + frame["a"]) % 3, ["p", "low", "high"])
    return frame.assign(times=1 + frame.index % 3, trials=frame["count"] + 2)


def glm(formula="y ~ a + z + v", **options):
    return jm.glm(study(), formula, **options)


def effect(estimator, **options):
    return getattr(jm, estimator)(study(), **{"propensity": "a ~ z + v"} | options)


def risks(follow_up=UNTIED, **options):
    models = {"propensity": PROPENSITY, "outcome": f"~ {TERMS}"}
    unused = {"ipw": "outcome", "gcomp": "propensity"}.get(options.get("estimator"))
    models = {name: formula for name, formula in models.items() if name != unused}
    return jm.survival(DATA, **follow_up, times=[2, 5], treatment="a", **models | options)


def cox(formula=TERMS, follow_up=UNTIED, **options):
    frame = DATA.assign(start=DATA["time"] * (DATA.index % 4) / 5, group=DATA.index % 60)
    return jm.cox(frame.assign(w=1 + frame.index % 3), formula, **follow_up, **options)


def row(obs):
    return jnp.stack([1.0, obs["a"], obs["z"]])


def linear(beta, obs):
    return (obs["y"] - row(obs) @ beta) * row(obs)


def moments(beta, obs):
    return (obs["y"] - row(obs) @ beta) * jnp.append(row(obs), obs["z"] ** 2)


def student(beta, obs):
    return jnp.log1p((obs["y"] - row(obs) @ beta) ** 2 / 4)


@eq.whole_sample
def area(theta, data, w):
    cases, others = w * data["event"], w * (1 - data["event"])
    higher = data["z"][:, None] > data["z"]
    return cases @ higher @ others / (cases.sum() * others.sum()) - theta


@eq.by_cluster
def exchangeable(beta, cluster):
    return cluster.gls(
        row,
        lambda obs: obs["y"] - row(obs) @ beta,
        variance=lambda obs: 1.0,
        covariance=lambda one, other: 0.3,
    )


def own(psi=linear, solver=jm.mestimate, start=(0.0, 0.0, 0.0), **options):
    return solver(psi, np.array(start), study(), **options)


def composed():
    frame = study()
    design = jm.design(frame, "a*center(z) + rcs(w, 3)")
    rows = {"X": design, "X1": design.under(a=1), "y": frame["y"], "v": frame["v"], "w": frame["w"]}
    stack = {
        "beta": eq.glm(design="X", response="y").where("v"),
        "mu1": eq.mean(lambda theta, obs: obs["X1"] @ theta["beta"]).weighted("w"),
    }
    return jm.mestimate(stack, None, rows)


def design():
    matrix = jm.design(study(), "arm*z + bs(w, df=4) + C(region, Sum) + scale(y) + poly(count, 2)")
    parts = matrix, matrix.under(arm="low"), matrix.apply(study()[:7])
    return pd.DataFrame([np.asarray(part).mean(0) for part in parts], columns=matrix.names).T


def pooled(fit):
    frame, noise = study(), np.random.default_rng(0).normal(size=(4, 400))
    return jm.pool([fit(frame.assign(z=frame["z"].mask(frame.index < 60, x))) for x in noise])


def generate(rng, n, effect=0.4):
    z = rng.normal(size=n)
    a = rng.binomial(1, 1 / (1 + np.exp(-z / 2)))
    return {"z": z, "a": a, "y": effect * a + z + rng.normal(size=n)}


AIPW = partial(jm.aipw, outcome="y ~ a + z", propensity="a ~ z")


def simulated(replicates=6, **options):
    estimators = {
        "aipw": AIPW,
        "hc3": lambda frame: jm.glm(frame, "y ~ a + z").with_variance("hc3"),
        "mean": eq.mean("y"),
    }
    scenarios = {"null": {"effect": 0}, "real": {"effect": 0.5}}
    return jm.simulate(
        generate,
        estimators,
        random="numpy",
        n=[80, 120],
        replicates=replicates,
        scenarios=scenarios,
        **options,
    )


def on_device():
    def draw(key, n):
        return {"y": jnp.exp(jax.random.normal(key, (n,)))}

    return jm.simulate(draw, {"mean": eq.mean("y")}, n=40, replicates=10, seed=2)


def batch():
    data = {name: study()[name].to_numpy(float).reshape(4, 100) for name in ("y", "a", "z")}
    return jm.mestimate_batch(linear, np.zeros(3), data)


def sample_size():
    quick = {"replicates": 100, "pilot": 5000, "random": "numpy"}
    return jm.sample_size(generate, AIPW, parameter="ate", power=0.8, **quick)


def root():
    with jax.enable_x64():
        columns = {name: study()[name].to_numpy(float) for name in ("y", "a", "z")}
        return pd.DataFrame({"estimate": np.asarray(jm.solve(linear, np.zeros(3), columns))})


def _equations():
    for name, case in library_cases.CASES.items():
        yield f"equation {name}", partial(library_cases.fitted, case[0])
    parts = {"treatment": "a", "response": "y"}
    designs = {"propensity": [1, "z", "v"], "outcome": [1, "a", "z"]}
    for name in ("aipw", "wr_aipw", "tmle", "ipw", "gcomp"):
        unused = {"ipw": "outcome", "gcomp": "propensity"}.get(name)
        given = parts | {key: value for key, value in designs.items() if key != unused}
        yield f"equation {name}", partial(solved, getattr(eq, name)(**given))
    yield "equation gee", lambda: solved(eq.gee(design=[1, "a"], response="y"), cluster="site")


def solved(equation, **options):
    return jm.mestimate(equation, None, study(), **options)


CASES = {
    "mestimate": own,
    "mestimate fixed": lambda: own(names=["b0", "b1", "b2"], fixed=["b2"], frequency="times"),
    "sandwich": lambda: own(solver=jm.sandwich, start=own().theta, cluster="site"),
    "solve": root,
    "minimize": lambda: own(student, jm.minimize, weights="w"),
    "gmm": lambda: own(moments, jm.gmm),
    "gmm iterated": lambda: own(moments, jm.gmm, method="iterated", cluster="site"),
    "whole_sample": lambda: own(area, start=0.5, cluster="site"),
    "by_cluster": lambda: own(exchangeable, cluster="site"),
    "composed": composed,
    "design": design,
    "batch": batch,
    "glm poisson": lambda: glm("count ~ a + z + offset(log(w))", family="poisson"),
    "glm probit": lambda: glm("event ~ a + z", family="binomial", link="probit"),
    "glm trials": lambda: glm("count ~ a + z", family="binomial", trials="trials"),
    "glm cr2": lambda: glm(cluster="site", weights="w").with_variance("cr2"),
    "glm two ways": lambda: glm(cluster=("site", "times")),
    "glm percentile": lambda: glm().with_variance("bootstrap", interval="percentile", **DRAWS),
    "glm survey": lambda: glm(**SURVEY, fpc="sites", subset=study()["z"] > -1),
    "glm survey bootstrap": lambda: glm(**SURVEY).with_variance("bootstrap", **DRAWS),
    "predict": lambda: glm("event ~ a + rcs(z, 3) + v", family="binomial").predict(NEW_ROWS),
    "simultaneous": lambda: glm().summary(level=0.9, simultaneous=True),
    "transform": lambda: glm(cluster="site").with_variance("cr2").transform(lambda b: b[1] / b[2]),
    "wald": lambda: glm().with_variance("hc3").wald(lambda beta: beta[2:]),
    "most_influential": lambda: glm().most_influential(rows=3),
    "pool": lambda: pooled(partial(jm.glm, formula="y ~ a + z")),
    "pool risks": lambda: pooled(partial(jm.tmle, outcome="event ~ a + z", propensity="a ~ z")),
    "arms": lambda: effect(
        "aipw", outcome="event ~ arm + z", propensity="arm ~ z", reference="p", contrasts="pairwise"
    ),
    "subgroups": lambda: effect("tmle", outcome="y ~ a*v + z", by="v"),
    "doses": lambda: jm.gcomp(study(), outcome="y ~ rcs(w, 3) + z", treatment="w", at=[1, 1.5]),
    "overlap weights": lambda: effect("ipw", outcome="y", estimand="ato"),
    "survey effect": lambda: effect("wr_aipw", outcome="y ~ a + z", **SURVEY),
    "cr2 effect": lambda: effect("aipw", outcome="y ~ a + z", cluster="site").with_variance("cr2"),
    "balance": lambda: effect("ipw", outcome="y").balance(),
    "drtmle": lambda: point("drtmle", reduced="glm"),
    "positivity": lambda: regimens("ltmle_survival").positivity(),
    "survival": risks,
    "survival censoring": lambda: risks(TIED, censoring="~ a + x1", restricted_mean=6),
    "survival competing": lambda: risks(COMPETING),
    "survival ipw": lambda: risks(TIED, estimator="ipw", restricted_mean=6),
    "survival gcomp": lambda: risks(COMPETING, estimator="gcomp"),
    "survival curve": lambda: risks(estimator="ipw").risks(),
    "survival at": lambda: risks(estimator="gcomp").at([1, 3]),
    "cox": cox,
    "cox breslow": lambda: cox(follow_up=TIED, ties="breslow", weights="w"),
    "cox efron": lambda: cox(follow_up=TIED, frequency="w").hazard_ratios(),
    "cox strata": lambda: cox(baseline_strata="v", entry="start", cluster="group"),
    "cox competing": lambda: cox(follow_up=COMPETING),
    "cox propensity": lambda: cox("a", propensity=PROPENSITY),
    "simulate": simulated,
    "simulate summary": lambda: on_device().summary({"mean": np.exp(0.5)}),
    "plasmode": lambda: effect("aipw", outcome="y ~ a + z").simulate(replicates=5),
    "sample_size": sample_size,
    "dr-variance": lambda: dr_variance.run(n=400, replicates=8),
    **dict(_equations()),
}


def table(result):
    """What a user reads of any result, as a frame."""
    if isinstance(result, jm.BatchFit):
        return pd.DataFrame({"estimate": np.ravel(result.theta), "se": np.ravel(result.se)})
    if isinstance(result, jm.SampleSize):
        return pd.DataFrame({"n": [result.n], "power": result.power})
    if isinstance(result, jm.WaldTest):
        return pd.DataFrame([result._asdict()])
    if isinstance(result, jm.Study):
        return result.results
    return result if isinstance(result, pd.DataFrame) else result.summary()


def record(result):
    frame = table(result)
    columns = {str(name): values.tolist() for name, values in frame.items()}
    return {"rows": list(map(str, frame.index)), "columns": columns}


def attributes(result):
    """Its public attributes that are plain data."""
    values = {
        name: value for name, value in getattr(result, "__dict__", {}).items() if name[0] != "_"
    }
    values |= {
        name: getattr(result, name)
        for name in ("names", "variance", "notes")
        if hasattr(result, name)
    }
    return {
        name: repr(value) for name, value in values.items() if isinstance(value, int | str | list)
    }


def assert_holds(result, expected):
    """A table may gain rows and columns, but keeps those that it had, in their order."""
    found = record(result)
    kept = np.isin(found["rows"], expected["rows"])
    assert np.array(found["rows"])[kept].tolist() == expected["rows"]
    for name, values in expected["columns"].items():
        column = np.array(found["columns"][name])[kept]
        if column.dtype.kind == "f":
            # A p-value's relative error is that of its statistic times the statistic's square.
            tolerance = {"rtol": 1e-7, "atol": 1e-9 if name == "p_value" else 1e-11}
            np.testing.assert_allclose(column, values, **tolerance, err_msg=name)
        else:
            assert column.tolist() == values, name


def result(name):
    with warnings.catch_warnings(action="ignore", category=jm.JaxmestWarning):
        return CASES[name]()
