"""The generalized method of moments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmest.arguments import known_options
from jaxmest.data.frames.types import Clusters, Column
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.engine.numerics.layout import concatenate, written_leaves
from jaxmest.engine.programs import objectives
from jaxmest.engine.programs.objectives import MomentDistance
from jaxmest.engine.solve.solution import MAX_ITERATIONS
from jaxmest.engine.trace.graph import Traced, trace
from jaxmest.errors import (
    ConvergenceError,
    DataError,
    IdentificationError,
    check_choice,
    check_count,
    listed,
)
from jaxmest.inference.api.minimize import check_finite_rows, row_values
from jaxmest.inference.results.estimates import WaldTest, read_only
from jaxmest.inference.results.fit import Fit
from jaxmest.inference.solve.descent import Descent, curves_upward, is_no_higher
from jaxmest.inference.solve.diagnosis import check_equation
from jaxmest.inference.solve.grouping import read_units
from jaxmest.inference.solve.jumping import check_for_jumps
from jaxmest.inference.solve.problem import Problem, join
from jaxmest.inference.solve.solving import solve_problem
from jaxmest.inference.solve.tracing import TracedEquation, trace_equation
from jaxmest.runtime import using_jax

# In standard errors: the step that is left at a minimum, and the last change of an iteration.
_AT_THE_MINIMUM, _SETTLED = 1e-6, 1e-8
_FAR = 3  # standard errors
_SINGULAR = 1e-14


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GmmFit(Fit):
    """The result of `gmm`. Its ψ is GᵀW times the moments, so its bread is GᵀWG.

    Attributes:
        j_test: Hansen's test that all the moments have mean zero, as a `WaldTest`. With no moments
            to spare it has no degrees of freedom, and its p-value is NaN.
        weight_matrix: W in the last step: the inverse of the moments' covariance. None with no
            moments to spare, where it plays no part.

    Example:
        >>> scales = np.random.default_rng(0).normal([70, 71], 1, size=(50, 2))
        >>> fit = jm.gmm(lambda weight, readings: readings - weight, 70.0, scales)
        >>> fit.j_test.df, fit.j_test.p_value < 0.05  # the two scales disagree
        (1, True)
    """

    j_test: WaldTest
    weight_matrix: np.ndarray | None

    def _notes(self) -> tuple[str, ...]:
        statistic, df, p_value = self.j_test
        note = f"Hansen's J = {statistic:.4g} on {df} degrees of freedom, p = {p_value:.4g}."
        return (note, *super()._notes()) if df else super()._notes()


def _flat(psi: Callable[[Any, Any], Any], theta: Any, obs: Any) -> jax.Array:
    leaves = [jnp.asarray(leaf) for leaf in written_leaves(psi(theta, obs), theta)]
    if not leaves or any(map(jnp.iscomplexobj, leaves)):
        raise DataError("ψ must return the moments as real numbers.")
    return concatenate(leaves).astype(float)


def _given_root(matrix: Any, count: int) -> np.ndarray:
    """L with LᵀL = `matrix`."""
    try:
        matrix = np.asarray(matrix, dtype=float)
        if matrix.shape == (count, count) and np.isfinite(matrix).all():
            root = np.linalg.cholesky(matrix).T
            lengths = np.sqrt(np.diag(matrix))
            if (np.abs(matrix - matrix.T) <= 1e-6 * np.outer(lengths, lengths)).all():
                return root
    except (TypeError, ValueError, np.linalg.LinAlgError):
        pass
    raise DataError(
        f"weight_matrix must be a symmetric positive definite {count} × {count} matrix, with a "
        "row for each moment."
    )


@dataclass(frozen=True)
class _Moments:
    """The moments of a problem's rows. A weight matrix is held as its root, L with LᵀL = W."""

    problem: Problem
    function: Traced
    max_iterations: int

    @property
    def free(self) -> np.ndarray:
        return self.problem.model.structure.whole.positions

    def _shaped(self, theta: np.ndarray) -> Any:
        return self.problem.traced.layout.unravel(np.array(theta))

    def values(self, theta: np.ndarray) -> np.ndarray:
        values = row_values(self.problem, self.function, theta)
        where = "at theta0" if theta is self.problem.start else "at the estimate"
        check_finite_rows(self.problem, values, "ψ", where)
        return values

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        found = objectives.mean_jacobian(
            self.problem.rows, self.function, theta, jit=self.problem.jit
        )
        return np.asarray(found)[:, self.free]

    def covariance(self, theta: np.ndarray) -> np.ndarray:
        """The covariance of the moments' mean, about zero."""
        sampling, values = self.problem.sampling, self.values(theta)

        def totals(clusters: np.ndarray | None) -> list[np.ndarray]:
            if clusters is None:
                return [values * sampling.meat_weight[:, None]]
            return [np.column_stack([np.bincount(clusters, x * sampling.weight) for x in values.T])]

        return sampling.meat(totals)

    def efficient_root(self, theta: np.ndarray) -> np.ndarray:
        covariance = self.covariance(theta)
        scale = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
        values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
        if (is_null := values <= _SINGULAR * values[-1]).any():
            involved = np.flatnonzero(np.abs(vectors[:, is_null]).max(axis=1) > 1e-4)
            raise IdentificationError(
                f"The moments at positions {listed(involved)} have a covariance that is not "
                "positive definite, so they cannot be weighted. Remove a moment that the others "
                "imply or that has no noise, and use more clusters or rows than moments.",
                theta=self._shaped(theta),
            )
        return (vectors / np.sqrt(values)).T / scale

    def _axes(self, root: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Axes along which the weighted moments move at right angles, if they all move."""
        axes, weighted = np.eye(len(theta))[:, self.free], root @ self.jacobian(theta)
        lengths = np.linalg.norm(weighted, axis=0)
        if not (np.isfinite(lengths) & (lengths > 0)).all():
            return axes
        _, values, directions = np.linalg.svd(weighted / lengths, full_matrices=False)
        return axes if values[-1] < _SINGULAR else axes / lengths @ directions.T / values

    def minimum(self, root: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The θ that minimises the weighted moments, whose variance must be about one."""
        rows, objective = self.problem.rows, MomentDistance(self.function, root)
        theta, jit = start, self.problem.jit
        descent = Descent(rows, objective, self._axes(root, start), jit)
        for theta, reached in descent.candidates(start):
            axes = self._axes(root, theta)
            polished = objectives.polish(rows, objective, theta, axes, self.max_iterations, jit=jit)
            found = np.asarray(polished)
            value, gradient, hessian = replace(descent, axes=axes).at(found)
            if curves_upward(hessian) and is_no_higher(value, reached + _AT_THE_MINIMUM):
                step = np.linalg.lstsq(hessian, gradient)[0]
                is_rounding = (np.abs(axes @ step) <= 1e-12 * np.abs(found)).all()
                if is_rounding or step @ gradient < _AT_THE_MINIMUM**2:
                    self.check_identified(found)
                    return found
        self.check_identified(theta)
        raise ConvergenceError(
            f"No minimum of the weighted moments was found by L-BFGS and Newton's method "
            f"(max_iterations={self.max_iterations}). Try another start, or a weight_matrix that "
            "puts the moments on a common scale.",
            theta=self._shaped(theta),
        )

    def _undetermined(self, jacobian: np.ndarray) -> list[str]:
        """The parameters in any direction along which the moments do not change."""
        # Scaling columns and rows in turn takes out the units of parameters and moments.
        for axis in (0, 1, 0, 1, 0):
            lengths = np.linalg.norm(jacobian, axis=axis, keepdims=True)
            jacobian = jacobian / np.where(lengths > 0, lengths, 1)
        _, values, directions = np.linalg.svd(jacobian, full_matrices=False)
        null = directions[values <= 10 * _SINGULAR]
        return [self.problem.names[at] for at in self.free[(np.abs(null) > 1e-4).any(axis=0)]]

    def check_identified(self, theta: np.ndarray) -> None:
        jacobian = self.jacobian(theta)
        if not np.isfinite(jacobian).all():
            raise DataError(
                "The derivative of ψ is not finite. Look for a logarithm, root or division that "
                "is undefined for some row or at theta0."
            )
        if not (names := self._undetermined(jacobian)):
            return
        # Moments that cannot reach zero are flat where they come nearest, but not at the start.
        means = self.problem.sampling.weight @ self.values(theta)
        is_far = (means**2 > _FAR**2 * np.diag(self.covariance(theta))).any()
        if is_far and not self._undetermined(np.nan_to_num(self.jacobian(self.problem.start))):
            raise ConvergenceError(
                f"The moments stop changing with {listed(names)} while still far from zero. Check "
                "that they can average to zero, or try another start.",
                names,
                theta=self._shaped(theta),
            )
        raise IdentificationError(
            f"The data do not determine {listed(names)}: the moments do not change in that "
            "direction. Remove a collinear column or a parameter that ψ does not need, or try "
            "another start.",
            names,
            theta=self._shaped(theta),
        )

    def first_step(self, weight_matrix: Any) -> np.ndarray:
        start = self.problem.start
        covariance = self.covariance(start)
        root = np.eye(len(covariance))
        if weight_matrix is not None:
            root = _given_root(weight_matrix, len(covariance))
        variance = np.abs(np.sum(root @ covariance * root)) / len(root)
        return self.minimum(root / np.sqrt(variance or 1), start)

    def reweighted(self, theta: np.ndarray, method: str) -> tuple[np.ndarray, np.ndarray]:
        """The estimate after the steps with efficient weights, and the last weights' root."""
        for _ in range(self.max_iterations):
            root = self.efficient_root(theta)
            previous, theta = theta, self.minimum(root, theta)
            change = (theta - previous) * (np.abs(theta - previous) > 1e-12 * np.abs(theta))
            moved = np.linalg.norm(root @ self.jacobian(theta) @ change[self.free])
            if method == "two-step" or moved < _SETTLED:
                return theta, root
        raise ConvergenceError(
            f"Iterated GMM still moves by {moved:.2g} standard errors after max_iterations="
            f"{self.max_iterations} reweightings, as it can when the moments contradict each "
            "other. Use method='two-step', and look at Hansen's J.",
            theta=self._shaped(theta),
        )


@known_options
def gmm(
    psi: Callable[[Any, Any], Any],
    theta0: Any,
    data: Any,
    *,
    method: str = "two-step",
    weight_matrix: ArrayLike | None = None,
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
) -> GmmFit:
    """The generalized method of moments, for more equations than parameters.

    It minimises ψ̄ᵀWψ̄, where ψ̄ is the mean of the moments and W the inverse of their covariance.
    That covariance is not centred, follows the weights and clusters, and needs more clusters than
    moments. The variance is the sandwich of GᵀWψ, with G the mean of ∂ψ/∂θ. Other kinds of variance
    hold G and W at their estimates and leave Hansen's J as it is, so J never allows for serial
    correlation. With as many moments as parameters, the fit is that of `mestimate`.

    Args:
        psi: A JAX function `psi(theta, obs)` that returns the moments of one observation.
        theta0: Starting values: a scalar, list, array or pytree.
        data: A frame, an array or a pytree of arrays, as for `mestimate`.
        method: "two-step" estimates W once, after a first step, and so depends on the moments'
            units. "iterated" repeats that until θ moves by less than 1e-8 standard errors.
        weight_matrix: W for the first step; by default the identity. For linear instruments Z,
            `np.linalg.inv(Z.T @ Z)` begins with two-stage least squares.
        weights, frequency, cluster: Sampling weights, row counts and clusters, as for `mestimate`.
        strata, fpc, subset, lonely: A survey's design and a domain of it, as for `mestimate`.
        names: A name for each parameter, in flat order.
        fixed: Names, or keys of `theta0`, to hold at their starting values. Every moment is kept.
        max_iterations: The most Newton evaluations in one step, and the most reweightings.
        devices, jit: Where and how the fit is run, as for `mestimate`.

    Returns:
        A `GmmFit`, which is a `Fit` with Hansen's test in `j_test`.

    Raises:
        DataError: The data or ψ cannot be used as given.
        ConvergenceError: No minimum was found.
        IdentificationError: The moments do not determine θ, or their covariance is singular.

    Example:
        >>> def poisson(mu, y):  # the mean and the variance are both mu
        ...     return [y - mu, (y - mu) ** 2 - mu]
        >>> fit = jm.gmm(poisson, 1.0, np.random.default_rng(0).poisson(3, 200))
        >>> print(f"{fit.theta:.2f} {fit.se:.2f}")
        3.28 0.12

    References:
        Hansen (1982), Econometrica. https://doi.org/10.2307/1912775

        Hansen, Heaton and Yaron (1996), Journal of Business & Economic Statistics.
        https://doi.org/10.1080/07350015.1996.10524656
    """
    from scipy.special import chdtrc

    check_choice("method", method, ("two-step", "iterated"))
    check_count("max_iterations", max_iterations)
    if not callable(psi):
        raise DataError(f"psi must be one function psi(theta, obs), not {type(psi).__name__}.")
    sampled = SamplingOptions(weights, frequency, cluster, strata, fpc, subset, lonely)
    with using_jax():
        psi, table, sampling = read_units(psi, data, sampled, jit)

        def combined(matrix: np.ndarray | None) -> TracedEquation:
            """The equations `matrix` @ moments, one for each parameter."""

            def equations(theta: Any, obs: Any) -> jax.Array:
                values, size = _flat(psi, theta, obs), sum(map(np.size, jax.tree.leaves(theta)))
                return jnp.dot(np.ones((size, len(values))) if matrix is None else matrix, values)

            return trace_equation(equations, theta0, table, names, fixed)

        # Until W is known, any combination of the moments shows what they read.
        traced = combined(None)
        check_equation(traced)
        problem, layout = join(traced, sampling, devices, jit=jit), traced.layout
        function = trace(
            lambda flat, *row: [_flat(psi, layout.unravel(flat), traced.observation(row))],
            [jax.ShapeDtypeStruct((layout.size,), jnp.float64), *problem.row_shapes],
        )
        moments = _Moments(problem, function, max_iterations)
        count = function.graph.size(function.graph.results[0])
        if (spare := count - len(moments.free)) < 0:
            raise IdentificationError(
                f"ψ returns {count} moments for {len(moments.free)} parameters. Give at least one "
                "moment for each parameter, or hold some with fixed=."
            )
        matrix = np.zeros((layout.size, count))
        theta, test, weighting = problem.start, WaldTest(0.0, 0, np.nan), None
        if spare:
            theta, root = moments.reweighted(moments.first_step(weight_matrix), method)
            weighting = read_only(root.T @ root / sampling.n)
            matrix[moments.free] = -(root @ moments.jacobian(theta)).T @ root / sampling.n
            statistic = float(np.sum((root @ (sampling.weight @ moments.values(theta))) ** 2))
            test = WaldTest(statistic, spare, float(chdtrc(spare, statistic)))
        else:
            matrix[moments.free] = np.eye(count)
        final = replace(problem.traced, model=combined(matrix).model)
        problem = replace(problem, traced=final, start=theta)
        solved = solve_problem(problem, max_iterations)
        check_for_jumps(problem, solved)
        return GmmFit._of(solved, j_test=test, weight_matrix=weighting, title=f"GMM ({method})")
