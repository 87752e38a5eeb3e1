"""Matched sets, people with several rows, and categories with no events, in Cox regression."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmest as jm
from tests.support import slow_except
from tests.survival_support import DATA, PROPENSITY, UNTIED, assert_same

MATCHED = {"time": "t", "event": "d", "baseline_strata": "set"}


def matched(sizes):
    """The first of each set is treated, and its members share a frailty."""
    rng, sets = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    death = rng.exponential(rng.lognormal(size=len(sizes))[sets])
    lost = rng.exponential(3, len(sets))
    frame = pd.DataFrame({"set": sets, "t": np.minimum(death, lost), "d": death < lost})
    place = frame.groupby("set").cumcount()
    return frame.assign(a=1 * (place % 25 == 0), id=frame.index, size=np.repeat(sizes, sizes))


def test_pairs_have_the_closed_form():
    frame = matched([2] * 300)
    first = frame.loc[frame.groupby("set")["t"].idxmin()].query("d")
    controls, treated = np.bincount(first["a"])
    fit = jm.cox(frame, "a", **MATCHED)
    expected = [np.log(treated / controls), np.sqrt(1 / treated + 1 / controls)]
    assert_allclose([*fit.theta, *fit.se], expected, rtol=1e-8)
    assert any("one unit of the variance" in note for note in fit.notes)


@pytest.mark.parametrize("sizes", [[5] * 90, [11] * 70, [1, 2, 3, 4, 6] * 30])
@pytest.mark.parametrize("options", [{}, {"id": "id"}, {"frequency": "count"}])
def test_small_sets_are_the_units(sizes, options):
    frame = matched(sizes).assign(count=lambda x: 1 + (x["id"] % 4 == 1))
    fit = jm.cox(frame, "a", **MATCHED, **options)
    assert_same(fit, jm.cox(frame, "a", **MATCHED, **options, cluster="set"))


def test_large_strata_keep_their_rows_as_units():
    frame = matched([2] * 150 + [200, 100])
    units = np.where(frame["size"] == 2, frame["set"], -frame["id"])
    assert_same(jm.cox(frame, "a", **MATCHED), jm.cox(frame, "a", **MATCHED, cluster=units))
    for sizes in ([50] * 12, [200, 200, 150, 4, 3, 2], [100] * 6 + [2] * 15):
        frame = matched(sizes)
        fit = jm.cox(frame, "a", **MATCHED)
        assert_same(fit, jm.cox(frame, "a", **MATCHED, cluster="id"))
        assert "one unit" not in repr(fit)


def test_units_that_were_given_are_kept_but_doubted_if_they_divide_the_sets():
    frame = matched([2] * 300).assign(site=lambda x: x["set"] // 5, doctor=lambda x: x["id"] % 61)
    for design in ({"cluster": "id"}, {"cluster": "doctor"}, {"strata": "site", "weights": "size"}):
        with pytest.warns(jm.JaxmestWarning, match="cluster='set'"):
            jm.cox(frame, "a", **MATCHED, **design)
    assert "in 60 clusters" in repr(jm.cox(frame, "a", **MATCHED, cluster="site"))
    assert "61 × 300" in repr(jm.cox(frame, "a", **MATCHED, cluster=("doctor", "set")))


def test_strata_are_a_surveys():
    with pytest.warns(jm.JaxmestWarning, match="baseline_strata="):
        doubted = jm.cox(DATA, "a", **UNTIED, strata="v")
    assert_same(doubted, jm.cox(DATA, "a", **UNTIED, strata="v", baseline_strata=[]))
    assert "baseline_strata=" in repr(jm.cox(DATA, "a", **UNTIED, strata="v", weights="w"))


YEARS = DATA.loc[DATA.index.repeat(np.ceil(DATA["time"]))].reset_index(drop=True)
YEARS["start"] = YEARS.groupby("id").cumcount()
YEARS["stop"] = np.minimum(YEARS["start"] + 1, YEARS["time"])
YEARS["died"] = YEARS["event"] * (YEARS["stop"] == YEARS["time"])
INTERVALS = {"time": "stop", "event": "died", "entry": "start"}


def test_people_within_larger_clusters():
    options = {"propensity": PROPENSITY, "cluster": DATA["id"] // 5}
    whole = jm.cox(DATA, "a", **UNTIED, **options)
    options["cluster"] = YEARS["id"] // 5
    assert_same(jm.cox(YEARS, "a", **INTERVALS, **options, id="id"), whole)
    for cluster in (options["cluster"], None):
        with pytest.warns(jm.JaxmestWarning, match="Give id="):
            jm.cox(YEARS, "a", **INTERVALS, propensity=PROPENSITY, cluster=cluster)


def test_the_propensity_is_that_of_the_start():
    options = {**INTERVALS, "propensity": "a ~ x1", "cluster": "id"}
    drifting = YEARS.assign(x1=YEARS["x1"] + YEARS["start"])
    fit = jm.cox(drifting, "a", **options)
    assert_same(fit, jm.cox(DATA, "a", **UNTIED, propensity="a ~ x1"))
    assert "The propensity model is fitted to the first rows of 600 people." in fit.notes
    with pytest.raises(jm.DataError, match="changes within a person"):
        jm.cox(YEARS.assign(a=YEARS["a"] * (YEARS["start"] < 2)), "a", **options)


def test_delayed_entry_at_whole_ages_is_not_taken_for_intervals():
    start = 40 + DATA["id"] % 30
    frame = DATA.assign(start=start, stop=start + DATA["time_tied"] * 3, died=DATA["event_tied"])
    options = {**INTERVALS, "propensity": "a ~ x2"}
    assert_same(jm.cox(frame, "a", **options), jm.cox(frame, "a", **options, id="id"))


def test_rows_that_may_be_one_persons_get_a_note():
    def is_noted(frame, **options):
        return "Each row counts as a person" in repr(jm.cox(frame, "a", **INTERVALS, **options))

    again = DATA.assign(start=DATA["time"], stop=DATA["time"] + DATA["time_cr"], died=1)
    first = DATA.assign(start=0, stop=DATA["time"], died=DATA["event"])
    repeated = pd.concat([first, again[DATA["event"] == 1]])
    assert is_noted(repeated)
    assert not is_noted(repeated, cluster="id")
    assert not is_noted(first.assign(start=first["stop"] / np.pi))


def centres():
    """Centres 4 and 5 have no events."""
    is_spared = (DATA["event"] == 0) & (DATA.index % 3 == 0)
    return DATA.assign(centre=np.where(is_spared, 4 + DATA.index % 2, DATA.index % 4), start=0.0)


@pytest.mark.parametrize(
    ("formula", "options"),
    slow_except(
        [
            ("a + C(centre)", {}),
            ("a + C(centre) * x1", {"baseline_strata": "v", "entry": "start", "weights": "w"}),
        ],
        0,
    ),
)
def test_centres_with_no_events_leave_the_other_coefficients(formula, options, tmp_path):
    frame = centres()
    with pytest.warns(jm.JaxmestWarning, match=r"\[T.4\]', .*\[T.5\].* are infinite") as said:
        fit = jm.cox(frame, formula, **UNTIED, **options)
    assert len(said) == 1
    rest = jm.cox(frame[frame["centre"] < 4], formula, **UNTIED, **options)
    fit.save(tmp_path / "fit.json")
    for copy in (fit, jm.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        table = copy.hazard_ratios()
        assert table.drop(rest.names).isna().all(axis=None)
        pd.testing.assert_frame_equal(table.loc[rest.names], rest.hazard_ratios(), rtol=1e-5)
    for varied in (fit.with_variance("hc1"), fit.with_variance("bootstrap", draws=5)):
        assert list(varied.summary().dropna(how="all").index) == rest.names
        assert_allclose(varied.transform(lambda beta: 2 * beta[0]).se, 2 * varied.se[0])


def test_a_reference_with_no_events_leaves_none_of_its_contrasts():
    frame = centres().assign(centre=lambda x: 5 - x["centre"])
    options = {**UNTIED, "propensity": "a ~ x1"}
    with pytest.warns(jm.JaxmestWarning, match="choose another"):
        fit = jm.cox(frame, "a + C(centre)", **options)
    assert list(fit.summary().dropna(how="all").index) == ["a"]
    assert fit.nuisance["propensity"].notna().all(axis=None)
