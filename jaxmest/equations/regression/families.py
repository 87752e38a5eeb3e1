"""Outcome distributions, each joined to a link."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp

from jaxmest.equations.inputs import NOT_NEGATIVE, POSITIVE, UNIT_INTERVAL, Domain, checked_number
from jaxmest.equations.regression.links import PROBABILITY_LINKS, Function, Link, named_link
from jaxmest.errors import DataError, check_choice

OfResponse = Callable[[Any, Any], jax.Array]


@dataclass(frozen=True)
class Family:
    """A distribution and a link.

    Attributes:
        variance: V(μ), the variance of a response up to a constant.
        quasi_likelihood: One response's log quasi-likelihood, as a function of η and y.
        score: Its derivative in η, which is (y − μ) (dμ/dη) / V(μ).
        is_canonical: Whether the score is y − μ.
        is_concave: Whether the quasi-likelihood is concave and defined for every η.
        shape: The negative binomial's dispersion, or the power in V(μ) = μᵖ.
    """

    name: str
    link: Link
    domain: Domain | None
    variance: Function
    quasi_likelihood: OfResponse
    score: OfResponse
    is_canonical: bool
    is_concave: bool
    shape: float

    def mean(self, eta: Any) -> jax.Array:
        return self.link.mean(eta)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickled by name, so that a spec is plain data, and is equal to itself on a worker."""
        return _family, (self.name, self.link, self.shape)


_POSITIVE_LINKS = ("log", "identity", "sqrt", "inverse", "inverse_squared")
# The first link is the default.
_FAMILY_LINKS = {
    "gaussian": ("identity", "log", "sqrt", "inverse", "inverse_squared", *PROBABILITY_LINKS),
    "binomial": (*PROBABILITY_LINKS, "log", "identity"),
    "poisson": _POSITIVE_LINKS,
    "negative_binomial": _POSITIVE_LINKS,
    "gamma": ("inverse", "log", "identity", "sqrt", "inverse_squared"),
    "inverse_gaussian": ("inverse_squared", "log", "identity", "sqrt", "inverse"),
    "tweedie": _POSITIVE_LINKS,
}
_CANONICAL = {("gaussian", "identity"), ("binomial", "logit"), ("poisson", "log")}
_CONCAVE = {
    *(("binomial", link) for link in ("probit", "cloglog", "loglog")),
    *((name, "log") for name in ("negative_binomial", "gamma", "tweedie")),
}
_POWERS = {"poisson": 1.0, "gamma": 2.0, "inverse_gaussian": 3.0}
_Parts = tuple[Domain | None, Function, OfResponse]


def _gaussian(link: Link) -> _Parts:
    return None, jnp.ones_like, lambda eta, y: -((y - link.mean(eta)) ** 2) / 2


def _binomial(link: Link) -> _Parts:
    def quasi_likelihood(eta: Any, y: Any) -> jax.Array:
        return y * link.log_mean(eta) + (1 - y) * link.log_complement(eta)

    return UNIT_INTERVAL, lambda mean: mean * (1 - mean), quasi_likelihood


def _power(link: Link, power: float) -> _Parts:
    def power_term(log_mean: jax.Array, k: float) -> jax.Array:
        """μᵏ/k, whose place log μ takes at k = 0."""
        return jnp.exp(k * log_mean) / k if k else log_mean

    def quasi_likelihood(eta: Any, y: Any) -> jax.Array:
        log_mean = link.log_mean(eta)
        return y * power_term(log_mean, 1 - power) - power_term(log_mean, 2 - power)

    return NOT_NEGATIVE if power < 2 else POSITIVE, lambda mean: mean**power, quasi_likelihood


def negative_binomial_kernel(log_mean: Any, log_dispersion: Any, y: Any) -> jax.Array:
    """The terms of the log-likelihood that hold the mean. Large counts cost it no digits."""
    log_odds, shape = log_mean + log_dispersion, jnp.exp(-log_dispersion)
    return y * jax.nn.log_sigmoid(log_odds) + shape * jax.nn.log_sigmoid(-log_odds)


def _negative_binomial(link: Link, dispersion: float) -> _Parts:
    def quasi_likelihood(eta: Any, y: Any) -> jax.Array:
        return negative_binomial_kernel(link.log_mean(eta), math.log(dispersion), y)

    return NOT_NEGATIVE, lambda mean: mean + dispersion * mean**2, quasi_likelihood


@lru_cache(maxsize=512)
def _family(name: str, link: Link, shape: float) -> Family:
    if name == "gaussian":
        domain, variance, quasi_likelihood = _gaussian(link)
    elif name == "binomial":
        domain, variance, quasi_likelihood = _binomial(link)
    elif name == "negative_binomial":
        domain, variance, quasi_likelihood = _negative_binomial(link, shape)
    else:
        domain, variance, quasi_likelihood = _power(link, shape)
    is_canonical = (name, link.name) in _CANONICAL
    is_concave = is_canonical or (
        (name, link.name) in _CONCAVE and (name != "tweedie" or shape <= 2)
    )

    def score(eta: Any, y: Any) -> jax.Array:
        if is_canonical:
            return y - link.mean(eta)
        value, slope = jax.value_and_grad(quasi_likelihood)(eta, y)
        # The logarithm of a negative mean has a derivative, which would lead to false roots.
        return jnp.where(jnp.isnan(value), jnp.nan, slope)

    return Family(
        name, link, domain, variance, quasi_likelihood, score, is_canonical, is_concave, shape
    )


def glm_family(
    name: str,
    link: str | None = None,
    *,
    power: float | None = None,
    dispersion: float | None = None,
) -> Family:
    """The family of a GLM. Equal arguments give the identical object.

    Args:
        power: For "tweedie", the p in V(μ) = μᵖ.
        dispersion: For "negative_binomial", the α in V(μ) = μ + αμ².
    """
    check_choice("family", name, _FAMILY_LINKS)
    shape = _POWERS.get(name, 0.0)
    for option, value, owner in (
        ("power", power, "tweedie"),
        ("dispersion", dispersion, "negative_binomial"),
    ):
        if name != owner and value is not None:
            raise DataError(f"{option} is an option of family={owner!r}, not of {name!r}.")
    if name == "tweedie":
        shape = checked_number("power", power, Domain(lambda x: x >= 1, "1 or more"))
    elif name == "negative_binomial":
        shape = checked_number("dispersion", dispersion, POSITIVE)
    links = _FAMILY_LINKS[name]
    return _family(name, named_link(links[0] if link is None else link, links), shape)


GAUSSIAN = glm_family("gaussian")
LOGISTIC = glm_family("binomial")
POISSON = glm_family("poisson")
PROBIT = glm_family("binomial", "probit")

_OUTCOME_FAMILIES = {"gaussian": GAUSSIAN, "binomial": LOGISTIC, "poisson": POISSON}
_PROPENSITY_LINKS = {"logit": LOGISTIC, "probit": PROBIT}


def outcome_family(name: str) -> Family:
    check_choice("family", name, _OUTCOME_FAMILIES)
    return _OUTCOME_FAMILIES[name]


def propensity_family(link: str) -> Family:
    check_choice("propensity_link", link, _PROPENSITY_LINKS)
    return _PROPENSITY_LINKS[link]
