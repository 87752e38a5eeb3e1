"""The sandwich at an estimate, and whether that estimate is a root that the data determine."""

from bisect import bisect_left
from collections.abc import Sequence
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jaxmest.engine.backend import AnyArray, namespace, take
from jaxmest.engine.numerics.linalg import covariance, inflation, invert, times
from jaxmest.engine.solve.newton import rounding_error
from jaxmest.engine.structure.resolution import gross_variances, without

# Systems are checked together in classes of similar size. These are the classes' limits.
_LIKE_SIZES = (4, 24, 48, 96)
# The rounding of the meat's sums, in units of the last place.
_MEAT_ROUNDING = 512


class Status(IntEnum):
    """The verdict on a parameter. A fit has the verdict of its first failed block."""

    CONVERGED = 0
    NO_ROOT = 1
    SINGULAR = 2
    NOT_FINITE = 3


class System(NamedTuple):
    """Equations at an estimate, sorted by `block`, so that the bread is block lower triangular."""

    theta: AnyArray
    residual: AnyArray
    bread: AnyArray
    meat: AnyArray
    block: AnyArray


class Verdict(NamedTuple):
    """The sandwich and each parameter's status.

    Attributes:
        floor: For each parameter, the largest variance that may be only rounding. One that is no
            larger is zero in `vcov` and `variances`.
        step: The next Newton step, or zero if the fit failed.
    """

    inverse_bread: AnyArray
    vcov: AnyArray
    variances: AnyArray
    floor: AnyArray
    step: AnyArray
    inflation: AnyArray
    statuses: AnyArray
    status: AnyArray


def _finite(array: AnyArray) -> AnyArray:
    # One failed block must not spoil the verdict on the blocks before it.
    xp = namespace(array)
    return xp.where(xp.isfinite(array), array, 0)


def judge(system: System, n: int) -> Verdict:
    """Compute the sandwich. An estimate is a root if the next step is tiny beside its error.

    `n` is about the number of rows, over which their rounding errors average out.
    """
    xp = namespace(system.residual)
    block, identity = system.block, np.eye(len(system.block), dtype=bool)
    own_terms = system.bread + xp.where(identity, system.meat, 0)
    is_finite = xp.isfinite(system.residual + own_terms.sum(axis=1))
    theta, residual, bread, meat = map(_finite, system[:4])
    inverse = invert(bread, stay_finite=True)
    inflations = inflation(xp.where(block[:, None] == block[None], bread, 0), inverse)
    variances, step = (inverse @ meat * inverse).sum(axis=1), times(inverse, residual)

    epsilon = float(np.finfo(bread.dtype).eps)
    gross, rounding = gross_variances(inverse, meat), rounding_error(inverse, bread, theta)
    # If a parameter's influence function cancels to zero, compare its step with the size of the
    # terms that cancel. Under separation those terms grow without bound, in later blocks too, so
    # divide by the variance inflation, which grows as fast.
    deflated = inverse / xp.maximum(inflations[:, None], inflations[None])
    scale = xp.sqrt(xp.maximum(variances, gross_variances(deflated, meat)))
    allowed = epsilon**0.35 * scale + rounding
    statuses = xp.where(xp.abs(step) <= allowed, Status.CONVERGED, Status.NO_ROOT)
    statuses = xp.where(inflations < epsilon**-0.75, statuses, Status.SINGULAR)
    statuses = xp.where(is_finite, statuses, Status.NOT_FINITE)
    # The worst status of the first failed block: rank by block, then by status, in one number.
    precedence = len(Status) * (len(block) - block)
    status = xp.fmod(xp.max(xp.where(statuses > 0, statuses + precedence, 0)), len(Status))
    step = xp.where(status == Status.CONVERGED, step, 0)
    floor = _MEAT_ROUNDING * epsilon * gross + rounding**2 / n
    is_zero = variances <= floor
    vcov, variances = without(covariance(inverse, meat), is_zero), xp.where(is_zero, 0, variances)
    return Verdict(inverse, vcov, variances, floor, step, inflations, statuses, status)


def _stacked(systems: Sequence[System]) -> System:
    """The systems along a new axis, padded with equations that are solved and touch nothing."""
    size = max(len(system.block) for system in systems)

    def stack(arrays: Sequence[jax.Array], is_bread: bool = False) -> jax.Array:
        # One gather from all the arrays end to end compiles faster than padding each.
        padding = np.eye(size) if is_bread else np.zeros((size,) * arrays[0].ndim)
        places, first = np.stack([padding] * len(arrays)).astype(np.int32), 2
        for own, array in zip(places, arrays, strict=True):
            own[tuple(map(slice, array.shape))] = first + np.arange(array.size).reshape(array.shape)
            first += array.size
        zero_and_one = np.arange(2, dtype=arrays[0].dtype)
        return take(lax.concatenate([zero_and_one, *(x.ravel() for x in arrays)], 0), places)

    theta, residual, bread, meat, blocks = zip(*systems, strict=True)
    block = np.stack([np.pad(x, (0, size - len(x)), "edge") for x in blocks])
    return System(stack(theta), stack(residual), stack(bread, is_bread=True), stack(meat), block)


def judge_all(systems: Sequence[System], n: int) -> list[Verdict]:
    """Judge systems of like size in one loop, whose body is then compiled just once."""
    groups: dict[int, list[int]] = {}
    for at, system in enumerate(systems):
        groups.setdefault(bisect_left(_LIKE_SIZES, len(system.block)), []).append(at)
    verdicts: dict[int, Verdict] = {}
    for group, members in groups.items():
        if len(members) == 1 or group == len(_LIKE_SIZES):
            verdicts |= {at: judge(systems[at], n) for at in members}
            continue
        together = lax.map(partial(judge, n=n), _stacked([systems[at] for at in members]))
        for place, at in enumerate(members):
            own = slice(len(systems[at].block))
            verdicts[at] = Verdict(*(x[(place, *[own] * (x.ndim - 1))] for x in together))
    return [verdicts[at] for at in range(len(systems))]
