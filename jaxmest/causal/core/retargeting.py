"""The bootstrap of the targeting step alone.

See sections 4.2 and 5.2 of Tran, Petersen, Schwab and van der Laan, Robust variance estimation
and inference for causal effect estimation. The initial fits stay as they are, and each draw fits
logit Q(ε) = logit Q + εH at every time, from the last to the first.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.causal.core.sample import Regressions
from jaxmest.engine.programs.replicates import each
from jaxmest.engine.rows import power_of_two
from jaxmest.engine.runtime.devices import compiled
from jaxmest.equations.causal.regimen_effects import in_own_units
from jaxmest.inference.api import solve
from jaxmest.inference.solve.limits import RIDGE
from jaxmest.runtime import using_jax

_MOST_DRAWS, _MOST_NUMBERS = 250, 2**22
_TOGETHER, _FEW_ROWS = 10, 1024


class _Submodel(NamedTuple):
    """expit(offset + covariates @ ε) for some rows."""

    offset: Any
    covariates: Any

    def __call__(self, epsilon: Any) -> jax.Array:
        return jax.nn.sigmoid(self.offset + (self.covariates * epsilon).sum(axis=-1))

    def fit(self, y: jax.Array, weight: jax.Array) -> jax.Array:
        """Solve for ε. A draw with no events often has no root, and then gets the limit."""
        total = weight.sum()

        def psi(epsilon: jax.Array, obs: Any) -> jax.Array:
            y, offset, x = obs
            return (y - jax.nn.sigmoid(x @ epsilon + offset)) * x - RIDGE / total * epsilon

        start = jnp.zeros(self.covariates.shape[1])
        found = solve(psi, start, (y, *self), weights=weight, max_iterations=100)
        return jnp.where(total == 0, 0.0, found)


class _Followers(NamedTuple):
    """The pairs of a row and a regimen that one fluctuation is fitted on."""

    rows: Any
    weight: Any
    own: _Submodel
    later: _Submodel
    known: Any  # the response where it is an outcome; NaN where it is the later Q


@compiled()
def _fluctuate(weights: Any, followers: _Followers, later: Any) -> jax.Array:
    def one(draw: tuple[jax.Array, jax.Array]) -> jax.Array:
        weight, epsilon = draw
        y = jnp.where(jnp.isnan(followers.known), followers.later(epsilon), followers.known)
        return followers.own.fit(y, weight[followers.rows] * followers.weight)

    return each(one, (weights, later), _TOGETHER if len(followers.rows) <= _FEW_ROWS else 1)


@compiled()
def _means(weights: Any, first: _Submodel, epsilon: Any) -> jax.Array:
    return each(lambda draw: first(draw[1]) @ draw[0], (weights, epsilon))


@compiled()
def _project(model: _Submodel, means: Any, weight: Any) -> jax.Array:
    return each(lambda y: model.fit(y, weight), means)


def draws_at_once(rows: int, draws: int) -> int:
    return max(1, min(_MOST_DRAWS, draws, _MOST_NUMBERS // power_of_two(rows)))


def _padded(array: np.ndarray, axis: int, size: int) -> np.ndarray:
    shape = list(array.shape)
    shape[axis] = size - shape[axis]
    return np.concatenate([array, np.zeros(shape, array.dtype)], axis)


class Retargeting:
    """The clever-covariate targeting of fixed initial fits, for any batch of row weights."""

    def __init__(self, fits: Regressions) -> None:
        self._fits, self._size = fits, power_of_two(len(fits.y), 512)
        count, times = len(fits.steps[0].fitted), reversed(range(len(fits.steps)))
        # A working MSM's regimens share a fluctuation. Otherwise each has an intercept of its own.
        design = np.ones((count, 1)) if fits.msm is None else fits.msm.design
        self._design = design / np.abs(design).max(axis=0)  # so that the ridge has no units
        self._weights = np.ones(count) if fits.msm is None else fits.msm.weights
        groups = np.arange(count).reshape((-1, 1) if fits.msm is None else (1, -1))
        self._steps = list(
            zip(*([self._followers(t, x) for x in groups] for t in times), strict=True)
        )
        self._baselines = [self._baseline(regimens) for regimens in groups]

    def _submodel(self, time: int, regimen: np.ndarray, rows: np.ndarray) -> _Submodel:
        step = self._fits.steps[time]
        covariates = self._design[regimen] / step.probability[regimen, rows][..., None]
        return _Submodel(step.initial[regimen, rows], covariates)

    def _followers(self, time: int, regimens: np.ndarray) -> _Followers:
        y, period, last = self._fits.y, self._fits.steps[time].period, len(self._fits.steps) - 1
        member, rows = np.nonzero(period.follows[regimens])
        regimen, known = regimens[member], y if time == last else period.after(y * np.nan)
        own, later = (self._submodel(x, regimen, rows) for x in (time, min(time + 1, last)))
        followers = _Followers(
            rows.astype(np.int32), self._weights[regimen], own, later, known[rows]
        )
        return jax.tree.map(lambda x: _padded(x, 0, power_of_two(len(rows), 128)), followers)

    def _baseline(self, regimens: np.ndarray) -> _Submodel:
        first = self._submodel(0, regimens[:, None], np.arange(len(self._fits.y)))
        return _Submodel(*(_padded(x, 1, self._size) for x in first))

    def effects(self, weights: np.ndarray) -> np.ndarray:
        """For each row of `weights`, the regimens' means or the MSM's coefficients; else NaN."""
        msm, parts = self._fits.msm, []
        with using_jax():
            shares = jax.device_put(_padded(weights, 1, self._size))
            for steps, first in zip(self._steps, self._baselines, strict=True):
                epsilon: Any = np.zeros((len(weights), first.covariates.shape[-1]))
                for followers in steps:
                    epsilon = _fluctuate(shares, followers, epsilon)
                parts.append(_means(shares, first, epsilon))
            means = np.concatenate(parts, axis=1)
            if msm is not None and msm.link == "logit":
                model = _Submodel(np.zeros(len(self._design)), self._design)
                return np.asarray(_project(model, means, msm.weights)) / abs(msm.design).max(axis=0)
        means = in_own_units(means, self._fits.outcome_range)
        if msm is None:
            return means
        weighted = msm.design.T * msm.weights
        return means @ np.linalg.solve(weighted @ msm.design, weighted).T
