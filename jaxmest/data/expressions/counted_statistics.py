"""Summaries, centres and knots of rows that stand for more copies than could be written out.

What has no rule here raises NotImplementedError.
"""

from inspect import BoundArguments
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from jaxmest.data.expressions.splines import counted_quantiles, rcs, rcs_knots


def _variance(x: np.ndarray, counts: np.ndarray, ddof: float, centre: Any = None) -> Any:
    centre = counts @ x / counts.sum() if centre is None else centre
    return counts @ (x - centre) ** 2 / (counts.sum() - ddof)


def counted_summary(
    name: str,
    values: Any,
    counts: np.ndarray,
    is_pandas: bool,
    arguments: list[Any],
    options: dict[str, Any],
) -> Any:
    """What the method or NumPy function of this name gives for the repeated rows."""
    if (
        name in ("min", "max", "unique", "nunique")
        and hasattr(values, name)
        and not arguments
        and not options
    ):
        return getattr(values[counts > 0], name)()
    if name == "len":
        return int(counts.sum())
    if values.dtype.kind not in "biuf":
        raise NotImplementedError
    x = np.asarray(values, dtype=float)
    is_counted = (counts > 0) & ~(np.isnan(x) & is_pandas)
    x, counts = x[is_counted], counts[is_counted]
    rules: dict[str, Any] = {
        "count": lambda: counts.sum(),
        "sum": lambda: counts @ x,
        "mean": lambda: counts @ x / counts.sum(),
        "var": lambda *, ddof=int(is_pandas): _variance(x, counts, ddof),
        "std": lambda *, ddof=int(is_pandas): np.sqrt(_variance(x, counts, ddof)),
        "median": lambda: counted_quantiles(x, counts, 0.5),
        "quantile": lambda q=0.5: counted_quantiles(x, counts, q),
        "percentile": lambda q: counted_quantiles(x, counts, np.divide(q, 100)),
    }
    try:
        return rules[name](*arguments, **options)
    except (KeyError, TypeError):
        raise NotImplementedError from None


def _scale(
    x: np.ndarray, counts: np.ndarray, center: Any, scale: Any, ddof: float
) -> dict[str, Any]:
    state = {"center": counts @ x / counts.sum()} if center is True else {}
    if scale is True:
        state["scale"] = np.sqrt(_variance(x, counts, ddof, state.get("center", center)))
    return state


def _polynomials(x: np.ndarray, counts: np.ndarray, degree: int) -> dict[str, Any]:
    """The three-term recurrence of the polynomials that are orthogonal over the repeated rows."""
    alpha, norms = {}, {}
    before, last = np.zeros_like(x), np.ones_like(x)
    for k in range(degree + 1):
        norms[k] = counts @ last**2
        alpha[k] = counts @ (x * last**2) / norms[k]
        before, last = last, (x - alpha[k]) * last - norms[k] / norms.get(k - 1, 1) * before
    return {"alpha": alpha, "norms2": norms}


def fit_counted(
    transform: Any, given: BoundArguments, counts: np.ndarray, state: dict[Any, Any]
) -> None:
    """Put into a transform's `state` what it would fit to the repeated rows."""
    given.apply_defaults()
    options, (values, *_) = given.arguments, given.args
    if np.ndim(values) != 1:
        raise NotImplementedError
    x, counts = np.asarray(values, dtype=float)[counts > 0], counts[counts > 0]
    if transform is TRANSFORMS["center"]:
        state |= _scale(x, counts, True, False, 1)
    elif transform in (TRANSFORMS["scale"], TRANSFORMS["standardize"]):
        is_scaled = options.get("scale", options.get("rescale"))
        state |= _scale(x, counts, options["center"], is_scaled, options["ddof"])
    elif transform is TRANSFORMS["poly"]:
        state |= _polynomials(x, counts, options["degree"])
    elif getattr(transform.__wrapped__, "__wrapped__", None) is rcs:
        state["knots"] = rcs_knots(x, options["knots"], options["quantiles"], counts)
    elif transform is TRANSFORMS["bs"]:
        transform(x, *given.args[1:-1], _state=state)
        if options["df"]:
            knots, edge = state["knots"], options["degree"] + 1
            shares = np.linspace(0, 1, len(knots) - 2 * edge + 2)[1:-1]
            inside = (x >= knots[0]) & (x <= knots[-1]) | (options["extrapolation"] == "extend")
            knots[edge:-edge] = counted_quantiles(x[inside], counts[inside], shares).tolist()
    # The knots of these come from the distinct values.
    elif (
        transform not in (TRANSFORMS["cr"], TRANSFORMS["cc"]) or options["constraints"] is not None
    ):
        raise NotImplementedError
