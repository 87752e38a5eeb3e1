"""Predictions of a generalized linear model, with their standard errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmest.data.design import FittedDesign
from jaxmest.data.design.orthonormal import Orthonormal
from jaxmest.data.formula.formulas import Formula, check_other_rows, model_frame, response_values
from jaxmest.data.frames import align, as_frame, as_numbers, column, number_kind
from jaxmest.data.frames.types import Column, Frame
from jaxmest.data.sampling import row_name
from jaxmest.engine.numerics.layout import Layout
from jaxmest.equations.regression.links import LINKS, PROBABILITY_LINKS
from jaxmest.errors import DataError, check_choice, listed, warn
from jaxmest.inference.post.bounded import LOGIT
from jaxmest.inference.results.estimates import Estimates, read_only
from jaxmest.inference.results.fit import Fit
from jaxmest.inference.variance import Variance
from jaxmest.runtime import using_jax

# A table that needs more than the variances is made from this many rows at a time.
_ROWS_AT_ONCE = 200
_USUAL_LEVEL = 0.95
# These links have no mean for a linear predictor of the other sign.
_ONE_SIDED = ("inverse", "inverse_squared", "sqrt")


@dataclass(frozen=True, eq=False, repr=False)
class Predictions(Estimates):
    """The result of `GlmFit.predict`, with an entry of `theta` and of `summary()` for each row.

    Intervals are made for the linear predictor and then transformed, so a risk's lies within 0 and
    1 under a logit link; under a log or identity link, use `summary(bounded=True)`. The p-value
    tests a linear predictor of zero. `summary(simultaneous=True)` is a confidence band. Saved
    predictions hold the design of the rows that they are for.

    Example:
        >>> table = {"dose": [0, 1, 2], "cases": [2, 9, 16]}
        >>> fit = jm.glm(table, "cases ~ dose", family="binomial", trials=20)
        >>> risks = fit.predict({"dose": [0, 2]})
        >>> risks.summary()["upper"].round(2).tolist()
        [0.28, 0.92]
        >>> print(f"{risks.transform(lambda risk: risk[1] - risk[0]).se:.2f}")
        0.11
    """

    # `_variance` is that of the fit's parameters, for each of which `_design` has a column.
    _parameters: np.ndarray
    _design: np.ndarray
    _predictor: np.ndarray
    _link: str
    _rows: pd.DataFrame
    _are_risks: bool = False

    def _on_scale(self, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _mean_and_slope(self._link, predictor)

    @cached_property
    def _slopes(self) -> np.ndarray:
        return self._on_scale(self._predictor)[1]

    @cached_property
    def _usual_link_table(self) -> pd.DataFrame:
        return self._link_table(_USUAL_LEVEL)

    @property
    def se(self) -> np.ndarray:
        return read_only(np.abs(self._slopes) * self._usual_link_table["se"].to_numpy())

    @property
    def vcov(self) -> np.ndarray:
        vcov = self._variance.mapped(np.nan_to_num(self._design), None).vcov
        slopes = np.where(np.isnan(self._flat), np.nan, self._slopes)
        return read_only(slopes[:, None] * vcov * slopes)

    def _predictor_draws(self, rows: slice) -> np.ndarray | None:
        if (draws := self._variance.draws) is None:
            return None
        return self._predictor[rows] + (draws - self._parameters) @ self._design[rows].T

    @property
    def draws(self) -> pd.DataFrame | None:
        draws = self._predictor_draws(slice(None))
        if draws is None:
            return None
        return pd.DataFrame(self._on_scale(draws)[0], columns=self._rows.index)

    def _link_variances(self) -> Iterator[tuple[slice, Variance]]:
        """Variances for groups of rows, of which a table reads only the diagonal of `vcov`."""
        variance, design = self._variance, np.nan_to_num(self._design)
        needs = (variance.draws, variance.is_empty, variance.freedom, variance.undetermined)
        if all(x is None for x in needs):
            diagonal = np.einsum("ij,ij->i", design @ variance.vcov, design)
            # A view with the right diagonal, which takes no memory for rows × rows.
            yield slice(None), replace(variance, vcov=np.broadcast_to(diagonal, [len(design)] * 2))
            return
        for first in range(0, len(design), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            yield rows, variance.mapped(design[rows], self._predictor_draws(rows))

    def _link_table(self, level: float) -> pd.DataFrame:
        tables = []
        for rows, variance in self._link_variances():
            predictor = self._predictor[rows]
            part = Estimates(predictor, Layout.of(predictor), self._names[rows], variance)
            tables.append(part._table(level))
        table = pd.concat(tables)
        table[np.isnan(self._predictor)] = np.nan
        return table

    def _table(self, level: float) -> pd.DataFrame:
        table = self._usual_link_table if level == _USUAL_LEVEL else self._link_table(level)
        ends = table[["lower", "upper"]].to_numpy()
        if self._link in _ONE_SIDED:
            side = np.sign(self._predictor)[:, None]
            ends = np.where(ends * side < 0, side * np.finfo(float).tiny, ends)
        lower, upper = np.sort(self._on_scale(ends)[0], axis=1).T
        se = np.abs(self._slopes) * table["se"]
        return table.assign(estimate=self._flat, se=se, lower=lower, upper=upper)

    def _shown_vcov(self, rows: list[str]) -> np.ndarray:
        design = self._design[pd.Index(self._names).get_indexer(rows)]
        return self._variance.mapped(design, None).vcov

    @property
    def degrees_of_freedom(self) -> pd.Series:
        return super().degrees_of_freedom.set_axis(self._rows.index)

    def summary(
        self,
        level: float = 0.95,
        *,
        simultaneous: bool | str | Sequence[str] = False,
        seed: int = 0,
        bounded: bool | str | Sequence[str] = False,
    ) -> pd.DataFrame:
        table = super().summary(level, simultaneous=simultaneous, seed=seed, bounded=bounded)
        if isinstance(simultaneous, bool):
            return table.set_axis(self._rows.index)
        return table.set_axis(self._rows.index[pd.Index(self._names).get_indexer(table.index)])

    def _chosen(self, chosen: Any, known: list[str], option: str) -> list[str]:
        if not isinstance(chosen, str) and np.iterable(chosen):
            chosen = list(map(str, chosen))
        return super()._chosen(chosen, known, option)

    def _risk_scales(self) -> Mapping[str, str]:
        can_leave = self._are_risks and self._link not in PROBABILITY_LINKS
        return dict.fromkeys(self._names if can_leave else (), LOGIT)

    def _tested(self, rows: list[str]) -> Estimates:
        return replace(self, _flat=self._predictor, _link="identity")

    def _delta(self, f: Callable[[jax.Array], Any], names: Any = None) -> Estimates:
        def of_parameters(theta: jax.Array) -> Any:
            predictor = self._predictor + jnp.dot(self._design, theta - self._parameters)
            return f(LINKS[self._link].mean(predictor))

        parameters = Estimates(self._parameters, Layout.of(self._parameters), (), self._variance)
        return parameters._delta(of_parameters, names)

    def _heading(self) -> str:
        return f"Predictions, {self.variance} variance"

    def _printed(self, table: pd.DataFrame) -> tuple[pd.DataFrame, tuple[str, ...]]:
        shown, notes = super()._printed(table.iloc[: pd.get_option("display.max_rows") or None])
        if len(shown) < len(table):
            notes += (f"summary() has all {len(table):,} rows.",)
        return shown, notes


def _mean_and_slope(link: str, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if link == "identity":
        return predictor, np.ones_like(predictor)
    with using_jax():
        mean, slope = jax.jvp(LINKS[link].mean, [predictor], [np.ones_like(predictor)])
    return np.asarray(mean), np.asarray(slope)


def _numbers(values: pd.Series, role: str) -> np.ndarray:
    if not number_kind(values):
        raise DataError(f"The {role} must be numbers, not such values as {values.iloc[0]!r}.")
    numbers = np.asarray(as_numbers(values), dtype=float)
    if len(bad := np.flatnonzero(np.isinf(numbers))):
        raise DataError(
            f"The {role} is {numbers[bad[0]]} in {row_name(values.index, bad[0])}. Mend the value."
        )
    return numbers


class FittedOffset(NamedTuple):
    """A fit's `offset=` as the left side of a formula, what it read, and what it kept of that."""

    formula: Formula
    frame: pd.DataFrame
    state: dict[str, Any]

    def values(self, frame: pd.DataFrame) -> pd.Series:
        formula = self.formula
        for name in formula.columns:
            column(frame, name, "the offset")
        check_other_rows(formula, self.frame, self.state)
        working = model_frame(frame, [formula])
        values = response_values(formula, working, state=self.state).set_axis(frame.index)
        return values.where(working.notna().all(axis=1).to_numpy())


@dataclass(frozen=True)
class Predictor:
    """How a GLM's linear predictor is built for other rows.

    Attributes:
        is_offset_given: Whether the fit's `offset=` was an array, which other rows do not have.
        is_of_risks: Whether the mean is a chance.
    """

    design: FittedDesign
    columns: Orthonormal
    link: str
    offset: FittedOffset | None = None
    is_offset_given: bool = False
    is_of_risks: bool = False

    def _offset(self, frame: pd.DataFrame, given: Column | float | None) -> np.ndarray | float:
        if self.offset is None:
            if given is not None:
                raise DataError("The fit had no offset=, so its predictions take none.")
            return 0.0
        if given is None and self.is_offset_given:
            raise DataError(
                "The fit's offset was given as numbers, so give that of these rows too: "
                "predict(new_rows, offset=...), with 0 for a rate."
            )
        if given is None:
            return _numbers(self.offset.values(frame), "offset")
        values = column(frame, given, "offset") if isinstance(given, str) else given
        values = align(values, frame.index, "offset")
        if np.shape(values) not in ((), (len(frame),)):
            raise DataError("offset must be a column's name, a number, or one number for each row.")
        return _numbers(pd.Series(getattr(values, "array", values), frame.index), "offset")

    def rows(self, frame: pd.DataFrame, offset: Column | float | None) -> tuple[np.ndarray, Any]:
        """The columns of the design that have coefficients, and the offset."""
        matrix, shift = self.design.build(self.design.columns(frame))
        complete = matrix[~np.isnan(matrix[:, 0])]
        every = np.arange(len(complete))
        if len(complete) and (terms := self.columns.undetermined(complete, every)):
            raise DataError(
                f"Some of these predictions depend on {listed(terms)}, which the fit dropped, "
                "since its rows could not tell that term from the others. Predict for rows like "
                "the fitted ones, or take the term out of the formula."
            )
        added = self._offset(frame, offset)
        return matrix[:, self.columns.kept], added if shift is None else added + shift


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GlmFit(Fit):
    """The result of `glm`: a `Fit` that can also `predict`.

    Example:
        >>> data = {"x": [0, 1, 2, 3, 4, 5], "y": [1, 3, 4, 8, 9, 10]}
        >>> fit = jm.glm(data, "y ~ x")
        >>> fit.names, fit.theta.round(2).tolist()
        (['Intercept', 'x'], [1.05, 1.91])
    """

    _predictor: Predictor | None = None

    def _as_data(self) -> Self:
        return replace(super()._as_data(), _predictor=None)

    def _risk_scales(self) -> Mapping[str, str]:
        return {}

    def predict(
        self, new_rows: Frame, *, scale: str = "response", offset: Column | float | None = None
    ) -> Predictions:
        """The fitted mean in each of some rows, with standard errors by the delta method.

        Levels, centres, knots and summaries such as `x.mean()` are those of the fit.
        With `trials`, the mean is the chance of
        success. A row that lacks a value is NaN, with a warning.

        Args:
            new_rows: A frame or a dict with the columns of the formula's right side and offset.
            scale: "response" for the mean, or "link" for the linear predictor.
            offset: In place of the fit's `offset=`: a column's name, an array or a number.

        Returns:
            `Predictions` on the index of `new_rows`, under the fit's kind of variance.

        Raises:
            DataError: A row has a level that the fit did not, or the fit was saved or pickled.

        Example:
            >>> data = {"x": [0, 1, 2, 3, 4, 5], "y": [1, 3, 4, 8, 9, 10]}
            >>> jm.glm(data, "y ~ x").predict({"x": [0.5, 6]}).theta.round(2).tolist()
            [2.0, 12.53]
        """
        check_choice("scale", scale, ("response", "link"))
        if (model := self._predictor) is None:
            raise DataError(
                "predict needs the fitted formula, which is code and was left behind when this "
                "result was saved or pickled. Predict before saving or inside the worker, or fit "
                "again."
            )
        frame = as_frame(new_rows)
        if not len(frame):
            raise DataError("new_rows has no rows. Check the filter that it came from.")
        matrix, shift = model.rows(frame, offset)
        # An estimated dispersion is a parameter that no prediction reads.
        design = np.pad(matrix, [(0, 0), (0, len(self._flat) - matrix.shape[1])])
        predictor = design @ self._flat + shift
        link = model.link if scale == "response" else "identity"
        design[np.isnan(predictor)] = np.nan
        mean = _mean_and_slope(link, predictor)[0]
        for is_empty, cause in (
            (np.isnan(predictor), "they lack a value that the model reads"),
            (np.isnan(mean) & ~np.isnan(predictor), f"the {link} link gives no mean there"),
        ):
            if is_empty.any():
                warn(
                    f"{is_empty.sum():,} of {len(frame):,} predictions are NaN, the first in "
                    f"{row_name(frame.index, int(is_empty.argmax()))}: {cause}."
                )
        names = tuple(map(str, frame.index))
        if len(set(names)) < len(names):
            names = tuple(f"{name} (row {at})" for at, name in enumerate(names))
        rows = pd.DataFrame(index=frame.index)
        own = (self._flat, design, predictor, link, rows, model.is_of_risks and scale == "response")
        return Predictions(mean, Layout.of(mean), names, self._variance, *own)
