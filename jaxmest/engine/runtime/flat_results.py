"""Many small results as one array, which is far cheaper to compile and to fetch."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FlatResults:
    """A pytree's leaves end to end along the last axis of `numbers`."""

    numbers: Any
    treedef: Any = field(metadata={"static": True})
    leaves: tuple[tuple[tuple[int, ...], Any], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "FlatResults":
        leaves, treedef = jax.tree.flatten(jax.tree.map(jnp.asarray, tree))
        numbers = jnp.concatenate([leaf.ravel().astype(float) for leaf in leaves])
        return cls(numbers, treedef, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    @classmethod
    def of_replicates(cls, table: np.ndarray) -> "FlatResults":
        """Results that are one vector for each replicate already."""
        return cls(table, jax.tree.structure(table), ((table.shape[1:], table.dtype),))

    def unpack(self) -> Any:
        """The pytree on the host, with replicates first."""
        ends = np.cumsum([math.prod(shape) for shape, _ in self.leaves])
        parts = np.split(np.asarray(self.numbers), ends[:-1], axis=1)
        return self.treedef.unflatten(
            part.reshape(len(part), *shape).astype(dtype, copy=False)
            for part, (shape, dtype) in zip(parts, self.leaves, strict=True)
        )
