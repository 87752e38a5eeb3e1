"""Which columns reach ψ as whole numbers or booleans, and not as floats.

An index or an operand of & cannot be a float. But whole numbers overflow, and the sum of two
booleans is their "or". So each column is a float unless ψ itself shows that it cannot be.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Generic, Protocol, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxmest.data.frames import has_long_integers, number_kind
from jaxmest.data.frames.table import Table
from jaxmest.engine.trace.graph import Graph
from jaxmest.errors import DataError, JaxmestError

# What ψ raises when a column has a type that it cannot use.
TYPE_ERRORS = (TypeError, LookupError, ValueError, AttributeError)
_ABSTRACT = (jax.ShapeDtypeStruct, jax.core.Tracer)
_MOST_TRIED_ALONE = 30
_MAY_OVERFLOW = ("mul", "integer_pow", "pow", "square", "dot_general", "reduce_sum", "cumsum")


class _Trace(Protocol):
    @property
    def table(self) -> Table: ...
    @property
    def used(self) -> tuple[int, ...]: ...
    @property
    def graphs(self) -> list[Graph]: ...
    @property
    def column_variables(self) -> dict[int, int]: ...


Trace = TypeVar("Trace", bound=_Trace)


def _operations(graphs: Sequence[Graph]) -> Iterator[tuple[str, str]]:
    """The name of each operation, however deeply nested, and the kind of number that it gives."""
    for graph in graphs:
        for node in graph.nodes:
            kinds = (getattr(graph.dtypes[var], "kind", "") for var in node.outputs)
            yield node.primitive.name, next(kinds, "")
            yield from _operations(node.bodies)


def _count(traced: _Trace, names: Sequence[str], kinds: str) -> int:
    found = Counter(_operations(traced.graphs))
    return sum(found[name, kind] for name in names for kind in kinds)


def _long_integers(array: object) -> np.ndarray | None:
    """The whole numbers of a column, if some are too long for floats."""
    if isinstance(array, _ABSTRACT):
        return None
    if isinstance(array, pd.Series):
        is_category = isinstance(array.dtype, pd.CategoricalDtype)
        values = array.cat.categories if is_category else array
        return values.dropna().to_numpy(dtype=object) if has_long_integers(values) else None
    is_whole = getattr(array, "dtype", np.dtype(float)).kind in "iuO"
    return whole.ravel() if is_whole and has_long_integers(whole := np.asarray(array)) else None


def _check_overflow(traced: _Trace) -> None:
    """Follow the greatest value of each column that must be whole through ψ's products of it."""
    table, graph = traced.table, traced.graphs[0]
    sizes = {
        var: (float(np.abs(np.asarray(table.arrays[at], dtype=float)).max()), at)
        for var, at in traced.column_variables.items()
        if table.kinds.get(at) == "i" and not isinstance(table.arrays[at], _ABSTRACT)
    }
    for node in graph.nodes if sizes else ():
        known = [sizes[var] for var in node.inputs if var in sizes]
        if (
            not known
            or not node.outputs
            or getattr(graph.dtypes[node.outputs[0]], "kind", "") != "i"
        ):
            continue
        (size, at), name = max(known), node.primitive.name
        literals = [
            float(np.abs(graph.literals[x]).max()) for x in node.inputs if x in graph.literals
        ]
        if name == "mul":
            size = math.prod([*literals, *(x for x, _ in known)])
        elif name in ("integer_pow", "square"):
            size = 2.0 ** min(node.params.get("y", 2) * math.log2(max(size, 1)), 64)
        elif name == "div" and node.inputs[0] in sizes:
            size /= max([1.0, *literals])
        elif name == "rem":
            size = min([size, *literals])
        elif name in ("gather", "dynamic_slice") and node.inputs[0] not in sizes:
            continue
        if size >= 2**63 and name in _MAY_OVERFLOW:
            raise DataError(
                f"ψ needs column {table.labels[at]} as whole numbers, as an index does, but also "
                "takes a power or a product of it that would overflow. Make floats there, as in "
                "(1.0 * k) ** 10."
            )
        sizes[node.outputs[0]] = size, at


class TypeSearch(Generic[Trace]):
    """Traces ψ with the columns of a table in several types, of which floats are tried first."""

    def __init__(self, trace: Callable[[Table], Trace], table: Table) -> None:
        self._trace, self._table = trace, table

    def best(self) -> Trace:
        """Raises one of TYPE_ERRORS, as ψ did, if no types will do."""
        traced = self._first_that_works()
        traced = self._with_floats(traced, [at for at in traced.used if at in traced.table.kinds])
        _check_overflow(traced)
        traced = self._with_booleans_counted(traced)
        for at in traced.used:
            if at not in traced.table.kinds:
                traced = self._with_long_integers(traced, at)
        return traced

    def _with(self, kinds: Mapping[int, str]) -> Trace:
        kinds = {at: kind for at, kind in kinds.items() if kind != "f"}
        return self._trace(replace(self._table, kinds=kinds))

    def _changed(self, traced: Trace, columns: Sequence[int], kind: str) -> Trace | None:
        with suppress(*TYPE_ERRORS):
            return self._with({**traced.table.kinds, **dict.fromkeys(columns, kind)})
        return None

    def _candidates(self) -> Iterator[Mapping[int, str]]:
        yield {}
        given = self._table.given_kinds
        for wanted in ("b", "i", "ib"):
            if set(wanted) <= set(given.values()):
                yield {at: kind for at, kind in given.items() if kind in wanted}

    def _mixtures(self) -> Iterator[Mapping[int, str]]:
        """For a ψ that also does what integers or booleans cannot, such as k ** -1 or p - q."""
        given = self._table.given_kinds
        yield dict.fromkeys(given, "i")
        for at, kind in islice(given.items(), _MOST_TRIED_ALONE):
            yield {at: kind}
            yield {**given, at: "f" if kind == "i" else "i"}

    def _first_that_works(self) -> Trace:
        failures = []
        for kinds in self._candidates():
            try:
                return self._with(kinds)
            except (JaxmestError, jax.errors.JAXTypeError):
                raise
            except TYPE_ERRORS as error:
                failures.append(error)
        is_of_types = repr(failures[0]) != repr(failures[-1])
        # Do not try integers if ψ indexes with a boolean mask: they would be read as positions, and
        # hide the error.
        is_masked = any(isinstance(x, LookupError) for x in failures)
        for kinds in self._mixtures() if is_of_types and not is_masked else ():
            with suppress(*TYPE_ERRORS):
                if not _count(traced := self._with(kinds), ["not"], "i"):
                    return traced
        raise failures[-1]

    def _with_floats(
        self, traced: Trace, columns: Sequence[int], *, is_hopeless: bool = True
    ) -> Trace:
        """As many of the columns as can be are floats. The search halves them."""
        if not is_hopeless and (found := self._changed(traced, columns, "f")) is not None:
            return found
        if len(columns) > 1:
            for half in (columns[: len(columns) // 2], columns[len(columns) // 2 :]):
                traced = self._with_floats(traced, half, is_hopeless=False)
        return traced

    def _with_booleans_counted(self, traced: Trace) -> Trace:
        """The whole numbers 0 and 1 serve &, | and sums alike, though not ~."""
        booleans = [at for at in traced.used if traced.table.kinds.get(at) == "b"]
        if not booleans:
            return traced
        negations, counted = _count(traced, ["not"], "i"), self._changed(traced, booleans, "i")
        if counted is not None and _count(counted, ["not"], "i") == negations:
            return counted
        for at in booleans if len(booleans) > 1 else ():
            found = self._changed(traced, [at], "i")
            if found is not None and _count(found, ["not"], "i") == negations:
                traced = found
        if counted is not None and _count(counted, ["add"], "if") > _count(traced, ["add"], "if"):
            names = [self._table.labels[at] for at in booleans if traced.table.kinds[at] == "b"]
            raise DataError(
                f"ψ both negates and adds the true-or-false columns {', '.join(names)}, and JAX "
                'takes a sum of booleans for "or". Write the sum as 1.0 * p + q, or ~p as p == 0.'
            )
        return traced

    def _with_long_integers(self, traced: Trace, at: int) -> Trace:
        """Labels of 16 digits or more stay whole numbers, unless ψ multiplies them."""
        array = self._table.arrays[at]
        if (values := _long_integers(array)) is None:
            return traced
        if number_kind(array) == "i" and int(values.max()) < 2**63:
            found = self._changed(traced, [at], "i")
            if found and _count(found, _MAY_OVERFLOW, "i") == _count(traced, _MAY_OVERFLOW, "i"):
                return found
        distinct = pd.unique(values)
        if _count(traced, ["eq", "ne"], "b") and len(set(map(float, distinct))) < len(distinct):
            raise DataError(
                f"Column {self._table.labels[at]} has whole numbers, such as {distinct[0]}, "
                "that are too long to stay apart as floats. If they are labels, make text of them "
                "with .astype(str); if they are amounts, subtract an origin or use .astype(float)."
            )
        return traced
