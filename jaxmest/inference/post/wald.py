"""The joint test that some estimates are zero."""

import numpy as np

from jaxmest.errors import IdentificationError, warn
from jaxmest.inference.variance import Variance


def _correlation(vcov: np.ndarray) -> np.ndarray:
    return vcov / np.sqrt(np.diag(vcov)) / np.sqrt(np.diag(vcov))[:, None]


def _is_singular(vcov: np.ndarray) -> bool:
    return not (np.diag(vcov) > 0).all() or np.linalg.eigvalsh(_correlation(vcov))[0] < 1e-11


def wald_test(estimates: np.ndarray, variance: Variance) -> tuple[float, int, float]:
    """The statistic, the number of restrictions and the p-value."""
    from scipy.special import chdtrc, fdtrc

    count = len(estimates)
    if variance.undetermined is not None:
        raise IdentificationError(
            "The restrictions involve a term that rests on one cluster, so the clusters "
            "cannot give their variance. Test only the estimates that have a standard error."
        )
    rule = variance.joint() if (np.diag(variance.vcov) > 0).all() else None
    if rule is None or _is_singular(rule.vcov):
        raise IdentificationError(
            "The restrictions have a singular covariance. Remove those that the others "
            "imply or that involve only fixed parameters, and test fewer than there are "
            "clusters or imputations."
        )
    if variance.is_empty is not None and variance.is_empty.any():
        return np.nan, count, np.nan
    z = estimates / np.sqrt(np.diag(rule.vcov))
    statistic = float(z @ np.linalg.solve(_correlation(rule.vcov), z))
    if not rule.df > 0:
        warn(f"The clusters are too few to test {count} restrictions at once. Test fewer.")
        return statistic, count, np.nan
    if np.isinf(rule.df):
        return statistic, count, float(chdtrc(count, statistic))
    return statistic, count, float(fdtrc(count, rule.df, rule.scale * statistic / count))
