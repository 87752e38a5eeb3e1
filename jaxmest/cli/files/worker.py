"""Read SAS, SPSS, R and .xls files in a process of their own.

A damaged file can make their libraries crash, loop or take all memory. This file runs as a script
and imports nothing from jaxmest, so that the process starts without JAX.
"""

import contextlib
import io
import math
import pickle
import re
import sys
import time
import warnings
from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

# A name, the values, and how to read them: "plain", "labelled" with each code's label, "factor"
# with its levels, "dates" with the seconds in a unit, or "nested".
Column = tuple[str, Any, str, Any]
LIBRARIES = {
    **dict.fromkeys(["sas7bdat", "xport", "sav", "por"], "pyreadstat"),
    "rds": "rdata",
    "xls": "xlrd",
}


class Refusal(Exception):
    """The file is sound, but holds no table. The message follows the file's name."""


def seconds_allowed(size: int) -> int:
    """Processor time for a file of `size` bytes: many times what a sound one takes."""
    return 5 + size // 50_000


def read_statistical(path: Path, kind: str, encoding: str | None, keys: list[str]) -> list[Column]:
    """`keys` are those of the names in use. Where all are found, no other column is read."""
    read = getattr(import_module("pyreadstat"), f"read_{kind}")
    options: dict[str, Any] = {"output_format": "dict"}
    if encoding is not None:
        options["encoding"] = encoding
    names = read(str(path), metadataonly=True, **options)[1].column_names
    found = {name: re.sub(r"[\s_]", "", str(name)).casefold() for name in names}
    if keys and set(keys) <= set(found.values()):
        options["usecols"] = [name for name, key in found.items() if key in keys]
    columns, about = read(str(path), **options)
    labels = about.variable_value_labels
    return [
        (name, values, "labelled" if labels.get(name) else "plain", labels.get(name))
        for name, values in columns.items()
    ]


class _RVector:
    def __init__(self, values: Any, kind: str, detail: Any = None) -> None:
        self.values, self.kind, self.detail = values, kind, detail


class _RFrame(dict[str, Any]):
    pass


def read_r(content: bytes, encoding: str | None) -> list[Column]:
    import numpy as np

    rdata = import_module("rdata")

    def frame(columns: Any, attributes: Mapping[str, Any]) -> _RFrame:
        if len(columns) != len(attributes.get("names", ())):
            raise Refusal("has columns that share a name. Rename them.")
        return _RFrame(columns)

    def labelled(values: Any, attributes: Mapping[str, Any]) -> _RVector:
        codes = attributes.get("labels")
        labels = {}
        if codes is not None:
            names = next(iter(codes.coords.values())).values.tolist()
            labels = dict(zip(codes.values.tolist(), names, strict=True))
        absent = np.isin(values, attributes.get("na_values", []))
        if "na_range" in attributes:
            absent |= (values >= attributes["na_range"][0]) & (values <= attributes["na_range"][1])
        return _RVector(np.ma.masked_where(np.ma.filled(absent, True), values), "labelled", labels)

    def long_integers(values: Any, _: Mapping[str, Any]) -> _RVector:
        return _RVector(np.ma.masked_equal(np.asarray(values).view(np.int64), -(2**63)), "plain")

    classes: dict[str, Callable[[Any, Mapping[str, Any]], object]] = {
        "data.frame": frame,
        "factor": lambda codes, about: _RVector(codes, "factor", about["levels"].tolist()),
        "Date": lambda days, _: _RVector(days, "dates", 86_400),
        "POSIXct": lambda seconds, _: _RVector(seconds, "dates", 1),
        "haven_labelled": labelled,
        "integer64": long_integers,
    }
    found = rdata.conversion.convert(
        rdata.parser.parse_data(content), classes, default_encoding=encoding or "utf-8"
    )
    objects = (
        [found] if isinstance(found, _RFrame) or not isinstance(found, dict) else found.values()
    )
    frames = [each for each in objects if isinstance(each, _RFrame)]
    if len(frames) != 1:
        held = "several data frames" if frames else "no data frame"
        raise Refusal(f"holds {held}. Save the one with the data by saveRDS(data, file).")
    columns: list[Column] = []
    for name, column in frames[0].items():
        vector = column if isinstance(column, _RVector) else _RVector(column, "plain")
        values = vector.values.values if hasattr(vector.values, "coords") else vector.values
        if isinstance(values, np.ndarray) and values.size == len(values):
            columns.append((str(name), values.ravel(), vector.kind, vector.detail))
        else:
            columns.append((str(name), None, "nested", None))
    return columns


def read_xls(content: bytes) -> dict[str, dict[int, dict[int, Any]]]:
    """For each sheet, its filled cells by row and column, counted from 1."""
    xlrd = import_module("xlrd")
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)

    def date(days: float) -> object:
        try:
            return xlrd.xldate_as_datetime(days, book.datemode)
        except (OverflowError, ValueError):
            return "#VALUE!"

    convert = {
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
        xlrd.XL_CELL_DATE: date,
    }
    return {
        sheet.name: {
            number: {
                place: convert[cell.ctype](cell.value) if cell.ctype in convert else cell.value
                for place, cell in enumerate(row, start=1)
                if cell.value != ""
            }
            for number, row in enumerate(sheet.get_rows(), start=1)
        }
        for sheet in book.sheets()
    }


def _limit_resources(size: int) -> None:
    if sys.platform == "win32":
        return
    import resource

    seconds = math.ceil(time.process_time()) + seconds_allowed(size)
    for limit, most in [
        (resource.RLIMIT_CORE, 0),
        (resource.RLIMIT_CPU, seconds),
        (resource.RLIMIT_DATA, 2**31 + 1000 * size),
    ]:
        # A system may refuse a limit, or have a lower one already.
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(limit, (most, most))


def work(folder: Path, kind: str, encoding: str | None, keys: list[str]) -> None:
    """Read the folder's file "data", and leave the outcome and its value in "result"."""
    warnings.simplefilter("ignore")
    path = folder / "data"
    import_module(LIBRARIES[kind])
    _limit_resources(path.stat().st_size)
    result: tuple[str, object]
    try:
        if kind == "xls":
            result = "read", read_xls(path.read_bytes())
        elif kind == "rds":
            result = "read", read_r(path.read_bytes(), encoding)
        else:
            result = "read", read_statistical(path, kind, encoding, keys)
    except Refusal as refusal:
        result = "refused", str(refusal)
    except Exception as error:
        result = "failed", str(error) or "its contents make no sense"
    (folder / "result").write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    sys.path[:], arguments = pickle.load(sys.stdin.buffer)
    work(*arguments)
