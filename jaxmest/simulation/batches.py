"""Replicates that were read on the host, solved together on the engine.

A batch only ever gives what the single fit would. It hands back any replicate of which that is in
doubt, to be fitted by itself.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from itertools import chain
from operator import getitem
from threading import Semaphore
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxmest.data.design.large import LargeDesign, RowForm, StackData
from jaxmest.data.sampling import Sampling
from jaxmest.engine.programs.replicates import Data, Job, Jobs, Outcome, fit_given
from jaxmest.engine.solve.verdict import Status
from jaxmest.equations.base import Equation
from jaxmest.equations.cautions import are_counted_proportions
from jaxmest.equations.regression.families import Family
from jaxmest.errors import JaxmestError, JaxmestWarning
from jaxmest.inference.api.batch import fit_replicates, job_of
from jaxmest.inference.solve.tracing import TracedEquation, trace_equation
from jaxmest.inference.variance.batch_support import Examined
from jaxmest.runtime import using_jax
from jaxmest.simulation.draws import Draw
from jaxmest.simulation.on_device import Options
from jaxmest.simulation.overheard import every_warning
from jaxmest.simulation.study import Record

# A linear predictor this far from its usual value is treated as near separation.
_FAR_PREDICTOR = 14.0


class EquationSpec(Hashable, Protocol):
    """What a causal estimator's spec and a GLM's have in common."""

    def equation(self) -> Equation:
        """The stack."""


class Batch(NamedTuple):
    """An equation and what it reads. Every array is replicates × rows × anything else.

    Attributes:
        rows: How the arrays make an observation, with the weights of any designs that ψ computes.
        results: The names of the estimates that the study reports, if they are of this equation.
        slopes: Theirs in θ, unless they are among its entries.
    """

    spec: EquationSpec
    rows: StackData
    data: Data
    results: Sequence[str] = ()
    slopes: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        spec: EquationSpec,
        arrays: Mapping[str, np.ndarray | LargeDesign],
        sampling: Sampling,
        count: int,
    ) -> "Batch":
        """From the rows of `count` replicates, end to end."""
        # Replicates that were read one at a time have a basis each, which ψ cannot close over.
        rows = StackData.of(arrays, computes=count > 1)
        is_weighted = (sampling.weight != sampling.weight[0]).any()
        data = Data(rows.table.arrays, sampling.weight if is_weighted else None, sampling.clusters)
        return cls(spec, rows, jax.tree.map(partial(by_replicate, count=count), data))

    @property
    def n(self) -> int:
        return self.data.columns[0].shape[1]

    def examined(self, traced: TracedEquation) -> Examined:
        slopes = self.slopes
        if slopes is None:
            slopes = np.eye(len(traced.names))[list(map(traced.names.index, self.results))]
        return Examined.of(self.results, range(len(self.results)), slopes)

    def read_by(self, traced: TracedEquation) -> Data:
        columns = [self.data.columns[at] for at in traced.used]
        estimates = self.examined(traced).for_each(len(columns[0])) if self.results else None
        return self.data._replace(columns=columns, estimates=estimates)

    @property
    def call(self) -> Hashable:
        """Equal for batches that can be solved as one."""
        shapes = self.rows.form, self.n, self.data.weights is None, len(self.data.clusters)
        return self.spec, shapes, tuple(self.results), self.rows.weights.tobytes()


class Solved(NamedTuple):
    """Some replicates' roots and covariances, as the equation itself takes θ."""

    traced: TracedEquation
    outcome: Outcome

    def take(self, chosen: np.ndarray | slice) -> "Solved":
        return Solved(self.traced, jax.tree.map(lambda x: x[chosen], self.outcome))

    @property
    def theta(self) -> Any:
        return self.traced.layout.unravel(self.outcome.theta)

    @property
    def variances(self) -> np.ndarray:
        return np.diagonal(self.outcome.vcov, axis1=1, axis2=2)

    @property
    def is_sound(self) -> np.ndarray:
        return (self.outcome.status == Status.CONVERGED) & (self.variances >= 0).all(axis=1)


class Reading(NamedTuple):
    """Some replicates, read together.

    Attributes:
        batches: The estimator's stack, and then any models that need only have a root.
        is_batchable: Which replicates the reader would have read in just this way by themselves.
        report: Takes the positions of those with a root, and each batch's solutions for them.
            It returns their results and warnings, and which of those are surely the single fit's.
    """

    batches: Sequence[Batch]
    is_batchable: np.ndarray
    report: Callable[[np.ndarray, Sequence[Solved]], tuple[Record, np.ndarray]]


class Engine(NamedTuple):
    """Where batches are solved: in another thread, while the host draws and reads the next.

    Attributes:
        cores: Whoever computes takes one, so that the engine leaves a busy host its core.
    """

    executor: Executor
    cores: Semaphore
    options: Options


Reader = Callable[[Sequence[Draw]], Reading]
# The positions of some draws, with their results. Iterating waits for the engine.
Served = Iterator[tuple[np.ndarray, Record]]


def by_replicate(array: np.ndarray, count: int) -> np.ndarray:
    array = np.asarray(array)
    return array.reshape(count, -1, *array.shape[1:])


def is_far_from_separation(family: Family, predictor: np.ndarray) -> np.ndarray:
    """Whether no replicate's linear predictors are so extreme that the fit may have lost digits."""
    flat = predictor.reshape(len(predictor), -1)
    if family.link.name in ("identity", "sqrt", "inverse", "inverse_squared"):
        return np.ones(len(flat), dtype=bool)
    usual = flat.mean(axis=1)
    return np.maximum(flat.max(axis=1) - usual, usual - flat.min(axis=1)) < _FAR_PREDICTOR


def may_count_trials(y: np.ndarray, sampling: Sampling, count: int) -> np.ndarray:
    """Whether each replicate's response looks like successes over its weights."""
    if count == 1 or not ((y > 0) & (y < 1)).any():
        return np.zeros(count, dtype=bool)
    parts = (by_replicate(x, count) for x in (y, sampling.given_weight))
    return np.array(list(map(are_counted_proportions, *parts)))


def _gathered(parts: Sequence[Data], places: np.ndarray) -> Data:
    """The data sets at some `places`, each a part's number and a position among its replicates."""
    numbers, positions = places.T
    if not np.ptp(numbers):
        return parts[numbers[0]].take(positions)
    own = [parts[number] for number in numbers]
    return jax.tree.map(lambda *x: np.array(list(map(getitem, x, positions))), *own)


def solve_together(
    traced: TracedEquation,
    jobs: Jobs,
    parts: Sequence[Data],
    chosen: Sequence[np.ndarray],
    engine: Engine,
) -> Solved:
    """Newton's method on the `chosen` replicates of each part, which holds what `traced` uses."""
    options = engine.options
    jobs = jobs.over(options.replicates * traced.table.n)
    places = np.array([(number, at) for number, own in enumerate(chosen) for at in own])

    def program(chunk: np.ndarray, mesh: Any, fallback: bool) -> Any:
        data = _gathered(parts, places[chunk]).typed(dtypes)
        with engine.cores:
            return jax.block_until_ready(fit_given(jobs, data, mesh=mesh, fallback=fallback))

    shape = len(places), traced.table.n, traced.model.structure.row_width
    with using_jax():
        dtypes = list(map(traced.table.dtype, traced.used))
        return Solved(
            traced, *fit_replicates(program, shape, False, options.chunk, options.devices)
        )


@lru_cache(maxsize=64)
def _job(spec: EquationSpec, form: RowForm, n: int) -> tuple[TracedEquation, Job]:
    with using_jax():
        traced = trace_equation(spec.equation(), None, form.empty_table(n))
        return traced, job_of(traced)


def _submit(
    batches: Sequence[Batch], chosen: Sequence[np.ndarray], engine: Engine
) -> Future[Solved]:
    """Start to solve some replicates of each of several like batches."""
    spec, rows, *_ = first = batches[0]
    traced, job = _job(spec, rows.form, first.n)
    jobs = Jobs.of([job])
    jobs = replace(jobs, pool=rows.with_weights(jobs.pool))
    parts = [batch.read_by(traced) for batch in batches]
    return engine.executor.submit(solve_together, traced, jobs, parts, chosen, engine)


def _quietly(read: Reader, draws: Sequence[Draw]) -> Reading | None:
    """A reading, or None if it raised or warned. A single fit will then report the cause."""
    with every_warning() as caught:
        try:
            reading = read(draws)
        except (JaxmestError, ArithmeticError, LookupError, TypeError, ValueError):
            return None
    return None if caught else reading


def _readings(
    read: Reader, draws: Sequence[Draw], members: np.ndarray, is_joint: bool
) -> Iterator[tuple[np.ndarray, Reading]]:
    """Readings of all the `members` together if that works, and else of each."""
    while is_joint and len(members) > 1:
        reading = _quietly(read, [draws[at] for at in members])
        if reading is None or not reading.is_batchable.any():
            break
        yield members, reading
        if reading.is_batchable.mean() > 0.5:
            return
        # Most replicates differ from the combined data, because a few have a level or a kind of
        # outcome that the rest lack. Read the rest again without those.
        members = members[~reading.is_batchable]
    for at in members:
        if (reading := _quietly(read, [draws[at]])) is not None:
            yield np.array([at]), reading


def checked(
    record: Record, is_kept: np.ndarray, solved: Solved, examined: Examined, data: Data
) -> tuple[np.ndarray, Record]:
    """The positions and results of the kept replicates whose variances a batch can judge.

    Those that rest on few units get the single fit's warnings.
    """
    (traced, outcome), warned = solved, dict(record.warnings)
    rows = np.full(len(is_kept), traced.table.n)
    rows = rows if data.weights is None else np.count_nonzero(data.weights, axis=1)
    with np.errstate(all="ignore"):
        kept = np.flatnonzero(is_kept & ~examined.needs_single_fit(outcome, data.clusters))
        for at, messages in examined.messages(outcome, rows, data.clusters):
            warned[at] = [*warned.get(at, ()), *((JaxmestWarning.__name__, x) for x in messages)]
    taken = Record._make(x[kept] if isinstance(x, np.ndarray) else x for x in record)
    warned = {new: warned[old] for new, old in enumerate(kept.tolist()) if old in warned}
    return kept, taken._replace(warnings=warned)


def _served(
    group: Sequence[tuple[np.ndarray, Reading]], futures: Sequence[Future[Solved]]
) -> Served:
    solutions, first = [future.result() for future in futures], 0
    is_sound = np.all([solved.is_sound for solved in solutions], axis=0)
    for members, reading in group:
        positions = np.flatnonzero(reading.is_batchable)
        own = np.flatnonzero(is_sound[first : first + len(positions)])
        if len(own):
            with np.errstate(all="ignore"):
                found = [solved.take(first + own) for solved in solutions]
                report, batch = reading.report(positions[own], found), reading.batches[0]
            data = batch.data._replace(columns=()).take(positions[own])
            kept, record = checked(*report, found[0], batch.examined(found[0].traced), data)
            yield members[positions[own][kept]], record
        first += len(positions)


def fit_in_batches(
    read: Reader, draws: Sequence[Draw], engine: Engine, *, is_joint: bool
) -> Served:
    """Read the draws, and set the engine to work on those that batches can serve.

    Args:
        is_joint: Whether several data sets may be read as one long frame.
    """
    alike, by_call = defaultdict(list), defaultdict(list)
    started: list[Future[Any]] = []
    for at, draw in enumerate(draws):
        alike[draw.types].append(at)
    for of_a_type in alike.values():
        for members, reading in _readings(read, draws, np.array(of_a_type), is_joint):
            if reading.is_batchable.any():
                by_call[tuple(x.call for x in reading.batches)].append((members, reading))
    for group in by_call.values():
        chosen = [np.flatnonzero(reading.is_batchable) for _, reading in group]
        # A program for a few odd replicates would take longer to compile than they take alone.
        if 4 * sum(map(len, chosen)) >= len(draws):
            stacks = zip(*(reading.batches for _, reading in group), strict=True)
            with suppress(JaxmestError):
                served = _served(group, [_submit(x, chosen, engine) for x in stacks])
                started.append(engine.executor.submit(partial(list, served)))
    return chain.from_iterable(future.result() for future in started)
