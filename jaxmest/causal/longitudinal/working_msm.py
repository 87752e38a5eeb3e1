"""A working marginal structural model, from a formula over a table of the regimens."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.causal.longitudinal.cohort import Cohort
from jaxmest.data.formulas import fit_formula, model_frame, parse
from jaxmest.data.frames import as_frame
from jaxmest.data.sampling import checked_weights
from jaxmest.equations.regimen_effects import WorkingMSM
from jaxmest.errors import DataError, IdentificationError, check_choice, listed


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


def _weights(given: Any, cohort: Cohort) -> np.ndarray:
    if not isinstance(given, str):
        series = pd.Series(dict(given) if isinstance(given, Mapping) else given)
        return checked_weights(_by_regimen(series, cohort.regimens, "msm_weights"), "msm_weights")
    check_choice("msm_weights", given, ("uniform", "empirical"))
    if given == "uniform":
        return np.ones(len(cohort.regimens))
    ended = [x.follows & x.event for x in cohort.periods if x.event is not None]
    return np.any([cohort.periods[-1].follows, *ended], axis=0) @ cohort.sampling.weight


def read_msm(
    text: str, summaries: Any, weights: Any, link: str | None, cohort: Cohort
) -> WorkingMSM:
    if summaries is None:
        raise DataError(
            "msm needs summaries: a table with a row for each regimen, such as "
            'summaries={"dose": [3, 0]}.'
        )
    table = _by_regimen(as_frame(summaries), cohort.regimens, "summaries")
    # The left side can only be the outcome.
    right = "~" + text.rpartition("~")[2] if isinstance(text, str) else text
    formula = parse(right, table, "msm")
    if gaps := [name for name in formula.covariates if table[name].hasnans]:
        raise DataError(f"summaries has missing values in {listed(gaps)}. Fill them in.")
    fitted, design = fit_formula(formula, model_frame(table, [formula]), table.index)
    shares = _weights(weights, cohort)
    lengths = np.linalg.norm(design, axis=0)
    if np.linalg.matrix_rank(design[shares > 0] / np.where(lengths, lengths, 1)) < len(lengths):
        raise IdentificationError(
            f"These regimens do not determine the working model's terms {listed(fitted.names)}. "
            "Use fewer terms, or more regimens."
        )
    if link is None:
        y = cohort.y[cohort.has_weight]
        link = "logit" if ((y == 0) | (y == 1)).all() else "identity"
    check_choice("msm_link", link, ("logit", "identity"))
    return WorkingMSM(cohort.regimens, tuple(fitted.names), design, shares / shares.mean(), link)
