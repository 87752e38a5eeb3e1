"""Link functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, logit, ndtr, ndtri

from jaxmest.errors import check_choice

Function = Callable[[Any], jax.Array]


@dataclass(frozen=True)
class Link:
    """η = `predictor`(μ), and its inverse μ = `mean`(η).

    `log_mean` and `log_complement` are log μ and log(1 − μ), in forms that keep their digits in
    the tails. They are NaN where the logarithm is not defined.
    """

    name: str
    predictor: Function
    mean: Function
    log_mean: Function
    log_complement: Function

    def __reduce__(self) -> tuple[Any, ...]:
        return named_link, (self.name,)


def _plain(name: str, predictor: Function, mean: Function) -> Link:
    return Link(
        name, predictor, mean, lambda eta: jnp.log(mean(eta)), lambda eta: jnp.log1p(-mean(eta))
    )


def _log_one_minus_exp(x: jax.Array) -> jax.Array:
    return jnp.log(-jnp.expm1(x))


def _cloglog_log_mean(eta: jax.Array) -> jax.Array:
    # exp(η) overflows or underflows long after the logarithm has reached its limits, 0 and η.
    return jnp.where(eta < -40, eta, _log_one_minus_exp(-jnp.exp(jnp.clip(eta, -41, 10))))


IDENTITY = _plain("identity", lambda mean: mean, lambda eta: eta)
LOG = Link("log", jnp.log, jnp.exp, lambda eta: eta, _log_one_minus_exp)
LOGIT = Link(
    "logit", logit, jax.nn.sigmoid, jax.nn.log_sigmoid, lambda eta: jax.nn.log_sigmoid(-eta)
)
_LINKS = (
    IDENTITY,
    LOG,
    LOGIT,
    Link("probit", ndtri, ndtr, log_ndtr, lambda eta: log_ndtr(-eta)),
    Link(
        "cloglog",
        lambda mean: jnp.log(-jnp.log1p(-mean)),
        lambda eta: -jnp.expm1(-jnp.exp(eta)),
        _cloglog_log_mean,
        lambda eta: -jnp.exp(eta),
    ),
    Link(
        "loglog",
        lambda mean: -jnp.log(-jnp.log(mean)),
        lambda eta: jnp.exp(-jnp.exp(-eta)),
        lambda eta: -jnp.exp(-eta),
        lambda eta: _cloglog_log_mean(-eta),
    ),
    _plain(
        "cauchit",
        lambda mean: jnp.tan(jnp.pi * (mean - 0.5)),
        lambda eta: 0.5 + jnp.arctan(eta) / jnp.pi,
    ),
    _plain("inverse", jnp.reciprocal, jnp.reciprocal),
    _plain("inverse_squared", lambda mean: mean**-2, jax.lax.rsqrt),
    _plain("sqrt", jnp.sqrt, lambda eta: jnp.where(eta > 0, eta**2, jnp.nan)),
)
LINKS = {link.name: link for link in _LINKS}
PROBABILITY_LINKS = ("logit", "probit", "cloglog", "loglog", "cauchit")


def named_link(name: str, choices: tuple[str, ...] = tuple(LINKS)) -> Link:
    check_choice("link", name, choices)
    return LINKS[name]
