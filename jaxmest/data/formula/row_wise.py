"""Whether a formula gives each row columns that depend on that row alone.

Such a formula has the same design on several data sets end to end as on each.
"""

import ast

import pandas as pd

from jaxmest.data.expressions.code import alias
from jaxmest.data.expressions.row_wise_code import RowWiseCheck
from jaxmest.data.formula.formulas import Formula, parse
from jaxmest.data.formula.scope import Scope
from jaxmest.data.frames.types import Context
from jaxmest.errors import DataError, collected_warnings


def whole_column_terms(formula: Formula) -> list[str]:
    """The expressions that may read other rows."""
    check = RowWiseCheck(formula.context, set(map(alias, formula.columns)))
    return [
        expression
        for expression, code in formula.code.items()
        if expression in formula.reads
        and not check.is_row_wise(ast.parse(code.source, mode="eval").body)
    ]


def is_row_wise(text: str, frame: pd.DataFrame, context: Context | None = None) -> bool:
    """Whether both sides of a formula read only their own row. False if it cannot be parsed."""
    with collected_warnings():
        try:
            left, _, right = str(text).partition("~")
            # The left side of a formula for who was seen may be a label, and not a column.
            text = f"~{right}" if left.strip().isidentifier() else text
            formula = parse(text, frame, "", allow_offset=True, scope=Scope(context))
        except DataError:
            return False
    return not whole_column_terms(formula)
