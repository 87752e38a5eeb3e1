"""Ask an equation's cautions about a fit, or about each fit of a batch."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.engine.programs.replicates import Outcome, replicate_values
from jaxmest.engine.solve.verdict import Status
from jaxmest.engine.trace.graph import trace
from jaxmest.equations.cautions import Caution
from jaxmest.inference.solve.problem import SolvedProblem
from jaxmest.inference.solve.tracing import TracedEquation

_NUMBERS_AT_ONCE = 2**22


def _relevant(traced: TracedEquation, weight: np.ndarray | None) -> list[Caution]:
    # Only integer weights can be numbers of trials, so other weights skip that check's pass over
    # the rows.
    may_be_trials = (
        weight is not None and weight.max() > 1.5 and np.allclose(weight, weight.round())
    )
    return [x for x in traced.equation.cautions if may_be_trials or not x.is_of_weights]


def _applies(caution: Caution, rows: Any, weight: np.ndarray, counts: np.ndarray) -> bool:
    used = weight > 0
    return caution.applies({key: x[used] for key, x in rows.items()}, weight[used], counts[used])


def cautions_of(solved: SolvedProblem) -> tuple[str, ...]:
    """The messages of the cautions that apply."""
    traced, sampling = solved.problem.traced, solved.problem.sampling
    if not traced.equation.cautions:
        return ()
    weight = sampling.given_weight
    messages = (
        caution.message
        for caution in _relevant(traced, weight)
        if _applies(caution, solved.per_row(caution.values), weight, sampling.counts)
    )
    return tuple(dict.fromkeys(messages))


def _batch_count(caution: Caution, traced: TracedEquation, outcome: Outcome, weights: Any) -> int:
    table, keys = traced.table, list[str]()
    columns = [(np.asarray(array), dtype) for array, dtype in map(table.load, traced.used)]

    def flat_values(flat: jax.Array, *row: jax.Array) -> list[jax.Array]:
        values = caution.values(traced.layout.unravel(flat), traced.observation(row))
        keys.extend(values)
        return [jnp.asarray(value) for value in values.values()]

    shapes = [jax.ShapeDtypeStruct(x.shape[2:], dtype) for x, dtype in columns]
    function = trace(flat_values, [jax.ShapeDtypeStruct((traced.layout.size,), float), *shapes])
    solved, ones = np.flatnonzero(outcome.status == Status.CONVERGED), np.ones(table.n)
    size = int(np.clip(_NUMBERS_AT_ONCE // (table.n * traced.layout.size), 1, len(outcome.status)))
    count = 0
    for first in range(0, len(solved), size):
        chunk = solved[first : first + size]
        padded = np.resize(chunk, size)
        part = [np.asarray(x[padded], dtype) for x, dtype in columns]
        found = jax.device_get(replicate_values(function, outcome.theta[padded], part))
        for at, replicate in enumerate(chunk):
            rows = {key: x[at] for key, x in zip(keys, found, strict=True)}
            count += _applies(caution, rows, ones if weights is None else weights[replicate], ones)
    return count


def batch_cautions(traced: TracedEquation, outcome: Outcome, weights: Any) -> Sequence[str]:
    """The messages of the cautions that apply to any replicate, with how many."""
    return [
        f"In {count:,} of {len(outcome.status):,} replicates: {caution.message}"
        for caution in _relevant(traced, weights)
        if (count := _batch_count(caution, traced, outcome, weights))
    ]
