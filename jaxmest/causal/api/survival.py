"""`survival`: a treatment's effect on the risk of an event over time, and its result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd

from jaxmest.causal.api.options import estimator_options
from jaxmest.causal.core.pipeline import SolvedEffect, estimate
from jaxmest.causal.core.reading import Propensity, TreatmentOptions
from jaxmest.causal.result import PointFit
from jaxmest.causal.survival.reader import EventOptions, read_survival
from jaxmest.causal.survival.sample import SurvivalStudy
from jaxmest.data.frames.types import Clusters, Column, Context, Frame, Level
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.equations.causal.options import PropensityOptions
from jaxmest.equations.causal.treatment import level_label
from jaxmest.equations.causal.working_models import Bounds
from jaxmest.errors import DataError
from jaxmest.inference.post.bounded import LOG_LOG
from jaxmest.inference.results.estimates import Estimates
from jaxmest.inference.results.pooling import PooledFit

_TITLES = {"aipw": "AIPW risks", "gcomp": "Standardised Cox risks"}


class _Curves(Estimates):
    times: tuple[float, ...]
    _risks: Mapping[str, tuple[str, ...]]

    def risks(
        self, level: float = 0.95, *, simultaneous: bool = False, bounded: bool = False
    ) -> pd.DataFrame:
        """The risks of `summary`, laid out as curves.

        Args:
            level: The intervals' coverage.
            simultaneous: Make them cover every arm's risk at every time at once.
            bounded: Make them on the log-log scale, where they cannot leave [0, 1].

        Returns:
            A data frame of `estimate`, `se`, `lower` and `upper`, indexed by arm and time. Without
            `reference`, the arms are "treated" and "control".
        """
        if not self.times:
            raise DataError("This fit has restricted means only. Fit it with times=.")
        names = [name for own in self._risks.values() for name in own]
        family = names if simultaneous else False
        table = self.summary(level, simultaneous=family, bounded=bounded).loc[names]
        index = pd.MultiIndex.from_product([list(self._risks), self.times], names=["arm", "time"])
        return table.set_axis(index).drop(columns="p_value")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PooledSurvivalFit(PooledFit, _Curves):
    """The result of `pool` for fits of `survival`."""

    times: tuple[float, ...]
    _risks: Mapping[str, tuple[str, ...]]

    @classmethod
    def _own_fields(cls, fits: Sequence[Any]) -> dict[str, Any]:
        return {"times": fits[0].times, "_risks": fits[0]._risks}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurvivalFit(PointFit, _Curves):
    """The result of `survival`: the effect of one treatment on the risk of an event.

    `balance`, `nuisance` and `predictions` are those of a `PointFit`. For AIPW, `predictions` has
    the column `uncensored`: each row's chance of escaping censoring until its own time, or the last
    that was asked for.

    Attributes:
        times: The times that the risks are for.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> df = pd.DataFrame({"z": rng.normal(size=300), "a": rng.integers(2, size=300)})
        >>> death = rng.exponential(np.exp(df["a"] - df["z"] / 2))
        >>> df["t"], df["d"] = np.minimum(death, 3), death < 3
        >>> fit = jm.survival(df, time="t", event="d", times=1, estimator="ipw", propensity="a ~ z")
        >>> fit.at([1, 2]).risks().loc["treated", "estimate"].round(2).tolist()
        [0.31, 0.53]
    """

    times: tuple[float, ...]
    _risks: Mapping[str, tuple[str, ...]]
    _RISK_SCALE = LOG_LOG
    _HAS_RATIOS_AT_ONE = True
    _POOLED = PooledSurvivalFit

    @classmethod
    def _report(
        cls, solved: SolvedEffect, title: str = "", remarks: Sequence[str] = (), **own: Any
    ) -> Self:
        sample = solved.sample
        assert isinstance(sample, SurvivalStudy)
        spec, remarks, competes = sample.spec, list(sample.remarks), (sample.cause > 1).any()
        weighted = "Weighted Aalen–Johansen risks" if competes else "Weighted Kaplan–Meier risks"
        if spec.restricted_mean is not None:
            what = "that cause, which a competing event does not end" if competes else "the event"
            end = level_label(spec.restricted_mean)
            remarks.append(f"rmst is the mean time up to {end} free of {what}.")
        for arm in spec.treatment.arms:
            first = sample.time[(sample.arm == arm) & (sample.cause == 1)].min()
            if any(time < first for time in spec.times):
                remarks.append(f"In {sample.arm_name(arm)}, no event comes before time {first:g}.")
        for arm, last in sample.exhausted().items():
            after = "stays as it is" if competes else "is 1"
            if sample.estimator != "ipw":
                after = "rests on the Cox model"
            remarks.append(
                f"In {sample.arm_name(arm)}, all who were left had an event at time {last:g}. "
                f"From then on its risk {after}."
            )
        risks = {
            label: tuple(spec.risk_name(arm, time) for time in spec.times)
            for arm, label in enumerate(spec.treatment.labels or ("treated", "control"))
        }
        title = _TITLES.get(sample.estimator, weighted)
        return super()._report(solved, title, remarks, times=spec.times, _risks=risks)

    def at(
        self, times: float | Sequence[float] | None, *, restricted_mean: float | None = None
    ) -> SurvivalFit:
        """The same analysis at other times. It is fitted again.

        Args:
            times: When the risks are wanted, or None for a restricted mean alone.
            restricted_mean: A time, up to which to add each arm's mean time free of the event.

        Returns:
            A `SurvivalFit` with the default variance.
        """
        return SurvivalFit._report(estimate(self._study("at").at(times, restricted_mean)))

    def simulate(self, **options: Any) -> NoReturn:
        """Not offered for times to an event. Give `jm.simulate` a generator of your own.

        Args:
            **options: Those of `PointFit.simulate`.

        Raises:
            DataError: Always.
        """
        raise DataError(
            "simulate draws outcomes from regressions, not times from hazards. Give jm.simulate a "
            "function that generates the data, and jm.survival as its estimator."
        )

    def _study(self, member: str) -> SurvivalStudy:
        sample = self._effect(member).given
        assert isinstance(sample, SurvivalStudy)
        return sample

    def _curve_times(self, most: int) -> tuple[np.ndarray, bool]:
        """Times to draw the curves at, and whether they are all the times at which they step."""
        sample = self._study("plot.risk")
        end = sample.horizon
        steps = np.unique([*sample.time[(sample.cause == 1) & (sample.time < end)], end])
        if len(steps) <= most:
            return steps, True
        return np.linspace(0, end, most + 1)[1:], False


@estimator_options
def survival(
    data: Frame,
    *,
    time: str,
    event: str,
    times: float | Sequence[float] | None = None,
    estimator: str = "aipw",
    propensity: Propensity | None = None,
    outcome: str | None = None,
    censoring: str | None = None,
    cause: Level | None = None,
    censored: Level | Sequence[Level] | None = None,
    restricted_mean: float | None = None,
    treatment: str | None = None,
    treated: Level | None = None,
    reference: Level | None = None,
    contrasts: str = "reference",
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
) -> SurvivalFit:
    """The risk of an event by some times under each treatment, with differences and ratios.

    Standard errors allow for every fitted model, baseline hazards included, so weighted curves need
    no bootstrap. An event comes before a censoring at the same time, and a risk by time t includes
    the events at t. Intervals for risks are on their own scale, or with `summary(bounded=True)` on
    the log-log scale, and those for ratios on the log scale. An AIPW curve can dip, and near its
    ends can leave [0, 1].

    Args:
        data: A pandas, polars or Arrow frame, or a dict of columns, with a row for each person.
        time: The column of the time of the event or of censoring, or an expression. AIPW's work
            grows with n times the number of distinct times, so round them to speed up a large fit.
        event: A column of 0/1, no/yes or booleans, or an expression. Any other coding needs
            `cause` or `censored`.
        times: When the risks are wanted, at most 200 times. Every arm must have been followed that
            long, unless its last rows all had an event.
        estimator: "aipw" is consistent if either `outcome`, or both `propensity` and `censoring`,
            are right. "ipw" is Kaplan–Meier or Aalen–Johansen, weighted by `propensity`, and takes
            censoring to be independent within each arm. "gcomp" standardises the Cox model
            `outcome` to the sample.
        propensity: A formula such as "a ~ x1 + x2", or known probabilities as for `aipw`. For
            unadjusted curves, use "a ~ 1" and "ipw".
        outcome: The covariates of a Cox model for each cause, such as "~ a + x1". One cause has
            Efron's hazard where times are tied. Competing causes have product limits of Breslow's
            hazards, which are scaled down, and counted, where a row's add to more than 1.
        censoring: For "aipw", the covariates of a Cox model of censoring. By default each arm has a
            hazard of censoring of its own. Censoring at the last time in the data is the end of the
            study, and no event for this model.
        cause: The value of `event` whose risk is wanted, such as 2 or "death". The other causes
            compete.
        censored: The value or values of `event` that mean censoring, if not 0 or no: 1 for CDISC's
            CNSR or R's coding by 1 and 2, or a word such as "alive".
        restricted_mean: A time. Adds each arm's mean time free of the event up to then: that time
            less the area under the risk curve. A competing event does not count as time lost.
        treatment, treated, reference: The treatment's column and its levels, as for `aipw`. "gcomp"
            needs `treatment`.
        contrasts: "reference" compares each arm with the reference, and "pairwise" every pair.
        propensity_bounds: (low, high), to which propensities are clipped.
        weights, frequency, cluster: Sampling weights, row counts and clusters, as for `mestimate`.
        strata, fpc, subset, lonely: A survey's design and a domain of it, as for `mestimate`.
        missing: "drop" leaves out incomplete rows, with a warning; "raise" refuses them.
        context: Functions and constants for the formulas, by name, as for `design`.
        jit: Whether to compile the fit, as for `mestimate`.

    Returns:
        A `SurvivalFit` with the rows "mu1[t=2]", "mu0[t=2]", "ate[t=2]" and "risk_ratio[t=2]" for
        each time, and with a restricted mean "rmst1", "rmst0" and "rmst_difference". With
        `reference` they are named like "mu[low][t=2]", "(low - placebo)[t=2]" and "rmst[low]".

    Raises:
        DataError: An arm has no events or too short a follow-up, or the data or an option cannot be
            used as given.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> df = pd.DataFrame({"z": rng.normal(size=300), "a": rng.integers(2, size=300)})
        >>> death = rng.exponential(np.exp(df["a"] - df["z"] / 2))
        >>> df["t"], df["d"] = np.minimum(death, 3), death < 3
        >>> models = {"propensity": "a ~ z", "outcome": "~ a + z"}
        >>> fit = jm.survival(df, time="t", event="d", times=2, **models)
        >>> fit.summary().loc[["mu1[t=2]", "mu0[t=2]", "ate[t=2]"], "estimate"].round(2).tolist()
        [0.53, 0.81, -0.29]

    References:
        Ozenne, Scheike, Staerk and Gerds (2020), Biometrical Journal.
        https://doi.org/10.1002/bimj.201800298

        Cole and Hernán (2004), Computer Methods and Programs in Biomedicine.
        https://doi.org/10.1016/j.cmpb.2003.10.004
    """
    events = EventOptions(time, event, cause, censored, times, restricted_mean)
    weighting = PropensityOptions(propensity, propensity_bounds=propensity_bounds)
    compared = TreatmentOptions(treatment, treated, reference, contrasts)
    sampled = SamplingOptions(weights, frequency, cluster, strata, fpc, subset, lonely, missing)
    study = read_survival(
        estimator, data, outcome, censoring, events, weighting, compared, sampled, context, jit
    )
    return SurvivalFit._report(estimate(study))
