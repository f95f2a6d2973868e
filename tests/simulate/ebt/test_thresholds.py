import numpy as np
import pytest
from ebt_models import cohorts, fish, start, values
from scipy.optimize import brentq

from structpop import InputError, NumericalError

ONE_FISH = {"cohorts": [{"number": 1, "x": 0}]}
STOCKED = [{"state": {"x": 0}, "influx": 1}]


def test_a_point_mass_crosses_up_and_back_at_the_exact_times():
    model = fish(
        {"environment": {"time_above": {"change": "large", "initial": 0}}},
        growth={"x": "cos(t)"},
        integrals={"large": "x > 0.5", "ever": "once(x > 0.5)"},
        initial=ONE_FISH,
    )
    found = values(model, [0.5, 0.55, 4], 0.3)
    assert found["time_above"][-1] == pytest.approx(2 * np.pi / 3, rel=1e-6)
    assert [found["large"].tolist(), found["ever"].tolist()] == [[0, 1, 0], [0, 1, 1]]


def test_growth_stops_on_a_threshold():
    model = fish(
        growth={"x": "2 - x if x < 1 else 0"},
        mortality=0.5,
        births=STOCKED,
        integrals={"adults": "x >= 1"},
    )
    simulation = start(model, 0.05)
    adults = simulation.sample([5]).values["adults"]
    assert adults == pytest.approx(2 * (2**-0.5 - np.exp(-2.5)), rel=2e-4)
    assert simulation.state().members[0].points[1].max() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("threshold", ["1 + 0.2 * t", "level", "1 + 0.2 * fish"])
def test_individuals_slide_along_a_moving_threshold(threshold):
    # Two fifths of the time below keep up with it: 0.4 * 2 - 0.6 * 1 = 0.2.
    model = fish(
        {"environment": {"level": {"change": 0.2, "initial": 1}}},
        growth={"x": f"2 if x < {threshold} else -1"},
        births=STOCKED,
        integrals={"below": f"x < {threshold}", "length": "x"},
    )
    found = values(model, [5], 0.05, 1e-6)
    assert found["below"] == pytest.approx(1 + 0.4 * 4, rel=1e-3)
    assert found["length"] == pytest.approx(1 + 2 * 4, rel=1e-4)


def test_a_step_in_forcing_acts_at_its_exact_time():
    model = fish(
        mortality="2 if 0.337 <= t < 0.338 or t > 1.234 else 0", initial={"cohorts": [{"number": 1}]}
    )
    assert values(model, [2], 0.5, 1e-10)["fish"] == pytest.approx(np.exp(-2 * 0.767), rel=1e-9)


def test_a_switch_on_the_environment_is_located():
    model = fish(
        {"environment": {"food": {"change": "-food", "initial": 1}}},
        mortality="food < 0.5",
        initial={"cohorts": [{"number": 1}]},
    )
    assert values(model, [2], 0.5)["fish"] == pytest.approx(2 * np.exp(-2), rel=1e-4)


def test_a_switch_that_chatters_holds_its_variable():
    model = fish({"environment": {"food": {"change": "1 if food < 1 else -2", "initial": 0}}})
    assert values(model, [3], 0.05, 1e-6)["food"] == pytest.approx(1, abs=0.01)


def test_newborns_that_cannot_grow_yet_are_not_lost():
    model = fish(growth={"x": "t >= 2"}, births=STOCKED, integrals={"large": "x > 0.5", "length": "x"})
    found = values(model, [2, 3], 0.1)
    assert found["fish"] == pytest.approx([2, 3], rel=1e-12)
    assert found["large"] == pytest.approx([0, 2.5], abs=1e-9)
    assert found["length"] == pytest.approx([0, 2.5], abs=1e-9)


@pytest.mark.parametrize("duration", [0, 0.013])
def test_a_stage_shorter_than_the_step(duration):
    model = fish(
        mortality=f"1 if age > {duration} else 10",
        births=[{"influx": 1}],
        integrals={"old": f"age > {duration}"},
    )
    expected = np.exp(-10 * duration) * (1 - np.exp(duration - 3))
    assert values(model, [3], 0.025, 1e-4)["old"] == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("strength", [0.1, 10])
def test_an_integral_that_moves_its_own_threshold(strength):
    model = fish(mortality=1, births=[{"influx": 1}], integrals={"old": f"age > 0.5 + {strength} * old"})
    expected = brentq(lambda old: old + np.exp(-4) - np.exp(-0.5 - strength * old), 0, 1)
    assert values(model, [4], 0.02, 1e-6)["old"] == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("power", [0.5, 1, 3])
def test_a_hazard_that_diverges_at_a_state(power):
    model = fish(growth={"x": -1}, mortality=f"{power} / x", births=[{"state": {"x": 1}, "influx": 1}])
    simulation = start(model, 0.01, 1e-6)
    assert simulation.sample([2.5]).values["fish"] == pytest.approx(1 / (1 + power), rel=1e-3)
    assert cohorts(simulation) < 110


def test_growth_with_no_derivative_at_birth():
    model = fish(growth={"x": "1 + sqrt(x)"}, mortality=1, births=STOCKED)
    assert values(model, [2], 0.1)["fish"] == pytest.approx(1 - np.exp(-2), rel=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mortality": "1 - age"}, r"mortality: the hazard is negative"),
        ({"growth": {"x": "sqrt(1 - t)"}}, r"growth.x: the formula is not a number"),
        ({"births": [{"state": {"x": 0}, "fecundity": "1 - x"}]}, r"fecundity is negative"),
        ({"births": [{"state": {"x": 0}, "influx": "1 - t"}]}, r"influx: the birth rate is negative"),
        ({"integrals": {"odd": "(x - x) / (x - x) if t > 1 else 0"}}, r"integrals.odd: .* not a number"),
    ],
)
def test_a_faulty_rate_is_named_and_the_last_good_state_kept(change, message):
    simulation = start(fish(**{"growth": {"x": 1}, "initial": ONE_FISH, **change}), 0.1)
    with pytest.raises(InputError, match=message):
        simulation.advance(3)
    assert 0.8 < simulation.t < 1.1
    assert np.isfinite(simulation.last_good_state().inputs).all()


@pytest.mark.parametrize("fecundity", ["fish", 20])
def test_blow_up_is_a_numerical_error(fecundity):
    model = fish(births=[{"fecundity": fecundity}], initial={"cohorts": [{"number": 1}]})
    with pytest.raises(NumericalError, match="grows without bound"):
        start(model, 0.1, 1e-6).advance(100)


def test_an_integral_with_no_solution_is_refused():
    model = fish(births=[{"influx": 1}], integrals={"runaway": "exp(runaway)"})
    with pytest.raises(NumericalError, match="depend on themselves"):
        start(model, 0.1, 1e-6).advance(1)


def test_too_many_cohorts_are_refused_at_once():
    with pytest.raises(NumericalError, match="more than 500,000 cohorts"):
        start(fish(initial={"density": 1, "over": {"age": [0, 1]}}), 1e-7)
