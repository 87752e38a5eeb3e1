"""What the variances for poor positivity need of a study.

They stand apart from `variances` because a study words its warnings before it has a result.
"""

from jaxmest.inference.variance import needs
from jaxmest.inference.variance.needs import NO_STRATA, NOT_DRTMLE, ONE_WAY, Need

_USUAL = ("sandwich", "influence", "bootstrap")
_REGRESSIONS = Need(
    lambda fit: not fit.is_whole_sample,
    "is derived for regressions of an outcome, not for hazards",
    instead=_USUAL,
)
_TMLE = Need(lambda fit: fit.estimator.endswith("tmle"), "is for TMLE only", "Fit by TMLE", _USUAL)
_TMLE_OR_AIPW = Need(
    lambda fit: fit.estimator.endswith("tmle") or fit.estimator == "aipw",
    "is for TMLE and AIPW only",
    "Fit by one of those",
    _USUAL,
)
_EVERYONE = Need(
    lambda fit: not fit.restriction,
    'is derived for estimand="ate" in everyone, not {fit.restriction}',
    instead=_USUAL,
)
_ROWS = Need(
    lambda fit: not fit.ways,
    "is derived for independent rows, not for clusters",
    instead=("targeting-bootstrap", *_USUAL),
)
_BOUNDED = Need(
    lambda fit: not fit.has_count_outcome,
    "needs a bounded outcome",
    'Fit with family="gaussian", which scales the counts by their range',
    ("robust", "bootstrap"),
)

_ALL = (NOT_DRTMLE, _REGRESSIONS, _EVERYONE)
ROBUST = (NO_STRATA, *_ALL, _TMLE_OR_AIPW, _ROWS)
CONVEX = (NO_STRATA, *_ALL, _TMLE, _ROWS)
TARGETING_BOOTSTRAP = (*_ALL, _TMLE, _BOUNDED, ONE_WAY, needs.NO_AVERAGED_STRATA)
