"""A design kept as its factors, so that any rows of it can be written out when they are needed."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxmest.engine.rows.cores import on_cores, shares

Result = TypeVar("Result")
Rows = slice | np.ndarray
# A factor's expression, and whether it gives up a column to the terms before it.
Key = tuple[str, bool]

EVERY_ROW = slice(None)
# A slab is a run of rows with about this many numbers, unless that would be too few rows.
_SLAB_NUMBERS = 2**16
_FEWEST_ROWS = 2048
_SLABS_IN_A_SHARE = 4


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
        # A stride of zero marks a vector that repeats one value.
        return math.sqrt(sum(float(x @ x if x.strides[0] else x[:1] @ x[:1]) for x in self.vectors))


class Categories(NamedTuple):
    """A factor's columns, as each row's code and a table of columns by levels."""

    names: tuple[str, ...]
    codes: np.ndarray
    table: np.ndarray
    levels: Sequence[Any] = ()

    def with_every_level(self, expression: str) -> "Categories":
        """With an indicator, first, for each level that has none among the columns."""
        alone = self.table[(self.table != 0).sum(axis=1) == 1]
        lacking = [at for at in range(len(self.levels)) if not (alone[:, at] == 1).any()]
        names = (*(f"{expression}[T.{self.levels[at]}]" for at in lacking), *self.names)
        table = np.vstack([np.eye(self.table.shape[1])[lacking], self.table])
        return self._replace(names=names, table=table)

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

    @classmethod
    def of(cls, matrix: np.ndarray, offset: np.ndarray | None = None) -> "Columns":
        """A matrix that is at hand, as one factor."""
        key, factor = ("", False), Numbers(("",) * matrix.shape[1], tuple(matrix.T))
        return cls((Part(1.0, (key,)),), {key: factor}, len(matrix), offset)

    @cached_property
    def spans(self) -> list[slice]:
        """Where each part's columns lie."""
        widths = (math.prod([len(self.factors[x].names) for x in keys]) for _, keys in self.parts)
        edges = [0, *itertools.accumulate(widths)]
        return [slice(start, stop) for start, stop in itertools.pairwise(edges)]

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
        result, blocks = np.empty((self.shape[1], self._length(rows))), {}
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
        over_slabs(lambda rows: np.copyto(result[rows], self.block(rows).T), self.shape)
        return result

    def product(self, matrix: np.ndarray) -> np.ndarray:
        """The design times a matrix or a vector, with rows first."""
        out = np.empty((self.count, *matrix.shape[1:]))
        over_slabs(lambda rows: np.matmul(self.block(rows).T, matrix, out=out[rows]), self.shape)
        return out

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """The linear predictor. It has a column for each of a matrix of coefficients."""
        # A factor that is a term of its own is looked up by code, and never written out.
        products, effects = [], []
        for at, (scale, keys) in enumerate(self.parts):
            if len(keys) == 1 and isinstance(factor := self.factors[keys[0]], Categories):
                effects.append(
                    (factor.codes, scale * factor.table.T @ coefficients[self.spans[at]])
                )
            else:
                products.append(at)
        result = self.only(products).product(coefficients[self.positions(products)])
        for codes, by_level in effects:
            result += by_level[codes]
        return result if self.offset is None else result + self.offset

    def only(self, parts: Sequence[int]) -> "Columns":
        """The design of some of the parts."""
        return replace(self, parts=tuple(self.parts[at] for at in parts))

    def positions(self, parts: Sequence[int]) -> list[int]:
        """Where the columns of some of the parts lie."""
        return [x for at in parts for x in range(self.spans[at].start, self.spans[at].stop)]

    def take(self, rows: Rows) -> "Columns":
        factors = {key: factor.take(rows) for key, factor in self.factors.items()}
        offset = None if self.offset is None else self.offset[rows]
        return replace(self, factors=factors, count=self._length(rows), offset=offset)

    def _length(self, rows: Rows) -> int:
        if isinstance(rows, slice):
            return len(range(self.count)[rows])
        return int(rows.sum()) if rows.dtype == bool else len(rows)

    def first_not_finite(self) -> tuple[int, int, float] | None:
        """The row, the column and the value of the first entry that is not finite, if any."""
        with np.errstate(all="ignore"):
            bounds = {key: factor.bound() for key, factor in self.factors.items()}
            sizes = (abs(x.scale) * math.prod([bounds[key] for key in x.keys]) for x in self.parts)
            if math.isfinite(sum(sizes)):
                return None
            for rows in slabs(*self.shape):
                values = self.block(rows).T
                if len(bad := np.argwhere(~np.isfinite(values))):
                    row, at = bad[0]
                    return rows.start + int(row), int(at), values[row, at]
        return None


def _multiply(blocks: list[np.ndarray], result: np.ndarray) -> None:
    """Write the columns of a `Part` into `result`, from its factors' blocks."""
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


def over_slabs(
    function: Callable[[slice], Result],
    shape: tuple[int, ...],
    combine: Callable[..., Any] = lambda first, _: first,
) -> Result:
    """Combine `function` of each slab of a matrix's rows. Many slabs are shared among the cores."""
    runs = list(slabs(*shape)) or [slice(0, 0)]

    def of_share(share: range) -> Result:
        return reduce(combine, (function(runs[at]) for at in share))

    return reduce(combine, on_cores(of_share, shares(len(runs), _SLABS_IN_A_SHARE)))
