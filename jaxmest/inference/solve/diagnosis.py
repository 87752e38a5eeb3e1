"""Say why a fit failed, in the user's own names."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import jax
import numpy as np

from jaxmest.engine.solve.solution import Solution
from jaxmest.engine.solve.verdict import Status
from jaxmest.engine.sources.whole_sample import WholeSampleStructure, is_whole_sample
from jaxmest.engine.structure.basis import equilibrate
from jaxmest.engine.structure.model import Block
from jaxmest.equations.base import Requirement
from jaxmest.errors import (
    ConvergenceError,
    DataError,
    FitError,
    IdentificationError,
    JaxmestError,
    SeparationError,
    listed,
    warn,
)
from jaxmest.inference.solve.jumping import SMOOTH_IT, jumping_names, may_jump
from jaxmest.inference.solve.problem import Problem
from jaxmest.inference.solve.tracing import TracedEquation

# Points at which to evaluate ψ along the direction of divergence: 0 is the last iterate, 1 is the
# start, and larger values lie behind the start.
_WAY_BACK = (0.25, 0.5, 0.75, 0.9, 0.99, 0.9999, 1, 1.0001, 1.01, 1.1, 1.5, 3)
_SAMPLED_ROWS = 1024
# Variance inflations from which a bread is taken as singular: at the start, and after a failure.
_SINGULAR_AT_START, _SINGULAR_AT_END = 1e13, 1e8


def check_equation(traced: TracedEquation) -> None:
    """Refuse a ψ whose bread is singular whatever the data."""
    structure, names = traced.model.structure, np.array(traced.names, dtype=object)
    is_free = np.bincount(structure.whole.positions, minlength=structure.size) > 0
    if isinstance(structure, WholeSampleStructure) and (unweighted := structure.unweighted):
        raise DataError(
            f"The equation of {listed(names[unweighted])} never reads its weights, from which its "
            "variance comes. Take every sum or mean over rows with them, as in weights @ values."
        )
    reads, smooth = structure.reads(), structure.reads(smooth=True)
    if (unread := is_free & ~reads.any(axis=0)).any():
        raise IdentificationError(
            f"ψ never reads {listed(names[unread])}, so the data cannot determine it. "
            "Remove it from theta0, or use it in an equation."
        )
    if (flat := is_free & ~smooth.any(axis=0)).any():
        raise IdentificationError(
            f"The derivative of ψ with respect to {listed(names[flat])} is zero, because it "
            f"enters only through a step such as a comparison. {SMOOTH_IT}"
        )
    if len(steps := np.argwhere(reads & ~smooth)):
        equation, parameter = names[steps[0]]
        warn(
            f"The equation of {equation!r} reads {parameter!r} only through a step such as a "
            "comparison. Its derivative is taken as zero, so the standard errors ignore that "
            f"dependence. {SMOOTH_IT}"
        )


@contextmanager
def ending_at(problem: Problem, theta: np.ndarray) -> Iterator[None]:
    """Give an error the last iterate, an internal `theta`, in the user's coordinates and shape."""
    try:
        yield
    except FitError as error:
        error.theta = problem.traced.layout.unravel(problem.basis.parameters @ theta)
        raise


@dataclass(frozen=True)
class Failure:
    """The first block of a solution that is not a well-determined root."""

    problem: Problem
    solution: Solution
    block: Block
    max_iterations: int | None

    @property
    def _square(self) -> tuple[np.ndarray, ...]:
        """The index of the block's part of a p × p matrix."""
        return np.ix_(self.block.positions, self.block.positions)

    def _names(self, chosen: Any = slice(None)) -> list[str]:
        """The names of the block's parameters, or of some of them."""
        return [self.problem.names[at] for at in self.block.positions[chosen]]

    def _on_the_way(self, share: float) -> Solution:
        """The block a share of the way from its start to its end, with those before it solved."""
        theta, own = self.solution.theta.copy(), self.block.positions
        start = self.problem.start[own]
        theta[own] = start + share * (theta[own] - start) if share else start
        return self.problem.assess(theta)

    @cached_property
    def _at_start(self) -> Solution:
        return self._on_the_way(0)

    @property
    def _is_always_singular(self) -> bool:
        """Whether the bread is singular along the whole search, which shows collinearity.

        A search for a root that does not exist is singular only at its end: it stops where the
        residual is least, and a regular bread would give a step that lowers it.
        """
        points = chain([self._at_start], map(self._on_the_way, (0.01, 0.5)))
        return not any(x.inflation[self.block.positions].max() < _SINGULAR_AT_END for x in points)

    @property
    def _starts_singular(self) -> bool:
        # An inflation of NaN counts too.
        return not self._at_start.inflation[self.block.positions].max() < _SINGULAR_AT_START

    def _user_bread(self, solution: Solution) -> np.ndarray:
        basis = self.problem.basis
        internal = basis.equations[self._square] @ solution.bread[self._square]
        return internal @ np.linalg.inv(basis.parameters[self._square])

    def _has(self, status: Status) -> bool:
        return bool((self.solution.statuses[self.block.positions] == status).any())

    @property
    def is_certainly_singular(self) -> bool:
        """An affine block has the same bread everywhere, so no other start can help."""
        return self.block.is_affine and self._has(Status.SINGULAR)

    def raise_if_hopeless(self) -> None:
        """Raise for the failures that no fallback can mend."""
        if self._has(Status.NOT_FINITE):
            own = self.block.positions
            if self.block.is_affine or Status.NOT_FINITE in self._at_start.statuses[own]:
                raise self.not_finite()
            # Along a collinear direction the steps are only rounding error, so the search may have
            # left the finite region for that reason alone.
            start = self._at_start
            is_collinear = self._starts_singular and self._is_always_singular
            if is_collinear and self._user_bread(start).any(axis=0).all():
                raise replace(self, solution=start).not_identified()
            raise ConvergenceError(
                f"No root was found: the search for {listed(self._names())} reached the "
                "edge of the region where ψ is finite, as when a fitted probability reaches one. "
                "Use a model whose parameters are not constrained, or try another start.",
                self._names(),
            )
        if self.block.is_affine or (drift := self._drift()) is None:
            return
        move = self.problem.basis.parameters[self._square] @ drift
        size = np.abs(move) / equilibrate(self._user_bread(self._at_start))[1]
        diverging = self._names(size > 1e-3 * size.max())
        if self._is_handwritten and not self._is_separated(drift):
            raise ConvergenceError(
                f"No root was found: from this start the estimates of {listed(diverging)} run "
                "off to where ψ and its derivative both vanish, as when a fitted curve goes flat. "
                + self._other_start,
                diverging,
            )
        raise SeparationError(
            f"The estimates of {listed(diverging)} run off to infinity: ψ and its derivative "
            "vanish together. In a logistic or Poisson model this is separation, where some "
            "rows are predicted perfectly. Remove or merge those terms, or add a penalty. "
            "In another model, try a start nearer the root.",
            tuple(diverging),
        )

    @property
    def _is_handwritten(self) -> bool:
        return not self.problem.traced.handwritten.isdisjoint(self.block.positions.tolist())

    @property
    def _other_start(self) -> str:
        if self.problem.traced.is_gradient_of_loss:
            return (
                "Try another start. If the loss keeps falling that way, these data have no "
                "finite minimum: hold a parameter with fixed=, or use a simpler model."
            )
        if not self._is_handwritten:
            return "Try another start."
        return (
            "Try another start or, if ψ is the gradient of a loss such as a sum of squares, give "
            "that loss to jm.minimize, which only goes downhill."
        )

    def _drift(self) -> np.ndarray | None:
        """The direction of divergence: the part of θ's change along which the bread vanished.

        None unless ψ vanished along with it.
        """
        start, end, own = self._at_start, self.solution, self.block.positions
        if self._starts_singular:
            return None
        first_spread = np.sqrt(np.diag(start.meat)[own] * self.problem.sampling.n)
        if (np.abs(end.residual[own]) > 1e-6 * first_spread).any():
            return None
        flatness, directions = np.linalg.eig(
            np.linalg.solve(start.bread[self._square], end.bread[self._square])
        )
        is_flat = np.abs(flatness) < 1e-7
        if not is_flat.any():
            return None
        travelled = np.linalg.lstsq(directions, (end.theta - start.theta)[own])[0]
        return (directions @ (travelled * is_flat)).real

    def _is_separated(self, drift: np.ndarray) -> bool:
        """Whether nearly every row's ψ keeps its sign along `drift`, so that no start helps.

        Under separation a row is predicted ever better, and its residual never changes sign. A
        curve that merely went flat passes through its data on the way, so its residuals do.
        """
        problem, own, basis = self.problem, self.block.positions, self.problem.basis
        if is_whole_sample(problem.model):
            return False
        rows = np.flatnonzero(problem.sampling.weight)
        rows = np.random.default_rng(0).permutation(rows)[:_SAMPLED_ROWS]
        along = []
        for share in _WAY_BACK:
            theta = self.solution.theta.copy()
            theta[own] -= share * drift
            slabs = [psi[:, own] for _, psi, _ in problem.row_derivatives(theta, rows)]
            along.append(np.concatenate(slabs))
        psi = np.nan_to_num(along, nan=0, posinf=0, neginf=0) @ basis.equations[self._square].T

        def share_changing_sign(values: np.ndarray) -> float:
            least = 1e-9 * np.abs(values).max(axis=1, keepdims=True)
            changes = (values > least).any(axis=0) & (values < -least).any(axis=0)
            return changes.reshape(len(rows), -1).any(axis=1).mean()

        # For a likelihood score, project ψ on the direction in which the estimates diverge. For
        # other equations, look at each component.
        score = psi @ (basis.parameters[self._square] @ drift)
        return min(share_changing_sign(psi), share_changing_sign(score)) < 0.1

    def not_finite(self) -> DataError:
        problem, own = self.problem, self.block.positions
        if is_whole_sample(problem.model):
            names = self._names()
            for column in problem.host_columns():
                for at in np.argwhere(~np.isfinite(column))[:1, 0]:
                    return self._bad_row(at, "ψ", names)
            return DataError(
                f"The equations of {listed(names)} or their derivatives are not finite. Look for a "
                "logarithm, root or division that is undefined at theta0, or for an empty sum."
            )
        for rows, psi, bread in problem.row_derivatives(self.solution.theta):
            has_value = np.isfinite(psi[:, own])
            is_finite = has_value & np.isfinite(bread[:, own]).all(axis=2)
            bad = np.flatnonzero(~is_finite.all(axis=1) & (problem.sampling.weight[rows] > 0))
            if len(bad):
                what = "The derivative of ψ" if has_value[bad[0]].all() else "ψ"
                return self._bad_row(rows.start + bad[0], what, self._names(~is_finite[bad[0]]))
        return DataError(
            f"The sums of ψ overflow in the equations of {listed(self._names())}. "
            "Start nearer the root, or rescale the data."
        )

    def _meets(self, requirement: Requirement, at: int) -> bool:
        problem = self.problem

        def holds(flat: jax.Array, *values: jax.Array) -> list[jax.Array]:
            theta = problem.traced.layout.unravel(flat)
            return [requirement._is_met(theta, problem.traced.observation(values))]

        return bool(problem.row_values(holds, problem.to_equation @ self.solution.theta)[0][at])

    def _bad_row(self, at: int, what: str, equations: list[str]) -> DataError:
        traced = self.problem.traced
        row = [column[at] for column in self.problem.host_columns()]
        labels = [traced.table.labels[column] for column in traced.used]
        opening = f"{what} is not finite in {self.problem.sampling.row_name(at)}"
        values = ", ".join(f"{k} = {x}" for k, x in zip(labels, row, strict=True) if x.ndim == 0)
        for requirement in traced.equation.requirements:
            if not self._meets(requirement, at):
                return DataError(f"{opening}: {requirement.message}. That row has {values}.")
        gaps = [
            f"column {label}{'' if value.ndim == 0 else entry.tolist()} is {value[tuple(entry)]}"
            for label, value in zip(labels, row, strict=True)
            for entry in np.argwhere(~np.isfinite(value))[:1]
        ]
        if gaps:
            return DataError(
                f"{opening}, where {' and '.join(gaps)}. Drop or impute such rows, give them a "
                "weight of zero, leave them out of a prebuilt equation with its where(), or mask "
                "the value in ψ with jnp.where."
            )
        return DataError(
            f"{opening} ({values or 'columns ' + ', '.join(labels)}), in the equation of "
            f"{listed(equations)}. Look for a logarithm, root or division that is undefined for "
            "that row or at theta0. To leave the row out of a prebuilt equation, use its where()."
        )

    def error(self) -> JaxmestError:
        solution, own = self.solution, self.block.positions
        to_user = self.problem.basis.equations[self._square]
        residual = to_user @ solution.residual[own]
        error = np.sqrt(np.abs(np.diag(to_user @ solution.meat[self._square] @ to_user.T)))
        distance = np.abs(residual) / np.where(error > 0, error, 1)
        bread = self._user_bread(solution)
        is_singular = not solution.inflation[own].max() < _SINGULAR_AT_END
        is_flat = not bread.any(axis=0).all()
        is_settled = self.block.is_affine or distance.max() < 1e-2
        if is_singular and (is_settled or (not is_flat and self._is_always_singular)):
            return self.not_identified()
        worst = int(np.argmax(distance))
        where = f"{self.problem.names[own[worst]]!r} has a mean residual of {residual[worst]:.3g}"
        if jumps := self._jumps():
            return ConvergenceError(
                f"No root was found: the equation of {listed(jumps)} jumps as the parameters move, "
                f"through a step such as a comparison, and may jump over zero. {SMOOTH_IT}"
            )
        if is_flat:
            return ConvergenceError(
                f"No root was found: the equation of {where}, and the derivative with respect to "
                f"{listed(self._names(~bread.any(axis=0)))} is zero there. Try another start. "
                + SMOOTH_IT,
                self._names(~bread.any(axis=0)),
            )
        return ConvergenceError(
            f"No root was found by Newton's method (max_iterations={self.max_iterations}) or "
            f"L-BFGS: the equation of {where}. Check that ψ can average to zero. "
            + self._other_start,
            self._names([worst]),
        )

    def _jumps(self) -> list[str]:
        problem, solution = self.problem, self.solution
        if not may_jump(problem.traced) or not self._is_handwritten:
            return []
        columns, weights = problem.host_columns(), problem.sampling.weight
        names = jumping_names(
            problem.traced, columns, weights, solution.theta, solution.vcov, problem.jit
        )
        return [name for name in self._names() if name in names]

    def not_identified(self) -> IdentificationError:
        bread = self._user_bread(self.solution)
        if not bread.any() and not self.solution.meat[self._square].any():
            names = self._names()
            return IdentificationError(
                f"The data do not determine {listed(names, most=20)}: that part of ψ and its "
                "derivative are zero in every row. Check that its where(), weights or indicators "
                "leave it some rows, and that no column of its design is all zeros.",
                names,
            )
        rows, columns = equilibrate(bread)
        _, values, directions = np.linalg.svd(rows[:, None] * bread * columns)
        null = directions[values <= max(1e-13 * values[0], values[-1])]
        involved = self._names(np.abs(null).max(axis=0) > 1e-4)
        return IdentificationError(
            f"The data do not determine {listed(involved, most=20)}: the bread is singular in "
            "that direction. Remove a repeated, constant or collinear column, or a parameter "
            "that ψ does not need.",
            involved,
        )
