"""A study of treatments that are given at several times."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxmest.causal.core.diagnostics import (
    IMPOSSIBLE,
    check_not_determined,
    infinite_estimates,
    least_probability,
)
from jaxmest.causal.core.nuisance import (
    Arm,
    ExternalModel,
    Features,
    Learning,
    Means,
    Nuisance,
    for_arm,
)
from jaxmest.causal.core.regressions import logit
from jaxmest.causal.core.sample import (
    Concern,
    Learned,
    Nuisances,
    Period,
    Regressions,
    Split,
    Step,
    StudyData,
)
from jaxmest.causal.core.spec import Stack
from jaxmest.causal.longitudinal.positivity import Positivity
from jaxmest.causal.longitudinal.sequential import SequentialRegressions
from jaxmest.data.sampling import Sampling
from jaxmest.equations.causal.longitudinal import (
    LEAST_PROBABILITY,
    LongitudinalSpec,
    StoredVisits,
    outcome_key,
)
from jaxmest.equations.causal.regimen_effects import (
    OutcomeRange,
    RegimenEffects,
    WorkingMSM,
    in_own_units,
)
from jaxmest.equations.causal.targeting import OUTCOME_RANGE, PREDICTION_BOUNDS
from jaxmest.equations.regression.families import GAUSSIAN, LOGISTIC
from jaxmest.errors import PositivityWarning, listed
from jaxmest.inference.solve.problem import SolvedProblem


class Decision(NamedTuple):
    """A treatment or a censoring at one time, and the features of its model."""

    role: str
    column: str
    is_one: np.ndarray
    features: Features

    @property
    def key(self) -> str:
        return f"{self.role} {self.column}"


class FollowUp(NamedTuple):
    """What became of everyone at one time, as in a `Period`."""

    at_risk: np.ndarray
    uncensored: np.ndarray
    event: np.ndarray | None = None
    competing: np.ndarray | None = None


def with_followers(
    follow_up: Sequence[FollowUp], treated: Sequence[np.ndarray], assigned: np.ndarray
) -> list[Period]:
    """Each time's period. `assigned` holds whether the regimens treat, by time, regimen and row."""
    follows, periods = np.ones(assigned.shape[1:], dtype=bool), []
    for seen, got, rule in zip(follow_up, treated, assigned, strict=True):
        follows = follows & seen.uncensored & (rule == got)
        periods.append(Period(**seen._asdict(), assigned=rule, follows=follows))
    return periods


def _was_treated(earlier: Sequence[Sequence[Decision]]) -> np.ndarray | np.bool_:
    """The latest of these times' treatments."""
    treatments = [x.is_one for time in earlier for x in time if x.role == "propensity"]
    return treatments[-1] if treatments else np.False_


@dataclass(frozen=True, kw_only=True)
class CohortSplit(Split):
    """A split with its report on positivity."""

    positivity: Positivity


@dataclass(frozen=True, kw_only=True)
class Cohort(StudyData):
    """The rows of a longitudinal analysis.

    Attributes:
        decisions: For each time, any treatment and then any censoring.
        y: The last outcome scaled to [0, 1] by `outcome_range`, and zero where it was not seen.
    """

    spec: LongitudinalSpec
    periods: Sequence[Period]
    decisions: Sequence[Sequence[Decision]]
    y: np.ndarray
    outcome_range: OutcomeRange
    stays_on: bool

    @classmethod
    def of(
        cls,
        periods: Sequence[Period],
        decisions: Sequence[Sequence[Decision]],
        outcomes: Sequence[Features],
        y: np.ndarray,
        sampling: Sampling,
        target: RegimenEffects,
        *,
        outcome_range: OutcomeRange = None,
        stays_on: bool = False,
        learning: Learning | None = None,
        **options: Any,
    ) -> Self:
        """A study from arrays. `options` are the other fields of `LongitudinalSpec`."""
        learning, weight, models = learning or Learning(), sampling.weight, {}
        arms: tuple[Arm, ...] = (None, *range(len(target.regimens)))
        for time, period in enumerate(periods):
            for decision in decisions[time]:
                rows = period.at_risk & (weight > 0)
                if stays_on and decision.role == "propensity":
                    rows &= ~_was_treated(decisions[:time])
                if decision.is_one[rows].any() and not decision.is_one[rows].all():
                    key, features = decision.key, decision.features
                    models[key] = Nuisance(key, decision.role, LOGISTIC, features, rows, arms)
        modelled = tuple(tuple(x.key for x in time if x.key in models) for time in decisions)
        if learning.is_used and options.get("propensity_bounds") is None:
            shares = [(x.follows @ weight).min() / (x.at_risk @ weight) for x in periods]
            options["propensity_bounds"] = (least_probability(min(shares)), 1.0)
        is_stacked = not learning.is_used and options.get("estimator") != "gcomp"
        spec = LongitudinalSpec(
            StoredVisits(modelled if is_stacked else ((),) * len(periods)),
            len(periods),
            tuple(models),
            target,
            is_scaled=outcome_range is not None,
            is_learned=learning.is_used,
            **options,
        )
        family = GAUSSIAN if spec.outcome_link == "identity" else LOGISTIC
        for time, features in enumerate([] if spec.estimator == "ipw" else outcomes):
            key, period = outcome_key(time), periods[time]
            rows, needed = (x & (weight > 0) for x in (period.uncensored, period.at_risk))
            models[key] = Nuisance(key, "outcome", family, features, rows, arms, needed)
        return cls(
            spec=spec,
            sampling=sampling,
            models=models,
            learning=learning,
            held=frozenset(models).difference(spec.regressions.values()),
            is_learned=learning.is_used,
            periods=periods,
            decisions=decisions,
            y=y,
            outcome_range=outcome_range,
            stays_on=stays_on,
        )

    def take(self, rows: np.ndarray, sampling: Sampling) -> Self:
        return replace(
            super().take(rows, sampling),
            periods=[period.take(rows) for period in self.periods],
            decisions=[[x._replace(is_one=x.is_one[rows]) for x in t] for t in self.decisions],
            y=self.y[rows],
        )

    def untargeted(self) -> "Cohort | None":
        if self.estimator != "tmle":
            return None
        spec = replace(self.spec, estimator="gcomp", read=StoredVisits(((),) * len(self.periods)))
        models = {key: model for key, model in self.models.items() if model.role == "outcome"}
        held = self.held.intersection(models)
        return replace(self, spec=spec, models=models, held=held, decisions=[[]] * spec.times)

    @property
    def regressions(self) -> Mapping[str, str]:
        return self.spec.regressions

    @property
    def strata(self) -> np.ndarray:
        follows = self.periods[-1].follows
        return np.where(follows.any(axis=0), follows.argmax(axis=0), -1)

    @property
    def constant(self) -> list[str]:
        """The treatments and censorings that took one value, and so have no model."""
        return [x.column for time in self.decisions for x in time if x.key not in self.models]

    def _probability(self, time: int, decision: Decision, means: Mapping[str, Means]) -> np.ndarray:
        """For each regimen, the chance of its treatment, or of staying uncensored."""
        period, is_treatment = self.periods[time], decision.role == "propensity"
        was_on = self.periods[time - 1].assigned & bool(self.stays_on and time and is_treatment)
        if decision.key in means:
            regimens = range(len(period.assigned))
            one = np.stack([for_arm(means[decision.key], at) for at in regimens]).clip(0, 1)
        else:
            is_open = period.at_risk & (self.sampling.weight > 0)
            if self.stays_on and is_treatment:
                is_open &= ~_was_treated(self.decisions[:time])
            one = np.full(period.assigned.shape, 1.0 * decision.is_one[is_open].all())
        one = np.where(was_on, 1.0, one)
        return np.where(period.at_risk, np.where(period.assigned & is_treatment, one, 1 - one), 1.0)

    def _factors(self, means: Mapping[str, Means]) -> np.ndarray:
        """By time, regimen and row: the chance of following and staying uncensored."""
        factors = np.ones((len(self.periods), *self.periods[0].assigned.shape))
        for time, decisions in enumerate(self.decisions):
            for decision in decisions:
                factors[time] *= self._probability(time, decision, means)
        return factors

    def _bounded(self, probability: np.ndarray) -> np.ndarray:
        low, high = self.spec.propensity_bounds or (0.0, 1.0)
        return np.clip(probability, max(low, LEAST_PROBABILITY), high)

    @property
    def _sequential(self) -> SequentialRegressions:
        return SequentialRegressions(self.spec, self.periods, self.y, self.sampling, self.jit)

    def learn(self, held: Mapping[str, ExternalModel], folds: np.ndarray | None) -> Learned:
        arrays = {"response": in_own_units(self.y, self.outcome_range)}
        means, regimens = {}, range(len(self.spec.target.regimens))
        for time, period in enumerate(self.periods):
            arrays |= {f"follows {time}": period.follows.T, f"uncensored {time}": period.uncensored}
            ends = {f"event {time}": period.event, f"competing {time}": period.competing}
            arrays |= {key: rows for key, rows in ends.items() if rows is not None}
            for key, is_one in ((x.key, x.is_one) for x in self.decisions[time]):
                if key in held:
                    means[key] = held[key].predict(1.0 * is_one, regimens, folds, is_chained=True)
                elif key in self.models:
                    arrays |= {f"{key} is one": is_one, f"{key} is open": self.models[key].rows}
        is_clipped = np.zeros(len(self.y), dtype=bool)
        if self.is_learned:
            factors = self._factors(means)
            probability = self._bounded(np.cumprod(factors, axis=0))
            is_clipped = self._sequential.learn(held, folds, probability, means)
            for time, period in enumerate(self.periods):
                # A follower's chance is the same under each regimen that they follow.
                arrays[f"probability {time}"] = np.where(period.follows, factors[time], 1).min(0)
                keys = enumerate(self.spec.outcome_keys(time))
                q = np.column_stack([for_arm(means[key], at) for at, key in keys])
                arrays[f"initial {time}"] = q if self.spec.outcome_link == "identity" else logit(q)
        start = {} if self.outcome_range is None else {OUTCOME_RANGE: self.outcome_range}
        return Learned(Stack(self.spec, arrays, start=start), means, is_clipped)

    def inspect(self, solved: SolvedProblem, nuisances: Nuisances) -> Split:
        spec, counts, regimens = self.spec, self.sampling.counts, self.spec.target.regimens
        means: dict[str, Means] = {
            x.key: {at: nuisances.mean(x.key, at) for at in range(len(regimens))}
            for time in self.decisions
            for x in time
            if x.key in self.models
        }
        raw = np.cumprod(self._factors(means), axis=0)
        probability = self._bounded(raw)
        concerns = list(self._limits(nuisances.diverging, means))
        positivity = Positivity.of(self.periods, raw, probability, regimens, self.sampling)
        if self.estimator != "gcomp":
            concerns += positivity.concerns(self.traits)
        steps = [] if self.estimator == "ipw" else self._sequential.steps(nuisances, probability)
        is_clipped = nuisances.learned.is_clipped
        if spec.is_targeted and spec.outcome_link == "identity":
            edge = logit(np.array(PREDICTION_BOUNDS[1])) - 1e-9
            is_clipped = np.any([x.period.at_risk & (abs(x.initial) > edge) for x in steps], (0, 1))
        is_bounded = np.array([x.follows for x in self.periods]) & (raw != probability)
        models = [self.models[outcome_key(time)] for time in range(len(steps))]
        msm = spec.target if isinstance(spec.target, WorkingMSM) else None
        return CohortSplit(
            solved=solved,
            predictions=lambda: self._predictions(probability, steps),
            regressions=lambda: Regressions(steps, models, self.y, self.outcome_range, msm),
            counts={
                "Followers' cumulative probabilities moved to their bounds": int(
                    is_bounded.sum(axis=(0, 1)) @ counts
                ),
                "Rows with a prediction clipped to the outcome's range": int(counts @ is_clipped),
            },
            concerns=concerns,
            positivity=positivity,
        )

    def _limits(
        self, diverging: Mapping[str, Sequence[str]], means: Mapping[str, Means]
    ) -> Iterator[Concern]:
        others, weight = dict(diverging), self.sampling.weight
        treatments: list[str] = []
        censorings: list[str] = []
        for time, decisions in enumerate(self.decisions):
            for decision in (x for x in decisions if x.key in diverging):
                terms = others.pop(decision.key)
                probability = self._probability(time, decision, means)
                if decision.role == "propensity" and not time:
                    is_settled = np.minimum(probability[0], 1 - probability[0]) < IMPOSSIBLE
                    check_not_determined(weight @ is_settled, terms)
                if decision.role == "propensity":
                    treatments += terms
                elif (probability[:, weight > 0] < IMPOSSIBLE).any():
                    censorings += terms
        if treatments:
            yield Concern(
                f"Positivity may fail: in the rows picked out by {listed(treatments)}, everyone "
                "got the same treatment, so the other one rests on extrapolation. If treatment "
                "never stops once it starts, pass stays_on=True.",
                PositivityWarning,
            )
        if censorings:
            yield Concern(
                f"Positivity may fail: in the rows picked out by {listed(censorings)}, everyone "
                "was censored, so their outcomes rest on extrapolation. Merge that category.",
                PositivityWarning,
            )
        names = [[key] if key.startswith("targeting") else x for key, x in others.items()]
        yield from infinite_estimates([name for group in names for name in group])

    def _predictions(self, probability: np.ndarray, steps: Sequence[Step]) -> pd.DataFrame:
        columns = {}
        for time, period in enumerate(self.periods):
            values = {
                "probability": probability[time],
                "weight": period.follows / probability[time],
            }
            if steps:
                values["outcome"] = in_own_units(steps[time].fitted, self.outcome_range)
            for quantity, array in values.items():
                for regimen, row in zip(self.spec.target.regimens, array, strict=True):
                    columns[quantity, regimen, time] = np.where(period.at_risk, row, np.nan)
        table = pd.DataFrame(columns, index=self.sampling.index)
        return table.rename_axis(columns=["quantity", "regimen", "time"]).sort_index(axis=1)
