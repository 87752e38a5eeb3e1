"""How `simulate` reads many replicates for a call of each causal estimator."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.arguments import from_keywords
from jaxmest.causal.batched.replicated import ReplicatedCohort, ReplicatedPoint
from jaxmest.causal.core.nuisance import Learning
from jaxmest.causal.core.reading import TreatmentOptions
from jaxmest.causal.longitudinal.plan import CohortOptions, RegimenOptions
from jaxmest.causal.longitudinal.reader import read_cohort
from jaxmest.causal.point.reader import read_point
from jaxmest.data.formula.row_wise import is_row_wise
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.equations.causal.options import OutcomeOptions, PropensityOptions
from jaxmest.simulation.analyses import Batching
from jaxmest.simulation.batches import Reading
from jaxmest.simulation.draws import Draw

# Options under which every working model stays in the stack, so that replicates can be batched. If
# a new option makes the reader inspect the data in a new way, `replicated` must check that for each
# replicate too.
_POINT_OPTIONS = {
    *("outcome", "family", "propensity", "propensity_link", "propensity_bounds"),
    *("treatment", "treated", "reference", "at", "contrasts", "by", "estimand"),
    *("observed", "observed_bounds", "targeting", "normalize", "seed"),
}
_COHORT_OPTIONS = {
    *("outcome", "outcome_link", "propensity", "propensity_bounds", "censoring", "competing"),
    *("estimator", "regimens", "stays_on", "treated", "seed"),
    *("msm", "summaries", "msm_weights", "msm_link"),
}


def _read_point(
    estimator: str, frame: pd.DataFrame, count: int, options: dict[str, Any]
) -> Reading:
    kinds = OutcomeOptions, PropensityOptions, TreatmentOptions, SamplingOptions, Learning
    records: list[Any] = [from_keywords(kind, options) for kind in kinds]
    records += options["context"], options["jit"], count
    sample = read_point(estimator, frame, *records)
    replicated = ReplicatedPoint(sample, count)
    doses = options.get("at")
    return replicated.reading(doses is None or replicated.spans(np.atleast_1d(doses).tolist()))


def _read_cohort(frame: pd.DataFrame, count: int, options: dict[str, Any]) -> Reading:
    kinds = CohortOptions, RegimenOptions, SamplingOptions, Learning
    records: list[Any] = [from_keywords(kind, options) for kind in kinds]
    records += options["context"], options["jit"]
    return ReplicatedCohort(read_cohort(frame, *records), count).reading()


def _is_cohort_joint(options: Mapping[str, Any], example: Draw) -> bool:
    regimens, frame = options["regimens"], example.own_copy()
    # A rule is the user's own code, which may look at other rows.
    if isinstance(regimens, Mapping) and any(map(callable, regimens.values())):
        return False
    given = [options[role] for role in ("outcome", "propensity", "censoring")]
    texts = (x for each in given for x in (each if isinstance(each, list | tuple) else [each]))
    return all(
        is_row_wise(text, frame, options["context"])
        for text in texts
        if isinstance(text, str) and "~" in text
    )


def _has_one_stack(options: Mapping[str, Any]) -> bool:
    """Empirical weights are constants of the stack, which differ in every replicate."""
    return not (isinstance(weights := options["msm_weights"], str) and weights == "empirical")


def point_batching(estimator: str) -> Batching:
    return Batching(partial(_read_point, estimator), _POINT_OPTIONS)


COHORT_BATCHING = Batching(_read_cohort, _COHORT_OPTIONS, _is_cohort_joint, _has_one_stack)
