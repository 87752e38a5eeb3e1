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

import sys

# What a first fit needs is loaded at once. That also lets `runtime` see any fork that follows.
from jaxmest.causal.api.doubly_robust import aipw  # noqa: F401
from jaxmest.exports import lazy_exports
from jaxmest.inference.api import mestimate  # noqa: F401
from jaxmest.moved import MovedModules

__version__ = "0.3.0"

sys.meta_path.append(MovedModules)
_PUBLIC, __getattr__ = lazy_exports(__name__)
# The learners need an extra, so `import *` leaves them out.
__all__ = [name for name in _PUBLIC if name not in ("KernelRegression", "SuperLearner")]


def __dir__() -> list[str]:
    return _PUBLIC
