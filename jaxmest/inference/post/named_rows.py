"""Find the rows of a result by name: by their terms, and from inside a function of θ."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxmest.engine.numerics.layout import Layout
from jaxmest.errors import DataError, suggestion


def _factors(name: str) -> list[str]:
    """A column's factors without their levels: "a" and "C(g)" for "a:C(g)[T.2]"."""
    factors, depth, at = [""], 0, 0
    while at < len(name):
        letter = name[at]
        depth += (letter == "(") - (letter == ")")
        if depth or letter not in "[:":
            factors[-1] += letter
        elif letter == ":":
            factors.append("")
        else:  # a level may hold brackets of its own, as "(20, 30]" does
            at = name.find("]:", at) if "]:" in name[at:] else len(name)
        at += 1
    return factors


def _terms(name: str) -> list[str]:
    """A row's term and, for a model's coefficient such as "outcome[g[T.b]]", "outcome[g]" too."""
    model, _, column = name.partition("[")
    inner = model.isidentifier() and column.endswith("]") and "[" in column
    return [":".join(_factors(name)), *([f"{model}[{_terms(column[:-1])[0]}]"] if inner else [])]


def _spelling(term: str) -> list[str]:
    return sorted(term.replace(" ", "").split(":"))


def chosen_rows(
    chosen: Any, known: Sequence[str], names: Sequence[str], layout: Layout, option: str
) -> list[str]:
    """The rows in `known` that are in `chosen`, or else belong to a key of θ or a term that is."""
    asked = [chosen] if isinstance(chosen, str) else chosen
    if not hasattr(asked, "__iter__") or not (asked := list(asked)):
        raise DataError(f"{option} must name at least one parameter, not {chosen!r}.")
    rows: list[str] = []
    for name in asked:
        under = (names[at] for at in layout.positions((name,)))
        found = [name] if name in known else [x for x in under if x in known]
        if not found and isinstance(name, str):
            found = [x for x in known if _spelling(name) in map(_spelling, _terms(x))]
        if not found:
            hint = suggestion(name, [*known, *(term for x in known for term in _terms(x))])
            raise DataError(f"{option} names {name!r}, which is not in the table. {hint}")
        rows += found
    return list(dict.fromkeys(rows))


class UnknownRowError(DataError, KeyError):
    """A function of θ read a name that is not among the estimates it was given."""

    def __init__(self, name: str, known: Sequence[str] = ()) -> None:
        super().__init__(name, known)
        self.name, self.known = name, known

    def __str__(self) -> str:
        hint = suggestion(self.name, self.known)
        return f"f reads {self.name!r}, which is no row and no key of theta. {hint}"


class _Rows:
    """Stands in for θ, and can be indexed by a row's name too."""

    def __init__(self, theta: Any, flat: jax.Array, names: Sequence[str], logs: int) -> None:
        self._theta, self._flat, self._names, self._logs = theta, flat, names, logs
        self.read_a_name = False

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str) or (isinstance(self._theta, Mapping) and key in self._theta):
            return self._theta[key]
        self.read_a_name = True
        if key not in self._names:
            raise UnknownRowError(key, self._names)
        at = self._names.index(key)
        return self._flat[at] if at < len(self._names) - self._logs else jnp.exp(self._flat[at])

    # Python would otherwise iterate by position, which an array never refuses.
    __iter__ = None


def of_flat(
    f: Callable[[Any], Any], layout: Layout, names: Sequence[str], logs: int = 0
) -> Callable[[jax.Array], Any]:
    """`f` as a function of flat estimates, whose last `logs` are the logarithms of their rows."""

    def function(flat: jax.Array) -> Any:
        theta = layout.unravel(flat)
        if logs:
            return f(_Rows({}, flat, names, logs))
        # Only θ itself can be given to JAX's functions, so it is tried first.
        try:
            return f(theta)
        except (LookupError, TypeError) as error:
            rows = _Rows(theta, flat, names, 0)
            try:
                return f(rows)
            except Exception as later:
                raise (later if rows.read_a_name else error) from None

    return function
