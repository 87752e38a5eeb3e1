"""The result of a longitudinal analysis."""

from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from jaxmest.causal.result import CausalFit
from jaxmest.errors import DataError
from jaxmest.inference.kinds import KINDS


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LongitudinalFit(CausalFit):
    """The effects of regimens.

    `predictions` has a column for each quantity, regimen and time: the cumulative `probability`
    after bounding, the follower's `weight`, and the `outcome` expected under the regimen.
    """

    _positivity: pd.DataFrame
    _is_learned: bool

    def positivity(self) -> pd.DataFrame:
        """For each regimen and time, how well the data support it.

        The columns count those `at_risk` and the `followers` among them. Over all at risk, they
        give the smallest cumulative probability of following before any bounding, the share that
        was bounded, and the share with almost no chance. `effective_size` is Kish's (Σw)²/Σw²
        for the followers' weights.
        """
        return self._positivity.copy()

    def with_variance(self, kind: str, **options: Any) -> Self:
        """The same fit under another variance estimator, without solving again."""
        if self._is_learned and kind != "influence" and kind in list(KINDS):
            raise DataError(
                f"The {kind!r} variance needs parametric working models fitted to all rows, and "
                'would ignore how these were learned. Use "influence", "robust", "convex" or '
                '"targeting-bootstrap". For one time point, see also jm.drtmle.'
            )
        return super().with_variance(kind, **options)
