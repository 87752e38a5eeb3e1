"""Run a JAX function's trace on NumPy, which for one small call is far quicker than compiling."""

import jax
import numpy as np
from jax.extend.core import Literal

from jaxmest.engine.trace.fingerprint import open_jaxpr
from jaxmest.engine.trace.nested import Branches, Loop, control_flow

ELEMENTWISE = {
    **{name: getattr(np, name) for name in ["sin", "cos", "tanh", "exp", "log", "log1p", "abs"]},
    "add": np.add,
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "sign": np.sign,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "div": np.divide,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    **dict.fromkeys(["convert_element_type", "stop_gradient", "copy"], lambda x: x),
}


def broadcast(x, *, shape, broadcast_dimensions, **_):
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(at, 1) for at in range(len(shape))]), shape)


def dot(x, y, *, dimension_numbers, **_):
    left, right = list(range(x.ndim)), list(range(x.ndim, x.ndim + y.ndim))
    for of_x, of_y in dimension_numbers:
        for a, b in zip(of_x, of_y, strict=True):
            right[b] = a
    free = [at for at in left + right if (at in left) != (at in right)]
    return np.einsum(x, left, y, right, [*dimension_numbers[1][0], *free])


def sliced(x, *, start_indices, limit_indices, strides):
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


SHAPING = {
    "broadcast_in_dim": broadcast,
    "dot_general": dot,
    "slice": sliced,
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "concatenate": lambda *x, dimension: np.concatenate(x, dimension),
    "stack": lambda *x, axis: np.stack(x, axis),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "reduce_sum": lambda x, axes, **_: x.sum(tuple(axes)),
    "integer_pow": lambda x, y: x**y,
}
CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def run_control_flow(nesting, bodies, inputs):
    if isinstance(nesting, Branches):
        return run(bodies[int(inputs[0])], inputs[1:])
    if isinstance(nesting, Loop):
        of_test, of_step, carry = nesting.split(inputs)
        # Under `vmap` there is a test for each row, and a row that is done keeps its values.
        while (goes_on := run(bodies[0], of_test + carry)[0]).any():
            pairs = zip(run(bodies[1], of_step + carry), carry, strict=True)
            carry = [np.where(goes_on.T, new.T, old.T).T for new, old in pairs]
        return carry
    end, order = nesting.fixed + nesting.carried, -1 if nesting.reverse else 1
    fixed, carry, steps = inputs[: nesting.fixed], inputs[nesting.fixed : end], []
    for at in range(nesting.length)[::order]:
        results = run(bodies[0], fixed + carry + [x[at] for x in inputs[end:]])
        carry = results[: nesting.carried]
        steps.append(results[nesting.carried :])
    return carry + [np.stack(each) for each in zip(*steps[::order], strict=True)]


def run_equation(equation, inputs):
    primitive, name, params = equation.primitive, equation.primitive.name, equation.params
    if name in CALLS:
        return run(params[CALLS[name]], inputs)
    if parts := control_flow(equation):
        return run_control_flow(*parts, inputs)
    if name in ELEMENTWISE:
        result = ELEMENTWISE[name](*inputs)
    elif name in SHAPING:
        result = SHAPING[name](*inputs, **params)
    else:
        result = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return result if primitive.multiple_results else [result]


def run(closed, arguments):
    jaxpr, consts = open_jaxpr(closed)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))

    def read(atom):
        return np.asarray(atom.val if isinstance(atom, Literal) else known[atom], atom.aval.dtype)

    for equation in jaxpr.eqns:
        results = run_equation(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def call(function, *arguments):
    """The leaves of `function(*arguments)`."""
    with np.errstate(all="ignore"):
        return run(jax.make_jaxpr(function)(*arguments), jax.tree.leaves(arguments))
