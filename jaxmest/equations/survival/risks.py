"""The stacks for a treatment's effect on the risk of an event by some times.

Each estimator gives the risk that falls in each slot of time, for each arm. Risks by a time, and
restricted means, are weighted sums of those. AIPW is that of Ozenne, Scheike, Stærk and Gerds
(2020), with the order of its double integral changed so that no risk is taken from another.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmest.equations.base import Equation
from jaxmest.equations.causal.treatment import Cell, Difference, Effects, Ratio, level_label
from jaxmest.equations.causal.treatment_spec import Scores, TreatmentSpec
from jaxmest.equations.causal.working_models import Regression
from jaxmest.equations.sample import AllRows, OfSample
from jaxmest.equations.survival.hazards import (
    RiskSets,
    inverse_probabilities,
    propensity_scores,
    quotient,
    slots_of,
)

# Times that differ by no more than this share differ only by rounding.
SAME_TIME = 1e-12
# The size of one slab of rows × slots.
_SLAB_NUMBERS = 2**17
# No chance of surviving is taken to be smaller where it divides.
_NEARLY_ZERO = 1e-12
_MOST_HAZARD = -np.log(_NEARLY_ZERO)


def _earlier_total(steps: jax.Array) -> jax.Array:
    """For each slot along the last axis, the sum over those before it."""
    shifted = jnp.concatenate([jnp.zeros_like(steps[..., :1]), steps[..., :-1]], axis=-1)
    return lax.cumsum(shifted, steps.ndim - 1)


def _total_hazard(rates: jax.Array, baselines: jax.Array) -> jax.Array:
    """rates @ baselines, in a form that XLA fuses with its neighbours."""
    terms = [rate[:, None] * baseline for rate, baseline in zip(rates.T, baselines, strict=True)]
    return sum(terms[1:], terms[0])


def _product_limit(own: jax.Array, total: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The risk of one cause in each slot, and the chance of no event by its end."""
    staying = jnp.maximum(1 - total, _NEARLY_ZERO)
    before = jnp.exp(_earlier_total(jnp.log(staying)))
    return before * quotient(own, jnp.where(total > 1, total, 1)), before * staying


def _incidence(rates: jax.Array, hazards: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The same for some rows, from `rates` by row and cause and `hazards` by cause and slot."""
    if len(hazards) > 1:
        return _product_limit(rates[:, :1] * hazards[0], _total_hazard(rates, hazards))
    cumulative = lax.cumsum(jnp.concatenate([jnp.zeros(1), hazards[0]]))
    survival = jnp.exp(-rates * cumulative)
    return survival[:, :-1] - survival[:, 1:], survival[:, 1:]


def _in_slabs(total: Callable[..., jax.Array], slots: int, weights: Any, *columns: Any) -> Any:
    """The sum of `total(weights, *columns)` over slabs of rows. Only one slab's slots exist."""
    n = len(weights)
    count = math.ceil(n / max(_SLAB_NUMBERS // slots, 1))
    if count == 1:
        return total(weights, *columns)

    def slabs(x: jax.Array) -> jax.Array:
        padded = jnp.pad(x, [(0, -n % count)] + [(0, 0)] * (x.ndim - 1))  # with weights of zero
        return padded.reshape(count, -1, *x.shape[1:])

    arrays = [slabs(x) for x in (weights, *columns)]
    return lax.map(lambda slab: total(*slab), arrays).sum(axis=0)


class Hazards(NamedTuple):
    """Fitted hazards, each a row's rate times a slot's baseline.

    Attributes:
        rates: By arm, row and cause.
        baselines: By cause and slot.
        censoring_rates: By row and baseline, of which there is one, or one for each arm.
        is_tied: Whether several observations are censored in a slot.
    """

    rates: jax.Array
    baselines: jax.Array
    censoring_rates: Any = None
    censoring_baselines: Any = None
    is_tied: Any = None


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class SurvivalSpec(TreatmentSpec):
    """Everything that the Ψ of risks is built from.

    The "response" column is 0 for censoring, 1 for the event and 2, 3, ... for competing ones.

    Attributes:
        causes: The Cox model of each cause, the event's first.
        censoring: The Cox model of censoring. With None, each arm has a hazard of its own.
        slots: A bound on the number of slots up to the last time that is asked for.
        censoring_slots: A bound on how many of those have a censoring.
        efron_terms: As for `RiskSets`; zero if no times are tied.
    """

    causes: tuple[Regression, ...]
    censoring: Regression | None
    efron_terms: int
    times: tuple[float, ...] = ()
    restricted_mean: float | None = None
    slots: int = 0
    censoring_slots: int = 0

    def risk_name(self, arm: int, time: float) -> str:
        return f"{self.treatment.name('mu', Cell(arm))}[t={level_label(time)}]"

    @cached_property
    def effects(self) -> Effects:
        """The rows of a point treatment, but for odds ratios, renamed for each time."""
        treatment = self.treatment
        rows: list[str | Difference | Ratio] = []
        once = treatment.effects(with_ratios=True)
        stems = {x: x if treatment.labels is None else f"({x})" for x in once.labels}
        for time in self.times:
            named = {x: f"{stem}[t={level_label(time)}]" for x, stem in stems.items()}
            named |= {x: self.risk_name(arm, time) for arm, x in enumerate(once.means)}
            rows += [named[x] for x in once.means]
            rows += [Difference(*(named[x] for x in row)) for row in once.differences]
            rows += [
                Ratio(named[name], tuple((named[x], power) for x, power in powers))
                for name, powers, of_odds in once.ratios
                if not of_odds
            ]
        if self.restricted_mean is not None:
            rows += [treatment.name("rmst", cell) for cell in treatment.cells]
            for first, second, _ in treatment.comparisons():
                a, b = treatment.name("rmst", first), treatment.name("rmst", second)
                rows.append(
                    Difference(f"{a} - {b}" if treatment.labels else "rmst_difference", a, b)
                )
        return Effects(tuple(rows))

    def _event_sets(self, data: Any, weights: jax.Array, cause: int) -> RiskSets:
        # Efron's hazard suits exp(−hazard), and Breslow's suits a product limit.
        terms = self.efron_terms if len(self.causes) == 1 else 0
        event, copies = (data["response"] == cause).astype(float), data.get("copies", 1.0)
        return RiskSets(weights, event, slots_of(data["exit"]), None, copies, terms)

    def _censoring_sets(self, data: Any, weights: jax.Array) -> RiskSets:
        """An event comes before a censoring at the same time, and so is not at risk of it.

        At the last time everyone is censored, whatever their covariates. That is the end of the
        study, and a Cox model that took it for chance would shrink towards no effect.
        """
        sets = self._event_sets(data, weights, 0)
        last = sets.exit - (data["response"] > 0)
        event = sets.event * (sets.exit < sets.exit.max())
        return replace(sets, event=event, exit=last, efron_terms=self.efron_terms)

    def _cox_scores(self, theta: Any, data: Any, weights: jax.Array) -> Scores:
        fitted = [(x, self._event_sets(data, weights, at + 1)) for at, x in enumerate(self.causes)]
        if self.censoring is not None:
            fitted.append((self.censoring, self._censoring_sets(data, weights)))
        return {
            model.name: sets.score(jax.vmap(model.design)(data), _predictor(model, theta, data))
            for model, sets in fitted
        }

    def _received(self, data: Any) -> jax.Array:
        return jax.vmap(lambda obs: jnp.stack(self.treatment.received(obs)))(data)

    def hazards(self, theta: Any, data: Any, weights: jax.Array) -> Hazards:
        rates, baselines = [], []
        for code, model in enumerate(self.causes, start=1):
            sets, observed = self._event_sets(data, weights, code), _predictor(model, theta, data)
            rate = sets.relative_hazards(observed)
            baselines.append(sets.baseline(rate(observed)).hazard[: self.slots])
            by_arm = [_predictor(model, theta, data, arm) for arm in self.treatment.arms]
            rates.append(rate(jnp.stack(by_arm)))
        of_events = jnp.stack(rates, axis=-1), jnp.stack(baselines)
        if self.estimator != "aipw":
            return Hazards(*of_events)
        sets = self._censoring_sets(data, weights)
        if self.censoring is None:
            own = self._received(data)
            found = [replace(sets, weights=weights * in_arm).baseline() for in_arm in own.T]
        else:
            predictor = _predictor(self.censoring, theta, data)
            # A row that a resample lacks may be so sure of censoring that 1/G would overflow.
            own = (sets.relative_hazards(predictor)(predictor) * (weights > 0))[:, None]
            found = [sets.baseline(own[:, 0])]
        censoring = jnp.stack([x.hazard[: self.slots] for x in found])
        is_tied = sets.event_counts[: self.slots] > 1 if self.efron_terms else None
        return Hazards(*of_events, own, censoring, is_tied)

    def _event_values(self, data: Any) -> jax.Array:
        """By slot and target, what an event in the slot adds: one, or the time that it costs."""
        time = jnp.zeros(len(data["time"]) + 1).at[slots_of(data["exit"])].max(data["time"])
        time = time[: self.slots, None]
        values = [(time <= np.array(self.times) * (1 + SAME_TIME)).astype(float)]
        if self.restricted_mean is not None:
            values.append(jnp.maximum(self.restricted_mean - time, 0))
        return jnp.concatenate(values, axis=1)

    def _weighted(self, theta: Any, data: Any, weights: jax.Array) -> jax.Array:
        """Aalen and Johansen's estimator in each arm, which for one cause is Kaplan and Meier's."""
        weights = weights * inverse_probabilities(self, theta, data)
        risks = []
        for in_arm in self._received(data).T:
            own = self._event_sets(data, weights * in_arm, 1)
            every = replace(own, event=(data["response"] > 0).astype(float))
            hazards = (x.baseline().hazard[: self.slots] for x in (own, every))
            risks.append(_product_limit(*hazards)[0] @ self._event_values(data))
        return jnp.stack(risks)

    @property
    def _has_closed_form(self) -> bool:
        """Whether a row's risk by a time needs only the cumulative hazard by then."""
        return len(self.causes) == 1 and self.restricted_mean is None

    def _standardized(self, hazards: Hazards, data: Any, weights: jax.Array) -> jax.Array:
        values = self._event_values(data)
        if self._has_closed_form:
            return weights @ -jnp.expm1(-hazards.rates * (hazards.baselines @ values))

        def total(weights: jax.Array, rates: jax.Array) -> jax.Array:
            return weights @ _incidence(rates, hazards.baselines)[0] @ values

        return jnp.stack([_in_slabs(total, self.slots, weights, x) for x in hazards.rates])

    def _censoring(self, hazards: Hazards, slot: jax.Array) -> Callable[..., tuple[Any, Any]]:
        """From some rows: dM/G in these slots, and 1/G on leaving. G is the chance of staying."""
        baselines = hazards.censoring_baselines[:, slot]
        so_far = _earlier_total(hazards.censoring_baselines)
        before = so_far[:, slot]
        is_tied = None if hazards.is_tied is None else hazards.is_tied[slot]

        def of_rows(rates: jax.Array, exit: jax.Array, cause: jax.Array) -> tuple[Any, Any]:
            is_censored = (slot == exit[:, None]) & (cause[:, None] == 0)
            at_risk = (slot < exit[:, None]) | is_censored
            hazard = jnp.where(at_risk, _total_hazard(rates, baselines), 0)
            if len(self.causes) == 1:
                inverse = jnp.exp(jnp.where(at_risk, _total_hazard(rates, before), 0))
                last = jnp.exp((rates * so_far.T[jnp.minimum(exit, self.slots - 1)]).sum(axis=1))
            else:
                # A product limit, but for a step so large that it might pass zero.
                is_small = hazard < 0.5 if is_tied is None else (hazard < 0.5) & ~is_tied
                step = jnp.where(is_small, -jnp.log1p(-jnp.where(is_small, hazard, 0)), hazard)
                inverse, last = jnp.exp(_earlier_total(step)), jnp.exp(step.sum(axis=1))
            martingale = is_censored - hazard
            if is_tied is not None:
                # Where many leave at once, only the discrete form keeps the double robustness.
                discrete = jnp.where(is_censored, 1, -jnp.expm1(hazard))
                martingale = jnp.where(is_tied, discrete, martingale)
            return martingale * inverse, last

        return of_rows

    def _augmentation(self, hazards: Hazards, data: Any, weights: jax.Array) -> jax.Array:
        """Each arm's weighted mean outcome, made up for censoring, less its prediction."""
        values, slot = self._event_values(data), jnp.arange(self.slots)
        if self._has_closed_form:
            # Only the slots where someone is censored matter. Slot 0 pads them, and is empty.
            counts = self._censoring_sets(data, weights).event_counts[: self.slots]
            (slot,) = jnp.nonzero(counts, size=self.censoring_slots)
        censoring, by_slot = self._censoring(hazards, slot), values[slot]
        cumulative, by_time = lax.cumsum(hazards.baselines[0])[slot], hazards.baselines @ values

        def total(
            weights: jax.Array,
            rates: jax.Array,
            censoring_rates: jax.Array,
            exit: jax.Array,
            cause: jax.Array,
        ) -> jax.Array:
            martingale, last = censoring(censoring_rates, exit, cause)
            is_case = (cause == 1) & (exit < self.slots)
            seen = (is_case * last)[:, None] * values[jnp.minimum(exit, self.slots - 1)]
            if self._has_closed_form:
                scaled = martingale * jnp.exp(jnp.minimum(rates * cumulative, _MOST_HAZARD))
                staying = jnp.exp(-rates * by_time)
                rest = martingale @ by_slot - staying * (scaled @ by_slot - 1) - 1
            else:
                risk, survival = _incidence(rates, hazards.baselines)
                carried = _earlier_total(martingale / jnp.maximum(survival, _NEARLY_ZERO))
                rest = (risk * (carried - 1)) @ values
            return weights.T @ (seen + rest)

        received = self._received(data)
        own = (received.T[..., None] * hazards.rates).sum(axis=0)
        columns = own, hazards.censoring_rates, slots_of(data["exit"]), data["response"]
        return _in_slabs(total, len(slot), weights[:, None] * received, *columns)

    def _means(self, theta: Any, rows: AllRows, *, known_models: bool = False) -> Scores:
        data, weights = rows.data, rows.weights
        models, fitted_on = theta, weights
        if known_models:
            models, fitted_on = lax.stop_gradient((theta, weights))
        if self.estimator == "ipw":
            estimates = self._weighted(models, data, weights)
        else:
            hazards = self.hazards(models, data, fitted_on)
            estimates = self._standardized(hazards, data, weights)
        if self.estimator == "aipw":
            inverse = inverse_probabilities(self, models, data)
            estimates += self._augmentation(hazards, data, weights * inverse)
        if self.restricted_mean is not None:
            risks, time_lost = estimates[:, :-1], estimates[:, -1:]
            estimates = jnp.concatenate([risks, self.restricted_mean - time_lost], axis=1)
        values = jnp.unstack(estimates.T.ravel())
        return {name: x - theta[name] for name, x in zip(self.effects.means, values, strict=True)}

    def psi(self, theta: Any, data: Any, weights: jax.Array) -> Scores:
        return {
            **propensity_scores(self, theta, data, weights),
            **self._cox_scores(theta, data, weights),
            **self._means(theta, AllRows(data, weights)),
            **self.effects.contrast_scores(theta),
        }

    def efficient(self, theta: Any, obs: AllRows) -> Scores:
        """The influence function with every working model known, baseline hazards too."""
        return self._means(theta, obs, known_models=True)

    def equation(self) -> Equation:
        def start(data: Any, weights: jax.Array) -> dict[str, Any]:
            theta: dict[str, Any] = {}
            for model in (self.propensity, *self.causes, self.censoring):
                if model is not None:
                    theta |= model.start(data)
            return theta | dict.fromkeys(self.effects.names, np.zeros(()))

        efficient = None if self.propensity is None else self.efficient
        return Equation(OfSample(self.psi), start, efficient=efficient)


def _predictor(model: Regression, theta: Any, data: Any, arm: int | None = None) -> jax.Array:
    return jax.vmap(lambda obs: model.predictor(theta, obs, arm))(data)
