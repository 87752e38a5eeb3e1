"""The meat of clustered rows, from NumPy arrays for one fit or JAX arrays in a batch."""

from collections.abc import Callable, Iterable, Sequence

from jaxmest.engine.backend import AnyArray


def signed_groupings(
    clusters: Sequence[AnyArray], renumber: Callable[[AnyArray], AnyArray]
) -> list[tuple[int, AnyArray]]:
    """Each meat's sign and cluster numbers. Two ways are first + second − intersection."""
    groupings = [(1, codes) for codes in clusters]
    if len(clusters) == 2:
        first, second = clusters
        groupings.append((-1, renumber(first * (second.max() + 1) + second)))
    return groupings


def summed_meat(terms: Iterable[tuple[float, Iterable[AnyArray]]]) -> AnyArray:
    """From each grouping's factor, and its units' totals of the scores in any number of slabs."""
    return sum(factor * sum(slab.T @ slab for slab in totals) for factor, totals in terms)
