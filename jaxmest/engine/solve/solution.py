"""Solve a model block by block, then take its sandwich and judge the result."""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from jaxmest.engine.backend import AnyArray, backend_of, namespace, take
from jaxmest.engine.numerics.linalg import Assembly
from jaxmest.engine.numerics.parameter_vector import ParameterVector
from jaxmest.engine.rows.sums import Linearization, Linearize, RowSource
from jaxmest.engine.solve.fallback import newton_with_fallback
from jaxmest.engine.solve.newton import newton, one_step
from jaxmest.engine.solve.verdict import System, Verdict, judge
from jaxmest.engine.structure.model import Block, Model, Structure

MAX_ITERATIONS = 200
# Each multiple of a ridge starts from the root of the one before, which reaches limits that a cold
# start misses. The last is repeated, since Newton's method stops early in a flat direction.
_RIDGE_PATH = (1e6, 1e3, 1.0, 1.0)


class Solution(NamedTuple):
    """An estimate and its sandwich. A fixed parameter has a unit bread and no meat.

    Attributes:
        residual: The mean of ψ, before the last Newton step.
        meat: Already divided by n.
        inflation: For each parameter, how much the others magnify its error, like a VIF.
        statuses: Each parameter's `Status`; `status` is the one that takes precedence.
        iterations: How often the blocks' equations were evaluated, in all.
    """

    theta: AnyArray
    residual: AnyArray
    bread: AnyArray
    meat: AnyArray
    inverse_bread: AnyArray
    vcov: AnyArray
    inflation: AnyArray
    statuses: AnyArray
    status: AnyArray
    iterations: AnyArray


def solve_block(
    model: Model,
    block: Block,
    point: ParameterVector,
    rows: RowSource,
    max_iterations: int | AnyArray,
    fallback: bool,
) -> tuple[AnyArray, Any]:
    """The block's estimates, and how often its equations were evaluated."""
    linearize = rows.linearizer(model, block, point)
    start = point.take(block.positions)
    if model.ridge is None:
        return _solve(linearize, start, block, max_iterations, fallback)
    backend = backend_of(start)
    ridge = take(backend.xp.asarray(model.ridge), block.positions)
    if block.is_affine:
        return _solve(_penalized(linearize, ridge), start, block, max_iterations, fallback)

    def follow(carry: tuple[Any, AnyArray, Any]) -> tuple[Any, AnyArray, Any]:
        at, values, total = carry
        penalized = _penalized(linearize, backend.xp.asarray(_RIDGE_PATH)[at] * ridge)
        values, count = _solve(penalized, values, block, max_iterations, fallback)
        return at + 1, values, total + count

    first = (0, start, np.int32(0))
    _, values, total = backend.while_loop(lambda carry: carry[0] < len(_RIDGE_PATH), follow, first)
    return values, total


def _penalized(linearize: Linearize, ridge: AnyArray) -> Linearize:
    def penalized(values: AnyArray) -> Linearization:
        residual, bread, noise = linearize(values)
        return Linearization(residual - ridge * values, bread + namespace(ridge).diag(ridge), noise)

    return penalized


def _solve(
    linearize: Linearize,
    start: AnyArray,
    block: Block,
    max_iterations: int | AnyArray,
    fallback: bool,
) -> tuple[AnyArray, Any]:
    if block.is_affine and not fallback:
        return one_step(linearize, start, block.depth), 1
    if not fallback:
        return newton(linearize, start, max_iterations, depth=block.depth)
    if block.is_affine:
        return newton(linearize, start, max_iterations, thorough=True)
    return newton_with_fallback(linearize, start, max_iterations)


def find_root(
    rows: RowSource,
    model: Model,
    start: AnyArray,
    max_iterations: int | AnyArray = MAX_ITERATIONS,
    fallback: frozenset[int] = frozenset(),
) -> tuple[ParameterVector, Any]:
    """Solve each block in turn. Those numbered in `fallback` may turn to L-BFGS."""
    point, iterations = ParameterVector.of(start), 0
    for number, block in enumerate(model.structure.blocks):
        values, count = solve_block(model, block, point, rows, max_iterations, number in fallback)
        point, iterations = point.put(block.positions, values), iterations + count
    return point, iterations


def _reorder(array: AnyArray, order: np.ndarray) -> AnyArray:
    """A vector's entries, or a matrix's rows and columns, in another order."""
    if array.ndim == 0 or np.array_equal(order, np.arange(len(order))):
        return array
    return take(array.ravel(), order if array.ndim == 1 else order[:, None] * len(array) + order)


def _solving_order(structure: Structure) -> np.ndarray:
    return np.concatenate([block.positions for block in structure.blocks])


def system_at(rows: RowSource, model: Model, point: ParameterVector) -> System:
    """The equations of the free parameters, in the order that they are solved."""
    structure = model.structure
    positions = _solving_order(structure)
    order = np.searchsorted(structure.whole.positions, positions)
    residual, bread, meat = (_reorder(array, order) for array in rows.moments(model, point))
    if model.ridge is not None:
        xp = namespace(residual)
        ridge = take(xp.asarray(model.ridge), positions)
        residual, bread = residual - ridge * point.take(positions), bread + xp.diag(ridge)
    sizes = [len(block.positions) for block in structure.blocks]
    return System(
        point.take(positions), residual, bread, meat, np.repeat(np.arange(len(sizes)), sizes)
    )


@lru_cache(maxsize=256)
def _placement(structure: Structure, rank: int) -> Assembly:
    positions, size = _solving_order(structure), structure.size
    indices = positions if rank == 1 else positions[:, None] * size + positions
    return Assembly((size,) * rank, [indices])


def in_place(structure: Structure, array: AnyArray) -> AnyArray:
    """A system's vector or matrix in the order of θ, with zeros for the fixed parameters."""
    return _placement(structure, array.ndim)([array], array.dtype)


def _solution(
    structure: Structure, theta: AnyArray, system: System, verdict: Verdict, iterations: AnyArray
) -> Solution:
    place, is_fixed = partial(in_place, structure), np.zeros(structure.size, dtype=bool)
    is_fixed[[*structure.fixed]] = True
    return Solution(
        theta=theta,
        residual=place(system.residual),
        bread=place(system.bread) + np.diag(is_fixed),
        meat=place(system.meat),
        inverse_bread=place(verdict.inverse_bread) + np.diag(is_fixed),
        vcov=place(verdict.vcov),
        inflation=place(verdict.inflation) + is_fixed,
        statuses=place(verdict.statuses),
        status=verdict.status,
        iterations=iterations,
    )


def assess(rows: RowSource, model: Model, theta: AnyArray) -> Solution:
    """The sandwich and the verdict at `theta`, which stays as it is."""
    system = system_at(rows, model, ParameterVector.of(theta))
    return _solution(model.structure, theta, system, judge(system, rows.size), 0)


def final_estimate(
    structure: Structure, point: ParameterVector, system: System, verdict: Verdict
) -> AnyArray:
    """θ after one more Newton step, which the convergence check has already computed."""
    return point.put(_solving_order(structure), system.theta + verdict.step).vector()


def fit(
    rows: RowSource,
    model: Model,
    start: AnyArray,
    max_iterations: int | AnyArray = MAX_ITERATIONS,
    fallback: frozenset[int] = frozenset(),
) -> Solution:
    """`find_root`, and the sandwich and the verdict there."""
    point, iterations = find_root(rows, model, start, max_iterations, fallback)
    system = system_at(rows, model, point)
    verdict = judge(system, rows.size)
    theta = final_estimate(model.structure, point, system, verdict)
    return _solution(model.structure, theta, system, verdict, iterations)
