"""The modules that pickles of earlier releases name, and where their classes are today."""

from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "jaxmest.causal.cox": "jaxmest.causal.api.cox",
    "jaxmest.causal.risks": "jaxmest.causal.api.survival",
    "jaxmest.engine.layout": "jaxmest.engine.numerics.layout",
    "jaxmest.engine.replicates": "jaxmest.engine.programs.replicates",
    "jaxmest.inference.batch": "jaxmest.inference.api.batch",
    "jaxmest.inference.estimates": "jaxmest.inference.results.estimates",
    "jaxmest.inference.fit": "jaxmest.inference.results.fit",
    "jaxmest.inference.glm": "jaxmest.inference.api.glm",
    "jaxmest.inference.gmm": "jaxmest.inference.api.gmm",
    "jaxmest.inference.minimize": "jaxmest.inference.api.minimize",
    "jaxmest.inference.pooling": "jaxmest.inference.results.pooling",
    "jaxmest.inference.prediction": "jaxmest.inference.results.prediction",
}


class MovedModules:
    """An import finder, since a pickle imports its modules by itself. It knows only those names."""

    @classmethod
    def find_spec(cls, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, cls) if name in _MOVED else None  # type: ignore[arg-type]

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        today = vars(import_module(_MOVED[module.__name__]))
        vars(module).update((name, x) for name, x in today.items() if not name.startswith("__"))
