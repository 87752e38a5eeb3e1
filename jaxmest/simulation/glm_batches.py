"""`glm` on many replicates at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.arguments import from_keywords
from jaxmest.data.design.replicated import cross_products, has_full_rank
from jaxmest.data.formula.design_columns import Columns
from jaxmest.data.formula.noted_designs import noted_designs
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.inference.api.glm import GlmSpec, read_glm
from jaxmest.inference.variance.batch_support import delta_variances
from jaxmest.simulation.analyses import Batching
from jaxmest.simulation.batches import (
    Batch,
    Reading,
    Solved,
    by_replicate,
    is_far_from_separation,
    may_count_trials,
)
from jaxmest.simulation.codings import with_codings
from jaxmest.simulation.intervals import wald
from jaxmest.simulation.study import Record
from jaxmest.simulation.tally import table_record


def _read(frame: pd.DataFrame, count: int, options: dict[str, Any]) -> Reading:
    spec, sampled = from_keywords(GlmSpec, options), from_keywords(SamplingOptions, options)
    offset, trials, context = options["offset"], options["trials"], options["context"]
    with noted_designs() as designs:
        read = read_glm(frame, options["formula"], spec, sampled, offset, trials, context, count)
    batch = Batch.of(read.spec, read.arrays, read.sampling, count)
    matrix, width = read.arrays["design"], len(read.columns.names)
    design, rows = by_replicate(matrix, count), by_replicate(read.sampling.weight > 0, count)
    is_batchable = has_full_rank(cross_products(Columns.of(matrix), rows), rows, read.columns)
    if spec.family == "binomial":
        is_batchable &= ~may_count_trials(read.arrays["response"], read.sampling, count)
    to_terms = np.eye(len(read.names))
    to_terms[:width, :width] = read.columns.transform

    def report(positions: np.ndarray, solutions: Sequence[Solved]) -> tuple[Record, np.ndarray]:
        outcome = solutions[0].outcome
        estimate, se = outcome.theta @ to_terms.T, np.sqrt(delta_variances(to_terms, outcome.vcov))
        predictor = design[positions] @ outcome.theta[:, :width, None]
        is_far = is_far_from_separation(read.spec.distribution, predictor)
        record = table_record(read.names, estimate, se, se * np.nan, wald(estimate, se))
        return with_codings(record, designs), is_far & (se > 0).all(axis=1)

    return Reading([batch._replace(results=read.names, slopes=to_terms)], is_batchable, report)


GLM_BATCHING = Batching(_read, {"formula", "family", "link", "offset", "power", "dispersion"})
