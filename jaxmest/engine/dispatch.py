"""Run a program over replicates, a chunk at a time, on every core, device and process."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmest.engine.arithmetic import standard_arithmetic
from jaxmest.engine.devices import mesh_of, usable_cores
from jaxmest.engine.packing import Packed
from jaxmest.engine.rows import power_of_two

# A CPU chunk takes some milliseconds: long enough to hide its dispatch, short enough to share out.
_CPU_ROWS, _CPU_REPLICATES = 2**16, 128
_ACCELERATOR_NUMBERS = 2**27

Program = Callable[[np.ndarray, Mesh | None], Packed]


class Finished(NamedTuple):
    """The replicates that were run, in order, and a pytree of their results."""

    replicates: np.ndarray
    results: Any


def chunk_size(replicates: int, n: int, width: int, *, is_slow: bool = False) -> int:
    """Replicates for one device at a time. On a CPU it does not depend on their number."""
    if jax.default_backend() == "cpu":
        return 1 if is_slow else int(np.clip(_CPU_ROWS // n, 1, _CPU_REPLICATES))
    return int(np.clip(_ACCELERATOR_NUMBERS // (n * width), 1, power_of_two(replicates)))


def _concatenate(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _gather(mine: Finished) -> Finished:
    """Every process's results, in order."""
    from jax.experimental.multihost_utils import process_allgather

    with standard_arithmetic():
        everyone = process_allgather(mine, tiled=True)
    _, first = np.unique(everyone.replicates, return_index=True)
    return jax.tree.map(lambda x: x[first], everyone)


def dispatch(
    program: Program,
    replicates: np.ndarray,
    size: int,
    devices: Sequence[Any],
    *,
    on_progress: Callable[[int], Any] = lambda count: None,
    keep_on_interrupt: bool = False,
) -> Finished:
    """Call `program(chunk, mesh)` until all of `replicates`, an ascending array, are done."""
    local = [device for device in devices if device.process_index == jax.process_index()]
    is_shared = len(local) < len(devices)
    is_default = local == jax.local_devices()[:1]
    mesh = None if is_default else mesh_of(local)
    if is_shared:
        share = -(-len(replicates) // jax.process_count())
        mine = np.take(replicates, share * jax.process_index() + np.arange(share), mode="clip")
    else:
        mine = replicates
    size *= len(local)
    chunks = [mine[first : first + size] for first in range(0, len(mine), size)]

    def launch(chunk: np.ndarray) -> Packed:
        with standard_arithmetic():
            # A short chunk repeats its last replicate, so that one program serves them all.
            return program(np.take(chunk, np.arange(size), mode="clip"), mesh)

    def run(chunk: np.ndarray, launched: Packed | None = None) -> Finished:
        results = launched or launch(chunk)
        return Finished(chunk, jax.tree.map(lambda x: np.array(x)[: len(chunk)], results))

    # A program keeps about one core busy. One more thread prepares the next chunk meanwhile.
    workers = 1 + (max(usable_cores() // len(local), 1) if local[0].platform == "cpu" else 1)
    first = launch(chunks[0])  # compiles, before any thread could do so again
    done = []
    with ThreadPoolExecutor(workers) as pool:
        futures = [pool.submit(run, chunks[0], first)]
        try:
            futures += [pool.submit(run, chunk) for chunk in chunks[1:]]
            for future in futures:
                done.append(future.result())
                on_progress(len(done[-1].replicates))
        except KeyboardInterrupt:
            if is_shared or not keep_on_interrupt or not done:
                raise
        finally:
            pool.shutdown(cancel_futures=True)
    finished = _concatenate(done)
    finished = _gather(finished) if is_shared else finished
    return finished._replace(results=finished.results.unpack())
