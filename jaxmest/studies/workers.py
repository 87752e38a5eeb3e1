"""Run a study's replicates in batches, in a process for each core."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxmest.engine.runtime.devices import usable_cores
from jaxmest.progress import progress_bar

_BATCH = 25
# Fewer replicates than this are done before other processes could start and compile.
_WORTH_PROCESSES = 1000


def in_batches(
    work: Callable[..., np.ndarray], cells: Sequence[tuple[Any, ...]], replicates: int, title: str
) -> list[np.ndarray]:
    """For each cell, `work(*cell, numbers)` over all its replicates' numbers."""
    from joblib import Parallel, delayed

    batches = [range(replicates)[at : at + _BATCH] for at in range(0, replicates, _BATCH)]
    total, parts = len(cells) * replicates, []
    # A replicate is many short NumPy calls, which threads would only queue for.
    pool = Parallel(usable_cores() if total >= _WORTH_PROCESSES else 1, return_as="generator")
    with progress_bar(total, title, "replicate") as bar:
        for part in pool(delayed(work)(*cell, batch) for cell in cells for batch in batches):
            parts.append(part)
            bar.update(len(part))
    return np.split(np.concatenate(parts), len(cells))
