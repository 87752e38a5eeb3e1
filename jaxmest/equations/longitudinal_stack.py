"""The stacks for a treatment that is given at several times.

The letters follow Tran, Petersen, Schwab and van der Laan, Robust variance estimation and
inference for causal effect estimation: Q is the mean outcome under a regimen given the past, G
the cumulative probability of following it, and H the indicator of following it divided by G.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.nn import sigmoid

from jaxmest.equations.base import Psi, hold
from jaxmest.equations.regimen_effects import Ends, RegimenEffects
from jaxmest.equations.targeting import OUTCOME_RANGE

ESTIMATORS = ("tmle", "modified_tmle", "aipw", "ipw", "gcomp")
TARGETED = ("tmle", "modified_tmle")
# Keeps 1/G finite where a model says that a history is impossible.
LEAST_PROBABILITY = 1e-15


class Decision(NamedTuple):
    """A treatment or a censoring, and the design row of its logistic model."""

    design: Any
    is_one: Any
    is_open: Any  # whether it was left to chance for this person


class Visit(NamedTuple):
    """One person at one time. Where the person is not at risk, every field is finite."""

    decisions: Mapping[str, Decision]  # by their coefficients' keys in θ
    uncensored: Any  # at risk, and not censored at this time
    follows: Any  # for each regimen: uncensored, and treated as it says so far
    event: Any = None  # whether the outcome occurred before the next time
    design: Any = None  # of the outcome regression
    design_under: Sequence[Any] = ()  # the same, with each regimen's treatments
    # A learner's results stand in for models: the decisions' probability, and each logit Q.
    probability: Any = None
    initial: Any = None


def outcome_key(time: int, regimen: str | None) -> str:
    """The last regression is the same for every regimen, and is named for none."""
    return f"outcome {time}" if regimen is None else f"outcome {time} {regimen}"


def targeting_key(time: int) -> str:
    return f"targeting {time}"


@dataclass(frozen=True)
class Longitudinal:
    """One estimator of the effects of regimens. `read` gives a row's visits and last outcome."""

    read: Callable[[Any], tuple[Sequence[Visit], Any]]
    effects: RegimenEffects
    estimator: str
    bounds: tuple[float, float] | None
    is_scaled: bool
    ridges: Mapping[str, Any] = field(default_factory=dict)

    def psi(self, theta: Any, obs: Any) -> dict[str, Any]:
        scores, values, mass = self._evaluate(theta, obs, augment=self.estimator == "aipw")
        scores |= {key: scores[key] - ridge * theta[key] for key, ridge in self.ridges.items()}
        if self.is_scaled:
            scores[OUTCOME_RANGE] = hold(theta[OUTCOME_RANGE])
        return scores | self.effects.scores(theta, values, mass, self._ends(theta))

    @property
    def efficient(self) -> Psi | None:
        """Σₜ Hₜ(Qₜ₊₁ − Qₜ) + Q₁ − μ, with the working models taken as known."""

        def influence(theta: Any, obs: Any) -> dict[str, Any]:
            _, values, mass = self._evaluate(stop_gradient(theta), obs, augment=True)
            return self.effects.scores(theta, values, mass, self._ends(theta))

        return None if self.estimator == "gcomp" else influence

    def _ends(self, theta: Any) -> Ends:
        return tuple(stop_gradient(theta[OUTCOME_RANGE])) if self.is_scaled else None

    def _evaluate(self, theta: Any, obs: Any, augment: bool) -> tuple[dict[str, Any], Any, Any]:
        """The working models' scores, and each regimen's mean as Σ values / Σ mass."""
        visits, y = self.read(obs)
        if (ends := self._ends(theta)) is not None:
            y = (y - ends[0]) / (ends[1] - ends[0])
        y = jnp.where(visits[-1].uncensored, y, 0.0)
        scores: dict[str, Any] = {}
        inverses = [] if self.estimator == "gcomp" else self._forward(theta, visits, scores)
        if self.estimator == "ipw":
            return scores, *_weighted_outcomes(visits, inverses, y)
        first, residuals = self._backward(theta, visits, inverses, y, scores)
        if augment:
            first += sum(inverse * x for inverse, x in zip(inverses, residuals, strict=True))
        return scores, first, 1.0

    def _forward(self, theta: Any, visits: Sequence[Visit], scores: dict[str, Any]) -> list[Any]:
        """1/G at each time. For a follower, G is the probability of what happened."""
        low, high = self.bounds or (0.0, 1.0)
        floor, inverses = math.log(max(low, LEAST_PROBABILITY)), []
        log_g: Any = 0.0
        for visit in visits:
            for key, (design, is_one, is_open) in visit.decisions.items():
                chance = sigmoid(jnp.where(is_one, 1.0, -1.0) * (design @ theta[key]))
                residual = jnp.where(is_one, 1 - chance, chance - 1)
                scores[key] = jnp.where(is_open, residual, 0.0) * design
                log_g += jnp.log(jnp.where(is_open, chance, 1.0) + 1e-300)
            if visit.probability is not None:
                log_g += jnp.log(visit.probability)
            bounded = jnp.where(log_g < floor, floor, log_g)
            if high < 1:
                bounded = jnp.minimum(bounded, math.log(high))
            inverses.append(jnp.exp(-bounded))
        return inverses

    def _backward(
        self,
        theta: Any,
        visits: Sequence[Visit],
        inverses: Sequence[Any],
        y: Any,
        scores: dict[str, Any],
    ) -> tuple[Any, list[Any]]:
        """Q₁ for each regimen, and each time's Qₜ₊₁ − Qₜ among followers."""
        effects, last = self.effects, len(visits) - 1
        residuals: list[Any] = []
        # Each regimen's Q is a scalar of its own, so that its regression is a block of its own.
        regressed = targeted = [y] * len(effects.regimens)
        for time, visit in reversed(list(enumerate(visits))):
            if visit.event is not None:
                regressed = [jnp.where(visit.event, 1.0, q) for q in regressed]
                targeted = [jnp.where(visit.event, 1.0, q) for q in targeted]
            if visit.initial is not None:
                logits = list(visit.initial)
            else:
                keys = [outcome_key(time, None if time == last else x) for x in effects.regimens]
                for key, response in dict(zip(keys, regressed, strict=True)).items():
                    residual = response - sigmoid(visit.design @ theta[key])
                    scores[key] = jnp.where(visit.uncensored, residual, 0.0) * visit.design
                logits = [x @ theta[key] for x, key in zip(visit.design_under, keys, strict=True)]
            later, regressed = jnp.stack(targeted), [sigmoid(x) for x in logits]
            targeted = regressed
            if self.estimator in TARGETED:
                shifts = effects.design @ theta[targeting_key(time)]
                targeted = [sigmoid(x + shifts[at]) for at, x in enumerate(logits)]
            residuals.insert(0, visit.follows * (later - jnp.stack(targeted)))
            if self.estimator in TARGETED:
                pooled = (effects.weights * residuals[0]) @ effects.design
                scores[targeting_key(time)] = inverses[time] * pooled
            if self.estimator == "tmle":
                regressed = targeted
        return jnp.stack(targeted), residuals


def _weighted_outcomes(visits: Sequence[Visit], inverses: Sequence[Any], y: Any) -> tuple[Any, Any]:
    """H times the outcome, and H, at the time when the outcome became known."""
    mass = inverses[-1] * visits[-1].follows
    events = sum(
        jnp.where(visit.event, inverse, 0.0) * visit.follows
        for visit, inverse in zip(visits, inverses, strict=True)
        if visit.event is not None
    )
    return mass * y + events, mass + events
