"""Keywords reach the code behind a signature in records of options, and none is lost or swapped."""

import ast
import inspect
from dataclasses import fields, is_dataclass
from pathlib import Path

import pytest

import jaxmest as jm
from jaxmest.data.sampling_options import SamplingOptions

PUBLIC = {
    f"{module.__name__}.{name}": inspect.unwrap(item)
    for module in (jm, jm.equations)
    for name in module.__all__
    if inspect.isfunction(item := getattr(module, name))
}


def body_of(function):
    return [
        node for x in ast.parse(inspect.getsource(function)).body[0].body for node in ast.walk(x)
    ]


def test_no_module_reads_its_own_locals():
    for path in Path(jm.__file__).parent.rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        assert "locals()" not in source and "vars()" not in source, path


@pytest.mark.parametrize("name", PUBLIC)
def test_every_keyword_is_used(name):
    used = {node.id for node in body_of(PUBLIC[name]) if isinstance(node, ast.Name)}
    assert set(inspect.signature(PUBLIC[name]).parameters) <= used


def test_a_keyword_fills_the_field_of_its_own_name():
    """A batch fills the same records by name, and mypy cannot tell one column from another."""
    seen = set()
    for name, function in PUBLIC.items():
        keywords = inspect.signature(function).parameters
        for call in (node for node in body_of(function) if isinstance(node, ast.Call)):
            called = ast.unparse(call.func).partition("[")[0]
            record = function.__globals__.get(called)
            if called.endswith(("Options", "Learning", "Correction")) and is_dataclass(record):
                seen.add(record)
                for field, argument in zip(fields(record), call.args, strict=False):
                    if isinstance(argument, ast.Name) and argument.id in keywords:
                        assert argument.id == field.name, name
    assert SamplingOptions in seen


def test_a_function_that_takes_a_survey_takes_every_sampling_option():
    options = {field.name for field in fields(SamplingOptions)} - {"missing"}
    for name, function in PUBLIC.items():
        keywords = set(inspect.signature(function).parameters)
        assert "fpc" not in keywords or options <= keywords, name
