"""`minimize`: the M-estimator of a loss."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.arguments import known_options
from jaxmest.data.frames.types import Clusters, Column
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.engine import programs
from jaxmest.engine.programs.objectives import MeanLoss
from jaxmest.engine.solve.solution import MAX_ITERATIONS
from jaxmest.engine.trace.graph import Traced, trace
from jaxmest.errors import ConvergenceError, DataError, JaxmestError, check_count
from jaxmest.inference.results.fit import Fit
from jaxmest.inference.solve.descent import Descent, curves_upward, is_no_higher
from jaxmest.inference.solve.diagnosis import check_equation
from jaxmest.inference.solve.grouping import read_units
from jaxmest.inference.solve.jumping import check_for_jumps
from jaxmest.inference.solve.problem import Problem, SolvedProblem, join, to_host
from jaxmest.inference.solve.solving import solve_problem
from jaxmest.inference.solve.tracing import TracedEquation, trace_equation
from jaxmest.runtime import using_jax


def _scalar(loss: Callable[[Any, Any], Any]) -> Callable[[Any, Any], jax.Array]:
    def scalar(theta: Any, obs: Any) -> jax.Array:
        leaves = jax.tree.leaves(loss(theta, obs))
        if (count := sum(map(np.size, leaves))) != 1:
            raise DataError(
                f"loss returns {count} numbers for one observation, but must return one. "
                "Add them up, or use jm.mestimate if they are estimating functions."
            )
        return jnp.asarray(leaves[0], dtype=float).reshape(())

    return scalar


def _minus_gradient(loss: Callable[[Any, Any], jax.Array]) -> Callable[[Any, Any], Any]:
    def psi(theta: Any, obs: Any) -> Any:
        try:
            return jax.grad(lambda theta: -loss(theta, obs))(theta)
        except ValueError as error:
            # A while loop has derivatives in forward mode only.
            if "Reverse-mode" not in str(error):
                raise
            return jax.jacfwd(lambda theta: -loss(theta, obs))(theta)

    return psi


def _with_loss(traced: TracedEquation, loss: Any) -> tuple[TracedEquation, Traced]:
    """The traced loss, which may read columns that its gradient does not."""
    table, layout = traced.table, traced.layout
    theta = jax.ShapeDtypeStruct((layout.size,), jnp.float64)
    found = trace(
        lambda flat, *row: [loss(layout.unravel(flat), table.observation(row))],
        [theta, *table.shapes()],
        keep=1,
    )
    columns = [at - 1 for at in found.used[1:]]
    used = list(dict.fromkeys([*traced.used, *columns]))
    return traced.reading(used), replace(found, used=(0, *(used.index(at) + 1 for at in columns)))


def check_finite_rows(problem: Problem, values: np.ndarray, name: str, where: str) -> None:
    """Refuse the first row with weight in which a loss or a moment is not finite."""
    is_finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    for at in np.flatnonzero(~is_finite & (problem.sampling.weight > 0))[:1]:
        labels = [problem.traced.table.labels[column] for column in problem.traced.used]
        columns = zip(labels, problem.host_columns(), strict=True)
        gaps = [label for label, column in columns if not np.isfinite(column[at]).all()]
        advice = "Look for a logarithm, root or division that is undefined there."
        if gaps:
            advice = (
                f"There is a missing or infinite value in {' and '.join(gaps)}. "
                "Drop or impute such rows, or give them a weight of zero."
            )
        raise DataError(
            f"{name} is not finite in {problem.sampling.row_name(at)} {where}. {advice}"
        )


def row_values(problem: Problem, function: Traced, theta: np.ndarray) -> np.ndarray:
    """`function(theta, *row)`, rows first."""
    values = to_host(programs.row_values(problem.rows, function, theta, jit=problem.jit)[0])
    return values.reshape(-1, *values.shape[2:])[: len(problem.sampling.weight)]


def _is_minimum(solved: SolvedProblem, descent: Descent, reached: float) -> bool:
    """Whether a root of the gradient curves upward, and Newton did not climb to get there."""
    basis, solution = solved.problem.basis, solved.solution
    free = solved.problem.model.structure.whole.positions
    hessian = (basis.parameters.T @ basis.equations @ solution.bread)[np.ix_(free, free)]
    # A loss near zero is not rounded in proportion, so allow what a negligible move would cost.
    move = 1e-3 * np.sqrt(np.abs(np.diag(solution.vcov))) + 1e-10 * np.abs(solution.theta)
    highest = reached + move[free] @ np.abs(hessian) @ move[free]
    return curves_upward(hessian) and is_no_higher(descent.at(solved.theta).value, highest)


def _minimum(problem: Problem, loss: Traced, max_iterations: int) -> SolvedProblem:
    free = problem.model.structure.whole.positions
    descent = Descent(
        problem.rows, MeanLoss(loss), np.eye(len(problem.start))[:, free], problem.jit
    )
    first = reached = descent.at(problem.start).value
    theta = problem.start
    if not np.isfinite(first):
        values = row_values(problem, loss, problem.start)
        check_finite_rows(problem, values, "The loss", "at theta0")
    for theta, value in descent.candidates(problem.start):
        reached = value
        with suppress(JaxmestError):
            solved = solve_problem(replace(problem, start=theta), max_iterations)
            if _is_minimum(solved, descent, reached):
                return solved
    # Separation and collinearity are recognised by the way from the start.
    solved = solve_problem(problem, max_iterations)
    if _is_minimum(solved, descent, reached):
        return solved
    raise ConvergenceError(
        f"No minimum was found: the mean loss went from {first:.6g} to {reached:.6g}, and the only "
        "root of its gradient that was found is a maximum, a saddle or higher than that. Check "
        "the sign (minimise minus a log-likelihood) and that the loss is bounded below.",
        theta=problem.traced.layout.unravel(theta),
    )


@known_options
def minimize(
    loss: Callable[[Any, Any], Any],
    theta0: Any,
    data: Any,
    *,
    weights: Column | None = None,
    frequency: Column | None = None,
    cluster: Clusters | None = None,
    strata: Column | None = None,
    fpc: Column | None = None,
    subset: Column | None = None,
    lonely: str = "fail",
    names: Sequence[str] | None = None,
    fixed: Sequence[str] | str | None = None,
    max_iterations: int = MAX_ITERATIONS,
    devices: Sequence[Any] | None = None,
    jit: bool | None = None,
) -> Fit:
    """Minimise Σ loss(θ, obs), with the sandwich variance of ψ = −∂loss/∂θ.

    L-BFGS goes downhill from `theta0`, leaving any maximum or saddle, and Newton's method finishes.
    The result is a local minimum with a positive definite Hessian, which is the bread, so try
    several starts if there may be more. The variance holds even if a likelihood is wrong.

    Args:
        loss: A JAX function `loss(theta, obs)` of one observation that returns one number and is
            twice differentiable in `theta`, such as minus a log-likelihood.
        theta0: Starting values: a scalar, list, array or pytree.
        data: A frame, an array or a pytree of arrays, as for `mestimate`.
        weights, frequency, cluster: Sampling weights, row counts and clusters, as for `mestimate`.
        strata, fpc, subset, lonely: A survey's design and a domain of it, as for `mestimate`.
        names, fixed: The parameters' names, and those to hold at `theta0`, as for `mestimate`.
        max_iterations: The most Newton evaluations for one block of parameters.
        devices, jit: Where and how the fit is run, as for `mestimate`.

    Returns:
        A `Fit`, whose `theta` and `se` are shaped like `theta0`.

    Raises:
        DataError: The data or the loss cannot be used as given.
        ConvergenceError: No minimum was found.
        IdentificationError: The Hessian is singular.

    Example:
        >>> def exponential(rate, time):
        ...     return rate * time - jnp.log(rate)
        >>> fit = jm.minimize(exponential, 1.0, np.array([1, 2, 4, 5, 8]))
        >>> print(f"{fit.theta:.3f} {fit.se:.3f}")
        0.250 0.068

    References:
        White (1982), Econometrica. https://doi.org/10.2307/1912526
    """
    check_count("max_iterations", max_iterations)
    if not callable(loss):
        raise DataError(f"loss must be a function loss(theta, obs), not {type(loss).__name__}.")
    sampled = SamplingOptions(weights, frequency, cluster, strata, fpc, subset, lonely)
    with using_jax():
        loss, table, sampling = read_units(loss, data, sampled, jit)
        scalar = _scalar(loss)
        traced = trace_equation(_minus_gradient(scalar), theta0, table, names, fixed)
        traced, traced_loss = _with_loss(replace(traced, is_gradient_of_loss=True), scalar)
        check_equation(traced)
        problem = join(traced, sampling, devices, jit=jit)
        solved = _minimum(problem, traced_loss, max_iterations)
        check_for_jumps(problem, solved)
        return Fit._of(solved)
