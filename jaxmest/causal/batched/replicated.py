"""A sample whose rows are several replicates end to end, as a batch for the engine.

The stack, the designs and the diagnostics are the pipeline's own. What is here finds the replicates
that a reader, given only their rows, would have read in another way or refused.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from jaxmest.causal.core.diagnostics import RARE, TOLERATED_SHARE
from jaxmest.causal.core.nuisance import Arm, Nuisance, StackedModel, for_arm
from jaxmest.causal.core.ratios import RatioFunctions
from jaxmest.causal.core.regressions import mean_of, predicted_mean
from jaxmest.causal.core.sample import Concern, Nuisances, StudyData
from jaxmest.causal.longitudinal.cohort import Cohort
from jaxmest.causal.point.reader import FEWEST_IN_A_CELL, cell_counts
from jaxmest.causal.point.sample import PointStudy
from jaxmest.data.design.large import LargeDesign
from jaxmest.data.design.replicated import cross_products, has_full_rank, predictors
from jaxmest.data.formula.design_columns import Columns
from jaxmest.data.formula.model_matrix import Matrix
from jaxmest.data.sampling import Sampling
from jaxmest.equations.causal.assumed_contrasts import assumed_contrasts
from jaxmest.equations.causal.predicted import RegressionSpec
from jaxmest.equations.causal.regimen_effects import in_own_units
from jaxmest.equations.causal.treatment import Effects
from jaxmest.equations.causal.working_models import under
from jaxmest.equations.regression.families import GAUSSIAN, LOGISTIC
from jaxmest.errors import JaxmestError
from jaxmest.inference.solve.problem import SolvedProblem
from jaxmest.inference.variance.batch_support import delta_variances
from jaxmest.simulation.batches import (
    Batch,
    Reading,
    Solved,
    by_replicate,
    is_far_from_separation,
    may_count_trials,
)
from jaxmest.simulation.intervals import wald
from jaxmest.simulation.study import Record
from jaxmest.simulation.tally import table_record


def _effects_record(effects: Effects, solved: Solved) -> Record:
    """The rows of each replicate's summary."""
    outcome, at = solved.outcome, [solved.traced.names.index(name) for name in effects.names]
    found = RatioFunctions(effects.ratios, effects.names).linearized(outcome.theta[:, at])
    names = [*effects.names, *(ratio.name for ratio in effects.ratios)]
    values, slopes = (x[:, list(map(names.index, effects.labels))] for x in found)
    is_ratio = ~np.isin(effects.labels, effects.names)
    estimate = np.where(is_ratio, np.exp(values), values)
    slopes *= np.where(is_ratio, estimate, 1)[..., None]
    se, se_influence = (
        values * np.nan if x is None else np.sqrt(delta_variances(slopes, x[:, at][:, :, at]))
        for x in (outcome.vcov, outcome.efficient_variances)
    )
    return table_record(effects.labels, estimate, se, se_influence, wald(estimate, se, is_ratio))


class _SharedModel(StackedModel):
    """A model of all the replicates, on columns that are orthonormal over them all.

    Attributes:
        rows: Replicates × whether each row is fitted on.
    """

    def __init__(self, model: Nuisance, sampling: Sampling, count: int) -> None:
        self.rows = by_replicate(model.rows, count)
        super().__init__(model, sampling)
        self.columns.report(model.key)

    @cached_property
    def _products(self) -> np.ndarray:
        return cross_products(self.observed, self.rows)

    def _gram(self) -> np.ndarray:
        return self._products.sum(axis=0)

    @property
    def has_full_rank(self) -> np.ndarray:
        transform = self.columns.full_transform
        return has_full_rank(transform.T @ self._products @ transform, self.rows, self.columns)

    def on_basis(self, design: Columns) -> LargeDesign:
        # The designs of one small fit are never packed.
        return LargeDesign(design, replace(self.columns, within=None))

    @property
    def batch_arrays(self) -> dict[str, np.ndarray | LargeDesign]:
        key = self.model.key
        return {under(key, arm): self.on_basis(x) for arm, x in self.designs.items()} | self.offsets

    def predictors(self, arm: Arm, positions: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Some replicates × linear predictors × rows, without any offset."""
        transform, count = self.columns.full_transform, len(self.rows)
        every = np.zeros((count, *coefficients.shape[1:]))
        every[positions] = coefficients
        slopes = every.reshape(count, -1, transform.shape[1]) @ transform.T
        return predictors(self.designs[arm], slopes)[positions]


class _ReplicateModel:
    """One replicate's part of a shared model, with what `StudyData.inspect` reads of it."""

    def __init__(self, shared: _SharedModel, at: int) -> None:
        n = shared.rows.shape[1]
        self._shared, self._at, self._rows = shared, at, slice(at * n, (at + 1) * n)

    @property
    def designs(self) -> dict[Arm, Columns]:
        return {arm: x.take(self._rows) for arm, x in self._shared.designs.items()}

    def _matrix(self, design: Columns) -> Matrix:
        own = design.take(self._rows)
        return Matrix(own.product(self._shared.columns.full_transform), own.offset)

    @cached_property
    def matrices(self) -> dict[Arm, Matrix]:
        """On columns that are orthonormal over this replicate's own rows."""
        fitted_on = self._matrix(self._shared.observed).values[self._shared.rows[self._at]]
        to_own = np.linalg.inv(np.linalg.cholesky(fitted_on.T @ fitted_on / len(fitted_on))).T
        shared = {arm: self._matrix(x) for arm, x in self._shared.designs.items()}
        return {arm: x._replace(values=x.values @ to_own) for arm, x in shared.items()}

    def mean(self, coefficients: np.ndarray, arm: Arm) -> np.ndarray:
        matrix = self._matrix(for_arm(self._shared.designs, arm))
        return predicted_mean(self._shared.model.family, matrix, coefficients)


def _outcome_ranges(y: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each replicate's outcome range, and whether alone it would be read as the batch is."""
    low, high = (
        y.min(axis=1, where=rows, initial=np.inf),
        y.max(axis=1, where=rows, initial=-np.inf),
    )
    has_between = (rows & (y > low[:, None]) & (y < high[:, None])).any(axis=1)
    is_whole = (low == low.min()) & (high == high.max())
    is_two_valued = not (rows & (y > low.min()) & (y < high.max())).any()
    return low, high, is_whole if is_two_valued else has_between


class Replicated:
    """Many replicates of one study, end to end, for a point or a longitudinal treatment."""

    def __init__(self, sample: StudyData, count: int) -> None:
        self.sample, self.count = sample, count
        self.n = len(sample.sampling.weight) // count
        self.blocks = {k: _SharedModel(x, sample.sampling, count) for k, x in sample.models.items()}
        self.learned = sample.learn({}, None)

    def split(self, array: np.ndarray) -> np.ndarray:
        return by_replicate(array, self.count)

    def reading(self, is_batchable: np.ndarray | bool = True) -> Reading:
        sample, stack = self.sample, self.learned.stack
        arrays, is_batchable = dict(stack.arrays), is_batchable & self._is_read_alike()
        for key, block in self.blocks.items():
            arrays |= {} if key in sample.held else block.batch_arrays
            is_batchable &= block.has_full_rank
        if stack.start:
            # The equation's starting value uses the outcome's range over all rows, so a replicate
            # with a row of zero weight is fitted alone.
            is_batchable &= self.split(sample.sampling.weight > 0).all(axis=1)
        batch = Batch.of(stack.spec, arrays, sample.sampling, self.count)
        batch = batch._replace(results=sample.spec.effects.names)
        return Reading([batch, *self._other_batches()], is_batchable, self._report)

    def _is_read_alike(self) -> np.ndarray:
        raise NotImplementedError

    def _other_batches(self) -> list[Batch]:
        return []

    def _needs_diagnostics(
        self, positions: np.ndarray, linear: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """Which replicates may warn, judged from their `linear` predictors."""
        return np.ones(len(positions), dtype=bool)

    def _replicate_study(self, at: int) -> StudyData:
        rows, whole = slice(at * self.n, (at + 1) * self.n), self.sample.sampling
        weight = whole.weight[rows]
        clusters = tuple(codes[rows] for codes in whole.clusters)
        return self.sample.take(
            cast(np.ndarray, rows), Sampling(weight / weight.sum(), None, clusters)
        )

    def _concerns(self, at: int, theta: Mapping[str, Any]) -> Sequence[Concern] | None:
        """What one replicate's fit warns of, or None if it would be refused."""
        sample = self._replicate_study(at)
        blocks = {key: _ReplicateModel(self.blocks[x], at) for key, x in sample.regressions.items()}
        nuisances = Nuisances(sample.learn({}, None), cast(Any, blocks), theta, {})
        try:
            # A split needs its solved problem only for tables, which are not asked for.
            return sample.inspect(cast(SolvedProblem, None), nuisances).concerns
        except JaxmestError:
            return None

    def _report(self, positions: np.ndarray, found: Sequence[Solved]) -> tuple[Record, np.ndarray]:
        record = _effects_record(self.sample.spec.effects, found[0])
        matches_single_fit = np.asarray((record.se > 0).all(axis=1))
        theta, linear = found[0].theta, {}
        for key, model in self.sample.regressions.items():
            block = self.blocks[model]
            if (family := block.model.family) is not GAUSSIAN:
                for arm in block.designs:
                    linear[key] = block.predictors(arm, positions, theta[key])
                    matches_single_fit &= is_far_from_separation(family, linear[key])
        warned = {}
        for at in np.flatnonzero(
            matches_single_fit & self._needs_diagnostics(positions, linear)
        ).tolist():
            own = {key: values[at] for key, values in theta.items()}
            if concerns := self._concerns(positions[at], own):
                warned[at] = [(x.category.__name__, x.message) for x in concerns]
            matches_single_fit[at] = concerns is not None
        return record._replace(warnings=warned), matches_single_fit


class ReplicatedPoint(Replicated):
    """Replicates of a study of one treatment."""

    sample: PointStudy

    def _is_read_alike(self) -> np.ndarray:
        sample, y = self.sample, self.split(self.sample.y)
        is_alike = _outcome_ranges(y, self.split(sample.is_counted))[2]
        is_alike &= (cell_counts(sample, self.count) >= FEWEST_IN_A_CELL).all(axis=0)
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

    def _needs_diagnostics(
        self, positions: np.ndarray, linear: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        sample, spec = self.sample, self.sample.spec
        needs_look = np.ones(len(positions), dtype=bool)
        if spec.estimator == "wr_aipw" or spec.observed is not None:
            return needs_look
        if spec.estimator == "gcomp" and sample.subgroup is not None:
            # If the outcome model's terms encode the subgroups in the combined data, they do so in
            # every replicate, so one check serves all.
            designs, rows = self.blocks["outcome"].designs, sample.is_counted
            fixed = assumed_contrasts(
                spec.treatment, designs, sample.subgroup, rows, is_linear=False
            )
            return needs_look & bool(fixed)
        if spec.propensity is None or spec.propensity_bounds is not None:
            return ~needs_look
        if len(spec.treatment.values) > 2:
            return needs_look
        if "propensity" in linear:
            family = sample.models["propensity"].family
            propensity = mean_of(family, linear["propensity"][:, 0], False)
        else:
            propensity = self.split(sample.known["propensity"][None])[positions]
        return self._may_overlap_poorly(positions, propensity)

    def _may_overlap_poorly(self, positions: np.ndarray, propensity: np.ndarray) -> np.ndarray:
        """Whether many rows have a rare arm, or one got it. The margins are for rounding."""
        weight = self.split(self.sample.sampling.weight)[positions]
        is_treated = self.split(self.sample.arm == self.sample.treatment.treated)[positions]
        total = weight.sum(axis=1)
        share = (np.vecdot(weight, is_treated) / total)[:, None]
        is_low, is_high = (
            propensity < 1.001 * RARE * share,
            propensity > 1 - 1.001 * RARE * (1 - share),
        )
        are_many = np.vecdot(weight, is_low | is_high) > 0.999 * TOLERATED_SHARE * total
        return are_many | (is_low & is_treated | is_high & ~is_treated).any(axis=1)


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
        sample, batches = self.sample, []
        for decision in (x for time in sample.decisions for x in time if x.key in sample.held):
            block = self.blocks[decision.key]
            arrays: dict[str, Any] = {
                "design": block.on_basis(block.observed),
                "response": decision.is_one,
            }
            sampling = Sampling(sample.sampling.weight * block.model.rows, None, ())
            batches.append(Batch.of(RegressionSpec(LOGISTIC), arrays, sampling, self.count))
        return batches

    def _needs_diagnostics(
        self, positions: np.ndarray, linear: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        return np.full(len(positions), self.sample.estimator != "gcomp")

    def _replicate_study(self, at: int) -> Cohort:
        own = cast(Cohort, super()._replicate_study(at))
        if own.outcome_range is None:
            return own
        low, high = float(self._low[at]), float(self._high[at])
        y = (in_own_units(own.y, own.outcome_range) - low) / (high - low)
        return replace(own, y=y * own.periods[-1].uncensored, outcome_range=(low, high))
