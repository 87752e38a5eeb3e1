"""A longitudinal model's design for the rows at risk, as observed and under each regimen."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.causal.longitudinal.backward import Designs
from jaxmest.causal.longitudinal.cohort import Cohort
from jaxmest.data.formulas import Formula, fit_formula, model_frame
from jaxmest.data.orthonormal import Orthonormal, orthonormalize
from jaxmest.errors import DataError, IdentificationError, listed


@dataclass(frozen=True)
class Features:
    """Matrices with a row for everyone, which is zero for those who are not at risk."""

    names: list[str]
    designs: Designs


def _treatment_column(cohort: Cohort, formula: Formula, name: str, is_treated: np.ndarray) -> Any:
    """Numbers, unless the formula spells the treatment's words out."""
    levels, codes = cohort.levels, is_treated.astype(int)
    if all(isinstance(level, Real) for level in levels):
        return np.array(levels, dtype=float)[codes]
    uses = [use for use, names in formula.reads.items() if name in names and use != name]
    if any("'" in use or '"' in use for use in uses):
        return pd.Categorical.from_codes(codes, levels)
    return 1.0 * codes


def features(cohort: Cohort, formula: Formula, time: int) -> Features:
    rows, treatments = np.flatnonzero(cohort.periods[time].at_risk), cohort.plan.treatments
    index = pd.RangeIndex(len(cohort.y)) if cohort.sampling.index is None else cohort.sampling.index
    read = {name: treatments.index(name) for name in formula.covariates if name in treatments}
    others = [name for name in formula.covariates if name not in read]
    reads = {x: tuple(n for n in formula.reads[x] if n in others) for x in formula.factors}
    # Booleans with gaps arrive as objects, and have no gaps among these rows.
    kept = cohort.frame[others].iloc[rows].infer_objects().set_axis(index[rows])
    frame = model_frame(kept, [replace(formula, reads=reads)])

    def with_treatments(treated: list[np.ndarray]) -> pd.DataFrame:
        columns = {
            x: _treatment_column(cohort, formula, x, treated[t][rows]) for x, t in read.items()
        }
        return pd.concat([frame, pd.DataFrame(columns, index=frame.index)], axis=1)

    def everyone(matrix: np.ndarray) -> np.ndarray:
        full = np.zeros((len(cohort.y), matrix.shape[1]))
        full[rows] = matrix
        return full

    fitted, factual = fit_formula(formula, with_treatments(list(cohort.treated)), index[rows])
    observed, size, under = everyone(factual), np.abs(factual).max(axis=0), []
    for regimen in range(len(cohort.regimens)):
        if not read:
            under.append(observed)
            continue
        assigned = [period.assigned[regimen] for period in cohort.periods]
        under.append(everyone(fitted.matrix(with_treatments(assigned), index[rows])))
        same = np.all([assigned[t] == cohort.treated[t] for t in read.values()], axis=0)
        change = np.abs(under[-1][same] - observed[same]).max(axis=0, initial=0)
        if (moved := change > 1e-10 * size).any():
            raise DataError(
                f"The term {fitted.names[moved.argmax()]!r} depends on other rows' treatments, "
                "so it has no meaning under a regimen. Use center(), scale() or a number instead."
            )
    return Features(fitted.names, Designs(observed, under))


def orthonormal(
    found: Features, fitted_on: np.ndarray, role: str, predicted_on: np.ndarray | None = None
) -> tuple[Orthonormal, Designs]:
    """The designs on orthonormal columns. Predictions for `predicted_on` must be determined."""
    observed, under = found.designs
    columns = orthonormalize(observed, found.names, fitted_on, role)
    if predicted_on is not None:
        terms = {term: None for x in under for term in columns.undetermined(x, predicted_on)}
        if terms:
            raise IdentificationError(
                f"The effect is not identified: the data say nothing of {listed(terms)} in the "
                f"{role} model, which the predictions under the regimens need. Merge that "
                "category, or remove the term."
            )
    design = columns.apply(observed)
    return columns, Designs(design, [design if x is observed else columns.apply(x) for x in under])
