"""A frame and formulas, read as a study of one treatment."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmest.causal.nuisance import Features, Learning, Means
from jaxmest.causal.point import PointSample
from jaxmest.causal.reading import formula_features, read_folds, read_outcome, spells_out
from jaxmest.data.binary import as_indicator, read_treatment
from jaxmest.data.complete import complete_rows
from jaxmest.data.formula_scope import Scope
from jaxmest.data.formulas import Formula, model_frame, parse, response_values
from jaxmest.data.frames import (
    align,
    as_frame,
    as_numbers,
    column,
    column_array,
    column_position,
    has_long_integers,
    number_kind,
)
from jaxmest.data.levels import Levels
from jaxmest.data.replicated_terms import in_replicates
from jaxmest.data.sampling import Sampling
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.data.types import Column, Context, Level
from jaxmest.equations.causal.options import OutcomeOptions, PropensityOptions
from jaxmest.equations.causal.treatment import Treatment, checked_levels, level_label
from jaxmest.equations.regression.families import LOGISTIC, outcome_family, propensity_family
from jaxmest.errors import DataError, listed, warn
from jaxmest.inference.trials import warn_of_weighted_proportions

# With fewer observations, an arm's variance rests on one residual or none.
FEWEST_IN_A_CELL = 3

Propensity = float | Column | Mapping[Level, float | Column]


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


class _Arms(NamedTuple):
    """A treatment as it was read: its axis, each row's arm, and what its column holds in each."""

    treatment: Treatment
    arm: np.ndarray
    held: Sequence[Any]
    levels: Levels | None = None


def is_formula(value: Any, frame: pd.DataFrame) -> bool:
    return isinstance(value, str) and "~" in value and value not in frame.columns


def _outcome_formula(outcome: Any, frame: pd.DataFrame, is_modelled: bool, scope: Scope) -> Formula:
    if is_formula(outcome, frame) == is_modelled and isinstance(outcome, str):
        name = f"`{outcome}`" if outcome in frame.columns else outcome
        text = outcome if is_modelled else f"{name} ~ 1"
        return parse(text, frame, "outcome", allow_offset=True, scope=scope)
    wanted = 'a formula such as "Y ~ X + Z"' if is_modelled else 'its column, such as "Y",'
    raise DataError(f"outcome must be {wanted} for this estimator, not {outcome!r}.")


def _observed_formula(text: Any, frame: pd.DataFrame, outcome: Formula, scope: Scope) -> Formula:
    """Its left side is a column of 0s and 1s, or else says nothing: the outcome's gaps do."""
    left, tilde, right = str(text).partition("~")
    name = left.strip().strip("`")
    has_gaps = any(frame[name].hasnans for name in outcome.response_columns)
    is_label = name.isidentifier() and name not in frame.columns and has_gaps
    if tilde and (is_label or name in outcome.response_columns):
        text = f"~{right}"
    return parse(text, frame, "observed", scope=scope)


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
    return name


def _check_roles(treatment: str, formulas: Mapping[str, Formula], by: Any, estimator: str) -> None:
    outcome = formulas["outcome"]
    if outcome.response is None:
        raise DataError(f'The outcome formula needs the outcome on its left: "Y {outcome.text}".')
    if treatment in outcome.response_columns:
        raise DataError(f"{treatment!r} cannot be both the treatment and the outcome.")
    if estimator != "ipw" and treatment not in outcome.covariates:
        raise DataError(
            f"The treatment {treatment!r} is missing from the outcome formula {outcome.text!r}. "
            "Add it to the right side."
        )
    if by is not None and (not isinstance(by, str) or by in (treatment, outcome.response_name)):
        raise DataError(
            f"by must name one column that was known before the treatment, not {by!r}. For "
            "subgroups of several columns, join them into one."
        )
    for formula in formulas.values():
        forbidden = {*outcome.response_columns} if outcome.response_name else set()
        forbidden |= {treatment} if formula.role == "propensity" else set()
        if found := forbidden.intersection(formula.covariates):
            raise DataError(
                f"{listed(found)} cannot be on the right of the {formula.role} formula "
                f"{formula.text!r}. Remove it."
            )


def known_columns(frame: pd.DataFrame, propensity: Any) -> dict[Any, Any]:
    """Known propensities by arm, or under None for the treated, each a number or a column."""
    is_by_arm = isinstance(propensity, Mapping | pd.DataFrame)
    known = {}
    for arm, given in propensity.items() if is_by_arm else [(None, propensity)]:
        if isinstance(given, str):
            given = column(frame, given, 'known propensities (a formula needs a "~")')
        values = align(given, frame.index, "the known propensity")
        if not isinstance(values, Real) and np.shape(values) != (len(frame),):
            raise DataError(
                "propensity must be a formula, a probability, or one for each row; with "
                "reference=, it may be a dict of those by arm."
            )
        known[arm] = values if isinstance(values, Real) else np.asarray(values)
    return known


def known_propensities(known: Mapping[Any, pd.Series], arms: _Arms, sampling: Sampling) -> Means:
    if not all(map(number_kind, known.values())):
        raise DataError("Known propensities must be numbers.")
    probabilities = np.column_stack([as_numbers(values) for values in known.values()]).astype(float)
    if len(bad := np.argwhere(~((probabilities > 0) & (probabilities < 1)))):
        raise DataError(
            "A known propensity must be strictly between 0 and 1, but is "
            f"{probabilities[*bad[0]]} in {sampling.row_name(bad[0][0])}."
        )
    count, levels = len(arms.held), arms.levels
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
        example = dict.fromkeys(arms.held, round(1 / count, 3))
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
    held = [column_array(frame, name)[np.argmax(indicator == x)] for x in (1, 0)]
    return _Arms(Treatment("treatment"), (indicator == 0).astype(np.int8), held)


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


def _seen_outcome(
    formulas: Mapping[str, Formula], frame: pd.DataFrame, optional: list[str], sampling: Sampling
) -> pd.Series:
    """The outcome's values, missing where they were not seen."""
    values, observed = (
        response_values(formulas["outcome"], frame, sampling.frequency),
        formulas.get("observed"),
    )
    is_gap = np.any(
        [np.zeros(len(frame), dtype=bool), *(frame[x].isna() for x in optional)], axis=0
    )
    if len(bad := np.flatnonzero(pd.isna(values.values) & ~is_gap)):
        raise DataError(f"The outcome {values.name!r} is undefined in {sampling.row_name(bad[0])}.")
    if observed is None or observed.response is None:
        return values.where(~is_gap) if is_gap.any() else values
    seen = as_indicator(response_values(observed, frame, sampling.frequency))
    if seen is None:
        raise DataError(f"The left side of {observed.text!r} must be 1 where the outcome was seen.")
    if len(clash := np.flatnonzero((seen == 1) & is_gap)):
        raise DataError(
            f"The left side of {observed.text!r} says that the outcome was seen in "
            f"{sampling.row_name(clash[0])}, where it is missing. Use 1 for seen and 0 for not."
        )
    return values.where(seen == 1)


def _outcome(values: pd.Series, family: str | None, sampling: Sampling) -> dict[str, Any]:
    y, low, high = read_outcome(values, sampling)
    has_weight = sampling.weight > 0
    is_two_valued = not (has_weight & (y > low) & (y < high)).any()
    family = ("binomial" if is_two_valued else "gaussian") if family is None else family
    distribution = outcome_family(family)
    is_recoded = family == "binomial" and is_two_valued and (low, high) != (0, 1)
    if (domain := distribution.domain) is not None and not is_recoded:
        for at in np.flatnonzero(~(domain.contains(y) | np.isnan(y)) & has_weight)[:1]:
            raise DataError(
                f"The outcome {values.name!r} is {y[at]} in {sampling.row_name(at)}, which a "
                f"{family} model cannot have. Mend the value, or choose another family."
            )
    if family == "binomial" and not is_two_valued:
        warn_of_weighted_proportions(y, sampling)
    return {"y": y, "family": distribution, "levels": (low, high) if is_recoded else None}


def cell_counts(sample: PointSample, replicates: int = 1) -> np.ndarray:
    """Cells × replicates: the observations with weight and a seen outcome. Doses share theirs."""
    counts, cells = sample.sampling.counts * sample.is_counted, sample.treatment.cells
    rows: Iterable[Any] = map(sample.rows_of, cells)
    if sample.treatment.is_dose:
        rows = (x.subgroup is None or sample.subgroup == x.subgroup for x in cells)
    return np.array([(counts * x).reshape(replicates, -1).sum(axis=1) for x in rows], dtype=int)


def check_cells(sample: PointSample, name: str) -> None:
    treatment = sample.treatment
    is_plain = treatment.labels is None and treatment.by is None
    for cell, (count,) in zip(treatment.cells, cell_counts(sample), strict=True):
        if is_plain and not count:
            raise DataError(
                f"Only one arm of {name!r} has weight and a seen outcome. Both are needed."
            )
        if not is_plain and count < FEWEST_IN_A_CELL:
            raise DataError(
                f"The data are too thin for {treatment.name('mu', cell)!r}: it has {count} rows "
                f"with weight and a seen outcome, and needs {FEWEST_IN_A_CELL}. Look for a "
                "misspelt level, or merge or leave out that arm or subgroup."
            )


def read_point(
    estimator: str,
    data: Any,
    outcomes: OutcomeOptions[str],
    weighting: PropensityOptions[Propensity],
    compared: TreatmentOptions,
    sampled: SamplingOptions,
    learning: Learning,
    context: Context | None,
    jit: bool | None,
    replicates: int = 1,
) -> PointSample:
    """Check and code everything that an estimator reads.

    `data` may hold several `replicates` end to end, each of which gets its own knots and centres.
    """
    propensity, observed = weighting.propensity, outcomes.observed
    treated, reference, at, by = compared.treated, compared.reference, compared.at, compared.by
    if propensity is None and estimator != "gcomp":
        raise DataError('propensity must be a formula such as "X ~ Z", or known probabilities.')
    if sum(value is not None for value in (treated, reference, at)) > 1:
        raise DataError("Give one of treated=, reference= and at=. Each says what is compared.")
    frame, link = as_frame(data), propensity_family(weighting.propensity_link)
    is_modelled = is_formula(propensity, frame)
    scope = Scope(context, vars(sampled)).beside(
        folds=learning.folds,
        propensity=None if is_modelled else propensity,
        observed=observed and str(observed).partition("~")[0].strip(),
    )
    formulas = {"outcome": _outcome_formula(outcomes.outcome, frame, estimator != "ipw", scope)}
    scope = scope.beside(outcome=getattr(formulas["outcome"].response, "expr", None))
    if is_modelled:
        formulas["propensity"] = parse(propensity, frame, "propensity", scope=scope)
    if observed is not None:
        formulas["observed"] = _observed_formula(observed, frame, formulas["outcome"], scope)
    formulas = {role: in_replicates(formula, replicates) for role, formula in formulas.items()}
    name = treatment_name(formulas.get("propensity"), compared.treatment)
    column_position(frame, name, "the treatment")
    _check_roles(name, formulas, by, estimator)

    # Values given beside the frame join it, so that they leave with incomplete rows.
    is_known = propensity is not None and "propensity" not in formulas
    known = known_columns(frame, propensity) if is_known else {}
    known_names = {arm: "the known propensity" + f" of {arm}" * (arm is not None) for arm in known}
    beside = {known_names[arm]: values for arm, values in known.items()}
    folds = read_folds(frame, learning.folds)
    splits = list(folds) if isinstance(folds, np.ndarray) else []
    fold_labels = {f"the fold in split {number}": x for number, x in enumerate(splits)}
    frame = frame.assign(**beside, **fold_labels) if beside or fold_labels else frame
    used = [name, *(x for formula in formulas.values() for x in formula.columns)]
    used += [*beside, *fold_labels, *([] if by is None else [column(frame, by, "by").name])]
    covariates = {x for formula in formulas.values() for x in formula.covariates}
    optional = [x for x in formulas["outcome"].response_columns if observed and x not in covariates]
    rows = complete_rows(frame, [x for x in used if x not in optional], sampled, context, optional)
    frame, sampling, parsed = rows.frame, rows.sampling, list(formulas.values())
    working = model_frame(frame, [*parsed, replace(parsed[0], reads={name: (name,)})])
    if at is not None:
        arms = _doses(working, frame[name], at, sampling)
    elif reference is not None:
        arms = several_arms(working, frame[name], reference)
    else:
        arms = two_arms(working, frame[name], treated, spells_out(parsed, name))
    axis = replace(arms.treatment, estimand=compared.estimand, contrasts=compared.contrasts)
    subgroup = None
    if by is not None:
        groups = Levels.of(frame[by], "subgroup column")
        labels = tuple(f"{by}={level_label(level)}" for level in groups.levels)
        codes, subgroup = tuple(map(float, range(len(labels)))), groups.codes
        axis = replace(axis, by="subgroup", subgroup_values=codes, subgroup_labels=labels)

    values = _seen_outcome(formulas, working, optional, sampling)
    if observed is not None and not values.hasnans:
        warn("Every outcome was seen, so the observed= model is not used.")
        del formulas["observed"]
    if estimator == "ipw":
        del formulas["outcome"]
    changes = [{name: value} for value in arms.held]
    models: dict[str, Features | Means] = {
        role: formula_features(formula, working, sampling, changes)
        for role, formula in formulas.items()
    }
    if known:
        columns = {arm: frame[label] for arm, label in known_names.items()}
        models["propensity"] = known_propensities(columns, arms, sampling)
    if "propensity" in learning.learners and known:
        raise DataError(
            "The propensity is known, so there is nothing for propensity_learner to learn. "
            'Leave it out, or give its features as a formula such as propensity="X ~ Z".'
        )
    if link is not LOGISTIC and ("propensity" in learning.learners or len(arms.held) > 2):
        raise DataError(
            "A propensity_learner has no link, and three or more arms have a multinomial logit. "
            "Leave out propensity_link."
        )
    if fold_labels:
        learning = replace(learning, folds=frame[list(fold_labels)].to_numpy().T)
    sample = PointSample.of(
        estimator,
        axis,
        arms.arm,
        sampling=sampling,
        models=models,
        propensity_link=link,
        subgroup=subgroup,
        learning=learning,
        propensity_bounds=weighting.propensity_bounds,
        observed_bounds=outcomes.observed_bounds,
        targeting=outcomes.targeting,
        normalize=weighting.normalize,
        **_outcome(values, outcomes.family, sampling),
    )
    check_cells(sample, name)
    subject = {"outcome": str(values.name), "estimand": compared.estimand}
    subject["treatment"] = name if treated is None else f"{name} = {level_label(treated)}"
    return replace(sample, dropped=rows.dropped, subject=subject, jit=jit)
