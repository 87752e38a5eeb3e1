"""Variance estimators, and the covariance that each of them gives."""

from dataclasses import dataclass, replace

import numpy as np

from jaxmest.engine.numerics.linalg import covariance
from jaxmest.engine.structure.resolution import gross_variances, without
from jaxmest.inference.variance.freedom import BarnardRubin, JointRule, OwnFreedom

_EPSILON = float(np.finfo(float).eps)
# The relative error that a sum over many rows may have.
SUM_ROUNDING = _EPSILON**0.75


@dataclass(frozen=True)
class Factors:
    """A covariance as loadings @ meat @ loadings.T, in which form rounding can be told from it.

    Attributes:
        meat_error: How far off each diagonal entry of the meat may be.
        rounding: The variance that rounding alone could give each estimate.
        is_indefinite: Whether a variance can truly be negative, as with two-way clusters.
    """

    loadings: np.ndarray
    meat: np.ndarray
    meat_error: np.ndarray
    rounding: np.ndarray
    is_indefinite: bool = False

    @classmethod
    def of(cls, vcov: np.ndarray) -> "Factors":
        """For a covariance that is not a sandwich."""
        variances = np.diag(vcov)
        error, is_indefinite = 4 * _EPSILON * np.abs(variances), bool((variances < 0).any())
        return cls(np.eye(len(vcov)), vcov, error, np.zeros(len(vcov)), is_indefinite)

    @property
    def floor(self) -> np.ndarray:
        """For each estimate, the largest variance that cannot be told from zero."""
        return self.loadings**2 @ self.meat_error + self.rounding

    def is_zero(self, vcov: np.ndarray) -> np.ndarray:
        variances = np.diag(vcov)
        return (np.abs(variances) if self.is_indefinite else variances) <= self.floor

    def vcov(self) -> np.ndarray:
        vcov = covariance(self.loadings, self.meat)
        return without(vcov, self.is_zero(vcov))

    def mapped(self, jacobian: np.ndarray) -> "Factors":
        """The factors of a function of the estimates, by the delta method."""
        rounding = self.rounding + SUM_ROUNDING**2 * gross_variances(self.loadings, self.meat)
        return replace(self, loadings=jacobian @ self.loadings, rounding=jacobian**2 @ rounding)


@dataclass(frozen=True)
class Variance:
    """A covariance matrix, and what intervals should be built from.

    Attributes:
        meat: The internal meat over n, for the kinds that have one.
        df: Degrees of freedom of t intervals; None for normal ones.
        draws: The bootstrap estimates, with NaN for those that failed.
        uses_influence: Whether the scores are the efficient influence function's.
        factors: `vcov` as a product, for the kinds that have a meat.
        is_empty: Which variances the data cannot give, if there are any.
        freedom: Each estimate's own degrees of freedom, where they differ. They are at most `df`.
        undetermined: Columns of directions in which the estimates are free to move once some one
            cluster is left out. An estimate that moves has NaN in `vcov`, though not in `factors`.
        has_cluster_effects: Whether the model has fixed effects for its clusters. No warning
            tells of them, so an empty variance of zero has a standard error of NaN.
    """

    kind: str
    vcov: np.ndarray
    meat: np.ndarray | None = None
    df: float | None = None
    draws: np.ndarray | None = None
    is_percentile: bool = False
    uses_influence: bool = False
    notes: tuple[str, ...] = ()
    factors: Factors | None = None
    is_empty: np.ndarray | None = None
    freedom: OwnFreedom | BarnardRubin | None = None
    undetermined: np.ndarray | None = None
    has_cluster_effects: bool = False

    def lacking(self, directions: np.ndarray | None) -> "Variance":
        """With no variance for the estimates that move in some directions."""
        if directions is None or not directions.any():
            return replace(self, undetermined=None)
        moves = np.any(directions, axis=1, keepdims=True)
        vcov = np.where(moves | moves.T, np.nan, self.vcov)
        return replace(self, vcov=vcov, undetermined=directions)

    def blank(self, is_gap: np.ndarray) -> "Variance":
        """With NaN for estimates that do not exist. Functions of the others keep their variance."""
        return replace(
            self,
            vcov=np.where(is_gap | is_gap[:, None], np.nan, self.vcov),
            draws=None if self.draws is None else np.where(is_gap, np.nan, self.draws),
            factors=self.factors or Factors.of(np.nan_to_num(self.vcov)),
        )

    def joint(self) -> JointRule:
        """How to test all the estimates at once."""
        if self.freedom is not None:
            return self.freedom.joint(self.vcov)
        return JointRule(self.vcov, 1.0, np.inf if self.df is None else self.df)

    def mapped(self, jacobian: np.ndarray, draws: np.ndarray | None) -> "Variance":
        """The variance of a function of the estimates, given its Jacobian and its draws."""
        factors = (self.factors or Factors.of(self.vcov)).mapped(jacobian)
        vcov, is_empty = factors.vcov(), None
        if self.is_empty is not None:
            is_empty = (jacobian != 0) @ self.is_empty
            if self.has_cluster_effects:  # a cluster's own mean has no variance either
                is_empty |= (np.diag(vcov) == 0) & ((jacobian != 0) @ (np.diag(self.vcov) > 0))
        found = replace(self, vcov=vcov, meat=None, draws=draws, factors=factors, is_empty=is_empty)
        if self.freedom is not None:
            found = replace(found, freedom=self.freedom.mapped(jacobian))
        if self.undetermined is None:
            return found
        moves, gross = jacobian @ self.undetermined, np.abs(jacobian) @ np.abs(self.undetermined)
        return found.lacking(moves * (np.abs(moves) > 1e-6 * gross))
