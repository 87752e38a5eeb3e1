"""Progress bars for long runs."""

import sys
from typing import Any

QUIET_SECONDS = 3.0


def progress_bar(
    total: int | None, description: str, unit: str = "fit", *, show: bool = True
) -> Any:
    """A bar on standard error that appears only once a run proves long.

    With no `total` it only counts.
    """
    from tqdm import tqdm

    return tqdm(
        total=total,
        desc=description,
        unit=unit,
        unit_scale=total is None,
        delay=QUIET_SECONDS,
        leave=False,
        file=sys.stderr,
        disable=not show,
    )
