"""DR-TMLE's reduced regressions, whose only covariates are the working models' predictions."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from jaxmest.causal.small_fits import fit_glm, refit_glm
from jaxmest.data.sampling import Sampling
from jaxmest.equations.families import GAUSSIAN, LOGISTIC, Family
from jaxmest.errors import DataError
from jaxmest.learners.crossfit import cross_predict, training_splits
from jaxmest.learners.fitting import check_learner
from jaxmest.learners.smoother import Smoother


def check_reduced(method: Any) -> None:
    if not isinstance(method, str):
        check_learner(method, "reduced")
    elif method not in ("kernel", "glm"):
        raise DataError(f'reduced must be "kernel", "glm" or a regressor, not {method!r}.')


def learner_sampling(sampling: Sampling) -> dict[str, Any]:
    """What `cross_predict` must know of the sampling. Equal weights ask nothing of a learner."""
    is_weighted = np.ptp(sampling.weight[sampling.weight > 0]) > 0
    return {
        "weights": sampling.weight if is_weighted else None,
        "clusters": sampling.clusters[0] if sampling.clusters else None,
    }


@dataclass(frozen=True)
class Reducer:
    """Fits one arm's reduced regressions, pass after pass.

    A kernel keeps the bandwidths of its first pass. Were they chosen anew, the fit would jump
    between passes and the scores need not settle.
    """

    method: Any
    sampling: Sampling
    folds: np.ndarray | None = None
    seed: int = 0
    _widths: dict[tuple[str, int], np.ndarray] = field(default_factory=dict, init=False)

    def __call__(
        self,
        name: str,
        response: np.ndarray,
        *covariates: np.ndarray,
        among: np.ndarray | bool = True,
        is_binary: bool = False,
    ) -> np.ndarray:
        """E[response | covariates] in every row, fitted to the rows marked `among`."""
        features, weight = np.column_stack(covariates), self.sampling.weight
        usable = (weight > 0) & among
        if not isinstance(self.method, str):
            options = {"folds": self.folds, "seed": self.seed, **learner_sampling(self.sampling)}
            return cross_predict(
                self.method, features, response, subset=usable, role="reduced", **options
            )[0]
        if self.method == "glm":
            return self._glm(name, response, features, usable, LOGISTIC if is_binary else GAUSSIAN)
        values = np.empty(len(response))
        for number, (train, test) in enumerate(training_splits(usable, self.folds, name)):
            widths = self._widths.get((name, number))
            model = Smoother(features[train], response[train], weight[train], widths)
            self._widths[name, number] = model.widths
            values[test] = model.predict(features[test])
        return values

    def _glm(
        self, name: str, y: np.ndarray, features: np.ndarray, usable: np.ndarray, family: Family
    ) -> np.ndarray:
        design = np.column_stack([np.ones(len(y)), features])
        terms = ["Intercept", *(f"prediction {at}" for at in range(features.shape[1]))]
        fit = partial(fit_glm, family, design, y, self.sampling, names=terms, role=name)
        whole = fit(usable)
        values = whole.predict(design)
        if self.folds is not None:
            for train, test in training_splits(usable, self.folds, name):
                values[test] = (refit_glm(whole, train) or fit(train)).predict(design[test])
        return values
