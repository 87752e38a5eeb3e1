"""Trace a user's ψ once, and explain what went wrong if that fails."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmest.data.frames.limits import check_parameter_count
from jaxmest.data.frames.table import Table
from jaxmest.data.frames.text_columns import UncodedError
from jaxmest.engine.numerics.layout import Layout, as_parameters, concatenate, written_leaves
from jaxmest.engine.numerics.parameter_vector import ParameterVector
from jaxmest.engine.sources.whole_sample import is_whole_sample, sample_derivatives, sample_model
from jaxmest.engine.structure.model import Model
from jaxmest.engine.trace.graph import Graph, Traced, trace, trace_several
from jaxmest.engine.trace.nested import CustomDerivative
from jaxmest.equations.base import Equation, as_equation, check_length
from jaxmest.equations.labels import resolved
from jaxmest.equations.sample import AllRows
from jaxmest.errors import DataError, JaxmestError
from jaxmest.inference.solve.column_types import TYPE_ERRORS, TypeSearch
from jaxmest.inference.solve.names import fixed_positions, flat_names
from jaxmest.runtime import refusals_as_errors

# Operations that lack a derivative with respect to some of their inputs.
_PARTLY_DIFFERENTIABLE = {
    *("pure_callback", "io_callback", "regularized_incomplete_beta", "igamma_grad_a", "zeta"),
    *("eig", "schur", "nextafter", "reduce_window", "scatter_mul", "scatter-mul"),
}


@contextmanager
def explained(name: str = "ψ") -> Iterator[None]:
    """Turn JAX's errors about traced values into advice."""
    errors = jax.errors
    try:
        with refusals_as_errors(name):
            yield
    except errors.TracerBoolConversionError as error:
        raise DataError(
            f"{name} uses `if`, `and`, `or`, `min` or `max` on a traced value. "
            "Use jnp.where, &, |, jnp.minimum or jnp.maximum instead."
        ) from error
    except (errors.TracerArrayConversionError, errors.TracerIntegerConversionError) as error:
        raise DataError(
            f"{name} passes a traced value to NumPy or SciPy, or uses it as a Python index. "
            "Use jax.numpy (jnp) and jax.scipy instead, and index jnp arrays only."
        ) from error
    except errors.ConcretizationTypeError as error:
        raise DataError(
            f"{name} needs a traced value as a Python number, as float() and the math module do. "
            "Use jax.numpy (jnp) instead."
        ) from error
    except errors.NonConcreteBooleanIndexError as error:
        raise DataError(f"{name} indexes with a traced mask. Use jnp.where instead.") from error


@dataclass(frozen=True)
class TracedEquation:
    """An equation traced for some data. Its models read the table's columns in `used`.

    Attributes:
        efficient: The model with the efficient influence function in place of its own equations.
        effects: The positions of the parameters that have one, and of those defined from them.
        handwritten: The positions of the equations that are not prebuilt.
    """

    equation: Equation
    table: Table
    layout: Layout
    names: tuple[str, ...]
    model: Model
    efficient: Model | None
    start: Traced
    used: tuple[int, ...]
    effects: frozenset[int] = frozenset()
    handwritten: frozenset[int] = frozenset()
    is_gradient_of_loss: bool = False
    # By number of rows. Copies of a traced equation for other data share them.
    starts: dict[int, Traced] = field(default_factory=dict, compare=False)

    @property
    def graphs(self) -> list[Graph]:
        """The model's graph, and then the others."""
        models = filter(None, [self.model, self.efficient])
        return [*(model.function.graph for model in models), self.start.graph]

    @property
    def column_variables(self) -> dict[int, int]:
        """For each variable of the model's graph that is a column, its position in the table."""
        variables = self.model.function.graph.arguments[::-1]
        columns = (self.used[at] for at in reversed(self.model.columns))
        return dict(zip(variables, columns, strict=False))

    def effects_only(self) -> Model | None:
        """The efficient equations alone, which is all that the `effects`' variances need."""
        others = set(range(self.layout.size)) - self.effects
        return self.efficient and self.efficient.holding(others)

    def observation(self, values: Sequence[Any]) -> Any:
        """`obs` from values of the used columns."""
        found = dict(zip(self.used, values, strict=True))
        return self.table.observation([found.get(at) for at in range(len(self.table.arrays))])

    def has_start_for(self, rows: int) -> bool:
        """Whether `start` was traced for so many rows, or reads none."""
        graph = self.start.graph
        return all(graph.shapes[var][0] == rows for var in graph.arguments)

    def start_for(self, rows: int) -> Traced:
        """The start as a function of the weights and the used columns, for so many rows."""
        start = self.start
        if not self.has_start_for(rows):
            if rows not in self.starts:
                self.starts[rows] = _trace_start(self.equation, self.table, rows)[0]
            start = self.starts[rows]
        places = [0, *(at + 1 for at in self.used)]
        return replace(start, used=tuple(map(places.index, start.used)))

    def reading(self, used: Sequence[int]) -> "TracedEquation":
        """The same, for data that hold these columns of the table."""

        def renumber(model: Model) -> Model:
            columns = tuple(list(used).index(self.used[at]) for at in model.columns)
            return replace(model, columns=columns)

        efficient = self.efficient and renumber(self.efficient)
        return replace(self, model=renumber(self.model), efficient=efficient, used=tuple(used))


def _trace_start(equation: Equation, table: Table, rows: int) -> tuple[Traced, Layout]:
    layouts = []

    def start(weights: jax.Array, *columns: jax.Array) -> list[Any]:
        assert equation.start is not None
        theta = as_parameters(equation.start(table.observation(columns), weights))
        layouts.append(Layout.of(theta))
        check_parameter_count(layouts[0].size)
        return [concatenate(written_leaves(theta))]

    weights = jax.ShapeDtypeStruct((rows,), jnp.result_type(float))
    return trace(start, [weights, *table.shapes(rows)]), layouts[0]


def _leaves(value: Any, theta: Any) -> list[jax.Array]:
    """A value of ψ as the engine takes it."""
    check_length(value, theta)
    leaves = [jnp.asarray(leaf) for leaf in written_leaves(value, theta)]
    if any(jnp.iscomplexobj(leaf) for leaf in leaves):
        raise DataError("ψ returns complex numbers. Return real and imaginary parts apart.")
    return leaves


def _check_derivative(model: Model, row: Sequence[jax.ShapeDtypeStruct]) -> None:
    """Meet a missing derivative here, where it can be explained, and not in a compiled program.

    For equations of the whole sample, `row` is the weights and the whole columns.
    """
    structure = model.structure
    if not any(
        isinstance(node.nesting, CustomDerivative) or node.primitive.name in _PARTLY_DIFFERENTIABLE
        for node in structure.graph.walk()
    ):
        return
    graph, free = structure.graph, structure.whole.positions
    ends = [var for term in structure.terms for var in term.variables]

    def slopes(theta: jax.Array, row: Sequence[jax.Array]) -> Any:
        if is_whole_sample(model):
            return sample_derivatives(model, theta, *row)

        def values(moved: jax.Array) -> list[jax.Array]:
            point, selections = (
                ParameterVector.of(theta).put(free, moved),
                structure.dependence.selections,
            )
            picked = {var: point.take(positions) for var, positions in selections.items()}
            return graph.evaluate(model.function.inputs([theta, *row]) | picked, ends)

        return jax.jvp(values, [theta[free]], [theta[free]])

    try:
        jax.eval_shape(slopes, np.zeros(structure.size), row)
    except (NotImplementedError, ValueError, TypeError) as error:
        raise DataError(
            f"JAX cannot differentiate ψ: {str(error).rstrip('.')}. Write that part another way, "
            "or give it a derivative with jax.custom_jvp."
        ) from error


def _handwritten(psi: Any, layout: Layout, path: tuple[Any, ...] = ()) -> frozenset[int]:
    """The positions of the equations in a stack that the package did not write."""
    if isinstance(psi, Mapping):
        return frozenset().union(*(_handwritten(psi[key], layout, (*path, key)) for key in psi))
    if isinstance(psi, Equation):
        function = psi.function.func if isinstance(psi.function, partial) else psi.function
        if str(getattr(function, "__module__", "")).startswith("jaxmest."):
            return frozenset()
    return frozenset(layout.positions(path))


def _trace(
    equation: Equation, table: Table, names: Any, fixed: Any, of_sample: bool, derivatives: int
) -> TracedEquation:
    start, layout = _trace_start(equation, table, table.n)
    labels = flat_names(layout, resolved(equation.labels, table.matrices, layout), names)
    held = {at for path in equation.held for at in layout.positions(path)}
    held |= fixed_positions(layout, labels, fixed)
    if len(held) == layout.size:
        raise DataError("Every parameter is fixed. Leave at least one to estimate.")

    effects: set[int] = set()

    def flat_psi(flat: jax.Array, *row: jax.Array) -> list[list[jax.Array]]:
        theta = layout.unravel(flat)
        obs = AllRows(table.observation(row[1:]), row[0]) if of_sample else table.observation(row)
        values = [equation(theta, obs)]
        if equation.efficient:
            replaced = equation.efficient(theta, obs)
            effects.update(at for key in replaced for at in layout.positions((key,)))
            values.append(values[0] | replaced)
        return [_leaves(value, theta) for value in values]

    flat = jax.ShapeDtypeStruct((layout.size,), jnp.result_type(float))
    if of_sample:
        weights = jax.ShapeDtypeStruct((table.n,), flat.dtype)
        shapes = [weights, *table.shapes(table.n)]
        traces = trace_several(flat_psi, [flat, *shapes], keep=2, derivatives=derivatives)
        models = [sample_model(x, frozenset(held)) for x in traces]
    else:
        shapes = list(table.shapes())
        traces = trace_several(flat_psi, [flat, *shapes], keep=1, derivatives=derivatives)
        models = [Model.of_trace(x, held) for x in traces]
    _check_derivative(models[0], shapes)
    model, efficient = models[0], models[1] if equation.efficient else None
    if efficient:
        reads = efficient.structure.reads()
        for block in efficient.structure.blocks:
            if reads[block.positions][:, sorted(effects)].any():
                effects.update(block.positions.tolist())
    everything = tuple(range(len(table.arrays)))
    traced = TracedEquation(
        equation, table, layout, labels, model, efficient, start, everything, frozenset(effects)
    )
    others = {at - 1 for at in start.used if at}.union(efficient.columns if efficient else ())
    return traced.reading([*model.columns, *sorted(others - set(model.columns))])


def trace_equation(
    psi: Any,
    theta0: Any,
    table: Table,
    names: Any = None,
    fixed: Any = None,
    *,
    efficient: bool = True,
    of_sample: bool = False,
    derivatives: int = 1,
) -> TracedEquation:
    """Trace ψ, and with `efficient` also its influence function, if it has one.

    With `of_sample`, ψ takes `AllRows` in place of one observation. Custom rules are traced to the
    order `derivatives`, and a bread needs only the first.
    """
    if isinstance(theta0, pd.Series):
        names = list(map(str, theta0.index)) if names is None else names
        theta0 = np.asarray(theta0)
    equation = as_equation(psi, theta0)
    if not efficient:
        equation = replace(equation, efficient=None)
    with explained():
        try:
            traced = TypeSearch(
                lambda x: _trace(equation, x, names, fixed, of_sample, derivatives), table
            ).best()
        except UncodedError as error:
            # A column of labels is coded only if ψ reads it.
            if (coded := table.with_labels(error.column)) is None:
                raise DataError(str(error)) from None
            return trace_equation(
                psi,
                theta0,
                coded,
                names,
                fixed,
                efficient=efficient,
                of_sample=of_sample,
                derivatives=derivatives,
            )
        except (JaxmestError, jax.errors.JAXTypeError):
            raise
        except TYPE_ERRORS as error:
            if of_sample:
                raise DataError(
                    f"ψ failed: {error!r}\nAn equation of the whole sample is called as "
                    "psi(theta, data, weights), with whole columns as in data['column']."
                ) from error
            raise DataError(
                f"ψ failed on one observation: {error!r}\nψ is called as psi(theta, obs) with a "
                "single row of the data, as in obs['column'], and theta shaped like theta0."
            ) from error
    return replace(traced, handwritten=_handwritten(psi, traced.layout))
