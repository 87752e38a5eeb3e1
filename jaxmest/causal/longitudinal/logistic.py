"""One logistic block of a longitudinal stack, solved on its own.

Rows and columns are padded to a few sizes, so every time point shares one compiled program.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmest.engine.devices import compiled
from jaxmest.engine.rows import bucket, power_of_two
from jaxmest.equations.working_models import LIMIT_RIDGE
from jaxmest.inference.api import solve
from jaxmest.runtime import using_jax

_MAX_ITERATIONS = 100
# Each ridge starts from the root of the one before, which reaches limits that a cold start misses.
_RIDGE_PATH = (1e6, 1e4, 1e2, 1.0)


def expit(values: Any) -> np.ndarray:
    from scipy import special  # here, to keep `import jaxmest` quick

    return special.expit(values)


def logit(values: Any) -> np.ndarray:
    from scipy import special

    return special.logit(values)


def root(design: Any, y: Any, weight: Any, offset: Any, ridge: Any, start: Any) -> jax.Array:
    """Solve Σ weight × {y − expit(offset + xβ)}x = ridge × β. It is NaN if there is no root."""
    total = weight.sum()
    penalty = ridge / total

    def psi(beta: jax.Array, obs: Any) -> jax.Array:
        residual = obs["y"] - jax.nn.sigmoid(obs["x"] @ beta + obs["offset"])
        return residual * obs["x"] - penalty * beta

    data = {"x": design, "y": y, "offset": offset}
    found = solve(psi, start, data, weights=weight, max_iterations=_MAX_ITERATIONS)
    return jnp.where(total == 0, 0.0, found)


@compiled()
def _one(*arguments: Any) -> jax.Array:
    return root(*arguments)


@compiled()
def _many(*arguments: Any) -> jax.Array:
    return lax.map(lambda one: root(*one), arguments)


def padded(array: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A float copy in the first corner of zeros."""
    full = np.zeros(shape)
    full[tuple(map(slice, np.shape(array)))] = array
    return full


class Root(NamedTuple):
    """Coefficients, which are NaN if no root was found.

    Attributes:
        drift: Where they are a limit, the direction in which they run off; else None.
    """

    coefficients: np.ndarray
    drift: np.ndarray | None


def fit_logistic(
    design: np.ndarray, y: Any, weight: np.ndarray, offset: Any = 0.0, *, exact: bool = False
) -> Root:
    """Fit a logistic model of a response in [0, 1]. A leading axis holds many data sets.

    Args:
        exact: Use the vanishing ridge only if there is no root without it.
    """
    *batch, n = weight.shape
    width = design.shape[-1]
    rows = power_of_two(n, 64) if batch else bucket(n)
    columns = 1 if width == 1 else power_of_two(width, 8)
    design = padded(np.broadcast_to(design, (*batch, n, width)), (*batch, rows, columns))
    vectors = (np.where(weight > 0, x, 0.0) for x in (y, weight, offset))
    y, weight, offset = (padded(x, (*batch, rows)) for x in vectors)
    zeros = np.zeros((*batch, columns))

    def attempt(matrix: np.ndarray, ridge: float, start: np.ndarray) -> np.ndarray:
        ridges = zeros + np.where(np.arange(columns) < width, ridge, 1.0)
        with using_jax():
            return np.asarray((_many if batch else _one)(matrix, y, weight, offset, ridges, start))

    found = attempt(design, 0.0 if exact else LIMIT_RIDGE, zeros)
    if np.isfinite(found).all():
        return Root(found[..., :width], None)
    path = [zeros]
    for multiple in _RIDGE_PATH:
        start = np.nan_to_num(path[-1])
        axes = _principal_axes(design, width, weight, predict(design, start) + offset)
        rotated = attempt(design @ axes, multiple * LIMIT_RIDGE, predict(axes.mT, start))
        path.append(predict(axes, rotated))
    limit = np.where(np.isfinite(found), found, path[-1])
    return Root(limit[..., :width], (path[-1] - path[-2])[..., :width])


def _principal_axes(design: np.ndarray, width: int, weight: Any, predictor: Any) -> np.ndarray:
    """A rotation that gives each nearly flat direction a coefficient, and a scale, of its own."""
    real = design[..., :width]
    curvature = np.nan_to_num(weight * expit(predictor) * expit(-predictor))
    axes = np.tile(np.eye(design.shape[-1]), (*design.shape[:-2], 1, 1))
    axes[..., :width, :width] = np.linalg.eigh((real.mT * curvature[..., None, :]) @ real)[1]
    return axes


def predict(design: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    return (design @ coefficients[..., None])[..., 0]
