"""Say when an estimate rests on too few units for its sandwich to be trusted.

The rules are written once, for a single fit and for a leading axis of replicates.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxmest.errors import listed
from jaxmest.inference.solve.traits import Traits
from jaxmest.inference.variance.empty_meat import MOST_COMPARED
from jaxmest.inference.variance.kinds import applicable

# The sandwich's 95% interval for the mean of five normal rows covers 85%, and of ten, 90%.
# Corrected as by the jackknife, it covers 86% with three.
_ONE, TOO_FEW, TOO_FEW_FOR_THE_JACKKNIFE, _FEW = 1.5, 5.5, 3.5, 10.5
# An estimate is singled out only if the study has this many times more rows than it rests on.
# Otherwise it is the whole study that is small.
_ROWS_FOR_EACH = 6
# A risk's Wald interval reaches zero with four events or fewer. Each event counts as about four
# effective units in the meat, so the limit lies between four events and five.
_RARE_EVENTS, _UNITS_FOR_EACH = 18, 8
# A 95% interval covers only 90% if its variance is too small by this share.
_SHRUNK = 0.29
# A factor with more levels than this is taken to be an adjustment.
_MOST_LEVELS_READ = 10
_LEVEL, _SPLINE = re.compile(r"\[T\.|\)\["), re.compile(r"\b(bs|cr|cs|cc|poly)\(.*\)\[")
_INTERCEPT = re.compile(r"(^|\W)(intercept|const)\W?$", re.IGNORECASE)


class Support(NamedTuple):
    """The effective numbers of units behind the estimates at `positions`; see `effective_units`."""

    names: tuple[str, ...]
    positions: np.ndarray
    in_bread: np.ndarray
    in_meat: np.ndarray
    shrinkage: np.ndarray
    has_low_dispersion: np.ndarray | None = None

    @property
    def is_ample(self) -> np.ndarray:
        return ~(
            (self.in_bread < _FEW) | (self.in_meat < _RARE_EVENTS) | (self.shrinkage > _SHRUNK)
        )

    def without(self, is_left_out: np.ndarray) -> "Support":
        counts = (np.where(is_left_out, np.inf, x) for x in (self.in_bread, self.in_meat))
        lost = np.where(is_left_out, 0, self.shrinkage)
        return Support._make([*self[:2], *counts, lost, self.has_low_dispersion])

    def of_replicate(self, at: int) -> "Support":
        return Support(
            self.names, self.positions, self.in_bread[at], self.in_meat[at], self.shrinkage[at]
        )

    def named(self, is_chosen: np.ndarray, most: int = 8) -> str:
        return listed(np.array(self.names, dtype=object)[is_chosen], most)

    def counted(self, is_chosen: np.ndarray, unit: str) -> str:
        """The start of a sentence about some of one fit's estimates."""
        least, most = (round(x(self.in_bread[is_chosen])) for x in (min, max))
        count = f"about {least} {unit}s" if least == most else f"{least} to {most} {unit}s"
        subject = "estimate of {} rests" if is_chosen.sum() == 1 else "estimates of {} each rest"
        return (
            f"The {subject.format(self.named(is_chosen))} on {count if most > 1 else f'one {unit}'}"
        )


class Doubts(NamedTuple):
    """Flags by estimate: four that give warnings, and then two that give only notes."""

    one_unit: np.ndarray
    few_units: np.ndarray
    rare_events: np.ndarray
    shrunk: np.ndarray
    borderline: np.ndarray
    adjustments: np.ndarray

    @property
    def is_warned_of(self) -> np.ndarray:
        return self.one_unit | self.few_units | self.rare_events | self.shrunk


@lru_cache(maxsize=256)
def _terms(names: tuple[str, ...]) -> tuple[np.ndarray, ...]:
    """For each name: its term's number, two kinds of adjustment, and the most thin columns."""
    stems = [re.sub(r"\[[^\[\]]*\]|\d+$", "", name) for name in names]
    _, numbers, sizes = np.unique(stems, return_inverse=True, return_counts=True)
    is_level, is_spline, is_intercept = (
        np.array([bool(pattern.search(name)) for name in names], dtype=bool)
        for pattern in (_LEVEL, _SPLINE, _INTERCEPT)
    )
    most = np.array([MOST_COMPARED if "[" in name else _MOST_LEVELS_READ for name in names])
    return (
        numbers,
        is_spline,
        is_intercept | (is_level & (sizes[numbers] > _MOST_LEVELS_READ)),
        most,
    )


def is_adjustment(names: Sequence[str], is_thin: np.ndarray | None = None) -> np.ndarray:
    """Which coefficients only adjust for covariates, and are not interpreted themselves.

    They are a spline's and, beside any other estimate, an intercept and fixed effects: the levels
    of a large factor, or the thin columns of a term that has many.
    """
    terms, is_spline, is_unread, most = _terms(tuple(names))
    if is_thin is not None:
        thin_in_term = is_thin @ (terms[:, None] == np.unique(terms)).astype(float)
        is_unread = is_unread | (is_thin & (thin_in_term[..., terms] > most))
    return is_spline | (is_unread & ~(is_unread & ~is_spline).all(axis=-1, keepdims=True))


def doubts_of(
    support: Support,
    rows: float | np.ndarray,
    df: float | np.ndarray = np.inf,
    too_few: float = TOO_FEW,
) -> Doubts:
    """The verdict on each estimate.

    Args:
        rows: How many independent rows there are. With clusters, infinity.
        df: Those of the intervals. Zero says that they allow for any number of units.
    """
    units, in_meat = support.in_bread, support.in_meat
    stands_out = units < rows / _ROWS_FOR_EACH
    is_one, is_narrow = stands_out & (units < _ONE) & (df > 0), stands_out & (df > 2 * units)
    is_few = (units < too_few) & is_narrow & ~is_one
    is_rare = (in_meat < _RARE_EVENTS) & (_UNITS_FOR_EACH * in_meat < units) & np.isfinite(units)
    is_thin = is_one | is_few | is_rare
    is_read = ~is_adjustment(support.names, is_thin | (units < TOO_FEW))
    is_borderline = (units < _FEW * too_few / TOO_FEW) & is_narrow & ~is_thin
    is_shrunk = (support.shrinkage > _SHRUNK) & ~is_thin
    read = [x & is_read for x in (is_one, is_few, is_rare, is_shrunk, is_borderline & ~is_shrunk)]
    return Doubts._make([*read, is_thin & ~is_read])


def kind_for_few_units(fit: Traits) -> str | None:
    """The variance that allows for few units, if this fit can have one."""
    return next(iter(applicable(("cr2", "bell-mccaffrey"), fit)), None)


def cautions(support: Support, doubts: Doubts, fit: Traits) -> list[str]:
    """One fit's warnings."""
    found, merge, unit = [], "merge rare levels or drop the term", fit.unit
    if doubts.one_unit.any():
        found.append(
            f"{support.counted(doubts.one_unit, unit)}, so no standard error or p-value can be "
            f"trusted, of any kind. Test by permutation, putting each other {unit} in its place "
            f"in turn, or {merge}. An extreme value or weight can also do this."
        )
    if doubts.few_units.any():
        kind = kind_for_few_units(fit)
        remedy = f'Use with_variance("{kind}")' if kind else "Test by permutation"
        found.append(
            f"{support.counted(doubts.few_units, unit)}, so intervals are too narrow and "
            f"p-values too small. {remedy}, or {merge}."
        )
    if doubts.rare_events.any():
        found.append(
            f"The variance of {support.named(doubts.rare_events)} comes from a handful of {unit}s, "
            "as with four events or fewer, so a symmetric interval cannot be trusted. Use an exact "
            "method for counts, or pool groups to gain events. If the outcome is continuous, look "
            "for an outlier."
        )
    if doubts.shrunk.any():
        better = applicable(("hc2", "cr2", "cr3"), fit)
        remedy = f'with_variance("{better[0]}")' if better else "a smaller model"
        found.append(
            f"The model has so many parameters for its {unit}s that it shrinks their scores, and "
            f"the variance of {support.named(doubts.shrunk)} is too small, by about "
            f"{min(support.shrinkage[doubts.shrunk].max(), 0.9):.0%}. Use {remedy}. If small "
            "groups have effects of their own, as matched sets do, give those groups as cluster= "
            "instead."
        )
    return found
