"""The warnings and notes that a result gets for resting on few rows or clusters."""

from dataclasses import replace

import numpy as np

from jaxmest.errors import warn
from jaxmest.inference.solve.traits import Traits
from jaxmest.inference.variance import Variance
from jaxmest.inference.variance.few_units import (
    TOO_FEW,
    TOO_FEW_FOR_THE_JACKKNIFE,
    Doubts,
    Support,
    cautions,
    doubts_of,
    kind_for_few_units,
)
from jaxmest.inference.variance.freedom import Satterthwaite
from jaxmest.inference.variance.kinds import Kind, applicable

# With fewer clusters than this, intervals are too narrow unless their kind allows for it.
_FEW_CLUSTERS = 50


def _of_few_clusters(fit: Traits, name: str) -> list[str]:
    if not fit.ways or fit.has_strata or (count := fit.units) >= _FEW_CLUSTERS:
        return []
    better = applicable(("cr2", "cr3", "cr1"), fit)[0]
    if name == better:
        return [f"With {count} clusters, intervals may still be too narrow."]
    return [f'With {count} clusters, intervals may be too narrow: use the "{better}" variance.']


def judged(support: Support, variance: Variance, kind: Kind, fit: Traits) -> tuple[Support, Doubts]:
    """Which estimates rest on too few units for this kind of variance."""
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
    if not kind.ignores_leverage:
        support = support._replace(shrinkage=np.zeros(len(variances)))
    too_few = TOO_FEW_FOR_THE_JACKKNIFE if kind.is_jackknife else TOO_FEW
    rows = np.inf if fit.ways else fit.observations
    return support, doubts_of(support, rows, df, too_few)


def advised(
    variance: Variance, kind: Kind, support: Support, fit: Traits, told: np.ndarray | None = None
) -> Variance:
    """Give the warnings that are due, and add them and any milder advice to the notes.

    Args:
        told: Which estimates have had a warning already, for having no variance at all.
    """
    notes = [] if kind.for_few_clusters else _of_few_clusters(fit, variance.kind)
    if (
        support.has_low_dispersion is not None
        and (is_low := support.has_low_dispersion & support.is_ample).any()
    ):
        notes.append(
            f"The rows that determine {support.named(is_low)} vary far less than the others. If "
            "that is for want of events, intervals are too narrow: use a logistic model."
        )
    if variance.undetermined is not None or not support.is_ample.all():
        support, doubts = judged(support, variance, kind, fit)
        if told is not None:
            doubts = Doubts(*(x & ~told[support.positions] for x in doubts))
        unit, better = fit.unit, kind_for_few_units(fit)
        if doubts.borderline.any() and not notes:
            remedy = f': use the "{better}" variance' if better else ""
            counted = support.counted(doubts.borderline, unit)
            notes = [f"{counted}, so intervals may be too narrow{remedy}."]
        if doubts.one_unit.any() or (told is not None and told.any()):
            notes = []  # no other variance would help
        if doubts.adjustments.any() and not variance.has_cluster_effects:
            names = support.named(doubts.adjustments, most=3)
            notes.append(f"Do not read the standard error of {names}: too few {unit}s inform it.")
        for message in cautions(support, doubts, fit):
            warn(message)
            notes.append(message)
    return replace(variance, notes=tuple(dict.fromkeys((*variance.notes, *notes))))
