"""The result of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxmest.data.sampling import Sampling
from jaxmest.engine.numerics.linalg import covariance
from jaxmest.engine.solve.verdict import Status
from jaxmest.errors import DataError, check_count, listed, warn
from jaxmest.inference.post.deletion import most_influential
from jaxmest.inference.results.estimates import Estimates, read_only, standard_errors
from jaxmest.inference.solve.cautions import cautions_of
from jaxmest.inference.solve.problem import SolvedProblem
from jaxmest.inference.variance import Variance
from jaxmest.inference.variance.advice import advised
from jaxmest.inference.variance.empty_meat import EMPTY_MEAT_CAUSES, empty_variances
from jaxmest.inference.variance.few_units import Support
from jaxmest.inference.variance.kinds import KINDS, Kinds, default_kind, variance_of
from jaxmest.inference.variance.sandwich import without_rounding
from jaxmest.inference.variance.support import support_of


def _described(sampling: Sampling) -> str:
    counts = " × ".join(f"{sampling.cluster_count(codes):,}" for codes in sampling.clusters)
    text = f"n = {sampling.n:,}" + (f" in {counts} clusters" if counts else "")
    if sampling.pooled_rows:
        text = f"n = {sampling.n:,} clusters with {sampling.pooled_rows:,} rows"
    if sampling.survey is not None and sampling.survey.stratum_count > 1:
        text += f" in {sampling.survey.stratum_count:,} strata"
    return text


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Estimates):
    """An M-estimate with its variance. It never changes; methods return new objects.

    `theta`, `se`, `names`, `vcov`, `summary`, `transform`, `wald` and `save` are those of
    `Estimates`. A fit also keeps ψ and its own copy of the columns that ψ read. Saving or pickling
    leaves those behind, and the members that need them then raise a `DataError`.

    Attributes:
        n: The number of observations: rows, the sum of `frequency`, or ψ's whole clusters.
        iterations: Newton evaluations, summed over the blocks.
        converged: Whether `theta` solves the equations.

    Example:
        >>> fit = jm.mestimate(lambda mu, y: y - mu, 0.0, np.array([1, 2, 4, 5, 8]))
        >>> fit.n, fit.converged
        (5, True)
        >>> fit.bread.round(2).tolist(), fit.meat.round(2).tolist(), fit.vcov.round(2).tolist()
        ([[1.0]], [[6.0]], [[1.2]])
    """

    n: int
    iterations: int
    converged: bool
    _title: str
    _remarks: tuple[str, ...]
    _live: SolvedProblem | None
    # Kept only once the live problem, which they are computed from, has been left behind.
    _bread_and_meat: tuple[np.ndarray, np.ndarray] | None = None
    _support: Support | None = None
    # For `pool`: what the names leave unsaid, such as the outcome; a digest of each term's knots;
    # and the class of the result, if it is not `PooledFit`.
    _subject: Mapping[str, str] | None = None
    _knots: Mapping[str, str] | None = None
    _POOLED: ClassVar[Any] = None
    _KINDS: ClassVar[Kinds] = KINDS

    @classmethod
    def _of(
        cls,
        solved: SolvedProblem,
        *,
        title: str = "M-estimate",
        remarks: Sequence[str] = (),
        is_read: bool = True,
        **fields: Any,
    ) -> Self:
        """`is_read` is False for a working model, whose estimates are not the study's results."""
        traced, sampling, solution = solved.problem.traced, solved.problem.sampling, solved.solution
        variance = variance_of(solved, default_kind(solved.traits))
        cautions = cautions_of(solved)
        for message in cautions:
            warn(message)
        found: dict[str, Any] = {
            "n": sampling.n,
            "iterations": int(solution.iterations),
            "converged": bool(solution.status == Status.CONVERGED),
            "_title": f"{title}, {_described(sampling)}",
            "_remarks": (*remarks, *cautions),
            "_live": solved,
            "_support": support_of(solved) if is_read else None,
            "_subject": {"columns": ", ".join(sorted(traced.table.labels[x] for x in traced.used))},
        }
        fit = cls(solved.theta, traced.layout, traced.names, variance, **(found | fields))
        return fit._with_gaps_marked()

    def _solved(self, member: str) -> SolvedProblem:
        """The live problem. `member` names what needs it, for the error if it is gone."""
        if self._live is None:
            raise DataError(
                f"{member} needs the data, which were left behind when this result was saved or "
                "pickled. Use it before saving or inside the worker, or fit again."
            )
        return self._live

    def _as_data(self) -> Self:
        return replace(self, _live=None, _support=None, _bread_and_meat=(self.bread, self.meat))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self._as_data())

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def _with_gaps_marked(self) -> Self:
        """The fit, with warnings and notes for the estimates shown whose variance is in doubt."""
        solved = self._solved("with_variance")
        variance = without_rounding(self._variance, solved)
        is_empty, is_cluster_effect = empty_variances(variance, solved)
        if is_empty.any():
            variance = replace(variance, is_empty=is_empty)
        fit, notes = replace(self, _variance=variance), list(variance.notes)
        # Terms for clusters are a mere adjustment only beside an estimate that has a variance.
        if fit._shown_among(is_cluster_effect) and fit._shown_among(~is_empty & ~is_cluster_effect):
            variance = replace(variance, is_empty=is_empty, has_cluster_effects=True)
            is_empty = is_empty & ~is_cluster_effect
            notes.append(
                "The clusters cannot give the variance of their own fixed effects, so do not read "
                "those standard errors. Any that would be zero is NaN."
            )
        if empty := fit._shown_among(is_empty):
            notes.append(
                f"The data cannot give the variance of {listed(empty, most=20)}: the scores for "
                "these terms do not vary, so their standard errors cannot be estimated and their "
                "p-values are NaN."
            )
            if self._support is not None:
                warn(f"{notes[-1]} {EMPTY_MEAT_CAUSES}")
        is_lone = np.isnan(np.diag(variance.vcov)) & (variance.undetermined is not None)
        if lone := fit._shown_among(is_lone):
            notes.append(
                f"The standard error is NaN for {listed(lone)}, which the data do not determine "
                f"without some one {solved.traits.unit}."
            )
        variance = replace(variance, notes=tuple(notes))
        if self._support is not None:
            kind = self._KINDS[variance.kind]
            variance = advised(variance, kind, self._support, solved.traits, told=is_empty)
        return replace(self, _variance=variance)

    def _mapped(self, jacobian: np.ndarray, draws: Any, names: Sequence[str]) -> Variance:
        variance, support = super()._mapped(jacobian, draws, names), self._support
        if support is None or not np.delete(jacobian, support.positions[support.is_ample], 1).any():
            return variance
        solved, kind = self._solved("transform"), self._KINDS[variance.kind]
        return advised(variance, kind, support_of(solved, jacobian, names), solved.traits)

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
        """Each row's influence values A⁻¹ψ, with no correction for leverage.

        They include the sampling weights, scaled to a mean of one. Under a variance of the
        efficient influence function, they are its values.

        Returns:
            An array with a column for each of `names`, and a row for each row that was fitted, or
            for each cluster if ψ is of a whole cluster.

        Example:
            >>> fit = jm.mestimate(lambda mu, y: y - mu, 0.0, np.array([1, 2, 9]))
            >>> fit.influence().round(2).tolist()
            [[-3.0], [-2.0], [5.0]]

        References:
            Hampel (1974), Journal of the American Statistical Association.
            https://doi.org/10.1080/01621459.1974.10482962
        """
        source = self._scored("influence")
        frequency = source.problem.sampling.frequency
        values = self.n * source.scores() @ source.score_to_step.T
        return values if frequency is None else values / np.maximum(frequency, 1)[:, None]

    def most_influential(
        self, parameters: str | Sequence[str] | None = None, *, rows: int = 10
    ) -> pd.DataFrame:
        """The rows that move the estimates most, largest first.

        Args:
            parameters: Names, or keys of `theta`. By default, the parameters in `summary`.
            rows: How many rows to show.

        Returns:
            A data frame on the data's index. A parameter's column is its estimate minus its
            estimate without the row (DFBETA), by one Newton step, which is exact for least squares.
            `shift_in_se` is the largest of these in standard errors. It is infinite, and they are
            NaN, for a row without which some parameter is not determined.

        Example:
            >>> fit = jm.mestimate(lambda mu, y: y - mu, 0.0, np.array([1, 2, 3, 22]))
            >>> fit.most_influential(rows=1)["theta"].round(2).to_dict()
            {3: 5.0}

        References:
            Pregibon (1981), The Annals of Statistics. https://doi.org/10.1214/aos/1176345513
        """
        check_count("rows", rows)
        if parameters is None:
            parameters = [name for name in self.summary().index if name in self._names]
        positions = list(map(self._names.index, self._chosen(parameters, self.names, "parameters")))
        se = standard_errors(self.vcov)[positions]
        return most_influential(self._scored("most_influential"), positions, se, rows)

    def with_variance(self, kind: str, *, scores: str | None = None, **options: Any) -> Self:
        """The same estimates under another variance, which `summary` and the rest then use.

        A unit is a row, or a cluster if the fit has any. S is the sum of its weighted ψ, and its
        leverage H is its part of the bread times the inverse bread. So the corrections hold for any
        ψ of a row or a cluster, stacks included. These kinds serve any such fit:

        - "sandwich": no small-sample factor (HC0, CR0). The default, without strata or learners.
        - "bootstrap": resamples the units and solves again; see `draws` and `failed_draws`. A
          survey's units are drawn within strata, with Rao and Wu's rescaling. A draw that separates
          a working model or lacks a level is taken to its limit. It refuses two-way clusters.

        For independent rows, with t on n less the size of the largest model in the stack:

        - "hc1": the sandwich times n / (n − p). In a large stack, prefer "hc3".
        - "hc2": S becomes (I − H)^−½ S.
        - "hc3": S becomes (I − H)⁻¹ S. The choice for a few hundred rows or fewer.
        - "bell-mccaffrey": "cr2" below, with each row as a cluster if the fit has none. The choice
          for an estimate that rests on a few rows, such as that of a rare level.

        For G clusters, with t on G − 1 unless it says otherwise:

        - "cr1": the sandwich times G / (G − 1).
        - "cr2": Bell and McCaffrey's (I − H)^−½ S, with Satterthwaite's degrees of freedom for each
          estimate. The choice for fewer than 50 clusters, or very unequal ones. It refuses two-way
          clusters, and more than 10 million numbers in G p².
        - "cr3": Mancl and DeRouen's (I − H)⁻¹ S, which is more cautious. Under it and "cr2", an
          estimate that rests on one cluster has a standard error of NaN.
        - "fay-graubard": Sⱼ becomes Sⱼ / √(1 − min(b, Hⱼⱼ)). It depends on where each covariate has
          its zero, so centre them first.

        For other designs:

        - "survey": S is centred in its stratum, whose meat is multiplied by nₕ / (nₕ − 1) and by
          the share not sampled, with t on the units minus the strata. The default with `strata` or
          `fpc`, which allow only this, "influence" and the bootstraps. A fit with no strata is
          taken as one stratum.
        - "newey-west": for one series, with its rows in the order of time. It adds the products of
          rows l ≤ `lags` apart, weighted 1 − l / (`lags` + 1). Keep a gap in the series as a row of
          weight zero.

        For causal effects:

        - "influence": the variance of the efficient influence function, which takes the working
          models as known. The default with learners or folds, which have no sandwich.
        - "robust": that function's variance, estimated as a mean under each regimen, so that a rare
          treatment counts even where no row had it. For TMLE and AIPW, without clusters.
        - "convex": α × influence + (1 − α) × robust for each effect, where α is the size of their
          difference over their sum. For TMLE, without clusters.
        - "targeting-bootstrap": resamples the units and repeats only the targeting step. For TMLE,
          where positivity is poor.

        The last three need `estimand="ate"` and no subgroups. They replace the covariance of the
        effects only, and the working models keep their sandwich.

        Args:
            kind: One of the above.
            scores: On a causal fit, what a correction ("hc1" to "newey-west" above) is applied to:
                "stack", or "influence" for the efficient influence function. By default the stack,
                unless a model was learned.
            **options: The kind's own. Both bootstraps take `draws` (1,000 by default, and at most a
                million), `seed` (0) and `chunk`, the most draws that a device takes at a time.
                "bootstrap" also takes `interval`: "wald", or "percentile" for a skewed estimate.
                "fay-graubard" takes `b` (0.75), "survey" takes `lonely` as `mestimate` does, and
                "newey-west" needs `lags`. "robust" and "convex" take `method`: "tmle", or "ipw",
                which weights the followers' own squared residuals and so does not see rare
                histories.

        Returns:
            A fit of the same class. This one is left as it is.

        Raises:
            DataError: The kind does not apply to this fit, or the fit was saved or pickled.

        Example:
            >>> fit = jm.mestimate(lambda mu, y: y - mu, 0.0, np.array([1, 2, 4, 5, 8]))
            >>> print(f"{fit.se:.3f} {fit.with_variance('hc3').se:.3f}")
            1.095 1.369
            >>> fit.with_variance("bootstrap", draws=20, interval="percentile").draws.shape
            (20, 1)

        References:
            Efron (1979), The Annals of Statistics. https://doi.org/10.1214/aos/1176344552

            Rao and Wu (1988), Journal of the American Statistical Association.
            https://doi.org/10.1080/01621459.1988.10478591

            MacKinnon and White (1985), Journal of Econometrics.
            https://doi.org/10.1016/0304-4076(85)90158-7

            Kauermann and Carroll (2001), Journal of the American Statistical Association.
            https://doi.org/10.1198/016214501753382309

            Pustejovsky and Tipton (2018), Journal of Business & Economic Statistics.
            https://doi.org/10.1080/07350015.2016.1247004

            Mancl and DeRouen (2001), Biometrics. https://doi.org/10.1111/j.0006-341X.2001.00126.x

            Fay and Graubard (2001), Biometrics. https://doi.org/10.1111/j.0006-341X.2001.01198.x

            Binder (1983), International Statistical Review. https://doi.org/10.2307/1402588

            Newey and West (1987), Econometrica. https://doi.org/10.2307/1913610

            Shook-Sa et al. (2024), Double robust variance estimation.
            https://arxiv.org/abs/2404.16166

            Tran, Petersen, Schwab and van der Laan (2018), Robust variance estimation and
            inference for causal effect estimation. https://arxiv.org/abs/1810.03030
        """
        solved = self._solved("with_variance")
        variance = variance_of(solved, kind, self._KINDS, scores=scores, **options)
        return replace(self, _variance=variance)._with_gaps_marked()

    def _heading(self) -> str:
        return f"{self._title}, {self.variance} variance"

    def _notes(self) -> tuple[str, ...]:
        return (*self._remarks, *super()._notes())
