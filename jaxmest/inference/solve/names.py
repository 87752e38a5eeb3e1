"""Flat names for the entries of a parameter pytree."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxmest.engine.numerics.layout import Layout
from jaxmest.errors import DataError, listed, suggestion


def _stem(path: tuple[Any, ...], root: str) -> str:
    steps = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path)
    return steps[1:] if steps.startswith(".") else root + steps


def flat_names(
    layout: Layout,
    labels: Mapping[tuple[Any, ...], Sequence[str]],
    given: Any = None,
    root: str = "theta",
) -> tuple[str, ...]:
    """Names such as "mu", "beta[0]" and "outcome[age]", or those the user gave."""
    names: list[str] = []
    for path, shape in zip(layout.paths, layout.shapes, strict=True):
        stem = _stem(path, root)
        entries = labels.get(path) or [",".join(map(str, at)) for at in np.ndindex(shape)]
        if path in labels and not path:
            names += entries
        else:
            names += [f"{stem}[{x}]" if shape else stem for x in entries]
    if given is None:
        return tuple(names)
    names = [given] if isinstance(given, str) else [str(name) for name in given]
    if len(names) != layout.size:
        raise DataError(f"names has {len(names)} entries, but there are {layout.size} parameters.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"names repeats {listed(repeated)}. Give each parameter its own name.")
    return tuple(names)


def named_positions(layout: Layout, names: Sequence[str], chosen: Any, option: str) -> list[int]:
    """The positions of flat names, or of everything under keys of θ."""
    positions: list[int] = []
    for name in [chosen] if isinstance(chosen, str) else chosen:
        found = [names.index(name)] if name in names else layout.positions((name,))
        if not found:
            raise DataError(
                f"{option} names {name!r}, which is no parameter. {suggestion(name, names)}"
            )
        positions += found
    return list(dict.fromkeys(positions))


def fixed_positions(layout: Layout, names: Sequence[str], fixed: Any) -> set[int]:
    return set() if fixed is None else set(named_positions(layout, names, fixed, "fixed"))
