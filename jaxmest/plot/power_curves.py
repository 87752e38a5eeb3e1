"""Power against the size of the sample."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmest.arguments import known_options
from jaxmest.errors import DataError
from jaxmest.inference.results.estimates import critical_value
from jaxmest.plot.style import COLORS, GUIDE, axes, legend, require
from jaxmest.simulation.sample_size import SampleSize
from jaxmest.simulation.study import UNKNOWN, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^v"


def _of_size(size: SampleSize, ax: "Axes") -> None:
    from scipy.special import ndtr, ndtri

    critical, tried = critical_value(1 - size.alpha), size.tried
    n = np.linspace(0, 2 * tried.index.max(), 200)
    shift = (critical + ndtri(size.target)) * np.sqrt(n / size.n_large_sample)
    (curve,) = ax.plot(n, ndtr(shift - critical) + ndtr(-shift - critical), color=COLORS[0])
    points = ax.errorbar(
        tried.index, tried["power"], 2 * tried["power_mcse"], fmt="o", color=COLORS[1]
    )
    ax.axhline(size.target, **GUIDE)
    ax.axvline(size.n, **GUIDE)
    legend(ax, [curve, points], ["large-sample formula", "simulated"])


def _of_study(study: Study, parameter: str, alpha: float, ax: "Axes") -> None:
    table = study.summary({parameter: np.nan}, level=1 - alpha).reset_index()
    if "n" not in table:
        raise DataError(
            "A power curve needs several sizes, as in simulate(..., n=[100, 200, 400])."
        )
    names = [name for name in ("scenario", "estimator") if name in table]
    if table["parameter"].nunique() > 1:
        names.append("parameter")
    table["power"] = [
        record.power(at, alpha)
        for _, record in study._each_record()
        for at in ([0] if record.names == (UNKNOWN,) else record.positions(parameter))
    ]
    curves = {}
    for series, (key, rows) in enumerate(table.groupby(names, sort=False)):
        rows = rows.sort_values("n")
        variance = rows["power"] * (1 - rows["power"]) / (rows["replicates"] + rows["failures"])
        curves[", ".join(map(str, key))] = ax.errorbar(
            rows["n"],
            rows["power"],
            2 * np.sqrt(variance),
            marker=_MARKERS[series // len(COLORS) % len(_MARKERS)],
            markersize=4.5,
            color=COLORS[series % len(COLORS)],
        )
    ax.axhline(alpha, **GUIDE)
    legend(ax, list(curves.values()), curves)


@known_options
def power(
    result: Study | SampleSize,
    parameter: str | None = None,
    *,
    alpha: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """How often the test of no effect rejects at each n, ± two Monte Carlo errors.

    A fit that failed, or has no standard error, does not reject.

    Args:
        result: A study of several sizes, which gets a curve for each scenario and estimator. Or
            the result of `sample_size`, whose simulations are drawn over the large-sample curve.
        parameter: For a study, the name of the parameter that is tested.
        alpha: For a study, the size of the test. By default 0.05.
        ax: Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> def generate(rng, n):
        ...     return {"y": rng.normal(0.5, 1, n)}
        >>> def mean(df):
        ...     return jm.mestimate(jm.equations.mean("y"), None, df)
        >>> study = jm.simulate(generate, {"m": mean}, n=[10, 40], replicates=10, random="numpy")
        >>> jm.plot.power(study, "mean").get_ylabel()
        'Power for mean'

    References:
        Morris, White and Crowther (2019), Statistics in Medicine. https://doi.org/10.1002/sim.8086
    """
    if isinstance(result, SampleSize):
        if parameter not in (None, result.parameter) or alpha not in (None, result.alpha):
            raise DataError(
                f"This size is for {result.parameter!r} at alpha={result.alpha}. Leave both out."
            )
        parameter = result.parameter
        ax = axes(ax)
        _of_size(result, ax)
    else:
        require(result, Study, "power", "the result of jm.simulate or jm.sample_size")
        if parameter is None:
            raise DataError('Name the parameter that is tested, as in plot.power(study, "ate").')
        if alpha is not None and not 0 < alpha < 1:
            raise DataError(f"alpha must be between 0 and 1, such as 0.05, not {alpha!r}.")
        ax = axes(ax)
        _of_study(result, parameter, 0.05 if alpha is None else alpha, ax)
    ax.set(xlabel="n", ylim=(0, 1.02))
    ax.set_ylabel(f"Power for {parameter}", parse_math=False)
    return ax
