"""Dates and durations, in files and in arrays."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from model_helpers import NOBODY, refusal

import structpop
from structpop.model.model import parse_model

DATES = pd.to_datetime(["2021-01-01", "2021-02-01", "2021-03-01"]).as_unit("ns")


def days(x=None, **keys):
    """The table's x as the model stores it."""
    table = {"x": x, "y": [1, 2, 3], "origin": "2020-12-31", **keys}
    model = structpop.Model(time_unit="day", tables={"f": table}, populations=NOBODY)
    return parse_model(model.to_toml(), "stored")._content["tables"]["f"]["x"]


def from_file(path, pattern, **keys):
    path.write_text("date,v\n" + "".join(f'"{date:{pattern}}",1\n' for date in DATES))
    return days("date", y="v", file=path, **keys)


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y-%m-%dT00:00:00Z", "%Y/%m/%d", "%d-%b-%Y", "%B %d, %Y", "%Y-%m", "%Y%m%d"),
        *("%b %Y", "%a, %d %b %Y 00:00:00 GMT", "%Y/%m/%d 12:00 AM", "%Y%m%d0000", "%YM%m"),
    ],
)
def test_clear_dates_need_only_an_origin(tmp_path, pattern):
    assert from_file(tmp_path / "t.csv", pattern) == [1, 32, 60]
    assert "origin = " in refusal(from_file, tmp_path / "t.csv", pattern, origin=None)


@pytest.mark.parametrize("pattern", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y-%j", "%d-%b-%y"])
def test_other_dates_need_a_format(tmp_path, pattern):
    assert "format = " in refusal(from_file, tmp_path / "t.csv", pattern)
    assert from_file(tmp_path / "t.csv", pattern, format=pattern) == [1, 32, 60]
    assert "does not fit format" in refusal(from_file, tmp_path / "t.csv", pattern, format="%Y %H")


def test_a_day_above_twelve_settles_the_order():
    assert days(["01/01/2021", "01/02/2021", "13/02/2021"]) == [1, 32, 44]
    assert days(["01/01/2021", "01/02/2021", "02/13/2021"]) == [1, 2, 44]


def test_time_zones_count():
    assert days(["2021-01-01T00:00Z", "2021-01-02T00:00+06:00", "2021-01-03"]) == [1, 1.75, 3]


@pytest.mark.parametrize(
    "holder", [np.asarray, list, pd.Series, pd.Index, xr.DataArray, lambda x: list(np.asarray(x))]
)
def test_arrays_of_dates_and_durations(holder):
    assert days(holder(DATES), origin=np.datetime64("2020-12-31", "ns")) == [1, 32, 60]
    assert "origin = " in refusal(days, holder(DATES), origin=None)
    assert days(holder(DATES - DATES[0]), origin=None) == [0, 31, 59]


def test_the_dates_may_be_an_index_or_a_coordinate():
    frame = pd.DataFrame({"v": [1, 2, 3]}, index=DATES.rename("time"))
    for data in (frame, frame.to_xarray()):
        assert days("time", y="v", data=data) == [1, 32, 60]


def test_a_duration_is_no_number_without_a_unit():
    ages = np.array([0, 1], dtype="m8[D]").astype("m8[ns]")
    assert "is a duration" in refusal(structpop.demography, {"age": ages, "qx": [0.5, 1]})
    tables = {"f": {"x": ages, "y": [1, 2]}}
    assert "'time_unit'" in refusal(structpop.Model, tables=tables, populations=NOBODY)


def test_nanoseconds_pass_for_numbers_nowhere_else():
    def build(mortality):
        return structpop.Model(parameters={"a": 1}, populations={"p": {"mortality": mortality}})

    day = np.timedelta64(1, "D").astype("m8[ns]")
    assert "'origin'" in refusal(build, lambda t: np.interp(t, DATES.values, [1, 2, 3]))
    assert "where one number is needed" in refusal(build, lambda: day)
    assert "a cannot be" in refusal(build(1).set, a=day)
    assert "until" in refusal(structpop.run, build(1), until=day)
