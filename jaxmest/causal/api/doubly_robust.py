"""The doubly robust estimators of a treatment that is given once."""

from __future__ import annotations

from jaxmest.causal.api.options import estimator_options
from jaxmest.causal.core.nuisance import Learning
from jaxmest.causal.core.pipeline import estimate
from jaxmest.causal.core.reading import Propensity, TreatmentOptions
from jaxmest.causal.point.reader import read_point
from jaxmest.causal.result import PointFit
from jaxmest.data.frames.types import Clusters, Column, Context, Frame, Level
from jaxmest.data.sampling_options import SamplingOptions
from jaxmest.equations.causal.options import OutcomeOptions, PropensityOptions
from jaxmest.equations.causal.working_models import Bounds
from jaxmest.learners.fitting import Learner


@estimator_options
def aipw(
    data: Frame,
    *,
    outcome: str,
    propensity: Propensity,
    treatment: str | None = None,
    treated: Level | None = None,
    reference: Level | None = None,
    contrasts: str = "reference",
    by: str | None = None,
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
) -> PointFit:
    """Augmented inverse probability weighting, for a treatment that is given once.

    With treatment A, propensity e and the outcome model's prediction m₁ under treatment, μ¹ is the
    mean of m₁ + A(Y − m₁)/e; likewise for any other arm. The estimate and its sandwich variance are
    consistent if either model is right, given no unmeasured confounding, positivity and
    consistency.

    A row's chance is that of an arm times that of being seen in it. A `PositivityWarning` comes if
    over 0.5% of the rows have a chance below 2% of the average, or one such row carries over 2% of
    its arm's weight. Factors with bounds, and arms that the estimand does not need, are not
    checked. A separated model is taken to its limit, and a warning names the term.

    Args:
        data: A pandas, polars or Arrow frame, or a dict of columns.
        outcome: A formula such as "y ~ a*z", with the treatment on its right; see `design`.
            Formulas are evaluated as Python, so do not take them from someone you do not trust.
        propensity: A formula such as "a ~ z". Or, as in a trial, a known probability of treatment,
            or a column or array of them, along with `treatment`. With `reference`, known
            probabilities are a dict by arm, or one number for equal arms.
        treatment: The treatment's column, where no propensity formula names it.
        treated: The treated level of two, unless it is 1, True, "yes" or "true".
        reference: For two to 50 arms, the level that the others are compared with. The treatment
            then enters formulas as a factor, the propensity model is multinomial, and the rows are
            named like "mu[low]", "low - placebo" and "low / placebo". Without it three values are
            an error, since one may be a typo.
        contrasts: "reference" compares each arm with the reference, and each subgroup with the
            first. "pairwise" compares every pair, later minus earlier. Levels keep a categorical
            column's order, and are otherwise sorted.
        by: A column of up to 50 subgroups. The models are fitted once, and the means taken in each,
            which adds rows like "ate[sex=f]" and "ate[sex=m] - ate[sex=f]". Each arm of each
            subgroup needs three rows with an outcome.
        estimand: The population, and the name of the contrast's row: "ate" (everyone), or for two
            arms "att" (the treated) or "atc" (the controls). Or "ato", which weights each row by
            1/Σₖ(1/eₖ), for two arms e(1 − e), and so needs no positivity. That population depends
            on the propensity model; the sandwich allows for this, and "influence" does not.
        family: "gaussian", "binomial" or "poisson", with the canonical link. By default binomial
            for a two-valued outcome, else gaussian. Effects are in the outcome's own units.
        propensity_link: "logit", or for two arms "probit".
        propensity_bounds: (low, high), to which each propensity is clipped, in the estimate and its
            variance alike. The propensity model's own score is not clipped. By default there are
            none, but with learners or folds they are (0.01, 0.99); an arm with under 10% of the
            rows then has a tenth of its share as its bound.
        observed: A formula such as "~ a + z" for whether the outcome was seen. Rows without one are
            then kept, by inverse weighting. A 0/1 column on its left marks the seen rows; otherwise
            a missing outcome is unseen.
        observed_bounds: (low, high), to which the chance of being seen is clipped.
        weights, frequency, cluster: Sampling weights, row counts and clusters, as for `mestimate`.
        strata, fpc, subset, lonely: A survey's design and a domain of it, as for `mestimate`.
        missing: "drop" leaves out the rows that lack a column in use, a weight, a cluster or a
            stratum, with a warning that counts them; "raise" refuses them.
        outcome_learner, propensity_learner: A scikit-learn estimator for that model, such as
            `SuperLearner`: a regressor, or for a 0/1 target also a classifier. It is cloned. Its
            features are the formula's columns without the intercept, and it gets `weights` as
            `sample_weight`. The variance is then "influence", which needs both models to be
            consistent; `drtmle` needs only one.
        folds: Cross-fit both models, as any learner that can overfit needs. A number of random
            folds, which are stratified by treatment and keep clusters whole. Or a column or array
            of each row's fold; for several splits, a frame with a column for each. The `observed`
            model is fitted to all rows.
        repeats: How many splits into folds to average the estimates and influence functions over.
        seed: Fixes the folds, and any learner's `random_state` that is None.
        context: Functions and constants for the formulas, by name, as for `design`.
        jit: Whether to compile the fit, as for `mestimate`.

    Returns:
        A `PointFit`, whose summary has the rows "mu1", "mu0" and "ate". A 0/1 outcome adds
        "risk_ratio" and "odds_ratio", whose intervals and p-values are on the log scale.

    Raises:
        DataError: The data or an option cannot be used as given.
        SeparationError: The covariates settle the treatment of most of the population.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> df = pd.DataFrame({"z": rng.normal(size=500)})
        >>> df["a"] = rng.logistic(size=500) < df["z"] / 2
        >>> df["y"] = rng.normal(2 * df["a"] + df["z"])
        >>> fit = jm.aipw(df, outcome="y ~ a + z", propensity="a ~ z")
        >>> fit.summary().loc["ate", ["estimate", "se"]].round(2).tolist()
        [1.92, 0.1]

    References:
        Robins, Rotnitzky and Zhao (1994), Journal of the American Statistical Association.
        https://doi.org/10.1080/01621459.1994.10476818

        Shook-Sa et al. (2024), Double robust variance estimation.
        https://arxiv.org/abs/2404.16166

        Chernozhukov et al. (2018), The Econometrics Journal. https://doi.org/10.1111/ectj.12097

        Li and Li (2019), The Annals of Applied Statistics. https://doi.org/10.1214/19-AOAS1282
    """
    outcomes = OutcomeOptions(outcome, family, observed, observed_bounds)
    weighting = PropensityOptions(propensity, propensity_link, propensity_bounds)
    compared = TreatmentOptions(treatment, treated, reference, contrasts, estimand, by)
    sampled = SamplingOptions(weights, frequency, cluster, strata, fpc, subset, lonely, missing)
    learning = Learning(outcome_learner, propensity_learner, folds, repeats, seed)
    study = read_point("aipw", data, outcomes, weighting, compared, sampled, learning, context, jit)
    return PointFit._report(estimate(study))


@estimator_options
def wr_aipw(
    data: Frame,
    *,
    outcome: str,
    propensity: Propensity,
    treatment: str | None = None,
    treated: Level | None = None,
    reference: Level | None = None,
    contrasts: str = "reference",
    by: str | None = None,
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
    context: Context | None = None,
    jit: bool | None = None,
) -> PointFit:
    """Weighted-regression AIPW, for a treatment that is given once.

    The outcome model is fitted with inverse probability weights, and an arm's mean is that of its
    predictions under the arm. It is doubly robust if the formula has an intercept and the
    treatment's main effect, and with `by`, the treatment's interaction with the subgroups. A
    warning says if not.

    Args:
        data: A pandas, polars or Arrow frame, or a dict of columns.
        outcome: A formula such as "y ~ a*z", with the treatment on its right.
        propensity: A formula such as "a ~ z", or known probabilities, as for `aipw`.
        treatment, treated, reference: The treatment's column and its levels, as for `aipw`.
        contrasts, by: Which arms and subgroups are compared, as for `aipw`.
        estimand: The population: "ate" (everyone), "att" (the treated) or "atc" (the controls).
        family: "gaussian", "binomial" or "poisson", as for `aipw`.
        propensity_link, propensity_bounds: The propensity's link and bounds, as for `aipw`.
        observed, observed_bounds: A model for missing outcomes, as for `aipw`.
        weights, frequency, cluster: Sampling weights, row counts and clusters, as for `mestimate`.
        strata, fpc, subset, lonely: A survey's design and a domain of it, as for `mestimate`.
        missing: "drop" leaves out incomplete rows, with a warning; "raise" refuses them.
        context: Functions and constants for the formulas, by name, as for `design`.
        jit: Whether to compile the fit, as for `mestimate`.

    Returns:
        A `PointFit`, with the rows that `aipw` gives.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> df = pd.DataFrame({"z": rng.normal(size=500)})
        >>> df["a"] = rng.logistic(size=500) < df["z"] / 2
        >>> df["y"] = rng.normal(2 * df["a"] + df["z"])
        >>> fit = jm.wr_aipw(df, outcome="y ~ a + z", propensity="a ~ z")
        >>> fit.summary().loc["ate", ["estimate", "se"]].round(2).tolist()
        [1.92, 0.1]

    References:
        Kang and Schafer (2007), Statistical Science. https://doi.org/10.1214/07-STS227

        Shook-Sa et al. (2024), Double robust variance estimation.
        https://arxiv.org/abs/2404.16166
    """
    outcomes = OutcomeOptions(outcome, family, observed, observed_bounds)
    weighting = PropensityOptions(propensity, propensity_link, propensity_bounds)
    compared = TreatmentOptions(treatment, treated, reference, contrasts, estimand, by)
    sampled = SamplingOptions(weights, frequency, cluster, strata, fpc, subset, lonely, missing)
    study = read_point(
        "wr_aipw", data, outcomes, weighting, compared, sampled, Learning(), context, jit
    )
    return PointFit._report(estimate(study))


@estimator_options
def tmle(
    data: Frame,
    *,
    outcome: str,
    propensity: Propensity,
    targeting: str = "weighted",
    treatment: str | None = None,
    treated: Level | None = None,
    reference: Level | None = None,
    contrasts: str = "reference",
    by: str | None = None,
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
) -> PointFit:
    """Targeted maximum likelihood, for a treatment that is given once.

    The outcome model's predictions are shifted on the logit scale until they solve the efficient
    influence function's equation, and an arm's mean is theirs. The estimate and its sandwich
    variance are consistent if either model is right.

    A Gaussian outcome is first scaled to [0, 1] by its observed range, which the sandwich holds
    fixed, so `nuisance["outcome"]` is on that scale. Its model is linear, and the predictions are
    clipped to [0.0005, 0.9995] before the logit. A Poisson outcome is shifted on the log scale.
    Learned risks and mean counts are kept 1e-6 inside their range. `n_clipped` counts such rows.

    Args:
        data: A pandas, polars or Arrow frame, or a dict of columns.
        outcome: A formula such as "y ~ a*z", with the treatment on its right.
        propensity: A formula such as "a ~ z", or known probabilities, as for `aipw`.
        targeting: "weighted" (an intercept for each arm, with inverse probability weights),
            "clever" (a covariate for each arm) or "single" (one covariate for the contrast of two
            arms, which leaves their means untargeted).
        treatment, treated, reference: The treatment's column and its levels, as for `aipw`.
        contrasts, by: Which arms and subgroups are compared, as for `aipw`. Each subgroup has its
            own shifts, so every row is doubly robust.
        estimand: The population: "ate" (everyone), "att" (the treated) or "atc" (the controls).
        family: "gaussian", "binomial" or "poisson", as for `aipw`.
        propensity_link, propensity_bounds: The propensity's link and bounds, as for `aipw`.
        observed, observed_bounds: A model for missing outcomes, as for `aipw`.
        weights, frequency, cluster: Sampling weights, row counts and clusters, as for `mestimate`.
        strata, fpc, subset, lonely: A survey's design and a domain of it, as for `mestimate`.
        missing: "drop" leaves out incomplete rows, with a warning; "raise" refuses them.
        outcome_learner, propensity_learner: scikit-learn estimators, as for `aipw`.
        folds, repeats, seed: Cross-fitting, as for `aipw`. This is then CV-TMLE, with one targeting
            step for the pooled folds.
        context: Functions and constants for the formulas, by name, as for `design`.
        jit: Whether to compile the fit, as for `mestimate`.

    Returns:
        A `PointFit`, with the rows that `aipw` gives.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> df = pd.DataFrame({"z": rng.normal(size=500)})
        >>> df["a"] = rng.logistic(size=500) < df["z"] / 2
        >>> df["y"] = rng.normal(2 * df["a"] + df["z"])
        >>> df["died"] = df["y"] > 1
        >>> fit = jm.tmle(df, outcome="died ~ a + z", propensity="a ~ z")
        >>> fit.summary().loc[["mu1", "mu0", "risk_ratio"], "estimate"].round(2).tolist()
        [0.76, 0.28, 2.71]

    References:
        van der Laan and Rubin (2006), The International Journal of Biostatistics.
        https://doi.org/10.2202/1557-4679.1043

        Gruber and van der Laan (2010), The International Journal of Biostatistics.
        https://doi.org/10.2202/1557-4679.1260

        Shook-Sa et al. (2024), Double robust variance estimation.
        https://arxiv.org/abs/2404.16166
    """
    outcomes = OutcomeOptions(outcome, family, observed, observed_bounds, targeting)
    weighting = PropensityOptions(propensity, propensity_link, propensity_bounds)
    compared = TreatmentOptions(treatment, treated, reference, contrasts, estimand, by)
    sampled = SamplingOptions(weights, frequency, cluster, strata, fpc, subset, lonely, missing)
    learning = Learning(outcome_learner, propensity_learner, folds, repeats, seed)
    study = read_point("tmle", data, outcomes, weighting, compared, sampled, learning, context, jit)
    return PointFit._report(estimate(study))
