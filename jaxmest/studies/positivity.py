"""The simulations in section 5 of Tran, Petersen, Schwab and van der Laan, Robust variance
estimation and inference for causal effect estimation.

The effect is the risk under treatment at every time less the risk under none. Treatment stays on
once it starts, and follow-up ends at the event. A larger βp makes positivity worse. The paper does
not give its working models; here they have the terms of the true ones.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxmest.causal.longitudinal.backward import (
    Course,
    Designs,
    Period,
    augmented,
    backward_pass,
    bounded,
    logistic_regressions,
)
from jaxmest.causal.longitudinal.logistic import fit_logistic, predict
from jaxmest.causal.longitudinal.retargeting import Retargeting, resampled_weights
from jaxmest.causal.longitudinal.robust import convex_combination, robust_covariance
from jaxmest.data.sampling import Sampling
from jaxmest.engine.devices import usable_cores
from jaxmest.equations.regimen_effects import RegimenMeans
from jaxmest.errors import DataError, check_choice, check_count
from jaxmest.inference.estimates import critical_value
from jaxmest.progress import progress_bar

TIMES = {"point": 1, "longitudinal": 3}
BETA_P = {"point": (-2.0, -1.0, 0.0, 1.0), "longitudinal": (-2.0, -1.0, 0.0)}
BOUNDS = (0.001, 1.0)
METHODS = (
    ("tmle", "influence"),
    ("tmle", "robust"),
    ("tmle", "convex"),
    ("tmle", "targeting-bootstrap"),
    ("aipw", "influence"),
    ("aipw", "robust"),
)

_EFFECTS = RegimenMeans(("always", "never"))
_DIFFERENCE = np.array([1.0, -1.0])
_BATCH = 25
_TRUTH_ROWS = 2_000_000


class Wave(NamedTuple):
    """Everyone at one time, whether or not they are still at risk."""

    terms: np.ndarray  # 1, W1, W2, L1, L2 and L1 × L2
    treated: np.ndarray
    hazard: np.ndarray
    event: np.ndarray


def _waves(
    generator: np.random.Generator, n: int, times: int, beta_p: float, effect: float, force: Any
) -> Iterator[Wave]:
    """With `force` 1 or 0, everyone or no one is treated."""
    w1 = generator.normal(size=n).clip(-2, 2)
    w2 = 1.0 * (generator.random(n) < expit(-1))
    l1 = l2 = np.zeros(n)
    treated = np.zeros(n, dtype=bool)
    starting = np.array([beta_p, -(beta_p + 2.5), 1.75, beta_p + 3.2, -1.8, 0.8])
    failing = np.array([-0.5, 1.2, -2.4, -1.8, -1.6, 1.0])
    for _ in range(times):
        mean1 = 0.1 + 0.4 * w1 + 0.6 * l1 - 0.7 * l2 + 0.45 * effect * treated
        mean2 = -0.55 + 0.5 * w1 + 0.75 * w2 + 0.1 * l1 + 0.3 * l2 + 0.75 * effect * treated
        l1, l2 = generator.normal(mean1, 0.5), generator.normal(mean2, 0.5)
        terms = np.column_stack([np.ones(n), w1, w2, l1, l2, l1 * l2])
        starts = generator.random(n) < expit(terms @ starting)
        treated = treated | starts if force is None else np.full(n, bool(force))
        hazard = expit(terms @ failing - effect * treated)
        yield Wave(terms, treated, hazard, generator.random(n) < hazard)


@cache
def truth(design: str, effect: float) -> float:
    """The true risk difference, by simulation with the same random numbers under both regimens."""
    if effect == 0:
        return 0.0

    def survival(force: int) -> float:
        waves = _waves(np.random.default_rng(0), _TRUTH_ROWS, TIMES[design], 0.0, effect, force)
        return float(np.prod([1 - wave.hazard for wave in waves], axis=0).mean())

    return survival(0) - survival(1)


def _sample(
    design: str, n: int, beta_p: float, effect: float, seed: int, number: int
) -> list[Wave]:
    generator = np.random.default_rng([seed, number])
    return list(_waves(generator, n, TIMES[design], beta_p, effect, None))


def generate(
    design: str, *, beta_p: float, effect: float, n: int = 500, seed: int = 0, replicate: int = 0
) -> pd.DataFrame:
    """One of the study's data sets: W1, W2, then L1_t, L2_t, A_t and Y_(t+1) for each time t."""
    check_choice("design", design, TIMES)
    waves = _sample(design, n, beta_p, effect, seed, replicate)
    columns = {"W1": waves[0].terms[:, 1], "W2": waves[0].terms[:, 2]}
    at_risk = np.ones(n, dtype=bool)
    for time, wave in enumerate(waves):
        seen = {"L1": wave.terms[:, 3], "L2": wave.terms[:, 4], "A": wave.treated}
        columns |= {f"{name}_{time}": np.where(at_risk, x, np.nan) for name, x in seen.items()}
        at_risk = at_risk & ~wave.event
        columns[f"Y_{time + 1}"] = 1.0 * ~at_risk
    return pd.DataFrame(columns)


def _course(waves: Sequence[Wave]) -> tuple[Course, list[Designs]]:
    """Fit the treatment models of a batch of data sets."""
    shape = waves[0].treated.shape
    weight, at_risk = np.full(shape, 1 / shape[-1]), np.ones(shape, dtype=bool)
    assigned, waiting = np.stack([at_risk, ~at_risk]), at_risk
    follows, chance = np.ones_like(assigned), np.ones(assigned.shape)
    periods, probability, designs = [], [], []
    for time, (terms, treated, _, event) in enumerate(waves):
        fit = fit_logistic(terms, treated, weight * (at_risk & waiting))
        starts = expit(predict(terms, fit.coefficients))
        chance = chance * np.stack([starts if time == 0 else np.ones(shape), 1 - starts])
        follows = follows & at_risk & (assigned == treated)
        ends = at_risk & event if time < len(waves) - 1 else None
        periods.append(Period(at_risk, at_risk, ends, assigned, follows))
        probability.append(bounded(chance, BOUNDS))
        observed, *under = (np.concatenate([terms, a[..., None]], -1) for a in (treated, *assigned))
        designs.append(Designs(observed, under))
        at_risk, waiting = at_risk & ~event, ~treated
    return Course(periods, probability, 1.0 * waves[-1].event, None, weight, _EFFECTS), designs


def _replicate(course: Course, at: int) -> Course:
    periods = [
        replace(period, **{k: x[..., at, :] for k, x in vars(period).items() if x is not None})
        for period in course.periods
    ]
    probability = [x[:, at] for x in course.probability]
    return Course(periods, probability, course.y[at], None, course.weight[at], _EFFECTS)


def estimate_batch(
    design: str, beta_p: float, effect: float, numbers: range, n: int, draws: int, seed: int
) -> np.ndarray:
    """For these replicates and each of `METHODS`, the estimate and its variance."""
    samples = [_sample(design, n, beta_p, effect, seed, number) for number in numbers]
    times = zip(*samples, strict=True)
    course, designs = _course([Wave(*map(np.stack, zip(*time, strict=True))) for time in times])
    regress, results, passes = logistic_regressions(course, designs.__getitem__), {}, {}
    for estimator in ("tmle", "aipw"):
        steps = passes[estimator] = backward_pass(course, regress, estimator)
        values = np.tensordot(_DIFFERENCE, augmented(course, steps), 1)
        covariance = robust_covariance(course, steps, designs.__getitem__, course.weight)
        influence, robust = values.var(axis=-1) / n, covariance @ _DIFFERENCE @ _DIFFERENCE
        if estimator == "tmle":
            values = np.tensordot(_DIFFERENCE, steps[0].fitted, 1)
        results[estimator] = values.mean(axis=-1)
        variances = {"influence": influence, "robust": robust}
        variances["convex"] = convex_combination(influence, robust)
        results |= {f"{estimator} {kind}": value for kind, value in variances.items()}

    sampling, spreads = Sampling(course.weight[0], None, (), None), []
    for at, number in enumerate(numbers):
        initial = [step.initial[:, at] for step in passes["aipw"]]
        weights = resampled_weights(sampling, np.random.default_rng([seed, number, 1]), draws)
        effects = Retargeting(_replicate(course, at), initial).means(weights) @ _DIFFERENCE
        # One draw without a root fails the replicate, so none is left out unseen.
        spreads.append(effects.var(ddof=1))
    results["tmle targeting-bootstrap"] = np.array(spreads)
    table = np.array([[results[x], results[f"{x} {kind}"]] for x, kind in METHODS])
    is_followed = course.periods[-1].follows.any(axis=-1).all(axis=0)
    return np.where(is_followed, table, np.nan).transpose(2, 0, 1)


def _summaries(design: str, beta_p: float, effect: float, results: np.ndarray) -> list[Any]:
    kept = results[np.isfinite(results).all(axis=(1, 2))]
    if len(kept) < 2:
        raise DataError(f"Nearly every replicate failed at beta_p = {beta_p}. Use a larger n.")
    true, rows = truth(design, effect), []
    for (estimator, kind), (estimate, variance) in zip(
        METHODS, kept.transpose(1, 2, 0), strict=True
    ):
        half_width = critical_value(0.95) * np.sqrt(variance)
        coverage = np.mean(np.abs(estimate - true) <= half_width)
        rejection = np.mean(np.abs(estimate) > half_width)
        rows.append(
            {
                "design": design,
                "beta_p": beta_p,
                "effect": effect,
                "estimator": estimator,
                "variance": kind,
                "truth": true,
                "bias": estimate.mean() - true,
                "monte_carlo_variance": estimate.var(ddof=1),
                "mean_variance": variance.mean(),
                "coverage": coverage,
                "type_1_error": rejection if effect == 0 else np.nan,
                "power": np.nan if effect == 0 else rejection,
                "monte_carlo_variance_mcse": np.std((estimate - estimate.mean()) ** 2)
                / np.sqrt(len(kept)),
                "coverage_mcse": np.sqrt(coverage * (1 - coverage) / len(kept)),
                "failed": len(results) - len(kept),
            }
        )
    return rows


def _numbers(option: str, values: Any) -> list[float]:
    found = np.ravel(values).tolist()
    if not found or not all(isinstance(x, Real) and np.isfinite(float(x)) for x in found):
        raise DataError(f"{option} must be one or more finite numbers, not {values!r}.")
    return list(dict.fromkeys(map(float, found)))


def run(
    *,
    designs: Sequence[str] = ("point", "longitudinal"),
    beta_p: Sequence[float] | None = None,
    effects: Sequence[float] = (0.0, 0.5, 1.0),
    n: int = 500,
    replicates: int = 500,
    draws: int = 250,
    seed: int = 0,
) -> pd.DataFrame:
    """Compare the variance estimators as positivity worsens, on every core.

    Args:
        designs: "point" for one time point, "longitudinal" for three.
        beta_p: The positivity parameter. By default −2 to 1 for "point" and −2 to 0 otherwise.
        effects: The treatment's coefficient, the paper's βψ.
        n: The rows of a data set.
        replicates: The data sets for each combination.
        draws: The targeting bootstrap's draws for each data set. The paper has 1,000.
        seed: Fixes the data and the draws.

    Returns:
        A row for each design, βp, effect, estimator and variance kind: the `truth`, `bias`,
        `monte_carlo_variance`, `mean_variance`, the `coverage` of 95% intervals, `type_1_error` or
        `power`, Monte Carlo errors, and how many replicates `failed` and were left out.
    """
    for option, value, least in (("n", n, 50), ("replicates", replicates, 2), ("draws", draws, 2)):
        check_count(option, value, least)
    check_count("seed", seed, least=0)
    designs = [designs] if isinstance(designs, str) else list(designs)
    for design in designs or [""]:
        check_choice("design", design, TIMES)
    cells = [
        (design, positivity, effect)
        for design in designs
        for positivity in _numbers("beta_p", BETA_P[design] if beta_p is None else beta_p)
        for effect in _numbers("effects", effects)
    ]
    # Batches of one size share their compiled programs.
    size = min(_BATCH, replicates)
    jobs = [(*cell, range(at, at + size)) for cell in cells for at in range(0, replicates, size)]
    parts = []
    pool = ThreadPoolExecutor(usable_cores())
    try:
        with progress_bar(len(jobs) * size, "positivity", "replicate") as bar:
            work = partial(estimate_batch, n=n, draws=draws, seed=seed)
            for part in pool.map(work, *zip(*jobs, strict=True)):
                parts.append(part)
                bar.update(size)
    finally:
        pool.shutdown(cancel_futures=True)
    results = np.split(np.concatenate(parts), len(cells))
    rows = (_summaries(*cell, x[:replicates]) for cell, x in zip(cells, results, strict=True))
    return pd.DataFrame([row for cell in rows for row in cell])
