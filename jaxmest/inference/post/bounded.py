"""Intervals for risks that cannot leave [0, 1]."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxmest.inference.variance import Variance

LOGIT, LOG_LOG = "logit", "log-log"
LEAVES_RANGE = "A risk's interval leaves [0, 1]. Those of summary(bounded=True) cannot."
_EDGE = 1e-15


def is_binary(y: np.ndarray) -> bool:
    """Whether an outcome is 0 or 1 wherever it was seen. Most that are not show it at once."""
    return not any(((part != 0) & (part != 1) & ~np.isnan(part)).any() for part in (y[:100], y))


def leaves_range(table: pd.DataFrame) -> pd.Series:
    """Which of a summary's intervals leave [0, 1] by more than rounding."""
    return (table["lower"] < -1e-9) | (table["upper"] > 1 + 1e-9)


def _moved(risk: np.ndarray, step: np.ndarray, is_log_log: np.ndarray) -> np.ndarray:
    """A risk after a step that is taken on its scale, by the delta method."""
    from scipy.special import expit, logit

    risk = risk.clip(_EDGE, 1 - _EDGE)
    hazard = -np.log1p(-risk)
    with np.errstate(over="ignore"):
        by_hazard = -np.expm1(-hazard * np.exp(step / ((1 - risk) * hazard)))
    return np.where(is_log_log, by_hazard, expit(logit(risk) + step / (risk * (1 - risk))))


def _ends(
    risk: np.ndarray, se: np.ndarray, half_width: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """The lower and upper ends, from the half widths that the risks have on their own scale.

    No proportion lies nearer to 0 or 1 than its standard error, but an augmented estimate can, and
    its scale would then stretch the interval over everything. So the far end is that of a risk one
    standard error from the edge, which is where a single event puts it.
    """
    margin, is_log_log = np.minimum(se, 0.5), scales == LOG_LOG
    lower = _moved(np.minimum(risk, 1 - margin), -half_width, is_log_log)
    upper = _moved(np.maximum(risk, margin), half_width, is_log_log)
    return np.where(se == 0, risk, [np.minimum(lower, risk), np.maximum(upper, risk)]).T


def bounded_table(
    table: pd.DataFrame, scales: Mapping[str, str], variance: Variance, level: float
) -> pd.DataFrame:
    """A summary at a pointwise `level`, with the rows in `scales` taken for risks."""
    from scipy.special import stdtrit

    table, is_risk = table.copy(), table.index.isin(list(scales))
    risks = table[is_risk]
    ends = risks[["lower", "upper"]].to_numpy()
    if not variance.is_percentile:
        risk, se = risks[["estimate", "se"]].to_numpy().T
        df = np.asarray(risks.get("df", variance.df or np.inf), dtype=float)
        half_width = stdtrit(df, (1 + level) / 2) * se
        ends = _ends(risk, se, half_width, np.array([scales[row] for row in risks.index], str))
    table.loc[is_risk, ["lower", "upper"]] = ends.clip(0, 1)
    return table
