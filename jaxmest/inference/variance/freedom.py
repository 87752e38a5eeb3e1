"""Degrees of freedom that differ between estimates, and follow them through the delta method."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxmest.errors import IdentificationError

# A share of a pooled variance that is only rounding error.
_ROUNDING = 1e-12


class JointRule(NamedTuple):
    """With W the Wald statistic of q estimates under `vcov`, `scale` W / q is F on q and `df`."""

    vcov: np.ndarray
    scale: float
    df: float


@dataclass(frozen=True)
class Satterthwaite:
    """The mean and variance that a clustered variance has under a working model.

    A loading l on ψ gives cluster g a term u_g of the variance Σ u_g². The covariance of u_g and
    u_h is lᵀ own_g l if g = h, and otherwise lᵀ(left_g right_hᵀ + right_g left_hᵀ)l.

    Attributes:
        loadings: Each estimate's l.
        expected: The sum of `own` over the clusters.
        parts: `own`, the second form at g = h, `left` and `right`. Only sums of products over the
            clusters are ever taken, so its first axis holds rotations of them, and no one cluster.
    """

    loadings: np.ndarray
    expected: np.ndarray
    parts: np.ndarray

    @classmethod
    def of(
        cls, loadings: np.ndarray, own: np.ndarray, left: np.ndarray, right: np.ndarray
    ) -> "Satterthwaite":
        """`own` is what each term's covariance has beyond the second form."""
        shared = left @ right.mT + right @ left.mT
        parts = np.stack([own + shared, shared, left, right], axis=1)
        rotated = np.asarray(np.linalg.qr(parts.reshape(len(parts), -1), mode="r"))
        return cls(loadings, parts[:, 0].sum(axis=0), rotated.reshape(-1, *parts.shape[1:]))

    def mapped(self, jacobian: np.ndarray) -> "Satterthwaite":
        return replace(self, loadings=jacobian @ self.loadings)

    def _wishart_df(self, loadings: np.ndarray) -> float:
        """Those of the Wishart matrix whose entries vary as much, in all, as the covariance's."""
        expected = loadings @ self.expected @ loadings.T
        try:
            loadings = np.linalg.solve(np.linalg.cholesky(expected), loadings)
        except np.linalg.LinAlgError:
            return np.inf
        own, shared, left, right = np.moveaxis(loadings @ self.parts, 1, 0)

        def within_clusters(halves: np.ndarray) -> float:
            forms = halves @ loadings.T
            return float((forms**2).sum() + (np.trace(forms, axis1=1, axis2=2) ** 2).sum())

        noise = within_clusters(own) - within_clusters(shared)
        firsts, seconds = (
            np.moveaxis(np.concatenate(pair, axis=2), 1, 0)
            for pair in ((left, right), (right, left))
        )
        for first, second in zip(firsts, seconds, strict=True):
            products = second.T @ seconds
            noise += (first.T @ firsts * (products + products.mT)).sum()
        return len(loadings) * (len(loadings) + 1) / noise if noise > 0 else np.inf

    @cached_property
    def each(self) -> np.ndarray:
        """See Bell and McCaffrey (2002). They are infinite for an estimate with no variance."""
        return np.array([self._wishart_df(row[None]) for row in self.loadings])

    def joint(self, vcov: np.ndarray) -> JointRule:
        """Hotelling's approximation, which clubSandwich calls HTZ."""
        wishart = self._wishart_df(self.loadings)
        return JointRule(vcov, 1 - (len(vcov) - 1) / wishart, wishart - len(vcov) + 1)


def exceeds_rounding(influence: np.ndarray) -> np.ndarray:
    """Which entries are more than rounding error, beside the largest in their row."""
    sizes = np.abs(influence)
    return sizes > 1e-10 * sizes.max(axis=1, keepdims=True)


@dataclass(frozen=True)
class Domains:
    """A survey's units, in groups that contribute to the same estimates.

    Attributes:
        influence: For each estimate and group, a number that is zero if the group does not hold it.
            These combine as the estimates do, so an intercept plus a level's coefficient is held
            by that level's units alone.
        counts: For each group and stratum, how many units there are.
    """

    influence: np.ndarray
    counts: np.ndarray

    def mapped(self, jacobian: np.ndarray) -> "Domains":
        return replace(self, influence=jacobian @ self.influence)

    @cached_property
    def each(self) -> np.ndarray:
        """The units less the strata. If no two units share a stratum, the units less one."""
        held = exceeds_rounding(self.influence) @ self.counts.astype(float)
        units, strata = held.sum(axis=1), np.count_nonzero(held, axis=1)
        return np.where(units > strata, units - strata, np.maximum(units - 1, 1))

    def joint(self, vcov: np.ndarray) -> JointRule:
        """Use the fewest degrees of freedom, since the heaviest tails dominate the statistic."""
        return JointRule(vcov, 1.0, float(self.each.min()))


# The degrees of freedom of a single fit, as opposed to a pooled one.
OwnFreedom = Satterthwaite | Domains


@dataclass(frozen=True)
class BarnardRubin:
    """The two parts of a variance that is pooled over imputations.

    Attributes:
        within: The mean of the fits' covariances.
        between: The covariance of their estimates, times 1 + 1/m.
        complete: Each fit's own degrees of freedom, which are infinite for normal intervals.
    """

    within: np.ndarray
    between: np.ndarray
    complete: tuple[float | OwnFreedom, ...]

    def mapped(self, jacobian: np.ndarray) -> "BarnardRubin":
        return BarnardRubin(
            jacobian @ self.within @ jacobian.T,
            jacobian @ self.between @ jacobian.T,
            tuple(x.mapped(jacobian) if isinstance(x, OwnFreedom) else x for x in self.complete),
        )

    @property
    def missing_share(self) -> np.ndarray:
        """λ, the share of each variance that is due to the missing values."""
        total = np.diag(self.within + self.between)
        return np.diag(self.between) / np.where(total > 0, total, np.inf)

    @property
    def _is_all_between(self) -> np.ndarray:
        """Which estimates complete data would give with no error, as in a census."""
        return self.missing_share > 1 - _ROUNDING

    @staticmethod
    def _combined(large: np.ndarray, share: np.ndarray, complete: np.ndarray) -> np.ndarray:
        """Barnard and Rubin's formula. `large` is one over a large sample's degrees of freedom."""
        with np.errstate(divide="ignore", invalid="ignore"):
            observed = (1 - 2 / (complete + 3)) * complete * (1 - share)
            return 1 / (large + np.where(np.isinf(complete), 0, 1 / observed))

    @cached_property
    def each(self) -> np.ndarray:
        """Each estimate's degrees of freedom."""
        share = self.missing_share
        own = [x.each if isinstance(x, OwnFreedom) else x for x in self.complete]
        complete = np.mean([np.broadcast_to(x, len(share)) for x in own], axis=0)
        # A within variance of zero is known, so only the m − 1 of the between variance count.
        complete = np.where(self._is_all_between, np.inf, complete)
        return self._combined(share**2 / (len(own) - 1), share, complete)

    def joint(self, vcov: np.ndarray) -> JointRule:
        """Li, Raghunathan and Rubin's D₁, with Barnard and Rubin's term for a small sample.

        A few imputations cannot give a whole between covariance, so it is taken to be
        proportional to the within one. Where there is no within one, the test is Hotelling's T².
        """
        count = len(vcov)
        if count == 1:
            return JointRule(vcov, 1.0, float(self.each[0]))
        if self._is_all_between.all():
            imputations = len(self.complete)
            return JointRule(vcov, (imputations - count) / (imputations - 1), imputations - count)
        if self._is_all_between.any():
            raise IdentificationError(
                "Some of the restrictions have no variance within the imputations, as in a stratum "
                "that was sampled whole, and others have. Test the two kinds apart."
            )
        errors = np.sqrt(np.outer(np.diag(vcov), np.diag(vcov)))
        increase = np.trace(np.linalg.pinv(self.within / errors) @ (self.between / errors)) / count
        share, terms = increase / (1 + increase), count * (len(self.complete) - 1)
        if terms > 4:
            large = increase**2 / (4 * increase**2 + (terms - 4) * (increase + 1 - 2 / terms) ** 2)
        else:
            large = 2 * share**2 / (terms * (1 + 1 / count))
        own = [x.joint(vcov)[1:] if isinstance(x, OwnFreedom) else (1, x) for x in self.complete]
        scale, complete = np.mean(own, axis=0)
        df = float(self._combined(large, share, complete))
        return JointRule((1 + increase) * self.within, scale, df)
