"""Which devices work is spread over, and `compiled`, which compiles a program for them."""

import inspect
import os
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmest.engine.runtime import kernel
from jaxmest.engine.runtime.program_cache import programs

AXIS = "devices"
# Two chunks run at once, and the caller has arrays of its own.
_SHARE_OF_MEMORY, _USUAL_BUDGET = 1 / 4, 2**30

Function = TypeVar("Function", bound=Callable[..., Any])


def mesh_of(devices: Sequence[jax.Device]) -> Mesh:
    return Mesh(np.array(devices), (AXIS,))


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def default_devices() -> list[jax.Device]:
    """All devices, or those that the caller has named with `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def local_devices(devices: Sequence[jax.Device]) -> list[jax.Device]:
    """Those that belong to this process."""
    return [device for device in devices if device.process_index == jax.process_index()]


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def on_accelerator(mesh: Mesh | None = None) -> bool:
    """Whether work on a mesh, or without one on the default device, runs on an accelerator."""
    return is_accelerator(default_devices()[0] if mesh is None else mesh.devices.flat[0])


def memory_budget(device: jax.Device) -> int:
    """The bytes that one chunk of replicates may take on an accelerator."""
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return int(_SHARE_OF_MEMORY * limit) if limit else _USUAL_BUDGET


def _compiler_options(is_kernel: bool) -> dict[str, Any]:
    """These are for the CPU. Other compilers pass over them."""
    options: dict[str, Any] = dict(kernel.COMPILER_OPTIONS) if is_kernel else {}
    # Where XLA still has its older CPU emitters, they compile these programs in half the time.
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def _shapes(arguments: Any) -> tuple[Any, ...]:
    leaves, treedef = jax.tree.flatten(arguments)
    return tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves), treedef


def compiled(
    *static: str, as_kernel: Callable[..., bool] | None = None, is_inner: bool = False
) -> Callable[[Function], Function]:
    """`jax.jit` for a whole program, which is kept for a while in the bounded cache.

    Args:
        static: The arguments that are not arrays.
        as_kernel: Says from the arguments whether the program suits `kernel.call`.
        is_inner: Whether it may be called inside another program, whose options then hold.
    """

    def decorate(function: Function) -> Function:
        names = list(inspect.signature(function).parameters)

        def jit(is_kernel: bool) -> Any:
            # JAX frees a program with its function, so each program gets a function of its own.
            @wraps(function)
            def own_copy(*arguments: Any, **keywords: Any) -> Any:
                with kernel.tracing(is_kernel):
                    return function(*arguments, **keywords)

            options = None if is_inner else _compiler_options(is_kernel)
            return jax.jit(own_copy, static_argnames=static, compiler_options=options)

        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            given = dict(zip(names, arguments, strict=False)) | keywords
            settings = tuple(given.pop(name, None) for name in static)
            is_cpu = not on_accelerator()
            key = function, settings, is_cpu, _shapes((given, arguments[len(names) :]))

            def is_kernel() -> bool:
                if as_kernel is None or not is_cpu or not kernel.IS_SUPPORTED:
                    return False
                return as_kernel(*arguments, **keywords)

            return programs.get(key, lambda: jit(is_kernel()))(*arguments, **keywords)

        return cast(Function, call)

    return decorate
