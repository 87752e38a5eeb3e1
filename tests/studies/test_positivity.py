import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

import jaxmest as jm
from jaxmest.causal.core.pipeline import estimate
from jaxmest.causal.core.variances import CAUSAL_KINDS
from jaxmest.inference.variance.kinds import variance_of
from jaxmest.plot.positivity_study import figure
from jaxmest.studies import positivity


@pytest.fixture(scope="module")
def table():
    return positivity.run(designs="point", beta_p=[-2, 1], effects=0, replicates=200, draws=100)


@pytest.mark.optimised
@pytest.mark.slow
def test_the_point_design_reaches_the_papers_figures(table):
    rows = table.set_index(["beta_p", "estimator", "variance"]).sort_index()
    assert not rows["failed"].any()
    for estimator, published in (("aipw", 0.0024), ("tmle", 0.0022)):
        row = rows.loc[-2, estimator, "robust"]
        assert abs(row["monte_carlo_variance"] - published) < 3 * row["monte_carlo_variance_mcse"]
        assert row["mean_variance"] == pytest.approx(0.0029, rel=0.05)
    coverage, mcse = rows.loc[1, "tmle"]["coverage"], np.sqrt(0.95 * 0.05 / 200)
    assert coverage["influence"] < 0.85 + 2 * rows.loc[(1, "tmle", "influence"), "coverage_mcse"]
    assert coverage["robust"] >= 0.99
    assert abs(coverage["targeting-bootstrap"] - 0.96) < 3 * mcse


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmest.PositivityWarning")
def test_a_replicate_is_what_the_frame_estimator_gives():
    batch = positivity.estimate_batch("longitudinal", -2.0, 1.0, range(2), 500, 100, 0)
    frame = positivity.generate("longitudinal", beta_p=-2, effect=1, replicate=1)
    terms = [f"W1 + W2 + L1_{t} * L2_{t}" for t in range(3)]
    fit = jm.longitudinal(
        frame,
        propensity=[f"A_{t} ~ {terms[t]}" for t in range(3)],
        outcome=[f"Y_{t + 1} ~ {terms[t]} + A_{t}" for t in range(3)],
        regimens={"always": [1, 1, 1], "never": [0, 0, 0]},
        stays_on=True,
        propensity_bounds=positivity.BOUNDS,
    )
    for (_, kind), ours in zip(positivity.METHODS[:3], batch[1], strict=False):
        row = fit.with_variance(kind).summary().loc["always - never"]
        np.testing.assert_allclose(ours, [row["estimate"], row["se"] ** 2], rtol=1e-4)
    assert abs(row["estimate"] - positivity.truth("longitudinal", 1.0)) < 3 * row["se"]


@pytest.mark.optimised
@pytest.mark.slow
def test_the_figure_draws_the_table(table):
    coverage = figure(table).axes[2]
    line = next(x for x in coverage.lines if x.get_label() == "influence")
    expected = table.query("estimator == 'tmle' and variance == 'influence'")["coverage"]
    np.testing.assert_allclose(line.get_ydata(), expected)


@pytest.mark.parametrize("options", [{"designs": ["long"]}, {"beta_p": []}, {"replicates": 1}])
def test_bad_options_are_refused(options):
    with pytest.raises(jm.DataError):
        positivity.run(**options)


def exact_robust_variance(beta_p, effect, rows=200_000):
    """What "robust" estimates at n = 500, from data in which everyone follows the regimen."""
    starting = np.array([beta_p, -(beta_p + 2.5), 1.75, beta_p + 3.2, -1.8, 0.8])
    total, baselines = 0.0, []
    for force in (1, 0):
        waves = list(positivity._waves(np.random.default_rng(1), rows, 3, beta_p, effect, force))
        starts = np.array([expit(wave.terms @ starting) for wave in waves])
        chance = starts[[0, 0, 0]] if force else np.cumprod(1 - starts, axis=0)
        at_risk = np.cumprod([np.ones(rows), *(~wave.event for wave in waves[:2])], axis=0) == 1
        q = np.zeros(rows)
        for time, wave in reversed(list(enumerate(waves))):
            later, rest = np.where(wave.event, 1, q), at_risk[time]
            model = sm.GLM(later[rest], wave.terms[rest], sm.families.Binomial()).fit()
            q = model.predict(wave.terms)
            total += np.mean(
                rest * (later - q) ** 2 / np.maximum(chance[time], positivity.BOUNDS[0])
            )
        baselines.append(q)
    return (total + np.var(baselines[0] - baselines[1])) / 500


@pytest.mark.slow
def test_the_robust_variance_estimates_its_counterfactual_mean(monkeypatch):
    # With the study's floor, one follower can still sway the estimate at this size.
    monkeypatch.setattr(positivity, "BOUNDS", (0.02, 1.0))
    waves = positivity._sample("longitudinal", 60_000, -2.0, 1.0, seed=0, number=0)
    solved = estimate(positivity._cohort(waves, "tmle"))
    ours = 60_000 / 500 * variance_of(solved, "robust", CAUSAL_KINDS).vcov[-1, -1]
    assert ours == pytest.approx(exact_robust_variance(-2.0, 1.0), rel=0.1)
