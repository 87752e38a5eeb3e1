"""The prebuilt estimating function for a treatment that is given at several times."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.arguments import known_options
from jaxmest.equations.base import Equation, Path, Requirement
from jaxmest.equations.causal.longitudinal import DecisionRow, LongitudinalSpec, Visit, outcome_key
from jaxmest.equations.causal.regimen_effects import RegimenMeans
from jaxmest.equations.inputs import Design, DesignLike, Variable, with_value
from jaxmest.errors import DataError, check_choice, listed

Regimen = Sequence[float] | Callable[[Any], Any]


def check_same_length(lists: Mapping[str, Any]) -> int:
    """The number of time points, which each of these options must have one entry for."""
    for name, entries in lists.items():
        if isinstance(entries, str) or not isinstance(entries, Sequence) or not entries:
            raise DataError(f"{name} must be a list with one entry for each time point.")
    if len({len(entries) for entries in lists.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(entries)}" for name, entries in lists.items())
        raise DataError(f"The lists differ in length: {lengths}. Give each one entry a time point.")
    return len(next(iter(lists.values())))


def event_columns(responses: Sequence[str]) -> list[str | None]:
    """For each time, the outcome that may end follow-up before the next time."""
    pairs = zip(responses, [*responses[1:], responses[-1]], strict=True)
    events = [name if name != following else None for name, following in pairs]
    for time, name in enumerate(events):
        if name in responses[time + 1 :]:
            raise DataError(
                f"The outcomes {listed(responses)} are out of order. Name one outcome throughout, "
                "or for survival the event column that follows each time point."
            )
    return events


def _is_binary(value: jax.Array) -> jax.Array:
    return (value == 0) | (value == 1)


@dataclass(frozen=True)
class _Reader:
    """Finds a row's visits in its wide columns, whose later cells may be NaN."""

    propensity: Mapping[str, Design]
    censoring: Sequence[tuple[str, Design] | None]
    outcome: Sequence[Design | None]
    responses: Sequence[str]
    regimens: Mapping[str, Regimen]
    stays_on: bool
    is_binomial: bool

    def _assigned(self, name: str, obs: Any) -> jax.Array:
        rule = self.regimens[name]
        values = jnp.asarray(rule(obs) if callable(rule) else rule, dtype=float)
        if values.shape != (len(self.propensity),):
            raise DataError(
                f"The regimen {name!r} must give {len(self.propensity)} treatments for one "
                f"observation, not shape {values.shape}."
            )
        return values

    def walk(self, obs: Any) -> tuple[list[Visit], jax.Array, jax.Array]:
        """The visits, the last outcome, and whether the row makes sense."""
        assigned = jnp.stack([self._assigned(name, obs) for name in self.regimens])
        under = [obs] * len(self.regimens)  # the row with each regimen's treatments so far
        visits = []
        at_risk, is_valid = jnp.array(True), jnp.array(True)
        was_on, had_event = jnp.array(False), jnp.array(False)
        follows = jnp.ones(len(self.regimens), dtype=bool)

        def binary(name: str, needed: jax.Array) -> jax.Array:
            nonlocal is_valid
            value = Variable(name, "column").raw(obs)
            is_valid &= ~needed | _is_binary(value)
            return needed & (value == 1)

        def row(design: Design, values: Any, needed: jax.Array) -> jax.Array:
            return jnp.where(needed, design(values), 0.0)

        events = event_columns(self.responses)
        for time, (name, design) in enumerate(self.propensity.items()):
            is_on, is_open = binary(name, at_risk), at_risk & ~was_on
            is_valid &= ~at_risk | (_is_binary(assigned[:, time]).all() & (is_on | ~was_on))
            decisions = {
                f"propensity {name}": DecisionRow(row(design, obs, is_open), is_on, is_open)
            }
            was_on, uncensored = is_on & self.stays_on, at_risk
            if (censoring := self.censoring[time]) is not None:
                leaves, leaving = binary(censoring[0], at_risk), row(censoring[1], obs, at_risk)
                decisions[f"censoring {censoring[0]}"] = DecisionRow(leaving, leaves, at_risk)
                uncensored = at_risk & ~leaves
            follows &= uncensored & (assigned[:, time] == is_on)
            under = [with_value(x, name, assigned[at, time]) for at, x in enumerate(under)]
            event = None if (column := events[time]) is None else binary(column, uncensored)
            visit = Visit(decisions, uncensored, follows.astype(float), event)
            if (outcome := self.outcome[time]) is not None:
                rows = [row(outcome, x, at_risk) for x in (obs, *under)]
                visit = visit._replace(design=rows[0], design_under=rows[1:])
            visits.append(visit)
            y = Variable(self.responses[time], "outcome").raw(obs)
            is_valid &= ~had_event | (y != 0)
            if event is not None:
                had_event |= event
            at_risk = uncensored & ~had_event
        is_valid &= ~at_risk | ((y >= 0) & (y <= 1) if self.is_binomial else jnp.isfinite(y))
        return visits, y, is_valid

    def __call__(self, obs: Any) -> tuple[list[Visit], jax.Array]:
        visits, y, is_valid = self.walk(obs)
        # NaN in the first model that is solved stops a fit on a row that makes no sense.
        nan_if_invalid = jnp.where(is_valid, 0.0, jnp.nan)
        first = visits[0].decisions
        spoiled = {key: x._replace(design=x.design + nan_if_invalid) for key, x in first.items()}
        visits[0] = visits[0]._replace(decisions=spoiled)
        if visits[-1].design is not None:
            visits[-1] = visits[-1]._replace(design=visits[-1].design + nan_if_invalid)
        return visits, y

    def zeros(self, model: str, data: Any) -> np.ndarray:
        return self.designs()[model].zeros(data)

    def designs(self) -> dict[str, Design]:
        """Each model's design, by its key."""
        found = {f"propensity {name}": design for name, design in self.propensity.items()}
        found |= {f"censoring {entry[0]}": entry[1] for entry in self.censoring if entry}
        return found | {outcome_key(t): x for t, x in enumerate(self.outcome) if x is not None}


@known_options
def longitudinal(
    *,
    propensity: Mapping[str, DesignLike],
    outcome: Sequence[DesignLike] | None,
    response: str | Sequence[str],
    regimens: Mapping[str, Regimen],
    censoring: Mapping[str, DesignLike | None] | None = None,
    estimator: str = "tmle",
    family: str = "binomial",
    propensity_bounds: tuple[float, float] | None = None,
    stays_on: bool = False,
    outcome_link: str = "logit",
) -> Equation:
    """Longitudinal TMLE and its relatives, as one stack.

    This is the equation behind `jm.longitudinal`, which describes the estimators. It takes design
    rows, given like `glm`'s design, in place of formulas. The data have one row a person, and
    cells after censoring or an event may be NaN.

    Args:
        propensity: For each treatment column, in time order, the design row of its logistic
            model. The treatments are 0 or 1.
        outcome: The design row of each time point's regression. It is also read with the
            treatments set as each regimen says. For "ipw" it may be None.
        response: The outcome's column; for survival, the event column after each time point.
        regimens: For each name, a 0 or 1 for each time point, or a function of `obs` giving them.
        censoring: For each time point's censoring column (1 means censored), its design row, or
            None if nobody is censored then.
        estimator: "tmle", "modified_tmle", "aipw", "ipw" or "gcomp".
        family: "binomial" for an outcome in [0, 1]. A "gaussian" one is scaled by its minimum and
            maximum, which θ holds fixed as "outcome_range".
        propensity_bounds: (low, high), to which the cumulative probability is clipped.
        stays_on: Treatment never stops, so each model is fitted on those who have not started.
        outcome_link: "logit", or "identity" for linear outcome regressions.

    Returns:
        An equation whose θ has the working models, then each regimen's mean under the regimen's
        name, then each difference, as in "always - never".

    Example:
        >>> rng = np.random.default_rng(0)
        >>> a0 = rng.binomial(1, 0.5, 500)
        >>> z = rng.binomial(1, 0.3 + 0.4 * a0)
        >>> a1 = rng.binomial(1, 0.3 + 0.4 * z)
        >>> data = {"a0": a0, "z": z, "a1": a1, "y": rng.binomial(1, 0.2 + 0.25 * z + 0.2 * a1)}
        >>> psi = jm.equations.longitudinal(
        ...     propensity={"a0": [1], "a1": [1, "z"]},
        ...     outcome=[[1, "a0"], [1, "z", "a1"]],
        ...     response="y",
        ...     regimens={"always": [1, 1], "never": [0, 0]},
        ... )
        >>> print(f"{jm.mestimate(psi, None, data).theta['always - never']:.2f}")
        0.34

    References:
        van der Laan and Gruber (2012), International Journal of Biostatistics.
        https://doi.org/10.1515/1557-4679.1370

        Tran, Petersen, Schwab and van der Laan (2018), Robust variance estimation and inference for
        causal effect estimation. https://arxiv.org/abs/1810.03030
    """
    check_choice("family", family, ("binomial", "gaussian"))
    mappings: dict[str, object] = {"propensity": propensity, "regimens": regimens}
    if censoring:
        mappings["censoring"] = censoring
    for name, given in mappings.items():
        if not isinstance(given, Mapping) or not given:
            raise DataError(f"{name} must be a dict, with a name for each of its entries.")
    times = len(propensity)
    responses = [response] * times if isinstance(response, str) else response
    outcomes: Any = [None] * times if estimator == "ipw" else outcome
    leaving = [None if x is None else (name, Design(x)) for name, x in (censoring or {}).items()]
    leaving = leaving or [None] * times
    lists = {"outcome": outcomes, "response": responses, "censoring": leaving}
    check_same_length({"propensity": list(propensity), **lists})
    if family == "gaussian" and any(event_columns(responses)):
        raise DataError('Several response columns are survival, which needs family="binomial".')
    reader = _Reader(
        {name: Design(row) for name, row in propensity.items()},
        leaving,
        [None if estimator == "ipw" else Design(row) for row in outcomes],
        responses,
        regimens,
        bool(stays_on),
        family == "binomial",
    )
    designs = reader.designs()
    spec = LongitudinalSpec(
        reader,
        times,
        tuple(key for key in designs if not key.startswith("outcome")),
        RegimenMeans(tuple(regimens)),
        estimator,
        propensity_bounds,
        family == "gaussian",
        outcome_link,
    )
    equation = spec.equation()
    labels: dict[Path, Sequence[str]] = dict(equation.labels)
    for key, model in spec.regressions.items():
        labels |= designs[model].labels(key)
    makes_sense = Requirement(
        lambda obs: reader.walk(obs)[2],
        "while a row is at risk its treatments, regimens, censoring and events must be 0 or 1 and "
        "its outcome in the family's range; an event cannot revert, nor a treatment that stays on",
    )
    return replace(equation, labels=labels, requirements=(makes_sense,))
