"""`Graph`: a traced function as a list of operations, any part of which can be run on its own.

`graph.trace` makes one, and the rest of the engine reads it in place of JAX's own jaxpr.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.extend.core.primitives import copy_p

from jaxmest.engine.trace.arithmetic import as_indicator, as_written
from jaxmest.engine.trace.callbacks import CALLBACKS, call_back
from jaxmest.engine.trace.fingerprint import array_key
from jaxmest.engine.trace.nested import Body, CustomDerivative, Loop, Nesting

_WINDOWS = ("cumsum", "reduce_window_sum")


class Node(NamedTuple):
    """One operation. Variables are numbered.

    A nested operation has `bodies`, and what they close over comes after its operands in `inputs`.
    One that `is_pinned` must be rounded as it is written; `thresholds` says which and why.
    """

    primitive: Primitive
    params: dict[str, Any]
    key: Hashable
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    nesting: Nesting | None = None
    bodies: tuple["Graph", ...] = ()
    has_effect: bool = False
    may_jump: bool = False
    is_pinned: bool = False

    def with_bodies(self, bodies: tuple["Graph", ...]) -> "Node":
        return self._replace(bodies=bodies, key=(self.primitive, self.nesting, bodies))

    @property
    def operands(self) -> int:
        """How many of the inputs are the operation's own."""
        return len(self.inputs) - sum(len(body.closed) for body in self.bodies)


@dataclass(frozen=True, eq=False)
class Graph:
    """The operations that lead from `arguments` and `closed` variables to `results`.

    Attributes:
        shapes, dtypes: Those of each variable.
        literals: The few numbers that are part of the graph, such as zero and one.
        closed: The variables for the other values that the function closes over.
    """

    nodes: tuple[Node, ...]
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    literals: dict[int, np.ndarray]
    arguments: tuple[int, ...]
    closed: tuple[int, ...]
    results: tuple[int, ...]

    @cached_property
    def _key(self) -> Hashable:
        nodes = tuple((x.key, x.inputs, x.outputs, x.may_jump, x.is_pinned) for x in self.nodes)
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

    @cached_property
    def effects(self) -> tuple[Node, ...]:
        """The nodes that print or call out, whether or not a result needs them."""
        return tuple(node for node in self.nodes if node.has_effect)

    def walk(self) -> Iterator[Node]:
        """Every node, however deeply nested."""
        for node in self.nodes:
            yield node
            for body in node.bodies:
                yield from body.walk()

    def _changed(self, change: Callable[[Node], Node]) -> "Graph":
        """The graph with a change made to every node, however deeply nested."""

        def changed(node: Node) -> Node:
            node = change(node)
            bodies = tuple(body._changed(change) for body in node.bodies)
            return node.with_bodies(bodies) if bodies else node

        return replace(self, nodes=tuple(map(changed, self.nodes)))

    def unstopped(self) -> "Graph":
        """The same values, with `stop_gradient` no longer hiding how they move."""

        def unstop(node: Node) -> Node:
            if node.primitive.name != "stop_gradient":
                return node
            return node._replace(primitive=copy_p, params={}, key=copy_p)

        return self._changed(unstop)

    def with_loops(self, **settings: Any) -> "Graph":
        """The graph with other settings in every `Loop`."""

        def change(node: Node) -> Node:
            if not isinstance(node.nesting, Loop):
                return node
            return node._replace(nesting=node.nesting._replace(**settings))

        return self._changed(change)

    def size(self, var: int) -> int:
        return math.prod(self.shapes[var])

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
            values = _apply(node, list(map(read, node.inputs)))
            for var, value in zip(node.outputs, values, strict=True):
                known.setdefault(var, value)
        return [read(var) for var in wanted]

    def perform(self, known: dict[int, Any], effects: Iterable[Node]) -> None:
        """Run some of the `effects`, which `evaluate` leaves out."""
        for node in effects:
            values = _apply(node, self.evaluate(known, node.inputs), effects=True)
            known.update(zip(node.outputs, values, strict=True))


def _run_body(body: Graph, constants: Sequence[Any], effects: bool, arguments: Any) -> list[Any]:
    known = dict(zip(body.closed + body.arguments, [*constants, *arguments], strict=True))
    body.perform(known, body.effects if effects else ())
    return body.evaluate(known, body.results)


def _bodies(node: Node, inputs: Sequence[Any], effects: bool = False) -> list[Body]:
    ends = np.cumsum([node.operands, *(len(body.closed) for body in node.bodies)])
    return [
        partial(_run_body, body, inputs[start:stop], effects)
        for body, start, stop in zip(node.bodies, ends, ends[1:], strict=False)
    ]


def _apply(node: Node, inputs: Sequence[Any], *, effects: bool = False) -> Sequence[Any]:
    nesting = node.nesting
    if isinstance(nesting, CustomDerivative):
        return _apply_custom(node, nesting, inputs, effects)
    if nesting is not None:
        return nesting.run(_bodies(node, inputs, effects), inputs[: node.operands])
    if node.primitive.name in CALLBACKS:
        return call_back(node.primitive, node.params, inputs)
    if node.primitive.name in _WINDOWS and jax.__version_info__ < (0, 12, 1):
        # Older XLA folds a padding before a window into it wrongly, as in the derivative of
        # cumsum(x.at[1].set(y)). The barrier after the window is for reverse mode.
        return lax.optimization_barrier(_bind(node, lax.optimization_barrier(list(inputs))))
    if node.is_pinned:
        return [as_written(node.primitive.name, lambda *x: _bind(node, x)[0], inputs)]
    if node.primitive.name in ("convert_element_type", "dot_general"):
        dtype = node.params.get("new_dtype", node.params.get("preferred_element_type"))
        inputs = [as_indicator(x, dtype) for x in inputs]
    return _bind(node, inputs)


def _bind(node: Node, inputs: Sequence[Any]) -> Sequence[Any]:
    result = node.primitive.bind(*inputs, **node.primitive.get_bind_params(node.params))
    return result if node.primitive.multiple_results else [result]


def _apply_custom(
    node: Node, derivative: CustomDerivative, inputs: Sequence[Any], effects: bool
) -> Sequence[Any]:
    # Tracing this call makes a rule for each argument, so constants are closed over instead.
    count = node.operands
    places = [at for at, x in enumerate(inputs) if at < count or isinstance(x, jax.core.Tracer)]
    constants = [None if at in places else x for at, x in enumerate(inputs)]

    def with_constants(given: Sequence[Any]) -> list[Any]:
        return list((dict(enumerate(constants)) | dict(zip(places, given, strict=True))).values())

    @jax.custom_jvp
    def function(*given: Any) -> list[Any]:
        return _bodies(node, with_constants(given), effects)[0](given[:count])

    def rule(given: Sequence[Any], tangents: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        results, rules = function(*given), _bodies(node, with_constants(given))[1:]
        return results, derivative.tangents(rules, given[:count], tangents, results)

    function.defjvp(rule, symbolic_zeros=True)
    return function(*(inputs[at] for at in places))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    """A graph, the values it closes over, and which of the traced arguments it reads."""

    graph: Graph = field(metadata={"static": True})
    constants: tuple[Any, ...]
    used: tuple[int, ...] = field(metadata={"static": True})

    def inputs(self, arguments: Sequence[Any]) -> dict[int, Any]:
        """The values that the graph starts from, by variable."""
        values = [*self.constants, *(arguments[at] for at in self.used)]
        return dict(zip(self.graph.closed + self.graph.arguments, values, strict=True))

    def __call__(self, arguments: Sequence[Any], *, effects: bool = True) -> list[Any]:
        graph, known = self.graph, self.inputs(arguments)
        graph.perform(known, graph.effects if effects else ())
        return graph.evaluate(known, graph.results)
