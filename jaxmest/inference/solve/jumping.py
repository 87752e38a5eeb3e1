"""Warn of a ψ that jumps, whose derivative is therefore not its bread."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmest.engine.programs.jumps import jumping_equations
from jaxmest.engine.programs.replicates import Data, Outcome
from jaxmest.engine.solve.verdict import Status
from jaxmest.engine.sources.whole_sample import is_whole_sample
from jaxmest.errors import listed, warn
from jaxmest.inference.solve.problem import Problem, SolvedProblem
from jaxmest.inference.solve.tracing import TracedEquation

SMOOTH_IT = (
    "For a median or another quantile use jm.equations.quantile or "
    "jm.equations.quantile_regression; otherwise smooth the step, as jax.nn.sigmoid does."
)


def may_jump(traced: TracedEquation) -> bool:
    """Whether to test ψ's values for jumps. A ψ with a bare step has been warned of already."""
    structure = traced.model.structure
    has_bare_step = (structure.reads() & ~structure.reads(smooth=True)).any()
    return bool(
        structure.may_jump.any() and not has_bare_step and not is_whole_sample(traced.model)
    )


def jumping_names(
    traced: TracedEquation,
    columns: Sequence[Any],
    weights: Any,
    theta: Any,
    vcov: Any,
    jit: bool | None = None,
) -> list[str]:
    """The parameters whose equations jump near `theta`, in some data with rows first."""
    rows = np.arange(len(columns[0])) if weights is None else np.flatnonzero(weights)
    jumps = jumping_equations(
        traced.model, columns, rows, np.asarray(theta), np.asarray(vcov), jit=jit
    )
    return [name for name, has_jump in zip(traced.names, jumps, strict=True) if has_jump]


def jumping_in_batch(traced: TracedEquation, outcome: Outcome, data: Data) -> list[str]:
    """`jumping_names` in the first replicate with a root, taken as typical of the batch."""
    first = np.flatnonzero(outcome.status == Status.CONVERGED)[:1]
    if not may_jump(traced) or not len(first):
        return []
    data = data.take(first).typed(list(map(traced.table.dtype, traced.used)))
    own = data.columns, data.weights, outcome.theta[first], outcome.vcov[first]
    return jumping_names(traced, *jax.tree.map(lambda array: array[0], own))


def warn_of_jumps(names: Sequence[str]) -> None:
    if names:
        warn(
            f"The equation of {listed(names)} jumps as the parameters move near the estimate, "
            "through a step such as a comparison. Its derivative misses the jumps, so the "
            f"standard errors ignore them. {SMOOTH_IT}"
        )


def check_for_jumps(problem: Problem, solved: SolvedProblem) -> None:
    """Look at a fit. `problem` is in the user's own parameters, as the estimate's may not be."""
    if may_jump(problem.traced):
        to_user = solved.problem.basis.parameters
        vcov = to_user @ solved.solution.vcov @ to_user.T
        data = problem.host_columns(), problem.sampling.weight
        warn_of_jumps(jumping_names(problem.traced, *data, solved.theta, vcov, problem.jit))
