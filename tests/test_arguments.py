"""Every public function and method answers a call that does not fit it in the same way."""

import inspect
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest

import jaxmest as jm
from jaxmest.studies import dr_inference, dr_variance, positivity


def public_calls():
    for module in (jm, jm.equations, jm.plot):
        for name in dir(module) if module is jm else module.__all__:
            item = getattr(module, name)
            if inspect.isfunction(item) or hasattr(item, "get_params"):
                yield f"{module.__name__}.{name}", item
            for key, method in inspect.getmembers(item, inspect.isfunction):
                is_own = key[0] != "_" and method.__module__.startswith("jaxmest")
                if is_own and key != "predict_proba":  # which only a classifier has
                    yield method.__qualname__, method
    for module in (dr_inference, dr_variance, positivity):
        yield f"{module.__name__}.run", module.run


def test_every_public_call_names_an_unknown_option():
    for name, call in dict(public_calls()).items():
        if not inspect.getfullargspec(inspect.unwrap(call)).varkw:
            with pytest.raises(jm.OptionError, match="does not take 'colour'") as caught:
                call(colour="red")
            assert isinstance(caught.value, TypeError) and isinstance(caught.value, ValueError), (
                name
            )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (partial(jm.glm, entry="t0"), "glm does not take 'entry'. That is an option only of cox.$"),
        (partial(jm.survival, formula="a"), "an option only of .*glm"),
        (partial(jm.load, mode="r"), "It takes 'path'.$"),
        (partial(jm.survival, at=[1]), "as times="),
        (partial(jm.cox, contrasts="pairwise"), "cox does not take 'contrasts'. That is an opt"),
        (partial(jm.glm, wieghts="w"), r"'wieghts'\. Did you mean 'weights'\?"),
        (partial(jm.mestimate, clusters="id"), "Did you mean 'cluster'"),
        (partial(jm.gcomp, propensity="a ~ x"), "no propensity model"),
        (partial(jm.aipw, {}, "y ~ a"), "'data' by position.* as in outcome="),
        (partial(jm.aipw, {}, outcome="y ~ a"), "missing .* 'propensity'"),
    ],
)
def test_the_message_gives_the_cause(call, message):
    with pytest.raises(jm.OptionError, match=message):
        call()


def generate(rng, n):
    return {"a": np.arange(n) % 2, "y": rng.normal(size=n), "w": rng.uniform(1, 2, n)}


def test_a_variance_refuses_another_kinds_option():
    fit = jm.glm(generate(np.random.default_rng(0), 60), "y ~ a")
    with pytest.raises(jm.OptionError, match="'hc1' variance takes"):
        fit.with_variance("hc1", draws=10)


def test_a_fault_within_the_users_function_is_left_as_it_is():
    class Mistaken(pd.DataFrame):
        def __len__(self):
            raise TypeError("mine")

    with pytest.raises(TypeError, match="mine") as caught:
        jm.glm(Mistaken({"y": [1.0, 2.0]}), "y ~ 1")
    assert not isinstance(caught.value, jm.OptionError)


def test_public_functions_can_be_sent_to_other_processes():
    for function in (jm.glm, jm.aipw, jm.equations.mean, jm.Study.summary):
        assert pickle.loads(pickle.dumps(function)) is function


def test_a_study_stops_at_the_first_unknown_option():
    calls = []

    def mistaken(frame):
        calls.append(frame)
        return jm.glm(frame, "y ~ a", robust=True)

    with pytest.raises(jm.OptionError, match="'e' cannot be used: glm does not take 'robust'"):
        jm.simulate(generate, {"e": mistaken}, random="numpy", n=60, replicates=30)
    assert len(calls) == 1


def test_a_harmless_option_does_not_cost_an_estimator_the_studys_weights():
    ipw = partial(jm.ipw, outcome="y", treatment="a", propensity=0.5, folds=None)
    study = jm.simulate(generate, {"e": ipw}, random="numpy", n=200, replicates=1, weights="w")
    expected = ipw(generate(np.random.default_rng([0, 0]), 200), weights="w").summary()
    np.testing.assert_allclose(study.results["estimate"], expected["estimate"])
