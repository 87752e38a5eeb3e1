"""The simulation of Shook-Sa et al. (2024), Double robust variance estimation, section 4.1."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import pandas as pd

from jaxmest import equations
from jaxmest.arguments import known_options
from jaxmest.errors import DataError
from jaxmest.simulation.study import Study
from jaxmest.studies.api import simulate

TRUE_EFFECT = -60.0
ESTIMATORS = {"aipw": equations.aipw, "wr_aipw": equations.wr_aipw, "tmle": equations.tmle}


def generate(key: jax.Array, n: int, sigma: float = 400.0) -> dict[str, jax.Array]:
    """Maternal height Z1, two binary covariates, anaemia X and birth weight Y."""
    normal_key, uniform_key = jax.random.split(key)
    normal = jax.random.normal(normal_key, (2, n))
    uniform = jax.random.uniform(uniform_key, (3, n))
    z1, z2, z3 = 155 + 7.6 * normal[0], 1.0 * (uniform[0] < 0.25), 1.0 * (uniform[1] < 0.75)
    log_odds = 15 - 0.1 * z1 + 2.5 * z2 - z3 - 0.02 * z1 * z2 + 0.005 * z1 * z3
    x = 1.0 * (uniform[2] < jax.nn.sigmoid(log_odds))
    untreated = 1000 + 11.5 * z1 + 100 * z2 - 15 * z1 * z2
    effect = 25 - 5.5 * z1 - 30 * z2 + 20 * z1 * z2
    return {"Z1": z1, "Z2": z2, "Z3": z3, "X": x, "Y": untreated + x * effect + sigma * normal[1]}


def right_propensity(obs: Any) -> jax.Array:
    z1, z2, z3 = obs["Z1"], obs["Z2"], obs["Z3"]
    return jnp.stack([1.0, z1, z2, z3, z1 * z2, z1 * z3])


def wrong_propensity(obs: Any) -> jax.Array:
    return jnp.stack([1.0, (obs["Z1"] - 155) ** 2])


def right_outcome(obs: Any) -> jax.Array:
    x, z1, z2 = obs["X"], obs["Z1"], obs["Z2"]
    return jnp.stack([1.0, x, z1, z2, x * z1, x * z2, z1 * z2, x * z1 * z2])


def wrong_outcome(obs: Any) -> jax.Array:
    return jnp.stack([1.0, obs["X"], (obs["Z1"] - 155) ** 2])


# Correctly specified, then misspecified in the outcome model, the weight model, and both.
SCENARIOS = {
    "CS": (right_propensity, right_outcome),
    "MO": (right_propensity, wrong_outcome),
    "MW": (wrong_propensity, right_outcome),
    "MB": (wrong_propensity, wrong_outcome),
}


def _equation(scenario: str, estimator: str) -> Any:
    g, h = SCENARIOS[scenario]
    return ESTIMATORS[estimator](propensity=g, outcome=h, treatment="X", response="Y")


def example() -> pd.DataFrame:
    """One data set's estimates and standard errors, under a right and a wrong outcome model."""
    scenarios = {"right": "CS", "wrong": "MO"}
    estimators = {
        (x, name): _equation(scenarios[x], name) for x in scenarios for name in ESTIMATORS
    }
    named = {" ".join(key): equation for key, equation in estimators.items()}
    results = simulate(generate, named, n=800, replicates=1, progress=False).results
    columns = {"estimate": "estimate", "se": "sandwich SE", "se_influence": "influence SE"}
    table = results.loc[results["parameter"] == "ate", list(columns)].rename(columns=columns)
    return table.set_axis(
        pd.MultiIndex.from_tuples(estimators, names=["outcome model", "estimator"])
    )


@known_options
def run(*, n: int = 800, sigma: float = 400.0, replicates: int = 5000, seed: int = 0) -> Study:
    """Compare the sandwich with the influence function's variance, when a model is wrong.

    This is section 4.1 of the paper. "aipw", "wr_aipw" and "tmle" estimate an effect of −60 on
    birth weight, with both models right (CS), the outcome model wrong (MO), the propensity model
    wrong (MW), and both wrong (MB).

    Args:
        n: The rows of a data set. The paper has 800 and 2,000.
        sigma: The standard deviation of the outcome's error. The paper has 400 and 200.
        replicates: How many data sets.
        seed: Fixes the data.

    Returns:
        A `Study` of twelve estimators, named like "CS aipw".

    Example:
        >>> from jaxmest.studies import dr_variance
        >>> table = dr_variance.run(replicates=20).summary({"ate": -60})
        >>> table.loc[("MO aipw", "ate"), ["ase", "ase_influence"]].round().tolist()
        [60.0, 67.0]

    References:
        Shook-Sa et al. (2024), Double robust variance estimation. https://arxiv.org/abs/2404.16166
    """
    if not 0 < sigma < float("inf"):
        raise DataError(f"sigma must be above zero, not {sigma}.")
    estimators = {
        f"{scenario} {name}": _equation(scenario, name)
        for scenario in SCENARIOS
        for name in ESTIMATORS
    }
    draw = partial(generate, sigma=sigma)
    return simulate(draw, estimators, n=n, replicates=replicates, seed=seed)


def table(study: Study, sigma: float) -> pd.DataFrame:
    """The study in the layout of the paper's Tables 3 to 6."""
    summary = study.summary({"ate": TRUE_EFFECT})
    scenario, estimator = zip(*(name.split() for name, _ in summary.index), strict=True)
    measures = ("ase", "ser", "coverage")
    columns = {
        **{name: summary[name] for name in ("bias", "ese")},
        **{f"{name}_sandwich": summary[name] for name in measures},
        **{f"{name}_influence": summary.get(f"{name}_influence") for name in measures},
        "failed": summary["failures"],
    }
    design = {"n": study.n, "sigma": sigma, "scenario": scenario, "estimator": estimator}
    return pd.DataFrame(design | columns).reset_index(drop=True)
