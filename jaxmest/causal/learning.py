"""Working models that are fitted outside the stack: by a learner, or a fold at a time."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.causal.designs import counterfactual_matrix, model_design
from jaxmest.causal.options import Settings
from jaxmest.causal.reduced import learner_sampling
from jaxmest.causal.sample import Sample
from jaxmest.causal.separation import check_not_determined, report_limits
from jaxmest.causal.small_fits import fit_glm
from jaxmest.data.formulas import Formula, fit_formula
from jaxmest.equations.families import LOGISTIC, Family, outcome_family, propensity_family
from jaxmest.equations.working_models import checked_bounds
from jaxmest.errors import DataError, PositivityWarning, warn
from jaxmest.learners.crossfit import assign_folds, cross_predict, training_splits
from jaxmest.learners.fitting import check_learner, selects_columns, weight_arguments
from jaxmest.progress import progress_bar

_DEFAULT_BOUND = 0.01


@dataclass(frozen=True)
class Learned:
    """The working models' predictions.

    Attributes:
        folds: Each row's fold, a row of them for each split.
        splits: For each split, "propensity" and the others' "<role> 1" and "<role> 0".
        tables: What `nuisance` shows of them.
    """

    folds: np.ndarray | None
    splits: list[dict[str, np.ndarray]]
    tables: dict[str, pd.DataFrame]
    has_learner: bool

    def with_folds(self, predictions: list[pd.DataFrame]) -> pd.DataFrame:
        """The splits' mean predictions, with each row's folds."""
        mean = predictions[0].copy()
        mean[:] = np.mean(predictions, axis=0)
        if self.folds is not None:
            names = [f"fold_{repeat}" for repeat in range(len(self.folds))]
            mean[names if len(names) > 1 else ["fold"]] = self.folds.T
        return mean


@dataclass
class _Model:
    """One working model, which collects what each of its fits has to report."""

    formula: Formula
    learner: Any
    family: Family
    response: np.ndarray
    usable: np.ndarray
    names: list[str] = field(default_factory=list)
    matrices: list[Any] = field(default_factory=list)  # as observed, then under each arm
    tables: list[pd.DataFrame] = field(default_factory=list)
    diverging: dict[str, None] = field(default_factory=dict)

    def build(self, sample: Sample, estimand: str) -> None:
        if self.learner is None:
            model_design(sample, self.formula, self.usable, estimand)  # for its checks
        fitted, factual = fit_formula(self.formula, sample.frame, sample.sampling.index)
        self.names, self.matrices = fitted.names, [factual]
        if self.formula.role != "propensity":
            self.matrices += [counterfactual_matrix(sample, fitted, factual, a) for a in (1, 0)]
        if self.learner is not None and self.names[0] == "Intercept" and len(self.names) > 1:
            self.names, self.matrices = self.names[1:], [x[:, 1:] for x in self.matrices]
        if selects_columns(self.learner):
            self.matrices = [pd.DataFrame(x, columns=self.names) for x in self.matrices]

    def predict(
        self, sample: Sample, folds: np.ndarray | None, seed: int, bar: Any
    ) -> dict[str, np.ndarray]:
        role, (factual, *arms) = self.formula.role, self.matrices
        at = {f"{role} 1": arms[0], f"{role} 0": arms[1]} if arms else {role: factual}
        if self.learner is not None:
            found = cross_predict(
                self.learner,
                factual,
                self.response,
                at=list(at.values()),
                folds=folds,
                subset=self.usable,
                seed=seed,
                role=f"{role}_learner",
                progress=bar,
                on_fit=self._note_candidates,
                **learner_sampling(sample.sampling),
            )
            return dict(zip(at, found, strict=True))
        values = {name: np.empty(len(factual)) for name in at}
        for train, test in training_splits(self.usable, folds, role):
            model = fit_glm(
                self.family, factual, self.response, sample.sampling, train, self.names, role
            )
            for name, matrix in at.items():
                values[name][test] = model.predict(matrix[test])
            coefficients = pd.DataFrame({"estimate": model.estimate.theta}, model.columns.names)
            self.tables.append(model.table() if folds is None else coefficients)
            self.diverging |= dict.fromkeys(model.diverging)
            bar.update()
        if role == "propensity" and self.diverging:
            check_not_determined(values[role], sample.sampling.weight, tuple(self.diverging))
        return values

    def _note_candidates(self, fitted: Any) -> None:
        final = fitted.steps[-1][1] if hasattr(fitted, "steps") else fitted
        if hasattr(final, "risks_") and hasattr(final, "summary"):
            self.tables.append(final.summary())


def _models(sample: Sample, settings: Settings, roles: Collection[str]) -> list[_Model]:
    models, everyone = [], sample.has_weight
    if isinstance(sample.propensity, Formula):
        link, learner = propensity_family(settings.propensity_link), settings.propensity_learner
        if learner is not None and link is not LOGISTIC:
            raise DataError("A propensity_learner has no link. Leave out propensity_link.")
        models.append(_Model(sample.propensity, learner, link, sample.x, everyone))
    elif settings.propensity_learner is not None:
        raise DataError(
            "The propensity is known, so there is nothing for propensity_learner to learn. "
            'Leave it out, or give its features as a formula such as propensity="X ~ Z".'
        )
    if sample.observed is not None:
        models.append(_Model(sample.observed, None, LOGISTIC, 1.0 * sample.is_seen, everyone))
    low, high = sample.levels or (0, 1)
    y, family = (sample.y - low) / (high - low), outcome_family(sample.family)
    seen = everyone & sample.is_seen
    models.append(_Model(sample.outcome, settings.outcome_learner, family, y, seen))
    for model in models:
        if model.learner is not None:
            check_learner(model.learner, name := f"{model.formula.role}_learner")
            if learner_sampling(sample.sampling)["weights"] is not None:
                weight_arguments(model.learner, name)
    return [model for model in models if model.learner is not None or model.formula.role in roles]


def _folds(sample: Sample, settings: Settings) -> np.ndarray | None:
    clusters = sample.sampling.clusters
    if settings.folds is None:
        if settings.repeats != 1:
            raise DataError("repeats counts the splits into folds, so it needs folds, such as 5.")
        return None
    if len(clusters) == 2:
        raise DataError(
            "Folds cannot keep clusters whole in two ways at once. Cluster by one way, or leave "
            "out folds."
        )
    folds = assign_folds(
        len(sample.x),
        settings.folds if sample.folds is None else sample.folds,
        repeats=settings.repeats,
        seed=settings.seed,
        strata=sample.x + 2 * ~(sample.has_weight & sample.is_seen),
        clusters=clusters[0] if clusters else None,
    )
    for arm in (0, 1):
        in_arm = folds[:, (sample.x == arm) & sample.has_weight & sample.is_seen]
        if not np.ptp(in_arm, axis=1).all():
            raise DataError(
                "One arm lies wholly in one fold, so that fold's models would learn from only one "
                "arm. Use other folds, or none."
            )
    return folds


def learn(sample: Sample, settings: Settings, roles: Collection[str]) -> Learned:
    """Fit the working models that have a learner, and the parametric ones among `roles`."""
    folds, models = _folds(sample, settings), _models(sample, settings, roles)
    for model in models:
        model.build(sample, settings.estimand)
    keys = [(0, 0)]
    if folds is not None:
        keys = [(repeat, fold) for repeat, x in enumerate(folds) for fold in range(x.max() + 1)]
    splits: list[dict[str, np.ndarray]] = []
    with progress_bar(len(keys) * len(models), "Working models") as bar:
        for split in [None] if folds is None else folds:
            splits.append({})
            for model in models:
                splits[-1] |= model.predict(sample, split, settings.seed, bar)
    report_limits({m.formula.role: tuple(m.diverging) for m in models if m.diverging})
    tables = {
        m.formula.role: m.tables[0]
        if folds is None
        else pd.concat(m.tables, keys=keys, names=["repeat", "fold"])
        for m in models
        if m.tables
    }
    return Learned(folds, splits, tables, any(m.learner is not None for m in models))


def default_bounds(sample: Sample) -> tuple[float, float]:
    """0.01 and 0.99, or wider where an arm is so rare that these would catch ordinary rows."""
    treated = float(sample.sampling.weight @ sample.x)
    return min(_DEFAULT_BOUND, treated / 10), 1 - min(_DEFAULT_BOUND, (1 - treated) / 10)


def learned_bounds(
    sample: Sample, settings: Settings, splits: list[dict[str, np.ndarray]]
) -> tuple[float, float] | None:
    """The bounds for these predictions, with a warning if the default ones do much work."""
    bounds = checked_bounds(settings.propensity_bounds)
    if "propensity" not in splits[0]:
        return bounds
    e = np.stack([split["propensity"] for split in splits])[:, sample.has_weight]
    if bounds is not None:
        if not 0 < np.clip(e.min(), *bounds) <= np.clip(e.max(), *bounds) < 1:
            raise DataError(
                f"The fitted propensities run from {e.min():.4g} to {e.max():.4g}, and "
                f"propensity_bounds={bounds} lets them reach 0 or 1. Give bounds between those."
            )
        return bounds
    low, high = default_bounds(sample)
    # A row with no chance of an arm matters only if the effect is wanted for rows like it.
    is_low = (e < low) & (settings.estimand != "att")
    is_high = (e > high) & (settings.estimand != "atc")
    if (share := ((is_low | is_high) @ sample.sampling.weight[sample.has_weight]).max()) > 0.005:
        remedy = "a smoother learner" if settings.folds is not None else "folds, a smoother learner"
        warn(
            f"Overlap is poor, or the propensity model overfits: {share:.1%} of the propensities "
            f"were moved to the default bounds ({low:.2g}, {high:.4g}), so positivity is in doubt. "
            f"Consider {remedy} or another estimand, or set propensity_bounds yourself.",
            PositivityWarning,
        )
    return low, high
