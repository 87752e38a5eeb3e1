"""Pooled logistic regression, from one row a person."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit

from jaxmest.arguments import known_options
from jaxmest.equations.base import Equation
from jaxmest.equations.inputs import (
    NOT_NEGATIVE,
    ZERO_OR_ONE,
    Design,
    DesignLike,
    Variable,
    VariableLike,
    checked_number,
)
from jaxmest.equations.regression.families import LOGISTIC
from jaxmest.equations.regression.starts import average, finite, least_squares
from jaxmest.errors import DataError


def _checked_times(times: Any) -> np.ndarray:
    ends = np.array([checked_number("Each of times", x, NOT_NEGATIVE) for x in np.ravel(times)])
    if not len(ends) or (np.diff(ends) <= 0).any():
        raise DataError("times must be the ends of the intervals, each once, in increasing order.")
    return ends


def _time_matrix(time_design: Any, ends: np.ndarray) -> np.ndarray:
    rows = [time_design(end) for end in ends] if callable(time_design) else time_design
    matrix = np.asarray(rows, dtype=float)
    if matrix.ndim != 2 or len(matrix) != len(ends) or not np.isfinite(matrix).all():
        raise DataError(
            f"time_design must give a row of finite numbers for each of the {len(ends)} times, "
            f"as `lambda t: [1, t]` does. It has shape {matrix.shape}."
        )
    return matrix


@known_options
def pooled_logistic(
    *,
    time: VariableLike,
    event: VariableLike,
    times: Sequence[float],
    design: DesignLike | None = None,
    time_design: Callable[[float], Sequence[float]] | Any = None,
) -> Equation:
    """A logistic model for the hazard in each interval of time: logit hₖ = sₖᵀγ + xᵀβ.

    The data have one row a person. ψ sums the logistic scores of the intervals in which that
    person is at risk, so the sandwich treats the person as the unit. An event counts in the
    interval that holds it. A censored person counts in the intervals that they completed, and
    follow-up ends at the last of `times`.

    Args:
        time: The time of the event or of censoring: a column's name or a function.
        event: 1 for an event, and 0 for a censored time, given likewise.
        times: The ends of the intervals, in increasing order.
        design: The baseline covariates x, as for `glm` but with no intercept.
        time_design: sₖ, as a function of an interval's end, such as `lambda t: [1, t]`, or as a
            matrix with a row for each interval. It holds the intercept. By default each interval
            has its own, and so needs an event.

    Returns:
        An equation whose θ has the key "time", which is γ, and with a design also "beta".

    Example:
        >>> data = {"t": np.array([1, 1, 2, 2, 2, 2]), "died": np.array([1, 0, 1, 1, 0, 0])}
        >>> psi = jm.equations.pooled_logistic(time="t", event="died", times=[1, 2])
        >>> log_odds = jm.mestimate(psi, None, data).theta["time"]
        >>> (1 / (1 + np.exp(-log_odds))).round(2).tolist()  # the hazards: 1 of 6, then 2 of 4
        [0.17, 0.5]

    References:
        Zivich et al. (2025), Estimating equations for survival analysis with pooled logistic
        regression. https://arxiv.org/abs/2504.13291
    """
    ends = _checked_times(times)
    beginnings = np.append(-np.inf, ends[:-1])
    by_time = None if time_design is None else _time_matrix(time_design, ends)
    row = None if design is None else Design(design)
    labels = {} if row is None else row.labels("beta")
    if "Intercept" in labels.get(("beta",), ()):
        raise DataError("The intercept belongs to time_design. Remove the 1 from design.")
    if by_time is None:
        labels["time",] = [f"{end:.15g}" for end in ends]
    exit_time, failed = Variable(time, "time", NOT_NEGATIVE), Variable(event, "event", ZERO_OR_ONE)

    def history(obs: Any) -> tuple[jax.Array, jax.Array]:
        """For each interval, whether the person is at risk, and whether they have the event."""
        t = exit_time(obs)
        events = failed(obs) * ((beginnings < t) & (t <= ends))
        return jnp.where(jnp.isnan(t), jnp.nan, jnp.maximum(events, t >= ends)), events

    def psi(theta: Any, obs: Any) -> dict[str, jax.Array]:
        at_risk, events = history(obs)
        eta = theta["time"] if by_time is None else by_time @ theta["time"]
        if row is not None:
            eta = eta + row(obs) @ theta["beta"]
        residuals = at_risk * LOGISTIC.score(eta, events)
        scores = {"time": residuals if by_time is None else residuals @ by_time}
        return scores if row is None else scores | {"beta": residuals.sum() * row(obs)}

    def start(data: Any, weights: jax.Array) -> dict[str, Any]:
        at_risk, events = (average(x.sum(axis=1), weights) for x in jax.vmap(history)(data))
        level = jnp.full(len(ends), finite(logit(events / at_risk)))
        if by_time is not None:
            level = least_squares(jnp.asarray(by_time), level, jnp.ones(len(ends)))
        return {"time": level} if row is None else {"time": level, "beta": row.zeros(data)}

    return Equation(psi, start, labels, requirements=exit_time.requirements + failed.requirements)
