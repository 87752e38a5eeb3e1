"""Names of parameters that come from the data's matrices, or from the start."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from jaxmest.engine.numerics.layout import Layout, written_leaves

Labels = Mapping[tuple[Any, ...], Sequence[str]]

_COLUMNS = re.compile(r"<columns of (.*)>")


def columns_of(matrix: str) -> str:
    """Stands for the names of a matrix's columns until the data are known, in any label."""
    return f"<columns of {matrix}>"


class _OrElse(list[str]):
    """An equation's own labels, and those to use if the data do not complete them."""

    otherwise: Sequence[str] = ()


def with_labels_of_start(labels: Labels, theta0: Any) -> Labels:
    """Add the names in the index of each Series. The equation's own come first."""
    merged = dict(labels)
    for path, leaf in zip(Layout.of(theta0).paths, written_leaves(theta0), strict=True):
        names = list(leaf.keys()) if getattr(leaf, "ndim", 0) == 1 and hasattr(leaf, "keys") else []
        if names and all(isinstance(x, str) for x in names) and len(set(names)) == len(names):
            merged[path] = choice = _OrElse(labels.get(path, names))
            choice.otherwise = names
    return merged


def _spelt_out(labels: Sequence[str], matrices: Mapping[str, Sequence[str]]) -> Sequence[str]:
    names = []
    for label in labels:
        if not (found := _COLUMNS.search(str(label))):
            names.append(label)
        elif found[1] in matrices:
            names += [label.replace(found[0], column) for column in matrices[found[1]]]
        else:
            return getattr(labels, "otherwise", ())
    return names


def resolved(labels: Labels, matrices: Mapping[str, Sequence[str]], layout: Layout) -> Labels:
    """The labels with the names of the matrices' columns put in; none where those have no names."""
    sizes = dict(zip(layout.paths, map(math.prod, layout.shapes), strict=True))
    found = {path: _spelt_out(names, matrices) for path, names in labels.items()}
    return {path: names for path, names in found.items() if len(names) == sizes.get(path)}
