"""Half of NHEFS, and one case of each prebuilt equation, which the tests compile once and share."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from jax.flatten_util import ravel_pytree

import jaxmest as jm
from jaxmest import equations as eq
from tests.support import nhefs

X = [1, "qsmk", "age"]
Z = [1, "sex", "age"]
W = [1, "sex", "age", "wt71"]
YEARS = [2, 4, 6, 8, 10]


@cache
def _people():
    raw = nhefs().iloc[::2].reset_index(drop=True)
    kept = ["qsmk", "sex", "age", "wt71", "wt82", "death", "exercise", "school", "smokeyrs"]
    data = raw[kept].astype(float)
    months = (raw["yrdth"].astype(float) - 83) * 12 + raw["modth"].astype(float)
    is_validated = np.arange(len(raw)) % 3 == 0
    return data.assign(
        gain=raw["wt82_71"].astype(float),
        cigarettes=raw["smokeintensity"].astype(float),
        later_cigarettes=(raw["smokeintensity"] + raw["smkintensity82_71"]).astype(float),
        log_years=np.log(data["smokeyrs"]),
        life_share=data["smokeyrs"] / data["age"],
        years=months.fillna(120.0) / 12,
        died=months.notna().astype(float),
        validated=is_validated.astype(float),
        true_weight=data["wt82"].where(is_validated),
        was_heavy=(data["wt71"] > 75).astype(float),
        is_heavy=(data["wt82"] > 75).astype(float).where(is_validated),
    )


def people():
    return _people().copy()


def matrix(data, design):
    return np.column_stack([np.ones(len(data)) if name == 1 else data[name] for name in design])


def flat(fit):
    return fit.summary()["estimate"].to_numpy()


def flat_se(fit):
    return np.sqrt(np.diag(fit.vcov))


def fitted(equation, data=None, **options):
    return jm.mestimate(equation, None, people() if data is None else data, **options)


def assert_same_trees(ours, theirs, **tolerances):
    np.testing.assert_allclose(ravel_pytree(ours)[0], ravel_pytree(theirs)[0], **tolerances)


def linear(theta, c):
    return c * theta


def shifted(theta, c):
    """The intercept of a model on the log scale."""
    return theta + np.log(c) * (np.arange(len(theta)) == 0)


def with_log_scale(theta, c):
    return np.append(c * theta[:-1], theta[-1] + np.log(c))


def after(count, rule):
    """A rule for what follows some nuisance parameters that stay as they are."""
    return lambda theta, c: np.append(theta[:count], rule(theta[count:], c))


class Case(NamedTuple):
    """`rescaled(theta, c)` is the flat estimate once the column `response` is multiplied by c."""

    equation: Callable
    response: str
    rescaled: Callable | None = None


def glm(response, family, rescaled=None, **options):
    return Case(eq.glm(design=X, response=response, family=family, **options), response, rescaled)


def aft(distribution):
    equation = eq.aft(design=X, time="years", event="died", distribution=distribution)
    return Case(equation, "years", shifted)


CASES = {
    "mean": Case(eq.mean("gain"), "gain", linear),
    "variance": Case(eq.variance("gain"), "gain", lambda theta, c: theta * [c, c**2]),
    "geometric mean": Case(eq.geometric_mean("wt82"), "wt82", linear),
    "robust mean": Case(eq.robust_mean("gain"), "gain", with_log_scale),
    "quantile": Case(eq.quantile("gain", tau=0.75), "gain", linear),
    "gaussian": glm("gain", "gaussian", linear),
    "gaussian log": glm("wt82", "gaussian", shifted, link="log"),
    "logistic": glm("death", "binomial"),
    "probit": glm("death", "binomial", link="probit"),
    "log binomial": glm("sex", "binomial", link="log"),
    "poisson": glm("cigarettes", "poisson", shifted, offset="log_years"),
    "negative binomial": glm("cigarettes", "negative_binomial"),
    "gamma": glm("wt82", "gamma", lambda theta, c: theta / c),
    "inverse gaussian": glm("wt82", "inverse_gaussian", lambda theta, c: theta / c**2),
    "tweedie": Case(
        eq.glm(design=Z, response="later_cigarettes", family="tweedie", power=1.5),
        "later_cigarettes",
        shifted,
    ),
    "ridge": Case(eq.ridge_regression(design=X, response="gain", penalty=0.3), "gain", linear),
    "multinomial": Case(
        eq.multinomial_regression(design=X, response="exercise", categories=[0, 1, 2]), "exercise"
    ),
    "beta": Case(eq.beta_regression(design=X, response="life_share"), "life_share"),
    "tobit": Case(
        eq.tobit(design=Z, response="later_cigarettes", lower=0),
        "later_cigarettes",
        with_log_scale,
    ),
    "tukey": Case(
        eq.robust_regression(design=X, response="gain", loss="tukey"), "gain", with_log_scale
    ),
    "expectile": Case(eq.expectile_regression(design=X, response="gain", tau=0.8), "gain", linear),
    "quantile regression": Case(
        eq.quantile_regression(design=X, response="gain", tau=0.25), "gain", linear
    ),
    "weibull": aft("weibull"),
    "exponential": aft("exponential"),
    "log-logistic": aft("log_logistic"),
    "log-normal": aft("log_normal"),
    "pooled logistic": Case(
        eq.pooled_logistic(design=X[1:], time="years", event="died", times=YEARS), "years"
    ),
    "two stages": Case(
        eq.two_stage_least_squares(
            treatment="cigarettes", instruments=["sex", "school"], response="wt82"
        ),
        "wt82",
        after(3, linear),
    ),
    "g-estimation": Case(
        eq.g_estimation(
            propensity=W, outcome=W, modifiers=[1, "sex"], treatment="qsmk", response="gain"
        ),
        "gain",
        after(4, linear),
    ),
    "g-estimation log": Case(
        eq.g_estimation(propensity=W, outcome=W, treatment="qsmk", response="wt82", link="log"),
        "wt82",
        after(5, shifted),
    ),
    "structural model": Case(
        eq.marginal_structural_model(
            propensity=W, design=[1, "qsmk"], treatment="qsmk", response="gain"
        ),
        "gain",
        after(4, linear),
    ),
    "balancing": Case(eq.balancing_propensity(design=W, treatment="qsmk"), "qsmk"),
    "rogan-gladen": Case(
        eq.rogan_gladen(measured="was_heavy", truth="is_heavy", validation="validated"), "was_heavy"
    ),
    "calibration": Case(
        eq.regression_calibration(
            design=[1, "age"],
            response="cigarettes",
            measured="wt71",
            truth="true_weight",
            validation="validated",
        ),
        "cigarettes",
        after(3, linear),
    ),
}
