"""The options that the point-treatment estimators share."""

from dataclasses import dataclass, fields
from typing import Any, TypedDict

from jaxmest.errors import DataError, suggestion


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

    @classmethod
    def of(cls, options: Options) -> "Settings":
        known = [field.name for field in fields(cls)]
        for name in set(options) - set(known):
            raise DataError(f"There is no option {name!r} here. {suggestion(name, known)}")
        return cls(**options)
