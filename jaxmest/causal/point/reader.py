"""A frame and formulas, read as a study of one treatment."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.causal.core.nuisance import Features, Learning, Means
from jaxmest.causal.core.reading import (
    Propensity,
    TreatmentOptions,
    formula_features,
    is_formula,
    known_propensities,
    read_arms,
    read_folds,
    read_outcome,
    treatment_name,
    with_known,
)
from jaxmest.causal.point.sample import PointStudy
from jaxmest.data.complete import complete_rows
from jaxmest.data.formula.formulas import Formula, model_frame, parse, response_values
from jaxmest.data.formula.replicated_terms import in_replicates
from jaxmest.data.formula.scope import Scope
from jaxmest.data.frames import as_frame, column, column_position
from jaxmest.data.frames.binary import as_indicator
from jaxmest.data.frames.levels import Levels
from jaxmest.data.frames.types import Context
from jaxmest.data.sampling import Sampling
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.equations.causal.options import OutcomeOptions, PropensityOptions
from jaxmest.equations.causal.point import PointSpec
from jaxmest.equations.causal.treatment import level_label
from jaxmest.equations.regression.families import LOGISTIC, outcome_family, propensity_family
from jaxmest.errors import DataError, listed, warn
from jaxmest.inference.api.trials import warn_of_weighted_proportions

# With fewer observations, an arm's variance rests on one residual or none.
FEWEST_IN_A_CELL = 3


def _outcome_formula(outcome: Any, frame: pd.DataFrame, is_modelled: bool, scope: Scope) -> Formula:
    if is_formula(outcome, frame) == is_modelled and isinstance(outcome, str):
        name = f"`{outcome}`" if outcome in frame.columns else outcome
        text = outcome if is_modelled else f"{name} ~ 1"
        return parse(text, frame, "outcome", allow_offset=True, scope=scope)
    wanted = 'a formula such as "Y ~ X + Z"' if is_modelled else 'its column, such as "Y",'
    raise DataError(f"outcome must be {wanted} for this estimator, not {outcome!r}.")


def _observed_formula(text: Any, frame: pd.DataFrame, outcome: Formula, scope: Scope) -> Formula:
    """The missingness model's formula.

    Its left side is either a 0/1 column, or is ignored: the missing outcomes then show who was
    observed.
    """
    left, tilde, right = str(text).partition("~")
    name = left.strip().strip("`")
    has_gaps = any(frame[name].hasnans for name in outcome.response_columns)
    is_label = name.isidentifier() and name not in frame.columns and has_gaps
    if tilde and (is_label or name in outcome.response_columns):
        text = f"~{right}"
    return parse(text, frame, "observed", scope=scope)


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
    forbidden = {*outcome.response_columns} if outcome.response_name else set()
    for formula in formulas.values():
        if found := forbidden.intersection(formula.covariates):
            raise DataError(
                f"{listed(found)} cannot be on the right of the {formula.role} formula "
                f"{formula.text!r}. Remove it."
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


def _outcome(values: pd.Series, family: str | None, sampling: Sampling) -> tuple[Any, ...]:
    """The outcome as numbers, its family, and its two values if they are not 0 and 1."""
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
    return y, distribution, (low, high) if is_recoded else None


def cell_counts(sample: PointStudy, replicates: int = 1) -> np.ndarray:
    """Cells × replicates: the observations with weight and a seen outcome. Doses share theirs."""
    counts, cells = sample.sampling.counts * sample.is_counted, sample.treatment.cells
    rows: Iterable[Any] = map(sample.rows_of, cells)
    if sample.treatment.is_dose:
        rows = (x.subgroup is None or sample.subgroup == x.subgroup for x in cells)
    return np.array([(counts * x).reshape(replicates, -1).sum(axis=1) for x in rows], dtype=int)


def check_cells(sample: PointStudy, name: str) -> None:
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
) -> PointStudy:
    """Check and code everything that an estimator reads.

    `data` may hold several `replicates` end to end, each of which gets its own knots and centres.
    """
    propensity, observed, by = weighting.propensity, outcomes.observed, compared.by
    if propensity is None and estimator != "gcomp":
        raise DataError('propensity must be a formula such as "X ~ Z", or known probabilities.')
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

    frame, known = with_known(frame, propensity)
    # Fold labels join the frame too, so that they leave with incomplete rows.
    folds = read_folds(frame, learning.folds)
    splits = list(folds) if isinstance(folds, np.ndarray) else []
    fold_labels = {f"the fold in split {number}": x for number, x in enumerate(splits)}
    frame = frame.assign(**fold_labels) if fold_labels else frame
    used = [name, *(x for formula in formulas.values() for x in formula.columns)]
    used += [*known.values(), *fold_labels, *([] if by is None else [column(frame, by, "by").name])]
    covariates = {x for formula in formulas.values() for x in formula.covariates}
    optional = [x for x in formulas["outcome"].response_columns if observed and x not in covariates]
    rows = complete_rows(frame, [x for x in used if x not in optional], sampled, context, optional)
    frame, sampling, parsed = rows.frame, rows.sampling, list(formulas.values())
    working = model_frame(frame, [*parsed, replace(parsed[0], reads={name: (name,)})])
    arms = read_arms(working, frame[name], compared, parsed, sampling)
    axis, subgroup = arms.treatment, None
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
    changes = [{name: value} for value in arms.values]
    models: dict[str, Features | Means] = {
        role: formula_features(formula, working, sampling, changes)
        for role, formula in formulas.items()
    }
    if known:
        models["propensity"] = known_propensities(frame, known, arms, sampling)
    if "propensity" in learning.learners and known:
        raise DataError(
            "The propensity is known, so there is nothing for propensity_learner to learn. "
            'Leave it out, or give its features as a formula such as propensity="X ~ Z".'
        )
    if link is not LOGISTIC and ("propensity" in learning.learners or len(arms.values) > 2):
        raise DataError(
            "A propensity_learner has no link, and three or more arms have a multinomial logit. "
            "Leave out propensity_link."
        )
    if fold_labels:
        learning = replace(learning, folds=frame[list(fold_labels)].to_numpy().T)
    y, family, levels = _outcome(values, outcomes.family, sampling)
    spec = PointSpec(
        estimator,
        axis,
        family=family,
        levels=levels,
        propensity_bounds=weighting.propensity_bounds,
        observed_bounds=outcomes.observed_bounds,
        targeting=outcomes.targeting,
        normalize=weighting.normalize,
    )
    sample = PointStudy.of(spec, arms.arm, y, sampling, models, link, subgroup, learning)
    check_cells(sample, name)
    subject = {"outcome": str(values.name), "estimand": compared.estimand}
    subject["treatment"] = compared.described(name)
    return replace(sample, dropped=rows.dropped, subject=subject, jit=jit)
