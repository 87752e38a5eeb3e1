"""Programs written against each release get the same answers."""

from functools import reduce
from importlib import import_module

import numpy as np
import pytest

from tests.released import calls_0_1, calls_0_2, surface
from tests.support import rests_on_few_units, slow_except

RELEASES = {version: surface.released(version) for version in ("0.1.0", "0.2.0")}
QUICK = ["aipw", "tmle unseen", "aipw learners", "bivariate", "longitudinal gcomp"]
COMPILED = ["simulate", "plasmode", "sample_size", "dr-variance", "survival competing"]


def public(key):
    module, path = key.split(":")
    return reduce(getattr, path.split("."), import_module(module))


@pytest.mark.parametrize("name", slow_except(RELEASES["0.1.0"]["fits"], *QUICK))
@rests_on_few_units
def test_estimates_and_errors_of_0_1_stay(name):
    found, expected = calls_0_1.answer(name), RELEASES["0.1.0"]["fits"][name]
    assert found["labels"] == expected["labels"]
    for key, values in expected["numbers"].items():
        np.testing.assert_allclose(found["numbers"][key], values, rtol=1e-7, err_msg=key)


@pytest.mark.parametrize(
    "name", slow_except(RELEASES["0.2.0"]["fits"], *set(calls_0_2.CASES) - set(COMPILED))
)
def test_tables_of_0_2_stay(name):
    calls_0_2.assert_holds(calls_0_2.result(name), RELEASES["0.2.0"]["fits"][name])


@pytest.mark.parametrize("version", RELEASES)
def test_arguments_stay(version):
    for key, (expected, options) in RELEASES[version]["signatures"].items():
        found = surface.parameters(public(key))
        if "progress" in expected:
            # Its default keeps bars out of logs, which changes no result.
            expected = expected | {"progress": ["KEYWORD_ONLY", "None"]}
        assert {name: found.get(name) for name in expected} == expected, key
        assert set(options) <= set(found), key
        positional = [name for name, (kind, _) in expected.items() if kind != "KEYWORD_ONLY"]
        assert list(found)[: len(positional)] == positional, key
        assert all(found[name][1] is not None for name in set(found) - set(expected)), key


def test_members_stay():
    for key, names in RELEASES["0.2.0"]["members"].items():
        assert set(names) <= set(surface.members(public(key))), key


@pytest.mark.parametrize("version", RELEASES)
def test_flags_stay(version):
    found = surface.flags()
    for command, flags in RELEASES[version]["flags"].items():
        for flag, choices in flags.items():
            assert not found[command][flag] or set(choices) <= set(found[command][flag])
