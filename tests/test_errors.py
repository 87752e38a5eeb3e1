"""Errors cross between processes whole, and warnings are collected by context."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxmest as jm
from jaxmest.errors import collected_warnings, warn


def descendants(kind):
    return [kind, *(x for child in kind.__subclasses__() for x in descendants(child))]


@pytest.mark.parametrize("kind", dict.fromkeys(descendants(jm.JaxmestError)))
def test_every_error_survives_pickling(kind):
    error = kind("the cause")
    error.detail = [1, 2]
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), copy.detail) == (kind, str(error), [1, 2])
    assert "the cause" in str(copy)


def test_a_failed_fit_keeps_its_last_iterate():
    error = jm.ConvergenceError("no root", ["b"], theta={"b": np.arange(2.0)})
    copy = pickle.loads(pickle.dumps(error))
    assert (str(copy), copy.parameters, copy.theta["b"].tolist()) == ("no root", ("b",), [0, 1])
    assert jm.SeparationError("diverges").theta is None


def test_warnings_go_to_the_innermost_collector_of_their_own_thread():
    with pytest.warns(jm.JaxmestWarning) as shown, collected_warnings() as outer:
        with collected_warnings() as inner:
            warn("inner", jm.PositivityWarning)
        warn("outer")
        with ThreadPoolExecutor(1) as pool:
            pool.submit(warn, "elsewhere").result()
    assert [(type(x), str(x)) for x in inner] == [(jm.PositivityWarning, "inner")]
    assert list(map(str, outer)) == ["outer"]
    assert [str(x.message) for x in shown] == ["elsewhere"]
