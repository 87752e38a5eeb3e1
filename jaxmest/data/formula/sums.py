"""The terms of a formula that only adds and crosses, which most do.

formulaic's parser takes longer than a small fit. It still reads everything else, and explains
every mistake.
"""

import re
from collections.abc import Iterable

Product = tuple[str, ...]

_TOKEN = re.compile(r"_t\d+_|\S")
_OPERATORS = "+*:"  # the last binds tightest
_MOST_TERMS, _MOST_BRACKETS = 2_000, 50


class _NotPlainError(Exception):
    pass


def _distinct(terms: Iterable[Product]) -> list[Product]:
    found: dict[frozenset[str], Product] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return list(found.values())


def _read(tokens: list[str], level: int = 0) -> list[Product]:
    """Take from the end of `tokens` the operands that the operator at `level` joins."""
    if level == len(_OPERATORS):
        token = tokens.pop()
        if token.startswith("_t"):
            return [(token,)]
        if token == "(":
            terms = _read(tokens)
            if tokens.pop() == ")":
                return terms
        raise _NotPlainError
    operator, terms = _OPERATORS[level], _read(tokens, level + 1)
    while tokens[-1] == operator:
        tokens.pop()
        right = _read(tokens, level + 1)
        if operator == "+":
            terms += right
            continue
        if len(terms) * len(right) > _MOST_TERMS:
            raise _NotPlainError
        crossed = [tuple(dict.fromkeys(x + y)) for x in terms for y in right]
        terms = _distinct(crossed if operator == ":" else terms + right + crossed)
    return _distinct(terms)


def plain_terms(text: str) -> tuple[list[Product], list[Product]] | None:
    """The terms on the left and on the right of a formula of stand-ins, or None if it is not plain.

    The intercept is left out.
    """
    left, _, right = map(_TOKEN.findall, text.partition("~"))
    if len(left) > 1 or not all(x.startswith("_t") for x in left) or not right:
        return None
    if right.count("(") > _MOST_BRACKETS:
        return None
    tokens = ["", *reversed(right)]  # a stack, in which "" marks the end of the formula
    try:
        terms = [] if right == ["1"] else _read(tokens)
    except _NotPlainError:
        return None
    if (terms and tokens != [""]) or len(terms) > _MOST_TERMS:
        return None
    return [(name,) for name in left], sorted(terms, key=len)
