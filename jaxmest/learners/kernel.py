"""Nadaraya–Watson regression with cross-validated bandwidths."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxmest.arguments import known_options, known_options_of_methods
from jaxmest.errors import DataError, import_extra
from jaxmest.learners.fitting import checked_weights
from jaxmest.learners.smoother import Smoother

import_extra("sklearn", "learn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402


@known_options_of_methods
class KernelRegression(RegressorMixin, BaseEstimator):
    """Estimate E[y | X = x] by the kernel-weighted mean Σᵢ wᵢ K(x, Xᵢ) yᵢ / Σᵢ wᵢ K(x, Xᵢ).

    This is Nadaraya–Watson regression as a scikit-learn estimator, and needs the `learn` extra.
    K is a product over features: exp(−(x − Xᵢ)² / 2h²) for a numeric one, and for an unordered
    one, 1 where the levels match and λ elsewhere. The bandwidths minimise the leave-one-out
    squared error. Predictions stay within the range of y, so for a 0/1 target they are
    probabilities. No n × n matrix is ever held.

    With at most two continuous features, and a few discrete ones, rows are binned on a grid that
    follows their spread and the grid is smoothed, so time is about linear in n. A feature with few
    distinct values loses nothing to binning. In a long, sparse tail the knots can lie more than a
    bandwidth apart, and the fit there is smoother than the formula's. Beyond the range of the data
    it is constant.

    With more features the sums are exact and taken a block of rows at a time, so time is
    quadratic; the bandwidths are then chosen on at most 1,000 rows and rescaled to n. Like any
    kernel, it converges slowly in many dimensions.

    Args:
        bandwidth: One number for each feature, or one for all: h in the feature's own units, or λ
            between 0 and 1 for a feature in `categorical`. By default they are cross-validated.
        categorical: The positions of the features whose numbers are unordered codes. A feature
            with two values needs no listing, since the two kernels are then the same.

    Attributes:
        bandwidth_: Each feature's h or λ. An infinite h or a λ of 1 means that it is ignored.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.uniform(-2, 2, size=(500, 1))
        >>> kernel = jm.KernelRegression().fit(X, rng.normal(X[:, 0] ** 2, 0.2))
        >>> kernel.predict([[-1.0], [1.0]]).round(1).tolist()
        [1.0, 1.0]

    References:
        Nadaraya (1964), Theory of Probability and Its Applications. https://doi.org/10.1137/1109020

        Racine and Li (2004), Journal of Econometrics. https://doi.org/10.1016/S0304-4076(03)00157-X
    """

    @known_options
    def __init__(
        self, *, bandwidth: ArrayLike | None = None, categorical: Sequence[int] | None = None
    ) -> None:
        self.bandwidth = bandwidth
        self.categorical = categorical

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Choose the bandwidths and smooth y.

        Args:
            X: The features, as finite numbers.
            y: A numeric target.
            sample_weight: A weight for each row. Their unit does not matter.

        Returns:
            This estimator, fitted.
        """
        if self._is_plain(X) and _is_finite(y, ndim=1) and len(X) == len(y):
            self.n_features_in_ = X.shape[1]
        else:
            X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
            y = np.asarray(y, dtype=np.float64)
        if sample_weight is None:
            weights = np.ones(len(y))
        else:
            weights = checked_weights(sample_weight, len(y))
            X, y, weights = X[weights > 0], y[weights > 0], weights[weights > 0]
        unordered = self._unordered()
        self._smoother = Smoother(X, y, weights, self._given_widths(unordered), unordered)
        chosen = self._smoother.widths.copy()
        chosen[unordered] = np.exp(-0.5 / chosen[unordered] ** 2)
        self.bandwidth_ = chosen
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict with the kernel-weighted mean.

        Args:
            X: Rows with the features that `fit` was given.

        Returns:
            Each row's estimated mean of y.
        """
        if not hasattr(self, "bandwidth_"):
            check_is_fitted(self, "bandwidth_")
        if not (self._is_plain(X) and X.shape[1] == self.n_features_in_):
            X = validate_data(self, X, dtype=np.float64, reset=False)
        return self._smoother.predict(X)

    def _is_plain(self, X: Any) -> bool:
        """Whether scikit-learn's validation, which costs as much as a small fit, can be skipped."""
        return _is_finite(X, ndim=2) and not hasattr(self, "feature_names_in_")

    def _unordered(self) -> np.ndarray:
        mask = np.zeros(self.n_features_in_, dtype=bool)
        try:
            mask[[] if self.categorical is None else list(self.categorical)] = True
        except (IndexError, TypeError):
            raise DataError(
                f"categorical must list positions among the {len(mask)} features, counted from 0, "
                f"not {self.categorical!r}."
            ) from None
        return mask

    def _given_widths(self, unordered: np.ndarray) -> np.ndarray | None:
        """The user's bandwidths, with each λ as the h that gives it at a distance of 1."""
        if self.bandwidth is None:
            return None
        try:
            widths = np.full(len(unordered), self.bandwidth, dtype=np.float64)
        except (TypeError, ValueError):
            widths = np.full(len(unordered), np.nan)
        if not np.all(np.where(unordered, (widths >= 0) & (widths <= 1), widths > 0)):
            raise DataError(
                f"bandwidth must be a positive number, or one for each of the {len(widths)} "
                f"features (from 0 to 1 for a categorical one), not {self.bandwidth!r}."
            )
        with np.errstate(divide="ignore"):
            widths[unordered] = np.abs(2 * np.log(widths[unordered].clip(1e-300))) ** -0.5
        return widths


def _is_finite(values: Any, *, ndim: int) -> bool:
    return (
        type(values) is np.ndarray
        and values.dtype == np.float64
        and values.ndim == ndim
        and values.size > 0
        and bool(np.isfinite(values).all())
    )
