"""Runs in which newborns differ, or individuals move to another state, against closed forms."""

import re

import numpy as np
import pytest
from run_helpers import fish, last
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from scipy.stats import norm

import structpop
from structpop.simulate.simulation import Simulation

NORMAL = "exp(-z^2 / 2) / sqrt(2 * pi)"
MOMENTS = {"first": "x", "second": "x^2"}


def panels(simulation):
    return sum(own.panels.shape[1] + own.points.shape[1] for own in simulation.state().members)


def dividing(**keys):
    """Linear growth, and division at rate 1 into parts whose share has the mean square 2/7."""
    births = [{"over": {"s": [0, 1]}, "fecundity": "60 * s^2 * (1 - s)^2", "state": {"x": "s * x"}}]
    initial = {"cohorts": [{"number": 1, "x": 1}]}
    return fish(**{"mortality": 2, "births": births, "integrals": MOMENTS, "initial": initial} | keys)


@pytest.mark.parametrize("rtol", [1e-5, 1e-7])
def test_unequal_division_has_its_exact_moments_at_the_tolerance_asked(rtol):
    simulation, times = Simulation(dividing(), rtol=rtol), [0.3, 1.7, 4]
    found = simulation.sample(times).values
    matrix = np.array([[0, 0, 0], [1, -1, 0], [0, 2, -2 + 4 / 7]])
    expected = np.array([expm(matrix * t) @ np.ones(3) for t in times]).T
    assert simulation.method == "characteristics"
    assert np.array([found[name] for name in ("fish", *MOMENTS)]) == pytest.approx(expected, rel=3 * rtol)


def test_the_number_of_panels_stays_bounded_however_often_cells_divide():
    simulation = Simulation(dividing(), rtol=1e-4)
    simulation.advance(20)
    early = panels(simulation)
    simulation.advance(50)
    assert panels(simulation) < 1.3 * early


def test_mass_is_kept_to_rounding_across_divisions():
    model = fish(
        growth={"x": 0},
        mortality="x^2",
        births=[{"fecundity": "2 * x^2", "state": {"x": "x / 2"}}],
        integrals=MOMENTS,
        initial={"density": "6 * (x - 1) * (2 - x)", "over": {"x": [1, 2]}},
    )
    run = structpop.run(model, until=4, save_every=0.37, rtol=1e-4, bins=0)
    assert last(run, "fish") > 4
    assert run["first"].values == pytest.approx(1.5, rel=1e-11)


def two_laws(**keys):
    """Class a grows towards 1 and class b shrinks."""
    integrals = {"in_a": "a", "x_a": "a * x", "x_b": "b * x"}
    growth = {"x": "1 - x if a else -x / 2"}
    initial = {"cohorts": [{"number": 1, "x": 0.2, "class": "a"}]}
    return fish(
        **{"classes": ["a", "b"], "growth": growth, "integrals": integrals, "initial": initial} | keys
    )


MOVES = [
    {"from": "a", "to": "b", "rate": 0.4},
    {"from": "b", "to": "a", "rate": 0.3, "state": {"x": "0.8 * x"}},
]
# Of the numbers in a and b, and of their summed states.
GROWTH = np.array([[0, 0, 0, 0], [0, 0, 0, 0], [1, 0, -1, 0], [0, 0, 0, -0.5]])
FLOWS = np.array([[-0.4, 0.3, 0, 0], [0.4, -0.3, 0, 0], [0, 0, -0.4, 0.24], [0, 0, 0.4, -0.3]])


def by_class(run):
    return np.array([run["in_a"], run["fish"] - run["in_a"], run["x_a"], run["x_b"]]).T


def test_moves_between_growth_laws_keep_the_number_to_rounding_and_the_ages():
    run = structpop.run(
        two_laws(transitions=MOVES), until=12, save_every=0.7, bins={"age": [0, 11.9, 12.1, 20]}
    )
    assert run["fish"].values == pytest.approx(1, abs=1e-13)
    expected = [expm((GROWTH + FLOWS) * t) @ [1, 0, 0.2, 0] for t in run["t"].values]
    assert by_class(run) == pytest.approx(np.array(expected), abs=3e-6)
    assert not run["fish_births"].any()
    assert run["fish_by_age"][-1].values.reshape(-1, 3)[:, 1].sum() * 0.2 == pytest.approx(1, abs=0.02)


def test_a_birth_rate_leaves_behind_those_who_have_moved():
    births = [{"class": "a", "influx": 1, "state": {"x": 0.2}}]
    model = two_laws(transitions=MOVES, mortality=1, births=births, initial={"birth_rate": 1})
    expected = np.linalg.solve(np.eye(4) - GROWTH - FLOWS, [1, 0, 0.2, 0])
    assert by_class(structpop.run(model, until=2, save_every=1, bins=0)) == pytest.approx(
        np.tile(expected, (3, 1)), rel=1e-6
    )


def test_an_event_moves_some_to_another_growth_law():
    moves = [{"from": "a", "to": "b", "share": 0.3}, {"from": "b", "to": "a", "share": 0.4}]
    events = [{"at": 1, "every": 1, "populations": {"fish": {"transitions": moves}}}]
    run = structpop.run(two_laws(top={"events": events}), until=5, bins=0)
    year = np.kron(np.eye(2), [[0.7, 0.4], [0.3, 0.6]]) @ expm(GROWTH)
    assert by_class(run)[-1] == pytest.approx(np.linalg.matrix_power(year, 5) @ [1, 0, 0.2, 0], rel=1e-6)


def test_clones_compete_as_they_are():
    traits = np.array([0.1, 0.3, 0.6])
    model = fish(
        growth={"x": 0},
        mortality="1 + 5 * (x - 0.37)^2",
        births=[{"fecundity": 1, "state": {"x": "x"}}],
        integrals=MOMENTS,
        initial={"cohorts": [{"number": 1, "x": x} for x in traits]},
    )
    run, numbers = structpop.run(model, until=80, bins=0), np.exp(-400 * (traits - 0.37) ** 2)
    assert last(run, "second") == pytest.approx(numbers @ traits**2, rel=1e-5)


def test_a_mutating_trait_climbs_as_on_a_fine_lattice():
    model = fish(
        growth={"x": 0},
        mortality="0.5 + (x - 1)^2 / 2",
        births=[{"over": {"z": [-7, 7]}, "fecundity": NORMAL, "state": {"x": "x + z / 10"}}],
        integrals=MOMENTS,
        initial={"cohorts": [{"number": 1, "x": 0}]},
    )
    # The trapezoid rule is exact to rounding for a normal density with three points to a deviation.
    x, kernel = np.arange(-60, 100) / 30, norm.pdf(np.arange(-21, 22) / 3) / 3
    numbers = solve_ivp(
        lambda t, n: np.convolve(n, kernel, "same") - (0.5 + (x - 1) ** 2 / 2) * n,
        (0, 8),
        1.0 * (x == 0),
        rtol=1e-9,
        atol=1e-15,
    ).y[:, -1]
    assert last(structpop.run(model, until=8, rtol=1e-5, bins=0), "first") == pytest.approx(
        x @ numbers, rel=3e-5
    )


def test_an_events_offspring_are_spread_exactly_across_a_threshold():
    births = [{"over": {"z": [-7, 7]}, "fecundity": NORMAL, "state": {"x": "x + 0.2 * z"}}]
    events = [{"at": 1, "every": 1, "populations": {"fish": {"survival": 0, "births": births}}}]
    initial = {"cohorts": [{"number": 1, "x": 0}]}
    model = fish({"events": events}, growth={"x": 0.1}, integrals={"large": "x > 0.7"}, initial=initial)
    run = structpop.run(model, until=4.5, bins=0)
    assert last(run, "fish_born") == pytest.approx(4, rel=1e-10)
    assert last(run, "large") == pytest.approx(norm.sf(0.7, 0.45, 0.4), rel=1e-6)


def test_a_density_over_two_variables_is_cut_at_thresholds_in_both():
    initial = {"density": "x * y", "over": {"x": [0, 1], "y": [1, 2]}}
    model = fish(growth={"x": "y", "y": 0}, integrals={"counted": "x > 0.8 and y > 1.23"}, initial=initial)
    run = structpop.run(model, until=0.25, bins=0)
    expected = quad(lambda y: y * (1 - (0.8 - y / 4) ** 2) / 2, 1.23, 2)[0]
    assert run.attrs["method"] == "characteristics"
    assert last(run, "counted") == pytest.approx(expected, rel=1e-9)


def test_a_trait_given_at_birth_is_drawn_as_its_density():
    births = [{"over": {"z": [-4, 4]}, "influx": NORMAL, "state": {"x": "10 + z"}}]
    density = structpop.run(fish(growth={"x": 0}, mortality=1, births=births), until=20)["fish_by_x"][
        -1
    ].squeeze()
    x = density[density.dims[-1]].values
    assert x.min() < 7 < 13 < x.max()
    assert density.min() >= 0
    assert density.values[1:-1] == pytest.approx(norm.pdf(x[1:-1], 10), abs=0.015)


def test_a_resumed_run_goes_on_with_its_nodes(tmp_path):
    structpop.run(dividing(), until=1, bins=0, output=tmp_path / "first.nc")
    resumed = structpop.run(resume=tmp_path / "first.nc", until=2)
    assert last(resumed, "second") == pytest.approx(
        last(structpop.run(dividing(), until=2, bins=0), "second"), rel=3e-6
    )


def test_a_felt_sum_acts_on_cells_that_divide():
    # The kernel is a product, so the same model can be written with an integral.
    felt = dividing(mortality="1.5 + crowding", feels={"crowding": {"sum": "x * other.x / 2"}})
    plain = dividing(mortality="1.5 + x * first / 2")
    found, expected = (structpop.run(model, until=2, rtol=1e-5, bins=0) for model in (felt, plain))
    assert found.attrs["method"] == "characteristics"
    assert last(found, "second") == pytest.approx(last(expected, "second"), rel=1e-4)


def test_the_ebt_takes_over_from_the_nodes_where_it_serves_the_model():
    top = {"environment": {"food": {"change": "1 if food < 1 else -1", "initial": 0}}}
    halves = dividing(top=top, births=[{"fecundity": 2, "state": {"x": "x / 2"}}])
    run = structpop.run(halves, until=1.5, rtol=1e-4, bins=0)
    assert "went on with the EBT" in run.attrs["reason"]
    assert last(run, "first") == pytest.approx(1, rel=1e-2)
    with pytest.raises(structpop.NumericalError, match="cannot go on"):
        Simulation(dividing(top=top), rtol=1e-3).advance(1.5)


def test_a_note_bounds_the_ripple_while_the_first_newborns_pass_a_threshold():
    """Those who grow at the speed z, from 1 to 2, pass the size 1 at the age 1 / z."""
    births = [{"over": {"z": [1, 2]}, "influx": 1, "state": {"x": 0, "g": "z"}}]
    own = {"growth": {"x": "g", "g": 0}, "mortality": 1, "births": births, "integrals": {"big": "x >= 1"}}
    model, z = structpop.Model(populations={"n": own}), 1 + (np.arange(4000) + 0.5) / 4000
    run = structpop.run(model, until=1.5, save_every=0.01, bins=0)
    exact = np.maximum(np.exp(-1 / z) - np.exp(-run["t"].values[:, None]), 0).mean(axis=1)
    error = np.abs(run["big"].values - exact).max() / np.exp(-1 / z).mean()
    assert error < float(re.search(r"may err by up to (\S+),", run.attrs["reason"])[1]) < 5 * error
    assert "may err" not in structpop.run(model, until=0.3, bins=0).attrs["reason"]
