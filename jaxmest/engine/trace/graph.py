"""Trace a function into a `Graph`, by one walk over everything that is nested in it.

Two traces that do the same arithmetic are the same `Graph`, whatever Python objects they came
from. What a function closes over is kept beside the graph and passed in as arguments.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxmest.engine.trace.fingerprint import array_key, has_jax_rule, open_jaxpr, operation_key
from jaxmest.engine.trace.nested import (
    CUSTOM,
    Nesting,
    UnsupportedError,
    control_flow,
    custom_derivative,
)
from jaxmest.engine.trace.operations import Graph, Node, Traced
from jaxmest.engine.trace.packed_rows import EXTRA, PREDICTOR, UNPACK, UNPACKING
from jaxmest.engine.trace.switches import is_prebuilt, may_jump
from jaxmest.engine.trace.thresholds import pinned

__all__ = ["Graph", "Node", "Traced", "trace", "trace_several", "trace_values"]

# XLA simplifies arithmetic with these, so they stay in the program.
_INLINE_NUMBERS = (0.0, 0.5, 1.0, 2.0)
# Calls that change no value, with the parameter that holds what they call.
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr", "closed_call": "call_jaxpr"}
# Custom rules are traced as far as a Hessian needs them.
_DERIVATIVES = 2
_USES_REFS = (
    "uses a mutable jax.Ref that it did not make itself, or that JAX cannot replace by values. "
    "Read the Ref beforehand and close over the array, and write x.at[i].set(y) for a change."
)


class _Builder:
    """Flattens nested calls, and computes each distinct value once.

    `derivatives` is how many orders of custom rules to trace. With None, only values matter.
    `origin` is the outermost operation that is being taken apart.
    """

    def __init__(self, derivatives: int | None, origin: JaxprEqn | None = None) -> None:
        self.derivatives, self.origin = derivatives, origin
        self.avals: list[Any] = []  # each variable's shape and dtype
        self.nodes: list[Node] = []
        self.literals: dict[int, np.ndarray] = {}
        self.constants: dict[int, Any] = {}
        self.seen: dict[Hashable, tuple[int, ...]] = {}
        self.packed: dict[int, int] = {}  # what each unpacked design row came from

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
                self.literals[var] = _snapshot(value)
            else:
                self.constants[var] = value
        return self.seen[key][0]

    def build(self, closed: Any) -> Traced:
        arguments = [self.variable(var.aval) for var in open_jaxpr(closed)[0].invars]
        results = self.inline(closed, arguments)
        return self.finish(arguments, results, keep=len(arguments))

    def inline(self, closed: Any, arguments: Sequence[int]) -> list[int]:
        """Add the operations of a jaxpr, applied to `arguments`, and return its results."""
        jaxpr, consts = open_jaxpr(_without_refs(closed))
        names = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, value in zip(jaxpr.constvars, consts, strict=True):
            names[var] = self.constant(value, var.aval)

        def read(atom: Any) -> int:
            return self.constant(atom.val, atom.aval) if isinstance(atom, Literal) else names[atom]

        outer = self.origin
        for equation in jaxpr.eqns:
            # JAX reuses the traces of inner calls, so only the outermost knows who wrote it.
            self.origin = outer or equation
            outputs = self.operation(equation, tuple(map(read, equation.invars)))
            names.update(zip(equation.outvars, outputs, strict=True))
        self.origin = outer
        return [read(atom) for atom in jaxpr.outvars]

    def operation(self, equation: JaxprEqn, inputs: tuple[int, ...]) -> Sequence[int]:
        """Add one operation, or what it holds, and return its outputs."""
        name, params = equation.primitive.name, equation.params
        if found := self.on_packed_row(equation, inputs):
            return self.add(found, equation)
        if name in _CALLS:
            return self.inline(params[_CALLS[name]], inputs)
        if name == "convert_element_type" and params["new_dtype"] == self.avals[inputs[0]].dtype:
            return inputs
        if name == "mul" and (other := self.other_than_one(inputs, equation.outvars[0].aval)):
            return other
        if name == "check":
            if params["debug"]:  # it does nothing outside `checkify`
                return ()
            raise UnsupportedError(
                "calls checkify.check, which cannot raise from inside a fit. Check the data "
                "beforehand, or return NaN from a bad row with jnp.where, and the fit will name it."
            )
        if name in CUSTOM and not has_jax_rule(equation):
            if self.derivatives is None:
                return self.inline(params["call_jaxpr"], inputs)
            if self.derivatives:
                derivative, rules = custom_derivative(equation)
                bodies = [self.body(params["call_jaxpr"], None)]
                bodies += [self.body(rule, self.derivatives - 1) for rule in rules]
                return self.nested(equation, inputs, derivative, bodies)
        if parts := control_flow(equation):
            nesting, jaxprs = parts
            bodies = [self.body(jaxpr, self.derivatives) for jaxpr in jaxprs]
            return self.nested(equation, inputs, nesting, bodies)
        key = operation_key(equation, with_rules=bool(self.derivatives))
        node = Node(equation.primitive, params, key, inputs, (), has_effect=bool(equation.effects))
        if may_jump(equation) and not is_prebuilt(self.origin or equation):
            node = node._replace(may_jump=True)
        return self.add(node, equation)

    def on_packed_row(self, equation: JaxprEqn, inputs: tuple[int, ...]) -> Node | None:
        """One node for unpacking a design row, or for its linear predictor from the packed row."""
        name = equation.primitive.name
        results: list[Any] = [var.aval for var in equation.outvars]
        if name == "jit" and equation.params["name"] == UNPACKING and results[0].ndim == 1:
            levels = results[0].size - self.avals[inputs[-1]].size + EXTRA
            node = Node(UNPACK, {"levels": levels}, (UNPACK, levels), inputs[-1:], ())
            self.packed[self.add(node, equation)[0]] = inputs[-1]
            return node
        if self.packed and name == "dot_general" and results[0].ndim == 0:
            for row, coefficients in (inputs, inputs[::-1]):
                if row in self.packed and self.avals[row].dtype == self.avals[coefficients].dtype:
                    return Node(PREDICTOR, {}, PREDICTOR, (self.packed[row], coefficients), ())
        return None

    def body(self, closed: Any, derivatives: int | None) -> Traced:
        return _Builder(derivatives, self.origin).build(closed)

    def nested(
        self, equation: JaxprEqn, inputs: tuple[int, ...], nesting: Nesting, bodies: list[Traced]
    ) -> Sequence[int]:
        graphs = tuple(body.graph for body in bodies)
        inputs += tuple(self.constant(x, jax.typeof(x)) for body in bodies for x in body.constants)
        key, has_effect = (equation.primitive, nesting, graphs), any(x.effects for x in graphs)
        node = Node(equation.primitive, {}, key, inputs, (), nesting, graphs, has_effect)
        return self.add(node, equation)

    def add(self, node: Node, equation: JaxprEqn) -> Sequence[int]:
        """The node's outputs, which are an earlier node's if that does the same work."""
        work = node.key, node.inputs, node.may_jump
        if node.has_effect or work not in self.seen:
            self.seen[work] = tuple(self.variable(var.aval) for var in equation.outvars)
            self.nodes.append(node._replace(outputs=self.seen[work]))
        return self.seen[work]

    def other_than_one(self, factors: tuple[int, ...], product: Any) -> list[int]:
        """The factor that a product equals, because the other is the number one."""
        return [
            var
            for var, other in (factors, factors[::-1])
            if other in self.literals and self.literals[other] == 1
            if (self.avals[var].shape, self.avals[var].dtype) == (product.shape, product.dtype)
        ][:1]

    def finish(self, arguments: Sequence[int], results: Sequence[int], keep: int) -> Traced:
        """Drop what no result or effect needs, and number the rest in order of first use."""
        live = set(results)
        nodes = []
        for node in reversed(self.nodes):
            if node.has_effect or live.intersection(node.outputs):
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


def _without_refs(closed: Any) -> Any:
    """The same computation, with reads and writes of its own Refs turned into values."""
    jaxpr, consts = open_jaxpr(closed)
    if any(isinstance(var.aval, jax.ref.AbstractRef) for var in jaxpr.constvars):
        raise UnsupportedError(_USES_REFS)
    if not any(line.primitive.name in ("new_ref", "empty_ref") for line in jaxpr.eqns):
        return closed
    try:
        from jax._src.state.discharge import discharge_state

        return discharge_state(ClosedJaxpr(jaxpr, consts))
    except Exception as error:  # JAX has no public function for this, so it may change
        raise UnsupportedError(_USES_REFS) from error


def _stays_inline(number: Any) -> bool:
    if number.dtype.kind != "f" or not np.isfinite(number).all():
        return True
    return abs(number.item()) in _INLINE_NUMBERS


def _snapshot(value: Any) -> Any:
    # A result must not change when its caller later edits an array that ψ closed over.
    return value.copy() if isinstance(value, np.ndarray) else value


@lru_cache(maxsize=512)
def _first_equal(graph: Graph) -> Graph:
    """The first equal graph that was seen, so that later comparisons are by identity."""
    return graph


def trace(
    function: Callable[..., Sequence[Any]], shapes: Sequence[Any], *, keep: int = 0
) -> Traced:
    """Run `function` once on abstract arrays. Its first `keep` arguments count as used."""
    return trace_several(lambda *arguments: [function(*arguments)], shapes, keep=keep)[0]


def trace_values(function: Callable[..., Sequence[Any]], shapes: Sequence[Any]) -> Traced:
    """A trace that must not be differentiated, since it leaves out custom rules.

    A rule may call its own function, as an ODE solver's does, so each order multiplies the work.
    """
    return trace_several(lambda *arguments: [function(*arguments)], shapes, derivatives=None)[0]


def trace_several(
    function: Callable[..., Sequence[Sequence[Any]]],
    shapes: Sequence[Any],
    *,
    keep: int = 0,
    derivatives: int | None = _DERIVATIVES,
) -> list[Traced]:
    """One trace of a function that returns several lists of arrays, with a graph for each."""
    ends = [0]

    # JAX caches traces by function, which would hide a change in what the function closes over.
    def end_to_end(*arguments: Any) -> list[Any]:
        parts = [jax.tree.leaves(list(part)) for part in function(*arguments)]
        ends.extend(accumulate(map(len, parts)))
        return [value for part in parts for value in part]

    closed, builder = jax.make_jaxpr(end_to_end)(*shapes), _Builder(derivatives)
    arguments = [builder.variable(aval) for aval in closed.in_avals]
    results = builder.inline(closed, arguments)
    traces = [builder.finish(arguments, results[a:b], keep) for a, b in pairwise(ends)]
    # Only the interpreter runs a trace of values, and it rewrites nothing.
    return traces if derivatives is None else [_with_pins(x, keep) for x in traces]


def _with_pins(traced: Traced, keep: int) -> Traced:
    """The arguments that are differentiated come first: θ, and the weights of a whole sample."""
    pairs = zip(traced.graph.arguments, traced.used, strict=True)
    of_theta = frozenset(var for var, at in pairs if at < max(keep, 1))
    return replace(traced, graph=_first_equal(pinned(traced.graph, of_theta)))
