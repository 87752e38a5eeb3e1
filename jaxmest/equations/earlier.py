"""How a member of a stack reads the parameters of the members before it.

A prebuilt equation is given only its own θ, and reads its variables as `y(obs)`. So while a stack
traces a member, it keeps the earlier parameters here, where a function of `(theta, obs)` gets them.
"""

import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import jax

from jaxmest.errors import DataError, listed


class NotInStackError(DataError):
    """A variable reads earlier parameters, but its equation stands alone."""


@jax.tree_util.register_pytree_node_class
class Visible(dict[Any, Any]):
    """The parameters that one member of a stack may read."""

    member: Hashable = None

    @classmethod
    def to(cls, member: Hashable, values: Any) -> "Visible":
        visible = cls(values)
        visible.member = member
        return visible

    def __missing__(self, key: Any) -> Any:
        reach = "up to" if self.member in self else "before"
        raise DataError(
            f"The stack's {self.member!r} reads {key!r}, but sees only the parameters {reach} its "
            f"own: {listed(self) or 'none'}. Check the spelling, and list the stack in dependency "
            "order."
        )

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return list(self.values()), (self.member, tuple(self))

    @classmethod
    def tree_unflatten(cls, keys: Any, values: Any) -> "Visible":
        return cls.to(keys[0], zip(keys[1], values, strict=True))


@dataclass
class Scope:
    """The member that is being traced, and the parameters before it.

    Attributes:
        guesses: While a start is traced, the earlier starts; `values` may then be their roots.
        outer: The scope of the stack that holds this one.
    """

    member: Hashable
    values: Mapping[Any, Any]
    guesses: Mapping[Any, Any]
    outer: "Scope | None" = None
    was_read: bool = False


_SCOPE: ContextVar[Scope | None] = ContextVar("scope", default=None)


@contextmanager
def _entered(scope: Scope | None) -> Iterator[None]:
    token = _SCOPE.set(scope)
    try:
        yield
    finally:
        _SCOPE.reset(token)


@contextmanager
def member_scope(
    member: Hashable, values: Mapping[Any, Any], guesses: Mapping[Any, Any] | None = None
) -> Iterator[Scope]:
    """Trace `member` with these earlier parameters, and those of any stack around this one."""
    scope = Scope(member, values, values if guesses is None else guesses, _SCOPE.get())
    if outer := scope.outer:
        scope.values, scope.guesses = {**outer.values, **values}, {**outer.guesses, **scope.guesses}
    with _entered(scope):
        yield scope


def earlier_values() -> Mapping[Any, Any]:
    scope = _SCOPE.get()
    return {} if scope is None else scope.values


@contextmanager
def with_earlier_values(values: Mapping[Any, Any] | None) -> Iterator[None]:
    """Other values for the earlier parameters, or with None their starts. No reading is noted."""
    scope = _SCOPE.get()
    if scope is not None:
        scope = replace(scope, values=scope.guesses if values is None else values, outer=None)
    with _entered(scope):
        yield


def takes_theta(function: Any) -> bool:
    """Whether this is a function of `(theta, obs)`, and not of `obs` alone."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = (x for x in parameters if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD))
    return sum(x.default is x.empty for x in positional) == 2


def evaluate(function: Callable[..., Any], obs: Any, role: str) -> Any:
    """`function(obs)`, or `function(theta, obs)` with the earlier parameters."""
    if not takes_theta(function):
        return function(obs)
    if (scope := _SCOPE.get()) is None:
        raise NotInStackError(
            f"The {role} is a function of (theta, obs), where theta holds the earlier members of a "
            'stack, but this equation is in none. Fit it as {"first": ..., "second": equation}, '
            "or give a function of obs alone."
        )
    reader: Scope | None = scope
    while reader is not None:
        reader.was_read, reader = True, reader.outer
    return function(Visible.to(scope.member, scope.values), obs)
