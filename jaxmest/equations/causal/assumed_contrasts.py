"""Differences between subgroups' effects that an outcome model assumes, and does not estimate.

G-computation has only that model. If the treatment's terms cannot tell two subgroups apart, then
the difference in their effects is zero, or follows from the link and the other covariates.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxmest.data.formula.design_columns import Columns
from jaxmest.equations.causal.treatment import Treatment
from jaxmest.equations.cautions import Caution
from jaxmest.errors import listed

# Terms that explain this share of who is in which subgroup stand for it, as age does for age bands.
_EXPLAINED = 0.5
_BY_CHANCE = 1e-4
_ROWS_OF_EACH = 1000


def _tell_apart(first: np.ndarray, second: np.ndarray, is_linear: bool) -> bool:
    """Whether some terms, with rows last, distinguish two subgroups."""
    for own, other in ((first, second), (second, first)):
        # A product with a subgroup's indicator is zero outside it.
        is_product = ~own.any(axis=1) & ((other != 0).mean(axis=1) > _EXPLAINED)
        if (is_product | (own.max(axis=1) < other.min(axis=1))).any():
            return True
    values = np.hstack([first, second])
    values = values[np.ptp(values, axis=1) > 1e-9 * abs(values).max(axis=1)]
    if not len(values):
        return False
    centred = values - values.mean(axis=1, keepdims=True)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True)
    member = np.repeat([1.0, 0.0], [first.shape[1], second.shape[1]])
    member -= member.mean()
    fitted = np.linalg.lstsq(centred.T, member, rcond=1e-9)[0] @ centred
    explained = fitted @ fitted / (member @ member)
    if explained >= _EXPLAINED or not is_linear:
        return bool(explained >= _EXPLAINED)
    from scipy.special import chdtrc

    # No link adds a difference here, so one that the effect's modifiers bring is a real estimate.
    return bool(chdtrc(len(values), len(member) * explained) < _BY_CHANCE)


def _fixed(
    treatment: Treatment,
    design: Callable[[int, np.ndarray], np.ndarray],
    subgroup: np.ndarray,
    is_linear: bool,
) -> list[str]:
    """The contrasts that a model fixes. `design` takes an arm and some rows, and has rows last."""
    groups = [np.flatnonzero(subgroup == at) for at in treatment.populations[1:]]
    groups = [own[:: len(own) // _ROWS_OF_EACH + 1] for own in groups]
    pairs = [pair for pair in treatment.pairs(len(groups)) if all(len(groups[x]) for x in pair)]
    names = [[name for *_, name in treatment.comparisons(at)] for at in range(len(groups))]
    fixed = []
    for at, (first, second, _) in enumerate(treatment.comparisons()):
        changes = [design(first.arm, own) - design(second.arm, own) for own in groups]
        is_changed = np.any([x.any(axis=1) for x in changes], axis=0)
        for later, earlier in pairs:
            if not _tell_apart(changes[later][is_changed], changes[earlier][is_changed], is_linear):
                fixed.append(f"{names[later][at]} - {names[earlier][at]}")
    return fixed


def _message(contrast: str, remedy: str) -> str:
    return (
        f"The outcome model fixes {contrast}: it has no product of the treatment and these "
        "subgroups. Their effects, on every scale, differ only through its link and its other "
        f"terms, so this is no test of interaction. Add the product to {remedy}, or use aipw."
    )


def assumed_contrasts(
    treatment: Treatment,
    designs: Mapping[Any, Columns],
    subgroup: np.ndarray,
    rows: np.ndarray,
    *,
    is_linear: bool,
) -> list[str]:
    """Any warning for an outcome model with these designs by arm, that is fitted to `rows`."""
    counted = np.where(rows, subgroup, -1)
    fixed = _fixed(treatment, lambda arm, own: designs[arm].block(own), counted, is_linear)
    remedy = "the outcome formula, as in a*C(g) for a treatment a and subgroups g"
    return [_message(f"the contrast {listed(fixed, 3)}", remedy)] if fixed else []


def assumed_contrast_caution(
    treatment: Treatment, design: Callable[[Any, int], Any], *, is_linear: bool
) -> Caution:
    """The same for an equation. `design` takes an observation and an arm."""

    def values(theta: Any, obs: Any) -> dict[str, Any]:
        subgroup = sum(at * flag for at, flag in enumerate(treatment.memberships(obs)))
        return {"subgroup": subgroup} | {f"arm {x}": design(obs, x) for x in treatment.arms}

    def applies(rows: Mapping[str, np.ndarray], weight: np.ndarray, counts: np.ndarray) -> bool:
        arms = [rows[f"arm {arm}"] for arm in treatment.arms]
        return bool(_fixed(treatment, lambda at, own: arms[at][own].T, rows["subgroup"], is_linear))

    return Caution(values, applies, _message("a contrast of subgroups", "the outcome's design"))
