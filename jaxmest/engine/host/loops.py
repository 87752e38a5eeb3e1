"""The interpreter's branches and loops, where each row may go its own way."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxmest.engine.host.arrays import stack
from jaxmest.engine.host.elementwise import Array, select
from jaxmest.engine.trace.nested import Loop, Scan

Body = Callable[..., list[Array]]


def branch(bodies: Sequence[Body], which: Array, *operands: Array) -> list[Array]:
    if which.size == 1:
        return bodies[min(max(which.item(), 0), len(bodies) - 1)](*operands)
    results = [body(*operands) for body in bodies]
    return [select(which, *cases) for cases in zip(*results, strict=True)]


def scan(settings: Scan, body: Body, *operands: Array) -> list[Array]:
    first_array = settings.fixed + settings.carried
    fixed, arrays = operands[: settings.fixed], operands[first_array:]
    carried, entries = list(operands[settings.fixed : first_array]), []
    order = slice(None, None, -1 if settings.reverse else 1)
    for at in range(settings.length)[order]:
        results = body(*fixed, *carried, *[x[at] for x in arrays])
        carried = results[: settings.carried]
        entries.append(results[settings.carried :])
    return [*carried, *(stack(*each, axis=0) for each in zip(*entries[order], strict=True))]


def loop(settings: Loop, test: Body, step: Body, *operands: Array) -> list[Array]:
    of_test, of_step, carried = settings.split(operands)
    while np.any(goes_on := test(*of_test, *carried)[0]):
        following = step(*of_step, *carried)
        carried = [
            select(_along_first_axes(goes_on, old.ndim), old, new)
            for old, new in zip(carried, following, strict=True)
        ]
    return carried


def _along_first_axes(tests: Array, rank: int) -> Array:
    return tests.reshape(*tests.shape[:-2], *[1] * (rank - tests.ndim), *tests.shape[-2:])
