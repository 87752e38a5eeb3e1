"""The simulation in section 5 of Benkeser, Carone, van der Laan and Gilbert (2016), Doubly-robust
nonparametric inference on the average treatment effect.

The target is the paper's: the mean outcome under treatment. A consistent working model is a
kernel regression on both covariates, and an inconsistent one is logistic in their main terms.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.arguments import known_options
from jaxmest.causal.core.pipeline import estimate
from jaxmest.causal.core.regressions import fit_glm
from jaxmest.causal.point.drtmle import CorrectedSplit, CorrectedStudy, Correction
from jaxmest.causal.point.sample import PointStudy
from jaxmest.data.formula.model_matrix import Matrix
from jaxmest.data.sampling import Sampling
from jaxmest.equations.causal.point import PointSpec
from jaxmest.equations.causal.treatment import Treatment
from jaxmest.equations.regression.families import LOGISTIC
from jaxmest.errors import DataError, JaxmestError, check_choice, check_count
from jaxmest.inference.variance.kinds import variance_of
from jaxmest.learners.smoother import Smoother
from jaxmest.simulation.intervals import wald
from jaxmest.simulation.metrics import accuracy, calibration, share
from jaxmest.simulation.run import check_replicates
from jaxmest.studies.workers import in_batches

# Whether the outcome regression, and the propensity, are estimated consistently.
SCENARIOS = {"I": (True, False), "II": (False, True), "III": (True, True)}
ESTIMATORS = (
    "TMLE",
    "DR-TMLE, bivariate",
    "DR-TMLE, univariate",
    "AIPW",
    "One-step, bivariate",
    "One-step, univariate",
)
SIZES = {
    "I": (250, 500, 1000, 3000, 5000, 9000),
    "II": (250, 500, 1000, 3000, 5000, 9000),
    "III": (100, 250, 500, 750, 1000),
}
# The mean of expit(0.2 ± W₁) over W₁ uniform on (−2, 2), which is the same for either sign.
TRUTH = float(np.logaddexp(0, 2.2) - np.logaddexp(0, -1.8)) / 4

_BOUNDS = (0.01, 0.99)
_TREATED_ONLY = Treatment("treatment", wanted=(0,))


def generate(n: int, generator: np.random.Generator) -> pd.DataFrame:
    """One data set: covariates W1 and W2, treatment A and outcome Y."""
    w1, w2 = generator.uniform(-2, 2, n), generator.integers(2, size=n).astype(float)
    index = -w1 + 2 * w1 * w2
    a = 1.0 * (generator.logistic(size=n) < index)
    y = 1.0 * (generator.logistic(size=n) < 0.2 * a + index)
    return pd.DataFrame({"W1": w1, "W2": w2, "A": a, "Y": y})


def six_estimators(data: pd.DataFrame, scenario: str) -> np.ndarray:
    """For each of `ESTIMATORS`: its estimate, standard error and whether it converged."""
    w, a, y = (data[name].to_numpy() for name in (["W1", "W2"], "A", "Y"))
    n = len(data)
    sampling = Sampling(np.full(n, 1 / n))

    def regress(response: np.ndarray, rows: np.ndarray, is_consistent: bool) -> np.ndarray:
        if is_consistent:
            return Smoother(w[rows], response[rows], sampling.weight[rows]).predict(w)
        design, terms = Matrix(np.column_stack([np.ones(n), w])), ("Intercept", "W1", "W2")
        return fit_glm(LOGISTIC, design, response, sampling, rows, terms, "working").predict(design)

    q, g = regress(y, a == 1, SCENARIOS[scenario][0]), regress(a, a >= 0, SCENARIOS[scenario][1])
    models: dict[str, Any] = {"outcome": {None: q}, "propensity": {None: g}}
    arrays = (a == 0).astype(int), y, sampling, models
    spec = PointSpec("aipw", _TREATED_ONLY, family=LOGISTIC, propensity_bounds=_BOUNDS)
    samples = {
        "TMLE": PointStudy.of(replace(spec, estimator="tmle", targeting="clever"), *arrays),
        "AIPW": PointStudy.of(spec, *arrays),
    }
    uncorrected = PointStudy.of(replace(spec, estimator="drtmle"), *arrays)
    for reduction in ("bivariate", "univariate"):
        for name, correction in (("DR-TMLE", "targeted"), ("One-step", "one-step")):
            method = Correction(reduction, correction=correction)
            samples[f"{name}, {reduction}"] = CorrectedStudy.correcting(uncorrected, method)

    def result(sample: PointStudy) -> tuple[float, float, bool]:
        solved = estimate(sample)
        (at,), (split,) = solved.reported, solved.splits
        variance = variance_of(solved, "influence").vcov[at, at]
        return (
            solved.theta[at],
            variance**0.5,
            not isinstance(split, CorrectedSplit) or split.converged,
        )

    return np.array([result(samples[name]) for name in ESTIMATORS])


def _replicates(scenario: str, n: int, numbers: range, seed: int) -> np.ndarray:
    results = np.full((len(numbers), len(ESTIMATORS), 3), np.nan)
    for result, number in zip(results, numbers, strict=True):
        data = generate(n, np.random.default_rng([seed, n, number]))
        with suppress(JaxmestError):  # It stays NaN, and is counted as failed.
            result[:] = six_estimators(data, scenario)
    return results


def _summaries(scenario: str, n: int, results: np.ndarray) -> list[dict[str, Any]]:
    kept = results[~np.isnan(results).any(axis=(1, 2))]
    if len(kept) < 2:
        raise DataError(f"Nearly every replicate failed at n = {n}. Use a larger sample.")
    rows = []
    for name, (mean, se, converged) in zip(ESTIMATORS, kept.transpose(1, 2, 0), strict=True):
        row: dict[str, Any] = {"scenario": scenario, "n": n, "estimator": name}
        row |= accuracy(mean, TRUTH)
        row["root_n_bias"] = np.sqrt(n) * row["bias"]
        row |= calibration(mean, se) | share("coverage", wald(mean, se).covers(TRUTH))
        row |= {"unconverged": int((converged == 0).sum()), "failed": len(results) - len(kept)}
        rows.append(row)
    return rows


@known_options
def run(
    *,
    sizes: Sequence[int] | Mapping[str, Sequence[int]] | None = None,
    replicates: int = 500,
    seed: int = 0,
) -> pd.DataFrame:
    """Compare TMLE and AIPW with their doubly robust corrections, on every core.

    This is section 5 of the 2016 working paper, whose target is the mean outcome under treatment.

    Args:
        sizes: The sample sizes for all three scenarios, or a dict of them for some of "I" (only the
            outcome regression is consistent), "II" (only the propensity) and "III" (both). By
            default, the paper's.
        replicates: The data sets for each scenario and size.
        seed: Fixes the data. A replicate's data depend on nothing else but its size and number.

    Returns:
        A data frame with a row for each scenario, size and estimator: `bias`, `root_n_bias`, the
        `coverage` of 95% intervals, the empirical and average standard errors (`ese`, `ase`), their
        ratio `ser`, and Monte Carlo errors. Replicates that are `unconverged` are kept; `failed`
        ones are not.

    Example:
        >>> from jaxmest.studies import dr_inference
        >>> table = dr_inference.run(sizes={"I": [250]}, replicates=3).set_index("estimator")
        >>> table.loc[["TMLE", "DR-TMLE, univariate"], "ase"].round(2).tolist()
        [0.04, 0.04]

    References:
        Benkeser, Carone, van der Laan and Gilbert (2017), Biometrika.
        https://doi.org/10.1093/biomet/asx053
    """
    check_replicates(replicates, least=2)
    check_count("seed", seed, least=0)
    sizes = SIZES if sizes is None else sizes
    by_scenario = sizes if isinstance(sizes, Mapping) else dict.fromkeys(SCENARIOS, sizes)
    cells = [(key, n) for key, values in by_scenario.items() for n in np.ravel(values).tolist()]
    if not cells:
        raise DataError("sizes is empty. Give at least one sample size.")
    for scenario, n in cells:
        check_choice("scenario", scenario, SCENARIOS)
        check_count("Each of sizes", n, least=30)
    results = in_batches(partial(_replicates, seed=seed), cells, replicates, "dr-inference")
    return pd.DataFrame(
        [row for cell, x in zip(cells, results, strict=True) for row in _summaries(*cell, x)]
    )
