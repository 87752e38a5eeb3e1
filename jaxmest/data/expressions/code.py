"""The code in a formula's term, as Python or R users spell it, made fit to evaluate."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from functools import reduce

import pandas as pd

from jaxmest.errors import DataError

# Accents and vowel signs are not letters to `\w`, but belong to a name.
WORD = r"(?:[\w.]|[^\x00-\x7f\s])+"
STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
NUMBER = r"(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
# The function that a term's df, degree or levels pass through, so that a vast one is refused early.
COUNTED = "_counted"

_TOKEN = re.compile(rf"{STRING}|`[^`]*`|{NUMBER}|(?<=[)\]`'\"])\.[\w.]+|(?P<word>{WORD})")
_EXPRESSION_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "lambda"}
_CONSTANTS = {"True", "False", "None"}
COMPARING_METHODS = {"isin", "between", "eq", "ne", "lt", "le", "gt", "ge"}
_LOGICAL_METHODS = {*COMPARING_METHODS, "isna", "notna"}
# The arguments that say how many columns a function makes: the second, or these by name.
_SIZE_ARGUMENTS = {
    **dict.fromkeys(["bs", "cr", "cs", "cc"], ("df", "degree")),
    **dict.fromkeys(["C", "factor", "as.factor", "hashed"], ("levels",)),
    "poly": ("degree",),
    "rcs": ("knots",),
}
_R_SYNTAX = {
    "%in%": "For x %in% c(1, 2), write x.isin([1, 2]).",
    "%%": "For x %% 2, write x % 2.",
    "%/%": "For x %/% 2, write x // 2.",
    "&&": "Write & for &&.",
    r"\|\|": "Write | for ||.",
    "!(?!=)": "For !(x > 1), write ~(x > 1).",
    r"\$": "Name the column alone: x for data$x.",
    r"\d:\d": "For 1:3, write [1, 2, 3].",
    r"\dL\b": "Write 1 for 1L.",
}


@dataclass(frozen=True)
class Code:
    """One term's code.

    Attributes:
        text: Its name in results.
        source: Python in which each variable and function goes by its `alias`.
        variables: The columns or constants that it names.
        spellings: For a variable that is followed by dots, all that was written.
        compared: The variables that it compares, as they are, with something.
    """

    text: str
    source: str
    variables: tuple[str, ...]
    functions: tuple[str, ...] = ()
    spellings: tuple[tuple[str, str], ...] = ()
    is_offset: bool = False
    compared: tuple[str, ...] = ()


def alias(name: str, *, function: bool = False) -> str:
    """An identifier for any name, so that a column C and the function C do not meet."""
    return ("_f" if function else "_v") + name.encode(errors="surrogatepass").hex()


def compared_alias(column_alias: str) -> str:
    """The identifier of what is known of a column that is compared."""
    return f"_compared{column_alias}"


def column_code(name: str) -> Code:
    """A column as code, for when its bare name would pass for another term."""
    return Code(f"`{name}`", alias(name), (name,))


def read_code(text: str, columns: Collection[str] | None) -> Code:
    """Read a term's code. Where the `columns` are not known yet, dotted names are guessed."""
    names = _Names(columns)
    strings: list[str] = []

    def hide(token: re.Match[str]) -> str:
        """Set strings aside, so that operators can be replaced in the text around them."""
        if token[0][0] in "'\"":
            strings.append(token[0])
            return "\0"
        return names.escape(token)

    bare = _TOKEN.sub(hide, text.replace("\0", "")).strip()
    try:
        tree = _with_r_operators(bare, strings)
    except (SyntaxError, ValueError, RecursionError):
        advice = next(
            (advice for pattern, advice in _R_SYNTAX.items() if re.search(pattern, bare)),
            "Check its brackets, commas and operators, and put a name with spaces in backticks.",
        )
        raise DataError(f"the term {text!r} cannot be read. {advice}") from None
    shown = re.sub(r"_n\d+_", lambda m: names.written.get(m[0], m[0]), ast.unparse(tree))
    is_offset = isinstance(tree, ast.Call) and getattr(tree.func, "id", "") == "offset"
    if isinstance(tree, ast.Call) and is_offset:
        if len(tree.args) != 1 or tree.keywords:
            raise DataError("offset() takes one argument, as in offset(log(years)).")
        tree = tree.args[0]
    aliases = _Aliases(names.meant, tree)
    tree = aliases.visit(tree)
    operands = {getattr(x, "id", None) for node in ast.walk(tree) for x in _compared_in(node)}
    return Code(
        shown.replace("\n", " "),
        ast.unparse(tree),
        tuple(dict.fromkeys(aliases.variables + names.guesses)),
        tuple(dict.fromkeys(aliases.functions)),
        tuple(names.spellings.items()),
        is_offset,
        tuple(name for name in dict.fromkeys(aliases.variables) if alias(name) in operands),
    )


def _compared_in(node: ast.AST) -> list[ast.expr]:
    if isinstance(node, ast.Compare):
        return [node.left, *node.comparators]
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        return [node.func.value, *node.args[:1]] if node.func.attr in COMPARING_METHODS else []
    return []


class _Names:
    """Stands a plain identifier in for each name that Python would misread.

    Attributes:
        meant, written: For each stand-in, the name that it means, and how that was written.
        spellings: As for `Code`.
        guesses: Where the columns are not known, the starts of dotted names that may be one.
    """

    def __init__(self, columns: Collection[str] | None) -> None:
        self.columns = columns
        self.meant: dict[str, str] = {}
        self.written: dict[str, str] = {}
        self.spellings: dict[str, str] = {}
        self.guesses: list[str] = []

    def _stand_in(self, name: str, written: str) -> str:
        identifier = f"_n{len(self.meant)}_"
        self.meant[identifier], self.written[identifier] = name, written
        return identifier

    def escape(self, token: re.Match[str]) -> str:
        word, rest = token[0], token.string[token.end() :].lstrip()
        if word.startswith("`"):
            return f" {self._stand_in(word[1:-1], word)} "
        if not token["word"] or re.fullmatch(r"\d+L", word) or word in _CONSTANTS:
            return word
        is_operand = re.match(r"$|[),=<>/^&|*]", rest) or (word == "lambda" and rest[0] in "+-")
        if word in _EXPRESSION_WORDS and not is_operand:
            return word
        parts, is_called = word.split("."), rest.startswith("(")
        if is_called and len(parts) > 1 and parts[0] in ("as", "is"):
            return self._stand_in(word, word)
        length = self._name_length(parts[:-1] if is_called and len(parts) > 1 else parts)
        name = ".".join(parts[:length])
        if name != word and not is_called:
            self.spellings[name] = word
        is_plain = name.isidentifier() and unicodedata.normalize("NFKC", name) == name
        if is_plain and not keyword.iskeyword(name):
            return word
        return self._stand_in(name, name) + word[len(name) :]

    def _name_length(self, parts: list[str]) -> int:
        """How many of the parts between dots make up the name. The others are attributes."""
        if self.columns is None:
            if parts[0] in ("np", "contr"):
                return 1
            ends = [k for k in range(1, len(parts)) if hasattr(pd.Series, parts[k])]
            self.guesses += [".".join(parts[:end]) for end in ends]
            return len(parts)
        for length in range(len(parts), 0, -1):
            if ".".join(parts[:length]) in self.columns:
                return length
        return 1 if all(part.isidentifier() for part in parts) else len(parts)


def _with_r_operators(bare: str, strings: list[str]) -> ast.expr:
    """The syntax tree, with ^ as a power, and with & and | binding after comparisons."""

    def parsed(code: str) -> ast.expr:
        remaining = iter(strings)
        return ast.parse(re.sub("\0", lambda _: next(remaining), f"({code})"), mode="eval").body

    tree = parsed(bare)
    carets = [x for x in ast.walk(tree) if isinstance(getattr(x, "op", None), ast.BitXor)]
    has_logic = bool(re.search("[~&|]", bare))
    operands = [side for x in carets if isinstance(x, ast.BinOp) for side in (x.left, x.right)]
    if not all(_is_logical(side, has_logic) for side in operands):
        bare = bare.replace("^", "**")
        tree = parsed(bare)
    if re.search("[&|]", bare) and not re.search(r"\b(and|or|not)\b", bare):
        tree = _Elementwise().visit(parsed(bare.replace("&", " and ").replace("|", " or ")))
    return tree


def _is_logical(node: ast.expr, has_logic: bool) -> bool:
    """Whether an operand of ^ is true or false, which makes that Python's exclusive or."""
    if isinstance(node, ast.Call):
        return getattr(node.func, "attr", "") in _LOGICAL_METHODS
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        return isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert)
    return isinstance(node, ast.Compare) or (has_logic and isinstance(node, ast.Name))


class _Elementwise(ast.NodeTransformer):
    """Turns `and` and `or` back into & and |, once they have been parsed as binding last."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, operator, right), node.values)


class _Aliases(ast.NodeTransformer):
    """Gives every free name its alias, and lists them."""

    def __init__(self, meant: dict[str, str], tree: ast.expr) -> None:
        nodes = list(ast.walk(tree))
        self.meant = meant
        self.bound = {
            *(x.id for x in nodes if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Store)),
            *(x.arg for x in nodes if isinstance(x, ast.arg)),
        }
        self.variables: list[str] = []
        self.functions: list[str] = []

    def _variable(self, name: str) -> ast.Name:
        self.variables.append(name)
        return ast.Name(alias(name), ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.Name:
        return node if node.id in self.bound else self._variable(self.meant.get(node.id, node.id))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name) or node.func.id in self.bound:
            return self.generic_visit(node)
        name = self.meant.get(node.func.id, node.func.id)
        if name == "Q":
            quoted = getattr(node.args[0], "value", None) if len(node.args) == 1 else None
            if not isinstance(quoted, str):
                raise DataError("Q() takes a column's name in quotes, as in Q('age at entry').")
            return self._variable(quoted)
        if name == "offset":
            raise DataError("offset() must be a term of its own, as in y ~ x + offset(log(years)).")
        self.functions.append(name)
        node.func = ast.Name(alias(name, function=True), ast.Load())
        node.args = [self.visit(argument) for argument in node.args]
        for option in node.keywords:
            option.value = self.visit(option.value)
            if option.arg in _SIZE_ARGUMENTS.get(name, ()):
                option.value = _counted(option.value)
        if name in _SIZE_ARGUMENTS and name != "C" and len(node.args) > 1:
            node.args[1] = _counted(node.args[1])
        return node


def _counted(size: ast.expr) -> ast.expr:
    if isinstance(size, ast.Starred):
        return size
    return ast.Call(ast.Name(COUNTED, ast.Load()), [size], [])
