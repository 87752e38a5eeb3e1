"""CV-TMLE and DR-TMLE beside cleverly, with the same learners and folds. Needs the bench extra."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from cleverly.estimators import DRTMLE, TMLE
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from threadpoolctl import threadpool_limits

import jaxmest as jm
from benchmarks.harness import describe_machine, print_table, timed

COVARIATES = ["w1", "w2", "w3", "w4"]
FORMULAS = {"outcome": "y ~ a + w1 + w2 + w3 + w4", "propensity": "a ~ w1 + w2 + w3 + w4"}
BOUNDS, FOLDS = (0.01, 0.99), 5
LOGISTIC = LogisticRegression(tol=1e-8)


class Boosting(HistGradientBoostingClassifier):
    def fit(self, X, y, sample_weight=None):
        # cleverly passes weights of one, which would send scikit-learn down a slower path.
        return super().fit(X, y)


BOOSTING = Boosting(max_iter=30, max_depth=3, early_stopping=False)


def generate(n):
    rng = np.random.default_rng(0)
    w = rng.normal(size=(n, 4))
    a = rng.binomial(1, expit(0.4 * w[:, 0] - 0.4 * w[:, 1] + 0.3 * w[:, 0] * w[:, 2]))
    y = rng.binomial(1, expit(0.5 * a + 0.6 * w[:, 0] + 0.4 * w[:, 3] - 0.3 * w[:, 1] ** 2))
    return pd.DataFrame(w, columns=COVARIATES).assign(a=a, y=y)


def theirs(estimator, data, learner, **options):
    # Without the simultaneous band and the further estimands that it computes by default.
    model = estimator(
        outcome_learner=learner,
        treatment_learner=learner,
        n_folds=FOLDS,
        g_bounds=BOUNDS,
        estimands=["ate"],
        simultaneous=False,
        random_state=0,
        **options,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(data, outcome="y", treatment="a", covariates=COVARIATES).single()


def ours(estimator, data, learner, folds, **options):
    learners = {"outcome_learner": learner, "propensity_learner": learner}
    return estimator(data, **FORMULAS, **learners, folds=folds, propensity_bounds=BOUNDS, **options)


def cv_tmle():
    return partial(theirs, TMLE), partial(ours, jm.tmle, targeting="clever")


def dr_tmle():
    # "pooled" is cleverly's quicker way to cross-fit the reduced regressions, and is also ours.
    reduced = {
        "reduced_outcome_learner": LinearRegression(),
        "reduced_mechanism_residual_learner": LinearRegression(),
        "reduced_treatment_learner": LogisticRegression(C=1e12, tol=1e-8),
        "reduced_crossfit": "pooled",
    }
    # Its passes stop at a tight tolerance, so ours are held to one too.
    return partial(theirs, DRTMLE, **reduced), partial(
        ours, jm.drtmle, reduced="glm", tolerance=1e-10
    )


def compare(name, pair, allowed_gap, learner_name, learner, n):
    data, repeats = generate(n), 9 if n < 10_000 else 3
    peer = pair[0](data, learner)
    folds = np.array(peer.split_plan.assignments[0])
    runs = partial(pair[0], data, learner), partial(pair[1], data, learner, folds)
    first, fit = timed(runs[1])
    # Taking turns gives both the same share of the machine's slow spells.
    peer_time, best = np.min([[timed(run)[0] for run in runs] for _ in range(repeats)], axis=0)
    gap = abs(fit.theta["ate"] - peer.ate.psi) / fit.se["ate"]
    error_ratio = fit.se["ate"] / peer.ate.std_error
    if gap > allowed_gap or abs(error_ratio - 1) > 0.01:
        raise AssertionError(f"{name}: the estimates differ by {gap:.2g} standard errors.")
    times = [f"{x:.3f}" for x in (peer_time, best, first)]
    return [name, learner_name, f"{n:,}", *times, f"{peer_time / best:.2f}", f"{gap:.0e}"]


def kernel_rows():
    rng = np.random.default_rng(0)
    for features in (1, 2):
        seconds = []
        for n in (10_000, 100_000, 1_000_000):
            X = rng.normal(size=(n, features))
            y = np.sin(X).sum(axis=1) + rng.normal(size=n)
            seconds.append(timed(lambda X=X, y=y: jm.KernelRegression().fit(X, y).predict(X))[0])
        yield [features, *(f"{x:.3f}" for x in seconds)]


def main():
    describe_machine()
    cases = [
        ("CV-TMLE", cv_tmle(), 1e-6, "logistic", LOGISTIC),
        ("CV-TMLE", cv_tmle(), 1e-6, "boosting", BOOSTING),
        # DR-TMLE's equations have many solutions, and the two packages reach different ones.
        ("DR-TMLE", dr_tmle(), 0.1, "logistic", LOGISTIC),
    ]
    # cleverly holds its learners to one thread, so ours are held to one as well.
    with threadpool_limits(1):
        rows = [compare(*case, n) for case in cases for n in (1_000, 100_000)]
    times = ["cleverly (s)", "jaxmest (s)", "jaxmest, first call (s)"]
    print_table(["Estimator", "Learners", "n", *times, "Speed-up", "Difference / SE"], rows)
    sizes = ["n = 10,000 (s)", "n = 100,000 (s)", "n = 1,000,000 (s)"]
    print_table(["KernelRegression features", *sizes], list(kernel_rows()))


if __name__ == "__main__":
    main()
