"""What every reader of a frame shares: treatments, outcomes, folds and formulas' features."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmest.causal.core.nuisance import Arm, Designs, Factored, Features, Means
from jaxmest.data.formula.design_columns import Columns
from jaxmest.data.formula.formulas import Formula
from jaxmest.data.formula.model_matrix import ModelMatrix
from jaxmest.data.frames import (
    align,
    as_numbers,
    column,
    column_array,
    has_long_integers,
    number_kind,
)
from jaxmest.data.frames.binary import as_indicator, read_treatment
from jaxmest.data.frames.levels import Levels
from jaxmest.data.frames.types import Column, Level
from jaxmest.data.sampling import Sampling
from jaxmest.equations.causal.treatment import Treatment, checked_levels, level_label
from jaxmest.errors import DataError, listed, warn

Propensity = float | Column | Mapping[Level, float | Column]


def read_outcome(values: pd.Series, sampling: Sampling) -> tuple[np.ndarray, float, float]:
    """An outcome as numbers, NaN where it was not seen, and its least and greatest value."""
    y = as_indicator(values)
    if y is None and not number_kind(values):
        levels = values.dropna().unique().tolist()
        raise DataError(
            f"The outcome {values.name!r} is not numbers, or no/yes: {listed(levels)}. Code it, "
            f"as in {values.name} == {levels[0]!r}."
        )
    y = np.asarray(as_numbers(values), dtype=float) if y is None else y
    if len(bad := np.flatnonzero(np.isinf(y) & (sampling.weight > 0))):
        row = sampling.row_name(bad[0])
        raise DataError(f"The outcome {values.name!r} is {y[bad[0]]} in {row}. Mend the value.")
    counted = y[(sampling.weight > 0) & ~np.isnan(y)]
    if not len(counted) or counted.min() == counted.max():
        raise DataError(f"The outcome {values.name!r} does not vary, so it has no effect to show.")
    return y, float(counted.min()), float(counted.max())


def read_folds(frame: pd.DataFrame, folds: Any) -> int | np.ndarray | None:
    """A number of folds, or the user's own labels with a row of them for each split."""
    labels = column(frame, folds, "folds") if isinstance(folds, str) else folds
    labels = align(labels, frame.index, "folds")
    try:
        splits = np.asarray(labels.T if isinstance(labels, pd.DataFrame) else labels)
    except ValueError:
        splits = np.empty(0)
    if splits.ndim == 0:
        return folds
    if splits.ndim > 2 or splits.shape[-1] != len(frame) or not splits.size:
        raise DataError(
            f"folds must be a number, a column, or a label for each of the {len(frame):,} rows "
            "(a row of labels for each repeat)."
        )
    return np.atleast_2d(splits)


def spells_out(formulas: Sequence[Formula], name: Any) -> bool:
    """Whether a formula compares a column with a word, as in I(a == "yes")."""
    uses = (use for formula in formulas for use, names in formula.reads.items() if name in names)
    if any(formula.compares_labels(name) for formula in formulas):
        return True
    return any(use != name and ("'" in use or '"' in use) for use in uses)


def formula_features(
    formula: Formula,
    frame: pd.DataFrame,
    sampling: Sampling,
    arms: Sequence[Mapping[str, Any]],
    rows: np.ndarray | None = None,
) -> Features:
    """A formula's features.

    Args:
        frame: Its model frame.
        arms: For each arm or regimen, what the treatment columns hold under it.
        rows: Whether each row of the study is in `frame`, if not all are. The others, which no
            equation reads, repeat its first row.
    """
    index, frequency = sampling.index, sampling.frequency
    if rows is not None:
        index = (pd.RangeIndex(len(rows)) if index is None else index)[rows]
        frequency = None if frequency is None else frequency[rows]
    changes = [{x: arm[x] for x in formula.covariates if x in arm} for arm in arms]

    def build() -> Designs:
        fitted = ModelMatrix.of(formula, frame, index, frequency)

        def columns(arm: Arm) -> Columns:
            found = fitted.columns if arm is None else fitted.columns_under(changes[arm])
            return found if rows is None else found.take((np.cumsum(rows) - 1) * rows)

        return Designs(fitted.names, Factored(columns))

    covariates = {name: column_array(frame, name) for name in formula.covariates if rows is None}
    return Features(build, bool(changes[0]), bool(formula.offsets), covariates)


@dataclass(frozen=True, eq=False)
class TreatmentOptions:
    """What is compared, and in whom. `jm.aipw` describes the options, and `jm.gcomp` `at`."""

    treatment: str | None
    treated: Level | None
    reference: Level | None
    contrasts: str
    estimand: str = "ate"
    by: str | None = None
    at: Sequence[float] | None = None

    def __post_init__(self) -> None:
        given = [x for x in ("treated", "reference", "at") if getattr(self, x) is not None]
        if len(given) > 1:
            raise DataError(f"Give one of {'= and '.join(given)}=. Each says what is compared.")

    def described(self, name: str) -> str:
        return name if self.treated is None else f"{name} = {level_label(self.treated)}"


class _Arms(NamedTuple):
    """A treatment as it was read: its arms, each row's arm, and what its column holds in each."""

    treatment: Treatment
    arm: np.ndarray
    values: Sequence[Any]
    levels: Levels | None = None


def is_formula(value: Any, frame: pd.DataFrame) -> bool:
    return isinstance(value, str) and "~" in value and value not in frame.columns


def treatment_name(propensity: Formula | None, given: str | None) -> str:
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
    if propensity is not None and name in propensity.covariates:
        raise DataError(f"{name!r} cannot be on the right of the propensity formula. Remove it.")
    return name


def with_known(frame: pd.DataFrame, propensity: Any) -> tuple[pd.DataFrame, dict[Any, str]]:
    """The frame with any known propensities, so that they leave with its incomplete rows.

    Also the names of those columns, by arm or under None for the treated.
    """
    if propensity is None or is_formula(propensity, frame):
        return frame, {}
    is_by_arm = isinstance(propensity, Mapping | pd.DataFrame)
    names, columns = {}, {}
    for arm, given in propensity.items() if is_by_arm else [(None, propensity)]:
        if isinstance(given, str):
            given = column(frame, given, 'known propensities (a formula needs a "~")')
        values = align(given, frame.index, "the known propensity")
        if not isinstance(values, Real) and np.shape(values) != (len(frame),):
            raise DataError(
                "propensity must be a formula, a probability, or one for each row; with "
                "reference=, it may be a dict of those by arm."
            )
        names[arm] = "the known propensity" + f" of {arm}" * (arm is not None)
        columns[names[arm]] = values if isinstance(values, Real) else np.asarray(values)
    return frame.assign(**columns), names


def known_propensities(
    frame: pd.DataFrame, known: Mapping[Any, str], arms: _Arms, sampling: Sampling
) -> Means:
    columns = [frame[name] for name in known.values()]
    if not all(map(number_kind, columns)):
        raise DataError("Known propensities must be numbers.")
    probabilities = np.column_stack([as_numbers(values) for values in columns]).astype(float)
    if len(bad := np.argwhere(~((probabilities > 0) & (probabilities < 1)))):
        raise DataError(
            "A known propensity must be strictly between 0 and 1, but is "
            f"{probabilities[*bad[0]]} in {sampling.row_name(bad[0][0])}."
        )
    count, levels = len(arms.values), arms.levels
    if None in known and count == 2:
        return {None: probabilities[:, 0]}
    if None in known:
        probabilities = probabilities.repeat(count, axis=1)
    elif levels is not None:
        order = [levels.position(arm, "propensity") for arm in known]
        probabilities = probabilities[:, np.argsort(order)]
    if (
        levels is None
        or probabilities.shape[1] != count
        or abs(probabilities.sum(axis=1) - 1).max() > 0.02
    ):
        example = dict.fromkeys(arms.values, round(1 / count, 3))
        raise DataError(
            "Known propensities for each arm need reference=, and must add up to 1, as in "
            f"propensity={example}."
        )
    return {None: probabilities if count > 2 else probabilities[:, 1]}


def _as_floats(frame: pd.DataFrame, name: Any) -> None:
    """A treatment of numbers is set to other values, so C(a) has the levels 0.0 and 1.0."""
    values = column_array(frame, name)
    if values.dtype.kind == "i" and not has_long_integers(values):
        frame[name] = values.astype(float)


def two_arms(frame: pd.DataFrame, values: pd.Series, treated: Any, is_spelled: bool) -> _Arms:
    """A treatment of words is made numeric in `frame`, unless a formula spells them out."""
    try:
        found = read_treatment(values, treated)
    except DataError as error:
        if values.nunique() <= 2 or as_indicator(values) is not None:
            raise
        raise DataError(
            f"{error} If they are all meant, name the one to compare with in reference=, or for "
            "doses use gcomp with at=."
        ) from None
    name, indicator = values.name, found.indicator
    _as_floats(frame, name)
    if isinstance(column_array(frame, name), pd.Categorical) and not is_spelled:
        # The coding does not follow `treated`, so that swapping it only flips the sign.
        natural = as_indicator(values)
        is_last = str(found.treated) > str(found.control)
        frame[name] = natural if natural is not None else indicator if is_last else 1 - indicator
    coded = [column_array(frame, name)[np.argmax(indicator == x)] for x in (1, 0)]
    return _Arms(Treatment("treatment"), (indicator == 0).astype(np.int8), coded)


def several_arms(frame: pd.DataFrame, values: pd.Series, reference: Any) -> _Arms:
    found = Levels.of(values, "treatment").starting_with(reference, "reference")
    frame[values.name] = pd.Categorical.from_codes(found.codes, found.levels)
    codes, labels = map(float, range(len(found.levels))), map(level_label, found.levels)
    treatment = Treatment("treatment", tuple(codes), tuple(labels))
    return _Arms(treatment, found.codes, found.levels, found)


def _doses(frame: pd.DataFrame, values: pd.Series, at: Any, sampling: Sampling) -> _Arms:
    doses, name = checked_levels("at", np.atleast_1d(at), 1), values.name
    if not number_kind(values) or isinstance(values.dtype, pd.CategoricalDtype):
        raise DataError(
            f"at needs a treatment of numbers. For the levels of {name!r} use reference=."
        )
    _as_floats(frame, name)
    given = np.asarray(frame[name], dtype=float)
    low, high = given[sampling.weight > 0].min(), given[sampling.weight > 0].max()
    if outside := [level_label(dose) for dose in doses if not low <= dose <= high]:
        warn(
            f"The means at {', '.join(outside)} rest on extrapolation: {name!r} runs from "
            f"{low:.6g} to {high:.6g} in the data."
        )
    labels = tuple(map(level_label, doses))
    return _Arms(
        Treatment("treatment", tuple(map(float, range(len(doses)))), labels, True), given, doses
    )


def read_arms(
    frame: pd.DataFrame,
    values: pd.Series,
    compared: TreatmentOptions,
    formulas: Sequence[Formula],
    sampling: Sampling,
) -> _Arms:
    """The arms or doses that are compared. The treatment is recoded in `frame`, a model frame."""
    if compared.at is not None:
        arms = _doses(frame, values, compared.at, sampling)
    elif compared.reference is not None:
        arms = several_arms(frame, values, compared.reference)
    else:
        arms = two_arms(frame, values, compared.treated, spells_out(formulas, values.name))
    treatment = replace(arms.treatment, estimand=compared.estimand, contrasts=compared.contrasts)
    return arms._replace(treatment=treatment)
