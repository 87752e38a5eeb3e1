"""Prebuilt estimating functions. Each can be solved alone or be a member of a stack.

Each knows its start and names its parameters, so it is fitted as `jm.mestimate(psi, None, data)`.
Its `where` limits it to some rows, and its `weighted` gives it weights of its own. `glm` says how
design rows and variables are given, and `aipw` explains the options of the causal estimators.
"""

from jaxmest.exports import lazy_exports

__all__, __getattr__ = lazy_exports(__name__)


def __dir__() -> list[str]:
    return [*__all__, "base", "inputs"]
