"""The formulas of a longitudinal analysis, checked against the order of time."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxmest.data.formulas import Formula, parse
from jaxmest.equations.longitudinal_effects import check_same_length, event_columns
from jaxmest.errors import DataError, listed, warn


def response_of(formula: Formula) -> str:
    if formula.response_name is None:
        raise DataError(
            f"The left side of the {formula.role} formula {formula.text!r} must be a column's name."
        )
    return formula.response_name


@dataclass(frozen=True)
class Plan:
    """For each time point, the models of its treatment, its censoring and the later outcome."""

    propensity: list[Formula]
    censoring: list[Formula | None]
    outcome: list[Formula]

    @property
    def treatments(self) -> list[str]:
        return [response_of(formula) for formula in self.propensity]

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


def _check_treatment_terms(plan: Plan, estimator: str) -> None:
    for name, formula in zip(plan.treatments, plan.outcome, strict=True):
        if name not in formula.covariates:
            problem = f"The treatment {name!r} is missing from the outcome formula {formula.text!r}"
            if estimator == "gcomp":
                raise DataError(f"{problem}. Add it to the right side.")
            warn(f"{problem}, so the estimate is right only if the propensity models are.")


def read_plan(
    frame: pd.DataFrame, propensity: Any, outcome: Any, censoring: Any, estimator: str
) -> Plan:
    times = check_same_length({"propensity": propensity})
    if estimator == "ipw" and isinstance(outcome, str):
        outcome = [outcome] * times
    lists = {"propensity": propensity, "outcome": outcome}
    check_same_length(lists if censoring is None else lists | {"censoring": censoring})

    def outcome_formula(text: Any) -> Formula:
        if estimator == "ipw" and isinstance(text, str):
            is_column = text in frame.columns or "~" not in text
            name = text if is_column else response_of(parse(text, frame, "outcome"))
            text = f"`{name}` ~ 1"
        return parse(text, frame, "outcome")

    plan = Plan(
        [parse(text, frame, "propensity") for text in propensity],
        [None if x is None else parse(x, frame, "censoring") for x in censoring or [None] * times],
        [outcome_formula(text) for text in outcome],
    )
    _check_order(plan)
    if estimator != "ipw":
        _check_treatment_terms(plan, estimator)
    return plan
