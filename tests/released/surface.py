"""The public signatures, members and flags of the package that is first on the path."""

import argparse
import inspect
import json
from importlib import import_module
from pathlib import Path

from jaxmest.cli.program import _parser

HERE = Path(__file__).parent
MODULES = [
    "jaxmest",
    *(f"jaxmest.{name}" for name in ("equations", "plot", "equations.base", "equations.inputs")),
    *(f"jaxmest.studies.{name}" for name in ("dr_variance", "dr_inference", "positivity")),
]


def released(version):
    return json.loads((HERE / version / "answers.json").read_text())


def parameters(function):
    """Each parameter's kind and default."""
    return {
        name: [item.kind.name, None if item.default is item.empty else shown(item.default)]
        for name, item in inspect.signature(function).parameters.items()
        if item.kind is not item.VAR_KEYWORD
    }


def shown(default):
    return repr(default).partition(" at 0x")[0]


def public_objects():
    """Every public function and class, under "module:name"."""
    for module in map(import_module, MODULES):
        for name in dir(module):
            value = getattr(module, name)
            is_own = name in getattr(module, "__all__", ()) or module.__name__ == "jaxmest"
            is_own |= getattr(value, "__module__", None) == module.__name__
            if is_own and name[0] != "_" and (inspect.isfunction(value) or inspect.isclass(value)):
                yield f"{module.__name__}:{name}", value


def members(cls):
    declared = [name for base in cls.__mro__ for name in vars(base).get("__annotations__", ())]
    return sorted(name for name in {*dir(cls), *declared} if name[0] != "_")


def signatures():
    """Those of functions, of methods, and of the classes that users construct."""
    found = {}
    for key, value in public_objects():
        is_built_by_users = not key.startswith("jaxmest:") or hasattr(value, "get_params")
        if inspect.isfunction(value) or (is_built_by_users and "__init__" in vars(value)):
            found[key] = [parameters(value), []]
        for name in members(value) if inspect.isclass(value) else ():
            method = getattr(value, name, None)
            if callable(method) and getattr(method, "__module__", "").startswith("jaxmest"):
                found[f"{key}.{name}"] = [parameters(method), []]
    return found


def flags(parser=None, command="jaxmest"):
    """Each command's flags, with their choices."""
    found = {command: {}}
    for action in (parser or _parser())._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                found |= flags(inner, f"{command} {name}")
        else:
            found[command] |= {flag: list(action.choices or ()) for flag in action.option_strings}
    return found
