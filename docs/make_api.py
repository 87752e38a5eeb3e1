"""Write docs/api.md from the docstrings. A test fails when the page is out of date."""

import inspect
import re
from pathlib import Path

import jaxmest as jm
from jaxmest.causal.drtmle import DoublyRobustFit
from jaxmest.causal.longitudinal.result import LongitudinalFit
from jaxmest.causal.result import CausalFit, PointFit
from jaxmest.inference.batch import BatchFit
from jaxmest.inference.estimates import Estimates
from jaxmest.inference.fit import Fit
from jaxmest.inference.gmm import GmmFit
from jaxmest.simulation.study import Study

PAGE = Path(__file__).with_name("api.md")
RESULTS = [
    Estimates,
    Fit,
    GmmFit,
    CausalFit,
    PointFit,
    DoublyRobustFit,
    LongitudinalFit,
    BatchFit,
    Study,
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
        for member, value in vars(item).items():
            is_own = isinstance(value, property) or getattr(value, "__module__", "").startswith(
                "jaxmest"
            )
            if not member.startswith("_") and is_own and value.__doc__:
                yield from entry(f"{name.rpartition('.')[2]}.{member}", value, "####")


def page():
    top = [name for name in dir(jm) if not inspect.ismodule(getattr(jm, name))]
    errors = [name for name in top if name.endswith(("Error", "Warning"))]
    sections = {
        "Fitting": {f"jm.{name}": getattr(jm, name) for name in top if name not in errors},
        "Results": {result.__name__: result for result in RESULTS},
        "Equations": {f"jm.equations.{x}": getattr(jm.equations, x) for x in jm.equations.__all__},
        "Pictures": {f"jm.plot.{name}": getattr(jm.plot, name) for name in jm.plot.__all__},
        "Errors and warnings": {f"jm.{name}": getattr(jm, name) for name in errors},
    }
    parts = ["# API reference", "Written from the docstrings by `python docs/make_api.py`."]
    for title, items in sections.items():
        parts += [f"## {title}", *(text for x in items.items() for text in entry(*x))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
