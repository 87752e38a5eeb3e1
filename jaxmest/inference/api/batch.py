"""`mestimate_batch`: one ψ on many data sets."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jaxmest.arguments import known_options
from jaxmest.data.frames.table import as_table
from jaxmest.data.sampling import checked_weights, cluster_codes, cluster_options
from jaxmest.engine.numerics.layout import Layout
from jaxmest.engine.programs.replicates import Data, Job, Jobs, Outcome, fit_given
from jaxmest.engine.rows.choice import ledger
from jaxmest.engine.rows.dispatch import Finished, chunk_size, dispatch
from jaxmest.engine.runtime.flat_results import FlatResults
from jaxmest.engine.solve.verdict import Status
from jaxmest.errors import check_count, listed, warn
from jaxmest.inference.api.cluster_batch import fit_one_by_one
from jaxmest.inference.results.estimates import read_only, standard_errors
from jaxmest.inference.solve.cautions import batch_cautions
from jaxmest.inference.solve.diagnosis import check_equation
from jaxmest.inference.solve.grouping import is_of_clusters
from jaxmest.inference.solve.jumping import jumping_in_batch, warn_of_jumps
from jaxmest.inference.solve.problem import check_model, chosen_devices
from jaxmest.inference.solve.tracing import TracedEquation, trace_equation
from jaxmest.inference.storage import Saveable
from jaxmest.inference.variance.batch_support import examined_in
from jaxmest.inference.variance.empty_meat import EMPTY_MEAT_CAUSES
from jaxmest.runtime import using_jax

# Indexed by status.
REASONS = np.array(
    [
        {
            Status.CONVERGED: "",
            Status.NO_ROOT: "no root was found, or estimates run off to infinity",
            Status.SINGULAR: "the bread is singular: collinear columns, separation or no root",
            Status.NOT_FINITE: "ψ or its derivative is not finite (NaN or a value out of range)",
        }[status]
        for status in Status
    ],
    dtype=object,
)


def job_of(traced: TracedEquation, *, origin: Hashable = None) -> Job:
    """The equation as a job for the programs that fit many replicates.

    `origin` is a key for a start that the user chose. Jobs share a block only from equal starts.
    """
    check_equation(traced)
    check_model(traced.model, traced.table.n)
    start = traced.start_for(traced.table.n)
    origins: Sequence[Hashable] = [0.0 if origin is None else origin] * traced.layout.size
    if origin is not None and not start.graph.nodes:
        origins = np.asarray(start([])[0]).tolist()
    return Job(traced.model, traced.effects_only(), start, tuple(origins))


def fit_replicates(
    program: Callable[[np.ndarray, Mesh | None, bool], FlatResults],
    shape: tuple[int, int, int],
    fallback: bool,
    chunk: int | None,
    devices: Sequence[jax.Device],
    on_progress: Callable[[int], Any] | None = None,
) -> list[Outcome]:
    """Each job's outcomes by Newton's method, and with `fallback` by L-BFGS where that fails.

    Args:
        program: Fits some numbered replicates on a mesh, with or without the fallback.
        shape: The number of replicates, the rows in each, and a row's width.
        on_progress: If it is given, Ctrl-C returns the replicates that are done.
    """

    def run(numbers: np.ndarray, is_retry: bool) -> Finished:
        size = chunk_size(len(numbers), *shape[1:], is_slow=is_retry, devices=devices, chunk=chunk)
        return dispatch(
            lambda part, mesh: program(part, mesh, is_retry),
            numbers,
            size,
            devices,
            on_progress=lambda done: on_progress and on_progress(0 if is_retry else done),
            keep_on_interrupt=on_progress is not None,
        )

    finished = run(np.arange(shape[0]), False)
    outcomes: list[Outcome] = finished.results
    curable = [np.isin(outcome.status, (Status.NO_ROOT, Status.SINGULAR)) for outcome in outcomes]
    again = np.flatnonzero(np.any(curable, axis=0))
    if fallback and len(again) and len(finished.replicates) == shape[0]:
        retried = run(again, True)
        for outcome, second, flags in zip(outcomes, retried.results, curable, strict=True):
            chosen = flags[retried.replicates]
            for old, new in zip(*map(jax.tree.leaves, (outcome, second)), strict=True):
                old[retried.replicates[chosen]] = new[chosen]
    for outcome in outcomes:
        for values in jax.tree.leaves((outcome.theta, outcome.vcov, outcome.efficient_variances)):
            values[outcome.status != Status.CONVERGED] = np.nan
    return outcomes


@dataclass(frozen=True, eq=False, repr=False)
class BatchFit(Saveable):
    """The result of `mestimate_batch`, with replicates first. A failed replicate is NaN.

    Attributes:
        n: The rows in each data set.

    Example:
        >>> fits = jm.mestimate_batch(lambda mu, y: y - mu, 0.0, np.array([[1, 2, 6], [4, 5, 9]]))
        >>> fits.theta.round(2).tolist(), fits.converged.tolist(), fits.vcov.shape
        ([3.0, 6.0], [True, True], (2, 1, 1))
    """

    _outcome: Outcome
    _layout: Layout
    _names: tuple[str, ...]
    n: int
    _flagged: np.ndarray | None = None

    @property
    def theta(self) -> Any:
        """The estimates, shaped like `theta0` after the replicate axis."""
        return self._layout.unravel(read_only(self._outcome.theta))

    @property
    def se(self) -> Any:
        """The sandwich standard errors, shaped like `theta`."""
        return self._layout.unravel(read_only(standard_errors(self.vcov)))

    @property
    def vcov(self) -> np.ndarray:
        """The covariances, of shape (replicates, p, p)."""
        return read_only(self._outcome.vcov)

    @property
    def names(self) -> list[str]:
        """Flat names, in the order the parameters were written."""
        return list(self._names)

    @property
    def converged(self) -> np.ndarray:
        """Whether each replicate has an estimate."""
        return self._outcome.status == Status.CONVERGED

    @property
    def reason(self) -> np.ndarray:
        """Why each replicate failed; empty for one that did not."""
        return REASONS[self._outcome.status]

    @property
    def flagged(self) -> np.ndarray:
        """Replicates by `names`: the standard errors that a single fit would warn against.

        Those rest on too few rows or clusters, or the data cannot give them at all.
        """
        if self._flagged is None:
            return np.zeros(self._outcome.theta.shape, dtype=bool)
        return self._flagged.copy()

    @property
    def iterations(self) -> np.ndarray:
        """Each replicate's Newton evaluations, summed over the blocks."""
        return read_only(self._outcome.iterations)

    def __repr__(self) -> str:
        done = self.converged
        columns = {
            "mean estimate": pd.DataFrame(self._outcome.theta).mean(),
            "sd": pd.DataFrame(self._outcome.theta).std(),
            "mean se": pd.DataFrame(standard_errors(self.vcov)).mean(),
        }
        table = pd.DataFrame(columns).set_axis(self.names).to_string()
        return f"{len(done):,} M-estimates, n = {self.n:,}, {(~done).sum():,} failed\n{table}"


def _flagged(traced: TracedEquation, outcome: Outcome, rows: Any, unit: str) -> np.ndarray:
    """Warn of the standard errors that cannot be trusted, and say which they are."""
    names = np.array(traced.names, dtype=object)

    def counted(flags: np.ndarray) -> tuple[str, str]:
        count = f"In {flags.any(axis=1).sum():,} of {len(flags):,} replicates"
        return count, listed(names[flags.any(axis=0)], most=20)

    is_empty = outcome.is_empty & (outcome.status == Status.CONVERGED)[:, None]
    if is_empty.any():
        warn(
            "{} the data cannot give the variance of {}: the scores for these terms do not vary, "
            "so their standard errors cannot be estimated. ".format(*counted(is_empty))
            + EMPTY_MEAT_CAUSES
        )
    examined, is_thin = examined_in(traced), np.zeros_like(is_empty)
    is_thin[:, examined.positions] = examined.judged(outcome, rows)[1].is_warned_of
    if (is_thin := is_thin & ~is_empty).any():
        count, which = counted(is_thin)
        warn(
            f"{count} the variance of {which} rests on too few {unit}s, so the standard error "
            "cannot be trusted. See .flagged, and fit one of them with mestimate for the remedy."
        )
    return is_empty | is_thin


def _fit_together(
    traced: TracedEquation,
    weights: np.ndarray | None,
    clusters: list[np.ndarray],
    fallback: bool,
    chunk: int | None,
    devices: list[jax.Device],
) -> Outcome:
    table = traced.table
    jobs = Jobs.of([job_of(traced)])
    # A kernel compiles slowly, which only many rows repay. Those of earlier calls count too.
    rows_so_far = ledger.add((jobs.treedef, table.n), table.leading[0] * table.n)
    jobs = jobs.over(int(rows_so_far))
    arrays, dtypes = zip(*map(table.load, traced.used), strict=True)
    estimates = examined_in(traced).for_each(table.leading[0])
    everything = Data([np.asarray(array) for array in arrays], weights, clusters, estimates)

    def program(numbers: np.ndarray, mesh: Mesh | None, fallback: bool) -> FlatResults:
        return fit_given(jobs, everything.take(numbers).typed(dtypes), mesh=mesh, fallback=fallback)

    shape = table.leading[0], table.n, traced.model.structure.row_width
    (outcome,) = fit_replicates(program, shape, fallback, chunk, devices)
    warn_of_jumps(jumping_in_batch(traced, outcome, everything))
    return outcome


@known_options
def mestimate_batch(
    psi: Any,
    theta0: Any,
    data: Any,
    *,
    weights: Any = None,
    cluster: Any = None,
    names: Sequence[str] | None = None,
    fixed: Sequence[str] | str | None = None,
    fallback: bool = True,
    chunk: int | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> BatchFit:
    """`mestimate` for many data sets of one size, compiled, on every core and device.

    A replicate that fails is NaN, has `converged` False and a `reason`, and is counted in a
    warning. The others are unaffected. Nearly collinear columns that a single fit would rescue fail
    here, so centre a calendar year before squaring it.

    Args:
        psi: An estimating function, a stack or a prebuilt equation, as for `mestimate`. One of a
            whole cluster is fitted a replicate at a time.
        theta0: One start for all replicates, or None for prebuilt equations.
        data: An array or a pytree of arrays, of shape (replicates, n, ...). Pad data sets of
            unequal size, and give the padding a weight of zero.
        weights: Sampling weights: a key of `data`, or an array of shape (replicates, n) or (n,).
        cluster: Cluster labels, given likewise; a tuple of two for two-way clusters.
        names, fixed: The parameters' names, and those to hold at `theta0`, as for `mestimate`.
        fallback: Try L-BFGS on replicates where Newton's method finds no root. It takes some
            seconds to compile, and only if there are any.
        chunk: The most replicates that a device takes at a time. By default, as many as suit it. It
            changes no result beyond rounding.
        devices: The JAX devices to use. By default all of them, in every process.

    Returns:
        A `BatchFit`, whose `theta`, `se` and `vcov` have the replicates first.

    Example:
        >>> y = np.random.default_rng(0).normal(size=(1000, 25))
        >>> fits = jm.mestimate_batch(lambda mu, y: y - mu, 0.0, y)
        >>> print(f"{fits.theta.std():.2f} {fits.se.mean():.2f}")
        0.20 0.19

    References:
        Stefanski and Boos (2002), The American Statistician.
        https://doi.org/10.1198/000313002753631330
    """
    check_count("chunk", 1 if chunk is None else chunk)
    table = as_table(data, batched=True)
    if weights is not None:
        weights = checked_weights(table.lookup(weights, "weights"), "weights")
        weights = np.broadcast_to(weights, table.leading)
    clusters = [
        np.broadcast_to(cluster_codes(table.lookup(way, "cluster")), table.leading)
        for way in cluster_options(cluster, table.n)
    ]
    with using_jax():
        if is_of_clusters(psi, bool(clusters)):
            options = {"names": names, "fixed": fixed, "devices": devices}
            outcome, traced = fit_one_by_one(psi, theta0, table, weights, clusters, **options)
        else:
            traced = trace_equation(psi, theta0, table, names, fixed, efficient=False)
            chosen = chosen_devices(devices)
            outcome = _fit_together(traced, weights, clusters, fallback, chunk, chosen)
            for message in batch_cautions(traced, outcome, weights):
                warn(message)
    if counts := Counter(REASONS[outcome.status[outcome.status != Status.CONVERGED]]):
        failures = "; ".join(f"{count:,} where {reason}" for reason, count in counts.most_common())
        warn(f"Some replicates failed and are NaN: {failures}. See .converged and .reason.")
    rows = table.n if weights is None else np.count_nonzero(weights, axis=1)
    flagged = _flagged(traced, outcome, *((np.inf, "cluster") if clusters else (rows, "row")))
    outcome = outcome._replace(unit_counts=None, row_vcov=None)
    return BatchFit(outcome, traced.layout, traced.names, table.n, flagged)
