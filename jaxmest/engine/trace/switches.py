"""Which operations turn a continuous value into one that moves in steps."""

import os
from collections.abc import Sequence
from pathlib import Path
from types import CodeType

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxmest.engine.trace.fingerprint import JAX_FOLDER
from jaxmest.engine.trace.nested import is_inexact

# These have no slope anywhere, as every operation with a discrete result has none.
STEP_FUNCTIONS = {"sign", "floor", "ceil", "round"}
COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}

_SLOPED_STEPS = {"rem", "atan2"}
_PREBUILT_FOLDER = os.path.join(Path(__file__).parents[2], "equations", "")


def may_jump(equation: JaxprEqn) -> bool:
    """Whether an operation's result may jump while its operands move continuously."""
    name = equation.primitive.name
    if name in STEP_FUNCTIONS or name in _SLOPED_STEPS:
        return True
    if name == "sort":  # the keys move continuously, but not what is sorted along with them
        return len(equation.invars) > 1
    return any(not is_inexact(var.aval) for var in equation.outvars) and any(
        is_inexact(atom.aval) for atom in equation.invars
    )


def is_test_of_finiteness(
    name: str, inputs: Sequence[int], literals: dict[int, np.ndarray]
) -> bool:
    """Whether an operation only looks for NaN or infinity, as no small move could change."""
    if name not in COMPARISONS:
        return name == "is_finite"
    numbers = (literals[var] for var in inputs if var in literals)
    return inputs[0] == inputs[1] or any(
        jnp.issubdtype(x.dtype, jnp.floating) and not np.isfinite(x).all() for x in numbers
    )


def is_prebuilt(equation: JaxprEqn) -> bool:
    """Whether an operation was written in `jaxmest.equations`, where no ψ jumps."""
    traceback = equation.source_info.traceback
    stack: list[CodeType] = traceback.raw_frames()[0] if traceback else []
    files = (code.co_filename for code in stack)
    writer = next((file for file in files if not file.startswith(JAX_FOLDER)), "")
    return writer.startswith(_PREBUILT_FOLDER)
