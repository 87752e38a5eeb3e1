"""Weights, row counts, clusters and strata."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.data.frames import as_numbers, number_kind
from jaxmest.data.sampling.strata import Strata, StratifiedUnits
from jaxmest.engine.numerics.clusters import signed_groupings, summed_meat
from jaxmest.errors import DataError

MAX_REPEATED_ROWS = 20_000_000


@dataclass(frozen=True)
class Sampling:
    """How the rows were sampled. It alone forms a meat from scores, and it alone resamples.

    Attributes:
        weight: Each row's share of the estimating equations. The shares sum to one.
        frequency: How many observations each row stands for, if not one.
        clusters: For each way of clustering, every row's cluster number.
        pooled_rows: Where each row is a whole cluster, how many rows of the data they hold.
        weight_total: The sum of the weights as they were given, each times its frequency.
        strata: For a survey, its strata. Its clusters are then numbered across them.
        sampled_units: The units in the design, with those that have no row here; 0 if unknown.
        outside_rows: How many of the rows are outside the domain, and so have no weight.
    """

    weight: np.ndarray
    frequency: np.ndarray | None = None
    clusters: tuple[np.ndarray, ...] = ()
    index: pd.Index | None = None
    pooled_rows: int = 0
    weight_total: float = 1.0
    strata: Strata | None = None
    sampled_units: int = 0
    outside_rows: int = 0

    @property
    def given_weight(self) -> np.ndarray:
        return self.weight * self.weight_total

    @property
    def unit(self) -> str:
        return "cluster" if self.pooled_rows else "row"

    @property
    def n(self) -> int:
        if self.frequency is None:
            return len(self.weight) - self.outside_rows
        return int(self.frequency.sum())

    @property
    def counts(self) -> np.ndarray:
        """The observations in each row that carry weight."""
        return (self.weight > 0) * (1 if self.frequency is None else self.frequency)

    @property
    def meat_weight(self) -> np.ndarray:
        """What multiplies a row's ψ in the meat of independent rows."""
        if self.frequency is None:
            return self.weight
        return self.weight / np.sqrt(np.maximum(self.frequency, 1))

    def among(self, rows: np.ndarray) -> "Sampling":
        """The same rows, with weight only where `rows` is true."""
        weight = self.weight * rows
        return replace(self, weight=weight / weight.sum())

    def take(self, rows: np.ndarray) -> "Sampling":
        """The same design, for the rows at some positions. Their weights stay as they are."""
        return replace(
            self,
            weight=self.weight[rows],
            frequency=None if self.frequency is None else self.frequency[rows],
            clusters=tuple(pd.factorize(codes[rows])[0] for codes in self.clusters),
            index=None if self.index is None else self.index[rows],
            strata=self.strata and replace(self.strata, codes=self.strata.codes[rows]),
            outside_rows=0,
        )

    def as_survey(self, lonely: str | None = None) -> "Sampling":
        """The same design, in one stratum if it has none."""
        sampled = self.sampled_units or int(self._copies.sum())
        strata = self.strata or Strata.single(len(self.weight), sampled)
        survey = replace(self, strata=strata if lonely is None else replace(strata, lonely=lonely))
        check_sampling(survey)
        return survey

    @cached_property
    def _copies(self) -> np.ndarray:
        """How many sampled units with weight each of `units` stands for."""
        if not self.clusters:
            return self.counts
        return (np.bincount(self.units, self.weight) > 0).astype(int)

    @cached_property
    def _present(self) -> tuple[np.ndarray, int]:
        """The units with weight, and how many they stand for."""
        return np.flatnonzero(self._copies), int(self._copies.sum())

    @cached_property
    def survey(self) -> StratifiedUnits | None:
        """The sampling units in their strata, if there are strata."""
        if self.strata is None:
            return None
        copies, has_weight = self._copies, self.weight > 0
        stratum = np.zeros(len(copies), dtype=np.intp)
        stratum[self.units[has_weight]] = self.strata.codes[has_weight]
        return StratifiedUnits(self.strata, stratum, copies)

    def repeated(self) -> tuple[np.ndarray, "Sampling"]:
        """Each observation's row, and the sampling of the data with a row for each."""
        counts = self.counts.astype(np.int64)
        if counts.sum() > MAX_REPEATED_ROWS:
            raise DataError(
                f"Learners and folds take a row for each of the {counts.sum():,} observations that "
                f"frequency counts, and the limit is {MAX_REPEATED_ROWS:,}. Use parametric models "
                "without folds, or a sample of the observations."
            )
        rows = np.repeat(np.arange(len(counts)), counts)
        weight = self.weight[rows] / counts[rows]
        return rows, replace(self.take(rows), weight=weight, frequency=None)

    def meat(
        self, totals: Callable[[np.ndarray | None], Iterable[np.ndarray]], *, unbiased: bool = False
    ) -> np.ndarray:
        """The covariance of a weighted sum of scores.

        Args:
            totals: Takes each row's cluster number, and gives the clusters' weighted totals, in
                any number of slabs. With None, it gives the rows' scores times `meat_weight`.
            unbiased: Multiply the term of G clusters by G / (G − 1), as a stratum's always is.
        """
        if self.survey is not None:
            whole = np.concatenate(list(totals(self.clusters[0] if self.clusters else None)))
            return summed_meat([(1, self.survey.deviations(whole))])
        terms, groupings = [], signed_groupings(self.clusters, lambda x: pd.factorize(x)[0])
        for sign, codes in groupings or [(1, None)]:
            count = self.cluster_count(codes) if unbiased and codes is not None else np.inf
            factor = sign / (1 - 1 / count)  # ± G / (G − 1), or ± 1 for an infinite count
            terms.append((factor, codes))
        return summed_meat((factor, totals(codes)) for factor, codes in terms)

    def serial_meat(self, scores: np.ndarray, lags: int) -> np.ndarray:
        """The meat of rows in the order of time, with Bartlett's weights on their lags."""
        meat = scores.T @ scores
        for lag in range(1, lags + 1):
            products = scores[lag:].T @ scores[:-lag]
            meat += (1 - lag / (lags + 1)) * (products + products.T)
        return meat

    @property
    def units(self) -> np.ndarray:
        """The number of the unit that each row is resampled with."""
        assert len(self.clusters) < 2, "two-way clusters have no units"
        return self.clusters[0] if self.clusters else np.arange(len(self.weight))

    def resample(self, generator: np.random.Generator, draws: int) -> np.ndarray:
        """For each draw, the factor on each unit's weight. Counted rows are drawn one by one."""
        if self.survey is not None:
            return self.survey.resample(generator, draws)
        sizes, (present, total) = self._copies, self._present
        if total == len(present):
            picks = present[generator.integers(total, size=(draws, total))]
            # Each draw gets its own range of numbers, so that one bincount serves them all.
            picks += len(sizes) * np.arange(draws)[:, None]
            return np.bincount(picks.ravel(), minlength=draws * len(sizes)).reshape(draws, -1)
        factors = np.zeros((draws, len(sizes)))
        drawn = generator.multinomial(total, sizes[present] / total, draws)
        factors[:, present] = drawn / sizes[present]
        return factors

    def resampled_weights(self, generator: np.random.Generator, draws: int) -> np.ndarray:
        """Each row's share of each draw."""
        factors = self.resample(generator, draws)
        weights = (factors[:, self.units] if self.clusters else factors) * self.weight
        return weights / weights.sum(axis=1, keepdims=True)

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


def checked_floats(values: Any, role: str) -> np.ndarray:
    """A copy of an option's values as floats."""
    if not number_kind(values):
        raise DataError(f"{role} must be numbers.")
    return np.array(as_numbers(values), dtype=float)


def checked_weights(values: Any, role: str, index: pd.Index | None = None) -> np.ndarray:
    weights = checked_floats(values, role)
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


def cluster_codes(
    labels: Any, index: pd.Index | None = None, needed: Any = True, role: str = "cluster"
) -> np.ndarray:
    """Numbers from 0, and −1 for a missing label in a row where none is `needed`."""
    flat = labels if isinstance(labels, pd.Series) else np.asarray(labels).ravel()
    codes = pd.factorize(flat)[0].reshape(labels.shape)
    if (is_gap := (codes < 0) & needed).any():
        where = row_name(index, int(np.argwhere(is_gap)[0][-1]))
        raise DataError(f"The {role} of {where} is missing. Give it a label or remove the row.")
    return codes


def check_sampling(sampling: Sampling) -> None:
    if any(sampling.cluster_count(codes) < 2 for codes in sampling.clusters):
        raise DataError(
            "All rows are in one cluster, so no variance can be estimated. "
            "Cluster by a finer grouping, or leave out cluster=."
        )
    if sampling.survey is not None:
        sampling.survey.check()
