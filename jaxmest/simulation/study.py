"""The result of a simulation study."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmest.engine.layout import Layout
from jaxmest.errors import DataError, suggestion
from jaxmest.inference.batch import REASONS
from jaxmest.inference.storage import Saveable, stored
from jaxmest.simulation.metrics import accuracy, calibration


@stored
class Record(NamedTuple):
    """One estimator's results, replicates first. `estimated` leaves out held parameters."""

    layout: Layout
    names: tuple[str, ...]
    estimated: tuple[int, ...]
    theta: np.ndarray
    se: np.ndarray
    se_influence: np.ndarray
    status: np.ndarray

    def positions(self, name: Any) -> list[int]:
        if name is None:
            return list(self.estimated)
        return [self.names.index(name)] if name in self.names else self.layout.positions((name,))


def _targets(record: Record, truth: Mapping[Any, Any]) -> Iterator[tuple[int, float]]:
    for name, value in truth.items():
        positions, values = record.positions(name), np.ravel(np.asarray(value, dtype=float))
        if positions and len(values) not in (1, len(positions)):
            raise DataError(f"truth has {len(values)} values for {len(positions)} parameters.")
        yield from zip(positions, np.resize(values, len(positions)), strict=True)


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Study(Saveable):
    """Every replicate's estimates and standard errors.

    Attributes:
        n: Rows in each data set.
        replicates: How many replicates were run.
        interrupted: Whether Ctrl-C ended the study early.
    """

    _records: Mapping[str, Record]
    n: int
    replicates: int
    interrupted: bool

    @property
    def results(self) -> pd.DataFrame:
        """One row for each replicate, estimator and parameter.

        The other columns are `estimate`, `se` (sandwich), `se_influence` (NaN where there is
        none), `converged` and `reason`.
        """
        records = self._records.values()
        pairs = [(key, r.names[at]) for key, r in self._records.items() for at in r.estimated]

        def values(field: str) -> np.ndarray:
            return np.hstack([getattr(r, field)[:, r.estimated] for r in records]).ravel()

        estimator, parameter = np.tile(np.array(pairs, dtype=object).T, self.replicates)
        status = np.column_stack([r.status for r in records for _ in r.estimated]).ravel()
        return pd.DataFrame(
            {
                "replicate": np.repeat(np.arange(self.replicates), len(pairs)),
                "estimator": estimator,
                "parameter": parameter,
                "estimate": values("theta"),
                "se": values("se"),
                "se_influence": values("se_influence"),
                "converged": status == 0,
                "reason": REASONS[status],
            }
        )

    def summary(self, truth: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Performance, indexed by estimator and parameter, over the replicates that converged.

        The columns are `bias`, `ese` (the estimates' standard deviation), `ase` (the mean
        sandwich SE), `ser` (ase / ese) and `coverage`, each followed by its Monte Carlo error,
        as in `bias_mcse`; the last three again for the influence function, as in
        `ser_influence`, where an estimator has one; and `replicates` and `failures`.

        Args:
            truth: True values by parameter name or key of θ, for the parameters to show; or
                one value for each parameter. Without it, bias and coverage are NaN.
            level: The level of the Wald intervals.
        """
        if not isinstance(truth, Mapping):
            truth = {None: np.nan if truth is None else truth}
        for name in truth:
            if not any(record.positions(name) for record in self._records.values()):
                known = [name for record in self._records.values() for name in record.names]
                raise DataError(f"No estimator has a parameter {name!r}. {suggestion(name, known)}")
        has_influence = any(np.isfinite(r.se_influence).any() for r in self._records.values())
        rows = {}
        for key, record in self._records.items():
            done = record.status == 0
            for at, value in _targets(record, truth):
                estimates = record.theta[done, at]
                row = accuracy(estimates, value)
                row |= calibration(estimates, record.se[done, at], value, level)
                if has_influence:
                    other = calibration(estimates, record.se_influence[done, at], value, level)
                    row |= {_for_influence(name): x for name, x in other.items()}
                counts = {"replicates": done.sum(), "failures": (~done).sum()}
                rows[key, record.names[at]] = row | counts
        index = pd.MultiIndex.from_tuples(rows, names=["estimator", "parameter"])
        return pd.DataFrame(list(rows.values()), index=index)

    def __repr__(self) -> str:
        failures = sum(np.count_nonzero(record.status) for record in self._records.values())
        return (
            f"Study of {', '.join(map(str, self._records))}: {self.replicates:,} replicates, "
            f"n = {self.n:,}, {failures:,} failed fits. See .summary(truth) and .results."
        )


def _for_influence(name: str) -> str:
    measure, mark, rest = name.partition("_")
    return f"{measure}_influence{mark}{rest}"
