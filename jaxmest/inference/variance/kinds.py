"""Every kind of variance, by name.

Most are a choice of scores, the stack's or the efficient ones, and a correction for leverage.
The fit's `Sampling` forms the meat from those.
"""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from jaxmest.errors import DataError, OptionError, check_choice, listed
from jaxmest.inference.problem import SolvedProblem
from jaxmest.inference.variance import Variance, corrections
from jaxmest.inference.variance.bias_reduced import bell_mccaffrey, cr2
from jaxmest.inference.variance.bootstrap import bootstrap
from jaxmest.inference.variance.sandwich import on_design, sandwich, survey
from jaxmest.runtime import using_jax

VarianceKind = Callable[..., Variance]
Kind = TypeVar("Kind", bound=VarianceKind)

_CORRECTIONS: dict[str, VarianceKind] = {
    "hc1": corrections.hc1,
    "hc2": corrections.hc2,
    "hc3": corrections.hc3,
    "bell-mccaffrey": bell_mccaffrey,
    "cr1": corrections.cr1,
    "cr2": cr2,
    "cr3": corrections.cr3,
    "fay-graubard": corrections.fay_graubard,
    "newey-west": corrections.newey_west,
    "survey": survey,
}
KINDS: dict[str, VarianceKind] = {
    "sandwich": sandwich,
    **_CORRECTIONS,
    "influence": sandwich,
    "bootstrap": bootstrap,
}
# These take their meat or their draws from the design.
_FOR_SURVEYS = ("survey", "influence", "bootstrap", "targeting-bootstrap")


def register(kind: str) -> Callable[[Kind], Kind]:
    """Add a kind that needs more of a fit than this layer knows."""

    def add(function: Kind) -> Kind:
        KINDS[kind] = function
        return function

    return add


def _uses_influence(solved: SolvedProblem, kind: str, scores: str | None) -> bool:
    if scores is not None:
        check_choice("scores", scores, ("stack", "influence"))
        if kind not in _CORRECTIONS:
            raise DataError(f"scores is an option of {listed(_CORRECTIONS)}, not of {kind!r}.")
    if solved.holds_every_model:
        return "influence" in (kind, scores)
    if kind in ("sandwich", "bootstrap") or scores == "stack":
        raise DataError(solved.refusal(kind))
    return kind == "influence" or kind in _CORRECTIONS


def default_kind(solved: SolvedProblem) -> str:
    if solved.problem.sampling.strata:
        return "survey"
    return "sandwich" if solved.holds_every_model else "influence"


def variance_of(
    solved: SolvedProblem, kind: str, *, scores: str | None = None, **options: Any
) -> Variance:
    check_choice("kind", kind, KINDS)
    sampling = solved.problem.sampling
    if sampling.strata and kind not in _FOR_SURVEYS:
        raise DataError(
            f"The {kind!r} variance knows nothing of strata or finite populations, so it would "
            "ignore this survey's design. Use 'survey' or 'bootstrap', or fit without strata= and "
            "fpc=, with cluster labels that differ between strata."
        )
    uses_influence, function = _uses_influence(solved, kind, scores), KINDS[kind]
    signature = inspect.signature(function)
    try:
        signature.bind(solved, **options)
    except TypeError as error:
        accepted = listed(list(signature.parameters)[1:]) or "no options"
        raise OptionError(f"The {kind!r} variance takes {accepted} ({error}).") from error
    with using_jax():
        variance = function(solved.efficient if uses_influence else solved, **options)
    if uses_influence:
        notes = variance.notes
        if kind != "influence":
            what = "design is applied" if kind == "survey" else "correction is"
            notes = (f"The {what} to the influence function's variance.", *notes)
        variance = replace(variance, kind=kind, uses_influence=True, notes=notes)
    return on_design(variance, solved, options.get("lonely"))
