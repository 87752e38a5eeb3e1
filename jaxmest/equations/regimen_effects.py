"""What is reported of several regimens' mean outcomes: their differences, or a working model."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Ends = tuple[Any, Any] | None


def in_own_units(scaled: Any, ends: Ends, mass: Any = 1.0) -> Any:
    """Undo the scaling to [0, 1] of an outcome that has been multiplied by `mass`."""
    return scaled if ends is None else ends[0] * mass + (ends[1] - ends[0]) * scaled


@dataclass(frozen=True)
class RegimenMeans:
    """Each regimen's mean, then the difference of each pair."""

    regimens: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.regimens, *(f"{a} - {b}" for a, b in combinations(self.regimens, 2)))

    @property
    def contrasts(self) -> np.ndarray:
        """The matrix from the means to everything in `names`."""
        means = np.eye(len(self.regimens))
        return np.array([*means, *(a - b for a, b in combinations(means, 2))])

    @property
    def design(self) -> np.ndarray:
        return np.eye(len(self.regimens))

    @property
    def weights(self) -> np.ndarray:
        return np.ones(len(self.regimens))

    @property
    def targeted_together(self) -> list[tuple[list[int], list[int]]]:
        """Regimens, and the columns of `design`, that share a fluctuation."""
        return [([at], [at]) for at in range(len(self.regimens))]

    @property
    def terms(self) -> tuple[str, ...]:
        return self.regimens

    def scores(self, theta: Any, values: Any, mass: Any, ends: Ends) -> dict[str, Any]:
        """Equations for means of the form Σ values / Σ mass."""
        means = jnp.stack([theta[name] for name in self.regimens])
        residuals = in_own_units(values, ends, mass) - mass * means
        return {name: residuals[at] for at, name in enumerate(self.regimens)} | {
            f"{a} - {b}": theta[a] - theta[b] - theta[f"{a} - {b}"]
            for a, b in combinations(self.regimens, 2)
        }


@dataclass(frozen=True)
class WorkingMSM:
    """The weighted projection of the regimens' means on link⁻¹(design @ β).

    See Petersen et al. (2014), Targeted maximum likelihood estimation for dynamic and static
    longitudinal marginal structural working models.
    """

    regimens: tuple[str, ...]
    terms: tuple[str, ...]
    design: np.ndarray
    weights: np.ndarray
    link: str

    @property
    def names(self) -> tuple[str, ...]:
        return self.terms

    @property
    def targeted_together(self) -> list[tuple[list[int], list[int]]]:
        return [(list(range(len(self.regimens))), list(range(len(self.terms))))]

    def scores(self, theta: Any, values: Any, mass: Any, ends: Ends) -> dict[str, Any]:
        predictor = self.design @ jnp.stack([theta[name] for name in self.terms])
        if self.link == "logit":
            residuals = values - mass * jax.nn.sigmoid(predictor)
        else:
            residuals = in_own_units(values, ends, mass) - mass * predictor
        scores = (self.weights * residuals) @ self.design
        return {name: scores[at] for at, name in enumerate(self.terms)}


RegimenEffects = RegimenMeans | WorkingMSM
