"""Evaluate a formula's factors, count their columns, and encode them as formulaic does."""

import itertools
import math
import traceback
from collections import Counter
from collections.abc import Mapping, Sequence, Sized
from functools import lru_cache
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec
from formulaic.materializers import PandasMaterializer
from formulaic.materializers.types import EvaluatedFactor
from formulaic.parser.types import Factor, Term
from formulaic.utils.cast import as_columns

from jaxmest.data.expressions.code import COUNTED, Code, alias
from jaxmest.data.expressions.evaluation import Fitted
from jaxmest.data.expressions.functions import find_function, usage
from jaxmest.data.expressions.term_values import Term as CodeTerm
from jaxmest.data.formula.columns import has_whole_levels
from jaxmest.data.formula.design_columns import Categories, Columns, Encoded, Key, Numbers, Part
from jaxmest.data.frames import column_array, has_long_integers, number_kind
from jaxmest.data.frames.limits import MAX_DESIGN_COLUMNS, check_design_size
from jaxmest.errors import DataError, JaxmestError, listed


class TermError(Exception):
    """A term cannot be computed. The message ends a sentence that names the formula."""


class _Levels(NamedTuple):
    """A column that takes the default contrasts: its levels, and each row's place among them."""

    levels: list[Any]
    codes: np.ndarray


# The commonest factors are read straight from the frame, and formulaic evaluates the others.
_Values: TypeAlias = np.ndarray | _Levels | EvaluatedFactor
_CATEGORICAL = Factor.Kind.CATEGORICAL
_FACTOR_CALLS = (("C",), ("factor",), ("as.factor",))
_CONTRASTS_MODULE = "formulaic.transforms.contrasts"


def _spans_intercept(values: _Values) -> bool:
    if isinstance(values, EvaluatedFactor):
        return bool(values.metadata.spans_intercept)
    return isinstance(values, _Levels)


def _check_categories(expression: str, values: _Values, spec: ModelSpec) -> None:
    """Refuse a level that was not fitted, which formulaic would code as the reference."""
    known = spec.encoder_state.get(expression, (None, {}))[1].get("categories")
    if known is None or not isinstance(values, EvaluatedFactor):
        return
    if new := set(pd.Series(values.values.__wrapped__).unique().tolist()).difference(known):
        raise TermError(
            f"{expression!r} is asked for a category that no row has: "
            f"{listed(sorted(new, key=str))}. It was fitted with {listed(known)}."
        )


@lru_cache(maxsize=128)
def _parts(
    terms: tuple[tuple[float, tuple[str, ...]], ...], spanning: frozenset[str]
) -> tuple[Part, ...]:
    """The parts of a design of full rank, from each term's scale and factors.

    `spanning` names the factors whose columns add up to the intercept.
    """
    if not spanning:
        return tuple(Part(scale, tuple((x, False) for x in names)) for scale, names in terms)

    def stand_in(name: str, value: float, kind: str) -> EvaluatedFactor:
        values = FactorValues(value, kind=kind, spans_intercept=name in spanning)
        return EvaluatedFactor(Factor(name), values)

    factors = {name: stand_in(name, 0, "numerical") for _, names in terms for name in names}
    parts, spanned = [], set[Any]()
    for scale, names in terms:
        own = [stand_in("", scale, "constant"), *map(factors.__getitem__, names)]
        span = PandasMaterializer._get_scoped_terms_spanned_by_evaled_factors(own) - spanned
        spanned.update(span)
        for found in PandasMaterializer._simplify_scoped_terms(span):
            parts.append(
                Part(found.scale, tuple((x.factor.expr, x.reduced) for x in found.factors))
            )
    return tuple(parts)


class Materializer(PandasMaterializer):
    """Builds a design from a model frame, with the formula's own code and names."""

    INTERFACE_EXPLICIT_OVERRIDES = False

    def __init__(
        self,
        frame: pd.DataFrame,
        code: Mapping[str, Code],
        context: Mapping[str, Any],
        counts: np.ndarray | None = None,
    ) -> None:
        super().__init__(frame, context=context)
        self._code, self._counts = code, counts
        self._declared_sizes: dict[str, int] = {}
        self._values: dict[str, _Values] = {}

    def fit(self, spec: ModelSpec) -> Columns:
        """The design of the terms of `spec`, which keeps the levels, centres and knots found."""
        terms = []
        for term in spec.formula:
            scale, names, is_empty = 1.0, [], True
            for factor in term.factors:
                values = self._read(factor, spec)
                if isinstance(values, EvaluatedFactor) and values.values.__wrapped__ is None:
                    continue
                is_empty = False
                if factor.eval_method is Factor.EvalMethod.LITERAL:
                    scale *= self.factor_cache[factor.expr].values.__wrapped__
                else:
                    names.append(factor.expr)
            if not is_empty:
                terms.append((scale, tuple(names)))
        spanning = frozenset(x for x, values in self._values.items() if _spans_intercept(values))
        if spanning or any(self._size(x)[0] > 1 for x in self._values):
            self.check_size(spec.formula)
        else:
            check_design_size(self.nrows, {":".join(x) or "Intercept": 1 for _, x in terms})
        parts = _parts(tuple(terms), spanning)
        keys = dict.fromkeys(key for part in parts for key in part.keys)
        return Columns(parts, {key: self._encoded(key, spec) for key in keys}, self.nrows)

    def encode(self, keys: Sequence[Key], spec: ModelSpec) -> dict[Key, Encoded]:
        """Some factors of a design that was fitted, in this frame's rows."""
        factors = {factor.expr: factor for term in spec.formula for factor in term.factors}
        for expression, _ in keys:
            _check_categories(expression, self._read(factors[expression], spec), spec)
        return {key: self._encoded(key, spec) for key in keys}

    def _read(self, factor: Factor, spec: ModelSpec) -> _Values:
        if factor.expr not in self._values:
            values = self._read_directly(factor, spec)
            if values is None:
                values = self._evaluate_factor(factor, spec, set())
            self._values[factor.expr] = values
        return self._values[factor.expr]

    def _read_directly(self, factor: Factor, spec: ModelSpec) -> np.ndarray | _Levels | None:
        """A column of numbers or of categories, alone or in C(), unless it needs a closer look."""
        is_bare = factor.eval_method is Factor.EvalMethod.LOOKUP
        name = factor.expr if is_bare else self._column_in_factor_call(factor)
        if name is None or name not in self.data.columns:
            return None
        column: Any = column_array(self.data, name)
        fitted = spec.encoder_state.get(factor.expr, (None, {}))[1]
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes, levels = column.codes, list(column.dtype.categories)
        elif not is_bare or "categories" in fitted:
            if column.dtype.kind not in "biuf":
                return None
            is_whole = column.dtype.kind != "b" and has_whole_levels(factor.expr, name)
            numbers = np.asarray(column, None if is_whole or has_long_integers(column) else float)
            codes, found = pd.factorize(numbers, sort=True)
            levels = found.tolist()
        else:
            return np.asarray(column, dtype=float) if number_kind(column) else None
        if codes.min(initial=0) < 0 or len(set(map(str, levels))) < len(levels):
            return None
        if (known := fitted.get("categories", levels)) != levels:
            places = {level: at for at, level in enumerate(known)}
            codes = np.array([places.get(level, -1) for level in levels], dtype=int)[codes]
            if codes.min(initial=0) < 0:
                return None
        spec.encoder_state.setdefault(factor.expr, (_CATEGORICAL, {"categories": known}))
        return _Levels(known, codes)

    def _column_in_factor_call(self, factor: Factor) -> str | None:
        """The x of a factor that is just C(x), or one of R's spellings of that."""
        code = self._code.get(factor.expr)
        if code is None or len(code.variables) != 1 or code.functions not in _FACTOR_CALLS:
            return None
        (name,), function = code.variables, alias(code.functions[0], function=True)
        is_provided = self.context[function] is find_function(code.functions[0], {})
        return name if is_provided and code.source == f"{function}({alias(name)})" else None

    def _encoded(self, key: Key, spec: ModelSpec) -> Encoded:
        (expression, is_reduced), values = key, self._values[key[0]]
        if isinstance(values, np.ndarray):
            return Numbers((expression,), (values,))
        if isinstance(values, _Levels):
            levels, first, prefix = values.levels, int(is_reduced), "T." if is_reduced else ""
            names = tuple(f"{expression}[{prefix}{level}]" for level in levels[first:])
            return Categories(names, values.codes, np.eye(len(names), len(levels), first), levels)
        raw, metadata, codes = values.values.__wrapped__, values.metadata, None
        is_vector = not isinstance(raw, dict) and np.ndim(raw) == 1
        if is_vector and metadata.kind is Factor.Kind.NUMERICAL and metadata.encoder is None:
            return Numbers((expression,), (np.asarray(raw, dtype=float),))
        source = getattr(metadata.encoder, "__module__", _CONTRASTS_MODULE)
        if is_vector and metadata.kind is _CATEGORICAL and source == _CONTRASTS_MODULE:
            # Contrasts depend on the level alone, so one row of each level is enough to encode.
            series = pd.Series(raw)
            codes, levels = pd.factorize(series, use_na_sentinel=False)
            one_each = pd.Series(levels, dtype=series.dtype)
            values = EvaluatedFactor(values.factor, FactorValues(one_each, metadata=metadata))
        columns = self._encode_evaled_factor(values, spec, [], reduced_rank=is_reduced)
        vectors = [np.asarray(getattr(x, "__wrapped__", x), dtype=float) for x in columns.values()]
        if codes is None:
            return Numbers(tuple(columns), tuple(vectors))
        table = np.reshape(vectors, (len(vectors), len(levels)))
        return Categories(tuple(columns), codes, table, list(levels))

    def term(self, expression: str, state: dict[str, Any], *, keeps_gaps: bool = False) -> CodeTerm:
        """One piece of code in these rows. `state` keeps the summaries and knots that it fits."""
        code = self._code[expression]

        def counted(size: Any) -> Any:
            count = len(size) if isinstance(size, Sized) else size
            if isinstance(count, Integral):
                self._declared_sizes[expression] = int(count)
                check_design_size(self.nrows, {expression: int(count) - 1})
            return size

        columns = {alias(x): self.data[x] for x in code.variables if x in self.data.columns}
        names, fitted = {**self.context, COUNTED: counted}, state.setdefault(expression, Fitted())
        return CodeTerm(code, names, columns, self.nrows, fitted, keeps_gaps)

    def compute(self, expression: str, state: dict[str, Any], *, keeps_gaps: bool = False) -> Any:
        """The values of one piece of code."""
        try:
            values = self.term(expression, state, keeps_gaps=keeps_gaps).values(self._counts)
        except (JaxmestError, MemoryError):
            raise
        except Exception as error:
            raise TermError(self._why_not(self._code[expression], error)) from error
        if isinstance(values, list | tuple):
            values = np.asarray(values)
        shape = (self.nrows,) if isinstance(values, dict) else getattr(values, "shape", ())
        if values is not None and shape[:1] != (self.nrows,):
            raise TermError(f"the term {expression!r} must give one value for each row.")
        if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "OUS":
            return pd.Series(values, dtype=object).infer_objects()
        are_times = getattr(getattr(values, "dtype", None), "kind", "") in ("m", "M")
        if are_times and not hasattr(values, "__formulaic_metadata__"):
            raise TermError(
                f"the term {expression!r} gives times. Make numbers of them, as "
                "I((end - start).dt.days) does."
            )
        return values

    def _why_not(self, code: Code, error: Exception) -> str:
        columns = {name: self.data[name] for name in code.variables if name in self.data.columns}
        start = f"the term {code.text!r} cannot be computed"
        source = traceback.extract_tb(error.__traceback__)[-1].filename.replace("\\", "/")
        is_own = any(
            self.context[alias(name, function=True)] is not find_function(name, {})
            for name in code.functions
        )
        # The caller's functions and formulaic's splines have reasons of their own to give.
        if is_own or (isinstance(error, ValueError) and "formulaic/transforms" in source):
            first_line = str(error).strip().partition("\n")[0]
            return f"{start}: {first_line}"
        kinds = {"O": "labels", "M": "dates", "m": "times", "b": "true or false"}
        held = [f"{x!r} holds {kinds.get(y.dtype.kind, 'numbers')}" for x, y in columns.items()]
        advice = usage(code.functions) or " Check its functions and their arguments."
        types = {values.dtype.kind for values in columns.values()}
        if types & set("if") and (".dt." in code.text or "M" in types):
            advice = (
                " Numbers that are serial dates, as Excel's are, already count days: subtract one "
                "from another with no .dt. Beside real dates, convert them first, for Excel by "
                'pd.to_datetime(x, unit="D", origin="1899-12-30").'
            )
        if set(code.text) & set("~&|"):
            advice += " The operators &, | and ~ take comparisons, as in (a == 1) & (x > 3)."
        where = f", where {' and '.join(held)}" if held else ""
        return f"{start}{where}.{advice}"

    def _evaluate(self, expr: str, metadata: Any, spec: ModelSpec) -> tuple[Any, set[Any]]:
        # formulaic calls this for each piece of code.
        return self.compute(expr, spec.transform_state), set()

    def check_size(self, terms: Sequence[Term]) -> None:
        """Count the columns of the evaluated factors, before any is encoded or multiplied."""
        sizes = {expression: self._size(expression) for expression in self._values}
        widths: dict[str, int] = {}
        spanned: set[frozenset[str]] = set()
        for term in terms:
            own = {x.expr: sizes[x.expr] for x in term.factors if x.eval_method.value != "literal"}
            fixed = {name: size for name, (size, reduces) in own.items() if not reduces}
            levels = {name: size - 1 for name, (size, reduces) in own.items() if reduces}
            name = ":".join(own) or "Intercept"
            if (whole := math.prod(size for size, _ in own.values())) > 2 * MAX_DESIGN_COLUMNS:
                # Far past the limit, a rough count will do: all its cells, less any intercept.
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

    def _size(self, expression: str) -> tuple[int, bool]:
        """A factor's columns, and whether one of them goes where there is an intercept."""
        evaluated = self._values[expression]
        if not isinstance(evaluated, EvaluatedFactor):
            return (len(evaluated.levels), True) if isinstance(evaluated, _Levels) else (1, False)
        values, metadata = evaluated.values.__wrapped__, evaluated.metadata
        if metadata.kind is Factor.Kind.CATEGORICAL and not isinstance(values, dict):
            size = self._declared_sizes.get(expression) or len(pd.unique(pd.Series(values)))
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
