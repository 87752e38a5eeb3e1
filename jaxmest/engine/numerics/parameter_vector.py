"""A parameter vector kept in pieces, so that one block can change without copying the rest."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmest.engine.backend import AnyArray


class ParameterVector:
    """For each position, the array that holds its value and the place in that array."""

    def __init__(self, places: Sequence[tuple[AnyArray, int]]) -> None:
        self._places = places

    @classmethod
    def of(cls, theta: AnyArray) -> "ParameterVector":
        if isinstance(theta, np.ndarray):
            return _HostParameterVector(theta)
        return cls([(theta, at) for at in range(len(theta))])

    @property
    def dtype(self) -> np.dtype:
        return self._places[0][0].dtype

    def put(self, positions: np.ndarray, values: AnyArray) -> "ParameterVector":
        places = list(self._places)
        for at, position in enumerate(positions):
            places[position] = (values, at)
        return ParameterVector(places)

    def take(self, positions: np.ndarray) -> AnyArray:
        runs: list[list[Any]] = []  # each is an array, and the start and stop of a slice of it
        for position in positions.ravel():
            array, at = self._places[position]
            if runs and runs[-1][0] is array and runs[-1][2] == at:
                runs[-1][2] += 1
            else:
                runs.append([array, at, at + 1])
        pieces = [x if (a, b) == (0, len(x)) else lax.slice(x, (a,), (b,)) for x, a, b in runs]
        if not pieces:
            return jnp.zeros(positions.shape, self.dtype)
        return lax.concatenate(pieces, 0).reshape(positions.shape)

    def vector(self) -> AnyArray:
        return self.take(np.arange(len(self._places)))


class _HostParameterVector(ParameterVector):
    """On the host a copy costs less than the pieces."""

    def __init__(self, theta: np.ndarray) -> None:
        self._theta = theta

    @property
    def dtype(self) -> np.dtype:
        return self._theta.dtype

    def put(self, positions: np.ndarray, values: AnyArray) -> ParameterVector:
        theta = self._theta.copy()
        theta[positions] = values
        return _HostParameterVector(theta)

    def take(self, positions: np.ndarray) -> AnyArray:
        return np.asarray(self._theta[positions])

    def vector(self) -> AnyArray:
        return self._theta
