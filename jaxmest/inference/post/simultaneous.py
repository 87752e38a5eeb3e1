"""The distribution of the largest of several correlated |t| statistics."""

from dataclasses import dataclass

import numpy as np

_DRAWS, _NUMBERS_AT_ONCE = 200_000, 2**20
# In a smaller tail the draws are too few to go by, and Šidák's bound is safe.
_LEAST_TAIL = 20 / _DRAWS


@dataclass(frozen=True)
class SupT:
    """For each simulated set of estimates, the smallest of their pointwise p-values, sorted.

    See Montiel Olea and Plagborg-Møller (2019), Simultaneous confidence bands.
    """

    smallest: np.ndarray
    count: int

    @classmethod
    def simulate(cls, vcov: np.ndarray, df: float | None, seed: int) -> "SupT":
        """Estimates with no standard error, such as fixed ones, take no part."""
        from scipy.special import ndtr, stdtr

        varies = np.diag(vcov) > 0
        if not varies.any():
            return cls(np.ones(1), 1)
        se = np.sqrt(np.diag(vcov)[varies])
        values, vectors = np.linalg.eigh(vcov[np.ix_(varies, varies)] / np.outer(se, se))
        # The symmetric root is unique, so one seed gives one answer on any linear algebra library.
        root = vectors * np.sqrt(np.where(values > 1e-12, values, 0)) @ vectors.T
        # A two-way covariance can have negative eigenvalues, which were just left out.
        root /= np.linalg.norm(root, axis=0)
        rng, size = np.random.default_rng(seed), _NUMBERS_AT_ONCE // len(se)
        shapes = [(min(size, _DRAWS - first), len(se)) for first in range(0, _DRAWS, size)]
        largest = np.concatenate([np.abs(rng.normal(size=x) @ root).max(axis=1) for x in shapes])
        if df is None:
            return cls(np.sort(2 * ndtr(-largest)), len(se))
        largest /= np.sqrt(rng.chisquare(df, _DRAWS) / df)
        return cls(np.sort(2 * stdtr(df, -largest)), len(se))

    def pointwise_level(self, level: float) -> float:
        """The level at which ordinary intervals all cover together with probability `level`."""
        # The truth lies between no adjustment and Šidák's, so simulation error need not leave it.
        simulated = 1 - np.quantile(self.smallest, 1 - level) if 1 - level > _LEAST_TAIL else 1
        return float(np.clip(simulated, level, level ** (1 / self.count)))

    def adjusted(self, p_values: np.ndarray) -> np.ndarray:
        """The chance that any of the p-values would be as small: the levels' inverse."""
        with np.errstate(divide="ignore"):
            sidak = -np.expm1(self.count * np.log1p(-p_values))
        simulated = np.interp(p_values, self.smallest, np.linspace(0, 1, len(self.smallest)))
        return np.clip(np.maximum(simulated, _LEAST_TAIL), p_values, sidak)
