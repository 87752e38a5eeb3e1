"""Large designs reach the engine without being written out on the way.

A narrow one is computed inside ψ from the columns of its factors. One with a factor of many
levels is packed. Any other is written straight into the engine's chunks.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxmest.data.design.computed import Recipe, recipe_of
from jaxmest.data.design.orthonormal import Orthonormal
from jaxmest.data.formula.design_columns import Columns, Numbers, over_slabs
from jaxmest.data.frames.table import Observation, Table
from jaxmest.engine.structure.model import Model
from jaxmest.engine.trace.packed_rows import EXTRA, unpacked_design_row

# Below this many numbers, a design is simply written out.
_LARGE = 2**19
# Computing a design in each pass costs its width squared, and a program for each formula.
_WIDEST_COMPUTED = 16
_FEWEST_ROWS_COMPUTED = 2**18
_MOST_DESIGNS_COMPUTED = 8


@dataclass(frozen=True, eq=False)
class LargeDesign:
    """A design on orthonormal columns. As an array it is packed, if its basis keeps codes."""

    columns: Columns
    basis: Orthonormal
    dtype = np.dtype(float)

    @property
    def levels(self) -> int:
        return 0 if self.basis.within is None else len(self.basis.within.heights)

    @property
    def shape(self) -> tuple[int, int]:
        width = len(self.basis.kept)
        return self.columns.count, width - self.levels + EXTRA if self.levels else width

    @cached_property
    def _row_parts(self) -> tuple[Columns, np.ndarray, np.ndarray | None]:
        """A row is these columns times this matrix, plus the table's row for its code."""
        if (within := self.basis.within) is None:
            return self.columns, self.basis.full_transform, None
        table = np.column_stack([-within.means, within.heights, np.arange(self.levels)])
        return (
            self.columns.only(within.others),
            np.pad(within.transform, [(0, 0), (0, EXTRA)]),
            table,
        )

    def write(self, target: np.ndarray) -> None:
        columns, transform, table = self._row_parts

        def write_slab(rows: slice) -> None:
            np.matmul(columns.block(rows).T, transform, out=target[rows])
            if table is not None:
                target[rows] += table.take(self._codes[rows], axis=0)

        over_slabs(write_slab, columns.shape)

    @property
    def _codes(self) -> np.ndarray:
        assert self.basis.within is not None
        factor = self.columns.factors[self.basis.within.key]
        assert not isinstance(factor, Numbers)
        return factor.codes

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        self.write(result := np.empty(self.shape))
        return result


def on_basis(columns: Columns, basis: Orthonormal) -> "np.ndarray | LargeDesign":
    """What the engine is given for a design on orthonormal columns."""
    if basis.within is None and columns.count * columns.shape[1] < _LARGE:
        return columns.product(basis.full_transform)
    return LargeDesign(columns, basis)


class _Stored(NamedTuple):
    """An array of the table, which is packed if it has `levels`."""

    place: int
    levels: int = 0


@dataclass(frozen=True)
class RowForm:
    """How `obs` is made from a row of some arrays. One trace of ψ serves all tables of a form."""

    readers: tuple[tuple[str, _Stored | Recipe], ...]
    shapes: tuple[tuple[int, ...], ...]
    weight_count: int

    def observation(self, weights: np.ndarray, row: Sequence[Any]) -> Observation:
        scalars = jnp.unstack(weights) if len(weights) else ()
        values = {}
        for name, reader in self.readers:
            if isinstance(reader, Recipe):
                values[name] = reader.row(row, scalars)
            elif reader.levels and row[reader.place] is not None:
                values[name] = unpacked_design_row(row[reader.place], levels=reader.levels)
            else:
                values[name] = row[reader.place]
        return Observation.of(values, {})

    @property
    def placeholder(self) -> np.ndarray:
        """Stands for the recipes' weights in a trace. No ψ would hold these arbitrary values."""
        return np.pi * np.arange(-7, self.weight_count - 7) + 0.1

    def empty_table(self, n: int = 2) -> Table:
        """A table to trace ψ on."""
        zeros = tuple(np.broadcast_to(0.0, (n, *shape)) for shape in self.shapes)
        observation = partial(self.observation, self.placeholder)
        return Table(zeros, ("",) * len(zeros), observation, (n,), None, {})


@dataclass(frozen=True)
class StackData:
    """Named arrays as a table, in whose observations each large design is an ordinary row.

    Attributes:
        weights: Those of the recipes, which ψ closes over.
    """

    form: RowForm
    table: Table = field(repr=False)
    weights: np.ndarray

    @classmethod
    def of(
        cls, arrays: Mapping[str, np.ndarray | LargeDesign], *, computes: bool | None = None
    ) -> "StackData":
        """With `computes`, narrow designs are computed in ψ, or are not, whatever their rows."""
        # Each distinct array's position in the table, its label, and the array.
        stored: dict[Hashable, tuple[int, str, Any]] = {}

        def place(name: str, key: Hashable, array: Any) -> int:
            return stored.setdefault(key, (len(stored), repr(name), array))[0]

        def place_shared(name: str, array: np.ndarray) -> int:
            # Formulas read many of the same columns.
            return place(name, (array.ctypes.data, array.strides, array.dtype), array)

        computed = [name for name, array in arrays.items() if _is_computed(array, computes)]
        readers: dict[str, _Stored | Recipe] = {}
        weights: list[float] = []
        for name, array in arrays.items():
            if not isinstance(array, LargeDesign):
                readers[name] = _Stored(place(name, name, np.asarray(array)))
            elif name in computed and len(computed) <= _MOST_DESIGNS_COMPUTED:
                design = array.columns, array.basis.full_transform
                readers[name], own = recipe_of(*design, partial(place_shared, name), len(weights))
                weights += own
            else:
                readers[name] = _Stored(place(name, name, array), array.levels)
        _, labels, columns = zip(*stored.values(), strict=True)
        form = RowForm(tuple(readers.items()), tuple(x.shape[1:] for x in columns), len(weights))
        observation = partial(form.observation, np.array(weights))
        table = Table(columns, labels, observation, columns[0].shape[:1], None, {})
        return cls(form, table, np.array(weights))

    def with_weights(self, constants: Sequence[Any]) -> tuple[Any, ...]:
        """The constants of a trace on the form's empty table, as if it had been on this one."""
        if not len(self.weights):
            return tuple(constants)
        placeholder = self.form.placeholder
        found = [self.weights if np.array_equal(x, placeholder) else x for x in constants]
        assert any(x is self.weights for x in found), "ψ reads every design that it is given"
        return tuple(found)

    def adopt(self, model: Model) -> Model:
        """A model that was traced on the form's empty table, made to serve this one."""
        return replace(model, constants=self.with_weights(model.constants))


def _is_computed(array: np.ndarray | LargeDesign, is_wanted: bool | None) -> bool:
    if not isinstance(array, LargeDesign) or array.levels:
        return False
    count, width = array.columns.shape
    is_wanted = count >= _FEWEST_ROWS_COMPUTED if is_wanted is None else is_wanted
    if not is_wanted or width > _WIDEST_COMPUTED:
        return False
    # ψ would not see a design in a row that reads no data.
    return bool(recipe_of(array.columns, array.basis.full_transform, lambda _: 0)[0].products)
