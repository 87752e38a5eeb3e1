"""`cox`: proportional hazards from a data frame, weighted by a propensity model if there is one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from jaxmest.arguments import known_options
from jaxmest.causal.core.pipeline import estimate
from jaxmest.causal.core.reading import formula_features, several_arms, treatment_name, two_arms
from jaxmest.causal.core.treatment_model import TreatmentModel
from jaxmest.causal.survival.cox_solving import CoxModel, WeightedCox, risk_set_slots
from jaxmest.causal.survival.cox_units import (
    EACH_ROW_A_PERSON,
    first_rows,
    has_intervals,
    sets_as_units,
)
from jaxmest.causal.survival.event_codes import EventCoding
from jaxmest.causal.survival.event_times import (
    EventColumns,
    centred,
    efron_terms,
    without_intercept,
)
from jaxmest.data.complete import complete_rows
from jaxmest.data.design.orthonormal import orthonormalize
from jaxmest.data.formula.formulas import Formula, model_frame
from jaxmest.data.formula.model_matrix import ModelMatrix
from jaxmest.data.formula.scope import Scope
from jaxmest.data.frames import as_frame, column
from jaxmest.data.frames.types import Clusters, Column, Context, Frame, Level
from jaxmest.data.sampling import Sampling
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.equations.causal.treatment_spec import TreatmentSpec
from jaxmest.equations.causal.working_models import Bounds
from jaxmest.errors import DataError, check_choice, listed, warn
from jaxmest.inference.results.estimates import Estimates
from jaxmest.inference.results.fit import Fit
from jaxmest.inference.results.pooling import PooledFit
from jaxmest.runtime import using_jax


class _LogHazardRatios(Estimates):
    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """The summary, exponentiated.

        Args:
            level: The intervals' coverage.

        Returns:
            A data frame of `hazard_ratio`, `lower`, `upper` and `p_value`, indexed by term.
        """
        table = self.summary(level).drop(columns="se")
        table[["estimate", "lower", "upper"]] = np.exp(table[["estimate", "lower", "upper"]])
        return table.rename(columns={"estimate": "hazard_ratio"})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PooledCoxFit(PooledFit, _LogHazardRatios):
    """The result of `pool` for fits of `cox`."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CoxFit(Fit, _LogHazardRatios):
    """The result of `cox`: a `Fit` whose summary shows log hazard ratios.

    `theta` is the array of coefficients. With a propensity model it has the keys "propensity" and
    "beta". Rows have no leverage of their own in a risk set, so `most_influential` and the
    variances that need leverages are refused.

    Attributes:
        n_events: How many events there were.
        n_dropped: How many incomplete rows were left out.

    Example:
        >>> data = {"a": [0, 0, 0, 1, 1, 1], "t": [1, 2, 4, 3, 5, 6], "d": [1, 1, 1, 1, 1, 0]}
        >>> fit = jm.cox(data, "a", time="t", event="d")
        >>> fit.n_events, fit.theta.round(2).tolist()
        (5, [-1.69])
    """

    n_events: int
    n_dropped: int
    _terms: int  # how many of the last parameters are the Cox model's
    _infinite: tuple[str, ...] = ()
    _POOLED = PooledCoxFit

    def _shown_among(self, is_chosen: np.ndarray) -> list[str]:
        return [name for name in super()._shown_among(is_chosen) if name not in self._infinite]

    def _with_gaps_marked(self) -> Self:
        fit = super()._with_gaps_marked()
        if not self._infinite:
            return fit
        is_gap = np.isin(self._names, self._infinite)
        flat, variance = np.where(is_gap, np.nan, fit._flat), fit._variance.blank(is_gap)
        return replace(fit, _flat=flat, _variance=variance)

    def _shown(self, level: float) -> pd.DataFrame:
        return self._table(level).iloc[-self._terms :]

    @property
    def nuisance(self) -> dict[str, pd.DataFrame]:
        """The propensity model's coefficients, if there is one."""
        table = self._table(0.95).iloc[: -self._terms]
        terms = [name.removeprefix("propensity[")[:-1] for name in table.index]
        return {"propensity": table.set_axis(terms)} if terms else {}


def _weighting(
    formula: Formula,
    frame: pd.DataFrame,
    working: pd.DataFrame,
    sampling: Sampling,
    reference: Level | None,
    bounds: Bounds,
    first: np.ndarray | None,
) -> TreatmentModel:
    """The arms and their propensity model. `reference` makes a factor in `working`.

    With `first`, it is a model of each person's first row, whose design the later ones repeat.
    """
    name = treatment_name(formula, None)
    values = frame[name]
    if reference is not None or values.nunique() == 2:
        # The weights are the same whichever of two arms is called treated.
        base = values.sort_values().iloc[0] if reference is None else reference
        arms = several_arms(working.copy() if reference is None else working, values, base)
    else:
        arms = two_arms(working.copy(), values, None, False)
    if first is None:
        features = formula_features(formula, working, sampling, [{}])
    else:
        for at in np.flatnonzero((arms.arm != arms.arm[first]) & (sampling.weight > 0))[:1]:
            raise DataError(
                f"The treatment {name!r} changes within a person, as in {sampling.row_name(at)}, "
                "but propensity= is for one that is given once. Use jm.longitudinal, or give "
                "weights= of your own that allow for the whole history."
            )
        people, person = np.unique(first, return_inverse=True)
        at_start = model_frame(frame.iloc[people], [formula])
        features = formula_features(formula, at_start, sampling.take(people), [{}]).take(person)
        sampling = sampling.among(first == np.arange(len(first)))
    spec = TreatmentSpec("ipw", arms.treatment, propensity_bounds=bounds)
    return TreatmentModel.with_models(spec, arms.arm, sampling, {"propensity": features})


def _strata_notes(sampled: SamplingOptions) -> list[str]:
    """Elsewhere `strata` asks for a stratified Cox model, and a survey would have weights."""
    if sampled.strata is None:
        return []
    text = "strata= is a survey's, and all share one baseline hazard."
    text += " For a stratified Cox model, give baseline_strata=."
    if sampled.weights is None and sampled.fpc is None:
        warn(f"{text} If these are a survey's strata, baseline_strata=[] confirms it.")
    return [text]


@known_options
def cox(
    data: Frame,
    formula: str,
    *,
    time: str,
    event: str,
    ties: str = "efron",
    entry: str | None = None,
    id: str | None = None,
    baseline_strata: str | Sequence[str] | None = None,
    cause: Level | None = None,
    censored: Level | Sequence[Level] | None = None,
    propensity: str | None = None,
    reference: Level | None = None,
    propensity_bounds: Bounds = None,
    weights: Column | None = None,
    frequency: Column | None = None,
    cluster: Clusters | None = None,
    strata: Column | None = None,
    fpc: Column | None = None,
    subset: Column | None = None,
    lonely: str = "fail",
    missing: str = "drop",
    context: Context | None = None,
    jit: bool | None = None,
) -> CoxFit:
    """Cox's proportional hazards regression, with robust standard errors.

    The errors are those of Lin and Wei, and allow for any propensity model. For a fit with no
    weights, the model-based covariance is `np.linalg.inv(fit.bread) / fit.n`. Someone who is
    censored at the time of an event is at risk of it, and so is everyone at time zero. Times that
    differ only by rounding are tied.

    Args:
        data: A pandas, polars or Arrow frame, or a dict of columns.
        formula: The covariates, such as "a + C(site)"; see `design`. It may have an offset(). It is
            evaluated as Python, so do not take it from someone you do not trust.
        time: The column of the time of the event or of censoring, or an expression.
        event: A column of 0/1, no/yes or booleans, or an expression. Any other coding needs
            `cause` or `censored`.
        ties: "efron" or "breslow".
        entry: When each row came under observation. It is at risk only after that time. For
            covariates that change, give a row for each interval, and the person as `cluster`.
        id: The column that tells people apart, if they have several rows. It is the `cluster`
            unless another is given. Without it, clusters whose intervals never overlap are people.
        baseline_strata: One or more columns, whose levels each have a baseline hazard. Where these
            are many and small, as matched sets are, each is one unit of the variance.
        cause: The value of `event` whose hazard is modelled, such as 2 or "death". The other causes
            count as censoring.
        censored: The value or values of `event` that mean censoring, if not 0 or no: 1 for CDISC's
            CNSR or R's coding by 1 and 2, or a word such as "alive".
        propensity: A formula such as "a ~ x1 + x2". Each row is weighted by one over the chance of
            its arm, not stabilised. With the treatment alone in `formula`, the hazard ratio is then
            marginal. The "influence" variance takes those weights as known. The model is fitted
            to each person's first row, and the treatment must not change after it.
        reference: With `propensity` and any number of arms, the level to compare with.
        propensity_bounds: (low, high), to which propensities are clipped.
        weights, frequency, cluster: Sampling weights, row counts and clusters, as for `mestimate`.
        strata, fpc, subset, lonely: A survey's design and a domain of it, as for `mestimate`.
        missing: "drop" leaves out incomplete rows, with a warning; "raise" refuses them.
        context: Functions and constants for the formulas, by name, as for `design`.
        jit: Whether to compile the fit, as for `mestimate`.

    Returns:
        A `CoxFit` of log hazard ratios, which `hazard_ratios()` exponentiates. Those that a
        category with no events leaves infinite are NaN, with a warning.

    Raises:
        DataError: The data or an option cannot be used as given.
        SeparationError: Every coefficient is infinite, or a category's events all come first.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> df = pd.DataFrame({"z": rng.normal(size=300), "a": rng.integers(2, size=300)})
        >>> death = rng.exponential(np.exp(df["a"] - df["z"] / 2))
        >>> df["t"], df["d"] = np.minimum(death, 3), death < 3
        >>> fit = jm.cox(df, "a + z", time="t", event="d")
        >>> fit.hazard_ratios().loc["a", ["hazard_ratio", "lower", "upper"]].round(2).tolist()
        [0.4, 0.3, 0.53]

    References:
        Cox (1972), Journal of the Royal Statistical Society B.
        https://doi.org/10.1111/j.2517-6161.1972.tb00899.x

        Efron (1977), Journal of the American Statistical Association.
        https://doi.org/10.1080/01621459.1977.10480613

        Lin and Wei (1989), Journal of the American Statistical Association.
        https://doi.org/10.1080/01621459.1989.10478874
    """
    check_choice("ties", ties, ("efron", "breslow"))
    if propensity is None and (reference is not None or propensity_bounds is not None):
        raise DataError("reference and propensity_bounds are options of a propensity= model.")
    frame = as_frame(data)
    sampled = SamplingOptions(weights, frequency, cluster, strata, fpc, subset, lonely, missing)
    coding = EventCoding.of(cause, censored, others_compete=False)
    groups = [baseline_strata] if isinstance(baseline_strata, str) else baseline_strata
    groups = [] if groups is None else list(groups)
    groups = [column(frame, name, "baseline_strata").name for name in groups]
    people = [] if id is None else [column(frame, id, "id").name]
    if cluster is None:
        sampled = replace(sampled, cluster=id)
    scope = Scope(context, vars(sampled)).beside(baseline_strata=groups, id=people)
    columns = EventColumns.of(frame, time, event, entry, scope)
    formulas = [columns.model(formula, frame, "Cox", allow_offset=True)]
    if not formulas[0].factors or formulas[0].factors == ["1"]:
        raise DataError(f"The formula {formula!r} has no covariate. For risks, use jm.survival.")
    if propensity is not None:
        formulas.append(columns.model(propensity, frame, "propensity"))
    rows = complete_rows(
        frame,
        [*(name for x in (*columns.formulas, *formulas) for name in x.columns), *groups, *people],
        sampled,
        context,
    )
    frame, sampling, working = rows.frame, rows.sampling, model_frame(rows.frame, formulas)
    follow_up, codes = columns.read(frame, sampling, coding), np.zeros(len(frame), dtype=int)
    if groups:
        codes = frame.groupby(groups, observed=True, sort=False).ngroup().to_numpy()
    is_event = follow_up.cause == 1
    arrays = risk_set_slots(follow_up, codes) | {"response": 1.0 * is_event}
    room = 0
    if ties == "efron":
        room = efron_terms(arrays["exit"], np.where(is_event, 1, -1), sampling)
    if room and sampling.frequency is not None:
        arrays["copies"] = sampling.frequency
    study, notes = None, _strata_notes(sampled) if baseline_strata is None else []
    if propensity is not None:
        ids = None if id is None else pd.factorize(frame[id])[0]
        first = first_rows(ids, follow_up, sampling, frame[list(formulas[1].columns)])
        study = _weighting(
            formulas[1], frame, working, sampling, reference, propensity_bounds, first
        )
        if first is not None:
            arrays["first"] = 1.0 * (study.sampling.weight > 0)
            count = int(study.sampling.counts.sum())
            notes.append(f"The propensity model is fitted to the first rows of {count:,} people.")
    sampling, of_sets = sets_as_units(
        sampling, codes, arrays, groups, has_own_clusters=cluster is not None
    )
    notes += of_sets
    if not sampling.clusters and has_intervals(follow_up):
        notes.append(EACH_ROW_A_PERSON)

    design = ModelMatrix.of(formulas[0], working, sampling.index, sampling.frequency)
    kept, (matrix, offset) = without_intercept(design.names), design.observed
    if offset is not None:
        arrays["offset"] = centred(offset[:, None], sampling.weight, codes)[:, 0]
    matrix = centred(matrix[:, kept], sampling.weight, codes)
    if not matrix.any():
        within = " within the baseline strata" if groups else ""
        raise DataError(f"No term of {formula!r} varies{within}, so there is nothing to estimate.")
    basis = orthonormalize(matrix, design.names[kept], sampling.counts, "Cox")
    basis.report("Cox")
    arrays["design"] = basis.apply(matrix)
    knots = design.fitted.knots
    del design, matrix  # a large fit needs their memory

    events, remarks = int(sampling.counts @ is_event), {"Incomplete rows dropped": rows.dropped}
    model = CoxModel(arrays, basis.names, {(): basis.transform}, sampling, codes, room, jit)
    with using_jax():
        if study is None:
            solved = model.solve()
        else:
            (split,) = estimate(WeightedCox(**vars(study), cox=model)).splits
            solved, remarks = split.solved, {**remarks, **split.counts}
            for concern in split.concerns:
                warn(*concern)
        if model.infinite:
            notes.append(
                f"The coefficients of {listed(model.infinite)} are infinite and shown as NaN: they "
                f"set apart {model.vanished:,} rows with no events. The others are their limit."
            )
            warn(
                f"{notes[-1]} To estimate them, merge those categories, or if one is the "
                "reference, choose another."
            )
        title = "Cox regression" if study is None else "Weighted Cox regression"
        return CoxFit._of(
            solved,
            title=f"{title} ({ties.title()} ties)",
            remarks=[
                f"Log hazard ratios, from {events:,} events. See hazard_ratios().",
                *(f"{text}: {count:,}." for text, count in remarks.items() if count),
                *notes,
            ],
            n_events=events,
            n_dropped=rows.dropped,
            _terms=len(basis.names),
            _infinite=model.infinite,
            _subject=columns.subject(follow_up) | {"baseline strata": ", ".join(map(str, groups))},
            _knots=knots,
        )
