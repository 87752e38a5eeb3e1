"""The docs site. From the repository's root: sphinx-build -W -c docs . site"""

import inspect
import re
import shutil
from importlib import import_module
from pathlib import Path

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.ext.napoleon import GoogleDocstring

import jaxmest as jm
from jaxmest.equations import base, inputs

project, release = "jaxmest", jm.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "docs/*.md",
    "docs/api/*.rst",
    "notebooks/*.ipynb",
]
html_theme, html_title, html_show_copyright = "furo", "jaxmest", False
html_copy_source = False
html_static_path, html_css_files = ["site.css"], ["site.css"]

default_role = "code"
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"  # The tests run the notebooks.
autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_default_options = {
    "exclude-members": "set_fit_request, set_predict_request, set_score_request, count, index"
}
autosummary_generate = False
napoleon_use_ivar = True
napoleon_use_param = False  # which would repeat an entry that several arguments share
smartquotes_action = "D"  # Dashes only, since docstrings quote the values of options.

# The reference's page for an export of `jaxmest`, by its layer: for a function, and for a class.
PAGES = {
    "inference": ("Fitting", "Results"),
    "data": ("Fitting", "Fitting"),
    "causal": ("Causal estimators", "Causal results"),
    "learners": ("Learners", "Learners"),
    "simulation": ("Simulation", "Simulation"),
    "studies": ("Simulation", "Simulation"),
    "errors": ("Errors and warnings", "Errors and warnings"),
}
STUDIES = ("dr_variance", "dr_inference", "positivity")


def item_at(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def defined_in(module):
    own = (x for x in vars(module).values() if callable(x) and inspect.getmodule(x) is module)
    return [f"{module.__name__}.{x.__name__}" for x in own if not x.__name__.startswith("_")]


def reference():
    """The full name of everything public, by the title of its page."""
    pages = {title: [] for titles in PAGES.values() for title in titles}
    for name in sorted(dir(jm), key=str.swapcase):  # functions first
        if not inspect.ismodule(item := getattr(jm, name)):
            titles = PAGES[item.__module__.split(".")[1]]
            pages[titles[inspect.isclass(item)]].append(f"jaxmest.{name}")
    pages |= {
        "Prebuilt equations": [f"jaxmest.equations.{name}" for name in jm.equations.__all__],
        "Building an equation": [*defined_in(base), *defined_in(inputs)],
        "Pictures": [f"jaxmest.plot.{name}" for name in jm.plot.__all__],
        "Studies": [f"jaxmest.studies.{x}.{name}" for x in STUDIES for name in ("run", "generate")],
    }
    return dict(sorted(pages.items(), key=lambda page: page[0].startswith("Errors")))


def entry(path):
    if not inspect.isclass(item := item_at(path)):
        return f".. autofunction:: {path}"
    # Members that come from a base which is not listed itself, such as `save`, show here.
    own = [x for x in item.__bases__ if x.__module__.startswith("jaxmest")]
    lines = [f".. autoclass:: {path}", "   :members:"]
    if any(parent.__name__ not in dir(jm) for parent in own):
        lines.append("   :inherited-members:")
    elif own:
        lines.append("   :show-inheritance:")
    return "\n".join(lines)


def file_name(title):
    return title.lower().replace(" ", "-")


def write_reference(app):
    folder = Path(app.confdir) / "api"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    (folder / ".gitignore").write_text("*\n")
    for title, paths in reference().items():
        parts = [f"{title}\n{'=' * len(title)}", *map(entry, paths)]
        (folder / f"{file_name(title)}.rst").write_text("\n\n".join(parts), encoding="utf-8")


def contents(pages, caption=""):
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["\n```{toctree}", *options, *pages, "```\n"])


def complete(app, page, source):
    if page == "docs/api":
        for title, paths in reference().items():
            names = [f"   {path.removeprefix('jaxmest.')}" for path in paths]
            table = [
                ".. currentmodule:: jaxmest",
                ".. autosummary::",
                "   :nosignatures:\n",
                *names,
            ]
            source[0] += "\n".join([f"\n## {title}\n", "```{eval-rst}", *table, "```\n"])
        source[0] += contents(f"api/{file_name(title)}" for title in reference())
    if page == root_doc:
        # The site's contents are the pages that the README's table lists, under its bold rows.
        table = source[0].partition("\n## Manual")[2]
        for caption, rows in re.findall(r"\| \*\*(.+?)\*\*(.+?)(?=\| \*\*|\Z)", table, re.S):
            pages = dict.fromkeys(re.findall(r"\]\(([\w/-]+)\.(?:md|ipynb)\)", rows))
            source[0] += contents(pages, caption)


def link_names(app, doctree):
    """Make `jm.aipw`, `Fit` and "as for `aipw`" lead to their docstrings."""
    for code in list(doctree.findall(nodes.literal)):
        if not isinstance(code.parent, nodes.paragraph):
            continue
        name, before = code.astext(), code.previous_sibling()
        if name[0].isupper():
            name = f"jm.{name}"
        elif before and before.astext().lower().endswith("as for ") and "." not in name:
            name = f"{'eq' if app.env.docname.endswith('prebuilt-equations') else 'jm'}.{name}"
        if found := re.fullmatch(r"(jm|eq)(\.[\w.]+)", name):
            target = {"jm": "jaxmest", "eq": "jaxmest.equations"}[found[1]] + found[2]
            link = pending_xref(refdomain="py", reftype="obj", reftarget=target)
            link += code.deepcopy()
            code.replace_self(link)


def hide_private_signature(app, what, name, item, options, signature, returns):
    return ("", None) if what == "class" and "(_" in (signature or "") else None


def skip_tuple_field(app, what, name, item, skip, options):
    return True if str(item.__doc__).startswith("Alias for field") else None


def read_property_as_prose(app, what, name, item, options, lines):
    """Napoleon would take whatever comes before a colon for the property's type."""
    if what == "property":
        lines[:] = [*GoogleDocstring(inspect.getdoc(item) or "", app.config).lines(), ""]


def add_index(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("builder-inited", write_reference)
    app.connect("source-read", complete)
    app.connect("doctree-read", link_names)
    app.connect("autodoc-process-signature", hide_private_signature)
    app.connect("autodoc-skip-member", skip_tuple_field)
    app.connect("autodoc-process-docstring", read_property_as_prose)
    app.connect("build-finished", add_index)
