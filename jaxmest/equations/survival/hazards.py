"""Risk sets, baseline hazards and Cox's score, as functions of all the rows' weights.

Times are numbered in order beforehand, as slots from 1. A row is at risk in the slots after its
`entry`, up to and including its `exit`. Each sum over risk sets is then one cumulative sum.

With entries or strata, rows leave that sum again, and a large one leaves its rounding error behind.
So where relative hazards range widely, rows are put in bands of like size, each with a sum of its
own that counts only where one of its rows is at risk.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxmest.equations.base import Equation
from jaxmest.equations.causal.treatment_spec import Scores, TreatmentSpec
from jaxmest.equations.causal.working_models import Multinomial, Regression
from jaxmest.equations.sample import AllRows, OfSample

# The range of log relative hazards in one band, which keeps about ten digits.
BAND_WIDTH = 14.0
# A log relative hazard this far above those of all at risk makes the event as good as certain.
_CERTAIN = 50.0


def quotient(numerator: Any, denominator: jax.Array) -> jax.Array:
    """A division whose derivative does not square a denominator that may be far from one."""
    scale = 1 / lax.stop_gradient(denominator)
    return (numerator * scale) / (denominator * scale)


def divided(numerator: Any, denominator: jax.Array, where: jax.Array) -> jax.Array:
    """The quotient, and elsewhere zero with a finite derivative."""
    return quotient(jnp.where(where, numerator, 0), jnp.where(where, denominator, 1))


def _at(values: jax.Array, slots: jax.Array) -> jax.Array:
    return values.at[slots].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Bands(NamedTuple):
    """How many bands there are, and if several, a bound on the number of slots."""

    number: int
    slots: int


_ONE_BAND = Bands(1, 0)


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
    bands: Bands = _ONE_BAND

    def by_slot(self, values: jax.Array, slots: jax.Array | None = None) -> jax.Array:
        """Totals by the rows' exits, or by other slots that run on from band to band."""
        length = self.bands.slots or len(values) + 1
        totals = jnp.zeros(length * (1 if slots is None else self.bands.number), values.dtype)
        at = totals.at[self.exit if slots is None else slots]
        return at.add(values, mode="promise_in_bounds", wrap_negative_indices=False)

    @cached_property
    def event_counts(self) -> jax.Array:
        return self.by_slot(self.event * self.copies * (self.weights > 0))

    def _range(self, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The least value of a row with the event, and the greatest of a row that is at risk."""
        is_event = (self.event > 0) & (self.weights > 0)
        first = jnp.where(is_event, self.exit, len(values)).min()
        low = jnp.where(is_event, values, values.max()).min()
        return low, jnp.where((self.exit >= first) & (self.weights > 0), values, low).max()

    def relative_hazards(self, observed: jax.Array) -> Callable[[jax.Array], jax.Array]:
        """exp() of any linear predictor, in a unit that keeps the observed ones in range."""
        low, high = self._range(lax.stop_gradient(observed))

        def rates(predictor: jax.Array) -> jax.Array:
            excess = jnp.maximum(lax.stop_gradient(predictor) - high - _CERTAIN, 0)
            return jnp.exp(predictor - ((low + high) / 2 + excess))

        return rates

    def _in_bands(self, values: jax.Array) -> "_Banded":
        number, slots = self.bands
        if number == 1:
            return _Banded(self, self.exit, self.entry, None)
        assert self.entry is not None
        logs = jnp.log(lax.stop_gradient(values))
        low, high = self._range(logs)
        band = jnp.clip((logs - low) * number / (high - low + 1), 0, number - 1)
        first = slots_of(band) * slots
        banded = _Banded(self, first + self.exit, first + self.entry, None)
        return banded._replace(is_used=banded.running(jnp.ones_like(logs)) > 0)

    def baseline(self, rates: Any = 1.0) -> Baseline:
        """The hazard of a row whose relative hazard is one, given every row's in `rates`."""
        return self._baseline(rates, self._in_bands(self.weights * rates))

    def _baseline(self, rates: Any, banded: "_Banded") -> Baseline:
        events = self.by_slot(self.weights * self.event)
        exposed = banded.at_risk(self.weights * rates)
        if not self.efron_terms:
            return Baseline(divided(events, exposed, events > 0))
        # The k-th of d tied events, from zero, sees a risk set without k/d of those events.
        counts, terms = self.event_counts.astype(jnp.int32), jnp.arange(self.efron_terms)
        ends = lax.cumsum(counts)
        slot = lax.cumsum(jnp.zeros(self.efron_terms, jnp.int32).at[ends].add(1, mode="drop"))
        slot, is_real = jnp.minimum(slot, len(counts) - 1), terms < ends[-1]
        tied = jnp.maximum(_at(counts, slot), 1).astype(float)
        gone = (terms - _at(ends - counts, slot)) / tied
        leaving = _at(self.by_slot(self.weights * rates * self.event), slot)
        remaining = _at(exposed, slot) - gone * leaving
        steps = divided(_at(events, slot) / tied, remaining, is_real)
        return Baseline(*(jax.ops.segment_sum(x, slot, len(counts)) for x in (steps, gone * steps)))

    def score(self, design: jax.Array, predictor: jax.Array) -> jax.Array:
        """The gradient of the log partial likelihood: the design times martingale residuals."""
        rates = self.relative_hazards(predictor)(predictor)
        banded = self._in_bands(self.weights * rates)
        hazard, spared = self._baseline(rates, banded)
        exposure = banded.while_at_risk(hazard)
        if spared is not None:
            exposure -= self.event * _at(spared, self.exit)
        return (self.weights * (self.event - rates * exposure)) @ design


class _Banded(NamedTuple):
    """Risk sets whose slots are repeated for each band, with every row in those of its own.

    Attributes:
        is_used: By band and slot, whether any row is at risk. None for a single band.
    """

    sets: RiskSets
    exit: jax.Array
    entry: jax.Array | None
    is_used: jax.Array | None

    def running(self, values: jax.Array) -> jax.Array:
        changes = self.sets.by_slot(values, self.exit)
        if self.entry is not None:
            changes -= self.sets.by_slot(values, self.entry)
        if (number := self.sets.bands.number) > 1:
            changes = changes.reshape(number, -1)
        return lax.cumsum(changes, changes.ndim - 1, reverse=True)

    def at_risk(self, values: jax.Array) -> jax.Array:
        """The total of the rows' values in each slot's risk set."""
        totals = self.running(values)
        return totals if self.is_used is None else jnp.where(self.is_used, totals, 0).sum(axis=0)

    def while_at_risk(self, steps: jax.Array) -> jax.Array:
        """Each row's total over the slots in which it is at risk."""
        if self.is_used is not None:
            steps = jnp.where(self.is_used, steps, 0)
        cumulative = lax.cumsum(steps, steps.ndim - 1).ravel()
        total = _at(cumulative, self.exit)
        return total if self.entry is None else total - _at(cumulative, self.entry)


def slots_of(column: jax.Array) -> jax.Array:
    return column.astype(jnp.int32)


def propensity_scores(spec: TreatmentSpec, theta: Any, data: Any, weights: jax.Array) -> Scores:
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


def inverse_probabilities(spec: TreatmentSpec, theta: Any, data: Any) -> jax.Array:
    """One over each row's chance of the arm that it is in."""
    return jax.vmap(lambda obs: spec.weight(theta, obs))(data)


def cox_equation(efron_terms: int, bands: Bands, weighting: TreatmentSpec | None) -> Equation:
    """Cox regression on the columns "design", "response" and "exit".

    It reads "entry", "copies" and "offset" if the data have them. With `weighting`, θ holds the
    propensity model and "beta", and a column "first" limits that model to each person's first row.
    """

    def score(beta: jax.Array, data: Any, weights: jax.Array) -> jax.Array:
        entry = slots_of(data["entry"]) if "entry" in data else None
        event, copies = data["response"], data.get("copies", 1.0)
        sets = RiskSets(weights, event, slots_of(data["exit"]), entry, copies, efron_terms, bands)
        return sets.score(data["design"], data["design"] @ beta + data.get("offset", 0.0))

    def zeros(data: Any, weights: jax.Array) -> jax.Array:
        return jnp.zeros(data["design"].shape[1])

    if weighting is None:
        return Equation(OfSample(score), zeros)
    spec, model = weighting, weighting.propensity
    assert model is not None

    def stack(theta: Any, data: Any, weights: jax.Array) -> dict[str, Any]:
        beta = score(theta["beta"], data, weights * inverse_probabilities(spec, theta, data))
        of_people = weights * data["first"] if "first" in data else weights
        return {**propensity_scores(spec, theta, data, of_people), "beta": beta}

    def with_known_weights(theta: Any, rows: AllRows) -> dict[str, Any]:
        known = inverse_probabilities(spec, lax.stop_gradient(theta), rows.data)
        return {"beta": score(theta["beta"], rows.data, rows.weights * known)}

    return Equation(
        OfSample(stack),
        lambda data, weights: {**model.start(data), "beta": zeros(data, weights)},
        efficient=with_known_weights,
    )
