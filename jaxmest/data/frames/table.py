"""A user's data as numbered columns, and one row of it as the `obs` that ψ receives."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmest.data.frames import align, as_frame, as_numbers, column, is_frame, number_kind
from jaxmest.data.frames.text_columns import Label, UncodedError, codes_among, is_text, label_codes
from jaxmest.errors import DataError, suggestion

Matrices = Mapping[Any, tuple[str, ...]]


@jax.tree_util.register_pytree_node_class
class Observation(dict[Any, Any]):
    """A dict of one row's values that explains why a column is not among them.

    Attributes:
        unusable: For each column that was left out, the end of a sentence that says why.
        matrices: The names of the columns of each labelled matrix.
    """

    unusable: Mapping[Any, str] = {}
    matrices: Mapping[Any, tuple[str, ...]] = {}

    @classmethod
    def of(
        cls, values: Any, unusable: Mapping[Any, str], matrices: Matrices | None = None
    ) -> "Observation":
        observation = cls(values)
        observation.unusable, observation.matrices = unusable, matrices or {}
        return observation

    def __missing__(self, name: Any) -> Any:
        if name in self.unusable:
            raise UncodedError(f"Column {name!r} {self.unusable[name]}", name)
        raise DataError(
            f"The data have no column {name!r}. {suggestion(name, [*self, *self.unusable])}"
        )

    def __or__(self, changes: Any) -> "Observation":
        return self.of({**self, **changes}, self.unusable, self.matrices)

    def tree_flatten(self) -> tuple[list[Any], Any]:
        fixed = (tuple(self), tuple(self.unusable.items()), tuple(self.matrices.items()))
        return list(self.values()), fixed

    @classmethod
    def tree_unflatten(cls, fixed: Any, values: Sequence[Any]) -> "Observation":
        names, unusable, matrices = fixed
        return cls.of(zip(names, values, strict=True), dict(unusable), dict(matrices))


_NOT_NUMBERS = "does not hold numbers. Code it as numbers first, as pandas.get_dummies does."
_REPEATED = "appears more than once. Rename or drop the others."
_CONCATENATE = (
    "For two samples, concatenate them with a source column, as in pd.concat([a.assign(source=1), "
    "b.assign(source=0)], ignore_index=True), and limit each equation to its rows with where()."
)


@dataclass(frozen=True)
class Table:
    """Arrays that share their leading axes: rows, or replicates and rows.

    Attributes:
        labels: What errors call each array.
        observation: Builds `obs` from one value for each array.
        leading: The lengths of the shared axes.
        named: Every top-level column, numeric or not, for options that name one.
        kinds: By position, the arrays that reach ψ as integers ("i") or booleans ("b"), not floats.
        matrices: The names of the columns of each top-level labelled matrix.
        codings: The labels of each column of labels, whose codes are the last arrays.
        recoded: For a table made from another, how it is made again with a column's labels.
    """

    arrays: tuple[Any, ...]
    labels: tuple[str, ...]
    observation: Callable[[Sequence[Any]], Any]
    leading: tuple[int, ...]
    index: pd.Index | None
    named: Any
    kinds: Mapping[int, str] = field(default_factory=dict)
    matrices: Matrices = field(default_factory=dict)
    codings: Mapping[Any, tuple[Hashable, ...]] = field(default_factory=dict)
    recoded: Callable[[Any], "Table | None"] | None = None

    @property
    def n(self) -> int:
        return self.leading[-1]

    def dtype(self, at: int) -> Any:
        types = {"i": int, "b": bool, "f": float}
        return jax.dtypes.canonicalize_dtype(types[self.kinds.get(at, "f")])

    @property
    def given_kinds(self) -> dict[int, str]:
        """The `kinds` that would leave every integer and boolean as it is."""
        kinds = enumerate(map(number_kind, self.arrays))
        return {at: kind for at, kind in kinds if kind == "i" or kind == "b"}

    def shapes(self, *leading: int) -> list[jax.ShapeDtypeStruct]:
        """The shapes of one row, or of `leading` rows."""
        skip = len(self.leading)
        return [
            jax.ShapeDtypeStruct((*leading, *array.shape[skip:]), self.dtype(at))
            for at, array in enumerate(self.arrays)
        ]

    def abstract(self) -> "Table":
        """The same table with shapes in place of its arrays, so that it keeps no data alive."""
        shapes = replace(self, kinds=self.given_kinds).shapes(*self.leading)
        return replace(self, arrays=tuple(shapes), named={}, recoded=None)

    def with_labels(self, name: Any) -> "Table | None":
        """The same table, with a column of labels in `obs`. None if it holds something else."""
        if self.recoded is not None:
            return self.recoded(name)
        values = self.named.get(name)
        if not is_text(values, self.leading) or not (found := label_codes(values)):
            return None
        (codes, labels), observation = found, self.observation
        return replace(
            self,
            arrays=(*self.arrays, codes),
            codings={**self.codings, name: labels},
            labels=(*self.labels, f"the code of {name!r}"),
            observation=lambda row: observation(row[:-1]) | {name: Label(row[-1], name, labels)},
        )

    def arrays_like(self, traced: "Table") -> tuple[Any, ...]:
        """The arrays, with labels coded as in a table of the same columns that ψ was traced on."""
        coded = (codes_among(self.named[name], x) for name, x in traced.codings.items())
        return (*self.arrays, *coded)

    def load(self, at: int) -> tuple[Any, Any]:
        return as_numbers(self.arrays[at]), self.dtype(at)

    def lookup(self, value: Any, role: str) -> Any:
        """The values of an option that is a column's name or an array."""
        if isinstance(value, str):
            if isinstance(self.named, pd.DataFrame):
                return column(self.named, value, role)
            if value not in self.named:
                hint = suggestion(value, self.named) if self.named else "Pass an array."
                raise DataError(f"The data have no column {value!r} for {role}. {hint}")
            value = self.named[value]
        values = _as_array(align(value, self.index, role))
        if values.shape not in (self.leading, (self.n,)):
            raise DataError(
                f"{role} has shape {values.shape}, but needs one value for each row: "
                f"{self.leading}."
            )
        return values


def _as_array(values: Any) -> Any:
    if isinstance(values, pd.Series | jax.Array | jax.ShapeDtypeStruct | np.ma.MaskedArray):
        return values
    if is_frame(values):
        frame = as_frame(values)
        if frame.shape[1] and (frame.dtypes == np.float64).all():
            return frame.to_numpy()
        columns = [series for _, series in frame.items()]
        if columns and all(map(number_kind, columns)):
            return np.column_stack([as_numbers(series) for series in columns])
        return frame.to_numpy()
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise DataError("The data have rows of unequal length. Pad them to one length.") from error
    # Among words, NumPy would spell a NaN as the label "nan".
    is_words = array.dtype.kind == "U" and not isinstance(values, np.ndarray)
    return np.asarray(values, dtype=object) if is_words else array


def _is_column(node: Any) -> bool:
    """A list is a column of values, unless it holds whole arrays."""
    if type(node) in (list, tuple):
        return not node or not (getattr(node[0], "ndim", 0) or isinstance(node[0], Mapping))
    return False


def frame_table(frame: pd.DataFrame) -> Table:
    repeated = set(frame.columns[frame.columns.duplicated()])
    unusable = {
        name: _REPEATED if name in repeated else _NOT_NUMBERS
        for name, values in frame.items()
        if name in repeated or not number_kind(values)
    }
    names = [name for name in frame.columns if name not in unusable]
    return Table(
        arrays=tuple(frame[name] for name in names),
        labels=tuple(map(repr, names)),
        observation=lambda values: Observation.of(zip(names, values, strict=True), unusable),
        leading=(len(frame),),
        index=frame.index,
        named=frame,
    )


def _as_labelled(values: Any) -> Any:
    """A `jm.design` as a frame, so that its rows are matched to the others' by label."""
    if is_frame(values) or not all(hasattr(values, x) for x in ("names", "index", "under")):
        return values
    return pd.DataFrame(np.asarray(values), values.index, values.names, copy=False)


def _matrix_names(data: Mapping[Any, Any]) -> Matrices:
    found = {name: tuple(as_frame(x).columns) for name, x in data.items() if is_frame(x)}
    return {
        name: columns
        for name, columns in found.items()
        if all(isinstance(x, str) for x in columns) and len(set(columns)) == len(columns)
    }


def _tree_table(data: Any, axes: int) -> Table:
    known = data.matrices if isinstance(data, Observation) else {}
    data = dict(data) if isinstance(data, Mapping) else data
    data = jax.tree.map(_as_labelled, data, is_leaf=_is_column)
    leaves: Any = jax.tree.leaves(data, is_leaf=_is_column)
    if len(lengths := list(dict.fromkeys(len(x) for x in leaves if is_frame(x)))) > 1:
        raise DataError(
            f"The data hold frames that differ in length: {lengths[0]:,} rows and {lengths[1]:,}. "
            f"ψ reads one row of all of them at a time. {_CONCATENATE}"
        )
    matrices = {**known, **_matrix_names(data)} if isinstance(data, dict) else {}
    labelled = (x for x in leaves if isinstance(x, pd.Series | pd.DataFrame))
    index = next((x.index for x in labelled), None) if axes == 1 else None
    data = jax.tree.map(
        lambda x: _as_array(align(x, index, "a Series in the data")), data, is_leaf=_is_column
    )
    named = data if isinstance(data, dict) else {}
    unusable = {
        name: _NOT_NUMBERS
        for name, values in named.items()
        if hasattr(values, "dtype") and not number_kind(values)
    }
    if unusable:
        data = {name: values for name, values in named.items() if name not in unusable}
    treedef: Any
    leaves, treedef = jax.tree.flatten_with_path(data)
    labels = tuple(map(_label, (path for path, _ in leaves)))
    arrays = tuple(array for _, array in leaves)
    _check_arrays(arrays, labels, axes)

    def observation(values: Sequence[Any]) -> Any:
        obs = treedef.unflatten(values)
        return Observation.of(obs, unusable, matrices) if type(obs) is dict else obs

    return Table(
        arrays, labels, observation, arrays[0].shape[:axes], index, named, matrices=matrices
    )


def _label(path: tuple[Any, ...]) -> str:
    if len(path) == 1 and hasattr(path[0], "key"):
        return repr(path[0].key)
    return "data" + jax.tree_util.keystr(path)


def _check_arrays(arrays: Sequence[Any], labels: Sequence[str], axes: int) -> None:
    if not arrays:
        raise DataError("The data hold no numbers. Pass a data frame, an array or a dict of them.")
    layout = "rows first" if axes == 1 else "shape (replicates, n, ...)"
    for array, label in zip(arrays, labels, strict=True):
        if not number_kind(array):
            raise DataError(f"{label} {_NOT_NUMBERS}")
        if array.ndim < axes:
            raise DataError(
                f"{label} has shape {array.shape}, but every array in the data needs {layout}. "
                "Let ψ close over a value that is the same for every row."
            )
        if array.shape[:axes] != arrays[0].shape[:axes]:
            hint = _CONCATENATE if axes == 1 else ""
            raise DataError(
                f"The arrays differ in length: {labels[0]} has shape {arrays[0].shape} and "
                f"{label} has {array.shape}. Every array needs {layout}, and the same rows. {hint}"
            )


def as_table(data: Any, *, batched: bool = False) -> Table:
    if is_frame(data) and batched:
        raise DataError("A batch is a dict of arrays of shape (replicates, n, ...), not a frame.")
    axes = 2 if batched else 1
    table = frame_table(as_frame(data)) if is_frame(data) else _tree_table(data, axes)
    if 0 in table.leading:
        raise DataError("The data have no rows. Check the filter or the file they came from.")
    return table
