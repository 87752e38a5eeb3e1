"""Contrasts of subgroups that the outcome model fixes, and calls that ask for too many."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import jaxmest as jm


def generate(rng, n):
    a, g, z = rng.integers(2, size=n), rng.integers(2, size=n), rng.normal(size=n)
    return {
        "a": a,
        "g": g,
        "z": z,
        "copy": 1 - g,
        "band": np.digitize(z, [-1, 1.8]),
        "older": z + 3 * rng.normal(size=n) > 0,
        "site": rng.choice(list("pqr"), n),
        "arm": rng.choice(list("uvw"), n),
        "dose": rng.uniform(0, 2, n),
        "y": rng.binomial(1, 0.2 + 0.1 * a + 0.25 * g),
    }


FRAME = pd.DataFrame(generate(np.random.default_rng(0), 2000))
ARMS, DOSES = {"treatment": "arm", "reference": "u"}, {"treatment": "dose", "at": [0.5, 1.5]}


def gcomp(right, **options):
    return jm.gcomp(FRAME, outcome=f"y ~ {right}", **{"treatment": "a", "by": "g"} | options)


@pytest.mark.parametrize(
    ("right", "options", "contrast"),
    [
        ("a + g", {}, "ate[g=1] - ate[g=0]"),
        ("a + z", {"estimand": "att"}, "att[g=1] - att[g=0]"),
        ("a + g", {"family": "gaussian"}, "ate[g=1] - ate[g=0]"),
        ("a + g", {"family": "poisson"}, "ate[g=1] - ate[g=0]"),
        ("a*z + g*z", {}, "ate[g=1] - ate[g=0]"),
        ("a*z + g", {"family": "gaussian"}, "ate[g=1] - ate[g=0]"),
        ("a*z + older", {"by": "older"}, "ate[older=True] - ate[older=False]"),
        ("a*I(site == 'q') + site", {"by": "site"}, "ate[site=r] - ate[site=p]"),
        ("arm + g + I(arm == 'v'):g", ARMS, "(w - u)[g=1] - (w - u)[g=0]"),
        ("poly(dose, 2) + g", DOSES, "(1.5 - 0.5)[g=1] - (1.5 - 0.5)[g=0]"),
    ],
)
def test_a_contrast_that_the_model_fixes_is_named(right, options, contrast):
    with pytest.warns(jm.JaxmestWarning) as caught:
        fit = gcomp(right, **options)
    assert any(f"fixes the contrast {contrast!r}:" in str(x.message) for x in caught)
    assert contrast in fit.summary().index


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("a*g + z", {}),
        ("0 + C(a):C(g)", {}),
        ("a + g + I(a*g)", {}),
        ("a*copy", {}),
        ("a + g + a:g:z", {}),
        ("a*site", {"by": "site", "contrasts": "pairwise"}),
        ("a*band", {"by": "band"}),
        ("a*z", {"by": "band"}),
        ("a*bs(z, df=4)", {"by": "band"}),
        ("a*z", {"by": "older", "family": "gaussian"}),
        ("arm*g", ARMS),
        ("poly(dose, 2)*g", DOSES),
    ],
)
def test_a_product_term_leaves_the_contrast_to_the_data(right, options):
    assert (gcomp(right, **options).summary()["se"] > 0).all()


def test_aipw_estimates_the_contrast_whatever_its_outcome_model():
    fit = jm.aipw(FRAME, outcome="y ~ a + g", propensity="a ~ g", by="g")
    cells = FRAME.groupby(["g", "a"])["y"].mean() @ np.array([1, -1, -1, 1])
    assert fit.theta["ate[g=1] - ate[g=0]"] == pytest.approx(cells)


def test_a_batch_warns_as_its_single_fits_would():
    call = partial(jm.gcomp, treatment="a", by="g")
    estimators = {x: partial(call, outcome=f"y ~ a{x}g") for x in "+*"}
    with pytest.warns(jm.JaxmestWarning, match="4 of 4 fits of '.' gave .*fixes the contrast"):
        fits = jm.simulate(generate, estimators, random="numpy", n=400, replicates=4).fits
    assert fits["warned"].tolist() == [4, 0] and fits["batched"].all()


def test_the_equation_warns_too():
    def fit(*terms):
        options = {"treatment": "a", "response": "y", "by": "g", "subgroups": [0, 1]}
        psi = jm.equations.gcomp(outcome=[1, "a", "g", *terms], family="binomial", **options)
        return jm.mestimate(psi, None, FRAME)

    with pytest.warns(jm.JaxmestWarning, match="fixes a contrast of subgroups"):
        fit()
    free = fit(lambda obs: obs["a"] * obs["g"])
    assert free.theta["ate[g=1]"] == pytest.approx(gcomp("a*g").theta["ate[g=1]"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            partial(jm.ipw, outcome="y", propensity=0.02, treatment="k", reference=0, by="j"),
            "2,550 means and at least 1,563,100 contrasts",
        ),
        (
            partial(jm.gcomp, outcome="y ~ k", treatment="k", at=np.linspace(0, 49, 200)),
            "200 means and at least 19,900 contrasts",
        ),
    ],
)
def test_too_many_contrasts_are_refused_before_they_are_listed(call, message):
    rows = np.arange(10_000)
    with pytest.raises(jm.DataError, match=message):
        call({"k": rows % 50, "j": rows // 50 % 50, "y": np.sin(rows)}, contrasts="pairwise")
