"""The result of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxmest.data.sampling import Sampling
from jaxmest.engine.linalg import covariance
from jaxmest.engine.verdict import Status
from jaxmest.errors import DataError, check_count, listed, warn
from jaxmest.inference.cautions import cautions_of
from jaxmest.inference.deletion import most_influential
from jaxmest.inference.estimates import Estimates, read_only, standard_errors
from jaxmest.inference.problem import SolvedProblem
from jaxmest.inference.storage import stored
from jaxmest.inference.variance.empty_meat import EMPTY_MEAT_CAUSES, MOST_COMPARED, empty_variances
from jaxmest.inference.variance.kinds import default_kind, variance_of
from jaxmest.inference.variance.sandwich import without_rounding


def _described(sampling: Sampling) -> str:
    counts = " × ".join(f"{sampling.cluster_count(codes):,}" for codes in sampling.clusters)
    text = f"n = {sampling.n:,}" + (f" in {counts} clusters" if counts else "")
    if sampling.pooled_rows:
        text = f"n = {sampling.n:,} clusters with {sampling.pooled_rows:,} rows"
    strata = 1 if sampling.survey is None else sampling.survey.stratum_count
    return text + f" in {strata:,} strata" * (strata > 1)


@stored
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Estimates):
    """An M-estimate with its variance. It never changes; methods return new objects.

    Saving or pickling leaves the data and ψ behind, and with them the members that need them.

    Attributes:
        n: The number of observations: rows, the sum of `frequency`, or ψ's whole clusters.
        iterations: Newton evaluations, summed over the blocks.
        converged: Whether `theta` solves the equations.
    """

    n: int
    iterations: int
    converged: bool
    _title: str
    _remarks: tuple[str, ...]
    _live: SolvedProblem | None
    # Kept only once the live problem, which they are computed from, has been left behind.
    _bread_and_meat: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def _of(
        cls,
        solved: SolvedProblem,
        *,
        title: str = "M-estimate",
        remarks: Sequence[str] = (),
        **fields: Any,
    ) -> Self:
        traced, sampling, solution = solved.problem.traced, solved.problem.sampling, solved.solution
        variance = variance_of(solved, default_kind(solved))
        for message in (cautions := cautions_of(solved)):
            warn(message)
        found: dict[str, Any] = {
            "n": sampling.n,
            "iterations": int(solution.iterations),
            "converged": bool(solution.status == Status.CONVERGED),
            "_title": f"{title}, {_described(sampling)}",
            "_remarks": (*remarks, *cautions),
            "_live": solved,
        }
        return cls(solved.theta, traced.layout, traced.names, variance, **found | fields)._checked()

    def _solved(self, member: str) -> SolvedProblem:
        if self._live is None:
            raise DataError(
                f"{member} needs the data, which were left behind when this result was saved or "
                "pickled. Use it before saving or inside the worker, or fit again."
            )
        return self._live

    def _as_data(self) -> Self:
        return replace(self, _live=None, _bread_and_meat=(self.bread, self.meat))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self._as_data())

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def _checked(self) -> Self:
        """The fit, with a warning and a note for the estimates shown that have no variance."""
        solved = self._solved("with_variance")
        variance = without_rounding(self._variance, solved)
        if (is_empty := empty_variances(variance, solved)).any():
            variance = replace(variance, is_empty=is_empty)
        fit, notes = replace(self, _variance=variance), list(variance.notes)
        if empty := fit._shown_among(is_empty):
            notes.append(
                f"The data cannot give the variance of {listed(empty, most=20)}: the meat is empty "
                "there, so the standard error says nothing and the p-value is NaN."
            )
            warn(f"{notes[-1]} {EMPTY_MEAT_CAUSES}")
        directions = variance.undetermined
        if directions is not None and (lone := fit._shown_among(np.isnan(np.diag(variance.vcov)))):
            notes.append(
                f"The standard error is NaN for {listed(lone)}, which the data do not determine "
                "without some one cluster."
            )
            if directions.shape[1] <= MOST_COMPARED:
                warn(f"{notes[-1]} To compare groups, each needs more than one cluster.")
        return replace(self, _variance=replace(variance, notes=tuple(notes)))

    def _shown_among(self, is_chosen: np.ndarray) -> list[str]:
        if not is_chosen.any():
            return []
        shown = self._shown(0.95).index
        return [name for name in compress(self._names, is_chosen) if name in shown]

    @property
    def _jit(self) -> bool | None:
        return None if self._live is None else self._live.problem.jit

    def _scored(self, member: str) -> SolvedProblem:
        """The problem whose scores the variance is made from."""
        solved = self._solved(member)
        return solved.efficient if self._variance.uses_influence else solved

    @property
    def bread(self) -> np.ndarray:
        """A, the mean of −∂ψ/∂θ."""
        if self._bread_and_meat is not None:
            return read_only(self._bread_and_meat[0])
        source = self._scored("bread")
        return read_only(source.problem.basis.bread(source.solution.bread))

    @property
    def meat(self) -> np.ndarray:
        """B, the mean of ψψᵀ; with clusters or a corrected kind, the meat of that variance."""
        if self._bread_and_meat is not None:
            return read_only(self._bread_and_meat[1])
        source = self._scored("meat")
        meat = source.solution.meat if self._variance.meat is None else self._variance.meat
        return read_only(self.n * covariance(source.problem.basis.equations, meat))

    def influence(self) -> np.ndarray:
        """Influence values A⁻¹ψ, with a row for each row of the data and a column for each name.

        They include the sampling weights, scaled to a mean of one.
        """
        source = self._scored("influence")
        frequency = source.problem.sampling.frequency
        values = self.n * source.scores() @ source.score_to_step.T
        return values if frequency is None else values / np.maximum(frequency, 1)[:, None]

    def most_influential(
        self, parameters: str | Sequence[str] | None = None, *, rows: int = 10
    ) -> pd.DataFrame:
        """The rows that move the estimates most, largest first, on the data's index.

        A parameter's column is its estimate minus its estimate without the row, by one Newton
        step (DFBETA). `shift_in_se` is the largest of these in standard errors. It is infinite,
        and they are NaN, for a row without which some parameter is not determined.

        Args:
            parameters: Names, or keys of `theta`. By default, the parameters in `summary`.
            rows: How many rows to show.
        """
        check_count("rows", rows)
        if parameters is None:
            parameters = [name for name in self.summary().index if name in self._names]
        positions = list(map(self._names.index, self._chosen(parameters, self.names, "parameters")))
        se = standard_errors(self.vcov)[positions]
        return most_influential(self._scored("most_influential"), positions, se, rows)

    def with_variance(self, kind: str, *, scores: str | None = None, **options: Any) -> Self:
        """The same fit under another variance estimator, without solving again.

        Args:
            kind: For independent rows, "sandwich", "hc1", "hc2" or "hc3". For clusters,
                "sandwich", "cr1", "cr2", "cr3" or "fay-graubard". For a survey, "survey". For a
                series, "newey-west". For any fit, "bootstrap". For causal effects, "influence",
                "robust", "convex" or "targeting-bootstrap".
            scores: What a correction is applied to: "stack", or "influence" for the efficient
                influence function. By default the stack, unless a model was learned.
            **options: The kind's own: `lags` for "newey-west", `b` for "fay-graubard", `lonely`
                for "survey", `draws`, `seed` and `chunk` for the bootstraps, `interval` ("wald"
                or "percentile") for "bootstrap", and `method` ("tmle" or "ipw") for "robust" and
                "convex".
        """
        variance = variance_of(self._solved("with_variance"), kind, scores=scores, **options)
        return replace(self, _variance=variance)._checked()

    def _heading(self) -> str:
        return f"{self._title}, {self.variance} variance"

    def _notes(self) -> tuple[str, ...]:
        return (*self._remarks, *super()._notes())
