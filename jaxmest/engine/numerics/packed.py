"""Sums over packed design rows, by the codes of their indicators."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmest.engine.backend import AnyArray, namespace
from jaxmest.engine.numerics.linalg import cross
from jaxmest.engine.trace.packed_rows import EXTRA


def sums_by_code(values: AnyArray, weight: AnyArray, codes: AnyArray, levels: int) -> AnyArray:
    """For each level, the weighted sums of `values`, whose rows are last."""
    if not isinstance(values, np.ndarray):
        return _scattered(values.T * weight[:, None], codes, levels)
    from scipy.sparse import csc_array

    ends = np.arange(len(codes) + 1, dtype=np.int32)
    return csc_array((weight, codes.astype(np.int32), ends), (levels, len(codes))) @ values.T


def _scattered(values: AnyArray, codes: AnyArray, levels: int) -> AnyArray:
    if isinstance(values, np.ndarray):
        return np.bincount(codes, values, levels)
    zeros = jnp.zeros((levels, *values.shape[1:]), values.dtype)
    return zeros.at[codes].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


class Indicators(NamedTuple):
    """A matrix of `levels` by rows, in which each row has one entry that is not zero."""

    heights: AnyArray
    codes: AnyArray
    levels: int

    def totals(self, weight: AnyArray) -> AnyArray:
        return _scattered(self.heights * weight, self.codes, self.levels)

    def dense(self) -> AnyArray:
        is_own = self.codes == np.arange(self.levels, dtype=np.int32)[:, None]
        return namespace(self.heights).where(is_own, self.heights, 0)


Piece = AnyArray | Indicators  # some of a matrix's columns, with rows last


def pieces(packed: AnyArray, levels: int) -> tuple[AnyArray, Indicators]:
    """The dense part and the indicators of packed rows, which are last."""
    # Slicing with rows first, as they lie in memory, spares XLA a copy before each sum by code.
    return packed.T[:, :-EXTRA].T, Indicators(packed[-2], packed[-1].astype(np.int32), levels)


def scale_rows(piece: Piece, scale: AnyArray) -> Piece:
    """Each row times its entry in `scale`, whose shape is (1, rows)."""
    if isinstance(piece, Indicators):
        return piece._replace(heights=piece.heights * scale[0])
    return scale * piece


def _cross(left: Piece, right: Piece, weight: AnyArray | None) -> AnyArray:
    if not isinstance(left, Indicators):
        if isinstance(right, Indicators):
            return _cross(right, left, weight).T
        return cross(left if weight is None else left * weight, right)
    heights = left.heights if weight is None else left.heights * weight
    if not isinstance(right, Indicators):
        return sums_by_code(right, heights, left.codes, left.levels)
    if left.codes is right.codes:
        return namespace(heights).diag(right.totals(heights))
    cells, shape = left.codes * right.levels + right.codes, (left.levels, right.levels)
    return _scattered(heights * right.heights, cells, shape[0] * shape[1]).reshape(shape)


def cross_pieces(
    left: Sequence[Piece], right: Sequence[Piece], weight: AnyArray | None = None
) -> AnyArray:
    """left @ diag(weight) @ right.T, for two matrices in pieces."""
    blocks: list[list[AnyArray]] = []
    for row, piece in enumerate(left):
        mirrored = [above[row].T for above in blocks] if left is right else []
        blocks.append(mirrored + [_cross(piece, x, weight) for x in right[len(mirrored) :]])
    xp = namespace(blocks[0][0])
    return xp.concatenate([xp.concatenate(row, axis=1) for row in blocks])
