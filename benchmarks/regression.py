"""A large logistic regression beside statsmodels, and the memory of a ψ with 300 parameters."""

import json
import sys

import jax
import numpy as np
import pandas as pd
from scipy.special import expit

import jaxmest as jm
from benchmarks import harness

LONG, WIDE = (1_000_000, 20), (50_000, 300)


def logistic_data(rows, columns):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns))
    x[:, 0] = 1
    beta = rng.uniform(0.5, 1.5, columns) * rng.choice([-1, 1], columns) / np.sqrt(columns)
    return {"x": x, "y": rng.binomial(1, expit(x @ beta)).astype(float)}


def score(theta, obs):
    return (obs["y"] - jax.nn.sigmoid(obs["x"] @ theta)) * obs["x"]


def score_by_sum(theta, obs):
    """The same ψ, written so that the engine finds no linear predictor in it."""
    return (obs["y"] - jax.nn.sigmoid((obs["x"] * theta).sum())) * obs["x"]


def ours(fit):
    return fit.theta, fit.se


def theirs(model):
    # Of statsmodels' two logistic regressions, Logit's Newton method is faster than GLM's IRLS.
    fit = model.fit(cov_type="HC0", disp=0)
    return np.asarray(fit.params), np.asarray(fit.bse)


def long_regression():
    import statsmodels.api as sm

    data = logistic_data(*LONG)
    frame = pd.DataFrame(data["x"][:, 1:]).add_prefix("x")
    formula = "y ~ " + " + ".join(frame)
    frame["y"] = data["y"]
    prebuilt = jm.equations.glm(design="x", response="y", family="binomial")
    from_arrays = harness.best_of(
        lambda: theirs(sm.Logit(data["y"], data["x"], check_rank=False)), 3
    )
    from_formula = harness.best_of(
        lambda: theirs(sm.Logit.from_formula(formula, frame, check_rank=False)), 3
    )
    cases = {
        "Your own ψ, arrays": (lambda: jm.mestimate(score, np.zeros(LONG[1]), data), from_arrays),
        "`jm.equations.glm`, arrays": (lambda: jm.mestimate(prebuilt, None, data), from_arrays),
        "`jm.glm`, formula": (lambda: jm.glm(frame, formula, family="binomial"), from_formula),
    }
    rows = []
    for name, (fit, (peer_time, expected)) in cases.items():
        first, best, found = harness.first_and_best(lambda fit=fit: ours(fit()), 3)
        harness.check_equal(found, expected)
        times = [f"{seconds:.2f} s" for seconds in (first, best, peer_time)]
        rows.append([name, *times, f"{peer_time / best:.1f}×"])
    print(f"Logistic regression with HC0 errors, {LONG[0]:,} rows and {LONG[1]} columns\n")
    harness.print_table(["Call", "First call", "Compiled", "statsmodels", "Speed-up"], rows)


def wide_fit(name):
    data = logistic_data(*WIDE)

    def fit():
        if name == "statsmodels":
            import statsmodels.api as sm

            return theirs(sm.Logit(data["y"], data["x"], check_rank=False))
        return ours(jm.mestimate(globals()[name], np.zeros(WIDE[1]), data))

    first, best, found = harness.first_and_best(fit, 1)
    peak = harness.peak_gigabytes()
    print(json.dumps({"times": [first, best], "peak": peak, "found": np.array(found).tolist()}))


def wide_regression():
    labels = {
        "score": "Your own ψ, with `x @ theta`",
        "score_by_sum": "Your own ψ, with no linear predictor to find",
        "statsmodels": "statsmodels",
    }
    runs = {name: harness.in_new_process("benchmarks.regression", name) for name in labels}
    rows = []
    for name, run in runs.items():
        harness.check_equal(run["found"], runs["statsmodels"]["found"])
        times = [f"{seconds:.2f} s" for seconds in run["times"]]
        rows.append([labels[name], *times, f"{run['peak']:.2f} GB"])
    print(f"Logistic regression, {WIDE[0]:,} rows and {WIDE[1]} parameters, in a new process\n")
    harness.print_table(["Fit", "First call", "Second call", "Peak memory"], rows)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        wide_fit(sys.argv[1])
    else:
        harness.describe_machine()
        long_regression()
        wide_regression()
