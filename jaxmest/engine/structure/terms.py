"""Split the value of a traced ψ into terms, most of them a scalar times a design row.

The score (y − expit(x @ β)) x is one term, with the residual y − expit(x @ β) and the instrument x.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxmest.engine.structure.dependence import Dependence
from jaxmest.engine.trace.graph import Graph, Node

# A recurrence such as y = y - h * y doubles the ways through a graph at each step. Past so many
# visits for each operation, or this depth, a value stays whole and `jacfwd` differentiates it.
_MOST_VISITS, _MOST_DEPTH = 4, 200


class _OverBudgetError(Exception):
    pass


@dataclass(frozen=True, eq=False)
class Term:
    """What `value` adds to the equations from `start` on.

    The term is sign × ∏ multipliers / ∏ divisors × value. Where `value` is a vector that does
    not depend on θ it is the term's instrument, and only the scalar needs differentiating.
    """

    start: int
    size: int
    value: int
    sign: int = 1
    multipliers: tuple[int, ...] = ()
    divisors: tuple[int, ...] = ()
    has_instrument: bool = False

    @property
    def equations(self) -> range:
        return range(self.start, self.start + self.size)

    @property
    def variables(self) -> tuple[int, ...]:
        """What the residual is made of: everything but an instrument."""
        return self.multipliers + self.divisors + (() if self.has_instrument else (self.value,))

    def residual(self, graph: Graph, known: dict[int, Any], dtype: np.dtype) -> jax.Array:
        """The term without its instrument, for one row, as a vector."""
        parts = [
            x if x.dtype == dtype else x.astype(dtype)
            for x in graph.evaluate(known, self.variables)
        ]
        result: Any = None if self.has_instrument else parts.pop()
        for at, part in enumerate(parts):
            scalar = part.reshape(()) if at < len(self.multipliers) else 1 / part.reshape(())
            result = scalar if result is None else lax.mul(result, scalar)
        result = lax.reshape(result, (1 if self.has_instrument else self.size,))
        return result if self.sign > 0 else -result


def split_terms(dependence: Dependence) -> list[Term]:
    """Terms that add up to ψ, in the order of its equations."""
    graph, terms, start = dependence.graph, [], 0
    for var in graph.results:
        whole = Term(start, graph.size(var), var)
        try:
            terms += _split(dependence, whole, iter(range(_MOST_VISITS * len(graph.nodes) + 1)), 0)
        except _OverBudgetError:
            terms.append(whole)
        start += whole.size
    return [term for term in terms if term.size]


def _split(dependence: Dependence, term: Term, budget: Iterator[int], depth: int) -> list[Term]:
    graph, var = dependence.graph, term.value
    if not dependence.depends_on[var]:
        is_design = term.size > 1 and dependence.varies_by_row[var]
        return [replace(term, has_instrument=is_design and bool(term.multipliers + term.divisors))]
    node = graph.producer(var)
    if node is None or var in dependence.sources or term.size <= 1:
        return [term]
    if depth > _MOST_DEPTH or next(budget, None) is None:
        raise _OverBudgetError
    parts = [
        piece
        for part in _parts(graph, node, term)
        for piece in _split(dependence, part, budget, depth + 1)
    ]
    is_side_by_side = sum(part.size for part in parts) == term.size
    # A sum is worth splitting only to reach an instrument.
    return parts if is_side_by_side or any(part.has_instrument for part in parts) else [term]


def _parts(graph: Graph, node: Node, term: Term) -> Iterator[Term]:
    """Terms that add up to `term`, from looking through the operation that made it."""
    name, inputs = node.primitive.name, node.inputs
    whole = [graph.size(var) == term.size for var in inputs]
    if _is_end_to_end(node):
        start = term.start
        for var in inputs:
            yield replace(term, start=start, size=graph.size(var), value=var)
            start += graph.size(var)
    elif _keeps_order(node) and whole[0]:
        yield replace(term, value=inputs[0])
    elif name == "neg":
        yield replace(term, value=inputs[0], sign=-term.sign)
    elif name in ("add", "add_any", "sub") and all(whole):
        yield replace(term, value=inputs[0])
        yield replace(term, value=inputs[1], sign=-term.sign if name == "sub" else term.sign)
    elif name == "div" and whole[0] and (scalar := _scalar(graph, inputs[1])) is not None:
        yield replace(term, value=inputs[0], divisors=(*term.divisors, scalar))
    elif name == "mul" or (name == "dot_general" and _is_outer_product(node)):
        for factor, vector in (inputs, inputs[::-1]):
            if graph.size(vector) == term.size and (scalar := _scalar(graph, factor)) is not None:
                yield replace(term, value=vector, multipliers=(*term.multipliers, scalar))
                return


def stacked_entries(graph: Graph, var: int) -> list[int]:
    """The values that `var` lays end to end, or else `var` itself."""
    entries, pending = [], [var]
    while pending:
        node = graph.producer(var := pending.pop())
        if node is not None and graph.size(var) and _only_lays_out(graph, node):
            pending += filter(graph.size, reversed(node.inputs))
        else:
            entries.append(var)
    return entries


def _only_lays_out(graph: Graph, node: Node) -> bool:
    if _keeps_order(node):
        return graph.size(node.inputs[0]) == graph.size(node.outputs[0])
    return _is_end_to_end(node)


def _is_end_to_end(node: Node) -> bool:
    axis = node.params.get("dimension", node.params.get("axis"))
    return node.primitive.name in ("concatenate", "stack") and axis == 0


def _keeps_order(node: Node) -> bool:
    name = node.primitive.name
    if name == "reshape":
        return node.params["dimensions"] is None
    if name == "broadcast_in_dim":
        axes = list(node.params["broadcast_dimensions"])
        return axes == sorted(axes)
    return name == "squeeze"


def _is_outer_product(node: Node) -> bool:
    return not any(len(axes) for pair in node.params["dimension_numbers"] for axes in pair)


def _scalar(graph: Graph, var: int) -> int | None:
    """The single number that `var` is or repeats."""
    if graph.size(var) == 1:
        return var
    node = graph.producer(var)
    if node is not None and node.primitive.name == "broadcast_in_dim":
        return _scalar(graph, node.inputs[0])
    return None
