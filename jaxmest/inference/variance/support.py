"""Count the rows or clusters that a fit's estimates rest on."""

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np

from jaxmest.engine import programs
from jaxmest.engine.rows import Rows, bucket, rows_from_host
from jaxmest.engine.sources.whole_sample import is_whole_sample
from jaxmest.engine.structure.effective_units import (
    Probes,
    UnitSums,
    dispersion_ratios,
    effective_rows,
    is_crowded,
    probes_of,
    shrinkage,
)
from jaxmest.engine.structure.model import Structure
from jaxmest.engine.structure.resolution import reads_data, upstream
from jaxmest.inference.solve.problem import Problem, SolvedProblem
from jaxmest.inference.variance.few_units import Support, is_adjustment
from jaxmest.inference.variance.leverage import NEARLY_ONE, Leverage, free_positions
from jaxmest.runtime import using_jax

# In a large study, first count the units in a subsample of this many rows, and then in larger ones.
# That shows most estimates to have enough, without a pass over all the rows.
_SAMPLE_ROWS, _LARGE = 2048, 3
# A subsample is enough if, scaled up, it accounts for this share of the estimate's bread, and has
# more than this many effective units.
_BREAD_SHARE, _AMPLE_UNITS = 0.8, 20
# A variance is suspect below this share of what a constant dispersion would give.
_LOW_DISPERSION, _SMALL_STUDY = 0.2, 100
# Ten equal shares have this sum of fourth powers. A sum of k sound estimates stays below it, once
# there are so many units for each k².
_OF_TEN_UNITS, _UNITS_FOR_MIXTURES = 1e-3, 50
# A transform with more results than this, such as one for each row, is not examined.
_MOST_FUNCTIONS = 256
# Adjustment terms get at most a note, so skip them if estimates × rows exceeds this.
_NUMBERS_FOR_ADJUSTMENTS = 2**20
# If the squared shares of the bread amount to fewer clusters than this, test whether the estimate
# is still determined without its heaviest cluster.
_FEW_CLUSTERS, _MOST_CLUSTERS_TRIED = 8, 4


def _unit_sums(
    solved: SolvedProblem, rows: Rows, probes: Probes, codes: np.ndarray | None, jit: bool | None
) -> UnitSums:
    units = None if codes is None else bucket(int(codes.max()) + 1)
    model, theta = solved.problem.model, solved.solution.theta
    with using_jax():
        rows = rows if codes is None else rows.with_column(codes.astype(np.int32))
        sums = programs.unit_sums(rows, model, theta, probes, units, jit=jit)
    return UnitSums(*(x if x is None else np.asarray(x) for x in sums))


def _subsample(problem: Problem, chosen: np.ndarray) -> Rows:
    sampling, width = problem.sampling, problem.model.structure.chunk_width
    columns = [(x[chosen], x.dtype) for x in problem.host_columns()]
    meat_weight = None if sampling.frequency is None else sampling.meat_weight[chosen]
    with using_jax():
        return rows_from_host(columns, sampling.weight[chosen], meat_weight, width, None)


def _ample_in_mixtures(solved: SolvedProblem, probes: Probes, codes: np.ndarray | None) -> bool:
    """Whether two sums of all the standardised estimates show that each rests on many units.

    Equations of the whole sample have no subsample, and cost a pass for each estimate. A unit with
    much of one estimate's bread keeps that share in a sum, unless the other estimates cancel it.
    """
    count, sampling = len(probes.directions), solved.problem.sampling
    units = len(sampling.weight) if codes is None else codes.max()
    if count <= 2 or units < _UNITS_FOR_MIXTURES * count**2:
        return False
    errors = np.sqrt(probes.variances(solved.solution.meat))
    mixtures = np.linspace(1, 1.5, count) * [np.ones(count), (-1.0) ** np.arange(count)]
    mixed = Probes(mixtures / errors @ probes.loadings, mixtures * errors @ probes.directions)
    sums = _unit_sums(solved, solved.problem.rows, mixed, codes, solved.problem.jit or False)
    is_spread = (sums.fourth_powers < _OF_TEN_UNITS) & (sums.counts[1] > _AMPLE_UNITS * count)
    return bool(is_spread.all())


def _ample_in_subsample(
    solved: SolvedProblem, probes: Probes, codes: np.ndarray | None
) -> np.ndarray:
    """Which estimates a subsample of the rows already shows to rest on many units.

    If a few units dominated the bread or the meat, the subsample would either miss them, and fall
    short of the total, or contain them, and have few effective units.
    """
    problem, n = solved.problem, len(solved.problem.sampling.weight)
    is_ample = np.zeros(len(probes.directions), dtype=bool)
    if is_whole_sample(problem.model):
        return is_ample | _ample_in_mixtures(solved, probes, codes)
    if problem.rows.mesh is not None:
        return is_ample
    variances = probes.variances(solved.solution.meat)
    generator, size = np.random.default_rng(0), _SAMPLE_ROWS
    while _LARGE * size < n and len(left := np.flatnonzero(~is_ample)):
        chosen = np.sort(generator.integers(n, size=size))
        own = None if codes is None else np.unique(codes[chosen], return_inverse=True)[1]
        sums = _unit_sums(solved, _subsample(problem, chosen), probes.take(left), own, False)
        is_ample[left] = (
            (sums.shares * n / size > _BREAD_SHARE)
            & (sums.squared_scores * n / size > variances[left] / 4)
            & (sums.counts.min(axis=0) > _AMPLE_UNITS)
        )
        size *= 8
    return is_ample


def _has_terms_outside_the_bread(solved: SolvedProblem) -> bool:
    """Whether the estimates are means of what was computed apart: by learners, or in risk sets."""
    last = solved.problem.model.structure.blocks[-1]
    is_curve = is_whole_sample(solved.problem.model) and last.is_affine and last.depth > 0
    return is_curve or solved.traits.is_learned


def _by_row_scores(solved: SolvedProblem, probes: Probes, codes: np.ndarray) -> UnitSums:
    """Sums by cluster, with its rows' squared scores in place of its share of the bread."""
    scores = probes.loadings @ solved.scores().T
    squares = scores**2 / np.maximum(solved.problem.sampling.counts, 1)
    shares, totals = (np.array([np.bincount(codes, x) for x in part]) for part in (squares, scores))
    sums = UnitSums.of_clusters(shares, totals)
    # Count only where clusters have several rows that matter. Otherwise one outlying row would make
    # an estimate seem to rest on one cluster.
    has_rows = sums.squared_shares > 1.5 * (squares**2).sum(axis=1)
    return sums._replace(shares=np.where(has_rows, sums.shares, np.inf))


def _units_in_arms(
    solved: SolvedProblem, slopes: np.ndarray, codes: np.ndarray | None
) -> np.ndarray:
    """For each estimate, the units of the smallest arm whose mean it reads, if they are few."""
    problem, sampling = solved.problem, solved.problem.sampling
    sizes = np.full(len(problem.names), np.inf)
    for mean, rows in solved.arms.items():
        weight = sampling.weight * rows
        totals = sampling.meat_weight * rows if codes is None else np.bincount(codes, weight)
        is_own = np.array([x == mean or x.startswith(f"{mean}[") for x in problem.names])
        sizes[is_own] = np.fmin(sizes[is_own], weight.sum() ** 2 / (totals @ totals))
    sizes[sizes > _AMPLE_UNITS] = np.inf
    if np.isinf(sizes).all():
        return np.full(len(slopes), np.inf)
    reads = (slopes != 0) @ upstream(problem.model.structure).astype(float) > 0
    return np.where(reads, sizes, np.inf).min(axis=1)


def _need_one_cluster(
    solved: SolvedProblem, estimates: np.ndarray, sums: UnitSums, codes: np.ndarray
) -> np.ndarray:
    """Which estimates are not determined without their heaviest cluster.

    The share of a large treated hospital is small, since its mean is precise if its rows are
    independent. But nothing then shows how much hospitals differ.
    """
    problem, free, is_lone = solved.problem, free_positions(solved), np.zeros(len(estimates), bool)
    suspects = np.flatnonzero(sums.of_squares < _FEW_CLUSTERS)
    for cluster in list(dict.fromkeys(sums.heaviest[suspects]))[:_MOST_CLUSTERS_TRIED]:
        rows, leverage = codes == cluster, Leverage(solved)
        with using_jax():
            own = problem.among(rows).assess(solved.solution.theta).bread[np.ix_(free, free)]
        bread = own * problem.sampling.weight[rows].sum()
        if np.isfinite(bread).all() and leverage.largest_value(leverage.of(bread)) > NEARLY_ONE:
            slopes, directions = estimates[:, free], leverage.undetermined(bread)
            moves, gross = slopes @ directions, np.abs(slopes) @ np.abs(directions)
            is_lone |= (np.abs(moves) > 1e-6 * gross).any(axis=1) & (sums.heaviest == cluster)
    return is_lone


def _counts(
    solved: SolvedProblem,
    estimates: np.ndarray,
    probes: Probes,
    codes: np.ndarray | None,
    is_read: np.ndarray,
) -> np.ndarray:
    """The units in the bread and in the meat of each estimate, for one way of clustering."""
    problem = solved.problem
    counts = np.full((2, len(estimates)), np.inf)
    if len(left := np.flatnonzero(~_ample_in_subsample(solved, probes, codes))):
        sums = _unit_sums(solved, problem.rows, probes.take(left), codes, problem.jit)
        counts[:, left] = sums.counts
        if codes is not None and not is_whole_sample(problem.model):
            tried, own = left[is_read[left]], UnitSums(*(x[is_read[left]] for x in sums))
            counts[0, tried[_need_one_cluster(solved, estimates[tried], own, codes)]] = 1
    return counts


def _is_plain_regression(solved: SolvedProblem) -> bool:
    sampling, bread = solved.problem.sampling, solved.solution.bread
    if sampling.clusters or len(sampling.weight) < _SMALL_STUDY or not np.allclose(bread, bread.T):
        return False
    return not np.ptp(sampling.weight[sampling.weight > 0])


def _shrinkage(solved: SolvedProblem, probes: Probes, codes: np.ndarray | None) -> np.ndarray:
    problem, solution, sampling = solved.problem, solved.solution, solved.problem.sampling
    units = sampling.counts.sum() if codes is None else sampling.cluster_count(codes)
    if is_whole_sample(problem.model) or not is_crowded(problem.model.structure, units):
        return np.zeros(len(probes.directions))
    summed = partial(_unit_sums, solved, problem.rows, codes=codes, jit=problem.jit)
    return shrinkage(probes, solution.inverse_bread, solution.meat, summed)


def _support(solved: SolvedProblem, names: tuple[str, ...], slopes: np.ndarray) -> list[np.ndarray]:
    """The arrays of a `Support`. With two-way clusters, each is the worse of the two ways'."""
    is_apart, is_learned = _has_terms_outside_the_bread(solved), solved.traits.is_learned
    scored = solved.efficient if is_learned else solved
    problem, solution, sampling = scored.problem, scored.solution, scored.problem.sampling
    sandwich = solution.bread, solution.inverse_bread, solution.meat
    probes = probes_of(problem.model.structure, slopes @ problem.basis.parameters, *sandwich)
    counts, lost = np.full((2, len(names)), np.inf), np.zeros(len(names))
    is_read = ~is_adjustment(names)
    for codes in (sampling.clusters or [None]) if names else ():
        if is_apart and solved.arms and codes is not None:
            counts[0] = np.fmin(counts[0], _units_in_arms(solved, slopes, codes))
        elif is_apart and codes is not None:
            counts = np.fmin(counts, _by_row_scores(scored, probes, codes).counts)
        if not is_apart or (is_learned and codes is None):
            counts = np.fmin(counts, _counts(scored, slopes, probes, codes, is_read))
        if is_read.any():
            read = probes.take(is_read)
            lost[is_read] = np.fmax(lost[is_read], _shrinkage(scored, read, codes))
    ratios = dispersion_ratios(problem.model.structure, probes, *sandwich)
    if not sampling.clusters:
        kish = 1 / (sampling.meat_weight @ sampling.meat_weight)
        counts[0] = effective_rows(counts, ratios, sampling.counts.sum(), kish)
        # An arm of two rows that happen to agree leaves no trace in AIPW's scores.
        in_arms = np.fmin(counts[0], _units_in_arms(solved, slopes, None))
        counts[0] = np.where(counts[0] > _AMPLE_UNITS, in_arms, counts[0])
    is_low = (ratios > 0) & (ratios < _LOW_DISPERSION) & is_read
    return [*counts, lost, is_low & (is_low.any() and _is_plain_regression(scored))]


def support_of(
    solved: SolvedProblem, estimates: np.ndarray | None = None, names: Sequence[str] = ()
) -> Support:
    """Of the fit's results, or else of some named functions with the slopes `estimates` in θ."""
    problem, positions = solved.problem, np.arange(len(names))
    if estimates is None:
        names, positions = problem.names, results_of(problem.model.structure, problem.nuisances)
    elif len(names) > max(_MOST_FUNCTIONS, len(problem.names)):
        positions = positions[:0]
    if len(positions) * len(problem.sampling.weight) > _NUMBERS_FOR_ADJUSTMENTS:
        positions = positions[~is_adjustment([names[at] for at in positions.tolist()])]
    slopes = (np.eye(len(names)) if estimates is None else estimates)[positions]
    own = tuple(names[at] for at in positions.tolist())
    with np.errstate(all="ignore"):
        return Support(own, positions, *_support(solved, own, slopes))


@lru_cache(maxsize=256)
def results_of(structure: Structure, nuisances: frozenset[int] = frozenset()) -> np.ndarray:
    """The positions of the parameters that are estimated, but for those of working models.

    A working model is one that a later equation reads along with the data.
    """
    is_result = np.ones(structure.size, dtype=bool)
    is_result[sorted(nuisances | structure.fixed)] = False
    for block in structure.blocks[:-1]:
        if not block.depth and is_result[block.positions].any():
            readers = reads_data(structure)
            readers[block.positions] = False
            is_result[block.positions] &= ~structure.reads()[readers][:, block.positions].any()
    return np.flatnonzero(is_result)
