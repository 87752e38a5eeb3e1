"""Who in a wide frame is at risk at each time, and how their follow-up ends."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxmest.causal.core.reading import read_outcome
from jaxmest.causal.longitudinal.cohort import FollowUp
from jaxmest.causal.longitudinal.plan import Plan, response_of
from jaxmest.data.frames.binary import as_indicator
from jaxmest.data.sampling import Sampling
from jaxmest.equations.causal.regimen_effects import OutcomeRange
from jaxmest.errors import DataError


@dataclass(frozen=True)
class Cells:
    """Reads columns in the rows where they are needed."""

    frame: pd.DataFrame
    sampling: Sampling

    def first_row(self, rows: np.ndarray) -> str:
        return self.sampling.row_name(int(rows.argmax()))

    def require(self, names: Sequence[str], rows: np.ndarray) -> None:
        for name in names:
            if (is_gap := self.is_empty(name) & rows).any():
                raise DataError(
                    f"Column {name!r} is missing in {self.first_row(is_gap)}, which is still at "
                    f"risk ({is_gap.sum():,} such rows). Only cells after censoring or an event "
                    "may be empty. Impute it, or censor the row before then."
                )

    def indicator(self, name: str, rows: np.ndarray, meaning: str) -> np.ndarray:
        self.require([name], rows)
        values, found = self.frame[name], np.zeros(len(rows), dtype=bool)
        if (coded := as_indicator(values[rows])) is None:
            is_odd = rows & ~values.isin([0, 1]).to_numpy(dtype=bool)
            raise DataError(
                f"Column {name!r} is {values.tolist()[is_odd.argmax()]!r} in "
                f"{self.first_row(is_odd)}. It must be 1 for {meaning} and otherwise 0."
            )
        found[rows] = coded == 1
        return found

    def is_empty(self, name: str) -> np.ndarray:
        return self.frame[name].isna().to_numpy()

    def is_one(self, event: str, rows: np.ndarray) -> np.ndarray:
        """An event's indicator in cells that may be empty."""
        return self.indicator(event, rows & ~self.is_empty(event), "an event")

    def check_stays(self, event: str, later: str, had_event: np.ndarray) -> None:
        reverts = had_event & ~self.is_empty(later) & ~self.is_one(later, had_event)
        if reverts.any():
            raise DataError(
                f"The event reverts in {self.first_row(reverts)}: {event!r} is 1, but {later!r} is "
                "0. After an event, later outcomes must be 1 or empty."
            )


def _competing(cells: Cells, plan: Plan, time: int, uncensored: np.ndarray) -> np.ndarray | None:
    if (name := plan.competing[time]) is None:
        return None
    # Where the outcome has occurred, the competing event's cell may be empty.
    is_excused = np.zeros(len(uncensored), dtype=bool)
    if plan.responses[time] not in plan.responses[time + 1 :]:
        is_excused = cells.is_one(plan.responses[time], uncensored) & cells.is_empty(name)
    competing = cells.indicator(name, uncensored & ~is_excused, "a competing event")
    for outcome in dict.fromkeys(plan.responses[time:]):
        if (has_both := cells.is_one(outcome, competing)).any():
            raise DataError(
                f"Both {name!r} and {outcome!r} are 1 in {cells.first_row(has_both)}. A competing "
                "event rules the outcome out: keep whichever came first, and make the other 0 or "
                "empty."
            )
    return competing


def read_follow_up(cells: Cells, plan: Plan) -> tuple[list[FollowUp], np.ndarray, OutcomeRange]:
    """Each time's follow-up, and the last outcome scaled to [0, 1] by its range."""
    at_risk, found = np.ones(len(cells.frame), dtype=bool), []
    for time, name in enumerate(plan.events):
        if (propensity := plan.propensity[time]) is not None:
            cells.require(propensity.columns, at_risk)
        uncensored, event = at_risk, None
        if (censoring := plan.censoring[time]) is not None:
            cells.require(censoring.covariates, at_risk)
            uncensored = at_risk & ~cells.indicator(response_of(censoring), at_risk, "censored")
        cells.require(plan.outcome[time].covariates, at_risk)
        competing = _competing(cells, plan, time, uncensored)
        remaining = uncensored if competing is None else uncensored & ~competing
        if name is not None:
            event = cells.indicator(name, remaining, "an event, as the outcomes differ by time,")
            for later in dict.fromkeys(plan.responses[time + 1 :]):
                cells.check_stays(name, later, event)
        found.append(FollowUp(at_risk, uncensored, event, competing))
        at_risk = remaining if event is None else remaining & ~event
    # At the last time, a competing event is an outcome of zero.
    found[-1] = found[-1]._replace(competing=None)
    return found, *_outcome(cells, plan, at_risk)


def _outcome(cells: Cells, plan: Plan, seen: np.ndarray) -> tuple[np.ndarray, OutcomeRange]:
    name = plan.responses[-1]
    if any(plan.events) or any(plan.competing):
        return 1.0 * cells.indicator(name, seen, "an event"), None
    cells.require([name], seen)
    y, low, high = read_outcome(cells.frame[name].where(seen), cells.sampling)
    outcome_range = None if (low, high) == (0, 1) else (low, high)
    return np.where(seen, (y - low) / (high - low), 0), outcome_range
