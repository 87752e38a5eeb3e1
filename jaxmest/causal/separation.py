"""Fit working models to their limit when some of their coefficients are infinite."""

from collections.abc import Callable, Mapping

import numpy as np

from jaxmest.equations.working_models import LIMIT_RIDGE
from jaxmest.errors import PositivityWarning, SeparationError, listed, warn
from jaxmest.inference.problem import Estimate


def solve_to_the_limit(
    solve: Callable[[Mapping[str, float]], Estimate],
) -> tuple[Estimate, dict[str, tuple[str, ...]]]:
    """Call `solve` with a vanishing ridge for each key of θ that turns out to diverge.

    Predictions have a limit even where coefficients do not, and it is what R's glm reports.

    Returns:
        The estimate, and the diverging parameters' names by their key.
    """
    diverging: dict[str, tuple[str, ...]] = {}
    while True:
        try:
            return solve(dict.fromkeys(diverging, LIMIT_RIDGE)), diverging
        except SeparationError as error:
            found: dict[str, tuple[str, ...]] = {}
            for name in error.parameters:
                key = name.partition("[")[0]
                found[key] = (*found.get(key, ()), name)
            if found.keys() <= diverging.keys():
                raise
            diverging |= found


def report_limits(diverging: Mapping[str, tuple[str, ...]]) -> None:
    for key, names in diverging.items():
        if key in ("propensity", "observed"):
            what = "got the same treatment" if key == "propensity" else "was seen, or no one"
            warn(
                f"Positivity may fail: in the rows picked out by {listed(names)}, everyone {what}. "
                "The effect for those rows rests on extrapolation. Merge or exclude that group.",
                PositivityWarning,
            )
        else:
            warn(
                f"The estimates of {listed(names)} are infinite, as when a category has no events "
                "or only events. The effect is their limit."
            )


def check_not_determined(
    propensity: np.ndarray, weight: np.ndarray, terms: tuple[str, ...]
) -> None:
    """Refuse a treatment that the covariates settle for most of the sample."""
    share = weight @ (np.minimum(propensity, 1 - propensity) < 1e-5)
    if share > 0.5:
        raise SeparationError(
            f"The treatment is perfectly predicted by {listed(terms)} in {share:.0%} of the rows, "
            "so positivity fails and there is no one to compare. Remove those terms, or keep "
            "only the rows where both arms occur.",
            terms,
        )
