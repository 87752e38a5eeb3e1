"""The interpreter's rules for elementwise operations, and the derivatives of the common ones.

The derivatives are JAX's own formulas, so that kinks and overflows come out alike.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

Array = np.ndarray
Rule = Callable[..., Any]


def _special(name: str) -> Rule:
    def function(*operands: Array) -> Array:
        from scipy import special

        return getattr(special, name)(*operands).astype(operands[-1].dtype, copy=False)

    return function


def _with_poles(function: Rule) -> Rule:
    return lambda x: np.where((x <= 0) & (x == np.floor(x)), np.nan, function(x))


def _logistic(x: Array) -> Array:
    result = np.negative(x)
    np.exp(result, out=result)
    result += 1
    return np.reciprocal(result, out=result)


def _divide(x: Array, y: Array) -> Array:
    if x.dtype.kind == "f":
        return x / y
    return np.where(y == 0, ~np.zeros((), x.dtype), (x - np.fmod(x, y)) // y)


def _remainder(x: Array, y: Array) -> Array:
    return np.fmod(x, y) if x.dtype.kind == "f" else np.where(y == 0, x, np.fmod(x, y))


def _integer_power(x: Array, *, y: int) -> Array:
    if y < 0:
        return 1 / _integer_power(x, y=-y)
    if y < 2:
        return x if y else np.ones_like(x)
    # The products are taken in JAX's order, so that they round alike.
    highest = 1 << (y.bit_length() - 1)
    power = np.square(_integer_power(x, y=highest // 2))
    return power if y == highest else _integer_power(x, y=y - highest) * power


def _round(x: Array, *, rounding_method: int) -> Array:
    if rounding_method:
        return np.rint(x)
    whole = np.trunc(x)
    return np.where(np.abs(x - whole) >= 0.5, whole + np.sign(x), whole)


def _convert(x: Array, *, new_dtype: np.dtype, **_: Any) -> Array:
    if x.dtype.kind != "f" or new_dtype.kind not in "iu":
        return x.astype(new_dtype)
    # XLA saturates and takes NaN as zero, where NumPy leaves both to the processor.
    limits = np.iinfo(new_dtype)
    inside = np.where((x > limits.min) & (x < limits.max), x, 0).astype(new_dtype)
    return np.where(x >= limits.max, limits.max, np.where(x <= limits.min, limits.min, inside))


def select(which: Array, *cases: Array) -> Array:
    """`lax.select_n`: the case that `which` numbers, entry by entry."""
    if which.size == 1:
        return cases[min(max(int(which.item()), 0), len(cases) - 1)]
    if which.dtype == bool:
        return np.where(which, cases[-1], cases[0])
    return reduce(lambda x, at: np.where(which >= at, cases[at], x), range(1, len(cases)), cases[0])


def _in_total_order(compare: Rule) -> Rule:
    def rank(x: Array) -> Array:
        if x.dtype.kind != "f":
            return x
        bits = x.view(f"i{x.itemsize}")
        return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)

    return lambda x, y: compare(rank(x), rank(y))


def _shift_right(kind: str) -> Rule:
    def shift(x: Array, y: Array) -> Array:
        dtype = f"{kind}{x.itemsize}"
        return (x.view(dtype) >> y.view(dtype)).view(x.dtype)

    return shift


def _sine_of_half_turns(x: Array) -> Array:
    """sin(πx), with the whole turns taken off exactly."""
    whole = np.rint(x)
    return np.sin(np.pi * (x - whole)) * (1 - 2 * (whole % 2))


def _cosine_of_half_turns(x: Array) -> Array:
    whole = np.rint(x)
    return np.sin(np.pi * (0.5 - np.abs(x - whole))) * (1 - 2 * (whole % 2))


def _same(x: Array) -> Array:
    return x


# Rules that ignore their operation's settings, such as a wish for accuracy.
PLAIN: dict[str, Rule] = {
    **{
        name: getattr(np, name)
        for name in (
            *("abs", "add", "cbrt", "ceil", "exp", "exp2", "expm1", "floor", "log", "log1p"),
            *("log2", "nextafter", "sign", "sqrt", "square", "sin", "cos", "tan"),
            *("sinh", "cosh", "tanh", "asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh"),
        )
    },
    **dict.fromkeys(("copy", "stop_gradient", "name", "stage"), _same),
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": _remainder,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "pow": lambda x, y: np.power(x, y).astype(x.dtype, copy=False),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": _logistic,
    "sinpi": _sine_of_half_turns,
    "cospi": _cosine_of_half_turns,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "polynomial": lambda x, *terms: reduce(lambda total, term: total * x + term, terms[::-1]),
    "fmuladd": lambda x, y, z: x * y + z,
    "is_finite": np.isfinite,
    "select_n": select,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq_to": _in_total_order(np.equal),
    "lt_to": _in_total_order(np.less),
    "le_to": _in_total_order(np.less_equal),
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shift_left": np.left_shift,
    "shift_right_arithmetic": _shift_right("i"),
    "shift_right_logical": _shift_right("u"),
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "erf_inv": _special("erfinv"),
    "lgamma": _special("gammaln"),
    "digamma": _with_poles(_special("digamma")),
    "polygamma": _special("polygamma"),
    "igamma": _special("gammainc"),
    "igammac": _special("gammaincc"),
    "regularized_incomplete_beta": _special("betainc"),
    "bessel_i0e": _special("i0e"),
    "bessel_i1e": _special("i1e"),
    "zeta": _special("zeta"),
}

# Rules that take their operation's settings as keywords.
VALUES: dict[str, Rule] = {
    "integer_pow": _integer_power,
    "round": _round,
    "convert_element_type": _convert,
}


def _share(x: Array, result: Array, other: Array) -> Array:
    """One where x alone is the result, and a half at a tie."""
    return np.where(x == result, np.where(other == result, 0.5, 1.0), 0.0).astype(result.dtype)


def _power_slope(tangent: Array, result: Array, x: Array, *, y: int) -> Array:
    return tangent * (y * _integer_power(x, y=y - 1)) if y else np.zeros_like(tangent)


def _passed(tangent: Array, *_: Array) -> Array:
    return tangent


_EXTREME_SLOPES = (
    lambda tangent, result, x, y: tangent * _share(x, result, y),
    lambda tangent, result, x, y: tangent * _share(y, result, x),
)

# For each operand, what its tangent adds to the result's: a function of the tangent, the result and
# the operands.
SLOPES: dict[str, tuple[Rule, ...]] = {
    "add": (_passed, _passed),
    "add_any": (_passed, _passed),
    "sub": (_passed, lambda tangent, result, x, y: -tangent),
    "mul": (lambda tangent, result, x, y: tangent * y, lambda tangent, result, x, y: x * tangent),
    "div": (
        lambda tangent, result, x, y: tangent / y,
        lambda tangent, result, x, y: -tangent * x / (y * y),
    ),
    "max": _EXTREME_SLOPES,
    "min": _EXTREME_SLOPES,
    "abs": (lambda tangent, result, x: np.where(x >= 0, tangent, -tangent),),
    "exp": (lambda tangent, result, x: tangent * result,),
    "expm1": (lambda tangent, result, x: tangent * (result + 1),),
    "log": (lambda tangent, result, x: tangent / x,),
    "log1p": (lambda tangent, result, x: tangent / (x + 1),),
    "logistic": (lambda tangent, result, x: tangent * (result * (1 - result)),),
    "sqrt": (lambda tangent, result, x: tangent * (0.5 / result),),
    "square": (lambda tangent, result, x: tangent * (2 * x),),
    "integer_pow": (_power_slope,),
}
