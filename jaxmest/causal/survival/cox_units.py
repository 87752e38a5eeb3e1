"""Which rows of a Cox regression belong together: one person's intervals, and a matched set."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmest.causal.survival.event_times import EventTimes
from jaxmest.data.sampling import Sampling
from jaxmest.errors import listed, warn

# Rows as units understate the variance by a share of about one over the size of a risk set.
_LARGEST_SET = 21
# If small risk sets hold less than this share of the events, the bias of the variance is
# negligible.
_NEGLIGIBLE = 0.1
EACH_ROW_A_PERSON = (
    "Each row counts as a person, though some start when others end. If people have several rows, "
    "as with repeated events, give cluster= or id=."
)


def _overlap(groups: np.ndarray, entry: np.ndarray, exit: np.ndarray) -> bool:
    """Whether two rows of any one group are followed at the same time."""
    order = np.lexsort((exit, entry, groups))
    earlier, later = order[:-1], order[1:]
    return bool(((groups[earlier] == groups[later]) & (entry[later] < exit[earlier])).any())


def _seemingly_split(
    groups: np.ndarray, entry: np.ndarray, exit: np.ndarray, is_censored: np.ndarray
) -> int:
    """How many rows start when another of their group ends, unless chance could explain it."""
    times, distinct = pd.factorize(np.concatenate([entry, exit]))
    starts, ends = np.split(pd.factorize(np.tile(groups, 2) * len(distinct) + times)[0], 2)
    starting = np.bincount(starts, minlength=len(times))
    count, after_censoring = (
        int(np.minimum(starting, np.bincount(x, minlength=len(times))).sum())
        for x in (ends, ends[is_censored])
    )
    is_common = count >= 0.8 * np.sum(entry > entry.min()) or after_censoring >= len(entry) / 2
    return count if count and (is_common or not _overlap(groups, entry, exit)) else 0


def has_intervals(follow_up: EventTimes) -> bool:
    """Whether any row starts when another ends."""
    if follow_up.entry is None:
        return False
    is_followed = follow_up.entry < follow_up.time
    return bool(pd.Series(follow_up.entry[is_followed]).isin(follow_up.time[is_followed]).any())


def first_rows(
    ids: np.ndarray | None, follow_up: EventTimes, sampling: Sampling, fixed: pd.DataFrame
) -> np.ndarray | None:
    """For each row, the position of its person's first. None if no one has several.

    Without `ids`, the clusters are people if none is ever followed twice at once. `fixed` has the
    columns that a person's rows would share, by which to notice people who cannot be told apart.
    """
    entry = follow_up.entry
    if ids is None and entry is not None:
        rows = entry < follow_up.time
        spells = entry[rows], follow_up.time[rows]
        ids = next((x for x in sampling.clusters if not _overlap(x[rows], *spells)), None)
        if ids is None:
            keys = [*(x.to_numpy() for _, x in fixed.items()), *sampling.clusters]
            alike = fixed.groupby(keys, sort=False).ngroup().to_numpy()[rows]
            if count := _seemingly_split(alike, *spells, follow_up.cause[rows] == 0):
                warn(
                    f"{count:,} rows seem to carry on from another, but nothing says whose they "
                    "are, so the propensity model is fitted to rows, and those who are followed "
                    "longer count more. Give id= the column that tells people apart."
                )
    if ids is None:
        return None
    order = np.lexsort((follow_up.time if entry is None else entry, sampling.weight == 0, ids))
    is_first = np.diff(ids[order], prepend=-1) != 0
    first = np.empty_like(order)
    first[order] = order[is_first][np.cumsum(is_first) - 1]
    return None if is_first.all() else first


def _small_sets(
    strata: np.ndarray, arrays: Mapping[str, np.ndarray], counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each stratum, the size of its largest risk set and its share of the events."""
    exits, is_event = arrays["exit"], arrays["response"] > 0
    changes = np.bincount(exits, counts) - np.bincount(arrays["entry"], counts, exits.max() + 1)
    sizes = np.zeros(strata.max() + 1)
    np.maximum.at(sizes, strata[is_event], changes[::-1].cumsum()[::-1][exits[is_event]])
    # An event that is alone in its risk set contributes nothing to the score.
    events = np.bincount(strata, counts * is_event) * (sizes > 1)
    return sizes, events / max(events.sum(), 1)


def _is_divided(strata: np.ndarray, clusters: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Whether each stratum lies in several clusters."""
    some = np.zeros(strata.max() + 1, dtype=int)
    some[strata[rows]] = clusters[rows]
    return np.bincount(strata, rows & (clusters != some[strata])) > 0


def sets_as_units(
    sampling: Sampling,
    strata: np.ndarray,
    arrays: Mapping[str, np.ndarray],
    names: Sequence[str],
    *,
    has_own_clusters: bool,
) -> tuple[Sampling, list[str]]:
    """The sampling with each small baseline stratum as one unit, and a note if that changed it.

    A small stratum's rows have scores that depend on each other. A few units would do more harm
    than that, so the sets must outnumber their members well. `has_own_clusters` is false where the
    clusters are only the people of `id`.
    """
    if not strata.any():
        return sampling, []
    counts, rows = sampling.counts, sampling.weight > 0
    sizes, shares = _small_sets(strata, arrays, counts)
    is_small = sizes <= _LARGEST_SET
    matters = is_small & (shares > 0)
    if not matters.any() or matters.sum() < 2 * sizes[matters].mean():
        return sampling, []
    for clusters in sampling.clusters:
        matters &= _is_divided(strata, clusters, rows)
    if shares[matters].sum() < _NEGLIGIBLE:
        return sampling, []
    in_small, given = is_small[strata], sampling.clusters
    units = np.where(in_small, -1 - strata, given[0] if given else np.arange(len(strata)))
    is_crossed = bool(given) and _is_divided(given[0], units, rows).any()
    has_copies = not given and (counts[~in_small] > 1).any()
    if has_own_clusters or sampling.strata or is_crossed or has_copies:
        own = repr(names[0]) if len(names) == 1 else "a column of the sets"
        both = ", or where they cut across your clusters, a tuple of the two" if given else ""
        warn(
            f"The baseline strata of {listed(names)} are small, as matched sets are, and units "
            "within them make standard errors too small: by 29% for pairs. Give "
            f"cluster={own}{both}."
        )
        return sampling, []
    units = pd.factorize(units)[0]
    merged = replace(sampling, clusters=(units,), sampled_units=sampling.cluster_count(units))
    which = "Each baseline stratum"
    if not is_small.all():
        which += f" with at most {_LARGEST_SET} at risk"
    return merged, [f"{which} is one unit of the variance, as a matched set must be."]
