"""pandas, polars, Arrow, dicts and every file format give one answer."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxmest as jm
from jaxmest.cli.files import large, read
from jaxmest.cli.files.large import HEAD_ROWS, read_large
from jaxmest.cli.files.read import read_file
from jaxmest.data.frames import as_frame
from jaxmest.data.frames.table import as_table
from tests.data.forms import FILES, FRAMES, PLAIN_FILES, study
from tests.support import slow_except

FORMULA = "y ~ log(x) + count + city + dose + site + I((visit - visit.min()).dt.days)"


def by_hand(frame, doses):
    """The coefficients and clustered errors, from statsmodels on a design built here."""
    rows = frame.dropna()
    levels = {"city": sorted(set(rows["city"])), "dose": doses, "site": [3, 7, 20]}
    columns = [np.ones(len(rows)), np.log(rows["x"]), rows["count"]]
    columns += [rows[name] == level for name in levels for level in levels[name][1:]]
    columns.append((rows["visit"] - rows["visit"].min()).dt.days)
    model = sm.OLS(rows["y"].to_numpy(), np.column_stack(columns).astype(float))
    clusters = {"groups": pd.factorize(rows["icd"])[0], "use_correction": False}
    fit = model.fit(cov_type="cluster", cov_kwds=clusters)
    return fit.params, fit.bse


def assert_right(data, frame, doses):
    with pytest.warns(jm.JaxmestWarning) as caught:
        fit = jm.glm(data, FORMULA, cluster="icd", missing="drop")
    assert f"Dropped {len(frame) - len(frame.dropna())} of" in str(caught[0].message)
    assert_allclose([fit.theta, fit.se], by_hand(frame, doses), rtol=1e-7)
    with pytest.raises(jm.DataError, match="'visit' holds times"), pytest.warns(jm.JaxmestWarning):
        jm.glm(data, "y ~ visit + x + count + city + dose + site")


def seeded_study(seed):
    """A study whose cluster is missing only in rows that are incomplete anyway."""
    frame = study(seed, n=80)
    return frame.assign(x=frame["x"].where(frame["icd"].notna()))


@pytest.mark.parametrize("form", slow_except(FRAMES, "nullable pandas", "Arrow", "polars"))
@given(seed=st.integers(0, 10**6))
def test_every_frame(form, seed):
    frame = seeded_study(seed)
    assert_right(FRAMES[form](frame), frame, list(frame["dose"].cat.categories))


@pytest.mark.parametrize(("seed", "name"), list(enumerate(FILES)))
def test_every_file(tmp_path, seed, name):
    frame = seeded_study(seed)
    FILES[name](frame, tmp_path / name)
    is_plain = name in PLAIN_FILES
    labels = ["icd", "site"] if is_plain else ["icd"]
    data = read_file(tmp_path / name, columns=list(frame), categorical=labels).frame
    assert_right(data, frame, list((sorted if is_plain else list)(frame["dose"].cat.categories)))


WORDS = ["b", None, "a", "b"]
GAPPED = {
    "dictionary": pa.chunked_array(
        [pa.array(x).dictionary_encode() for x in (WORDS[:2], WORDS[2:])]
    ),
    "null in the dictionary": pa.array(WORDS).dictionary_encode(null_encoding="encode"),
    "run ends": pa.compute.run_end_encode(pa.array(WORDS)),
    "long ids": pa.array([2**60, None, 2**60 + 1, 2**60]),
    "polars long ids": pl.Series([2**60, None, 2**60 + 1, 2**60]),
    "polars booleans": pl.Series([True, None, False, True]),
    "polars enum": pl.Series(WORDS, dtype=pl.Enum(["b", "a"])),
    "NaN in Arrow": pd.Series(pd.arrays.ArrowExtensionArray(pa.array([1, np.nan, 2, 1]))),
    "masked": np.ma.masked_equal([1, 9, 2, 1], 9),
    "list": ["b", np.nan, "a", "b"],
}


@pytest.mark.parametrize("form", GAPPED)
def test_a_null_stays_missing_as_a_column_or_as_an_option(form):
    values = GAPPED[form]
    as_option = as_table(pd.DataFrame({"y": np.zeros(4)})).lookup(values, "cluster")
    for found in (
        as_frame({"g": values})["g"],
        as_table({"y": np.zeros(4), "g": values}).named["g"],
        as_option,
    ):
        assert_array_equal(pd.factorize(found)[0], [0, -1, 1, 0])


SLIPS = [
    "",
    "{0}{0}{0}{0}",
    "1{0}2",
    "1{0}2{0}a{0}b{0}c{0}d",
    "ten{0}2{0}a{0}7{0}c",
    "inf{0}nUlL{0}a{0}7{0}c",
    "1{0}1.000{0}A{0}07{0}c",
    '1{0}"2,5"{0}"a"{0}7{0}"two\nlines{0} ""quoted"""',
    "1{0}2{0}a{0}7{0}5'10\"",
    '1{0}2{0}a{0}7{0}"open',
    " 1 {0} NA {0} a {0}7{0}",
    "{0}{0}{0}{0}only a remark",
    "1{0}90071992547409921{0}a{0}7{0}c",
    "Total{0}2{0}a{0}7{0}c",
]


@pytest.mark.parametrize("seed", slow_except(range(3 * len(SLIPS)), *range(len(SLIPS))))
def test_a_long_text_reads_as_a_short_one_would(tmp_path, monkeypatch, seed):
    rng, n = np.random.default_rng(seed), HEAD_ROWS + 50
    delimiter, mark = [(",", "."), (";", ","), ("\t", "."), (";", "."), (" ", ".")][seed % 5]
    frame = pd.DataFrame(
        {
            "x": np.where(
                rng.random(n) < 0.05, np.nan, rng.normal(size=n).round(rng.choice([2, 17]))
            ),
            "k": rng.integers(0, 9, n),
            "g": rng.choice(["a", "b,c", "é"], n),
            "id": rng.choice(["7", "007", "8"], n),
            "remark": "none",
        }
    )
    lines = frame.to_csv(sep=delimiter, decimal=mark, index=False, na_rep="NA").splitlines()
    slip = SLIPS[seed % len(SLIPS)]
    lines.insert(n + 1 if "Total" in slip else n - rng.integers(-1, 20), slip.format(delimiter))
    text = rng.choice(["", "Title\n\n"]) + "\n".join(lines) + rng.choice(["", "\n", "\n\n"])
    (tmp_path / "a.csv").write_bytes(text.encode())
    monkeypatch.setattr(large, "_CHUNK_BYTES", 4096)
    columns, tables = [None, ["x", "k", "g"], ["k", "g"]][seed % 3], []

    def outcome(reader):
        monkeypatch.setattr(read, "read_large", reader)
        try:
            return read_file(tmp_path / "a.csv", columns=columns, categorical=["id"]).frame
        except jm.DataError as error:
            return str(error)

    quick = outcome(lambda *given: tables.append(read_large(*given)) or tables[0])
    general = outcome(lambda *_: None)
    if isinstance(general, str):
        assert quick == general
    else:
        pd.testing.assert_frame_equal(quick, general, rtol=0, atol=1e-15)
    assert tables[0] is not None or slip
