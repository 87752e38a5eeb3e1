"""A survey's strata: the arithmetic behind `Sampling`'s meat and resampling."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxmest.errors import DataError, check_choice, listed

LONELY = ("fail", "adjust", "average", "certainty", "remove")


@dataclass(frozen=True)
class Strata:
    """The strata of the whole design, which may have units that no row with weight is in.

    Attributes:
        codes: Each row's stratum.
        labels: Each stratum's name.
        sampled: Each stratum's count of units in the sample.
        population: Its count of units in the population; infinite if that is not given.
        lonely: What a stratum of one unit adds to the variance.
        is_weighted: Whether the call gave sampling weights.
    """

    codes: np.ndarray
    labels: pd.Index
    sampled: np.ndarray
    population: np.ndarray
    lonely: str = "fail"
    is_weighted: bool = True

    @classmethod
    def single(cls, rows: int, sampled: int) -> "Strata":
        codes = np.zeros(rows, dtype=np.intp)
        return cls(codes, pd.Index(["all"]), np.array([sampled]), np.array([np.inf]))


@dataclass(frozen=True)
class StratifiedUnits:
    """The units that the rows are in.

    Attributes:
        stratum: Each unit's stratum.
        copies: How many sampled units it stands for. It is zero for one with no weight.
    """

    strata: Strata
    stratum: np.ndarray
    copies: np.ndarray

    @cached_property
    def present(self) -> np.ndarray:
        """Each stratum's count of units with weight."""
        return np.bincount(self.stratum, self.copies, len(self.strata.sampled))

    @property
    def stratum_count(self) -> int:
        return int(np.count_nonzero(self.present))

    @property
    def degrees_of_freedom(self) -> int:
        return int(self.present.sum()) - self.stratum_count

    @property
    def is_lonely(self) -> np.ndarray:
        """A unit that is its stratum's whole population has no variance to estimate."""
        return (self.strata.sampled == 1) & (self.strata.population > 1) & (self.present > 0)

    @property
    def unsampled_share(self) -> np.ndarray:
        return np.where(self.present > 0, 1 - self.strata.sampled / self.strata.population, 0)

    @property
    def has_unequal_rates(self) -> bool:
        """Whether the strata's sampling fractions differ by more than a count's rounding might."""
        rates = 1 - self.unsampled_share[self.present > 0]
        return bool(rates.max() > 1.01 * rates.min())

    def check(self) -> None:
        strata = self.strata
        check_choice("lonely", strata.lonely, LONELY)
        if (is_oversampled := self.unsampled_share < 0).any():
            at = is_oversampled.argmax()
            raise DataError(
                f"fpc counts a stratum's units in the population, but is {strata.population[at]:g} "
                f"in stratum {listed([strata.labels[at]])}, where {strata.sampled[at]:,} were "
                "sampled. For a sampling fraction, give the units sampled over the fraction. "
                "Without cluster=, each row is a unit."
            )
        if self.degrees_of_freedom < 1:
            raise DataError(
                "No stratum has two sampling units with rows in use, which leaves no degrees of "
                "freedom. Check that strata and cluster are not swapped, or merge strata."
            )
        if strata.lonely == "fail" and self.is_lonely.any():
            raise DataError(
                f"Only one unit was sampled in stratum {listed(strata.labels[self.is_lonely])}, so "
                "its variance cannot be estimated. If rows were filtered out beforehand, pass them "
                "all and mark the domain with subset=. Otherwise merge it with a similar stratum, "
                'or set lonely= to "adjust" (cautious), "average" or "certainty".'
            )

    def deviations(self, totals: np.ndarray) -> Iterator[np.ndarray]:
        """Rows whose cross-products are the meat, from each unit's total divided by √copies."""
        sampled, lonely = np.maximum(self.strata.sampled, 1), self.strata.lonely
        roots = np.sqrt(self.copies)[:, None]
        sums = [np.bincount(self.stratum, x, len(sampled)) for x in (totals * roots).T]
        means = np.column_stack(sums) / sampled[:, None]
        scale = self.unsampled_share * sampled / np.maximum(sampled - 1, 1)
        if lonely == "adjust":
            # The mean of all the units' scores is zero.
            means[self.is_lonely] = 0
        elif lonely == "average":
            scale *= self.stratum_count / (self.stratum_count - self.is_lonely.sum())
        yield (totals - roots * means[self.stratum]) * np.sqrt(scale)[self.stratum, None]
        # The units with no weight have totals of zero.
        yield means * np.sqrt(scale * (sampled - self.present))[:, None]

    @cached_property
    def _members(self) -> list[np.ndarray]:
        """The units with weight, stratum by stratum."""
        units = np.flatnonzero(self.copies)
        units = units[np.argsort(self.stratum[units], kind="stable")]
        return np.split(units, np.flatnonzero(np.diff(self.stratum[units])) + 1)

    def resample(self, generator: np.random.Generator, draws: int) -> np.ndarray:
        """Rao and Wu's factors on the weights, from nₕ − 1 draws among each stratum's nₕ units."""
        strata, spreads = self.strata, np.sqrt(self.unsampled_share)
        factors = np.ones((draws, len(self.copies)))
        for units in self._members:
            stratum, copies = self.stratum[units[0]], self.copies[units]
            if (n := strata.sampled[stratum]) > 1:
                probabilities = np.append(copies, n - copies.sum()) / n
                drawn = generator.multinomial(n - 1, probabilities, draws)[:, :-1] / copies
                factors[:, units] += spreads[stratum] * (drawn * n / (n - 1) - 1)
            elif strata.lonely == "adjust":
                factors[:, units] += spreads[stratum] * generator.choice([-1, 1], (draws, 1))
        return factors
