"""Operations that hold computations of their own: branches, loops and custom derivatives.

Each is taken apart into bodies and a few plain settings, and is run again through JAX's public
functions. So every analysis can look inside it, and it keeps hold of nothing of the user's.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn

Body = Callable[[Sequence[Any]], list[Any]]

CUSTOM = ("custom_jvp_call", "custom_vjp_call")
# A reverse rule with more rows in its Jacobian takes them in turn, to save memory.
_ROWS_AT_ONCE = 16
_MOST_SLOPES = 2**25

_LOOP_TOO_WIDE = (
    "runs a while loop on long columns in equations of the whole sample, which need reverse mode. "
    "Give the loop a fixed number of turns, with lax.fori_loop or lax.scan."
)
_CLOSES_OVER = (
    "has a custom derivative whose function or rule closes over a traced value, such as theta "
    "or obs. Pass that value to the function as an argument, and give the rule its derivative."
)


class UnsupportedError(Exception):
    """A function does something that cannot be traced or differentiated.

    The message is a sentence without its subject, so that the caller can name the function.
    """


class Branches(NamedTuple):
    """The first operand picks the body that takes the others."""

    def run(self, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
        return lax.switch(operands[0], bodies, list(operands[1:]))


class Scan(NamedTuple):
    """The operands are `fixed` values, `carried` values, and arrays to step along."""

    fixed: int
    carried: int
    length: int
    reverse: bool
    unroll: int

    def run(self, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
        fixed, rest = operands[: self.fixed], list(operands[self.fixed :])

        def step(carry: list[Any], entries: list[Any]) -> tuple[list[Any], list[Any]]:
            results = bodies[0]([*fixed, *carry, *entries])
            return results[: self.carried], results[self.carried :]

        first, arrays = rest[: self.carried], rest[self.carried :]
        last, stacked = lax.scan(step, first, arrays, self.length, self.reverse, self.unroll)
        return [*last, *stacked]


class Loop(NamedTuple):
    """The operands are values `of_test`, values `of_step`, and the carried values.

    Attributes:
        is_mapped: Whether it was traced under `vmap`, and so has an array of tests along the first
            axes of all that it carries. It goes on while any holds, and the others stand still.
        most_turns: If given, a loop that is not done by then stops, and its numbers are NaN.
        is_reversible: Whether to give it the reverse mode that JAX does not, by its Jacobian.
    """

    of_test: int
    of_step: int
    is_mapped: bool
    most_turns: int | None = None
    is_reversible: bool = False

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
        values, fixed = list(operands), self.of_test + self.of_step
        return values[: self.of_test], values[self.of_test : fixed], values[fixed:]

    def run(self, bodies: Sequence[Body], operands: Sequence[Any]) -> Sequence[Any]:
        if self.is_reversible:
            return _reversible(partial(self._replace(is_reversible=False).run, bodies))(*operands)
        (test, step), (of_test, of_step, first) = bodies, self.split(operands)

        def tests(carry: list[Any]) -> jax.Array:
            return test([*of_test, *carry])[0]

        def goes_on(carry: list[Any]) -> jax.Array:
            return jnp.any(tests(carry)) if self.is_mapped else tests(carry)

        def advance(carry: list[Any]) -> list[Any]:
            following = step([*of_step, *carry])
            return _where(tests(carry), following, carry) if self.is_mapped else following

        if self.most_turns is None:
            return lax.while_loop(goes_on, advance, first)
        _, last = lax.while_loop(
            lambda state: (state[0] > 0) & goes_on(state[1]),
            lambda state: (state[0] - 1, advance(state[1])),
            (self.most_turns, first),
        )
        return _where(tests(last), [x * np.nan if is_inexact(x) else x for x in last], last)


def _reversible(function: Callable[[Sequence[Any]], Sequence[Any]]) -> Callable[..., Any]:
    """A function that has only forward mode, with tangents that reverse mode can transpose."""

    def rule(operands: Sequence[Any], input_tangents: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        moving = {at: x for at, x in enumerate(input_tangents) if not isinstance(x, SymbolicZero)}

        def numbers(moved: dict[int, Any]) -> list[Any]:
            given = dict(enumerate(operands)) | moved
            return list(filter(is_inexact, function(list(given.values()))))

        results = list(function(operands))
        if sum(x.size for x in moving.values()) * sum(x.size for x in results) > _MOST_SLOPES:
            raise UnsupportedError(_LOOP_TOO_WIDE)
        tangents = (
            sum(jnp.tensordot(slopes[at], x, x.ndim) for at, x in moving.items())
            for slopes in jax.jacfwd(numbers)({at: operands[at] for at in moving})
        )
        return results, [next(tangents) if is_inexact(x) and moving else zero(x) for x in results]

    wrapped = jax.custom_jvp(lambda *operands: list(function(operands)))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _where(tests: jax.Array, chosen: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """Pick from each pair of arrays, with the tests along their first axes."""
    return [
        lax.select(lax.broadcast_in_dim(tests, other.shape, range(tests.ndim)), one, other)
        for one, other in zip(chosen, others, strict=True)
    ]


class CustomDerivative(NamedTuple):
    """The first body gives the values. Each other one is the rule for one of the `groups`.

    A rule takes the operands and the group's tangents, and gives the tangents of the inexact
    results. A rule that `is_reverse` gives them for each of its operands in turn, so that a slope
    that is not needed may be NaN. `refusals` says, by operand, why there is no derivative.
    """

    groups: tuple[tuple[int, ...], ...]
    refusals: tuple[tuple[int, str], ...]
    is_reverse: bool

    def tangents(
        self,
        rules: Sequence[Body],
        operands: Sequence[Any],
        input_tangents: Sequence[Any],
        results: Any,
    ) -> list[Any]:
        is_still = [isinstance(tangent, SymbolicZero) for tangent in input_tangents]
        for at, reason in self.refusals:
            if not is_still[at]:
                raise UnsupportedError(reason)
        parts = []
        for group, rule in zip(self.groups, rules, strict=True):
            if all(is_still[at] for at in group):
                continue
            given = [zero(operands[at]) if is_still[at] else input_tangents[at] for at in group]
            found = rule([*operands, *given])
            if self.is_reverse:
                parts += [found[k :: len(group)] for k, at in enumerate(group) if not is_still[at]]
            else:
                parts.append(found)
        totals = (sum(each[1:], each[0]) for each in zip(*parts, strict=True))
        return [next(totals) if parts and is_inexact(x) else zero(x) for x in results]


Nesting = Branches | Scan | Loop | CustomDerivative


def is_inexact(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.inexact))


def zero(like: Any) -> Any:
    """The tangent of a value that does not move."""
    return np.zeros(like.shape, like.dtype if is_inexact(like) else jax.dtypes.float0)


def control_flow(equation: JaxprEqn) -> tuple[Nesting, Sequence[Any]] | None:
    """The settings and the jaxprs of a branch or a loop."""
    name, params = equation.primitive.name, equation.params
    if name == "cond" and params.get("branches_platforms") is None:
        return Branches(), params["branches"]
    if name == "while":
        is_mapped = bool(params["cond_jaxpr"].out_avals[0].shape)
        loop = Loop(params["cond_nconsts"], params["body_nconsts"], is_mapped)
        return loop, [params["cond_jaxpr"], params["body_jaxpr"]]
    if name == "scan":
        if "ft_in" in params:  # as newer versions of JAX describe the operands
            fixed, carried, _ = map(len, params["ft_in"].unpack())
        else:
            fixed, carried = params["num_consts"], params["num_carry"]
        scan = Scan(fixed, carried, params["length"], params["reverse"], params["unroll"])
        return scan, [params["jaxpr"]]
    return None


def custom_derivative(equation: JaxprEqn) -> tuple[CustomDerivative, list[Any]]:
    """Trace a rule now, while what it closes over is what the user meant."""
    avals, closed = [atom.aval for atom in equation.invars], equation.params["num_consts"]
    movable = [at for at in range(closed, len(avals)) if is_inexact(avals[at])]
    # JAX would take the derivative with respect to what the function closes over as zero.
    refusals = dict.fromkeys(range(closed), _CLOSES_OVER)

    def traced(*groups: tuple[int, ...]) -> dict[tuple[int, ...], Any]:
        """A rule that fails does no harm until its derivative is needed."""
        found = {}
        for group in filter(None, groups):
            try:
                found[group] = _traced_rule(equation, group)
            except Exception as error:
                refusals.update(dict.fromkeys(group, _reason(error)))
            else:
                for at in group:
                    refusals.pop(at, None)
        return found

    # One rule serves every operand, unless it asks which of them move.
    is_joint = not equation.params["symbolic_zeros"]
    rules = traced(tuple(movable)) if is_joint else {}
    if not rules:
        rules = traced(*((at,) for at in movable))
        if is_joint and len(rules) > 1:
            rules = traced(sum(rules, ()))
    is_reverse = equation.primitive.name == "custom_vjp_call"
    return CustomDerivative(tuple(rules), tuple(refusals.items()), is_reverse), list(rules.values())


def _reason(error: Exception) -> str:
    if isinstance(error, jax.errors.UnexpectedTracerError):
        return _CLOSES_OVER
    if isinstance(error, UnsupportedError):
        return str(error)
    return f"has a custom derivative whose rule fails with {error!r}. Correct the rule."


def _traced_rule(equation: JaxprEqn, group: tuple[int, ...]) -> Any:
    primitive = equation.primitive

    def rule(operands: list[jax.Array], input_tangents: list[jax.Array]) -> list[jax.Array]:
        def function(*moved: jax.Array) -> list[jax.Array]:
            given = dict(enumerate(operands)) | dict(zip(group, moved, strict=True))
            results = primitive.bind(*given.values(), **primitive.get_bind_params(equation.params))
            return list(filter(is_inexact, results))

        points = [operands[at] for at in group]
        if primitive.name == "custom_jvp_call":
            return jax.jvp(function, points, input_tangents)[1]
        return _forward_from_reverse(function, points, input_tangents)

    avals: list[Any] = [atom.aval for atom in equation.invars]
    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]
    traced = jax.make_jaxpr(rule)(shapes, [shapes[at] for at in group])
    for value in traced.consts:
        if isinstance(value, jax.core.Tracer):
            lax.stop_gradient(value)  # raises if the value's trace has ended
    return traced


def _forward_from_reverse(
    function: Callable[..., list[jax.Array]],
    points: list[jax.Array],
    input_tangents: list[jax.Array],
) -> list[jax.Array]:
    """What each tangent adds to each result, for a function that has only a reverse rule.

    The rule gives the Jacobian row by row.
    """
    results, pull_back = jax.vjp(function, *points)

    def tangents(at: int, result: jax.Array) -> list[jax.Array]:
        def gradients(unit: jax.Array) -> Any:
            return pull_back([unit if other == at else zero(x) for other, x in enumerate(results)])

        units = jnp.eye(result.size, dtype=result.dtype).reshape(result.size, *result.shape)
        is_small = result.size <= _ROWS_AT_ONCE
        jacobians = jax.vmap(gradients)(units) if is_small else lax.map(gradients, units)
        return [
            jnp.tensordot(rows, tangent, tangent.ndim).reshape(result.shape).astype(result.dtype)
            for rows, tangent in zip(jacobians, input_tangents, strict=True)
        ]

    return [tangent for at, result in enumerate(results) for tangent in tangents(at, result)]
