"""Each unit's share of the bread, and scores that are corrected for it.

A unit is a row or a cluster. With S its weighted ψ and Aᵤ its part of the bread A, its leverage
is the matrix AᵤA⁻¹. In a regression the one eigenvalue of a row's leverage is its hat value.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmest.engine.basis import equilibrate
from jaxmest.inference.problem import SolvedProblem

# A leverage this near one cannot be told from one, given the rounding in the inverse bread.
_NEARLY_ONE = 1 - 1e-6
_MOST_TERMS, _NEGLIGIBLE = 60, 1e-14


class Units(NamedTuple):
    """Some units' scores and breads for the free parameters, and one row of each unit."""

    rows: np.ndarray
    scores: np.ndarray
    breads: np.ndarray


def free_positions(solved: SolvedProblem) -> np.ndarray:
    return solved.problem.model.structure.whole.positions


def _weighted_rows(solved: SolvedProblem, order: np.ndarray, weight: np.ndarray) -> Iterator[Units]:
    free = free_positions(solved)
    for span, psi, bread in solved.problem.row_derivatives(solved.solution.theta, order):
        if len(free) < psi.shape[1]:
            psi, bread = psi[:, free], bread[:, free[:, None], free]
        share = weight[order[span]]
        yield Units(order[span], psi * share[:, None], bread * share[:, None, None])


def row_units(solved: SolvedProblem) -> Iterator[Units]:
    """Slabs of the rows that have weight. With `frequency`, a unit is one of a row's copies."""
    sampling = solved.problem.sampling
    weight = sampling.weight / np.maximum(sampling.counts, 1)
    return _weighted_rows(solved, np.flatnonzero(weight), weight)


def cluster_units(solved: SolvedProblem, codes: np.ndarray) -> Iterator[Units]:
    """Slabs of the clusters that have weight. Only one slab's breads exist at a time."""
    weight = solved.problem.sampling.weight
    present = np.flatnonzero(weight)
    order = present[np.argsort(codes[present], kind="stable")]
    unfinished = None
    for rows, scores, breads in _weighted_rows(solved, order, weight):
        if unfinished is not None and codes[unfinished.rows[0]] == codes[rows[0]]:
            scores[0] += unfinished.scores[0]
            breads[0] += unfinished.breads[0]
        elif unfinished is not None:
            yield unfinished
        firsts = np.flatnonzero(np.diff(codes[rows], prepend=-1))
        sums = (rows[firsts], np.add.reduceat(scores, firsts), np.add.reduceat(breads, firsts))
        if len(firsts) > 1:
            yield Units(*(part[:-1] for part in sums))
        unfinished = Units(*(part[-1:] for part in sums))
    if unfinished is not None:
        yield unfinished


class Leverage:
    """Functions of units' leverages, for one estimate."""

    def __init__(self, solved: SolvedProblem) -> None:
        free, basis = free_positions(solved), solved.problem.basis
        own = np.ix_(free, free)
        self._names = np.array(solved.problem.names, dtype=object)[free]
        self._inverse = solved.solution.inverse_bread[own]
        self._equations, self._parameters = basis.equations[own], basis.parameters[own]
        self._to_internal = np.linalg.inv(self._equations)
        self._scale = equilibrate(solved.solution.bread[own])[0]
        self._parameter_scale = equilibrate(basis.bread(solved.solution.bread)[own])[1]

    def inflated(self, units: Units, power: float) -> np.ndarray:
        """(I − leverage)^−power times each score; NaN where a leverage is one or more."""
        # The binomial series costs p² a term where a factorisation costs p³, and most leverages
        # are tiny. A score is zero at a leverage of one, so a second vector has to die out too.
        probe = np.random.default_rng(0).uniform(1, 2, len(self._scale)) / self._scale
        term = np.stack([units.scores, np.broadcast_to(probe, units.scores.shape)], axis=1)
        enough = _NEGLIGIBLE * np.abs(term * self._scale).max(axis=2)
        total, pending, breads = units.scores.copy(), np.arange(len(term)), units.breads
        with np.errstate(over="ignore", invalid="ignore"):
            for order in range(1, _MOST_TERMS):
                steps = (term.reshape(-1, len(probe)) @ self._inverse.T).reshape(term.shape)
                term = steps @ breads.mT * ((power + order - 1) / order)
                total[pending] += term[:, 0]
                is_done = (np.abs(term * self._scale).max(axis=2) <= enough[pending]).all(axis=1)
                if is_done.any():
                    pending, term, breads = pending[~is_done], term[~is_done], breads[~is_done]
                if not len(pending):
                    break
        for at in pending:
            total[at] = self._inflated_directly(units.scores[at], units.breads[at], power)
        return total

    def _inflated_directly(self, score: np.ndarray, bread: np.ndarray, power: float) -> np.ndarray:
        from scipy.linalg import fractional_matrix_power

        leverage = self._scale[:, None] * (bread @ self._inverse) / self._scale
        if np.linalg.eigvals(leverage).real.max() > _NEARLY_ONE:
            return np.full(len(score), np.nan)
        root = fractional_matrix_power(np.eye(len(score)) - leverage, power).real
        return np.linalg.solve(root, score * self._scale) / self._scale

    def capped(self, units: Units, cap: float) -> np.ndarray:
        """Each entry of a score over √(1 − its diagonal leverage, or `cap` if that is less)."""
        # A diagonal depends on the coordinates, so this is done in the user's own.
        right = self._inverse @ self._to_internal
        diagonal = np.einsum("ujk,kj->uj", self._equations @ units.breads, right)
        scores = units.scores @ self._equations.T / np.sqrt(1 - np.minimum(diagonal, cap))
        return scores @ self._to_internal.T

    def largest(self, bread: np.ndarray) -> tuple[float, list[str]]:
        """One unit's largest leverage, and the parameters in its direction."""
        values, vectors = np.linalg.eig(self._inverse @ bread)
        at = np.argmax(values.real)
        size = np.abs(self._parameters @ vectors[:, at]) / self._parameter_scale
        return float(values[at].real), list(self._names[size > 1e-3 * size.max()])
