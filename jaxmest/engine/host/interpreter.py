"""Turn the nodes of a graph, and their forward derivatives, into a list of NumPy calls."""

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxmest.engine.host import arrays, elementwise, indexing, loops, matrices, packed
from jaxmest.engine.host.arrays import lifted, spread_to
from jaxmest.engine.host.elementwise import PLAIN, SLOPES, Array, Rule
from jaxmest.engine.host.rare import compiled_alone
from jaxmest.engine.trace.callbacks import CALLBACKS
from jaxmest.engine.trace.fingerprint import open_jaxpr
from jaxmest.engine.trace.graph import Graph, Node, Traced, trace_values
from jaxmest.engine.trace.nested import CUSTOM, Branches, Loop, Scan
from jaxmest.engine.trace.switches import STEP_FUNCTIONS

Values = dict[Hashable, Array]  # by variable, or by (label, variable) for a tangent

VALUES = elementwise.VALUES | arrays.VALUES | indexing.VALUES | matrices.VALUES | packed.VALUES
# Settings that no rule follows.
_UNKNOWN_SETTINGS = ("out_dtype", "pivoting", "subset_by_index")
_FLAT = {"stop_gradient", *STEP_FUNCTIONS}  # no tangent goes through these
# A tangent goes through these as a value does.
_LINEAR = {
    *("neg", "copy", "name", "device_put", "convert_element_type", "select_n", "reduce_sum"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split", "unstack"),
    *("concatenate", "stack", "tile", "pad", "cumsum", "gather", "scatter", "scatter-add"),
    *("dynamic_slice", "dynamic_update_slice"),
}


class NotInterpretedError(Exception):
    """A program does something that only its compiled form can."""


class HostStep(NamedTuple):
    """One NumPy call, which returns a list if it has `several` outputs. `spent` is then freed."""

    function: Rule
    inputs: Sequence[Hashable]
    outputs: Sequence[Hashable]
    several: bool = False
    spent: Sequence[Hashable] = ()


def run(steps: Iterable[HostStep], values: Values) -> Values:
    """Take the steps, adding their outputs to `values`."""
    for function, inputs, outputs, several, spent in steps:
        if several:
            values.update(zip(outputs, function(*[values[x] for x in inputs]), strict=True))
        else:
            values[outputs[0]] = function(*[values[x] for x in inputs])
        for name in spent:
            del values[name]
    return values


def scheduled(steps: Sequence[HostStep], wanted: Iterable[Hashable]) -> list[HostStep]:
    """The steps that `wanted` need. Each lets go of what no later one reads, to stay in cache."""
    needed, kept = set(wanted), []
    for function, inputs, outputs, several, _ in reversed(steps):
        if not needed.isdisjoint(outputs):
            spent = tuple({name for name in inputs if name not in needed})
            needed.update(spent)
            kept.append(HostStep(function, inputs, outputs, several, spent))
    return kept[::-1]


def check_interpretable(graph: Graph) -> None:
    if graph.effects:
        raise NotInterpretedError("an effect")
    for dtype in set(graph.dtypes):
        if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
            raise NotInterpretedError(str(dtype))


def _constants_of(graph: Graph, closed: Sequence[Any]) -> Values:
    pairs = [*graph.literals.items(), *zip(graph.closed, closed, strict=True)]
    return {var: lifted(value) for var, value in pairs}


def value_steps(graph: Graph, nodes: Iterable[Node]) -> list[HostStep]:
    """The steps that compute the nodes' outputs."""
    return [
        HostStep(_function(graph, node), node.inputs, node.outputs, node.primitive.multiple_results)
        for node in nodes
    ]


def _function(graph: Graph, node: Node) -> Rule:
    """The NumPy function that does a node's work."""
    name, params = node.primitive.name, node.params
    if node.nesting is not None:
        return _nested(node)
    if params and any(params.get(setting) for setting in _UNKNOWN_SETTINGS):
        return _rare(_Operation.of(graph, node))
    if name in PLAIN:
        return PLAIN[name]
    is_applied = name == "scatter" and params["update_jaxpr"] is not None
    is_empty = name in ("reduce_max", "reduce_min") and not graph.size(node.inputs[0])
    if name in VALUES and not is_applied and not is_empty:
        return partial(VALUES[name], **params)
    return _expansion(_Operation.of(graph, node))


@lru_cache(maxsize=512)
def _whole(graph: Graph) -> Callable[..., list[Array]]:
    """The graph as a function of what it closes over, and then of its arguments."""
    check_interpretable(graph)
    steps = scheduled(value_steps(graph, graph.nodes), graph.results)
    literals: Values = {var: lifted(value) for var, value in graph.literals.items()}
    inputs, results = graph.closed + graph.arguments, graph.results

    def function(*arguments: Array) -> list[Array]:
        values = literals.copy()
        values.update(zip(inputs, arguments, strict=True))
        run(steps, values)
        return [values[var] for var in results]

    return function


def interpreted(traced: Traced) -> Callable[..., list[Array]]:
    """A traced function, for arguments that have their axes of directions and rows."""
    function = partial(_whole(traced.graph), *map(lifted, traced.constants))
    return lambda *arguments: function(*[arguments[at] for at in traced.used])


def call(traced: Traced, arguments: Sequence[Any]) -> list[Array]:
    """A traced function's results for plain arrays."""
    with np.errstate(all="ignore"):
        return [x[..., 0, 0] for x in interpreted(traced)(*map(lifted, arguments))]


def _nested(node: Node) -> Rule:
    nesting, count = node.nesting, node.operands
    is_control = isinstance(nesting, Branches | Scan | Loop)
    graphs = node.bodies if is_control else node.bodies[:1]
    functions = [_whole(graph) for graph in graphs]
    ends = np.cumsum([count, *(len(graph.closed) for graph in graphs)]).tolist()
    if isinstance(nesting, Scan) and not nesting.length:
        raise NotInterpretedError("a scan of no steps")

    def function(*inputs: Array) -> list[Array]:
        bodies = [
            partial(body, *inputs[start:stop])
            for body, start, stop in zip(functions, ends, ends[1:], strict=False)
        ]
        if isinstance(nesting, Branches):
            return loops.branch(bodies, *inputs[:count])
        if isinstance(nesting, Scan):
            return loops.scan(nesting, bodies[0], *inputs[:count])
        if isinstance(nesting, Loop):
            return loops.loop(nesting, bodies[0], bodies[1], *inputs[:count])
        return bodies[0](*inputs[:count])

    return function


@dataclass(frozen=True)
class _Operation:
    """A node, known by what it does and to which types."""

    key: Hashable
    types: tuple[jax.ShapeDtypeStruct, ...]
    node: Node = field(compare=False)

    @classmethod
    def of(cls, graph: Graph, node: Node) -> "_Operation":
        types = (jax.ShapeDtypeStruct(graph.shapes[x], graph.dtypes[x]) for x in node.inputs)
        return cls(node.key, tuple(types), node)

    def __call__(self, *operands: Any) -> list[Any]:
        count = len(operands)
        outputs = tuple(range(count, count + len(self.node.outputs)))
        node = self.node._replace(inputs=tuple(range(count)), outputs=outputs)
        graph = Graph((node,), (), (), {}, node.inputs, (), outputs)
        return graph.evaluate(dict(enumerate(operands)), outputs)


@lru_cache(maxsize=1024)
def _expansion(operation: _Operation) -> Rule:
    """A rule for an operation that JAX defines by other operations, or else its compiled form."""
    name, params = operation.node.primitive.name, operation.node.params
    taken = slice(None)
    if name in CUSTOM:
        jaxpr = params["call_jaxpr"]
    elif name == "custom_linear_solve":
        first = params["const_lengths"].matvec + params["const_lengths"].vecmat
        last, sides = first + params["const_lengths"].solve, sum(params["const_lengths"])
        solve = _of_jaxpr(
            params["jaxprs"].solve, (*operation.types[first:last], *operation.types[sides:])
        )
        return lambda *operands: solve(*operands[first:last], *operands[sides:])
    elif name == "platform_index":
        return lambda: lifted(np.int32(_cpu_branch(params["platforms"])))
    elif name == "cond":
        jaxpr, taken = params["branches"][_cpu_branch(params["branches_platforms"])], slice(1, None)
    elif name == "call_hi_primitive":  # newer versions of JAX keep a few functions whole
        expand = partial(operation.node.primitive.to_lojax, **params)
        return interpreted(trace_values(expand, operation.types))
    else:
        return _rare(operation)
    function = _of_jaxpr(jaxpr, operation.types[taken])
    return lambda *operands: function(*operands[taken])


def _rare(operation: _Operation) -> Rule:
    if operation.node.primitive.name in CALLBACKS:  # it may raise, in a branch that no row takes
        raise NotInterpretedError("a callback")
    function = compiled_alone(operation)
    if operation.node.primitive.multiple_results:
        return function
    return lambda *operands: function(*operands)[0]


def _cpu_branch(platforms: Sequence[Sequence[str] | None]) -> int:
    return next(at for at, names in enumerate(platforms) if names is None or "cpu" in names)


def _of_jaxpr(jaxpr: Any, types: Sequence[jax.ShapeDtypeStruct]) -> Rule:
    return interpreted(trace_values(jaxpr_as_fun(ClosedJaxpr(*open_jaxpr(jaxpr))), types))


def tangent_steps(
    graph: Graph, nodes: Iterable[Node], moving: Collection[int], label: Hashable
) -> tuple[list[HostStep], set[int]]:
    """The steps of a forward derivative, and the variables that vary. The rest are skipped.

    The tangent of variable v is named (label, v). Those of `moving` must be given.
    """
    steps, moved = [], set(moving)
    for node in nodes:
        if moved.isdisjoint(node.inputs) or node.primitive.name in _FLAT:
            continue
        outputs = [var for var in node.outputs if graph.dtypes[var].kind == "f"]
        if outputs:
            places = tuple(at for at, var in enumerate(node.inputs) if var in moved)
            steps.append(_tangent_step(graph, node, places, outputs, label))
            moved.update(outputs)
    return steps, moved


def _tangent_step(
    graph: Graph, node: Node, places: tuple[int, ...], outputs: Sequence[int], label: Hashable
) -> HostStep:
    name, names = node.primitive.name, [(label, var) for var in outputs]
    tangents = [(label, node.inputs[at]) for at in places]
    if name in SLOPES:
        rules = [SLOPES[name][at] for at in places]
        if name not in PLAIN:
            rules = [partial(rule, **node.params) for rule in rules]
        shape = graph.shapes[outputs[0]]
        is_full = any(graph.shapes[node.inputs[at]] == shape for at in places)
        function = rules[0] if len(rules) == 1 else partial(_sum_of_slopes, rules[0], rules[1])
        inputs = (*tangents, *outputs, *node.inputs)
        return HostStep(
            function if is_full else partial(_broadcast_tangent, shape, function), inputs, names
        )
    if name == "dot_general":
        product, (x, y) = _function(graph, node), node.inputs
        if len(places) == 1:
            return HostStep(product, (x, *tangents) if places[0] else (*tangents, y), names)
        return HostStep(
            lambda dx, dy, x, y: product(dx, y) + product(x, dy), (*tangents, x, y), names
        )
    if name in _LINEAR and len(outputs) == len(node.outputs):
        return _linear_step(graph, node, dict(zip(places, tangents, strict=True)), names)
    derivative = _derivative(_Operation.of(graph, node), places)
    return HostStep(derivative, (*node.inputs, *tangents), names, several=True)


def _sum_of_slopes(
    first: Rule, second: Rule, tangent: Array, other: Array, *values: Array
) -> Array:
    return first(tangent, *values) + second(other, *values)


def _broadcast_tangent(shape: tuple[int, ...], function: Rule, *values: Array) -> Array:
    tangent = function(*values)
    return spread_to(tangent, (*shape, *tangent.shape[-2:]))


def _linear_step(
    graph: Graph, node: Node, tangents: Mapping[int, Hashable], names: Sequence[Hashable]
) -> HostStep:
    """The operation itself on the tangents, with zeros for the operands that stay still."""
    if node.primitive.name == "gather":
        node = node._replace(params=node.params | {"fill_value": 0})
    function, several = _function(graph, node), node.primitive.multiple_results
    zeros = {
        at: np.zeros((*graph.shapes[var], 1, 1), graph.dtypes[var])
        for at, var in enumerate(node.inputs)
        if at not in tangents and graph.dtypes[var].kind == "f"
    }
    inputs = [tangents.get(at, var) for at, var in enumerate(node.inputs) if at not in zeros]

    def with_zeros(*given: Array) -> Any:
        operands = list(given)
        for at, zero in zeros.items():
            operands.insert(at, zero)
        return function(*operands)

    return HostStep(with_zeros if zeros else function, inputs, names, several)


@lru_cache(maxsize=1024)
def _derivative(operation: _Operation, places: tuple[int, ...]) -> Rule:
    """JAX's own rule for a rarer operation, traced once: from operands and tangents to tangents."""
    count = len(operation.types)

    def tangents(*inputs: Any) -> list[Any]:
        def results(*moved: Any) -> list[Any]:
            operands = dict(enumerate(inputs[:count])) | dict(zip(places, moved, strict=True))
            return [x for x in operation(*operands.values()) if x.dtype.kind == "f"]

        return jax.jvp(results, [inputs[at] for at in places], list(inputs[count:]))[1]

    return interpreted(
        trace_values(tangents, [*operation.types, *(operation.types[at] for at in places)])
    )


def directions(shapes: Sequence[tuple[int, ...]], dtype: np.dtype) -> list[Array]:
    """The tangents of some arrays, with one direction for each of their entries in turn."""
    ends = [0, *accumulate(map(math.prod, shapes))]
    identity = np.eye(ends[-1], dtype=dtype)
    return [
        identity[start:stop].reshape(*shape, ends[-1], 1)
        for shape, start, stop in zip(shapes, ends, ends[1:], strict=False)
    ]


@lru_cache(maxsize=256)
def _jacobian_steps(graph: Graph) -> tuple[list[HostStep], set[int]]:
    check_interpretable(graph)
    tangents, moved = tangent_steps(graph, graph.nodes, graph.arguments[:1], "tangent")
    wanted = [*graph.results, *(("tangent", var) for var in graph.results)]
    return scheduled([*value_steps(graph, graph.nodes), *tangents], wanted), moved


def with_jacobian(traced: Traced, *arguments: Array) -> tuple[list[Array], list[Array]]:
    """The results, and their tangents with a direction for each entry of the first argument."""
    graph, point = traced.graph, arguments[0]
    if traced.used[:1] == (0,):
        steps, moved = _jacobian_steps(graph)
        values = _constants_of(graph, traced.constants)
        values.update(zip(graph.arguments, (arguments[at] for at in traced.used), strict=True))
        (values["tangent", graph.arguments[0]],) = directions([point.shape[:-2]], point.dtype)
        run(steps, values)
        results = [values[var] for var in graph.results]
    else:
        results, moved = interpreted(traced)(*arguments), set()
    tangents = [
        values["tangent", var] if var in moved else np.zeros((1, 1), point.dtype)
        for var in graph.results
    ]
    return results, [
        spread_to(tangent, (*x.shape[:-2], point.size, tangent.shape[-1]))
        for x, tangent in zip(results, tangents, strict=True)
    ]
