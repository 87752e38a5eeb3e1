"""Compile a whole loop of small fits as one CPU kernel.

XLA otherwise makes each operation a task of its own and calls libraries for products and inverses,
which for a small fit costs several times the arithmetic. It can instead emit a call as one piece
of machine code, as it does for its own small loops, if nothing in it needs a library. So in a
kernel, products and inverses are written as loops.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from itertools import compress, product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxmest.engine.trace.fingerprint import equations_in
from jaxmest.engine.trace.operations import Graph, Node

# These settings are not part of XLA's public interface, so they are kept to the versions tested.
IS_SUPPORTED = jax.__version_info__ < (0, 13)
COMPILER_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
_AS_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}

# Beyond these, the libraries' matrix products repay their calls.
MOST_PARAMETERS, _LARGEST_PRODUCT = 40, 256
# A kernel takes seconds longer to compile, which only many rows repay, counted over all replicates.
# A bootstrap's draws start near their root, and gain less.
LONG_BATCH, LONG_BOOTSTRAP = 2**21, 2**24
# The running sums of a product must fit in the registers: all at once, or a square tile at a time.
_MOST_SUMS, _TILE = 21, 4

# What XLA can emit inside a kernel.
_OPERATIONS = {
    *("abs", "add", "add_any", "and", "atan", "atan2", "ceil", "clamp", "cos", "cosh", "digamma"),
    *("div", "eq", "erf", "erf_inv", "erfc", "exp", "exp2", "expm1", "floor", "ge", "gt"),
    *("integer_pow", "is_finite", "le", "lgamma", "log", "log1p", "logistic", "lt", "max", "min"),
    *("mul", "ne", "neg", "not", "or", "polygamma", "pow", "rem", "round", "rsqrt", "select_n"),
    *("sign", "sin", "sinh", "sqrt", "square", "sub", "tan", "tanh", "xor", "zeta"),
    *("broadcast_in_dim", "concatenate", "convert_element_type", "copy", "dynamic_slice", "gather"),
    *("dynamic_update_slice", "iota", "pad", "reshape", "rev", "slice", "split", "squeeze"),
    *("bitcast_convert_type", "one_minus_square", "polynomial", "sinpi", "cospi"),
    *("shift_left", "shift_right_arithmetic", "shift_right_logical"),
    *("stack", "stop_gradient", "tile", "transpose", "unstack"),
    *("argmax", "argmin", "dot_general", "reduce_and", "reduce_max", "reduce_min", "reduce_or"),
    *("reduce", "reduce_sum", "cond", "custom_jvp_call", "jit", "platform_index", "scan", "while"),
}
_TYPES = {"bool", "int8", "uint8", "int16", "int32", "uint32", "int64", "float32", "float64"}

_is_tracing: ContextVar[bool] = ContextVar("is_tracing_kernel", default=False)


def is_tracing() -> bool:
    """Whether the program that is being traced is meant to be a kernel."""
    return _is_tracing.get()


@contextmanager
def tracing(is_kernel: bool) -> Iterator[None]:
    token = _is_tracing.set(is_kernel)
    try:
        yield
    finally:
        _is_tracing.reset(token)


def _is_small_product(graph: Graph, node: Node) -> bool:
    (inner, _), _ = node.params["dimension_numbers"]
    length = math.prod(graph.shapes[node.inputs[0]][axis] for axis in inner)
    return length * graph.size(node.outputs[0]) <= _LARGEST_PRODUCT


def admits(graph: Graph) -> bool:
    """Whether a function of one row can be part of a kernel, and is no slower there."""
    return all(str(dtype) in _TYPES for dtype in graph.dtypes) and all(
        node.primitive.name in _OPERATIONS
        and (node.primitive.name != "dot_general" or _is_small_product(graph, node))
        and all(map(admits, node.bodies))
        for node in graph.nodes
    )


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, as one kernel if the program is meant to be and can be."""
    if not is_tracing() or not all(x.size for x in jax.tree.leaves(arguments)):
        return function(*arguments)

    # XLA aborts on a kernel with an argument that it has optimised away, so each is read.
    @jax.jit
    @wraps(function)
    def reading_all(*arguments: Any) -> tuple[Any, list[jax.Array]]:
        return function(*arguments), [x.ravel()[:1] for x in jax.tree.leaves(arguments)]

    results = reading_all(*arguments)
    # The derivative of an operation that is admitted may hold one that is not.
    traced = equations_in(reading_all.trace(*arguments).jaxpr)
    if all(equation.primitive.name in _OPERATIONS for equation in traced):
        results = set_xla_metadata(results, **_AS_ONE_KERNEL)
    return lax.optimization_barrier(results)[0]


def sums_in_one_pass(vectors: Sequence[jax.Array]) -> jax.Array:
    """Each vector's sum, with every running sum in a register."""
    zeros = [np.zeros((), vectors[0].dtype)] * len(vectors)
    sums = lax.reduce(list(vectors), zeros, lambda a, b: list(map(lax.add, a, b)), [0])
    return lax.concatenate([lax.reshape(x, (1,)) for x in sums], 0)


def _sums_of_products(pairs: Sequence[tuple[jax.Array, jax.Array]]) -> jax.Array:
    return sums_in_one_pass([lax.mul(left, right) for left, right in pairs])


def _tile_starts(count: int) -> tuple[int, list[int]]:
    """The length of tiles that cover so many rows, and their starts. The last may overlap."""
    length = math.ceil(count / math.ceil(count / _TILE))
    return length, [min(start, count - length) for start in range(0, count, length)]


def _in_tiles(left: jax.Array, right: jax.Array, is_symmetric: bool) -> jax.Array:
    """left @ right.T. If that is symmetric, tiles below the diagonal are left at zero."""
    (height, tops), (width, sides) = _tile_starts(len(left)), _tile_starts(len(right))
    corners = [(top, side) for top in tops for side in sides if side >= top or not is_symmetric]

    def rows(array: jax.Array, first: jax.Array, count: int) -> list[jax.Array]:
        return [lax.squeeze(_pick(array, first + at), [0]) for at in range(count)]

    def fill(result: jax.Array, corner: jax.Array) -> tuple[jax.Array, None]:
        top, side = corner
        tile = _sums_of_products(list(product(rows(left, top, height), rows(right, side, width))))
        return lax.dynamic_update_slice(result, tile.reshape(height, width), (top, side)), None

    zeros = jnp.zeros((len(left), len(right)), left.dtype)
    return lax.scan(fill, zeros, jnp.asarray(np.array(corners)))[0]


def cross(left: jax.Array, right: jax.Array, is_symmetric: bool) -> jax.Array:
    """left @ right.T. If that is symmetric, only one triangle is computed."""
    dtype, shape = jnp.result_type(left, right), (len(left), len(right))
    left, right = left.astype(dtype), right.astype(dtype)
    if 1 in shape:  # XLA's own loop for a product with a vector is as fast
        return (left @ right[0] if len(right) == 1 else right @ left[0]).reshape(shape)
    is_needed = np.triu(np.ones(shape, bool)) | (not is_symmetric)
    if is_needed.sum() > _MOST_SUMS:
        found = _in_tiles(left, right, is_symmetric)
        return jnp.where(is_needed, found, found.T) if is_symmetric else found
    pairs = compress(product(list(left), list(right)), is_needed.flat)
    sums, places = _sums_of_products(list(pairs)), is_needed.cumsum().reshape(shape) - 1
    return sums[np.where(is_needed, places, places.T) if is_symmetric else places]


def _pick(array: jax.Array, at: jax.Array, axis: int = 0) -> jax.Array:
    """The row or column at a traced index, with its axis kept."""
    return lax.dynamic_slice_in_dim(array, at, 1, axis, allow_negative_indices=False)


def solve(matrix: jax.Array, right_side: jax.Array, zero_pivot: float) -> jax.Array:
    """Gaussian elimination with LAPACK's choice of pivots. `zero_pivot` replaces one of zero."""
    size = len(matrix)
    number = np.arange(size, dtype=np.int32)[:, None]

    def eliminate(at: jax.Array, rows: jax.Array) -> jax.Array:
        column = _pick(rows, at, 1)
        best = lax.argmax(jnp.where(number >= at, abs(column), -1)[:, 0], 0, np.int32)
        pivot = _pick(column, best)
        swapped = jnp.where(number == best, _pick(column, at), column)
        factors = swapped / jnp.where(pivot == 0, 1, pivot)
        below = jnp.where(number == best, _pick(rows, at), rows) - factors * _pick(rows, best)
        return jnp.where(number < at, rows, jnp.where(number == at, _pick(rows, best), below))

    first, last = np.int32(0), np.int32(size)
    rows = lax.fori_loop(first, last, eliminate, jnp.concatenate([matrix, right_side], axis=1))
    upper = rows[:, :size]

    def substitute(done: jax.Array, rows: jax.Array) -> jax.Array:
        at = size - 1 - done
        column = _pick(upper, at, 1)
        pivot = _pick(column, at)
        solved = _pick(rows, at) / jnp.where(pivot == 0, zero_pivot, pivot)
        return jnp.where(number > at, rows, jnp.where(number == at, solved, rows - column * solved))

    return lax.fori_loop(first, last, substitute, rows[:, size:])
