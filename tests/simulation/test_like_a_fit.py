"""`fit.simulate`: the analysis again, on data drawn from its own models."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxmest as jm
from jaxmest.causal.batched import plasmode
from jaxmest.simulation.analyses import summary_record
from tests.simulation.test_frames import BINARY, MODELS, N, generate
from tests.support import slow_except

FRAME = generate(np.random.default_rng(1), N)


def drawn_frame(fit, rng, n, outcome):
    """A replicate as the frame that it stands for."""
    sample = fit._point("test")
    drawn = plasmode._Population(sample).generate(rng, n)
    treated = np.array(sample.treatment.values)[drawn["arm"]]
    return FRAME.iloc[drawn["row"]].assign(a=treated, **{outcome: drawn["y"]})


@pytest.mark.parametrize(
    ("analysis", "outcome"),
    slow_except(
        [
            (partial(jm.aipw, **BINARY), "d"),
            (partial(jm.tmle, **MODELS), "y"),
            (partial(jm.wr_aipw, **MODELS, weights="w"), "y"),
            (partial(jm.ipw, outcome="gappy", propensity="a ~ x", observed="~ a + x"), "gappy"),
        ],
        0,
    ),
)
def test_each_replicate_is_the_same_call_on_the_rows_that_were_drawn(analysis, outcome):
    fit = analysis(FRAME)
    study = fit.simulate(replicates=3, seed=5)
    assert study.fits["batched"].item() == 3
    expected = analysis(drawn_frame(fit, np.random.default_rng([5, 2]), N, outcome)).summary()
    found = study.results.query("replicate == 2").set_index("parameter")
    assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-8)


def test_the_truth_is_that_of_the_fitted_models():
    risks = smf.logit(BINARY["outcome"], FRAME).fit(disp=0)
    e = smf.logit(BINARY["propensity"], FRAME).fit(disp=0).predict()
    treated, control = (risks.predict(FRAME.assign(a=arm)) for arm in (1, 0))
    for estimand, weights in {"ate": None, "att": e, "atc": 1 - e, "ato": e * (1 - e)}.items():
        sample = jm.aipw(FRAME, **BINARY, estimand=estimand)._point("test")
        truth = plasmode._Population(sample).truth()
        mu1, mu0 = (np.average(x, weights=weights) for x in (treated, control))
        assert [truth[estimand], truth["risk_ratio"]] == pytest.approx([mu1 - mu0, mu1 / mu0])


@pytest.mark.parametrize(
    "analysis",
    [
        partial(jm.aipw, outcome="y ~ a*x", propensity="a ~ x", estimand="att", weights="w"),
        partial(jm.aipw, outcome="y ~ a*b + x", propensity="a ~ x", by="b", frequency="k"),
        partial(jm.aipw, outcome="d ~ arm + x", propensity="arm ~ x", reference="none"),
        partial(jm.ipw, outcome="y", propensity="a ~ x"),
        partial(jm.ipw, outcome="d", treatment="a", propensity=0.3),
        partial(jm.gcomp, outcome="k ~ a + x + offset(log(w))", treatment="a", family="poisson"),
        partial(jm.gcomp, outcome="y ~ x + l", treatment="x", at=[0, 1]),
        partial(jm.tmle, outcome="I(2 + 3*d) ~ a + x", propensity="a ~ x"),
    ],
)
def test_a_large_draw_finds_the_truth(analysis):
    population = plasmode._Population(analysis(FRAME)._point("test"))
    drawn = pd.DataFrame(population.generate(np.random.default_rng(0), 40_000))
    fit = jm.PointFit._report(plasmode.estimate(population.study_of(drawn)))
    record, truth = summary_record(fit), population.truth()
    assert list(truth) == list(record.names)
    assert abs((record.theta - list(truth.values())) / record.se).max() < 3.5


@pytest.mark.slow
def test_both_variances_cover_in_a_sound_analysis():
    with warnings.catch_warnings(action="ignore", category=jm.PositivityWarning):
        study = jm.aipw(FRAME, **BINARY).simulate(replicates=1000)
    for row in (study.summary().xs(name, level=1).iloc[0] for name in ("ate", "risk_ratio")):
        assert_allclose(row[["coverage", "coverage_influence"]].astype(float), 0.945, atol=0.02)
    row = pickle.loads(pickle.dumps(study)).summary().loc["aipw", "ate"]
    assert abs(row["bias"]) < 3 * row["bias_mcse"]
    assert study.truth["ate"] == pytest.approx(
        jm.gcomp(FRAME, outcome=BINARY["outcome"], treatment="a").theta["ate"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 2}, "parametric models"),
        ({"cluster": "id"}, "independent rows"),
        ({"strata": "site"}, "independent rows"),
        ({"outcome": "I(w - 1) ~ a + x", "family": "binomial"}, "proportion"),
    ],
)
def test_fits_that_give_no_model_of_the_data(options, message):
    with pytest.raises(jm.DataError, match=message):
        jm.aipw(FRAME, **MODELS | options).simulate(replicates=2)


def test_a_pickled_fit_has_left_its_rows_behind():
    with pytest.raises(jm.DataError, match="simulate needs the data"):
        pickle.loads(pickle.dumps(jm.aipw(FRAME, **MODELS))).simulate()
