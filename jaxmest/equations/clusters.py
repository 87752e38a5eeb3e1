"""Estimating functions of a whole cluster."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxmest.arguments import known_options
from jaxmest.equations.base import Equation, Psi, Requirement, _MarkedPsi, _requirements_of
from jaxmest.equations.masking import weighted_value
from jaxmest.equations.selection import Factor, RowValue, Selection
from jaxmest.errors import DataError

OfRow = Callable[[Any], Any]

# A covariance matrix and its derivatives for one such cluster take some hundred megabytes.
_LARGEST_MATRIX = 2_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cluster:
    """The rows of one cluster, which are reached through functions of one row.

    Clusters are padded to a common length with copies of their first row. No method lets the
    padding into its result.

    Attributes:
        size: How many rows the cluster has, as a float.
    """

    _rows: Any
    size: Any
    _length: int = field(metadata={"static": True})

    @property
    def _is_real(self) -> jax.Array:
        return jnp.arange(self._length) < self.size[..., None]

    def _each(self, f: OfRow) -> Any:
        """`f(obs)` with a leading axis of rows, and zero in the padding."""
        if not callable(f):
            raise DataError(
                'A cluster takes a function of one row, as in cluster.sum(lambda obs: obs["y"]).'
            )
        return jax.tree.map(
            lambda x: jnp.where(self._is_real.reshape(-1, *[1] * (x.ndim - 1)), x, 0),
            jax.vmap(f, axis_size=self._length)(self._rows),
        )

    @property
    def first(self) -> Any:
        """`obs` for the cluster's first row, which has the variables that all its rows share."""
        return jax.tree.map(lambda x: x[0], self._rows)

    def sum(self, f: OfRow) -> Any:
        """The sum of `f(obs)` over the rows. `f` may return an array or a pytree."""
        return jax.tree.map(lambda x: x.sum(axis=0), self._each(f))

    def mean(self, f: OfRow) -> Any:
        """The mean of `f(obs)` over the rows."""
        return jax.tree.map(lambda x: x / self.size, self.sum(f))

    def gls(
        self, left: OfRow, right: OfRow, *, variance: OfRow, covariance: Callable[[Any, Any], Any]
    ) -> jax.Array:
        """LᵀV⁻¹R, as in generalized least squares. It is NaN unless V is positive definite.

        Args:
            left: One row of L, a number or a vector, from `obs`.
            right: One row of R, likewise.
            variance: A diagonal entry of V, from `obs`.
            covariance: The entry of V for two different rows, from the `obs` of each.
        """
        if self._length > _LARGEST_MATRIX:
            raise DataError(
                f"cluster.gls inverts a matrix with a row for each of a cluster's rows, and the "
                f"largest cluster has {self._length:,}; the limit is {_LARGEST_MATRIX:,}. Write "
                "the equation with cluster.sum, or use smaller clusters."
            )
        pairs = self._each(lambda one: self._each(lambda other: covariance(one, other)))
        diagonal = self._each(variance)
        if jnp.ndim(diagonal) != 1 or jnp.ndim(pairs) != 2:
            raise DataError("variance and covariance must each return one number.")
        diagonal = jnp.where(self._is_real, diagonal, 1.0)
        matrix = jnp.where(jnp.eye(self._length, dtype=bool), diagonal, pairs)
        lefts, rights = (jnp.asarray(self._each(f), dtype=float) for f in (left, right))
        factor = jax.scipy.linalg.cho_factor(matrix)
        return jnp.tensordot(lefts, jax.scipy.linalg.cho_solve(factor, rights), axes=(0, 0))

    def _among(self, is_kept: jax.Array) -> "Cluster":
        """The cluster of the rows that are kept, of which there may be none."""
        order, size = jnp.argsort(~is_kept, stable=True), is_kept.sum()
        order = jnp.where(jnp.arange(self._length) < size, order, order[0])
        rows = jax.tree.map(lambda x: x[order], self._rows)
        return Cluster(rows, size.astype(self.size.dtype), self._length)

    def __getitem__(self, name: Any) -> Any:
        raise DataError(
            f"Clusters differ in size, so a cluster has no array {name!r}. Use "
            f"cluster.sum(lambda obs: obs[{name!r}]), cluster.mean, cluster.gls, or "
            f"cluster.first[{name!r}] for a value that its rows share."
        )


def _common_weight(weights: jax.Array) -> jax.Array:
    """The weight of the rows that have one, or NaN if they differ."""
    first = weights[jnp.argmax(weights != 0)]
    is_even = ((weights == 0) | (jnp.abs(weights - first) <= 1e-9 * first)).all()
    return jnp.where(is_even, first, jnp.nan)


@dataclass(frozen=True)
class OfCluster(_MarkedPsi):
    """Marks a ψ whose second argument is a `Cluster`.

    Attributes:
        pilot: An equation of one row that is solved first. Its root is the start of the keys of
            θ that it has, and its failure is the fit's.
        selection: The rows that stay in their clusters, and the clusters' weights.
    """

    function: Psi
    pilot: Equation | None = None
    selection: Selection = field(default_factory=Selection)

    def where(self, rows: RowValue) -> "OfCluster":
        """The same equation, with each cluster cut down to some rows. See `Equation.where`."""
        return self.selected(Selection((Factor(rows, is_condition=True),)))

    def weighted(self, weight: RowValue) -> "OfCluster":
        """The same equation, times a weight that each cluster's rows share."""
        return self.selected(Selection((Factor(weight, is_condition=False),)))

    def selected(self, selection: Selection) -> "OfCluster":
        pilot = None if self.pilot is None else self.pilot._selected(selection)
        return replace(self, pilot=pilot, selection=self.selection + selection)

    @property
    def requirements(self) -> tuple[Requirement, ...]:
        if not self.selection.factors:
            return ()
        is_even = Requirement(
            lambda cluster: ~jnp.isnan(_common_weight(cluster._each(self.selection.weight))),
            "an equation of a whole cluster takes one weight a cluster, so the weights must not "
            "differ within it",
        )
        return (*map(in_every_row, _requirements_of(self.selection, Selection())), is_even)

    def __call__(self, theta: Any, cluster: Any) -> Any:
        if not isinstance(cluster, Cluster):
            raise DataError(
                "This is an equation of a whole cluster, and cannot be given one row. Pass it, "
                "alone or as a member of a stack, to mestimate, mestimate_batch, sandwich, "
                "minimize or gmm with cluster=."
            )
        if not self.selection.factors:
            return self.function(theta, cluster)
        weights, reads_theta = cluster._each(self.selection.weight), self.selection.reads_theta
        kept, weight = cluster._among(weights != 0), _common_weight(weights)
        return weighted_value(self.function, theta, kept, weight, reads_theta=reads_theta)


def in_every_row(rule: Requirement) -> Requirement:
    """A requirement of one row, as one of a cluster."""

    def holds(theta: Any, cluster: Cluster) -> jax.Array:
        return cluster.sum(partial(rule._is_met, theta)) == cluster.size

    return rule._replace(holds=holds)


@dataclass(frozen=True)
class OfClusteredRow:
    """Marks a ψ of one row that is only meant to be used with `cluster=`."""

    function: Psi

    @property
    def selection(self) -> Selection:
        return getattr(self.function, "selection", Selection())

    def selected(self, selection: Selection) -> "OfClusteredRow":
        return OfClusteredRow(selection.applied_to(self.function))

    def __call__(self, theta: Any, obs: Any) -> Any:
        return self.function(theta, obs)


@known_options
def by_cluster(psi: Callable[[Any, Cluster], Any]) -> OfCluster:
    """Declare that `psi(theta, cluster)` is a function of a whole cluster. Fit it with `cluster=`.

    A ψ that is a sum over a cluster's rows does not need this: write it for one row. Clusters may
    differ in size, and their rows need not be adjacent. The rows are reached through functions of
    one row:

    - `cluster.size` is their number.
    - `cluster.first` is `obs` for the first, which has the variables that they share.
    - `cluster.sum(f)` and `cluster.mean(f)` are the sum and the mean of `f(obs)`, an array or a
      pytree. Nest two for a sum over pairs; for a product, sum logarithms.
    - `cluster.gls(left, right, variance=, covariance=)` is LᵀV⁻¹R, for clusters of up to 2,000
      rows. `left(obs)` and `right(obs)` are rows of L and R, `variance(obs)` is V's diagonal, and
      `covariance(one, other)` is the rest of V.

    The unit of the fit is the cluster: `fit.n` counts clusters, and `fit.influence()` has a row
    for each, in order of first appearance. `weights` must be the same throughout a cluster,
    except that a zero leaves a row out, and `frequency` repeats a row within its cluster. Every
    cluster is stored at the size of the largest, and a fit is refused if that takes more than
    2,000,000 rows and more than 10 times the data.

    Args:
        psi: A JAX function `psi(theta, cluster)`. In a stack, mark each member that needs the
            cluster; the others are summed over its rows.

    Returns:
        An equation for `mestimate`, `mestimate_batch`, `sandwich`, `minimize` or `gmm`, but not
        for `solve`, `simulate` or two-way clusters. Its `where` takes rows out of their clusters,
        and its `weighted` takes a weight that a cluster's rows share.

    Example:
        >>> @jm.equations.by_cluster
        ... def mean_of_means(mu, cluster):  # each person counts once
        ...     return cluster.mean(lambda obs: obs["y"]) - mu
        >>> data = {"person": [1, 1, 1, 2, 3, 3, 4, 5, 6], "y": [1, 2, 3, 9, 3, 5, 4, 5, 6]}
        >>> print(f"{jm.mestimate(mean_of_means, 0, data, cluster='person').theta:.2f}")
        5.00

    References:
        Saul and Hudgens (2020), Journal of Statistical Software.
        https://doi.org/10.18637/jss.v092.i02
    """
    if not callable(psi):
        raise DataError(
            f"by_cluster takes a function psi(theta, cluster), not {type(psi).__name__}. "
            "In a stack, apply it to each member that needs the whole cluster."
        )
    return OfCluster(psi)
