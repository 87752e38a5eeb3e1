# The public names. `jaxmest.exports` imports each when it is first used.
# isort: skip_file

from jaxmest.equations.causal.effects import (
    aipw as aipw,
    gcomp as gcomp,
    ipw as ipw,
    tmle as tmle,
    wr_aipw as wr_aipw,
)
from jaxmest.equations.causal.structural import (
    balancing_propensity as balancing_propensity,
    g_estimation as g_estimation,
    marginal_structural_model as marginal_structural_model,
)
from jaxmest.equations.causal.wide_rows import longitudinal as longitudinal
from jaxmest.equations.clusters import by_cluster as by_cluster
from jaxmest.equations.location import (
    geometric_mean as geometric_mean,
    mean as mean,
    variance as variance,
)
from jaxmest.equations.regression.generalized_linear import (
    glm as glm,
    ridge_regression as ridge_regression,
)
from jaxmest.equations.regression.instruments import (
    two_stage_least_squares as two_stage_least_squares,
)
from jaxmest.equations.regression.marginal_models import gee as gee
from jaxmest.equations.regression.measurement import (
    regression_calibration as regression_calibration,
    rogan_gladen as rogan_gladen,
)
from jaxmest.equations.regression.proportions import (
    beta_regression as beta_regression,
    multinomial_regression as multinomial_regression,
)
from jaxmest.equations.regression.quantiles import (
    expectile_regression as expectile_regression,
    quantile as quantile,
    quantile_regression as quantile_regression,
)
from jaxmest.equations.regression.robust import (
    robust_mean as robust_mean,
    robust_regression as robust_regression,
)
from jaxmest.equations.sample import whole_sample as whole_sample
from jaxmest.equations.survival.censored import aft as aft, tobit as tobit
from jaxmest.equations.survival.pooled import pooled_logistic as pooled_logistic
