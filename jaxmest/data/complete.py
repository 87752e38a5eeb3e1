"""The rows of a frame that an analysis can use."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.data.frames import column
from jaxmest.data.sampling import Sampling, cluster_options, read_sampling, row_name
from jaxmest.data.table import Table
from jaxmest.errors import DataError, check_choice, listed, warn


@dataclass(frozen=True)
class CompleteRows:
    """The kept rows of the used columns, and how they were sampled."""

    frame: pd.DataFrame
    sampling: Sampling
    dropped: int


def _rows_of(frame: pd.DataFrame) -> Table:
    return Table((), (), tuple, (len(frame),), frame.index, frame)


def complete_rows(
    frame: pd.DataFrame,
    required: Sequence[str],
    *,
    optional: Sequence[str] = (),
    missing: str | None = None,
    weights: Any = None,
    frequency: Any = None,
    cluster: Any = None,
) -> CompleteRows:
    """Keep the rows with every `required` column, a weight, a frequency and a cluster.

    `missing` is None for a caller that has no such option, and keeps every row or raises.
    """
    if missing is not None:
        check_choice("missing", missing, ("drop", "raise"))
    if not len(frame):
        raise DataError("The data have no rows. Check the filter or the file they came from.")
    gaps = {name: column(frame, name).isna().to_numpy() for name in required}

    def option(value: Any, role: str) -> pd.Series | None:
        if value is None:
            return None
        found = _rows_of(frame).lookup(value, role)
        values = pd.Series(getattr(found, "array", found), frame.index, copy=False)
        if missing is not None:
            name = value if isinstance(value, str) else f"{role}="
            gaps[name] = gaps.get(name, False) | values.isna().to_numpy()
        return values

    options = [option(weights, "weights"), option(frequency, "frequency")]
    options += [option(way, "cluster") for way in cluster_options(cluster, len(frame))]
    gaps = {name: is_gap for name, is_gap in gaps.items() if is_gap.any()}
    keep = ~np.any([np.zeros(len(frame), dtype=bool), *gaps.values()], axis=0)
    if gaps and missing == "raise":
        first = int(np.argmin(keep))
        name = next(name for name, is_gap in gaps.items() if is_gap[first])
        raise DataError(
            f"Column {name!r} is missing in {row_name(frame.index, first)}; {(~keep).sum():,} "
            'rows are incomplete. Impute them, or pass missing="drop".'
        )
    if not keep.any():
        raise DataError(f"No row is complete in {listed(gaps)}. Leave out the emptiest column.")
    rows = keep if gaps else slice(None)
    names = dict.fromkeys([*required, *optional])
    kept = pd.DataFrame(
        {name: column(frame, name).array[rows] for name in names}, frame.index[rows], copy=False
    )
    weights, frequency, *ways = (x if x is None else x.iloc[rows] for x in options)
    sampling = read_sampling(_rows_of(kept), weights, frequency, tuple(ways) or None)
    if gaps:
        counts = ", ".join(f"{name!r} in {is_gap.sum():,}" for name, is_gap in gaps.items())
        warn(f"Dropped {(~keep).sum():,} of {len(frame):,} rows with missing values ({counts}).")
    return CompleteRows(kept, sampling, int((~keep).sum()))
