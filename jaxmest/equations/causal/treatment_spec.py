"""A treatment that is given once, as ψ sees it: each arm's propensity, and the weights."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxmest.equations.base import Equation
from jaxmest.equations.causal.treatment import Effects, Treatment
from jaxmest.equations.causal.working_models import Bounds, WorkingModel, checked_bounds, clipped

Scores = dict[str, jax.Array]


@dataclass(frozen=True)
class TreatmentSpec:
    """The part of a spec that does not depend on the kind of outcome. Subclasses add the rest.

    Attributes:
        estimator: Such as "aipw", "tmle", "ipw" or "gcomp".
    """

    estimator: str
    treatment: Treatment
    propensity: WorkingModel | None = None
    propensity_bounds: Bounds = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "propensity_bounds", checked_bounds(self.propensity_bounds))

    @property
    def effects(self) -> Effects:
        raise NotImplementedError

    def equation(self) -> Equation:
        raise NotImplementedError

    def _probabilities(self, theta: Any, obs: Any) -> list[jax.Array]:
        """Each arm's chance, after bounding."""
        model, arms, bounds = self.propensity, self.treatment.arms, self.propensity_bounds
        if model is None:
            return []
        if len(arms) > 2:
            return [clipped(model.mean(theta, obs, arm), bounds) for arm in arms]
        e = clipped(model.mean(theta, obs), bounds)
        return [e if arm == self.treatment.treated else 1 - e for arm in arms]

    def _weighting(self, x: list[jax.Array], e: list[jax.Array]) -> tuple[Any, list[Any]]:
        """How much a row counts in the target population, and its weight in each arm."""
        treatment = self.treatment
        if treatment.estimand == "ate":
            return 1.0, [1 / e[arm] if e else 1.0 for arm in treatment.arms]
        if treatment.estimand == "ato":
            if len(e) == 2:
                return e[0] * e[1], e[::-1]
            overlap = 1 / sum(1 / probability for probability in e)
            return overlap, [overlap / probability for probability in e]
        own = treatment.treated if treatment.estimand == "att" else treatment.reference
        return x[own], [e[own] / e[arm] if e and arm != own else 1.0 for arm in treatment.arms]

    def weight(self, theta: Any, obs: Any) -> jax.Array:
        """A row's inverse probability weight, in the arm that it is in."""
        x, e = self.treatment.received(obs), self._probabilities(theta, obs)
        return self.treatment.own(obs, self._weighting(x, e)[1])

    def predictions(self, theta: Any, obs: Any) -> Scores:
        """A row of a fit's `predictions`."""
        e = self._probabilities(theta, obs)
        return {"propensity": jnp.stack(e), "weight": self.weight(theta, obs)} if e else {}
