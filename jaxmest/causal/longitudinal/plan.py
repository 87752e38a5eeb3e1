"""What a longitudinal analysis asks for: its formulas in the order of time, and any MSM."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.causal.core.sample import Period
from jaxmest.data.formula.formulas import Formula, fit_formula, model_frame, parse
from jaxmest.data.formula.scope import Scope
from jaxmest.data.frames import as_frame
from jaxmest.data.frames.types import Frame, Level
from jaxmest.data.sampling import Sampling, checked_weights
from jaxmest.equations.causal.longitudinal import ESTIMATORS
from jaxmest.equations.causal.regimen_effects import WorkingMSM
from jaxmest.equations.causal.wide_rows import check_same_length, event_columns
from jaxmest.equations.causal.working_models import Bounds
from jaxmest.errors import DataError, IdentificationError, check_choice, listed, warn

Regimen = Sequence[Level] | Callable[[pd.DataFrame], Any]


@dataclass(frozen=True, eq=False)
class CohortOptions:
    """The estimator and its models at each time. `jm.longitudinal` describes the options."""

    estimator: str
    propensity: Sequence[str | None]
    outcome: Sequence[str]
    censoring: Sequence[str | None] | None
    competing: Sequence[str | None] | None
    outcome_link: str
    propensity_bounds: Bounds

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, ESTIMATORS)


@dataclass(frozen=True, eq=False)
class RegimenOptions:
    """The regimens that are compared, and any marginal structural model of their means."""

    regimens: Mapping[Any, Regimen]
    stays_on: bool
    treated: Level | None
    msm: str | None
    summaries: Frame | None
    msm_weights: str | Sequence[float] | Mapping[str, float]
    msm_link: str | None

    def __post_init__(self) -> None:
        if not isinstance(self.stays_on, bool | np.bool_):
            raise DataError(f"stays_on must be True or False, not {self.stays_on!r}.")
        if not isinstance(self.regimens, Mapping) or not self.regimens:
            raise DataError('regimens must be a dict such as {"always": [1, 1], "never": [0, 0]}.')
        is_uniform = isinstance(self.msm_weights, str) and self.msm_weights == "uniform"
        is_default = is_uniform and self.summaries is None and self.msm_link is None
        if self.msm is None and not is_default:
            raise DataError(
                'summaries, msm_weights and msm_link need a formula, as in msm="~ dose".'
            )


def response_of(formula: Formula) -> str:
    if formula.response_name is None:
        raise DataError(
            f"The left side of the {formula.role} formula {formula.text!r} must be a column's name."
        )
    return formula.response_name


@dataclass(frozen=True)
class Plan:
    """For each time point, the models of its treatment, its censoring and the later outcome."""

    propensity: list[Formula | None]
    censoring: list[Formula | None]
    outcome: list[Formula]
    competing: list[str | None]

    @property
    def treatments(self) -> dict[int, str]:
        """The treatment's column at each time that has a decision."""
        return {time: response_of(x) for time, x in enumerate(self.propensity) if x is not None}

    def latest_treatment(self, time: int) -> str | None:
        return next((name for at, name in reversed(self.treatments.items()) if at <= time), None)

    @property
    def responses(self) -> list[str]:
        return [response_of(formula) for formula in self.outcome]

    @property
    def events(self) -> list[str | None]:
        return event_columns(self.responses)

    @property
    def formulas(self) -> list[Formula]:
        """Every formula, in the order of time."""
        times = zip(self.propensity, self.censoring, self.outcome, strict=True)
        return [formula for time in times for formula in time if formula is not None]


def _check_order(plan: Plan) -> None:
    formulas = plan.formulas
    responses = [response_of(formula) for formula in formulas]
    for at, formula in enumerate(formulas):
        name = responses[at]
        sharing = {other.role for other in formulas if other.response_name == name}
        if responses.count(name) > 1 and sharing != {"outcome"}:
            raise DataError(
                f"{name!r} is on the left of more than one formula. Give each time point's "
                "treatment and censoring a column of its own."
            )
        if later := [column for column in formula.covariates if column in responses[at:]]:
            raise DataError(
                f"The {formula.role} formula {formula.text!r} reads {listed(later)}, which is not "
                "known until later. Remove it, or put the lists in the order of time."
            )


def _check_competing(plan: Plan) -> None:
    taken = [response_of(formula) for formula in plan.formulas]
    for time, name in enumerate(plan.competing):
        if name is None:
            continue
        if not isinstance(name, str) or name in taken:
            raise DataError(
                f"competing needs a column's name of its own, or None, for each time point. At "
                f"time {time} it has {name!r}."
            )
        taken.append(name)
        earlier = (x[: time + 1] for x in (plan.propensity, plan.censoring, plan.outcome))
        for formula in (x for formulas in earlier for x in formulas if x is not None):
            if name in formula.covariates:
                raise DataError(
                    f"The {formula.role} formula {formula.text!r} reads {name!r}, which is not "
                    "known until later. Remove it."
                )


def _check_treatment_terms(plan: Plan, estimator: str) -> None:
    for time, formula in enumerate(plan.outcome):
        name = plan.latest_treatment(time)
        if name is not None and name not in formula.covariates:
            problem = f"The treatment {name!r} is missing from the outcome formula {formula.text!r}"
            if estimator == "gcomp":
                raise DataError(f"{problem}. Add it to the right side.")
            warn(f"{problem}, so the estimate is right only if the propensity models are.")


def read_plan(frame: pd.DataFrame, models: CohortOptions, scope: Scope) -> Plan:
    estimator, propensity, outcome = models.estimator, models.propensity, models.outcome
    times = check_same_length({"propensity": propensity})
    if estimator == "ipw" and isinstance(outcome, str):
        outcome = [outcome] * times
    optional = {"censoring": models.censoring, "competing": models.competing}
    given = {name: entries for name, entries in optional.items() if entries is not None}
    check_same_length({"propensity": propensity, "outcome": outcome, **given})
    censoring, competing = (given.get(name, [None] * times) for name in optional)
    if all(text is None for text in propensity):
        raise DataError("propensity needs a treatment's formula at one time at least.")

    def outcome_formula(text: Any) -> Formula:
        if estimator == "ipw" and isinstance(text, str):
            is_column = text in frame.columns or "~" not in text
            name = text if is_column else response_of(parse(text, frame, "outcome", scope=scope))
            text = f"`{name}` ~ 1"
        return parse(text, frame, "outcome", scope=scope)

    plan = Plan(
        [None if x is None else parse(x, frame, "propensity", scope=scope) for x in propensity],
        [None if x is None else parse(x, frame, "censoring", scope=scope) for x in censoring],
        [outcome_formula(text) for text in outcome],
        list(competing),
    )
    _check_order(plan)
    _check_competing(plan)
    if estimator != "ipw":
        _check_treatment_terms(plan, estimator)
    return plan


def _by_regimen(table: Any, regimens: tuple[str, ...], option: str) -> Any:
    """Rows by the regimens' names or, if they have no labels, in the regimens' order."""
    labels = [str(label) for label in table.index]
    if len(set(labels)) == len(labels) and set(regimens) <= set(labels):
        return table.set_axis(labels).loc[list(regimens)]
    if isinstance(table.index, pd.RangeIndex) and len(table) == len(regimens):
        return table.set_axis(list(regimens))
    raise DataError(
        f"{option} needs one row for each regimen, indexed by name or in their order: "
        f"{listed(regimens)}. It has {listed(labels)}."
    )


def _msm_weights(
    given: Any, regimens: tuple[str, ...], periods: Sequence[Period], sampling: Sampling
) -> np.ndarray:
    if not isinstance(given, str):
        series = pd.Series(dict(given) if isinstance(given, Mapping) else given)
        return checked_weights(_by_regimen(series, regimens, "msm_weights"), "msm_weights")
    check_choice("msm_weights", given, ("uniform", "empirical"))
    if given == "uniform":
        return np.ones(len(regimens))
    ended = [x.follows & end for x in periods for end in (x.event, x.competing) if end is not None]
    return np.any([periods[-1].follows, *ended], axis=0) @ sampling.weight


def read_msm(
    given: RegimenOptions, periods: list[Period], y: np.ndarray, sampling: Sampling, scope: Scope
) -> WorkingMSM:
    text, summaries, link = given.msm, given.summaries, given.msm_link
    regimens = tuple(map(str, given.regimens))
    weights = _msm_weights(given.msm_weights, regimens, periods, sampling)
    if link is None:
        link = "logit" if np.isin(y[sampling.weight > 0], (0, 1)).all() else "identity"
    if summaries is None:
        raise DataError(
            "msm needs summaries: a table with a row for each regimen, such as "
            'summaries={"dose": [3, 0]}.'
        )
    table = _by_regimen(as_frame(summaries), regimens, "summaries")
    # The left side can only be the outcome.
    right = "~" + text.rpartition("~")[2] if isinstance(text, str) else text
    formula = parse(right, table, "msm", scope=scope)
    if gaps := [name for name in formula.covariates if table[name].hasnans]:
        raise DataError(f"summaries has missing values in {listed(gaps)}. Fill them in.")
    fitted, design = fit_formula(formula, model_frame(table, [formula]), table.index)
    lengths = np.linalg.norm(design, axis=0)
    if np.linalg.matrix_rank(design[weights > 0] / np.where(lengths, lengths, 1)) < len(lengths):
        raise IdentificationError(
            f"These regimens do not determine the working model's terms {listed(fitted.names)}. "
            "Use fewer terms, or more regimens."
        )
    check_choice("msm_link", link, ("logit", "identity"))
    rows = np.column_stack([weights / weights.mean(), design]).tolist()
    return WorkingMSM(regimens, tuple(fitted.names), tuple(map(tuple, rows)), link)
