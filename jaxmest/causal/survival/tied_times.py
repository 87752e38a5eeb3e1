"""Which times differ only by rounding, in storage or in the arithmetic that made them.

A fixed tolerance would tie some of a large study's distinct times. So close times are tied only if
their gaps are within what rounding can do, and also stand well apart from every other gap.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmest.equations.survival.risks import SAME_TIME

SINGLE_EPSILON = float(np.finfo(np.float32).eps)
# Subtraction may cost half the digits of a double, which is what R's survival allows.
_HALF_THE_DIGITS = float(np.finfo(float).eps) ** 0.5
# Gaps count as ties only if the next wider gap is this many times larger. Single precision has too
# few digits for a large ratio.
_DOUBLE_GAP_RATIO, _SINGLE_GAP_RATIO = 1000, 4
# Multiples of this, such as quarters, are taken to be exact and not the result of rounding.
_EXACT_FRACTION = 2.0**-11


class Precision(NamedTuple):
    """How far a recorded time may be from the one that was meant."""

    absolute: float = 0.0
    relative: float = 0.0

    def at(self, time: float) -> float:
        return max(self.absolute, self.relative * time)


def _last_digits(values: np.ndarray) -> np.ndarray:
    """The value of each number's last binary digit that is not zero."""
    fraction, exponent = np.frexp(values[values != 0])
    digits = np.ldexp(fraction, 53).astype(np.int64)
    return np.ldexp(digits & -digits, exponent - 53)


def is_rounded_to_single(values: np.ndarray) -> bool:
    """Whether numbers were rounded to single precision, whatever type holds them since."""
    with np.errstate(over="ignore"):
        for part in (values[:16], values):
            if not (part.astype(np.float32) == part).all():
                return False
    return bool((_last_digits(values) < _EXACT_FRACTION).any())


def single_precision(times: np.ndarray) -> Precision:
    """The precision of times in float32. A difference inherits the rounding of its operands."""
    if not is_rounded_to_single(times):
        return Precision()
    # A time that was only stored in single precision keeps all its digits. A short difference of
    # two such times has lost some to cancellation.
    distinct = np.unique(times[times > 0])
    rounded = distinct[_last_digits(distinct) < _EXACT_FRACTION]
    shortest = rounded[: len(rounded) // 4 + 1]
    digits = _last_digits(shortest)
    is_difference = np.median(digits / shortest) > 2 * SINGLE_EPSILON
    return Precision(8 * float(np.median(digits)) * is_difference, 2 * SINGLE_EPSILON)


def _widest_tie(gaps: np.ndarray, is_close: np.ndarray, gulf: float) -> float:
    """The widest of the close gaps that lies far below all the wider ones, or zero."""
    if not is_close.any() or is_close.all():
        return 0.0
    close = np.sort(gaps[is_close])
    following = np.minimum(np.append(close[1:], np.inf), gaps[~is_close].min())
    return float(close[following >= gulf * close].max(initial=0))


def tied(
    columns: Sequence[np.ndarray], single: Sequence[Precision]
) -> tuple[list[np.ndarray], Precision]:
    """Times, and any entry times, with one value for each tie; and how precise they are.

    `single` holds whatever single precision may have done to them.
    """
    times = np.concatenate(columns)
    if (times == np.round(times)).all():
        return list(columns), Precision()
    distinct = np.unique(times)
    gaps, later = np.diff(distinct), distinct[1:]
    absolute, relative = np.max(single, axis=0)
    if absolute or relative:
        error, gulf = np.maximum(absolute, relative * later), _SINGLE_GAP_RATIO
        error = np.minimum(error, later / 4)
    else:
        error, gulf = (
            np.minimum(_HALF_THE_DIGITS * distinct.mean(), 1e-5 * later),
            _DOUBLE_GAP_RATIO,
        )
        relative = _HALF_THE_DIGITS
        if len(columns) > 1:  # an entry just before the exit was put there on purpose
            lengths = columns[0] - columns[1]
            error = np.minimum(error, lengths[lengths > 1e-11 * columns[0]].min(initial=np.inf) / 2)
    is_tie = (gaps <= _widest_tie(gaps, gaps <= error, gulf)) | (gaps <= SAME_TIME * later)
    widest = gaps[is_tie].max(initial=0)
    if widest:
        firsts = distinct[np.append(True, ~is_tie)]
        times = firsts[np.searchsorted(firsts, times, side="right") - 1]
    # Cap the tolerance well below the median gap, so that distinct times stay distinct.
    most = np.median(gaps[~is_tie]) / 8 if not is_tie.all() else np.inf
    precision = Precision(min(max(absolute, widest), most), min(relative, most / distinct.mean()))
    return np.split(times, len(columns)), precision
