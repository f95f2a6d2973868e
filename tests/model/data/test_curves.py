import datetime
import pickle

import numpy as np
import pytest
from model_helpers import NOBODY, by_age, function_of_age, population, refusal
from scipy.interpolate import PchipInterpolator

import structpop
from structpop.model.model import parse_model

X, Y = np.array([1.0, 2.0, 4.5, 5.0, 8.0]), np.array([3.0, 0.0, 0.0, 7.0, 2.0])
AGES = np.concatenate([X, np.linspace(-9.03, 21.1, 200)])
MODEL = """
[tables.f]
file = "data/rates.csv"
x = "age"
y = "rate"
outside = "hold"
[populations.p]
mortality = "f(age)"
"""


def values(ages, **table):
    return function_of_age("f(age)", ages, tables={"f": {"x": X, "y": Y, **table}})


def test_linear_holds_its_ends():
    assert values(AGES, outside="hold") == pytest.approx(np.interp(AGES, X, Y), abs=1e-14)


def test_a_step_holds_from_its_row_on():
    assert list(values([0, 1, 1.9, 2, 5, 7.9, 8, 9], outside="hold", interpolation="step")) == [
        3,
        3,
        3,
        0,
        7,
        7,
        2,
        2,
    ]


def test_cubic_is_shape_preserving():
    found = values(AGES, outside="hold", interpolation="cubic")
    assert found == pytest.approx(PchipInterpolator(X, Y)(np.clip(AGES, 1, 8)), abs=1e-13)


@pytest.mark.parametrize("interpolation", ["linear", "step", "cubic"])
def test_repeat_equals_the_table_written_out(interpolation):
    x = np.concatenate([X + 9 * turn for turn in range(-3, 4)])
    written_out = values(AGES, x=x, y=np.tile(Y, 7), interpolation=interpolation)
    assert values(AGES, outside="repeat", period=9, interpolation=interpolation) == pytest.approx(
        written_out, abs=1e-12
    )


def test_a_last_row_may_close_the_period():
    assert values([0.5, 3.5, 4.0], x=[0, 1, 2], y=[0, 4, 0], outside="repeat", period=2) == pytest.approx(
        [2, 2, 0]
    )


def test_refuse_is_the_default_and_includes_both_ends():
    assert values([0.99, 1, 8, 8.01]) == pytest.approx([np.nan, 3, 2, np.nan], nan_ok=True)


def test_months_stand_at_their_middles(tmp_path):
    months = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"
    rows = [f"{year}," + ",".join(str(12 * (year - 2001) + m) for m in range(12)) for year in (2001, 2002)]
    (tmp_path / "sst.csv").write_text("\n".join([f"Year,{months}", *rows]).replace(",23", ",-999.999"))
    table = {"file": tmp_path / "sst.csv", "x": "Year", "y": "months"}
    assert "sst.csv, row 3, column 'Dec': the value is missing (-999.999)" in refusal(values, [0], **table)
    found = values([2001, 2001 + 2.5 / 12, 2002, 2002.9, 2002.95], missing="skip", **table)
    assert found == pytest.approx([0, 2, 11.5, 22, np.nan], nan_ok=True)


def test_dates_count_from_the_origin():
    table = {"data": {"date": ["2020-02-28", "2020-03-01T12:00"], "v": [0, 5]}, "x": "date", "y": "v"}
    assert "is a date" in refusal(values, [0], **table)
    tables = {"f": {**table, "origin": datetime.date(2020, 2, 27)}}
    assert function_of_age("f(age)", [1, 2, 3.5], tables=tables, time_unit="day") == pytest.approx([0, 2, 5])


def test_the_model_keeps_its_table_when_the_file_is_gone(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "rates.csv").write_text("Age;Rate\n0;0,5\n2;1,5\n")
    (tmp_path / "m.toml").write_text(MODEL)
    model = structpop.load(tmp_path / "m.toml")
    (tmp_path / "data" / "rates.csv").unlink()
    copy = pickle.loads(pickle.dumps(model))
    assert list(by_age(copy, population(copy).mortality, [1, 3])) == [1, 1.5]
    assert copy.to_toml() == model.to_toml()


def test_a_stored_model_reads_no_file():
    assert "cannot read other files" in refusal(parse_model, MODEL, "run.nc")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"x": [0, 1, 1]}, "row 3, column 'x': 1 is not above"),
        ({"y": [1, np.nan, 2]}, "row 2, column 'y': the value is missing"),
        ({"y": [1, 2]}, "equally long"),
        ({"x": [0], "y": [1]}, "at least two points"),
        ({"x": "day"}, "Add the 'file'"),
        ({"outside": "repeat"}, "'period' is missing"),
        ({"outside": "repeat", "period": 1}, "more than its period"),
        ({"outside": "repeat", "period": 2}, "one period apart but differ"),
        ({"period": 5}, "only a repeating table"),
        ({"interpolation": "linaer"}, "Did you mean 'linear'?"),
    ],
)
def test_faults(table, message):
    tables = {"f": {"x": [0, 1, 2], "y": [1, 2, 3], **table}}
    found = refusal(structpop.Model, tables=tables, populations=NOBODY)
    assert found.startswith("model, tables.f") and message in found


def test_a_scale_counts_unless_the_units_keep_it():
    table = {"data": {"x": [0, 1], "cover (%)": [20, 60], "n (per 100 m2)": [20, 60]}, "x": "x"}
    assert values([0.5], y="cover", **table) == pytest.approx([0.4])
    assert values([0.5], y="cover", units="%", **table) == values([0.5], y="n", **table) == [40]


def test_a_model_file_may_stand_in_a_markdown_fence(tmp_path):
    (path := tmp_path / "m.toml").write_text(
        "```toml\ntitle = 'Fenced'\n[populations.p]\nmortality = 1\n```\n"
    )
    assert structpop.load(path).title == "Fenced"
    path.write_text(f"Here is the model:\n{path.read_text()}")
    assert "Markdown fence" in refusal(structpop.load, path)
