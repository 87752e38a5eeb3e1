"""Dates and times, which get one treatment whether they are stored as such or as text."""

import re
from collections.abc import Sequence

import pandas as pd

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?(?:z| ?utc| ?[-+]\d\d(?::?\d\d)?)?"
_DAY = (
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d{4}|\d\d?/\d\d?/\d\d|\d\d([-.])\d\d\3\d\d"
    rf"|\d\d?[-. ]*{_MONTH}[-., ]*\d\d(?:\d\d)?|{_MONTH}\.? \d\d?,? \d{{4}}"
)
_TIME = re.compile(rf"(?:{_DAY})(?:[ t:]{_CLOCK})?|\d\d?:\d\d:\d\d(?:\.\d+)?", re.IGNORECASE)
_STORED_DATES = ("date", "datetime", "datetime64")
_STORED_TIMES = ("time", "timedelta", "timedelta64", "period")
_DAY_FORMATS = [
    *(mark.join(order) for mark in "/.-" for order in (["%d", "%m", "%Y"], ["%m", "%d", "%Y"])),
    *("%Y/%m/%d", "%Y.%m.%d", "%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y"),
    *("%b %d, %Y", "%B %d, %Y"),
]


def looks_like_time(text: object) -> bool:
    """Whether a cell spells a date, a time of day or both."""
    return isinstance(text, str) and _TIME.fullmatch(text.strip()) is not None


def holds_times(values: pd.Series | pd.Index) -> bool:
    """Whether a column holds dates, times or durations, or text that mostly spells them."""
    if values.dtype.kind in "mM":
        return True
    if pd.api.types.infer_dtype(values, skipna=True) in _STORED_DATES + _STORED_TIMES:
        return True
    sample = values.dropna().tolist()[:200]
    return 2 * sum(map(looks_like_time, sample)) > len(sample)


def stored_dates(values: pd.Series) -> pd.Series:
    """A column of Python's date objects in pandas' type for dates. Any other as it is."""
    if values.dtype == object and pd.api.types.infer_dtype(values, skipna=True) in _STORED_DATES:
        try:
            return values.astype("datetime64[us]")
        except (ValueError, TypeError, OverflowError):
            return values
    return values


def parse_dates(texts: Sequence[str | None]) -> pd.DatetimeIndex | None:
    """The dates that the texts spell, or None unless all can be read in exactly one way."""
    first = next((text for text in texts if text is not None), None)
    if first is None or not looks_like_time(first):
        return None
    clocks = (" %H:%M", " %H:%M:%S") if ":" in first else ("",)
    is_iso = re.match(r"\d{4}-", first)
    formats = ["ISO8601"] if is_iso else [day + clock for day in _DAY_FORMATS for clock in clocks]
    readings = []
    for spelling in formats:
        try:
            readings.append(
                pd.DatetimeIndex(pd.to_datetime(list(texts), format=spelling, utc=True))
            )
        except (ValueError, OverflowError):
            continue
    if not readings or not all(reading.equals(readings[0]) for reading in readings):
        return None
    has_zone = re.search(r":\d\d.*(z|[-+]\d\d(:?\d\d)?)$", first, re.IGNORECASE)
    return (readings[0] if has_zone else readings[0].tz_localize(None)).as_unit("us")
