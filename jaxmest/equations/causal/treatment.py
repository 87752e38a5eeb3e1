"""Arms as an axis: which means are estimated, what they are called, and which are compared."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import comb
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.data.frames.limits import check_effect_count
from jaxmest.equations.inputs import ZERO_OR_ONE, Domain, Variable, checked_number
from jaxmest.errors import DataError, check_choice, listed

ESTIMANDS = ("ate", "att", "atc", "ato")


class Difference(NamedTuple):
    """A parameter that is one parameter less another."""

    name: str
    first: str
    second: str


class Ratio(NamedTuple):
    """A product of risks, or of their odds, each to the power 1 or −1. It is not part of θ."""

    name: str
    powers: tuple[tuple[str, int], ...]
    of_odds: bool = False


@dataclass(frozen=True)
class Effects:
    """What an estimator reports, in order: means, by name, and comparisons of them."""

    rows: tuple[str | Difference | Ratio, ...]

    def __post_init__(self) -> None:
        check_effect_count(len(self.means), len(self.differences))
        if repeated := [name for name, count in Counter(self.labels).items() if count > 1]:
            raise DataError(f"The effects repeat a name: {listed(repeated)}. Rename a level.")

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(row if isinstance(row, str) else row.name for row in self.rows)

    @property
    def means(self) -> tuple[str, ...]:
        return tuple(row for row in self.rows if isinstance(row, str))

    @property
    def differences(self) -> tuple[Difference, ...]:
        return tuple(row for row in self.rows if isinstance(row, Difference))

    @property
    def ratios(self) -> tuple[Ratio, ...]:
        return tuple(row for row in self.rows if isinstance(row, Ratio))

    @property
    def names(self) -> tuple[str, ...]:
        """The rows that are keys of θ."""
        ratios = {ratio.name for ratio in self.ratios}
        return tuple(label for label in self.labels if label not in ratios)

    @property
    def contrast_matrix(self) -> np.ndarray:
        """The matrix from the means to everything in `names`."""
        rows = dict(zip(self.means, np.eye(len(self.means)), strict=True))
        for name, first, second in self.differences:
            rows[name] = rows[first] - rows[second]
        return np.array([rows[name] for name in self.names])

    def contrast_scores(self, theta: Any) -> dict[str, jax.Array]:
        return {name: theta[a] - theta[b] - theta[name] for name, a, b in self.differences}


class Cell(NamedTuple):
    """One arm, in one subgroup or in everyone. Both are positions in a `Treatment`."""

    arm: int
    subgroup: int | None = None


def level_label(level: object) -> str:
    """A level as it is written in names: 1 for 1.0."""
    is_number = isinstance(level, Real) and not isinstance(level, bool | int | np.integer)
    return f"{level:.15g}" if is_number else str(level)


def checked_levels(option: str, values: Any, least: int) -> tuple[float, ...]:
    given = np.asarray(values).tolist() if np.ndim(values) == 1 else []
    levels = tuple(checked_number(f"Each of {option}", value) for value in given)
    if len(set(levels)) != len(levels) or len(levels) < least:
        raise DataError(f"{option} must list {least} or more distinct numbers, not {values!r}.")
    return levels


def _among(option: str, values: Sequence[float]) -> Domain:
    listing = ", ".join(map(level_label, values))
    return Domain(lambda x: (x[..., None] == np.array(values)).any(-1), f"in {option}=[{listing}]")


def _indicator(value: jax.Array, level: float) -> jax.Array:
    return jnp.where(jnp.isnan(value), jnp.nan, value == level)


@dataclass(frozen=True)
class Treatment:
    """A treatment's arms, the subgroups that they are compared in, and for whom.

    Attributes:
        values: What the column holds in each arm.
        labels: The arms' names, the reference first. None for "mu1" and "mu0".
        is_dose: The arms are chosen values of a number, which the rows need not have received.
        by: The column of the subgroups, in which they have `subgroup_values`.
        wanted: The arms whose means are estimated, if not all. Nothing is then compared.
    """

    column: str
    values: tuple[float, ...] = (1.0, 0.0)
    labels: tuple[str, ...] | None = None
    is_dose: bool = False
    estimand: str = "ate"
    contrasts: str = "reference"
    by: str | None = None
    subgroup_values: tuple[float, ...] = ()
    subgroup_labels: tuple[str, ...] = ()
    wanted: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        check_choice("estimand", self.estimand, ESTIMANDS)
        check_choice("contrasts", self.contrasts, ("reference", "pairwise"))
        if self.estimand in ("att", "atc") and (self.is_dose or len(self.values) != 2):
            raise DataError(
                f"estimand={self.estimand!r} is for the treated or the controls of two arms. For "
                'doses or more arms use "ate", or keep the rows of two arms.'
            )
        # Even to list the contrasts would take long, where there are millions.
        within, between = map(self._pair_count, (self.values, self.subgroup_values))
        contrasts = 0 if self.wanted else within * (len(self.populations) + between)
        check_effect_count(len(self.cells), contrasts)

    def _pair_count(self, levels: Sequence[float]) -> int:
        return comb(len(levels), 2) if self.contrasts == "pairwise" else max(len(levels) - 1, 0)

    @property
    def arms(self) -> range:
        return range(len(self.values))

    @property
    def reference(self) -> int:
        return 1 if self.labels is None else 0

    @property
    def treated(self) -> int:
        """Of two arms, the one whose chance is the propensity."""
        return 1 - self.reference

    @property
    def arm_labels(self) -> tuple[str, ...]:
        return self.labels or ("1", "0")

    @property
    def populations(self) -> list[int | None]:
        return [None, *range(len(self.subgroup_values))]

    @cached_property
    def cells(self) -> tuple[Cell, ...]:
        arms = self.wanted or self.arms
        return tuple(Cell(arm, subgroup) for subgroup in self.populations for arm in arms)

    def name(self, stem: str, cell: Cell) -> str:
        """Such as "mu1", "mu[low]" or "mu1[v=0]"."""
        label = self.arm_labels[cell.arm]
        return self.within(stem + (label if self.labels is None else f"[{label}]"), cell.subgroup)

    def within(self, name: str, subgroup: int | None) -> str:
        return name if subgroup is None else f"{name}[{self.subgroup_labels[subgroup]}]"

    def pairs(self, count: int) -> list[tuple[int, int]]:
        """Later and earlier positions: each against the first, or every pair."""
        every = combinations(range(count), 2)
        return [(b, a) for a, b in every if a == 0 or self.contrasts == "pairwise"]

    def comparisons(self, subgroup: int | None = None) -> list[tuple[Cell, Cell, str]]:
        """The cells that are compared in a subgroup, and the name of their difference."""
        if self.wanted is not None:
            return []
        if self.labels is None:
            return [(Cell(0, subgroup), Cell(1, subgroup), self.within(self.estimand, subgroup))]
        return [
            (Cell(a, subgroup), Cell(b, subgroup), self._compared(a, "-", b, subgroup))
            for a, b in self.pairs(len(self.values))
        ]

    def _compared(self, first: int, sign: str, second: int, subgroup: int | None) -> str:
        name = f"{self.arm_labels[first]} {sign} {self.arm_labels[second]}"
        return name if subgroup is None else self.within(f"({name})", subgroup)

    def _differences(self, subgroup: int | None) -> list[Difference]:
        return [
            Difference(name, self.name("mu", first), self.name("mu", second))
            for first, second, name in self.comparisons(subgroup)
        ]

    def _ratios(self, subgroup: int | None) -> list[Ratio]:
        ratios = []
        for first, second, _ in self.comparisons(subgroup):
            powers = ((self.name("mu", first), 1), (self.name("mu", second), -1))
            if self.labels is None:
                ratios.append(Ratio(self.within("risk_ratio", subgroup), powers))
                ratios.append(Ratio(self.within("odds_ratio", subgroup), powers, of_odds=True))
            else:
                ratios.append(Ratio(self._compared(first.arm, "/", second.arm, subgroup), powers))
        return ratios

    def effects(self, *, with_ratios: bool = False) -> Effects:
        """Everyone's rows, then each subgroup's, then those that compare subgroups."""
        rows: list[str | Difference | Ratio] = []
        for subgroup in self.populations:
            rows += [self.name("mu", cell) for cell in self.cells if cell.subgroup == subgroup]
            rows += self._differences(subgroup)
            if with_ratios:
                rows += self._ratios(subgroup)
        for later, earlier in self.pairs(len(self.subgroup_values)):
            for a, b in zip(self._differences(later), self._differences(earlier), strict=True):
                rows.append(Difference(f"{a.name} - {b.name}", a.name, b.name))
            if with_ratios:
                for c, d in zip(self._ratios(later), self._ratios(earlier), strict=True):
                    powers = (*c.powers, *((name, -power) for name, power in d.powers))
                    rows.append(Ratio(f"{c.name} / {d.name}", powers, c.of_odds))
        return Effects(tuple(rows))

    @property
    def variable(self) -> Variable:
        """The treatment column, which is NaN where it holds none of the arms."""
        if self.is_dose:
            return Variable(self.column, "treatment")
        domain = ZERO_OR_ONE if self.labels is None else _among("arms", self.values)
        return Variable(self.column, "treatment", domain)

    @property
    def subgroup_variable(self) -> Variable:
        assert self.by is not None
        return Variable(self.by, "subgroup", _among("subgroups", self.subgroup_values))

    def received(self, obs: Any) -> list[jax.Array]:
        """For each arm, 1 if the observation is in it and else 0."""
        x = self.variable(obs)
        return [x, 1 - x] if self.labels is None else [_indicator(x, arm) for arm in self.values]

    def memberships(self, obs: Any) -> list[jax.Array]:
        """For each subgroup, 1 if the observation is in it and else 0."""
        return [_indicator(self.subgroup_variable(obs), level) for level in self.subgroup_values]

    def own(self, obs: Any, by_arm: Sequence[Any]) -> jax.Array:
        """From a value for each arm, that of the observation's."""
        x, chosen = self.variable.raw(obs), by_arm[-1]
        for value, candidate in zip(self.values[:-1], by_arm, strict=False):
            chosen = jnp.where(x == value, candidate, chosen)
        return chosen
