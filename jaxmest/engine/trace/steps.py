"""How the parameters reach each value of a ψ: smoothly, or through a step such as `y < theta`.

This reads the trace alone. `jumps` then tries the suspects on the data.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxmest.engine.trace.nested import Branches, CustomDerivative, Loop, Scan
from jaxmest.engine.trace.operations import Graph, Node
from jaxmest.engine.trace.switches import STEP_FUNCTIONS, is_test_of_finiteness


class Reach(NamedTuple):
    """The sources that a value reads, those it has a slope in, and those it may jump with.

    A kink written with a comparison may jump as far as a trace can tell. Only values show it.
    """

    read: frozenset[int] = frozenset()
    smooth: frozenset[int] = frozenset()
    jumping: frozenset[int] = frozenset()


_NOTHING = Reach()


def joined(reaches: Iterable[Reach]) -> Reach:
    """The reach of a value that is computed from several others."""
    found = [reach for reach in reaches if reach.read]
    if len(found) < 2:
        return found[0] if found else _NOTHING
    return Reach(*(frozenset().union(*sets) for sets in zip(*found, strict=True)))


def follow(graph: Graph, given: Mapping[int, Reach]) -> list[Reach]:
    """Every variable's reach, from those that are given."""
    found = [given.get(var, _NOTHING) for var in range(len(graph.shapes))]
    for node in graph.nodes:
        inputs = [found[var] for var in node.inputs]
        if any(reach.read for reach in inputs):
            for var, reach in zip(node.outputs, _through(graph, node, inputs), strict=True):
                if not jnp.issubdtype(graph.dtypes[var], jnp.inexact):
                    reach = reach._replace(smooth=frozenset())
                found[var] = given.get(var, reach)
    return found


def _results(body: Graph, arguments: Sequence[Reach]) -> list[Reach]:
    found = follow(body, dict(zip(body.arguments, arguments, strict=True)))
    return [found[var] for var in body.results]


def _settled(step: Callable[[list[Reach]], list[Reach]], carried: list[Reach]) -> list[Reach]:
    """What a loop's carried values may reach after any number of steps."""
    while (grown := list(map(joined, zip(carried, step(carried), strict=True)))) != carried:
        carried = grown
    return carried


def _through(graph: Graph, node: Node, inputs: list[Reach]) -> list[Reach]:
    """The reach of each of a node's outputs, from that of its inputs."""
    nesting, bodies, operands = node.nesting, node.bodies, inputs[: node.operands]
    if isinstance(nesting, Branches):
        branches = [_results(body, operands[1:]) for body in bodies]
        return [joined([operands[0], *each]) for each in zip(*branches, strict=True)]
    if isinstance(nesting, Scan):
        fixed, end = operands[: nesting.fixed], nesting.fixed + nesting.carried

        def step(carried: list[Reach]) -> list[Reach]:
            return _results(bodies[0], [*fixed, *carried, *operands[end:]])

        last = _settled(lambda x: step(x)[: len(x)], operands[nesting.fixed : end])
        return [*last, *step(last)[len(last) :]]
    if isinstance(nesting, Loop):
        of_test, of_step, first = nesting.split(operands)
        last = _settled(lambda carried: _results(bodies[1], [*of_step, *carried]), first)
        (test,) = _results(bodies[0], [*of_test, *last])
        return [joined([test, reach]) for reach in last]
    if isinstance(nesting, CustomDerivative) and _has_zero_rule(node):
        return _results(bodies[0], operands)
    return [_through_operation(graph, node, joined(inputs))] * len(node.outputs)


def _has_zero_rule(node: Node) -> bool:
    """Whether a custom derivative ignores its tangents.

    Any other rule is its author's word on the slope, as when it smooths a step.
    """
    rules, moved = node.bodies[1:], Reach(frozenset([0]), frozenset([0]))

    def reads_tangents(rule: Graph) -> bool:
        tangents = [moved] * (len(rule.arguments) - node.operands)
        return any(reach.read for reach in _results(rule, [_NOTHING] * node.operands + tangents))

    return bool(rules) and not any(map(reads_tangents, rules))


def _through_operation(graph: Graph, node: Node, reach: Reach) -> Reach:
    name = node.primitive.name
    if is_test_of_finiteness(name, node.inputs, graph.literals):
        return _NOTHING
    if name == "stop_gradient":  # its author has chosen to ignore how the value moves
        return reach._replace(jumping=frozenset())
    if node.may_jump:
        reach = reach._replace(jumping=reach.jumping | reach.smooth)
    return reach._replace(smooth=frozenset()) if name in STEP_FUNCTIONS else reach
