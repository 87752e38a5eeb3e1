"""Coefficients that keep their name in a replicate, and change their meaning.

Without a factor's reference level "a", "g[T.c]" is c − b. Without a redundant column, the columns
that it repeats take over its effect. Neither is then an estimate of what the other replicates give.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from jaxmest.data.design.orthonormal import Orthonormal
from jaxmest.data.formula.design_columns import Key
from jaxmest.data.formula.formulas import FittedFormula
from jaxmest.simulation.study import Coding, Record

# In the combination that gives a redundant column, smaller coefficients are rounding error.
_NO_SHARE = 1e-6


def _names_by_part(fitted: FittedFormula) -> Iterator[tuple[set[Key], list[str]]]:
    first = 0
    for part in fitted.parts:
        width = int(np.prod([len(fitted.factor_names[key]) for key in part.keys]))
        yield set(part.keys), fitted.names[first : first + width]
        first += width


def _of_factors(fitted: FittedFormula) -> Iterator[Coding]:
    states = {factor: state for factor, (_, state) in fitted.spec.encoder_state.items()}
    levels = {factor: x["categories"] for factor, x in states.items() if "categories" in x}
    parts = list(_names_by_part(fitted))
    for factor in (x for x in levels if (x, True) in fitted.factor_names):
        # Its reference lies in each of its terms' margins: in x for g:x, and in the intercept or
        # another factor's full set of indicators for g itself.
        margins = [{x for x, _ in keys} - {factor} for keys, _ in parts if (factor, True) in keys]
        names = []
        for keys, own in parts:
            others = {x for x, _ in keys} - {factor}
            whole = {x for x, is_reduced in keys if x in levels and not is_reduced}
            if any(others - whole <= margin <= others for margin in margins):
                names += own
        labels, columns = tuple(map(str, levels[factor])), set(fitted.factor_names[factor, True])
        unnamed = [x for x in labels if f"{factor}[T.{x}]" not in columns]
        yield Coding(factor, labels, unnamed[0] if len(unnamed) == 1 else None, tuple(names))


def _of_dropped_columns(basis: Orthonormal) -> Iterator[Coding]:
    lengths = np.linalg.norm(np.linalg.inv(basis.transform), axis=0)
    for dropped, shares in zip(basis.dropped, abs(basis.null[basis.kept].T) * lengths, strict=True):
        is_repeated = shares > _NO_SHARE * shares.max(initial=0)
        yield Coding(dropped, (), None, tuple(np.array(basis.names)[is_repeated].tolist()))


def _of_likeliest(names: set[str], designs: Sequence[object]) -> Iterator[Coding]:
    """The codings of the last design that these names could have come from."""

    def likeness(design: FittedFormula) -> float:
        return len(names.intersection(design.names)) / len(names.union(design.names))

    formulas = [x for x in reversed(designs) if isinstance(x, FittedFormula)]
    if formulas and likeness(fitted := max(formulas, key=likeness)):
        yield from _of_factors(fitted)
        after = designs[[x is fitted for x in designs].index(True) + 1 :]
        if after and isinstance(after[0], Orthonormal):
            yield from _of_dropped_columns(after[0])


def with_codings(record: Record, designs: Sequence[object]) -> Record:
    """Fits with the codings of the designs that their names came from, if from any of these."""
    columns = {name for x in designs if isinstance(x, FittedFormula) for name in x.names}
    members: dict[str, set[str]] = defaultdict(set)
    for name in record.names:
        # A stack's member has names such as "beta[g[T.c]]".
        member, _, inner = name.partition("[")
        if name in columns:
            members[""].add(name)
        elif member and inner.endswith("]") and inner[:-1] in columns:
            members[member].add(inner[:-1])

    def named(member: str, name: str) -> str:
        return f"{member}[{name}]" if member else name

    codings = tuple(
        coding._replace(
            term=named(member, coding.term),
            names=tuple(named(member, x) for x in coding.names if x in names),
        )
        for member, names in members.items()
        for coding in _of_likeliest(names, designs)
    )
    return record._replace(codings=(codings,), coding=np.zeros(len(record.status), np.int32))


def codings_of_failure(designs: Sequence[object]) -> tuple[Coding, ...]:
    """A fit that fails still shows its levels, and may be the only one with a rare reference."""
    last = [x for x in designs if isinstance(x, FittedFormula)][-1:]
    return tuple(x._replace(names=()) for fitted in last for x in _of_factors(fitted))


class Meanings:
    """What one estimator's parameters mean in the fullest of its replicates."""

    def __init__(self, records: Iterable[Record]) -> None:
        self._names: set[str] = set()
        self._compared: dict[str, set[str]] = defaultdict(set)
        for record in records:
            self._names.update(record.names)
            for coding in chain(*record.codings):
                self._compared[coding.term].update(set(coding.levels) - {coding.reference})

    def _difference(self, coding: Coding) -> str | None:
        term, compared = coding.term, self._compared[coding.term]
        if not coding.levels:
            return f"{term!r} is redundant" if term in self._names else None
        if coding.reference is not None:
            return f"{term!r} lacks its reference level" if coding.reference in compared else None
        return f"{term!r} lacks a level" if compared.difference(coding.levels) else None

    def without_unlike(self, record: Record) -> tuple[Record, dict[int, str]]:
        """The results less the estimates that mean something else, and by replicate why."""
        places = {name: at for at, name in enumerate(record.names)}
        is_unlike = np.zeros((len(record.codings), len(places)), dtype=bool)
        causes = {}
        for number, codings in enumerate(record.codings):
            for coding in codings:
                if coding.names and (cause := self._difference(coding)):
                    is_unlike[number, [places[name] for name in coding.names]] = True
                    causes[number] = cause
        plain = record._replace(codings=(), coding=None)
        if not causes or record.coding is None:
            return plain, {}
        lost = is_unlike[record.coding] & (record.status == 0)[:, None]
        reasons = {at: causes[record.coding[at]] for at in np.flatnonzero(lost.any(1)).tolist()}
        numbers: dict[str, Any] = {
            field: np.where(lost.reshape(lost.shape + (1,) * (values.ndim - 2)), np.nan, values)
            for field in ("theta", "se", "se_influence", "intervals")
            if (values := getattr(record, field)) is not None
        }
        return plain._replace(**numbers)._replace(errors={**record.errors, **reasons}), reasons
