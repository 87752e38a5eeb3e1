"""Run a term's code, and keep what it learns from whole columns for other rows."""

import ast
import inspect
import operator
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmest.data.expressions.arithmetic import as_argument, as_truth, calculate, counted_truth
from jaxmest.data.expressions.code import COMPARING_METHODS, compared_alias
from jaxmest.data.expressions.comparisons import Compared, compare
from jaxmest.data.expressions.counted_statistics import counted_summary, fit_counted
from jaxmest.data.expressions.functions import find_function
from jaxmest.data.expressions.row_wise_code import RowWiseCheck

_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
}
_LOGIC = {
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.And: operator.and_,
    ast.Or: operator.or_,
}
_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
}
_TRANSFORMS = ("center", "scale", "standardize", "poly", "rcs", "bs", "cr", "cc")
_ARITHMETIC_METHODS = {"add", "radd", "sub", "rsub", "subtract", "diff"}


class Summary(NamedTuple):
    """A value such as x.mean() as it was in the fit, and the aliases of the columns behind it."""

    value: Any
    columns: frozenset[str]


@dataclass
class Fitted:
    """What a term keeps from the first rows that it is given. Places are offsets in its source.

    Attributes:
        transforms: The centres and knots of each call, such as center(x), that fits some.
        long_integers: The columns whose whole numbers are too long for floats.
    """

    summaries: dict[tuple[int, int], Summary] = field(default_factory=dict)
    transforms: dict[tuple[int, int], dict[Any, Any]] = field(default_factory=dict)
    long_integers: frozenset[str] = frozenset()
    is_complete: bool = False

    def summarised(self) -> Iterator[str]:
        """The aliases of the columns that its summaries read."""
        for summary in self.summaries.values():
            yield from summary.columns
        for state in self.transforms.values():
            for inner in state.values():
                yield from inner.summarised() if isinstance(inner, Fitted) else ()


@lru_cache(maxsize=512)
def syntax_tree(source: str) -> ast.expr:
    return ast.parse(source, mode="eval").body


def _place(node: ast.expr) -> tuple[int, int]:
    return node.col_offset, node.end_col_offset or 0


def _is_summary(value: Any, rows: int) -> bool:
    """Whether a value is one thing, or a few, and not something for each row."""
    if isinstance(value, list | tuple | dict | set):
        items = value.values() if isinstance(value, dict) else value
        return len(value) < rows and all(map(pd.api.types.is_scalar, items))
    if isinstance(value, np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return value.ndim == 0 or value.size < rows
    return pd.api.types.is_scalar(value)


class FittedRowWiseCheck(RowWiseCheck):
    """Once they are fitted, a summary is a constant and a transform reads only its own row."""

    def __init__(self, names: Mapping[str, Any], columns: Collection[str], fitted: Fitted) -> None:
        super().__init__(names, columns)
        self._fitted = fitted

    def is_row_wise(self, node: ast.expr) -> bool:
        if _place(node) in self._fitted.summaries:
            return True
        if isinstance(node, ast.Call) and self._fitted.transforms.get(_place(node)) and node.args:
            is_provided = any(self._named(node.func) is find_function(x, {}) for x in _TRANSFORMS)
            return is_provided and self.is_row_wise(node.args[0])
        return super().is_row_wise(node)


@dataclass(frozen=True)
class Evaluation:
    """One run of a term's code.

    Attributes:
        names, columns: The functions and constants, and the columns, by their aliases.
        counts: If given, how many rows each stands for in the summaries and transforms.
        keeps_gaps: Whether a comparison with a missing value is missing, as in R, and not false.
    """

    names: Mapping[str, Any]
    columns: Mapping[str, pd.Series]
    rows: int
    fitted: Fitted
    counts: np.ndarray | None = None
    keeps_gaps: bool = False

    def value(self, node: ast.expr) -> Any:
        if not isinstance(node, ast.Call | ast.Subscript | ast.Attribute):
            return self._computed(node)
        summaries, place = self.fitted.summaries, _place(node)
        if place in summaries:
            return summaries[place].value
        value = self._computed(node)
        is_new = not self.fitted.is_complete and _is_summary(value, self.rows)
        if is_new and (read := self._reads(node)):
            value = value if self.counts is None else self._counted_summary(node)
            for inner in [x for x in summaries if place[0] <= x[0] and x[1] <= place[1]]:
                del summaries[inner]
            summaries[place] = Summary(value, read)
        return value

    def _reads(self, node: ast.expr) -> frozenset[str]:
        named = (x.id for x in ast.walk(node) if isinstance(x, ast.Name))
        return frozenset(name for name in named if name in self.columns)

    def _computed(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=value):
                return value
            case ast.Name(id=name):
                return self.columns[name] if name in self.columns else self.names[name]
            case ast.Attribute(value=owner, attr=name):
                return getattr(self.value(owner), name)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return (list if isinstance(node, ast.List) else tuple)(self._values(items))
            case ast.Subscript(value=owner, slice=at):
                whole, part = self.value(owner), self.value(at)
                return whole[as_truth(part) if isinstance(part, pd.Series) else part]
            case ast.Slice(lower=start, upper=end, step=step):
                return slice(*(x and self.value(x) for x in (start, end, step)))
            case ast.IfExp(test=test, body=yes, orelse=no):
                return self.value(yes if self.value(test) else no)
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _ARITHMETIC:
                return calculate(_ARITHMETIC[type(sign)], self.value(left), self.value(right))
            case ast.BinOp(left=left, op=sign, right=right):
                return _LOGIC[type(sign)](as_truth(self.value(left)), as_truth(self.value(right)))
            case ast.BoolOp(op=word, values=sides) if self._reads(node):
                return reduce(_LOGIC[type(word)], map(as_truth, self._values(sides)))
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -counted_truth(self.value(operand))
            case ast.UnaryOp(op=ast.Invert() | ast.Not(), operand=operand) if self._reads(node):
                return ~as_truth(self.value(operand))
            case ast.Compare(left=left, ops=signs, comparators=others):
                pairs = zip(signs, pairwise([left, *others]), strict=True)
                return reduce(operator.and_, (self._comparison(x, *pair) for x, pair in pairs))
            case ast.Call():
                return self._call(node)
        # What is left, such as a lambda or a comprehension, is Python's own.
        return eval(compile(ast.Expression(node), "", "eval"), {**self.names, **self.columns})

    def _values(self, nodes: list[ast.expr]) -> list[Any]:
        return [
            value
            for node in nodes
            for value in (
                self.value(node.value) if isinstance(node, ast.Starred) else [self.value(node)]
            )
        ]

    def _options(self, node: ast.Call) -> dict[str, Any]:
        options: dict[str, Any] = {}
        for option in node.keywords:
            value = self.value(option.value)
            options |= value if option.arg is None else {option.arg: value}
        return options

    def _compared(self, node: ast.expr) -> Compared | None:
        return self.names.get(compared_alias(node.id)) if isinstance(node, ast.Name) else None

    def _with_gaps(self, result: Any, *sides: Any) -> Any:
        gaps = [x.isna() for x in sides if self.keeps_gaps and getattr(x, "hasnans", False)]
        if not gaps or not isinstance(result, pd.Series):
            return result
        return result.astype("boolean").mask(reduce(operator.or_, gaps))

    def _is_among(self, node: ast.expr, values: Any, choices: Any) -> Any:
        def test(values: Any, *choices: Any) -> Any:
            return pd.Series(values).isin(choices)

        return compare(test, False, values, list(choices), self._compared(node))

    def _comparison(self, sign: ast.cmpop, left: ast.expr, right: ast.expr) -> Any:
        values, other = self.value(left), self.value(right)
        if isinstance(sign, ast.In | ast.NotIn):
            if not isinstance(values, pd.Series):
                return (values in other) == isinstance(sign, ast.In)
            return self._is_among(left, values, other) == isinstance(sign, ast.In)
        test: Callable[..., Any] = _COMPARISONS[type(sign)]
        is_ordering = not isinstance(sign, ast.Eq | ast.NotEq)
        if np.ndim(values):
            found = compare(test, is_ordering, values, [other], self._compared(left))
        else:
            found = compare(
                lambda x, y: test(y, x), is_ordering, other, [values], self._compared(right)
            )
        return self._with_gaps(found, values, other)

    def _call(self, node: ast.Call) -> Any:
        owner = self.value(node.func.value) if isinstance(node.func, ast.Attribute) else None
        method = getattr(node.func, "attr", "")
        arguments, options = self._values(node.args), self._options(node)
        if isinstance(owner, pd.Series) and isinstance(node.func, ast.Attribute):
            if method == "isin" and len(arguments) == 1 and pd.api.types.is_list_like(arguments[0]):
                return self._is_among(node.func.value, owner, arguments[0])
            if method in COMPARING_METHODS:
                count = 2 if method == "between" else 1
                others, rest = arguments[:count], arguments[count:]
                found = compare(
                    lambda values, *others: getattr(values, method)(*others, *rest, **options),
                    method not in ("eq", "ne"),
                    owner,
                    others,
                    self._compared(node.func.value),
                )
                return self._with_gaps(found, owner, *others)
            if method in ("where", "mask"):
                arguments[:1] = map(as_truth, arguments[:1])
            elif method in _ARITHMETIC_METHODS:
                owner = counted_truth(owner)
        function = getattr(owner, method) if method else self.value(node.func)
        if (
            function is np.isin
            and len(arguments) == 2
            and np.ndim(arguments[0]) == 1
            and not options
        ):
            choices = np.ravel(arguments[1]).tolist()
            return self._is_among(node.args[0], arguments[0], choices).to_numpy()
        arguments = [as_argument(function, x) for x in arguments]
        if getattr(function, "__is_stateful_transform__", False):
            state = self.fitted.transforms.setdefault(_place(node), {})
            if self.counts is not None and not self.fitted.is_complete:
                self._check_row_wise(node.args[0])
                given = inspect.signature(function).bind(*arguments, **options)
                fit_counted(function, given, self.counts, state)
            options["_state"] = state
        return function(*arguments, **options)

    def _check_row_wise(self, node: ast.expr) -> None:
        if not FittedRowWiseCheck(self.names, self.columns, self.fitted).is_row_wise(node):
            raise NotImplementedError

    def _counted_summary(self, node: ast.expr) -> Any:
        """Raises NotImplementedError for a summary that only repeating the rows would give."""
        if not isinstance(node, ast.Call) or self.counts is None:
            raise NotImplementedError
        function, operands = self.value(node.func), node.args
        if isinstance(node.func, ast.Attribute) and self._reads(node.func.value):
            name, operands = node.func.attr, [node.func.value, *operands]
            is_pandas = isinstance(function.__self__, pd.Series)
        else:
            name, is_pandas = getattr(function, "__name__", ""), False
            if function is not len and function is not getattr(np, name, None):
                raise NotImplementedError
        self._check_row_wise(operands[0])
        values, *arguments = self._values(operands)
        return counted_summary(name, values, self.counts, is_pandas, arguments, self._options(node))
