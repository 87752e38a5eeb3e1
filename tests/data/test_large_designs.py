"""However a large design reaches the engine, the answers are those of the one written out.

The limits of size are lowered here, so that small frames take those ways.
"""

import warnings
from contextlib import contextmanager
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import tqdm
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxmest as jm
from jaxmest import progress
from jaxmest.data.design import large as large_designs
from jaxmest.data.design import orthonormal
from jaxmest.data.formula import design_columns
from jaxmest.data.formula.formulas import model_frame, parse
from jaxmest.data.formula.model_matrix import ModelMatrix
from jaxmest.engine import rows
from jaxmest.engine.host import rows as host_rows
from jaxmest.engine.sources import threaded
from jaxmest.errors import SeparationError
from jaxmest.inference.solve import solving
from tests.support import slow_except

N = 1500
EXACT = {"rtol": 1e-8, "atol": 1e-11}


def draw(seed):
    rng = np.random.default_rng(seed)
    x, site, ward = rng.normal(50, 5, N), rng.integers(0, 7, N), rng.integers(0, 5, N)
    a = rng.binomial(1, expit((x - 50) / 10 + site / 10 - 0.3))
    risk = expit((x - 50) / 8 + 0.4 * a - site / 8 + ward / 9)
    columns = {"x": x, "z": rng.normal(size=N), "a": a, "y": rng.binomial(1, risk), "ward": ward}
    extra = {"w": rng.integers(0, 4, N), "arm": rng.choice(list("pqr"), N), "id": np.arange(N) // 9}
    return pd.DataFrame(columns | extra).assign(site=np.array(list("abcdefg"))[site])


FRAME = draw(0)
LIMITS = {
    "packed": [(orthonormal, "_FEWEST_LEVELS", 5), (orthonormal, "_FEWEST_ROWS", 0)],
    "computed": [(large_designs, "_LARGE", 0), (large_designs, "_FEWEST_ROWS_COMPUTED", 0)],
    "written": [(large_designs, "_LARGE", 0)],
}
IN_PIECES = [
    (design_columns, "_SLAB_NUMBERS", 0),
    (design_columns, "_FEWEST_ROWS", 170),
    (host_rows, "_MOST_ROWS", 400),
    (rows, "_chunk_sizes", lambda *_: (128, 128)),
    (threaded, "_SHARE_NUMBERS", 1),
]


@contextmanager
def as_if_large(way):
    with pytest.MonkeyPatch.context() as patch:
        for module, name, value in LIMITS[way] + IN_PIECES:
            patch.setattr(module, name, value)
        yield


def operations(fit):
    return {x.primitive.name for x in fit._solved("test").problem.model.structure.graph.nodes}


def assert_same(found, expected):
    assert found.names == expected.names
    assert_allclose(found._flat, expected._flat, **EXACT)
    assert_allclose(found.vcov, expected.vcov, **EXACT)


STUDIES = {
    "tmle": (jm.tmle, {"outcome": "y ~ a*x + C(ward)", "propensity": "a ~ site + x + z"}),
    "weighted": (
        jm.aipw,
        {"outcome": "z ~ a + site + x + offset(a*x/99)", "propensity": "a ~ site", "weights": "w"},
    ),
    "three arms": (
        jm.aipw,
        {"outcome": "y ~ arm*x + site", "propensity": "arm ~ x + site", "reference": "q"},
    ),
}


@pytest.mark.parametrize("way", LIMITS)
@pytest.mark.parametrize("study", slow_except(STUDIES, "tmle"))
def test_effects_do_not_depend_on_the_way(study, way):
    estimator, options = STUDIES[study]
    # The second frame meets the first one's trace.
    for frame in (FRAME, draw(1)):
        expected = estimator(frame, **options, cluster="id", jit=False)
        with as_if_large(way):
            found = estimator(frame, **options, cluster="id", jit=False)
        assert ("packed_predictor" in operations(found)) == (way == "packed")
        # JAX 0.10.0 splits where later versions unstack.
        assert bool({"unstack", "split"} & operations(found)) == (way == "computed")
        assert_same(found, expected)
    assert_same(*(fit.with_variance("influence") for fit in (found, expected)))
    pd.testing.assert_frame_equal(found.predictions, expected.predictions, rtol=1e-8)


@pytest.mark.parametrize("way", slow_except(["packed", "computed"], "packed"))
def test_threads_that_share_a_compiled_fit_give_the_same(way, monkeypatch):
    estimator, options = STUDIES["tmle"]
    expected, shared = estimator(FRAME, **options, frequency="w", jit=False), []
    original = threaded.on_cores
    monkeypatch.setattr(threaded, "on_cores", lambda f, x: shared.append(len(x)) or original(f, x))
    with as_if_large(way):
        assert_same(estimator(FRAME, **options, frequency="w", jit=True), expected)
    assert min(shared) > 1


@pytest.mark.parametrize("right", ["x + site", "0 + site + z:x", "C(site, Sum) + x + I(x**2) + a"])
@pytest.mark.parametrize("family", slow_except(["binomial", "poisson"], "binomial"))
def test_a_glm_by_codes_is_that_of_statsmodels(right, family):
    with as_if_large("packed"):
        fit = jm.glm(FRAME, f"y ~ {right}", family=family, jit=False)
    assert "packed_predictor" in operations(fit)
    distribution = getattr(sm.families, family.title())()
    theirs = smf.glm(f"y ~ {right}", FRAME, family=distribution).fit(cov_type="HC0", tol=1e-13)
    names = [name.replace("** ", "**").replace(" **", "**") for name in theirs.params.index]
    ours = fit.summary().rename(lambda name: name.replace(" ** ", "**")).loc[names]
    assert_allclose(ours["estimate"], theirs.params, rtol=1e-7)
    assert_allclose(ours["se"], theirs.bse, rtol=1e-6)


def test_corrections_read_a_packed_design():
    expected = jm.glm(FRAME, "y ~ x + site", family="binomial", jit=False)
    with as_if_large("packed"):
        found = jm.glm(FRAME, "y ~ x + site", family="binomial", jit=False)
    assert_same(*(fit.with_variance("hc3") for fit in (found, expected)))


def outcome_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return call().summary().to_numpy(), [str(x.message) for x in caught]
        except SeparationError as error:
            return np.zeros(0), [str(error)]


AWKWARD = {
    "no events": FRAME.assign(y=FRAME["y"] * (FRAME["site"] != "c")),
    "none in the reference": FRAME.assign(y=FRAME["y"] * (FRAME["site"] != "a")),
    "nobody treated": FRAME.assign(a=FRAME["a"] * (FRAME["site"] != "c")),
    "a covariate of the site": FRAME.assign(x=FRAME["site"].map(ord) / 7),
}


@pytest.mark.parametrize("frame", slow_except(AWKWARD, "nobody treated"))
def test_errors_and_warnings_do_not_depend_on_the_way(frame):
    data, formulas = AWKWARD[frame], {"outcome": "y ~ a + x + site", "propensity": "a ~ x + site"}
    calls = [
        lambda: jm.glm(data, "y ~ x + site", family="binomial", jit=False),
        lambda: jm.aipw(data, **formulas, jit=False),
    ]
    expected = list(map(outcome_of, calls))
    assert any(messages for _, messages in expected)
    with as_if_large("packed"):
        for (values, messages), wanted in zip(map(outcome_of, calls), expected, strict=True):
            assert messages == wanted[1]
            assert_allclose(values, wanted[0], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("shift", [0, 1e3, 1e6])
def test_a_basis_by_codes_is_orthonormal_however_far_the_origin(shift):
    frame, formula = FRAME.assign(x=FRAME["x"] + shift), parse("~ x*z + site", FRAME, "outcome")
    design = ModelMatrix.of(formula, model_frame(frame, [formula]))
    counts = FRAME["w"].to_numpy()
    with as_if_large("packed"):
        basis = orthonormal.orthonormalize(design.columns, design.names, counts, "outcome")
    assert basis.within is not None
    values = basis.apply(design.observed.values)[counts > 0]
    assert_allclose(values.T @ values / len(values), np.eye(10), atol=1e-9)


def test_a_long_fit_shows_its_progress(monkeypatch, capsys, terminal):
    monkeypatch.setattr(solving, "_ROWS_WORTH_WATCHING", 0)
    jm.glm(FRAME, "y ~ x", jit=False)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr("tqdm.tqdm", partial(tqdm.tqdm, mininterval=0))
    jm.glm(FRAME, "y ~ x", jit=False)
    assert "pass 2: 100%" in capsys.readouterr().err
