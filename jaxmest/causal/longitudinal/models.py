"""The working models of a longitudinal analysis: logistic regressions, or learners in folds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmest.causal.longitudinal.backward import Designs, Regressed
from jaxmest.causal.longitudinal.cohort import Cohort
from jaxmest.causal.longitudinal.designs import features, orthonormal
from jaxmest.causal.longitudinal.logistic import Root, expit, fit_logistic, logit, predict
from jaxmest.causal.longitudinal.plan import response_of
from jaxmest.causal.reduced import learner_sampling
from jaxmest.data.formulas import Formula
from jaxmest.data.orthonormal import Orthonormal
from jaxmest.equations.targeting import PREDICTION_BOUNDS
from jaxmest.errors import ConvergenceError
from jaxmest.learners.crossfit import cross_predict, training_splits
from jaxmest.learners.fitting import is_binary, is_classifier, selects_columns


@dataclass(frozen=True)
class Learning:
    """The learners by role, and each row's fold. With neither, every model is in the stack."""

    learners: dict[str, Any]
    folds: np.ndarray | None
    seed: int

    @property
    def is_used(self) -> bool:
        return bool(self.learners) or self.folds is not None

    def held_out(self, values: np.ndarray) -> np.ndarray:
        """From one row of values for each fold, those of the model that never saw each person."""
        return values if self.folds is None else values[self.folds, np.arange(len(self.folds))]


@dataclass
class Model:
    """One formula at one time. It may be fitted to several responses.

    Attributes:
        rows: The rows that it is fitted on.
        columns: Its orthonormal columns, unless it has a learner.
        diverging: The terms whose coefficients were taken to an infinite limit.
    """

    key: str
    role: str
    cohort: Cohort
    learning: Learning
    rows: np.ndarray
    at_risk: np.ndarray
    names: list[str]
    designs: Designs
    columns: Orthonormal | None
    diverging: dict[str, None] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        key: str,
        formula: Formula,
        time: int,
        rows: np.ndarray,
        cohort: Cohort,
        learning: Learning,
    ) -> "Model":
        found, role, columns = features(cohort, formula, time), formula.role, None
        rows, at_risk = rows & cohort.has_weight, cohort.periods[time].at_risk
        names, designs = found.names, found.designs
        if role not in learning.learners:
            needed = at_risk & cohort.has_weight if role == "outcome" else None
            columns, designs = orthonormal(found, rows, key, needed)
            columns.report(key)
            names = columns.names
        elif names[0] == "Intercept" and len(names) > 1:
            names, designs = names[1:], Designs(designs[0][:, 1:], [x[:, 1:] for x in designs[1]])
        return cls(key, role, cohort, learning, rows, at_risk, names, designs, columns)

    def regress(self, regimens: Sequence[int], response: np.ndarray) -> Regressed:
        """With folds, the results have a leading axis of them, and `response` may."""
        matrices = [self.designs.observed, *(self.designs.under[at] for at in regimens)]
        splits = training_splits(self.rows, self.learning.folds, f"The {self.key} model")
        responses = np.broadcast_to(response, (len(splits), len(self.rows)))
        chains, root, clipped = [], None, 0
        for y, (train, test) in zip(responses, splits, strict=True):
            if self.columns is not None:
                root = self._logistic(y, train)
                chains.append([predict(matrix, root.coefficients) for matrix in matrices])
                continue
            means = self._learned(y, train, matrices)
            inside = np.clip(means, *(PREDICTION_BOUNDS if self.role == "outcome" else (0, 1)))
            clipped += int((inside != means)[1:, test & self.at_risk].sum())
            chains.append(list(logit(inside)))
        logits = chains[0] if self.learning.folds is None else list(np.stack(chains, axis=1))
        return Regressed(logits[0], logits[1:], root, clipped)

    def _logistic(self, y: np.ndarray, train: np.ndarray) -> Root:
        assert self.columns is not None
        weight = self.cohort.sampling.weight * train
        root = fit_logistic(self.designs.observed, y, weight, exact=True)
        if not np.isfinite(root.coefficients).all():
            raise ConvergenceError(
                f"No root was found for the {self.key} model. Use fewer terms, or look for "
                "extreme values among them."
            )
        if root.drift is not None:
            transform = self.columns.transform
            size = np.abs(transform @ root.drift) * np.linalg.norm(np.linalg.inv(transform), axis=0)
            runs_off = size > max(1e-2 * size.max(), 1e-3)
            self.diverging |= dict.fromkeys(np.array(self.names, dtype=object)[runs_off])
        return root

    def _learned(self, y: np.ndarray, train: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
        means = np.full((len(matrices), len(y)), 0.5)
        if not np.ptp(y[train]):
            return np.full_like(means, y[train][0])
        learner, rows = self.learning.learners[self.role], np.flatnonzero(self.at_risk)
        options, count = learner_sampling(self.cohort.sampling), len(rows)
        target, share = y[rows], None
        if is_classifier(learner) and not is_binary(y[train]):
            # A response of p is a 1 with weight p and a 0 with weight 1 − p.
            share, target = np.concatenate([target, 1 - target]), np.repeat([1.0, 0.0], count)
            rows = np.tile(rows, 2)
        weights, clusters = (
            None if options[name] is None else options[name][rows]
            for name in ("weights", "clusters")
        )
        if share is not None:
            weights = share if weights is None else share * weights
            clusters = rows if clusters is None else clusters
        tables: list[Any] = [matrix[rows] for matrix in matrices]
        if selects_columns(learner):
            tables = [pd.DataFrame(table, columns=self.names) for table in tables]
        found = cross_predict(
            learner,
            tables[0],
            target,
            at=tables,
            subset=train[rows],
            weights=weights,
            clusters=clusters,
            seed=self.learning.seed,
            role=f"The learner of the {self.key} model",
        )
        means[:, rows[:count]] = np.array(found)[:, :count]
        return means


class Mechanism(NamedTuple):
    """A fitted model of a treatment or of censoring."""

    model: Model
    is_one: np.ndarray
    root: Root | None


class Assignment(NamedTuple):
    """How treatment and censoring came about.

    Attributes:
        mechanisms: For each time, the models that were needed.
        factors: For each time and regimen, the chance of its treatment and of staying uncensored.
        constant: The columns that took one value, and so had no model.
    """

    mechanisms: list[list[Mechanism]]
    factors: list[np.ndarray]
    constant: list[str]


def fit_assignment(cohort: Cohort, learning: Learning) -> Assignment:
    found, regimens = Assignment([], [], []), range(len(cohort.regimens))

    def chance(formula: Formula, time: int, rows: np.ndarray, is_one: np.ndarray, of: Any) -> Any:
        """For each regimen, the probability that the column takes the value `of`."""
        name, values = response_of(formula), is_one[rows & cohort.has_weight]
        if values.all() or not values.any():
            found.constant.append(name)
            return 1.0 * (of == values.all())
        model = Model.of(f"{formula.role} {name}", formula, time, rows, cohort, learning)
        fit = model.regress(regimens, 1.0 * is_one)
        model.designs = Designs(model.designs.observed, ())
        found.mechanisms[time].append(Mechanism(model, is_one, fit.root))
        logits = np.stack([learning.held_out(x) for x in fit.under])
        return expit(np.where(of, logits, -logits))

    for time, period in enumerate(cohort.periods):
        found.mechanisms.append([])
        has_started = cohort.stays_on and time > 0
        rows = period.at_risk & ~cohort.treated[time - 1] if has_started else period.at_risk
        formula, treated = cohort.plan.propensity[time], cohort.treated[time]
        factor = chance(formula, time, rows, treated, period.assigned)
        if has_started:
            factor = np.where(cohort.periods[time - 1].assigned, period.assigned, factor)
        if (censoring := cohort.plan.censoring[time]) is not None:
            factor = factor * chance(censoring, time, period.at_risk, ~period.uncensored, False)
        found.factors.append(np.where(period.at_risk, factor, 1.0))
    return found


def outcome_models(cohort: Cohort, learning: Learning) -> list[Model]:
    return [
        Model.of(f"outcome {time}", formula, time, period.uncensored, cohort, learning)
        for time, (formula, period) in enumerate(
            zip(cohort.plan.outcome, cohort.periods, strict=True)
        )
    ]
