"""Interpret a whole JAX program, control flow and all. Tracing it costs a fifth of compiling it."""

from collections.abc import Callable
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive

from jaxmest.engine.host.arrays import lifted
from jaxmest.engine.host.elementwise import PLAIN, Array
from jaxmest.engine.host.interpreter import call
from jaxmest.engine.trace.graph import Traced, trace_values

HostObjective = Callable[[Array], tuple[Array, Array]]

# An operation that calls the present objective, so that one trace of a minimiser serves them all.
_objective: ContextVar[HostObjective] = ContextVar("objective")
_objective_p = Primitive("host_objective")
_objective_p.multiple_results = True
_objective_p.def_abstract_eval(lambda x: [x.update(shape=()), x])
PLAIN[_objective_p.name] = lambda x: list(map(lifted, _objective.get()(x[..., 0, 0])))


@lru_cache(maxsize=256)
def _traced(
    program: Callable[..., Any], treedef: Any, types: tuple[jax.ShapeDtypeStruct, ...]
) -> tuple[Traced, Any]:
    treedefs = []

    def flat_program(*leaves: Any) -> list[Any]:
        results, found = jax.tree.flatten(program(*treedef.unflatten(leaves)))
        treedefs.append(found)
        return results

    return trace_values(flat_program, types), treedefs[0]


def run_whole(program: Callable[..., Any], *arguments: Any) -> Any:
    """What `jax.jit(program)` would return, as NumPy arrays."""
    leaves, treedef = jax.tree.flatten(arguments)
    arrays = [np.asarray(leaf) for leaf in leaves]
    types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays)
    traced, results = _traced(program, treedef, types)
    return results.unflatten(call(traced, arrays))


def _on_objective(minimiser: jax.tree_util.Partial, *arguments: Any) -> Any:
    return minimiser(_objective_p.bind, *arguments)


def with_callback(minimiser: Callable[..., Any], objective: HostObjective, *arguments: Any) -> Any:
    """`minimiser(objective, *arguments)`, for a JAX minimiser and a NumPy value and gradient."""
    token = _objective.set(objective)
    try:
        return run_whole(_on_objective, jax.tree_util.Partial(minimiser), *arguments)
    finally:
        _objective.reset(token)
