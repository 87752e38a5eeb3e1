"""M-estimation on JAX: stacked estimating equations, sandwich variances and causal effects.

From a data frame and formulas:

- `glm` and `cox` are regressions with robust standard errors.
- `aipw`, `wr_aipw`, `tmle`, `gcomp`, `ipw` and `drtmle` give the effect of a treatment that is
  given once, `survival` its effect on risks over time, and `longitudinal` the effect of a regimen.
  `SuperLearner` and `KernelRegression` can be their working models.

From a function of your own, written in JAX for one observation:

- `mestimate` solves estimating equations, `minimize` takes a loss, and `gmm` takes more moments
  than parameters. `sandwich` is the variance alone, and `solve` the root alone.
- `equations` has prebuilt equations that stack with yours, and `design` a formula's matrix.

For many data sets there are `simulate`, `sample_size`, `mestimate_batch` and `pool`.

A fit prints as a table, and has `summary`, `transform`, `wald`, `with_variance` and `save`; see
`Fit`. `plot` draws results, and `load` reads saved ones. A fit that cannot be trusted raises a
`JaxmestError` or gives a `JaxmestWarning`.

Options that many functions share are explained once: weights, clusters and surveys under
`mestimate`, formulas under `design`, and those of causal effects under `aipw`. Every example takes
these names as imported::

    import jax
    import jax.numpy as jnp
    import numpy as np
    import pandas as pd

    import jaxmest as jm

Example:
    >>> rng = np.random.default_rng(0)
    >>> df = pd.DataFrame({"z": rng.normal(size=500)})
    >>> df["a"] = rng.logistic(size=500) < df["z"] / 2
    >>> df["y"] = rng.normal(2 * df["a"] + df["z"])
    >>> fit = jm.aipw(df, outcome="y ~ a + z", propensity="a ~ z")
    >>> fit.summary().loc["ate", ["estimate", "lower", "upper"]].round(2).tolist()
    [1.92, 1.72, 2.11]
"""

from typing import TYPE_CHECKING, Any

from jaxmest import equations, plot
from jaxmest.causal.api import aipw, drtmle, gcomp, ipw, longitudinal, tmle, wr_aipw
from jaxmest.causal.cox import CoxFit, cox
from jaxmest.causal.result import CausalFit, DoublyRobustFit, LongitudinalFit, PointFit
from jaxmest.causal.risks import SurvivalFit, survival
from jaxmest.data.design import DesignMatrix, design
from jaxmest.errors import (
    ConvergenceError,
    DataError,
    IdentificationError,
    JaxmestError,
    JaxmestWarning,
    OptionError,
    PositivityWarning,
    SeparationError,
)
from jaxmest.inference.api import mestimate, sandwich, solve
from jaxmest.inference.batch import BatchFit, mestimate_batch
from jaxmest.inference.estimates import Estimates, WaldTest
from jaxmest.inference.fit import Fit
from jaxmest.inference.glm import glm
from jaxmest.inference.gmm import GmmFit, gmm
from jaxmest.inference.minimize import minimize
from jaxmest.inference.pooling import PooledFit, pool
from jaxmest.inference.prediction import GlmFit, Predictions
from jaxmest.inference.storage import load
from jaxmest.simulation.sample_size import SampleSize
from jaxmest.simulation.study import Study
from jaxmest.studies.api import simulate
from jaxmest.studies.sample_size import sample_size

if TYPE_CHECKING:
    from jaxmest.learners.kernel import KernelRegression as KernelRegression
    from jaxmest.learners.super_learner import SuperLearner as SuperLearner

__version__ = "0.3.0"

__all__ = [
    "BatchFit",
    "CausalFit",
    "ConvergenceError",
    "CoxFit",
    "DataError",
    "DesignMatrix",
    "DoublyRobustFit",
    "Estimates",
    "Fit",
    "GlmFit",
    "GmmFit",
    "IdentificationError",
    "JaxmestError",
    "JaxmestWarning",
    "LongitudinalFit",
    "OptionError",
    "PointFit",
    "PooledFit",
    "PositivityWarning",
    "Predictions",
    "SampleSize",
    "SeparationError",
    "Study",
    "SurvivalFit",
    "WaldTest",
    "aipw",
    "cox",
    "design",
    "drtmle",
    "equations",
    "gcomp",
    "glm",
    "gmm",
    "ipw",
    "load",
    "longitudinal",
    "mestimate",
    "mestimate_batch",
    "minimize",
    "plot",
    "pool",
    "sample_size",
    "sandwich",
    "simulate",
    "solve",
    "survival",
    "tmle",
    "wr_aipw",
]

# These need an extra, so they load on first use and `import *` leaves them out.
_LAZY = {
    "KernelRegression": "jaxmest.learners.kernel",
    "SuperLearner": "jaxmest.learners.super_learner",
}


def __getattr__(name: str) -> Any:
    from importlib import import_module

    if name not in _LAZY:
        raise AttributeError(f"module 'jaxmest' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return sorted([*__all__, *_LAZY])
