"""What it costs to count the units that each estimate rests on, beside the whole fit."""

import numpy as np
import pandas as pd

import jaxmest as jm
from benchmarks import harness
from jaxmest.inference.variance.support import support_of


def study(n, columns):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n, columns))).add_prefix("x")
    terms = " + ".join(frame.columns)
    binary = {name: rng.integers(2, size=n) for name in ("a", "y")}
    return frame.assign(**binary, t=rng.exponential(size=n), site=np.arange(n) // 10), terms


ANALYSES = {
    "Logistic": lambda frame, terms: jm.glm(frame, f"y ~ {terms}", family="binomial"),
    "Linear, in clusters": lambda frame, terms: jm.glm(frame, f"t ~ {terms}", cluster="site"),
    "AIPW": lambda frame, terms: jm.aipw(
        frame, propensity=f"a ~ {terms}", outcome=f"y ~ a + {terms}"
    ),
    "Cox": lambda frame, terms: jm.cox(frame, terms, time="t", event="y"),
}


def timings(analyse, n):
    frame, terms = study(n, 10)
    _, whole, fit = harness.first_and_best(lambda: analyse(frame, terms))
    count, _ = harness.best_of(lambda: support_of(fit._solved("benchmark")))
    return f"{1000 * count:.1f} of {1000 * whole:.0f} ms"


if __name__ == "__main__":
    harness.describe_machine()
    sizes = (1_000, 100_000)
    rows = [[name, *(timings(analyse, n) for n in sizes)] for name, analyse in ANALYSES.items()]
    harness.print_table(["10 covariates", *(f"n = {n:,}" for n in sizes)], rows)
