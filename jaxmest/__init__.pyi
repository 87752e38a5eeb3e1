# The public names. `jaxmest.exports` imports each when it is first used.
# isort: skip_file

from jaxmest import equations as equations, plot as plot
from jaxmest.causal.api.corrected import drtmle as drtmle
from jaxmest.causal.api.doubly_robust import aipw as aipw, tmle as tmle, wr_aipw as wr_aipw
from jaxmest.causal.api.regimens import longitudinal as longitudinal
from jaxmest.causal.api.single_model import gcomp as gcomp, ipw as ipw
from jaxmest.causal.api.cox import CoxFit as CoxFit, cox as cox
from jaxmest.causal.result import (
    CausalFit as CausalFit,
    DoublyRobustFit as DoublyRobustFit,
    LongitudinalFit as LongitudinalFit,
    PointFit as PointFit,
)
from jaxmest.causal.api.survival import SurvivalFit as SurvivalFit, survival as survival
from jaxmest.data.design import DesignMatrix as DesignMatrix, design as design
from jaxmest.errors import (
    ConvergenceError as ConvergenceError,
    DataError as DataError,
    IdentificationError as IdentificationError,
    JaxmestError as JaxmestError,
    JaxmestWarning as JaxmestWarning,
    OptionError as OptionError,
    PositivityWarning as PositivityWarning,
    SeparationError as SeparationError,
)
from jaxmest.inference.api import mestimate as mestimate, sandwich as sandwich, solve as solve
from jaxmest.inference.api.batch import BatchFit as BatchFit, mestimate_batch as mestimate_batch
from jaxmest.inference.results.estimates import Estimates as Estimates, WaldTest as WaldTest
from jaxmest.inference.results.fit import Fit as Fit
from jaxmest.inference.api.glm import glm as glm
from jaxmest.inference.api.gmm import GmmFit as GmmFit, gmm as gmm
from jaxmest.inference.api.minimize import minimize as minimize
from jaxmest.inference.results.pooling import PooledFit as PooledFit, pool as pool
from jaxmest.inference.results.prediction import GlmFit as GlmFit, Predictions as Predictions
from jaxmest.inference.storage import load as load
from jaxmest.learners.kernel import KernelRegression as KernelRegression
from jaxmest.learners.super_learner import SuperLearner as SuperLearner
from jaxmest.simulation.sample_size import SampleSize as SampleSize
from jaxmest.simulation.study import Study as Study
from jaxmest.studies.api import simulate as simulate
from jaxmest.studies.sample_size import sample_size as sample_size

__version__: str
