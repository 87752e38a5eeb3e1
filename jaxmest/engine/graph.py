"""A traced function as a flat list of operations, any part of which can be run on its own.

Two traces that do the same arithmetic are the same `Graph`, whatever Python objects they came
from. What a function closes over is kept beside the graph and passed in as arguments.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, Primitive
from jax.extend.core.primitives import copy_p

from jaxmest.engine.fingerprint import array_key, open_jaxpr, operation_key

# XLA simplifies arithmetic with these, so they stay in the program.
_INLINE_NUMBERS = (0.0, 0.5, 1.0, 2.0)


class Node(NamedTuple):
    """One operation. Variables are numbered."""

    primitive: Primitive
    params: dict[str, Any]
    key: Hashable
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Graph:
    """The operations that lead from `arguments` and `closed` variables to `results`."""

    nodes: tuple[Node, ...]
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    literals: dict[int, np.ndarray]
    arguments: tuple[int, ...]
    closed: tuple[int, ...]
    results: tuple[int, ...]

    @cached_property
    def _key(self) -> Hashable:
        nodes = tuple((node.key, node.inputs, node.outputs) for node in self.nodes)
        literals = tuple((var, array_key(value)) for var, value in self.literals.items())
        return nodes, literals, self.shapes, self.dtypes, self.arguments, self.closed, self.results

    @cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Graph) and self._key == other._key)

    @cached_property
    def producers(self) -> dict[int, int]:
        """For each computed variable, the position of the node that makes it."""
        return {var: at for at, node in enumerate(self.nodes) for var in node.outputs}

    def producer(self, var: int) -> Node | None:
        at = self.producers.get(var)
        return None if at is None else self.nodes[at]

    def unstopped(self) -> "Graph":
        """The same values, with `stop_gradient` no longer hiding how they move."""
        nodes = tuple(
            node._replace(primitive=copy_p, params={}, key=copy_p)
            if node.primitive.name == "stop_gradient"
            else node
            for node in self.nodes
        )
        return replace(self, nodes=nodes)

    def size(self, var: int) -> int:
        return int(np.prod(self.shapes[var], dtype=int))

    def path(self, wanted: Iterable[int], is_known: Callable[[int], bool]) -> list[Node]:
        """The nodes that lead from known variables to `wanted`, in running order."""
        needed: set[int] = set()
        pending = list(wanted)
        while pending:
            var = pending.pop()
            at = self.producers.get(var)
            if at is not None and at not in needed and not is_known(var):
                needed.add(at)
                pending.extend(self.nodes[at].inputs)
        return [self.nodes[at] for at in sorted(needed)]

    def evaluate(self, known: dict[int, Any], wanted: Sequence[int]) -> list[Any]:
        """Compute `wanted`, adding every value found on the way to `known`."""

        def read(var: int) -> Any:
            return known[var] if var in known else self.literals[var]

        for node in self.path(wanted, known.__contains__):
            for var, value in zip(node.outputs, _apply(node, map(read, node.inputs)), strict=True):
                known.setdefault(var, value)
        return [read(var) for var in wanted]


def _apply(node: Node, inputs: Iterable[Any]) -> Sequence[Any]:
    result = node.primitive.bind(*inputs, **node.primitive.get_bind_params(node.params))
    return result if node.primitive.multiple_results else [result]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    """A graph, the values it closes over, and which of the traced arguments it reads."""

    graph: Graph = field(metadata={"static": True})
    constants: tuple[Any, ...]
    used: tuple[int, ...] = field(metadata={"static": True})

    def __call__(self, arguments: Sequence[Any]) -> list[Any]:
        graph = self.graph
        known = dict(zip(graph.closed, self.constants, strict=True))
        known.update(zip(graph.arguments, (arguments[at] for at in self.used), strict=True))
        return graph.evaluate(known, graph.results)


class _Builder:
    """Flattens nested jitted calls, and computes each distinct value once."""

    def __init__(self) -> None:
        self.avals: list[Any] = []
        self.nodes: list[Node] = []
        self.literals: dict[int, np.ndarray] = {}
        self.constants: dict[int, Any] = {}
        self.seen: dict[Hashable, tuple[int, ...]] = {}

    def variable(self, aval: Any) -> int:
        self.avals.append(aval)
        return len(self.avals) - 1

    def constant(self, value: Any, aval: Any) -> int:
        if not isinstance(value, jax.Array):
            value = np.asarray(value, dtype=aval.dtype)
        is_number = isinstance(value, np.ndarray) and value.size == 1
        key = array_key(value) if is_number else id(value)
        if key not in self.seen:
            var = self.variable(aval)
            self.seen[key] = (var,)
            if is_number and _stays_inline(value):
                self.literals[var] = value
            else:
                self.constants[var] = value
        return self.seen[key][0]

    def inline(self, closed: Any, arguments: Sequence[int]) -> list[int]:
        jaxpr, consts = open_jaxpr(closed)
        names = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, value in zip(jaxpr.constvars, consts, strict=True):
            names[var] = self.constant(value, var.aval)

        def read(atom: Any) -> int:
            return self.constant(atom.val, atom.aval) if isinstance(atom, Literal) else names[atom]

        for equation in jaxpr.eqns:
            outputs = self.operation(equation, tuple(map(read, equation.invars)))
            names.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def operation(self, equation: Any, inputs: tuple[int, ...]) -> Sequence[int]:
        name, params = equation.primitive.name, equation.params
        if name == "jit":
            return self.inline(params["jaxpr"], inputs)
        if name == "convert_element_type" and params["new_dtype"] == self.avals[inputs[0]].dtype:
            return inputs
        if name == "mul" and (other := self.other_than_one(inputs, equation.outvars[0].aval)):
            return other
        key = operation_key(equation)
        if (key, inputs) not in self.seen:
            outputs = tuple(self.variable(var.aval) for var in equation.outvars)
            self.nodes.append(Node(equation.primitive, params, key, inputs, outputs))
            self.seen[key, inputs] = outputs
        return self.seen[key, inputs]

    def other_than_one(self, factors: tuple[int, ...], product: Any) -> list[int]:
        """The factor that a product equals, because the other is the number one."""
        return [
            var
            for var, other in (factors, factors[::-1])
            if other in self.literals and self.literals[other] == 1
            if (self.avals[var].shape, self.avals[var].dtype) == (product.shape, product.dtype)
        ][:1]

    def finish(self, arguments: Sequence[int], results: Sequence[int], keep: int) -> Traced:
        """Drop what the results do not need, and number the rest in order of first use."""
        live = set(results)
        nodes = []
        for node in reversed(self.nodes):
            if live.intersection(node.outputs):
                live.update(node.inputs)
                nodes.append(node)
        nodes.reverse()
        mentions = [var for node in nodes for var in node.inputs + node.outputs]
        order = list(dict.fromkeys([*arguments[:keep], *mentions, *results]))
        number = {var: at for at, var in enumerate(order)}
        position = {var: at for at, var in enumerate(arguments)}

        def renumber(variables: Iterable[int]) -> tuple[int, ...]:
            return tuple(number[var] for var in variables)

        graph = Graph(
            nodes=tuple(
                node._replace(inputs=renumber(node.inputs), outputs=renumber(node.outputs))
                for node in nodes
            ),
            shapes=tuple(tuple(self.avals[var].shape) for var in order),
            dtypes=tuple(self.avals[var].dtype for var in order),
            literals={number[var]: self.literals[var] for var in order if var in self.literals},
            arguments=renumber(var for var in order if var in position),
            closed=renumber(var for var in order if var in self.constants),
            results=renumber(results),
        )
        return Traced(
            _first_equal(graph),
            constants=tuple(_snapshot(self.constants[v]) for v in order if v in self.constants),
            used=tuple(position[var] for var in order if var in position),
        )


def _stays_inline(number: Any) -> bool:
    if number.dtype.kind != "f" or not np.isfinite(number).all():
        return True
    return abs(number.item()) in _INLINE_NUMBERS


def _snapshot(value: Any) -> Any:
    # A result must not change when its caller later edits an array that ψ closed over.
    return value.copy() if isinstance(value, np.ndarray) else value


@lru_cache(maxsize=512)
def _first_equal(graph: Graph) -> Graph:
    return graph


def trace(
    function: Callable[..., Sequence[Any]], shapes: Sequence[Any], *, keep: int = 0
) -> Traced:
    """Run `function` once on abstract arrays. Its first `keep` arguments count as used."""
    # JAX caches traces by function, which would hide a change in what the function closes over.
    closed = jax.make_jaxpr(lambda *arguments: list(function(*arguments)))(*shapes)
    builder = _Builder()
    arguments = [builder.variable(aval) for aval in closed.in_avals]
    return builder.finish(arguments, builder.inline(closed, arguments), keep)
