"""How each value in a traced ψ depends on the parameters and on the data."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxmest.engine.trace.graph import Graph, Node
from jaxmest.engine.trace.packed_rows import PREDICTOR


def _slice(x: np.ndarray, params: dict[str, Any]) -> list[np.ndarray]:
    strides = params["strides"] or [1] * x.ndim
    return [x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]


# Operations that only pick parameters, as they act on an array of parameter positions.
_SELECTIONS: dict[str, Callable[[np.ndarray, dict[str, Any]], Sequence[np.ndarray]]] = {
    "slice": _slice,
    "squeeze": lambda x, params: [x],
    "reshape": lambda x, params: [x.transpose(params["dimensions"] or range(x.ndim))],
    "split": lambda x, params: np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"]),
    "unstack": lambda x, params: list(np.moveaxis(x, params["axis"], 0)),
}
# How many passes through the graph the predictors of one set of coefficients may cost.
_MOST_PASSES = 8
_PRODUCTS = ("dot_general", PREDICTOR.name)
_LINEAR = {
    *_SELECTIONS,
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum"),
    *("broadcast_in_dim", "concatenate", "stack", "transpose", "rev", "copy"),
}


class ParameterSource(NamedTuple):
    """A value through which parameters enter ψ.

    With a `design` it is the linear predictor design · θ[positions]; else it is θ[positions].
    """

    var: int
    positions: np.ndarray
    design: int | None


@dataclass(frozen=True, eq=False)
class Dependence:
    """What each variable depends on, in a graph whose arguments are θ and then one row.

    Attributes:
        selections: For each variable that is only some entries of θ, their positions.
        sources: The selections and the linear predictors, by variable.
        depends_on: For each variable, the nearest sources that it is computed from.
        varies_by_row: For each variable, whether it is computed from the data.
    """

    graph: Graph
    selections: dict[int, np.ndarray]
    sources: dict[int, ParameterSource]
    depends_on: list[frozenset[int]]
    varies_by_row: list[bool]

    def positions(self, sources: frozenset[int]) -> set[int]:
        """The parameters that some sources read."""
        return {at for var in sources for at in self.sources[var].positions.tolist()}

    @cached_property
    def _readers(self) -> dict[int, list[int]]:
        readers: dict[int, list[int]] = {}
        for var, source in self.sources.items():
            for at in source.positions.tolist():
                readers.setdefault(at, []).append(var)
        return readers

    def sources_reading(self, positions: Iterable[int]) -> set[int]:
        """The sources that read any of the parameters at `positions`."""
        return {var for at in positions for var in self._readers[at]}

    def is_affine(self, variables: Sequence[int], sources: set[int]) -> bool:
        """Whether all of `variables` are affine in `sources`."""
        degrees = dict.fromkeys(sources, 1)

        def is_given(var: int) -> bool:
            return var in self.sources or sources.isdisjoint(self.depends_on[var])

        for node in self.graph.path(variables, is_given):
            result = _degree(node.primitive.name, [degrees.get(var, 0) for var in node.inputs])
            degrees.update(dict.fromkeys(node.outputs, result))
        return all(degrees.get(var, 0) <= 1 for var in variables)

    def has_constant_slope(self, var: int, sources: set[int]) -> bool:
        """Whether no row's data reach the derivative of `var` with respect to `sources`."""

        def is_still(x: int) -> bool:
            return sources.isdisjoint(self.depends_on[x])

        for node in self.graph.path([var], lambda x: x in sources or is_still(x)):
            name, by_row = node.primitive.name, [x for x in node.inputs if self.varies_by_row[x]]
            is_scaling = name == "mul" and any(is_still(x) and x not in by_row for x in node.inputs)
            if by_row and name not in _LINEAR and not is_scaling:
                return False
        return True


def _degree(name: str, inputs: list[int]) -> int:
    """An operation's degree as a polynomial, from its inputs'. Two or more means not affine."""
    highest = max(inputs, default=0)
    if name in _LINEAR or highest == 0:
        return highest
    if name == "mul" or name in _PRODUCTS:
        return sum(inputs)
    if (name == "div" and inputs[1] == 0) or (name == "select_n" and inputs[0] == 0):
        return highest
    return 2


def analyse(graph: Graph) -> Dependence:
    """Follow θ and the data through the graph."""
    found = _follow(graph, frozenset())
    entangled = _entangled_predictors(found)
    return _follow(graph, entangled) if entangled else found


def _entangled_predictors(found: Dependence) -> frozenset[int]:
    """The linear predictors that are cheaper to differentiate by their coefficients.

    Each predictor is followed by itself through all that comes after it. In a recurrence with a
    predictor at each step, that work grows with the square of the steps.
    """
    alike: dict[tuple[int, ...], set[int]] = {}
    for var, source in found.sources.items():
        node = found.graph.producer(var)
        if source.design is not None and node is not None and node.primitive is not PREDICTOR:
            alike.setdefault(tuple(source.positions.tolist()), set()).add(var)
    return frozenset(
        var
        for coefficients, predictors in alike.items()
        if len(predictors) > max(len(coefficients), _MOST_PASSES)
        if sum(len(predictors & x) for x in found.depends_on) > _MOST_PASSES * len(found.depends_on)
        for var in predictors
    )


def _follow(graph: Graph, plain: frozenset[int]) -> Dependence:
    """One pass, in which the variables in `plain` are not taken as linear predictors."""
    theta, *columns = graph.arguments
    nothing: frozenset[int] = frozenset()
    count = len(graph.shapes)
    found = Dependence(graph, {}, {}, [nothing] * count, [False] * count)

    def add_source(var: int, positions: np.ndarray, design: int | None = None) -> None:
        found.sources[var] = ParameterSource(var, positions.ravel(), design)
        found.depends_on[var] = frozenset([var])
        if design is None:
            found.selections[var] = positions.reshape(graph.shapes[var])

    add_source(theta, np.arange(graph.size(theta)))
    for var in columns:
        found.varies_by_row[var] = True
    for node in graph.nodes:
        name = node.primitive.name
        by_row = any(found.varies_by_row[var] for var in node.inputs)
        for var in node.outputs:
            found.varies_by_row[var] = by_row
        if name in _SELECTIONS and node.inputs[0] in found.selections:
            picked = _SELECTIONS[name](found.selections[node.inputs[0]], node.params)
            for var, positions in zip(node.outputs, picked, strict=True):
                add_source(var, np.asarray(positions))
        elif plain.isdisjoint(node.outputs) and (predictor := _linear_predictor(found, node)):
            add_source(node.outputs[0], found.selections[predictor[0]], design=predictor[1])
        else:
            depends_on = nothing.union(*(found.depends_on[var] for var in node.inputs))
            for var in node.outputs:
                found.depends_on[var] = depends_on
    return found


def _linear_predictor(found: Dependence, node: Node) -> tuple[int, int] | None:
    """The coefficients and the design row, if `node` is their inner product."""
    graph = found.graph
    if node.primitive.name not in _PRODUCTS or graph.shapes[node.outputs[0]] != ():
        return None
    for coefficients, design in (node.inputs, node.inputs[::-1]):
        if (
            coefficients in found.selections
            and len(graph.shapes[design]) == 1
            and graph.dtypes[design] == graph.dtypes[coefficients]
            and found.varies_by_row[design]
            and not found.depends_on[design]
        ):
            return coefficients, design
    return None
