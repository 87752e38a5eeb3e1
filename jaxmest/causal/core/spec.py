"""What every stack is built from, and the one way from there to the engine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from jaxmest.data.design.large import RowForm, StackData
from jaxmest.data.design.orthonormal import Orthonormal
from jaxmest.data.sampling import Sampling
from jaxmest.engine.trace.graph import trace
from jaxmest.equations.base import Equation
from jaxmest.equations.causal.treatment import Effects
from jaxmest.equations.causal.working_models import by_category
from jaxmest.inference.solve.limits import with_ridge
from jaxmest.inference.solve.names import flat_names
from jaxmest.inference.solve.problem import SolvedProblem, join
from jaxmest.inference.solve.solving import solve_problem
from jaxmest.inference.solve.tracing import TracedEquation, trace_equation
from jaxmest.runtime import using_jax


class Spec(Protocol):
    """A frozen, hashable description from which ψ is built, and from nothing else."""

    @property
    def effects(self) -> Effects:
        """What is reported. Every other parameter is a nuisance."""

    def equation(self) -> Equation:
        """The stack."""

    def __hash__(self) -> int: ...


class StudySpec(Spec, Protocol):
    """The spec of a causal estimator."""

    @property
    def estimator(self) -> str:
        """Its name, as in "tmle"."""


@lru_cache(maxsize=128)
def _traced(spec: Spec, form: RowForm, rows: int | None) -> TracedEquation:
    """Tracing is most of a small fit, and is done once for each spec and width of the arrays.

    Equations of the whole sample are traced for their number of `rows` too.
    """
    table = form.empty_table(rows or 2)
    traced = trace_equation(spec.equation(), None, table, of_sample=rows is not None)
    return replace(traced, start=trace(lambda: [np.zeros(traced.layout.size)], []))


@dataclass(frozen=True)
class Coefficients:
    """How to report a regression whose design the arrays hold on orthonormal columns."""

    columns: Orthonormal
    categories: tuple[str, ...] = ()

    @property
    def names(self) -> Sequence[str]:
        names = self.columns.names
        return by_category(self.categories, names) if self.categories else names

    @property
    def transform(self) -> np.ndarray:
        if not self.categories:
            return self.columns.transform
        return np.kron(np.eye(len(self.categories) - 1), self.columns.transform)


@dataclass(frozen=True)
class Stack:
    """A spec and the arrays that its ψ reads, rows first.

    Attributes:
        arrays: NumPy's, or for a design a `LargeDesign`.
        coefficients: For keys of θ that multiply an orthonormal design.
        start: Starting values for keys of θ, where they are not zero.
        is_whole_sample: Whether ψ reads all the rows at once.
        has_ridge: Whether the nuisances go straight to their limit, with no exact attempt first.
    """

    spec: Spec
    arrays: Mapping[str, Any]
    coefficients: Mapping[str, Coefficients] = field(default_factory=dict)
    start: Mapping[str, Any] = field(default_factory=dict)
    has_ridge: bool = False
    is_whole_sample: bool = False

    def solve(self, sampling: Sampling, jit: bool | None = None) -> SolvedProblem:
        """The root, with any nuisance that runs off to infinity taken to its limit."""
        data = StackData.of(self.arrays)
        labels = {(key,): own.names for key, own in self.coefficients.items()}
        designs = {(key,): own.transform for key, own in self.coefficients.items()}
        with using_jax():
            traced = _traced(self.spec, data.form, data.table.n if self.is_whole_sample else None)
            layout = traced.layout
            names = flat_names(layout, {**traced.equation.labels, **labels})
            model, efficient = data.adopt(traced.model), traced.efficient
            efficient = efficient and data.adopt(efficient)
            traced = replace(
                traced, table=data.table, names=names, model=model, efficient=efficient
            )
            problem = join(traced, sampling, designs=designs, jit=jit)
            start = np.zeros(layout.size)
            for key, values in self.start.items():
                start[layout.positions((key,))] = np.ravel(values)
            effects = set(self.spec.effects.names)
            nuisances = frozenset(at for at, name in enumerate(names) if name not in effects)
            problem = replace(problem, start=start, nuisances=nuisances)
            return solve_problem(with_ridge(problem, nuisances) if self.has_ridge else problem)
