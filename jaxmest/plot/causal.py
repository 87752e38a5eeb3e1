"""Pictures of a causal fit's working models."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmest.arguments import known_options
from jaxmest.causal.result import PointFit
from jaxmest.errors import DataError
from jaxmest.plot.style import COLORS, GUIDE, arm_color, axes, legend, require, row_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINT_FIT = "the fit of one treatment, as from jm.aipw"
# Beside a histogram that is this many times as tall, another cannot be read on a linear scale.
_DWARFS = 10


@known_options
def overlap(fit: PointFit, *, bins: int = 40, ax: "Axes | None" = None) -> "Axes":
    """Mirrored histograms of the propensities: the treated above, the controls below.

    Where one side has rows and the other has none, positivity is in doubt. With three or more
    arms it shows each arm's propensity, among its own rows above and the rest below. Where one
    histogram is over ten times as tall as another, the counts are on a log scale.

    Args:
        fit: From `jm.aipw`, or another estimator of one treatment that has propensities.
        bins: How many bins divide the range from 0 to 1.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> df = pd.DataFrame(rng.normal(size=(300, 2)), columns=["z", "y"])
        >>> df["a"] = rng.binomial(1, 1 / (1 + np.exp(-df["z"])))
        >>> ax = jm.plot.overlap(jm.ipw(df, outcome="y", propensity="a ~ z"))
        >>> ax.get_xlabel()
        'Propensity'

    References:
        Petersen et al. (2012), Statistical Methods in Medical Research.
        https://doi.org/10.1177/0962280210386207
    """
    require(fit, PointFit, "overlap", _POINT_FIT)
    predictions = fit.predictions
    columns = [name for name in predictions if name.startswith("propensity")]
    if not columns:
        raise DataError("This fit has no propensities to show. Use aipw, tmle or ipw.")
    ax, handles, treatment = axes(ax), [], predictions["treatment"]
    peaks: list[int] = []

    def histogram(column: str, rows: Any, sign: int, **style: Any) -> Any:
        counts, edges = np.histogram(predictions[column].to_numpy()[rows], bins, (0, 1))
        peaks.append(counts.max())
        return ax.stairs(sign * counts, edges, **style)

    if len(columns) <= 2:
        if len(columns) == 1:
            labels, treated = ["treated", "control"], 1
        else:  # two named arms, of which the reference is the first
            labels, treated = treatment.cat.categories[::-1], treatment.cat.categories[1]
        is_treated = (treatment == treated).to_numpy()
        for rows, sign, color in ((is_treated, 1, arm_color(1)), (~is_treated, -1, arm_color(0))):
            handles.append(histogram(columns[-1], rows, sign, fill=True, color=color))
    else:
        labels = treatment.cat.categories
        for at, (column, label) in enumerate(zip(columns, labels, strict=True)):
            in_arm, color = (treatment == label).to_numpy(), arm_color(at)
            handles.append(histogram(column, in_arm, 1, color=color, linewidth=1.5))
            histogram(column, ~in_arm, -1, color=color, linewidth=1.5)
    ax.axhline(0, color="white" if len(columns) <= 2 else "black", linewidth=0.8)
    ylabel = "Rows" if len(columns) <= 2 else "Rows: in the arm above, in others below"
    if max(peaks) > _DWARFS * min(peaks):
        ax.set_yscale("symlog", linthresh=1, linscale=0.5)
        ax.autoscale(axis="y")
        ylabel += " (log scale)"
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):,.10g}")
    ax.set(xlim=(0, 1), xlabel="Propensity", ylabel=ylabel)
    legend(ax, handles, list(labels))
    return ax


@known_options
def balance(fit: PointFit, *, threshold: float = 0.1, ax: "Axes | None" = None) -> "Axes":
    """Standardised mean differences before and after weighting, as `fit.balance()` has them.

    Args:
        fit: From `jm.aipw`, or another estimator of one treatment.
        threshold: Guides are drawn at plus and minus this difference.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes, with the covariate that was least balanced at the top.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> df = pd.DataFrame(rng.normal(size=(300, 3)), columns=["age", "bmi", "y"])
        >>> df["a"] = rng.binomial(1, 1 / (1 + np.exp(-df["bmi"])))
        >>> ax = jm.plot.balance(jm.ipw(df, outcome="y", propensity="a ~ age + bmi"))
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['bmi', 'age']

    References:
        Austin and Stuart (2015), Statistics in Medicine. https://doi.org/10.1002/sim.6607
    """
    require(fit, PointFit, "balance", _POINT_FIT)
    table = fit.balance().sort_values("smd_before", key=abs, ascending=False)
    if table.empty:
        raise DataError("This fit has no covariates whose balance could be shown.")
    labels = [f"{x[1]}: {x[0]}" if isinstance(x, tuple) else x for x in table.index]
    ax, rows = row_axes(ax, labels), np.arange(len(table))
    ax.axvline(0, **GUIDE)
    for side in (-threshold, threshold):
        ax.axvline(side, linestyle=":", **GUIDE)
    before = ax.plot(table["smd_before"], rows, "o", color=COLORS[1], markerfacecolor="white")
    after = ax.plot(table["smd_after"], rows, "o", color=COLORS[0])
    ax.set_xlabel("Standardised mean difference")
    legend(ax, before + after, ["before weighting", "after weighting"])
    return ax
