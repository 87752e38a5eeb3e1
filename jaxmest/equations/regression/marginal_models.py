"""Generalized estimating equations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxmest.arguments import known_options
from jaxmest.equations.base import Equation
from jaxmest.equations.clusters import Cluster, OfCluster, OfClusteredRow
from jaxmest.equations.inputs import DesignLike, VariableLike
from jaxmest.equations.regression.families import glm_family
from jaxmest.equations.regression.linear_model import LinearModel
from jaxmest.errors import check_choice


@dataclass(frozen=True)
class _MarginalModel:
    """A GLM's mean for correlated rows.

    What multiplies y − μ is kept out of the derivative. That makes the bread DᵀV⁻¹D, which is its
    expectation and what the robust variance of a GEE is defined with.
    """

    model: LinearModel

    def _parts(self, beta: jax.Array, obs: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        """y − μ, dμ/dη and √V(μ)."""
        family, eta = self.model.family, self.model.predictor(beta, obs)
        mean, slope = jax.value_and_grad(family.mean)(eta)
        deviation = jnp.sqrt(family.variance(mean))
        if family.name == "binomial":  # 1 − μ rounds to zero long before its logarithm fails
            deviation = jnp.exp((family.link.log_mean(eta) + family.link.log_complement(eta)) / 2)
        return self.model.response(obs) - mean, slope, deviation

    def pearson(self, beta: jax.Array, obs: Any) -> jax.Array:
        residual, _, deviation = self._parts(beta, obs)
        return residual / deviation

    def independent(self, theta: Any, obs: Any) -> dict[str, jax.Array]:
        beta = theta["beta"]
        residual, slope, deviation = self._parts(beta, obs)
        if not self.model.family.is_canonical:
            residual *= stop_gradient(slope / deviation**2)
        return {
            "beta": residual * self.model.design(obs),
            "scale": self.pearson(beta, obs) ** 2 - theta["scale"],
        }

    def exchangeable(self, theta: Any, cluster: Cluster) -> dict[str, jax.Array]:
        beta, scale, alpha, size = theta["beta"], theta["scale"], theta["correlation"], cluster.size

        def row(obs: Any) -> tuple[jax.Array, ...]:
            residual, slope, deviation = self._parts(beta, obs)
            d = stop_gradient(slope / deviation) * self.model.design(obs)
            r, pearson = residual / stop_gradient(deviation), residual / deviation
            return d * r, d, r, pearson, pearson**2

        # d and r are a row of D and the residual, each over √V(μ). From here on they are sums.
        products, d, r, pearson, squares = cluster.sum(row)
        # R⁻¹ is proportional to I − shrinkage × 11ᵀ, so no matrix is needed.
        eigenvalue = 1 + (size - 1) * alpha
        shrinkage = stop_gradient(jnp.where(eigenvalue > 0, alpha / eigenvalue, jnp.nan))
        return {
            "beta": products - shrinkage * d * r,
            "scale": squares - size * scale,
            "correlation": (pearson**2 - squares - size * (size - 1) * alpha * scale) / 2,
        }

    def start(self, data: Any, weights: jax.Array) -> dict[str, Any]:
        return {"beta": self.model.start(data, weights), "scale": 1.0}


@known_options
def gee(
    *,
    design: DesignLike,
    response: VariableLike,
    family: str = "gaussian",
    link: str | None = None,
    correlation: str = "exchangeable",
    offset: VariableLike | None = None,
    power: float | None = None,
    dispersion: float | None = None,
) -> Equation:
    """Generalized estimating equations: ψ = DᵀV⁻¹(y − μ) for each cluster. Fit with `cluster=`.

    The coefficients' bread is Σ DᵀV⁻¹D, so their sandwich is the usual robust variance of a GEE,
    and the variance kind "cr3" is Mancl and DeRouen's. No degrees of freedom are subtracted in
    the scale or the correlation.

    An exchangeable GEE is an equation of a whole cluster, with the limits that `by_cluster`
    states. It starts from the independent fit, so separation is an error in both. A correlation
    at or below −1/(size − 1) for the largest cluster makes V invalid and is a `ConvergenceError`;
    use "independent" then, which takes any weights and cluster sizes.

    Args:
        design, response: As for `glm`.
        family, link, offset, power, dispersion: As for `glm`, except that a negative binomial
            needs its `dispersion`.
        correlation: The working correlation: "exchangeable" or "independent".

    Returns:
        An equation whose θ has the keys "beta" and "scale", which is the mean squared Pearson
        residual, for a binary response too. An exchangeable one also has "correlation": the mean
        product of two Pearson residuals in one cluster, over the scale.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> person, x = np.repeat(np.arange(100), 3), rng.normal(size=300)
        >>> y = 2 * x + rng.normal(size=100)[person] + rng.normal(size=300)
        >>> psi = jm.equations.gee(design=[1, "x"], response="y")
        >>> fit = jm.mestimate(psi, None, {"x": x, "y": y}, cluster=person)
        >>> print(f"slope {fit.theta['beta'][1]:.2f}, correlation {fit.theta['correlation']:.2f}")
        slope 2.00, correlation 0.49

    References:
        Liang and Zeger (1986), Biometrika. https://doi.org/10.1093/biomet/73.1.13
    """
    check_choice("correlation", correlation, ("exchangeable", "independent"))
    distribution = glm_family(family, link, power=power, dispersion=dispersion)
    model = LinearModel.of(design, response, distribution, offset)
    marginal = _MarginalModel(model)
    independent = Equation(
        OfClusteredRow(marginal.independent),
        marginal.start,
        model.design.labels("beta"),
        requirements=model.response.requirements,
    )
    if correlation == "independent":
        return independent
    # Residuals from a poor start share its error and seem correlated. And under separation the
    # exchangeable equations can have a finite root that means nothing.
    return replace(
        independent,
        function=OfCluster(marginal.exchangeable, pilot=independent),
        start=lambda data, weights: marginal.start(data, weights) | {"correlation": 0.0},
    )
