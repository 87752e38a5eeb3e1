"""Pictures of a simulation study."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmest.arguments import known_options
from jaxmest.errors import DataError, suggestion
from jaxmest.plot.style import COLORS, GUIDE, legend, offset, require, row_axes
from jaxmest.simulation.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SUFFIXES = {"sandwich": "", "influence": "_influence"}
_RATIO_QUANTILES = (0.025, 0.25, 0.75, 0.975)


def _setting(names: Sequence[str], values: Sequence[Any]) -> str:
    """An estimator, after its scenario and size where those vary."""
    pairs = zip(names, values, strict=True)
    return ", ".join(
        f"n = {x:,}" if name == "n" else str(x) for name, x in pairs if name != "parameter"
    )


@known_options
def coverage(study: Study, truth: Any, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """How often each estimator's intervals cover the truth, ± two Monte Carlo errors.

    Where the estimators have an influence function, its intervals are shown beside the sandwich's.

    Args:
        study: The result of `jm.simulate`.
        truth: The true values of the parameters to show, as for `Study.summary`.
        level: The intervals' level, at which a guide is drawn.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> def generate(rng, n):
        ...     return {"y": rng.exponential(size=n)}
        >>> def mean(df):
        ...     return jm.mestimate(jm.equations.mean("y"), None, df)
        >>> study = jm.simulate(generate, {"m": mean}, n=30, replicates=20, random="numpy")
        >>> jm.plot.coverage(study, {"mean": 1}).get_xlabel()
        'Coverage of 95% intervals'

    References:
        Morris, White and Crowther (2019), Statistics in Medicine. https://doi.org/10.1002/sim.8086
    """
    require(study, Study, "coverage", "the result of jm.simulate")
    table = study.summary(truth, level=level)
    is_one = table.index.get_level_values("parameter").nunique() == 1
    kinds = {kind: f"coverage{end}" for kind, end in _SUFFIXES.items() if f"coverage{end}" in table}
    settings = [_setting(table.index.names, row) for row in table.index]
    labels = [
        x if is_one else f"{x}: {row[-1]}" for x, row in zip(settings, table.index, strict=True)
    ]
    ax = row_axes(ax, labels, len(kinds))
    ax.axvline(level, **GUIDE)
    handles = [
        ax.errorbar(
            table[column],
            np.arange(len(table)) + offset(series, len(kinds)),
            xerr=2 * table[f"{column}_mcse"],
            fmt="o",
            markersize=4.5,
            color=COLORS[series],
        )
        for series, column in enumerate(kinds.values())
    ]
    ax.set_xlabel(f"Coverage of {100 * level:g}% intervals")
    legend(ax, handles, kinds)
    return ax


@known_options
def variance_ratios(
    study: Study, parameter: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Each replicate's standard error over the standard deviation of all the estimates.

    Thick bars hold the middle half of the replicates and thin ones 95%; squares mark the mean.
    A valid standard error has ratios near one.

    Args:
        study: The result of `jm.simulate`.
        parameter: The estimate's name. By default the last.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> def generate(rng, n):
        ...     return {"y": rng.exponential(size=n)}
        >>> def mean(df):
        ...     return jm.mestimate(jm.equations.mean("y"), None, df)
        >>> study = jm.simulate(generate, {"m": mean}, n=30, replicates=20, random="numpy")
        >>> jm.plot.variance_ratios(study).get_xlabel()
        'Estimated over empirical standard error of mean'

    References:
        Shook-Sa et al. (2024), Double robust variance estimation. https://arxiv.org/abs/2404.16166
    """
    require(study, Study, "variance_ratios", "the result of jm.simulate")
    results = study.results
    parameter = results["parameter"].iloc[-1] if parameter is None else parameter
    rows = results[results["parameter"] == parameter]
    if rows.empty:
        hint = suggestion(parameter, results["parameter"].unique())
        raise DataError(f"No estimator has a parameter {parameter!r}. {hint}")
    names = [name for name in ("scenario", "n", "estimator") if name in rows]
    groups = rows.groupby(names, sort=False)
    kinds = {kind: f"se{end}" for kind, end in _SUFFIXES.items() if rows[f"se{end}"].notna().any()}
    ax, handles = row_axes(ax, [_setting(names, key) for key, _ in groups], len(kinds)), []
    ax.axvline(1, **GUIDE)
    for series, column in enumerate(kinds.values()):
        ese, y = groups["estimate"].std(), np.arange(groups.ngroups) + offset(series, len(kinds))
        low, first, third, high = (groups[column].quantile(q) / ese for q in _RATIO_QUANTILES)
        ax.hlines(y, low, high, color=COLORS[series], linewidth=1)
        handles.append(ax.hlines(y, first, third, color=COLORS[series], linewidth=6))
        ax.plot(groups[column].mean() / ese, y, "s", color="black", markersize=3.5)
    ax.set_xlabel(f"Estimated over empirical standard error of {parameter}", parse_math=False)
    legend(ax, handles, kinds)
    return ax
