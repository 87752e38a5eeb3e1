"""The stacks for the effect of one binary treatment.

ψ₁, ψ₂ and ψ₃ follow section 2.3.2 of Shook-Sa et al. (2024), Double robust variance estimation,
and use its letters: X is the treatment, W the inverse probability weight, and a, b and c are the
pseudo-outcomes of the three estimators.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxmest.engine.graph import trace
from jaxmest.equations.base import Equation, Psi, hold
from jaxmest.equations.inputs import with_value
from jaxmest.equations.targeting import OUTCOME_RANGE, Targeting
from jaxmest.equations.working_models import PointTreatment, Regression, Unit
from jaxmest.errors import DataError

PseudoOutcomes = Callable[[Any, Any], Sequence[Any]]


@dataclass(frozen=True, eq=False)
class EffectEquation(Equation):
    """A stack that ends in "mu1", "mu0" and their difference."""

    study: PointTreatment = field(kw_only=True)
    pseudo_outcomes: PseudoOutcomes | None = field(kw_only=True)
    targeting: Targeting | None = field(kw_only=True)


def _contrast(study: PointTreatment, theta: Any) -> dict[str, Any]:
    return {study.estimand: theta["mu1"] - theta["mu0"] - theta[study.estimand]}


def _standardized_means(theta: Any, unit: Unit, y1: Any, y0: Any) -> dict[str, Any]:
    return {"mu1": unit.target * (y1 - theta["mu1"]), "mu0": unit.target * (y0 - theta["mu0"])}


def _augmented_means(theta: Any, unit: Unit, y1: Any, y0: Any) -> dict[str, Any]:
    # The paper's {XY − (X − e)a₁}/e, rearranged so that an unused weight never divides by zero.
    x, y, w = unit.x, unit.y, unit.weight
    return {
        "mu1": x * w * (y - y1) + unit.target * (y1 - theta["mu1"]),
        "mu0": (1 - x) * w * (y - y0) + unit.target * (y0 - theta["mu0"]),
    }


def _seen(study: PointTreatment, unit: Unit) -> Any:
    return None if study.observed is None else unit.seen


def aipw_stack(study: PointTreatment) -> EffectEquation:
    def psi_1(theta: Any, obs: Any) -> dict[str, Any]:
        unit = study.unit(theta, obs)
        a1, a0 = study.pseudo_outcomes(theta, obs)
        return {
            **study.weight_scores(theta, obs, unit),  # ψ_α
            **study.outcome_score(theta, obs, unit.y, _seen(study, unit)),  # ψ_γ
            **_augmented_means(theta, unit, a1, a0),  # ψ_μ1, ψ_μ0
            **_contrast(study, theta),  # ψ_C
        }

    return _equation(study, psi_1, study.pseudo_outcomes, _efficient(study, study.pseudo_outcomes))


def weighted_regression_stack(study: PointTreatment) -> EffectEquation:
    """ψ₂. With no propensity model the weights drop out, which leaves g-computation."""

    def psi_2(theta: Any, obs: Any) -> dict[str, Any]:
        unit = study.unit(theta, obs)
        b1, b0 = study.pseudo_outcomes(theta, obs)
        # Zero times X carries a treatment that is not 0 or 1 into ψ as NaN.
        weight = unit.weight + 0 * unit.x
        return {
            **study.weight_scores(theta, obs, unit),  # ψ_α
            **study.outcome_score(theta, obs, unit.y, weight),  # ψ_β
            **_standardized_means(theta, unit, b1, b0),  # ψ_μ1, ψ_μ0
            **_contrast(study, theta),  # ψ_WR
        }

    efficient = _efficient(study, study.pseudo_outcomes) if study.propensity else None
    return _equation(study, psi_2, study.pseudo_outcomes, efficient)


def tmle_stack(study: PointTreatment, targeting: Targeting) -> EffectEquation:
    def targeted(theta: Any, obs: Any) -> Sequence[Any]:
        return targeting.pseudo_outcomes(study, theta, obs)

    def psi_3(theta: Any, obs: Any) -> dict[str, Any]:
        unit = study.unit(theta, obs)
        y_star = targeting.scaled(study, theta, unit.y)
        c1, c0 = targeted(theta, obs)
        return {
            **{name: hold(theta[name]) for name in targeting.held(study)},  # (a, b)
            **study.weight_scores(theta, obs, unit),  # ψ_α
            **targeting.initial_score(study, theta, obs, y_star, _seen(study, unit)),  # ψ_γ
            **targeting.scores(study, theta, obs, unit, y_star),  # ψ_t1, ψ_t0
            **_standardized_means(theta, unit, c1, c0),  # ψ_μ1, ψ_μ0
            **_contrast(study, theta),  # ψ_TMLE
        }

    return _equation(study, psi_3, targeted, _efficient(study, targeted), targeting)


def ipw_stack(study: PointTreatment, normalize: bool) -> EffectEquation:
    def means(theta: Any, unit: Unit) -> dict[str, Any]:
        if normalize:
            return _augmented_means(theta, unit, theta["mu1"], theta["mu0"])
        return _augmented_means(theta, unit, 0.0, 0.0)

    def psi(theta: Any, obs: Any) -> dict[str, Any]:
        unit = study.unit(theta, obs)
        scores = study.weight_scores(theta, obs, unit)
        return {**scores, **means(theta, unit), **_contrast(study, theta)}

    def known_weights(theta: Any, obs: Any) -> dict[str, Any]:
        return means(theta, study.unit(stop_gradient(theta), obs))

    return _equation(study, psi, None, known_weights)


def _efficient(study: PointTreatment, pseudo_outcomes: PseudoOutcomes) -> Psi:
    """The efficient influence function: equation (4), with the working models taken as known."""

    def efficient(theta: Any, obs: Any) -> dict[str, Any]:
        known = stop_gradient(theta)
        return _augmented_means(theta, study.unit(known, obs), *pseudo_outcomes(known, obs))

    return efficient


def _check_reads_treatment(study: PointTreatment, data: Any) -> None:
    if not isinstance(study.outcome, Regression):
        return
    design = study.outcome.design
    columns, treedef = jax.tree.flatten(data)

    def row(x: jax.Array, *values: jax.Array) -> list[jax.Array]:
        return [design(with_value(jax.tree.unflatten(treedef, values), study.treatment, x))]

    shapes = [jax.ShapeDtypeStruct(column.shape[1:], column.dtype) for column in columns]
    if 0 not in trace(row, [0.0, *shapes]).used:
        raise DataError(
            f"The outcome design must read the treatment {study.treatment!r}, so that it can be "
            "set to 1 and 0. Give a function of obs, or a list of columns that includes it."
        )


def _equation(
    study: PointTreatment,
    psi: Psi,
    pseudo_outcomes: PseudoOutcomes | None,
    efficient: Psi | None,
    targeting: Targeting | None = None,
) -> EffectEquation:
    held = targeting.held(study) if targeting else ()

    def start(data: Any, weights: Any) -> dict[str, Any]:
        _check_reads_treatment(study, data)
        theta: dict[str, Any] = {}
        if held:
            y = study.response.column(data)
            theta[OUTCOME_RANGE] = jnp.stack([jnp.nanmin(y), jnp.nanmax(y)])
        for model in study.models:
            theta |= model.start(data)
        if targeting:
            theta |= targeting.start()
        return theta | dict.fromkeys(("mu1", "mu0", study.estimand), np.zeros(()))

    labels = {path: names for model in study.models for path, names in model.labels.items()}
    parts = (study.exposure, study.response, *study.models)
    return EffectEquation(
        psi,
        start,
        labels=labels | {(name,): ["min", "max"] for name in held},
        held=tuple((name,) for name in held),
        efficient=efficient,
        requirements=tuple(rule for part in parts for rule in part.requirements),
        study=study,
        pseudo_outcomes=pseudo_outcomes,
        targeting=targeting,
    )
