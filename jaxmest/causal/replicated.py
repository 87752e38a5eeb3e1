"""A sample whose rows are several replicates end to end, as a batch for the engine.

The stack, the designs and the diagnostics are the pipeline's own. What is here finds the replicates
that a reader, given only their rows, would have read in another way or refused.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from jaxmest.causal.cohort import Cohort
from jaxmest.causal.diagnostics import RARE
from jaxmest.causal.nuisance import Arm, Block, Nuisance
from jaxmest.causal.point import PointSample
from jaxmest.causal.regressions import predicted_mean
from jaxmest.causal.sample import Nuisances, Sample
from jaxmest.data.model_matrix import Matrix
from jaxmest.data.sampling import Sampling
from jaxmest.equations.causal.predicted import RegressionSpec
from jaxmest.equations.causal.regimen_effects import in_own_units
from jaxmest.equations.causal.treatment import Effects
from jaxmest.equations.causal.working_models import under
from jaxmest.equations.regression.families import GAUSSIAN, LOGISTIC
from jaxmest.errors import JaxmestError
from jaxmest.inference.problem import SolvedProblem
from jaxmest.simulation.batches import (
    Batch,
    Reading,
    Solved,
    by_replicate,
    has_full_rank,
    is_far_from_separation,
    is_remnant,
    may_count_trials,
)
from jaxmest.simulation.intervals import wald
from jaxmest.simulation.study import Record
from jaxmest.simulation.tally import table_record

# With fewer rows in an arm or a subgroup, the reader may refuse the data.
_FEW_ROWS = 3
# A ratio of risks that are nearer than this to 0 or 1 may be undefined, or lose its digits.
_NEAR_EDGE = 1e-4


def effect_values(effects: Effects, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every row of a summary from those that are in θ, and its derivative with respect to them.

    `values` is replicates × `effects.names`.
    """
    names = effects.names
    identity = np.broadcast_to(np.eye(len(names))[:, None], (len(names), *values.shape))
    rows = dict(zip(names, zip(values.T, identity, strict=True), strict=True))
    for ratio in effects.ratios:
        value, slope = np.ones(len(values)), np.zeros(values.shape)
        for name, power in ratio.powers:
            risk = rows[name][0]
            value *= (risk / (1 - risk) if ratio.of_odds else risk) ** power
            slope[:, names.index(name)] += power * (1 / risk + ratio.of_odds / (1 - risk))
        rows[ratio.name] = value, value[:, None] * slope
    found, slopes = zip(*(rows[label] for label in effects.labels), strict=True)
    return np.stack(found, axis=1), np.stack(slopes, axis=1)


def _effects_record(effects: Effects, solved: Solved) -> tuple[Record, np.ndarray]:
    """The rows of each replicate's summary, and whether all of them have a sound variance."""
    outcome, at = solved.outcome, [solved.traced.names.index(name) for name in effects.names]
    estimate, slopes = effect_values(effects, outcome.theta[:, at])

    def variances(vcov: np.ndarray) -> np.ndarray:
        return (slopes @ vcov[:, at][:, :, at] * slopes).sum(axis=2)

    se, efficient = np.sqrt(variances(outcome.vcov)), outcome.efficient_variances
    se_influence = se * np.nan if efficient is None else np.sqrt(variances(efficient))
    risks = [at[effects.names.index(name)] for x in effects.ratios for name, _ in x.powers]
    stands = (se > 0).all(axis=1) & ~outcome.is_empty[:, at].any(axis=1)
    stands &= (abs(outcome.theta[:, risks] - 0.5) < 0.5 - _NEAR_EDGE).all(axis=1)
    if solved.row_vcov is not None:
        stands &= ~is_remnant(se**2, variances(solved.row_vcov))
    is_ratio = ~np.isin(effects.labels, effects.names)
    intervals = wald(estimate, se, is_ratio)
    return table_record(effects.labels, estimate, se, se_influence, intervals), stands


class _Designs:
    """A model's matrices for all the replicates, on columns that are orthonormal over them all.

    Attributes:
        observed: The design as it is fitted, which has each row under the arm that it received.
        rows: Replicates × whether each row is fitted on.
    """

    def __init__(
        self, model: Nuisance, sampling: Sampling, count: int, arms: np.ndarray | None
    ) -> None:
        block = Block(model, sampling)
        block.columns.report(model.key)
        self.model, self.columns, self.arrays = model, block.columns, block.arrays
        self._count, self.rows = count, by_replicate(model.rows, count)
        self.observed = self._observed(arms)

    def matrix(self, arm: Arm) -> Matrix:
        """Replicates × rows × columns."""
        key, arm = self.model.key, arm if self.model.features.varies else None
        parts = self.arrays[under(key, arm)], self.arrays.get(under(f"{key} offset", arm))
        return Matrix(*(x if x is None else by_replicate(x, self._count) for x in parts))  # type: ignore[arg-type]

    def _observed(self, arms: np.ndarray | None) -> np.ndarray:
        if None in self.model.wanted:
            return self.matrix(None).values
        assert arms is not None
        design, own = self.matrix(0).values, by_replicate(arms, self._count)[..., None]
        for arm in self.model.wanted[1:]:
            design = np.where(own == arm, self.matrix(arm).values, design)
        return design

    def whitening(self, at: int) -> np.ndarray:
        fitted_on = self.observed[at][self.rows[at]]
        return np.linalg.inv(np.linalg.cholesky(fitted_on.T @ fitted_on / len(fitted_on))).T

    def predictor(self, arm: Arm, positions: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Some replicates × rows × linear predictors, without any offset."""
        every = np.zeros((self._count, *coefficients.shape[1:]))
        every[positions] = coefficients
        values = self.matrix(arm).values
        return (values @ every.reshape(self._count, -1, values.shape[2]).mT)[positions]


class _OwnBlock:
    """One replicate's part of a model's designs, with what `Sample.inspect` reads of a `Block`."""

    def __init__(self, designs: _Designs, at: int) -> None:
        self._designs, self._at = designs, at

    def _shared(self, arm: Arm) -> Matrix:
        return self._designs.matrix(arm).take(cast(np.ndarray, self._at))

    @cached_property
    def matrices(self) -> dict[Arm, Matrix]:
        """On columns that are orthonormal over this replicate's own rows."""
        model, to_own = self._designs.model, self._designs.whitening(self._at)
        shared = {arm: self._shared(arm) for arm in model.wanted}
        return {arm: x._replace(values=x.values @ to_own) for arm, x in shared.items()}

    def mean(self, coefficients: np.ndarray, arm: Arm) -> np.ndarray:
        return predicted_mean(self._designs.model.family, self._shared(arm), coefficients)


def _outcome_ranges(y: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each replicate's least and greatest outcome, and whether a reader would treat it as all's."""
    low, high = (
        y.min(axis=1, where=rows, initial=np.inf),
        y.max(axis=1, where=rows, initial=-np.inf),
    )
    has_between = (rows & (y > low[:, None]) & (y < high[:, None])).any(axis=1)
    is_whole = (low == low.min()) & (high == high.max())
    is_two_valued = not (rows & (y > low.min()) & (y < high.max())).any()
    return low, high, is_whole if is_two_valued else has_between


class Replicated:
    """What a batch asks of either shape of data."""

    def __init__(self, sample: Sample, count: int) -> None:
        self.sample, self.count = sample, count
        self.n = len(sample.sampling.weight) // count
        self.designs = {
            k: _Designs(x, sample.sampling, count, self._arms) for k, x in sample.models.items()
        }
        self.learned = sample.learn({}, None)

    def split(self, array: np.ndarray) -> np.ndarray:
        return by_replicate(array, self.count)

    def reading(self, is_served: np.ndarray | bool = True) -> Reading:
        sample, stack = self.sample, self.learned.stack
        arrays, is_served = dict(stack.arrays), is_served & self._is_read_alike()
        for designs in self.designs.values():
            arrays |= designs.arrays
            is_served &= has_full_rank(designs.observed, designs.rows, designs.columns)
        if stack.start:
            # The equation's own start takes the outcome's range, and knows of no weights.
            is_served &= self.split(sample.sampling.weight > 0).all(axis=1)
        batch = Batch.of(stack.spec, arrays, sample.sampling, self.count)
        return Reading([batch, *self._other_batches()], is_served, self._report)

    @property
    def _arms(self) -> np.ndarray | None:
        return None

    def _is_read_alike(self) -> np.ndarray:
        raise NotImplementedError

    def _other_batches(self) -> list[Batch]:
        return []

    def _may_concern(self, positions: np.ndarray, predictors: Mapping[str, Any]) -> np.ndarray:
        """The replicates that the diagnostics must look at."""
        return np.ones(len(positions), dtype=bool)

    @cached_property
    def _undescribed(self) -> Sample:
        """The sample without the columns that only a warning needs, which are slow to cut."""
        models = {
            key: replace(model, features=replace(model.features, covariates=None))
            for key, model in self.sample.models.items()
        }
        return replace(self.sample, models=models)

    def _own_sample(self, at: int) -> Sample:
        rows, whole = slice(at * self.n, (at + 1) * self.n), self.sample.sampling
        weight = whole.weight[rows]
        clusters = tuple(codes[rows] for codes in whole.clusters)
        return self._undescribed.take(
            cast(np.ndarray, rows), Sampling(weight / weight.sum(), None, clusters)
        )

    def _has_concerns(self, at: int, theta: Mapping[str, Any]) -> bool:
        sample = self._own_sample(at)
        blocks = {key: _OwnBlock(self.designs[x], at) for key, x in sample.regressions.items()}
        nuisances = Nuisances(sample.learn({}, None), cast(Any, blocks), theta, {})
        try:
            # A split needs its solved problem only for tables, which are not asked for.
            return bool(sample.inspect(cast(SolvedProblem, None), nuisances).concerns)
        except JaxmestError:
            return True

    def _report(self, positions: np.ndarray, found: Sequence[Solved]) -> tuple[Record, np.ndarray]:
        record, stands = _effects_record(self.sample.spec.effects, found[0])
        theta, predictors = found[0].theta, {}
        for key, model in self.sample.regressions.items():
            designs = self.designs[model]
            if (family := designs.model.family) is not GAUSSIAN:
                for arm in designs.model.wanted:
                    predictors[key] = designs.predictor(arm, positions, theta[key])
                    stands &= is_far_from_separation(family, predictors[key])
        for at in np.flatnonzero(stands & self._may_concern(positions, predictors)):
            own = {key: values[at] for key, values in theta.items()}
            stands[at] = not self._has_concerns(positions[at], own)
        return record, stands


class ReplicatedPoint(Replicated):
    """Replicates of a study of one treatment."""

    sample: PointSample

    @property
    def _arms(self) -> np.ndarray:
        return self.sample.arm

    def _is_read_alike(self) -> np.ndarray:
        sample, treatment = self.sample, self.sample.treatment
        counted, y = self.split(sample.is_counted), self.split(sample.y)
        is_alike = _outcome_ranges(y, counted)[2]
        for cell in treatment.cells:
            rows: Any = sample.rows_of(cell)
            if treatment.is_dose:
                rows = (
                    np.ones_like(rows)
                    if cell.subgroup is None
                    else sample.subgroup == cell.subgroup
                )
            is_alike &= (self.split(rows) & counted).sum(axis=1) >= _FEW_ROWS
        if sample.spec.observed is not None:
            is_alike &= np.isnan(y).any(axis=1)
        if sample.spec.family is LOGISTIC and sample.spec.levels is None:
            is_alike &= ~may_count_trials(sample.y, sample.sampling, self.count)
        return is_alike

    def spans(self, doses: Sequence[float]) -> np.ndarray:
        """Whether the doses lie within each replicate's own."""
        given, has_weight = self.split(self.sample.arm), self.split(self.sample.sampling.weight > 0)
        low, high, _ = _outcome_ranges(given, has_weight)
        return (low <= min(doses)) & (max(doses) <= high)

    def _may_concern(self, positions: np.ndarray, predictors: Mapping[str, Any]) -> np.ndarray:
        sample, spec = self.sample, self.sample.spec
        needs_look = np.ones(len(positions), dtype=bool)
        if spec.estimator == "wr_aipw" or spec.observed is not None:
            return needs_look
        if spec.propensity is None or spec.propensity_bounds is not None:
            return ~needs_look
        if len(spec.treatment.values) > 2:
            return needs_look
        # Only the extremes of a propensity can be rare.
        if "propensity" in predictors:
            log_odds = predictors["propensity"]
            ends = np.concatenate([log_odds.min(axis=1), log_odds.max(axis=1)])
            probabilities = predicted_mean(
                sample.models["propensity"].family, Matrix(ends), np.ones(1)
            )
            low, high = probabilities.reshape(2, -1)
        else:
            known = self.split(sample.known["propensity"][None])[positions]
            low, high = known.min(axis=1), known.max(axis=1)
        weight, is_treated = (
            self.split(x) for x in (sample.sampling.weight, sample.arm == spec.treatment.treated)
        )
        share = (weight.sum(axis=1, where=is_treated) / weight.sum(axis=1))[positions]
        return np.minimum(low / share, (1 - high) / (1 - share)) < 1.001 * RARE


class ReplicatedCohort(Replicated):
    """Replicates of a longitudinal study."""

    sample: Cohort

    def _is_read_alike(self) -> np.ndarray:
        sample = self.sample
        has_weight = sample.sampling.weight > 0
        y = self.split(in_own_units(sample.y, sample.outcome_range))
        is_alike = np.ones(self.count, dtype=bool)
        if all(period.event is None for period in sample.periods):
            seen = self.split(sample.periods[-1].uncensored & has_weight)
            self._low, self._high, is_alike = _outcome_ranges(y, seen)
            is_unit = (self._low == 0) & (self._high == 1)
            is_alike &= is_unit == (sample.outcome_range is None)
        for period in sample.periods:
            is_alike &= np.all(self.split((period.follows & has_weight).T).any(axis=1), axis=1)
        for decision in (x for time in sample.decisions for x in time if x.key in sample.models):
            rows = sample.models[decision.key].rows
            for value in (decision.is_one, ~decision.is_one):
                is_alike &= self.split(rows & value).any(axis=1)
        return is_alike

    def _other_batches(self) -> list[Batch]:
        """G-computation fits the treatments' models only to report on positivity."""
        sample = self.sample
        return [
            Batch(
                RegressionSpec(LOGISTIC),
                {"design": self.designs[x.key].observed, "response": self.split(x.is_one)},
                self.split(sample.sampling.weight * sample.models[x.key].rows),
                [],
            )
            for time in sample.decisions
            for x in time
            if x.key in sample.held
        ]

    def _may_concern(self, positions: np.ndarray, predictors: Mapping[str, Any]) -> np.ndarray:
        return np.full(len(positions), self.sample.estimator != "gcomp")

    def _own_sample(self, at: int) -> Cohort:
        own = cast(Cohort, super()._own_sample(at))
        if own.outcome_range is None:
            return own
        low, high = float(self._low[at]), float(self._high[at])
        y = (in_own_units(own.y, own.outcome_range) - low) / (high - low)
        return replace(own, y=y * own.periods[-1].uncensored, outcome_range=(low, high))
