"""Join the blocks that were solved one by one into the whole stack, for its sandwich."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxmest.causal.longitudinal.backward import (
    Course,
    Step,
    augmented,
    inverse_weighted,
    reported,
)
from jaxmest.causal.longitudinal.logistic import Root
from jaxmest.causal.longitudinal.models import Assignment, Model
from jaxmest.data.sampling import Sampling
from jaxmest.data.table import as_table
from jaxmest.engine.verdict import Status
from jaxmest.equations.base import Equation, Path
from jaxmest.equations.longitudinal_stack import (
    Decision,
    Longitudinal,
    Visit,
    outcome_key,
    targeting_key,
)
from jaxmest.equations.regimen_effects import in_own_units
from jaxmest.equations.targeting import OUTCOME_RANGE
from jaxmest.equations.working_models import LIMIT_RIDGE
from jaxmest.errors import ConvergenceError, DataError, IdentificationError, listed
from jaxmest.inference.problem import Estimate, join
from jaxmest.inference.tracing import trace_equation
from jaxmest.runtime import using_jax

# The blocks were solved apart, so together they may miss by this many standard errors.
_NEAR_A_ROOT = 1e-3


@dataclass
class Stack:
    """Collects each block's root, and the data that its equations read."""

    course: Course
    estimator: str
    visits: list[dict[str, Any]] = field(default_factory=list)
    theta: dict[str, Any] = field(default_factory=dict)
    ridges: dict[str, Any] = field(default_factory=dict)
    labels: dict[Path, Sequence[str]] = field(default_factory=dict)
    transforms: dict[Path, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for period in self.course.periods:
            follows = period.follows.T.astype(float)
            visit = {"uncensored": period.uncensored, "follows": follows, "event": period.event}
            self.visits.append({"decisions": {}, **visit})
        if self.course.ends is not None:
            self.theta[OUTCOME_RANGE] = np.array(self.course.ends)
            self.labels[OUTCOME_RANGE,] = ["min", "max"]

    def _add(self, key: str, roots: Sequence[Root], names: Sequence[str]) -> None:
        self.theta[key] = np.concatenate([root.coefficients for root in roots])
        self.labels[key,] = names
        limits = [np.full(len(root.coefficients), root.drift is not None) for root in roots]
        if np.concatenate(limits).any():
            self.ridges[key] = LIMIT_RIDGE * np.concatenate(limits)

    def _add_regression(self, key: str, model: Model, root: Root | None) -> None:
        assert root is not None and model.columns is not None
        self._add(key, [root], model.names)
        self.transforms[key,] = model.columns.transform

    def add_assignment(self, assignment: Assignment, *, is_learned: bool) -> None:
        for time, visit in enumerate(self.visits):
            if is_learned:
                # A follower's chance is the same under each regimen that they follow.
                follows, factor = self.course.periods[time].follows, assignment.factors[time]
                visit["probability"] = np.where(follows, factor, 1.0).min(axis=0)
                continue
            for model, is_one, root in assignment.mechanisms[time]:
                visit["decisions"][model.key] = Decision(model.designs.observed, is_one, model.rows)
                self._add_regression(model.key, model, root)

    def add_steps(self, steps: Sequence[Step], models: Sequence[Model] | None) -> None:
        """Without `models`, the initial fits are data."""
        effects = self.course.effects
        for time, step in reversed(list(enumerate(steps))):
            if models is None:
                self.visits[time]["initial"] = step.initial.T
            else:
                designs = models[time].designs
                self.visits[time] |= {"design": designs.observed, "design_under": designs.under}
                names = [None] if time == len(steps) - 1 else list(effects.regimens)
                for name, root in zip(names, step.regressions, strict=True):
                    self._add_regression(outcome_key(time, name), models[time], root)
            if step.fluctuations:
                self._add(targeting_key(time), step.fluctuations, effects.terms)

    def add_effects(self, steps: Sequence[Step]) -> None:
        course = self.course
        if self.estimator == "ipw":
            values, mass = (x @ course.weight for x in inverse_weighted(course))
            found = reported(course, values / mass, mass)
        else:
            values = augmented(course, steps) if self.estimator == "aipw" else steps[0].fitted
            found = reported(course, values @ course.weight)
        if taken := [name for name in course.effects.names if name in self.theta]:
            raise DataError(f"{listed(taken)} is the name of a working model. Choose another.")
        self.theta |= dict(zip(course.effects.names, found, strict=True))

    def estimate(self, sampling: Sampling, bounds: tuple[float, float] | None) -> Estimate:
        if unsolved := [key for key, value in self.theta.items() if not np.isfinite(value).all()]:
            raise ConvergenceError(
                f"No root was found for {listed(unsolved)}. Positivity may be too poor for these "
                "regimens; consider propensity_bounds."
            )
        course, theta = self.course, self.theta
        leaves, tree = jax.tree.flatten((self.visits, in_own_units(course.y, course.ends)))
        is_scaled = course.ends is not None
        read = _reader(tree, [leaf.dtype == bool for leaf in leaves])
        study = Longitudinal(read, course.effects, self.estimator, bounds, is_scaled, self.ridges)
        held = ((OUTCOME_RANGE,),) if is_scaled else ()
        equation = Equation(study.psi, lambda *_: theta, self.labels, held, study.efficient)
        with using_jax():
            traced = trace_equation(equation, None, as_table(leaves))
            problem = join(traced, sampling, designs=self.transforms)
            solution = problem.assess(problem.start)
        names = np.array(problem.names, dtype=object)
        if (is_singular := solution.statuses > Status.NO_ROOT).any():
            raise IdentificationError(
                f"The data do not determine {listed(names[is_singular])}. Use smaller models."
            )
        step = np.abs(solution.inverse_bread @ solution.residual)
        allowed = _NEAR_A_ROOT * np.sqrt(np.abs(np.diag(solution.vcov))) + 1e-8
        if (is_far := (solution.statuses > 0) & (step > allowed)).any():
            raise ConvergenceError(
                f"No root was found for {listed(names[is_far])}. Use smaller models, or set "
                "propensity_bounds."
            )
        return Estimate(problem, solution._replace(status=0, statuses=0 * solution.statuses))


def _reader(tree: Any, is_mask: Sequence[bool]) -> Callable[[Any], tuple[list[Visit], Any]]:
    def read(obs: Any) -> tuple[list[Visit], Any]:
        # The engine holds every column as floats.
        leaves = [x != 0 if flag else x for x, flag in zip(obs, is_mask, strict=True)]
        visits, y = tree.unflatten(leaves)
        return [Visit(**visit) for visit in visits], y

    return read
