"""The quick part of the calibration suite. The whole is `python -m tests.calibration`."""

import pytest

from tests.calibration.coverage import Cell, cells
from tests.support import slow_except

ORDINARY = [
    ("ordinary", "linear"),
    ("ordinary, 120 rows", "logistic"),
    ("ordinary, 120 rows", "cox"),
    ("ordinary weights", "tmle"),
    ("ordinary clusters", "aipw"),
    ("ordinary survey", "ipw"),
    ("ordinary fixed effects", "linear"),
]
HARD = [
    ("2 of 400 rows treated", "linear"),
    ("1 of 60 clusters treated", "aipw"),
    ("2 of 60 clusters treated", "drtmle"),
    ("2 of 60 clusters treated", "weighted survival"),
    ("1 of 400 rows treated", "cox"),
    ("rare events in a small arm", "risk difference"),
    ("heavy weights", "own"),
    ("a subgroup of 10", "interaction"),
    ("a survey's subgroup", "subgroup"),
    ("matched sets of 2", "linear"),
    ("matched sets of 2", "matched"),
]


@pytest.mark.parametrize(("design", "estimator"), slow_except(ORDINARY + HARD, 0, len(ORDINARY)))
def test_intervals_cover_or_the_user_is_told(design, estimator):
    (cell,) = cells(design, estimator, 100, kinds=[None])
    assert not cell.fails, cell


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "kind"),
    [("2 of 400 rows treated", "bell-mccaffrey"), ("2 of 60 clusters treated", "cr2")],
)
def test_the_remedies_cover_where_the_sandwich_does_not(design, kind):
    sandwich, remedy = cells(design, "linear", 60, kinds=[None, kind])
    assert sandwich.missed > 0.2
    assert sandwich.warned == 1
    assert remedy.missed <= 0.1
    assert remedy.warned == 0


def test_a_cell_fails_for_silent_misses_and_for_false_alarms():
    quiet = Cell("ordinary", "linear", "default", 100, missed=0.05, warned=0, noted=0, silent=0.05)
    assert not quiet.fails
    assert quiet._replace(warned=0.15).fails
    assert quiet._replace(design="heavy weights", silent=0.25).fails
