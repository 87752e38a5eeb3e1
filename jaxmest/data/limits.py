"""Sizes beyond which a request is refused before any memory is taken."""

from jaxmest.errors import DataError

MAX_PARAMETERS = 5_000
MAX_DESIGN_COLUMNS = 2_000
MAX_DESIGN_CELLS = 2_000_000_000


def check_parameter_count(count: int) -> None:
    if count > MAX_PARAMETERS:
        raise DataError(
            f"The model has {count:,} parameters, and the limit for a dense bread is "
            f"{MAX_PARAMETERS:,}. If an id column is used as a factor, pass it as cluster= instead."
        )


def check_design_size(rows: int, columns: int, widest_term: str) -> None:
    if columns > MAX_DESIGN_COLUMNS or rows * columns > MAX_DESIGN_CELLS:
        raise DataError(
            f"The design would have {rows:,} rows and {columns:,} columns, most of them from "
            f"{widest_term!r}. The limits are {MAX_DESIGN_COLUMNS:,} columns and "
            f"{MAX_DESIGN_CELLS:,} cells. If that is an id, pass it as cluster= instead; if it "
            "is a number stored as text, convert it."
        )
