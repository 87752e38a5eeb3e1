"""The simulations in section 5 of Tran, Petersen, Schwab and van der Laan, Robust variance
estimation and inference for causal effect estimation.

The effect is the risk under treatment at every time less the risk under none. Treatment stays on
once it starts, and follow-up ends at the event. A larger βp makes positivity worse. The paper does
not give its working models; here they have the terms of the true ones.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxmest.arguments import known_options
from jaxmest.causal.core import pipeline
from jaxmest.causal.core.nuisance import Features
from jaxmest.causal.core.variances import CAUSAL_KINDS, convex_combination, retargeted_variance
from jaxmest.causal.longitudinal.cohort import Cohort, Decision, FollowUp, with_followers
from jaxmest.data.sampling import Sampling
from jaxmest.equations.causal.regimen_effects import RegimenMeans
from jaxmest.errors import DataError, JaxmestError, check_choice, check_count, collected_warnings
from jaxmest.inference.results.estimates import critical_value
from jaxmest.inference.variance.kinds import variance_of
from jaxmest.simulation.run import check_replicates
from jaxmest.studies.workers import in_batches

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

_TERMS = ("Intercept", "W1", "W2", "L1", "L2", "L1:L2")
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


def _cohort(waves: Sequence[Wave], estimator: str) -> Cohort:
    """A data set as the pipeline takes it, with the terms of the true models."""
    n, follow_up, decisions, outcomes = len(waves[0].event), [], [], []
    at_risk, regimens = np.ones(n, dtype=bool), np.broadcast_to([[True], [False]], (2, n))
    for time, (terms, treated, _, event) in enumerate(waves):
        is_last = time == len(waves) - 1
        follow_up.append(FollowUp(at_risk, at_risk, None if is_last else at_risk & event))
        decisions.append([Decision("propensity", f"A_{time}", treated, Features.of(_TERMS, terms))])
        designs = (np.column_stack([terms, a]) for a in (treated, *regimens))
        outcomes.append(Features.of((*_TERMS, "A"), *designs))
        at_risk = at_risk & ~event
    treated_by_time, assigned = [wave.treated for wave in waves], np.stack([regimens] * len(waves))
    periods = with_followers(follow_up, treated_by_time, assigned)
    if not periods[-1].follows.any(axis=1).all():
        raise DataError("Nobody follows one of the regimens.")
    return Cohort.of(
        periods,
        decisions,
        outcomes,
        1.0 * (waves[-1].event & periods[-1].at_risk),
        Sampling(np.full(n, 1 / n)),
        RegimenMeans(("always", "never")),
        stays_on=True,
        estimator=estimator,
        propensity_bounds=BOUNDS,
    )


def _estimates(waves: Sequence[Wave], draws: int, seeds: Sequence[int]) -> np.ndarray:
    fits = {x: pipeline.estimate(_cohort(waves, x)) for x in ("tmle", "aipw")}
    variances = {
        (estimator, kind): variance_of(solved, kind, CAUSAL_KINDS).vcov[-1, -1]
        for estimator, solved in fits.items()
        for kind in ("influence", "robust")
    }
    variances["tmle", "convex"] = convex_combination(
        variances["tmle", "influence"], variances["tmle", "robust"]
    )
    # AIPW's regressions are the untargeted ones. One draw without a root fails the replicate, so
    # that none is left out unseen.
    resampled = retargeted_variance(fits["tmle"], fits["aipw"], draws, seeds, None)
    variances["tmle", "targeting-bootstrap"] = np.nan if resampled.notes else resampled.vcov[-1, -1]
    return np.array([(fits[x].theta[-1], variances[x, kind]) for x, kind in METHODS])


def estimate_batch(
    design: str, beta_p: float, effect: float, numbers: range, n: int, draws: int, seed: int
) -> np.ndarray:
    """For these replicates and each of `METHODS`, the estimate and its variance; else NaN."""
    results = np.full((len(numbers), len(METHODS), 2), np.nan)
    for result, number in zip(results, numbers, strict=True):
        with collected_warnings(), suppress(JaxmestError):  # poor positivity is the point here
            result[:] = _estimates(
                _sample(design, n, beta_p, effect, seed, number), draws, [seed, number, 1]
            )
    return results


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


@known_options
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

    This is section 5 of the paper, with the cumulative probability floored at 0.001.

    Args:
        designs: "point" for one time point, "longitudinal" for three.
        beta_p: The positivity parameter, where larger is worse. By default −2 to 1 for "point", and
            −2 to 0 otherwise.
        effects: The treatment's coefficient, the paper's βψ.
        n: The rows of a data set.
        replicates: The data sets for each combination.
        draws: The targeting bootstrap's draws for each data set. The paper has 1,000.
        seed: Fixes the data and the draws.

    Returns:
        A data frame with a row for each design, βp, effect, estimator and variance kind: the
        `truth`, `bias`, `monte_carlo_variance`, `mean_variance`, the `coverage` of 95% intervals,
        `type_1_error` or `power`, Monte Carlo errors, and how many replicates `failed` and were
        left out.

    Example:
        >>> from jaxmest.studies import positivity
        >>> table = positivity.run(designs=["point"], beta_p=[0], effects=[0], replicates=5)
        >>> tmle = table[table["estimator"] == "tmle"].set_index("variance")
        >>> tmle.loc[["influence", "robust"], "mean_variance"].round(3).tolist()
        [0.004, 0.019]

    References:
        Tran, Petersen, Schwab and van der Laan (2018), Robust variance estimation and inference for
        causal effect estimation. https://arxiv.org/abs/1810.03030
    """
    check_count("n", n, least=50)
    check_replicates(replicates, least=2)
    check_count("draws", draws, least=2)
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
    work = partial(estimate_batch, n=n, draws=draws, seed=seed)
    results = in_batches(work, cells, replicates, "positivity")
    rows = (_summaries(*cell, x) for cell, x in zip(cells, results, strict=True))
    return pd.DataFrame([row for cell in rows for row in cell])
