"""The simulation in section 5 of Benkeser, Carone, van der Laan and Gilbert (2016), Doubly-robust
nonparametric inference on the average treatment effect.

The target is the paper's: the mean outcome under treatment. A consistent working model is a
kernel regression on both covariates, and an inconsistent one is logistic in their main terms.
"""

import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.causal.dr_corrections import Arm
from jaxmest.causal.learned_effect import SMALLEST_MEAN
from jaxmest.causal.reduced import Reducer
from jaxmest.causal.small_fits import Contributions, fit_glm, fluctuate, solve_means
from jaxmest.data.sampling import Sampling
from jaxmest.engine.devices import usable_cores
from jaxmest.equations.families import LOGISTIC
from jaxmest.errors import DataError, JaxmestError, check_choice, check_count, import_extra
from jaxmest.inference.estimates import standard_errors
from jaxmest.inference.variance import influence
from jaxmest.learners.smoother import Smoother
from jaxmest.runtime import using_jax
from jaxmest.simulation.metrics import accuracy, calibration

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
_MOST_PASSES = 100
_BATCH = 25
# Fewer replicates than this are done before other processes could start and compile.
_WORTH_PROCESSES = 400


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
    sampling = Sampling(np.full(n, 1 / n), None, (), None)

    def regress(response: np.ndarray, rows: np.ndarray, is_consistent: bool) -> np.ndarray:
        if is_consistent:
            return Smoother(w[rows], response[rows], sampling.weight[rows]).predict(w)
        design, terms = np.column_stack([np.ones(n), w]), ("Intercept", "W1", "W2")
        return fit_glm(LOGISTIC, design, response, sampling, rows, terms, "working").predict(design)

    def arm(reduction: str) -> Arm:
        return Arm(a, y, _BOUNDS[0], reduction, Reducer("kernel", sampling))

    with using_jax():
        q = regress(y, a == 1, SCENARIOS[scenario][0])
        g = regress(a, a >= 0, SCENARIOS[scenario][1]).clip(*_BOUNDS)
        inside = q.clip(SMALLEST_MEAN, 1 - SMALLEST_MEAN)
        targeted, augmented = fluctuate(inside, 1 / g, y, sampling, among=a), q + a * (y - q) / g
        means = {
            "TMLE": Contributions(targeted, targeted + a * (y - targeted) / g),
            "AIPW": Contributions(augmented, augmented),
        }
        converged = dict.fromkeys(ESTIMATORS, True)
        for reduction in ("bivariate", "univariate"):
            means[f"One-step, {reduction}"] = arm(reduction).one_step(q, g).contributions
            fit = arm(reduction).targeted(inside, g, None, _MOST_PASSES)
            means[f"DR-TMLE, {reduction}"] = fit.contributions
            converged[f"DR-TMLE, {reduction}"] = fit.converged
        estimate = solve_means({name: means[name] for name in ESTIMATORS}, sampling)
        errors = standard_errors(influence(estimate).vcov)
    return np.column_stack([estimate.theta, errors, list(converged.values())])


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
    for name, (estimate, se, converged) in zip(ESTIMATORS, kept.transpose(1, 2, 0), strict=True):
        row: dict[str, Any] = {"scenario": scenario, "n": n, "estimator": name}
        row |= accuracy(estimate, TRUTH)
        row["root_n_bias"] = np.sqrt(n) * row["bias"]
        row |= calibration(estimate, se, TRUTH, 0.95)
        row |= {"unconverged": int((converged == 0).sum()), "failed": len(results) - len(kept)}
        rows.append(row)
    return rows


def run(
    *,
    sizes: Sequence[int] | Mapping[str, Sequence[int]] | None = None,
    replicates: int = 500,
    seed: int = 0,
) -> pd.DataFrame:
    """Compare the paper's six estimators, on every core.

    Args:
        sizes: The sample sizes for all three scenarios, or a dict of them for some of "I" (only
            the outcome regression is consistent), "II" (only the propensity) and "III" (both).
            By default, the paper's.
        replicates: The data sets for each scenario and size.
        seed: Fixes the data. A replicate's data depend on nothing else but its size and number.

    Returns:
        A row for each scenario, size and estimator: `bias`, `root_n_bias`, the `coverage` of 95%
        intervals, the empirical and average standard errors (`ese`, `ase`), their ratio `ser`, and
        Monte Carlo errors. Replicates that are `unconverged` are kept; `failed` ones are not.
    """
    from tqdm import tqdm

    check_count("replicates", replicates, least=2)
    check_count("seed", seed, least=0)
    sizes = SIZES if sizes is None else sizes
    by_scenario = sizes if isinstance(sizes, Mapping) else dict.fromkeys(SCENARIOS, sizes)
    cells = [(key, n) for key, values in by_scenario.items() for n in np.ravel(values).tolist()]
    if not cells:
        raise DataError("sizes is empty. Give at least one sample size.")
    for scenario, n in cells:
        check_choice("scenario", scenario, SCENARIOS)
        check_count("Each of sizes", n, least=30)
    batches = [range(replicates)[at : at + _BATCH] for at in range(0, replicates, _BATCH)]
    total, joblib = len(cells) * replicates, import_extra("joblib", "learn")
    # The passes are short NumPy calls, which threads would only queue for.
    pool = joblib.Parallel(
        usable_cores() if total >= _WORTH_PROCESSES else 1, return_as="generator"
    )
    jobs = (joblib.delayed(_replicates)(*cell, batch, seed) for cell in cells for batch in batches)
    parts = []
    with tqdm(total=total, unit="replicate", delay=3, leave=False, file=sys.stderr) as bar:
        for part in pool(jobs):
            parts.append(part)
            bar.update(len(part))
    results = np.split(np.concatenate(parts), len(cells))
    return pd.DataFrame(
        [row for cell, x in zip(cells, results, strict=True) for row in _summaries(*cell, x)]
    )
