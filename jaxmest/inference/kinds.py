"""The variance kinds that any fit can take, by name."""

from collections.abc import Callable

from jaxmest.inference import variance
from jaxmest.inference.bootstrap import bootstrap
from jaxmest.inference.variance import Variance

VarianceKind = Callable[..., Variance]

KINDS: dict[str, VarianceKind] = {
    "sandwich": lambda estimate: variance.sandwich(estimate),
    "influence": variance.influence,
    "bootstrap": bootstrap,
}
