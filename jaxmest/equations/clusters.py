"""Estimating functions of a whole cluster."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from jaxmest.equations.base import Equation, Psi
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

    def __getitem__(self, name: Any) -> Any:
        raise DataError(
            f"Clusters differ in size, so a cluster has no array {name!r}. Use "
            f"cluster.sum(lambda obs: obs[{name!r}]), cluster.mean, cluster.gls, or "
            f"cluster.first[{name!r}] for a value that its rows share."
        )


@dataclass(frozen=True)
class OfCluster:
    """Marks a ψ whose second argument is a `Cluster`.

    Attributes:
        pilot: An equation of one row that is solved first. Its root is the start of the keys of
            θ that it has, and its failure is the fit's.
    """

    function: Psi
    pilot: Equation | None = None

    def __call__(self, theta: Any, cluster: Any) -> Any:
        if not isinstance(cluster, Cluster):
            raise DataError(
                "This is an equation of a whole cluster, and cannot be given one row. Pass it, "
                "alone or as a member of a stack, to mestimate, mestimate_batch, sandwich, "
                "minimize or gmm with cluster=."
            )
        return self.function(theta, cluster)


@dataclass(frozen=True)
class OfClusteredRow:
    """Marks a ψ of one row that is only meant to be used with `cluster=`."""

    function: Psi

    def __call__(self, theta: Any, obs: Any) -> Any:
        return self.function(theta, obs)


def by_cluster(psi: Callable[[Any, Cluster], Any]) -> Psi:
    """Declare that `psi(theta, cluster)` is a function of a whole cluster, of any size.

    Fit it with `cluster=`, and the unit of the fit is the cluster. `cluster` has `size`, `first`,
    `sum(f)`, `mean(f)` and `gls(...)`, where `f` is a function of one row. In a stack, members
    that are functions of one row are summed within each cluster. See Saul and Hudgens (2020),
    The calculus of M-estimation in R with geex.
    """
    if not callable(psi):
        raise DataError(
            f"by_cluster takes a function psi(theta, cluster), not {type(psi).__name__}. "
            "In a stack, apply it to each member that needs the whole cluster."
        )
    return OfCluster(psi)
