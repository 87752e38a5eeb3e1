"""A generator's data sets on the host: one at a time, or several end to end as one frame."""

import hashlib
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmest.data.frames import as_frame, column_arrays, is_frame
from jaxmest.data.frames.table import Table, as_table
from jaxmest.engine.runtime.devices import compiled
from jaxmest.engine.trace.graph import Traced, trace
from jaxmest.errors import DataError, JaxmestError
from jaxmest.inference.solve.tracing import explained
from jaxmest.runtime import using_jax

Generator = Callable[..., Any]


class Draw(NamedTuple):
    """One data set: a dict of columns, or for an equation any pytree of arrays."""

    data: Any
    labels: pd.Index | None = None

    @property
    def is_frame(self) -> bool:
        return isinstance(self.data, dict) and all(
            getattr(column, "ndim", 0) == 1 for column in self.data.values()
        )

    @property
    def types(self) -> Hashable:
        """Equal for data sets whose columns can be joined without changing their meaning."""
        return tuple((name, _type_of(column)) for name, column in self.data.items())

    def own_copy(self) -> Any:
        """A frame where the data make one, which an estimator is free to change."""
        if self.is_frame:
            return pd.DataFrame(self.data, self.labels, copy=True)
        return jax.tree.map(lambda array: array.copy(), self.data)

    def digest(self) -> str:
        """A fingerprint that the last digits, which vary between processors, hardly ever touch."""
        digest = hashlib.sha256()
        for path, column in jax.tree.leaves_with_path(self.data):
            values = np.asarray(column)
            if values.dtype.kind in "biuf":
                with np.errstate(over="ignore"):
                    digest.update(repr(path).encode() + values.astype("<f4").tobytes())
            else:
                digest.update(repr((path, values.tolist())).encode())
        return digest.hexdigest()


def _type_of(column: Any) -> Hashable:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return tuple(dtype.categories), dtype.ordered
    return "text" if dtype.kind == "U" else dtype


def long_frame(draws: Sequence[Draw]) -> pd.DataFrame:
    """Data sets with equal `types`, end to end."""
    if len(draws) == 1:
        return draws[0].own_copy()

    def joined(parts: list[Any]) -> Any:
        if isinstance(parts[0], np.ndarray):
            return np.concatenate(parts)
        return pd.concat([pd.Series(part, copy=False) for part in parts], ignore_index=True)

    columns = {name: joined([draw.data[name] for draw in draws]) for name in draws[0].data}
    return pd.DataFrame(columns, copy=False)


def _frame_columns(frame: pd.DataFrame) -> dict[Any, Any]:
    names = frame.columns.tolist()
    if len(set(names)) < len(names):
        raise DataError("two of its columns have one name. Rename or drop one.")
    return {name: x.copy() for name, x in zip(names, column_arrays(frame), strict=True)}


def _as_draw(data: Any) -> tuple[Draw, int]:
    """A copy, since a generator may fill the same arrays again, and its number of rows."""
    if isinstance(data, Mapping) and data:
        if all(type(x) is np.ndarray and x.ndim for x in data.values()):
            if len(lengths := {len(x) for x in data.values()}) > 1:
                raise DataError(f"its columns differ in length: {sorted(lengths)}.")
            return Draw({name: x.copy() for name, x in data.items()}), lengths.pop()
        if not any(isinstance(x, Mapping) or getattr(x, "ndim", 0) > 1 for x in data.values()):
            data = as_frame(data)
    if is_frame(data):
        frame = data if isinstance(data, pd.DataFrame) else as_frame(data)
        return Draw(_frame_columns(frame), frame.index), len(frame)
    if not jax.tree.leaves(data):
        raise DataError(f"it returned {data!r}. Return a data frame, or a dict of columns.")
    table = as_table(data)
    return Draw(table.observation([np.array(x) for x in table.arrays])), table.n


@compiled()
def _drawn(generate: Traced, key: jax.Array, replicate: Any) -> list[jax.Array]:
    return [jnp.asarray(x) for x in generate([jax.random.fold_in(key, replicate)])]


@dataclass(frozen=True)
class Source:
    """The data sets of one scenario at one size.

    Attributes:
        scenario: Its name, or None if the study has no scenarios.
        options: What the generator is called with, besides the source of randomness and n.
    """

    generate: Generator
    random: str
    seed: int
    n: int
    scenario: Hashable
    options: Mapping[str, Any]

    @property
    def setting(self) -> str:
        scenario = "" if self.scenario is None else f"scenario {self.scenario!r}, "
        return f"{scenario}n = {self.n:,}"

    @contextmanager
    def _explaining_errors(self, where: str) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:
            reason = str(error) if isinstance(error, JaxmestError) else repr(error)
            if self.random == "jax" and isinstance(error, AttributeError | DataError):
                reason += ' For a generator that takes NumPy\'s Generator, pass random="numpy".'
            elif self.random == "numpy" and ("PRNG key" in reason or "abstract array" in reason):
                reason += ' For a generator that takes a JAX key, pass random="jax".'
            raise DataError(f"generate failed {where} ({self.setting}): {reason}") from error

    def _check_rows(self, rows: int) -> None:
        if rows != self.n:
            raise DataError(f"it returned {rows} rows, not n = {self.n}.")

    @cached_property
    def traced(self) -> tuple[Traced, Table]:
        """A JAX generator as a function of a key, and the shapes of its data."""
        tables = []

        def draw(key: jax.Array) -> Sequence[Any]:
            tables.append(as_table(self.generate(key, self.n, **self.options)))
            return [jnp.asarray(array) for array in tables[0].arrays]

        with using_jax(), self._explaining_errors("when it was traced, before replicate 0"):
            with explained("generate"):
                traced = trace(draw, [jax.random.key(self.seed)])
            if not traced.used:
                raise DataError(
                    "it never uses its key, so every replicate would be the same. "
                    "Draw with jax.random and that key, not with NumPy."
                )
            self._check_rows(tables[0].n)
            return traced, tables[0].abstract()

    def _with_jax(self, replicates: Sequence[int]) -> list[Draw]:
        traced, table = self.traced
        with using_jax():
            key = jax.random.key(self.seed)
            found = [_drawn(traced, key, replicate) for replicate in replicates]
        datasets = (table.observation([np.asarray(x) for x in arrays]) for arrays in found)
        return [Draw(dict(data) if isinstance(data, dict) else data) for data in datasets]

    def _with_numpy(self, replicate: int) -> Draw:
        rng = np.random.default_rng([self.seed, replicate])
        with self._explaining_errors(f"in replicate {replicate}"):
            draw, rows = _as_draw(self.generate(rng, self.n, **self.options))
            self._check_rows(rows)
            if replicate == 0 and _is_unused(rng, np.random.default_rng([self.seed, 0])):
                raise DataError(
                    "it never uses the Generator that it is given, so the study could not be "
                    "repeated. Draw as in rng.normal(size=n), not with np.random.normal."
                )
        return draw

    def draws(self, replicates: Sequence[int]) -> list[Draw]:
        if self.random == "jax":
            return self._with_jax(replicates)
        return [self._with_numpy(int(replicate)) for replicate in replicates]


def _is_unused(rng: np.random.Generator, fresh: np.random.Generator) -> bool:
    has_children = getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0)
    return not has_children and rng.bit_generator.state == fresh.bit_generator.state
