"""Outcome distributions and link functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr

from jaxmest.equations.inputs import NOT_NEGATIVE, UNIT_INTERVAL, Domain
from jaxmest.errors import check_choice


@dataclass(frozen=True)
class Family:
    """A mean function of the linear predictor η, and the score of one response in η."""

    mean: Callable[[Any], jax.Array]
    score: Callable[[Any, Any], jax.Array]
    domain: Domain | None


def _canonical(mean: Callable[[Any], jax.Array], domain: Domain | None) -> Family:
    return Family(mean, lambda eta, y: y - mean(eta), domain)


def _probit_log_likelihood(eta: jax.Array, y: jax.Array) -> jax.Array:
    return y * log_ndtr(eta) + (1 - y) * log_ndtr(-eta)


GAUSSIAN = _canonical(lambda eta: eta, None)
LOGISTIC = _canonical(jax.nn.sigmoid, UNIT_INTERVAL)
POISSON = _canonical(jnp.exp, NOT_NEGATIVE)
PROBIT = Family(ndtr, jax.grad(_probit_log_likelihood), UNIT_INTERVAL)

_OUTCOME_FAMILIES = {"gaussian": GAUSSIAN, "binomial": LOGISTIC, "poisson": POISSON}
_PROPENSITY_LINKS = {"logit": LOGISTIC, "probit": PROBIT}


def outcome_family(name: str) -> Family:
    check_choice("family", name, _OUTCOME_FAMILIES)
    return _OUTCOME_FAMILIES[name]


def propensity_family(link: str) -> Family:
    check_choice("propensity_link", link, _PROPENSITY_LINKS)
    return _PROPENSITY_LINKS[link]
