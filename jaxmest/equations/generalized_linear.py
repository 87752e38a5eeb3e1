"""Generalized linear models."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxmest.equations.base import Equation
from jaxmest.equations.families import GAUSSIAN, LOGISTIC, Family, glm_family
from jaxmest.equations.inputs import Design, DesignLike, Variable, VariableLike
from jaxmest.equations.starts import average, finite, least_squares


@dataclass(frozen=True)
class LinearModel:
    """A response whose mean is a family's function of design @ β + offset."""

    design: Design
    response: Variable
    family: Family
    offset: Variable | None = None

    @classmethod
    def of(
        cls,
        design: DesignLike,
        response: VariableLike,
        family: Family,
        offset: VariableLike | None = None,
    ) -> "LinearModel":
        return cls(
            Design(design),
            Variable(response, f"{family.name} response", family.domain),
            family,
            None if offset is None else Variable(offset, "offset"),
        )

    def predictor(self, beta: jax.Array, obs: Any) -> jax.Array:
        eta = self.design(obs) @ beta
        return eta if self.offset is None else eta + self.offset(obs)

    def score(self, beta: jax.Array, obs: Any) -> jax.Array:
        return self.family.score(self.predictor(beta, obs), self.response(obs)) * self.design(obs)

    def start(self, data: Any, weights: jax.Array) -> Any:
        """Coefficients that predict about the mean response in every row."""
        if self.family is GAUSSIAN or (self.family is LOGISTIC and self.offset is None):
            return self.design.zeros(data)
        x, y = self.design.matrix(data), self.response.column(data)
        offset = jnp.zeros_like(y) if self.offset is None else self.offset.column(data)
        level = finite(self.family.link.predictor(average(y, weights)))
        return least_squares(x, level - offset, weights)

    def equation(self) -> Equation:
        return Equation(
            self.score, self.start, self.design.labels(), requirements=self.response.requirements
        )


def glm(
    *,
    design: DesignLike,
    response: VariableLike,
    family: str = "gaussian",
    link: str | None = None,
    offset: VariableLike | None = None,
    power: float | None = None,
    dispersion: float | None = None,
) -> Equation:
    """A generalized linear model: ψ = x (y − μ) (dμ/dη) / V(μ), with η = xᵀβ + offset."""
    distribution = glm_family(family, link, power=power, dispersion=dispersion)
    return LinearModel.of(design, response, distribution, offset).equation()
