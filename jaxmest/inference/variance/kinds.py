"""The table of the kinds of variance, and the one place that decides whether a kind applies.

Most are a choice of scores, the stack's or the efficient ones, and a correction for leverage.
The fit's `Sampling` forms the meat from those. A message that advises a kind takes its name from
`applicable`, so that it is not then refused.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from jaxmest.errors import DataError, OptionError, check_choice, listed
from jaxmest.inference.solve.problem import SolvedProblem
from jaxmest.inference.solve.traits import Traits
from jaxmest.inference.variance import Variance, bias_reduced, corrections, needs
from jaxmest.inference.variance.bootstrap import bootstrap
from jaxmest.inference.variance.needs import CLUSTERS, LEVERAGES, NO_STRATA, ONE_WAY, ROWS, Need
from jaxmest.inference.variance.sandwich import on_design, sandwich, survey
from jaxmest.runtime import using_jax


class Kind(NamedTuple):
    """A variance estimator, what it needs of a fit, and what it allows for.

    Attributes:
        compute: Takes the solved problem, and the user's options as keywords.
        scores: What it is made from: the "stack", the efficient "influence" function, "either" of
            these as the user chooses, or something of its "own".
        ignores_leverage: Whether it is too small for a model with many parameters for its units.
        for_few_clusters: Whether its intervals allow for a small number of clusters.
        is_jackknife: Whether it leaves out each unit in turn, and so needs fewer of them.
    """

    compute: Callable[..., Variance]
    needs: tuple[Need, ...]
    scores: str = "either"
    ignores_leverage: bool = False
    for_few_clusters: bool = False
    is_jackknife: bool = False


Kinds = Mapping[str, Kind]
_BY_ROW, _BY_CLUSTER = (NO_STRATA, ROWS, LEVERAGES), (NO_STRATA, CLUSTERS, LEVERAGES)
_BIAS_REDUCED = (NO_STRATA, LEVERAGES, ONE_WAY, needs.NO_COUNTS, needs.ROOM_FOR_LEVERAGES)
KINDS: Kinds = {
    "sandwich": Kind(sandwich, (NO_STRATA,), "stack", ignores_leverage=True),
    "hc1": Kind(corrections.hc1, (NO_STRATA, ROWS, needs.MORE_ROWS_THAN_PARAMETERS)),
    "hc2": Kind(corrections.hc2, _BY_ROW),
    "hc3": Kind(corrections.jackknife, _BY_ROW, is_jackknife=True),
    "bell-mccaffrey": Kind(bias_reduced.bell_mccaffrey, _BIAS_REDUCED, for_few_clusters=True),
    "cr1": Kind(corrections.cr1, (NO_STRATA, CLUSTERS), ignores_leverage=True),
    "cr2": Kind(bias_reduced.cr2, (*_BY_CLUSTER, *_BIAS_REDUCED), for_few_clusters=True),
    "cr3": Kind(corrections.jackknife, _BY_CLUSTER, for_few_clusters=True, is_jackknife=True),
    "fay-graubard": Kind(corrections.fay_graubard, _BY_CLUSTER, for_few_clusters=True),
    "newey-west": Kind(corrections.newey_west, (NO_STRATA, needs.SERIES), ignores_leverage=True),
    "survey": Kind(survey, (ONE_WAY,), ignores_leverage=True, for_few_clusters=True),
    "influence": Kind(sandwich, (), "influence", ignores_leverage=True),
    "bootstrap": Kind(bootstrap, (ONE_WAY, needs.NO_AVERAGED_STRATA), "stack"),
}
_NEEDS_OF_SCORES = {
    "stack": (needs.NOT_DRTMLE, needs.WHOLE_STACK),
    "influence": (needs.INFLUENCE_FUNCTION,),
}


def _scores(kind: Kind, fit: Traits, chosen: str | None = None) -> str:
    if kind.scores != "either":
        return kind.scores
    return chosen or ("influence" if fit.is_learned else "stack")


def _unmet(kind: Kind, fit: Traits, scores: str | None = None) -> Need | None:
    of_scores = _NEEDS_OF_SCORES.get(_scores(kind, fit, scores), ())
    return needs.first_unmet((*kind.needs, *of_scores), fit)


def applicable(names: Iterable[str], fit: Traits, kinds: Kinds = KINDS) -> list[str]:
    """Those of the named kinds that a fit can have, in the same order."""
    return [name for name in names if name in kinds and _unmet(kinds[name], fit) is None]


def default_kind(fit: Traits) -> str:
    if fit.has_strata:
        return "survey"
    return "influence" if fit.is_learned else "sandwich"


def variance_of(
    solved: SolvedProblem,
    name: str,
    kinds: Kinds = KINDS,
    /,
    *,
    scores: str | None = None,
    **options: Any,
) -> Variance:
    """The variance of that name, or an error that says why not and what to use instead."""
    check_choice("kind", name, kinds)
    fit, kind = solved.traits, kinds[name]

    def refusal(reason: str, remedy: str, instead: Iterable[str]) -> DataError:
        *others, last = applicable(instead, fit, kinds) or [default_kind(fit)]
        use = f"{remedy}, or use" if remedy else "Use"
        advised = f"{listed(others)} or {last!r}" if others else repr(last)
        return DataError(f"The {name!r} variance {reason}. {use} {advised}.")

    if scores is not None:
        check_choice("scores", scores, ("stack", "influence"))
        if kind.scores != "either":
            takers = listed(x for x in kinds if kinds[x].scores == "either")
            raise DataError(f"scores is an option of {takers}, not of {name!r}.")
    if need := _unmet(kind, fit, scores):
        raise refusal(need.reason.format(fit=fit), need.remedy, need.instead)
    signature = inspect.signature(kind.compute)
    try:
        signature.bind(solved, **options)
    except TypeError as error:
        accepted = listed(list(signature.parameters)[1:]) or "no options"
        raise OptionError(f"The {name!r} variance takes {accepted} ({error}).") from error
    uses_influence = _scores(kind, fit, scores) == "influence"
    try:
        with using_jax():
            variance = kind.compute(solved.efficient if uses_influence else solved, **options)
    except needs.UnmetNeedError as unmet:
        raise refusal(*unmet.args) from None
    notes = variance.notes
    if uses_influence and kind.scores == "either":
        what = "design is applied" if name == "survey" else "correction is"
        notes = (f"The {what} to the influence function's variance.", *notes)
    variance = replace(variance, kind=name, uses_influence=uses_influence, notes=notes)
    return on_design(variance, solved, options.get("lonely"))
