import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxmest as jm
from tests.support import observational_study, rests_on_few_units

OLS = jm.equations.glm(design=[1, "a", "z"], response="y")


@rests_on_few_units
def test_matches_statsmodels_dfbeta_on_the_frames_index():
    frame = observational_study(1100).rename(index=lambda at: f"p{at}")
    frame.loc["p1090", "z"] = 200  # It pulls the line to itself, and so has a small residual.
    fit = jm.mestimate(OLS, None, frame)
    table = fit.most_influential(rows=6)
    dfbeta = smf.ols("y ~ a + z", frame).fit().get_influence().dfbeta
    shift = np.abs(dfbeta / fit.se).max(axis=1)
    top = np.argsort(-shift)[:6]
    assert list(table.index) == list(frame.index[top])
    assert list(table.columns) == ["shift_in_se", "Intercept", "a", "z"]
    assert_allclose(table, np.column_stack([shift, dfbeta])[top], 1e-7)
    assert fit.most_influential("a").index[0] == frame.index[np.abs(dfbeta[:, 1]).argmax()]


def test_a_causal_fit_ranks_by_its_effects_and_keeps_labels_past_dropped_rows(study):
    study.loc[:4, "z"], study.loc[77, "y"] = np.nan, 60
    options = {"outcome": "y ~ a + z", "treatment": "a"}
    with pytest.warns(jm.JaxmestWarning):
        fit = jm.gcomp(study, **options)
    table = fit.most_influential(rows=1)
    without = jm.gcomp(study.dropna().drop(77), **options)
    assert list(table.columns) == ["shift_in_se", "mu1", "mu0", "ate"]
    assert table.loc[77, "ate"] == pytest.approx(fit.theta["ate"] - without.theta["ate"])


@rests_on_few_units
def test_a_row_that_determines_a_parameter_comes_first(study):
    data = {"a": study.index == 9, "z": study["z"].to_numpy(), "y": study["y"].to_numpy()}
    fit = jm.mestimate(OLS, None, data)
    table = fit.most_influential(rows=1000)
    assert len(table) == len(study)
    assert (table.index[0], table["shift_in_se"].iloc[0]) == (9, np.inf)
    assert np.isfinite(table.iloc[1:]).all(axis=None)
    with pytest.raises(jm.DataError, match="rows must be"):
        fit.most_influential(rows=0)
    with pytest.raises(jm.DataError, match="parameters names 'q'"):
        fit.most_influential("q")
