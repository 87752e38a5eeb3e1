"""A study of a treatment that is given once."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxmest.causal.diagnostics import Overlap, infinite_estimates
from jaxmest.causal.fitted_rows import FittedRows
from jaxmest.causal.nuisance import (
    Arm,
    ExternalModel,
    Features,
    Learning,
    Means,
    Nuisance,
    StackedModel,
    for_arm,
)
from jaxmest.causal.sample import Concern, Learned, Nuisances, Sample, Split
from jaxmest.causal.spec import Stack
from jaxmest.causal.variance_needs import ROBUST
from jaxmest.data.design_columns import Categories
from jaxmest.data.sampling import Sampling
from jaxmest.equations.causal.assumed_contrasts import assumed_contrasts
from jaxmest.equations.causal.point import PointSpec
from jaxmest.equations.causal.targeting import OUTCOME_RANGE, PREDICTION_BOUNDS
from jaxmest.equations.causal.treatment import Cell, Treatment
from jaxmest.equations.causal.working_models import (
    Bounds,
    Known,
    Multinomial,
    Regression,
    Stored,
    WorkingModel,
    under,
)
from jaxmest.equations.inputs import Variable
from jaxmest.equations.regression.families import GAUSSIAN, LOGISTIC, POISSON, Family
from jaxmest.errors import DataError
from jaxmest.inference.problem import SolvedProblem
from jaxmest.inference.traits import Traits
from jaxmest.inference.variance.needs import first_unmet

BOUNDED = "Propensities moved to their bounds"
BOUNDED_SEEN = "Chances of being seen moved to their bounds"
CLIPPED = "Rows with an initial prediction clipped to the outcome's range"
# A learner can predict a risk of 0 or 1, or a count of 0, which TMLE's link cannot take.
SMALLEST_MEAN = 1e-6


def least_probability(share: float) -> float:
    """The default floor of a learned chance: 0.01, or less where that would catch ordinary rows."""
    return min(0.01, float(share) / 10)


def _default_bounds(treatment: Treatment, arm: np.ndarray, sampling: Sampling) -> Bounds:
    floors = [least_probability(sampling.weight @ (arm == at)) for at in treatment.arms]
    if len(floors) > 2:
        return min(floors), 1.0
    return floors[treatment.treated], 1 - floors[treatment.reference]


def _working_model(model: Nuisance, treatment: Treatment) -> WorkingModel:
    axis = treatment if model.features.varies else None
    if model.categories:
        return Multinomial(model.key, Stored(model.key), model.categories)
    offset = Stored(f"{model.key} offset", axis) if model.features.has_offset else None
    return Regression(model.key, Stored(model.key, axis), model.family, offset)


@dataclass(frozen=True, kw_only=True)
class PointSample(Sample):
    """The rows of one treatment.

    Attributes:
        arm: The position of each row's arm. For doses, the dose that it received.
        y: The outcome, NaN where it was not seen.
        subgroup: The position of each row's subgroup, if there are any.
        known: Predictions that were given, by role.
        has_default_bounds: Whether the propensities' bounds were not the user's choice.
    """

    spec: PointSpec
    arm: np.ndarray
    y: np.ndarray
    subgroup: np.ndarray | None = None
    known: Mapping[str, Means] = field(default_factory=dict)
    has_default_bounds: bool = False

    @classmethod
    def of(
        cls,
        estimator: str,
        treatment: Treatment,
        arm: np.ndarray,
        y: np.ndarray,
        sampling: Sampling,
        models: Mapping[str, Features | Means],
        *,
        family: Family,
        propensity_link: Family = LOGISTIC,
        subgroup: np.ndarray | None = None,
        learning: Learning | None = None,
        **options: Any,
    ) -> Self:
        """A study from arrays.

        Args:
            models: For "propensity", "observed" and "outcome": the model's features, or its
                predictions. Three or more arms have a column of propensities for each.
            **options: The other fields of `PointSpec`.
        """
        learning, has_weight = learning or Learning(), sampling.weight > 0
        own = {"att": treatment.treated, "atc": treatment.reference}.get(treatment.estimand)
        needed = has_weight if own is None else has_weight & (arm == own)
        arms: tuple[Arm, ...] = (*treatment.arms, None) if treatment.is_dose else (*treatment.arms,)
        categories = treatment.arm_labels if len(treatment.values) > 2 else ()
        settings = {
            "propensity": (propensity_link, has_weight, categories),
            "observed": (LOGISTIC, has_weight, ()),
            "outcome": (family, has_weight & ~np.isnan(y), ()),
        }
        fitted = {
            role: Nuisance(role, role, link, features, rows, arms, needed, labels)
            for role, (link, rows, labels) in settings.items()
            if isinstance(features := models.get(role), Features)
        }
        known = {role: x for role, x in models.items() if not isinstance(x, Features)}
        held = set(learning.learners)
        held |= {"propensity", "outcome"} if learning.folds is not None else set()
        held = set(fitted) if estimator == "drtmle" else held.intersection(fitted)
        working = {role: _working_model(model, treatment) for role, model in fitted.items()}
        for role in held.union(known):
            varies = bool(categories) if role == "propensity" else True
            working[role] = Known(Stored(role, treatment if varies else None), settings[role][0])
        is_default = "propensity" in held and options.get("propensity_bounds") is None
        if is_default:
            options["propensity_bounds"] = _default_bounds(treatment, arm, sampling)
        options |= working
        return cls(
            spec=PointSpec(
                estimator, treatment, Variable("response", "outcome"), family, **options
            ),
            sampling=sampling,
            models=fitted,
            learning=learning,
            held=frozenset(held),
            is_learned=bool(held) or "outcome" in known,
            arm=arm,
            y=y,
            subgroup=subgroup,
            known=known,
            has_default_bounds=is_default,
        )

    def take(self, rows: np.ndarray, sampling: Sampling) -> Self:
        return replace(
            super().take(rows, sampling),
            arm=self.arm[rows],
            y=self.y[rows],
            subgroup=None if self.subgroup is None else self.subgroup[rows],
            known={
                k: {arm: x[rows] for arm, x in means.items()} for k, means in self.known.items()
            },
        )

    @property
    def estimator(self) -> str:
        return self.spec.estimator

    @property
    def treatment(self) -> Treatment:
        return self.spec.treatment

    @property
    def is_counted(self) -> np.ndarray:
        """The rows with weight and a seen outcome."""
        return (self.sampling.weight > 0) & ~np.isnan(self.y)

    @property
    def codes(self) -> np.ndarray:
        """The treatment as ψ reads it."""
        treatment = self.treatment
        return self.arm if treatment.is_dose else np.array(treatment.values)[self.arm]

    @property
    def strata(self) -> np.ndarray:
        return self.codes + len(self.treatment.values) * ~self.is_counted

    @property
    def arms(self) -> Mapping[str, np.ndarray]:
        cells = () if self.treatment.is_dose else self.treatment.cells
        return {self.treatment.name("mu", cell): self.rows_of(cell) for cell in cells}

    @property
    def subgroups(self) -> Mapping[str, np.ndarray]:
        cells = (cell for cell in self.treatment.cells if cell.subgroup is not None)
        return {
            self.treatment.name("mu", x): np.asarray(self.subgroup == x.subgroup) for x in cells
        }

    @property
    def may_be_a_stratified_trial(self) -> bool:
        """Whether there are strata, and no other sign of a survey or of confounding."""
        units, model = self.sampling.survey, self.models.get("propensity")
        if units is None or units.strata.is_weighted or self.sampling.clusters:
            return False
        is_randomised = model is None or model.features.covariates == {}
        return is_randomised and bool(np.isinf(units.strata.population).all())

    @property
    def outcome_range(self) -> tuple[float, float]:
        """What the outcome is scaled by, where a method needs it in [0, 1]."""
        if self.spec.family is LOGISTIC:
            return self.spec.levels or (0.0, 1.0)
        y = self.y[self.is_counted]
        return float(y.min()), float(y.max())

    @property
    def traits(self) -> Traits:
        estimand = "" if self.treatment.estimand == "ate" else repr(self.treatment.estimand)
        return super().traits._replace(
            restriction="by=" if self.treatment.by else estimand,
            has_count_outcome=self.spec.family is POISSON,
        )

    def _response(self, role: str) -> np.ndarray:
        if role == "outcome":
            low, high = self.spec.levels or (0, 1)
            return (self.y - low) / (high - low)
        return 1.0 * ~np.isnan(self.y) if role == "observed" else self.codes

    def _check_folds(self, folds: np.ndarray) -> None:
        if any(not np.ptp(folds[self.is_counted & (self.arm == at)]) for at in self.treatment.arms):
            raise DataError(
                "One arm lies wholly in one fold, so that fold's models would learn from only one "
                "arm, or lack one. Use other folds, or none."
            )

    def learn(self, held: Mapping[str, ExternalModel], folds: np.ndarray | None) -> Learned:
        if folds is not None:
            self._check_folds(folds)
        spec, arms, is_clipped = self.spec, self.treatment.arms, np.zeros(len(self.y), dtype=bool)
        means = {key: x.predict(self._response(key), arms, folds) for key, x in held.items()}
        if "propensity" in means:
            self._check_bounds(means["propensity"][None][self.sampling.weight > 0])
        means |= self.known
        if spec.estimator == "tmle" and "outcome" in means and spec.family is not GAUSSIAN:
            ends = SMALLEST_MEAN, 1 - SMALLEST_MEAN if spec.family is LOGISTIC else np.inf
            inside = {arm: np.clip(mean, *ends) for arm, mean in means["outcome"].items()}
            is_clipped = np.any([inside[arm] != x for arm, x in means["outcome"].items()], axis=0)
            means["outcome"] = inside
        arrays = {self.treatment.column: self.codes, "response": self.y}
        if self.treatment.by is not None and self.subgroup is not None:
            arrays[self.treatment.by] = self.subgroup
        for role, values in means.items():
            if None in values and (role != "propensity" or len(arms) > 2):
                columns = values[None].T if role == "propensity" else [values[None]] * len(arms)
                values = dict(enumerate(columns))
            arrays |= {under(role, arm): mean for arm, mean in values.items()}
        is_scaled = spec.estimator == "tmle" and spec.family is GAUSSIAN
        start = {OUTCOME_RANGE: self.outcome_range} if is_scaled else {}
        return Learned(Stack(spec, arrays, start=start), means, is_clipped)

    def _check_bounds(self, e: np.ndarray) -> None:
        bounds = self.spec.propensity_bounds
        low, high = np.clip([e.min(), e.max()], *(bounds or (0, 1)))
        if low <= 0 or (high >= 1 and e.ndim == 1):
            raise DataError(
                f"The fitted propensities run from {e.min():.4g} to {e.max():.4g}, and "
                f"propensity_bounds={bounds} lets them reach 0 or 1. Give bounds between those."
            )

    def overlap(self, nuisances: Nuisances) -> Overlap:
        """The chances behind the weights, before any bounding."""
        spec, treatment = self.spec, self.treatment
        arms = [None] if treatment.is_dose else treatment.arms
        seen = [nuisances.mean("observed", arm) for arm in arms if spec.observed]
        return Overlap(
            spec,
            self.sampling,
            self.models,
            np.zeros(len(self.y), dtype=int) if treatment.is_dose else self.arm,
            ~np.isnan(self.y),
            None if spec.propensity is None else nuisances.mean("propensity"),
            np.stack(seen) if seen else None,
            self.has_default_bounds,
        )

    @property
    def fitted_rows(self) -> FittedRows:
        return FittedRows(self.spec, self.sampling, self.arm, self.codes, self.y)

    def inspect(self, solved: SolvedProblem, nuisances: Nuisances) -> Split:
        overlap, counts, limits = self.overlap(nuisances), self.sampling.counts, nuisances.diverging
        others = [x for key in limits if key not in ("propensity", "observed") for x in limits[key]]
        overlap = replace(overlap, has_robust_variance=not first_unmet(ROBUST, self.traits))
        concerns = [*overlap.concerns(limits), *infinite_estimates(others)]
        if self.estimator == "wr_aipw" and not self._has_intercepts(nuisances.blocks["outcome"]):
            concerns.append(Concern(_NO_MAIN_EFFECT if self.subgroup is None else _NO_INTERACTION))
        if self.estimator == "gcomp" and self.subgroup is not None:
            designs, is_linear = nuisances.blocks["outcome"].designs, self.spec.family is GAUSSIAN
            fixed = assumed_contrasts(
                self.treatment, designs, self.subgroup, self.is_counted, is_linear=is_linear
            )
            concerns += map(Concern, fixed)
        is_clipped = nuisances.learned.is_clipped | self._is_outside_range(nuisances)
        return Split(
            solved=solved,
            predictions=lambda: self.fitted_rows.predictions(solved),
            regressions=lambda: self.fitted_rows.regressions(
                solved, self.models["outcome"], self.outcome_range
            ),
            counts={
                BOUNDED: int(counts @ overlap.is_bounded),
                BOUNDED_SEEN: int(counts @ overlap.is_bounded_seen),
                CLIPPED: int(counts @ is_clipped),
            },
            concerns=concerns,
        )

    def _is_outside_range(self, nuisances: Nuisances) -> np.ndarray | bool:
        """Whether TMLE clips a row's initial predictions of a continuous outcome."""
        if OUTCOME_RANGE not in nuisances.theta:
            return False
        (low, high), block = self.outcome_range, nuisances.blocks.get("outcome")
        scaled = []
        for arm in self.treatment.wanted or self.treatment.arms:
            mean = nuisances.mean("outcome", arm)
            if block is None:
                mean = (mean - low) / (high - low)
            elif self.models["outcome"].features.has_offset:
                offset = for_arm(block.matrices, arm).offset
                mean = mean - offset + offset / (high - low)
            scaled.append(mean)
        return np.any(np.clip(scaled, *PREDICTION_BOUNDS) != scaled, axis=0)

    def rows_of(self, cell: Cell) -> np.ndarray:
        """Whether each row is in a cell."""
        in_arm = self.arm == cell.arm
        return in_arm if cell.subgroup is None else in_arm & (self.subgroup == cell.subgroup)

    def covariates(self) -> pd.DataFrame:
        """The propensity model's columns, or else the outcome model's that no arm changes.

        A factor has a column for every level, with its reference.
        """
        model = self.models.get("propensity", self.models.get("outcome"))
        if model is None:
            return pd.DataFrame(index=pd.RangeIndex(len(self.y)))
        designs = model.features.build()
        observed, *arms = map(designs.columns, (None, *model.wanted))
        widened = {
            key: factor.with_every_level(key[0])
            for key, factor in observed.factors.items()
            if isinstance(factor, Categories) and all(x.factors[key] is factor for x in arms)
        }
        observed, *arms = (replace(x, factors={**x.factors, **widened}) for x in (observed, *arms))
        names, values = pd.Index(observed.names if widened else designs.names), observed.dense()
        is_kept = np.all([(x.dense() == values).all(axis=0) for x in arms], axis=0)
        return pd.DataFrame(values[:, is_kept], columns=names[is_kept])

    def _has_intercepts(self, outcome: StackedModel) -> bool:
        """Whether the outcome design spans each cell's indicator."""
        count = np.count_nonzero(is_counted := self.is_counted)
        for cell in self.treatment.cells:
            rows = is_counted & self.rows_of(cell)
            projection = rows.astype(float) @ outcome.matrices[cell.arm].values
            if projection @ projection / count < (1 - 1e-8) * rows.sum():
                return False
        return True


_NO_MAIN_EFFECT = (
    "Weighted regression is doubly robust only with an intercept and a main effect of the "
    "treatment. Add them to the outcome formula, or use aipw or tmle."
)
_NO_INTERACTION = (
    "Weighted regression is doubly robust in a subgroup only with an intercept for each arm in "
    "it. Cross the treatment with the subgroups in the outcome formula, or use aipw or tmle."
)
