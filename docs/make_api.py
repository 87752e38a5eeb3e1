"""Write docs/api.md from the docstrings. A test fails when the page is out of date."""

import inspect
import re
from pathlib import Path

import jaxmest as jm
from jaxmest.inference.storage import Saveable

PAGE = Path(__file__).with_name("api.md")
RESULTS = [
    "Estimates",
    "Fit",
    "GlmFit",
    "Predictions",
    "GmmFit",
    "CausalFit",
    "PointFit",
    "DoublyRobustFit",
    "LongitudinalFit",
    "PooledFit",
    "BatchFit",
    "Study",
    "WaldTest",
    "DesignMatrix",
]


def call(function):
    signature = inspect.signature(function)
    bare = [
        x.replace(annotation=x.empty) for x in signature.parameters.values() if x.name != "self"
    ]
    return str(inspect.Signature(bare))


def markdown(item):
    """A Google-style docstring, with its sections as lists."""
    text = inspect.cleandoc(item.__doc__)
    text = re.sub(r"\n {8,}", " ", text)
    text = re.sub(r"^(Args|Attributes|Returns|Raises):$", r"\1:\n", text, flags=re.M)
    text = re.sub(r"^ {4}([*\w]+): ", r"- `\1`: ", text, flags=re.M)
    return re.sub(r"^ {4}", "", text, flags=re.M)


def entry(name, item, level="###"):
    takes_arguments = inspect.isfunction(item) or hasattr(item, "get_params")
    usage = f"`{name}{call(item)}`\n\n" if takes_arguments else ""
    yield f"{level} {name}\n\n{usage}{markdown(item)}"
    if inspect.isclass(item):
        saves = {"save": item.save} if Saveable in item.__bases__ else {}
        for member, value in (dict(vars(item)) | saves).items():
            is_own = isinstance(value, property) or getattr(value, "__module__", "").startswith(
                "jaxmest"
            )
            if not member.startswith("_") and is_own and value.__doc__:
                yield from entry(f"{name.rpartition('.')[2]}.{member}", value, "####")


def page():
    top = [name for name in dir(jm) if not inspect.ismodule(getattr(jm, name))]
    errors = [name for name in top if name.endswith(("Error", "Warning"))]
    sections = {
        "Fitting": {f"jm.{x}": getattr(jm, x) for x in top if x not in errors + RESULTS},
        "Results": {f"jm.{name}": getattr(jm, name) for name in RESULTS},
        "Equations": {f"jm.equations.{x}": getattr(jm.equations, x) for x in jm.equations.__all__}
        | {f"Equation.{x}": getattr(jm.equations.base.Equation, x) for x in ("where", "weighted")},
        "Pictures": {f"jm.plot.{name}": getattr(jm.plot, name) for name in jm.plot.__all__},
        "Errors and warnings": {f"jm.{name}": getattr(jm, name) for name in errors},
    }
    parts = ["# API reference", "Written from the docstrings by `python docs/make_api.py`."]
    for title, items in sections.items():
        parts += [f"## {title}", *(text for x in items.items() for text in entry(*x))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
