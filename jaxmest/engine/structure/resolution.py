"""Tell a variance of zero from a small one. These functions take NumPy or JAX arrays.

`loadings` maps the equations to the estimates, as the inverse bread does, so that the covariance
is loadings @ meat @ loadings.T.
"""

import numpy as np

from jaxmest.engine.backend import AnyArray
from jaxmest.engine.numerics.linalg import times
from jaxmest.engine.structure.model import Structure


def gross_variances(loadings: AnyArray, meat: AnyArray) -> AnyArray:
    """The variances if no equation offset another: the size of the terms that may cancel."""
    return times(loadings**2, abs(meat.diagonal()))


def without(vcov: AnyArray, is_zero: AnyArray) -> AnyArray:
    """A covariance with zeros in some rows and columns."""
    return vcov.__array_namespace__().where(is_zero[:, None] | is_zero[None], 0, vcov)


def reads_data(structure: Structure) -> np.ndarray:
    """Which parameters are estimated, rather than fixed or defined from the others."""
    flags = np.zeros(structure.size, dtype=bool)
    for term in filter(structure.varies_by_row, structure.terms):
        flags[term.start : term.start + term.size] = True
    flags[sorted(structure.fixed)] = False
    return flags


def upstream(structure: Structure) -> np.ndarray:
    """For each parameter, itself and those that its equation reads, directly or through others."""
    reach = structure.reads() | np.eye(structure.size, dtype=bool)
    while True:
        steps = reach.astype(np.float32)
        if ((further := steps @ steps > 0) == reach).all():
            return reach
        reach = further


def lacks_meat(
    structure: Structure, loadings: AnyArray, row_meat: AnyArray, floor: AnyArray, is_zero: AnyArray
) -> AnyArray:
    """Which zero variances come from scores that do not vary, and are not zero by definition.

    Two kinds are zero by right: that of a parameter that is defined from others which are sound,
    and that of one whose own equations vary but are offset in every row by earlier equations,
    such as TMLE's shift in a trial.
    """
    reach = upstream(structure)

    def varies(part: AnyArray) -> AnyArray:
        return (part @ row_meat * part).sum(axis=1) > floor

    is_offset = varies(loadings * (reach & reach.T)) & ~varies(loadings)
    is_suspect, is_estimated = is_zero & ~is_offset, reads_data(structure)
    is_empty = is_suspect & is_estimated
    return is_empty | (is_suspect & (is_empty[None] & reach).any(axis=1))
