"""Damped Newton steps for one block, judged in units of standard errors."""

from typing import NamedTuple

import numpy as np

from jaxmest.engine.backend import AnyArray, backend_of, namespace
from jaxmest.engine.numerics.linalg import invert, invert_diagonal, substitute, times
from jaxmest.engine.rows.sums import Linearize

_SHORTEST_STEP = 1e-12
_REQUIRED_PROGRESS = 1e-3
# Under separation a step leaves 1/e of the residual. Near a root it leaves far less.
_CONVERGING = 0.25
# The relative change in the bread when θ changes by one standard error, in a small study.
_USUAL_CURVATURE = 0.1


class _State(NamedTuple):
    """The last estimate that was accepted, and the full Newton step from it."""

    theta: AnyArray
    step: AnyArray
    scaled_inverse: AnyArray  # maps mean ψ to a step in standard errors
    size: AnyArray  # of the step, in standard errors
    damping: AnyArray  # the share of the step to try next, or zero to stop
    evaluations: AnyArray


def rounding_error(inverse: AnyArray, bread: AnyArray, theta: AnyArray) -> AnyArray:
    """A generous bound on a step's rounding error, used where the standard error is zero."""
    precision = np.finfo(theta.dtype)
    return (
        64 * precision.eps * times(abs(inverse), times(abs(bread), abs(theta)))
        + precision.tiny**0.5
    )


def one_step(linearize: Linearize, start: AnyArray, depth: int) -> AnyArray:
    """The root of affine equations, or `start` if there is none."""
    xp = namespace(start)
    # From zero, a start far from the root cannot cost any digits.
    residual, bread, _ = linearize(xp.zeros_like(start))
    root = substitute(bread, residual, depth) if depth else times(invert(bread), residual)
    return xp.where(xp.isfinite(root), root, start)


def newton(
    linearize: Linearize,
    start: AnyArray,
    max_iterations: int | AnyArray,
    *,
    thorough: bool = False,
    depth: int = 0,
) -> tuple[AnyArray, AnyArray]:
    """Return the last estimate and how often the equations were evaluated.

    A step is kept if the next one, taken with the same Jacobian, would be shorter (the natural
    monotonicity test of Deuflhard's damped Newton method). Whether the estimate is a root is
    for the caller to judge. `thorough` tightens the tolerance, and `depth` is the `Block`'s.
    """
    backend, epsilon = backend_of(start), float(np.finfo(start.dtype).eps)
    xp, choose = backend.xp, backend.choose
    tolerance = epsilon ** (0.75 if thorough else 0.625)

    def advance(state: _State) -> _State:
        trial = state.theta + state.damping * state.step
        residual, bread, noise = linearize(trial)
        inverse = invert_diagonal(bread) if depth == 1 else invert(bread)
        step = times(inverse, residual)
        scale = (
            xp.sqrt(times(inverse**2, noise)) + rounding_error(inverse, bread, trial) / tolerance
        )
        size = xp.sqrt(((step / scale) ** 2).sum())
        remaining = xp.sqrt((times(state.scaled_inverse, residual) ** 2).sum()) / state.size
        accept = xp.isfinite(size + scale.sum()) & (
            remaining <= 1 - _REQUIRED_PROGRESS * state.damping
        )
        # Convergence is quadratic near a root, so a small step after a full one can be the last.
        is_first = state.evaluations == 0
        is_close = (size < tolerance**0.35) & (state.damping == 1) & ~is_first & (not thorough)
        curvature = size / state.size**2
        error = size * choose(is_close, size * curvature, 1)
        # The convergence check takes one more step, so the remaining error matters only through its
        # effect on the bread. With many rows that effect is small, so allow more.
        allowed = tolerance / choose(is_close, xp.clip(curvature / _USUAL_CURVATURE, 0.01, 1), 1)
        # `scale` overstates the standard errors by up to the inflation, so a nearly singular block
        # goes on for as long as it converges.
        overstated = abs(inverse * bread.T).sum(axis=1).max()
        is_rough = (error * overstated > epsilon**0.4) & (remaining < _CONVERGING)
        is_last = accept & (error <= allowed) & ~is_rough
        has_stalled = is_first | (state.size <= tolerance)
        shorter = choose(has_stalled, 0, state.damping * choose(remaining < 10, 0.5, 0.125))
        return _State(
            theta=choose(accept, choose(is_last, trial + step, trial), state.theta),
            step=choose(accept, step, state.step),
            scaled_inverse=choose(accept, inverse / scale[:, None], state.scaled_inverse),
            size=choose(accept, size, state.size),
            damping=choose(is_last, 0, choose(accept, 1, shorter)),
            evaluations=state.evaluations + 1,
        )

    def goes_on(state: _State) -> AnyArray:
        return (state.damping > _SHORTEST_STEP) & (state.evaluations < max_iterations)

    one, zeros = xp.ones((), start.dtype), xp.zeros(start.shape * 2, start.dtype)
    first = _State(start, xp.zeros_like(start), zeros, one, one, np.int32(0))
    last = backend.while_loop(goes_on, advance, first)
    return last.theta, last.evaluations
