"""What the pipeline needs of a study, whatever the shape of its data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxmest.causal.core.nuisance import (
    Arm,
    ExternalModel,
    Learning,
    Means,
    Nuisance,
    StackedModel,
    for_arm,
)
from jaxmest.causal.core.spec import Stack, StudySpec
from jaxmest.data.sampling import Sampling
from jaxmest.equations.causal.regimen_effects import OutcomeRange, WorkingMSM
from jaxmest.errors import JaxmestWarning
from jaxmest.inference.solve.problem import SolvedProblem
from jaxmest.inference.solve.traits import Traits


@dataclass(frozen=True)
class Period:
    """All the rows at one time point. Arrays have rows last, after any axis of arms or regimens.

    Attributes:
        uncensored: At risk, and not censored at this time.
        event: Whether the outcome occurred before the next time; None if it cannot.
        assigned: Each regimen's treatment.
        follows: Uncensored, and treated as each regimen says so far.
        competing: Whether an event that rules the outcome out occurred instead.
    """

    at_risk: np.ndarray
    uncensored: np.ndarray
    event: np.ndarray | None
    assigned: np.ndarray
    follows: np.ndarray
    competing: np.ndarray | None = None

    def after(self, later: np.ndarray, if_event: float = 1.0) -> np.ndarray:
        """The next time's values, as the response of this time's regression."""
        if self.competing is not None:
            later = np.where(self.competing, 0.0, later)
        return later if self.event is None else np.where(self.event, if_event, later)

    def take(self, rows: np.ndarray) -> "Period":
        return replace(self, **{k: x[..., rows] for k, x in vars(self).items() if x is not None})


class Step(NamedTuple):
    """The fits at one time, for each regimen, on the scale of an outcome in [0, 1].

    Attributes:
        probability: G, the cumulative probability of following, after bounding.
        initial: The logit of Q before targeting.
        fitted: Q after any targeting.
        residual: The next Q less this one at the treatments that were received.
    """

    period: Period
    probability: np.ndarray
    initial: np.ndarray
    fitted: np.ndarray
    residual: np.ndarray

    @property
    def clever(self) -> np.ndarray:
        """H: one over the cumulative probability for a follower, else zero."""
        return self.period.follows / self.probability


class Regressions(NamedTuple):
    """The outcome regressions, at one time or several, and the last outcome on their scale."""

    steps: Sequence[Step]
    models: Sequence[Nuisance]
    y: np.ndarray
    outcome_range: OutcomeRange
    msm: WorkingMSM | None = None


class Concern(NamedTuple):
    """A warning that is held back until the whole fit has succeeded."""

    message: str
    category: type[JaxmestWarning] = JaxmestWarning


@dataclass(frozen=True)
class Learned:
    """A stack that is ready to solve, and what was learned outside it for one split.

    Attributes:
        means: The held models' predictions, by key.
        is_clipped: The rows whose predictions had to be moved into the outcome's range.
    """

    stack: Stack
    means: Mapping[str, Means]
    is_clipped: np.ndarray | bool = False


@dataclass(frozen=True)
class Nuisances:
    """Every working model of one split, once the stack is solved.

    Attributes:
        blocks: The models in the stack, by their keys in θ.
        diverging: By key, the names of parameters that were taken to an infinite limit.
    """

    learned: Learned
    blocks: Mapping[str, StackedModel]
    theta: Mapping[str, Any]
    diverging: Mapping[str, Sequence[str]]

    def mean(self, key: str, arm: Arm = None) -> np.ndarray:
        if key in self.blocks:
            return self.blocks[key].mean(self.theta[key], arm)
        return for_arm(self.learned.means[key], arm)


@dataclass(frozen=True, kw_only=True)
class Split:
    """The solved stack for one split into folds, with its diagnostics.

    Attributes:
        predictions: Makes the table of each row's predictions.
        regressions: Makes what the variances for poor positivity read.
        counts: How often something was done to the data, by what a printed fit calls it.
    """

    solved: SolvedProblem
    predictions: Callable[[], pd.DataFrame]
    regressions: Callable[[], Regressions] | None = None
    counts: Mapping[str, int] = field(default_factory=dict)
    concerns: Sequence[Concern] = ()


@dataclass(frozen=True, kw_only=True)
class StudyData(ABC):
    """A study as a spec and arrays. Readers make one from a frame; simulations make one directly.

    Attributes:
        models: The working models, by key.
        held: The keys of those that are fitted outside the stack.
        is_learned: Whether the stack depends on a model that it does not hold.
        dropped: How many incomplete rows were left out.
        subject: What the effects' names leave unsaid, such as the outcome, for `pool` to compare.
    """

    spec: StudySpec
    sampling: Sampling
    models: Mapping[str, Nuisance]
    learning: Learning
    held: frozenset[str]
    is_learned: bool
    dropped: int = 0
    subject: Mapping[str, str] | None = None
    jit: bool | None = None

    @property
    def estimator(self) -> str:
        return self.spec.estimator

    @property
    @abstractmethod
    def strata(self) -> np.ndarray:
        """A label for each row, which random folds share out evenly."""

    @property
    def regressions(self) -> Mapping[str, str]:
        """For each key of coefficients in θ, the key of its model."""
        return {key: key for key in self.models if key not in self.held}

    @property
    def arms(self) -> Mapping[str, np.ndarray]:
        """By the name of its mean, the rows of each arm."""
        return {}

    @property
    def subgroups(self) -> Mapping[str, np.ndarray]:
        """By name, the rows of each mean that is not of everyone."""
        return {}

    @abstractmethod
    def learn(self, held: Mapping[str, ExternalModel], folds: np.ndarray | None) -> Learned:
        """Fit the external models, and gather every array but the stacked models' designs."""

    def solve(self, stack: Stack, blocks: Mapping[str, StackedModel]) -> SolvedProblem:
        """Add the designs of the stack's models, and find its root."""
        arrays = dict(stack.arrays)
        for block in blocks.values():
            # Only an equation of one row can unpack a large design row by row.
            arrays |= block.arrays if stack.is_whole_sample else block.stack_arrays
        coefficients = {key: blocks[model].coefficients for key, model in self.regressions.items()}
        stack = replace(stack, arrays=arrays, coefficients=coefficients)
        return stack.solve(self.sampling, self.jit)

    @abstractmethod
    def inspect(self, solved: SolvedProblem, nuisances: Nuisances) -> Split:
        """Run the diagnostics, such as positivity, on the fitted working models."""

    @property
    def traits(self) -> Traits:
        """What decides which variances the study can have."""
        traits = Traits.of(self.sampling)
        return traits._replace(estimator=self.estimator, is_learned=self.is_learned)

    def untargeted(self) -> "StudyData | None":
        """The study to fit for initial regressions that no targeting has touched, if not this."""
        return None

    def take(self, rows: np.ndarray, sampling: Sampling) -> Self:
        """The study of some rows, which may repeat."""
        folds = self.learning.folds
        folds = folds[:, rows] if isinstance(folds, np.ndarray) else folds
        models = {key: model.take(rows) for key, model in self.models.items()}
        learning = replace(self.learning, folds=folds)
        return replace(self, sampling=sampling, models=models, learning=learning)
