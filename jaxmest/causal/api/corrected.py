"""`drtmle`: intervals, and not only estimates, that are doubly robust."""

from __future__ import annotations

from jaxmest.causal.api.options import estimator_options
from jaxmest.causal.core.nuisance import Learning
from jaxmest.causal.core.pipeline import estimate
from jaxmest.causal.core.reading import Propensity, TreatmentOptions
from jaxmest.causal.point.drtmle import CorrectedStudy, Correction
from jaxmest.causal.point.reader import read_point
from jaxmest.causal.result import DoublyRobustFit
from jaxmest.data.frames.types import Clusters, Column, Context, Frame, Level
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.equations.causal.options import OutcomeOptions, PropensityOptions
from jaxmest.equations.causal.working_models import Bounds
from jaxmest.learners.fitting import Learner


@estimator_options
def drtmle(
    data: Frame,
    *,
    outcome: str,
    propensity: Propensity,
    reduction: str = "univariate",
    reduced: str | Learner = "kernel",
    correction: str = "targeted",
    tolerance: float | None = None,
    max_iterations: int = 100,
    treatment: str | None = None,
    treated: Level | None = None,
    reference: Level | None = None,
    contrasts: str = "reference",
    estimand: str = "ate",
    family: str | None = None,
    propensity_link: str = "logit",
    propensity_bounds: Bounds = None,
    observed: str | None = None,
    observed_bounds: Bounds = None,
    weights: Column | None = None,
    frequency: Column | None = None,
    cluster: Clusters | None = None,
    strata: Column | None = None,
    fpc: Column | None = None,
    subset: Column | None = None,
    lonely: str = "fail",
    missing: str = "drop",
    outcome_learner: Learner | None = None,
    propensity_learner: Learner | None = None,
    folds: int | Column | None = None,
    repeats: int = 1,
    seed: int = 0,
    context: Context | None = None,
    jit: bool | None = None,
) -> DoublyRobustFit:
    """TMLE whose intervals, and not only its estimate, are doubly robust.

    When one learned model is inconsistent, the bias of AIPW and TMLE shrinks more slowly than their
    standard error. This removes that bias, with no need to know which model is wrong. In an arm
    marked by a, with outcome regression Q and propensity g, both are fluctuated until three scores
    average to zero::

        D = a(Y − Q)/g + Q − μ,    D_A = Qᵣ(a − g)/g,    D_Y = aH(Y − Q).

    Qᵣ = E[Y − Q | a = 1, g]. H is E[(a − g)/g | Q] / E[a | Q] under the univariate reduction, and
    (gᵣ − g)/(g gᵣ) with gᵣ = E[a | Q, g] under the bivariate one. μ is the mean of Q, and its
    variance that of D − D_A − D_Y over n. The interval is valid in large samples if either working
    model is consistent and the reduced regressions converge fast enough. A continuous or count
    outcome is scaled to [0, 1] by its range. The updates are in the order of R's drtmle.

    Args:
        data: A pandas, polars or Arrow frame, or a dict of columns.
        outcome: A formula such as "y ~ a + z", with the treatment on its right.
        propensity: A formula such as "a ~ z", or known probabilities, as for `aipw`.
        reduction: "univariate" or "bivariate".
        reduced: What fits Qᵣ and H's regressions: "kernel" (Nadaraya–Watson, which keeps the
            bandwidths of its first pass), "glm" (linear and logistic, which is quick but may be
            wrong), or a scikit-learn regressor.
        correction: "targeted", or "one-step" for AIPW less the means of D_A and D_Y. The one-step
            estimator lacks the guarantee of valid intervals.
        tolerance: How near zero the score means must come, in the outcome's units. By default, the
            arm's standard error over log n. A tighter one is not safer: in small samples, further
            passes can add both bias and variance.
        max_iterations: The most passes over the three fluctuations. A fit that needs more warns,
            and its `converged` is False.
        treatment, treated, reference: The treatment's column and its levels, as for `aipw`.
        contrasts: "reference" or "pairwise", as for `aipw`.
        estimand: Only "ate".
        family: "gaussian", "binomial" or "poisson", as for `aipw`.
        propensity_link, propensity_bounds: As for `aipw`, but even a parametric propensity has a
            learner's bounds by default.
        observed, observed_bounds: A model for missing outcomes, as for `aipw`.
        weights, frequency, cluster: Sampling weights, row counts and clusters, as for `mestimate`.
        strata, fpc, subset, lonely: A survey's design and a domain of it, as for `mestimate`.
        missing: "drop" leaves out incomplete rows, with a warning; "raise" refuses them.
        outcome_learner, propensity_learner: scikit-learn estimators, as for `aipw`.
        folds, repeats, seed: Cross-fitting, as for `aipw`, of the reduced regressions too.
        context: Functions and constants for the formulas, by name, as for `design`.
        jit: Whether to compile the fit, as for `mestimate`.

    Returns:
        A `DoublyRobustFit`, with the rows that `aipw` gives and the "influence" variance.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> df = pd.DataFrame({"z": rng.normal(size=500)})
        >>> df["a"] = rng.logistic(size=500) < df["z"] / 2
        >>> df["y"] = rng.normal(2 * df["a"] + df["z"])
        >>> fit = jm.drtmle(df, outcome="y ~ a + z", propensity="a ~ 1")  # a wrong propensity
        >>> fit.summary().loc["ate", ["estimate", "se"]].round(1).tolist()
        [1.9, 0.1]

    References:
        Benkeser, Carone, van der Laan and Gilbert (2017), Biometrika.
        https://doi.org/10.1093/biomet/asx053

        van der Laan (2014), The International Journal of Biostatistics.
        https://doi.org/10.1515/ijb-2012-0038
    """
    method = Correction(reduction, reduced, correction, tolerance, max_iterations)
    outcomes = OutcomeOptions(outcome, family, observed, observed_bounds)
    weighting = PropensityOptions(propensity, propensity_link, propensity_bounds)
    compared = TreatmentOptions(treatment, treated, reference, contrasts, estimand)
    sampled = SamplingOptions(weights, frequency, cluster, strata, fpc, subset, lonely, missing)
    learning = Learning(outcome_learner, propensity_learner, folds, repeats, seed)
    study = read_point(
        "drtmle", data, outcomes, weighting, compared, sampled, learning, context, jit
    )
    return DoublyRobustFit._report(estimate(CorrectedStudy.correcting(study, method)))
