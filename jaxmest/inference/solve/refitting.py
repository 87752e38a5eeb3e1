"""Solve a problem again from its root, with other weights or with some parameters held.

Models that were fitted outside the stack, as by learners, stay as they are.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmest.engine.programs.replicates import fit_draw, fit_reweighted, work_of_draws
from jaxmest.engine.rows import Rows, bucket, close_bucket
from jaxmest.engine.rows.choice import interpret_or_compile
from jaxmest.engine.rows.dispatch import chunk_size, dispatch
from jaxmest.engine.runtime import kernel
from jaxmest.engine.runtime.devices import default_devices
from jaxmest.engine.runtime.flat_results import FlatResults
from jaxmest.engine.solve.verdict import Status
from jaxmest.engine.sources.whole_sample import is_whole_sample
from jaxmest.engine.structure.basis import Basis
from jaxmest.errors import DataError
from jaxmest.inference.solve.limits import with_ridge
from jaxmest.inference.solve.problem import Problem, SolvedProblem, to_host
from jaxmest.inference.solve.solving import solve_problem
from jaxmest.progress import progress_bar
from jaxmest.runtime import using_jax

# From a refit's number, the factor on the weight of each unit: a cluster, or else a row.
Weights = Callable[[int], np.ndarray]


def _holding(problem: Problem, fixed: Mapping[int, float]) -> Problem:
    held, basis = list(fixed), problem.basis
    is_changed = np.logical_or(*(x != np.eye(len(x)) for x in (basis.parameters, basis.equations)))
    mixed = np.flatnonzero(is_changed.any(axis=0) | is_changed.any(axis=1))
    if np.isin(held, mixed).any():
        # Only in the user's own coordinates is a parameter one entry, with an equation of its own.
        if is_whole_sample(problem.model):
            raise DataError(
                "A formula's coefficient cannot be held in equations of the whole sample."
            )
        undone = Basis(np.linalg.inv(basis.parameters), np.linalg.inv(basis.equations))
        problem = problem.rebased(undone, mixed)
    traced, start = problem.traced, problem.start.copy()
    start[held] = list(fixed.values())
    efficient = traced.efficient and traced.efficient.holding(held)
    traced = replace(traced, model=traced.model.holding(held), efficient=efficient)
    return replace(problem, traced=traced, start=start)


def refit(
    solved: SolvedProblem,
    *,
    weights: np.ndarray | None = None,
    fixed: Mapping[int, float] | None = None,
) -> SolvedProblem:
    """One new root with its sandwich, or the error of a fit that has none.

    Args:
        weights: The factor on each row's weight.
        fixed: By position in θ, the values to hold. The equations of these are dropped.
    """
    problem = replace(solved.problem, start=solved.solution.theta)
    with using_jax():
        problem = problem if weights is None else problem.among(weights)
        return solve_problem(_holding(problem, fixed) if fixed else problem)


def refit_many(
    solved: SolvedProblem, weights: Weights, count: int, chunk: int | None = None
) -> np.ndarray:
    """The roots alone of `count` refits, as one batch, with NaN for what one does not determine.

    A refit that separates a working model or lacks a level is taken to its limit. Parameters that
    `refit` has held stay held. A device takes at most `chunk` refits at a time.
    """
    problem = solved.problem
    thetas = _roots(problem, solved.solution.theta, weights, np.arange(count), chunk)[0]
    failed = np.flatnonzero(np.isnan(thetas).all(axis=1))
    if len(failed) and (problem.nuisances or problem.designs):
        thetas[failed] = _limits(solved, weights, failed, chunk)
    return thetas


def _whole(rows: Rows) -> Rows:
    """Rows for every device to hold in full, since it is the draws that are divided."""
    return rows if rows.mesh is None else replace(jax.tree.map(to_host, rows), mesh=None)


def _trimmed(rows: Rows, n: int) -> Rows:
    """A lone chunk of `n` rows without most of its padding, which every draw would pay for."""
    if len(rows.weight) > 1 or rows.mesh is not None:
        return rows
    return jax.tree.map(lambda x: np.asarray(x)[:, : close_bucket(n)] if x.ndim else x, rows)


def _roots(
    problem: Problem,
    start: np.ndarray,
    weights: Weights,
    numbers: np.ndarray,
    chunk: int | None,
    tangents: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Some refits' estimates, NaN without a root, and their derivatives along `tangents` of ψ."""
    sampling, to_user = problem.sampling, problem.basis.parameters
    with using_jax():
        rows = problem.rows.with_column(sampling.units.astype(np.int32))
    if not is_whole_sample(problem.model):
        rows = _trimmed(rows, len(sampling.weight))
    count, whole, model = int(sampling.units.max()) + 1, _whole(rows), problem.model

    def counts(part: np.ndarray) -> np.ndarray:
        multipliers = np.zeros((len(part), bucket(count)))
        for row, number in zip(multipliers, part, strict=True):
            row[:count] = weights(number)
        return multipliers

    def interpreted() -> tuple[np.ndarray, ...]:
        found = []
        for part in numbers[:, None]:
            found.append(fit_draw(rows, model, start, counts(part)[0], tangents, on_host=True))
            bar.update(1)
        return jax.tree.map(lambda *values: np.array(values), *found)

    def program(part: np.ndarray, mesh: Mesh | None) -> FlatResults:
        is_long = len(numbers) * len(sampling.weight) >= kernel.LONG_BOOTSTRAP
        return fit_reweighted(
            whole, model, start, counts(part), tangents, mesh=mesh, is_long=is_long
        )

    def compiled() -> tuple[np.ndarray, ...]:
        devices = default_devices() if rows.mesh is None else list(rows.mesh.devices.flat)
        width = model.structure.row_width
        size = chunk_size(len(numbers), rows.weight.size, width, devices=devices, chunk=chunk)
        return dispatch(program, numbers, size, devices, on_progress=bar.update).results

    # Processes share the draws, so none may choose for itself.
    jit = True if problem.jit is None and jax.process_count() > 1 else problem.jit
    with progress_bar(len(numbers), "bootstrap") as bar, using_jax():
        work = work_of_draws(rows, model, len(numbers))
        thetas, statuses, shifts = interpret_or_compile(work, jit, interpreted, compiled)
    thetas = np.where((statuses == Status.CONVERGED)[:, None], thetas @ to_user.T, np.nan)
    return thetas, shifts if tangents is None else to_user @ shifts


def _limits(
    solved: SolvedProblem, weights: Weights, numbers: np.ndarray, chunk: int | None
) -> np.ndarray:
    """Refits that separate or lack a level, at their limit. What they do not determine is NaN."""
    problem, solution = solved.problem, solved.solution
    limited = with_ridge(problem, problem.nuisances | problem.designs)
    # To find the estimates that the data do not determine, shift the ridge's centre by about a
    # standard error: only those estimates follow it.
    errors = np.sqrt(np.abs(np.diag(solution.vcov)))
    signs = np.random.default_rng(0).normal(size=(len(errors), 2))
    tangents = signs * (limited.model.ridge * errors)[:, None]
    thetas, shifts = _roots(limited, solution.theta, weights, numbers, chunk, tangents)
    to_user = problem.basis.parameters
    tolerated = 1e-3 * np.sqrt(np.abs((to_user @ solution.vcov * to_user).sum(axis=1)))
    if solved.diverging:
        # A risk of zero has no standard error to set a tolerance by, so give it an absolute one.
        # Diverging coefficients are exempt.
        tolerated += 1e-7
        tolerated[list(solved.diverging)] = np.inf
    thetas[np.abs(shifts).max(axis=2) > tolerated + 1e-12 * np.abs(solved.theta)] = np.nan
    if problem.nuisances:
        thetas[np.isnan(thetas[:, solved.reported]).any(axis=1)] = np.nan
    return thetas
