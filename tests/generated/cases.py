"""Seeded studies. A `Plan` fixes what is compiled, and its cases differ only in their data.

To add an option, give it a line in `AXES` and a field in `Plan`, pass it in `Case.arguments`, and
teach it to the oracle. JAXMEST_CASES sets about how many cases run, and JAXMEST_SEED which.
"""

import itertools
import os
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxmest as jm
from tests.generated import oracle

CASES = int(os.environ.get("JAXMEST_CASES", 30))
SEED = int(os.environ.get("JAXMEST_SEED", 0))
# Compiling is most of the cost, so a larger run also has more cases for each program.
DEPTH = 1 + min(CASES // 300, 10)


class Model(NamedTuple):
    """A formula's right side, and the same design as a function of the columns."""

    formula: str
    columns: object


class Design(NamedTuple):
    """Working models. With no propensity model the study is a trial."""

    outcome: Model
    propensity: Model | None


def levels(g):
    return [1.0 * (g == level) for level in range(3)]


DESIGNS = {
    "trial": Design(Model("a + x", lambda a, x, g: [1, a, x]), None),
    "crude": Design(Model("a", lambda a, x, g: [1, a]), Model("1", lambda x, g: [1])),
    "saturated": Design(
        Model("a * C(g)", lambda a, x, g: [arm * z for arm in (a, 1 - a) for z in levels(g)]),
        Model("C(g)", lambda x, g: levels(g)),
    ),
    "confounded": Design(
        Model("a * x + C(g)", lambda a, x, g: [a, x, a * x, *levels(g)]),
        Model("x + C(g)", lambda x, g: [x, *levels(g)]),
    ),
}
ESTIMATORS = {
    "tmle": ("tmle", {}),
    "aipw": ("aipw", {}),
    "wr_aipw": ("wr_aipw", {}),
    "gcomp": ("gcomp", {}),
    "ipw": ("ipw", {}),
    "clever": ("tmle", {"targeting": "clever"}),
    "unnormalized": ("ipw", {"normalize": False}),
}
POPULATIONS = {"ate": None, "att": 1, "atc": 0, "ato": "overlap"}
# Ranges of n that are laid out in one chunk of each size, or in several, and the cases in each.
SIZES = {
    (30, 60): 12 * DEPTH,
    (61, 1024): 12 * DEPTH,
    (1025, 4096): 6 * DEPTH,
    (4097, 8192): 1 + DEPTH,
    (8193, 16_384): 2,
    (16_385, 65_536): 1,
    (65_537, 100_000): 1,
}
AXES = {
    "design": list(DESIGNS),
    "estimator": list(ESTIMATORS),
    "family": ["gaussian", "binomial", "poisson"],
    "estimand": ["ate", "att", "atc"],
    "has_counts": [False, True],
    "sizes": list(SIZES),
}


@dataclass(frozen=True)
class Plan:
    number: int
    design: str
    estimator: str
    family: str
    estimand: str
    has_counts: bool
    sizes: tuple

    def __str__(self):
        return "-".join(map(str, vars(self).values())).replace(" ", "")

    def cases(self):
        return [self.case(at) for at in range(SIZES[self.sizes])]

    def case(self, at, n=None):
        rng = np.random.default_rng([SEED, self.number, at])
        n = n or int(rng.integers(*self.sizes, endpoint=True))
        has_weights, has_clusters = rng.random(2) < 0.5
        sampling = {"weights": has_weights, "frequency": self.has_counts, "cluster": has_clusters}
        share = rng.choice([0.5, 0.35]) if DESIGNS[self.design].propensity is None else None
        options = tuple(name for name, is_used in sampling.items() if is_used)
        return Case(self, at, draw(rng, n, self.family, share), share, options)


def plans():
    """Each axis runs through its values in a new order, so that a few plans meet them all."""
    rng = np.random.default_rng(SEED)

    def shuffled(values):
        while True:
            yield from (values[at] for at in rng.permutation(len(values)))

    axes, total = {name: shuffled(values) for name, values in AXES.items()}, 0
    for number in itertools.count():
        if total >= CASES and number >= max(map(len, AXES.values())):
            return
        plan = Plan(number, **{name: next(values) for name, values in axes.items()})
        total += SIZES[plan.sizes]
        yield plan


def draw(rng, n, family, share):
    x, g = rng.uniform(-1.5, 1.5, n), rng.permutation(n) % 3
    cluster = rng.integers(rng.integers(10, min(n // 2, 1000)), size=n)
    a = 1 * (rng.random(n) < (share or oracle.expit(0.5 * x + 0.3 * (g - 1))))
    predictor = rng.choice([0, 0.6]) * a + 0.4 * x - 0.2 * g + 0.2 * a * x + 0.2 * np.sin(cluster)
    outcomes = {
        "gaussian": rng.choice([1, 300]) * (rng.choice([0, 10]) + predictor + rng.normal(size=n)),
        "binomial": 1 * (rng.random(n) < oracle.expit(predictor)),
        "poisson": rng.poisson(np.exp(predictor + 0.5)),
    }
    weights = rng.lognormal(0, 0.4, n) * (rng.random(n) > 0.03)
    sampling = {"weights": weights, "frequency": rng.poisson(2.5, n), "cluster": cluster}
    frame = pd.DataFrame({"y": outcomes[family], "a": a, "x": x, "g": g, **sampling})
    # Sorted rows make for the worst rounding, and for first chunks that are unlike the rest.
    return frame.sort_values(["a", "y"]) if rng.random() < 0.25 else frame


def matrix(columns, n):
    return np.column_stack([np.broadcast_to(column, n) for column in columns]).astype(float)


@dataclass(frozen=True)
class Case:
    """One study. `sampling` names the options in use, each of which reads its own column."""

    plan: Plan
    number: int
    frame: pd.DataFrame
    share: float | None
    sampling: tuple

    def __repr__(self):
        return f"case {self.number} of {self.plan}, n = {len(self.frame)}, with {self.sampling}"

    def changed(self, **fields):
        return replace(self, **fields)

    def surveyed(self):
        """The study in strata, and perhaps a finite population or a domain that empties a unit."""
        rng, n = np.random.default_rng([SEED, self.plan.number, self.number, 1]), len(self.frame)
        strata = rng.integers(3, size=n) if n > 100 else np.arange(n) % 2
        is_emptied = self.frame["cluster"] == self.frame["cluster"].iloc[0]
        columns = {"strata": strata, "fpc": 4 * n * (1 + strata)}
        columns["subset"] = (rng.random(n) < 0.8) & ~is_emptied.to_numpy()
        options = [name for name in columns if name == "strata" or rng.random() < 0.6]
        return self.changed(frame=self.frame.assign(**columns), sampling=(*self.sampling, *options))

    def arguments(self):
        design, (name, options) = DESIGNS[self.plan.design], ESTIMATORS[self.plan.estimator]
        arguments = {"treatment": "a", "family": self.plan.family, "estimand": self.plan.estimand}
        arguments["outcome"] = "y" if name == "ipw" else f"y ~ {design.outcome.formula}"
        if name != "gcomp":
            arguments["propensity"] = self.share or f"a ~ {design.propensity.formula}"
        return arguments | options | {option: option for option in self.sampling}

    def fit(self, **options):
        """The fit, or its error, and the warnings' messages."""
        estimator = getattr(jm, ESTIMATORS[self.plan.estimator][0])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = estimator(self.frame, **self.arguments() | options)
            except jm.JaxmestError as error:
                result = error
        return result, [str(warning.message) for warning in caught]

    def study(self):
        design = DESIGNS[self.plan.design]
        n, (y, a, x, g) = len(self.frame), (self.frame[key].to_numpy() for key in "yaxg")
        sampling = {option: self.frame[option].to_numpy() for option in self.sampling}
        return oracle.Study(
            arm=a,
            y=y.astype(float),
            outcome=np.stack([matrix(design.outcome.columns(arm, x, g), n) for arm in range(2)]),
            propensity=design.propensity and matrix(design.propensity.columns(x, g), n),
            known=self.share and np.array([[1 - self.share], [self.share]]),
            weights=sampling.get("weights", np.ones(n)) * sampling.get("subset", 1),
            counts=sampling.get("frequency", np.ones(n)),
            clusters=sampling.get("cluster"),
            strata=sampling.get("strata"),
            populations=sampling.get("fpc"),
        )

    def expected(self):
        name, options = ESTIMATORS[self.plan.estimator]
        population = POPULATIONS[self.plan.estimand]
        with np.errstate(all="ignore"):
            return oracle.estimate(self.study(), name, self.plan.family, population, **options)
