"""M-estimation on JAX: stacked estimating equations, sandwich variances and causal effects."""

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
from jaxmest.simulation.run import simulate
from jaxmest.simulation.sample_size import SampleSize, sample_size
from jaxmest.simulation.study import Study

if TYPE_CHECKING:
    from jaxmest.learners.kernel import KernelRegression as KernelRegression
    from jaxmest.learners.super_learner import SuperLearner as SuperLearner

__version__ = "0.1.0"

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
