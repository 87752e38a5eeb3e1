"""Weights, row counts and clusters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.data.frames import as_numbers, number_kind
from jaxmest.data.table import Table
from jaxmest.errors import DataError


@dataclass(frozen=True)
class Sampling:
    """How the rows were sampled.

    Attributes:
        weight: Each row's share of the estimating equations. The shares sum to one.
        frequency: How many observations each row stands for, if not one.
        clusters: For each way of clustering, every row's cluster number.
        pooled_rows: Where each row is a whole cluster, how many rows of the data they hold.
        weight_total: The sum of the weights as they were given, each times its frequency.
    """

    weight: np.ndarray
    frequency: np.ndarray | None
    clusters: tuple[np.ndarray, ...]
    index: pd.Index | None
    pooled_rows: int = 0
    weight_total: float = 1.0

    @property
    def given_weight(self) -> np.ndarray:
        return self.weight * self.weight_total

    @property
    def unit(self) -> str:
        return "cluster" if self.pooled_rows else "row"

    @property
    def n(self) -> int:
        return len(self.weight) if self.frequency is None else int(self.frequency.sum())

    @property
    def counts(self) -> np.ndarray:
        """The observations in each row that carry weight."""
        return (self.weight > 0) * (1 if self.frequency is None else self.frequency)

    @property
    def spread(self) -> np.ndarray | None:
        """What multiplies ψ in the meat, where that is not `weight`."""
        if self.frequency is None:
            return None
        return self.weight / np.sqrt(np.maximum(self.frequency, 1))

    def cluster_count(self, codes: np.ndarray) -> int:
        return int(np.count_nonzero(np.bincount(codes, self.weight)))

    def row_name(self, at: int) -> str:
        if self.pooled_rows and self.index is not None:
            return f"cluster {self.index[at : at + 1].tolist()[0]!r}"
        return row_name(self.index, at)


def row_name(index: pd.Index | None, at: int) -> str:
    if index is None or (isinstance(index, pd.RangeIndex) and index[at] == at):
        return f"row {at}"
    label = index[at : at + 1].tolist()[0]
    return f"row {at}" if label == at else f"row {label!r} (position {at})"


def checked_weights(values: Any, role: str, index: pd.Index | None = None) -> np.ndarray:
    if not number_kind(values):
        raise DataError(f"{role} must be numbers.")
    weights = np.array(as_numbers(values), dtype=float)
    bad = np.argwhere(~(np.isfinite(weights) & (weights >= 0)))
    if len(bad):
        raise DataError(
            f"{role} must be finite and not negative, but {row_name(index, int(bad[0][-1]))} has "
            f"{weights[tuple(bad[0])]}. Mend the value, or use 0 to leave the row out."
        )
    if not weights.any():
        raise DataError(f"{role} is zero in every row, which leaves nothing to fit.")
    return weights


def cluster_options(cluster: Any, n: int) -> list[Any]:
    """The one or two names or arrays in a `cluster` option."""
    if cluster is None:
        return []
    if not isinstance(cluster, tuple | list) or (len(cluster) == n and n > 2):
        return [cluster]
    if not all(isinstance(way, str) or np.ndim(way) for way in cluster):
        return [cluster]
    if len(cluster) not in (1, 2):
        raise DataError(
            "cluster takes one column or array, or a tuple of two for two-way clusters."
        )
    return list(cluster)


def cluster_codes(labels: Any, index: pd.Index | None = None) -> np.ndarray:
    flat = labels if isinstance(labels, pd.Series) else np.asarray(labels).ravel()
    codes = pd.factorize(flat)[0].reshape(labels.shape)
    if (codes < 0).any():
        where = row_name(index, int(np.argwhere(codes < 0)[0][-1]))
        raise DataError(f"The cluster of {where} is missing. Give it a label or remove the row.")
    return codes


def check_clusters(sampling: Sampling) -> None:
    if any(sampling.cluster_count(codes) < 2 for codes in sampling.clusters):
        raise DataError(
            "All rows are in one cluster, so no variance can be estimated. "
            "Cluster by a finer grouping, or leave out cluster=."
        )


def read_sampling(table: Table, weights: Any, frequency: Any, cluster: Any) -> Sampling:
    weight, counts, largest = np.ones(table.n), None, 1.0
    if weights is not None:
        weight = checked_weights(table.lookup(weights, "weights"), "weights", table.index)
        largest = float(weight.max())
        weight /= largest
    if frequency is not None:
        counts = checked_weights(table.lookup(frequency, "frequency"), "frequency", table.index)
        if (counts % 1).any():
            raise DataError("frequency counts rows, so it must be whole numbers. Use weights=.")
        weight = checked_weights(weight * counts, "weights times frequency")
    total = float(weight.sum())
    clusters = tuple(
        cluster_codes(table.lookup(way, "cluster"), table.index)
        for way in cluster_options(cluster, table.n)
    )
    # The total only tells whether the weights are counts, which weights that overflow are not.
    given = min(largest * total, float(np.finfo(float).max))
    sampling = Sampling(weight / total, counts, clusters, table.index, weight_total=given)
    check_clusters(sampling)
    return sampling
