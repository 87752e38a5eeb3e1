"""The bootstrap of the targeting step alone.

See sections 4.2 and 5.2 of Tran, Petersen, Schwab and van der Laan, Robust variance estimation
and inference for causal effect estimation. The initial fits stay as they are, and each draw fits
logit Q(ε) = logit Q + εH at every time, from the last to the first.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmest.causal.longitudinal.backward import Course
from jaxmest.causal.longitudinal.logistic import padded, root
from jaxmest.data.sampling import Sampling
from jaxmest.engine.devices import compiled
from jaxmest.engine.rows import power_of_two
from jaxmest.equations.working_models import LIMIT_RIDGE
from jaxmest.runtime import using_jax

_MOST_DRAWS, _MOST_NUMBERS = 250, 2**22


class _Submodel(NamedTuple):
    """expit(offset + covariates @ ε) for some rows."""

    offset: Any
    covariates: Any

    def __call__(self, epsilon: Any) -> jax.Array:
        return jax.nn.sigmoid(self.offset + (self.covariates * epsilon).sum(axis=-1))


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
        offset, covariates = followers.own
        weight = weight[followers.rows] * followers.weight
        return root(covariates, y, weight, offset, LIMIT_RIDGE, jnp.zeros_like(epsilon))

    return lax.map(one, (weights, later))


@compiled()
def _means(weights: Any, first: _Submodel, epsilon: Any) -> jax.Array:
    return lax.map(lambda draw: first(draw[1]) @ draw[0], (weights, epsilon))


def draws_at_once(rows: int) -> int:
    return max(1, min(_MOST_DRAWS, _MOST_NUMBERS // power_of_two(rows, 1)))


def resampled_weights(sampling: Sampling, generator: np.random.Generator, draws: int) -> np.ndarray:
    """Each row's share of each draw. Clusters are drawn whole, and counted rows one by one."""
    weight, frequency = sampling.weight, sampling.frequency
    if frequency is not None and not sampling.clusters:
        present = sampling.counts
        counts = generator.multinomial(int(present.sum()), present / present.sum(), draws)
        weights = counts * (weight / np.maximum(frequency, 1))
    else:
        units = sampling.clusters[0] if sampling.clusters else np.arange(len(weight))
        size, present = units.max() + 1, np.unique(units[weight > 0])
        picks = present[generator.integers(len(present), size=(draws, len(present)))]
        picks += size * np.arange(draws)[:, None]
        counts = np.bincount(picks.ravel(), minlength=draws * size).reshape(draws, size)
        weights = (counts[:, units] if sampling.clusters else counts) * weight
    return weights / weights.sum(axis=1, keepdims=True)


class Retargeting:
    """The clever-covariate targeting of fixed initial fits, for any batch of row weights."""

    def __init__(self, course: Course, initial: Sequence[np.ndarray]) -> None:
        self._course, self._initial = course, initial
        self._size = power_of_two(len(course.y), 512)
        times = range(len(course.periods))
        self._groups = [
            (
                [self._followers(time, regimens, columns) for time in reversed(times)],
                self._baseline(regimens, columns),
            )
            for regimens, columns in course.effects.targeted_together
        ]

    def _submodel(self, time: int, regimen: Any, rows: Any, columns: list[int]) -> _Submodel:
        design = self._course.effects.design[:, columns]
        design = (design / np.abs(design).max(axis=0))[regimen]  # so that the ridge has no units
        covariates = design / self._course.probability[time][regimen, rows][..., None]
        return _Submodel(self._initial[time][regimen, rows], covariates)

    def _followers(self, time: int, regimens: list[int], columns: list[int]) -> _Followers:
        course, period = self._course, self._course.periods[time]
        member, rows = np.nonzero(period.follows[regimens])
        regimen, last = np.array(regimens)[member], len(course.periods) - 1
        known = course.y if time == last else period.after(np.full(len(course.y), np.nan))
        followers = _Followers(
            rows,
            course.effects.weights[regimen],
            self._submodel(time, regimen, rows, columns),
            self._submodel(min(time + 1, last), regimen, rows, columns),
            known[rows],
        )
        size = power_of_two(len(rows), 128)
        followers = jax.tree.map(lambda x: padded(x, (size, *x.shape[1:])), followers)
        return followers._replace(rows=followers.rows.astype(np.int32))

    def _baseline(self, regimens: list[int], columns: list[int]) -> _Submodel:
        rows = np.arange(len(self._course.y))
        first = self._submodel(0, np.array(regimens)[:, None], rows, columns)
        return _Submodel(*(padded(x, (len(x), self._size, *x.shape[2:])) for x in first))

    def means(self, weights: np.ndarray) -> np.ndarray:
        """Each regimen's scaled mean for each row of `weights`; NaN where there was no root."""
        with using_jax():
            shares = jax.device_put(padded(weights, (len(weights), self._size)))
            means = []
            for steps, first in self._groups:
                epsilon: Any = np.zeros((len(weights), first.covariates.shape[-1]))
                for followers in steps:
                    epsilon = _fluctuate(shares, followers, epsilon)
                means.append(_means(shares, first, epsilon))
            return np.concatenate(means, axis=1)
