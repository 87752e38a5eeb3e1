"""Hashable keys that are equal only when two traced operations do the same thing.

They let a ψ that is traced again find its compiled programs. Here an "equation" is JAX's word for
one operation of a jaxpr, not an estimating equation.
"""

import os
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxmest.engine.trace.nested import CUSTOM

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


def open_jaxpr(value: Any) -> tuple[Any, Sequence[Any]]:
    """The equations and the constants of a jaxpr, closed or not."""
    return getattr(value, "jaxpr", value), getattr(value, "consts", ())


def array_key(value: Any) -> Hashable:
    """A key from an array's contents. A traced array's is equal to no other."""
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype.str, array.shape, array.tobytes()


def _held_array_key(value: Any) -> Hashable:
    """For an array that an operation keeps hold of, and that its owner may edit later."""
    return array_key(value), None if isinstance(value, jax.Array) else id(value)


def _rule_source(equation: JaxprEqn) -> str:
    rule = equation.params.get("jvp_jaxpr_fun")
    return getattr(getattr(rule, "debug_info", None), "func_src_info", None) or ""


def has_jax_rule(equation: JaxprEqn) -> bool:
    """Whether a custom derivative is one of JAX's own, which its function alone determines."""
    source = _rule_source(equation)
    wraps_a_users_rule = "custom_derivatives" in source or "control_flow" in source
    return JAX_FOLDER in source and not wraps_a_users_rule


def operation_key(equation: JaxprEqn, *, with_rules: bool = True) -> Hashable:
    """A key from an operation's primitive and settings.

    A user's derivative rule is a new object in every trace, so a key `with_rules` is unique.
    """
    params = equation.params
    if equation.primitive.name in CUSTOM:
        if has_jax_rule(equation):
            with_rules = False
        if not with_rules:
            params = {"call": params["call_jaxpr"], "rule": _rule_source(equation)}
    items = tuple((name, _key(value, with_rules)) for name, value in sorted(params.items()))
    return equation.primitive, items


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
    return inputs, body, names(jaxpr.outvars), tuple(map(_held_array_key, consts))


def _key(value: Any, with_rules: bool) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _jaxpr_key(value, with_rules)
    if isinstance(value, tuple | list):
        return tuple(_key(item, with_rules) for item in value)
    if isinstance(value, np.ndarray | jax.Array):
        return _held_array_key(value)
    try:
        hash(value)
    except TypeError:
        return object()  # equal to nothing, so never stale
    return value


def equations_in(value: Any) -> Iterator[JaxprEqn]:
    """The equations of a jaxpr, or of any among an equation's parameters, at every depth."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from equations_in(item)
    elif isinstance(value, Jaxpr | ClosedJaxpr):
        for equation in open_jaxpr(value)[0].eqns:
            yield equation
            yield from equations_in(list(equation.params.values()))
