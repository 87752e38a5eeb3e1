"""The keywords that describe working models, for estimators and prebuilt equations alike."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from jaxmest.equations.causal.working_models import Bounds
from jaxmest.errors import DataError

# An estimator takes a model as a formula, and an equation as a design row.
Model = TypeVar("Model")


@dataclass(frozen=True, eq=False)
class OutcomeOptions(Generic[Model]):
    """The models of the outcome and of whether it was seen. `jm.aipw` describes the options."""

    outcome: Model | None
    family: str | None
    observed: Model | None
    observed_bounds: Bounds
    targeting: str = "weighted"

    def __post_init__(self) -> None:
        if self.observed is None and self.observed_bounds is not None:
            raise DataError("observed_bounds bounds the chances of the observed= model. Give one.")


@dataclass(frozen=True, eq=False)
class PropensityOptions(Generic[Model]):
    """The model of the treatment, and how it weights the rows."""

    propensity: Model | None = None
    propensity_link: str = "logit"
    propensity_bounds: Bounds = None
    normalize: bool = True
