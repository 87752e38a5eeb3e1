"""Replicates share a basis, and ψ computes their narrow designs. Neither may change a fit."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmest as jm
from jaxmest.data.design.orthonormal import orthonormalize
from jaxmest.data.design.replicated import cross_products, has_full_rank, predictors
from jaxmest.data.formula.design_columns import Columns
from tests.simulation.test_frames import (
    check_against_single_fits,
    frames_of,
    generate,
    quiet_study,
)


@given(st.integers(0, 2**32 - 1), st.integers(1, 40), st.sampled_from([7, 3000]))
def test_sums_over_each_replicate_are_numpys(seed, count, n):
    rng = np.random.default_rng(seed)
    values, rows = rng.normal(size=(count, n, 3)), rng.random((count, n)) < 0.8
    design, slopes = Columns.of(values.reshape(-1, 3)), rng.normal(size=(count, 2, 3))
    expected = np.einsum("rn,rni,rnj->rij", rows, values, values)
    assert_allclose(cross_products(design, rows), expected, atol=1e-9)
    assert_allclose(predictors(design, slopes), slopes @ values.mT, atol=1e-12)


@pytest.mark.parametrize("centre", [0, 1e5])
def test_a_column_that_is_constant_in_one_replicate_is_found(centre):
    values = np.random.default_rng(0).normal(centre, size=(6, 50, 3))
    values[..., 0], values[4, :, 2] = 1, centre + 0.3
    design, rows = Columns.of(values.reshape(-1, 3)), np.ones((6, 50), dtype=bool)
    basis = orthonormalize(design, list("abc"), rows.ravel(), "outcome")
    products = basis.transform.T @ cross_products(design, rows) @ basis.transform
    assert has_full_rank(products, rows, basis).tolist() == [at != 4 for at in range(6)]


def many_sites(rng, n):
    return generate(rng, n).assign(site=np.arange(n) % 25)


@pytest.mark.slow
def test_a_wide_design_beside_a_narrow_one_in_several_chunks():
    estimator = partial(jm.aipw, outcome="y ~ a + x + C(site)", propensity="a ~ x + C(arm)")
    study = quiet_study(many_sites, estimator, replicates=12, n=1300)
    assert study.fits.loc["e", "batched"] == 12
    check_against_single_fits(study, estimator, frames_of(many_sites, 12, 1300))
