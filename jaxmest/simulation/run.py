"""Run a study: draw data sets, fit analyses to each, and say what went wrong."""

import inspect
import os
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from jaxmest.errors import (
    DataError,
    JaxmestWarning,
    PositivityWarning,
    check_choice,
    check_count,
    listed,
    warn,
)
from jaxmest.progress import progress_bar
from jaxmest.runtime import check_process
from jaxmest.simulation.analyses import Analysis
from jaxmest.simulation.codings import Meanings
from jaxmest.simulation.draws import Generator, Source
from jaxmest.simulation.on_device import Options
from jaxmest.simulation.overheard import listening
from jaxmest.simulation.runner import Runner
from jaxmest.simulation.study import Record, Setting, Study

MAX_REPLICATES = 10_000_000
_MOST_REASONS = 3


def check_replicates(replicates: int, least: int = 1) -> None:
    """Refuse a study whose results alone could fill the memory."""
    check_count("replicates", replicates, least)
    if replicates > MAX_REPLICATES:
        raise DataError(
            f"replicates is {replicates:,}, and the limit is {MAX_REPLICATES:,}, since every "
            "replicate's results are kept. For more, run several studies with different seeds."
        )


def _sizes(n: Any) -> list[int]:
    sizes = list(n) if np.iterable(n) and not isinstance(n, str) else [n]
    for size in sizes:
        check_count("n", size)
    if not sizes or len(set(sizes)) < len(sizes):
        raise DataError(f"n must be a size, or a list of different sizes, not {n!r}.")
    return list(map(int, sizes))


def _scenarios(generate: Generator, scenarios: Any) -> Mapping[Hashable, Mapping[str, Any]]:
    if not callable(generate):
        raise DataError(f"generate must be a function, not {type(generate).__name__}.")
    if scenarios is None:
        return {None: {}}
    is_valid = isinstance(scenarios, Mapping) and scenarios and None not in scenarios
    if not is_valid or not all(isinstance(options, Mapping) for options in scenarios.values()):
        raise DataError(
            "scenarios must name sets of the generator's arguments, as in "
            '{"null": {"effect": 0}, "real": {"effect": 1}}.'
        )
    for name, options in scenarios.items():
        try:
            inspect.signature(generate).bind(None, 1, **options)
        except TypeError as error:
            raise DataError(
                f"generate cannot be called for the scenario {name!r}: {error}. It is called as "
                "generate(rng, n, **scenario)."
            ) from None
    return scenarios


def _finished(runner: Runner) -> list[Setting]:
    """Each setting that was begun, up to the first replicate that some estimator lacks."""
    settings = []
    for source, tallies in zip(runner.sources, runner.tallies, strict=True):
        is_pending = np.any([tally.is_pending for tally in tallies], axis=0)
        count = int(is_pending.argmax()) if is_pending.any() else runner.replicates
        if count:
            records = dict(zip(runner.analyses, (x.record(count) for x in tallies), strict=True))
            settings.append(Setting(source.scenario, source.n, records))
    # An estimator that failed throughout a setting takes its parameters' names from another.
    named = {key: x for setting in settings for key, x in setting.records.items() if x.names}
    for at, setting in enumerate(settings):
        failed = (key for key, record in setting.records.items() if not record.names)
        filled = {key: setting.records[key].without_estimates(named.get(key)) for key in failed}
        settings[at] = setting._replace(records={**setting.records, **filled})
    return settings


def _without_unlike(settings: Sequence[Setting]) -> list[Setting]:
    """Drop estimates whose coding, such as a reference level, differs from other replicates'."""
    causes: dict[Any, Counter[str]] = defaultdict(Counter)
    kept = []
    for _, group in groupby(settings, lambda setting: setting.scenario):
        sizes = list(group)
        meanings = {key: Meanings(x.records[key] for x in sizes) for key in sizes[0].records}
        for setting in sizes:
            records = {}
            for key, record in setting.records.items():
                records[key], reasons = meanings[key].without_unlike(record)
                causes[key].update(reasons.values())
            kept.append(setting._replace(records=records))
    for key, counts in causes.items():
        if counts:
            warn(
                f"In {counts.total():,} fits of {key!r} some coefficients mean something else "
                f"than in the others, as where {counts.most_common(1)[0][0]}. Summaries count "
                "those estimates as failures. Make a common level the reference, or merge rare "
                "levels."
            )
    return kept


def _warn_of_lacking_se(records: Sequence[tuple[Any, Record]]) -> None:
    """Warn of estimates that lack a standard error in some replicates, but not in all."""
    counts: Counter[Any] = Counter()
    for key, record in records:
        lacks_some = np.zeros(len(record.status), dtype=bool)
        for at in record.estimated:
            if (is_lacking := record.lacks_se(at)).sum() < record.has_estimate(at).sum():
                lacks_some |= is_lacking
        counts[key] += int(lacks_some.sum())
    for key, count in (+counts).items():
        warn(
            f"{count:,} fits of {key!r} have an estimate with no standard error, interval or "
            "p-value. Summaries count them as without_se, and give coverage and rejection among "
            "the rest."
        )


def _warn_of_fits(records: Sequence[tuple[Any, Record]]) -> None:
    """One warning for all the failures, and one for each estimator's kind of warning."""
    failed = [(key, record) for key, record in records if record.status.any()]
    if failed:
        counts = Counter(x for _, record in failed for x in record.reasons[record.status != 0])
        reasons = [f"{n:,} where {x.rstrip('.')}" for x, n in counts.most_common(_MOST_REASONS)]
        if others := sum(n for _, n in counts.most_common()[_MOST_REASONS:]):
            reasons.append(f"{others:,} for other reasons, which .results gives")
        names = dict.fromkeys(key for key, _ in failed)
        warn(
            f"Some fits of {listed(names)} failed and are NaN: {'; '.join(reasons)}. Summaries "
            "count them."
        )
    fits: Counter[Any] = Counter()
    messages: dict[tuple[Any, str], list[str]] = {}
    for key, record in records:
        fits[key] += len(record.status)
        for _, given in sorted(record.warnings.items()):
            first_by_category = dict(reversed(given))
            for category, message in first_by_category.items():
                messages.setdefault((key, category), []).append(message)
    for (key, category), texts in messages.items():
        warn(
            f"{len(texts):,} of {fits[key]:,} fits of {key!r} gave a {category}, and are kept. "
            f".warnings lists them. The first: {texts[0]}",
            PositivityWarning if category == PositivityWarning.__name__ else JaxmestWarning,
        )


def run_study(
    generate: Generator,
    analyses: Mapping[Any, Analysis],
    options: Options,
    n: int | Sequence[int],
    seed: int,
    random: str,
    progress: bool | None,
    scenarios: Mapping[Any, Mapping[str, Any]] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Study:
    """`simulate`, once its estimators have been read as analyses."""
    sizes, replicates = _sizes(n), options.replicates
    check_replicates(replicates)
    check_count("chunk", 1 if options.chunk is None else options.chunk)
    check_count("seed", seed, least=0)
    check_choice("random", random, ("jax", "numpy"))
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise DataError(f'checkpoint must name a file, such as "study.json", not {checkpoint!r}.')
    named = _scenarios(generate, scenarios)
    sources = [
        Source(generate, random, int(seed), size, name, arguments)
        for name, arguments in named.items()
        for size in sizes
    ]
    check_replicates(total := int(replicates) * len(sources))
    check_process()
    options = replace(options, replicates=int(replicates))
    runner, is_interrupted = Runner(sources, analyses, options), False
    if checkpoint is not None:
        runner.resume(checkpoint)
    try:
        with listening(), progress_bar(total * len(analyses), "simulating", show=progress) as bar:
            runner.run(bar.update)
    except KeyboardInterrupt:
        if not _finished(runner):
            raise
        is_interrupted = True
    settings = _finished(runner)
    counts = [len(next(iter(setting.records.values())).status) for setting in settings]
    if is_interrupted:
        warn(f"Interrupted: the study holds {sum(counts):,} of {total:,} replicates.")
    records = [pair for setting in settings for pair in setting.records.items()]
    _warn_of_fits(records)
    _warn_of_lacking_se(records)
    settings = _without_unlike(settings)
    if scenarios is None and len(sizes) == 1:
        return Study(settings[0].records, sizes[0], counts[0], is_interrupted)
    varying = tuple(name for name, x in (("scenario", named), ("n", sizes)) if len(x) > 1)
    every = sizes[0] if len(sizes) == 1 else tuple(sizes)
    return Study({}, every, min(counts), is_interrupted, tuple(settings), varying)
