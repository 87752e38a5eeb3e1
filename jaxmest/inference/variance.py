"""The result of a variance estimator, and the sandwich that the others build on."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxmest.data.sampling import Sampling
from jaxmest.engine.linalg import covariance
from jaxmest.errors import DataError, warn
from jaxmest.inference.problem import Estimate


@dataclass(frozen=True)
class Variance:
    """A covariance matrix, and what intervals should be built from.

    Attributes:
        meat: The internal meat over n, for the kinds that have one.
        df: Degrees of freedom of t intervals; None for normal ones.
        draws: The bootstrap estimates, with NaN for those that failed.
        source: The estimate whose scores are this variance's influence values.
    """

    kind: str
    vcov: np.ndarray
    meat: np.ndarray | None = None
    df: float | None = None
    draws: np.ndarray | None = None
    is_percentile: bool = False
    source: Estimate | None = None
    notes: tuple[str, ...] = ()


def cluster_terms(sampling: Sampling) -> Iterator[tuple[int, np.ndarray]]:
    """Signs and cluster numbers. Two-way clusters are first + second − intersection."""
    for codes in sampling.clusters:
        yield 1, codes
    if len(sampling.clusters) == 2:
        first, second = sampling.clusters
        yield -1, pd.factorize(first * (second.max() + 1) + second)[0]


def from_meat(kind: str, estimate: Estimate, meat: np.ndarray, df: float | None = None) -> Variance:
    """Put an internal meat, already divided by n, between two slices of bread."""
    internal = covariance(estimate.solution.inverse_bread, meat)
    vcov = covariance(estimate.problem.basis.parameters, internal)
    if len(estimate.problem.sampling.clusters) == 2 and (np.diag(vcov) < 0).any():
        warn(
            "The two-way cluster variance is negative for some parameters, so their standard "
            "errors are NaN. This happens with few clusters; cluster by one way instead."
        )
    return Variance(kind, vcov, meat, df, source=estimate)


def sandwich(estimate: Estimate, kind: str = "sandwich") -> Variance:
    sampling, meat = estimate.problem.sampling, estimate.solution.meat
    if sampling.clusters:
        sums = ((sign, estimate.scores(codes)) for sign, codes in cluster_terms(sampling))
        meat = sum(sign * scores.T @ scores for sign, scores in sums)
    return from_meat(kind, estimate, meat)


def influence(estimate: Estimate) -> Variance:
    """The variance of the efficient influence function, which takes the working models as known."""
    if estimate.problem.traced.efficient is None:
        raise DataError(
            'The "influence" variance needs an estimator with an influence function of its own, '
            'such as aipw, wr_aipw, tmle or ipw. Use "sandwich" for this one.'
        )
    return sandwich(estimate.efficient(), "influence")
