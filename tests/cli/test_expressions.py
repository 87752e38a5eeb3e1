"""Conditions, labels and times on the command line, against the library on clean columns."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import jaxmest as jm
from jaxmest.cli import main
from jaxmest.cli.files.read import read_file

N = 240
RNG = np.random.default_rng(0)
CLEAN = pd.DataFrame({"a": RNG.integers(2, size=N), "status": RNG.integers(3, size=N)})
CLEAN = CLEAN.assign(age=RNG.integers(5, 80, N), days=RNG.integers(1, 30, N))
CLEAN = CLEAN.assign(died=1 * (CLEAN["status"] > 0), years=CLEAN["days"] / 10)
LABELS = {"status": {0: "Alive", 1: "Cancer", 2: "Other"}}
WEIGHTING = ["--estimator", "ipw", "--propensity", "a ~ 1"]


@pytest.fixture
def ate(capsys):
    """The command's estimates, or its message."""

    def call(path, *flags):
        status = main(["ate", str(path), *WEIGHTING, *map(str, flags), "--json"])
        output, errors = capsys.readouterr()
        return errors if status else [x["estimate"] for x in json.loads(output)["effects"].values()]

    return call


def risks(rows=CLEAN, **options):
    options = {"time": "days", "event": "died", "times": 12} | options
    return jm.survival(rows, estimator="ipw", propensity="a ~ 1", **options).summary()["estimate"]


@pytest.mark.parametrize(
    "subset", ["AGE >= 20", "age.between(20, 99)", "saffl", "Adult-Flag", "saffl == 'Y'"]
)
def test_a_subset_is_a_condition_or_a_flag(ate, tmp_path, subset):
    is_adult = CLEAN["age"] >= 20
    flags = {"SAFFL": np.where(is_adult, "Y", "N"), "adult-flag": np.where(is_adult, "Y", "")}
    CLEAN.assign(**flags).to_csv(path := tmp_path / "study.csv", index=False)
    means = CLEAN[is_adult].groupby("a")["days"].mean()
    assert_allclose(ate(path, "--outcome", "days", "--subset", subset)[:2], means[[1, 0]])


@pytest.mark.parametrize(
    "time", ["(end - start).dt.days", "(end-start).dt.days", "last-first", "Follow-up", "t/DAYS"]
)
def test_names_in_a_time_match_in_any_letter_case(ate, tmp_path, time):
    serial = RNG.integers(43_000, 44_000, N)
    frame = CLEAN[["a", "died"]].assign(FIRST=serial, LAST=serial + CLEAN["days"])
    for date, number in (("START", "FIRST"), ("END", "LAST")):
        frame[date] = pd.to_datetime(frame[number], unit="D", origin="1899-12-30")
    frame["follow-up"] = frame["t/days"] = CLEAN["days"]
    frame.to_csv(path := tmp_path / "study.csv", index=False)
    assert_allclose(ate(path, "--time", time, "--event", "died", "--times", 12), risks())


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (["--event", "status != 0"], {}),
        (["--event", "status > 0"], {}),
        (["--event", "status.isin([1, 2])"], {}),
        (["--event", "status != 'Alive'"], {}),
        (["--event", "died", "--subset", "status != 2"], {"rows": CLEAN.query("status != 2")}),
        (["--event=status", "--cause=Other", "--censored=Alive"], {"event": "status", "cause": 2}),
        (["--event=status", "--cause=2", "--censored=0"], {"event": "status", "cause": 2}),
        (["--event=status", "--censored=0", "--censored=other"], {"event": "status == 1"}),
    ],
)
def test_a_labelled_column_takes_its_codes_or_its_labels(ate, tmp_path, flags, options):
    CLEAN.to_stata(path := tmp_path / "study.dta", write_index=False, value_labels=LABELS)
    assert_allclose(ate(path, "--time", "days", "--times", 12, *flags), risks(**options))


def test_a_formula_takes_the_codes_of_an_spss_file(ate, tmp_path):
    pyreadstat.write_sav(CLEAN, path := str(tmp_path / "study.sav"), variable_value_labels=LABELS)
    means = CLEAN.groupby("a")["died"].mean()
    assert_allclose(ate(path, "--outcome", "I(status != 0) ~ a")[:2], means[[1, 0]])


def test_words_without_codes_are_not_compared_with_a_number(ate, tmp_path):
    CLEAN.replace(LABELS).to_csv(path := tmp_path / "study.csv", index=False)
    flags = ["--time", "days", "--times", 12, "--event"]
    assert "compared with the number 0" in ate(path, *flags, "status != 0")
    assert "--censored" in ate(path, *flags, "status")
    assert ate(path, *flags, "statos != 0").strip().endswith("Did you mean 'status'?")


def test_single_precision_keeps_its_ties_and_its_missing_code(ate, tmp_path):
    years = CLEAN["years"].mask(CLEAN["age"] > 75, 99.9).astype("float32")
    CLEAN.assign(years=years).to_stata(path := tmp_path / "study.dta", write_index=False)
    flags = ["--time", "years", "--times", 1.2, "--event", "died", "--subset", "years <= 2.7"]
    expected = risks(CLEAN.query("age <= 75 & days <= 27"))
    assert_allclose(ate(path, *flags), expected)
    gaps = read_file(path, missing_values=["99.9"]).frame["years"].isna()
    assert gaps.equals(CLEAN["age"] > 75)


def test_the_zeros_of_a_sas_transport_file_are_zeros(ate, tmp_path):
    pyreadstat.write_xport(CLEAN, path := str(tmp_path / "study.xpt"), file_format_version=5)
    assert_allclose(ate(path, "--time", "days", "--event", "died", "--times", 12), risks())
    fit = jm.ipw(pd.read_sas(path), outcome="died", propensity="a ~ 1")
    assert_allclose(fit.summary(), jm.ipw(CLEAN, outcome="died", propensity="a ~ 1").summary())
