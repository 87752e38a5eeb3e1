"""The rows that have weight, in chunks that remember what solved blocks have computed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxmest.engine.host.elementwise import Array
from jaxmest.engine.host.interpreter import Values
from jaxmest.engine.rows import Rows

# Each NumPy call has a fixed cost, so a chunk here is longer than a compiled program's.
_MOST_ROWS, _MOST_NUMBERS = 2**14, 2**24


def chunk_length(width: int) -> int:
    return max(min(_MOST_ROWS, _MOST_NUMBERS // width), 1)


def used_part(rows: Rows, array: ArrayLike) -> Array:
    """The used chunks of one of the arrays of `rows`, end to end."""
    used = np.asarray(array)[: None if rows.used is None else int(rows.used)]
    return used.reshape(used.shape[0] * used.shape[1], *used.shape[2:])


class HostChunk(NamedTuple):
    """The rows at `places` in the data, and the values of a model that are `known` for them."""

    places: slice | Array
    weight: Array
    meat_weight: Array
    known: Values


class HostRows:
    """One model's view of some rows, for the length of one program."""

    def __init__(self, rows: Rows, width: int) -> None:
        self.columns = [used_part(rows, column) for column in rows.columns]
        weight = used_part(rows, rows.weight)
        meat_weight = weight if rows.meat_weight is None else used_part(rows, rows.meat_weight)
        kept = np.flatnonzero(weight) if weight.any() else np.zeros(1, int)
        count = -(-len(kept) // chunk_length(width))
        length = -(-len(kept) // count)
        places = [_compact(kept[first : first + length]) for first in range(0, len(kept), length)]
        self.chunks = [HostChunk(at, weight[at], meat_weight[at], {}) for at in places]
        self._assumed: dict[int, float] = {}

    def assume(self, theta: Array, positions: Sequence[int]) -> None:
        """Note the parameters that new values rest on, and forget all if an earlier one moved."""
        assumed = self._assumed
        if assumed and theta[list(assumed)].tolist() != list(assumed.values()):
            assumed.clear()
            for chunk in self.chunks:
                chunk.known.clear()
        assumed.update(zip(positions, theta[positions].tolist(), strict=True))


def _compact(places: Array) -> slice | Array:
    """A slice where the places have no gap, since indexing with one makes no copy."""
    first, last = int(places[0]), int(places[-1])
    return slice(first, last + 1) if last - first + 1 == len(places) else places
