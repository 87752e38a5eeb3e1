"""Pictures of any fit."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmest.arguments import known_options
from jaxmest.errors import DataError, suggestion
from jaxmest.inference.results.estimates import Estimates
from jaxmest.inference.results.fit import Fit
from jaxmest.plot.style import COLORS, GUIDE, axes, label_ticks, legend, offset, require, row_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _check_name(name: Any, known: Sequence[str]) -> None:
    if name not in known:
        raise DataError(f"There is no parameter {name!r}. {suggestion(name, known)}")


@known_options
def estimates(
    fits: Any,
    *,
    parameters: Sequence[str] | str | None = None,
    kinds: Sequence[str] | str | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Estimates with their intervals, across fits and variance kinds.

    A risk's interval is that of `summary(bounded=True)`.

    Args:
        fits: A fit, a list of them, or a dict of them by name.
        parameters: Rows of the summaries to show. By default all.
        kinds: Variance kinds to compare, as `with_variance` names them. By default each fit's own.
        level: The intervals' level.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> df = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)), columns=[*"xyz"])
        >>> fits = {"crude": jm.glm(df, "y ~ x"), "adjusted": jm.glm(df, "y ~ x + z")}
        >>> jm.plot.estimates(fits, parameters="x", kinds=["sandwich", "hc3"]).get_xlabel()
        'x with 95% interval'
    """
    if isinstance(fits, list | tuple):
        fits = {f"fit {at + 1}": fit for at, fit in enumerate(fits)}
    named = fits if isinstance(fits, Mapping) else {"": fits}
    tables: dict[str, dict[Any, Any]] = {}  # summaries, by variance kind and then by fit
    for name, fit in named.items():
        require(fit, Fit if kinds else Estimates, "estimates", "fits")
        versions = [fit.with_variance(x) for x in np.atleast_1d(kinds).tolist()] if kinds else [fit]
        for version in versions:
            table = version.summary(level, bounded=bool(version._risk_scales()))
            tables.setdefault(version.variance, {})[name] = table
    summaries = [summary for by_fit in tables.values() for summary in by_fit.values()]
    known = list(dict.fromkeys(x for summary in summaries for x in summary.index))
    chosen = known if parameters is None else np.atleast_1d(parameters).tolist()
    for parameter in chosen:
        _check_name(parameter, known)
    rows = [(parameter, name) for parameter in chosen for name in named]
    is_one = len(chosen) == 1 and len(named) > 1
    labels = list(named) if is_one else [x if name == "" else f"{x}: {name}" for x, name in rows]
    ax, handles = row_axes(ax, labels, len(tables)), []
    for series, by_fit in enumerate(tables.values()):
        found = [
            (at + offset(series, len(tables)), *by_fit[name].loc[x, ["estimate", "lower", "upper"]])
            for at, (x, name) in enumerate(rows)
            if name in by_fit and x in by_fit[name].index
        ]
        y, estimate, lower, upper = np.reshape(found, (-1, 4)).T
        color = COLORS[series % len(COLORS)]
        ax.hlines(y, lower, upper, color=color)
        handles += ax.plot(estimate, y, "o", color=color, markersize=4.5)
    low, high = ax.get_xlim()
    if low < 0 < high:
        ax.axvline(0, **GUIDE)
    ax.set_xlabel(
        f"{chosen[0] if is_one else 'Estimate'} with {100 * level:g}% interval", parse_math=False
    )
    legend(ax, handles, tables)
    return ax


@known_options
def influence(
    fit: Fit, parameter: str | None = None, *, label: int = 3, ax: "Axes | None" = None
) -> "Axes":
    """How far each row moves one estimate, in standard errors.

    The heights are `fit.influence()` over n, and over the estimate's standard error.

    Args:
        fit: Any fit that still has its rows, which a saved one has not.
        parameter: The estimate's name. By default the last.
        label: How many of the most influential rows to name.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> df = pd.DataFrame({"y": [1, 2, 30, 4]}, index=["a", "b", "c", "d"])
        >>> ax = jm.plot.influence(jm.mestimate(jm.equations.mean("y"), None, df), label=1)
        >>> [text.get_text() for text in ax.texts]
        ['c']

    References:
        Hampel (1974), Journal of the American Statistical Association.
        https://doi.org/10.1080/01621459.1974.10482962
    """
    require(fit, Fit, "influence", "a fit")
    parameter = fit.names[-1] if parameter is None else parameter
    _check_name(parameter, fit.names)
    at = fit.names.index(parameter)
    shift = fit.influence()[:, at] / fit.n / (np.sqrt(fit.vcov[at, at]) or 1)
    index = fit._solved("influence").index
    ax = axes(ax)
    ax.axhline(0, **GUIDE)
    ax.plot(shift, ".", color=COLORS[0], markersize=3, rasterized=len(shift) > 5000)
    for row in np.argsort(-np.abs(shift))[:label]:
        name = str(row if index is None else index[row])
        offsets: dict[str, Any] = {"xytext": (4, 0), "textcoords": "offset points", "va": "center"}
        ax.annotate(name, (row, shift[row]), fontsize=8, parse_math=False, **offsets)
    ax.set_xlabel("Row")
    ax.set_ylabel(f"Influence on {parameter}, in standard errors", parse_math=False)
    return ax


def _heat_map(
    matrix: np.ndarray, names: list[str], title: str, scaled: bool, ax: "Axes | None"
) -> "Axes":
    side = 2.8 + 0.27 * min(len(names), 40)
    ax = axes(ax, side + 1, side)
    if scaled:
        unit = np.sqrt(np.abs(np.diag(matrix)))
        unit = np.where(unit > 0, unit, 1)
        matrix, title = matrix / np.outer(unit, unit), f"{title}, scaled"
    limit = np.abs(matrix).max() or 1
    image = ax.imshow(np.ma.masked_equal(matrix, 0), cmap="RdBu_r", vmin=-limit, vmax=limit)
    ax.set_facecolor("0.85")
    ax.figure.colorbar(image, ax=ax, shrink=0.8)
    if len(names) <= 60:
        size = 9 if len(names) <= 30 else 6
        label_ticks(ax.xaxis, names, rotation=90, fontsize=size)
        label_ticks(ax.yaxis, names, fontsize=size)
    if len(names) <= 6:
        for (row, column), value in np.ndenumerate(matrix):
            color = "white" if abs(value) > 0.6 * limit else "black"
            text = f"{value:z.2g}"
            ax.text(column, row, text, ha="center", va="center", color=color, size=9)
    ax.set_title(title)
    return ax


@known_options
def bread(fit: Fit, *, scaled: bool = True, ax: "Axes | None" = None) -> "Axes":
    """The bread as a heat map: equations down, parameters across, exact zeros grey.

    It shows which equations of a stack depend on which parameters.

    Args:
        fit: Any fit.
        scaled: Divide rows and columns by the root of the diagonal, so that units do not hide
            the pattern.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> fit = jm.mestimate(jm.equations.variance("y"), None, {"y": np.array([1, 2, 4, 9])})
        >>> jm.plot.bread(fit).get_title()
        'Bread, scaled'

    References:
        Stefanski and Boos (2002), The American Statistician.
        https://doi.org/10.1198/000313002753631330
    """
    require(fit, Fit, "bread", "a fit")
    return _heat_map(fit.bread, fit.names, "Bread", scaled, ax)


@known_options
def meat(fit: Fit, *, scaled: bool = True, ax: "Axes | None" = None) -> "Axes":
    """The meat as a heat map: the covariances of the equations, with exact zeros grey.

    Args:
        fit: Any fit.
        scaled: Show their correlations instead.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> fit = jm.mestimate(jm.equations.variance("y"), None, {"y": np.array([1, 2, 4, 9])})
        >>> jm.plot.meat(fit, scaled=False).get_title()
        'Meat'

    References:
        Stefanski and Boos (2002), The American Statistician.
        https://doi.org/10.1198/000313002753631330
    """
    require(fit, Fit, "meat", "a fit")
    return _heat_map(fit.meat, fit.names, "Meat", scaled, ax)
