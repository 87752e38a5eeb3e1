"""Instrumental-variable regression."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.arguments import known_options
from jaxmest.equations.base import Equation, Path
from jaxmest.equations.inputs import Design, DesignLike, Variable, VariableLike
from jaxmest.errors import DataError, listed


@known_options
def two_stage_least_squares(
    *,
    treatment: str | Sequence[str],
    instruments: DesignLike,
    response: VariableLike,
    design: DesignLike = (1,),
) -> Equation:
    """Two-stage least squares, as a stack of both stages.

    The first stage regresses each treatment a on the design w and the instruments, which gives â.
    The second is ψ = (â, w)(y − aᵀδ − wᵀβ).

    With more instruments than treatments, the sandwich stays valid when the instruments identify
    different effects (Lee 2018). It then differs a little from the textbook robust variance.

    Args:
        treatment: The endogenous column's name, or a list of them.
        instruments: The excluded instruments, given like `glm`'s design but with no intercept.
            There must be at least as many as treatments.
        response: A column's name or a function.
        design: The exogenous covariates w, with the intercept, as for `glm`.

    Returns:
        An equation whose θ has the keys "first_stage" (coefficients by treatment), "effect" (δ,
        with an entry for each treatment) and "beta".

    Example:
        >>> z, hidden, noise = np.random.default_rng(0).normal(size=(3, 500))
        >>> a = z + hidden
        >>> data = {"z": z, "a": a, "y": 2 * a + hidden + noise}
        >>> psi = jm.equations.two_stage_least_squares(
        ...     treatment="a", instruments=["z"], response="y"
        ... )
        >>> jm.mestimate(psi, None, data).theta["effect"].round(1).tolist()
        [2.0]

    References:
        Angrist and Imbens (1995), Journal of the American Statistical Association.
        https://doi.org/10.1080/01621459.1995.10476535

        Lee (2018), Journal of Business & Economic Statistics. https://arxiv.org/abs/1806.01457
    """
    names = [treatment] if isinstance(treatment, str) else list(treatment)
    exposures = {name: Variable(name, "treatment") for name in names}
    covariates, excluded, y = Design(design), Design(instruments), Variable(response, "response")
    covariate_names = covariates.labels().get((), [])
    instrument_names = excluded.labels().get((), [])
    if not names:
        raise DataError("treatment must name at least one column.")
    bare_names = [x for x in (design, instruments) if isinstance(x, str)]
    if clash := set(names).intersection(covariate_names + instrument_names + bare_names):
        raise DataError(f"A treatment cannot be in design or instruments. Remove {listed(clash)}.")

    def psi(theta: Any, obs: Any) -> dict[str, Any]:
        w = covariates(obs)
        z = jnp.concatenate([w, excluded(obs)])
        actual = {name: exposure(obs) for name, exposure in exposures.items()}
        fitted = {name: z @ theta["first_stage"][name] for name in exposures}
        residual = y(obs) - jnp.stack(list(actual.values())) @ theta["effect"] - w @ theta["beta"]
        return {
            "first_stage": {name: (actual[name] - fitted[name]) * z for name in exposures},
            "effect": jnp.stack([residual * value for value in fitted.values()]),
            "beta": residual * w,
        }

    def start(data: Any, weights: jax.Array) -> dict[str, Any]:
        beta, count = covariates.zeros(data), len(excluded.zeros(data))
        if count < len(exposures):
            raise DataError(
                f"{len(exposures)} treatments need as many instruments, but there are {count}."
            )
        first = {name: np.zeros(len(beta) + count) for name in exposures}
        return {"first_stage": first, "effect": np.zeros(len(exposures)), "beta": beta}

    labels: dict[Path, list[str]] = {("effect",): list(exposures), **covariates.labels("beta")}
    if covariate_names and instrument_names:
        regressors = covariate_names + instrument_names
        labels |= {("first_stage", name): regressors for name in exposures}
    return Equation(psi, start, labels)
