"""Wilkinson formulas, by formulaic: the columns they read, and their design matrices."""

import ast
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.data.frames import as_numbers, column, number_kind
from jaxmest.data.limits import check_design_size
from jaxmest.data.sampling import row_name
from jaxmest.data.splines import rcs
from jaxmest.errors import DataError, JaxmestError, user_frame

_QUOTED = re.compile(r"`([^`]*)`")


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    Attributes:
        response: The factor to the left of "~", if any.
        terms: formulaic's terms to the right.
        reads: For each factor's expression, the columns it reads.
        context: The caller's functions and constants that the formula names.
    """

    text: str
    role: str
    response: Any
    terms: Any
    reads: Mapping[str, tuple[str, ...]]
    context: Mapping[str, Any]

    @property
    def response_columns(self) -> tuple[str, ...]:
        return () if self.response is None else self.reads[self.response.expr]

    @property
    def response_name(self) -> str | None:
        """The response's column, where the left side is just a name."""
        is_name = self.response is not None and self.response.eval_method.value == "lookup"
        return self.response.expr if is_name else None

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(factor.expr for term in self.terms for factor in term.factors))

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for expr in self.factors for name in self.reads[expr]))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.response_columns + self.covariates))


@contextmanager
def _explained(text: str, role: str) -> Iterator[None]:
    from formulaic.errors import FormulaicError

    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            yield
    except JaxmestError:
        raise
    except (FormulaicError, SyntaxError, ValueError, TypeError, KeyError) as error:
        if isinstance(error.__cause__, JaxmestError):
            raise error.__cause__ from None
        reason = str(error).strip().splitlines()[0]
        raise DataError(f"The {role} formula {text!r} cannot be used: {reason}") from error


def _names_in(expression: str) -> tuple[list[str], list[str]]:
    """The variables and the functions that a factor's Python code names."""
    code = _QUOTED.sub(lambda match: f"Q({match[1]!r})", expression)
    nodes = list(ast.walk(ast.parse(code, mode="eval")))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = [call.func for call in calls if isinstance(call.func, ast.Name)]
    names = [node for node in nodes if isinstance(node, ast.Name) and node not in functions]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    quoted = [
        str(call.args[0].value)
        for call in calls
        if getattr(call.func, "id", "") == "Q" and isinstance(call.args[0], ast.Constant)
    ]
    return [n.id for n in names if n.id not in bound] + quoted, [f.id for f in functions]


def _has_rows(value: Any, count: int) -> bool:
    is_vector = isinstance(value, list | pd.Series | pd.DataFrame) or bool(
        getattr(value, "ndim", 0)
    )
    return is_vector and not callable(value) and isinstance(value, Sized) and len(value) == count


def _resolve(factor: Any, frame: pd.DataFrame, role: str, context: dict[str, Any]) -> list[str]:
    """The columns that a factor reads. Its other names go into `context`."""
    from formulaic.transforms import TRANSFORMS

    if factor.eval_method.value == "literal":
        return []
    if factor.eval_method.value == "lookup":
        column(frame, factor.expr, f"the {role} formula")
        return [factor.expr]
    variables, functions = _names_in(factor.expr)
    caller = user_frame()[0]
    scope = {**caller.f_globals, **caller.f_locals}
    columns = [name for name in variables if name in frame.columns]
    for name in {*variables, *functions} - {*columns, *TRANSFORMS, *context}:
        # A vector from outside the frame would not lose the same rows, or follow a new treatment.
        if name in scope and not _has_rows(scope[name], len(frame)):
            context[name] = scope[name]
        elif name not in functions:
            columns.append(name)
    for name in columns:
        column(frame, name, f"the {role} formula")
    return list(dict.fromkeys(columns))


@lru_cache(maxsize=128)
def _parsed(text: str, columns: tuple[str, ...]) -> Any:
    """formulaic's terms, in which "." stands for `columns`."""
    import formulaic

    return formulaic.Formula.from_spec(text, context={"__formulaic_variables_available__": columns})


def mentioned_names(text: str) -> list[str]:
    """The names that a formula, or a bare name, may read from a frame; "." stands for all."""
    if "~" not in text and "(" not in text:
        return [text.strip("` ")]
    with _explained(text, "model"):
        parsed = _parsed(text, (".",))
        sides = [getattr(parsed, "lhs", ()), getattr(parsed, "rhs", parsed)]
        factors = [x for side in sides for term in side for x in getattr(term, "factors", ())]
        looked_up = [x.expr for x in factors if x.eval_method.value == "lookup"]
        code = [x.expr for x in factors if x.eval_method.value == "python"]
        return looked_up + [name for expression in code for name in _names_in(expression)[0]]


def parse(text: Any, frame: pd.DataFrame, role: str) -> Formula:
    """Parse a formula, and check that the frame has its columns."""
    import formulaic
    from formulaic.utils.stateful_transforms import stateful_transform

    if not isinstance(text, str):
        raise DataError(f'{role} must be a formula such as "y ~ x + z", not {text!r}.')
    context: dict[str, Any] = {"rcs": stateful_transform(rcs)}
    available = tuple(map(str, frame.columns)) if "." in text else ()
    with _explained(text, role):
        parsed = _parsed(text, available)
        left, terms = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
        is_plain = isinstance(terms, formulaic.SimpleFormula) and (
            left is None
            or (isinstance(left, formulaic.SimpleFormula) and [t.degree for t in left] == [1])
        )
        if not is_plain:
            raise DataError(f'The {role} formula {text!r} needs one response, and no "|".')
        response = None if left is None else left[0].factors[0]
        factors = [factor for term in [*(left or ()), *terms] for factor in term.factors]
        reads = {factor.expr: tuple(_resolve(factor, frame, role, context)) for factor in factors}
    return Formula(text, role, response, terms, reads, context)


def model_frame(frame: pd.DataFrame, formulas: Sequence[Formula]) -> pd.DataFrame:
    """The formulas' columns, in types that their arithmetic cannot overflow or misread."""
    uses: dict[str, list[str]] = {}
    for formula in formulas:
        for expression, names in formula.reads.items():
            for name in names:
                uses.setdefault(name, []).append(expression)
    columns = {name: _model_column(frame[name], found) for name, found in uses.items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=True)


def _model_column(values: pd.Series, uses: Sequence[str]) -> Any:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.array.remove_unused_categories()
    kind = number_kind(values)
    if kind == "b" and any(set(use) & set("~&|") for use in uses if use != values.name):
        return values.to_numpy(dtype=bool)
    if kind == "i" and all(use == f"C({values.name})" for use in uses):
        return values.to_numpy(dtype=np.int64)
    if kind:
        return np.asarray(as_numbers(values), dtype=float)
    if values.dtype.kind in "mM":
        if values.name in uses:
            raise DataError(f"Column {values.name!r} holds times. Convert it to a number of days.")
        return values.array
    levels = pd.Categorical(values.astype(object))
    is_number = pd.to_numeric(levels.categories.to_series(), errors="coerce").notna().to_numpy()
    if values.name in uses and len(is_number) > 10 and is_number.mean() > 0.5:
        words = np.flatnonzero(~is_number[levels.codes] & (levels.codes >= 0))
        example = (
            f", and {row_name(values.index, words[0])} has {levels[words[0]]!r}"
            if len(words)
            else ""
        )
        raise DataError(
            f"Column {values.name!r} holds numbers as text{example}. Convert it with "
            f"pandas.to_numeric, or write C({values.name}) to treat it as categories."
        )
    return levels


def response_values(formula: Formula, frame: pd.DataFrame) -> pd.Series:
    """The left side of the formula, for every row of a model frame."""
    if formula.response_name is not None:
        return frame[formula.response_name]
    from formulaic import Formula as Parsed
    from formulaic.parser.types import Term

    with _explained(formula.text, formula.role):
        matrix = Parsed([Term([formula.response])]).get_model_matrix(
            frame, context=formula.context, output="numpy", na_action="ignore"
        )
    if matrix.shape[1] != 1:
        raise DataError(
            f"The left side of {formula.text!r} must be one column or one number a row."
        )
    return pd.Series(np.asarray(matrix, dtype=float)[:, 0], name=formula.response.expr)


def _check_size(formula: Formula, frame: pd.DataFrame) -> None:
    def width(expression: str) -> int:
        values = [frame[name] for name in formula.reads[expression]]
        is_plain = expression in frame.columns and frame[expression].dtype == "category"
        if len(values) == 1 and (is_plain or expression.startswith(f"C({values[0].name}")):
            return max(values[0].nunique() - 1, 1)
        return 1

    widths = {expression: width(expression) for expression in formula.factors}
    terms = {str(t): math.prod(widths[f.expr] for f in t.factors) for t in formula.terms}
    if not terms:
        raise DataError(f"The {formula.role} formula {formula.text!r} has no terms. Use ~ 1.")
    check_design_size(len(frame), sum(terms.values()), max(terms, key=terms.__getitem__))


@dataclass(frozen=True)
class FittedFormula:
    """A formula with its levels, centres and knots fixed, so it can be applied to other rows."""

    formula: Formula
    spec: Any

    @property
    def names(self) -> list[str]:
        return list(self.spec.column_names)

    def matrix(self, frame: pd.DataFrame, index: pd.Index | None = None) -> np.ndarray:
        with _explained(self.formula.text, self.formula.role):
            matrix = self.spec.get_model_matrix(frame, context=self.formula.context)
        return self.checked(matrix, index)

    def checked(self, matrix: Any, index: pd.Index | None) -> np.ndarray:
        values = np.asarray(matrix, dtype=float)
        if not np.isfinite(values.sum()):
            row, at = np.argwhere(~np.isfinite(values))[0]
            raise DataError(
                f"The term {self.names[at]!r} of the {self.formula.role} formula is "
                f"{values[row, at]} in {row_name(index, row)}. Mend the value or change the term."
            )
        return values


def fit_formula(
    formula: Formula, frame: pd.DataFrame, index: pd.Index | None = None
) -> tuple[FittedFormula, np.ndarray]:
    """The design matrix for a model frame with no missing values. `index` names its rows."""
    _check_size(formula, frame)
    with _explained(formula.text, formula.role):
        matrix = formula.terms.get_model_matrix(
            frame, context=formula.context, output="numpy", na_action="ignore"
        )
    fitted = FittedFormula(formula, matrix.model_spec)
    return fitted, fitted.checked(matrix, index)
