"""A column of text or categories inside ψ, where it can be compared with its labels."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmest.errors import DataError, suggestion


class UncodedError(DataError):
    """ψ reads a column of labels, which is coded only once that is known."""

    def __init__(self, message: str, column: Hashable = None) -> None:
        super().__init__(message)
        self.column = column


def is_text(values: Any, shape: tuple[int, ...]) -> bool:
    """Whether this is a column of text, categories or objects, with one of them for each row."""
    return getattr(values, "shape", None) == shape and values.dtype.kind in "OUT"


def label_codes(values: Any) -> tuple[np.ndarray, tuple[Hashable, ...]] | None:
    """A code for each value, −1 if it is missing, and the labels. None for lists or records."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return np.asarray(values.array.codes, dtype=float), tuple(values.dtype.categories)
    try:
        codes, labels = pd.factorize(np.asarray(values, dtype=object).ravel())
    except TypeError:
        return None
    return codes.reshape(values.shape).astype(float), tuple(labels)


def codes_among(values: Any, labels: tuple[Hashable, ...]) -> np.ndarray:
    """The codes of values under the labels of other data. Any new label has a code beyond them."""
    objects = np.asarray(values, dtype=object)
    codes = pd.Index(labels, dtype=object).get_indexer(objects)
    return np.where((codes < 0) & ~pd.isna(objects), len(labels), codes).astype(float)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Label:
    """One row's label. A missing one equals no label, as NaN equals no number."""

    code: Any
    column: Hashable = field(metadata={"static": True})
    labels: tuple[Hashable, ...] = field(metadata={"static": True})

    def _code_of(self, label: Any) -> int:
        if isinstance(label, Label) or not isinstance(label, Hashable):
            raise DataError(
                f"Column {self.column!r} can be compared only with its own labels. Make any other "
                "comparison a column of the data."
            )
        if label not in self.labels:
            hint = suggestion(label, self.labels)
            raise DataError(f"Column {self.column!r} has no label {label!r}. {hint}")
        return self.labels.index(label)

    def __eq__(self, label: object) -> Any:
        return self.code == self._code_of(label)

    def __ne__(self, label: object) -> Any:
        return self.code != self._code_of(label)

    def isin(self, labels: Iterable[Hashable]) -> jax.Array:
        codes = [self._code_of(x) for x in ([labels] if isinstance(labels, str) else labels)]
        return (jnp.asarray(self.code)[..., None] == np.array(codes, dtype=float)).any(axis=-1)

    def isna(self) -> jax.Array:
        return self.code < 0

    def notna(self) -> jax.Array:
        return self.code >= 0

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        value, example = f"obs[{self.column!r}]", self.labels[0] if self.labels else "yes"
        raise DataError(
            f"Column {self.column!r} does not hold numbers. In a function of obs, compare it with "
            f"a label, as in {value} == {example!r} or {value}.isin([...]). For a column for each "
            "label, use jm.design."
        )

    __array__ = __jax_array__ = __bool__ = __float__ = __index__ = __neg__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __pow__ = _refuse
    __truediv__ = __rtruediv__ = __matmul__ = __and__ = __or__ = __invert__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = _refuse

    def __hash__(self) -> int:
        self._refuse()
