"""Pytrees of parameters as flat vectors, in the order they were written."""

import math
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmest.engine.backend import AnyArray


def _is_mapping(node: Any) -> bool:
    return isinstance(node, Mapping)


def _convert_mappings(tree: Any, kind: type) -> Any:
    """The tree with every mapping, however deep, as a `kind`."""
    if isinstance(tree, np.ndarray | np.generic):
        return tree

    def convert(node: Any) -> Any:
        if not _is_mapping(node):
            return node
        return kind((key, _convert_mappings(value, kind)) for key, value in node.items())

    return jax.tree.map(convert, tree, is_leaf=_is_mapping)


def _is_number_list(node: Any) -> bool:
    """Whether it is a vector or a matrix written as lists, such as [[1, 0], [0, 1]]."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(isinstance(item, Number) or getattr(item, "ndim", None) == 0 for item in node):
        return True
    return all(type(item) is list and _is_number_list(item) for item in node) and (
        len({len(item) for item in node}) == 1
    )


def as_parameters(tree: Any) -> Any:
    """Make every leaf a float array. A list of numbers is one leaf."""

    def convert(node: Any) -> Any:
        if _is_mapping(node):
            return OrderedDict((key, as_parameters(value)) for key, value in node.items())
        is_traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(node))
        return (jnp if is_traced else np).asarray(node, dtype=jnp.result_type(float))

    return jax.tree.map(convert, tree, is_leaf=lambda x: _is_mapping(x) or _is_number_list(x))


def written_leaves(tree: Any, like: Any = None) -> list[Any]:
    """The leaves in written order, except that a dict with the keys of `like` takes their order."""
    if _is_mapping(tree) and _is_mapping(like) and set(tree) == set(like):
        return [leaf for key in like for leaf in written_leaves(tree[key], like[key])]
    if isinstance(tree, list | tuple) and isinstance(like, list | tuple) and len(tree) == len(like):
        return [leaf for pair in zip(tree, like, strict=True) for leaf in written_leaves(*pair)]
    return jax.tree.leaves(_convert_mappings(tree, OrderedDict))


@dataclass(frozen=True)
class Layout:
    """Where each leaf of a pytree lies in the flat vector."""

    treedef: Any
    paths: tuple[tuple[Any, ...], ...]
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        # JAX sorts a plain dict's keys, and keeps those of an OrderedDict as they are.
        leaves, treedef = jax.tree.flatten_with_path(_convert_mappings(tree, OrderedDict))
        paths = tuple(tuple(map(_plain_key, path)) for path, _ in leaves)
        return cls(treedef, paths, tuple(np.shape(leaf) for _, leaf in leaves))

    @property
    def spans(self) -> list[range]:
        ends = [0, *accumulate(map(math.prod, self.shapes))]
        return list(map(range, ends, ends[1:]))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def positions(self, path: tuple[Any, ...]) -> list[int]:
        """The flat positions of everything under `path`."""
        return [
            position
            for leaf_path, span in zip(self.paths, self.spans, strict=True)
            if leaf_path[: len(path)] == path
            for position in span
        ]

    def unravel(self, flat: AnyArray) -> Any:
        """The pytree for a flat vector. Leading axes of `flat` lead every leaf."""
        leaves = [
            _piece(flat, span).reshape(flat.shape[:-1] + shape)
            for span, shape in zip(self.spans, self.shapes, strict=True)
        ]
        if isinstance(flat, np.ndarray):
            leaves = [leaf[()] for leaf in leaves]
        return _convert_mappings(self.treedef.unflatten(leaves), dict)


def _piece(flat: AnyArray, span: range) -> AnyArray:
    if isinstance(flat, jax.Array):  # indexing takes several times as long to trace
        return lax.slice_in_dim(flat, span.start, span.stop, axis=-1)
    return flat[..., span.start : span.stop]


def _plain_key(key: Any) -> Any:
    """The dict key, index or attribute name in one of JAX's path entries."""
    return next(getattr(key, name) for name in ("key", "idx", "name") if hasattr(key, name))


def concatenate(leaves: list[AnyArray]) -> AnyArray:
    """One flat vector, which stays a NumPy array unless a leaf is a JAX array."""
    module = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
    return module.concatenate([module.ravel(leaf) for leaf in leaves])
