"""`pool`: Rubin's rules over fits to imputed data sets."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxmest.arguments import known_options
from jaxmest.data.frames.types import Column, Frame
from jaxmest.engine.numerics.layout import Layout
from jaxmest.errors import DataError, collected_warnings, listed, warn
from jaxmest.inference.results.estimates import Estimates, LogRatios
from jaxmest.inference.results.fit import Fit
from jaxmest.inference.results.prediction import GlmFit, Predictions
from jaxmest.inference.variance import Factors, Variance
from jaxmest.inference.variance.freedom import BarnardRubin, OwnFreedom


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PooledFit(Estimates):
    """The result of `pool`. Its summary has the rows that the fits' have.

    `transform(f)` is f of the pooled θ; to pool f itself, transform each fit first. `wald` is the
    D₁ test of Li, Raghunathan and Rubin, with Barnard and Rubin's term for a small sample. It has
    `hazard_ratios`, `risks` or `predict` where the fits do.

    Attributes:
        imputations: How many fits were pooled.

    Example:
        >>> fits = [jm.glm({"y": [1, 3, 4, last]}, "y ~ 1") for last in (2, 5, 8)]
        >>> pooled = jm.pool(fits)
        >>> pooled.imputations, pooled.missing_share.round(2).tolist()
        (3, [0.48])
    """

    imputations: int
    _rows: tuple[str, ...]
    _ratios: LogRatios | None
    _scales: Mapping[str, str] | None = None

    @classmethod
    def _own_fields(cls, fits: Sequence[Any]) -> dict[str, Any]:
        """What a subclass keeps of the fits."""
        return {}

    def _risk_scales(self) -> Mapping[str, str] | None:
        return self._scales

    def _log_ratios(self) -> LogRatios | None:
        return self._ratios

    def _shown(self, level: float) -> pd.DataFrame:
        return self._with_ratios(level).loc[list(self._rows)]

    @property
    def missing_share(self) -> pd.Series:
        """For each row of the summary, the share of its variance that the imputation adds (λ)."""
        source = self if self._ratios is None else self._ratios.estimates
        assert isinstance(source._variance.freedom, BarnardRubin)
        return pd.Series(source._variance.freedom.missing_share, source.names)[list(self._rows)]

    def _heading(self) -> str:
        return f"Pooled over {self.imputations:,} imputations, {self.variance} variance"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PooledGlmFit(PooledFit):
    """The result of `pool` for fits of `glm`."""

    _fits: tuple[GlmFit, ...] = ()

    @classmethod
    def _own_fields(cls, fits: Sequence[Any]) -> dict[str, Any]:
        return {"_fits": tuple(replace(fit, _live=None, _support=None) for fit in fits)}

    def _as_data(self) -> Self:
        return replace(self, _fits=())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self._as_data())

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def predict(
        self, new_rows: Frame, *, scale: str = "response", offset: Column | float | None = None
    ) -> Predictions:
        """Each fit's linear predictor for some rows, pooled and then transformed.

        Each fit uses its own centres and knots, so those may differ between the data sets.

        Args:
            new_rows, scale, offset: As for `GlmFit.predict`.

        Returns:
            `Predictions` on the index of `new_rows`.
        """
        if not self._fits:
            raise DataError(
                "predict needs the fitted formulas, which are code and were left behind when this "
                "result was saved or pickled. Predict before saving, or fit and pool again."
            )
        with collected_warnings() as caught:
            each = [fit.predict(new_rows, scale=scale, offset=offset) for fit in self._fits]
        for message in dict.fromkeys(map(str, caught)):
            warn(message)
        assert isinstance(self._variance.freedom, BarnardRubin)
        return _pooled_predictions(each, self._variance.freedom.complete)


def _pooled_predictions(each: Sequence[Predictions], complete: Sequence[Any]) -> Predictions:
    """Rubin's rules with no matrix of rows by rows.

    The pooled design has the fits' one design, or each fit's own, which carries its variance; and
    then a column for each fit's deviation from the mean, whose coefficient is one in that fit.
    """
    first, count, size = each[0], len(each), len(each[0]._parameters)
    is_shared = all(np.array_equal(x._design, first._design, equal_nan=True) for x in each)
    designs = [x._design for x in (each[:1] if is_shared else each)]
    predictors = np.column_stack([x._predictor for x in each])
    predictor = predictors.mean(axis=1)
    design = np.hstack([*designs, predictors - predictor[:, None]])
    identity, parts = np.eye(design.shape[1]), []
    for at, own in enumerate(each):
        start, values = 0 if is_shared else at * size, identity[at - count]
        variance = own._variance.mapped(identity[:, start : start + size], None)
        parts.append(Estimates(values, Layout.of(values), (), variance))
    pooled = _pooled(parts, None if isinstance(complete[0], OwnFreedom) else np.mean(complete))
    return replace(
        first,
        _flat=first._on_scale(predictor)[0],
        _variance=pooled._variance,
        _parameters=pooled._flat,
        _design=design,
        _predictor=predictor,
    )


def _doubts(fits: Sequence[Estimates]) -> Iterator[str]:
    """What differs between fits whose names are the same. Older files do not record it."""
    subjects = [(at, x._subject) for at, x in enumerate(fits) if isinstance(x, Fit) and x._subject]
    for role, value in subjects[0][1].items() if subjects else ():
        for at, other in [(at, x[role]) for at, x in subjects if x.get(role, value) != value][:1]:
            yield (
                f"Fits {subjects[0][0]} and {at} differ in their {role}: {value!r} and {other!r}. "
                "Unless these are two names for the same thing, the pooled result is not valid."
            )
    knots = {pair for x in fits if isinstance(x, Fit) for pair in (x._knots or {}).items()}
    if terms := sorted(x for x, count in Counter(term for term, _ in knots).items() if count > 1):
        yield (
            f"The knots or basis of {listed(terms)} come from each data set and differ, so those "
            "coefficients mean different things in each fit, and their pooled values and tests do "
            "not hold. Fix them in the formula, as in rcs(x, [20, 40, 60]) or poly(x, 2, "
            "raw=True); bs and cr need lower_bound and upper_bound too."
        )


def _checked(fits: Iterable[Estimates]) -> list[Estimates]:
    found = list(fits) if isinstance(fits, Iterable) else [fits]
    for at, fit in enumerate(found):
        if not isinstance(fit, Fit) and type(fit) is not Estimates:
            raise DataError(
                f"pool takes a list of fits or of their transforms, but item {at} is of type "
                f"{type(fit).__name__}. Fit each imputed data set, and pass those results."
            )
    if len(found) < 2:
        raise DataError("pool needs the fits to at least two imputed data sets, in a list.")

    def names(fit: Estimates) -> list[str]:
        return [*fit.names, *fit._shown(0.95).index]

    first = names(found[0])
    for at, fit in enumerate(found):
        if (own := names(fit)) != first:
            odd = sorted(set(own) ^ set(first))
            difference = f"only one has {listed(odd)}" if odd else "their order differs"
            raise DataError(
                f"Fits 0 and {at} have different parameters: {difference}. Fit one model to every "
                "data set, and merge any level so rare that some of them lack it."
            )
        if _analysis(fit) != _analysis(found[0]):
            raise DataError(
                f"Fits 0 and {at} are of different analyses: {_analysis(found[0])}, and "
                f"{_analysis(fit)}. Treat every imputed data set alike."
            )
    return found


def _analysis(fit: Estimates) -> str:
    title = fit._title.rpartition(", n = ")[0] if isinstance(fit, Fit) else "a transform"
    title += " into ratios" * fit._is_ratio
    return f"{title} with the {fit.variance!r} variance"


def _complete_df(variance: Variance, df: float | None) -> float | OwnFreedom:
    """The degrees of freedom of complete data: those given, or else the fit's own."""
    if isinstance(variance.freedom, BarnardRubin):
        raise DataError("These estimates are already pooled. Pool all the fits at once.")
    return df or variance.freedom or variance.df or np.inf


def _pooled(fits: Sequence[Estimates], df: float | None, notes: tuple[str, ...] = ()) -> Estimates:
    variances, estimates = [fit._variance for fit in fits], np.array([fit._flat for fit in fits])
    # Deviations from one fit keep a fixed parameter, and its variance of zero, exact.
    shifts, count = estimates - estimates[0], len(fits)
    deviations = np.nan_to_num(shifts - shifts.mean(axis=0))
    between = deviations.T @ deviations * (1 + 1 / count) / (count - 1)
    within = np.mean([x.factors.vcov() if x.factors else x.vcov for x in variances], axis=0)
    empty = [x.is_empty for x in variances if x.is_empty is not None]
    variance = Variance(
        variances[0].kind,
        within + between,
        notes=notes,
        factors=Factors.of(within + between),
        is_empty=np.any(empty, axis=0) if empty else None,
        has_cluster_effects=any(x.has_cluster_effects for x in variances),
        freedom=BarnardRubin(within, between, tuple(_complete_df(x, df) for x in variances)),
    )
    if lone := [x.undetermined for x in variances if x.undetermined is not None]:
        variance = variance.lacking(np.hstack(lone))
    if (is_gap := np.isnan(estimates).any(axis=0)).any():
        variance = variance.blank(is_gap)
    return Estimates(estimates[0] + shifts.mean(axis=0), fits[0]._layout, fits[0]._names, variance)


@known_options
def pool(fits: Iterable[Estimates], *, df: float | None = None) -> PooledFit:
    """Combine one analysis of m imputed data sets by Rubin's rules.

    The estimate is the fits' mean. Its variance is the mean of theirs, plus 1 + 1/m times the
    variance between them. Intervals use t with Barnard and Rubin's degrees of freedom. An estimate
    with no variance within the fits, as in a census, has m − 1. A risk ratio or odds ratio is
    pooled on the log scale.

    Args:
        fits: Fits or transforms with the same parameters and kind of variance. They may have been
            saved or pickled. Fits whose outcomes, treatments or knots differ get a warning.
        df: The degrees of freedom that complete data would have, such as n − p. By default the
            fits' own, which are infinite where their intervals are normal.

    Returns:
        A `PooledFit`, with the fits' rows and notes.

    Raises:
        DataError: There are fewer than two fits, or they are not of one analysis.

    Example:
        >>> imputed = [{"x": [0, 1, 2, 3, 4], "y": [1, 3, 4, 8, last]} for last in (8, 9, 11)]
        >>> pooled = jm.pool([jm.glm(data, "y ~ x") for data in imputed], df=3)
        >>> pooled.summary().loc["x", ["estimate", "se"]].round(2).tolist()
        [2.17, 0.39]

    References:
        Rubin (1987), Multiple Imputation for Nonresponse in Surveys.
        https://doi.org/10.1002/9780470316696

        Barnard and Rubin (1999), Biometrika. https://doi.org/10.1093/biomet/86.4.948

        Li, Raghunathan and Rubin (1991), Journal of the American Statistical Association.
        https://doi.org/10.1080/01621459.1991.10475152
    """
    if df is not None and (not isinstance(df, Real) or not df > 0):
        raise DataError(f"df must be a positive number, such as n − p, not {df!r}.")
    found = _checked(fits)
    doubts = list(_doubts(found))
    for doubt in doubts:
        warn(doubt)
    counts = Counter(note for fit in found for note in fit.notes)
    notes = (
        "Intervals and p-values use t, with Barnard and Rubin's degrees of freedom.",
        *(f"In {count} of the {len(found)} fits: {note}" for note, count in counts.items()),
        *doubts,
    )
    whole, ratios = _pooled(found, df, notes), None
    if logs := [own for fit in found if (own := fit._log_ratios())]:
        ratios = LogRatios(_pooled([own.estimates for own in logs], df, notes), logs[0].size)
        if found[0]._is_ratio:
            whole = ratios.estimates._exponentiated()
    kind: type[PooledFit] = getattr(found[0], "_POOLED", None) or PooledFit
    kind = PooledGlmFit if isinstance(found[0], GlmFit) else kind
    return kind(
        whole._flat,
        whole._layout,
        whole._names,
        whole._variance,
        imputations=len(found),
        _rows=tuple(found[0]._shown(0.95).index),
        _ratios=ratios,
        _is_ratio=whole._is_ratio,
        _scales=found[0]._risk_scales(),
        **kind._own_fields(found),
    )
