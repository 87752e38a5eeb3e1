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
# One of a column's values.
Level = Hashable
