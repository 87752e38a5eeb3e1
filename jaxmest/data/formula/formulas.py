"""Wilkinson formulas: the columns they read, and their design matrices."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmest.data.expressions.code import Code, alias, compared_alias
from jaxmest.data.expressions.comparisons import Compared
from jaxmest.data.formula.columns import model_column
from jaxmest.data.formula.design_columns import Columns, Encoded, Key, Part
from jaxmest.data.formula.dot import dot_columns
from jaxmest.data.formula.noted_designs import note_design
from jaxmest.data.formula.scope import NO_OPTIONS, Scope
from jaxmest.data.frames import as_numbers, column_array, column_position, number_kind
from jaxmest.data.sampling import row_name
from jaxmest.errors import DataError, JaxmestError, listed, suggestion, warn

# formulaic is slow to import, so the modules that need it load with the first formula.
if TYPE_CHECKING:
    from jaxmest.data.formula.matrix import Materializer
    from jaxmest.data.formula.terms import Terms


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    Attributes:
        response: The factor to the left of "~", if any.
        terms: formulaic's terms to the right, without the offsets.
        reads: For each factor's or offset's expression, the columns it reads.
        context: The functions and constants that the formula names, and what is known of the
            columns that it compares, by their aliases.
        code: The code of each expression that is more than a column's name.
        offsets: The expressions of the offset() terms. `offset_values` gives their sum.
    """

    text: str
    role: str
    response: Any
    terms: Any
    reads: Mapping[str, tuple[str, ...]]
    context: Mapping[str, Any]
    code: Mapping[str, Code] = field(default_factory=dict)
    offsets: tuple[str, ...] = ()

    @property
    def response_columns(self) -> tuple[str, ...]:
        return () if self.response is None else self.reads[self.response.expr]

    @property
    def response_name(self) -> str | None:
        """The response's column, where the left side is just a name."""
        names = self.response_columns
        is_name = len(names) == 1 and self.response.expr in (names[0], f"`{names[0]}`")
        return names[0] if is_name else None

    @cached_property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(factor.expr for term in self.terms for factor in term.factors))

    @cached_property
    def covariates(self) -> tuple[str, ...]:
        """The columns that the right side reads, in its terms or its offsets."""
        expressions = [*self.factors, *self.offsets]
        return tuple(dict.fromkeys(name for expr in expressions for name in self.reads[expr]))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.response_columns + self.covariates))

    def compares_labels(self, name: str) -> bool:
        """Whether a column is one of labels, and the formula compares it with something."""
        compared = self.context.get(compared_alias(alias(name)))
        return compared is not None and bool(compared.labels)


def _unusable(text: str, role: str, reason: object) -> DataError:
    return DataError(f"The {role} formula {text!r} cannot be used: {reason}")


@contextmanager
def _evaluating(
    formula: Formula, frame: pd.DataFrame, counts: np.ndarray | None = None
) -> Iterator["Materializer"]:
    from formulaic.errors import FormulaicError

    from jaxmest.data.formula.matrix import Materializer, TermError

    try:
        with np.errstate(all="ignore"):
            yield Materializer(frame, formula.code, formula.context, counts)
    except JaxmestError:
        raise
    except (FormulaicError, TermError, ValueError, TypeError, LookupError) as error:
        cause = error.__cause__ if isinstance(error, FormulaicError) else None
        if isinstance(cause, JaxmestError | MemoryError):
            raise cause from None
        reason = str(cause or error).strip().partition("\n")[0]
        raise _unusable(formula.text, formula.role, reason) from (cause or error)


def _terms(
    text: str, role: str, columns: tuple[str, ...] | None, dot: tuple[str, ...] = ()
) -> "Terms":
    from jaxmest.data.formula.terms import read_terms

    try:
        return read_terms(text, columns, dot)
    except DataError as error:
        raise _unusable(text, role, error) from None


def _has_rows(value: Any, count: int) -> bool:
    """Whether a value from outside the frame could pass for a column of `count` rows."""
    is_array = bool(getattr(value, "ndim", 0))
    is_vector = is_array or isinstance(value, list)
    return is_vector and not callable(value) and isinstance(value, Sized) and len(value) == count


def _resolve(
    code: Code,
    frame: pd.DataFrame,
    text: str,
    role: str,
    scope: Mapping[str, Any],
    context: dict[str, Any],
) -> tuple[str, ...]:
    """The columns that a term's code reads. Its other names go into `context`."""
    from jaxmest.data.expressions.functions import (
        ABSENT,
        find_constant,
        find_function,
        unknown_function,
    )

    for name in code.functions:
        context[alias(name, function=True)] = function = find_function(name, scope)
        if function is ABSENT:
            raise _unusable(text, role, unknown_function(name))
    columns = []
    for name in code.variables:
        constant = ABSENT if name in frame.columns else find_constant(name, scope)
        # A vector from outside the frame would not lose the same rows, or follow a new treatment.
        if constant is ABSENT or _has_rows(constant, len(frame)):
            is_mistyped = constant is ABSENT and name not in frame.columns
            written = dict(code.spellings).get(name, name) if is_mistyped else name
            try:
                column_position(frame, written, f"the {role} formula")
            except DataError as error:
                remedy = (
                    " If it is a constant, define it where you call jaxmest, or give a function of "
                    f"formulas context={{{name!r}: ...}}."
                )
                raise DataError(f"{error}{remedy if is_mistyped else ''}") from None
            columns.append(name)
            if name in code.compared:
                context[compared_alias(alias(name))] = Compared.of(frame, name)
        else:
            context[alias(name)] = constant
    return tuple(columns)


def _names_in(terms: "Terms") -> list[str]:
    from jaxmest.data.expressions.functions import is_provided

    names = []
    for factor in terms.factors:
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        elif factor.eval_method.value == "python":
            names += [x for x in terms.code[factor.expr].variables if not is_provided(x)]
    return names


def mentioned_names(text: str) -> list[str]:
    """The names that a formula, or a bare name, may read from a frame; "." stands for all."""
    if "~" not in text and "(" not in text:
        return [text.strip("` ")]
    return _names_in(_terms(text, "model", None, (".",)))


def subtracted_names(text: str) -> list[str]:
    """The columns that a formula names only to take them out of its "."."""
    named = _terms(text, "model", None, (".",)).named
    kept = _names_in(_terms(text, "model", None, (".", *named)))
    return [name for name in named if name not in kept]


def _with_dot(text: str, frame: pd.DataFrame, role: str, terms: "Terms", scope: Scope) -> "Terms":
    """The terms with "." spelt out."""

    def columns_of(expression: str) -> tuple[str, ...]:
        return parse_option(expression, frame, role, scope).columns

    names, named = tuple(map(str, frame.columns)), {*terms.named, *_names_in(terms)}
    terms = _terms(text, role, names, dot_columns(frame, role, named, scope.options, columns_of))
    for name in sorted({*terms.named} - {*names, *_names_in(terms)}):
        warn(
            f"The {role} formula subtracts {name!r}, which is not a column, so nothing is taken "
            f"out. {suggestion(name, names)}"
        )
    return terms


def parse(
    text: Any,
    frame: pd.DataFrame,
    role: str,
    *,
    allow_offset: bool = False,
    scope: Scope = NO_OPTIONS,
) -> Formula:
    """Parse a formula, and check that the frame has its columns.

    A design matrix holds no offset, so offset() is refused unless the caller passes
    `allow_offset` and adds `offset_values` to its linear predictor.
    """
    if not isinstance(text, str):
        raise DataError(f'{role} must be a formula such as "y ~ x + z", not {text!r}.')
    has_code = any(bracket in text for bracket in "([{")
    terms = _terms(text, role, tuple(map(str, frame.columns)) if has_code else (), (".",))
    if terms.has_dot:
        terms = _with_dot(text, frame, role, terms, scope)
    offsets = tuple(factor.expr for factor in terms.offsets)
    if offsets and not allow_offset:
        inside = offsets[0].removeprefix("offset(")[:-1]
        remedy = f"Remove {offsets[0]}, or estimate its slope: I({inside})."
        raise _unusable(text, role, f"it takes no offset. {remedy}")
    for base, power in terms.idle_powers:
        warn(
            f"In the {role} formula, {base}^{power} is just {base}: outside a call, ^ and ** cross "
            f"terms with each other. For a power, write I({base}**{power})."
        )
    context: dict[str, Any] = {}
    reads: dict[str, tuple[str, ...]] = {}
    names = scope.names() if terms.code else {}
    for factor in terms.factors:
        if factor.eval_method.value == "python":
            code = terms.code[factor.expr]
            reads[factor.expr] = _resolve(code, frame, text, role, names, context)
        elif factor.eval_method.value == "lookup":
            column_position(frame, factor.expr, f"the {role} formula")
            reads[factor.expr] = (factor.expr,)
        else:
            reads.setdefault(factor.expr, ())
    return Formula(text, role, terms.response, terms.terms, reads, context, terms.code, offsets)


def parse_option(text: str, frame: pd.DataFrame, option: str, scope: Scope = NO_OPTIONS) -> Formula:
    """An option that is a column's name or an expression, as the left side of a formula."""
    if text.isidentifier():
        column_position(frame, text, option)
    left = f"`{text}`" if text in frame.columns else f"I({text})"
    return parse(f"{left} ~ 1", frame, option, scope=Scope(scope.context))


def model_frame(frame: pd.DataFrame, formulas: Sequence[Formula]) -> pd.DataFrame:
    """The formulas' columns, in types that their arithmetic cannot overflow or misread."""
    uses: dict[str, list[str]] = {}
    for formula in formulas:
        for expression, names in formula.reads.items():
            for name in names:
                uses.setdefault(name, []).append(expression)
    columns = {name: column_array(frame, name) for name in uses}
    for name, values in columns.items():
        if values.dtype != np.float64:
            columns[name] = model_column(frame[name], uses[name])
    # A result reads these again later, by when the user's own frame may have changed.
    if columns and all(values.dtype == np.float64 for values in columns.values()):
        return pd.DataFrame(np.array([*columns.values()]).T, columns=_header(*columns), copy=False)
    copies = {name: values.copy() for name, values in columns.items()}
    return pd.DataFrame(copies, index=pd.RangeIndex(len(frame)), copy=False)


@lru_cache(maxsize=128)
def _header(*names: str) -> pd.Index:
    """Cached, since making an index is much of the cost of a small frame."""
    return pd.Index(names)


def _one_column(
    formula: Formula,
    expression: str,
    frame: pd.DataFrame,
    state: dict[str, Any],
    counts: np.ndarray | None,
    keeps_gaps: bool = False,
) -> np.ndarray | None:
    """One number for each row from a piece of code, or None if it gives anything else."""
    with _evaluating(formula, frame, counts) as materializer:
        values = materializer.compute(expression, state, keeps_gaps=keeps_gaps)
    metadata = getattr(values, "__formulaic_metadata__", None)
    if getattr(getattr(metadata, "kind", None), "value", "") == "categorical":
        return None
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict):
        values = np.column_stack(list(values.values()))
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return None
    values = np.asarray(values)
    if values.size != len(frame) or not number_kind(values):
        return None
    return np.asarray(as_numbers(values), dtype=float).ravel()


def response_values(
    formula: Formula,
    frame: pd.DataFrame,
    counts: np.ndarray | None = None,
    *,
    state: dict[str, Any] | None = None,
    keeps_gaps: bool = False,
) -> pd.Series:
    """The left side of the formula, for every row of a model frame.

    Args:
        counts: How many rows each stands for, in a column's mean and the like.
        state: Keeps those summaries, for other rows.
        keeps_gaps: Whether a comparison with a missing value is missing, and not false.
    """
    if formula.response_name is not None:
        return frame[formula.response_name]
    values = _one_column(
        formula, formula.response.expr, frame, {} if state is None else state, counts, keeps_gaps
    )
    if values is None:
        raise DataError(
            f"The left side of {formula.text!r} must be one column or one number a row."
        )
    return pd.Series(values, name=formula.response.expr)


def offset_values(
    formula: Formula,
    frame: pd.DataFrame,
    index: pd.Index | None = None,
    *,
    state: dict[str, Any] | None = None,
    counts: np.ndarray | None = None,
) -> np.ndarray:
    """The sum of the offset() terms in each row of a model frame: zeros if there are none.

    `index` names the rows in errors. `state` keeps what center() and the like have fitted.
    """
    total = np.zeros(len(frame))
    for expression in formula.offsets:
        values = _one_column(formula, expression, frame, {} if state is None else state, counts)
        if values is None:
            raise _unusable(formula.text, formula.role, f"{expression} must be one number a row.")
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            raise DataError(
                f"The term {expression!r} of the {formula.role} formula must be finite, but is "
                f"{values[bad[0]]} in {row_name(index, bad[0])}. Mend the value or change the term."
            )
        total += values
    return total


def check_other_rows(formula: Formula, frame: pd.DataFrame, state: dict[str, Any]) -> None:
    """Refuse a fitted term that would change its meaning with the rows. `frame` has fitted ones."""
    with _evaluating(formula, frame) as materializer:
        for expression in state:
            if materializer.term(expression, state).reads_other_rows():
                raise reads_other_rows(expression)


def reads_other_rows(term: str) -> DataError:
    return DataError(
        f"The term {term!r} depends on the other rows, so it would change its meaning with them. "
        "Use center(), scale(), a summary such as x.mean() or x.quantile(0.9), or a fixed number: "
        "those keep the values that they had in the fit."
    )


@dataclass(frozen=True)
class FittedFormula:
    """A formula with its levels, centres and knots fixed, so it can be applied to other rows.

    Attributes:
        spec: formulaic's record of those.
        parts: The products of factors that make up the design.
        factor_names: The names of each factor's own columns.
    """

    formula: Formula
    spec: Any
    names: list[str]
    parts: tuple[Part, ...]
    factor_names: Mapping[Key, tuple[str, ...]]

    @property
    def knots(self) -> dict[str, str]:
        """A digest of each spline's knots or polynomial's basis, which are values of the data."""
        found = {}
        for term, fitted in self.spec.transform_state.items():
            own = [x.get("knots", x.get("alpha")) for x in fitted.transforms.values()]
            own = [list(x.values()) if isinstance(x, dict) else x for x in own if x is not None]
            if own:
                text = " ".join(f"{x:.7g}" for x in np.concatenate(own))
                found[term] = hashlib.sha256(text.encode()).hexdigest()[:16]
        return found

    def columns(
        self,
        frame: pd.DataFrame,
        index: pd.Index | None = None,
        known: Mapping[Key, Encoded] | None = None,
        counts: np.ndarray | None = None,
    ) -> Columns:
        """The design of a model frame. The factors in `known` are not evaluated again."""
        factors = dict(known or {})
        if keys := [key for key in self.factor_names if key not in factors]:
            with _evaluating(self.formula, frame, counts) as materializer:
                factors |= materializer.encode(keys, self.spec)
        for key in keys:
            if factors[key].names != self.factor_names[key]:
                reason = (
                    f"{key[0]!r} now has the columns {listed(factors[key].names)}, and was fitted "
                    f"with {listed(self.factor_names[key])}. Give it the type that it had then."
                )
                raise _unusable(self.formula.text, self.formula.role, reason)
        return self.checked(Columns(self.parts, factors, len(frame)), index)

    def matrix(self, frame: pd.DataFrame, index: pd.Index | None = None) -> np.ndarray:
        return self.columns(frame, index).dense()

    def offset(
        self, frame: pd.DataFrame, index: pd.Index | None = None, counts: np.ndarray | None = None
    ) -> np.ndarray:
        """The sum of the offsets in these rows, under the transforms that were fitted."""
        return offset_values(
            self.formula, frame, index, state=self.spec.transform_state, counts=counts
        )

    def checked(self, columns: Columns, index: pd.Index | None) -> Columns:
        if (bad := columns.first_not_finite()) is not None:
            row, at, value = bad
            raise DataError(
                f"The term {self.names[at]!r} of the {self.formula.role} formula is "
                f"{value} in {row_name(index, row)}. Mend the value or change the term."
            )
        return columns


def fit_columns(
    formula: Formula,
    frame: pd.DataFrame,
    index: pd.Index | None = None,
    counts: np.ndarray | None = None,
) -> tuple[FittedFormula, Columns]:
    """The design for a model frame with no missing values. `index` names its rows."""
    from formulaic import ModelSpec

    if not len(formula.terms):
        raise DataError(f"The {formula.role} formula {formula.text!r} has no terms. Use ~ 1.")
    spec = ModelSpec(formula.terms, output="numpy", na_action="ignore")
    with _evaluating(formula, frame, counts) as materializer:
        columns = materializer.fit(spec)
    factor_names = {key: factor.names for key, factor in columns.factors.items()}
    fitted = FittedFormula(formula, spec, columns.names, columns.parts, factor_names)
    note_design(fitted)
    if formula.offsets:
        # This fixes their transforms too.
        columns = replace(columns, offset=fitted.offset(frame, index, counts))
    return fitted, fitted.checked(columns, index)


def fit_formula(
    formula: Formula, frame: pd.DataFrame, index: pd.Index | None = None
) -> tuple[FittedFormula, np.ndarray]:
    """`fit_columns`, with the design as a matrix."""
    fitted, columns = fit_columns(formula, frame, index)
    return fitted, columns.dense()
