"""A frame and formulas, read as the treatment, outcome and covariates of one study."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.causal.options import Settings
from jaxmest.data.binary import Treatment, as_indicator, read_treatment
from jaxmest.data.complete import complete_rows
from jaxmest.data.formulas import Formula, model_frame, parse, response_values
from jaxmest.data.frames import align, as_frame, as_numbers, column, number_kind
from jaxmest.data.sampling import Sampling
from jaxmest.errors import DataError, check_choice, listed, warn

_KNOWN = "the known propensity"


@dataclass(frozen=True)
class Sample:
    """The rows of one analysis.

    Attributes:
        frame: The formulas' columns, with rows numbered from zero.
        arms: What the treatment column holds in `frame` for the treated and the controls.
        y: The outcome, NaN where it was not seen.
        levels: The two values of a binary outcome that is not coded 0 and 1.
        propensity: A formula, or each row's known probability.
        folds: The user's own fold labels, a row of them for each split.
    """

    frame: pd.DataFrame
    sampling: Sampling
    dropped: int
    treatment: str
    arms: tuple[Any, Any]
    x: np.ndarray
    y: np.ndarray
    family: str
    levels: tuple[float, float] | None
    outcome: Formula
    propensity: Formula | np.ndarray | None
    observed: Formula | None
    folds: np.ndarray | None = None

    @property
    def has_weight(self) -> np.ndarray:
        return self.sampling.weight > 0

    @property
    def is_seen(self) -> np.ndarray:
        return ~np.isnan(self.y)

    def under(self, arm: Any) -> pd.DataFrame:
        """The frame with everyone's treatment set to one of `arms`."""
        values = self.frame[self.treatment]
        changed = self.frame.copy(deep=False)
        changed[self.treatment] = pd.Series(arm, values.index, dtype=values.dtype)
        return changed


def _is_formula(value: Any, frame: pd.DataFrame) -> bool:
    return isinstance(value, str) and "~" in value and value not in frame.columns


def _treatment_name(propensity: Formula | None, given: str | None) -> str:
    named = None if propensity is None else propensity.response_name
    if propensity is not None and propensity.response is not None and named is None:
        raise DataError(
            f"The left side of {propensity.text!r} must be the treatment's column. "
            "Use treated= to say which of its levels is the treated one."
        )
    if named is not None and given not in (None, named):
        raise DataError(f"treatment={given!r}, but the propensity formula is for {named!r}.")
    name = named or given
    if name is None:
        raise DataError('Name the treatment column, as in treatment="X" or propensity="X ~ Z".')
    return name


def _check_roles(treatment: str, outcome: Formula, others: list[Formula], modelled: bool) -> None:
    if outcome.response is None:
        raise DataError(f'The outcome formula needs the outcome on its left: "Y {outcome.text}".')
    if treatment in outcome.response_columns:
        raise DataError(f"{treatment!r} cannot be both the treatment and the outcome.")
    if modelled and treatment not in outcome.covariates:
        raise DataError(
            f"The treatment {treatment!r} is missing from the outcome formula {outcome.text!r}. "
            "Add it to the right side."
        )
    for formula in (outcome, *others):
        forbidden = {*outcome.response_columns} if outcome.response_name else set()
        forbidden |= {treatment} if formula.role == "propensity" else set()
        if found := forbidden.intersection(formula.covariates):
            raise DataError(
                f"{listed(found)} cannot be on the right of the {formula.role} formula "
                f"{formula.text!r}. Remove it."
            )


def _outcome_formula(outcome: Any, frame: pd.DataFrame, modelled: bool) -> Formula:
    if _is_formula(outcome, frame) == modelled and isinstance(outcome, str):
        name = f"`{outcome}`" if outcome in frame.columns else outcome
        return parse(outcome if modelled else f"{name} ~ 1", frame, "outcome")
    wanted = 'a formula such as "Y ~ X + Z"' if modelled else 'the outcome\'s column, such as "Y"'
    raise DataError(f"outcome must be {wanted} for this estimator, not {outcome!r}.")


def _observed_formula(text: Any, frame: pd.DataFrame, outcome: Formula) -> Formula:
    """Its left side is a column of 0s and 1s, or else says nothing: the outcome's gaps do."""
    left, tilde, right = str(text).partition("~")
    name = left.strip().strip("`")
    has_gaps = any(frame[name].hasnans for name in outcome.response_columns)
    is_label = name.isidentifier() and name not in frame.columns and has_gaps
    if tilde and (is_label or name in outcome.response_columns):
        text = f"~{right}"
    return parse(text, frame, "observed")


def _hide_unseen(y: pd.Series, observed: Formula, frame: pd.DataFrame, sampling: Sampling) -> Any:
    if observed.response is None:
        return y
    seen = as_indicator(response_values(observed, frame))
    if seen is None:
        raise DataError(f"The left side of {observed.text!r} must be 1 where the outcome was seen.")
    if len(clash := np.flatnonzero((seen == 1) & y.isna().to_numpy())):
        raise DataError(
            f"The left side of {observed.text!r} says that the outcome was seen in "
            f"{sampling.row_name(clash[0])}, where it is missing. Use 1 for seen and 0 for not."
        )
    return y.where(seen == 1)


def _read_outcome(
    values: pd.Series, family: str | None, sampling: Sampling
) -> tuple[np.ndarray, str, tuple[float, float] | None]:
    y = as_indicator(values)
    if y is None and not number_kind(values):
        levels = values.dropna().unique().tolist()
        raise DataError(
            f"The outcome {values.name!r} is not numbers, or no/yes: {listed(levels)}. Code it, "
            f'as in "I({values.name} == {levels[0]!r}) ~ ...".'
        )
    y = np.asarray(as_numbers(values), dtype=float) if y is None else y
    counted = y[(sampling.weight > 0) & ~np.isnan(y)]
    low, high = (counted.min(), counted.max()) if len(counted) else (0, 0)
    if low == high:
        raise DataError(f"The outcome {values.name!r} does not vary, so it has no effect to show.")
    is_two_valued = bool(((counted == low) | (counted == high)).all())
    family = ("binomial" if is_two_valued else "gaussian") if family is None else family
    check_choice("family", family, ("gaussian", "binomial", "poisson"))
    is_recoded = family == "binomial" and is_two_valued and (low, high) != (0, 1)
    least, most = {"binomial": (0, 1), "poisson": (0, np.inf)}.get(family, (-np.inf, np.inf))
    is_outside = np.isinf(y) | (not is_recoded and (y < least) | (y > most))
    if len(bad := np.flatnonzero(is_outside & (sampling.weight > 0))):
        raise DataError(
            f"The outcome {values.name!r} is {y[bad[0]]} in {sampling.row_name(bad[0])}, which a "
            f"{family} model cannot have. Mend the value, or choose another family."
        )
    return y, family, (float(low), float(high)) if is_recoded else None


def _coded_arms(
    frame: pd.DataFrame, original: pd.Series, treatment: Treatment, formulas: list[Formula]
) -> tuple[Any, Any]:
    """Make a treatment of words numeric in `frame`, unless a formula spells its words out."""
    name, indicator = original.name, treatment.indicator
    uses = [use for f in formulas for use, names in f.reads.items() if name in names]
    is_spelled = any(use != name and ("'" in use or '"' in use) for use in uses)
    if frame[name].dtype == "category" and not is_spelled:
        # The coding does not follow `treated`, so that swapping it only flips the sign.
        natural = as_indicator(original)
        is_last = str(treatment.treated) > str(treatment.control)
        frame[name] = natural if natural is not None else indicator if is_last else 1 - indicator
    values = frame[name]
    return values.iloc[np.argmax(indicator)], values.iloc[np.argmin(indicator)]


def _with_known(frame: pd.DataFrame, propensity: Any) -> pd.DataFrame:
    if isinstance(propensity, str):
        propensity = column(frame, propensity, 'known propensities (a formula needs a "~")')
    values = align(propensity, frame.index, _KNOWN)
    if not isinstance(values, Real) and np.shape(values) != (len(frame),):
        raise DataError("propensity must be a formula, a probability, or one for each row.")
    extended = frame.copy(deep=False)
    extended[_KNOWN] = values if isinstance(values, Real) else np.asarray(values)
    return extended


def _with_folds(frame: pd.DataFrame, folds: Any) -> tuple[pd.DataFrame, list[str]]:
    """The frame with any fold labels as columns, so that they leave with incomplete rows."""
    labels = column(frame, folds, "folds") if isinstance(folds, str) else folds
    labels = align(labels, frame.index, "folds")
    try:
        splits = np.asarray(labels.T if isinstance(labels, pd.DataFrame) else labels)
    except ValueError:
        splits = np.empty(0)
    if splits.ndim == 0:
        return frame, []
    if splits.ndim > 2 or splits.shape[-1] != len(frame) or not splits.size:
        raise DataError(
            f"folds must be a number, a column, or a label for each of the {len(frame):,} rows "
            "(a row of labels for each repeat)."
        )
    columns = {f"the fold in split {at}": x for at, x in enumerate(np.atleast_2d(splits))}
    return frame.assign(**columns), list(columns)


def _known_values(values: pd.Series, sampling: Sampling) -> np.ndarray:
    if not number_kind(values):
        raise DataError("Known propensities must be numbers.")
    known = np.asarray(as_numbers(values), dtype=float)
    if len(bad := np.flatnonzero(~((known > 0) & (known < 1)))):
        raise DataError(
            f"A known propensity must be strictly between 0 and 1, but is {known[bad[0]]} in "
            f"{sampling.row_name(bad[0])}."
        )
    return known


def read_sample(
    data: Any, outcome: Any, propensity: Any, settings: Settings, *, outcome_model: bool = True
) -> Sample:
    """Check and code everything that an estimator reads. `propensity` is None for none."""
    frame = as_frame(data)
    response = _outcome_formula(outcome, frame, outcome_model)
    assignment = parse(propensity, frame, "propensity") if _is_formula(propensity, frame) else None
    observed = None
    if settings.observed is not None:
        observed = _observed_formula(settings.observed, frame, response)
    name = _treatment_name(assignment, settings.treatment)
    column(frame, name, "the treatment")
    others = [formula for formula in (assignment, observed) if formula is not None]
    _check_roles(name, response, others, outcome_model)
    formulas = [response, *others, replace(response, reads={name: (name,)})]
    used = [name, *(column for formula in (response, *others) for column in formula.columns)]
    if assignment is None and propensity is not None:
        frame, used = _with_known(frame, propensity), [*used, _KNOWN]
    frame, fold_columns = _with_folds(frame, settings.folds)
    used += fold_columns
    covariates = {column for formula in (response, *others) for column in formula.covariates}
    optional = [c for c in response.response_columns if observed and c not in covariates]
    rows = complete_rows(
        frame,
        [column for column in used if column not in optional],
        optional=optional,
        missing=settings.missing,
        weights=settings.weights,
        frequency=settings.frequency,
        cluster=settings.cluster,
    )
    sampling, working = rows.sampling, model_frame(rows.frame, formulas)
    treatment = read_treatment(rows.frame[name], settings.treated)
    arms = _coded_arms(working, rows.frame[name], treatment, formulas)
    values = response_values(response, working)
    is_gap = working[optional].isna().any(axis=1)
    if len(bad := np.flatnonzero(values.isna() & ~is_gap)):
        raise DataError(f"The outcome {values.name!r} is undefined in {sampling.row_name(bad[0])}.")
    if observed is not None:
        values = _hide_unseen(values.where(~is_gap), observed, working, sampling)
        if not values.hasnans:
            warn("Every outcome was seen, so the observed= model is not used.")
            observed = None
    y, family, levels = _read_outcome(values, settings.family, sampling)
    if not np.ptp(treatment.indicator[(sampling.weight > 0) & ~np.isnan(y)]):
        raise DataError(f"Only one arm of {name!r} has weight and a seen outcome. Both are needed.")
    known = _known_values(rows.frame[_KNOWN], sampling) if _KNOWN in rows.frame else None
    return Sample(
        frame=working,
        sampling=sampling,
        dropped=rows.dropped,
        treatment=name,
        arms=arms,
        x=treatment.indicator,
        y=y,
        family=family,
        levels=levels,
        outcome=response,
        propensity=assignment or known,
        observed=observed,
        folds=rows.frame[fold_columns].to_numpy().T if fold_columns else None,
    )
