"""Calls from a compiled program back to Python, with all 64 bits of every number.

A callback may run in a thread where JAX is set to single precision, and would then round what
goes in and out. So wide numbers travel as pairs of 32-bit words.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import io_callback
from jax.extend.core import Primitive

from jaxmest.engine.trace.nested import UnsupportedError

CALLBACKS = ("pure_callback", "io_callback", "debug_callback", "debug_print")

_WIDE = (np.float64, np.int64, np.uint64)


def _as_words(value: Any) -> Any:
    return lax.bitcast_convert_type(value, np.uint32) if value.dtype in _WIDE else value


def _from_words(words: Any, dtype: Any) -> Any:
    return np.array(words, order="C").view(dtype)[..., 0] if dtype in _WIDE else words


def call_back(primitive: Primitive, params: dict[str, Any], operands: Sequence[Any]) -> list[Any]:
    """Run one of the `CALLBACKS` that a trace recorded, and return its results."""
    dtypes, results = [x.dtype for x in operands], params.get("result_avals", ())
    is_double = jnp.result_type(float) == np.float64

    def on_host(*words: Any) -> Any:
        values = list(map(_from_words, words, dtypes))
        with jax.enable_x64(is_double):
            if "callback" in params:
                found = params["callback"](*jax.device_put(values, jax.devices("cpu")[0]))
            else:
                found = primitive.impl(*values, **params)
        if not results:
            return []
        arrays = [
            np.array(x, aval.dtype, order="C") for x, aval in zip(found, results, strict=True)
        ]
        return [x[..., None].view(np.uint32) if x.dtype in _WIDE else x for x in arrays]

    if primitive.name.startswith("debug"):
        is_ordered = params.get("ordered", "Ordered" in str(params.get("effect")))
        jax.debug.callback(on_host, *map(_as_words, operands), ordered=is_ordered)
        return []

    @jax.custom_jvp
    def call(*operands: Any) -> list[Any]:
        shapes = [
            jax.eval_shape(_as_words, jax.ShapeDtypeStruct(x.shape, x.dtype)) for x in results
        ]
        words = map(_as_words, operands)
        if primitive.name == "io_callback":
            found = io_callback(on_host, shapes, *words, ordered=params["ordered"])
        else:
            # ψ is written for one row, so its author need not have thought of `vmap`.
            method = params["vmap_method"] or "sequential"
            found = jax.pure_callback(on_host, shapes, *words, vmap_method=method)
        return [
            lax.bitcast_convert_type(x, aval.dtype) if aval.dtype in _WIDE else x
            for x, aval in zip(found, results, strict=True)
        ]

    @call.defjvp
    def no_derivative(operands: Any, tangents: Any) -> Any:
        raise UnsupportedError(
            f"needs the derivative of a {primitive.name}, which JAX cannot see into. Give it one "
            "with jax.custom_jvp, or write it with jax.numpy and jax.scipy."
        )

    # Only an inexact result could have a derivative.
    is_discrete = not any(jnp.issubdtype(x.dtype, jnp.inexact) for x in results)
    return call(*(lax.stop_gradient(operands) if is_discrete else operands))
