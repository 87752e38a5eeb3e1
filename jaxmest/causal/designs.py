"""Each working model's design, on orthonormal columns and under both treatments."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit

from jaxmest.causal.sample import Sample
from jaxmest.data.formulas import FittedFormula, Formula, fit_formula
from jaxmest.data.orthonormal import Orthonormal, orthonormalize
from jaxmest.equations.inputs import Variable
from jaxmest.equations.working_models import Known
from jaxmest.errors import DataError, IdentificationError, listed

TREATMENT, RESPONSE = "treatment", "response"


@dataclass(frozen=True)
class ModelDesign:
    """The arrays of one model, keyed as `row` reads them from an observation."""

    columns: Orthonormal
    arrays: dict[str, np.ndarray]
    row: Callable[[Any], Any]


def by_arm(name: str) -> Callable[[Any], Any]:
    """Read "<name> 1" or "<name> 0", as the observation's treatment says."""
    return lambda obs: jnp.where(obs[TREATMENT] == 1, obs[f"{name} 1"], obs[f"{name} 0"])


def learned_model(role: str, family: str) -> Known:
    """A working model that reads its predictions from "propensity", or "<role> 1" and 0."""
    if role == "propensity":
        return Known(Variable(role, "learned propensity"))
    links: dict[str, Callable[[Any], Any]] = {"binomial": logit, "poisson": jnp.log}
    return Known(Variable(by_arm(role), f"learned {role}"), links.get(family, jnp.asarray))


def counterfactual_matrix(
    sample: Sample, fitted: FittedFormula, factual: np.ndarray, arm: int
) -> np.ndarray:
    """The design with everyone's treatment set to `arm`, under the fitted transforms."""
    matrix = fitted.matrix(sample.under(sample.arms[1 - arm]), sample.sampling.index)
    unchanged = sample.x == arm
    for name, before, after in zip(fitted.names, factual.T, matrix.T, strict=True):
        if np.abs(before - after)[unchanged].max() > 1e-10 * np.abs(before).max():
            raise DataError(
                f"The term {name!r} depends on other rows' treatments, so it has no meaning when "
                "everyone's is changed. Use center(), scale() or a fixed number instead."
            )
    return matrix


def model_design(
    sample: Sample, formula: Formula, fitted_on: np.ndarray, estimand: str = "ate"
) -> ModelDesign:
    name = formula.role
    fitted, factual = fit_formula(formula, sample.frame, sample.sampling.index)
    columns = orthonormalize(factual, fitted.names, fitted_on, name)
    target = sample.has_weight & {"att": sample.x == 1, "atc": sample.x == 0}.get(estimand, True)

    def identified(matrix: np.ndarray) -> np.ndarray:
        if terms := columns.undetermined(matrix, target):
            raise IdentificationError(
                f"The effect is not identified: the data say nothing of {listed(terms)} in the "
                f"{name} model, which the predictions need. Positivity fails if a category has "
                "only one arm. Merge that category, or remove the term."
            )
        return columns.apply(matrix)

    if sample.treatment in formula.covariates:
        arrays = {
            f"{name} {arm}": identified(counterfactual_matrix(sample, fitted, factual, arm))
            for arm in (1, 0)
        }
        design = ModelDesign(columns, arrays, by_arm(name))
    else:
        design = ModelDesign(columns, {name: identified(factual)}, lambda obs: obs[name])
    columns.report(name)
    return design


def spans_arms(sample: Sample, design: ModelDesign) -> bool:
    """Whether the outcome design holds an intercept and the treatment's main effect."""
    count = np.count_nonzero(sample.has_weight & sample.is_seen)
    for arm in (1, 0):
        is_member = sample.has_weight & sample.is_seen & (sample.x == arm)
        projection = is_member.astype(float) @ design.arrays[f"outcome {arm}"]
        if projection @ projection / count < (1 - 1e-8) * is_member.sum():
            return False
    return True
