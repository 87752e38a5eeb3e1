"""Risk sets, baseline hazards and Cox's score, as functions of all the rows' weights.

Times are numbered in order beforehand, as slots from 1. A row is at risk in the slots after its
`entry`, up to and including its `exit`. Each sum over risk sets is then one cumulative sum.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmest.equations.base import Equation
from jaxmest.equations.causal.point import PointSpec
from jaxmest.equations.causal.working_models import Multinomial, Regression
from jaxmest.equations.sample import AllRows, OfSample


def divided(numerator: Any, denominator: jax.Array, where: jax.Array) -> jax.Array:
    """The quotient, and elsewhere zero with a finite derivative."""
    return jnp.where(where, numerator, 0) / jnp.where(where, denominator, 1)


class Baseline(NamedTuple):
    """The hazard in each slot, and the part of it that a row with a tied event there is spared."""

    hazard: jax.Array
    spared: jax.Array | None = None


@dataclass(frozen=True)
class RiskSets:
    """Who is at risk of one kind of event, and who has it.

    Attributes:
        event: 1 for the event at `exit`, else 0.
        copies: How many observations each row stands for.
        efron_terms: For Efron's handling of ties, a bound on the number of events. With zero,
            ties are handled by Breslow's method.
    """

    weights: jax.Array
    event: jax.Array
    exit: jax.Array
    entry: jax.Array | None = None
    copies: Any = 1.0
    efron_terms: int = 0

    def by_slot(self, values: jax.Array, slots: jax.Array | None = None) -> jax.Array:
        totals = jnp.zeros(len(values) + 1, values.dtype)
        at = totals.at[self.exit if slots is None else slots]
        return at.add(values, mode="promise_in_bounds", wrap_negative_indices=False)

    @staticmethod
    def _at(values: jax.Array, slots: jax.Array) -> jax.Array:
        return values.at[slots].get(mode="promise_in_bounds", wrap_negative_indices=False)

    @cached_property
    def event_counts(self) -> jax.Array:
        return self.by_slot(self.event * self.copies * (self.weights > 0))

    def at_risk(self, values: jax.Array) -> jax.Array:
        """The total of the rows' values in each slot's risk set."""
        changes = self.by_slot(values)
        if self.entry is not None:
            changes -= self.by_slot(values, self.entry)
        return lax.cumsum(changes, reverse=True)

    def baseline(self, rates: Any = 1.0) -> Baseline:
        """The hazard of a row whose relative hazard is one, given every row's in `rates`."""
        events = self.by_slot(self.weights * self.event)
        exposed = self.at_risk(self.weights * rates)
        if not self.efron_terms:
            return Baseline(divided(events, exposed, events > 0))
        # The k-th of d tied events, from zero, sees a risk set without k/d of those events.
        counts, terms = self.event_counts.astype(jnp.int32), jnp.arange(self.efron_terms)
        ends = lax.cumsum(counts)
        slot = lax.cumsum(jnp.zeros(self.efron_terms, jnp.int32).at[ends].add(1, mode="drop"))
        slot, is_real = jnp.minimum(slot, len(counts) - 1), terms < ends[-1]
        tied = jnp.maximum(self._at(counts, slot), 1).astype(float)
        gone = (terms - self._at(ends - counts, slot)) / tied
        leaving = self._at(self.by_slot(self.weights * rates * self.event), slot)
        remaining = self._at(exposed, slot) - gone * leaving
        steps = divided(self._at(events, slot) / tied, remaining, is_real)
        return Baseline(*(jax.ops.segment_sum(x, slot, len(counts)) for x in (steps, gone * steps)))

    def score(self, design: jax.Array, predictor: jax.Array) -> jax.Array:
        """The gradient of the log partial likelihood: the design times martingale residuals."""
        rates = jnp.exp(predictor)
        hazard, spared = self.baseline(rates)
        cumulative = lax.cumsum(hazard)
        exposure = self._at(cumulative, self.exit)
        if self.entry is not None:
            exposure -= self._at(cumulative, self.entry)
        if spared is not None:
            exposure -= self.event * self._at(spared, self.exit)
        return (self.weights * (self.event - rates * exposure)) @ design


def slots_of(column: jax.Array) -> jax.Array:
    return column.astype(jnp.int32)


def propensity_scores(spec: PointSpec, theta: Any, data: Any, weights: jax.Array) -> dict[str, Any]:
    """The mean of a logistic or multinomial model's ψ, by one product with its design."""
    model, treatment = spec.propensity, spec.treatment
    if not isinstance(model, Regression | Multinomial):
        return {}
    arms = treatment.arms[1:] if isinstance(model, Multinomial) else [treatment.treated]

    def residuals(obs: Any) -> jax.Array:
        received = treatment.received(obs)
        return jnp.stack([received[arm] - model.mean(theta, obs, arm) for arm in arms])

    scores = (weights * jax.vmap(residuals, out_axes=1)(data)) @ jax.vmap(model.design)(data)
    return {model.name: scores.reshape(theta[model.name].shape)}


def inverse_probabilities(spec: PointSpec, theta: Any, data: Any) -> jax.Array:
    """One over each row's chance of the arm that it is in."""
    return jax.vmap(lambda obs: spec.unit(theta, obs).weight)(data)


def cox_equation(efron_terms: int, weighting: PointSpec | None = None) -> Equation:
    """Cox regression on the columns "design", "response" and "exit".

    It reads "entry", "copies" and "offset" if the data have them. With `weighting`, θ holds the
    propensity model and "beta".
    """

    def score(beta: jax.Array, data: Any, weights: jax.Array) -> jax.Array:
        entry = slots_of(data["entry"]) if "entry" in data else None
        event, copies = data["response"], data.get("copies", 1.0)
        sets = RiskSets(weights, event, slots_of(data["exit"]), entry, copies, efron_terms)
        return sets.score(data["design"], data["design"] @ beta + data.get("offset", 0.0))

    def zeros(data: Any, weights: jax.Array) -> jax.Array:
        return jnp.zeros(data["design"].shape[1])

    if weighting is None:
        return Equation(OfSample(score), zeros)
    spec, model = weighting, weighting.propensity
    assert model is not None

    def stack(theta: Any, data: Any, weights: jax.Array) -> dict[str, Any]:
        beta = score(theta["beta"], data, weights * inverse_probabilities(spec, theta, data))
        return {**propensity_scores(spec, theta, data, weights), "beta": beta}

    def with_known_weights(theta: Any, rows: AllRows) -> dict[str, Any]:
        known = inverse_probabilities(spec, lax.stop_gradient(theta), rows.data)
        return {"beta": score(theta["beta"], rows.data, rows.weights * known)}

    return Equation(
        OfSample(stack),
        lambda data, weights: {**model.start(data), "beta": zeros(data, weights)},
        efficient=with_known_weights,
    )
