"""`sample_size`: the n at which an analysis has the power that is wanted."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.arguments import known_options
from jaxmest.errors import DataError, JaxmestError, check_choice, check_count, suggestion, warn
from jaxmest.inference.results.estimates import check_level
from jaxmest.simulation.analyses import as_analysis
from jaxmest.simulation.draws import Generator, Source
from jaxmest.simulation.intervals import Intervals, are_ratios
from jaxmest.simulation.on_device import Options
from jaxmest.simulation.overheard import every_warning
from jaxmest.simulation.run import check_replicates, run_study
from jaxmest.simulation.runner import AlwaysFailsError
from jaxmest.simulation.sample_size import SampleSize
from jaxmest.simulation.study import Record, Study
from jaxmest.studies.api import BATCHINGS

# An effect of fewer standard errors than this in the large draw cannot be told from none.
_CLEAR_EFFECT = 3.5
# A size is kept once its power is within this many Monte Carlo errors of the target.
_CLOSE = 1.5
_MOST_SIZES = 12


def _effect(record: Record, parameter: str) -> tuple[float, float]:
    """One fit's estimate, and how many standard errors it lies from no effect."""
    if parameter not in record.names:
        hint = suggestion(parameter, record.names)
        raise DataError(f"The estimator has no parameter {parameter!r}. {hint}")
    at = record.names.index(parameter)
    estimate, se = record.theta[0, at], record.se[0, at]
    if not se > 0 or not np.isfinite(estimate):
        raise DataError(
            f"In the large draw {parameter!r} is {estimate:.4g} with a standard error of {se:.4g}, "
            "so it cannot be tested. Fit one large data set to see why."
        )
    if record.intervals is not None and are_ratios(estimate, Intervals(*record.intervals[0, at])):
        return float(estimate), float(abs(np.log(estimate)) * estimate / se)
    return float(estimate), float(abs(estimate) / se)


def _search(
    power_at: Callable[[int], float],
    first: float,
    sizes: range,
    target: float,
    alpha: float,
    slack: float,
) -> int | None:
    """A size whose power is near the target, or else the least that was seen to pass it."""
    from scipy.special import ndtri

    low, high, guess = 0, len(sizes) - 1, first
    enough = None
    for _ in range(_MOST_SIZES):
        at = int(np.clip(math.ceil((guess - sizes.start) / sizes.step), low, high))
        power = power_at(sizes[at])
        if abs(power - target) <= slack:
            return sizes[at]
        if power > target:
            high, enough = at - 1, sizes[at]
        else:
            low = at + 1
        if low > high:
            break
        # The test statistic grows as the root of n.
        wanted, found = ndtri([target, np.clip(power, 1e-3, 1 - 1e-3)]) + ndtri(1 - alpha / 2)
        guess = sizes[at] * np.clip(wanted / max(found, 1e-3), 0.5, 2) ** 2
    return enough


@known_options
def sample_size(
    generate: Generator,
    estimator: Any,
    *,
    parameter: str,
    power: float = 0.8,
    alpha: float = 0.05,
    random: str = "jax",
    replicates: int = 4000,
    seed: int = 0,
    pilot: int = 500_000,
    min_n: int = 20,
    max_n: int = 100_000,
    multiple_of: int = 2,
    progress: bool | None = None,
) -> SampleSize:
    """The number of rows at which a two-sided test of no effect has the power that is wanted.

    One large draw gives the effect δ and the standard error σ/√n, and so a first size of (z₁₋ₐ/₂ +
    z_power)² σ²/δ². Simulation then confirms that size, or moves it until its power is within 1.5
    Monte Carlo errors of the target. No effect means zero, or for a ratio one. A fit that fails
    does not reject. A biased estimator, or a sandwich that is too small, also rejects often, so
    simulate the null at that size too.

    Args:
        generate: `generate(rng, n)`, as for `simulate`, with the effect to be detected built in.
        estimator: Any one estimator that `simulate` takes.
        parameter: The row of its summary that is tested.
        power: The chance of rejecting that is wanted.
        alpha: The size of the test.
        random: "numpy" or "jax": what `rng` is, as for `simulate`.
        replicates: How many data sets are simulated of each size, at least 50. The default leaves n
            uncertain by about 3%.
        seed: Seeds the random numbers.
        pilot: The rows in the large draw. Use fewer for a slow estimator.
        min_n, max_n: The least and the greatest size to consider.
        multiple_of: Every size is a multiple of this, such as the rows in a cluster or a block.
        progress: Whether to show a bar on standard error once a run proves long. By default only
            on a terminal or in a notebook.

    Returns:
        A `SampleSize`: the rows `n` of all arms together, with its `power` and `power_mcse`.

    Raises:
        DataError: The large draw's effect is within 3.5 standard errors of none, or the power needs
            more than `max_n` rows.

    Example:
        >>> from functools import partial
        >>> def trial(rng, n):
        ...     a = np.arange(n) % 2
        ...     return {"a": a, "y": rng.normal(0.5 * a)}
        >>> ols = partial(jm.glm, formula="y ~ a")
        >>> jm.sample_size(trial, ols, parameter="a", random="numpy", replicates=500).n
        128

    References:
        Arnold, Hogan, Colford and Hubbard (2011), BMC Medical Research Methodology.
        https://doi.org/10.1186/1471-2288-11-94
    """
    from scipy.special import ndtri

    check_level(power, "power", 0.8)
    check_level(alpha, "alpha", 0.05)
    if power <= alpha:
        raise DataError(f"power={power} must be above alpha={alpha}, which no effect already has.")
    check_choice("random", random, ("jax", "numpy"))
    check_replicates(replicates, least=50)
    check_count("seed", seed, least=0)
    counts = {"pilot": pilot, "min_n": min_n, "max_n": max_n, "multiple_of": multiple_of}
    for option, count in counts.items():
        check_count(option, count)
    pilot, least = (math.ceil(count / multiple_of) * multiple_of for count in (pilot, min_n))
    if not (sizes := range(least, max_n + 1, multiple_of)):
        raise DataError(f"No multiple of {multiple_of} lies from min_n={min_n} to max_n={max_n}.")

    options = Options(replicates)
    analysis = as_analysis("given", estimator, options, BATCHINGS)
    (draw,) = Source(generate, random, seed, pilot, None, {}).draws([0])
    with every_warning():
        try:
            record = analysis.fit_alone(draw)
        except JaxmestError as error:
            raise DataError(f"The estimator failed on {pilot:,} rows: {error}") from error
    del draw
    effect, z = _effect(record, parameter)
    found = f"{parameter!r} is {effect:.4g} in a draw of {pilot:,} rows"
    if z < _CLEAR_EFFECT:
        raise DataError(
            f"There is no effect to detect, or too small a one to find: {found}, which is only "
            f"{z:.1f} standard errors from no effect. Build the effect into generate, or if it is "
            "that small, raise pilot and max_n."
        )
    first = float(pilot * ((ndtri(1 - alpha / 2) + ndtri(power)) / z) ** 2)
    remedy = "Raise max_n, or plan for a larger effect or less power."
    # Give up at once only if an effect two standard errors larger would need too many rows too.
    if first * (1 - 2 / z) ** 2 > max_n:
        raise DataError(
            f"A power of {power:g} is out of reach: {found}, so it needs about {first:,.0f}, and "
            f"max_n is {max_n:,}. {remedy}"
        )

    powers: dict[int, float] = {}
    studies: dict[int, tuple[Study, list[Warning]]] = {}

    def power_at(n: int) -> float:
        powers[n] = 0.0
        with every_warning() as caught:
            try:
                study = run_study(
                    generate, {"estimator": analysis}, options, n, seed, random, progress
                )
            except AlwaysFailsError:
                return 0.0
        if study.interrupted:
            raise KeyboardInterrupt
        studies[n] = study, caught
        if parameter in (record := study._records["estimator"]).names:
            powers[n] = record.power(record.names.index(parameter), alpha)
        return powers[n]

    def mcse(share: Any) -> Any:
        return np.sqrt(share * (1 - share) / replicates)

    n = _search(power_at, first, sizes, power, alpha, _CLOSE * mcse(power))
    if n is None or n not in studies:
        raise DataError(
            f"A power of {power:g} is out of reach: it is {powers[max(powers)]:.2f} at "
            f"n = {max(powers):,}, counting failed fits as misses, and max_n is {max_n:,}. {remedy}"
        )
    study, caught = studies[n]
    for warning in caught:
        warn(str(warning), type(warning))
    tried = pd.Series(powers, name="power").rename_axis("n").sort_index().to_frame()
    return SampleSize(
        n=n,
        power=powers[n],
        power_mcse=float(mcse(powers[n])),
        n_large_sample=first,
        effect=effect,
        parameter=parameter,
        target=power,
        alpha=alpha,
        tried=tried.assign(power_mcse=mcse(tried["power"])),
        study=study,
    )
