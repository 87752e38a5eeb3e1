"""Pictures of a causal fit's working models."""

from typing import Any

import numpy as np

from jaxmest.causal.result import PointFit
from jaxmest.errors import DataError
from jaxmest.plot.style import COLORS, GUIDE, axes, legend, require, row_axes

_POINT_FIT = "the fit of one treatment, as from jm.aipw"


def overlap(fit: PointFit, *, bins: int = 40, ax: Any = None) -> Any:
    """Mirrored histograms of the propensities: the treated above, the controls below."""
    require(fit, PointFit, "overlap", _POINT_FIT)
    predictions = fit.predictions
    if "propensity" not in predictions:
        raise DataError("This fit has no propensities to show. Use aipw, tmle or ipw.")
    ax, handles = axes(ax), []
    for arm, sign, color in ((1, 1, COLORS[1]), (0, -1, COLORS[0])):
        in_arm = predictions["treatment"].to_numpy() == arm
        counts, edges = np.histogram(predictions["propensity"].to_numpy()[in_arm], bins, (0, 1))
        handles.append(ax.stairs(sign * counts, edges, fill=True, color=color))
    ax.axhline(0, color="white", linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    ax.set(xlim=(0, 1), xlabel="Propensity", ylabel="Rows")
    legend(ax, handles, ["treated", "control"])
    return ax


def balance(fit: PointFit, *, threshold: float = 0.1, ax: Any = None) -> Any:
    """Standardised mean differences before and after weighting, with guides at ±`threshold`."""
    require(fit, PointFit, "balance", _POINT_FIT)
    table = fit.balance().sort_values("smd_before", key=abs, ascending=False)
    if table.empty:
        raise DataError("This fit has no covariates whose balance could be shown.")
    ax, rows = row_axes(ax, list(table.index)), np.arange(len(table))
    ax.axvline(0, **GUIDE)
    for side in (-threshold, threshold):
        ax.axvline(side, linestyle=":", **GUIDE)
    before = ax.plot(table["smd_before"], rows, "o", color=COLORS[1], markerfacecolor="white")
    after = ax.plot(table["smd_after"], rows, "o", color=COLORS[0])
    ax.set_xlabel("Standardised mean difference")
    legend(ax, before + after, ["before weighting", "after weighting"])
    return ax
