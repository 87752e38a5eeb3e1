"""The nonparametric bootstrap, as one batch of weights."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxmest.data.sampling import Sampling
from jaxmest.engine.dispatch import chunk_size, dispatch
from jaxmest.engine.replicates import fit_reweighted
from jaxmest.engine.rows import Rows, bucket
from jaxmest.engine.verdict import Status
from jaxmest.errors import ConvergenceError, DataError, check_choice, check_count, warn
from jaxmest.inference.problem import Estimate, to_host
from jaxmest.inference.variance import Variance
from jaxmest.progress import progress_bar
from jaxmest.runtime import using_jax


def _units(sampling: Sampling) -> tuple[np.ndarray, np.ndarray]:
    """Each row's unit, and how many exchangeable observations each unit stands for."""
    if len(sampling.clusters) > 1:
        raise DataError(
            "The bootstrap resamples whole clusters, which two-way clusters do not have. "
            'Use "sandwich" or "cr1", or cluster by one way.'
        )
    if sampling.clusters:
        codes = sampling.clusters[0]
        return codes, (np.bincount(codes, sampling.weight) > 0).astype(int)
    return np.arange(len(sampling.weight)), sampling.counts.astype(int)


def _multipliers(sizes: np.ndarray, slots: int, seed: int, draws: np.ndarray) -> np.ndarray:
    """For each draw, the factor on each unit's weight. A draw depends on its own number alone."""
    present, total = np.flatnonzero(sizes), int(sizes.sum())
    multipliers = np.zeros((len(draws), slots))
    for row, draw in zip(multipliers, draws, strict=True):
        rng = np.random.default_rng([seed, draw])
        if total == len(present):
            row[present] = np.bincount(rng.integers(total, size=total), minlength=total)
        else:
            row[present] = rng.multinomial(total, sizes[present] / total) / sizes[present]
    return multipliers


def _whole(rows: Rows) -> Rows:
    """Rows for every device to hold in full, since it is the draws that are divided."""
    return rows if rows.mesh is None else replace(jax.tree.map(to_host, rows), mesh=None)


def bootstrap(
    estimate: Estimate, *, draws: int = 1000, seed: int = 0, interval: str = "wald"
) -> Variance:
    """Resample rows, or clusters if there are any, and solve again from the estimate.

    Args:
        estimate: The full-sample fit.
        draws: How many resamples.
        seed: Seeds the resampling.
        interval: "wald" for estimate ± z × SE, or "percentile".
    """
    check_count("draws", draws, least=2)
    check_count("seed", seed, least=0)
    check_choice("interval", interval, ("wald", "percentile"))
    problem = estimate.problem
    units, sizes = _units(problem.sampling)
    with using_jax():
        rows = _whole(problem.rows.with_column(units.astype(np.int32)))

    def program(chunk: np.ndarray, mesh: Any) -> Any:
        counts = _multipliers(sizes, bucket(len(sizes)), seed, chunk)
        return fit_reweighted(rows, problem.model, estimate.solution.theta, counts, mesh=mesh)

    size = chunk_size(draws, rows.weight.size, problem.model.structure.row_width)
    with progress_bar(draws, "bootstrap") as bar:
        finished = dispatch(program, np.arange(draws), size, jax.devices(), on_progress=bar.update)
    thetas, statuses = finished.results
    has_root = statuses == Status.CONVERGED
    thetas = np.where(has_root[:, None], thetas @ problem.basis.parameters.T, np.nan)
    notes: tuple[str, ...] = ()
    if not has_root.all():
        notes = (
            f"{(~has_root).sum():,} of {draws:,} bootstrap draws have no estimate and are left "
            "out; a rare category that a draw misses or separates is the usual cause.",
        )
        if has_root.sum() < max(draws / 2, 2):
            raise ConvergenceError(f"{notes[0]} Simplify the model, or use the sandwich.")
        warn(notes[0])
    # Deviations from a draw keep a fixed parameter's variance at exactly zero.
    vcov = np.atleast_2d(np.cov(thetas[has_root] - thetas[has_root][0], rowvar=False))
    is_percentile = interval == "percentile"
    return Variance("bootstrap", vcov, draws=thetas, is_percentile=is_percentile, notes=notes)
