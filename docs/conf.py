"""The docs site. From the repository's root: sphinx-build -W -c docs . site"""

import inspect
import re
import shutil

import jaxmest as jm
from jaxmest.equations import base

project, release = "jaxmest", jm.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "docs/*.md",
    "notebooks/*.ipynb",
]
html_theme, html_title, html_show_copyright = "furo", "jaxmest", False
html_copy_source = False

default_role = "code"
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"  # The tests run the notebooks.
autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_default_options = {
    "exclude-members": "set_fit_request, set_predict_request, set_score_request, count, index"
}
napoleon_use_ivar = True
python_maximum_signature_line_length = 200


def entries(module, names):
    for name in names:
        item = getattr(module, name)
        if inspect.isclass(item):
            # Members that come from a base which is not listed itself, such as `save`, show here.
            own = [x for x in item.__bases__ if x.__module__.startswith("jaxmest")]
            inherits = any(parent.__name__ not in dir(jm) for parent in own)
            yield f".. autoclass:: {module.__name__}.{name}\n   :members:"
            yield "   :inherited-members:" if inherits else "   :show-inheritance:"
        else:
            yield f".. autofunction:: {module.__name__}.{name}"


def reference():
    """Everything that is exported, in sections."""
    sections = {"Fitting": [], "Results": [], "Learners": [], "Errors and warnings": []}
    for name in dir(jm):
        item = getattr(jm, name)
        if inspect.isfunction(item):
            sections["Fitting"].append(name)
        elif inspect.isclass(item) and issubclass(item, Exception):
            sections["Errors and warnings"].append(name)
        elif inspect.isclass(item):
            sections["Learners" if hasattr(item, "get_params") else "Results"].append(name)
    listed = {title: entries(jm, names) for title, names in sections.items()}
    listed["Equations"] = [
        *entries(jm.equations, jm.equations.__all__),
        *entries(base, ["Equation"]),
    ]
    listed["Pictures"] = entries(jm.plot, jm.plot.__all__)
    for title, lines in listed.items():
        yield "\n".join([f"\n## {title}\n", "```{eval-rst}", *lines, "```\n"])


def complete(app, page, source):
    if page == "docs/api":
        source[0] += "".join(reference())
    if page == root_doc:
        # The site's contents are the pages that the README lists.
        manual = source[0].partition("\n## Manual")[2]
        pages = dict.fromkeys(re.findall(r"\]\(([\w/-]+)\.(?:md|ipynb)\)", manual))
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", *pages, "```\n"])


def add_index(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", complete)
    app.connect("build-finished", add_index)
