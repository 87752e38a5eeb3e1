"""The compiled programs that fit many replicates: given, generated or resampled."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxmest.engine.devices import AXIS, compiled
from jaxmest.engine.fingerprint import array_key
from jaxmest.engine.graph import Traced
from jaxmest.engine.linalg import covariance
from jaxmest.engine.model import Model
from jaxmest.engine.point import Point
from jaxmest.engine.rows import Rows, flat_inputs, rows_from_traced
from jaxmest.engine.sharing import Signatures
from jaxmest.engine.solution import MAX_ITERATIONS, Solution, assess, finish, fit, solve_block
from jaxmest.engine.sums import unit_scores


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Job:
    """One estimator. `origins` stands for its start, when blocks are compared between jobs."""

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

    @classmethod
    def of(cls, jobs: Sequence[Job]) -> "Jobs":
        constants, treedef = jax.tree.flatten(list(jobs))
        keys = [array_key(constant) for constant in constants]
        pool = dict(zip(keys, constants, strict=True))
        return cls(tuple(pool.values()), treedef, tuple(map(list(pool).index, keys)))

    def unpack(self) -> list[Job]:
        return self.treedef.unflatten([self.pool[at] for at in self.places])


class Data(NamedTuple):
    """One data set. `clusters` holds integer labels for each way of clustering."""

    columns: Sequence[Any]
    weights: Any
    clusters: Sequence[Any]


class Outcome(NamedTuple):
    """One job's result on one data set."""

    theta: Any
    vcov: Any
    efficient_variances: Any
    status: Any
    iterations: Any


def _cluster_codes(clusters: Sequence[jax.Array], n: int) -> list[tuple[int, jax.Array]]:
    def number(labels: jax.Array) -> jax.Array:
        return jnp.unique(labels, size=n, return_inverse=True)[1].astype(int)

    codes = [(1, number(labels)) for labels in clusters]
    return codes if len(codes) < 2 else [*codes, (-1, number(codes[0][1] * n + codes[1][1]))]


def _vcov(
    model: Model, solution: Solution, clustered: Sequence[tuple[int, Rows]], n: int
) -> jax.Array:
    if not clustered:
        return solution.vcov
    sums = ((sign, unit_scores(rows, model, solution.theta, n)) for sign, rows in clustered)
    return covariance(solution.inverse_bread, sum(sign * x.T @ x for sign, x in sums))


def fit_jobs(jobs: Jobs, data: Data, fallback: bool) -> list[Outcome]:
    """Fit every job to one data set, solving a block that several have in common once."""
    n, unpacked = len(data.columns[0]), jobs.unpack()
    width = max(job.model.structure.row_width for job in unpacked)
    rows = rows_from_traced(data.columns, data.weights, n, width)
    clustered = [
        (sign, rows_from_traced([*data.columns, codes], data.weights, n, width))
        for sign, codes in _cluster_codes(data.clusters, n)
    ]
    has_variance = jnp.all(jnp.array([jnp.ptp(labels) > 0 for labels in data.clusters]))
    signatures, outcomes = Signatures(), []
    solved: dict[int, tuple[jax.Array, Any]] = {}
    for owner, job in enumerate(unpacked):
        model, iterations = job.model, 0
        point = Point.of(jnp.asarray(job.start(flat_inputs(data.columns, data.weights, n))[0]))
        blocks = model.structure.blocks
        for block, key in zip(blocks, signatures.of_blocks(model, job.origins, owner), strict=True):
            if key not in solved:
                solved[key] = solve_block(model, block, point, rows, MAX_ITERATIONS, fallback)
            point, iterations = (
                point.put(block.positions, solved[key][0]),
                iterations + solved[key][1],
            )
        solution = finish(rows, model, point, iterations)
        vcov, efficient = _vcov(model, solution, clustered, n), None
        if clustered:
            vcov = jnp.where(has_variance, vcov, jnp.nan)
        if job.efficient is not None:
            known = assess(rows, job.efficient, point)
            efficient = jnp.diagonal(_vcov(job.efficient, known, clustered, n))
        outcomes.append(
            Outcome(solution.theta, vcov, efficient, solution.status, solution.iterations)
        )
    return outcomes


def _map(function: Callable[[Any, Any], Any], shared: Any, inputs: Any, mesh: Mesh | None) -> Any:
    """`function(shared, x)` for each replicate x of `inputs`, divided among the mesh."""

    def on_one_device(shared: Any, inputs: Any) -> Any:
        if jax.default_backend() == "cpu":
            # One replicate at a time stays in cache, and a slow one does not hold up the others.
            return lax.map(lambda x: function(shared, x), inputs)
        return jax.vmap(lambda x: function(shared, x))(inputs)

    if mesh is None:
        return on_one_device(shared, inputs)
    specs = PartitionSpec(), PartitionSpec(AXIS)
    return jax.shard_map(
        on_one_device, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False
    )(shared, inputs)


@compiled("mesh", "fallback")
def fit_given(jobs: Jobs, data: Data, *, mesh: Mesh | None, fallback: bool) -> list[Outcome]:
    return _map(lambda jobs, one: fit_jobs(jobs, one, fallback), jobs, data, mesh)


@compiled("mesh", "fallback", "has_weights", "ways")
def fit_generated(
    jobs: Jobs,
    generate: Traced,
    key: jax.Array,
    replicates: Any,
    *,
    has_weights: bool,
    ways: int,
    mesh: Mesh | None,
    fallback: bool,
) -> list[Outcome]:
    """`generate` takes a key, and returns any clusters, any weights, and then the columns."""

    def one(shared: Any, replicate: jax.Array) -> list[Outcome]:
        jobs, generate, key = shared
        arrays = [jnp.asarray(x) for x in generate([jax.random.fold_in(key, replicate)])]
        # Without this XLA would redraw the random numbers in every kernel that reads them.
        arrays = lax.optimization_barrier(arrays)
        weights = arrays[ways] if has_weights else None
        outcomes = fit_jobs(
            jobs, Data(arrays[ways + has_weights :], weights, arrays[:ways]), fallback
        )
        return [outcome._replace(vcov=jnp.diagonal(outcome.vcov)) for outcome in outcomes]

    return _map(one, (jobs, generate, key), replicates, mesh)


@compiled("mesh")
def fit_reweighted(
    rows: Rows, model: Model, theta: Any, counts: Any, *, mesh: Mesh | None
) -> tuple[jax.Array, jax.Array]:
    """Estimates and statuses with each unit's weight multiplied by its count in a draw.

    The last column of `rows` numbers the units.
    """

    def one(shared: Any, drawn: jax.Array) -> tuple[jax.Array, jax.Array]:
        rows, model, theta = shared
        weight = rows.weight * drawn[rows.columns[-1]]
        solution = fit(replace(rows, weight=weight / weight.sum(), spread=None), model, theta)
        return solution.theta, solution.status

    return _map(one, (rows, model, theta), counts, mesh)
