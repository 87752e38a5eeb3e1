"""Pictures of risks over time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxmest.arguments import known_options
from jaxmest.causal.api.survival import SurvivalFit
from jaxmest.errors import check_choice, collected_warnings, warn
from jaxmest.plot.style import arm_color, axes, legend, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 30


def _refitted(fit: SurvivalFit, times: Any) -> SurvivalFit:
    """The fit at other times, under its own kind of variance."""
    variance = fit._variance
    options: dict[str, Any] = {}
    if variance.draws is not None:
        interval = "percentile" if variance.is_percentile else "wald"
        options = {"draws": len(variance.draws), "interval": interval}
    with collected_warnings() as caught:
        curve = fit.at(times)
        if curve.variance != fit.variance:
            curve = curve.with_variance(fit.variance, **options)
    for warning in caught:
        # Before an arm's first event its risk is zero and has no variance, as a curve's should.
        if not str(warning).startswith("The data cannot give the variance"):
            warn(str(warning), type(warning))
    return curve


def _reference_first(fit: SurvivalFit) -> list[str]:
    """The arms. Named ones are in this order already, and the names of their risks hold theirs."""
    arms = list(fit._risks)
    are_named = all(f"[{arm}]" in name for arm in arms for name in fit._risks[arm])
    return arms if are_named else arms[::-1]


@known_options
def risk(
    fit: SurvivalFit,
    *,
    bands: str | None = "pointwise",
    level: float = 0.95,
    times: Sequence[float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each arm's risk over time, with confidence bands on the log-log scale.

    Args:
        fit: From `jm.survival`, which describes the estimators.
        bands: "pointwise", or "simultaneous" to cover every point of all the curves, or None.
        level: The bands' coverage.
        times: Where to estimate the curves. By default at up to 30 times, as far as the fit's
            last; a fit that was saved or pickled has only its own.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> df = pd.DataFrame({"a": rng.integers(2, size=200), "died": rng.random(200) < 0.8})
        >>> df["t"] = rng.exponential(1 + df["a"])
        >>> fit = jm.survival(
        ...     df, time="t", event="died", times=[1], estimator="ipw", propensity="a ~ 1"
        ... )
        >>> jm.plot.risk(fit).get_ylabel()
        'Risk, with 95% pointwise bands'

    References:
        Ozenne, Scheike, Stærk and Gerds (2020), Biometrical Journal.
        https://doi.org/10.1002/bimj.201800298
    """
    require(fit, SurvivalFit, "risk", "a fit from jm.survival")
    if bands is not None:
        check_choice("bands", bands, ("pointwise", "simultaneous"))
    grid, are_steps = times, False
    if times is None and fit._live is not None:
        found, are_steps = fit._curve_times(_MOST_POINTS)
        grid = found.tolist()
    curve = fit if grid is None else _refitted(fit, grid)
    table = curve.risks(level, simultaneous=bands == "simultaneous", bounded=True)
    ax, handles = axes(ax), []
    arms = _reference_first(curve)
    for arm in curve._risks:
        own, color = table.loc[arm].sort_index(), arm_color(arms.index(arm))
        time, estimate, lower, upper = (
            np.concatenate([[0.0], x])
            for x in (own.index, own["estimate"], own["lower"], own["upper"])
        )
        style = "steps-post" if are_steps else "default"
        handles += ax.plot(time, estimate, color=color, drawstyle=style)
        if bands is not None:
            step: Literal["post"] | None = "post" if are_steps else None
            ax.fill_between(time, lower, upper, color=color, alpha=0.2, linewidth=0, step=step)
    about = "" if bands is None else f", with {100 * level:g}% {bands} bands"
    ax.set(xlabel="Time", ylabel=f"Risk{about}", xlim=(0, None))
    ax.set_ylim(
        min(table["estimate"].min(), 0), min(ax.get_ylim()[1], max(1, table["estimate"].max()))
    )
    legend(ax, handles, curve._risks)
    return ax
