"""An equation joined to its data on the devices, and the estimate that solves it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmest.data.sampling import Sampling
from jaxmest.engine import programs
from jaxmest.engine.backend import AnyArray
from jaxmest.engine.rows import Rows, bucket, rows_from_host
from jaxmest.engine.runtime.devices import default_devices, mesh_of
from jaxmest.engine.solve.solution import Solution
from jaxmest.engine.sources.whole_sample import is_whole_sample
from jaxmest.engine.structure.basis import Basis, rebase
from jaxmest.engine.structure.model import Model
from jaxmest.engine.structure.resolution import reads_data
from jaxmest.engine.trace.graph import trace
from jaxmest.errors import DataError
from jaxmest.inference.solve.tracing import TracedEquation
from jaxmest.inference.solve.traits import Traits
from jaxmest.runtime import using_jax

# With fewer rows, talking between devices costs more than it saves.
_ROWS_WORTH_SHARDING = 100_000
_SLAB_NUMBERS = 2**20


@dataclass(frozen=True)
class Problem:
    """What the engine needs for one fit. It works in the internal coordinates of `basis`.

    `to_equation` maps those to the θ that the Python equation takes, which differs from the
    user's where the data hold orthonormal designs.

    Attributes:
        designs: The positions of the coefficients of orthonormal designs.
        nuisances: The positions of parameters that are not reported, and may be infinite.
        jit: Whether its programs are compiled; with None, when that is quicker.
    """

    traced: TracedEquation
    rows: Rows
    sampling: Sampling
    start: np.ndarray
    basis: Basis
    to_equation: np.ndarray
    designs: frozenset[int] = frozenset()
    nuisances: frozenset[int] = frozenset()
    jit: bool | None = None

    @property
    def model(self) -> Model:
        return self.traced.model

    @property
    def names(self) -> tuple[str, ...]:
        return self.traced.names

    @property
    def row_shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(x.shape[2:], x.dtype) for x in self.rows.columns]

    def host_columns(self) -> list[np.ndarray]:
        """The used columns, rows first."""
        return list(map(self._unchunked, self.rows.columns))

    def _unchunked(self, array: AnyArray) -> np.ndarray:
        return to_host(array).reshape(-1, *array.shape[2:])[: len(self.sampling.weight)]

    def among(self, rows: np.ndarray) -> "Problem":
        """The same problem, with each row's weight multiplied by `rows`, which may be booleans."""
        sampling = self.sampling.among(rows)
        meat_weight = None if sampling.frequency is None else sampling.meat_weight
        return replace(
            self, rows=self.rows.reweighted(sampling.weight, meat_weight), sampling=sampling
        )

    def rebased(self, inner: Basis, positions: np.ndarray) -> "Problem":
        """The same problem, with the block at `positions` in the coordinates of `inner`."""
        traced = self.traced
        model = rebase(traced.model, inner, positions, self.row_shapes)
        efficient = traced.efficient and rebase(traced.efficient, inner, positions, self.row_shapes)
        return replace(
            self,
            traced=replace(traced, model=model, efficient=efficient),
            start=inner.internal(self.start),
            basis=self.basis.then(inner),
            to_equation=self.to_equation @ inner.parameters,
        )

    def assess(self, theta: np.ndarray) -> Solution:
        """The sandwich and the verdict at an internal `theta`."""
        found = programs.assess(self.rows, self.model, theta, jit=self.jit)
        return Solution(*map(np.asarray, found))

    def row_values(self, function: Callable[..., list[Any]], theta: np.ndarray) -> list[np.ndarray]:
        """`function(theta, *row)` for every row, rows first."""
        with using_jax():
            shapes = [jax.ShapeDtypeStruct(theta.shape, theta.dtype), *self.row_shapes]
            found = programs.row_values(self.rows, trace(function, shapes), theta, jit=self.jit)
        return list(map(self._unchunked, found))

    def row_derivatives(
        self, theta: np.ndarray, order: np.ndarray | None = None
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Slabs of the rows, or of those in `order`, with their unweighted internal ψ and bread."""
        if is_whole_sample(self.model):
            raise DataError(
                "Leverages need each row's own share of the bread, and in equations of the whole "
                "sample, such as those of risk sets, the rows share their terms. Use influence()."
            )
        order = np.arange(len(self.sampling.weight)) if order is None else order
        columns, n = self.host_columns(), len(order)
        width = max(len(theta) ** 2, self.model.structure.row_width)
        size = min(1024, max(1, _SLAB_NUMBERS // width))
        for first in range(0, n, size):
            rows = order[np.minimum(np.arange(first, first + size), n - 1)]
            with using_jax():
                slab = [x[rows] for x in columns]
                found = programs.row_derivatives(self.model, theta, slab, jit=self.jit)
            psi, bread = (np.asarray(x)[: n - first] for x in found)
            yield slice(first, first + len(psi)), psi, bread


def to_host(array: AnyArray) -> np.ndarray:
    """The whole array, even if other processes hold parts of it."""
    if not isinstance(array, jax.Array) or array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    from jax.experimental.multihost_utils import process_allgather

    with using_jax():
        return process_allgather(array, tiled=True)


def chosen_devices(devices: Sequence[jax.Device] | None) -> list[jax.Device]:
    if devices is None:
        return default_devices()
    is_list = isinstance(devices, Sequence) and len(devices) > 0
    if not is_list or not all(isinstance(device, jax.Device) for device in devices):
        raise DataError("devices must be a list of JAX devices, such as jax.devices()[:1].")
    return list(devices)


def check_jit(jit: bool | None, devices: Sequence[jax.Device] | None = None) -> None:
    if jit is not None and not isinstance(jit, bool):
        raise DataError(
            f"jit must be True to compile, False not to, or None for the quicker, not {jit!r}."
        )
    if jit is False and devices is not None:
        raise DataError("Only compiled programs run on devices. Leave out jit=False or devices.")


def check_model(model: Model, rows: int) -> None:
    """Refuse a ψ that reads no data, or that has too few rows for its largest block."""
    if not model.columns:
        raise DataError("ψ never reads the data. Use its second argument, obs, for one row.")
    # The points of a curve are solved side by side, but each from all the rows.
    blocks = [x for x in model.structure.blocks if not (x.depth and is_whole_sample(model))]
    largest = max((len(block.positions) for block in blocks), default=1)
    if rows <= largest:
        raise DataError(
            f"There are too few rows: {rows} with weight, for {largest} parameters that are "
            "estimated together. Use more rows or a smaller model."
        )


def join(
    traced: TracedEquation,
    sampling: Sampling,
    devices: Sequence[jax.Device] | None = None,
    designs: Mapping[tuple[Any, ...], np.ndarray] | None = None,
    *,
    jit: bool | None = None,
) -> Problem:
    """Move the columns that ψ reads to the devices.

    Args:
        designs: For coefficients at some paths in θ, the matrix T of a design that the data
            hold as X @ T. Results are then reported for X.
        jit: Whether to compile the problem's programs; with None, when that is quicker.
    """
    table = traced.table
    check_model(traced.model, sampling.pooled_rows or int(sampling.counts.sum()))
    check_jit(jit, devices)
    chosen = chosen_devices(devices)
    if devices is not None and is_whole_sample(traced.model):
        raise DataError("Equations of the whole sample keep all rows together. Leave out devices.")
    is_large = table.n >= _ROWS_WORTH_SHARDING and jit is not False
    is_large = is_large and not is_whole_sample(traced.model)
    is_sharded = devices is not None or (len(chosen) > 1 and is_large)
    rows = rows_from_host(
        [table.load(at) for at in traced.used],
        sampling.weight,
        None if sampling.frequency is None else sampling.meat_weight,
        traced.model.structure.chunk_width,
        mesh_of(chosen) if is_sharded else None,
    )
    count = table.n if traced.has_start_for(table.n) else rows.weight.size
    values = programs.starting_values(rows, traced.start_for, count, jit=jit)
    basis = Basis.identity(traced.layout.size)
    of_designs: set[int] = set()
    for path, transform in (designs or {}).items():
        of_designs.update(positions := traced.layout.positions(path))
        block = np.ix_(positions, positions)
        basis.parameters[block], basis.equations[block] = transform, np.linalg.inv(transform).T
    start_values, identity = np.asarray(values), np.eye(traced.layout.size)
    traced = replace(traced, table=table.abstract())  # `rows` holds the data from here on
    return Problem(
        traced, rows, sampling, start_values, basis, identity, frozenset(of_designs), jit=jit
    )


@dataclass(frozen=True)
class SolvedProblem:
    """A problem and its solution. Methods answer in the user's own parameters.

    Attributes:
        diverging: The positions of the nuisances that were taken to an infinite limit.
    """

    problem: Problem
    solution: Solution
    diverging: tuple[int, ...] = ()

    def _study_traits(self) -> Traits:
        """The traits that come from the study, and cannot be read from its equations."""
        return Traits.of(self.problem.sampling)

    @cached_property
    def traits(self) -> Traits:
        model = self.problem.model
        return self._study_traits()._replace(
            free=len(model.structure.whole.positions),
            estimated=int(reads_data(model.structure).sum()),
            is_whole_sample=is_whole_sample(model),
            has_influence=self.problem.traced.efficient is not None,
        )

    @property
    def index(self) -> pd.Index | None:
        """The labels of the data's rows."""
        return self.problem.sampling.index

    @property
    def arms(self) -> Mapping[str, np.ndarray]:
        """By the name of its mean, the rows of each arm of a treatment, if there is one."""
        return {}

    @property
    def subgroups(self) -> Mapping[str, np.ndarray] | None:
        """By name, the rows of each estimate that is not of everyone. None if only ψ can tell."""
        return None

    @property
    def reported(self) -> list[int]:
        """The positions of the parameters that are not nuisances."""
        return sorted(set(range(len(self.solution.theta))) - self.problem.nuisances)

    @cached_property
    def equation_theta(self) -> Any:
        """θ as the equation itself takes it."""
        return self.problem.traced.layout.unravel(self.problem.to_equation @ self.solution.theta)

    @property
    def theta(self) -> np.ndarray:
        return self.problem.basis.parameters @ self.solution.theta

    @property
    def score_to_step(self) -> np.ndarray:
        """The inverse bread, from internal ψ to the user's θ."""
        return self.problem.basis.parameters @ self.solution.inverse_bread

    def scores(self, units: np.ndarray | None = None) -> np.ndarray:
        """Internal ψ times each row's weight, summed within numbered units or else by row."""
        problem = self.problem
        units = np.arange(len(problem.sampling.weight)) if units is None else units
        count = int(units.max()) + 1
        rows = problem.rows.with_column(units.astype(np.int32))
        with using_jax():
            theta = self.solution.theta
            sums = programs.unit_scores(rows, problem.model, theta, bucket(count), jit=problem.jit)
        return np.asarray(sums)[:count]

    @cached_property
    def efficient(self) -> "SolvedProblem":
        """The same estimate, with the efficient influence function in place of its equations."""
        traced = self.problem.traced
        assert traced.efficient is not None
        problem = replace(self.problem, traced=replace(traced, model=traced.efficient))
        with using_jax():
            return SolvedProblem(problem, problem.assess(self.solution.theta))

    def per_row(self, function: Callable[[Any, Any], Mapping[str, Any]]) -> dict[str, np.ndarray]:
        """`function(theta, obs)` for every row, with θ as the equation itself takes it."""
        problem, traced = self.problem, self.problem.traced
        theta = problem.to_equation @ self.solution.theta
        keys: list[str] = []

        def flat_function(flat: jax.Array, *row: jax.Array) -> list[Any]:
            values = function(traced.layout.unravel(flat), traced.observation(row))
            keys.extend(values)
            return [jnp.asarray(value) for value in values.values()]

        values = problem.row_values(flat_function, theta)
        return dict(zip(keys, values, strict=True))
