"""The result of a variance estimator, and the sandwich that the others build on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxmest.data.sampling import Sampling
from jaxmest.engine.linalg import covariance
from jaxmest.engine.newton import rounding_error
from jaxmest.engine.resolution import gross_variances, without
from jaxmest.errors import DataError, warn
from jaxmest.inference.problem import Estimate

_EPSILON = float(np.finfo(float).eps)
# The relative error that a sum over many rows may have.
_SUM_ROUNDING = _EPSILON**0.75


@dataclass(frozen=True)
class Factors:
    """A covariance as loadings @ meat @ loadings.T, in which form rounding can be told from it.

    Attributes:
        meat_error: How far off each diagonal entry of the meat may be.
        rounding: The variance that rounding alone could give each estimate.
        is_indefinite: Whether a variance can truly be negative, as with two-way clusters.
    """

    loadings: np.ndarray
    meat: np.ndarray
    meat_error: np.ndarray
    rounding: np.ndarray
    is_indefinite: bool = False

    @classmethod
    def of(cls, vcov: np.ndarray) -> "Factors":
        """For a covariance that is not a sandwich."""
        variances = np.diag(vcov)
        error, is_indefinite = 4 * _EPSILON * np.abs(variances), bool((variances < 0).any())
        return cls(np.eye(len(vcov)), vcov, error, np.zeros(len(vcov)), is_indefinite)

    @property
    def floor(self) -> np.ndarray:
        """For each estimate, the largest variance that cannot be told from zero."""
        return self.loadings**2 @ self.meat_error + self.rounding

    def is_zero(self, vcov: np.ndarray) -> np.ndarray:
        variances = np.diag(vcov)
        return (np.abs(variances) if self.is_indefinite else variances) <= self.floor

    def vcov(self) -> np.ndarray:
        vcov = covariance(self.loadings, self.meat)
        return without(vcov, self.is_zero(vcov))

    def mapped(self, jacobian: np.ndarray) -> "Factors":
        """The factors of a function of the estimates, by the delta method."""
        rounding = self.rounding + _SUM_ROUNDING**2 * gross_variances(self.loadings, self.meat)
        return replace(self, loadings=jacobian @ self.loadings, rounding=jacobian**2 @ rounding)


@dataclass(frozen=True)
class Variance:
    """A covariance matrix, and what intervals should be built from.

    Attributes:
        meat: The internal meat over n, for the kinds that have one.
        df: Degrees of freedom of t intervals; None for normal ones.
        draws: The bootstrap estimates, with NaN for those that failed.
        source: The estimate whose scores are this variance's influence values.
        factors: `vcov` as a product, for the kinds that have a meat.
        is_empty: Which variances the data cannot give, if there are any.
    """

    kind: str
    vcov: np.ndarray
    meat: np.ndarray | None = None
    df: float | None = None
    draws: np.ndarray | None = None
    is_percentile: bool = False
    source: Estimate | None = None
    notes: tuple[str, ...] = ()
    factors: Factors | None = None
    is_empty: np.ndarray | None = None

    def mapped(self, jacobian: np.ndarray, draws: np.ndarray | None) -> "Variance":
        """The variance of a function of the estimates, given its Jacobian and its draws."""
        factors = (self.factors or Factors.of(self.vcov)).mapped(jacobian)
        vcov, is_empty = factors.vcov(), None
        if self.is_empty is not None:
            is_empty = (jacobian != 0) @ self.is_empty
        unmapped = replace(self, meat=None, source=None)
        return replace(unmapped, vcov=vcov, draws=draws, factors=factors, is_empty=is_empty)


def cluster_terms(sampling: Sampling) -> Iterator[tuple[int, np.ndarray]]:
    """Signs and cluster numbers. Two-way clusters are first + second − intersection."""
    for codes in sampling.clusters:
        yield 1, codes
    if len(sampling.clusters) == 2:
        first, second = sampling.clusters
        yield -1, pd.factorize(first * (second.max() + 1) + second)[0]


def sandwich_factors(estimate: Estimate, meat: np.ndarray) -> Factors:
    problem, solution = estimate.problem, estimate.solution
    # Sums within clusters may be nothing but the rounding of their rows.
    error = _SUM_ROUNDING * np.maximum(np.abs(np.diag(meat)), np.diag(solution.meat))
    step = rounding_error(solution.inverse_bread, solution.bread, solution.theta)
    rounding = problem.basis.parameters**2 @ step**2 / problem.sampling.n
    is_two_way = len(problem.sampling.clusters) == 2
    return Factors(estimate.score_to_step, meat, error, rounding, is_two_way)


def without_rounding(variance: Variance, estimate: Estimate) -> Variance:
    """Any kind of variance, with zeros where it is only rounding."""
    if variance.factors is not None:
        return variance
    is_zero = sandwich_factors(estimate, estimate.solution.meat).is_zero(variance.vcov)
    return replace(variance, vcov=without(variance.vcov, is_zero))


def from_meat(kind: str, estimate: Estimate, meat: np.ndarray, df: float | None = None) -> Variance:
    """Put an internal meat, already divided by n, between two slices of bread."""
    factors = sandwich_factors(estimate, meat)
    vcov = factors.vcov()
    if (np.diag(vcov) < 0).any():
        warn(
            "The two-way cluster variance is negative for some parameters, so their standard "
            "errors are NaN. This happens with few clusters; cluster by one way instead."
        )
    return Variance(kind, vcov, meat, df, source=estimate, factors=factors)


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
