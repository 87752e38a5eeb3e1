"""The data in chunks of rows that fit the cache, and sums over them.

Chunks come in a few shapes, filled up with rows of weight zero, so that data sets of similar size
share a compiled program.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmest.engine.runtime.devices import AXIS, on_accelerator
from jaxmest.engine.structure.sharing import Signatures

_CACHE_NUMBERS = 2**17  # a megabyte
_MOST_NUMBERS = 2**22
_ACCELERATOR_NUMBERS = 2**26
_ALIGNMENT = 64
_BY_ROW = PartitionSpec(None, AXIS)


class Chunk(NamedTuple):
    """Some rows. `weight` multiplies ψ in the equations, and `meat_weight` does so in the meat.

    `has_weight` marks the rows whose weight is not zero. It is None if all are known to be such.
    """

    columns: tuple[jax.Array, ...]
    weight: jax.Array
    meat_weight: jax.Array
    has_weight: jax.Array | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    """Arrays of shape (chunks, rows, ...) whose weights sum to one; padding has weight zero.

    Only the chunks from `first` up to `used` are visited, so spare ones cost no time. With a mesh,
    every chunk is divided among its devices. `is_dense` says that no row has weight zero.
    """

    columns: tuple[jax.Array, ...]
    weight: jax.Array
    meat_weight: jax.Array | None = None
    used: Any = None
    first: Any = None
    mesh: Mesh | None = field(default=None, metadata={"static": True})
    is_dense: bool = field(default=False, metadata={"static": True})

    @cached_property
    def signatures(self) -> Signatures:
        """What has been computed from a lone chunk in the present trace."""
        return Signatures()

    def chunk(self, at: Any) -> Chunk:
        def pick(array: jax.Array) -> jax.Array:
            if len(array) == 1:
                return lax.squeeze(array, [0])
            return lax.dynamic_index_in_dim(array, at, keepdims=False, allow_negative_indices=False)

        weight = pick(self.weight)
        meat_weight = weight if self.meat_weight is None else pick(self.meat_weight)
        has_weight = None if self.is_dense else weight != 0
        return Chunk(tuple(map(pick, self.columns)), weight, meat_weight, has_weight)

    def fold(self, add: Callable[[Any, Chunk], Any], zero: Any) -> Any:
        """Add every chunk, on every device, to `zero`."""
        count = len(self.weight) if self.used is None else self.used
        first = 0 if self.first is None else self.first
        return self._over_devices(
            lax.fori_loop(first, count, lambda at, total: add(total, self.chunk(at)), zero)
        )

    def summation(self, prepare: Callable[[Chunk], Any]) -> Callable[[Callable[[Any], Any]], Any]:
        """A function that sums over prepared chunks. A lone chunk is prepared just once."""
        if len(self.weight) == 1:
            prepared = prepare(self.chunk(0))
            return lambda summand: self._over_devices(summand(prepared))

        def total(summand: Callable[[Any], Any]) -> Any:
            part = jax.jit(lambda chunk: summand(prepare(chunk)))
            shapes = part.eval_shape(self.chunk(0))
            zero = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
            return self.fold(lambda sums, chunk: jax.tree.map(jnp.add, sums, part(chunk)), zero)

        return total

    def total(self, summand: Callable[[Chunk], Any]) -> Any:
        """The sum of `summand` over the chunks."""
        return self.summation(lambda chunk: chunk)(summand)

    def _over_devices(self, sums: Any) -> Any:
        return sums if self.mesh is None else lax.psum(sums, AXIS)

    def distribute(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call `function(rows, *arguments)` on each device's share of the rows."""
        if self.mesh is None:
            return function(self, *arguments)
        specs = jax.tree.map(lambda x: _BY_ROW if x.ndim else PartitionSpec(), self)
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=(specs, *[PartitionSpec()] * len(arguments)),
            out_specs=PartitionSpec(),
            check_vma=False,
        )(self, *arguments)

    def flat(self) -> list[jax.Array]:
        """The `flat_inputs` of all the rows, padding included."""
        weight, *columns = (x.reshape(-1, *x.shape[2:]) for x in (self.weight, *self.columns))
        return flat_inputs(columns, weight, len(weight))

    def reweighted(self, weight: np.ndarray, meat_weight: np.ndarray | None) -> "Rows":
        """These rows with other weights, which are zero wherever the present ones are."""
        shape, mesh = self.weight.shape, self.mesh
        placed = None if meat_weight is None else _place(_pad(meat_weight, shape, 0), mesh)
        return replace(self, weight=_place(_pad(weight, shape, 0), mesh), meat_weight=placed)

    def with_column(self, values: np.ndarray) -> "Rows":
        """These rows with one more column at the end."""
        padded = _pad(values, self.weight.shape, fill=0)
        return replace(self, columns=(*self.columns, _place(padded, self.mesh)))


def stand_in(is_kept: jax.Array, column: jax.Array, value: jax.Array) -> jax.Array:
    """The column with `value` in the rows that are not kept."""
    return jnp.where(is_kept.reshape(-1, *[1] * (column.ndim - 1)), column, value)


def _repeat_real_row(column: jax.Array, weight: jax.Array) -> jax.Array:
    return stand_in(weight != 0, column, column[jnp.argmax(weight)])


def flat_inputs(columns: Sequence[jax.Array], weights: jax.Array | None, n: int) -> list[jax.Array]:
    """What a start is computed from: the weights, then the columns.

    A row without weight may hold anything, so one with weight takes its place.
    """
    if weights is None:
        return [jnp.full(n, 1 / n), *columns]
    return [weights / weights.sum(), *(_repeat_real_row(x, weights) for x in columns)]


def _chunk_sizes(width: int, mesh: Mesh | None = None) -> tuple[int, int]:
    """The rows in a chunk, and the most rows that are better left as one chunk."""
    if not on_accelerator(mesh):
        rows = min(max(_CACHE_NUMBERS // width, 256), 4096, _MOST_NUMBERS // width)
    else:
        rows = min(_ACCELERATOR_NUMBERS // width, 2**20)
    rows = power_of_two_within(rows)
    return rows, 4 * rows if 4 * rows * width <= _MOST_NUMBERS else rows


def power_of_two(count: int, least: int = 1) -> int:
    """The smallest power of two that holds `count`, or `least` if that is more."""
    return max(least, 1 << (int(count) - 1).bit_length())


def power_of_two_within(count: float) -> int:
    """The largest power of two that is at most `count`, or else one."""
    return 1 << (max(int(count), 1).bit_length() - 1)


def bucket(count: int) -> int:
    """One of a few sizes that hold `count`, so that similar counts share a program."""
    return power_of_two(count, 1024 if count <= 1024 else 4096)


def close_bucket(count: int) -> int:
    """The same with more sizes and less padding, for work that is long beside its compiling."""
    step = max(1 << max(count.bit_length() - 3, 0), 64 if count > 32 else 8)
    return -(-count // step) * step


def padded_shape(n: int, width: int, mesh: Mesh | None = None) -> tuple[int, int]:
    """How many chunks of how many rows will hold `n` rows."""
    rows, most = _chunk_sizes(width, mesh)
    devices = 1 if mesh is None else mesh.size
    share = -(-n // devices)
    if share <= most:
        return 1, min(bucket(share), most) * devices
    return power_of_two(-(-share // rows)), rows * devices


@runtime_checkable
class Unwritten(Protocol):
    """A column that can write itself where it is wanted, which saves a copy."""

    def write(self, target: np.ndarray) -> None: ...


def _pad(values: Any, shape: tuple[int, ...], fill: Any, dtype: Any = None) -> np.ndarray:
    """A copy in chunks, padded with `fill` or else with its first row.

    Aligned memory lets a CPU device use it without a second copy.
    """
    dtype = np.dtype(dtype or values.dtype)
    full = (*shape, *values.shape[1:])
    size = math.prod(full) * dtype.itemsize
    # The pages of spare chunks are never written, so they take up no memory.
    memory = np.zeros(size + _ALIGNMENT, dtype=np.uint8)
    offset = -memory.ctypes.data % _ALIGNMENT
    flat = memory[offset : offset + size].view(dtype).reshape(math.prod(shape), *full[2:])
    n = values.shape[0]
    if isinstance(values, np.ndarray):
        flat[:n] = values
    else:
        values.write(flat[:n])
    flat[n : -(-n // shape[1]) * shape[1]] = flat[0] if fill is None else fill
    return flat.reshape(full)


def _place(array: np.ndarray, mesh: Mesh | None) -> Any:
    """Put a chunked array where programs will read it."""
    if mesh is None and array.size <= _CACHE_NUMBERS // 4:
        return array  # a compiled call takes it in less time than device_put does
    with jax.enable_x64():  # or JAX would round it to single precision, without a word
        if mesh is None:
            return jax.device_put(array)
        sharding = NamedSharding(mesh, _BY_ROW)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


def rows_from_host(
    columns: Sequence[tuple[Any, Any]],
    weight: np.ndarray,
    meat_weight: np.ndarray | None,
    width: int,
    mesh: Mesh | None,
) -> Rows:
    """Copy (array, dtype) pairs into padded chunks on the devices."""
    shape = padded_shape(len(weight), width, mesh)
    weightless = np.flatnonzero(weight == 0)
    real = int(np.argmax(weight))

    def load(values: Any, dtype: Any) -> jax.Array:
        is_unwritten = not isinstance(values, np.ndarray) and isinstance(values, Unwritten)
        padded = _pad(values if is_unwritten else np.asarray(values), shape, None, dtype)
        flat, n = padded.reshape(math.prod(shape), *padded.shape[2:]), len(weight)
        if len(weightless):
            flat[weightless] = flat[n : -(-n // shape[1]) * shape[1]] = flat[real]
        return _place(padded, mesh)

    return Rows(
        tuple(load(*column) for column in columns),
        _place(_pad(weight, shape, 0), mesh),
        None if meat_weight is None else _place(_pad(meat_weight, shape, 0), mesh),
        used=np.int32(-(-len(weight) // shape[1])),
        mesh=mesh,
    )


def rows_from_traced(
    columns: Sequence[jax.Array], weights: jax.Array | None, n: int, width: int
) -> Rows:
    """Chunks of arrays that are already in a JAX program."""
    weight, *columns = flat_inputs(columns, weights, n)
    rows = chunked_rows(columns, weight, width)
    return replace(rows, is_dense=weights is None and rows.weight.size == n)


def chunked_rows(columns: Sequence[jax.Array], weight: jax.Array, width: int) -> Rows:
    """The rows as they are, padded with weightless copies of the last."""
    n = len(weight)
    rows, most = _chunk_sizes(width)
    count = 1 if n <= most else -(-n // rows)
    size = -(-n // count)

    def chunked(x: jax.Array, mode: str) -> jax.Array:
        if count * size > n:
            x = jnp.pad(x, [(0, count * size - n)] + [(0, 0)] * (x.ndim - 1), mode=mode)
        return x.reshape(count, size, *x.shape[1:])

    return Rows(tuple(chunked(x, "edge") for x in columns), chunked(weight, "constant"))
