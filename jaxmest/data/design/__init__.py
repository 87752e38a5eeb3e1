"""`design`: a formula's matrix, for estimating functions of your own."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.mixins import NDArrayOperatorsMixin

from jaxmest.arguments import known_options, known_options_of_methods
from jaxmest.data.formula.formulas import (
    Formula,
    check_other_rows,
    model_frame,
    parse,
    reads_other_rows,
)
from jaxmest.data.formula.model_matrix import Matrix, ModelMatrix, moved_term
from jaxmest.data.formula.scope import Scope
from jaxmest.data.frames import align, as_frame, column, number_kind
from jaxmest.data.frames.types import Context, Frame
from jaxmest.data.sampling import row_name
from jaxmest.errors import DataError, listed, suggestion

# The most fitted rows that a `FittedDesign` keeps.
_WITNESSES = 200


def _is_factor(name: str, formula: Formula, values: pd.Series) -> bool:
    """Whether the design has a column for each of the values that were fitted."""
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    spelt = rf"`?{re.escape(name)}`?"
    pattern = rf"(C|factor|as\.factor)\({spelt}\)" + (f"|{spelt}" if is_categorical else "")
    return any(re.fullmatch(pattern, factor) for factor in formula.factors)


@dataclass(frozen=True)
class FittedDesign:
    """What it takes to build a fitted design for other rows.

    Attributes:
        witnesses: The design of a few fitted rows. They are built again, in parts and beside the
            new ones, and a change in them shows a term that depends on other rows.
        levels: The values that each factor took.
    """

    witnesses: ModelMatrix
    levels: Mapping[str, pd.Index]

    @classmethod
    def of(cls, model: ModelMatrix) -> FittedDesign:
        frame, formula = model.frame, model.fitted.formula
        levels = {
            name: pd.Index(np.asarray(frame[name].unique())).sort_values(key=lambda x: x.map(str))
            for name in formula.covariates
            if _is_factor(name, formula, frame[name])
        }
        rows = np.arange(0, len(frame), math.ceil(len(frame) / _WITNESSES))
        few = frame.take(rows)[list(formula.covariates)].reset_index(drop=True)
        return cls(ModelMatrix(model.fitted, few, None, model.columns.take(rows)), levels)

    @property
    def formula(self) -> Formula:
        return self.witnesses.fitted.formula

    def columns(self, data: Frame) -> pd.DataFrame:
        """A copy of the columns that the formula reads."""
        frame, role = as_frame(data), f"the formula {self.formula.text!r}"
        found = {name: column(frame, name, role).array for name in self.formula.covariates}
        return pd.DataFrame(found, frame.index, copy=True)

    def _after_witnesses(self, name: str, new: pd.Series) -> Any:
        """The witnesses' values and then the new ones, in the type that was fitted."""
        old = self.witnesses.frame[name]
        if name in self.levels:
            unseen = np.flatnonzero(~new.astype(object).isin(list(self.levels[name])))
            if len(unseen):
                raise DataError(
                    f"Column {name!r} is {new.tolist()[unseen[0]]!r} in "
                    f"{row_name(new.index, unseen[0])}, a level that none of the fitted rows has, "
                    f"so it has no coefficient. The levels are {listed(self.levels[name], 20)}. "
                    "Leave out such rows, or merge the level with another and fit again."
                )
        if isinstance(old.dtype, pd.CategoricalDtype):
            known, values = old.cat.categories, new.to_numpy(dtype=object)
            extra = pd.unique(values[known.get_indexer(values) < 0])
            known = known.append(pd.Index(extra)) if len(extra) else known
            codes = np.concatenate([old.cat.codes, known.get_indexer(values)])
            return pd.Categorical.from_codes(codes, known, ordered=old.cat.ordered)
        if number_kind(old) and not number_kind(new):
            raise DataError(
                f"Column {name!r} held numbers when the formula was fitted, but now has "
                f"{new.iloc[0]!r}. Code it as it was then."
            )
        if number_kind(old) == "b":
            is_other = ~new.astype(float).isin([0, 1])
            if is_other.any():
                at = int(is_other.argmax())
                raise DataError(
                    f"Column {name!r} is {new.tolist()[at]!r} in {row_name(new.index, at)}, but "
                    "the formula reads it as true or false. Give 0 or 1, or write the formula "
                    "without ~, & and |."
                )
        return pd.concat([old, new.astype(old.dtype)], ignore_index=True).array

    def build(self, columns: pd.DataFrame) -> Matrix:
        """The design of these rows, which is NaN in those that lack a value."""
        witnesses, is_complete = self.witnesses, columns.notna().all(axis=1).to_numpy()
        check_other_rows(self.formula, witnesses.frame, witnesses.fitted.spec.transform_state)
        complete, count = columns[is_complete], len(witnesses.frame)
        joined = {name: self._after_witnesses(name, values) for name, values in complete.items()}
        index = pd.Index([None] * count, dtype=object).append(complete.index.to_flat_index())
        built = witnesses.apply(pd.DataFrame(joined, pd.RangeIndex(len(index))), index)
        self._check_own_rows(built.take(np.arange(count)))
        offset = None if built.offset is None else _among_gaps(built.offset[count:], is_complete)
        return Matrix(_among_gaps(built.values[count:], is_complete), offset)

    def _check_own_rows(self, again: Matrix) -> None:
        before, after = (
            np.column_stack([part for part in matrix if part is not None])
            for matrix in (self.witnesses.observed, again)
        )
        if (term := moved_term(before, after, self.witnesses.names)) is not None:
            raise reads_other_rows(term)


def _among_gaps(values: np.ndarray, is_complete: np.ndarray) -> np.ndarray:
    """The complete rows' values, in their places among rows of NaN."""
    if is_complete.all():
        return values
    whole = np.full((len(is_complete), *values.shape[1:]), np.nan)
    whole[is_complete] = values
    return whole


@known_options_of_methods
@dataclass(frozen=True, eq=False, repr=False)
class DesignMatrix(NDArrayOperatorsMixin):
    """The result of `design`: a matrix with the names of its columns and its fitted transforms.

    Put it in a dict of data, where `obs` gets one row of it. It never changes. Indexing and
    arithmetic give NumPy arrays.

    Example:
        >>> X = jm.design({"a": [0, 1, 1], "age": [30, 40, 50]}, "a + center(age)")
        >>> X.names, X.shape, X[0].tolist()
        (['Intercept', 'a', 'center(age)'], (3, 3), [1.0, 0.0, -10.0])
    """

    _values: np.ndarray
    _columns: pd.DataFrame
    _fitted: FittedDesign
    # The fitted model, while these are the very rows that it was fitted to.
    _model: ModelMatrix | None = None

    @property
    def names(self) -> list[str]:
        """The names of the columns."""
        return self._fitted.witnesses.names

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and of columns."""
        return self._values.shape

    @property
    def index(self) -> pd.Index:
        """The labels of the rows, by which they are matched to the Series in the data."""
        return self._columns.index

    @property
    def ndim(self) -> int:
        """Two, as for any matrix."""
        return 2

    @property
    def T(self) -> np.ndarray:
        """The transpose, as an array."""
        return np.asarray(self).T

    def __getitem__(self, at: Any) -> Any:
        return np.asarray(self)[at]

    def __len__(self) -> int:
        return len(self._values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        values = self._values.view()
        values.flags.writeable = False
        return np.array(values, dtype=dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(x, DesignMatrix) for x in options.get("out", ())):
            raise DataError("A design cannot be changed in place. Use np.array(X) for a copy.")
        arrays = (np.asarray(x) if isinstance(x, DesignMatrix) else x for x in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __matmul__(self, coefficients: Any) -> Any:
        return np.asarray(self) @ coefficients

    def to_frame(self) -> pd.DataFrame:
        """The matrix with its labels.

        Returns:
            A copy as a data frame, with the columns `names` and the rows `index`.
        """
        return pd.DataFrame(self._values, self.index, self.names, copy=True)

    def zeros(self) -> pd.Series:
        """A start for the coefficients, which also gives them their names in a fit.

        Returns:
            A Series of zeros, indexed by `names`.
        """
        return pd.Series(0.0, index=self.names)

    def apply(self, new_rows: Frame) -> DesignMatrix:
        """The matrix of other rows, with the levels, centres and knots that were fitted.

        Args:
            new_rows: A frame or a dict with the formula's columns. A new level is an error.

        Returns:
            A `DesignMatrix` with the same columns.

        Example:
            >>> X = jm.design({"age": [30, 40, 50]}, "center(age)")
            >>> X.apply({"age": [65]})[0].tolist()
            [1.0, 25.0]
        """
        return self._for_columns(self._fitted.columns(new_rows))

    def under(self, /, **values: Any) -> DesignMatrix:
        """The matrix had some columns been different, as for a counterfactual.

        Args:
            **values: For each column to set, one value for all the rows or one for each.

        Returns:
            A `DesignMatrix` of the same rows, with the levels, centres and knots that were fitted.

        Example:
            >>> X = jm.design({"a": [0, 1, 1], "age": [30, 40, 50]}, "a*age")
            >>> X.under(a=1)[0].tolist()
            [1.0, 1.0, 30.0, 30.0]
        """
        columns = self._columns.copy(deep=False)
        for name, value in values.items():
            if name not in columns:
                raise DataError(
                    f"The formula {self._fitted.formula.text!r} does not read {name!r}, so setting "
                    f"it would change nothing. {suggestion(name, columns.columns)}"
                )
            value = align(value, columns.index, name)
            if np.shape(value) not in ((), (len(self),)):
                raise DataError(
                    f"{name} needs one value, or one for each of the {len(self):,} rows, not shape "
                    f"{np.shape(value)}."
                )
            columns[name] = getattr(value, "array", value)
        model = self._model
        if model is None or not all(_can_replace(columns[x], model.frame[x]) for x in values):
            return self._for_columns(columns)
        changed = model.under({name: columns[name].to_numpy() for name in values})
        return DesignMatrix(changed.values, columns, self._fitted)

    def _for_columns(self, columns: pd.DataFrame) -> DesignMatrix:
        return DesignMatrix(self._fitted.build(columns).values, columns, self._fitted)

    def __repr__(self) -> str:
        return f"Design of {self._fitted.formula.text!r}\n{self.to_frame()!r}"


def _can_replace(new: pd.Series, old: pd.Series) -> bool:
    """Whether a column can take the place of a fitted one with no conversion or check."""
    if old.dtype.kind == "f":
        return bool(number_kind(new)) and not new.hasnans
    return bool(new.isin(old.unique()).all())


@known_options
def design(data: Frame, formula: str, *, context: Context | None = None) -> DesignMatrix:
    """The design matrix of a formula, for estimating functions of your own.

    Every formula in jaxmest is read as this one is. Terms combine as in R and formulaic. Calls are
    evaluated as Python, so do not take formulas from someone you do not trust.

    - `a*x`, `a:x` and `(a + x + z)^2` are interactions, `I(x**2)` is a power, `- 1` removes the
      intercept, and `.` is every column that the left side and the call's options do not read.
    - Text and declared categories are factors, with the first level as the reference. `C(x)` makes
      one of numbers, and `C(x, Treatment('low'))` chooses its reference.
    - `rcs(x, 4)`, `bs(x, df=4)`, `poly(x, 2)`, `center(x)` and `scale(x)` are fitted once, and
      reused for other rows. So is a summary of a column, such as `x.mean()` or `x.quantile(0.9)`.
    - NumPy as `np`, pandas' methods, your own functions, and R's `log`, `sqrt`, `factor` and
      `ifelse` may be called. A column's name needs backticks if it has spaces or operators.

    Args:
        data: A pandas, polars or Arrow frame, or a dict of columns.
        formula: Such as "a*age + C(site)". A left side is ignored.
        context: Functions and constants that the formula names, such as {"cut": 1.5}. Columns come
            before them, and they come before the names of your code that makes the call.

    Returns:
        A `DesignMatrix` with every row of the data. A row that lacks a value is NaN, and is left
        out when levels, centres and knots are fitted; `under` fills it in if it sets that value.

    Raises:
        DataError: The formula cannot be used on these data.

    Example:
        >>> df = pd.DataFrame({"site": ["n", "s", "n", "s"], "y": [1, 4, 3, 8]})
        >>> X = jm.design(df, "site")
        >>> def least_squares(beta, obs):
        ...     return (obs["y"] - obs["X"] @ beta) * obs["X"]
        >>> fit = jm.mestimate(least_squares, X.zeros(), {"X": X, "y": df["y"]})
        >>> fit.summary()["estimate"].round(2).to_dict()
        {'Intercept': 2.0, 'site[T.s]': 4.0}

    References:
        Wilkinson and Rogers (1973), Applied Statistics. https://doi.org/10.2307/2346786
    """
    frame = as_frame(data)
    parsed = parse(formula, frame, "design", scope=Scope(context))
    parsed = replace(parsed, response=None, reads={x: parsed.reads[x] for x in parsed.factors})
    found = {name: frame[name].array for name in parsed.covariates}
    columns = pd.DataFrame(found, frame.index, copy=True)
    is_complete = columns.notna().all(axis=1).to_numpy()
    if not is_complete.any():
        raise DataError(
            f"No row has every column of {formula!r}. Check the data, or leave out the emptiest."
        )
    complete = columns if is_complete.all() else columns[is_complete]
    model = ModelMatrix.of(parsed, model_frame(complete, [parsed]), complete.index)
    values = _among_gaps(model.observed.values, is_complete)
    return DesignMatrix(
        values, columns, FittedDesign.of(model), model if is_complete.all() else None
    )
