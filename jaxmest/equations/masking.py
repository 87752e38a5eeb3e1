"""Make any ψ zero in a row of weight zero, whatever that row holds.

`weight * psi` is NaN where ψ is, and `jnp.where(weight, psi, 0)` hides the design rows from the
engine and lets NaN into reverse derivatives. So ψ is traced, split as the engine will split it,
and run again with a 1 in place of each factor and design row of a row that is left out.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxmest.engine.numerics.layout import Layout, written_leaves
from jaxmest.engine.structure.dependence import Dependence, analyse
from jaxmest.engine.structure.terms import split_terms
from jaxmest.engine.trace.graph import Graph, Node, trace
from jaxmest.engine.trace.switches import COMPARISONS, STEP_FUNCTIONS
from jaxmest.equations.earlier import earlier_values, with_earlier_values


def _is_float(value: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(value), jnp.floating))


def _apply(graph: Graph, node: Node, inputs: dict[int, Any]) -> list[Any]:
    if node.primitive.name in COMPARISONS | STEP_FUNCTIONS and not node.may_jump:
        # The engine trusts a step not to make ψ jump only if it is made in this package.
        return [node.primitive.bind(*(inputs[var] for var in node.inputs), **node.params)]
    graph.perform(inputs, [node])
    return [inputs[var] for var in node.outputs]


class _Replay:
    """Runs a traced ψ so that its value and derivatives are finite unless `is_kept`.

    If `is_kept` depends on θ, then so would a design that it masked, and the engine would lose its
    fast path. What does not depend on θ is then replaced only where it is not finite, and
    `is_spoiled` says whether any was.
    """

    def __init__(self, dependence: Dependence, is_kept: jax.Array, reads_theta: bool) -> None:
        self.dependence, self.is_kept, self.reads_theta = dependence, is_kept, reads_theta
        self.is_spoiled: Any = False
        terms = split_terms(dependence)
        self.divisors = {var for term in terms for var in term.divisors}
        self.masked = {var for term in terms for var in (term.value, *term.variables)}
        for source in dependence.sources.values():
            if source.design is not None:
                self.masked |= {source.var, source.design}
        if not reads_theta:
            self.masked.update(dependence.graph.arguments)

    def _masked(self, var: int, value: Any) -> Any:
        found = self.dependence
        if var not in self.masked or not found.varies_by_row[var] or not _is_float(value):
            return value
        is_usable = self.is_kept
        if self.reads_theta and not found.depends_on[var]:
            is_usable = jnp.isfinite(value) & (value != 0 if var in self.divisors else True)
            self.is_spoiled |= ~is_usable.all()
        return jnp.where(is_usable, value, 1)

    def run(self, given: dict[int, Any]) -> list[Any]:
        found, graph = self.dependence, self.dependence.graph
        known = graph.literals | {var: self._masked(var, x) for var, x in given.items()}
        # What is the same in every row and may be differentiated: θ, and traced values in ψ.
        shared = {x for x in graph.closed if isinstance(known[x], jax.core.Tracer)}
        shared.update(found.selections)
        for node in graph.nodes:
            if given.keys() & node.outputs or not all(var in known for var in node.inputs):
                continue  # it only cuts the parameters out of the flat θ
            inputs = {var: known[var] for var in node.inputs}
            if not any(found.varies_by_row[var] for var in node.inputs):
                shared.update(node.outputs if shared & inputs.keys() else ())
            elif not found.sources.keys() & node.outputs:
                # In reverse mode, this keeps one row's NaN out of what all the rows share.
                for var in sorted(shared & inputs.keys()):
                    if _is_float(inputs[var]):
                        inputs[var] = jnp.where(self.is_kept, inputs[var], 1)
            for var, value in zip(node.outputs, _apply(graph, node, inputs), strict=True):
                known[var] = self._masked(var, value)
        return [known[var] for var in graph.results]


def _with_dicts(tree: Any) -> Any:
    def convert(node: Any) -> Any:
        return {k: _with_dicts(x) for k, x in node.items()} if isinstance(node, Mapping) else node

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Mapping))


def weighted_value(
    psi: Callable[[Any, Any], Any], theta: Any, obs: Any, weight: jax.Array, *, reads_theta: bool
) -> Any:
    """`weight * psi(theta, obs)`, which is zero with all its derivatives where `weight` is zero.

    Args:
        reads_theta: Whether the weight may depend on parameters.
    """
    parameters = (earlier_values(), theta)
    layout = Layout.of(parameters)
    outputs = []  # tracing leaves the structure of ψ's value here
    columns, row = jax.tree.flatten(obs)

    def flat_psi(flat: jax.Array, *values: jax.Array) -> list[Any]:
        earlier, own = layout.unravel(flat)
        leaves = written_leaves((earlier, own))
        with with_earlier_values(earlier):
            value = psi(own, jax.tree.unflatten(row, values))
        outputs.append(Layout.of(value).treedef)
        return [*map(jnp.asarray, written_leaves(value)), *leaves]

    shapes = [jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for x in columns]
    flat_theta = jax.ShapeDtypeStruct((layout.size,), jnp.result_type(float))
    traced = trace(flat_psi, [flat_theta, *shapes], keep=1)
    count = outputs[0].num_leaves
    graph, given = traced.graph, traced.inputs([None, *columns])
    # The caller's own arrays stand for the parameters, so that the engine still knows them.
    del given[graph.arguments[0]]
    for var, leaf in zip(graph.results[count:], written_leaves(parameters), strict=True):
        given[var] = jnp.asarray(leaf, dtype=float)
    is_kept = weight != 0
    replay = _Replay(analyse(replace(graph, results=graph.results[:count])), is_kept, reads_theta)
    values = replay.run(given)
    if reads_theta:
        weight = jnp.where(replay.is_spoiled, jnp.nan, weight)
    weight = jnp.where(is_kept, weight, 0)
    return _with_dicts(outputs[0].unflatten([weight * value for value in values]))
