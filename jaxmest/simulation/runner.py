"""Run a study's settings in turn, into a tally for each estimator."""

import math
import os
import re
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain, pairwise, starmap
from threading import Semaphore
from typing import Any, NamedTuple

import numpy as np

from jaxmest.data.formula.noted_designs import noted_designs
from jaxmest.engine.rows.choice import ledger
from jaxmest.engine.rows.cores import single_threaded_blas
from jaxmest.engine.rows.dispatch import chunk_size
from jaxmest.engine.runtime.devices import usable_cores
from jaxmest.errors import DataError, FitError, JaxmestError, OptionError, listed, warn
from jaxmest.simulation.analyses import Analysis, EquationAnalysis, UnusableResultError
from jaxmest.simulation.batches import Engine, Served
from jaxmest.simulation.checkpoint import CheckpointFile
from jaxmest.simulation.codings import codings_of_failure, with_codings
from jaxmest.simulation.draws import Draw, Source
from jaxmest.simulation.on_device import DeviceStudy, Options
from jaxmest.simulation.overheard import every_warning
from jaxmest.simulation.probes import Probe, Verdict, chosen_for_probes, judge
from jaxmest.simulation.study import Record
from jaxmest.simulation.tally import Tally

# An estimator that fails in the same way this often, and has never worked, is taken to be wrongly
# specified, and stops the study.
_FAILURES_OF_A_MISTAKE = 20
# The host reads this many of the engine's chunks at a time, to share out the cost of a reading.
_ENGINE_CHUNKS, _USUAL_WIDTH = 4, 64
# An accelerator would take more rows at a time than the host should hold as designs.
_MOST_ROWS = 2**20
# Results are copied on their way to a tally, so a long study hands them over in parts.
_MOST_ON_DEVICE, _ON_DEVICE_BETWEEN_SAVES = 2**13, 2048
# Short chunks come first, so that mistakes show early and a checkpoint soon holds something.
_OPENING_CHUNKS = (8, 32, 128)

_Work = tuple[Any, Analysis, Tally]


class _Chunk(NamedTuple):
    """Replicates that have been drawn. `left` and `served` have an entry for each estimator."""

    numbers: np.ndarray
    draws: Sequence[Draw]
    left: np.ndarray
    served: Sequence[Served]


class AlwaysFailsError(DataError):
    """An estimator has failed in the same way on every replicate so far."""


class _SingleFit(NamedTuple):
    """One replicate's results or exception, with its warnings and the designs that it fitted."""

    found: Record | Exception
    warned: list[tuple[str, str]]
    designs: list[object]


def _fit_alone(analysis: Analysis, draw: Draw) -> _SingleFit:
    # Whether a fit is compiled moves its last digits, so it must not depend on earlier fits.
    ledger.clear()
    found: Record | Exception
    with every_warning() as caught, noted_designs() as designs:
        try:
            found = analysis.fit_alone(draw)
        except MemoryError:
            raise
        except Exception as error:
            found = error
    return _SingleFit(
        found, list(dict.fromkeys((type(x).__name__, str(x)) for x in caught)), designs
    )


def _begin(
    source: Source, work: Sequence[_Work], numbers: np.ndarray, left: np.ndarray, engine: Engine
) -> _Chunk:
    """Draw some replicates, and start the engine on those that it can serve."""
    with engine.cores:
        draws = source.draws(numbers.tolist())
        # Once woken, the threads of BLAS would spin on the cores that the engine needs.
        with single_threaded_blas():
            served = [
                x.fit_together(draws, engine) if x.is_batched and own.any() else iter(())
                for (_, x, _), own in zip(work, left, strict=True)
            ]
    return _Chunk(numbers, draws, left, served)


class Runner:
    """The work of one study. `tallies` has a list for each source, with one for each analysis."""

    def __init__(
        self,
        sources: Sequence[Source],
        analyses: Mapping[Any, Analysis],
        options: Options,
    ) -> None:
        self.sources, self.analyses, self.replicates = sources, analyses, options.replicates
        self.tallies = [[Tally(self.replicates) for _ in analyses] for _ in sources]
        self._options = options
        self._file: CheckpointFile | None = None
        self._on_progress: Callable[[int], Any] = lambda count: None

    def resume(self, path: str | os.PathLike[str]) -> None:
        """Keep the replicates in a file from now on, and take up those that it holds."""
        options, first = self._options, self.sources[0]
        scenarios = repr({x.scenario: sorted(x.options.items()) for x in self.sources})
        identity = {
            "its seed": str(first.seed),
            "random=": first.random,
            "its sizes": str(list(dict.fromkeys(source.n for source in self.sources))),
            "its scenarios": re.sub(r" at 0x[0-9a-fA-F]+", "", scenarios),
            "its estimators": repr([(key, x.description) for key, x in self.analyses.items()]),
            "weights=, cluster= or fallback=": repr(
                (options.weights, options.cluster, options.fallback)
            ),
            "the data that it generates": " ".join(x.draws([0])[0].digest() for x in self.sources),
        }
        file = CheckpointFile(path, identity, self.tallies)
        if file.resume():
            self._check_estimators(file)
            for tally in chain(*self.tallies):
                tally.forget_uncoded()
        self._file = file

    def _check_estimators(self, file: CheckpointFile) -> None:
        def refit(analysis: Analysis, source: Source, replicate: int) -> Record | Exception:
            return _fit_alone(analysis, source.draws([replicate])[0]).found

        verdicts = {}
        for at, (key, analysis) in enumerate(self.analyses.items()):
            records = (tallies[at].record(self.replicates) for tallies in self.tallies)
            verdicts[key] = judge(
                [
                    Probe(record, replicate, partial(refit, analysis, source, replicate))
                    for source, record in zip(self.sources, records, strict=True)
                    for replicate in chosen_for_probes(record, is_first=source is self.sources[0])
                ]
            )
            if verdicts[key] is Verdict.CHANGED:
                raise file.refusal(f"the estimator {key!r} gave other results there")
        if unknown := [key for key, verdict in verdicts.items() if verdict is Verdict.UNKNOWN]:
            warn(
                f"The checkpoint cannot be checked for {listed(unknown)}, whose results on one "
                "data set differ from fit to fit. Its replicates are kept. If the code has changed "
                "since, give another file. An estimator that seeds its random numbers is checked."
            )

    def run(self, on_progress: Callable[[int], Any]) -> None:
        """Fit whatever is pending, counting each fit to `on_progress`."""
        self._on_progress = on_progress
        on_progress(sum(int((~x.is_pending).sum()) for own in self.tallies for x in own))
        try:
            for source, tallies in zip(self.sources, self.tallies, strict=True):
                on_device, on_host = [], []
                for (key, analysis), tally in zip(self.analyses.items(), tallies, strict=True):
                    if source.random == "jax" and isinstance(analysis, EquationAnalysis):
                        on_device.append((analysis.pair, tally))
                    else:
                        on_host.append((key, analysis, tally))
                self._run_on_device(source, on_device)
                self._run_on_host(source, on_host)
        finally:
            if self._file is not None:
                self._file.save()

    def _advance(self, fits: int) -> None:
        self._on_progress(fits)
        if self._file is not None:
            self._file.save_if_due()

    def _run_on_device(self, source: Source, work: Sequence[tuple[Any, Tally]]) -> None:
        if not any(tally.is_pending.any() for _, tally in work):
            return
        pairs, tallies = zip(*work, strict=True)
        study = DeviceStudy(source, pairs, self._options)
        # Parts of one size share a program.
        equal = math.ceil(self.replicates / math.ceil(self.replicates / _MOST_ON_DEVICE))
        step = equal if self._file is None else _ON_DEVICE_BETWEEN_SAVES
        begin = min(int(tally.is_pending.argmax()) for tally in tallies if tally.is_pending.any())
        for first in range(begin, self.replicates, step):
            count = min(step, self.replicates - first)
            records = study.fit(first, count, lambda done: self._on_progress(done * len(work)))
            is_cut_short = len(records[0].status) < count
            # A checkpoint must not keep failures that the fallback has yet to try.
            if not is_cut_short or self._file is None:
                for tally, record in zip(tallies, records, strict=True):
                    tally.put(first + np.arange(len(record.status)), record)
            if is_cut_short:
                raise KeyboardInterrupt
            self._advance(0)

    def _chunks(self, n: int, is_batched: bool) -> Iterator[np.ndarray]:
        """They begin at fixed replicates, so that a study that resumes reads the same ones."""
        size, opening = (self._options.chunk or 1) if is_batched else 1, [0]
        if is_batched and self._options.chunk is None:
            devices = self._options.devices
            size = _ENGINE_CHUNKS * chunk_size(self.replicates, n, _USUAL_WIDTH, devices=devices)
            size = min(size, max(_MOST_ROWS // n, _ENGINE_CHUNKS))
            opening += [first for first in _OPENING_CHUNKS if first < min(size, self.replicates)]
        firsts = chain(opening[:-1], range(opening[-1], self.replicates, size), [self.replicates])
        return starmap(np.arange, pairwise(firsts))

    def _run_on_host(self, source: Source, work: Sequence[_Work]) -> None:
        pending = np.array([tally.is_pending for *_, tally in work]).reshape(-1, self.replicates)
        if not pending.any():
            return
        is_batched = any(analysis.is_batched for _, analysis, _ in work)
        # Read the next chunk while the engine solves this one. With a checkpoint, finish each chunk
        # first, so that an interruption loses as little as possible.
        ahead = int(is_batched and self._file is None)
        begun: deque[_Chunk] = deque()
        engine = Engine(ThreadPoolExecutor(1), Semaphore(usable_cores()), self._options)
        try:
            for numbers in self._chunks(source.n, is_batched):
                if (left := pending[:, numbers]).any():
                    begun.append(_begin(source, work, numbers, left, engine))
                while len(begun) > ahead:
                    self._finish(source, work, begun.popleft())
            while begun:
                self._finish(source, work, begun.popleft())
        finally:
            engine.executor.shutdown(cancel_futures=True)

    def _finish(self, source: Source, work: Sequence[_Work], chunk: _Chunk) -> None:
        numbers = chunk.numbers
        for (*_, tally), is_left, served in zip(work, chunk.left, chunk.served, strict=True):
            for positions, record in served:
                tally.mark(numbers[positions], is_alone=False)
                tally.put(numbers[positions], record)
                fits, is_left[positions] = int(is_left[positions].sum()), False
                self._advance(fits)
        for position, at in np.argwhere(chunk.left.T):
            self._fit_alone(source, work[at], int(numbers[position]), chunk.draws[position])
            self._advance(1)

    def _fit_alone(self, source: Source, work: _Work, replicate: int, draw: Draw) -> None:
        key, analysis, tally = work
        found, warned, designs = _fit_alone(analysis, draw)
        if isinstance(found, UnusableResultError):
            raise DataError(f"The estimator {key!r} cannot be used: {found}")
        if isinstance(found, OptionError):
            raise OptionError(f"The estimator {key!r} cannot be used: {found}") from found
        tally.mark(np.array([replicate]), is_alone=True)
        if warned:
            tally.warnings[replicate] = warned
        if not isinstance(found, Exception):
            tally.put(np.array([replicate]), with_codings(found, designs))
            return
        reason = str(found) if isinstance(found, JaxmestError) else repr(found)
        tally.fail(replicate, reason, codings_of_failure(designs))
        if not isinstance(found, FitError) and self._is_mistake(key, tally):
            count = len(tally.errors)
            tally.forget_failures()
            raise AlwaysFailsError(
                f"The estimator {key!r} failed in each of its first {count} replicates "
                f"({source.setting}): {reason}"
            ) from found

    def _is_mistake(self, key: Any, tally: Tally) -> bool:
        if len(tally.errors) != min(_FAILURES_OF_A_MISTAKE, self.replicates):
            return False
        at = list(self.analyses).index(key)
        has_worked = any((tallies[at].status == 0).any() for tallies in self.tallies)
        return not has_worked and len(set(tally.errors.values())) == 1
