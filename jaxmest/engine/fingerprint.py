"""Hashable keys that are equal exactly when two traced operations do the same thing."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def open_jaxpr(value: Any) -> tuple[Any, Sequence[Any]]:
    """The equations and the constants of a jaxpr, closed or not."""
    return getattr(value, "jaxpr", value), getattr(value, "consts", ())


def array_key(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype.str, array.shape, array.tobytes()


def operation_key(equation: Any, *, with_rules: bool = True) -> Hashable:
    params = equation.params
    if equation.primitive.name == "custom_jvp_call":
        # The rule is a new Python object in every trace, so it is known by what it computes.
        params = {"call": params["call_jaxpr"]}
        rule = _rule_key(equation) if with_rules else None
    else:
        rule = None
    items = tuple((name, _key(value, with_rules)) for name, value in sorted(params.items()))
    return equation.primitive, items, rule


def _rule_key(equation: Any) -> Hashable:
    primitive = equation.primitive

    def derivative(*inputs: jax.Array) -> Any:
        tangents = [
            x if jnp.issubdtype(x.dtype, jnp.inexact) else np.zeros(x.shape, jax.dtypes.float0)
            for x in inputs
        ]
        return jax.jvp(
            lambda *x: primitive.bind(*x, **primitive.get_bind_params(equation.params)),
            inputs,
            tuple(tangents),
        )

    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    return _jaxpr_key(jax.make_jaxpr(derivative)(*shapes), with_rules=False)


def _jaxpr_key(value: Any, with_rules: bool) -> Hashable:
    jaxpr, consts = open_jaxpr(value)
    numbers: dict[Any, int] = {}

    def names(atoms: Sequence[Any]) -> Hashable:
        return tuple(
            array_key(atom.val)
            if isinstance(atom, Literal)
            else (numbers.setdefault(atom, len(numbers)), atom.aval)
            for atom in atoms
        )

    inputs = names([*jaxpr.constvars, *jaxpr.invars])
    body = tuple(
        (operation_key(line, with_rules=with_rules), names(line.invars), names(line.outvars))
        for line in jaxpr.eqns
    )
    return inputs, body, names(jaxpr.outvars), tuple(map(array_key, consts))


def _key(value: Any, with_rules: bool) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _jaxpr_key(value, with_rules)
    if isinstance(value, tuple | list):
        return tuple(_key(item, with_rules) for item in value)
    if isinstance(value, np.ndarray | jax.Array):
        return array_key(value)
    try:
        hash(value)
    except TypeError:
        return object()  # equal to nothing, so never stale
    return value
