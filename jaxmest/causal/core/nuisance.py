"""Working models: each is a block in the stack, or is fitted outside it and held fixed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxmest.causal.core.regressions import fit_glm, mean_of
from jaxmest.causal.core.spec import Coefficients
from jaxmest.data.design.large import LargeDesign, on_basis
from jaxmest.data.design.orthonormal import orthonormalize
from jaxmest.data.formula.design_columns import Columns
from jaxmest.data.formula.model_matrix import Matrix
from jaxmest.data.frames import ColumnArray
from jaxmest.data.sampling import Sampling
from jaxmest.equations.causal.working_models import under
from jaxmest.equations.regression.families import Family
from jaxmest.errors import DataError, IdentificationError, check_count, listed
from jaxmest.learners.crossfit import cross_predict, training_splits
from jaxmest.learners.fitting import Learner, check_learner, selects_columns, weight_arguments

# An arm's or a regimen's position, or None for the treatments that were received.
Arm = int | None
Means = dict[Arm, np.ndarray]


def for_arm(values: Mapping[Arm, Any], arm: Arm) -> Any:
    """A model that does not read the treatment has one entry, which serves for every arm."""
    return values[arm] if arm in values else values[None]


@dataclass(frozen=True)
class Learning:
    """How models are fitted outside the stack. `folds` is a number, or labels for each split."""

    outcome_learner: Learner | None = None
    propensity_learner: Learner | None = None
    folds: Any = None
    repeats: int = 1
    seed: int = 0
    censoring_learner: Learner | None = None

    def __post_init__(self) -> None:
        check_count("repeats", self.repeats)
        check_count("seed", self.seed, least=0)
        if self.folds is None and self.repeats != 1:
            raise DataError("repeats counts the splits into folds, so it needs folds, such as 5.")
        for role, learner in self.learners.items():
            check_learner(learner, f"{role}_learner")

    @property
    def learners(self) -> dict[str, Learner]:
        roles = ("outcome", "propensity", "censoring")
        return {x: own for x in roles if (own := getattr(self, f"{x}_learner")) is not None}

    @property
    def is_used(self) -> bool:
        return bool(self.learners) or self.folds is not None


class Designs(NamedTuple):
    """A model's columns, and its matrix as observed or under an arm."""

    names: Sequence[str]
    matrix: Callable[[Arm], Matrix]

    def columns(self, arm: Arm) -> Columns:
        if isinstance(self.matrix, Factored):
            return self.matrix.columns(arm)
        return Columns.of(*self.matrix(arm))


@dataclass(frozen=True)
class Factored:
    """Design matrices that are also available in factored form, which saves memory."""

    columns: Callable[[Arm], Columns]

    def __call__(self, arm: Arm) -> Matrix:
        return Matrix.of(self.columns(arm))


@dataclass(frozen=True)
class Features:
    """What a model predicts from. The matrices are large, so they are built only when needed.

    Attributes:
        varies: Whether they differ between arms.
        covariates: The columns behind them, to describe rows by.
    """

    build: Callable[[], Designs]
    varies: bool
    has_offset: bool = False
    covariates: Mapping[str, ColumnArray] | None = None

    @classmethod
    def of(cls, names: Sequence[str], observed: np.ndarray, *by_arm: np.ndarray) -> "Features":
        """From matrices that are at hand."""
        designs = Designs(names, lambda arm: Matrix(observed if arm is None else by_arm[arm]))
        return cls(lambda: designs, varies=bool(by_arm))

    def take(self, rows: np.ndarray) -> "Features":
        def build() -> Designs:
            designs = self.build()
            return Designs(designs.names, Factored(lambda arm: designs.columns(arm).take(rows)))

        covariates = {name: x[rows] for name, x in (self.covariates or {}).items()}
        return replace(self, build=build, covariates=covariates)


@dataclass(frozen=True)
class Nuisance:
    """One working model.

    Attributes:
        key: Its name in θ, in messages and among the arrays.
        role: "propensity", "outcome", "observed" or "censoring".
        rows: The rows that it is fitted on.
        arms: The arms that it must predict under, if its features vary.
        needed: The rows whose predictions the data must determine.
        categories: The arms' names, if it is a model of three or more.
    """

    key: str
    role: str
    family: Family
    features: Features
    rows: np.ndarray
    arms: tuple[Arm, ...]
    needed: np.ndarray | None = None
    categories: tuple[str, ...] = ()

    @property
    def wanted(self) -> tuple[Arm, ...]:
        return self.arms if self.features.varies else (None,)

    def take(self, rows: np.ndarray) -> "Nuisance":
        needed = None if self.needed is None else self.needed[rows]
        return replace(self, features=self.features.take(rows), rows=self.rows[rows], needed=needed)


class StackedModel:
    """A model in the stack, with its matrices on orthonormal columns."""

    def __init__(self, model: Nuisance, sampling: Sampling) -> None:
        designs, counts = model.features.build(), sampling.counts * model.rows
        self.model, self.observed = model, designs.columns(None)
        self.columns = orthonormalize(self.observed, designs.names, counts, model.key, self._gram())
        self.designs = {
            arm: self._identified(self.observed if arm is None else designs.columns(arm))
            for arm in model.wanted
        }

    def _gram(self) -> np.ndarray | None:
        """The design's XᵀX, in a block that has other uses for it."""
        return None

    def _identified(self, design: Columns) -> Columns:
        key, needed = self.model.key, self.model.needed
        if needed is not None and (terms := self.columns.undetermined(design, needed)):
            raise IdentificationError(
                f"The effect is not identified: the data say nothing of {listed(terms)} in the "
                f"{key} model, which the predictions need. Positivity fails if a category lacks "
                "an arm. Merge that category, or remove the term."
            )
        return design

    @cached_property
    def matrices(self) -> dict[Arm, Matrix]:
        """The designs written out, which a fit itself does not need."""
        transform = self.columns.full_transform
        return {arm: Matrix(x.product(transform), x.offset) for arm, x in self.designs.items()}

    @property
    def coefficients(self) -> Coefficients:
        return Coefficients(self.columns, self.model.categories)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """What ψ reads of the model, by name."""
        key = self.model.key
        return {under(key, arm): x.values for arm, x in self.matrices.items()} | self.offsets

    @property
    def stack_arrays(self) -> dict[str, np.ndarray | LargeDesign]:
        """The same for a `Stack`, which takes large designs that are not yet written out."""
        key, designs = self.model.key, self.designs
        if self.columns.within is not None:
            # Pass the observed design too. If ψ chose among the arms' designs, the engine would not
            # see the packed factor's codes, which it needs to sum by level.
            designs = {None: self.observed} | designs
        arrays = {under(key, arm): on_basis(x, self.columns) for arm, x in designs.items()}
        return arrays | self.offsets

    @property
    def offsets(self) -> dict[str, np.ndarray]:
        key, designs = f"{self.model.key} offset", self.designs
        return {under(key, arm): x.offset for arm, x in designs.items() if x.offset is not None}

    def mean(self, coefficients: np.ndarray, arm: Arm) -> np.ndarray:
        slopes = self.columns.full_transform @ coefficients.T
        predictor = for_arm(self.designs, arm).times(slopes)
        return mean_of(self.model.family, predictor, coefficients.ndim == 2)


class Progress(Protocol):
    def update(self) -> object:
        """Count one more model as fitted."""


def learner_sampling(sampling: Sampling) -> dict[str, Any]:
    """Weights and clusters for `cross_predict`. Equal weights are left out, as not needed."""
    is_weighted = np.ptp(sampling.weight[sampling.weight > 0]) > 0
    return {
        "weights": sampling.weight if is_weighted else None,
        "clusters": sampling.clusters[0] if sampling.clusters else None,
    }


class ExternalModel:
    """A model that is fitted outside the stack, by a learner or a fold at a time.

    Attributes:
        tables: From each fit: its coefficients, or a Super Learner's risks and weights.
        diverging: The terms whose coefficients were taken to an infinite limit in some fit.
    """

    def __init__(
        self,
        model: Nuisance,
        sampling: Sampling,
        learning: Learning,
        bar: Progress,
        jit: bool | None,
    ) -> None:
        self.model, self._sampling, self._seed, self._bar = model, sampling, learning.seed, bar
        self.learner, self._jit = learning.learners.get(model.role), jit
        self.tables: list[pd.DataFrame] = []
        self.diverging: dict[str, None] = {}
        found = model.features.build()
        self._names, designs = found.names, {x: found.columns(x) for x in (None, *model.wanted)}
        self._matrices = {arm: Matrix.of(design) for arm, design in designs.items()}
        if self.learner is None:
            built = Designs(self._names, Factored(designs.__getitem__))
            at_hand = replace(model, features=replace(model.features, build=lambda: built))
            StackedModel(at_hand, sampling).columns.report(model.key)
        elif model.features.has_offset:
            raise DataError("A learner takes no offset(). Make it a feature, or use a GLM.")
        elif learner_sampling(sampling)["weights"] is not None:
            weight_arguments(self.learner, f"{model.role}_learner")

    def predict(
        self,
        response: np.ndarray,
        arms: Sequence[Arm],
        folds: np.ndarray | None = None,
        *,
        train: np.ndarray | bool = True,
        is_chained: bool = False,
    ) -> Means:
        """Each row's means, from a fit to the rows marked `train` that are outside its fold.

        Args:
            is_chained: The response is a later model's prediction, so it may be constant or,
                for a classifier, lie between 0 and 1.
        """
        model, rows = self.model, self.model.rows & train & (self._sampling.weight > 0)
        matrices = {arm: self._matrices[arm] for arm in (arms if model.features.varies else [None])}
        if self.learner is not None and is_chained and not np.ptp(response[rows]):
            return {arm: np.full(len(response), response[rows][0]) for arm in matrices}
        if self.learner is not None:
            found = cross_predict(
                self.learner,
                self._features(self._matrices[None]),
                response,
                at=list(map(self._features, matrices.values())),
                folds=folds,
                subset=rows,
                seed=self._seed,
                role=f"{model.role}_learner" + f" of {model.key!r}" * (model.key != model.role),
                progress=self._bar,
                on_fit=self._note_candidates,
                classes=len(model.categories) or 2,
                takes_fractions=is_chained,
                **learner_sampling(self._sampling),
            )
            return dict(zip(matrices, found, strict=True))
        shape = (len(response), len(model.categories)) if model.categories else len(response)
        means = {arm: np.empty(shape) for arm in matrices}
        for fitted_on, test in training_splits(rows, folds, model.key):
            data = self._matrices[None], response, self._sampling, fitted_on
            glm = fit_glm(
                model.family, *data, self._names, model.key, model.categories, jit=self._jit
            )
            for arm, matrix in matrices.items():
                means[arm][test] = glm.predict(matrix.take(test))
            is_whole = folds is None and model.key == model.role
            estimates = pd.DataFrame({"estimate": glm.solved.theta}, glm.names)
            self.tables.append(glm.table() if is_whole else estimates)
            self.diverging |= dict.fromkeys(glm.diverging)
            self._bar.update()
        return means

    def _features(self, matrix: Matrix) -> np.ndarray | pd.DataFrame:
        first = int(self._names[0] == "Intercept" and len(self._names) > 1)
        values = matrix.values[:, first:]
        by_name = selects_columns(self.learner)
        return pd.DataFrame(values, None, self._names[first:]) if by_name else values

    def _note_candidates(self, fitted: Sequence[Any]) -> None:
        finals = [x.steps[-1][1] if hasattr(x, "steps") else x for x in fitted]
        if hasattr(finals[0], "risks_") and hasattr(finals[0], "summary"):
            tables, arms = [final.summary() for final in finals], self.model.categories
            self.tables.append(pd.concat(tables, keys=arms, names=["arm"]) if arms else tables[0])
