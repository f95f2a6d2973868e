"""A comparison at an event holds as written, for those who stand exactly on its threshold too."""

import math

import pytest
from run_helpers import BOTH_METHODS, fish, last

from structpop import Model, run
from structpop.simulate.simulation import Simulation

ONE_FISH = {"cohorts": [{"number": 1, "x": 0}]}
SAME_AGE = {"density": "1", "over": {"x": [0, 1]}}
HOLDING = ["age >= 0.3", "age <= 0.3", "age == 0.3", "mod(age, 0.1) < 0.05", "t == 0.3", "once(age >= 0.3)"]
FAILING = ["age > 0.3", "age < 0.3", "age != 0.3", "t > 0.3", "t < 0.3"]


@BOTH_METHODS
@pytest.mark.parametrize("initial", [ONE_FISH, SAME_AGE], ids=["points", "panels"])
def test_comparisons_hold_as_written_in_effects_and_integrals(settings, tolerance, initial):
    conditions = [*HOLDING, *FAILING]
    weights = " + ".join(f"2^{k} * ({condition})" for k, condition in enumerate(conditions))
    cull = {"survival": f"1 / (1 + {weights})"}
    top = {
        "environment": {"seen": {"change": 0, "initial": 0}},
        # The third of these times is 0.30000000000000004.
        "events": [
            {"at": 0.1, "every": 0.1, "last": 0.2, "environment": {"seen": 0}},
            {"at": "0.1 + 2 * 0.1", "environment": {"seen": "counted"}, "populations": {"fish": cull}},
        ],
    }
    result = run(fish(top, integrals={"counted": weights}, initial=initial), until=0.37, **settings)
    expected = 2 ** len(HOLDING) - 1
    assert (last(result, "seen"), 1 / last(result, "fish") - 1) == pytest.approx((expected, expected))


@BOTH_METHODS
def test_those_who_reach_a_size_or_max_age_at_an_event_take_part_in_it(settings, tolerance):
    """Late in a run, when ages carry the rounding of the time."""
    spawn = {"births": [{"fecundity": "(x >= 0.6) * (age >= 0.3)", "state": {"x": 0}}]}
    events = [
        {"at": 5000, "populations": {"fish": {"births": [{"influx": 1, "state": {"x": 0}}]}}},
        {"at": 5000.1, "every": 0.1, "populations": {"fish": spawn}},
    ]
    model = fish({"events": events}, growth={"x": 2}, max_age=0.3)
    samples = Simulation(model, **{**settings, "step": 10}).sample([5000 + 0.1 * k for k in range(1, 40)])
    assert samples.values["fish"] == pytest.approx(1)


@BOTH_METHODS
def test_a_formula_is_read_on_its_threshold_and_not_a_rounding_error_short_of_it(settings, tolerance):
    spawn = {
        "births": [{"fecundity": "sqrt(age - 0.3) + (age - 0.3) if age >= 0.3 else 1", "state": {"x": 0}}]
    }
    model = fish({"events": [{"at": "0.3 - 1e-15", "populations": {"fish": spawn}}]}, initial=ONE_FISH)
    assert last(run(model, until=0.4, **settings), "fish") == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("method", ["characteristics", "ebt"])
def test_a_stock_spawns_on_its_fourth_birthday(method):
    """Against the Leslie model of the same stock, with Ricker recruitment."""
    weight = "10 * (1 - exp(-0.2 * (age + 0.5)))^3"
    cod = {
        "max_age": 20.5,
        "mortality": 0.5,
        "integrals": {"spawners": f"{weight} * (age >= 4)"},
        "initial": {"cohorts": [{"number": 1, "age": 5}]},
    }
    spawn = {"births": [{"influx": "3 * spawners * exp(-0.1 * spawners)"}]}
    model = Model(populations={"cod": cod}, events=[{"at": 1, "every": 1, "populations": {"cod": spawn}}])
    numbers = [float(age == 5) for age in range(21)]
    for _ in range(40):
        numbers = [0, *(n * math.exp(-0.5) for n in numbers[:-1])]
        spawners = sum(numbers[age] * 10 * (1 - math.exp(-0.2 * (age + 0.5))) ** 3 for age in range(4, 21))
        numbers[0] = 3 * spawners * math.exp(-0.1 * spawners)
    result = run(model, until=40, method=method)
    assert (last(result, "cod"), last(result, "spawners")) == pytest.approx(
        (sum(numbers), spawners), rel=1e-6
    )
