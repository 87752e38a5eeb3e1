"""A study on data like a fit's own: covariates resampled, and the rest drawn from its models."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmest.causal.batched.replicated import ReplicatedPoint
from jaxmest.causal.core.nuisance import Arm, Designs, Features, Means, Nuisance
from jaxmest.causal.core.pipeline import SolvedEffect, estimate
from jaxmest.causal.core.ratios import RatioFunctions
from jaxmest.causal.core.reading import read_outcome
from jaxmest.causal.core.regressions import fit_glm
from jaxmest.causal.point.reader import check_cells
from jaxmest.causal.point.sample import PointStudy
from jaxmest.data.formula.model_matrix import Matrix
from jaxmest.data.sampling import MAX_REPEATED_ROWS, Sampling
from jaxmest.equations.regression.families import GAUSSIAN, LOGISTIC, POISSON
from jaxmest.errors import DataError
from jaxmest.inference.results.fit import Fit
from jaxmest.simulation.analyses import Analysis
from jaxmest.simulation.batches import Engine, Reading, Served, fit_in_batches
from jaxmest.simulation.draws import Draw, long_frame
from jaxmest.simulation.on_device import Options
from jaxmest.simulation.run import run_study
from jaxmest.simulation.study import Study

_OWN_GENERATOR = "Write a generator of your own for jm.simulate."


def _check(sample: PointStudy) -> None:
    if sample.is_learned:
        raise DataError(
            "simulate draws from parametric models fitted to all rows, and this fit has learners, "
            f"folds or DR-TMLE's corrections. {_OWN_GENERATOR}"
        )
    if sample.sampling.clusters or sample.sampling.strata is not None:
        raise DataError(
            "simulate draws independent rows, since the models say nothing of what the rows of a "
            f"cluster or a stratum share. It would overstate this fit's precision. "
            f"{_OWN_GENERATOR}"
        )
    outcomes = sample.y[sample.is_counted]
    if sample.spec.family is LOGISTIC and not np.isin(outcomes, sample.outcome_range).all():
        raise DataError(
            "The outcome is a proportion, of which its model gives the mean but no distribution "
            f"to draw from. {_OWN_GENERATOR}"
        )


class _Population:
    """A fit's rows, each with its chances and its means under every arm.

    Attributes:
        probabilities: Rows × arms. None for doses, which stay with their rows.
        means: By arm, and for doses also as received: the outcome's mean, or a risk.
        seen: Likewise, the chance that the outcome is seen.
    """

    def __init__(self, sample: PointStudy) -> None:
        self.sample, spec, counts = sample, sample.spec, sample.sampling.counts
        self._cumulative_counts = np.cumsum(counts)
        self._weight = sample.sampling.weight / np.maximum(counts, 1)
        self._designs = {role: _written_out(model) for role, model in sample.models.items()}
        self._low, self._high = spec.levels or (0.0, 1.0)
        y = (sample.y - self._low) / (self._high - self._low)
        self.means = self._fitted("outcome", y) if spec.outcome else self._means_by_arm(y)
        self.seen = self._fitted("observed", 1.0 * ~np.isnan(y)) if spec.observed else None
        self.probabilities = self._probabilities()
        self._residuals = self._centred_residuals(y) if spec.family is GAUSSIAN else []

    def _fitted(self, role: str, response: np.ndarray) -> Means:
        model, (names, matrices) = self.sample.models[role], self._designs[role]
        data = matrices[None], response, self.sample.sampling, model.rows
        glm = fit_glm(model.family, *data, names, role, model.categories)
        return {arm: glm.predict(matrix) for arm, matrix in matrices.items()}

    def _means_by_arm(self, y: np.ndarray) -> Means:
        """Weighting has no outcome model, so each arm's is fitted on the propensity's terms."""
        sample = self.sample
        intercept = ["Intercept"], {None: Matrix(np.ones((len(y), 1)))}
        names, matrices = self._designs.get("propensity", intercept)
        means: Means = {}
        for arm in sample.treatment.arms:
            design, rows = matrices[None], sample.is_counted & (sample.arm == arm)
            glm = fit_glm(sample.spec.family, design, y, sample.sampling, rows, names, "outcome")
            means[arm] = glm.predict(design)
        return means

    def _probabilities(self) -> np.ndarray | None:
        sample, treatment = self.sample, self.sample.treatment
        if treatment.is_dose:
            return None
        if sample.spec.propensity is None:
            return 1.0 * (sample.arm[:, None] == np.array(treatment.arms))
        e = (sample.known.get("propensity") or self._fitted("propensity", sample.codes))[None]
        if e.ndim == 2:
            return e / e.sum(axis=1, keepdims=True)
        return np.column_stack([e if arm == treatment.treated else 1 - e for arm in treatment.arms])

    def _as_treated(self, values: Means, rows: np.ndarray, arm: np.ndarray) -> np.ndarray:
        """Each row's value in the arm that it has."""
        varies_by_arm = 0 in values
        if self.probabilities is None or not varies_by_arm:
            return values[None][rows]
        by_arm = np.stack([values[at][rows] for at in self.sample.treatment.arms])
        return by_arm[arm, np.arange(len(rows))]

    def _groups(self, arm: np.ndarray) -> list[np.ndarray]:
        """The rows that share a pool of residuals: each arm's, or for doses everyone."""
        if self.probabilities is None:
            return [np.ones(len(arm), dtype=bool)]
        return [arm == at for at in self.sample.treatment.arms]

    def _centred_residuals(self, y: np.ndarray) -> list[np.ndarray]:
        sample = self.sample
        residuals = y - self._as_treated(self.means, np.arange(len(y)), sample.arm)
        copies = (sample.sampling.counts * sample.is_counted).astype(int)
        pools = [np.repeat(residuals[rows], copies[rows]) for rows in self._groups(sample.arm)]
        return [pool - pool.mean() for pool in pools]

    def truth(self) -> dict[str, float]:
        """Each row of the summary in this population, weighted as the estimand asks."""
        sample, treatment, e = self.sample, self.sample.treatment, self.probabilities
        target = sample.sampling.weight
        if e is not None and treatment.estimand == "ato":
            target = target / (1 / np.maximum(e, 1e-300)).sum(axis=1)
        elif e is not None and treatment.estimand != "ate":
            own = treatment.treated if treatment.estimand == "att" else treatment.reference
            target = target * e[:, own]
        means = []
        for arm, subgroup in treatment.cells:
            weight = target if subgroup is None else target * (sample.subgroup == subgroup)
            means.append(
                self._low + (self._high - self._low) * weight @ self.means[arm] / weight.sum()
            )
        effects = sample.spec.effects
        functions = RatioFunctions(effects.ratios, effects.names)
        values = functions.values(effects.contrast_matrix @ means)
        values[len(effects.names) :] = np.exp(values[len(effects.names) :])
        names = [*effects.names, *(ratio.name for ratio in effects.ratios)]
        return {label: float(values[names.index(label)]) for label in effects.labels}

    def generate(self, rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        """Rows of the fit, each with a new treatment and a new outcome."""
        ends = self._cumulative_counts
        rows = rng.integers(int(ends[-1]), size=n)
        if ends[-1] != len(ends) or self.sample.sampling.frequency is not None:
            # The draws number observations, so find the row whose frequency covers each.
            rows = np.searchsorted(ends, rows, side="right")
        arm = self.sample.arm[rows]
        if self.probabilities is not None:
            arm = (self.probabilities[rows, :-1].cumsum(axis=1) <= rng.random((n, 1))).sum(axis=1)
        y = self._as_treated(self.means, rows, arm)
        if self.sample.spec.family is LOGISTIC:
            y = np.where(rng.random(n) < y, self._high, self._low)
        elif self.sample.spec.family is POISSON:
            y = 1.0 * rng.poisson(y)
        else:
            for group, pool in zip(self._groups(arm), self._residuals, strict=True):
                y[group] += pool[rng.integers(len(pool), size=group.sum())]
        if self.seen is not None:
            y[rng.random(n) >= self._as_treated(self.seen, rows, arm)] = np.nan
        return {"row": rows, "arm": arm, "y": y}

    def _features(self, role: str, rows: np.ndarray, arm: np.ndarray) -> Features:
        features, (names, matrices) = self.sample.models[role].features, self._designs[role]
        taken = {key: matrix.take(rows) for key, matrix in matrices.items()}
        if features.varies and self.probabilities is not None:
            for at, group in enumerate(self._groups(arm)):
                for observed, own in zip(taken[None], taken[at], strict=True):
                    if observed is not None and own is not None:
                        observed[group] = own[group]
        return replace(features.take(rows), build=lambda: Designs(names, taken.__getitem__))

    def study_of(self, drawn: pd.DataFrame) -> PointStudy:
        """The fit's own analysis, of rows that were drawn."""
        sample, spec = self.sample, self.sample.spec
        rows, arm, y = (drawn[name].to_numpy() for name in ("row", "arm", "y"))
        sampling = Sampling(self._weight[rows] / self._weight[rows].sum())
        read_outcome(drawn["y"].rename("that was drawn"), sampling)
        models: dict[str, Features | Means] = {
            role: self._features(role, rows, arm)
            for role in sample.models
            if role != "observed" or np.isnan(y).any()
        }
        models |= {role: {k: x[rows] for k, x in own.items()} for role, own in sample.known.items()}
        propensity = sample.models.get("propensity")
        link = LOGISTIC if propensity is None else propensity.family
        subgroup = None if sample.subgroup is None else sample.subgroup[rows]
        spec = replace(spec, observed=None)  # filled in again if some outcomes are unseen
        study = PointStudy.of(spec, arm, y, sampling, models, link, subgroup)
        check_cells(study, "the treatment")
        return study


def _written_out(model: Nuisance) -> tuple[Sequence[str], dict[Arm, Matrix]]:
    names, matrix = model.features.build()
    return names, {arm: matrix(arm) for arm in (None, *model.wanted)}


class _Refit(Analysis):
    """A fit's analysis, of the rows that its population draws."""

    is_batched = True

    def __init__(self, population: _Population, report: Callable[[SolvedEffect], Fit]) -> None:
        super().__init__(lambda drawn: report(estimate(population.study_of(drawn))))
        self._population = population

    def fit_together(self, draws: Sequence[Draw], engine: Engine) -> Served:
        def read(some: Sequence[Draw]) -> Reading:
            return ReplicatedPoint(self._population.study_of(long_frame(some)), len(some)).reading()

        return fit_in_batches(read, draws, engine, is_joint=True)


def simulate_like(
    sample: PointStudy,
    report: Callable[[SolvedEffect], Fit],
    *,
    replicates: int,
    seed: int,
    n: int | Sequence[int] | None,
    progress: bool | None,
) -> Study:
    """`report` makes the result of a replicate that is fitted alone."""
    _check(sample)
    observations = int(sample.sampling.counts.sum())
    if observations > MAX_REPEATED_ROWS:
        raise DataError(
            f"simulate takes a row for each of the {observations:,} observations, and the limit "
            f"is {MAX_REPEATED_ROWS:,}. Fit a sample of them."
        )
    population = _Population(sample)
    analyses = {sample.estimator: _Refit(population, report)}
    options, size = Options(replicates), observations if n is None else n
    study = run_study(population.generate, analyses, options, size, seed, "numpy", progress)
    return replace(study, _truth=population.truth())
