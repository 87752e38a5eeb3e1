"""Whether the data support an effect: positivity, overlap and balance."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from jaxmest.causal.core.nuisance import Features, Nuisance
from jaxmest.causal.core.sample import Concern
from jaxmest.data.sampling import Sampling
from jaxmest.equations.causal.treatment import level_label
from jaxmest.equations.causal.treatment_spec import TreatmentSpec
from jaxmest.equations.causal.working_models import Bounds
from jaxmest.errors import PositivityWarning, SeparationError, listed

# A probability below this share of its average is rare: 0.01 for one of two equal arms.
RARE = 0.02
TOLERATED_SHARE = 0.005
# Below this, a probability from a model with infinite coefficients counts as zero.
IMPOSSIBLE = 1e-5
_MOST_LEVELS = 200


def least_probability(share: float) -> float:
    """The default floor of a learned probability: 0.01, or less for a rare arm."""
    return min(0.01, float(share) / 10)


def infinite_estimates(names: Sequence[str]) -> Iterator[Concern]:
    if names:
        yield Concern(
            f"The estimates of {listed(names)} are infinite, as when a category or an arm has no "
            "events or only events. The effects are their limit."
        )


def check_not_determined(share: float, terms: Sequence[str]) -> None:
    """Refuse a treatment that the covariates determine for most of the population."""
    if share > 0.5:
        raise SeparationError(
            f"The treatment is perfectly predicted by {listed(terms)} in {share:.0%} of the rows, "
            "so positivity fails and there is no one to compare. Remove those terms, or keep "
            "only the rows where every arm occurs.",
            tuple(terms),
        )


def _described(
    rows: np.ndarray, among: np.ndarray, features: Features, terms: Sequence[str]
) -> str:
    """Describe some rows for a message, by levels that only they have, or else by model terms."""
    levels, is_covered = [], ~rows
    for name, values in () if features.covariates is None else features.covariates.items():
        codes, found = pd.factorize(values)
        if len(found) <= _MOST_LEVELS:
            inside, outside = (np.bincount(codes, x, len(found)) for x in (rows, among & ~rows))
            is_pure = (inside > 0) & (outside == 0)
            is_covered |= is_pure[codes]
            levels += [(name, level) for level in np.asarray(found)[is_pure].tolist()]
    if not is_covered.all() or len(levels) > 8:
        return f"picked out by {listed(terms)}"
    marks = [(name, f"{level_label(level)}]") for name, level in levels]
    own = [
        x for x in terms for name, end in marks if name in x and (f".{end}" in x or f"[{end}" in x)
    ]
    text = " or ".join(f"{name} is {listed([level])}" for name, level in levels)
    return f"where {text}" + (f" ({listed(own)})" if own else "")


@dataclass(frozen=True)
class Overlap:
    """The probabilities behind the weights of one treatment, before any bounding.

    Attributes:
        propensity: The treated arm's probability, or for three or more arms a column for each.
        probability_seen: For each arm, the probability that the outcome is seen in it.
        remedy: What to consider for poor overlap, if not the usual options.
        has_robust_variance: Whether the fit can have that variance, which is then one of those.
    """

    spec: TreatmentSpec
    sampling: Sampling
    models: Mapping[str, Nuisance]
    arm: np.ndarray
    propensity: np.ndarray | None
    has_default_bounds: bool
    is_seen: np.ndarray
    probability_seen: np.ndarray | None = None
    observed_bounds: Bounds = None
    remedy: str | None = None
    has_robust_variance: bool = False

    def by_arm(self, propensity: np.ndarray) -> list[np.ndarray]:
        if propensity.ndim == 2:
            return list(propensity.T)
        treatment = self.spec.treatment
        return [propensity if at == treatment.treated else 1 - propensity for at in treatment.arms]

    @cached_property
    def probabilities(self) -> list[np.ndarray]:
        return [] if self.propensity is None else self.by_arm(self.propensity)

    @property
    def bounded_probabilities(self) -> list[np.ndarray]:
        assert self.propensity is not None
        return self.by_arm(np.clip(self.propensity, *self.spec.propensity_bounds or (0, 1)))

    @property
    def is_bounded(self) -> np.ndarray:
        if self.propensity is None or self.spec.propensity_bounds is None:
            return np.zeros(len(self.arm), dtype=bool)
        return np.any(np.not_equal(self.probabilities, self.bounded_probabilities), axis=0)

    @property
    def is_bounded_seen(self) -> np.ndarray:
        if self.probability_seen is None or self.observed_bounds is None:
            return np.zeros(len(self.arm), dtype=bool)
        own = np.take_along_axis(self.probability_seen, self.arm[None], axis=0)[0]
        return own != np.clip(own, *self.observed_bounds)

    @property
    def _needed_arms(self) -> list[int]:
        """The arms that everyone in the target population must have a chance of."""
        treatment = self.spec.treatment
        needed = {"att": [treatment.reference], "atc": [treatment.treated], "ato": []}
        return needed.get(treatment.estimand, list(treatment.arms)) if self.probabilities else []

    @cached_property
    def _target(self) -> np.ndarray:
        """Each row's relative weight in the estimand's target population."""
        treatment, e = self.spec.treatment, self.probabilities
        if treatment.estimand == "ate":
            return np.ones(len(self.arm))
        if treatment.estimand == "ato":
            return 1 / (1 / np.maximum(e, 1e-300)).sum(axis=0)
        own = treatment.treated if treatment.estimand == "att" else treatment.reference
        return e[own] if e else 1.0 * (self.arm == own)

    def _arm_name(self, arm: int) -> str:
        treatment = self.spec.treatment
        return repr(treatment.labels[arm]) if treatment.labels else ("treatment", "control")[arm]

    def concerns(self, diverging: Mapping[str, Sequence[str]]) -> list[Concern]:
        """What is wrong with positivity, in the rows and arms that the estimand needs."""
        if self.propensity is None and self.probability_seen is None:
            return []
        concerns = list(self._impossible_arms(diverging.get("propensity", ())))
        has_limit = bool(concerns)
        if self.has_default_bounds:
            concerns += self._default_bounds()
        unseen = list(self._never_seen(diverging.get("observed", ())))
        arms = not has_limit and self.spec.propensity_bounds is None
        seen = not unseen and self.probability_seen is not None and self.observed_bounds is None
        return [*concerns, *unseen, *self._rare_rows(of_arms=arms, of_seen=seen)]

    def _impossible_arms(self, terms: Sequence[str]) -> Iterator[Concern]:
        if not terms:
            return
        weight, target = self.sampling.weight, self._target
        impossible = {
            at: (self.probabilities[at] < IMPOSSIBLE) & (weight > 0) for at in self._needed_arms
        }
        rows = np.any([np.zeros(len(weight), dtype=bool), *impossible.values()], axis=0)
        size = weight @ target
        check_not_determined(weight @ (target * rows) / size if size > IMPOSSIBLE else 1.0, terms)
        if rows.any():
            arms = " or ".join(
                self._arm_name(at) for at, flags in impossible.items() if flags.any()
            )
            where = _described(rows, weight > 0, self.models["propensity"].features, terms)
            yield Concern(
                f"Positivity may fail: in the rows {where}, nobody got {arms}. The effect for "
                "those rows rests on extrapolation. Merge or exclude that group.",
                PositivityWarning,
            )

    def _never_seen(self, terms: Sequence[str]) -> Iterator[Concern]:
        if not terms or self.probability_seen is None:
            return
        matters = (self.sampling.weight > 0) & (self._target > IMPOSSIBLE)
        if (rows := matters & (self.probability_seen < IMPOSSIBLE).any(axis=0)).any():
            where = _described(rows, matters, self.models["observed"].features, terms)
            yield Concern(
                f"Positivity may fail: in the rows {where}, no outcome was seen in some arm. The "
                "effect for those rows rests on extrapolation. Merge or exclude that group.",
                PositivityWarning,
            )

    def _default_bounds(self) -> Iterator[Concern]:
        assert self.spec.propensity_bounds is not None
        (low, high), bounded = self.spec.propensity_bounds, self.bounded_probabilities
        raised = [bounded[at] > self.probabilities[at] for at in self._needed_arms]
        if raised and (share := self.sampling.weight @ np.any(raised, axis=0)) > TOLERATED_SHARE:
            usual = "folds, a smoother learner, another estimand or propensity_bounds of your own"
            yield Concern(
                f"Overlap is poor, or the propensity model overfits: {share:.1%} of the "
                f"propensities were moved to the default bounds ({low:.2g}, {high:.4g}), so "
                f"positivity is in doubt. Consider {self.remedy or usual}.",
                PositivityWarning,
            )

    def _rare_rows(self, *, of_arms: bool, of_seen: bool) -> Iterator[Concern]:
        """Rows with almost no chance of an arm, of being seen in it, or of the two together."""
        if not of_seen and not (of_arms and any(x.min() < RARE for x in self.probabilities)):
            return
        weight, counts, needed = self.sampling.weight, self.sampling.counts, self._needed_arms
        found, dominates = np.zeros(0, dtype=int), False
        ranges: dict[str, float] = {}
        count = len(self.probabilities if self.probability_seen is None else self.probability_seen)
        for arm, share in enumerate(np.bincount(self.arm, weight, count)):
            factors, average = {}, 1.0
            if of_arms and arm in needed:
                factors["propensity_bounds"], average = self.probabilities[arm], share
            if of_seen and self.probability_seen is not None:
                factors["observed_bounds"] = self.probability_seen[arm]
                average *= weight @ ((self.arm == arm) & self.is_seen) / share
            if not factors:
                continue
            probability = reduce(np.multiply, factors.values())
            rare = np.flatnonzero(probability < RARE * average)
            if not len(rare := rare[counts[rare] > 0]):
                continue
            got = rare[(self.arm[rare] == arm) & (self.is_seen[rare] | (not of_seen))]
            scale = 1.0 if "propensity_bounds" in factors else share
            dominates |= bool((weight[got] / counts[got] > RARE * scale * probability[got]).any())
            found = np.union1d(found, rare)
            for option, values in factors.items():
                ranges[option] = min(ranges.get(option, 1.0), values[rare].min())
        if not len(found):
            return
        relevance = np.minimum(self._target[found] / (weight @ self._target), 1)
        if dominates or weight[found] @ relevance > TOLERATED_SHARE:
            kinds = {"propensity_bounds": "one arm", "observed_bounds": "being seen"}
            causes = [x for x, least in ranges.items() if least <= min(ranges.values()) ** 0.5]
            lowest = " and ".join(f"{kinds[x]} (as low as {ranges[x]:.2g})" for x in causes)
            usual = f'{", ".join(causes)}, another estimand, or with_variance("robust")'
            if not self.has_robust_variance:
                usual = f"{', '.join(causes)} or another estimand"
            yield Concern(
                f"Overlap is poor: {counts[found].sum():,.0f} rows have almost no chance of "
                f"{lowest}, so positivity is in doubt and intervals may be too narrow. Consider "
                f"{self.remedy or usual}.",
                PositivityWarning,
            )


def balance_table(
    covariates: pd.DataFrame,
    arms: Sequence[np.ndarray],
    pair: tuple[int, int],
    inverse_weight: np.ndarray,
) -> pd.DataFrame:
    """Two arms' covariates. `arms` holds each arm's sampling weights, which are zero outside it."""
    values = covariates.to_numpy()

    def mean(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return weight @ values / weight.sum()

    before = [mean(values, weight) for weight in arms]
    after = [mean(values, arms[at] * inverse_weight) for at in pair]
    variances = [mean((values - x) ** 2, weight) for x, weight in zip(before, arms, strict=True)]
    first, second = (before[at] for at in pair)
    with np.errstate(divide="ignore", invalid="ignore"):
        deviation = np.sqrt(np.mean(variances, axis=0))
        differences = {"smd_before": (first - second) / deviation}
        differences["smd_after"] = (after[0] - after[1]) / deviation
    table = pd.DataFrame({"mean_treated": first, "mean_control": second, **differences})
    return table.set_axis(covariates.columns)[np.ptp(values[sum(arms) > 0], axis=0) > 0]
