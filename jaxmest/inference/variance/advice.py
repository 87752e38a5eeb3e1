"""The warnings and notes that a result gets for resting on few rows or clusters."""

from dataclasses import replace

import numpy as np

from jaxmest.data.sampling import Sampling
from jaxmest.engine.whole_sample import is_of_sample
from jaxmest.errors import warn
from jaxmest.inference.problem import SolvedProblem
from jaxmest.inference.variance import Variance
from jaxmest.inference.variance.bias_reduced import kind_for_few_units
from jaxmest.inference.variance.few_units import (
    TOO_FEW,
    TOO_FEW_FOR_THE_JACKKNIFE,
    Doubts,
    Support,
    cautions,
    doubts_of,
)
from jaxmest.inference.variance.freedom import Satterthwaite

# With fewer clusters than this, the other kinds' intervals are too narrow.
_FEW_CLUSTERS, _FOR_FEW_CLUSTERS = 50, ("cr2", "bell-mccaffrey", "cr3", "fay-graubard", "survey")
_BLIND_TO_LEVERAGE = ("sandwich", "influence", "cr1", "survey", "newey-west")


def unit_name(sampling: Sampling) -> str:
    return "cluster" if sampling.clusters else "row"


def _of_few_clusters(solved: SolvedProblem, kind: str) -> list[str]:
    sampling = solved.problem.sampling
    if not sampling.clusters or sampling.strata or kind in _FOR_FEW_CLUSTERS:
        return []
    if (count := min(map(sampling.cluster_count, sampling.clusters))) >= _FEW_CLUSTERS:
        return []
    better = "cr2" if len(sampling.clusters) == 1 else "cr3"
    if is_of_sample(solved.problem.model):
        # These equations have no leverages to correct by.
        better = "cr1"
    if kind == better:
        return [f"With {count} clusters, intervals may still be too narrow."]
    return [f'With {count} clusters, intervals may be too narrow: use the "{better}" variance.']


def judged(support: Support, variance: Variance, sampling: Sampling) -> tuple[Support, Doubts]:
    """What is in doubt under one kind of variance."""
    variances = np.diag(variance.vcov)[support.positions]
    df: float | np.ndarray = variance.df or np.inf
    if isinstance(variance.freedom, Satterthwaite):
        df = np.where(np.isnan(variances), np.inf, 0)
    elif variance.freedom is not None:
        df = variance.freedom.each[support.positions]
    if variance.undetermined is not None:
        support = support._replace(in_bread=np.where(np.isnan(variances), 1, support.in_bread))
    # A variance of zero is either right, as in a census, or has a warning of its own.
    support = support.without(variances == 0)
    if variance.kind not in _BLIND_TO_LEVERAGE:
        support = support._replace(shrinkage=np.zeros(len(variances)))
    too_few = TOO_FEW_FOR_THE_JACKKNIFE if variance.kind in ("hc3", "cr3") else TOO_FEW
    rows = np.inf if sampling.clusters else sampling.counts.sum()
    return support, doubts_of(support, rows, df, too_few)


def advised(
    variance: Variance, support: Support, solved: SolvedProblem, told: np.ndarray | None = None
) -> Variance:
    """Give the warnings that are due, and add them and any milder advice to the notes.

    Args:
        told: Which estimates have had a warning already, for having no variance at all.
    """
    sampling, notes = solved.problem.sampling, _of_few_clusters(solved, variance.kind)
    if variance.undetermined is not None or not support.is_ample.all():
        support, doubts = judged(support, variance, sampling)
        if told is not None:
            doubts = Doubts(*(x & ~told[support.positions] for x in doubts))
        unit, kind = unit_name(sampling), kind_for_few_units(solved)
        if doubts.borderline.any() and not notes:
            remedy = f': use the "{kind}" variance' if kind else ""
            counted = support.counted(doubts.borderline, unit)
            notes = [f"{counted}, so intervals may be too narrow{remedy}."]
        if doubts.one_unit.any() or (told is not None and told.any()):
            notes = []  # no other variance would help
        if doubts.adjustments.any() and not variance.has_cluster_effects:
            names = support.named(doubts.adjustments, most=3)
            notes.append(f"Do not read the standard error of {names}: too few {unit}s inform it.")
        for message in cautions(support, doubts, unit, kind):
            warn(message)
            notes.append(message)
    return replace(variance, notes=tuple(dict.fromkeys((*variance.notes, *notes))))
