"""How much each row moves the estimates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxmest.inference.solve.problem import SolvedProblem
from jaxmest.inference.variance.leverage import Leverage, free_positions, row_units


def most_influential(
    solved: SolvedProblem, positions: Sequence[int], se: np.ndarray, count: int
) -> pd.DataFrame:
    """The rows whose (A − Aᵢ)⁻¹ψᵢ is largest against `se`, for the parameters at `positions`."""
    problem, leverage = solved.problem, Leverage(solved)
    to_change = solved.score_to_step[np.ix_(np.array(positions), free_positions(solved))]
    scale = np.where(se > 0, se, np.inf)
    rows, table = np.zeros(0, dtype=int), np.zeros((0, 1 + len(positions)))
    for units in row_units(solved):
        changes = leverage.inflated(units, 1) @ to_change.T
        shift = np.abs(changes / scale).max(axis=1)
        shift[np.isnan(shift)] = np.inf
        rows = np.concatenate([rows, units.rows])
        table = np.concatenate([table, np.column_stack([shift, changes])])
        kept = np.argsort(-table[:, 0], kind="stable")[:count]
        rows, table = rows[kept], table[kept]
    index = problem.sampling.index
    columns = ["shift_in_se", *(problem.names[at] for at in positions)]
    return pd.DataFrame(table, index=rows if index is None else index[rows], columns=columns)
