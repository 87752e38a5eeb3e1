"""A narrow design that ψ computes from the columns of its factors, so that it is never stored."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add, mul
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.data.formula.design_columns import Columns, Encoded, Numbers
from jaxmest.engine.backend import AnyArray

# Gives an array's position in the table.
Place = Callable[[np.ndarray], int]


class FactorColumn(NamedTuple):
    """One column of a factor: an array of the table, or else `by_level` at that array's code."""

    place: int
    by_level: tuple[float, ...] | None = None

    def value(self, row: Sequence[AnyArray]) -> AnyArray:
        if self.by_level is None:
            return row[self.place]
        return jnp.asarray(self.by_level)[row[self.place].astype(np.int32)]


# The empty product is the constant one.
Product = tuple[FactorColumn, ...]


class Recipe(NamedTuple):
    """For each entry of a design row, the products that it is a weighted sum of.

    Their weights follow each other from `first` on, in a vector that all the recipes share.
    """

    entries: tuple[tuple[Product, ...], ...]
    first: int

    @property
    def products(self) -> list[Product]:
        """The distinct products, other than the constant."""
        return list(dict.fromkeys(x for entry in self.entries for x in entry if x))

    def row(self, row: Sequence[AnyArray], weights: Sequence[jax.Array]) -> jax.Array | None:
        """The design row, or None if the arrays that it needs are not at hand."""
        products, remaining = self.products, iter(weights[self.first :])
        if any(row[column.place] is None for product in products for column in product):
            return None
        values = {
            product: reduce(mul, [column.value(row) for column in product]) for product in products
        }
        shape = jnp.shape(values[products[0]])
        # XLA fuses these sums into the loop over rows, where a small matrix product is far slower.
        sums = (
            [next(remaining) * values[x] if x else next(remaining) for x in entry]
            for entry in self.entries
        )
        entries = (reduce(add, terms) if terms else 0.0 for terms in sums)
        return jnp.stack([jnp.broadcast_to(entry, shape) for entry in entries], axis=-1)


def _columns_of_factor(factor: Encoded, place: Place) -> list[FactorColumn | float]:
    """A factor's columns. One that is the same in every row, as under an arm, is that number."""
    if isinstance(factor, Numbers):
        return [FactorColumn(place(x)) if x.strides[0] else float(x[0]) for x in factor.vectors]
    if not factor.codes.strides[0]:
        return factor.table[:, factor.codes[0]].tolist()
    return [FactorColumn(place(factor.codes), tuple(row)) for row in factor.table.tolist()]


def recipe_of(
    columns: Columns, transform: np.ndarray, place: Place, first: int = 0
) -> tuple[Recipe, list[float]]:
    """How to compute a row of the design times `transform`, and the weights for it."""
    by_factor = {key: _columns_of_factor(factor, place) for key, factor in columns.factors.items()}
    each_column = (
        (scale, *chosen)
        for scale, keys in columns.parts
        for chosen in itertools.product(*(by_factor[key] for key in reversed(keys)))
    )
    # Design columns that are multiples of one product share its row of the transform.
    rows: dict[Product, np.ndarray] = {}
    for own, row in zip(each_column, transform, strict=True):
        product = tuple(x for x in own if isinstance(x, FactorColumn))
        scale = math.prod(x for x in own if not isinstance(x, FactorColumn))
        rows[product] = rows.get(product, 0) + scale * row
    by_entry = np.array(list(rows.values())).T
    entries = tuple(tuple(itertools.compress(rows, weights != 0)) for weights in by_entry)
    return Recipe(entries, first), by_entry[by_entry != 0].tolist()
