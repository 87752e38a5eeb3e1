"""Where a formula finds the names that are not columns, and what its "." leaves out."""

import os
import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from types import FrameType, FunctionType, ModuleType
from typing import Any

from jaxmest.errors import DataError

_PACKAGE = str(Path(__file__).parents[2]) + os.sep
_STANDARD_LIBRARY = os.path.dirname(os.__file__) + os.sep


@dataclass(frozen=True)
class Scope:
    """What a call gives its formulas, besides the frame.

    Attributes:
        context: The call's `context=`.
        options: Its other options that may read columns, which "." leaves out. Each is a column's
            name, an expression, a Series, or a list or dict of those. Anything else reads none.
    """

    context: Mapping[str, Any] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.context, Mapping | None):
            raise DataError(
                'context must be a dict of the names that formulas use, such as {"cut": 1.5}, '
                f"not {type(self.context).__name__}."
            )

    def beside(self, **options: Any) -> "Scope":
        """The same, with more options."""
        return replace(self, options={**self.options, **options})

    def names(self) -> Mapping[str, Any]:
        """The `context`, and then the names of the user's own code that led to this call."""
        frame: FrameType | None = sys._getframe(1)
        while frame is not None and not _is_users(frame):
            frame = frame.f_back
        places: list[Any] = [] if frame is None else [frame.f_locals, frame.f_globals]
        # A pool's worker has none of the user's code on its stack, but it has the script.
        if frame is None or frame.f_globals.get("__name__") == "__main__":
            script = getattr(sys.modules.get("__main__"), "__dict__", {})
            file = script.get("__file__") or ""
            places += [] if _is_installed(file) or file.startswith(_PACKAGE) else [script]
        context: Any = self.context or {}
        return ChainMap(context, *places)


@cache
def _is_installed(file: str) -> bool:
    is_standard = file.startswith((_STANDARD_LIBRARY, "<frozen "))
    return is_standard or not {"site-packages", "dist-packages"}.isdisjoint(file.split(os.sep))


def _is_users(frame: FrameType) -> bool:
    """Installed code is the user's own if it imports jaxmest, as pandas and pools do not."""
    file = frame.f_code.co_filename
    if file.startswith(_PACKAGE):
        return False
    if not _is_installed(file):
        return True
    homes = (
        x.__name__ if issubclass(type(x), ModuleType) else x.__module__
        for x in list(frame.f_globals.values())
        if issubclass(type(x), ModuleType | FunctionType)
    )
    return any(str(x).partition(".")[0] == "jaxmest" for x in (*frame.f_code.co_names, *homes))


NO_OPTIONS = Scope()
