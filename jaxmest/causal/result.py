"""The results of causal estimators."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import logit

from jaxmest.causal.overlap import balance_table
from jaxmest.causal.sample import Sample
from jaxmest.errors import DataError
from jaxmest.inference.fit import Fit
from jaxmest.inference.kinds import KINDS, VarianceKind

_RATIOS = ("risk_ratio", "odds_ratio")
# A risk this near 0 or 1 is the limit of an arm with no events, or only events.
_EDGE = 1e-6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CausalFit(Fit):
    """A fit whose summary shows the effects. `theta`, `names` and `vcov` hold the whole stack."""

    _estimator: str
    _effects: tuple[str, ...]
    _models: tuple[str, ...]
    _predict: Callable[[], pd.DataFrame]
    _own_kinds: Mapping[str, VarianceKind]
    _remarks: tuple[str, ...]

    @property
    def nuisance(self) -> dict[str, pd.DataFrame]:
        """Each parametric working model's coefficient table."""
        table, tables = self._table(0.95), {}
        for model in self._models:
            rows = table.iloc[self._layout.positions((model,))]
            tables[model] = rows.set_axis([name[len(model) + 1 : -1] for name in rows.index])
        return tables

    @property
    def predictions(self) -> pd.DataFrame:
        """The working models' values for each row that was used, on the frame's index."""
        return self._predict()

    def _shown(self, level: float) -> pd.DataFrame:
        """The effects: `estimate`, `se`, `lower`, `upper` and `p_value`."""
        return self._table(level).loc[list(self._effects)]

    def _kinds(self) -> Mapping[str, VarianceKind]:
        return {**KINDS, **self._own_kinds}

    def _title(self) -> str:
        return self._estimator

    def _notes(self) -> tuple[str, ...]:
        return (*self._remarks, *super()._notes())


def _log_ratios(theta: Any) -> Any:
    mu1, mu0 = theta["mu1"], theta["mu0"]
    return jnp.stack([jnp.log(mu1) - jnp.log(mu0), logit(mu1) - logit(mu0)])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PointFit(CausalFit):
    """The effect of one treatment.

    Attributes:
        n_bounded: How many propensities were moved to `propensity_bounds`.
        n_clipped: How many rows' initial predictions TMLE moved into the outcome's range.
    """

    _sample: Sample
    n_bounded: int
    n_clipped: int
    # The tables of models fitted outside the stack; None if every model is in it.
    _learned: Mapping[str, pd.DataFrame] | None = None

    @property
    def nuisance(self) -> dict[str, pd.DataFrame]:
        """Each parametric model's coefficients, and each Super Learner's risks and weights.

        A cross-fitted model's table has rows for every repeat and fold.
        """
        return super().nuisance | {k: table.copy() for k, table in (self._learned or {}).items()}

    def with_variance(self, kind: str, **options: Any) -> Self:
        """The same fit under another variance estimator, without solving again."""
        if refusal := self._refusal(kind):
            raise DataError(refusal)
        return super().with_variance(kind, **options)

    def _refusal(self, kind: str) -> str | None:
        # The general kinds rest on the stack holding every model that was fitted.
        if self._learned is None or kind == "influence" or kind not in list(KINDS):
            return None
        return (
            f"The {kind!r} variance needs parametric working models fitted to all rows, and would "
            'ignore how these were learned. Keep "influence", which needs both models to be '
            "right, or use jm.drtmle, whose intervals need only one."
        )

    @property
    def n_dropped(self) -> int:
        """How many incomplete rows were left out."""
        return self._sample.dropped

    def _shown(self, level: float) -> pd.DataFrame:
        """The arm means and their difference; for a binary outcome, their ratios too.

        A ratio's interval and p-value are on the log scale. It is NaN if a risk is 0 or 1.
        """
        table = super()._shown(level)
        if self._sample.family != "binomial" or self._sample.levels is not None:
            return table
        risks = table.loc[["mu1", "mu0"], "estimate"]
        if not risks.between(_EDGE, 1 - _EDGE).all():
            return table.reindex([*table.index, *_RATIOS])
        ratios = self.transform(_log_ratios, names=_RATIOS).summary(level)
        ratios[["estimate", "lower", "upper"]] = np.exp(ratios[["estimate", "lower", "upper"]])
        ratios["se"] *= ratios["estimate"]
        return pd.concat([table, ratios])

    def _shown_vcov(self, rows: list[str]) -> np.ndarray:
        if set(rows).isdisjoint(_RATIOS):
            return super()._shown_vcov(rows)
        joint = self.transform(
            lambda theta: (theta, _log_ratios(theta)), names=[*self.names, *_RATIOS]
        )
        return joint._shown_vcov(rows)

    def balance(self) -> pd.DataFrame:
        """Standardised mean differences before and after weighting, for each covariate.

        The covariates are the propensity model's terms, or else the outcome model's. Both
        differences divide by the root of the mean of the arms' variances before weighting.
        """
        predictions = self.predictions
        weight = predictions["weight"] if "weight" in predictions else np.ones(len(predictions))
        return balance_table(self._sample, np.asarray(weight))
