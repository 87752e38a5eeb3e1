"""The nonparametric bootstrap, as one batch of weights."""

import numpy as np

from jaxmest.errors import ConvergenceError, DataError, check_choice, check_count, listed, warn
from jaxmest.inference.solve.problem import SolvedProblem
from jaxmest.inference.solve.refitting import refit_many
from jaxmest.inference.variance import Variance

MAX_DRAWS = 1_000_000
_HARMLESS_SHARE = 0.01


def check_draws(draws: int, seed: int, chunk: int | None) -> None:
    check_count("seed", seed, least=0)
    check_count("chunk", 1 if chunk is None else chunk)
    check_count("draws", draws, least=2)
    if draws > MAX_DRAWS:
        raise DataError(
            f"draws is limited to {MAX_DRAWS:,}, not {draws:,}. A few thousand will do."
        )


def _left_out(count: int, draws: int, what: str) -> str:
    note = f"{count:,} of {draws:,} bootstrap draws have no estimate{what} and are left out"
    if count > _HARMLESS_SHARE * draws:
        return f"{note}, so the interval is biased: such draws are not a random few."
    return f"{note}."


def failure_notes(has_root: np.ndarray, remedy: str) -> tuple[str, ...]:
    """Warn of the draws that failed, or refuse the bootstrap if most did."""
    if has_root.all():
        return ()
    note = _left_out(int((~has_root).sum()), len(has_root), "")
    if has_root.sum() < max(len(has_root) / 2, 2):
        raise ConvergenceError(f"{note} {remedy}")
    warn(f"{note} {remedy}")
    return (note,)


def _covariance(thetas: np.ndarray) -> np.ndarray:
    """Each variance is that of the draws that have the estimate."""
    is_found = ~np.isnan(thetas)
    counts = np.maximum(is_found.sum(axis=0), 2)
    # Deviations from a draw keep a fixed parameter's variance at exactly zero.
    first = np.take_along_axis(thetas, is_found.argmax(axis=0)[None], axis=0)
    deviations = np.where(is_found, thetas - first, 0)
    scaled = is_found * (deviations - deviations.sum(axis=0) / counts) / np.sqrt(counts - 1)
    return scaled.T @ scaled


def bootstrap(
    solved: SolvedProblem,
    *,
    draws: int = 1000,
    seed: int = 0,
    interval: str = "wald",
    chunk: int | None = None,
) -> Variance:
    """Resample rows, or clusters if there are any, and solve again from the estimate.

    Args:
        solved: The full-sample fit.
        draws: How many resamples.
        seed: Seeds the resampling.
        interval: "wald" for estimate ± z × SE, or "percentile".
        chunk: The most draws that a device takes at a time. By default, as many as suit it.
    """
    check_draws(draws, seed, chunk)
    check_choice("interval", interval, ("wald", "percentile"))
    sampling = solved.problem.sampling

    def counts(number: int) -> np.ndarray:
        # A draw depends on its own number alone, however the draws are divided.
        return sampling.resample(np.random.default_rng([seed, number]), 1)[0]

    thetas = refit_many(solved, counts, draws, chunk)
    has_root = ~np.isnan(thetas).all(axis=1)
    cause = "A rare category that a draw misses or separates is the usual cause."
    notes = failure_notes(has_root, f"{cause} Simplify the model, or keep the default variance.")
    gaps = np.isnan(thetas[has_root][:, solved.reported]).sum(axis=0)
    if gaps.any():
        names = np.array(solved.problem.names, dtype=object)[solved.reported][gaps > 0]
        notes += (_left_out(gaps.max(), draws, f" of {listed(names)}"),)
        warn(f"{notes[-1]} {cause} The other estimates use every draw.")
    is_percentile = interval == "percentile"
    vcov = _covariance(thetas[has_root])
    return Variance("bootstrap", vcov, draws=thetas, is_percentile=is_percentile, notes=notes)
