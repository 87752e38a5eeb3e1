"""Read a call's options into a `Sampling`.

A new input is a field of `SamplingOptions`, read here, and a keyword of the functions that take it.
"""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.data.formula.formulas import model_frame, parse_option, response_values
from jaxmest.data.formula.scope import Scope
from jaxmest.data.frames import as_frame, number_kind
from jaxmest.data.frames.binary import as_indicator, with_true_zeros
from jaxmest.data.frames.table import Table
from jaxmest.data.frames.types import Clusters, Column, Context
from jaxmest.data.sampling import (
    Sampling,
    check_sampling,
    checked_floats,
    checked_weights,
    cluster_codes,
    cluster_options,
    row_name,
)
from jaxmest.data.sampling.strata import Strata
from jaxmest.errors import DataError, listed

_LATER_STAGES = (
    "Without fpc, their totals carry the variance of the later stages. With it, part of that is "
    "left out, so omit fpc unless few units were sampled or each was taken whole."
)


@dataclass(frozen=True, eq=False)
class SamplingOptions:
    """How the rows were sampled, and which are used. `jm.mestimate` describes the options.

    `missing` is None for a function that has no such option, and never drops a row.
    """

    weights: Column | None = None
    frequency: Column | None = None
    cluster: Clusters | None = None
    strata: Column | None = None
    fpc: Column | None = None
    subset: Column | None = None
    lonely: str = "fail"
    missing: str | None = None


def _condition(table: Table, text: str, frequency: Any, context: Context | None) -> pd.Series:
    """An expression in every row. Where it turns on a missing value, it is missing."""
    frame = table.named
    if not isinstance(frame, pd.DataFrame):
        vectors = {name: x for name, x in frame.items() if getattr(x, "shape", ()) == (table.n,)}
        if not vectors:
            raise DataError(f"The data have no named columns for subset={text!r}. Pass an array.")
        frame = as_frame({name: getattr(x, "array", x) for name, x in vectors.items()})
    formula, counts = parse_option(text, frame, "subset", Scope(context)), None
    if frequency is not None:
        counts = _frequency(table, frequency, np.zeros(table.n, dtype=bool))
    return response_values(formula, model_frame(frame, [formula]), counts, keeps_gaps=True)


def read_subset(
    table: Table, subset: Any, frequency: Any = None, context: Context | None = None
) -> np.ndarray:
    """1 for the rows in the domain, 0 for the others, and NaN where that is missing."""
    if isinstance(subset, str) and subset not in table.named and not subset.isidentifier():
        found = _condition(table, subset, frequency, context)
    else:
        found = table.lookup(subset, "subset")
    values = found if isinstance(found, pd.Series) else pd.Series(np.asanyarray(found))
    marks = as_indicator(values)
    if not number_kind(values):
        # A trial's flags are often "Y" or blank.
        is_blank = values.isna() | values.isin(["", " "])
        if len(flagged := values[~is_blank]) and flagged.isin(["Y", "y"]).all():
            marks = 1.0 - is_blank.to_numpy()
    if marks is None:
        raise DataError(
            f"subset must be true or false (or 1 or 0, or Y or N) in each row, but holds "
            f'{listed(values.unique().tolist())}. Give a condition, such as "age >= 20".'
        )
    if not (marks == 1).any():
        raise DataError("subset is true in no row, which leaves nothing to fit.")
    return marks


def _domain(table: Table, subset: Any, frequency: Any) -> np.ndarray:
    if subset is None:
        return np.ones(table.n, dtype=bool)
    marks = read_subset(table, subset, frequency)
    if (is_gap := np.isnan(marks)).any():
        where = row_name(table.index, int(is_gap.argmax()))
        raise DataError(f"subset is missing in {where}. Make it true or false there.")
    return marks == 1


def _numbers(table: Table, option: Any, role: str) -> np.ndarray:
    return with_true_zeros(checked_floats(table.lookup(option, role), role))


def _frequency(table: Table, option: Any, is_inside: np.ndarray) -> np.ndarray:
    counts = _numbers(table, option, "frequency")
    counts[np.isnan(counts) & ~is_inside] = 0
    counts = checked_weights(counts, "frequency", table.index)
    if (counts % 1).any():
        raise DataError("frequency counts rows, so it must be whole numbers. Use weights=.")
    return counts


def _population(table: Table, fpc: Any, strata: Strata, is_inside: np.ndarray) -> np.ndarray:
    """Each stratum's `fpc`. One row of the stratum is enough to give it."""
    if isinstance(fpc, list | tuple) and any(isinstance(x, str) for x in fpc):
        raise DataError(f"fpc takes one column, for the units of the first stage. {_LATER_STAGES}")
    values = np.full(table.n, float(fpc)) if isinstance(fpc, Real) else _numbers(table, fpc, "fpc")
    known = pd.Series(values)[strata.codes >= 0].groupby(strata.codes[strata.codes >= 0])
    low, high = known.min().to_numpy(), known.max().to_numpy()
    is_used = np.bincount(strata.codes[is_inside], minlength=len(low)) > 0
    if (is_bad := is_used & ~((low == high) & (low > 0))).any():
        at = is_bad.argmax()
        found = (
            f"runs from {low[at]:g} to {high[at]:g}" if low[at] < high[at] else f"is {low[at]:g}"
        )
        raise DataError(
            "fpc must be one positive number for each stratum, its count of units in the "
            f"population, but {found} in stratum {listed([strata.labels[at]])}. Mend it; infinity "
            "means no correction."
        )
    return np.where(is_used, low, np.inf)


def _strata(table: Table, option: Any, is_inside: np.ndarray) -> Strata:
    """The rows' strata, with −1 for a gap and their units yet to be counted."""
    if option is None:
        return Strata.single(table.n, 0)
    values = table.lookup(option, "strata")
    codes = cluster_codes(values, table.index, is_inside, "stratum")
    found, firsts = np.unique(codes, return_index=True)
    labels = pd.Index(np.asarray(values)[firsts[found >= 0]])
    return Strata(codes, labels, np.zeros(len(labels), dtype=int), np.full(len(labels), np.inf))


def _units_sampled(
    strata: Strata, clusters: np.ndarray | None, counts: np.ndarray | None
) -> np.ndarray:
    """Each stratum's units, among all the rows that say which they are in."""
    rows = strata.codes >= 0 if counts is None else (strata.codes >= 0) & (counts > 0)
    if clusters is None:
        stratum, copies = strata.codes[rows], None if counts is None else counts[rows]
    else:
        rows &= clusters >= 0
        of_unit = np.full(clusters.max() + 1, -1)
        of_unit[clusters[rows]] = strata.codes[rows]
        stratum, copies = of_unit[of_unit >= 0], None
    return np.bincount(stratum, copies, len(strata.labels)).astype(np.int64)


def _nested_clusters(stratum: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    """Cluster numbers, where one label in two strata is two clusters."""
    is_known, codes = (stratum >= 0) & (cluster >= 0), np.full(len(cluster), -1)
    codes[is_known] = pd.factorize((stratum * (cluster.max() + 1) + cluster)[is_known])[0]
    return codes


def read_sampling(table: Table, options: SamplingOptions) -> Sampling:
    """The design of all the rows. Those outside `subset` get no weight, and may have gaps."""
    is_inside = _domain(table, options.subset, options.frequency)
    weight, counts, largest = is_inside.astype(float), None, 1.0
    if (weights := options.weights) is not None:
        weight = np.where(is_inside, _numbers(table, weights, "weights"), 0)
        largest = float(checked_weights(weight, "weights", table.index).max())
        weight /= largest  # so that their sum cannot overflow
    if (frequency := options.frequency) is not None:
        counts = _frequency(table, frequency, is_inside)
        weight = checked_weights(weight * counts, "weights times frequency")
    ways = [
        cluster_codes(table.lookup(way, "cluster"), table.index, is_inside)
        for way in cluster_options(options.cluster, table.n)
    ]
    total = float(weight.sum())
    sampling = Sampling(
        weight / total,
        None if counts is None else counts * is_inside,
        index=table.index,
        # The total only tells whether the weights are counts, which weights that overflow are not.
        weight_total=min(largest * total, float(np.finfo(float).max)),
        sampled_units=table.n if counts is None else int(counts.sum()),
        outside_rows=table.n - int(np.count_nonzero(is_inside)),
    )
    fpc, lonely = options.fpc, options.lonely
    is_survey = options.strata is not None or fpc is not None
    if not is_survey and lonely != "fail":
        raise DataError("lonely says what to do with a stratum of one unit. Give strata= too.")
    if not is_survey and not ways:
        return sampling
    if is_survey and len(ways) > 1:
        raise DataError(
            "A survey has one column of sampling units, not two-way clusters. Give cluster= the "
            f"units of the first stage. {_LATER_STAGES}"
        )
    strata = _strata(table, options.strata, is_inside)
    strata = replace(strata, is_weighted=weights is not None)
    if is_survey:
        ways = [_nested_clusters(strata.codes, codes) for codes in ways]
    if fpc is not None:
        strata = replace(strata, population=_population(table, fpc, strata, is_inside))
    sampled = _units_sampled(strata, ways[0] if ways else None, counts)
    strata = replace(strata, codes=np.maximum(strata.codes, 0), sampled=sampled, lonely=lonely)
    sampling = replace(
        sampling,
        clusters=tuple(np.maximum(codes, 0) for codes in ways),
        strata=strata if is_survey else None,
        sampled_units=int(sampled.sum()),
    )
    check_sampling(sampling)
    return sampling
