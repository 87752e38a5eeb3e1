"""Likelihoods from `jax.scipy` run on NumPy. Each release of JAX writes them a little otherwise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax import lax
from jax.scipy import stats
from numpy.testing import assert_allclose

import jaxmest as jm
from jaxmest.engine.host.arrays import lifted, rows_last
from jaxmest.engine.host.interpreter import with_jacobian
from jaxmest.engine.trace.graph import trace
from tests.support import slow_except

THETA = np.array([1.7, 2.4, 0.35])
REAL, COUNT = np.linspace(0.4, 0.95, 12), np.arange(1.0, 7)

# From SciPy's module or JAX's, two positive parameters, a probability and an outcome.
OF_REALS = {
    "beta": lambda s, a, b, p, y: s.beta.logpdf(y, a, b),
    "beta cdf": lambda s, a, b, p, y: s.beta.logcdf(y, 2.0, 3.0, scale=a),
    "cauchy": lambda s, a, b, p, y: s.cauchy.logpdf(y, a, b) + s.cauchy.logsf(y, a, b),
    "chi2": lambda s, a, b, p, y: s.chi2.logpdf(y, a, scale=b),
    "expon": lambda s, a, b, p, y: s.expon.logpdf(y, scale=a) + s.expon.logcdf(y, scale=b),
    "gamma": lambda s, a, b, p, y: s.gamma.logpdf(y, a, scale=b),
    "gamma sf": lambda s, a, b, p, y: s.gamma.logsf(y, 2.0, scale=b),
    "laplace": lambda s, a, b, p, y: s.laplace.logpdf(y, a, b),
    "logistic": lambda s, a, b, p, y: s.logistic.logpdf(y, a, b) + s.logistic.cdf(y, a, b),
    "norm": lambda s, a, b, p, y: s.norm.logpdf(y, a, b) + s.norm.logsf(y, a, b) + s.norm.ppf(p),
    "pareto": lambda s, a, b, p, y: s.pareto.logpdf(y, a, scale=p),
    "t": lambda s, a, b, p, y: s.t.logpdf(y, a, p, b),
    "truncnorm": lambda s, a, b, p, y: s.truncnorm.logpdf(y, -1.0, 2.0, p, b),
    "vonmises": lambda s, a, b, p, y: s.vonmises.logpdf(y, a),
}
OF_COUNTS = {
    "bernoulli": lambda s, a, b, p, y: s.bernoulli.logpmf(y % 2, p),
    "betabinom": lambda s, a, b, p, y: s.betabinom.logpmf(y, 9, a, b),
    "binom": lambda s, a, b, p, y: s.binom.logpmf(y, 9, p),
    "geom": lambda s, a, b, p, y: s.geom.logpmf(y, p),
    "nbinom": lambda s, a, b, p, y: s.nbinom.logpmf(y, a, p),
    "poisson": lambda s, a, b, p, y: s.poisson.logpmf(y, a),
}
DENSITIES = OF_REALS | OF_COUNTS


def differences(function, theta):
    return np.array([function(theta + h) - function(theta - h) for h in 1e-4 * np.eye(3)]) / 2e-4


@pytest.mark.parametrize("name", slow_except(DENSITIES, "beta", "t", "nbinom", "norm"))
def test_a_score_and_its_slope_are_scipys_and_nothing_is_compiled(name, compiles, x64):
    density, y = DENSITIES[name], COUNT if name in OF_COUNTS else REAL
    score = jax.grad(lambda theta, y: density(stats, *theta, y))
    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in ((3,), ())]
    traced = trace(lambda theta, y: [score(theta, y)], shapes, keep=1)
    compiles.clear()  # JAX computes some constants as it traces
    with np.errstate(all="ignore"):
        (scores,), (slopes,) = with_jacobian(traced, lifted(THETA), rows_last(y))
    assert not compiles

    def expected(theta):
        return differences(lambda theta: density(scipy.stats, *theta, y), theta)

    assert_allclose(scores[:, 0] + 0 * y, expected(THETA), rtol=1e-5, atol=1e-6)
    assert_allclose(slopes + 0 * y, differences(expected, THETA), rtol=1e-4, atol=1e-5)


def test_a_beta_likelihood_is_fitted_without_compiling(compiles):
    y = np.random.default_rng(0).beta(2, 3, 300)
    fit = jm.mestimate(jax.grad(lambda t, y: stats.beta.logpdf(y, *jnp.exp(t))), np.ones(2), y)
    assert_allclose(np.exp(fit.theta), scipy.stats.beta.fit(y, floc=0, fscale=1)[:2], rtol=1e-6)
    assert not compiles


@pytest.mark.skipif(not hasattr(lax, "sinpi"), reason="this JAX has no sinpi")
def test_sines_and_cosines_of_half_turns(x64):
    x = np.concatenate([np.arange(-9, 9) / 4, [1e15 + 0.5, 1e-20, 0.3, np.inf]])
    shapes = [jax.ShapeDtypeStruct((), float)] * 2
    traced = trace(lambda t, x: [lax.sinpi(t * x), lax.cospi(t * x)], shapes, keep=1)
    with np.errstate(all="ignore"):
        values, _ = with_jacobian(traced, lifted(1.0), rows_last(x))
    assert_allclose(np.squeeze(values), [lax.sinpi(x), lax.cospi(x)], rtol=1e-15)
