"""What the public functions take, for their signatures."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Protocol

from numpy.typing import ArrayLike


class HasColumns(Protocol):
    """A pandas, polars or Arrow frame."""

    @property
    def columns(self) -> Sequence[Any]: ...


Frame = HasColumns | Mapping[str, ArrayLike]
# A column's name, or a value for each row.
Column = str | ArrayLike
Clusters = Column | tuple[Column, Column]
# The functions and constants that formulas name.
Context = Mapping[str, Any]
# One of a column's values.
Level = Hashable
