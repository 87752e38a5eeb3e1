"""The rows of a frame that an analysis can use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.data.frames import column_array
from jaxmest.data.frames.table import Table
from jaxmest.data.frames.types import Context
from jaxmest.data.sampling import Sampling, cluster_options, row_name
from jaxmest.data.sampling_options import SamplingOptions, read_sampling, read_subset
from jaxmest.errors import DataError, check_choice, listed, warn


@dataclass(frozen=True)
class CompleteRows:
    """The kept rows, of at least the used columns, and how they were sampled.

    Attributes:
        dropped: How many rows were incomplete. Those outside the domain do not count.
        is_kept: For each row of the frame that was given, whether it is here.
    """

    frame: pd.DataFrame
    sampling: Sampling
    dropped: int
    is_kept: np.ndarray


def _table_for_options(frame: pd.DataFrame) -> Table:
    """A table with no arrays for ψ, in which options can look up the columns that they name."""
    return Table(
        arrays=(),
        labels=(),
        observation=tuple,
        leading=(len(frame),),
        index=frame.index,
        named=frame,
    )


def complete_rows(
    frame: pd.DataFrame,
    required: Sequence[str],
    options: SamplingOptions,
    context: Context | None,
    optional: Sequence[str] = (),
) -> CompleteRows:
    """Keep the domain's rows that have every `required` column and their place in the design.

    The units of the other rows stay in the design. Without `options.missing`, it keeps every row
    of the domain or raises. `context` serves a `subset` that is an expression.
    """
    if (missing := options.missing) is not None:
        check_choice("missing", missing, ("drop", "raise"))
    if not len(frame):
        raise DataError("The data have no rows. Check the filter or the file they came from.")
    table = _table_for_options(frame)
    arrays = {name: column_array(frame, name) for name in dict.fromkeys(required)}
    gaps = {name: np.asarray(pd.isna(values)) for name, values in arrays.items()}
    asked: list[tuple[str, Any]] = [("weights", options.weights), ("frequency", options.frequency)]
    asked += [("cluster", way) for way in cluster_options(options.cluster, len(frame))]
    asked += [("strata", options.strata)]
    for role, value in asked:
        if value is not None and missing is not None:
            found = table.lookup(value, role)
            name = value if isinstance(value, str) else f"{role}="
            is_gap = pd.Series(getattr(found, "array", found), copy=False).isna().to_numpy()
            gaps[name] = gaps.get(name, False) | is_gap
    wanted = np.ones(len(frame), dtype=bool)
    if (subset := options.subset) is not None:
        marks = read_subset(table, subset, options.frequency, context)
        options, wanted = replace(options, subset=marks), marks != 0
        if missing is not None:
            name = subset if isinstance(subset, str) else "subset="
            gaps[name] = gaps.get(name, False) | np.isnan(marks)
    # Only gaps within the domain count. Most columns have none at all, and are spared the mask.
    gaps = {name: is_gap & wanted for name, is_gap in gaps.items() if is_gap.any()}
    gaps = {name: is_gap for name, is_gap in gaps.items() if is_gap.any()}
    is_incomplete = np.any([np.zeros(len(frame), dtype=bool), *gaps.values()], axis=0)
    keep, dropped = wanted & ~is_incomplete, int(is_incomplete.sum())
    if gaps and missing == "raise":
        first = int(np.argmax(is_incomplete))
        name = next(name for name, is_gap in gaps.items() if is_gap[first])
        raise DataError(
            f"Column {name!r} is missing in {row_name(frame.index, first)}; {dropped:,} "
            'rows are incomplete. Impute them, or pass missing="drop".'
        )
    if not keep.any():
        raise DataError(f"No row is complete in {listed(gaps)}. Leave out the emptiest column.")
    sampling = read_sampling(table, replace(options, subset=keep) if gaps else options)
    arrays |= {name: column_array(frame, name) for name in optional}
    if keep.all():
        return CompleteRows(frame, sampling, 0, keep)
    rows = np.flatnonzero(keep)
    kept = frame[list(arrays)].take(rows)
    if gaps:
        counts = ", ".join(f"{name!r} in {is_gap.sum():,}" for name, is_gap in gaps.items())
        warn(f"Dropped {dropped:,} of {wanted.sum():,} rows with missing values ({counts}).")
    return CompleteRows(kept, sampling.take(rows), dropped, keep)
