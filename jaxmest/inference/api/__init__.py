"""`mestimate`, `sandwich` and `solve`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.arguments import known_options
from jaxmest.data.frames.table import as_table
from jaxmest.data.frames.types import Clusters, Column
from jaxmest.data.sampling import checked_weights
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.engine.programs.implicit import differentiable_root
from jaxmest.engine.solve.solution import MAX_ITERATIONS
from jaxmest.engine.solve.verdict import Status
from jaxmest.engine.trace.arithmetic import standard_promotion
from jaxmest.errors import listed, warn
from jaxmest.inference.results.fit import Fit
from jaxmest.inference.solve.diagnosis import check_equation
from jaxmest.inference.solve.grouping import prepare
from jaxmest.inference.solve.jumping import check_for_jumps, jumping_names, may_jump, warn_of_jumps
from jaxmest.inference.solve.problem import SolvedProblem
from jaxmest.inference.solve.solving import assess_problem, solve_problem
from jaxmest.inference.solve.tracing import trace_equation
from jaxmest.runtime import check_process, refusals_as_errors, using_jax

# Estimates from other software are rounded; this many standard errors from the root is no harm.
_NEAR_A_ROOT = 0.01


@known_options
def mestimate(
    psi: Any,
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
    """Solve Σ ψ(θ, obs) = 0, and estimate the variance of θ by the sandwich A⁻¹BA⁻ᵀ/n.

    The bread A is the mean of −∂ψ/∂θ, by automatic differentiation, and the meat B is the mean of
    ψψᵀ. Write ψ for one observation, with `jax.numpy` in place of NumPy and `jnp.where` in place of
    `if`. It may have kinks but no jumps. If it has several roots, the start decides which is found.

    Args:
        psi: A JAX function `psi(theta, obs)` that returns as many numbers as `theta` has: a dict
            with its keys is matched by key, and anything else is taken in order. Or a prebuilt
            equation from `jm.equations`. Or a stack: a dict of those in dependency order, in which
            a function gets a dict of the parameters up to and including its own.
        theta0: Starting values: a scalar, list, array or pytree, and for a stack a dict with its
            keys. A pandas Series also names its parameters. Prebuilt equations need none, so leave
            out their keys or give None.
        data: A pandas, polars or Arrow frame, for which `obs` is a dict of one row's values. Or an
            array or a pytree of arrays, rows first. Numbers reach ψ as float64. Text can be
            compared with its labels, as in `obs["site"] == "north"`. No row is dropped: a NaN that
            reaches ψ's value is an error, unless its row has a weight of zero.
        weights: Sampling weights, as a column's name or an array. They enter every equation, are
            taken as fixed, and their scale does not matter. Here and below, a pandas Series is
            aligned with the data by label.
        frequency: Whole-number row counts. The result is that of repeating the rows.
        cluster: Each row's cluster, or a tuple of two columns for two-way clusters. The meat is
            then made of cluster sums. With fewer than 50 clusters, see `Fit.with_variance`.
        strata: Each row's stratum in a survey. The clusters, or else the rows, are then its
            sampling units, and one label in two strata is two units. The variance is "survey".
        fpc: The count of units in the population of each row's stratum, not a fraction: a column,
            an array or one number. Without `strata` there is one stratum. A stratum that was
            sampled whole adds no variance.
        subset: True or 1 in the rows of a domain. The others stay in the survey's design, may hold
            anything, and do not count in `n`. Use it in place of filtering the frame, which would
            lose units that the variance must count.
        lonely: What a stratum of one unit adds to the variance. "fail" raises an error; "adjust"
            adds the square of the unit's total, which is cautious; "average" adds the mean of what
            the other strata add; "certainty" and "remove" add nothing.
        names: A name for each parameter, in flat order.
        fixed: Names of parameters, or keys of `theta0`, to hold at their starting values. Their
            equations are dropped, and their standard errors are zero.
        max_iterations: The most Newton evaluations for one block of parameters.
        devices: JAX devices to divide the rows among. By default all of them, from 100,000 rows.
        jit: True compiles the fit and all that follows from it, which takes about a second. False
            runs it on NumPy, unless ψ needs JAX itself, as for a callback. None takes whichever is
            quicker: it compiles for many rows, on an accelerator, or once a model has been fitted
            often. The answers agree to rounding, unless rows lie exactly on a threshold of a
            function such as a logarithm, whose last digit then decides their side.

    Returns:
        A `Fit`, whose `theta` and `se` are shaped like `theta0`.

    Raises:
        DataError: The data or ψ cannot be used as given.
        ConvergenceError: No root was found.
        IdentificationError: The bread is singular.
        SeparationError: Some estimates run off to infinity.

    Example:
        >>> stack = {
        ...     "mean": lambda theta, y: y - theta["mean"],
        ...     "variance": lambda theta, y: (y - theta["mean"]) ** 2 - theta["variance"],
        ... }
        >>> fit = jm.mestimate(stack, {"mean": 0, "variance": 1}, np.array([1, 2, 4, 5, 8]))
        >>> fit.summary()["estimate"].round(2).to_dict()
        {'mean': 4.0, 'variance': 6.0}
        >>> print(f"{fit.se['mean']:.3f}")
        1.095

    References:
        Stefanski and Boos (2002), The American Statistician.
        https://doi.org/10.1198/000313002753631330

        Binder (1983), International Statistical Review. https://doi.org/10.2307/1402588

        Cameron, Gelbach and Miller (2011), Journal of Business & Economic Statistics.
        https://doi.org/10.1198/jbes.2010.07136
    """
    sampled = SamplingOptions(weights, frequency, cluster, strata, fpc, subset, lonely)
    with using_jax():
        problem = prepare(psi, theta0, data, sampled, names, fixed, devices, jit)
        solved = solve_problem(problem, max_iterations)
        check_for_jumps(problem, solved)
        return Fit._of(solved)


@known_options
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
    """The sandwich variance at estimates that were found elsewhere.

    It warns, and `converged` is False, if they are over a hundredth of a standard error from a root
    of ψ.

    Args:
        psi: An estimating function, a stack or a prebuilt equation, as for `mestimate`.
        theta: The estimates, shaped like `mestimate`'s `theta0`.
        data: A frame, an array or a pytree of arrays, as for `mestimate`.
        weights, frequency, cluster: Sampling weights, row counts and clusters, as for `mestimate`.
        strata, fpc, subset, lonely: A survey's design and a domain of it, as for `mestimate`.
        names, fixed: The parameters' names, and those that are known, as for `mestimate`.
        devices, jit: Where and how the sums are run, as for `mestimate`.

    Returns:
        A `Fit` with these estimates.

    Raises:
        DataError: The data or ψ cannot be used as given.
        IdentificationError: The bread is singular.

    Example:
        >>> y = np.array([1, 2, 4, 5, 8])
        >>> fit = jm.sandwich(lambda mu, y: y - mu, y.mean(), y)
        >>> print(f"{fit.se:.3f}")
        1.095

    References:
        Stefanski and Boos (2002), The American Statistician.
        https://doi.org/10.1198/000313002753631330
    """
    sampled = SamplingOptions(weights, frequency, cluster, strata, fpc, subset, lonely)
    with using_jax():
        problem = prepare(psi, theta, data, sampled, names, fixed, devices, jit)
        solved = assess_problem(problem)
        check_for_jumps(problem, solved)
        solution = solved.solution
        step = np.abs(solution.inverse_bread @ solution.residual)
        se = np.sqrt(np.diag(solution.vcov))
        is_far = (solution.statuses != Status.CONVERGED) & (step > _NEAR_A_ROOT * se)
        if is_far.any():
            far = np.array(solved.problem.names, dtype=object)[is_far]
            warn(
                f"theta does not solve the equations of {listed(far)}, so the sandwich may not "
                "be its variance. Check ψ, or pass theta to mestimate as the start."
            )
        else:
            solution = solution._replace(status=Status.CONVERGED)
        return Fit._of(SolvedProblem(solved.problem, solution))


@known_options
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

    It follows the caller's precision, so use `jax.enable_x64()` for float64. Derivatives with
    respect to the data, the weights and what ψ closes over come from the implicit function theorem.

    Args:
        psi: An estimating function of one row, a stack or a prebuilt equation, as for `mestimate`.
        theta0: Starting values, as for `mestimate`.
        data: As for `mestimate`. The arrays may be traced.
        weights: Sampling weights, which may be traced. ψ may be undefined where they are zero.
        fallback: Also compile L-BFGS, for starts from which Newton's method fails.
        max_iterations: The most Newton evaluations for one block of parameters.

    Returns:
        JAX arrays shaped like `theta0`. They are NaN if there is no well-determined root, because
        traced code cannot raise.

    Example:
        >>> def shrunk_mean(penalty):
        ...     return jm.solve(lambda mu, y: y - mu - penalty * mu, 0.0, jnp.array([2.0, 6.0]))
        >>> print(f"{shrunk_mean(1.0):.2f} {jax.grad(shrunk_mean)(1.0):.2f}")
        2.00 -1.00

    References:
        Blondel et al. (2021), Efficient and modular implicit differentiation.
        https://arxiv.org/abs/2105.15183
    """
    check_process()
    with standard_promotion(), refusals_as_errors():
        table = as_table(data)
        traced = trace_equation(psi, theta0, table, efficient=False, derivatives=2)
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
            warn_of_jumps(jumping_names(traced, columns, weights, root, vcov))
        return traced.layout.unravel(root)
