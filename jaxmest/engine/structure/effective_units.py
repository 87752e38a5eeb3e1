"""How many units each estimate rests on, for any ψ. These functions take NumPy or JAX arrays.

A sandwich estimates a variance from the units' scores. A unit with high leverage shrinks its own
score towards zero, so the scores cannot show that the units are too few. The bread can:
differentiate ψ in the direction in which θ varies with the estimate's error, and take each unit's
share of that derivative. For least squares those shares are the partial leverages.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmest.engine.backend import AnyArray, namespace
from jaxmest.engine.runtime import kernel
from jaxmest.engine.structure.model import Structure
from jaxmest.engine.structure.resolution import reads_data

_SMALL_STUDY, _UNITS_FOR_EACH_PARAMETER, _DRAWS = 30, 6, 4
_MANY_SCORES = 60


class Probes(NamedTuple):
    """A row for each estimate: its loadings on ψ, and a direction of θ that raises it by one."""

    loadings: AnyArray
    directions: AnyArray

    def take(self, chosen: np.ndarray) -> "Probes":
        return Probes(self.loadings[chosen], self.directions[chosen])

    def variances(self, meat: AnyArray) -> AnyArray:
        """The estimates' variances under a meat."""
        return (self.loadings @ meat * self.loadings).sum(axis=1)


class UnitSums(NamedTuple):
    """For each estimate, sums over the units of their shares of its bread, and of their scores.

    Attributes:
        heaviest: With clusters, the number of the one whose share is largest.
    """

    shares: AnyArray
    squared_shares: AnyArray
    fourth_powers: AnyArray
    absolute_scores: AnyArray
    squared_scores: AnyArray
    heaviest: AnyArray = None

    @classmethod
    def of_rows(
        cls, shares: AnyArray, scores: AnyArray, weight: AnyArray, meat_weight: AnyArray
    ) -> "UnitSums":
        """From arrays of estimates by rows. A row that is counted stands for so many units."""
        if weight is meat_weight or (
            isinstance(weight, np.ndarray) and (weight == meat_weight).all()
        ):
            return cls._of(shares, scores, shares, scores)
        part = namespace(weight).where(weight == 0, 1, (meat_weight / weight) ** 2)
        sums = cls._of(shares, scores, shares * part, scores * part)
        return sums._replace(fourth_powers=(shares**4 * part**3).sum(axis=1))

    @classmethod
    def of_clusters(cls, shares: AnyArray, scores: AnyArray) -> "UnitSums":
        return cls._of(shares, scores, shares, scores)._replace(heaviest=shares.argmax(axis=1))

    @classmethod
    def _of(
        cls, shares: AnyArray, scores: AnyArray, unit_shares: AnyArray, unit_scores: AnyArray
    ) -> "UnitSums":
        squares = shares * unit_shares
        if kernel.is_tracing():
            parts = shares, squares, squares * squares, abs(scores), scores * unit_scores
            return cls(*kernel.sums_in_one_pass([x[0] for x in parts])[:, None])
        totals = shares.sum(axis=1), squares.sum(axis=1), _inner(squares, squares)
        return cls(*totals, abs(scores).sum(axis=1), _inner(scores, unit_scores))

    @property
    def of_squares(self) -> AnyArray:
        """The effective number of units in the squared shares. It is near 1 if one dominates."""
        return _ratio(self.squared_shares**2, self.fourth_powers)

    @property
    def counts(self) -> AnyArray:
        """How many equal units would give each estimate's bread, and how many its meat.

        The first is k for the mean of k rows. The second is about 4k for a risk with k events.
        """
        xp = namespace(self.shares)
        # With shares of both signs, as under a weak instrument, the usual count is small however
        # many units there are, so take the larger of the two counts.
        in_bread = xp.maximum(_ratio(self.shares**2, self.squared_shares), self.of_squares)
        return xp.stack([in_bread, _ratio(self.absolute_scores**2, self.squared_scores)])


def _inner(left: AnyArray, right: AnyArray) -> AnyArray:
    if isinstance(left, np.ndarray):
        return np.einsum("ku,ku->k", left, right)
    return (left * right).sum(axis=1)


def _ratio(top: AnyArray, bottom: AnyArray) -> AnyArray:
    """Infinite where there is nothing to count, as for an estimate that reads no data."""
    return namespace(top).where(bottom > 0, top / bottom, np.inf)


def _working_meat(
    structure: Structure, bread: AnyArray, inverse: AnyArray, meat: AnyArray
) -> AnyArray:
    """The rows' meat, plus what each model's would be with a constant dispersion.

    The meat alone is near zero in the directions that few units determine, which are the ones to be
    found.
    """
    models = np.zeros((structure.size, structure.size))
    for block in structure.blocks:
        if not block.depth:
            models[np.ix_(block.positions, block.positions)] = 1
    xp = namespace(meat)
    signs = xp.where(bread.diagonal() < 0, -1.0, 1.0)
    information = signs[:, None] * bread * models
    traces = (inverse * signs * meat * models).sum(axis=1)
    dispersions = abs((models * traces).sum(axis=1)) / np.maximum(models.sum(axis=1), 1)
    return meat + dispersions[:, None] * (information + information.T) / 2


def probes_of(
    structure: Structure, estimates: AnyArray, bread: AnyArray, inverse: AnyArray, meat: AnyArray
) -> Probes:
    """`estimates` has each one's slopes in θ, and `meat` is that of independent rows."""
    is_free = np.isin(np.arange(structure.size), structure.whole.positions)
    loadings = estimates @ inverse * is_free
    covariances = loadings @ _working_meat(structure, bread, inverse, meat)
    variances = (covariances * loadings).sum(axis=1)
    variances = namespace(variances).where(variances == 0, np.inf, variances)
    return Probes(loadings, covariances @ inverse.T / variances[:, None])


def dispersion_ratios(
    structure: Structure, probes: Probes, bread: AnyArray, inverse: AnyArray, meat: AnyArray
) -> AnyArray:
    """Each variance over the part that a constant dispersion in the models would give it."""
    own, both = (
        probes.variances(x) for x in (meat, _working_meat(structure, bread, inverse, meat))
    )
    return _ratio(own, both - own)


def effective_rows(counts: AnyArray, ratios: AnyArray, rows: AnyArray, kish: AnyArray) -> AnyArray:
    """The first of `UnitSums.counts`, amended for independent rows with a Kish size of `kish`.

    A variance goes by the weights' squares, which are more unequal than their shares of the bread.
    The power is the one at which calibration studies with lognormal weights are warned in time.
    """
    xp, (in_bread, in_meat) = namespace(counts), counts
    # Too few rows either dominate the scores or leave them too small. A heavy row that a working
    # model has absorbed does neither.
    is_sound = (in_meat > xp.maximum(_MANY_SCORES, rows / 8)) & (ratios > 0.5)
    lowered = xp.minimum(in_bread, 2 + (in_bread - 2) * xp.maximum((kish / rows) ** 0.25, 0.5))
    return xp.where(is_sound, xp.maximum(lowered, in_meat), lowered)


def is_crowded(structure: Structure, units: AnyArray) -> AnyArray:
    """Whether there are so many parameters for the units that the scores may be too small."""
    most = _UNITS_FOR_EACH_PARAMETER * reads_data(structure).sum()
    return (units >= _SMALL_STUDY) & (units < most)


def shrinkage(
    probes: Probes, inverse: AnyArray, meat: AnyArray, summed: Callable[[Probes], UnitSums]
) -> AnyArray:
    """The share of each variance that is lost by evaluating the scores at the estimate.

    It is a half for matched pairs with an effect for each pair. A few draws of the error in θ
    give it closely, since it matters only where each draw has many entries.
    """
    xp, (count, size) = namespace(meat), probes.loadings.shape
    scale = xp.where(meat.diagonal() > 0, meat.diagonal(), np.inf) ** -0.5
    root = xp.linalg.cholesky(meat * scale * scale[:, None] + 1e-6 * np.eye(size))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, size))
    errors = signs @ root.T * abs(meat.diagonal()) ** 0.5 @ inverse.T
    drawn = Probes(xp.tile(probes.loadings, (_DRAWS, 1)), xp.repeat(errors, count, axis=0))
    lost = summed(drawn).squared_shares.reshape(_DRAWS, count).mean(axis=0)
    variances = probes.variances(meat)
    return xp.where(variances > 0, lost / variances, 0)
