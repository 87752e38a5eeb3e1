"""The one path of every causal estimator: a sample's nuisances, its stack, and the engine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmest.causal.core.nuisance import ExternalModel, StackedModel
from jaxmest.causal.core.sample import Learned, Nuisances, Regressions, Split, StudyData
from jaxmest.causal.core.spec import Stack
from jaxmest.equations.causal.predicted import MeansSpec
from jaxmest.errors import DataError
from jaxmest.inference.solve.problem import SolvedProblem
from jaxmest.inference.solve.traits import Traits
from jaxmest.learners.crossfit import assign_folds
from jaxmest.progress import progress_bar


@dataclass(frozen=True, kw_only=True)
class SolvedEffect(SolvedProblem):
    """A study's solved stack, or the mean of one for each split into folds.

    Attributes:
        given: The study as it was read.
        sample: The study as it was fitted, which has a row for each count if it was learned.
        origins: In that case, the row of `given` that each row repeats.
        folds: Each row's fold, with a row of them for each split.
        tables: What there is to show of each held model.
    """

    given: StudyData
    sample: StudyData
    origins: np.ndarray | None
    splits: Sequence[Split]
    folds: np.ndarray | None
    tables: Mapping[str, pd.DataFrame]

    def _study_traits(self) -> Traits:
        return self.sample.traits

    @property
    def index(self) -> pd.Index | None:
        return self.given.sampling.index

    @property
    def arms(self) -> Mapping[str, np.ndarray]:
        return self.sample.arms

    @property
    def subgroups(self) -> Mapping[str, np.ndarray]:
        return self.sample.subgroups

    def by_given_row(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of the fitted rows, averaged over the copies of each row that was given."""
        if self.origins is None:
            return table
        rows = pd.RangeIndex(len(self.given.sampling.weight))
        means = table.groupby(self.origins).mean().reindex(rows)
        return means.set_axis(rows if self.index is None else self.index)

    def regressions(self) -> list[Regressions]:
        return [split.regressions() for split in self.splits if split.regressions]


def _folds(sample: StudyData) -> np.ndarray | None:
    learning, clusters = sample.learning, sample.sampling.clusters
    if learning.folds is None:
        return None
    if len(clusters) == 2:
        raise DataError(
            "Folds cannot keep clusters whole in two ways at once. Cluster by one way, or leave "
            "out folds."
        )
    return assign_folds(
        len(sample.sampling.weight),
        learning.folds,
        repeats=learning.repeats,
        seed=learning.seed,
        strata=sample.strata,
        clusters=clusters[0] if clusters else None,
    )


def _solve(
    sample: StudyData,
    learned: Learned,
    blocks: Mapping[str, StackedModel],
    held: Mapping[str, ExternalModel],
) -> Split:
    in_theta = {key: blocks[model] for key, model in sample.regressions.items()}
    solved = sample.solve(learned.stack, blocks)
    layout, names = solved.problem.traced.layout, solved.problem.names
    diverging = {key: [f"{key}[{term}]" for term in model.diverging] for key, model in held.items()}
    for (key,), span in zip(layout.paths, layout.spans, strict=True):
        diverging[key] = [names[at] for at in solved.diverging if at in span]
    limits = {key: terms for key, terms in diverging.items() if terms}
    return sample.inspect(solved, Nuisances(learned, in_theta, solved.equation_theta, limits))


def _mean_of_splits(sample: StudyData, splits: Sequence[Split]) -> SolvedProblem:
    """The mean of the splits' estimates, whose influence function is the mean of theirs."""
    effects = sample.spec.effects
    arrays: dict[str, np.ndarray] = {}

    def contributions(solved: SolvedProblem) -> list[np.ndarray]:
        efficient = solved.problem.traced.equation.efficient
        assert efficient is not None

        def row(theta: Any, obs: Any) -> dict[str, Any]:
            scores = efficient(theta, obs)
            moved = efficient(theta | {name: theta[name] - 1 for name in effects.means}, obs)
            return {
                x: jnp.stack([theta[x], scores[x], moved[x] - scores[x]]) for x in effects.means
            }

        return list(solved.per_row(row).values())

    means = np.mean([contributions(split.solved) for split in splits], axis=0)
    for name, (estimate, score, target) in zip(effects.means, means.mT, strict=True):
        columns = {"value": estimate * target, "influence": estimate * target + score}
        arrays |= {f"{name} {key}": x for key, x in (columns | {"target": target}).items()}
    return Stack(MeansSpec(effects), arrays).solve(sample.sampling, sample.jit)


def _table(model: ExternalModel, folds: np.ndarray | None) -> pd.DataFrame:
    if folds is None:
        return model.tables[0]
    keys = [(repeat, fold) for repeat, x in enumerate(folds) for fold in range(x.max() + 1)]
    return pd.concat(model.tables, keys=keys, names=["repeat", "fold"])


def estimate(given: StudyData) -> SolvedEffect:
    """Fit a study. Concerns about the fit are kept in its splits, for the caller to report."""
    sample, origins = given, None
    if given.is_learned and given.sampling.frequency is not None:
        # Expand frequencies into rows: the copies of a row may fall in different folds, and a
        # learner must see every copy.
        origins, sampling = given.sampling.repeated()
        sample = given.take(origins, sampling)
    folds, models, sampling = _folds(sample), sample.models, sample.sampling
    blocks = {key: StackedModel(x, sampling) for key, x in models.items() if key not in sample.held}
    for key, block in blocks.items():
        block.columns.report(key)
    fits = len(sample.held) * (1 if folds is None else len(folds) * (folds.max() + 1))
    with progress_bar(fits, "Working models", show=None if fits else False) as bar:
        held = {
            key: ExternalModel(model, sampling, sample.learning, bar, sample.jit)
            for key, model in models.items()
            if key in sample.held
        }
        splits = [
            _solve(sample, sample.learn(held, labels), blocks, held)
            for labels in ([None] if folds is None else folds)
        ]
    solved = splits[0].solved if len(splits) == 1 else _mean_of_splits(sample, splits)
    shown = {key: x for key, x in held.items() if x.tables and key == x.model.role}
    return SolvedEffect(
        solved.problem,
        solved.solution,
        solved.diverging,
        given=given,
        sample=sample,
        origins=origins,
        splits=splits,
        folds=folds,
        tables={key: _table(model, folds) for key, model in shown.items()},
    )
