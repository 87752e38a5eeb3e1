"""Corrections for measurement error, from rows in which the true value is also known."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.arguments import known_options
from jaxmest.equations.base import Equation, Path, Requirement
from jaxmest.equations.inputs import ZERO_OR_ONE, DesignLike, Variable, VariableLike
from jaxmest.equations.regression.families import glm_family
from jaxmest.equations.regression.linear_model import LinearModel


@dataclass(frozen=True)
class _Samples:
    """The validation rows and the main study's rows."""

    validation: Variable
    is_internal: bool

    @classmethod
    def of(cls, validation: VariableLike, internal: bool) -> _Samples:
        return cls(Variable(validation, "validation indicator", ZERO_OR_ONE), internal)

    def main(self, obs: Any) -> jax.Array:
        return jnp.ones(()) if self.is_internal else 1 - self.validation(obs)


def _only_where(is_needed: Any, variable: Variable) -> Variable:
    """The variable, with a harmless 1 in the rows that do not use it."""

    def value(obs: Any) -> jax.Array:
        return jnp.where(is_needed(obs) == 0, 1, variable.raw(obs))

    name = f" {variable.source!r}" if isinstance(variable.source, str) else ""
    return Variable(value, variable.role + name, variable.domain)


def _requirements(*variables: Variable) -> tuple[Requirement, ...]:
    return tuple(rule for variable in variables for rule in variable.requirements)


@known_options
def rogan_gladen(
    *, measured: VariableLike, truth: VariableLike, validation: VariableLike, internal: bool = False
) -> Equation:
    """A prevalence corrected for a test's misclassification, which validation rows measure.

    prevalence = (apparent + specificity − 1)/(sensitivity + specificity − 1). It is not clipped,
    so it can fall outside [0, 1]. Each variable is a column's name or a function.

    Args:
        measured: The imperfect test's result, 0 or 1, in every row.
        truth: The true status, 0 or 1. It is read only in the validation rows.
        validation: 1 in the rows that give the sensitivity and specificity, and 0 in the others.
        internal: Whether the validation rows also belong to the study whose prevalence is wanted.

    Returns:
        An equation whose θ has the keys "apparent", "sensitivity", "specificity" and
        "prevalence".

    Example:
        >>> table = {
        ...     "validated": np.array([0, 0, 1, 1, 1, 1]),
        ...     "test": np.array([1, 0, 1, 0, 1, 0]),
        ...     "ill": np.array([np.nan, np.nan, 1, 1, 0, 0]),
        ... }
        >>> psi = jm.equations.rogan_gladen(measured="test", truth="ill", validation="validated")
        >>> fit = jm.mestimate(psi, None, table, frequency=np.array([240, 760, 80, 20, 10, 90]))
        >>> fit.summary()["estimate"].round(2).to_dict()
        {'apparent': 0.24, 'sensitivity': 0.8, 'specificity': 0.9, 'prevalence': 0.2}

    References:
        Rogan and Gladen (1978), American Journal of Epidemiology.
        https://doi.org/10.1093/oxfordjournals.aje.a112510
    """
    samples = _Samples.of(validation, internal)
    test = Variable(measured, "measurement", ZERO_OR_ONE)
    status = _only_where(samples.validation, Variable(truth, "true status", ZERO_OR_ONE))

    def psi(theta: Any, obs: Any) -> dict[str, jax.Array]:
        result, is_case, validates = test(obs), status(obs), samples.validation(obs)
        false_positives = 1 - theta["specificity"]
        explained = theta["prevalence"] * (theta["sensitivity"] - false_positives)
        return {
            "apparent": samples.main(obs) * (result - theta["apparent"]),
            "sensitivity": validates * is_case * (result - theta["sensitivity"]),
            "specificity": validates * (1 - is_case) * (false_positives - result),
            "prevalence": theta["apparent"] - false_positives - explained,
        }

    def start(data: Any, weights: jax.Array) -> dict[str, float]:
        return {"apparent": 0.5, "sensitivity": 1.0, "specificity": 1.0, "prevalence": 0.5}

    return Equation(psi, start, requirements=_requirements(samples.validation, test, status))


@known_options
def regression_calibration(
    *,
    response: VariableLike,
    measured: VariableLike,
    truth: VariableLike,
    validation: VariableLike,
    design: DesignLike = (1,),
    internal: bool = False,
    family: str = "gaussian",
    link: str | None = None,
    offset: VariableLike | None = None,
    power: float | None = None,
    dispersion: float | None = None,
) -> Equation:
    """A GLM whose exposure is measured with error, and is known in some validation rows.

    The validation rows regress the true exposure on the design and the measurement. The GLM then
    takes that regression's prediction as the exposure, which is exact for a linear model and an
    approximation for others. Each variable is a column's name or a function.

    Args:
        response: The outcome. Unless `internal`, it is not read in the validation rows.
        measured: The exposure as measured, in every row.
        truth: The true exposure. It is read only in the validation rows.
        validation: 1 in the validation rows, and 0 in the others.
        design: The covariates that are free of error, with the intercept, as for `glm`.
        internal: Whether the validation rows also belong to the main study.
        family, link, offset, power, dispersion: As for `glm`, except that a negative binomial
            needs its `dispersion`.

    Returns:
        An equation whose θ has the keys "calibration" (the measurement's slope is last), "effect"
        (the true exposure's coefficient) and "beta".

    Example:
        >>> x, error, noise = np.random.default_rng(0).normal(size=(3, 1000))
        >>> known = np.arange(1000) < 300
        >>> data = {"x": np.where(known, x, np.nan), "w": x + error, "y": x + noise, "v": known}
        >>> psi = jm.equations.regression_calibration(
        ...     response="y", measured="w", truth="x", validation="v"
        ... )
        >>> fit = jm.mestimate(psi, None, data)  # y on w alone has a slope near 0.5
        >>> print(f"{fit.theta['effect']:.2f} ± {fit.se['effect']:.2f}")
        0.84 ± 0.08

    References:
        Rosner, Willett and Spiegelman (1989), Statistics in Medicine.
        https://doi.org/10.1002/sim.4780080905
    """
    samples, proxy = _Samples.of(validation, internal), Variable(measured, "measurement")
    exposure = _only_where(samples.validation, Variable(truth, "true exposure"))
    distribution = glm_family(family, link, power=power, dispersion=dispersion)
    y = _only_where(samples.main, Variable(response, f"{family} response", distribution.domain))
    shift = None if offset is None else _only_where(samples.main, Variable(offset, "offset"))
    model = LinearModel.of(design, y, distribution, shift)

    def psi(theta: Any, obs: Any) -> dict[str, jax.Array]:
        w = model.design(obs)
        z = jnp.append(w, proxy(obs))
        calibrated = z @ theta["calibration"]
        eta = model.predictor(theta["beta"], obs) + theta["effect"] * calibrated
        residual = jnp.where(samples.main(obs) == 0, 0, distribution.score(eta, y(obs)))
        return {
            "calibration": samples.validation(obs) * (exposure(obs) - calibrated) * z,
            "effect": residual * calibrated,
            "beta": residual * w,
        }

    def start(data: Any, weights: jax.Array) -> dict[str, Any]:
        beta = model.start(data, weights * (jax.vmap(samples.main)(data) == 1))
        return {"calibration": np.zeros(len(beta) + 1), "effect": 0.0, "beta": beta}

    labels: dict[Path, list[str]] = model.design.labels("beta")
    if labels:
        slope = measured if isinstance(measured, str) else "measured"
        labels["calibration",] = [*labels["beta",], slope]
    return Equation(psi, start, labels, requirements=_requirements(samples.validation, y))
