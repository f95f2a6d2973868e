"""Tables, life tables and samples, as a run uses them."""

import tomllib

import numpy as np
import pytest
from model_helpers import population, refusal

import structpop
from structpop.model.model import parse_model

METHODS = ["characteristics", "ebt"]
X, Y = [0, 1, 2.5, 4], [0.1, 0.5, 0, 0.3]
FISH = {
    "growth": {"length": 1, "weight": 0},
    "mortality": 0,
    "integrals": {"metres": "length", "mass": "weight"},
}


def dying(mortality, **table):
    keys = {"mortality": mortality, "initial": {"cohorts": [{"number": 1}]}}
    return structpop.Model(tables={"risk": {"x": X, "y": Y, **table}}, populations={"p": keys})


def start(initial, **keys):
    model = structpop.Model(parameters={"n": 50}, populations={"fish": {**FISH, **keys, "initial": initial}})
    return parse_model(model.to_toml(), "stored")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("argument", ["t", "age"])
@pytest.mark.parametrize(
    ("table", "until", "hazard"),
    [
        ({}, 4, 0.9),
        ({"outside": "hold"}, 6, 1.5),
        ({"outside": "repeat", "period": 5}, 16, 3.6),
        ({"outside": "repeat", "period": 5, "interpolation": "step"}, 16, 3.55),
    ],
)
def test_survival_is_that_of_the_tables_integral(method, argument, table, until, hazard):
    run = structpop.run(dying(f"risk({argument})", **table), until=until, method=method, rtol=1e-9)
    assert run["p"][-1] == pytest.approx(np.exp(-hazard), rel=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("formula", ["risk(t)", "risk(age)", "1 if risk(t) > 0.2 else 0"])
def test_leaving_a_table_names_it_and_its_range(method, formula):
    message = refusal(structpop.run, dying(formula), until=5, method=method)
    assert "populations.p.mortality" in message and "tables.risk outside its range, 0 to 4" in message


def test_an_event_cannot_read_beyond_a_table_unnoticed():
    event = {"at": 5, "populations": {"p": {"survival": "1 if risk(t) > 0.2 else 0"}}}
    model = structpop.Model(tomllib.loads(dying(0).to_toml()), events=[event])
    assert "events[1].populations.p.survival" in refusal(structpop.run, model, until=6)


def test_a_table_may_end_on_a_branch_not_taken():
    assert structpop.run(dying("risk(age) if age < 4 else 0"), until=9)["p"][-1] == pytest.approx(
        np.exp(-0.9)
    )


def test_a_population_grows_at_the_rate_of_its_life_table():
    table = {"data": {"age": [0, 1, 2, 3], "lx": [1, 0.5, 0.25, 0], "mx": [0, 2, 4, 0]}}
    model = structpop.Model(populations={"p": {"life_table": table, "initial": {"birth_rate": 1}}})
    total = structpop.run(model, until=20, save_every=1, rtol=1e-8)["p"].values
    assert total[-1] / total[-2] == pytest.approx((1 + 5**0.5) / 2, rel=1e-6)


def test_measured_individuals_keep_their_number_and_their_sums():
    lengths = np.random.default_rng(0).uniform(2, 30, 3000).round(2)
    sample = {
        "columns": {"length": lengths},
        "state": {"weight": lambda length: length**3},
        "age": "length / 10",
    }
    first = structpop.run(start({"individuals": sample}), until=0.1).isel(t=0)
    found = [first[name] for name in ("fish", "metres", "mass")]
    assert found == pytest.approx([3000, lengths.sum(), (lengths**3).sum()], rel=1e-12)


def test_a_file_of_individuals_with_classes_and_gaps(tmp_path):
    (tmp_path / "fish.csv").write_text(
        "id,TL,sex,g\n1,10,Male,2\n2,NA,male,3\n3,10,male,2\n4,20,female,NA\n5,30,?,1\n"
    )
    sample = {
        "file": tmp_path / "fish.csv",
        "columns": {"length": "tl", "class": "sex"},
        "state": {"weight": 1},
    }

    def cohorts(**keys):
        model = start({"individuals": sample | keys}, classes=["female", "male"])
        return [(c.number.value, c.state[0].value, c.member_class) for c in population(model).initial.cohorts]

    assert "fish.csv, row 3, column 'TL': the value is missing (NA)" in refusal(cohorts)
    assert cohorts(missing="skip") == [(2, 10, 1), (1, 20, 0)]
    assert cohorts(missing="skip", where={"sex": "male"}, total=3) == [(3, 10, 1)]


@pytest.mark.parametrize(
    "bins",
    [
        {"edges": np.array([0, 2, 4, 6])},
        {"columns": {"from": [0, 2, 4], "to": [2, 4, 6]}},
        {"columns": {"from": [0, 2, 4]}, "width": 2},
        {"columns": {"middle": [1, 3, 5]}, "width": 2},
    ],
)
def test_a_histogram_is_even_within_each_bin(bins):
    columns = {"number": [3, 0, 7], **bins.get("columns", {})}
    histogram = {**bins, "over": "length", "columns": columns, "state": {"weight": "length^2"}, "total": "n"}
    first = structpop.run(start({"histogram": histogram}), until=0.1).isel(t=0)
    found = [first[name] for name in ("fish", "metres", "mass")]
    assert found == pytest.approx([50, 5 * (3 + 35), 5 * (3 * 4 + 7 * 76) / 3], rel=1e-10)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"columns": {"number": [1, 2], "from": [0, 1]}}, "the bins are not clear"),
        ({"columns": {"number": [1, 2], "from": [0, 0]}, "width": 1}, "overlaps another"),
        ({"columns": {"number": [1, -2]}, "edges": [0, 1, 2]}, "row 2, column 'number': -2 is negative"),
        ({"columns": {"number": [1, 2]}, "edges": [0, 1]}, "one edge more"),
        ({"columns": {"number": [1]}, "edges": [0, 1], "state": {}}, "'weight' has no single value at birth"),
    ],
)
def test_faulty_histograms(keys, message):
    assert message in refusal(start, {"histogram": {"over": "length", "state": {"weight": 0}, **keys}})


@pytest.mark.parametrize("formula", ["risk(t - 10)", "risk(age + 1000)", "risk(1e4 * p)"])
def test_a_run_that_never_enters_a_held_table_says_so(formula):
    with pytest.warns(UserWarning, match=r"tables.risk: the table covers 0 to 4.*'origin'"):
        structpop.run(dying(formula, outside="hold"), until=2)


def test_a_run_that_crosses_a_held_table_between_saved_times_is_quiet(recwarn):
    structpop.run(dying("risk(t - 1) + risk(age - 1)", outside="hold"), until=6, save_every=6)
    content = tomllib.loads(dying("risk(age - 1)", outside="hold").to_toml())
    content["populations"]["p"]["max_age"] = 3
    structpop.run(structpop.Model(content), until=6)
    assert not recwarn


@pytest.mark.parametrize(
    ("state", "units", "expected"), [("fat", "", 0.2), ("fat", "%", 20), ("fat_percent", "", 20)]
)
def test_a_measured_percentage_takes_the_scale_of_its_state(state, units, expected):
    sample = {"data": {"fat (%)": [20]}, "columns": {state: "fat"}}
    keys = {"growth": {state: {"formula": 0, "units": units}}, "integrals": {}}
    assert population(start({"individuals": sample}, **keys)).initial.cohorts[0].state[0].value == expected
