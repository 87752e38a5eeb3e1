"""The compiled programs that fit many replicates: given, generated or resampled."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxmest.engine.backend import AnyArray
from jaxmest.engine.numerics.clusters import signed_groupings, summed_meat
from jaxmest.engine.numerics.linalg import covariance
from jaxmest.engine.numerics.parameter_vector import ParameterVector
from jaxmest.engine.rows import Rows, flat_inputs, rows_from_traced
from jaxmest.engine.rows.choice import Work
from jaxmest.engine.rows.sums import unit_scores
from jaxmest.engine.runtime import kernel
from jaxmest.engine.runtime.devices import AXIS, compiled, on_accelerator
from jaxmest.engine.runtime.flat_results import FlatResults
from jaxmest.engine.solve.solution import (
    MAX_ITERATIONS,
    final_estimate,
    fit,
    in_place,
    solve_block,
    system_at,
)
from jaxmest.engine.solve.verdict import Verdict, judge_all
from jaxmest.engine.sources import source_of
from jaxmest.engine.structure.effective_units import (
    Probes,
    dispersion_ratios,
    effective_rows,
    is_crowded,
    probes_of,
    shrinkage,
)
from jaxmest.engine.structure.model import Model
from jaxmest.engine.structure.resolution import lacks_meat, without
from jaxmest.engine.structure.sharing import Signatures
from jaxmest.engine.trace.fingerprint import array_key
from jaxmest.engine.trace.graph import Traced

Stage = Callable[[Any, Any], Any]

# The average passes over the rows for one bootstrap draw. A draw with no root takes dozens of
# steps, and so does a sequence of shrinking ridges.
_PASSES_OF_A_DRAW, _PASSES_WITH_A_RIDGE = 24, 36


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Job:
    """One estimator, to be fitted to every replicate.

    Attributes:
        efficient: The equations of its efficient influence function, if it has one.
        origins: For each parameter, a key for its start. Two jobs share a block that is not
            affine only if these are equal.
    """

    model: Model
    efficient: Model | None
    start: Traced
    origins: tuple[Hashable, ...] = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Jobs:
    """Estimators whose equal constants are passed once, so that equal work can be seen as such."""

    pool: tuple[Any, ...]
    treedef: Any = field(metadata={"static": True})
    places: tuple[int, ...] = field(metadata={"static": True})
    is_long: bool = field(default=False, metadata={"static": True})

    @classmethod
    def of(cls, jobs: Sequence[Job]) -> "Jobs":
        constants, treedef = jax.tree.flatten(list(jobs))
        keys = [array_key(constant) for constant in constants]
        pool = dict(zip(keys, constants, strict=True))
        return cls(tuple(pool.values()), treedef, tuple(map(list(pool).index, keys)))

    def over(self, rows: int) -> "Jobs":
        """The same jobs, for a run of so many rows in all."""
        return replace(self, is_long=rows >= kernel.LONG_BATCH)

    def unpack(self) -> list[Job]:
        return self.treedef.unflatten([self.pool[at] for at in self.places])


class Data(NamedTuple):
    """One data set.

    Attributes:
        clusters: Integer labels for each way of clustering.
        estimates: For the estimates whose units are to be counted, their slopes in θ.
    """

    columns: Sequence[AnyArray]
    weights: AnyArray | None
    clusters: Sequence[AnyArray]
    estimates: AnyArray | None = None

    def take(self, positions: np.ndarray) -> "Data":
        """Some of a leading axis of data sets. A run of them is not copied."""
        is_run = (np.diff(positions) == 1).all()
        chosen = slice(positions[0], positions[-1] + 1) if is_run else positions
        return jax.tree.map(lambda array: array[chosen], self)

    def typed(self, dtypes: Sequence[Any]) -> "Data":
        return self._replace(columns=list(map(np.asarray, self.columns, dtypes)))


class Outcome(NamedTuple):
    """One job's result on one data set.

    Attributes:
        is_empty: Which variances the data cannot give.
        unit_counts: `UnitSums.counts` and then the `shrinkage`, for the data's `estimates`.
        row_vcov: With clusters, what `vcov` would be if the rows were independent.
    """

    theta: AnyArray
    vcov: AnyArray
    efficient_variances: AnyArray
    status: AnyArray
    iterations: AnyArray
    is_empty: AnyArray = None
    unit_counts: AnyArray = None
    row_vcov: AnyArray = None


def _renumbered(labels: jax.Array) -> jax.Array:
    return jnp.unique(labels, size=len(labels), return_inverse=True)[1].astype(int)


def _starts(jobs: Jobs, data: Data) -> list[jax.Array]:
    inputs = flat_inputs(data.columns, data.weights, len(data.columns[0]))
    return [jnp.asarray(job.start(inputs)[0]) for job in jobs.unpack()]


def _roots(
    jobs: Sequence[Job], starts: Sequence[jax.Array], rows: Rows, fallback: bool
) -> list[tuple[ParameterVector, Any]]:
    """Each job's root and iterations. A block that several have in common is solved once."""
    signatures, roots = Signatures(), []
    solved: dict[int, tuple[jax.Array, Any]] = {}
    for owner, job in enumerate(jobs):
        model, point = job.model, ParameterVector.of(starts[owner])
        source, keys = source_of(rows, model), signatures.of_blocks(model, job.origins, owner)
        for block, key in zip(model.structure.blocks, keys, strict=True):
            if key not in solved:
                solved[key] = solve_block(model, block, point, source, MAX_ITERATIONS, fallback)
            point = point.put(block.positions, solved[key][0])
        roots.append((point, sum(solved[key][1] for key in keys)))
    return roots


def _unit_counts(
    model: Model,
    point: ParameterVector,
    probes: Probes,
    bread: AnyArray,
    inverse: AnyArray,
    meat: AnyArray,
    rows: Rows,
    has_clusters: bool,
) -> tuple[jax.Array, jax.Array]:
    """The counts and the shrinkage. With clusters, their numbers are the last column of `rows`."""
    size, lost = rows.weight.size, jnp.zeros(len(probes.directions))
    source = source_of(rows, model)
    summed = partial(source.unit_sums, model, point, units=size if has_clusters else None)
    counts, shrunk = summed(probes).counts, partial(shrinkage, probes, inverse, meat, summed)
    if not has_clusters:
        ratios = dispersion_ratios(model.structure, probes, bread, inverse, meat)
        used, kish = (rows.weight != 0).sum(dtype=meat.dtype), 1 / (rows.weight**2).sum()
        counts = jnp.stack([effective_rows(counts, ratios, used, kish), counts[1]])
        return counts, shrunk() if is_crowded(model.structure, size) else lost
    # A replicate's number of clusters is known only as the program runs.
    if is_crowded(model.structure, np.arange(size + 1)).any():
        clusters = jnp.count_nonzero(jnp.zeros(size).at[rows.columns[-1]].add(rows.weight))
        lost = lax.cond(is_crowded(model.structure, clusters), shrunk, lambda: lost)
    return counts, lost


def fit_jobs(
    jobs: Jobs, data: Data, starts: Sequence[jax.Array], fallback: bool, *, whole_vcov: bool
) -> list[Outcome]:
    """Fit every job to one data set. Without `whole_vcov`, only the variances are returned."""
    n, unpacked = len(data.columns[0]), jobs.unpack()
    width = max(job.model.structure.row_width for job in unpacked)
    rows = rows_from_traced(data.columns, data.weights, n, width)
    clustered = [
        (sign, rows_from_traced([*data.columns, codes], data.weights, n, width))
        for sign, codes in signed_groupings(list(map(_renumbered, data.clusters)), _renumbered)
    ]
    roots = _roots(unpacked, starts, rows, fallback)
    systems = {
        (at, is_efficient): system_at(source_of(rows, model), model, roots[at][0])
        for at, job in enumerate(unpacked)
        for is_efficient, model in enumerate((job.model, job.efficient))
        if model is not None
    }
    verdicts = dict(zip(systems, judge_all(list(systems.values()), n), strict=True))

    def variance(model: Model, theta: jax.Array, verdict: Verdict) -> jax.Array:
        if not clustered:
            return in_place(model.structure, verdict.vcov if whole_vcov else verdict.variances)
        meat = summed_meat(
            (sign, [unit_scores(source_of(x, model), model, theta, n)]) for sign, x in clustered
        )
        vcov = covariance(in_place(model.structure, verdict.inverse_bread), meat)
        variances = jnp.diagonal(vcov)
        # Only a two-way variance can truly be negative.
        size = variances if len(clustered) == 1 else jnp.abs(variances)
        vcov = without(vcov, size <= in_place(model.structure, verdict.floor))
        has_clusters = jnp.all(jnp.array([jnp.ptp(labels) > 0 for labels in data.clusters]))
        return jnp.where(has_clusters, vcov if whole_vcov else jnp.diagonal(vcov), jnp.nan)

    outcomes = []
    for at, (job, (point, iterations)) in enumerate(zip(unpacked, roots, strict=True)):
        verdict = verdicts[at, 0]
        theta = final_estimate(job.model.structure, point, systems[at, 0], verdict)
        efficient = job.efficient and variance(job.efficient, theta, verdicts[at, 1])
        vcov = variance(job.model, theta, verdict)
        is_empty = counts = row_vcov = None
        if whole_vcov:
            structure = job.model.structure
            parts = (verdict.inverse_bread, systems[at, 0].meat, verdict.floor)
            inverse, meat, floor = (in_place(structure, part) for part in parts)
            is_empty = lacks_meat(structure, inverse, meat, floor, jnp.diagonal(vcov) == 0)
            row_vcov = in_place(structure, verdict.vcov) if clustered else None
            if data.estimates is not None:
                bread = in_place(structure, systems[at, 0].bread)
                probes = probes_of(structure, data.estimates, bread, inverse, meat)
                ways = [units for sign, units in clustered if sign > 0]
                count = partial(_unit_counts, job.model, point, probes, bread, inverse, meat)
                units, lost = zip(*(count(x, bool(ways)) for x in ways or [rows]), strict=True)
                counts = jnp.vstack([reduce(jnp.minimum, units), reduce(jnp.maximum, lost)])
        checked = is_empty, counts, row_vcov
        outcomes.append(Outcome(theta, vcov, efficient, verdict.status, iterations, *checked))
    return outcomes


def each(function: Callable[[Any], Any], inputs: Any, together: int = 1) -> Any:
    """`function` of every replicate, in the way that suits the device in use.

    A CPU takes up to `together` at a time, which pays only if each is very little work.
    """
    if on_accelerator():
        return jax.vmap(function)(inputs)
    # One replicate at a time stays in cache, and a slow one does not hold up the others.
    size = math.gcd(together, len(jax.tree.leaves(inputs)[0]))
    return lax.map(function, inputs, batch_size=size if size > 1 else None)


def _map(stages: Sequence[Stage], shared: Any, inputs: Any, mesh: Mesh | None) -> FlatResults:
    """Pass each replicate x through `stage(shared, x)` in turn, dividing them among the mesh."""

    def last_stage(shared: Any, inputs: Any) -> FlatResults:
        return each(lambda x: FlatResults.of(stages[-1](shared, x)), inputs)

    def on_one_device(shared: Any, inputs: Any) -> FlatResults:
        for stage in stages[:-1]:
            inputs = each(partial(stage, shared), inputs)
        return kernel.call(last_stage, shared, inputs)

    if mesh is None:
        return on_one_device(shared, inputs)
    specs = PartitionSpec(), PartitionSpec(AXIS)
    return jax.shard_map(
        on_one_device, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False
    )(shared, inputs)


def _fitting(jobs: Jobs, fallback: bool, *, whole_vcov: bool) -> list[Stage]:
    """The stages from a data set to its outcomes. What they share begins with the jobs."""

    def start(shared: Any, data: Data) -> tuple[Data, list[jax.Array]]:
        return data, _starts(shared[0], data)

    def solve(shared: Any, started: tuple[Data, list[jax.Array]]) -> list[Outcome]:
        return fit_jobs(shared[0], *started, fallback, whole_vcov=whole_vcov)

    # A start may sort, or solve least squares, which a kernel cannot.
    if kernel.is_tracing() and not all(kernel.admits(job.start.graph) for job in jobs.unpack()):
        return [start, solve]
    return [lambda shared, data: solve(shared, start(shared, data))]


def _suits_kernel(model: Model) -> bool:
    return model.structure.size <= kernel.MOST_PARAMETERS and kernel.admits(model.structure.graph)


def _jobs_suit_kernel(jobs: Jobs, fallback: bool) -> bool:
    first, *others = jobs.unpack()
    models = filter(None, (first.model, first.efficient))
    return jobs.is_long and not fallback and not others and all(map(_suits_kernel, models))


def _given_suit_kernel(jobs: Jobs, data: Data, *, fallback: bool, **_: Any) -> bool:
    return not data.clusters and _jobs_suit_kernel(jobs, fallback)


@compiled("mesh", "fallback", as_kernel=_given_suit_kernel)
def fit_given(jobs: Jobs, data: Data, *, mesh: Mesh | None, fallback: bool) -> FlatResults:
    """Every job's outcome on each data set. The arrays of `data` have replicates first."""
    return _map(_fitting(jobs, fallback, whole_vcov=True), (jobs,), data, mesh)


def _generated_suit_kernel(jobs: Jobs, *_: Any, ways: int, fallback: bool, **__: Any) -> bool:
    return not ways and _jobs_suit_kernel(jobs, fallback)


@compiled("mesh", "fallback", "has_weights", "ways", as_kernel=_generated_suit_kernel)
def fit_generated(
    jobs: Jobs,
    generate: Traced,
    key: jax.Array,
    replicates: AnyArray,
    *,
    has_weights: bool,
    ways: int,
    mesh: Mesh | None,
    fallback: bool,
) -> FlatResults:
    """Every job's outcome on the data sets that `generate` draws for some numbered replicates.

    `generate` takes a key, and returns `ways` arrays of clusters, any weights, and the columns.
    """

    def draw(shared: Any, replicate: jax.Array) -> Data:
        _, generate, key = shared
        arrays = [jnp.asarray(x) for x in generate([jax.random.fold_in(key, replicate)])]
        weights = arrays[ways] if has_weights else None
        return Data(columns=arrays[ways + has_weights :], weights=weights, clusters=arrays[:ways])

    # In one stage, XLA would compute the random numbers again in each kernel that reads them.
    stages = [draw, *_fitting(jobs, fallback, whole_vcov=False)]
    return _map(stages, (jobs, generate, key), replicates, mesh)


@compiled()
def replicate_values(
    function: Traced, thetas: AnyArray, columns: Sequence[AnyArray]
) -> list[jax.Array]:
    """`function(theta, *row)` for every row of every replicate."""

    def of_replicate(theta: jax.Array, rows: Sequence[jax.Array]) -> list[jax.Array]:
        return jax.vmap(lambda row: function([theta, *row]))(rows)

    return jax.vmap(of_replicate)(thetas, columns)


def work_of_draws(rows: Rows, model: Model, draws: int) -> Work:
    """The cost of so many bootstrap draws, for choosing whether to compile them."""
    structure = model.structure
    program = (fit_reweighted, structure, model.columns, model.ridge is None)
    passes = draws * (_PASSES_OF_A_DRAW if model.ridge is None else _PASSES_WITH_A_RIDGE)
    return Work(program, structure.graph, rows, passes, structure.row_width, len(structure.blocks))


def fit_draw(
    rows: Rows,
    model: Model,
    theta: AnyArray,
    counts: AnyArray,
    tangents: AnyArray | None,
    *,
    on_host: bool = False,
) -> tuple[AnyArray, AnyArray, AnyArray | None]:
    """The estimate and status with each unit's weight multiplied by its count.

    The last column of `rows` numbers the units. With `tangents`, columns of changes in the mean of
    ψ, it also gives the changes that they would make in θ.
    """
    xp = np if on_host else jnp
    weight = xp.asarray(rows.weight) * counts[xp.asarray(rows.columns[-1])]
    drawn = replace(rows, weight=weight / weight.sum(), meat_weight=None)
    solution = fit(source_of(drawn, model, on_host=on_host), model, xp.array(theta))
    shifts = None if tangents is None else solution.inverse_bread @ tangents
    return solution.theta, solution.status, shifts


def _draws_suit_kernel(rows: Rows, model: Model, *_: Any, is_long: bool, **__: Any) -> bool:
    return is_long and _suits_kernel(model)


@compiled("mesh", "is_long", as_kernel=_draws_suit_kernel)
def fit_reweighted(
    rows: Rows,
    model: Model,
    theta: AnyArray,
    counts: AnyArray,
    tangents: AnyArray | None,
    *,
    mesh: Mesh | None,
    is_long: bool,
) -> FlatResults:
    """`fit_draw` for each row of `counts`."""

    def one(shared: Any, drawn: jax.Array) -> tuple[Any, ...]:
        rows, model, theta, tangents = shared
        return fit_draw(rows, model, theta, drawn, tangents)

    return _map([one], (rows, model, theta, tangents), counts, mesh)
