"""Whether a piece of a formula's code plainly reads only its own row.

Only what is known to be of that kind passes: not knots, centres, a column's mean, or the caller's
own functions.
"""

import ast
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from jaxmest.data.expressions.code import COUNTED

_FUNCTIONS = {
    *("I", "C", "factor", "as.factor", "as.numeric", "Treatment", "Sum", "Helmert", "ifelse"),
    *("log", "exp10", "abs", "pmin", "pmax"),
}
_OF_NUMPY = (np.where, np.clip, np.round)
_METHODS = {"astype", "between", "clip", "abs", "round", "eq", "ne", "lt", "le", "gt", "ge"}


class RowWiseCheck:
    """Says whether a piece of a formula's code reads only its own row."""

    def __init__(self, context: Mapping[str, Any], columns: Collection[str]) -> None:
        """`context` and `columns` go by their aliases."""
        from jaxmest.data.expressions.functions import find_function

        self._context, self._columns = context, columns
        self._known = [*_OF_NUMPY, *(find_function(name, {}) for name in _FUNCTIONS)]

    def _named(self, node: ast.expr) -> Any:
        """What a name stands for, or an attribute of NumPy. Anything else is None."""
        if isinstance(node, ast.Attribute) and self._named(node.value) is np:
            return getattr(np, node.attr, None)
        return self._context.get(node.id) if isinstance(node, ast.Name) else None

    def _is_constant(self, node: ast.expr) -> bool:
        if isinstance(node, ast.UnaryOp):
            return self._is_constant(node.operand)
        value = self._named(node)
        is_type = any(value is x for x in (int, float, str, bool))
        return isinstance(node, ast.Constant) or isinstance(value, Real | str) or is_type

    def _is_list(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == COUNTED:
            return self._is_list(node.args[0])
        return isinstance(node, ast.List | ast.Tuple) and all(map(self._is_constant, node.elts))

    def _is_row_wise_call(self, node: ast.Call) -> bool:
        function, arguments = self._named(node.func), list(node.args)
        if function is None and isinstance(node.func, ast.Attribute):
            if node.func.attr == "isin" and len(arguments) == 1 and self._is_list(arguments[0]):
                arguments = []
            elif node.func.attr not in _METHODS:
                return False
            arguments.append(node.func.value)
        elif function is np.digitize and len(arguments) == 2 and self._is_list(arguments[1]):
            arguments.pop()
        elif not any(function is x for x in self._known) and not (
            isinstance(function, np.ufunc) and function.signature is None
        ):
            return False
        options = (
            x.value for x in node.keywords if x.arg != "levels" or not self._is_list(x.value)
        )
        return all(map(self.is_row_wise, [*arguments, *options]))

    def is_row_wise(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Call):
            return self._is_row_wise_call(node)
        if isinstance(node, ast.BinOp) and not isinstance(node.op, ast.MatMult):
            return self.is_row_wise(node.left) and self.is_row_wise(node.right)
        if isinstance(node, ast.UnaryOp):
            return self.is_row_wise(node.operand)
        if isinstance(node, ast.Compare):
            is_search = any(isinstance(x, ast.In | ast.NotIn) for x in node.ops)
            return not is_search and all(map(self.is_row_wise, [node.left, *node.comparators]))
        return self._is_constant(node) or getattr(node, "id", None) in self._columns
