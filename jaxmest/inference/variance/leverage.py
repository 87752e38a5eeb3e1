"""Each unit's share of the bread, and scores that are corrected for it.

A unit is a row or a cluster. With S its weighted ψ and Aᵤ its part of the bread A, its leverage
is the matrix AᵤA⁻¹. In a regression the one eigenvalue of a row's leverage is its hat value.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmest.engine.structure.basis import equilibrate
from jaxmest.inference.solve.problem import SolvedProblem

# A leverage this near one cannot be told from one, given the rounding in the inverse bread.
NEARLY_ONE = 1 - 1e-6
_MOST_TERMS, _NEGLIGIBLE = 60, 1e-14


class Units(NamedTuple):
    """Some units' scores and breads for the free parameters, and one row of each unit."""

    rows: np.ndarray
    scores: np.ndarray
    breads: np.ndarray


def free_positions(solved: SolvedProblem) -> np.ndarray:
    return solved.problem.model.structure.whole.positions


def weighted_rows(solved: SolvedProblem, order: np.ndarray, weight: np.ndarray) -> Iterator[Units]:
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
    return weighted_rows(solved, np.flatnonzero(weight), weight)


def cluster_units(solved: SolvedProblem, codes: np.ndarray) -> Iterator[Units]:
    """Slabs of the clusters that have weight. Only one slab's breads exist at a time."""
    weight = solved.problem.sampling.weight
    present = np.flatnonzero(weight)
    order = present[np.argsort(codes[present], kind="stable")]
    unfinished = None
    for rows, scores, breads in weighted_rows(solved, order, weight):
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


def _ones_first(leverage: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Schur's form and vectors, and how many eigenvalues of one they begin with.

    A stack's leverage has repeated eigenvalues, and may not have a full set of eigenvectors.
    """
    from scipy.linalg import schur

    return schur(leverage, sort=lambda real, imaginary: real > NEARLY_ONE)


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
        # Use the binomial series: a term costs p² where a factorisation costs p³, and most
        # leverages are tiny. At a leverage of one the score is zero and its series would seem to
        # converge, so the series of a random vector must converge too.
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
        leverage = self.of(bread)
        if self.largest_value(leverage) > NEARLY_ONE:
            return np.full(len(score), np.nan)
        return self.inverse_power(leverage, power, has_ones=False) @ score

    def of(self, bread: np.ndarray) -> np.ndarray:
        return bread @ self._inverse

    def _balanced(self, leverage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A leverage, of one score or of several side by side, free of the equations' units."""
        scale = np.tile(self._scale, len(leverage) // len(self._scale))
        return scale[:, None] * leverage / scale, scale

    def largest_value(self, leverage: np.ndarray) -> float:
        return float(np.linalg.eigvals(self._balanced(leverage)[0]).real.max())

    def inverse_power(self, leverage: np.ndarray, power: float, *, has_ones: bool) -> np.ndarray:
        """(I − leverage)^−power for a power of 1 or ½, with zero where the leverage is one."""
        from scipy.linalg import solve_sylvester, sqrtm

        leverage, scale = self._balanced(leverage)
        identity, onto_ones = np.eye(len(scale)), np.zeros_like(leverage)
        if has_ones:
            form, vectors, ones = _ones_first(leverage)
            onto_ones = vectors[:, :ones] @ vectors[:, :ones].T
            if 0 < ones < len(form):
                across = solve_sylvester(
                    form[:ones, :ones], -form[ones:, ones:], form[:ones, ones:]
                )
                onto_ones += vectors[:, :ones] @ across @ vectors[:, ones:].T
        rest = identity - leverage + onto_ones
        root = rest if power == 1 else sqrtm(rest).real
        return np.linalg.solve(root, identity - onto_ones) * scale / scale[:, None]

    def undetermined(self, bread: np.ndarray) -> np.ndarray:
        """Columns of the directions in the free parameters that one unit alone determines."""
        _, vectors, ones = _ones_first(self._balanced(self.of(bread))[0])
        moves = self._parameters @ self._inverse @ (vectors[:, :ones] / self._scale[:, None])
        size = np.abs(moves) / self._parameter_scale[:, None]
        return moves * (size > 1e-7 * size.max(axis=0))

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
