"""A formula for several data sets end to end, in which each has its own knots and centres."""

from collections.abc import Sequence, Sized
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jaxmest.data.expressions.code import COUNTED, Code, alias
from jaxmest.data.formula.formulas import Formula
from jaxmest.data.formula.row_wise import whole_column_terms
from jaxmest.data.frames.limits import check_design_size


def _joined(parts: Sequence[Any]) -> Any:
    """A term's values in each data set, end to end. A ValueError if they are not alike."""
    first = parts[0]
    if hasattr(first, "__formulaic_metadata__"):
        whole = _joined([part.__wrapped__ for part in parts])
        return type(first)(whole, metadata=first.__formulaic_metadata__)
    if isinstance(first, dict):
        if any(list(part) != list(first) for part in parts):
            raise ValueError("its columns differ between the data sets")
        return {key: _joined([part[key] for part in parts]) for key in first}
    if isinstance(getattr(first, "dtype", None), pd.CategoricalDtype):
        if not all(part.dtype.categories.equals(first.dtype.categories) for part in parts):
            raise ValueError("its categories differ between the data sets")
        parts = [pd.Series(part) for part in parts]
    if len({(len(part), str(getattr(part, "dtype", ""))) for part in parts}) > 1:
        raise ValueError("its length or type differs between the data sets")
    if isinstance(parts[0], pd.Series | pd.DataFrame):
        return pd.concat(parts, ignore_index=True)
    return np.concatenate(parts)


class _TermInEachReplicate:
    """A term's code, run on each data set's rows. Like a transform, it keeps what it fits."""

    __is_stateful_transform__ = takes_any_type = True

    def __init__(self, code: Code, formula: Formula, columns: Sequence[str], count: int) -> None:
        self._code, self._context, self._columns = code, formula.context, columns
        self._count = count

    def __call__(self, *columns: pd.Series, _state: dict[int, Any]) -> Any:
        from jaxmest.data.expressions.evaluation import Fitted
        from jaxmest.data.expressions.term_values import Term

        total = len(columns[0])
        n = total // self._count
        constants = (x for x in self._context.values() if not callable(x) and isinstance(x, Sized))
        if any(len(constant) == n for constant in constants):
            raise ValueError("it may read a column from outside the frame")

        def counted(size: Any) -> Any:
            if isinstance(count := len(size) if isinstance(size, Sized) else size, Integral):
                check_design_size(total, {self._code.text: int(count) - 1})
            return size

        def own(values: pd.Series, first: int) -> pd.Series:
            part = values.array[first : first + n]
            part = part.remove_unused_categories() if isinstance(part, pd.Categorical) else part
            return pd.Series(part, name=values.name, copy=True)

        parts, names = [], {**self._context, COUNTED: counted}
        for at in range(self._count):
            found = {name: own(x, at * n) for name, x in zip(self._columns, columns, strict=True)}
            parts.append(
                Term(self._code, names, found, n, _state.setdefault(at, Fitted())).values()
            )
        return _joined(parts)


def in_replicates(formula: Formula, count: int) -> Formula:
    """The formula for a frame that holds `count` data sets of one size, none with a gap."""
    if count == 1:
        return formula
    code, context = dict(formula.code), dict(formula.context)
    for expression in whole_column_terms(formula):
        own, function = formula.code[expression], f"_in_each_{len(context)}"
        columns = list(map(alias, formula.reads[expression]))
        context[function] = _TermInEachReplicate(own, formula, columns, count)
        code[expression] = replace(own, source=f"{function}({', '.join(columns)})")
    return replace(formula, code=code, context=context)
