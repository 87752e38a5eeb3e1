"""The result of a simulation study."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmest.engine.numerics.layout import Layout
from jaxmest.errors import DataError, listed, suggestion
from jaxmest.inference.api.batch import REASONS
from jaxmest.inference.results.estimates import check_level
from jaxmest.inference.storage import Saveable
from jaxmest.simulation.intervals import Intervals, are_ratios, at_level, wald
from jaxmest.simulation.metrics import accuracy, calibration, rmse, share
from jaxmest.simulation.truths import without_pandas

_ABSENT = "the fit to this replicate has no estimate of this parameter"
# The one parameter of an estimator that never gave any, so that its failures still have rows.
UNKNOWN = "(no fit)"


class Coding(NamedTuple):
    """What the meaning of some coefficients rests on: a factor's levels, or a dropped column.

    Attributes:
        levels: Empty for a column.
        reference: None unless each other level is compared with one.
        names: The coefficients.
    """

    term: str
    levels: tuple[str, ...]
    reference: str | None
    names: tuple[str, ...]


class Record(NamedTuple):
    """One estimator's results, replicates first. `estimated` leaves out held parameters.

    Attributes:
        intervals: Each fit's own 95% limits and p-value, along a last axis. None if they are
            all normal ones from `se`.
        is_alone: Which replicates were fitted by themselves, if any could be.
        errors: By replicate, what a fit that failed by itself raised, or why a fit lost some of
            its estimates.
        warnings: By replicate, the category and text of each warning.
        coding: Each replicate's position among the `codings`, until the study ends.
    """

    layout: Layout
    names: tuple[str, ...]
    estimated: tuple[int, ...]
    theta: np.ndarray
    se: np.ndarray
    se_influence: np.ndarray
    status: np.ndarray
    intervals: np.ndarray | None = None
    is_alone: np.ndarray | None = None
    errors: Mapping[int, str] = {}
    warnings: Mapping[int, Sequence[tuple[str, str]]] = {}
    codings: tuple[tuple[Coding, ...], ...] = ()
    coding: np.ndarray | None = None

    def positions(self, name: Any) -> list[int]:
        if name is None:
            return list(self.estimated)
        return [self.names.index(name)] if name in self.names else self.layout.positions((name,))

    def without_estimates(self, like: "Record | None") -> "Record":
        """Fits that all failed, with the parameters that the estimator has elsewhere."""
        if like is None:
            named = self._replace(layout=Layout.of(np.zeros(1)), names=(UNKNOWN,), estimated=(0,))
        else:
            named = self._replace(layout=like.layout, names=like.names, estimated=like.estimated)
        nothing = np.full((len(self.status), len(named.names)), np.nan)
        return named._replace(theta=nothing, se=nothing, se_influence=nothing)

    @property
    def reasons(self) -> np.ndarray:
        reasons = REASONS[self.status]
        reasons[list(self.errors)] = list(self.errors.values())
        return reasons

    def has_estimate(self, at: int) -> np.ndarray:
        return (self.status == 0) & ~np.isnan(self.theta[:, at])

    def lacks_se(self, at: int) -> np.ndarray:
        """Which replicates have an estimate, and no standard error, interval or p-value."""
        is_lacking = np.isnan(self.se[:, at])
        if self.intervals is not None:
            lower, upper, p_value = np.isnan(self.intervals[:, at]).T
            is_lacking |= lower | upper | (p_value & (self.se[:, at] != 0))
        return self.has_estimate(at) & is_lacking

    def power(self, at: int, alpha: float) -> float:
        """The share of all the replicates that reject no effect. One with no test does not."""
        normal = wald(self.theta[:, at], self.se[:, at]).p_value
        p_value = normal if self.intervals is None else self.intervals[:, at, 2]
        return float(np.mean(self.has_estimate(at) & (p_value < alpha)))

    def performance(self, at: int, truth: float, level: float, influence: bool) -> dict[str, Any]:
        """One parameter's row of a summary."""
        done = self.has_estimate(at)
        estimates, se = self.theta[done, at], self.se[done, at]
        is_ratio: np.ndarray | bool = False
        intervals = wald(estimates, se, level=level)
        if self.intervals is not None:
            kept = Intervals(*self.intervals[done, at].T)
            intervals, is_ratio = at_level(estimates, se, kept, level), are_ratios(estimates, kept)
        kinds = {"": (se, intervals)}
        if influence:
            other = self.se_influence[done, at]
            kinds["_influence"] = other, wald(estimates, other, is_ratio, level)
        row, tests = accuracy(estimates, truth), dict[str, float]()
        for suffix, (errors, own) in kinds.items():
            measures = calibration(estimates, errors) | share("coverage", own.covers(truth))
            row |= _with_suffix(measures, suffix)
            # A standard error of zero is known, and rejects nothing.
            is_untested = np.isnan(own.p_value) & (errors != 0)
            rejects = np.where(is_untested, np.nan, own.p_value < 1 - level)
            tests |= _with_suffix(share("rejection", rejects), suffix)
        counts = {"replicates": done.sum(), "failures": (~done).sum()}
        apart = {"without_se": self.lacks_se(at).sum()}
        if influence:
            apart["without_se_influence"] = np.isnan(other).sum()
        return row | counts | rmse(estimates, truth) | tests | apart


def _with_suffix(measures: Mapping[str, float], suffix: str) -> dict[str, float]:
    """As from "ase" and "ase_mcse" to "ase_influence" and "ase_influence_mcse"."""
    return {
        name.replace("_mcse", f"{suffix}_mcse") if name.endswith("_mcse") else name + suffix: value
        for name, value in measures.items()
    }


class Setting(NamedTuple):
    """One scenario at one size, with each estimator's results."""

    scenario: Hashable
    n: int
    records: Mapping[str, Record]

    def results(self) -> pd.DataFrame:
        records = self.records.values()
        pairs = [(key, r.names[at]) for key, r in self.records.items() for at in r.estimated]
        replicates = len(next(iter(records)).status)

        def values(field: str) -> np.ndarray:
            return np.hstack([getattr(r, field)[:, r.estimated] for r in records]).ravel()

        def repeated(field: str) -> np.ndarray:
            return np.hstack(
                [getattr(r, field)[:, None].repeat(len(r.estimated), axis=1) for r in records]
            ).ravel()

        labels = np.fromiter((x for pair in pairs for x in pair), object).reshape(-1, 2)
        estimator, parameter = np.tile(labels.T, replicates)
        estimate, has_fit = values("theta"), repeated("status") == 0
        reasons, is_absent = repeated("reasons"), has_fit & np.isnan(estimate)
        reasons[has_fit & ~is_absent] = REASONS[0]
        reasons[is_absent & (reasons == REASONS[0])] = _ABSENT
        return pd.DataFrame(
            {
                "replicate": np.repeat(np.arange(replicates), len(pairs)),
                "estimator": estimator,
                "parameter": parameter,
                "estimate": estimate,
                "se": values("se"),
                "se_influence": values("se_influence"),
                "converged": has_fit & ~np.isnan(estimate),
                "reason": reasons,
            }
        )


def _targets(record: Record, truth: Mapping[Any, Any]) -> Iterator[tuple[int, float]]:
    """The position and true value of each parameter that a summary shows."""
    if record.names == (UNKNOWN,):
        yield 0, np.nan
        return
    for name, value in truth.items():
        try:
            positions, values = record.positions(name), np.ravel(np.asarray(value, dtype=float))
        except (TypeError, ValueError):
            raise DataError(
                f'truth must hold numbers, as in {{"ate": 1}}, not {value!r}.'
            ) from None
        if positions and len(values) not in (1, len(positions)):
            raise DataError(f"truth has {len(values)} values for {len(positions)} parameters.")
        yield from zip(positions, np.resize(values, len(positions)), strict=True)


@dataclass(frozen=True, eq=False, repr=False)
class Study(Saveable):
    """The result of `simulate`: every replicate's estimates and standard errors.

    Each table starts with `scenario` and `n` where the study has more than one of them.
    `jm.plot.coverage`, `variance_ratios` and `power` draw it.

    Attributes:
        n: Rows in each data set, or a tuple of the sizes if there are several.
        replicates: How many replicates were run of each scenario and size. After an interruption,
            of the last one that was begun.
        interrupted: Whether Ctrl-C ended the study early.

    Example:
        >>> def generate(key, n):
        ...     return jax.random.normal(key, (n,))
        >>> study = jm.simulate(generate, {"mean": (lambda mu, y: y - mu, 0)}, n=50, replicates=100)
        >>> len(study.results), study.fits["failed"].tolist()
        (100, [0])
        >>> study.summary(truth=0)["ase"].round(2).tolist()
        [0.14]
    """

    # The results of a study with one size and no scenarios. Any other has `_grid`.
    _records: Mapping[str, Record]
    n: int | tuple[int, ...]
    replicates: int
    interrupted: bool
    _grid: tuple[Setting, ...] = ()
    _varying: tuple[str, ...] = ()
    _truth: Mapping[str, float] | None = None

    @property
    def _settings(self) -> tuple[Setting, ...]:
        if isinstance(self.n, int) and not self._grid:
            return (Setting(None, self.n, self._records),)
        return self._grid

    def _labels(self, setting: Setting) -> tuple[Any, ...]:
        return tuple(getattr(setting, name) for name in self._varying)

    def _each_record(self) -> Iterator[tuple[tuple[Any, ...], Record]]:
        for setting in self._settings:
            for key, record in setting.records.items():
                yield (*self._labels(setting), key), record

    @property
    def results(self) -> pd.DataFrame:
        """One row for each replicate, estimator and parameter.

        The other columns are `estimate`, `se` (the sandwich, or the one that a function's result
        shows), `se_influence` (NaN where there is none), `converged` and `reason`.
        """
        tables = [setting.results() for setting in self._settings]
        for setting, table in zip(self._settings, tables, strict=True):
            for at, name in enumerate(self._varying):
                table.insert(at, name, pd.Series([getattr(setting, name)]).array.repeat(len(table)))
        return pd.concat(tables, ignore_index=True) if len(tables) > 1 else tables[0]

    @property
    def truth(self) -> dict[str, float] | None:
        """The true value of each parameter, in a study made by `fit.simulate`."""
        return None if self._truth is None else dict(self._truth)

    @property
    def fits(self) -> pd.DataFrame:
        """How each estimator's replicates were fitted, and how they ended.

        The columns count the fits that were `batched` on the engine and those that ran `alone`,
        a frame at a time; and then those that `warned` and those that `failed`.
        """
        rows = {}
        for labels, record in self._each_record():
            alone = 0 if record.is_alone is None else int(record.is_alone.sum())
            rows[labels] = {
                "batched": len(record.status) - alone,
                "alone": alone,
                "warned": len(record.warnings),
                "failed": np.count_nonzero(record.status),
            }
        index = pd.MultiIndex.from_tuples(rows, names=[*self._varying, "estimator"])
        return pd.DataFrame(
            list(rows.values()), index if self._varying else index.get_level_values(0)
        )

    @property
    def warnings(self) -> pd.DataFrame:
        """Each warning that a fit gave: its `replicate`, `estimator`, `category` and `message`."""
        rows = [
            (*labels[:-1], replicate, labels[-1], *warning)
            for labels, record in self._each_record()
            for replicate, given in sorted(record.warnings.items())
            for warning in given
        ]
        columns = [*self._varying, "replicate", "estimator", "category", "message"]
        return pd.DataFrame(rows, columns=columns)

    def _truths(self, truth: Any) -> list[Mapping[Any, Any]]:
        """For each setting, the true values by parameter. None stands for all the parameters."""
        scenarios = list(dict.fromkeys(x.scenario for x in self._grid if x.scenario is not None))
        records = [record for _, record in self._each_record()]

        def is_parameter(name: Any) -> bool:
            return any(record.positions(name) for record in records)

        known = [name for record in records for name in record.names if name != UNKNOWN]
        truth = without_pandas(truth, scenarios, known)
        truths = [self._truth if truth is None else truth] * len(self._settings)
        if isinstance(truth, Mapping) and any(
            isinstance(value, Mapping) or (key in scenarios and not is_parameter(key))
            for key, value in truth.items()
        ):
            if not scenarios:
                raise DataError('This study has no scenarios, so give truth as in {"ate": 1}.')
            if lacking := [name for name in scenarios if name not in truth]:
                raise DataError(
                    f"truth lacks the scenario {listed(lacking)}: it has {listed(truth)}. Give the "
                    "true values of each."
                )
            truths = [truth[setting.scenario] for setting in self._settings]
        named = [
            x if isinstance(x, Mapping) else {None: np.nan if x is None else x} for x in truths
        ]
        for name in {name for values in named for name in values}:
            if name is not None and known and not is_parameter(name):
                raise DataError(f"No estimator has a parameter {name!r}. {suggestion(name, known)}")
        return named

    def summary(self, truth: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each estimator's performance, over the replicates that have an estimate.

        Intervals and tests are each fit's own: t where it uses t, and for a ratio on the log scale
        and against 1. A ratio's `bias` and `ese` are on its own scale.

        Args:
            truth: True values by parameter name or key of θ, for the parameters to show; or one
                value for each parameter; or a dict of either by scenario. A Series or a frame is
                read by its labels. Without it, bias, coverage and rmse are NaN, except in a study
                made by `fit.simulate`.
            level: The level of the intervals. The tests have size 1 − level. Percentile intervals
                are kept at 95% only, so their coverage is NaN at any other level.

        Returns:
            A data frame, indexed by estimator and parameter. It has `bias`, `ese` (the estimates'
            standard deviation), `ase` (the mean standard error), `ser` (ase / ese), `coverage`,
            `rmse` and `rejection` (how often the two-sided test of no effect rejects). Each is
            followed by its Monte Carlo error, as in `bias_mcse`; those of `ese` and `ser` do not
            assume normal estimates. Where an estimator has an influence function, the measures of
            that variance are there too, as in `coverage_influence`. `replicates` and `failures`
            count the fits with an estimate and without. `without_se` counts those of the
            `replicates` that lack a standard error, an interval or a p-value. Each is left out of
            the measures that need what it lacks.

        References:
            Morris, White and Crowther (2019), Statistics in Medicine.
            https://doi.org/10.1002/sim.8086
        """
        check_level(level)
        has_influence = any(np.isfinite(r.se_influence).any() for _, r in self._each_record())
        rows = {
            (*self._labels(setting), key, record.names[at]): record.performance(
                at, value, level, has_influence
            )
            for setting, values in zip(self._settings, self._truths(truth), strict=True)
            for key, record in setting.records.items()
            for at, value in _targets(record, values)
        }
        index = pd.MultiIndex.from_tuples(rows, names=[*self._varying, "estimator", "parameter"])
        return pd.DataFrame(list(rows.values()), index=index)

    def __repr__(self) -> str:
        fits, settings = self.fits, self._settings
        sizes = ", ".join(f"{n:,}" for n in np.atleast_1d(self.n))
        count = len({setting.scenario for setting in settings})
        scenarios = f"{count} scenarios, " if count > 1 else ""
        argument = "truth" if self._truth is None else ""
        lines = [
            f"Study of {', '.join(map(str, settings[0].records))}: {self.replicates:,} replicates, "
            f"{scenarios}n = {sizes}, {fits['failed'].sum():,} failed fits. "
            f"See .summary({argument}) and .results."
        ]
        if any(record.is_alone is not None for _, record in self._each_record()):
            for key, own in fits.groupby("estimator", sort=False).sum().iterrows():
                lines.append(
                    f"{key}: {own['batched']:,} fits in batches and {own['alone']:,} a frame at a "
                    f"time; {own['warned']:,} warned."
                )
        return "\n".join(lines)
