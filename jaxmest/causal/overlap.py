"""How well the two arms overlap, and how well weighting balances them."""

import numpy as np
import pandas as pd

from jaxmest.causal.sample import Sample
from jaxmest.data.formulas import Formula, fit_formula
from jaxmest.errors import PositivityWarning, warn

# A chance of an arm below this share of the arm's prevalence: 0.01 when the arms are equal.
_RARE = 0.02


def warn_of_poor_overlap(sample: Sample, propensity: np.ndarray, estimand: str) -> None:
    weight, is_poor = sample.sampling.weight, np.zeros(len(propensity), dtype=bool)
    dominates = False
    for arm in {"att": (0,), "atc": (1,)}.get(estimand, (1, 0)):
        chance, in_arm = propensity if arm else 1 - propensity, sample.x == arm
        is_rare = chance < _RARE * (weight @ in_arm)
        received = is_rare & in_arm
        dominates |= bool((weight[received] > 0.02 * chance[received]).any())
        is_poor |= is_rare
    if dominates or weight @ is_poor > 0.005:
        warn(
            f"Overlap is poor: {is_poor.sum():,} rows have almost no chance of one arm "
            f"(propensities run from {propensity.min():.2g} to {propensity.max():.4g}), so "
            "positivity is in doubt and intervals may be too narrow. Consider propensity_bounds, "
            'another estimand, or with_variance("robust").',
            PositivityWarning,
        )


def balance_table(sample: Sample, inverse_weight: np.ndarray) -> pd.DataFrame:
    formula = sample.propensity if isinstance(sample.propensity, Formula) else sample.outcome
    fitted, matrix = fit_formula(formula, sample.frame)
    is_covariate = np.ptp(matrix, axis=0) > 0
    for term, columns in fitted.spec.term_indices.items():
        if any(sample.treatment in formula.reads[factor.expr] for factor in term.factors):
            is_covariate[columns] = False
    covariates, sampled = matrix[:, is_covariate], sample.sampling.weight
    arms = (sample.x, 1 - sample.x)

    def mean(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return weight @ values / weight.sum()

    before = [mean(covariates, sampled * arm) for arm in arms]
    after = [mean(covariates, sampled * arm * inverse_weight) for arm in arms]
    variances = [
        mean((covariates - centre) ** 2, sampled * arm)
        for centre, arm in zip(before, arms, strict=True)
    ]
    spread = np.sqrt(np.mean(variances, axis=0))
    table = {
        "mean_treated": before[0],
        "mean_control": before[1],
        "smd_before": (before[0] - before[1]) / spread,
        "smd_after": (after[0] - after[1]) / spread,
    }
    return pd.DataFrame(table, index=np.array(fitted.names)[is_covariate])
