"""`simulate`: generate data on the device and fit estimators to it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.data.sampling import cluster_options
from jaxmest.data.table import Table, as_table
from jaxmest.engine.dispatch import Finished, chunk_size, dispatch
from jaxmest.engine.graph import Traced, trace
from jaxmest.engine.replicates import Jobs, fit_generated
from jaxmest.errors import DataError, check_count, listed, suggestion, warn
from jaxmest.inference.batch import count_failures, job_of, run_with_fallback
from jaxmest.inference.jumping import may_jump, warn_of_jumps
from jaxmest.inference.problem import chosen_devices
from jaxmest.inference.tracing import TracedEquation, explained, trace_equation
from jaxmest.progress import progress_bar
from jaxmest.runtime import using_jax
from jaxmest.simulation.study import Record, Study

MAX_REPLICATES = 10_000_000


def check_replicates(replicates: int, least: int = 1) -> None:
    """Refuse a study whose results alone could fill the memory."""
    check_count("replicates", replicates, least)
    if replicates > MAX_REPLICATES:
        raise DataError(
            f"replicates is {replicates:,}, and the limit is {MAX_REPLICATES:,}, since every "
            "replicate's results are kept. For more, run several studies with different seeds."
        )


def _trace_generator(
    generate: Callable[[Any, int], Any], key: jax.Array, n: int
) -> tuple[Traced, Table]:
    tables = []

    def draw(key: jax.Array) -> Sequence[Any]:
        tables.append(as_table(generate(key, n)))
        return [jnp.asarray(array) for array in tables[0].arrays]

    with explained("generate"):
        traced = trace(draw, [key])
    if not traced.used:
        raise DataError(
            "generate never uses its key, so every replicate would be the same. "
            "Draw with jax.random and that key, not with NumPy."
        )
    if tables[0].n != n:
        raise DataError(f"generate(key, n) returned {tables[0].n} rows, not n = {n}.")
    return traced, tables[0].abstract()


def _position(table: Table, name: Any, role: str) -> int:
    if not isinstance(name, str) or repr(name) not in table.labels:
        keys = [label.strip("'") for label in table.labels]
        raise DataError(f"{role} must be a key of the generated data. {suggestion(name, keys)}")
    return table.labels.index(repr(name))


def _psi_and_start(estimator: Any) -> tuple[Any, Any]:
    return estimator if isinstance(estimator, tuple) and len(estimator) == 2 else (estimator, None)


def _record(traced: TracedEquation, outcome: Any) -> Record:
    held, size = traced.model.structure.fixed, traced.layout.size
    influence = np.full_like(outcome.theta, np.nan)
    if traced.efficient is not None:
        effects = sorted(traced.effects)
        influence[:, effects] = outcome.efficient_variances[:, effects]
    estimated = tuple(at for at in range(size) if at not in held)
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(outcome.vcov), np.sqrt(influence)
    return Record(traced.layout, traced.names, estimated, outcome.theta, *errors, outcome.status)


def simulate(
    generate: Callable[[Any, int], Any],
    estimators: Mapping[str, Any],
    *,
    n: int,
    replicates: int,
    seed: int = 0,
    weights: str | None = None,
    cluster: str | tuple[str, str] | None = None,
    fallback: bool = True,
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Study:
    """Run a simulation study on every core and device.

    Data are generated on the device a chunk at a time and never kept. Replicate r is drawn with
    the key `jax.random.fold_in(jax.random.key(seed), r)`, so results do not depend on the chunk
    size, the devices or the number of replicates. Estimators with a working model in common fit
    it once. On Ctrl-C the finished replicates are returned.

    Args:
        generate: A JAX function `generate(key, n)` that returns one data set, as a dict or
            other pytree of arrays with n rows.
        estimators: Names for prebuilt equations, or for `(psi, theta0)` pairs.
        n: Rows in each data set.
        replicates: How many data sets, up to 10,000,000.
        seed: Seeds the keys.
        weights: The key of sampling weights in the generated data.
        cluster: The key of cluster labels, or a tuple of two.
        fallback: Try L-BFGS on replicates where Newton's method finds no root.
        chunk: Replicates that a device takes at a time. By default, as many as suit it.
        devices: The JAX devices to use. By default all of them, in every process.
        progress: Show a progress bar on standard error once a run proves long.
    """
    check_count("n", n)
    check_replicates(replicates)
    check_count("seed", seed, least=0)
    check_count("chunk", 1 if chunk is None else chunk)
    if not isinstance(estimators, Mapping) or not estimators:
        raise DataError('estimators must be a dict such as {"aipw": psi} or {"mean": (psi, 0.0)}.')
    with using_jax():
        key = jax.random.key(seed)
        generator, table = _trace_generator(generate, key, n)
        pairs = [_psi_and_start(estimator) for estimator in estimators.values()]
        traces = [trace_equation(psi, theta0, table) for psi, theta0 in pairs]
        columns = list(dict.fromkeys((at, t.table.dtype(at)) for t in traces for at in t.used))
        traces = [
            t.reading([at if x == t.table.dtype(at) else -1 for at, x in columns]) for t in traces
        ]
        origins = [None if theta0 is None else ("own", at) for at, (_, theta0) in enumerate(pairs)]
        jobs = Jobs.of([job_of(t, origin=x) for t, x in zip(traces, origins, strict=True)])
        clusters = [_position(table, way, "cluster") for way in cluster_options(cluster, n)]
        sampled = [] if weights is None else [_position(table, weights, "weights")]

        def draw(key: jax.Array) -> list[Any]:
            arrays = [jnp.asarray(array) for array in generator([key])]
            # A negative weight must fail its replicate.
            checked = [
                jnp.where(arrays[at] >= 0, arrays[at], jnp.nan).astype(float) for at in sampled
            ]
            return [
                *(arrays[at] for at in clusters),
                *checked,
                *(arrays[at].astype(x) for at, x in columns),
            ]

        ordered = trace(draw, [key], keep=1)
    width = max(t.model.structure.row_width for t in traces)

    def run(numbers: np.ndarray, fallback: bool) -> Finished:
        def program(part: np.ndarray, mesh: Any) -> Any:
            options: dict[str, Any] = {
                "has_weights": bool(sampled),
                "ways": len(clusters),
                "fallback": fallback,
            }
            return fit_generated(jobs, ordered, key, part, mesh=mesh, **options)

        size = chunk or chunk_size(len(numbers), n, width, is_slow=fallback)
        title = "retrying failures" if fallback else "simulating"
        with progress_bar(len(numbers), title, "replicate", show=progress) as bar:
            shared = chosen_devices(devices)
            return dispatch(
                program, numbers, size, shared, on_progress=bar.update, keep_on_interrupt=True
            )

    finished = run_with_fallback(run, replicates, fallback)
    for traced, outcome in zip(traces, finished.results, strict=True):
        if may_jump(traced) and len(fitted := np.flatnonzero(outcome.status == 0)):
            at = fitted[0]
            with using_jax():
                drawn = ordered([jax.random.fold_in(key, finished.replicates[at])], effects=False)
                arrays, vcov = drawn[len(clusters) :], np.diag(outcome.vcov[at])
                own_weights = arrays.pop(0) if sampled else None
                warn_of_jumps(traced, arrays, own_weights, outcome.theta[at], vcov)
    records = dict(zip(estimators, map(_record, traces, finished.results), strict=True))
    study = Study(records, n, len(finished.replicates), len(finished.replicates) < replicates)
    if study.interrupted:
        warn(f"Interrupted: the study holds {study.replicates:,} of {replicates:,} replicates.")
    failed = {name: record.status for name, record in records.items() if record.status.any()}
    if failed:
        warn(
            f"Some fits of {listed(failed)} failed and are NaN: "
            f"{count_failures(np.concatenate(list(failed.values())))}. Summaries count them."
        )
    return study
