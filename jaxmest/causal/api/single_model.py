"""The estimators of a treatment that is given once that rest on one working model."""

from __future__ import annotations

from collections.abc import Sequence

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


@estimator_options
def gcomp(
    data: Frame,
    *,
    outcome: str,
    at: Sequence[float] | None = None,
    treatment: str | None = None,
    treated: Level | None = None,
    reference: Level | None = None,
    contrasts: str = "reference",
    by: str | None = None,
    estimand: str = "ate",
    family: str | None = None,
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
    """G-computation: the outcome model's mean prediction under each treatment or dose.

    It is consistent if that model is right. It has no "influence" variance. With `by`, it warns
    unless the model has a product of the treatment and the subgroups, as in "y ~ a*C(g) + z".

    Args:
        data: A pandas, polars or Arrow frame, or a dict of columns.
        outcome: A formula such as "y ~ a*z", with the treatment on its right.
        at: Doses of a numeric treatment. The rows are then named like "mu[3]" and "3 - 1". A dose
            outside the data's range gives a warning.
        treatment: The treatment's column. It is needed.
        treated, reference: The treated level of two, or the reference of several, as for `aipw`.
        contrasts, by: Which arms, doses and subgroups are compared, as for `aipw`.
        estimand: The population: "ate" (everyone), "att" (the treated) or "atc" (the controls).
        family: "gaussian", "binomial" or "poisson", as for `aipw`.
        observed, observed_bounds: A model for missing outcomes, as for `aipw`.
        weights, frequency, cluster: Sampling weights, row counts and clusters, as for `mestimate`.
        strata, fpc, subset, lonely: A survey's design and a domain of it, as for `mestimate`.
        missing: "drop" leaves out incomplete rows, with a warning; "raise" refuses them.
        context: Functions and constants for the formulas, by name, as for `design`.
        jit: Whether to compile the fit, as for `mestimate`.

    Returns:
        A `PointFit`, with the rows that `aipw` gives, or those of the doses.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> df = pd.DataFrame({"z": rng.normal(size=500), "dose": rng.uniform(0, 4, 500)})
        >>> df["y"] = rng.normal(df["dose"] ** 2 + df["z"])
        >>> fit = jm.gcomp(df, outcome="y ~ poly(dose, 2) + z", treatment="dose", at=[1, 3])
        >>> fit.summary()["estimate"].round(1).to_dict()
        {'mu[1]': 1.0, 'mu[3]': 9.0, '3 - 1': 8.0}

    References:
        Robins (1986), Mathematical Modelling. https://doi.org/10.1016/0270-0255(86)90088-6
    """
    outcomes = OutcomeOptions(outcome, family, observed, observed_bounds)
    weighting = PropensityOptions[Propensity]()
    compared = TreatmentOptions(treatment, treated, reference, contrasts, estimand, by, at)
    sampled = SamplingOptions(weights, frequency, cluster, strata, fpc, subset, lonely, missing)
    study = read_point(
        "gcomp", data, outcomes, weighting, compared, sampled, Learning(), context, jit
    )
    return PointFit._report(estimate(study))


@estimator_options
def ipw(
    data: Frame,
    *,
    outcome: str,
    propensity: Propensity,
    normalize: bool = True,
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
    """Inverse probability weighting: μ¹ is the mean outcome of the treated, with weights 1/e.

    It is consistent if the propensity model is right. The sandwich allows for fitting that model.

    Args:
        data: A pandas, polars or Arrow frame, or a dict of columns.
        outcome: The outcome's column.
        propensity: A formula such as "a ~ z", or known probabilities, as for `aipw`.
        normalize: Divide by the sum of the weights (Hájek), and not by n (Horvitz and Thompson).
        treatment, treated, reference: The treatment's column and its levels, as for `aipw`.
        contrasts, by: Which arms and subgroups are compared, as for `aipw`.
        estimand: The population: "ate", "att", "atc" or "ato" (overlap weights), as for `aipw`.
        family: "gaussian", "binomial" or "poisson", as for `aipw`. No outcome model is fitted.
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
        >>> fit = jm.ipw(df, outcome="y", propensity="a ~ z")
        >>> fit.summary().loc["ate", ["estimate", "se"]].round(2).tolist()
        [1.94, 0.1]

    References:
        Lunceford and Davidian (2004), Statistics in Medicine. https://doi.org/10.1002/sim.1903

        Li and Li (2019), The Annals of Applied Statistics. https://doi.org/10.1214/19-AOAS1282
    """
    outcomes = OutcomeOptions(outcome, family, observed, observed_bounds)
    weighting = PropensityOptions(propensity, propensity_link, propensity_bounds, normalize)
    compared = TreatmentOptions(treatment, treated, reference, contrasts, estimand, by)
    sampled = SamplingOptions(weights, frequency, cluster, strata, fpc, subset, lonely, missing)
    study = read_point(
        "ipw", data, outcomes, weighting, compared, sampled, Learning(), context, jit
    )
    return PointFit._report(estimate(study))
