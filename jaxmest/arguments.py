"""A call's keywords: the error if they do not fit the signature, and the records that hold them."""

import inspect
import sys
from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from functools import wraps
from typing import Any, TypeVar, cast

from jaxmest.errors import OptionError, listed

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)
Record = TypeVar("Record")
# Takes the function's name, an option that it lacks, and those that it has.
Reason = Callable[[str, str, Collection[str]], str | None]

# Two names that are less alike, such as "entry" and "event", are different words.
_MISSPELT = 0.75


def from_keywords(record: type[Record], keywords: Mapping[str, Any]) -> Record:
    """A record of options from a call that is held as a dict. Its fields are named as keywords."""
    return record(**{x: keywords[x] for x in inspect.signature(record).parameters if x in keywords})


def _functions_with(option: str, like: Callable[..., Any]) -> list[str]:
    """The functions that take an option, in the public module that has `like`."""
    for module in map(sys.modules.get, ("jaxmest", "jaxmest.equations", "jaxmest.plot")):
        public = {name: getattr(module, name) for name in getattr(module, "__all__", ())}
        functions = {name: inspect.unwrap(x) for name, x in public.items() if inspect.isfunction(x)}
        if inspect.unwrap(like) in functions.values():
            return [
                x for x, own in functions.items() if option in inspect.signature(own).parameters
            ]
    return []


def _why_not(function: Callable[..., Any], option: str, known: Collection[str]) -> str:
    close = get_close_matches(option.lower(), known, n=1, cutoff=_MISSPELT)
    guess = f"Did you mean {close[0]!r}?" if close else ""
    if others := _functions_with(option, function):
        return f"That is an option only of {', '.join(others)}. {guess}".rstrip()
    return guess or f"It takes {listed(known, 40) or 'nothing'}."


def _refusal(
    function: Callable[..., Any], error: TypeError, options: Collection[str], reason: Reason | None
) -> OptionError:
    name = function.__qualname__.removesuffix(".__init__")
    parameters = [x for x in inspect.signature(function).parameters.values() if x.name != "self"]
    known = [x.name for x in parameters if x.kind in (x.POSITIONAL_OR_KEYWORD, x.KEYWORD_ONLY)]
    takes_any = any(x.kind is x.VAR_KEYWORD for x in parameters)
    if not takes_any and (unknown := [option for option in options if option not in known]):
        why = (reason and reason(name, unknown[0], known)) or _why_not(function, unknown[0], known)
        return OptionError(f"{name} does not take {unknown[0]!r}. {why}")
    first = [x.name for x in parameters if x.kind <= x.POSITIONAL_OR_KEYWORD]
    named = [x.name for x in parameters if x.kind is x.KEYWORD_ONLY]
    if "missing" in str(error) or not named:
        return OptionError(f"{error}.")
    return OptionError(
        f"{name} takes {listed(first) or 'nothing'} by position, once each, and the rest by name, "
        f"as in {named[0]}=."
    )


def known_options(function: Function, reason: Reason | None = None) -> Function:
    """Answer an unknown or a missing argument with an `OptionError`.

    `reason` may say why the function lacks an option.
    """

    @wraps(function)
    def checked(*arguments: Any, **options: Any) -> Any:
        try:
            return function(*arguments, **options)
        except TypeError as error:
            # With a further frame the function had begun, and the fault lies within it.
            if error.__traceback__ is None or error.__traceback__.tb_next is not None:
                raise
            raise _refusal(function, error, options, reason) from None

    return cast(Function, checked)


def known_options_of_methods(cls: Class) -> Class:
    """`known_options` for each public method that a class defines."""
    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and not name.startswith("_"):
            setattr(cls, name, known_options(method))
    return cls
