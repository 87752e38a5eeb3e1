"""The interpreter's rules for packed design rows, which `trace.packed_rows` describes."""

import numpy as np

from jaxmest.engine.host.elementwise import Array, Rule
from jaxmest.engine.trace.packed_rows import EXTRA, PREDICTOR, UNPACK


def _unpack(packed: Array, *, levels: int) -> Array:
    is_own = packed[-1] == np.arange(levels)[:, None, None]
    return np.concatenate([packed[:-EXTRA], np.where(is_own, packed[-2], 0)])


def _predictor(packed: Array, coefficients: Array) -> Array:
    dense, width, codes = packed[:-EXTRA], len(packed) - EXTRA, packed[-1].astype(np.intp)
    if coefficients.shape[1:] == (1, 1) and packed.shape[1] == 1:
        slopes, effects = coefficients[:width, 0, 0], coefficients[width:, 0, 0]
        return slopes @ dense[:, 0] + packed[-2] * effects[codes]
    effect = np.take_along_axis(coefficients[width:], codes[None], axis=0)[0]
    return (dense * coefficients[:width]).sum(axis=0) + packed[-2] * effect


VALUES: dict[str, Rule] = {UNPACK.name: _unpack, PREDICTOR.name: _predictor}
