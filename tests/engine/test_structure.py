"""The structure found in a trace, and the tuned sums that rest on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose

import jaxmest as jm
from jaxmest.data.frames.table import as_table
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.engine.structure.sharing import Signatures
from jaxmest.inference.solve.grouping import prepare
from jaxmest.inference.solve.tracing import trace_equation
from jaxmest.studies import dr_variance
from tests.support import birth_weights, plain_sandwich, regression_data, slow_except

DATA = regression_data(binary=True)


def traced(psi, theta0, data):
    with jax.enable_x64():
        return trace_equation(psi, theta0, as_table(data))


def paper_stack(name, scenario="CS"):
    g, h = dr_variance.SCENARIOS[scenario]
    return dr_variance.ESTIMATORS[name](propensity=g, outcome=h, treatment="X", response="Y")


@pytest.mark.parametrize(
    ("name", "blocks"),
    [
        ("aipw", [(6, False), (8, True), (3, True)]),
        ("wr_aipw", [(6, False), (8, True), (3, True)]),
        ("tmle", [(6, False), (8, True), (2, False), (3, True)]),
    ],
)
def test_the_papers_stacks_run_on_the_tuned_path(name, blocks):
    structure = traced(paper_stack(name), None, birth_weights()).model.structure
    assert [(len(block.positions), block.is_affine) for block in structure.blocks] == blocks
    assert all(term.has_instrument for term in structure.terms if term.size > 1)
    groups = structure.source_groups(structure.whole)
    assert all(group.design is not None for group in groups if len(group.positions) > 2)


def test_blocks_are_found_in_any_order():
    def psi(theta, y):
        return [theta[2] / theta[1] - theta[0], y - jnp.exp(theta[1]), y * theta[1] - theta[2]]

    structure = traced(psi, [0, 0, 0], DATA["y"]).model.structure
    assert [block.positions.tolist() for block in structure.blocks] == [[1], [0, 2]]


def test_equal_working_models_have_equal_signatures():
    data, signatures = birth_weights(), Signatures()
    models = [
        traced(paper_stack(*x), None, data) for x in [("aipw",), ("wr_aipw",), ("aipw", "MW")]
    ]
    aipw, weighted, other = (
        signatures.of_blocks(x.reading(range(5)).model, [0.0] * 17, owner)
        for owner, x in enumerate(models)
    )
    assert [a == b for a, b in zip(aipw, weighted, strict=True)] == [True, False, False]
    assert [a == b for a, b in zip(aipw, other, strict=True)] == [False, True, False]


def residual(beta, obs):
    return obs["y"] - jax.nn.sigmoid(obs["x"] @ beta)


def iterated(t, obs):
    value = lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, jnp.sin(c[1])), (0, t[3]))[1]
    return jnp.append(residual(t[:3], obs) * obs["x"], value - obs["y"])


def log_likelihood(t, obs):
    return -((obs["y"] - obs["x"] @ t[:3]) ** 2) * jnp.exp(-t[3]) - t[3]


STYLES = {
    "ridge": lambda t, o: jnp.append(residual(t[:3], o) * o["x"] / t[3] - 0.3 * t[:3], t[3] ** 3),
    "sum of terms": lambda t, o: jnp.hstack(
        [-(residual(t[:3], o) * o["x"] - t[3] * (o["x"] ** 2 * t[0])), t @ t - o["y"]]
    ),
    "weighted stack": lambda t, o: t[3] * jnp.concatenate([residual(t[1:], o) * o["x"], t[:1]]),
    "scalars": lambda t, o: [jnp.tanh(t[0] + t[at] * o["x"][1]) - t[3 - at] for at in range(4)],
    "moving instrument": lambda t, o: residual(t[:3], o) * jnp.append(o["x"] * t[3], t[0]),
    "matrix": lambda t, o: jnp.outer(o["x"][1:], jnp.tanh(o["x"][:2] @ t.reshape(2, 2).T)) - 0.1,
    "strided": lambda t, o: jnp.tile(jnp.exp(o["x"][1:] @ t[::2]) * o["x"][:2], 2) + t[::-1],
    "masked": lambda t, o: jnp.where(o["y"] > 0, jnp.append(residual(t[:3], o) * o["x"], 1), t),
    "gradient": jax.grad(log_likelihood),
    "loop": iterated,
}


@pytest.mark.usefixtures("both_ways")
@pytest.mark.parametrize("style", slow_except(STYLES, "ridge", "masked", "loop"))
@settings(max_examples=4)
@given(theta=st.lists(st.floats(0.1, 1), min_size=4, max_size=4))
def test_any_way_of_writing_psi_has_the_plain_bread_and_meat(style, theta):
    psi, theta = STYLES[style], np.array(theta)
    with jax.enable_x64():
        solution = prepare(psi, theta, DATA, SamplingOptions()).assess(theta)
    bread, meat, _ = plain_sandwich(psi, theta, DATA)
    assert_allclose(solution.bread, bread, rtol=1e-10, atol=1e-13)
    assert_allclose(solution.meat * 300, meat, rtol=1e-10, atol=1e-13)


def test_no_implicit_rank_promotion():
    with jax.numpy_rank_promotion("raise"):
        fit = jm.mestimate(paper_stack("tmle"), None, birth_weights())
    assert fit.converged
