"""Which of a survey's units hold each estimate, and so give it its degrees of freedom."""

from dataclasses import replace

import numpy as np

from jaxmest.data.sampling import Sampling
from jaxmest.engine.sources.whole_sample import is_whole_sample
from jaxmest.engine.structure.resolution import reads_data, upstream
from jaxmest.inference.solve.problem import SolvedProblem
from jaxmest.inference.variance.freedom import Domains, exceeds_rounding
from jaxmest.runtime import using_jax

# Among very many units, a few have an influence that is all but zero by chance.
_NEARLY_ALL = 0.999
# With more units, the search for parts would take as long as the fit, and t is all but normal.
_MOST_SEARCHED = 10_000


def _perturbed_totals(solved: SolvedProblem, rng: np.random.Generator) -> np.ndarray:
    """The units' totals of ψ, with the weights and θ slightly perturbed.

    At the root a total can be zero by chance, as when a unit's mean is everyone's. Here it is zero
    only if the unit has no part in the equation.
    """
    problem, solution = solved.problem, solved.solution
    if is_whole_sample(problem.model):
        # Away from the root, whole-sample equations spread their mean over every row, so perturbing
        # θ would leave no zeros.
        return solved.scores(problem.sampling.units)
    weight = problem.sampling.weight * rng.uniform(1, 1.5, len(problem.sampling.weight))
    step = np.sqrt(np.abs(np.diag(solution.vcov))) * rng.uniform(0.01, 0.02, len(solution.theta))
    with using_jax():
        problem = replace(problem, rows=problem.rows.reweighted(weight, None))
    moved = SolvedProblem(problem, solution._replace(theta=solution.theta + step))
    return moved.scores(problem.sampling.units)


def _totals(solved: SolvedProblem, sampling: Sampling) -> np.ndarray:
    """Units by equations, with zeros only where the unit has no part in the equation."""
    rng, names, subgroups = np.random.default_rng(0), solved.problem.names, solved.subgroups
    if subgroups is None:
        return _perturbed_totals(solved, rng)
    rows = (subgroups.get(name, True) & (sampling.weight > 0) for name in names)
    is_in = np.column_stack([np.bincount(sampling.units, x) > 0 for x in rows])
    return is_in * rng.uniform(1, 2, is_in.shape)


def _own_loadings(solved: SolvedProblem) -> np.ndarray:
    """The inverse bread as if each model's earlier models were known and not estimated.

    A subgroup's mean draws a little on every unit through a shared propensity model, which gives
    it no more units of its own. A parameter that is defined from others still follows them.
    """
    structure, solution = solved.problem.model.structure, solved.solution
    reach, own = upstream(structure), reads_data(structure)
    loadings = solution.inverse_bread * (reach & reach.T) * own
    defined = solution.bread[~own]
    loadings[~own] = -np.linalg.solve(defined[:, ~own], defined[:, own] @ loadings[own])
    return solved.problem.basis.parameters @ loadings


def _separate_parts(influence: np.ndarray) -> np.ndarray:
    """Each unit's number, if the units fall into parts whose influences share no direction.

    Some combination of the estimates is then held by each part alone, even if no parameter is, as
    when two regions are coded 1 and 2.
    """
    from scipy.linalg import qr, solve_triangular
    from scipy.sparse.csgraph import connected_components

    largest = np.abs(influence).max(axis=1, keepdims=True)
    triangle, order = qr(influence / np.where(largest > 0, largest, 1), mode="r", pivoting=True)
    rank = np.count_nonzero(exceeds_rounding(np.diag(triangle)[None]))
    # Express each unit's influence in a basis of pivot units. Pivots that occur together in any
    # unit belong to the same part.
    needs = exceeds_rounding(solve_triangular(triangle[:rank, :rank], triangle[:rank]).T)
    part = connected_components(needs.T @ needs.astype(float))[1]
    return part[needs.argmax(axis=1)][np.argsort(order)]


def domains_of(solved: SolvedProblem, sampling: Sampling) -> Domains | None:
    """None if every unit contributes to every estimate, and to every combination of them."""
    units = sampling.survey
    assert units is not None
    if solved.subgroups is not None and not solved.subgroups:
        return None
    is_present = units.copies > 0
    influence = _own_loadings(solved) @ _totals(solved, sampling)[is_present].T
    if not np.isfinite(influence).all() or not influence.any():
        return None
    holds, parts = exceeds_rounding(influence), np.zeros(influence.shape[1], dtype=int)
    if len(parts) <= _MOST_SEARCHED:
        parts = _separate_parts(influence * holds)
    holds[holds.mean(axis=1) > _NEARLY_ALL] = True
    if holds[holds.any(axis=1)].all() and not parts.any():
        return None
    patterns = np.ascontiguousarray(np.packbits(holds, axis=0).T)
    group = np.unique(patterns.view(f"V{patterns.shape[1]}").ravel(), return_inverse=True)[1]
    group = np.unique(group * (parts.max() + 1) + parts, return_inverse=True)[1]
    counts = np.zeros((group.max() + 1, len(units.present)), dtype=np.int64)
    np.add.at(counts, (group, units.stratum[is_present]), units.copies[is_present].astype(int))
    return Domains(np.array([np.bincount(group, row) for row in influence * holds]), counts)
