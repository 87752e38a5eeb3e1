"""`help()` on anything public says what it takes and returns, with examples that run."""

import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxmest as jm
from jaxmest.causal.core.variances import CAUSAL_KINDS
from jaxmest.equations import base, inputs
from jaxmest.studies import dr_inference, dr_variance, positivity

IMPORTED = {"jm": jm, "np": np, "pd": pd, "jax": jax, "jnp": jnp}
COMPILES = re.compile(r"\b(mestimate_batch|simulate|sample_size|solve|run)\(")


def is_ours(item):
    return getattr(item, "__module__", "").startswith("jaxmest")


def exported(module):
    if hasattr(module, "__all__"):
        return dir(jm) if module is jm else module.__all__
    own = (name for name, x in vars(module).items() if inspect.getmodule(x) is module)
    return [name for name in own if not name.startswith("_")]


def functions_and_classes():
    for module in (jm, jm.equations, jm.plot, base, inputs):
        for name in exported(module):
            item = getattr(module, name)
            if inspect.isfunction(item) or inspect.isclass(item):
                yield f"{module.__name__}.{name}", item
    for module in (dr_inference, dr_variance, positivity):
        yield f"{module.__name__}.run", module.run


def members(cls):
    for owner in filter(is_ours, cls.__mro__):
        for name in vars(owner):
            member = getattr(owner, name, None)
            is_code = inspect.isfunction(member) or isinstance(member, property)
            if is_code and not name.startswith("_"):
                yield f"{owner.__name__}.{name}", member


ITEMS = dict(functions_and_classes())
CLASSES = {name: item for name, item in ITEMS.items() if inspect.isclass(item)}
MEMBERS = dict(pair for cls in CLASSES.values() for pair in members(cls))
MODULES = {module.__name__: module for module in (jm, jm.equations, jm.plot, base, inputs)}


def examples():
    for name, item in (MODULES | ITEMS | MEMBERS).items():
        found = doctest.DocTestParser().get_doctest(item.__doc__ or "", IMPORTED, name, None, 0)
        if found.examples:
            is_slow = any(COMPILES.search(example.source) for example in found.examples)
            yield pytest.param(found, id=name, marks=[pytest.mark.slow] if is_slow else [])


@pytest.mark.parametrize("example", list(examples()))
def test_examples_print_what_they_show(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    failed, attempted = runner.run(example, out=report.append)
    plt.close("all")
    assert not failed, "".join(report)
    assert attempted == len(example.examples)


def section(item, title):
    found = re.search(rf"^{title}:\n((?:    .*\n?|\n)+)", inspect.getdoc(item) or "", re.M)
    return found[1] if found else ""


def entries(item, title):
    """The names that a section describes. Several may share an entry."""
    shared = re.findall(r"^    ([\w*][\w*, ]*): \S", section(item, title), re.M)
    return {name.strip("* ") for names in shared for name in names.split(",")}


def arguments(item):
    names = inspect.signature(item).parameters
    return {name for name in names if name != "self" and not name.startswith("_")}


def returns_something(function):
    return inspect.signature(function).return_annotation not in (None, "None", "NoReturn")


@pytest.mark.parametrize("name", [name for name in ITEMS if name not in CLASSES])
def test_a_function_says_what_it_takes_and_returns(name):
    function = ITEMS[name]
    if function.__module__ in (base.__name__, inputs.__name__):
        check_briefly_described(function)
    else:
        assert entries(function, "Args") == arguments(function)
        assert section(function, "Returns")
        assert ">>>" in section(function, "Example")


def check_briefly_described(function):
    """One sentence will do, if it names every argument. A longer text needs its sections."""
    text = inspect.getdoc(function)
    assert text
    if section(function, "Args"):
        assert entries(function, "Args") == arguments(function)
        assert section(function, "Returns") or not returns_something(function)
    else:
        assert arguments(function) <= set(re.findall(r"`(\w+)", text))


@pytest.mark.parametrize("name", MEMBERS)
def test_a_member_is_described(name):
    if isinstance(MEMBERS[name], property):
        assert inspect.getdoc(MEMBERS[name])
    else:
        check_briefly_described(MEMBERS[name])


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_describes_its_fields_and_a_result_has_an_example(name):
    cls = CLASSES[name]
    assert cls.__doc__ and not cls.__doc__.startswith(f"{cls.__name__}(")
    if issubclass(cls, Exception):
        return
    owners = list(filter(is_ours, cls.__mro__))
    described = {
        x for owner in owners for title in ("Args", "Attributes") for x in entries(owner, title)
    }
    assert arguments(cls) <= described
    assert ">>>" in cls.__doc__ or cls.__module__ in (base.__name__, inputs.__name__)


def test_signatures_show_types_by_their_short_names():
    """Unless a module defers its annotations, `help` spells `ArrayLike` out over ten lines."""
    functions = {name: x for name, x in (ITEMS | MEMBERS).items() if not isinstance(x, property)}
    unreadable = [
        f"{name}({argument.name})"
        for name, function in functions.items()
        if not (inspect.isclass(function) and issubclass(function, Exception))
        for argument in inspect.signature(function).parameters.values()
        if len(inspect.formatannotation(argument.annotation)) > 100
    ]
    assert unreadable == []


def test_every_reference_ends_in_a_link():
    texts = (section(item, "References") for item in (ITEMS | MEMBERS).values())
    cited = [x for text in texts for x in re.split(r"(?=\(\d{4}\))", text)[1:]]
    assert len(cited) > 50
    assert [x for x in cited if not re.search(r"https://(doi\.org/10\.|arxiv\.org/abs/)", x)] == []


def test_with_variance_lists_every_kind_and_its_options():
    text = inspect.getdoc(jm.Fit.with_variance)
    assert sorted(re.findall(r'^- "([\w-]+)":', text, re.M)) == sorted(CAUSAL_KINDS)
    options = {
        name for x in CAUSAL_KINDS.values() for name in inspect.signature(x.compute).parameters
    }
    documented = re.findall(r"`(\w+)`", text.partition("**options:")[2])
    assert options - {"solved"} <= set(documented)
