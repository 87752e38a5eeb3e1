"""A formula's text as terms. formulaic does the algebra, on stand-ins for the names and code."""

import itertools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Factor, Operator, OrderedSet, Term

from jaxmest.data.expressions.code import NUMBER, STRING, WORD, Code, column_code, read_code
from jaxmest.data.formula.sums import plain_terms
from jaxmest.data.frames.limits import MAX_DESIGN_COLUMNS
from jaxmest.errors import DataError

_PIECE = re.compile(
    rf"(?P<kept>{STRING}|%\w+%|{NUMBER})|`(?P<quoted>[^`]*)`|(?P<brace>\{{)"
    rf"|(?:\w+::)?(?P<word>{WORD})(?P<call>\s*\(|\[)?"
)
_BRACKET = re.compile(rf"{STRING}|`[^`]*`|(?P<opens>[(\[{{])|(?P<closes>[)\]}}])")
_CONTINUATION = re.compile(r"(?:\.[^\W\d]\w*)*(?P<call>[(\[])?")
_STAND_IN = re.compile(r"_t\d+_")
_NO_GROUPS = 'it needs one response, and no "|". For groups, use cluster= or C(group).'
# Some terms may be subtracted again, so the expansion gets more room than the design.
_MOST_TERMS = 5 * MAX_DESIGN_COLUMNS


@dataclass(frozen=True)
class Terms:
    """What a formula says, before any data are read.

    Attributes:
        code: The code of each factor that is more than a column's name.
        idle_powers: Each lone term that was raised to a power, with that power.
        named: The columns written as terms, whether added or subtracted.
    """

    response: Factor | None
    terms: formulaic.SimpleFormula
    offsets: tuple[Factor, ...]
    code: Mapping[str, Code]
    idle_powers: tuple[tuple[str, str], ...]
    named: tuple[str, ...]
    has_dot: bool

    @cached_property
    def factors(self) -> list[Factor]:
        right = [factor for term in self.terms for factor in term.factors]
        left = [] if self.response is None else [self.response]
        return list(dict.fromkeys([*left, *right, *self.offsets]))


def _end_of_code(text: str, opening: int) -> int:
    """Where the bracket at `opening` closes, along with any methods called on the result."""
    depth = 0
    for bracket in _BRACKET.finditer(text, opening):
        depth += bool(bracket["opens"]) - bool(bracket["closes"])
        if not depth:
            more = _CONTINUATION.match(text, bracket.end())
            if more is None or bracket[0] == "}":
                return bracket.end()
            return _end_of_code(text, more.start("call")) if more["call"] else more.end()
    raise DataError(f"the bracket in {text[opening:]!r} is not closed.")


class _Skeleton:
    """A formula's text with a stand-in for each name and each piece of code."""

    def __init__(self, text: str, columns: tuple[str, ...] | None) -> None:
        self.atoms: dict[str, str | Code] = {}
        self._stand_ins: dict[tuple[bool, str], str] = {}
        self.has_dot, self.text, position = False, "", 0
        while piece := _PIECE.search(text, position):
            self.text += text[position : piece.start()]
            position = piece.end()
            if piece["kept"] or piece[0] == ".":
                self.has_dot |= piece[0] == "."
                self.text += piece[0]
            elif piece["brace"] or piece["call"]:
                position = _end_of_code(text, position - 1)
                code = (
                    text[piece.end() : position - 1]
                    if piece["brace"]
                    else text[piece.start("word") : position]
                )
                self.text += f" {self.stand_in(read_code(code, columns))} "
            else:
                self.text += f" {self.stand_in(piece['word'] or piece['quoted'])} "
        self.text += text[position:]

    def stand_in(self, atom: str | Code) -> str:
        if isinstance(atom, Code) and atom.variables == (atom.text,):
            atom = atom.text
        key = (True, atom.text) if isinstance(atom, Code) else (False, atom)
        stand_in = self._stand_ins.setdefault(key, f"_t{len(self.atoms)}_")
        self.atoms[stand_in] = atom
        return stand_in

    def as_written(self, text: str) -> str:
        def original(match: re.Match[str]) -> str:
            atom = self.atoms.get(match[0], match[0])
            return atom.text if isinstance(atom, Code) else atom

        return _STAND_IN.sub(original, text)

    def names_on_the_left(self) -> set[str]:
        left = self.text.partition("~")[0] if "~" in self.text else ""
        atoms = [self.atoms[stand_in] for stand_in in _STAND_IN.findall(left)]
        return {name for x in atoms for name in (x.variables if isinstance(x, Code) else [x])}


def _bounded(terms: Iterable[Term]) -> OrderedSet:
    found: dict[Term, None] = {}
    for term in terms:
        found[term] = None
        if len(found) > _MOST_TERMS:
            raise DataError(
                f"it expands to over {_MOST_TERMS:,} terms, and the limit is "
                f"{MAX_DESIGN_COLUMNS:,} columns. Use fewer variables or interactions."
            )
    return OrderedSet(found)


def _products(left: Iterable[Term], right: Iterable[Term]) -> OrderedSet:
    return _bounded(x * y for x, y in itertools.product(left, right))


class _Operators(DefaultOperatorResolver):
    """formulaic's operators, stopped before they expand without bound."""

    def __init__(self) -> None:
        super().__init__()
        self.idle_powers: list[tuple[str, str]] = []

    def _power(self, base: OrderedSet, exponent: OrderedSet) -> OrderedSet:
        power = "+".join(map(str, exponent))
        if not power.isdecimal() or not int(power):
            raise DataError(
                "outside a call, ^ and ** cross terms and take a whole number. For a power of a "
                "variable, write I(x**0.5)."
            )
        if len(base) == 1 and int(power) > 1:
            self.idle_powers.append((str(next(iter(base))), power))
        crossed = base
        for _ in range(min(int(power), len(base)) - 1):
            crossed = _products(crossed, base)
        return crossed

    @property
    def operators(self) -> list[Operator]:
        bounded: dict[str, Callable[[OrderedSet, OrderedSet], OrderedSet]] = {
            ":": _products,
            "*": lambda left, right: _bounded([*left, *right, *_products(left, right)]),
            "^": self._power,
            "**": self._power,
        }
        operators = super().operators
        for at, found in enumerate(operators):
            if found.symbol in bounded:
                operators[at] = Operator(
                    found.symbol,
                    arity=2,
                    precedence=found.precedence,
                    associativity=found.associativity,
                    to_terms=bounded[found.symbol],
                )
        return operators


def _expanded(
    skeleton: _Skeleton, dot: Iterable[str]
) -> tuple[list[Sequence[Factor]], list[Sequence[Factor]], list[tuple[str, str]]]:
    """The terms on the left and on the right, still as stand-ins, and any idle powers."""
    if plain := plain_terms(skeleton.text):
        factors = {name: Factor(name) for name in skeleton.atoms}
        sides: list[list[Sequence[Factor]]] = [
            [[factors[name] for name in term] for term in side] for side in plain
        ]
        return sides[0], [[Factor("1", eval_method="literal")], *sides[1]], []
    taken, operators = skeleton.names_on_the_left(), _Operators()
    available = [skeleton.stand_in(name) for name in dot if skeleton.has_dot and name not in taken]
    try:
        parsed = formulaic.Formula.from_spec(
            skeleton.text,
            parser=DefaultFormulaParser(operator_resolver=operators),
            context={"__formulaic_variables_available__": available},
        )
    except DataError:
        raise
    except FormulaicError as error:
        if "|" in skeleton.text:
            raise DataError(_NO_GROUPS) from None
        raise DataError(skeleton.as_written(str(error).strip().partition("\n")[0])) from None
    except Exception as error:
        raise DataError("its operators do not join terms, as those of y ~ a*x + z do.") from error
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    if not isinstance(right, formulaic.SimpleFormula):
        raise DataError(_NO_GROUPS)
    if left is not None and not (
        isinstance(left, formulaic.SimpleFormula) and [len(x.factors) for x in left] == [1]
    ):
        raise DataError('it needs one response, and no "|". Put arithmetic in I(), as in I(y - x).')
    return [x.factors for x in left or ()], [x.factors for x in right], operators.idle_powers


@lru_cache(maxsize=128)
def read_terms(text: str, columns: tuple[str, ...] | None, dot: tuple[str, ...] = ()) -> Terms:
    """The terms of a formula, in which "." stands for `dot`.

    Raises:
        DataError: With the end of a sentence that starts by naming the formula.
    """
    skeleton = _Skeleton(text, columns)
    named = tuple(atom for atom in skeleton.atoms.values() if isinstance(atom, str))
    left, right, idle_powers = _expanded(skeleton, dot)
    code = {atom.text: atom for atom in skeleton.atoms.values() if isinstance(atom, Code)}

    @cache
    def restored(factor: Factor) -> Factor:
        atom = skeleton.atoms.get(factor.expr)
        if atom is None:
            return factor
        if isinstance(atom, str):
            # formulaic tells terms apart by their text alone: a column "1" would be the intercept.
            if atom != "1" and atom not in code:
                return Factor(atom, eval_method="lookup")
            atom = column_code(atom)
            code[atom.text] = atom
        return Factor(atom.text, eval_method="python")

    if left and left[0][0].expr not in skeleton.atoms:
        raise DataError("its left side must name the response.")
    response = restored(left[0][0]) if left else None
    terms = [Term([restored(factor) for factor in term]) for term in right]
    offsets = [Factor(x.text, eval_method="python") for x in code.values() if x.is_offset]
    for offset in offsets:
        if [term.factors for term in terms if offset in term.factors] != [(offset,)]:
            raise DataError(
                f"{offset.expr} must be added on the right as a term of its own. Put any sign or "
                "product inside its brackets."
            )
    return Terms(
        response,
        formulaic.SimpleFormula([term for term in terms if term.factors[0] not in offsets]),
        tuple(offsets),
        code,
        tuple((skeleton.as_written(base), power) for base, power in idle_powers),
        named,
        skeleton.has_dot,
    )
