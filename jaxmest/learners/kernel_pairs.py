"""Kernel regression from exact sums over pairs of rows, for more features than a grid can hold."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import minimize

_PAIRS_PER_BLOCK = 2**16
_MOST_SEARCH_ROWS = 1000
# Bandwidths are searched between these multiples of a feature's standard deviation.
_WIDTH_BOUNDS = (1e-2, 1e3)


class PairwiseSmoother:
    """Keeps the rows, and weighs all of them for each prediction."""

    def __init__(
        self,
        X: np.ndarray,
        unordered: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray,
        widths: np.ndarray | None,
    ) -> None:
        X, self.y, weights = _merge_copies(X, y, weights)
        self.weights = weights / weights.sum()
        self.centre = self.weights @ X
        self.scale = np.where(unordered, 1.0, np.sqrt(self.weights @ (X - self.centre) ** 2))
        self.levels = {int(k): np.unique(X[:, k]) for k in np.flatnonzero(unordered)}
        sizes = [len(self.levels[k]) if k in self.levels else 1 for k in range(X.shape[1])]
        self.feature = np.repeat(np.arange(X.shape[1]), sizes)
        self.points = self._embed(X)
        self.widths = self.scale * self._cross_validate() if widths is None else widths

    def predict(self, X: np.ndarray) -> np.ndarray:
        """The kernel-weighted mean of y around each row."""
        stretch = (self.scale / self.widths)[self.feature]
        values = np.empty(len(X))
        for rows, shares in _shares(self._embed(X) * stretch, self.points * stretch, self.weights):
            values[rows] = shares @ self.y
        return values

    def _embed(self, X: np.ndarray) -> np.ndarray:
        """Standardised coordinates, in which two levels of an unordered feature are 1 apart."""
        standard = (X - self.centre) / self.scale
        return np.column_stack(
            [
                (X[:, [k]] == self.levels[k]) / np.sqrt(2) if k in self.levels else standard[:, k]
                for k in range(X.shape[1])
            ]
        )

    def _cross_validate(self) -> np.ndarray:
        """The standardised bandwidths with least leave-one-out error."""
        n, count = len(self.y), len(self.scale)
        sample = np.arange(n)
        if n > _MOST_SEARCH_ROWS:
            sample = np.random.default_rng(0).choice(n, _MOST_SEARCH_ROWS, replace=False)
        points, y = self.points[sample], self.y[sample]
        weights = self.weights[sample] / self.weights[sample].sum()
        y = y - weights @ y
        y /= np.sqrt(weights @ y**2) or 1.0

        def risk_and_gradient(log_widths: np.ndarray) -> tuple[float, np.ndarray]:
            scaled = points * np.exp(-log_widths)[self.feature]
            risk, slope = 0.0, np.zeros(scaled.shape[1])
            for rows, shares in _shares(scaled, scaled, weights, leave_out=True):
                fitted = shares @ y
                error = fitted - y[rows]
                risk += weights[rows] @ error**2
                # ∂fittedᵢ/∂log h = Σⱼ shareᵢⱼ (yⱼ − fittedᵢ)(xᵢ − xⱼ)²/h², where xᵢ² drops out.
                shares *= y - fitted[:, None]
                pull = 2 * weights[rows] * error
                slope += pull @ shares @ scaled**2 - 2 * pull @ (scaled[rows] * (shares @ scaled))
            return risk, np.bincount(self.feature, slope)

        rate = 1 / (4 + count)
        found = minimize(
            risk_and_gradient,
            np.full(count, -rate * np.log(len(y))),
            jac=True,
            method="L-BFGS-B",
            bounds=[np.log(_WIDTH_BOUNDS)] * count,
            options={"maxiter": 40, "ftol": 1e-6},
        )
        return np.exp(found.x) * (len(y) / n) ** rate


def _shares(
    targets: np.ndarray, points: np.ndarray, weights: np.ndarray, *, leave_out: bool = False
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For a block of targets at a time, each point's share of the kernel weight around them."""
    offset = np.log(weights) - 0.5 * np.sum(points**2, axis=1)
    step = max(1, _PAIRS_PER_BLOCK // len(points))
    for start in range(0, len(targets), step):
        rows = np.arange(start, min(start + step, len(targets)))
        exponent = targets[rows] @ points.T + offset
        if leave_out:
            exponent[rows - start, rows] = -np.inf
        exponent -= exponent.max(axis=1, keepdims=True)
        shares = np.exp(np.maximum(exponent, -300, out=exponent), out=exponent)
        shares /= shares.sum(axis=1, keepdims=True)
        yield rows, shares


def _merge_copies(
    X: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sort the rows, and merge those that are copies, as in a resampled data set.

    A copy would predict its left-out twin perfectly and drive the bandwidths to zero. If any rows
    share their features but not their y, ties are a trait of the features and all rows are kept.
    """
    order = np.lexsort((y, *X.T))
    X, y, weights = X[order], y[order], weights[order]
    tied = np.all(X[1:] == X[:-1], axis=1)
    if np.any(tied & (y[1:] != y[:-1])):
        return X, y, weights
    first = np.flatnonzero(np.append(True, ~tied))
    return X[first], y[first], np.add.reduceat(weights, first)
