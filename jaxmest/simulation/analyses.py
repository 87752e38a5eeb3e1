"""What a study can fit: equations, calls of functions that take formulas, and any function."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence, Set
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.data.frames import as_numbers
from jaxmest.data.frames.table import as_table
from jaxmest.data.sampling_options import SamplingOptions, read_sampling
from jaxmest.engine.programs.replicates import Data, Jobs
from jaxmest.engine.solve.verdict import Status
from jaxmest.equations.base import Equation
from jaxmest.errors import DataError, JaxmestError, OptionError, collected_warnings, listed
from jaxmest.inference.api import mestimate
from jaxmest.inference.api.batch import job_of
from jaxmest.inference.results.fit import Fit
from jaxmest.inference.solve.cautions import batch_cautions
from jaxmest.inference.solve.grouping import is_of_clusters
from jaxmest.inference.solve.jumping import jumping_in_batch
from jaxmest.inference.solve.tracing import TracedEquation, trace_equation
from jaxmest.inference.variance.batch_support import examined_in
from jaxmest.runtime import using_jax
from jaxmest.simulation.batches import (
    Engine,
    Reading,
    Served,
    Solved,
    checked,
    fit_in_batches,
    solve_together,
)
from jaxmest.simulation.draws import Draw, long_frame
from jaxmest.simulation.intervals import Intervals, wald
from jaxmest.simulation.on_device import Options, equation_record
from jaxmest.simulation.study import Record
from jaxmest.simulation.tally import table_record

# The options that every reader of a batch honours. A batch has no frequencies and no survey's meat.
_ALWAYS_BATCHED = frozenset({"weights", "cluster", "lonely", "missing", "context", "jit"})


class UnusableResultError(DataError):
    """An estimator returned something with no estimates in it."""


def _influence_fit(result: object) -> Fit | None:
    """The same fit under its influence function's variance, if it has one."""
    if not isinstance(result, Fit) or result._live is None:
        return None
    if result._live.problem.traced.efficient is None:
        return None
    with collected_warnings(), suppress(JaxmestError):
        return result if result.variance == "influence" else result.with_variance("influence")
    return None


def summary_record(result: Any) -> Record:
    """One replicate's results: the rows of a result's summary, or of a table like it."""
    has_summary = not isinstance(result, pd.DataFrame) and hasattr(result, "summary")
    table = result.summary() if has_summary else result
    if not isinstance(table, pd.DataFrame) or not {"estimate", "se"} <= set(table.columns):
        raise UnusableResultError(
            f"it returned {type(result).__name__}. Return a result of jaxmest, or a data frame "
            'with a row for each parameter and the columns "estimate" and "se".'
        )
    names = list(map(str, table.index))
    if len(set(names)) < len(names):
        raise UnusableResultError(f"its rows repeat a name: {listed(names)}. Give each its own.")

    def row(table: pd.DataFrame, name: str) -> np.ndarray:
        return table[name].to_numpy(dtype=float)[None]

    estimate, se = row(table, "estimate"), row(table, "se")
    normal = wald(estimate, se)._asdict()
    intervals = [row(table, x) if x in table else normal[x] for x in Intervals._fields]
    other = _influence_fit(result)
    influence = np.full_like(se, np.nan) if other is None else row(other.summary(), "se")
    return table_record(names, estimate, se, influence, intervals)


class Analysis:
    """A function from a frame to a result, which runs a frame at a time."""

    is_batched = False

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    @property
    def description(self) -> str:
        """What a checkpoint can tell of it without running it."""
        return "function"

    def fit_alone(self, draw: Draw) -> Record:
        return summary_record(self._function(draw.own_copy()))

    def fit_together(self, draws: Sequence[Draw], engine: Engine) -> Served:
        """Start on the draws that a batch can serve."""
        return iter(())


@dataclass(frozen=True)
class Batching:
    """How the calls of a function that takes formulas are read for a batch.

    Attributes:
        read: Takes a long frame, how many replicates it holds, and all the call's options.
        options: The function's own options that `read` honours. A call that moves any other from
            its default is fitted a frame at a time.
        is_joint: Takes the options and a data set, and says if `read` can take several at once.
        accepts: Whether the values of those options can be a batch.
    """

    read: Callable[[pd.DataFrame, int, dict[str, Any]], Reading]
    options: Set[str]
    is_joint: Callable[[Mapping[str, Any], Draw], bool] = lambda options, example: True
    accepts: Callable[[Mapping[str, Any]], bool] = lambda options: True

    def honours(self, option: str) -> bool:
        return option in self.options or option in _ALWAYS_BATCHED


def _is_default(value: Any, default: Any) -> bool:
    return bool(value == default) if np.isscalar(value) else value is default


class FormulaCall(Analysis):
    """A function that takes formulas, with every argument but the frame."""

    def __init__(
        self, function: Callable[..., Any], options: dict[str, Any], batching: Batching
    ) -> None:
        super().__init__(partial(function, **options))
        bound = inspect.signature(function).bind(None, **options)
        bound.apply_defaults()
        self._batching, self._name = batching, function.__name__
        self._given, self._options = options, dict(list(bound.arguments.items())[1:])
        self.is_batched = batching.accepts(self._options) and all(
            batching.honours(name) or _is_default(value, bound.signature.parameters[name].default)
            for name, value in options.items()
        )

    @property
    def description(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in sorted(self._given.items()))
        return re.sub(r" at 0x[0-9a-fA-F]+", "", f"{self._name}({options})")

    def fit_together(self, draws: Sequence[Draw], engine: Engine) -> Served:
        if not all(draw.is_frame for draw in draws):
            return iter(())
        # A "." leaves out a column of row numbers, which those of several data sets are not.
        is_joint = "index" not in draws[0].data and self._batching.is_joint(self._options, draws[0])
        # Values that are given beside the frame are for the rows of one replicate.
        is_joint &= not any(hasattr(x, "shape") and len(x.shape) for x in self._columns_beside())

        def read(some: Sequence[Draw]) -> Reading:
            return self._batching.read(long_frame(some), len(some), dict(self._options))

        return fit_in_batches(read, draws, engine, is_joint=is_joint)

    def _columns_beside(self) -> list[Any]:
        return [self._given.get(name) for name in ("weights", "cluster", "propensity", "offset")]


class EquationAnalysis(Analysis):
    """A ψ and its start, on data from the host."""

    def __init__(self, psi: Any, theta0: Any, options: Options) -> None:
        self.pair, self._options = (psi, theta0), options
        self.is_batched = not is_of_clusters(psi, options.cluster is not None)
        self._traces: dict[Any, tuple[TracedEquation, Jobs]] = {}

    @property
    def description(self) -> str:
        return "equation"

    def fit_alone(self, draw: Draw) -> Record:
        fit = mestimate(*self.pair, draw.own_copy(), **self._options.sampling)
        traced, other = fit._solved("simulate").problem.traced, _influence_fit(fit)
        variances, status = np.diag(fit.vcov)[None], np.zeros(1, dtype=int)
        efficient = None if other is None else np.diag(other.vcov)[None]
        return equation_record(traced, fit._flat[None], variances, efficient, status)

    def fit_together(self, draws: Sequence[Draw], engine: Engine) -> Served:
        tables, samplings = [as_table(draw.data) for draw in draws], {}
        shapes = [(x.labels, *((a.shape, a.dtype) for a in x.arrays)) for x in tables]
        for at in (at for at, own in enumerate(shapes) if own == shapes[0]):
            with suppress(DataError):
                samplings[at] = read_sampling(tables[at], SamplingOptions(**self._options.sampling))
        if not samplings:
            return iter(())
        with using_jax():
            if shapes[0] not in self._traces:
                traced = trace_equation(*self.pair, tables[0])
                self._traces[shapes[0]] = traced, Jobs.of([job_of(traced)])
        traced, jobs = self._traces[shapes[0]]
        arrays = (tables[at].arrays_like(traced.table) for at in samplings)
        columns = zip(*(map(as_numbers, own) for own in arrays), strict=True)
        leading = len(samplings), traced.table.n
        table = replace(traced.table, arrays=tuple(map(np.array, columns)), leading=leading)
        weights = [sampling.given_weight for sampling in samplings.values()]
        ways = zip(*(sampling.clusters for sampling in samplings.values()), strict=True)
        data = Data(
            [table.arrays[at] for at in traced.used],
            None if self._options.weights is None else np.array(weights),
            list(map(np.array, ways)),
            examined_in(traced).for_each(len(samplings)),
        )
        work = replace(traced, table=table), jobs, [data], [np.arange(len(samplings))]
        future = engine.executor.submit(solve_together, *work, engine)
        return self._served(np.array(list(samplings)), data, future)

    def _served(self, members: np.ndarray, data: Data, future: Future[Solved]) -> Served:
        traced, outcome = solved = future.result()
        with using_jax():
            jumps = jumping_in_batch(traced, outcome, data)
            if jumps or batch_cautions(traced, outcome, data.weights):
                return  # each single fit gives its own warning
        efficient = outcome.efficient_variances
        efficient = None if efficient is None else np.diagonal(efficient, axis1=1, axis2=2)
        record = equation_record(traced, outcome.theta, solved.variances, efficient, outcome.status)
        is_final = (outcome.status == Status.CONVERGED) | (not self._options.fallback)
        kept, record = checked(record, is_final, solved, examined_in(traced), data)
        yield members[kept], record


def _takes_one_argument(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return False
    except ValueError:
        pass
    return True


def as_analysis(
    name: Any, estimator: Any, options: Options, batchings: Mapping[Any, Batching]
) -> Analysis:
    if isinstance(estimator, tuple) and len(estimator) == 2:
        return EquationAnalysis(*estimator, options)
    if isinstance(estimator, Equation | Mapping):
        return EquationAnalysis(estimator, None, options)
    if not callable(estimator):
        raise DataError(
            f"The estimator {name!r} is {type(estimator).__name__}. Give an equation, a function "
            'of a frame, or a call without its frame: partial(jm.aipw, outcome="y ~ a + x", ...).'
        )
    sampled = options.sampling
    call = estimator if isinstance(estimator, partial) else partial(estimator)
    if any(call.func is known for known in batchings):
        if call.args:
            raise DataError(
                f"The estimator {name!r} has an argument in the frame's place. Give each by name, "
                'as in partial(jm.glm, formula="y ~ x").'
            )
        try:
            return FormulaCall(call.func, sampled | call.keywords, batchings[call.func])
        except TypeError as error:
            if "missing" in str(error):
                raise OptionError(f"The estimator {name!r} is {error}.") from None
            # The function itself says best what is wrong with an option.
            return Analysis(partial(call.func, **sampled | call.keywords))
    if not _takes_one_argument(estimator):
        return EquationAnalysis(estimator, None, options)
    if sampled:
        raise DataError(
            f"{listed(sampled)} cannot reach the estimator {name!r}, which is a function. Leave "
            "that out of simulate, and give it to each estimator itself."
        )
    return Analysis(estimator)
