"""Columns of a few values, such as arms and subgroups."""

from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from jaxmest.data.frames.binary import spelling
from jaxmest.errors import DataError, listed, suggestion

MAX_LEVELS = 50


def _int_if_whole(level: object) -> object:
    return int(level) if isinstance(level, float) and level.is_integer() else level


@dataclass(frozen=True)
class Levels:
    """A column's levels, and the position among them of each row's."""

    name: str
    levels: list[object]
    codes: np.ndarray

    @classmethod
    def of(cls, values: pd.Series, role: str) -> "Levels":
        """The levels that occur, in their declared order or else sorted."""
        codes, found = pd.factorize(values)
        levels = list(map(_int_if_whole, found.tolist()))
        if not 2 <= len(levels) <= MAX_LEVELS:
            remedy = " Group them, as pandas.cut does." if len(levels) > MAX_LEVELS else ""
            raise DataError(
                f"The {role} {values.name!r} must take from 2 to {MAX_LEVELS} values, but takes "
                f"{len(levels):,}: {listed(levels)}.{remedy}"
            )
        keys: list = list(map(str, levels))
        if isinstance(values.dtype, pd.CategoricalDtype):
            keys = list(found.codes)
        elif all(isinstance(level, Real) for level in levels):
            keys = levels
        order = sorted(range(len(levels)), key=keys.__getitem__)
        return cls(str(values.name), levels, codes).reordered(order)

    def reordered(self, order: list[int]) -> "Levels":
        return Levels(self.name, [self.levels[at] for at in order], np.argsort(order)[self.codes])

    def position(self, level: object, option: str) -> int:
        """Where a level is, which may be written as text or in another letter case."""
        if isinstance(level, Hashable) and level in self.levels:
            return self.levels.index(level)
        alike = [at for at, x in enumerate(self.levels) if spelling(x) == spelling(level)]
        if len(alike) != 1:
            hint = suggestion(level, self.levels)
            raise DataError(f"{option} has {level!r}, which is no level of {self.name!r}. {hint}")
        return alike[0]

    def starting_with(self, level: object, option: str) -> "Levels":
        first = self.position(level, option)
        return self.reordered([first, *(at for at in range(len(self.levels)) if at != first)])
