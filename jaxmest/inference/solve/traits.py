"""The facts about a fit that decide which variances it can have."""

from typing import NamedTuple

import numpy as np

from jaxmest.data.sampling import Sampling


class Traits(NamedTuple):
    """Plain data, so that a batch or a study that is not yet solved can give them too.

    Attributes:
        ways: How many ways of clustering there are: 0, 1 or 2.
        units: The rows with weight, or the clusters of the way that has fewest.
        observations: The rows with weight, each times its count.
        averages_lonely_strata: Whether a stratum of one unit takes the others' mean variance.
        free: How many parameters are solved for.
        estimated: Those of them whose equations read the data.
        is_whole_sample: Whether the equations are of all rows at once, as with risk sets.
        has_influence: Whether the estimator has an efficient influence function of its own.
        is_learned: Whether ψ reads a model that was estimated outside the stack.
        estimator: For a causal study, its estimator's name, as in "tmle".
        restriction: The option that makes a causal effect other than the ATE in everyone.
    """

    ways: int
    units: int
    observations: int
    has_strata: bool = False
    averages_lonely_strata: bool = False
    free: int = 0
    estimated: int = 0
    is_whole_sample: bool = False
    has_influence: bool = False
    is_learned: bool = False
    estimator: str = ""
    restriction: str = ""
    has_count_outcome: bool = False

    @property
    def unit(self) -> str:
        return "cluster" if self.ways else "row"

    @classmethod
    def of(cls, sampling: Sampling) -> "Traits":
        """Those that follow from how the rows were sampled."""
        rows, survey = int(np.count_nonzero(sampling.weight)), sampling.survey
        units = min(map(sampling.cluster_count, sampling.clusters), default=rows)
        observations = rows if sampling.frequency is None else int(sampling.counts.sum())
        averages = survey and survey.strata.lonely == "average" and survey.is_lonely.any()
        return cls(len(sampling.clusters), units, observations, bool(survey), bool(averages))
