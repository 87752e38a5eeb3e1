"""The one policy for separation: a nuisance that runs off to infinity is taken to its limit.

Predictions have a limit even where coefficients do not, and it is what R's glm reports. A ridge
too small to move any other estimate stops the coefficients where the predictions have reached it.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jaxmest.engine.solve.solution import Solution
from jaxmest.engine.structure.model import Block
from jaxmest.inference.solve.problem import Problem

RIDGE = 1e-9


def has_ridge(problem: Problem, block: Block) -> bool:
    ridge = problem.model.ridge
    return ridge is not None and bool(ridge[block.positions].all())


def may_diverge(problem: Problem, block: Block) -> bool:
    """Whether a failed block is a nuisance to solve with a vanishing ridge, as if separated."""
    is_nuisance = problem.nuisances.issuperset(block.positions.tolist())
    return is_nuisance and not block.is_affine and not has_ridge(problem, block)


def with_ridge(problem: Problem, positions: Iterable[int]) -> Problem:
    traced, size = problem.traced, len(problem.start)
    ridge = np.zeros(size) if traced.model.ridge is None else traced.model.ridge.copy()
    ridge[list(positions)] = RIDGE
    efficient = None if traced.efficient is None else replace(traced.efficient, ridge=ridge)
    model = replace(traced.model, ridge=ridge)
    return replace(problem, traced=replace(traced, model=model, efficient=efficient))


def diverging(problem: Problem, solution: Solution) -> tuple[int, ...]:
    """The parameters that tend to infinity as the ridge penalty shrinks to zero."""
    found: list[int] = []
    for block in problem.model.structure.blocks:
        if has_ridge(problem, block):
            own = np.ix_(block.positions, block.positions)
            drift = solution.inverse_bread[own] @ (RIDGE * solution.theta[block.positions])
            to_user = problem.basis.parameters[own]
            size = np.abs(to_user @ drift) * np.linalg.norm(np.linalg.inv(to_user), axis=0)
            # Scalar equations that are solved side by side have scales of their own.
            least = max(0 if block.depth else 1e-2 * size.max(), 1e-3)
            found += block.positions[size > least].tolist()
    return tuple(sorted(found))
