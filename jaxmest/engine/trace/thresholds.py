"""Find the arithmetic on the data that decides a step, as the division in `score / 100 > 0.7`.

A compiler may change the last digit of a result. That is harmless, except that recorded data often
lie exactly on a threshold, and whole rows would then change sides. So this arithmetic is marked,
and `arithmetic.as_written` keeps it from being rewritten. What depends on θ has no such ties.
"""

from dataclasses import replace
from functools import lru_cache
from itertools import compress

from jaxmest.engine.trace.arithmetic import REWRITTEN
from jaxmest.engine.trace.nested import CustomDerivative, Loop, Scan
from jaxmest.engine.trace.operations import Graph, Node
from jaxmest.engine.trace.packed_rows import PREDICTOR
from jaxmest.engine.trace.steps import Reach, follow
from jaxmest.engine.trace.switches import STEP_FUNCTIONS, is_test_of_finiteness

# A library chooses the order of these sums, so nothing is gained by pinning their terms.
_PRODUCTS = ("dot_general", PREDICTOR.name)


def _is_float(graph: Graph, var: int) -> bool:
    return getattr(graph.dtypes[var], "kind", "") == "f"


def _is_step(graph: Graph, node: Node) -> bool:
    """Whether a change in the last digit of an operand may change the result by far more."""
    if node.bodies:
        return any(_is_step(body, inner) for body in _of_values(node) for inner in body.nodes)
    name = node.primitive.name
    if is_test_of_finiteness(name, node.inputs, graph.literals):
        return False
    is_discrete = not all(_is_float(graph, var) for var in node.outputs)
    reads_numbers = any(_is_float(graph, var) for var in node.inputs)
    return reads_numbers and (is_discrete or name in STEP_FUNCTIONS or name == "rem")


def _of_values(node: Node) -> tuple[Graph, ...]:
    """The bodies that compute values, which a derivative's rules do not."""
    return node.bodies[:1] if isinstance(node.nesting, CustomDerivative) else node.bodies


@lru_cache(maxsize=512)
def pinned(graph: Graph, of_theta: frozenset[int], results_decide: bool = False) -> Graph:
    """The graph with that arithmetic marked. The arguments in `of_theta` depend on θ."""
    reach = follow(graph, dict.fromkeys(of_theta, Reach(read=frozenset([0]))))
    deciding, nodes = set(graph.results if results_decide else ()), []
    for node in reversed(graph.nodes):
        name = node.primitive.name
        decides = not deciding.isdisjoint(node.outputs) and name not in _PRODUCTS
        if decides or _is_step(graph, node):
            deciding.update(node.inputs)
            reads_theta = [bool(reach[var].read) for var in node.inputs]
            if node.bodies:
                node = _with_pinned_bodies(node, reads_theta[: node.operands], decides)
            elif name in REWRITTEN and not any(reads_theta):
                node = node._replace(is_pinned=_is_float(graph, node.outputs[0]))
        nodes.append(node)
    return replace(graph, nodes=tuple(nodes[::-1]))


def _with_pinned_bodies(node: Node, reads_theta: list[bool], decides: bool) -> Node:
    """`reads_theta` says which operands depend on θ."""
    bodies = list(node.bodies)
    for at, body in enumerate(_of_values(node)):
        own = reads_theta[len(reads_theta) - len(body.arguments) :]
        if isinstance(node.nesting, Loop):
            parts = node.nesting.split(reads_theta)
            own = parts[at] + parts[2]
        of_theta = frozenset(compress(body.arguments, own))
        # What a loop carries may reach a step on its next turn.
        bodies[at] = pinned(body, of_theta, decides or isinstance(node.nesting, Loop | Scan))
    return node.with_bodies(tuple(bodies))
