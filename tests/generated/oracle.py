"""The five estimators and their sandwich in plain NumPy, sharing no code with the package.

Arrays have the arms on their first axis and the rows on their second. Every equation accepts
complex parameters, so that the bread is exact by the complex step.
"""

from dataclasses import dataclass, field

import numpy as np

# Beyond this, a linear predictor is on its way to infinity.
DIVERGED = 15
RARE = 0.03
PREDICTION_BOUNDS = 0.0005, 0.9995


def expit(x):
    return (1 + np.tanh(x / 2)) / 2


MEANS = {"gaussian": lambda x: x, "binomial": expit, "poisson": np.exp}


@dataclass(frozen=True)
class Study:
    """`propensity` is a design, or None with `known` chances. `outcome` has a design an arm."""

    arm: np.ndarray
    y: np.ndarray
    outcome: np.ndarray
    propensity: np.ndarray | None
    known: np.ndarray | None
    weights: np.ndarray
    counts: np.ndarray
    clusters: np.ndarray | None
    strata: np.ndarray | None = None
    populations: np.ndarray | None = None


@dataclass
class Answer:
    """The arms' means and their covariance, where they exist, and what is wrong with the study."""

    means: np.ndarray | None = None
    vcov: np.ndarray | None = None
    troubles: set = field(default_factory=set)


def derivative(function, x):
    steps = 1e-30j * np.eye(len(x))
    return np.column_stack([function(x + step).imag for step in steps]) * 1e30


class Stack:
    """Blocks of equations. Each maps all the parameters to scores of shape (equations, rows)."""

    def __init__(self, study):
        self.study, self.blocks, self.theta = study, {}, {}
        self.mass = study.weights * study.counts / (study.weights @ study.counts)

    def solve(self, name, size, scores):
        def mean(x):
            return scores(self.theta | {name: x}) @ self.mass

        x = np.zeros(size)
        for _ in range(60):
            residual = mean(x)
            step = -np.linalg.lstsq(derivative(mean, x), residual, rcond=1e-13)[0]
            while not np.linalg.norm(mean(x + step)) <= np.linalg.norm(residual) + 1e-15:
                step /= 2
            x = x + step
            if np.abs(step).max() < 1e-9 or np.abs(residual).max() < 1e-13:
                break
        self.blocks[name], self.theta[name] = scores, x

    def influence(self):
        """One observation's weighted influence on the last block, for each row."""
        cuts = np.cumsum([len(x) for x in self.theta.values()])[:-1]

        def scores(flat):
            theta = dict(zip(self.theta, np.split(flat, cuts), strict=True))
            return np.vstack([block(theta) for block in self.blocks.values()])

        flat = np.concatenate(list(self.theta.values()))
        bread = derivative(lambda x: scores(x) @ self.mass, flat)
        last = np.linalg.inv(bread)[cuts[-1] if len(cuts) else 0 :]
        return last @ scores(flat) * self.mass / np.maximum(self.study.counts, 1)


def survey_covariance(study, influence):
    total = 0
    for stratum in np.unique(study.strata[study.counts > 0]):
        rows = np.flatnonzero(study.strata == stratum)
        rows = rows.repeat(study.counts[rows].astype(int))
        units = influence[:, rows]
        if study.clusters is not None:
            labels = np.unique(study.clusters[rows], return_inverse=True)[1]
            units = np.array([np.bincount(labels, x) for x in units])
        sampled = units.shape[1]
        share = 0 if study.populations is None else sampled / study.populations[rows[0]]
        total += (1 - share) * sampled * np.cov(units)
    return total


def covariance(study, influence):
    if study.strata is not None:
        return survey_covariance(study, influence)
    if study.clusters is None:
        return influence * study.counts @ influence.T
    sums = np.array([np.bincount(study.clusters, x * study.counts) for x in influence])
    return sums @ sums.T


def obstacles(study, designs):
    """What leaves the estimates undefined."""
    used = study.weights * study.counts > 0
    found = {
        "an empty arm": len(set(study.arm[used])) < len(study.outcome),
        "a constant outcome": np.ptp(study.y[used]) == 0,
        "collinear terms": any(np.linalg.matrix_rank(x[used]) < x.shape[1] for x in designs),
    }
    return {name for name, is_found in found.items() if is_found}


def estimate(study, estimator, family, population=None, targeting="weighted", normalize=True):
    """`population` is the arm that the means are taken in, None for everyone, or "overlap"."""
    arms, y = len(study.outcome), study.y
    in_arm = 1.0 * (study.arm == np.arange(arms)[:, None])
    factual = study.outcome[study.arm, np.arange(len(y))]
    has_outcome_model = estimator != "ipw"
    has_propensity_model = estimator != "gcomp" and study.propensity is not None
    designs = [factual] * has_outcome_model + [study.propensity] * has_propensity_model
    if troubles := obstacles(study, designs):
        return Answer(troubles=troubles)
    stack = Stack(study)
    used = stack.mass > 0

    def chances(theta):
        if not has_propensity_model:
            return study.known
        odds = np.exp(theta["propensity"].reshape(arms - 1, -1) @ study.propensity.T)
        odds = np.vstack([np.ones(len(y)), odds])
        return odds / odds.sum(axis=0)

    def target(theta):
        if population == "overlap":
            return 1 / (1 / chances(theta)).sum(axis=0)
        return 1.0 if population is None else in_arm[population]

    def inverse_chances(theta):
        if estimator == "gcomp":
            return 1.0
        chance = chances(theta)
        return (target(theta) if population in (None, "overlap") else chance[population]) / chance

    def weights(theta):
        return in_arm * inverse_chances(theta)

    def assignment_scores(theta):
        return ((in_arm - chances(theta))[1:, None] * study.propensity.T).reshape(-1, len(y))

    if has_propensity_model:
        stack.solve("propensity", (arms - 1) * study.propensity.shape[1], assignment_scores)
        least = chances(stack.theta)[:, used].min()
        if least < np.exp(-DIVERGED):
            return Answer(troubles={"a separated propensity"})
        troubles |= {"poor overlap"} if least < RARE else set()

    def outcome_scores(theta):
        weight = weights(theta).sum(axis=0) if estimator == "wr_aipw" else 1
        return weight * (y - MEANS[family](factual @ theta["outcome"])) * factual.T

    if has_outcome_model:
        stack.solve("outcome", factual.shape[1], outcome_scores)
        if family != "gaussian" and np.abs(factual[used] @ stack.theta["outcome"]).max() > DIVERGED:
            troubles.add("a separated outcome")

    def predictions(theta):
        if not has_outcome_model:
            return theta["means"][:, None] * normalize
        predictor = study.outcome @ theta["outcome"]
        if estimator != "tmle":
            return MEANS[family](predictor)
        shift = theta["shift"][:, None] * (inverse_chances(theta) if targeting == "clever" else 1)
        if family != "gaussian":
            return MEANS[family](predictor + shift)
        low, span = y[used].min(), np.ptp(y[used])
        scaled = (predictor - low) / span
        bounded = np.clip(scaled.real, *PREDICTION_BOUNDS)
        scaled = np.where(bounded == scaled.real, scaled, bounded)
        return low + span * expit(np.log(scaled / (1 - scaled)) + shift)

    def weighted_residuals(theta):
        return weights(theta) * (y - predictions(theta))

    def mean_scores(theta):
        scores = target(theta) * (predictions(theta) - theta["means"][:, None]) * np.ones(len(y))
        return scores + weighted_residuals(theta) if estimator in ("aipw", "ipw") else scores

    if estimator == "tmle":
        stack.solve("shift", arms, weighted_residuals)
    stack.solve("means", arms, mean_scores)
    if any(np.ptp(y[used & (rows == 1)]) == 0 for rows in in_arm):
        troubles.add("a constant arm")
    if "a separated outcome" in troubles:
        return Answer(stack.theta["means"], None, troubles)
    return Answer(stack.theta["means"], covariance(study, stack.influence()), troubles)
