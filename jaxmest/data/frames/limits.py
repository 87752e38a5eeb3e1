"""Sizes beyond which a request is refused before any memory is taken."""

import re
from collections.abc import Mapping

from jaxmest.errors import DataError

MAX_PARAMETERS = 5_000
MAX_DESIGN_COLUMNS = 2_000
MAX_DESIGN_CELLS = 2_000_000_000
MAX_SHEET_CELLS = 100_000_000
MAX_UNPACKED_BYTES = 2_000_000_000


def check_parameter_count(count: int) -> None:
    if count > MAX_PARAMETERS:
        raise DataError(
            f"The model has {count:,} parameters, and the limit for a dense bread is "
            f"{MAX_PARAMETERS:,}. If an id column is used as a factor, pass it as cluster= instead."
        )


def check_effect_count(means: int, contrasts: int) -> None:
    if means + contrasts > MAX_PARAMETERS:
        raise DataError(
            f"The call needs {means:,} means and at least {contrasts:,} contrasts. Each is a "
            f"parameter, and the limit is {MAX_PARAMETERS:,}. Compare fewer arms, doses, regimens, "
            'subgroups or times, or leave out contrasts="pairwise" and use transform for the pairs '
            "that matter."
        )


def check_design_size(rows: int, widths: Mapping[str, int]) -> None:
    """Refuse a design whose terms, with these numbers of columns, make it too large."""
    columns = sum(widths.values())
    if columns <= MAX_DESIGN_COLUMNS and rows * columns <= MAX_DESIGN_CELLS:
        return
    widest = max(widths, key=widths.__getitem__)
    if 2 * widths[widest] > columns:
        source = f"most of them from {widest!r}"
        remedy = (
            "Give that term fewer levels. If it holds an id, pass that as cluster= instead; if a "
            "number stored as text, convert it."
        )
        if re.match(r"(poly|bs|c[crs]|rcs)\(", widest):
            remedy = "Give that term fewer degrees of freedom."
    else:
        source, remedy = f"from {len(widths):,} terms", "Use fewer variables or interactions."
    raise DataError(
        f"The design would have {rows:,} rows and {columns:,} columns, {source}. The limits are "
        f"{MAX_DESIGN_COLUMNS:,} columns and {MAX_DESIGN_CELLS:,} cells. {remedy}"
    )
