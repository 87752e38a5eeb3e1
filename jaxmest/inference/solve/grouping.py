"""Read a fit's data, regrouped to one row a cluster if its equations are of whole clusters."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmest.data.frames import as_numbers, number_kind
from jaxmest.data.frames.table import Table, as_table
from jaxmest.data.sampling import Sampling, cluster_options
from jaxmest.data.sampling_options import SamplingOptions, read_sampling
from jaxmest.equations.base import Equation
from jaxmest.equations.clusters import Cluster, OfCluster, OfClusteredRow, in_every_row
from jaxmest.equations.earlier import NotInStackError
from jaxmest.equations.sample import for_whole_sample, reads_whole_sample
from jaxmest.equations.staged_starts import rough_root
from jaxmest.errors import DataError
from jaxmest.inference.solve.problem import Problem, join
from jaxmest.inference.solve.solving import solve_problem
from jaxmest.inference.solve.tracing import trace_equation

# Padding is refused when it is both this many times the data and this many rows.
_MOST_GROWTH, _HARMLESS_ROWS = 10, 2_000_000


def _functions(psi: Any) -> Iterator[Any]:
    if isinstance(psi, Mapping):
        for member in psi.values():
            yield from _functions(member)
    else:
        yield psi.function if isinstance(psi, Equation) else psi


def is_of_clusters(psi: Any, has_clusters: bool) -> bool:
    """Whether any part of ψ takes a whole cluster."""
    functions = list(_functions(psi))
    if not has_clusters and any(isinstance(f, OfCluster | OfClusteredRow) for f in functions):
        raise DataError("This equation is for clustered data. Name the clusters with cluster=.")
    return any(isinstance(f, OfCluster) for f in functions)


def _pilot_root(pilot: Equation, table: Table, sampling: Sampling, jit: bool | None) -> Any:
    """None for a pilot that reads a stack's earlier members, and so cannot be solved alone."""
    try:
        traced = trace_equation(pilot, None, table)
    except NotInStackError:
        return None
    return traced.layout.unravel(solve_problem(join(traced, sampling, jit=jit)).theta)


def _for_clusters(psi: Any, root_of: Callable[[Equation], Any]) -> Any:
    """Any form of ψ, for data with a `Cluster` in each row."""
    if isinstance(psi, Mapping):
        return {key: _for_clusters(member, root_of) for key, member in psi.items()}
    if isinstance(psi, OfCluster) or not callable(psi):
        return psi
    if not isinstance(psi, Equation):
        return OfCluster(lambda theta, cluster: cluster.sum(lambda obs: psi(theta, obs)))
    pilot = psi.function.pilot if isinstance(psi.function, OfCluster) else None
    # A pilot is a simpler equation whose root is the start, as independence is for a GEE.
    known = {} if pilot is None else root_of(pilot)

    def start(clusters: Cluster, weights: jax.Array) -> Any:
        rows = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), clusters._rows)
        row_weights = (weights[:, None] * clusters._is_real).ravel()
        assert psi.start is not None
        row_weights /= row_weights.sum()
        theta = psi.start(rows, row_weights)
        if known is None:
            assert pilot is not None and pilot.start is not None
            first = pilot.start(rows, row_weights)
            return theta | rough_root(pilot, first, pilot.held, rows, row_weights)
        return (theta | known) if known else theta

    own = psi.function.requirements if isinstance(psi.function, OfCluster) else ()
    return replace(
        psi,
        function=_for_clusters(psi.function, root_of),
        start=None if psi.start is None else start,
        requirements=(*map(in_every_row, psi.requirements), *own),
        cautions=(),
    )


@dataclass(frozen=True)
class _Gathered:
    """A column by cluster and member, which takes no memory unless ψ reads it."""

    values: Any
    members: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.members.shape, *self.values.shape[1:])

    @property
    def dtype(self) -> np.dtype:
        return np.dtype({"i": int, "b": bool}.get(number_kind(self.values) or "f", float))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(as_numbers(self.values))[self.members]


def _members(sampling: Sampling) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's row numbers, padded with its first, and its size."""
    codes, counts = sampling.clusters[0], sampling.counts.astype(int)
    sizes = np.bincount(codes, counts).astype(int)
    sizes = sizes[sizes > 0]
    padded = len(sizes) * int(sizes.max())
    if padded > max(_MOST_GROWTH * int(np.count_nonzero(counts)), _HARMLESS_ROWS):
        raise DataError(
            f"Equations of a whole cluster pad all {len(sizes):,} clusters to the {sizes.max():,} "
            f"rows of the largest, which would take {padded:,} rows; the median cluster has "
            f"{np.median(sizes):,.0f}. Check that no label stands for 'unknown', or use an "
            "equation of one row with cluster=, such as gee(correlation='independent')."
        )
    order = np.argsort(codes, kind="stable")
    order = np.repeat(order, counts[order])
    firsts, places = np.cumsum(sizes) - sizes, np.arange(sizes.max())
    return order[firsts[:, None] + np.where(places < sizes[:, None], places, 0)], sizes


def _grouped(table: Table, sampling: Sampling, labels: Any) -> tuple[Table, Sampling]:
    members, sizes = _members(sampling)
    index = pd.Index(np.asarray(labels)[members[:, 0]], name=getattr(labels, "name", None))
    weights = (sampling.weight / np.maximum(sampling.counts, 1))[members]
    weight = weights[:, 0] / weights[:, 0].sum()
    by_cluster = replace(
        sampling.take(members[:, 0]),
        weight=weight,
        weight_total=1.0,
        frequency=None,
        index=index,
        pooled_rows=int(sizes.sum()),
    )
    if len(uneven := np.flatnonzero(np.ptp(weights, axis=1) > 1e-9 * weights[:, 0])):
        raise DataError(
            f"An equation of a whole cluster takes one weight a cluster, but the weights differ "
            f"within {by_cluster.row_name(uneven[0])}. Use the cluster's own weight in all its "
            "rows, or an equation of one row, such as gee(correlation='independent')."
        )
    observation, length = table.observation, members.shape[1]

    def cluster(values: Sequence[Any]) -> Cluster:
        return Cluster(observation(values[:-1]), values[-1], length)

    arrays = (*(_Gathered(values, members) for values in table.arrays), sizes.astype(float))

    def recoded(name: Any) -> Table | None:
        coded = table.with_labels(name)
        return None if coded is None else _grouped(coded, sampling, labels)[0]

    grouped = Table(arrays, (*table.labels, "size"), cluster, (len(sizes),), index, {})
    return replace(grouped, matrices=table.matrices, recoded=recoded), by_cluster


def read_units(
    psi: Any, data: Any, options: SamplingOptions, jit: bool | None = None
) -> tuple[Any, Table, Sampling]:
    """ψ, the data and their sampling, with a row of the table for each call of ψ."""
    table = as_table(data)
    sampling = read_sampling(table, options)
    if not is_of_clusters(psi, bool(sampling.clusters)):
        return psi, table, sampling
    if len(sampling.clusters) > 1:
        raise DataError(
            "An equation of a whole cluster needs each row in one cluster, so it cannot take "
            "two-way clusters. Cluster by one way."
        )
    labels = table.lookup(cluster_options(options.cluster, table.n)[0], "cluster")
    grouped = _grouped(table, sampling, labels)
    return _for_clusters(psi, lambda pilot: _pilot_root(pilot, table, sampling, jit)), *grouped


def prepare(
    psi: Any,
    theta0: Any,
    data: Any,
    options: SamplingOptions,
    names: Any = None,
    fixed: Any = None,
    devices: Sequence[Any] | None = None,
    jit: bool | None = None,
) -> Problem:
    """Check a user's inputs and join them into a problem."""
    psi, table, sampling = read_units(psi, data, options, jit)
    if of_sample := reads_whole_sample(psi):
        psi = for_whole_sample(psi)
    traced = trace_equation(psi, theta0, table, names, fixed, of_sample=of_sample)
    return join(traced, sampling, devices, jit=jit)
