"""`simulate`, and the functions whose calls it runs as batches.

It stands above `causal`, so that one table can name every estimator.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxmest.arguments import known_options
from jaxmest.causal.api.batched_calls import COHORT_BATCHING, point_batching
from jaxmest.causal.api.doubly_robust import aipw, tmle, wr_aipw
from jaxmest.causal.api.regimens import longitudinal
from jaxmest.causal.api.single_model import gcomp, ipw
from jaxmest.errors import DataError
from jaxmest.inference.api.glm import glm
from jaxmest.inference.solve.problem import chosen_devices
from jaxmest.simulation.analyses import Batching, as_analysis
from jaxmest.simulation.draws import Generator
from jaxmest.simulation.glm_batches import GLM_BATCHING
from jaxmest.simulation.on_device import Options
from jaxmest.simulation.run import run_study
from jaxmest.simulation.study import Study

BATCHINGS: Mapping[Callable[..., Any], Batching] = {
    glm: GLM_BATCHING,
    longitudinal: COHORT_BATCHING,
    **{x: point_batching(x.__name__) for x in (aipw, wr_aipw, tmle, ipw, gcomp)},
}


@known_options
def simulate(
    generate: Generator,
    estimators: Mapping[str, Any],
    *,
    n: int | Sequence[int],
    replicates: int,
    seed: int = 0,
    random: str = "jax",
    scenarios: Mapping[Any, Mapping[str, Any]] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    weights: str | None = None,
    cluster: str | tuple[str, str] | None = None,
    fallback: bool = True,
    chunk: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Study:
    """Run a simulation study: draw data sets, fit estimators to each, and keep the results.

    A replicate's results are those of a single fit to its data. One that lacks a level, has
    incomplete rows, nears separation or would give a warning leaves its batch and is fitted alone.
    A fit that raises is counted as a failure, and the study goes on; but an error in the generator
    ends it, as does an estimator whose first 20 fits all raise the same error, other than one of
    convergence or identification. A coefficient fails too where it would mean something else, as in
    a replicate that lacks its factor's reference level. On Ctrl-C the finished replicates are
    returned.

    Args:
        generate: `generate(rng, n, **scenario)` returns one data set of n rows: a data frame or,
            quicker, a dict of columns; or for equations any pytree of arrays.
        estimators: By name, any of these. A `functools.partial` of `aipw`, `wr_aipw`, `tmle`,
            `ipw`, `gcomp`, `glm` or `longitudinal` runs as a batch, unless it has learners,
            `folds`, `frequency`, `trials`, a survey's design, `max_iterations` or empirical
            `msm_weights`. A prebuilt equation or a `(psi, theta0)` pair does too. Any other
            function of a pandas frame runs a frame at a time; it returns a result of jaxmest, or a
            table with the columns "estimate" and "se", and if you like "lower", "upper" and
            "p_value".
        n: Rows in each data set, or a list of sizes.
        replicates: How many data sets of each scenario and size, up to 10,000,000 in all.
        seed: Seeds the random numbers. Replicate r is drawn with `np.random.default_rng([seed,
            r])`, or with the key `jax.random.fold_in(jax.random.key(seed),
            r)` under `jax.enable_x64()`, in every scenario and size.
        random: "numpy" if `rng` is NumPy's Generator. "jax" if it is a key and `generate` is a JAX
            function; equations are then fitted on the device that drew the data, which is quickest.
        scenarios: By name, keyword arguments for `generate`.
        checkpoint: A file that keeps the finished replicates, and stays when the study ends. The
            same call resumes from it, as does one with more replicates. That of another study is
            refused: the check compares the seed, sizes, scenarios and estimators, replicate 0's
            data and a few fits of each estimator, and cannot see an edit that changes none of
            those. An estimator with unseeded random numbers is refused only for a change far
            beyond its own scatter, and otherwise resumes with a warning.
        weights: The column of sampling weights, for every equation and `partial` that names none.
        cluster: Likewise, the column of cluster labels, or a tuple of two.
        fallback: Try L-BFGS on replicates where Newton's method finds no root of an equation.
        chunk: The most replicates that are held at a time. By default, as many as suit the device.
            It changes no result beyond rounding.
        devices: The JAX devices to use. By default all of them, in every process.
        progress: Whether to show a bar on standard error once a run proves long. By default only
            on a terminal or in a notebook.

    Returns:
        A `Study`, with `summary(truth)` and `results`.

    Example:
        >>> from functools import partial
        >>> def generate(rng, n, slope):
        ...     x = rng.normal(size=n)
        ...     return {"x": x, "y": rng.normal(slope * x)}
        >>> study = jm.simulate(
        ...     generate,
        ...     {"ols": partial(jm.glm, formula="y ~ x")},
        ...     random="numpy",
        ...     n=100,
        ...     scenarios={"null": {"slope": 0}, "real": {"slope": 0.3}},
        ...     replicates=200,
        ... )
        >>> table = study.summary({"null": {"x": 0}, "real": {"x": 0.3}})
        >>> table["rejection"].round(3).tolist()  # the type I error and the power
        [0.065, 0.825]

    References:
        Morris, White and Crowther (2019), Statistics in Medicine. https://doi.org/10.1002/sim.8086
    """
    if not isinstance(estimators, Mapping) or not estimators:
        raise DataError(
            'estimators must be a dict such as {"aipw": partial(jm.aipw, outcome="y ~ a + x", '
            'propensity="a ~ x")} or {"mean": (psi, 0.0)}.'
        )
    options = Options(replicates, weights, cluster, fallback, chunk, chosen_devices(devices))
    analyses = {key: as_analysis(key, x, options, BATCHINGS) for key, x in estimators.items()}
    return run_study(generate, analyses, options, n, seed, random, progress, scenarios, checkpoint)
