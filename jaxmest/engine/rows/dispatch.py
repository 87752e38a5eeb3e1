"""Run a program over replicates, a chunk at a time, on every core, device and process."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmest.engine.rows import power_of_two, power_of_two_within
from jaxmest.engine.runtime.devices import (
    default_devices,
    local_devices,
    memory_budget,
    mesh_of,
    on_accelerator,
    usable_cores,
)
from jaxmest.engine.runtime.flat_results import FlatResults
from jaxmest.engine.runtime.program_cache import OverBudgetError, memory_limit
from jaxmest.engine.trace.arithmetic import standard_arithmetic

# A CPU chunk takes some milliseconds: long enough to hide its dispatch, short enough to share out.
_CPU_ROWS, _CPU_REPLICATES = 2**16, 128

# From the numbers of some replicates, and the mesh to divide them among, to their results.
ChunkProgram = Callable[[np.ndarray, Mesh | None], FlatResults]


class Finished(NamedTuple):
    """The replicates that were run, in order, and a pytree of their results."""

    replicates: np.ndarray
    results: Any


def chunk_size(
    replicates: int,
    n: int,
    width: int,
    *,
    is_slow: bool = False,
    devices: Sequence[jax.Device] | None = None,
    chunk: int | None = None,
) -> int:
    """The most replicates for one device at a time: `chunk`, or else as many as suit it.

    On a CPU those do not depend on the number of replicates. On an accelerator they are a first
    guess, which `dispatch` corrects. It is a power of two, so that like calls share a program.
    """
    devices = devices or default_devices()
    local, share = local_devices(devices), power_of_two(-(-replicates // len(devices)))
    if on_accelerator(mesh_of(local)):
        guess = memory_budget(local[0]) // (np.dtype(float).itemsize * n * width)
        return min(chunk or power_of_two_within(guess), share)
    if is_slow:
        return 1
    return min(chunk, share) if chunk else int(np.clip(_CPU_ROWS // n, 1, _CPU_REPLICATES))


def _concatenate(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _gather(mine: Finished) -> Finished:
    """Every process's results, in order."""
    from jax.experimental.multihost_utils import process_allgather

    with standard_arithmetic():
        everyone = process_allgather(mine, tiled=True)
    _, first = np.unique(everyone.replicates, return_index=True)
    return jax.tree.map(lambda x: x[first], everyone)


def _in_chunks(
    program: ChunkProgram, replicates: np.ndarray, each: int, local: Sequence[jax.Device]
) -> Generator[Finished, None, None]:
    """The results in order, with `each` replicates on each device at a time."""
    is_cpu, size = not on_accelerator(mesh_of(local)), each * len(local)
    mesh = None if local == local_devices(default_devices())[:1] else mesh_of(local)
    chunks = [replicates[first : first + size] for first in range(0, len(replicates), size)]

    def launch(chunk: np.ndarray) -> FlatResults:
        # The default device tells the program's trace which kind of device it is for.
        with standard_arithmetic(), jax.default_device(local[0]):
            # A short chunk repeats its last replicate, so that one program serves them all.
            return program(np.take(chunk, np.arange(size), mode="clip"), mesh)

    def run(chunk: np.ndarray, launched: FlatResults | None = None) -> Finished:
        results = launched or launch(chunk)
        return Finished(chunk, jax.tree.map(lambda x: np.array(x)[: len(chunk)], results))

    # A CPU holds one replicate's work at a time, whatever the chunk.
    with memory_limit(None if is_cpu or each == 1 else min(map(memory_budget, local))):
        first = launch(chunks[0])  # compiles, before any thread could do so again
    # A program keeps about one core busy. One more thread prepares the next chunk meanwhile.
    pool = ThreadPoolExecutor(1 + (max(usable_cores() // len(local), 1) if is_cpu else 1))
    try:
        futures = [pool.submit(run, chunks[0], first)]
        futures += [pool.submit(run, chunk) for chunk in chunks[1:]]
        for future in futures:
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _is_out_of_memory(error: Exception) -> bool:
    text = str(error).lower()
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text


def _within_memory(
    program: ChunkProgram, replicates: np.ndarray, size: int, local: Sequence[jax.Device]
) -> Generator[Finished, None, None]:
    """The results in order, from chunks that shrink until they fit."""
    while len(replicates):
        try:
            with closing(_in_chunks(program, replicates, size, local)) as parts:
                for part in parts:
                    replicates = replicates[len(part.replicates) :]
                    yield part
        except OverBudgetError as error:
            size = power_of_two_within(size / error.excess)
        except (jax.errors.JaxRuntimeError, MemoryError, ValueError) as error:
            if not _is_out_of_memory(error):
                raise
            if size == 1:
                raise MemoryError(
                    f"A single replicate does not fit in the memory of {local[0]}. Use fewer rows "
                    "or a smaller model, or a device with more memory."
                ) from error
            size //= 2


def dispatch(
    program: ChunkProgram,
    replicates: np.ndarray,
    size: int,
    devices: Sequence[jax.Device],
    *,
    on_progress: Callable[[int], object] = lambda count: None,
    keep_on_interrupt: bool = False,
) -> Finished:
    """Call `program(chunk, mesh)` until all of `replicates`, an ascending array, are done.

    A device takes `size` of them at a time, or fewer if its memory will not hold so many.
    """
    local = local_devices(devices)
    spans_processes = len(local) < len(devices)
    if spans_processes:
        share = -(-len(replicates) // jax.process_count())
        mine = np.take(replicates, share * jax.process_index() + np.arange(share), mode="clip")
    else:
        mine = replicates
    done, size = [], min(size, power_of_two(len(mine), _CPU_REPLICATES))
    try:
        with closing(_within_memory(program, mine, size, local)) as parts:
            for part in parts:
                done.append(part)
                on_progress(len(part.replicates))
    except KeyboardInterrupt:
        if spans_processes or not keep_on_interrupt or not done:
            raise
    finished = _concatenate(done)
    finished = _gather(finished) if spans_processes else finished
    return finished._replace(results=finished.results.unpack())
