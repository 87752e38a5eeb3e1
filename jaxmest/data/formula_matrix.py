"""Evaluate a formula's factors, count their columns, and let formulaic encode them."""

import itertools
import math
import traceback
from collections import Counter
from collections.abc import Mapping, Sequence, Sized
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelMatrix, ModelSpec
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor, Term
from formulaic.utils.cast import as_columns
from formulaic.utils.stateful_transforms import stateful_eval

from jaxmest.data.formula_code import COUNTED, Code, alias
from jaxmest.data.formula_functions import find_function, usage
from jaxmest.data.limits import MAX_DESIGN_COLUMNS, check_design_size
from jaxmest.errors import DataError, JaxmestError


class TermError(Exception):
    """A term cannot be computed. The message ends a sentence that names the formula."""


class Materializer(PandasMaterializer):
    """Builds a design from a model frame, with the formula's own code and names."""

    INTERFACE_EXPLICIT_OVERRIDES = False

    def __init__(
        self, frame: pd.DataFrame, code: Mapping[str, Code], context: Mapping[str, Any]
    ) -> None:
        super().__init__(frame, context=context)
        self._code = code
        self._declared_sizes: dict[str, int] = {}

    def compute(self, expression: str, state: dict[str, Any], spec: ModelSpec | None = None) -> Any:
        """The values of one piece of code. `state` keeps the centres and knots that it fits."""
        code = self._code[expression]

        def counted(size: Any) -> Any:
            count = len(size) if isinstance(size, Sized) else size
            if isinstance(count, Integral):
                self._declared_sizes[expression] = int(count)
                check_design_size(self.nrows, {expression: int(count) - 1})
            return size

        columns = {name: self.data[name] for name in code.variables if name in self.data.columns}
        names = {**self.context, COUNTED: counted} | {alias(x): columns[x] for x in columns}
        try:
            values = stateful_eval(code.source, names, {}, state, spec)
        except (JaxmestError, MemoryError):
            raise
        except Exception as error:
            raise TermError(self._why_not(code, columns, error)) from error
        if isinstance(values, list | tuple):
            values = np.asarray(values)
        shape = (self.nrows,) if isinstance(values, dict) else getattr(values, "shape", ())
        if values is not None and shape[:1] != (self.nrows,):
            raise TermError(f"the term {expression!r} must give one value for each row.")
        if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "OUS":
            return pd.Series(values, dtype=object).infer_objects()
        if getattr(getattr(values, "dtype", None), "kind", "") in ("m", "M") and not hasattr(
            values, "__formulaic_metadata__"
        ):
            raise TermError(
                f"the term {expression!r} gives times. Make numbers of them, as "
                "I((end - start).dt.days) does."
            )
        return values

    def _why_not(self, code: Code, columns: Mapping[str, pd.Series], error: Exception) -> str:
        start = f"the term {code.text!r} cannot be computed"
        source = traceback.extract_tb(error.__traceback__)[-1].filename.replace("\\", "/")
        is_own = any(
            self.context[alias(name, function=True)] is not find_function(name, {})
            for name in code.functions
        )
        # The caller's functions and formulaic's splines have reasons of their own to give.
        if is_own or (isinstance(error, ValueError) and "formulaic/transforms" in source):
            return f"{start}: {str(error).strip().partition(chr(10))[0]}"
        kinds = {"O": "labels", "M": "dates", "m": "times", "b": "true or false"}
        held = [f"{x!r} holds {kinds.get(y.dtype.kind, 'numbers')}" for x, y in columns.items()]
        advice = usage(code.functions) or " Check its functions and their arguments."
        if set(code.text) & set("~&|"):
            advice += " The operators &, | and ~ take comparisons, as in (a == 1) & (x > 3)."
        return f"{start}{', where ' * bool(held)}{' and '.join(held)}.{advice}"

    def _evaluate(self, expr: str, metadata: Any, spec: ModelSpec) -> tuple[Any, set[Any]]:
        return self.compute(expr, spec.transform_state, spec), set()

    def _build_model_matrix(self, spec: ModelSpec, drop_rows: Sequence[int]) -> ModelMatrix:
        if not spec.structure:
            self.check_size(spec.formula)
        return super()._build_model_matrix(spec, drop_rows)

    def check_size(self, terms: Sequence[Term]) -> None:
        """Count the columns of the evaluated factors, before any is encoded or multiplied."""
        factors = {factor for term in terms for factor in term.factors}
        sizes = {factor.expr: self._size(factor) for factor in factors}
        widths: dict[str, int] = {}
        spanned: set[frozenset[str]] = set()
        for term in terms:
            own = {x.expr: sizes[x.expr] for x in term.factors if x.eval_method.value != "literal"}
            fixed = {name: size for name, (size, reduces) in own.items() if not reduces}
            levels = {name: size - 1 for name, (size, reduces) in own.items() if reduces}
            name = ":".join(own) or "Intercept"
            if (whole := math.prod(size for size, _ in own.values())) > 2 * MAX_DESIGN_COLUMNS:
                widths[name] = whole - (not fixed and frozenset() in spanned)
                continue
            # A term spans each subset of its factors' contrasts, and adds those that are new.
            widths[name] = 0
            choices = [((), (factor,)) for factor in levels if levels[factor]]
            for choice in itertools.product(*choices):
                chosen = list(itertools.chain(*choice))
                if (part := frozenset([*fixed, *chosen])) not in spanned:
                    spanned.add(part)
                    widths[name] += math.prod([*fixed.values(), *map(levels.__getitem__, chosen)])
        check_design_size(self.nrows, widths)

    def _size(self, factor: Factor) -> tuple[int, bool]:
        """A factor's columns, and whether one of them goes where there is an intercept."""
        evaluated = self.factor_cache[factor.expr]
        values, metadata = evaluated.values.__wrapped__, evaluated.metadata
        if metadata.kind is Factor.Kind.CATEGORICAL and not isinstance(values, dict):
            size = self._declared_sizes.get(factor.expr) or len(pd.unique(pd.Series(values)))
        elif isinstance(values, dict) or np.ndim(values) > 1:
            size = len(as_columns(values))
        else:
            size = 1
        return size, bool(metadata.spans_intercept)

    def _flatten_encoded_evaled_factor(self, name: str, values: Any) -> dict[str, Any]:
        # formulaic would leave out a level that starts with "__", or one of two spelt alike.
        if not isinstance(values, dict) or not hasattr(values, "__formulaic_metadata__"):
            return super()._flatten_encoded_evaled_factor(name, values)
        template = values.__formulaic_metadata__.get_format()
        flattened: dict[str, Any] = {}
        for field, column in values.items():
            flattened |= self._flatten_encoded_evaled_factor(
                template.format(name=name, field=field), column
            )
        if len(flattened) < len(values):
            level = Counter(map(str, values)).most_common(1)[0][0]
            raise DataError(
                f"{name!r} has the level {level} as text and as a number. Use one type."
            )
        return flattened
