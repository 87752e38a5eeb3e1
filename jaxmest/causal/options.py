"""The options that the point-treatment estimators share."""

from dataclasses import dataclass, fields
from typing import Any, TypedDict

from jaxmest.errors import DataError, check_count, suggestion


class Options(TypedDict, total=False):
    treatment: str | None
    treated: Any
    family: str | None
    estimand: str
    propensity_link: str
    propensity_bounds: tuple[float, float] | None
    weights: Any
    frequency: Any
    cluster: Any
    missing: str
    observed: str | None


class LearningOptions(Options, total=False):
    outcome_learner: Any
    propensity_learner: Any
    folds: Any
    repeats: int
    seed: int


@dataclass(frozen=True)
class Settings:
    """`Options` with their defaults. `jm.aipw` documents them."""

    treatment: str | None = None
    treated: Any = None
    family: str | None = None
    estimand: str = "ate"
    propensity_link: str = "logit"
    propensity_bounds: tuple[float, float] | None = None
    weights: Any = None
    frequency: Any = None
    cluster: Any = None
    missing: str = "drop"
    observed: str | None = None
    outcome_learner: Any = None
    propensity_learner: Any = None
    folds: Any = None
    repeats: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        check_count("repeats", self.repeats)
        check_count("seed", self.seed, least=0)

    @property
    def learning(self) -> list[str]:
        """The options in use that take a working model out of the stack."""
        names = ("outcome_learner", "propensity_learner", "folds")
        given = [name for name in names if getattr(self, name) is not None]
        return given if self.repeats == 1 else [*given, "repeats"]

    @classmethod
    def of(cls, options: Options) -> "Settings":
        known = [field.name for field in fields(cls)]
        for name in set(options) - set(known):
            raise DataError(f"There is no option {name!r} here. {suggestion(name, known)}")
        return cls(**options)
