"""One arm's mean, corrected for either working model being wrong.

The letters are those of Benkeser, Carone, van der Laan and Gilbert (2016), Doubly-robust
nonparametric inference on the average treatment effect: `a` marks the arm, `q` is the outcome
regression in it, `g` the chance of it, and `q_r` the reduced outcome regression.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmest.causal.reduced import Reducer
from jaxmest.causal.small_fits import Contributions, fluctuate

SCORES = ("D", "D_A", "D_Y")


class Corrected(NamedTuple):
    """An arm's mean, with the means of its three scores and the passes that it took."""

    contributions: Contributions
    q: np.ndarray
    score_means: np.ndarray
    passes: int
    converged: bool


@dataclass(frozen=True)
class Arm:
    """One arm's data. `y` lies in [0, 1], and no chance of the arm is taken below `floor`."""

    a: np.ndarray
    y: np.ndarray
    floor: float
    reduction: str
    reduce: Reducer

    def q_r(self, q: np.ndarray, g: np.ndarray) -> np.ndarray:
        return self.reduce("reduced outcome", self.y - q, g, among=self.a == 1)

    def h_2(self, q: np.ndarray, g: np.ndarray) -> np.ndarray:
        """The covariate that guards against a wrong propensity."""
        if self.reduction == "bivariate":
            g_r = self._chance(q, g)
            return (g_r - g) / (g * g_r)
        return self.reduce("reduced propensity error", (self.a - g) / g, q) / self._chance(q)

    def _chance(self, *covariates: np.ndarray) -> np.ndarray:
        chance = self.reduce("reduced propensity", self.a, *covariates, is_binary=True)
        return np.clip(chance, self.floor, 1)

    def scores(self, q: np.ndarray, g: np.ndarray, q_r: np.ndarray, h_2: np.ndarray) -> np.ndarray:
        """D, D_A and D_Y in every row. D lacks q less its mean, which averages to zero."""
        residual = self.a * (self.y - q)
        return np.stack([residual / g, q_r / g * (self.a - g), h_2 * residual])

    def one_step(self, q: np.ndarray, g: np.ndarray) -> Corrected:
        """AIPW less the means of D_A and D_Y, all at the initial fits."""
        scores = self.scores(q, g, self.q_r(q, g), self.h_2(q, g))
        influence, weight = _influence(q, scores), self.reduce.sampling.weight
        return Corrected(Contributions(influence, influence), q, scores @ weight, 0, True)

    def targeted(
        self, q: np.ndarray, g: np.ndarray, tolerance: float | None, most_passes: int
    ) -> Corrected:
        """Fluctuate g and q in turn, in the order of the authors' R package drtmle."""
        sampling, passes = self.reduce.sampling, 0
        if not np.ptp(seen := self.y[self.a == 1]):
            # As in an arm with no events, where the fluctuations have a limit but no root.
            q = np.full(len(q), seen[0])
            return Corrected(Contributions(q, q), q, np.zeros(len(SCORES)), 1, True)
        q_r = self.q_r(q, g)
        while True:
            g = fluctuate(g, q_r / g, self.a, sampling, floor=self.floor)
            h_2 = self.h_2(q, g)
            q = fluctuate(q, h_2, self.y, sampling, among=self.a)
            q = fluctuate(q, 1 / g, self.y, sampling, among=self.a)
            q_r = self.q_r(q, g)
            scores, passes = self.scores(q, g, q_r, h_2), passes + 1
            influence, means = _influence(q, scores), scores @ sampling.weight
            allowed = self._negligible(influence) if tolerance is None else tolerance
            converged = bool(np.abs(means).max() <= allowed)
            if converged or passes == most_passes:
                return Corrected(Contributions(q, influence), q, means, passes, converged)

    def _negligible(self, influence: np.ndarray) -> float:
        """A score mean that vanishes beside the standard error as n grows, as the theory needs."""
        sampling = self.reduce.sampling
        spread = sampling.weight if sampling.spread is None else sampling.spread
        error = np.linalg.norm(spread * (influence - sampling.weight @ influence))
        return float(max(error / np.log(sampling.n), 1e-10))


def _influence(q: np.ndarray, scores: np.ndarray) -> np.ndarray:
    d, d_a, d_y = scores
    return q + d - d_a - d_y
