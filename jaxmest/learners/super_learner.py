"""The Super Learner: a cross-validated convex combination of candidate estimators."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import minimize, nnls

from jaxmest.arguments import known_options, known_options_of_methods
from jaxmest.errors import DataError, check_choice, check_count, import_extra, warn
from jaxmest.learners.crossfit import assign_folds
from jaxmest.learners.fitting import (
    check_learner,
    checked_weights,
    fit_copy,
    is_binary,
    predict_mean,
    take_rows,
    weight_arguments,
)

import_extra("sklearn", "learn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.metaestimators import available_if  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_X_y, validate_data  # noqa: E402

# Keeps the log loss of one confident mistake finite.
_SMALLEST_PROBABILITY = 1e-6


@known_options_of_methods
class SuperLearner(RegressorMixin, BaseEstimator):
    """Estimate E[y | X] by the convex combination of candidates with least cross-validated risk.

    It is a scikit-learn estimator, and needs the `learn` extra. With Zᵢₖ the prediction for row i
    from candidate k fitted without that row's fold, the weights minimise Σᵢ wᵢ L(yᵢ, Σₖ αₖ Zᵢₖ)
    over αₖ ≥ 0, Σₖ αₖ = 1. Candidates with a positive weight are then fitted to all rows.

    `predict` always gives the conditional mean. For a 0/1 target that is the probability of a 1:
    classifiers contribute `predict_proba`, and regressors their prediction held within [0, 1].
    A candidate that fails is dropped with a warning. Where it is the learner of a causal fit,
    `fit.nuisance` has each candidate's risk and weight.

    Args:
        candidates: A list of estimators or of (name, estimator) pairs, or a dict. By default: the
            mean, a linear or logistic model, an additive spline model and gradient boosting.
        loss: "squared", "log", or "auto" for log loss only with a 0/1 target.
        discrete: Give all the weight to the candidate with the least risk.
        cv: The number of folds, a scikit-learn splitter, or a list of (train, test) row numbers.
            Numbered folds are stratified by a 0/1 target and keep `groups` whole.
        random_state: Seeds the folds, and candidates that have no seed. None acts as 0.

    Attributes:
        weights_: Each candidate's weight, by name.
        risks_: Each candidate's cross-validated risk, by name; NaN for one that was dropped.
        estimators_: The fitted candidates that have a positive weight, by name.
        loss_: The loss that was used.

    Example:
        >>> from sklearn.linear_model import LinearRegression
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 1))
        >>> y = rng.normal(X[:, 0] ** 2)
        >>> candidates = {"line": LinearRegression(), "kernel": jm.KernelRegression()}
        >>> jm.SuperLearner(candidates).fit(X, y).summary()["weight"].round(1).to_dict()
        {'line': 0.0, 'kernel': 1.0}

    References:
        van der Laan, Polley and Hubbard (2007), Statistical Applications in Genetics and Molecular
        Biology. https://doi.org/10.2202/1544-6115.1309
    """

    @known_options
    def __init__(
        self,
        candidates: Any = None,
        *,
        loss: str = "auto",
        discrete: bool = False,
        cv: Any = 5,
        random_state: int | None = None,
    ) -> None:
        self.candidates = candidates
        self.loss = loss
        self.discrete = discrete
        self.cv = cv
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Cross-validate the candidates, weigh them, and fit those that count to all rows.

        Args:
            X: The features. A pandas frame reaches the candidates as it is.
            y: A numeric target.
            sample_weight: Weights for every candidate and for the risk. A candidate that cannot
                take them is an error.
            groups: Cluster labels. A cluster is never split between folds.

        Returns:
            This estimator, fitted.
        """
        if isinstance(X, pd.DataFrame):
            validate_data(self, X, y, skip_check_array=True)
            _, y = check_X_y(np.zeros((len(X), 1)), y, y_numeric=True, ensure_min_samples=2)
        else:
            X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2)
        target = np.asarray(y, dtype=np.float64)
        weights = None if sample_weight is None else checked_weights(sample_weight, len(target))
        clusters = None if groups is None else np.asarray(groups)
        seed = 0 if self.random_state is None else self.random_state
        check_count("random_state", seed, least=0)

        self._binary = is_binary(target) and bool(np.ptp(target))
        self.loss_ = self._chosen_loss(target)
        library = _named(
            _default_library(self._binary) if self.candidates is None else self.candidates
        )
        for name, candidate in library.items():
            check_learner(candidate, f"Candidate {name!r}")
            if weights is not None:
                weight_arguments(candidate, f"Candidate {name!r}")
        splits = self._splits(X, target, clusters, seed)
        failures: dict[str, str] = {}

        def attempt(name: str, train: np.ndarray, test: np.ndarray) -> tuple[Any, Any]:
            """The fitted candidate and its predictions, or a note of why there are none."""
            if weights is not None:
                train = train[weights[train] > 0]
            try:
                model = fit_copy(
                    library[name],
                    take_rows(X, train),
                    target[train],
                    weights=None if weights is None else weights[train],
                    clusters=None if clusters is None else clusters[train],
                    seed=seed,
                    role="it",
                )
                return model, self._predict_one(model, take_rows(X, test), "it")
            except Exception as error:  # A candidate is foreign code, and can fail in any way.
                failures[name] = f"{type(error).__name__}: {error}"
                return None, None

        held_out = {}
        for name in library:
            parts = [attempt(name, *split)[1] for split in splits if name not in failures]
            if name not in failures:
                held_out[name] = np.concatenate(parts)
        tested = np.concatenate([test for _, test in splits])
        share = np.ones(len(tested)) if weights is None else weights[tested]
        share = share / share.sum()

        fitted: dict[str, Any] = {}
        all_rows = np.arange(len(target))
        # A chosen candidate may yet fail on all the rows. The others are then weighed again.
        while names := [name for name in held_out if name not in failures]:
            columns = np.column_stack([held_out[name] for name in names])
            risks = share @ _losses(self.loss_, target[tested, None], columns)
            if self.discrete or len(names) == 1:
                mix = np.eye(len(names))[np.argmin(risks)]
            else:
                mix = _convex_weights(self.loss_, target[tested], columns, share)
            chosen = [name for name, weight in zip(names, mix, strict=True) if weight > 0]
            for name in chosen:
                if name not in fitted:
                    fitted[name] = attempt(name, all_rows, all_rows[:2])[0]
            if failures.keys().isdisjoint(chosen):
                break
        else:
            reasons = "; ".join(f"{name!r} ({reason})" for name, reason in failures.items())
            raise DataError(f"Every candidate of the SuperLearner failed: {reasons}")
        for name, reason in failures.items():
            warn(f"The SuperLearner dropped its candidate {name!r}, which failed. {reason}")

        self.estimators_ = {name: fitted[name] for name in chosen}
        self.weights_ = dict.fromkeys(library, 0.0) | dict(zip(names, mix.tolist(), strict=True))
        self.risks_ = dict.fromkeys(library, np.nan) | dict(zip(names, risks.tolist(), strict=True))
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict with the weighted candidates.

        Args:
            X: Rows with the features that `fit` was given.

        Returns:
            Each row's estimated mean of y; for a 0/1 target, the probability of a 1.
        """
        check_is_fitted(self, "estimators_")
        X = validate_data(self, X, reset=False, skip_check_array=isinstance(X, pd.DataFrame))
        mean = np.zeros(len(X))
        for name, model in self.estimators_.items():
            mean += self.weights_[name] * self._predict_one(model, X, f"Candidate {name!r}")
        return np.minimum(mean, 1.0) if self._binary else mean

    @available_if(lambda self: getattr(self, "_binary", False))
    @known_options
    def predict_proba(self, X: Any) -> np.ndarray:
        """Predict as a classifier does. This method exists only after a fit to a 0/1 target.

        Args:
            X: Rows with the features that `fit` was given.

        Returns:
            The probabilities of 0 and of 1, in two columns.
        """
        probability = self.predict(X)
        return np.column_stack([1 - probability, probability])

    def summary(self) -> pd.DataFrame:
        """How the candidates fared.

        Returns:
            A frame with each candidate's cross-validated `risk` and its `weight`.
        """
        check_is_fitted(self, "estimators_")
        return pd.DataFrame({"risk": self.risks_, "weight": self.weights_}).rename_axis("candidate")

    def _predict_one(self, model: Any, X: Any, role: str) -> np.ndarray:
        values = predict_mean(model, X, role)
        return np.clip(values, 0, 1) if self._binary or self.loss_ == "log" else values

    def _chosen_loss(self, target: np.ndarray) -> str:
        check_choice("loss", self.loss, ["auto", "squared", "log"])
        if self.loss == "auto":
            return "log" if self._binary else "squared"
        if self.loss == "log" and (target.min() < 0 or target.max() > 1):
            raise DataError('loss="log" needs a target between 0 and 1. Use loss="squared".')
        return self.loss

    def _splits(
        self, X: Any, target: np.ndarray, clusters: np.ndarray | None, seed: int
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        if self.cv is None or np.isscalar(self.cv):
            check_count("cv", self.cv, least=2)
            units = len(target) if clusters is None else len(pd.unique(clusters))
            if units < 2:
                raise DataError("The SuperLearner needs at least two clusters to cross-validate.")
            count = min(cast(int, self.cv), units)
            strata = target if self._binary else None
            fold = assign_folds(len(target), count, seed=seed, strata=strata, clusters=clusters)[0]
            masks = (fold == number for number in np.unique(fold))
            return [(np.flatnonzero(~mask), np.flatnonzero(mask)) for mask in masks]
        given = self.cv.split(X, target, clusters) if hasattr(self.cv, "split") else self.cv
        rows = np.arange(len(target))
        splits = [(rows[train], rows[test]) for train, test in given]
        if clusters is not None and any(
            not set(clusters[train]).isdisjoint(clusters[test]) for train, test in splits
        ):
            raise DataError("cv splits a cluster between folds. Give a number, or a GroupKFold.")
        return splits


def _named(candidates: Any) -> dict[str, Any]:
    items = list(candidates.items()) if isinstance(candidates, Mapping) else candidates
    if not isinstance(items, list | tuple) or not items:
        raise DataError(f"candidates must be a list or dict of estimators, not {candidates!r}.")
    library: dict[str, Any] = {}
    for item in items:
        if isinstance(item, tuple | list) and len(item) == 2:
            name, candidate = str(item[0]), item[1]
            if name in library:
                raise DataError(f"Two candidates are named {name!r}. Give each its own name.")
        else:
            candidate, copies = item, 1
            name = stem = type(item.steps[-1][1] if hasattr(item, "steps") else item).__name__
            while name in library:
                copies += 1
                name = f"{stem}_{copies}"
        library[name] = candidate
    return library


def _default_library(binary: bool) -> dict[str, Any]:
    from sklearn.dummy import DummyRegressor
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
    from sklearn.linear_model import LogisticRegression, Ridge
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import SplineTransformer, StandardScaler

    def linear(penalty: float) -> Any:
        if not binary:
            return Ridge(penalty)
        model = LogisticRegression(max_iter=1000)
        # scikit-learn 1.10 replaces C by its inverse, alpha.
        strength = {"alpha": penalty} if "alpha" in model.get_params() else {"C": 1 / penalty}
        return model.set_params(**strength)

    boosting = HistGradientBoostingClassifier if binary else HistGradientBoostingRegressor
    return {
        "mean": DummyRegressor(),
        # The slight penalty keeps collinear or separating features from breaking the fit.
        "linear": make_pipeline(StandardScaler(), linear(1e-2)),
        "splines": make_pipeline(StandardScaler(), SplineTransformer(n_knots=5), linear(1.0)),
        # Early stopping would hold out rows with no regard for clusters.
        "boosting": boosting(max_iter=60, max_depth=3, early_stopping=False),
    }


def _losses(loss: str, target: np.ndarray, prediction: np.ndarray) -> np.ndarray:
    if loss == "squared":
        return (target - prediction) ** 2
    probability = np.clip(prediction, _SMALLEST_PROBABILITY, 1 - _SMALLEST_PROBABILITY)
    return -target * np.log(probability) - (1 - target) * np.log1p(-probability)


def _convex_weights(
    loss: str, target: np.ndarray, columns: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """The point of the simplex whose mix of the columns has the least risk."""
    count = columns.shape[1]
    if loss == "squared":
        # On the simplex the mix's residual is Rα. Minimising |Ru|² + (Σu − 1)² over u ≥ 0 gives
        # a multiple of the best α, so one non-negative least-squares problem solves it exactly.
        residuals = np.sqrt(share)[:, None] * (columns - target[:, None])
        residuals /= np.linalg.norm(residuals, axis=0).min() or 1.0
        system = np.vstack([np.linalg.qr(residuals, mode="r"), np.ones(count)])
        mix = nnls(system, np.eye(len(system))[-1], maxiter=100 * count)[0]
        return mix / mix.sum()

    columns = np.clip(columns, _SMALLEST_PROBABILITY, 1 - _SMALLEST_PROBABILITY)

    def risk_and_gradient(mix: np.ndarray) -> tuple[float, np.ndarray]:
        mean = np.clip(columns @ mix, _SMALLEST_PROBABILITY, 1 - _SMALLEST_PROBABILITY)
        slope = share * (mean - target) / (mean * (1 - mean))
        return share @ _losses(loss, target, mean), slope @ columns

    found = minimize(
        risk_and_gradient,
        np.full(count, 1 / count),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints={"type": "eq", "fun": lambda mix: mix.sum() - 1, "jac": np.ones_like},
        options={"ftol": 1e-13, "maxiter": 500},
    ).x
    found[found < 1e-8] = 0
    # Should the search stop early, the result is still no worse than the best candidate.
    return min([found / found.sum(), *np.eye(count)], key=lambda mix: risk_and_gradient(mix)[0])
