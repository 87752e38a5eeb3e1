"""The two ways to run the solver's own code: traced for the compiler, or at once on NumPy.

The arrays at hand decide which.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

State = TypeVar("State")
AnyArray = Any  # a NumPy array on the host, and a JAX array in a trace


class Backend(NamedTuple):
    """NumPy or `jax.numpy`, as `xp`, with the control flow that goes with it."""

    xp: ModuleType
    while_loop: Callable[[Callable[[Any], Any], Callable[[Any], Any], Any], Any]
    switch: Callable[[Any, Sequence[Callable[[], Any]]], Any]
    choose: Callable[[Any, Any, Any], Any]  # one of two values, by one condition
    trace_once: Callable[[Callable[..., Any]], Callable[..., Any]]  # for a function called often


def _while(
    goes_on: Callable[[State], Any], advance: Callable[[State], State], state: State
) -> State:
    while goes_on(state):
        state = advance(state)
    return state


HOST = Backend(
    xp=np,
    while_loop=_while,
    switch=lambda at, branches: branches[at](),
    choose=lambda condition, first, second: first if condition else second,
    trace_once=lambda function: function,
)
TRACED = Backend(jnp, lax.while_loop, lax.switch, jnp.where, jax.jit)


def backend_of(array: AnyArray) -> Backend:
    return HOST if isinstance(array, np.ndarray) else TRACED


def namespace(array: AnyArray) -> ModuleType:
    return np if isinstance(array, np.ndarray) else jnp


def take(array: AnyArray, indices: np.ndarray) -> AnyArray:
    """array[indices], without the code that handles negative and out-of-range indices."""
    if isinstance(array, np.ndarray):
        return array[indices]
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
