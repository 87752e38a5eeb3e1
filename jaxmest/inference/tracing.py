"""Trace a user's ψ once, and explain what went wrong if that fails."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmest.data.limits import check_parameter_count
from jaxmest.data.table import Table
from jaxmest.engine.graph import Traced, trace
from jaxmest.engine.layout import Layout, as_parameters, concatenate, written_leaves
from jaxmest.engine.model import Model
from jaxmest.equations.base import Equation, Psi, as_equation, check_length
from jaxmest.errors import DataError, JaxmestError
from jaxmest.inference.names import fixed_positions, flat_names


@contextmanager
def explained(name: str = "ψ") -> Iterator[None]:
    """Turn JAX's errors about traced values into advice."""
    errors = jax.errors
    try:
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
    """An equation traced for some data. Its models read the table's columns in `used`."""

    equation: Equation
    table: Table
    layout: Layout
    names: tuple[str, ...]
    model: Model
    efficient: Model | None
    start: Traced
    used: tuple[int, ...]
    effects: frozenset[int] = frozenset()

    def effects_only(self) -> Model | None:
        """The efficient equations alone, which is all that the `effects`' variances need."""
        others = set(range(self.layout.size)) - self.effects
        return self.efficient and self.efficient.holding(others)

    def observation(self, values: Sequence[Any]) -> Any:
        """`obs` from values of the used columns."""
        found = dict(zip(self.used, values, strict=True))
        return self.table.observation([found.get(at) for at in range(len(self.table.arrays))])

    def start_for(self, rows: int) -> Traced:
        """The start as a function of the weights and the used columns, for so many rows."""
        start = self.start
        if start.graph.nodes and rows != self.table.n:
            start = _trace_start(self.equation, self.table, rows)[0]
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


def flat_function(psi: Psi, layout: Layout, table: Table) -> Callable[..., list[Any]]:
    """ψ as the engine takes it: a function of flat θ and of one value from each column."""

    def flat_psi(flat: jax.Array, *row: jax.Array) -> list[Any]:
        theta = layout.unravel(flat)
        value = psi(theta, table.observation(row))
        check_length(value, theta)
        leaves = [jnp.asarray(leaf) for leaf in written_leaves(value, theta)]
        if any(jnp.iscomplexobj(leaf) for leaf in leaves):
            raise DataError("ψ returns complex numbers. Return real and imaginary parts apart.")
        return leaves

    return flat_psi


def _trace(equation: Equation, table: Table, names: Any, fixed: Any) -> TracedEquation:
    start, layout = _trace_start(equation, table, table.n)
    labels = flat_names(layout, equation.labels, names)
    held = {at for path in equation.held for at in layout.positions(path)}
    held |= fixed_positions(layout, labels, fixed)
    if len(held) == layout.size:
        raise DataError("Every parameter is fixed. Leave at least one to estimate.")

    def model_of(psi: Psi) -> Model:
        return Model.of(flat_function(psi, layout, table), layout.size, table.shapes(), held)

    model, efficient = model_of(equation), None
    effects: set[int] = set()
    if replacements := equation.efficient:

        def efficient_psi(theta: Any, obs: Any) -> Any:
            replaced = replacements(theta, obs)
            effects.update(at for key in replaced for at in layout.positions((key,)))
            return equation(theta, obs) | replaced

        efficient = model_of(efficient_psi)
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
) -> TracedEquation:
    """Trace ψ, and with `efficient` also its influence function, if it has one."""
    if isinstance(theta0, pd.Series):
        names = list(map(str, theta0.index)) if names is None else names
        theta0 = np.asarray(theta0)
    equation, failures = as_equation(psi, theta0), []
    if not efficient:
        equation = replace(equation, efficient=None)
    with explained():
        for reading in table.readings():
            try:
                return _trace(equation, reading, names, fixed)
            except (JaxmestError, jax.errors.JAXTypeError):
                raise
            except (TypeError, LookupError, ValueError, AttributeError) as error:
                failures.append(error)
        raise DataError(
            f"ψ failed on one observation: {failures[-1]!r}\nψ is called as psi(theta, obs) with a "
            "single row of the data, as in obs['column'], and theta shaped like theta0."
        ) from failures[-1]
