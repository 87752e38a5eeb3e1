"""A batch for equations of a whole cluster, whose data must be regrouped for each replicate."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmest.data.frames.table import Observation, Table
from jaxmest.data.frames.text_columns import is_text
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.engine.programs.replicates import Outcome
from jaxmest.engine.solve.verdict import Status
from jaxmest.errors import ConvergenceError, DataError, JaxmestError
from jaxmest.inference.solve.grouping import prepare
from jaxmest.inference.solve.solving import solve_problem
from jaxmest.inference.solve.tracing import TracedEquation
from jaxmest.inference.variance.batch_support import examined_in
from jaxmest.inference.variance.empty_meat import empty_variances
from jaxmest.inference.variance.sandwich import sandwich
from jaxmest.inference.variance.support import support_of


def _status(error: JaxmestError) -> Status:
    if isinstance(error, DataError):
        return Status.NOT_FINITE
    return Status.NO_ROOT if isinstance(error, ConvergenceError) else Status.SINGULAR


def fit_one_by_one(
    psi: Any, theta0: Any, table: Table, weights: Any, clusters: Sequence[Any], **options: Any
) -> tuple[Outcome, TracedEquation]:
    """Fit each replicate as `mestimate` would. If none can be fitted, the first's error stands."""
    count, outcome, traced = table.leading[0], None, None
    errors: dict[int, JaxmestError] = {}
    text = [name for name, x in table.named.items() if is_text(x, table.leading)]
    for at in range(count):
        data = table.observation([array[at] for array in table.arrays])
        if isinstance(data, Observation):
            data = data | {name: table.named[name][at] for name in text}
        cluster = tuple(labels[at] for labels in clusters) or None
        sampled = SamplingOptions(weights=None if weights is None else weights[at], cluster=cluster)
        try:
            solved = solve_problem(prepare(psi, theta0, data, sampled, **options))
        except JaxmestError as error:
            errors[at] = error.with_traceback(None)
            continue
        variance, traced = sandwich(solved), solved.problem.traced
        examined = examined_in(traced)
        if outcome is None:
            size = len(solved.theta)
            theta, vcov = np.full((count, size), np.nan), np.full((count, size, size), np.nan)
            status, iterations = np.zeros((2, count), int)
            counts = np.full((count, 3, len(examined.names)), np.nan)
            is_empty = np.zeros(theta.shape, bool)
            outcome = Outcome(theta, vcov, None, status, iterations, is_empty, counts)
        support = support_of(solved, examined.slopes, examined.names)
        outcome.unit_counts[at][:, support.positions] = support[2:5]
        outcome.theta[at], outcome.vcov[at] = solved.theta, variance.vcov
        outcome.iterations[at] = solved.solution.iterations
        outcome.is_empty[at] = empty_variances(variance, solved).is_empty
    if outcome is None or traced is None:
        raise errors[0]
    outcome.status[list(errors)] = [_status(error) for error in errors.values()]
    return outcome, traced
