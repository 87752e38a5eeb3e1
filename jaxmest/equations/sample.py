"""Estimating equations that read every row at once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import jax
import jax.numpy as jnp

from jaxmest.arguments import known_options
from jaxmest.equations.base import Equation
from jaxmest.equations.selection import RowValue, Selection
from jaxmest.errors import DataError

SamplePsi = Callable[[Any, Any, jax.Array], Any]

_NO_SELECTION = (
    "where() and weighted() act on each row's term, and an equation of the whole sample has none. "
    'Multiply its weights inside the function, as in weights * data["seen"]. To limit or weight '
    "the whole fit, give mestimate subset= or weights=."
)


@dataclass(frozen=True)
class AllRows:
    """What stands in for `obs`: the data with rows first, and weights that sum to one."""

    data: Any
    weights: jax.Array

    def mean(self, f: Callable[[Any], Any]) -> Any:
        """The weighted mean of `f(obs)`."""
        try:
            # What is the same in every row must be seen to read no data.
            return jax.vmap(f, out_axes=None)(self.data)
        except ValueError:
            values = jax.vmap(f)(self.data)
        return jax.tree.map(lambda x: jnp.tensordot(self.weights, x.astype(float), 1), values)


@dataclass(frozen=True)
class OfSample:
    """A function of θ, the data and the weights, where a ψ of one row would stand."""

    function: SamplePsi

    def __call__(self, theta: Any, rows: Any) -> Any:
        if not isinstance(rows, AllRows):
            raise DataError(
                "An equation of the whole sample has no value for one row. Give it to mestimate "
                "or sandwich, alone or in a stack with equations of one row."
            )
        return self.function(theta, rows.data, rows.weights)

    def where(self, rows: RowValue) -> NoReturn:
        raise DataError(_NO_SELECTION)

    def weighted(self, weight: RowValue) -> NoReturn:
        raise DataError(_NO_SELECTION)

    def selected(self, selection: Selection) -> NoReturn:
        """What an `Equation` that holds this function calls."""
        raise DataError(_NO_SELECTION)


@known_options
def whole_sample(psi: SamplePsi) -> OfSample:
    """Declare an equation Ψ(θ, data, w) whose terms read other rows, as ranks and risk sets do.

    The bread is −∂Ψ/∂θ and row i's score is wᵢ ∂Ψ/∂wᵢ, which is the empirical influence function.
    Weights, counts, clusters, surveys and the bootstrap all act through w, so every sum over rows
    must use it. A row of weight zero may hold a copy of another, so sort inside Ψ and keep no row
    numbers in a column. For many rows, take pairs a slab at a time with `lax.map` or `lax.scan`.

    Rows have no leverage of their own, so "hc2", "hc3", "cr2", "cr3", "fay-graubard" and
    `most_influential` are refused. So are `where` and `weighted`: multiply w inside Ψ instead.
    Nearly collinear columns are refused, not rescued, and a Ψ that is both smooth and stepped in
    a parameter gets no warning.

    Args:
        psi: A JAX function `psi(theta, data, weights)` that returns as many numbers as `theta`
            has. `data` has whole columns where `obs` has one row, and `weights` sum to one. In a
            stack, `theta` is the dict of the parameters up to its own.

    Returns:
        An equation for `mestimate` or `sandwich`, alone or as a member of a stack.

    Example:
        >>> @jm.equations.whole_sample
        ... def area(theta, data, w):  # under the ROC curve
        ...     cases, others = w * data["ill"], w * (1 - data["ill"])
        ...     is_higher = data["score"][:, None] > data["score"]
        ...     return cases @ is_higher @ others / (cases.sum() * others.sum()) - theta
        >>> data = {"score": np.arange(8), "ill": np.array([0, 0, 1, 0, 1, 0, 1, 1])}
        >>> fit = jm.mestimate(area, 0.5, data)
        >>> print(f"{fit.theta:.4f} ± {fit.se:.2f}")
        0.8125 ± 0.15

    References:
        Hampel (1974), Journal of the American Statistical Association.
        https://doi.org/10.1080/01621459.1974.10482962
    """
    if not callable(psi):
        raise DataError(f"whole_sample takes a function psi(theta, data, weights), not {psi!r}.")
    return OfSample(psi)


def reads_whole_sample(psi: Any) -> bool:
    """Whether any part of ψ does."""
    if isinstance(psi, Mapping):
        return any(map(reads_whole_sample, psi.values()))
    return isinstance(psi.function if isinstance(psi, Equation) else psi, OfSample)


def for_whole_sample(psi: Any) -> Any:
    """Any form of ψ, with each equation of one row replaced by its weighted mean."""
    if isinstance(psi, Mapping):
        return {key: for_whole_sample(member) for key, member in psi.items()}
    if isinstance(psi, Equation):
        return replace(psi, function=for_whole_sample(psi.function))
    if isinstance(psi, OfSample) or not callable(psi):
        return psi

    def mean(theta: Any, rows: Any) -> Any:
        if not isinstance(rows, AllRows):  # a later member's start asks row by row
            return psi(theta, rows)
        return rows.mean(lambda obs: psi(theta, obs))

    return mean
