"""The nonparametric bootstrap, as one batch of weights."""

from dataclasses import replace

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmest.engine import kernel
from jaxmest.engine.choice import either_way
from jaxmest.engine.devices import default_devices
from jaxmest.engine.dispatch import chunk_size, dispatch
from jaxmest.engine.flat_results import FlatResults
from jaxmest.engine.replicates import fit_draw, fit_reweighted, work_of_draws
from jaxmest.engine.rows import Rows, bucket, close_bucket
from jaxmest.engine.verdict import Status
from jaxmest.engine.whole_sample import is_of_sample
from jaxmest.errors import ConvergenceError, DataError, check_choice, check_count, listed, warn
from jaxmest.inference.limits import with_ridge
from jaxmest.inference.problem import Problem, SolvedProblem, to_host
from jaxmest.inference.variance import Variance
from jaxmest.progress import progress_bar
from jaxmest.runtime import using_jax

MAX_DRAWS = 1_000_000
_HARMLESS_SHARE = 0.01


def check_draws(draws: int, chunk: int | None = None) -> None:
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


def _whole(rows: Rows) -> Rows:
    """Rows for every device to hold in full, since it is the draws that are divided."""
    return rows if rows.mesh is None else replace(jax.tree.map(to_host, rows), mesh=None)


def _trimmed(rows: Rows, n: int) -> Rows:
    """A lone chunk of `n` rows without most of its padding, which every draw would pay for."""
    if len(rows.weight) > 1 or rows.mesh is not None:
        return rows
    return jax.tree.map(lambda x: np.asarray(x)[:, : close_bucket(n)] if x.ndim else x, rows)


def _refit(
    problem: Problem,
    start: np.ndarray,
    numbers: np.ndarray,
    seed: int,
    chunk: int | None,
    pulls: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Some draws' estimates, NaN where there is no root, and how far `pulls` on ψ move them."""
    sampling, to_user = problem.sampling, problem.basis.parameters
    with using_jax():
        rows = problem.rows.with_column(sampling.units.astype(np.int32))
    if not is_of_sample(problem.model):
        rows = _trimmed(rows, len(sampling.weight))
    count, whole, model = int(sampling.units.max()) + 1, _whole(rows), problem.model

    def counts(part: np.ndarray) -> np.ndarray:
        multipliers = np.zeros((len(part), bucket(count)))
        for row, number in zip(multipliers, part, strict=True):
            # A draw depends on its own number alone, however the draws are divided.
            row[:count] = sampling.resample(np.random.default_rng([seed, number]), 1)[0]
        return multipliers

    def interpreted() -> tuple[np.ndarray, ...]:
        found = []
        for part in numbers[:, None]:
            found.append(fit_draw(rows, model, start, counts(part)[0], pulls, on_host=True))
            bar.update(1)
        return jax.tree.map(lambda *values: np.array(values), *found)

    def program(part: np.ndarray, mesh: Mesh | None) -> FlatResults:
        is_long = len(numbers) * len(sampling.weight) >= kernel.LONG_BOOTSTRAP
        return fit_reweighted(whole, model, start, counts(part), pulls, mesh=mesh, is_long=is_long)

    def compiled() -> tuple[np.ndarray, ...]:
        devices = default_devices() if rows.mesh is None else list(rows.mesh.devices.flat)
        width = model.structure.row_width
        size = chunk_size(len(numbers), rows.weight.size, width, devices=devices, chunk=chunk)
        return dispatch(program, numbers, size, devices, on_progress=bar.update).results

    # Processes share the draws, so none may choose for itself.
    jit = True if problem.jit is None and jax.process_count() > 1 else problem.jit
    with progress_bar(len(numbers), "bootstrap") as bar, using_jax():
        work = work_of_draws(rows, model, len(numbers))
        thetas, statuses, moves = either_way(work, jit, interpreted, compiled)
    thetas = np.where((statuses == Status.CONVERGED)[:, None], thetas @ to_user.T, np.nan)
    return thetas, moves if pulls is None else to_user @ moves


def _rescued(
    solved: SolvedProblem, numbers: np.ndarray, seed: int, chunk: int | None
) -> np.ndarray:
    """Draws that separate or lack a level, at their limit. What they do not determine is NaN."""
    problem, solution = solved.problem, solved.solution
    limited = with_ridge(problem, problem.nuisances | problem.designs)
    # Where the data say nothing, moving the ridge's centre by a standard error moves the estimate.
    errors = np.sqrt(np.abs(np.diag(solution.vcov)))
    signs = np.random.default_rng(0).normal(size=(len(errors), 2))
    pulls = signs * (limited.model.ridge * errors)[:, None]
    thetas, moves = _refit(limited, solution.theta, numbers, seed, chunk, pulls)
    to_user = problem.basis.parameters
    tolerated = 1e-3 * np.sqrt(np.abs((to_user @ solution.vcov * to_user).sum(axis=1)))
    if solved.diverging:
        # A risk at its limit of zero has no standard error to go by, and nor has what diverges.
        tolerated += 1e-7
        tolerated[list(solved.diverging)] = np.inf
    thetas[np.abs(moves).max(axis=2) > tolerated + 1e-12 * np.abs(solved.theta)] = np.nan
    if problem.nuisances:
        thetas[np.isnan(thetas[:, solved.reported]).any(axis=1)] = np.nan
    return thetas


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
    check_draws(draws, chunk)
    check_count("seed", seed, least=0)
    check_choice("interval", interval, ("wald", "percentile"))
    problem = solved.problem
    thetas = _refit(problem, solved.solution.theta, np.arange(draws), seed, chunk)[0]
    failed = np.flatnonzero(np.isnan(thetas).all(axis=1))
    if len(failed) and (problem.nuisances or problem.designs):
        thetas[failed] = _rescued(solved, failed, seed, chunk)
    has_root = ~np.isnan(thetas).all(axis=1)
    cause = "A rare category that a draw misses or separates is the usual cause."
    notes = failure_notes(has_root, f"{cause} Simplify the model, or keep the default variance.")
    gaps = np.isnan(thetas[has_root][:, solved.reported]).sum(axis=0)
    if gaps.any():
        names = np.array(problem.names, dtype=object)[solved.reported][gaps > 0]
        notes += (_left_out(gaps.max(), draws, f" of {listed(names)}"),)
        warn(f"{notes[-1]} {cause} The other estimates use every draw.")
    is_percentile = interval == "percentile"
    vcov = _covariance(thetas[has_root])
    return Variance("bootstrap", vcov, draws=thetas, is_percentile=is_percentile, notes=notes)
