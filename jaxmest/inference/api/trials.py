"""Successes out of trials, as a counted row for the successes and another for the failures."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmest.data.sampling import Sampling, check_sampling
from jaxmest.equations.cautions import PROPORTIONS, are_counted_proportions
from jaxmest.errors import DataError, warn


def warn_of_weighted_proportions(y: np.ndarray, sampling: Sampling) -> None:
    """Warn if a binomial response is successes over the weights. `y` may be NaN where unseen."""
    if are_counted_proportions(y, sampling.given_weight):
        warn(PROPORTIONS)


def _whole_counts(successes: np.ndarray, trials: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Each row's successes and failures. A product such as 0.07 × 100 is whole enough."""
    given = np.where(sampling.weight > 0, [successes, trials], 0)
    counts = given.round()
    is_valid = np.isclose(given, counts, rtol=1e-12, atol=1e-6).all(axis=0)
    is_valid &= (counts[0] >= 0) & (counts[0] <= counts[1])
    for at in np.flatnonzero(~is_valid)[:1]:
        raise DataError(
            "With trials=, the response counts the successes: whole numbers from 0 to the trials. "
            f"But {sampling.row_name(at)} has {successes[at]:g} out of {trials[at]:g}. Mend the "
            "value; for a proportion, multiply it by the trials."
        )
    return np.column_stack([counts[0], counts[1] - counts[0]]).ravel()


def _with_trials_as_units(split: Sampling, given: Sampling) -> Sampling:
    if split.strata is None:
        return replace(split, sampled_units=given.sampled_units + split.n - given.n)
    if given.sampled_units > given.counts.sum():
        raise DataError(
            "Without cluster=, each trial is a sampling unit, but the trials of the rows that are "
            "left out were not read. Name the units with cluster=, or give a 0/1 row a trial."
        )
    sampled = np.bincount(split.strata.codes, split.frequency, len(split.strata.labels))
    return replace(split, strata=replace(split.strata, sampled=sampled.astype(np.int64)))


def split_trials(
    successes: np.ndarray, trials: np.ndarray, sampling: Sampling
) -> tuple[np.ndarray, Sampling]:
    """The response and sampling with each row twice in succession: as a 1, and as a 0."""
    counts = _whole_counts(successes, trials, sampling)
    weight = np.repeat(sampling.given_weight, 2) * counts
    if not weight.any():
        raise DataError("trials is zero in every row that has weight, which leaves nothing to fit.")
    y = np.tile([1, 0], len(trials))
    labels = pd.RangeIndex(len(trials)) if sampling.index is None else sampling.index
    levels = [labels.get_level_values(at).repeat(2) for at in range(labels.nlevels)]
    frequency = counts if sampling.frequency is None else counts * sampling.frequency.repeat(2)
    split = replace(
        sampling.take(np.arange(len(trials)).repeat(2)),
        weight=weight / weight.sum(),
        weight_total=weight.sum(),
        frequency=frequency,
        index=pd.MultiIndex.from_arrays([*levels, pd.Index(y, name="response")]),
    )
    if not sampling.clusters:
        split = _with_trials_as_units(split, sampling)
    check_sampling(split)
    return y.astype(float), split
