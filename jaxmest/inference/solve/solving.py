"""Solve one problem: the fast program first, then remedies for whichever block failed.

The remedies are a ridge for a nuisance that runs off to infinity, new coordinates for nearly
collinear columns, and the slower searches of `engine.fallback`. If none helps, `diagnosis` words
the error.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np

from jaxmest.engine import programs
from jaxmest.engine.rows.cores import on_rows
from jaxmest.engine.solve.solution import MAX_ITERATIONS, Solution
from jaxmest.engine.solve.verdict import Status
from jaxmest.engine.sources.whole_sample import is_whole_sample
from jaxmest.engine.structure.basis import whitening
from jaxmest.engine.structure.model import Block
from jaxmest.errors import check_count
from jaxmest.inference.solve.diagnosis import Failure, check_equation, ending_at
from jaxmest.inference.solve.limits import diverging, has_ridge, may_diverge, with_ridge
from jaxmest.inference.solve.problem import Problem, SolvedProblem
from jaxmest.progress import Passes

# Limits on a block's variance inflation. Above the first, the sandwich has lost half its digits to
# rounding, and above the second all of them.
_ILL_CONDITIONED = 1e8
_NUMERICALLY_SINGULAR = 3e14
# A large fit starts from the root of a sixteenth of its chunks.
_WARM_UP_SHARE, _WARM_UP_CHUNKS = 16, 4
_ROWS_WORTH_WATCHING = 2**15
# A caller's own remedy sees each attempt, and gives a problem to solve in its place, or None.
Remedy = Callable[[Problem, Solution], Problem | None]


def _run(
    problem: Problem, start: np.ndarray, max_iterations: int, fallback: frozenset[int]
) -> Solution:
    rows, model = problem.rows, problem.model
    found = programs.fit(rows, model, start, max_iterations, fallback, jit=problem.jit)
    return Solution(*map(np.asarray, found))


def _first_attempt(problem: Problem, max_iterations: int) -> Solution:
    """Newton's method alone. With many rows, it first tries the root of a few as a start."""
    rows, no_fallback = problem.rows, frozenset[int]()
    chunks = rows.used // _WARM_UP_SHARE
    if chunks >= _WARM_UP_CHUNKS and not is_whole_sample(problem.model):
        sample = replace(problem, rows=replace(rows, used=np.int32(chunks)))
        rough = _run(sample, problem.start, min(max_iterations, 30), no_fallback)
        if rough.status == Status.CONVERGED:
            solution = _run(problem, rough.theta, max_iterations, no_fallback)
            if solution.status == Status.CONVERGED:
                return solution
    return _run(problem, problem.start, max_iterations, no_fallback)


def _has_failed(solution: Solution, block: Block) -> bool:
    return bool(solution.statuses[block.positions].any())


def _is_sound(problem: Problem, solution: Solution, block: Block) -> bool:
    # With a ridge for infinite estimates, a nearly singular bread is expected.
    is_steady = solution.inflation[block.positions].max() < _ILL_CONDITIONED
    return not _has_failed(solution, block) and (is_steady or has_ridge(problem, block))


def _whitened(problem: Problem, solution: Solution, block: Block) -> Problem | None:
    """The problem in coordinates that cure near collinearity, unless the collinearity is exact."""
    own = block.positions
    if not _ILL_CONDITIONED <= solution.inflation[own].max() < _NUMERICALLY_SINGULAR:
        return None
    if is_whole_sample(problem.model):  # the cure is to transform each row before the sum
        return None
    inner = whitening(solution.bread, own)
    rebased = problem.rebased(inner, own)
    bread = rebased.assess(inner.internal(solution.theta)).bread[np.ix_(own, own)]
    # The bread is now the identity, unless its smallest part had been rounding error.
    return rebased if np.abs(bread - np.eye(len(own))).max() < 0.5 else None


def solve_problem(
    problem: Problem, max_iterations: int = MAX_ITERATIONS, remedy: Remedy | None = None
) -> SolvedProblem:
    """The root and its sandwich, or an error that says why there is none."""
    if problem.rows.weight.size < _ROWS_WORTH_WATCHING:
        return _solve_problem(problem, max_iterations, remedy)
    with closing(Passes()) as passes:
        token = on_rows.set(passes.add)
        try:
            return _solve_problem(problem, max_iterations, remedy)
        finally:
            on_rows.reset(token)


def _solve_problem(problem: Problem, max_iterations: int, remedy: Remedy | None) -> SolvedProblem:
    check_count("max_iterations", max_iterations)
    check_equation(problem.traced)
    solution = _first_attempt(problem, max_iterations)
    # Blocks are known by their first parameter, which new coordinates leave in place.
    rebased: set[int] = set()
    with_fallback: set[int] = set()
    while True:
        if remedy is not None and (mended := remedy(problem, solution)) is not None:
            return _solve_problem(mended, max_iterations, remedy)
        blocks = problem.model.structure.blocks
        block = next((x for x in blocks if not _is_sound(problem, solution, x)), None)
        if block is None:
            return SolvedProblem(problem, solution, diverging(problem, solution))
        key, has_failed = int(block.positions[0]), _has_failed(solution, block)
        if has_failed and may_diverge(problem, block):
            failed = [x for x in blocks if _has_failed(solution, x) and may_diverge(problem, x)]
            problem = with_ridge(problem, np.concatenate([x.positions for x in failed]))
        else:
            failure = Failure(problem, solution, block, max_iterations)
            may_rebase = key not in rebased and not has_ridge(problem, block)
            with ending_at(problem, solution.theta):
                if has_failed:
                    failure.raise_if_hopeless()
                if may_rebase and (better := _whitened(problem, solution, block)):
                    problem = better
                    rebased.add(key)
                elif key in with_fallback or not has_failed or failure.is_certainly_singular:
                    raise failure.error()
                else:
                    with_fallback.add(key)
        blocks = problem.model.structure.blocks
        fallback = frozenset(at for at, b in enumerate(blocks) if b.positions[0] in with_fallback)
        solution = _run(problem, problem.start, max_iterations, fallback)


def assess_problem(problem: Problem) -> SolvedProblem:
    """The sandwich at the problem's start, which is taken to be the root."""
    check_equation(problem.traced)
    solution = problem.assess(problem.start)
    for block in problem.model.structure.blocks:
        if better := _whitened(problem, solution, block):
            problem, solution = better, better.assess(better.start)
        if (worst := solution.statuses[block.positions].max()) > Status.NO_ROOT:
            failure = Failure(problem, solution, block, None)
            raise failure.not_finite() if worst == Status.NOT_FINITE else failure.not_identified()
    return SolvedProblem(problem, solution)
