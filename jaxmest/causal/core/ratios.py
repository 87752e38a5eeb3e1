"""Ratios of risks or of odds, by the delta method, for one fit or a leading axis of many."""

from collections.abc import Sequence

import numpy as np

from jaxmest.equations.causal.treatment import Ratio

# A risk this near 0 or 1 is the limit of an arm with no events, or only events.
_EDGE = 1e-6


class RatioFunctions:
    """Some ratios' logarithms, as functions of effects whose last axis follows `names`.

    With `allows_one`, a risk of 1 is ordinary, as it is on a curve that has no odds ratios.
    """

    def __init__(
        self, ratios: Sequence[Ratio], names: Sequence[str], *, allows_one: bool = False
    ) -> None:
        self._gap_below_one = -np.inf if allows_one else _EDGE
        self._powers = np.zeros((len(ratios), len(names)))
        for row, ratio in zip(self._powers, ratios, strict=True):
            for name, power in ratio.powers:
                row[names.index(name)] = power
        self._of_odds = np.reshape([ratio.of_odds for ratio in ratios], (-1, 1))

    def values(self, effects: np.ndarray) -> np.ndarray:
        """The effects and then the logarithms, which stay finite at a risk of 0 or 1."""
        risks = effects[..., None, :].clip(_EDGE**2, 1 - self._gap_below_one * _EDGE)
        logs = self._powers * (np.log(risks) - np.log1p(-risks * self._of_odds))
        return np.concatenate([effects, logs.sum(axis=-1)], axis=-1)

    def linearized(self, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `values` and their Jacobian. At a risk of 0 or 1, a ratio is NaN with no slope."""
        values, size = self.values(effects), effects.shape[-1]
        risks = effects[..., None, :].clip(_EDGE, 1 - self._gap_below_one)
        is_undefined = ((self._powers != 0) & (risks != effects[..., None, :])).any(axis=-1)
        jacobian = np.zeros((*values.shape, size))
        jacobian[..., :size, :] = np.eye(size)
        slopes = self._powers * (1 / risks + self._of_odds / (1 - risks * self._of_odds))
        jacobian[..., size:, :] = slopes * ~is_undefined[..., None]
        values[..., size:][is_undefined] = np.nan
        return values, jacobian
