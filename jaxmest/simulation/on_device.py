"""Equations fitted to data that are generated on the device, and never leave it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.data.frames.table import Table
from jaxmest.data.sampling import cluster_options
from jaxmest.engine.programs.replicates import Jobs, Outcome, fit_generated
from jaxmest.engine.runtime.devices import default_devices
from jaxmest.engine.trace.graph import trace
from jaxmest.errors import DataError, suggestion
from jaxmest.inference.api.batch import fit_replicates, job_of
from jaxmest.inference.solve.jumping import jumping_names, may_jump, warn_of_jumps
from jaxmest.inference.solve.tracing import TracedEquation, trace_equation
from jaxmest.runtime import using_jax
from jaxmest.simulation.draws import Source
from jaxmest.simulation.study import Record


@dataclass(frozen=True)
class Options:
    """The options of `simulate` that say how every estimator is fitted."""

    replicates: int
    weights: str | None = None
    cluster: str | tuple[str, str] | None = None
    fallback: bool = True
    chunk: int | None = None
    devices: Sequence[Any] = field(default_factory=default_devices)

    @property
    def sampling(self) -> dict[str, Any]:
        given = {"weights": self.weights, "cluster": self.cluster}
        return {option: value for option, value in given.items() if value is not None}


def _position(table: Table, name: Any, role: str) -> int:
    if not isinstance(name, str) or repr(name) not in table.labels:
        keys = [label.strip("'") for label in table.labels]
        raise DataError(f"{role} must be a key of the generated data. {suggestion(name, keys)}")
    return table.labels.index(repr(name))


def equation_record(
    traced: TracedEquation,
    theta: np.ndarray,
    variances: np.ndarray,
    efficient_variances: np.ndarray | None,
    status: np.ndarray,
) -> Record:
    held, size = traced.model.structure.fixed, traced.layout.size
    influence = np.full_like(theta, np.nan)
    if efficient_variances is not None:
        effects = sorted(traced.effects)
        influence[:, effects] = efficient_variances[:, effects]
    estimated = tuple(at for at in range(size) if at not in held)
    with np.errstate(invalid="ignore"):
        se, se_influence = np.sqrt(variances), np.sqrt(influence)
    return Record(traced.layout, traced.names, estimated, theta, se, se_influence, status)


class DeviceStudy:
    """One program that draws a replicate and fits every `(psi, theta0)` to it."""

    def __init__(self, source: Source, pairs: Sequence[tuple[Any, Any]], options: Options) -> None:
        generator, table = source.traced
        self._n, self._options = source.n, options
        with using_jax():
            self._key = jax.random.key(source.seed)
            traces = [trace_equation(psi, theta0, table) for psi, theta0 in pairs]
            columns = list(dict.fromkeys((at, t.table.dtype(at)) for t in traces for at in t.used))
            self._traces = [
                t.reading([at if x == t.table.dtype(at) else -1 for at, x in columns])
                for t in traces
            ]
            origins = [None if pair[1] is None else ("own", at) for at, pair in enumerate(pairs)]
            self._jobs = Jobs.of(
                [job_of(t, origin=x) for t, x in zip(self._traces, origins, strict=True)]
            )
            ways, weights = cluster_options(options.cluster, source.n), options.weights
            clusters = [_position(table, way, "cluster") for way in ways]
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

            self._draw, self._ways = trace(draw, [self._key], keep=1), len(clusters)

    def _warn_of_jumps(self, traced: TracedEquation, outcome: Outcome) -> None:
        """Look at the first replicate that has a root."""
        for at in np.flatnonzero(outcome.status == 0)[: int(may_jump(traced))]:
            with using_jax():
                drawn = self._draw([jax.random.fold_in(self._key, at)], effects=False)
                arrays, vcov = drawn[self._ways :], np.diag(outcome.vcov[at])
                weights = None if self._options.weights is None else arrays.pop(0)
                warn_of_jumps(jumping_names(traced, arrays, weights, outcome.theta[at], vcov))

    def fit(self, first: int, count: int, on_progress: Callable[[int], Any]) -> list[Record]:
        """Each estimator's results from replicate `first` on. Ctrl-C leaves fewer than `count`."""
        options, has_weights = self._options, self._options.weights is not None
        width = max(t.model.structure.row_width for t in self._traces)
        jobs = self._jobs.over(options.replicates * self._n)

        def program(part: np.ndarray, mesh: Any, fallback: bool) -> Any:
            drawn = self._draw, self._key, first + part
            return fit_generated(
                jobs, *drawn, mesh=mesh, has_weights=has_weights, ways=self._ways, fallback=fallback
            )

        how = options.fallback, options.chunk, options.devices
        outcomes = fit_replicates(program, (count, self._n, width), *how, on_progress)
        if first == 0:
            for traced, outcome in zip(self._traces, outcomes, strict=True):
                self._warn_of_jumps(traced, outcome)
        return [
            equation_record(traced, x.theta, x.vcov, x.efficient_variances, x.status)
            for traced, x in zip(self._traces, outcomes, strict=True)
        ]
