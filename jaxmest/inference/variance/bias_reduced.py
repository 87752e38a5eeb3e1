"""CR2, Bell and McCaffrey's bias-reduced cluster variance, for any ψ.

For least squares it multiplies a cluster's residuals by [(I − H)(I − H)ᵀ]_gg^−½. That matrix is
the identity plus terms in the columns of X and WX, so its effect on the score follows from the
cluster's sums of ψ and of its derivative under powers of the weights, which every ψ has. With
equal weights the powers coincide, and the score is multiplied by (I − A_g A⁻¹)^−½.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmest.engine.structure.resolution import reads_data
from jaxmest.inference.solve.problem import SolvedProblem
from jaxmest.inference.variance import Variance
from jaxmest.inference.variance.corrections import LoneClusters
from jaxmest.inference.variance.freedom import Satterthwaite
from jaxmest.inference.variance.leverage import free_positions, weighted_rows
from jaxmest.inference.variance.sandwich import from_meat


class _Sums(NamedTuple):
    """Sums by cluster, of rows times their weights to the powers 0, 1 and 2, or to 1 alone.

    The powers are the first axis. `rows` has one row of each cluster.
    """

    rows: np.ndarray
    scores: np.ndarray
    breads: np.ndarray
    squares: np.ndarray

    @property
    def first_power(self) -> int:
        """Where the ordinary weighted sums are on that axis: 1, or 0 if the weights are equal."""
        return len(self.scores) // 2


def _cluster_sums(solved: SolvedProblem) -> _Sums:
    sampling, size = solved.problem.sampling, len(free_positions(solved))
    present = np.flatnonzero(sampling.weight)
    order = present[np.argsort(sampling.units[present], kind="stable")]
    _, firsts, numbers = np.unique(sampling.units[order], return_index=True, return_inverse=True)
    relative = (sampling.weight / np.maximum(sampling.counts, 1))[order]
    relative /= relative.mean()
    # The rows come weighted once already.
    powers = (-1, 0, 1) if np.ptp(relative) > 1e-12 else (0,)
    shape, done = (len(powers), len(firsts), size), 0
    sums = np.zeros(shape), np.zeros((*shape, size)), np.zeros((*shape, size))
    for rows, scores, breads in weighted_rows(solved, order, sampling.weight):
        span, done = slice(done, done + len(rows)), done + len(rows)
        starts = np.flatnonzero(np.diff(numbers[span], prepend=-1))
        squares = scores[:, :, None] * (scores / sampling.weight[rows, None])[:, None]
        for totals, values in zip(sums, (scores, breads, squares), strict=True):
            for total, power in zip(totals, powers, strict=True):
                weighted = (values.T * relative[span] ** power).T
                total[numbers[span][starts]] += np.add.reduceat(weighted, starts)
    return _Sums(order[firsts], *sums)


def _regressions(solved: SolvedProblem) -> list[np.ndarray]:
    """Among the free parameters, the sets that are solved together and read no other."""
    traced, free = solved.problem.traced, free_positions(solved)
    if traced.model is traced.efficient:
        return []
    from scipy.sparse.csgraph import connected_components

    reads = traced.model.structure.reads()[np.ix_(free, free)]
    count, labels = connected_components(reads, connection="strong")
    is_estimated = reads_data(traced.model.structure)[free]
    models = (labels == label for label in range(count))
    return [
        np.flatnonzero(x) for x in models if is_estimated[x].any() and not reads[x][:, ~x].any()
    ]


def _information(solved: SolvedProblem, sums: _Sums, own: np.ndarray) -> np.ndarray | None:
    """A model's breads on the scale of its squares, if its ψ is the gradient of a convex loss."""
    basis, block = solved.problem.basis, np.ix_(*[free_positions(solved)[own]] * 2)
    # In these coordinates a bread is symmetric if it is so in the user's.
    change = np.linalg.inv(basis.parameters[block].T @ basis.equations[block]).T
    breads = sums.breads[..., own[:, None], own] @ change
    total = breads[sums.first_power].sum(axis=0)
    if not (diagonal := np.diag(total)).all():
        return None
    scaled = breads * np.sign(diagonal[0]) / np.sqrt(np.abs(np.outer(diagonal, diagonal)))
    tolerated = 1e-6 * np.abs(scaled).max()
    if (
        np.abs(scaled - scaled.mT).max() > tolerated
        or np.linalg.eigvalsh(scaled).min() < -tolerated
    ):
        return None
    squares = sums.squares[sums.first_power][:, own[:, None], own].sum(axis=0)
    return (breads + breads.mT) / 2 * np.trace(np.linalg.lstsq(total, squares)[0]) / len(own)


def _working_covariances(solved: SolvedProblem, sums: _Sums) -> np.ndarray:
    """The covariance of each cluster's sums, were its rows independent.

    A regression's is its information, as in a model of constant variance. Other equations have no
    such model, and take the squares of their own rows.
    """
    covariances = sums.squares.copy()
    for own in _regressions(solved):
        if (information := _information(solved, sums, own)) is not None:
            covariances[..., own, :] = covariances[..., own] = 0
            covariances[..., own[:, None], own] = information
    return covariances


def _paired(by_power: np.ndarray) -> np.ndarray:
    """The matrix for the unweighted and the weighted score together, if they differ."""
    if len(by_power) == 1:
        return by_power[0]
    return np.block([[by_power[0], by_power[1]], [by_power[1], by_power[2]]])


def cr2(solved: SolvedProblem) -> Variance:
    """Each cluster's ψ times the inverse root of I − its leverage, with Satterthwaite's t."""
    sampling, free = solved.problem.sampling, free_positions(solved)
    sums, lone, size = _cluster_sums(solved), LoneClusters(solved), len(free)
    inverse = to_leverage = solved.solution.inverse_bread[np.ix_(free, free)]
    weighted = sums.first_power
    if weighted:
        # With unequal weights, the unweighted score and the weighted one are adjusted together.
        spread = inverse @ sums.breads[2].sum(axis=0) @ inverse
        to_leverage = np.block([[-spread, inverse], [inverse, np.zeros_like(inverse)]])
    units = zip(sums.rows, sums.breads[weighted], _paired(sums.breads), strict=True)
    adjustments = np.array(
        [lone.inverse_power(row, bread, x @ to_leverage, 0.5)[-size:] for row, bread, x in units]
    )
    scores = np.einsum("gij,gj->gi", adjustments, np.hstack(list(sums.scores[: weighted + 1])))
    meat = np.zeros_like(solved.solution.meat)
    meat[np.ix_(free, free)] = sampling.meat(lambda _: [scores])

    # An adjusted score is its cluster's own part, less `left` times the sum of all the scores.
    covariances = _working_covariances(solved, sums)
    left = adjustments @ np.concatenate(sums.breads[: weighted + 1], axis=1) @ inverse
    own = adjustments @ _paired(covariances)
    right = left @ covariances[-1].sum(axis=0) / 2 - own[..., -size:]
    freedom = Satterthwaite.of(solved.score_to_step[:, free], own @ adjustments.mT, left, right)
    note = "Intervals and p-values use t, with Satterthwaite's degrees of freedom."
    variance = from_meat(solved, meat, len(scores) - 1)
    return replace(variance.lacking(lone.directions()), freedom=freedom, notes=(note,))


def bell_mccaffrey(solved: SolvedProblem) -> Variance:
    """`cr2`, with each row as a cluster if there are none."""
    problem, sampling = solved.problem, solved.problem.sampling
    if not sampling.clusters:
        sampling = replace(sampling, clusters=(np.arange(len(sampling.weight)),))
    return cr2(replace(solved, problem=replace(problem, sampling=sampling)))
