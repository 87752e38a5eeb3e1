"""Progress bars for long runs."""

import os
import sys
from threading import Lock
from typing import Any

QUIET_SECONDS = 3.0


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, unless the environment decides."""
    if choice := os.environ.get("JAXMEST_PROGRESS"):
        return choice != "0"
    is_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo", "pyodide_kernel"))
    return is_notebook or bool(getattr(sys.stderr, "isatty", bool)())


def progress_bar(
    total: int, description: str, unit: str = "fit", *, show: bool | None = None, **style: Any
) -> Any:
    """A bar on standard error that appears only once a run proves long.

    Unless `show` decides, it stays out of logs and pipes.
    """
    from tqdm import tqdm

    return tqdm(
        total=total,
        desc=description,
        unit=unit,
        delay=QUIET_SECONDS,
        leave=False,
        file=sys.stderr,
        disable=not (_is_watched() if show is None else show),
        **style,
    )


class Passes:
    """A bar for each pass over the rows, since nobody knows how many a solver will take."""

    def __init__(self) -> None:
        self._bar = progress_bar(1, "Solving", bar_format="{l_bar}{bar}| {elapsed}", miniters=1)
        self._lock, self._passes, self._left = Lock(), 0, 0

    def close(self) -> None:
        self._bar.close()

    def add(self, rows: int, total: int) -> None:
        """Count some rows of a pass over `total` of them."""
        if self._bar.disable:
            return
        with self._lock:
            if self._left <= 0:
                self._passes, self._left = self._passes + 1, total
                # The bar's own reset would start its quiet seconds again.
                self._bar.n, self._bar.last_print_n, self._bar.total = 0, 0, total
                self._bar.set_description(f"Solving, pass {self._passes}", refresh=False)
            self._left -= rows
            self._bar.update(rows)
