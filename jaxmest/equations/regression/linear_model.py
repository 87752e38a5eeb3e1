"""A response and a linear predictor: what the regression equations share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxmest.equations.base import Equation, Requirement
from jaxmest.equations.inputs import Design, DesignLike, Variable, VariableLike
from jaxmest.equations.regression.families import GAUSSIAN, LOGISTIC, Family
from jaxmest.equations.regression.starts import ascend, average, finite, least_squares

# Takes the linear predictor, one further parameter, and an observation.
LogLikelihood = Callable[[jax.Array, jax.Array, Any], jax.Array]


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
        response: VariableLike | Variable,
        family: Family = GAUSSIAN,
        offset: VariableLike | None = None,
    ) -> "LinearModel":
        if not isinstance(response, Variable):
            role = "response" if family.domain is None else f"{family.name} response"
            response = Variable(response, role, family.domain)
        shift = None if offset is None else Variable(offset, "offset")
        return cls(Design(design), response, family, shift)

    def predictor(self, beta: jax.Array, obs: Any) -> jax.Array:
        eta = self.design(obs) @ beta
        return eta if self.offset is None else eta + self.offset(obs)

    def score(self, beta: jax.Array, obs: Any, weight: Any = None) -> jax.Array:
        residual = self.family.score(self.predictor(beta, obs), self.response(obs))
        return (residual if weight is None else weight * residual) * self.design(obs)

    def columns(self, data: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The design, the response and the offset in every row."""
        y = self.response.column(data)
        offset = jnp.zeros_like(y) if self.offset is None else self.offset.column(data)
        return self.design.matrix(data), y, offset

    def level_fit(self, data: Any, weights: jax.Array) -> jax.Array:
        """Coefficients that predict about the mean response, whatever the covariates."""
        x, y, offset = self.columns(data)
        level = finite(self.family.link.predictor(average(y, weights)))
        return least_squares(x, level - offset, weights)

    def start(self, data: Any, weights: jax.Array) -> Any:
        if self.family is GAUSSIAN or (self.family is LOGISTIC and self.offset is None):
            return self.design.zeros(data)
        beta = self.level_fit(data, weights)
        if self.family.is_concave:
            return beta
        x, y, offset = self.columns(data)
        top = ascend(lambda b: weights @ self.family.quasi_likelihood(x @ b + offset, y), beta)
        # A maximum on the edge of the possible means would be beyond it after rounding.
        return top + 1e-4 * (beta - top)

    def equation(self) -> Equation:
        return Equation(
            self.score, self.start, self.design.labels(), requirements=self.response.requirements
        )

    def likelihood_equation(
        self,
        name: str,
        log_likelihood: LogLikelihood,
        guess: Callable[[Any, jax.Array], tuple[jax.Array, jax.Array]],
        requirements: tuple[Requirement, ...] = (),
    ) -> Equation:
        """The score of "beta" and of one more parameter, `name`. `guess` gives both roughly."""

        def psi(theta: Any, obs: Any) -> dict[str, jax.Array]:
            eta = self.predictor(theta["beta"], obs)
            slopes = jax.grad(log_likelihood, (0, 1))(eta, jnp.asarray(theta[name], float), obs)
            return {"beta": slopes[0] * self.design(obs), name: slopes[1]}

        def start(data: Any, weights: jax.Array) -> dict[str, jax.Array]:
            x, _, offset = self.columns(data)
            by_row = jax.vmap(log_likelihood, (0, None, 0))
            found = ascend(
                lambda point: weights @ by_row(x @ point[:-1] + offset, point[-1], data),
                jnp.append(*guess(data, weights)),
            )
            return {"beta": found[:-1], name: found[-1]}

        requirements = (*self.response.requirements, *requirements)
        return Equation(psi, start, self.design.labels("beta"), requirements=requirements)
