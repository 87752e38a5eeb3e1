import numpy as np
import pandas as pd
import pytest
import sklearn
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import RandomForestRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, PredefinedSplit, cross_val_predict
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

from jaxmest.errors import DataError
from jaxmest.learners.crossfit import assign_folds, cross_predict

RNG = np.random.default_rng(0)
X = RNG.normal(size=(90, 2))
Y = X[:, 0] ** 2 + RNG.normal(size=90)
EVENT = (X[:, 0] > RNG.normal(size=90)).astype(float)
WEIGHTS = RNG.uniform(0.1, 3, 90)
FOLDS = assign_folds(90, 3)[0]
quick = settings(max_examples=30, deadline=None, derandomize=True, database=None)


class CountsGroups(RegressorMixin, BaseEstimator):
    def fit(self, X, y, groups=None):
        self.count_ = np.nan if groups is None else len(set(groups))
        return self

    def predict(self, X):
        return np.full(len(X), self.count_)


@quick
@given(st.integers(10, 200), st.integers(2, 10), st.integers(0, 99))
def test_folds_are_even_within_each_stratum(n, count, seed):
    strata = np.random.default_rng(seed).random(n) < 0.2
    for fold in assign_folds(n, count, repeats=2, seed=seed, strata=strata):
        for rows in (strata, ~strata, slice(None)):
            assert np.ptp(np.bincount(fold[rows], minlength=count)) <= 1


@quick
@given(st.integers(2, 6), st.integers(0, 99))
def test_clusters_stay_whole_and_treated_ones_are_spread(count, seed):
    clusters = np.random.default_rng(seed).permutation(np.arange(200) % 37)
    fold = assign_folds(200, count, seed=seed, strata=clusters < 6, clusters=clusters.astype(str))[
        0
    ]
    assert pd.Series(fold).groupby(clusters).nunique().max() == 1
    assert len(set(fold[clusters < 6])) == count


def test_splits_follow_the_seed():
    splits = assign_folds(50, 5, repeats=2, seed=1)
    np.testing.assert_array_equal(splits[:1], assign_folds(50, 5, seed=1))
    assert np.any(splits[0] != splits[1])
    assert np.any(splits[0] != assign_folds(50, 5, seed=2))


def test_given_labels_are_the_folds():
    assert assign_folds(4, ["b", "a", "a", "b"]).tolist() == [[0, 1, 1, 0]]


@pytest.mark.parametrize(
    ("folds", "options", "message"),
    [
        (1, {}, "at least 2"),
        (2.5, {}, "whole number"),
        (3, {"clusters": [0, 0, 1, 1]}, "the 2 clusters"),
        ([0, 1, 0, 1], {"clusters": [0, 0, 1, 1]}, "Rows 0 and 1 are in one cluster"),
        ([0, 1, 0], {}, "each of the 4 rows"),
        ([0, 1, np.nan, 1], {}, "row 2 is missing"),
        ([1, 1, 1, 1], {}, "all the same"),
        ([0, 1, 0, 1], {"repeats": 2}, "repeats=2"),
    ],
)
def test_bad_folds_are_named(folds, options, message):
    with pytest.raises(DataError, match=message):
        assign_folds(4, folds, **options)


def test_agrees_with_scikit_learn_on_the_same_folds():
    split = PredefinedSplit(FOLDS)
    frame = pd.DataFrame(X, index=np.arange(90)[::-1])
    values = cross_predict(Ridge(), frame, Y, folds=FOLDS)[0]
    np.testing.assert_allclose(values, cross_val_predict(Ridge(), X, Y, cv=split))
    expected = cross_val_predict(LogisticRegression(), X, EVENT, cv=split, method="predict_proba")
    found = cross_predict(LogisticRegression(), X, EVENT, folds=FOLDS)[0]
    np.testing.assert_allclose(found, expected[:, 1])


def test_a_subset_is_trained_on_and_every_matrix_is_predicted():
    seen = EVENT == 1
    model = LinearRegression().fit(X[seen], Y[seen])
    target = np.where(seen, Y, np.nan)
    found = cross_predict(LinearRegression(), X, target, at=[X, X + 1], subset=seen)
    np.testing.assert_allclose(found, [model.predict(X), model.predict(X + 1)])


@pytest.mark.filterwarnings("ignore:The scoring")
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "learner",
    [
        LinearRegression(),
        make_pipeline(StandardScaler(), "passthrough", make_pipeline(LinearRegression())),
        GridSearchCV(make_pipeline(LinearRegression()), {}, cv=2),
        TransformedTargetRegressor(LinearRegression()),
        VotingRegressor([("line", LinearRegression())]),
    ],
)
def test_weights_reach_the_model(learner, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        found = cross_predict(learner, X, Y, weights=WEIGHTS)[0]
    np.testing.assert_allclose(found, LinearRegression().fit(X, Y, WEIGHTS).predict(X))


def test_the_unit_of_the_weights_does_not_change_a_penalty():
    small, large = (cross_predict(Ridge(), X, Y, weights=WEIGHTS * unit) for unit in (1e-5, 1e5))
    np.testing.assert_allclose(small, large)


@pytest.mark.parametrize(
    "learner",
    [
        KNeighborsRegressor(),
        make_pipeline(StandardScaler(), KNeighborsRegressor()),
        CalibratedClassifierCV(KNeighborsClassifier()),
    ],
)
def test_weights_that_would_be_ignored_are_refused(learner):
    with pytest.raises(DataError, match=r"propensity_learner.*takes no sample_weight"):
        cross_predict(learner, X, EVENT, weights=WEIGHTS, role="propensity_learner")


def test_clusters_reach_a_learner_that_takes_groups():
    clusters = np.arange(90) // 10
    folds = assign_folds(90, 3, clusters=clusters)[0]
    learner = make_pipeline(StandardScaler(), CountsGroups())
    assert np.all(cross_predict(learner, X, Y, folds=folds, clusters=clusters)[0] == 6)
    search = GridSearchCV(Ridge(), {}, cv=GroupKFold(3))
    found = cross_predict(search, X, Y, clusters=clusters)[0]
    np.testing.assert_allclose(found, Ridge().fit(X, Y).predict(X))


def test_the_seed_reaches_only_an_unseeded_copy():
    learner = make_pipeline(RandomForestRegressor(2))
    first, again, other = (cross_predict(learner, X, Y, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)
    assert learner[0].random_state is None
    assert not hasattr(learner[0], "estimators_")
    seeded = RandomForestRegressor(2, random_state=7)
    np.testing.assert_array_equal(cross_predict(seeded, X, Y)[0], seeded.fit(X, Y).predict(X))


@pytest.mark.parametrize(
    ("learner", "target", "options", "message"),
    [
        (LogisticRegression(), Y, {}, "Use a regressor"),
        (LinearSVC(), EVENT, {}, "no probabilities"),
        (LogisticRegression(), FOLDS == 1, {"folds": FOLDS}, "fold 2 of 3.*only one class"),
        (Ridge(), Y, {"folds": FOLDS, "subset": FOLDS == 0}, "fold 1 of 3.*no rows"),
        (CountsGroups(), Y, {}, "NaN or infinite"),
        (Ridge(alpha=-1), Y, {}, "failed.*alpha"),
        (Ridge, Y, {}, "Pass an instance"),
        ("forest", Y, {}, "scikit-learn estimator"),
    ],
)
def test_bad_learners_are_named(learner, target, options, message):
    with pytest.raises(DataError, match=message):
        cross_predict(learner, X, target, **options)


def test_only_a_long_run_shows_progress(capsys, monkeypatch, terminal):
    cross_predict(Ridge(), X, Y, folds=FOLDS)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("jaxmest.progress.QUIET_SECONDS", 0)
    cross_predict(Ridge(), X, Y, folds=FOLDS)
    shown = capsys.readouterr()
    assert not shown.out
    assert "0/3" in shown.err
