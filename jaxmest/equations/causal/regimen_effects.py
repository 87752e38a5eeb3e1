"""What is reported of several regimens' mean outcomes: their differences, or a working model."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.equations.causal.treatment import Difference, Effects

OutcomeRange = tuple[Any, Any] | None


def in_own_units(scaled: Any, ends: OutcomeRange, weight: Any = 1.0) -> Any:
    """Undo the scaling to [0, 1] of an outcome that has been multiplied by `weight`."""
    return scaled if ends is None else ends[0] * weight + (ends[1] - ends[0]) * scaled


@dataclass(frozen=True)
class RegimenMeans:
    """Each regimen's mean, then the difference of each pair. Each has a fluctuation of its own."""

    regimens: tuple[str, ...]

    @cached_property
    def effects(self) -> Effects:
        pairs = combinations(self.regimens, 2)
        return Effects((*self.regimens, *(Difference(f"{a} - {b}", a, b) for a, b in pairs)))

    @property
    def terms(self) -> tuple[str, ...]:
        return self.regimens

    @property
    def design(self) -> np.ndarray:
        return np.eye(len(self.regimens))

    @property
    def weights(self) -> np.ndarray:
        return np.ones(len(self.regimens))

    def scores(self, theta: Any, values: Any, weight: Any, ends: OutcomeRange) -> dict[str, Any]:
        """Equations for means of the form Σ values / Σ weight."""
        means = jnp.stack([theta[name] for name in self.regimens])
        residuals = in_own_units(values, ends, weight) - weight * means
        scores = {name: residuals[at] for at, name in enumerate(self.regimens)}
        return scores | self.effects.contrast_scores(theta)


@dataclass(frozen=True)
class WorkingMSM:
    """The weighted projection of the regimens' means on link⁻¹(design @ β).

    See Petersen et al. (2014), Targeted maximum likelihood estimation for dynamic and static
    longitudinal marginal structural working models.

    Attributes:
        rows: For each regimen, its weight and then its values of the terms.
    """

    regimens: tuple[str, ...]
    terms: tuple[str, ...]
    rows: tuple[tuple[float, ...], ...]
    link: str

    @property
    def effects(self) -> Effects:
        return Effects(self.terms)

    @cached_property
    def design(self) -> np.ndarray:
        return np.array(self.rows)[:, 1:]

    @cached_property
    def weights(self) -> np.ndarray:
        return np.array(self.rows)[:, 0]

    def scores(self, theta: Any, values: Any, weight: Any, ends: OutcomeRange) -> dict[str, Any]:
        predictor = self.design @ jnp.stack([theta[name] for name in self.terms])
        if self.link == "logit":
            residuals = values - weight * jax.nn.sigmoid(predictor)
        else:
            residuals = in_own_units(values, ends, weight) - weight * predictor
        scores = (self.weights * residuals) @ self.design
        return {name: scores[at] for at, name in enumerate(self.terms)}


RegimenEffects = RegimenMeans | WorkingMSM
