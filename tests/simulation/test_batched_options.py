"""Every option is either honoured by a batch, or sends its call to be fitted a frame at a time."""

import inspect
from functools import partial

import numpy as np
import pytest

import jaxmest as jm
from jaxmest.simulation.analyses import FormulaCall
from jaxmest.studies.api import BATCHINGS

# The options that no batch honours, each with a value other than its default.
FITTED_ALONE = {
    "frequency": np.ones(3),
    "trials": 1,
    "strata": "site",
    "fpc": "size",
    "subset": "is_adult",
    "folds": 2,
    "repeats": 2,
    "outcome_learner": object(),
    "propensity_learner": object(),
    "censoring_learner": object(),
    "max_iterations": 3,
}
FUNCTIONS = pytest.mark.parametrize("function", BATCHINGS, ids=lambda x: x.__name__)


def defaults_of(function):
    _, *options = inspect.signature(function).parameters.values()
    return {x.name: None if x.default is x.empty else x.default for x in options}


@FUNCTIONS
def test_every_option_is_classified_once(function):
    honours = BATCHINGS[function].honours
    unclear = [x for x in defaults_of(function) if honours(x) == (x in FITTED_ALONE)]
    assert not unclear, "Add these to the function's Batching, or else to FITTED_ALONE."


def test_every_classified_option_exists():
    existing = {name for function in BATCHINGS for name in defaults_of(function)}
    assert set(FITTED_ALONE).union(*(x.options for x in BATCHINGS.values())) <= existing


@FUNCTIONS
def test_other_options_are_batched_only_at_their_defaults(function):
    defaults, batching = defaults_of(function), BATCHINGS[function]
    assert FormulaCall(function, defaults, batching).is_batched
    for name in defaults.keys() & FITTED_ALONE.keys():
        assert not FormulaCall(function, defaults | {name: FITTED_ALONE[name]}, batching).is_batched


def test_a_study_fits_alone_for_an_option_off_its_default():
    def generate(rng, n):
        x = rng.normal(size=n)
        return {"x": x, "y": rng.logistic(size=n) < x}

    call = partial(jm.glm, formula="y ~ x", family="binomial")
    calls = {"spelt out": partial(call, strata=None), "limited": partial(call, max_iterations=50)}
    study = jm.simulate(generate, calls, n=100, replicates=2, random="numpy")
    assert study.fits["alone"].tolist() == [0, 2]
