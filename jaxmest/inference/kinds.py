"""The variance kinds that any fit can take, by name."""

from collections.abc import Callable

from jaxmest.inference import corrections, variance
from jaxmest.inference.bootstrap import bootstrap
from jaxmest.inference.variance import Variance

VarianceKind = Callable[..., Variance]

KINDS: dict[str, VarianceKind] = {
    "sandwich": lambda estimate: variance.sandwich(estimate),
    "hc1": corrections.hc1,
    "hc2": corrections.hc2,
    "hc3": corrections.hc3,
    "cr1": corrections.cr1,
    "cr3": corrections.cr3,
    "fay-graubard": corrections.fay_graubard,
    "newey-west": corrections.newey_west,
    "influence": variance.influence,
    "bootstrap": bootstrap,
}
