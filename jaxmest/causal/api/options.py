"""How the estimators answer an option that they lack."""

import inspect
from collections.abc import Collection
from functools import wraps
from typing import Any, cast

from jaxmest.arguments import Function, known_options

_NO_LEARNING = {"outcome_learner": None, "propensity_learner": None, "folds": None, "repeats": 1}


def _asks_for_no_learning(option: str, value: object) -> bool:
    """Such a value is harmless, so that one dict of options can serve every estimator."""
    # Texts are compared because the value may be an array.
    return option in _NO_LEARNING and repr(value) == repr(_NO_LEARNING[option])


def _why_not(estimator: str, option: str, known: Collection[str]) -> str | None:
    if option in (*_NO_LEARNING, "seed") and "folds" not in known:
        return (
            "Its intervals hold only for parametric models fitted to all rows. "
            "Use aipw, tmle or drtmle."
        )
    if option.startswith("propensity") and estimator == "gcomp":
        return "It has no propensity model."
    if option == "at":
        is_timed = "times" in known
        doses = "Doses have no propensity model. Use gcomp, or reference= for a few levels."
        return "Give the times of the risks as times=." if is_timed else doses
    return None


def estimator_options(function: Function) -> Function:
    """`known_options` for a causal estimator, which says why it lacks another's option."""
    known, checked = inspect.signature(function).parameters, known_options(function, _why_not)

    @wraps(function)
    def estimator(*arguments: Any, **options: Any) -> Any:
        kept = (x for x in options.items() if x[0] in known or not _asks_for_no_learning(*x))
        return checked(*arguments, **dict(kept))

    return cast(Function, estimator)
