"""DR-TMLE's reduced regressions, whose only covariates are the working models' predictions."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxmest.causal.small_fits import fit_glm
from jaxmest.data.sampling import Sampling
from jaxmest.equations.families import GAUSSIAN, LOGISTIC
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
        values = np.empty(len(response))
        if self.method == "glm":
            features = np.column_stack([np.ones(len(features)), features])
        for number, (train, test) in enumerate(training_splits(usable, self.folds, name)):
            model: Any
            if self.method == "glm":
                family, terms = LOGISTIC if is_binary else GAUSSIAN, "1ab"[: features.shape[1]]
                model = fit_glm(family, features, response, self.sampling, train, terms, name)
            else:
                widths = self._widths.get((name, number))
                model = Smoother(features[train], response[train], weight[train], widths)
                self._widths[name, number] = model.widths
            values[test] = model.predict(features[test])
        return values
