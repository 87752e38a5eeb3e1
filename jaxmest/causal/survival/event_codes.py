"""How each row's follow-up ended, read from a column of codes or words."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.data.frames.binary import as_indicator
from jaxmest.data.frames.types import Level
from jaxmest.data.sampling import Sampling
from jaxmest.equations.causal.treatment import level_label
from jaxmest.errors import DataError, listed, suggestion, warn

_MOST_CAUSES = 20
_NO_AND_YES = {"no": 0.0, "false": 0.0, "yes": 1.0, "true": 1.0}
_CENSORING_WORD = re.compile(r"[a-z]*cnsr|cens|censor(ed|ing)?")
_IDLE_WORDS = ("is", "was", "flag", "fl", "ind", "indicator", "status")


def _meaning(value: Any) -> float | str:
    """What all the spellings of a value share, such as 1, "1" and "Yes"."""
    try:
        return float(value)
    except (TypeError, ValueError):
        word = str(value).strip().lower()
        return _NO_AND_YES.get(word, word)


def _is_code(meaning: float | str) -> bool:
    return isinstance(meaning, float) and meaning >= 0 and meaning % 1 == 0


def _names_censoring(name: str) -> bool:
    """Whether a column is named for those who did not have the event, as CDISC's CNSR is."""
    words = [x.lower() for x in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
    words = [x for x in words if x not in _IDLE_WORDS]
    if not words or {"no", "non", "not", "un"}.intersection(words):
        return False
    is_survivor = words in (["alive"], ["survived"])
    return is_survivor or any(_CENSORING_WORD.fullmatch(x) for x in (words[0], words[-1]))


@dataclass(frozen=True)
class EventCoding:
    """Which values of the event column mean what.

    Attributes:
        cause: The event's value, if it was given.
        censored: The values that mean censoring, if they were given.
        others_compete: False where any other ending counts as censoring, as in Cox regression.
    """

    cause: Level | None
    censored: tuple[Level, ...] | None
    others_compete: bool

    @classmethod
    def of(cls, cause: Any, censored: Any, *, others_compete: bool) -> "EventCoding":
        if not (cause is None or np.isscalar(cause)):
            raise DataError(
                f"cause must be one value of the event column, not {cause!r}. To join several "
                'into one event, give an expression such as event="status != 0".'
            )
        if censored is not None:
            is_many = isinstance(censored, Collection) and not isinstance(censored, str | Mapping)
            censored = tuple(censored) if is_many else (censored,)
            if not all(map(np.isscalar, censored)):
                raise DataError("censored must be a value of the event column, or a list of them.")
            if cause is not None and _meaning(cause) in map(_meaning, censored):
                raise DataError(f"{cause!r} cannot be both the cause and censored.")
        return cls(cause, censored, others_compete)

    def read(self, values: pd.Series, sampling: Sampling) -> tuple[np.ndarray, tuple[str, ...]]:
        """0 for censoring, 1 for the event and 2, 3, ... for the others; and labels from 1 on."""
        has_weight = sampling.weight > 0
        try:
            codes, levels = pd.factorize(values if has_weight.all() else values.where(has_weight))
        except TypeError:
            raise DataError(f"The event {values.name!r} must hold one value a row.") from None
        if (is_gap := (codes < 0) & has_weight).any():
            where = sampling.row_name(int(is_gap.argmax()))
            raise DataError(f"The event {values.name!r} is missing in {where}. Mend the value.")
        meanings = list(map(_meaning, levels))
        found = dict(zip(meanings, levels.tolist(), strict=True))
        if self.censored is None:
            censored = self._implied(values, found, sampling)
            own = 1.0 if self.cause is None else _meaning(self.cause)
        else:
            censored = set(map(_meaning, self.censored))
            own = self._only_event(values, found) if self.cause is None else _meaning(self.cause)
        if own not in found:
            raise DataError(
                f"No row has the event: {values.name!r} is never "
                f"{listed([1 if self.cause is None else self.cause])}, only "
                f"{listed(map(_shown, found.values()))}. Check its coding."
            )
        others = sorted(set(found) - {own, *censored}, key=lambda x: (isinstance(x, str), x))
        if len(others) >= _MOST_CAUSES:
            raise DataError(
                f"The event {values.name!r} has {len(others) + 1:,} causes, and the limit is "
                f"{_MOST_CAUSES}. Check that it is not the time, or merge the causes that compete."
            )
        if others and self.censored:
            self._check_censored(values, found)
        numbers = {meaning: at for at, meaning in enumerate([own, *others], start=1)}
        causes = np.array([*(numbers.get(x, 0) for x in meanings), 0], dtype=float)[codes]
        return causes, tuple(level_label(found[x]) for x in numbers)

    def _only_event(self, values: pd.Series, found: Mapping[Any, Any]) -> float | str:
        """The one value that is not censoring."""
        others = [x for x in found if x not in map(_meaning, self.censored or ())]
        if not others:
            raise DataError(f"No row has the event: every value of {values.name!r} is censored.")
        if len(others) > 1:
            self._check_censored(values, found)
            raise DataError(
                f"Besides censoring, {values.name!r} has {listed(found[x] for x in others)}. Say "
                "which is the event with cause=, and the others compete. To join them into one "
                "event, give event= an expression."
            )
        return others[0]

    def _check_censored(self, values: pd.Series, found: Mapping[Any, Any]) -> None:
        """A misspelt value of censoring would leave the real one to compete."""
        known = {*found, *map(_meaning, getattr(values.dtype, "categories", ()))}
        given = self.censored or ()
        if absent := [x for x in given if _meaning(x) not in known]:
            message = (
                f"censored names {listed(absent)}, which {values.name!r} never is. "
                f"{suggestion(absent[0], found.values())}"
            )
            if len(absent) == len(given):
                raise DataError(f"{message} If nobody was censored, give censored=[].")
            warn(message)

    def _implied(
        self, values: pd.Series, found: Mapping[Any, Any], sampling: Sampling
    ) -> set[float | str]:
        """The values of censoring where none is given: 0, if the column follows that custom."""
        name, own = str(values.name), None if self.cause is None else _meaning(self.cause)
        if isinstance(own, str) and not self.others_compete:
            return set(found) - {own}
        if isinstance(own, float) and not (_is_code(own) and own >= 1):
            raise DataError(
                f"cause must be the event's code, a whole number from 1, not {self.cause!r}. For "
                "another coding, also say which value means censoring, with censored=."
            )
        if odd := [x for x in found if not (x in (0, 1) if own is None else _is_code(x))]:
            first = min(int((values == found[x]).argmax()) for x in odd[:_MOST_CAUSES])
            raise DataError(
                f"The event {name!r} is {listed([_shown(values.iloc[first])])} in "
                f"{sampling.row_name(first)}, among {listed(map(_shown, found.values()))}. "
                f"{self._remedy(name, found)}"
            )
        if set(found) == {1, 2}:
            warn(
                f"The event {name!r} has no 0, so it is read as two causes and no censoring. To "
                f"confirm that, give censored=[]. {_coding_advice(name)}"
            )
        elif _names_censoring(name) and name.isidentifier():
            spelt = "0" if as_indicator(values) is None else repr(_shown(found.get(0, 0)))
            warn(
                f"The event {name!r} is named as if it marked censoring, but {spelt} is read as "
                "censoring and the rest as events. If 1 or yes means censored, as in CDISC's CNSR, "
                "the results are wrong: give censored=1. To confirm this reading, give censored=0."
            )
        return {0.0}

    def _remedy(self, name: str, found: Mapping[Any, Any]) -> str:
        """It never proposes a value as the event, since a wrong guess would go unnoticed."""
        if set(found) == {1, 2}:
            return f"It must be 0 for censoring and 1 for the event. {_coding_advice(name)}"
        if self.cause is not None:
            both = "cause= and censored= take its values as they are written"
            return f"Say which value means censoring, with censored=, or mend the value; {both}."
        return (
            "Unless it is 0/1, no/yes or booleans, say which value means censoring with censored=, "
            "and where causes compete, which is the event with cause=. Or mend the value."
        )


def _coding_advice(name: str) -> str:
    return (
        f'If 1 means censored and 2 the event, as in R, write event="{name} == 2"; if the '
        f'reverse, event="{name} == 1".'
    )


def _shown(value: Any) -> Any:
    """A value as a user would write it: 1 for 1.0."""
    return int(value) if isinstance(value, float) and value.is_integer() else value
