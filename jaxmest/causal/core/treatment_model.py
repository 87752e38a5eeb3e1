"""What the studies of a treatment that is given once share, whatever their outcome."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxmest.causal.core.diagnostics import Overlap, infinite_estimates, least_probability
from jaxmest.causal.core.nuisance import Arm, ExternalModel, Features, Learning, Means, Nuisance
from jaxmest.causal.core.sample import Learned, Nuisances, Split, StudyData
from jaxmest.causal.core.spec import Stack
from jaxmest.data.formula.design_columns import Categories
from jaxmest.data.sampling import Sampling
from jaxmest.equations.causal.treatment import Cell, Treatment
from jaxmest.equations.causal.treatment_spec import TreatmentSpec
from jaxmest.equations.causal.working_models import (
    Bounds,
    Known,
    Multinomial,
    Regression,
    Stored,
    WorkingModel,
    under,
)
from jaxmest.equations.regression.families import LOGISTIC, Family
from jaxmest.inference.solve.problem import SolvedProblem

BOUNDED = "Propensities moved to their bounds"
BOUNDED_SEEN = "Chances of being seen moved to their bounds"
_OVERLAP_REMEDY = "propensity_bounds, or keep only the rows that could get any arm"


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
class TreatmentModel(StudyData):
    """Each row's arm, the propensity model and its bounds, and the check of overlap.

    A subclass adds an outcome: its arrays in `learn`, and its own checks in `inspect`.

    Attributes:
        arm: The position of each row's arm. For doses, the dose that it received.
        subgroup: The position of each row's subgroup, if there are any.
        known: Predictions that were given, by role.
        has_default_bounds: Whether the propensities' bounds were not the user's choice.
    """

    spec: TreatmentSpec
    arm: np.ndarray
    subgroup: np.ndarray | None = None
    known: Mapping[str, Means]
    has_default_bounds: bool

    @classmethod
    def with_models(
        cls,
        spec: TreatmentSpec,
        arm: np.ndarray,
        sampling: Sampling,
        models: Mapping[str, Features | Means],
        families: Mapping[str, Family] = {},
        fitted_on: Mapping[str, np.ndarray] = {},
        learning: Learning | None = None,
        **own: Any,
    ) -> Self:
        """A study whose `spec` has its working models filled in.

        Args:
            models: By their fields in the spec, each model's features or its known predictions.
            families: Those of the models that are not logistic.
            fitted_on: The rows of the models that are not fitted to all.
            **own: The subclass's fields.
        """
        treatment, learning = spec.treatment, learning or Learning()
        has_weight = sampling.weight > 0
        target = {"att": treatment.treated, "atc": treatment.reference}.get(treatment.estimand)
        needed = has_weight if target is None else has_weight & (arm == target)
        arms: tuple[Arm, ...] = (*treatment.arms, None) if treatment.is_dose else (*treatment.arms,)
        held = set(models) if spec.estimator == "drtmle" else set(learning.learners)
        held |= {"propensity", "outcome"} if learning.folds is not None else set()
        fitted, known, changes = {}, {}, dict[str, Any]()
        for role in sorted(models, key=("propensity", "observed", "outcome").index):
            given, family = models[role], families.get(role, LOGISTIC)
            labels = treatment.arm_labels if role == "propensity" and len(arms) > 2 else ()
            by_arm = treatment if labels or role != "propensity" else None
            changes[role] = Known(Stored(role, by_arm), family)
            if not isinstance(given, Features):
                known[role] = given
                continue
            rows = has_weight & fitted_on.get(role, True)
            fitted[role] = Nuisance(role, role, family, given, rows, arms, needed, labels)
            if role not in held:
                changes[role] = _working_model(fitted[role], treatment)
        held.intersection_update(fitted)
        if is_default := "propensity" in held and spec.propensity_bounds is None:
            changes["propensity_bounds"] = _default_bounds(treatment, arm, sampling)
        return cls(
            spec=replace(spec, **changes),
            sampling=sampling,
            models=fitted,
            learning=learning,
            held=frozenset(held),
            is_learned=bool(held) or "outcome" in known,
            arm=arm,
            known=known,
            has_default_bounds=is_default,
            **own,
        )

    def take(self, rows: np.ndarray, sampling: Sampling) -> Self:
        known = {k: {arm: x[rows] for arm, x in means.items()} for k, means in self.known.items()}
        subgroup = None if self.subgroup is None else self.subgroup[rows]
        taken = super().take(rows, sampling)
        return replace(taken, arm=self.arm[rows], subgroup=subgroup, known=known)

    @property
    def treatment(self) -> Treatment:
        return self.spec.treatment

    @property
    def codes(self) -> np.ndarray:
        """The treatment as ψ reads it."""
        treatment = self.treatment
        return self.arm if treatment.is_dose else np.array(treatment.values)[self.arm]

    @property
    def strata(self) -> np.ndarray:
        return self.codes

    @property
    def may_be_a_stratified_trial(self) -> bool:
        """Whether there are strata, and no other sign of a survey or of confounding."""
        units, model = self.sampling.survey, self.models.get("propensity")
        if units is None or units.strata.is_weighted or self.sampling.clusters:
            return False
        is_randomised = model is None or model.features.covariates == {}
        return is_randomised and bool(np.isinf(units.strata.population).all())

    def _arrays(self, means: Mapping[str, Means]) -> dict[str, np.ndarray]:
        """What ψ reads of the treatment, and of the models that are not in the stack."""
        arrays, count = {self.treatment.column: self.codes}, len(self.treatment.arms)
        if self.treatment.by is not None and self.subgroup is not None:
            arrays[self.treatment.by] = self.subgroup
        for role, values in means.items():
            if None in values and (role != "propensity" or count > 2):
                columns = values[None].T if role == "propensity" else [values[None]] * count
                values = dict(enumerate(columns))
            arrays |= {under(role, arm): mean for arm, mean in values.items()}
        return arrays

    def learn(self, held: Mapping[str, ExternalModel], folds: np.ndarray | None) -> Learned:
        return Learned(Stack(self.spec, self._arrays(self.known)), self.known)

    def overlap(self, nuisances: Nuisances) -> Overlap:
        """The probabilities behind the weights, before any bounding."""
        arm = np.zeros(len(self.arm), dtype=int) if self.treatment.is_dose else self.arm
        e = None if self.spec.propensity is None else nuisances.mean("propensity")
        fitted = self.spec, self.sampling, self.models, arm, e, self.has_default_bounds
        return Overlap(*fitted, is_seen=np.ones(len(arm), dtype=bool), remedy=_OVERLAP_REMEDY)

    def inspect(self, solved: SolvedProblem, nuisances: Nuisances) -> Split:
        overlap, limits = self.overlap(nuisances), nuisances.diverging
        others = [x for key in limits if key not in ("propensity", "observed") for x in limits[key]]
        bounded = {BOUNDED: overlap.is_bounded, BOUNDED_SEEN: overlap.is_bounded_seen}
        return Split(
            solved=solved,
            predictions=lambda: self.predictions(solved),
            counts={text: int(self.sampling.counts @ rows) for text, rows in bounded.items()},
            concerns=[*overlap.concerns(limits), *infinite_estimates(others)],
        )

    def table(self, values: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """`values` has "propensity" and "y" with a column for each arm, and others with one."""
        treatment, columns = self.treatment, {"treatment": self.codes}
        for name, array in values.items():
            if array.ndim == 1:
                columns[name] = array
            elif name == "propensity" and treatment.labels is None:
                columns[name] = array[:, 0]
            else:
                for cell, column in zip(treatment.cells, array.T, strict=False):
                    columns[treatment.name(name, cell)] = column
        return pd.DataFrame(columns, self.sampling.index, copy=True)

    def predictions(self, solved: SolvedProblem) -> pd.DataFrame:
        table = self.table(solved.per_row(self.spec.predictions))
        # The engine holds a copy of another row in place of one with no weight.
        table.iloc[self.sampling.weight == 0, 1:] = np.nan
        return table

    @property
    def arms(self) -> Mapping[str, np.ndarray]:
        cells = () if self.treatment.is_dose else self.treatment.cells
        return {self.treatment.name("mu", cell): self.rows_of(cell) for cell in cells}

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
            return pd.DataFrame(index=pd.RangeIndex(len(self.arm)))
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
