"""The solver needs nothing of the data but a `RowSource`, and all the sources agree."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.engine.host.terms import HostSource
from jaxmest.engine.rows import Rows, rows_from_host, sums
from jaxmest.engine.solve import solution
from jaxmest.engine.sources.threaded import ThreadedSource
from jaxmest.inference.solve.grouping import prepare

N, UNITS = 120, 7
Y, CODES = np.random.default_rng(0).gamma(2.0, size=N), np.arange(N) % UNITS
RESIDUALS = Y - Y.mean()
SCORES = np.column_stack([RESIDUALS, RESIDUALS**2 - Y.var()])


def mean_and_log_variance(theta, y):
    return [y - theta[0], (y - theta[0]) ** 2 - jax.numpy.exp(theta[1])]


def rows_at(part):
    columns = [(Y[part], float), (CODES[part], np.int32)]
    return rows_from_host(columns, np.full(N, 1 / N)[part], None, 4, None)


class InParts:
    """Reads one part of the data at a time and keeps none, as a source on files would."""

    size = N

    def total(self, ask):
        parts = (ask(HostSource(rows_at(x), 4)) for x in (slice(50), slice(50, None)))
        return jax.tree.map(np.add, *parts)

    def linearizer(self, model, block, point):
        return lambda values: self.total(lambda x: x.linearizer(model, block, point)(values))

    def moments(self, model, point):
        return self.total(lambda x: x.moments(model, point))

    def unit_scores(self, model, point, units):
        return self.total(lambda x: x.unit_scores(model, point, units))


def threaded():
    y, codes, weight = (x.reshape(4, -1) for x in (Y, CODES, np.full(N, 1 / N)))
    return ThreadedSource(jax.device_put(Rows((y, codes), weight)))


@pytest.mark.parametrize("make", [InParts, threaded])
def test_any_source_gives_the_closed_form(make, x64):
    source = make()
    model = prepare(mean_and_log_variance, np.zeros(2), Y, SamplingOptions()).model
    found = solution.fit(source, model, np.zeros(2))
    assert_allclose(found.theta, [Y.mean(), np.log(Y.var())], rtol=1e-9)
    influence = SCORES / [1, Y.var()]
    assert_allclose(found.vcov, influence.T @ influence / N**2, rtol=1e-6)
    totals = [SCORES[unit == CODES].sum(axis=0) / N for unit in range(UNITS)]
    assert_allclose(sums.unit_scores(source, model, found.theta, UNITS), totals, rtol=1e-7)
