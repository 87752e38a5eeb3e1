"""The result of a fit."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxmest.engine.linalg import covariance
from jaxmest.engine.verdict import Status
from jaxmest.errors import DataError, check_choice, check_count, listed, warn
from jaxmest.inference.cautions import cautions_of
from jaxmest.inference.deletion import most_influential
from jaxmest.inference.empty_meat import EMPTY_MEAT_CAUSES, empty_variances
from jaxmest.inference.estimates import Estimates, read_only, standard_errors
from jaxmest.inference.kinds import KINDS, VarianceKind
from jaxmest.inference.problem import Estimate
from jaxmest.inference.variance import without_rounding
from jaxmest.runtime import using_jax


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimates):
    """An M-estimate with its variance. It never changes; methods return new objects."""

    _estimate: Estimate
    _cautions: tuple[str, ...] = field(default=(), kw_only=True)

    @classmethod
    def _of(cls, estimate: Estimate, variance: str = "sandwich", **fields: Any) -> Self:
        traced = estimate.problem.traced
        chosen = KINDS[variance](estimate)
        fields["_cautions"] = cautions_of(estimate)
        for message in fields["_cautions"]:
            warn(message)
        fit = cls(estimate.theta, traced.layout, traced.names, chosen, estimate, **fields)
        return fit._checked()

    def _checked(self) -> Self:
        """The fit, with a warning and a note for the estimates shown that have no variance."""
        variance = without_rounding(self._variance, self._estimate)
        if (is_empty := empty_variances(variance, self._estimate)).any():
            variance = replace(variance, is_empty=is_empty)
        fit = replace(self, _variance=variance)
        empty = np.array(self._names, dtype=object)[is_empty]
        if not len(empty) or not len(empty := empty[np.isin(empty, fit._shown(0.95).index)]):
            return fit
        note = (
            f"The data cannot give the variance of {listed(empty, most=20)}: the meat is empty "
            "there, so the standard error says nothing and the p-value is NaN."
        )
        warn(f"{note} {EMPTY_MEAT_CAUSES}")
        return replace(self, _variance=replace(variance, notes=(*variance.notes, note)))

    @property
    def n(self) -> int:
        """The number of observations: rows, the sum of `frequency`, or ψ's whole clusters."""
        return self._estimate.problem.sampling.n

    @property
    def iterations(self) -> int:
        """Newton evaluations, summed over the blocks."""
        return int(self._estimate.solution.iterations)

    @property
    def converged(self) -> bool:
        """Whether `theta` solves the equations."""
        return bool(self._estimate.solution.status == Status.CONVERGED)

    @property
    def _source(self) -> Estimate:
        return self._variance.source or self._estimate

    @property
    def bread(self) -> np.ndarray:
        """A, the mean of −∂ψ/∂θ."""
        return read_only(self._source.problem.basis.bread(self._source.solution.bread))

    @property
    def meat(self) -> np.ndarray:
        """B, the mean of ψψᵀ; with clusters or a corrected kind, the meat of that variance."""
        meat = self._source.solution.meat if self._variance.meat is None else self._variance.meat
        return read_only(self.n * covariance(self._source.problem.basis.equations, meat))

    def influence(self) -> np.ndarray:
        """Influence values A⁻¹ψ, with a row for each row of the data and a column for each name.

        They include the sampling weights, scaled to a mean of one.
        """
        source = self._source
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
        return most_influential(self._source, positions, se, rows)

    def _kinds(self) -> Mapping[str, VarianceKind]:
        return KINDS

    def with_variance(self, kind: str, **options: Any) -> Self:
        """The same fit under another variance estimator, without solving again."""
        kinds = self._kinds()
        check_choice("kind", kind, kinds)
        signature = inspect.signature(kinds[kind])
        try:
            signature.bind(self._estimate, **options)
        except TypeError as error:
            accepted = listed(list(signature.parameters)[1:]) or "no options"
            raise DataError(f"The {kind!r} variance takes {accepted} ({error}).") from error
        with using_jax():
            return replace(self, _variance=kinds[kind](self._estimate, **options))._checked()

    def _notes(self) -> tuple[str, ...]:
        return (*self._cautions, *super()._notes())

    def _title(self) -> str:
        return "M-estimate"

    def _heading(self) -> str:
        sampling = self._estimate.problem.sampling
        counts = " × ".join(f"{sampling.cluster_count(codes):,}" for codes in sampling.clusters)
        clusters = f" in {counts} clusters" if counts else ""
        if sampling.pooled_rows:
            clusters = f" clusters with {sampling.pooled_rows:,} rows"
        return f"{self._title()}, n = {self.n:,}{clusters}, {self.variance} variance"
