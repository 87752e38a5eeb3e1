"""Go downhill by L-BFGS, and leave any maximum or saddle on the way."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxmest.engine.programs import objectives
from jaxmest.engine.programs.objectives import Curvature, Objective
from jaxmest.engine.rows import Rows

# How often the search may leave a saddle and go downhill again.
_ROUNDS = 6
# An eigenvalue of the scaled Hessian below this counts as zero.
_FLATTEST = 1e-10
# The relative error of an objective's value.
_ROUNDING = 1e-11


def _is_finite(here: Curvature) -> bool:
    return all(np.isfinite(part).all() for part in here)


def is_no_higher(value: float, other: float) -> bool:
    return bool(value <= other + _ROUNDING * abs(other))


def _principal_axes(hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Curvatures, lowest first, and their directions, after scaling the diagonal to one."""
    diagonal = np.abs(np.diag(hessian))
    scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
    values, vectors = np.linalg.eigh(hessian * scale * scale[:, None])
    return values, scale[:, None] * vectors


def curves_upward(hessian: np.ndarray) -> bool:
    hessian = (hessian + hessian.T) / 2
    return bool(np.isfinite(hessian).all() and _principal_axes(hessian)[0][0] > 0)


@dataclass(frozen=True)
class Descent:
    """An objective on some rows. θ moves only along the columns of `axes`."""

    rows: Rows
    objective: Objective
    axes: np.ndarray
    jit: bool | None = None

    def at(self, theta: np.ndarray) -> Curvature:
        found = objectives.curvature(self.rows, self.objective, theta, self.axes, jit=self.jit)
        return Curvature(*map(np.asarray, found))

    def candidates(self, start: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
        """Points with ever lower objective, until the caller accepts one or none is lower."""
        theta, lowest = start, np.inf
        for _ in range(_ROUNDS):
            theta = self._downhill(theta)
            here = self.at(theta)
            if not _is_finite(here) or not here.value < lowest:
                return
            lowest = float(here.value)
            yield theta, lowest
            theta = self._leave_saddle(theta, here)

    def _downhill(self, theta: np.ndarray) -> np.ndarray:
        here = self.at(theta)
        if not _is_finite(here):
            return theta
        # L-BFGS is not invariant to scale, so rescale until a Newton step has length one and lowers
        # the objective by 0.5.
        values, directions = _principal_axes(here.hessian)
        whitening = directions / np.sqrt(np.maximum(np.abs(values), _FLATTEST))
        step = np.linalg.norm(here.gradient @ whitening)
        if not 1e-150 < step < 1e150:
            return theta
        axes = self.axes @ whitening * step
        found = objectives.descend(self.rows, self.objective, theta, axes, step**2, jit=self.jit)
        return np.asarray(found)

    def _leave_saddle(self, theta: np.ndarray, here: Curvature) -> np.ndarray:
        """The nearest minimum along the direction of most negative curvature, if there is one."""
        values, directions = _principal_axes(here.hessian)
        if values[0] > _FLATTEST:
            return theta
        direction = self.axes @ directions[:, 0]
        direction /= np.abs(direction / np.maximum(np.abs(theta), 1)).max()
        best, lowest = theta, here.value
        for sign in (1, -1):
            previous = here.value
            for length in sign * 4.0 ** np.arange(-20, 21):
                value = self.at(theta + length * direction).value
                if not is_no_higher(value, previous):
                    break
                previous = value
                if not is_no_higher(lowest, value):
                    best, lowest = theta + length * direction, value
        return best
