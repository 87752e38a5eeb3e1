"""Which devices work is spread over, and how programs are compiled for them."""

import os
from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.sharding import Mesh

AXIS = "devices"

Function = TypeVar("Function", bound=Callable[..., Any])


def mesh_of(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), (AXIS,))


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _compiler_options() -> dict[str, Any]:
    # Where XLA still has its older CPU emitters, they compile these programs in half the time.
    if jax.default_backend() == "cpu" and jax.__version_info__ < (0, 11):
        return {"xla_cpu_use_fusion_emitters": False}
    return {}


def compiled(*static: str) -> Callable[[Function], Function]:
    """`jax.jit` for a whole program, put off until its first call so that imports stay quick."""

    def decorate(function: Function) -> Function:
        @cache
        def program() -> Callable[..., Any]:
            return jax.jit(function, static_argnames=static, compiler_options=_compiler_options())

        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            return program()(*arguments, **keywords)

        return cast(Function, call)

    return decorate
