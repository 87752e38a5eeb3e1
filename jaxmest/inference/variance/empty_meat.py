"""Find the estimates whose variance the data cannot give."""

from typing import NamedTuple

import numpy as np

from jaxmest.engine.structure.resolution import lacks_meat, upstream
from jaxmest.inference.solve.problem import SolvedProblem
from jaxmest.inference.variance import Factors, Variance
from jaxmest.inference.variance.sandwich import sandwich_factors

EMPTY_MEAT_CAUSES = (
    "Look for a term that rests on one cluster or one row, an outcome that is constant or fitted "
    "exactly, or a coefficient that is infinite. If ψ is the gradient of a loss, this may be a "
    "saddle point: use jm.minimize."
)
# A clustered variance counts as lost if it is below this share of the unclustered one.
_REMNANT = 0.1
# If more clusters than this have a term of their own, those are fixed effects for adjustment, and
# not comparisons of interest.
MOST_COMPARED = 4
# A share of a variance that is only rounding error.
_ROUNDING = 1e-14


class EmptyVariances(NamedTuple):
    """For each estimate, whether the data cannot give its variance, and whether that is expected.

    Attributes:
        is_empty: It is zero for want of data, or only a remnant that covariates leave.
        is_cluster_effect: The estimate is one of many terms that each rest on one cluster.
    """

    is_empty: np.ndarray
    is_cluster_effect: np.ndarray


def may_be_remnant(variances: np.ndarray, by_row: np.ndarray) -> np.ndarray:
    """Whether each clustered variance is only a small part of that for independent rows."""
    return (variances < _REMNANT * by_row) & (by_row > 0)


def _lone_cluster_variances(
    solved: SolvedProblem, rows: Factors, codes: np.ndarray
) -> tuple[np.ndarray, int]:
    """The rows' variance that comes from combinations of equations that are of one cluster alone.

    Such a combination sums to zero within its cluster, so the clusters' meat has none of it. The
    second result counts the clusters that have one.
    """
    sampling, lengths = solved.problem.sampling, np.sqrt(np.diag(rows.meat))
    lengths[lengths == 0] = 1
    values, vectors = np.linalg.eigh(rows.meat / np.outer(lengths, lengths))
    vectors, roots = vectors[:, values > 1e-10], np.sqrt(values[values > 1e-10])
    scores = solved.scores() / np.sqrt(np.maximum(sampling.counts, 1))[:, None]
    whitened = scores @ (vectors / lengths[:, None] / roots)
    loadings = rows.loadings @ (vectors * lengths[:, None] * roots)
    variances, lone = np.zeros(len(loadings)), 0
    for cluster in np.flatnonzero(np.bincount(codes, (whitened**2).sum(axis=1)) > 1 - 1e-4):
        _, shares, directions = np.linalg.svd(whitened[codes == cluster], full_matrices=False)
        variances += ((loadings @ directions[shares > 1 - 1e-6].T) ** 2).sum(axis=1)
        lone += shares[0] > 1 - 1e-6
    return variances, lone


def _rest_on_a_census(solved: SolvedProblem, rows: Factors) -> np.ndarray:
    """Which estimates read only strata that were sampled whole, and so have no sampling error."""
    sampling, size = solved.problem.sampling, len(rows.loadings)
    if sampling.survey is None:
        return np.zeros(size, dtype=bool)
    is_sampled = sampling.survey.unsampled_share[sampling.survey.strata.codes] > 0
    if not is_sampled.any():
        return np.ones(size, dtype=bool)
    squares = (solved.scores() @ rows.loadings.T) ** 2
    return (is_sampled @ squares < _ROUNDING * squares.sum(axis=0)) & (np.diag(rows.vcov()) > 0)


def empty_variances(variance: Variance, solved: SolvedProblem) -> EmptyVariances:
    source = solved.efficient if variance.uses_influence else solved
    variances = np.diag(variance.vcov)
    structure, clusters = source.problem.model.structure, source.problem.sampling.clusters
    is_empty, is_cluster_effect = np.zeros((2, len(variances)), dtype=bool)
    is_zero = variances == 0
    has_zeros = is_zero[structure.whole.positions].any()
    if not has_zeros and not clusters:
        return EmptyVariances(is_empty, is_cluster_effect)
    rows = sandwich_factors(source, source.solution.meat)
    if has_zeros:
        is_empty |= lacks_meat(structure, rows.loadings, rows.meat, rows.floor, is_zero)
    by_row = np.diag(rows.vcov())
    if (is_small := may_be_remnant(variances, by_row)).any():
        for codes in clusters:
            lost, lone_clusters = _lone_cluster_variances(source, rows, codes)
            is_lost = is_small & (lost > (1 - _REMNANT) * by_row)
            if lone_clusters > MOST_COMPARED:
                is_cluster_effect |= is_lost
            else:
                is_empty |= is_lost
    if is_cluster_effect.any() and (is_exact := is_empty & (by_row == 0)).any():
        # In a model with cluster effects, a cluster that is fitted exactly (as one with a single
        # row is) counts as one of them.
        reach = upstream(structure)
        is_cluster_effect |= is_exact & (reach & reach.T)[:, is_cluster_effect].any(axis=1)
    if is_empty.any():
        is_empty &= ~_rest_on_a_census(source, rows)
    return EmptyVariances(is_empty, is_cluster_effect)
