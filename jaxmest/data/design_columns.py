"""A design kept as its factors, so that any rows of it can be written out when they are needed."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

Rows = slice | np.ndarray
# A factor's expression, and whether it gives up a column to the terms before it.
Key = tuple[str, bool]

EVERY_ROW = slice(None)
_SLAB_NUMBERS, _FEWEST_ROWS = 2**17, 2048


class Numbers(NamedTuple):
    """A factor's columns, as a vector each."""

    names: tuple[str, ...]
    vectors: tuple[np.ndarray, ...]

    def block(self, rows: Rows) -> np.ndarray:
        if len(self.vectors) == 1:
            return self.vectors[0][None, rows]
        return np.array([vector[rows] for vector in self.vectors])

    def take(self, rows: Rows) -> "Numbers":
        return self._replace(vectors=tuple(vector[rows] for vector in self.vectors))

    def bound(self) -> float:
        """No value is larger, and it is not finite if one is not."""
        return math.sqrt(sum(float(x @ x if x.strides[0] else x[:1] @ x[:1]) for x in self.vectors))


class Categories(NamedTuple):
    """A factor's columns, as each row's code and a table of columns by levels."""

    names: tuple[str, ...]
    codes: np.ndarray
    table: np.ndarray

    def block(self, rows: Rows) -> np.ndarray:
        return self.table.take(self.codes[rows], axis=1)

    def take(self, rows: Rows) -> "Categories":
        return self._replace(codes=self.codes[rows])

    def bound(self) -> float:
        return float(np.abs(self.table).max(initial=0))


Encoded = Numbers | Categories


class Part(NamedTuple):
    """Each product of one column from every factor. The first factor's column changes fastest."""

    scale: float
    keys: tuple[Key, ...]


@dataclass(frozen=True)
class Columns:
    """The design of `count` rows, and what is added to their linear predictor."""

    parts: tuple[Part, ...]
    factors: Mapping[Key, Encoded]
    count: int
    offset: np.ndarray | None = None

    @cached_property
    def spans(self) -> list[slice]:
        """Where each part's columns lie."""
        widths = (math.prod([len(self.factors[x].names) for x in keys]) for _, keys in self.parts)
        return list(
            itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(widths)]))
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, self.spans[-1].stop if self.parts else 0

    @property
    def names(self) -> list[str]:
        return [
            ":".join(reversed(names)) if keys else "Intercept"
            for _, keys in self.parts
            for names in itertools.product(*(self.factors[key].names for key in reversed(keys)))
        ]

    def block(self, rows: Rows = EVERY_ROW) -> np.ndarray:
        """Some rows of the design, with rows last."""
        count = len(range(self.count)[rows] if isinstance(rows, slice) else rows)
        result, blocks = np.empty((self.shape[1], count)), {}
        for (scale, keys), span in zip(self.parts, self.spans, strict=True):
            if span.start == span.stop:
                continue
            for key in keys:
                if key not in blocks:
                    blocks[key] = self.factors[key].block(rows)
            _multiply([blocks[key] for key in keys], result[span])
            if scale != 1:
                result[span] *= scale
        return result

    def dense(self) -> np.ndarray:
        """The whole design, with rows first."""
        result = np.empty(self.shape)
        for rows in slabs(*self.shape):
            result[rows] = self.block(rows).T
        return result

    def take(self, rows: np.ndarray) -> "Columns":
        factors = {key: factor.take(rows) for key, factor in self.factors.items()}
        offset = None if self.offset is None else self.offset[rows]
        return replace(self, factors=factors, count=len(rows), offset=offset)

    def first_not_finite(self) -> tuple[int, int, float] | None:
        """The row, the column and the value of the first entry that is not finite, if any."""
        with np.errstate(all="ignore"):
            bounds = {key: factor.bound() for key, factor in self.factors.items()}
            sizes = (abs(x.scale) * math.prod([bounds[key] for key in x.keys]) for x in self.parts)
            if math.isfinite(sum(sizes)):
                return None
            for rows in slabs(*self.shape):
                values = self.block(rows).T
                for row, at in np.argwhere(~np.isfinite(values))[:1]:
                    return rows.start + int(row), int(at), values[row, at]
        return None


def _multiply(blocks: list[np.ndarray], result: np.ndarray) -> None:
    if len(blocks) < 2:
        result[:] = blocks[0] if blocks else 1
        return
    product, count = blocks[0], result.shape[1]
    for block in blocks[1:-1]:
        product = (block[:, None] * product).reshape(len(block) * len(product), count)
    last = blocks[-1]
    np.multiply(last[:, None], product, out=result.reshape(len(last), len(product), count))


def slabs(count: int, width: int) -> Iterator[slice]:
    """Runs of rows that are few enough to stay in cache."""
    length = max(_SLAB_NUMBERS // max(width, 1), _FEWEST_ROWS)
    return (slice(first, min(first + length, count)) for first in range(0, count, length))
