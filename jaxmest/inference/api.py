"""`mestimate`, `sandwich` and `solve`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.data.sampling import checked_weights
from jaxmest.data.sampling_options import sampling_options
from jaxmest.data.table import as_table
from jaxmest.data.types import Clusters, Column
from jaxmest.engine.arithmetic import standard_promotion
from jaxmest.engine.implicit import differentiable_root
from jaxmest.engine.solution import MAX_ITERATIONS
from jaxmest.errors import listed, warn
from jaxmest.inference.diagnosis import check_equation
from jaxmest.inference.fit import Fit
from jaxmest.inference.grouping import prepare
from jaxmest.inference.jumping import check_for_jumps, may_jump, warn_of_jumps
from jaxmest.inference.problem import SolvedProblem
from jaxmest.inference.solving import assess_problem, solve_problem
from jaxmest.inference.tracing import trace_equation
from jaxmest.runtime import check_process, refusals_as_errors, using_jax

# Estimates from other software are rounded; this many standard errors from the root is no harm.
_NEAR_A_ROOT = 0.01


def mestimate(
    psi: Any,
    theta0: Any,
    data: Any,
    *,
    weights: Any = None,
    frequency: Any = None,
    cluster: Any = None,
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
    """Solve Σ ψ(θ, obs) = 0, and estimate the variance of θ by the sandwich A⁻¹BA⁻ᵀ/n.

    See Stefanski and Boos (2002), The calculus of M-estimation.

    Args:
        psi: A JAX function `psi(theta, obs)` of one observation that returns as many numbers as
            `theta` has. Or a stack: a dict of such functions with the keys of `theta0`, in
            dependency order, each given the parameters up to its own. Or a prebuilt equation.
        theta0: Starting values: a scalar, list, array or pytree. None for prebuilt equations.
        data: A data frame, an array, or a pytree of arrays with rows first.
        weights: Sampling weights, as a column's name or an array. Their scale does not matter.
        frequency: How many observations each row stands for.
        cluster: Labels, as a column's name or an array; a tuple of two for two-way clusters.
        strata: A survey's strata. The clusters, or else the rows, are then its sampling units,
            numbered within strata, and the variance is "survey".
        fpc: The count of units in the population, for each row's stratum.
        subset: True for the rows of a domain. The others stay in the design, and may have gaps.
        lonely: For a stratum of one unit: "fail"; "adjust", which centres it at the overall mean;
            "average", which gives it the other strata's mean variance; or "certainty" (also
            "remove"), which gives it none.
        names: A name for each parameter, in flat order.
        fixed: Names of parameters, or keys of `theta0`, to hold at their starting values.
        max_iterations: The most Newton evaluations for one block.
        devices: JAX devices to divide the rows among. By default all of them, from 100,000 rows.
        jit: True compiles the fit and all that follows from it, and False runs it on NumPy. None
            takes whichever is quicker. The answers agree to rounding.

    Raises:
        DataError: The data or ψ cannot be used as given.
        ConvergenceError: No root was found.
        IdentificationError: The bread is singular.
    """
    design = sampling_options(locals())
    with using_jax():
        problem = prepare(
            psi, theta0, data, names=names, fixed=fixed, devices=devices, jit=jit, **design
        )
        solved = solve_problem(problem, max_iterations)
        check_for_jumps(problem, solved)
        return Fit._of(solved)


def sandwich(
    psi: Any,
    theta: Any,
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
    devices: Sequence[Any] | None = None,
    jit: bool | None = None,
) -> Fit:
    """The sandwich variance at estimates found elsewhere, with a warning if they are no root.

    `theta` holds the estimates, shaped like `mestimate`'s `theta0`. The other arguments are its.
    """
    design = sampling_options(locals())
    with using_jax():
        problem = prepare(
            psi, theta, data, names=names, fixed=fixed, devices=devices, jit=jit, **design
        )
        solved = assess_problem(problem)
        check_for_jumps(problem, solved)
        solution = solved.solution
        step = np.abs(solution.inverse_bread @ solution.residual)
        is_far = (solution.statuses > 0) & (step > _NEAR_A_ROOT * np.diag(solution.vcov) ** 0.5)
        if is_far.any():
            names = np.array(solved.problem.names, dtype=object)[is_far]
            warn(
                f"theta does not solve the equations of {listed(names)}, so the sandwich may not "
                "be its variance. Check ψ, or pass theta to mestimate as the start."
            )
        else:
            solution = solution._replace(status=0)
        return Fit._of(SolvedProblem(solved.problem, solution))


def solve(
    psi: Any,
    theta0: Any,
    data: Any,
    *,
    weights: Any = None,
    fallback: bool = False,
    max_iterations: int = MAX_ITERATIONS,
) -> Any:
    """The root alone, as a pure function that works inside `jit`, `vmap` and `grad`.

    It follows the caller's precision. Derivatives with respect to the data, the weights and
    what ψ closes over come from the implicit function theorem.

    Args:
        psi: As for `mestimate`.
        theta0: As for `mestimate`.
        data: As for `mestimate`; the arrays may be traced.
        weights: Sampling weights, which may be traced.
        fallback: Also compile L-BFGS, for starts from which Newton's method fails.
        max_iterations: The most Newton evaluations for one block.

    Returns:
        JAX arrays shaped like `theta0`. They are NaN if there is no well-determined root,
        because traced code cannot raise.
    """
    check_process()
    with standard_promotion(), refusals_as_errors():
        table = as_table(data)
        traced = trace_equation(psi, theta0, table, efficient=False)
        check_equation(traced)
        if weights is not None:
            weights = table.lookup(weights, "weights")
            if not isinstance(weights, jax.core.Tracer):
                weights = checked_weights(weights, "weights", table.index)
            weights = jnp.asarray(weights, dtype=float)
        columns = [jnp.asarray(*traced.table.load(at)) for at in traced.used]
        start = traced.start_for(table.n)
        root, vcov = differentiable_root(
            traced.model, start, columns, weights, max_iterations, table.n, fallback
        )
        if columns and may_jump(traced) and not isinstance(root, jax.core.Tracer):
            warn_of_jumps(traced, columns, weights, root, vcov)
        return traced.layout.unravel(root)
