"""A study of a treatment that is given once, and of the time to an event."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxmest.causal.core.nuisance import ExternalModel, Features, Means, Nuisance
from jaxmest.causal.core.sample import Concern, Learned, Nuisances, Split
from jaxmest.causal.core.treatment_model import TreatmentModel
from jaxmest.causal.survival.event_times import EventTimes, cox_features, efron_terms
from jaxmest.causal.survival.tied_times import Precision
from jaxmest.data.sampling import Sampling
from jaxmest.engine.host.whole import run_whole
from jaxmest.engine.rows import close_bucket
from jaxmest.equations.causal.treatment import checked_levels, level_label
from jaxmest.equations.causal.treatment_spec import TreatmentSpec
from jaxmest.equations.causal.working_models import Regression, Stored
from jaxmest.equations.inputs import POSITIVE, checked_number
from jaxmest.equations.regression.families import POISSON
from jaxmest.equations.survival.risks import SAME_TIME, Hazards, SurvivalSpec
from jaxmest.errors import DataError, PositivityWarning
from jaxmest.inference.solve.problem import SolvedProblem
from jaxmest.runtime import using_jax

CAPPED = "Rows whose hazards of all causes passed 1 at some time, and were scaled down to it"
MOST_TIMES = 200
# Warn if rows with P(uncensored) < 0.02 carry over 2% of the weight.
_RARE, _TOLERATED_SHARE = 0.02, 0.02
# Warn if one of an arm's last rows carries over 5% of its Kaplan–Meier weight.
_LARGEST_TAIL_SHARE = 0.05


@dataclass(frozen=True, kw_only=True)
class SurvivalStudy(TreatmentModel):
    """A treatment that is given once, and each row's follow-up.

    Attributes:
        cause: 0 for censoring, 1 for the event, and 2, 3, ... for competing ones.
        exit: The number of each row's time among the distinct times, from 1.
        uncentred: The models as their formulas give them, for the table of balance.
        remarks: What a printed fit says of how the data were read.
    """

    spec: SurvivalSpec
    cause: np.ndarray
    time: np.ndarray
    precision: Precision
    exit: np.ndarray
    uncentred: Mapping[str, Nuisance]
    remarks: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        weighting: TreatmentSpec,
        arm: np.ndarray,
        follow_up: EventTimes,
        sampling: Sampling,
        propensity: Features | Means | None,
        features: Mapping[str, Features],
    ) -> Self:
        """`features` are those of the Cox models. The study has no times until `at` gives them."""
        treatment, has_weight = weighting.treatment, sampling.weight > 0
        cause, models = follow_up.cause, {}
        for role, own in features.items():
            arms = tuple(treatment.arms) if role == "outcome" else (None,)
            models[role] = Nuisance(role, role, POISSON, own, has_weight, arms, has_weight)
        keys = ["outcome", *(f"cause_{code}" for code in follow_up.competing)]
        causes = (Regression(key, Stored("outcome", treatment), POISSON) for key in keys)
        censoring = Regression("censoring", Stored("censoring"), POISSON)
        exit = np.zeros(len(has_weight), dtype=int)
        exit[has_weight] = np.unique(follow_up.time[has_weight], return_inverse=True)[1] + 1
        # Efron's handling of ties applies to the event if it is the only cause, and to the
        # censoring model of AIPW.
        is_modelled = (cause == 1) & (len(keys) == 1) & ("outcome" in features)
        is_modelled |= (cause == 0) & (exit < exit.max()) & (weighting.estimator == "aipw")
        spec = SurvivalSpec(
            **vars(weighting),
            causes=tuple(causes) if "outcome" in features else (),
            censoring=censoring if "censoring" in features else None,
            efron_terms=efron_terms(exit, np.where(is_modelled, cause, -1), sampling),
        )
        given = {} if propensity is None else {"propensity": propensity}
        rows: dict[str, Any] = {"cause": cause, "time": follow_up.time, "exit": exit}
        rows |= {"precision": follow_up.precision, "uncentred": models}
        study = cls.with_models(spec, arm, sampling, given, **rows)
        cox = {k: replace(models[k], features=cox_features(features[k], sampling)) for k in models}
        return replace(study, models={**study.models, **cox})

    def at(self, times: Any, restricted_mean: float | None) -> Self:
        """The same study, asked for the risks by other times."""
        if times is None and restricted_mean is None:
            raise DataError("Say when the risks are wanted, as in times=[1, 5].")
        chosen = () if times is None else checked_levels("times", np.atleast_1d(times), 1)
        if min(chosen, default=0) < 0 or len(chosen) > MOST_TIMES:
            raise DataError(f"times must be at most {MOST_TIMES} numbers, none of them negative.")
        asked = {"times": max(chosen, default=0)}
        if restricted_mean is not None:
            restricted_mean = checked_number("restricted_mean", restricted_mean, POSITIVE)
            asked["restricted_mean"] = restricted_mean
        # An event at 1.2 counts by 1.2, though single precision holds it as 1.20000005.
        time = self.time
        for wanted in (*chosen, restricted_mean or 0):
            time = np.where(abs(time - wanted) <= self.precision.at(wanted), wanted, time)
        for option, last in asked.items():
            for arm, end in self._ended(time, last).items():
                if not self.cause[(self.arm == arm) & (time == end)].all():
                    raise DataError(
                        f"{option} has {level_label(last)}, but follow-up in {self.arm_name(arm)} "
                        f"ends at {level_label(end)}, and the data say nothing of its risk after "
                        "that. Choose an earlier time, in the units of the time column."
                    )
        is_needed = time <= max(asked.values()) * (1 + SAME_TIME)
        slots = min(close_bucket(int(self.exit[is_needed].max(initial=0)) + 1), len(self.time) + 1)
        censored = len(np.unique(self.exit[is_needed & (self.cause == 0)])) + 1
        spec = replace(
            self.spec,
            times=chosen,
            restricted_mean=restricted_mean,
            slots=slots,
            censoring_slots=close_bucket(censored) if self.estimator == "aipw" else 0,
        )
        subject = {**(self.subject or {}), "restricted mean": level_label(restricted_mean)}
        return replace(self, spec=spec, time=time, subject=subject)

    def _ended(self, time: np.ndarray, last: float) -> dict[int, float]:
        """The arms whose follow-up ends before `last`, and when it does."""
        ends = {arm: float(time[self.arm == arm].max()) for arm in self.treatment.arms}
        return {arm: end for arm, end in ends.items() if last > end * (1 + SAME_TIME)}

    def exhausted(self) -> dict[int, float]:
        """The arms whose last rows all had an event before the horizon, and when."""
        return self._ended(self.time, self.horizon)

    def _sparse_tail_concerns(self) -> Iterator[Concern]:
        """Warn if an arm's curve ends on a few heavily weighted rows, after much censoring."""
        for arm, end in self.exhausted().items():
            counts = self.sampling.counts * (self.arm == arm)
            leaving, events = (
                np.bincount(self.exit, x) for x in (counts, counts * (self.cause > 0))
            )
            at_risk, last = leaving[::-1].cumsum()[::-1], np.flatnonzero(leaving)[-1]
            share = np.prod(1 - events[:last] / at_risk[:last]) / at_risk[last]
            if share > max(_LARGEST_TAIL_SHARE, 2 / counts.sum()):
                yield Concern(
                    f"Follow-up in {self.arm_name(arm)} ends at {level_label(end)}, with "
                    f"{at_risk[last]:,.0f} left who each stand for {share:.0%} of the arm, so its "
                    "later risks are unreliable. Choose earlier times, in the units of the time "
                    "column."
                )

    @property
    def horizon(self) -> float:
        """The last time that is asked about."""
        return max([*self.spec.times, self.spec.restricted_mean or 0])

    def arm_name(self, arm: int) -> str:
        labels = self.treatment.labels
        return f"the arm {labels[arm]!r}" if labels else f"the {('treated', 'control')[arm]} arm"

    @property
    def regressions(self) -> Mapping[str, str]:
        return {**super().regressions, **{model.name: "outcome" for model in self.spec.causes}}

    def covariates(self) -> pd.DataFrame:
        return TreatmentModel.covariates(replace(self, models={**self.models, **self.uncentred}))

    def learn(self, held: Mapping[str, ExternalModel], folds: np.ndarray | None) -> Learned:
        learned = super().learn(held, folds)
        arrays = {
            **learned.stack.arrays,
            "response": self.cause,
            "time": self.time,
            "exit": self.exit,
        }
        if self.sampling.frequency is not None:
            arrays["copies"] = self.sampling.frequency
        return replace(learned, stack=replace(learned.stack, arrays=arrays, is_whole_sample=True))

    def _hazards(self, nuisances: Nuisances) -> Hazards:
        arrays = dict(nuisances.learned.stack.arrays)
        for block in nuisances.blocks.values():
            arrays |= block.arrays
        theta = {key: nuisances.theta[key] for key in nuisances.blocks}
        with using_jax():
            return run_whole(SurvivalSpec.hazards, self.spec, theta, arrays, self.sampling.weight)

    def _uncensored(self, hazards: Hazards) -> np.ndarray:
        """Each row's probability of staying uncensored for as long as the estimator uses it."""
        before = self.exit[self.time < self.horizon].max(initial=0)
        cumulative = hazards.censoring_baselines.cumsum(axis=1)
        last = np.clip(self.exit - 1, 0, before)
        return np.exp(-(hazards.censoring_rates * cumulative[:, last].T).sum(axis=1))

    def _is_capped(self, hazards: Hazards) -> np.ndarray:
        rates, is_capped = np.asarray(hazards.rates), np.zeros(len(self.time), dtype=bool)
        horizon = self.horizon * (1 + SAME_TIME)
        baselines = hazards.baselines[:, : self.exit[self.time <= horizon].max(initial=0) + 1]
        for slot in np.flatnonzero(rates.max(axis=(0, 1)) @ baselines > 1):
            is_capped |= (rates @ baselines[:, slot] > 1 + 1e-9).any(axis=0)
        return is_capped

    def _heavy_censoring(self, uncensored: np.ndarray) -> Iterator[Concern]:
        rare = (uncensored < _RARE) & (self.sampling.weight > 0)
        if self.sampling.weight[rare] @ (1 / uncensored[rare]) > _TOLERATED_SHARE:
            yield Concern(
                f"Censoring is heavy: {self.sampling.counts @ rare:,.0f} rows had almost no chance "
                f"of being followed as long as they were (as low as {uncensored[rare].min():.2g}), "
                "so they weigh much and intervals may be too narrow. Choose earlier times, or a "
                "simpler censoring model.",
                PositivityWarning,
            )

    def inspect(self, solved: SolvedProblem, nuisances: Nuisances) -> Split:
        split, counts = super().inspect(solved, nuisances), self.sampling.counts
        concerns, found, columns = (
            [*split.concerns, *self._sparse_tail_concerns()],
            dict(split.counts),
            {},
        )
        if self.estimator == "aipw" or len(self.spec.causes) > 1:
            hazards = self._hazards(nuisances)
            if len(self.spec.causes) > 1:
                found[CAPPED] = int(counts @ self._is_capped(hazards))
            if self.estimator == "aipw":
                columns["uncensored"] = np.where(counts > 0, self._uncensored(hazards), np.nan)
                concerns += self._heavy_censoring(columns["uncensored"])

        def predictions() -> pd.DataFrame:
            return self.predictions(solved).assign(**columns)

        return Split(solved=solved, predictions=predictions, counts=found, concerns=concerns)
