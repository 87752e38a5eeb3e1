"""Work is compiled only once that pays, and never against the caller's wish."""

import numpy as np
import pytest

import jaxmest as jm
from jaxmest.engine.rows import choice
from jaxmest.engine.runtime import kernel
from jaxmest.inference.api import batch
from jaxmest.studies import dr_inference, positivity


def test_a_batch_becomes_a_kernel_once_it_has_been_run_often_enough(monkeypatch):
    ways, fit_given = [], batch.fit_given

    def record(jobs, *arguments, **options):
        ways.append(jobs.is_long)
        return fit_given(jobs.over(0), *arguments, **options)

    monkeypatch.setattr(batch, "fit_given", record)
    monkeypatch.setattr(kernel, "LONG_BATCH", 100)
    choice.ledger.clear()
    for _ in range(4):
        jm.mestimate_batch(lambda mean, y: y - mean, 0.0, np.arange(40.0).reshape(4, 10))
    assert ways == [False, False, True, True]


def corrected():
    data = dr_inference.generate(200, np.random.default_rng(0))
    models = {"outcome": "Y ~ A + W1", "propensity": "A ~ W1"}
    return jm.drtmle(data, **models, reduced="glm", folds=2, jit=False)


def robust():
    fit = jm.longitudinal(
        positivity.generate("longitudinal", beta_p=-2, effect=0),
        propensity=[f"A_{time} ~ W1" for time in range(3)],
        outcome=[f"Y_{time + 1} ~ A_{time} + W1" for time in range(3)],
        regimens={"always": [1, 1, 1], "never": [0, 0, 0]},
        stays_on=True,
        jit=False,
    )
    return fit.with_variance("robust")


@pytest.mark.filterwarnings("ignore::jaxmest.PositivityWarning")
@pytest.mark.parametrize("fit", [corrected, robust])
def test_the_wish_reaches_regressions_outside_the_stack(fit, compiles, monkeypatch):
    monkeypatch.setattr(choice, "compiling_pays", lambda work: True)
    assert (fit().summary()["se"] > 0).all()
    assert not compiles
