"""Periodic orbits against the reference values and against closed forms."""

import math
from functools import cache

import numpy as np
import pytest
from branch_helpers import RADIUS, oscillator, system
from dynamics_models import environment, rotation
from model_helpers import refusal
from references import DYNAMICS, STEADY, case_id, model_of
from run_helpers import cf_complaints

import structpop
from structpop.analysis.equilibrium.choice import choose
from structpop.analysis.orbit import converge, near_hopf
from structpop.analysis.periodic.cycle import Cycle

CYCLES = DYNAMICS["cycles"]
FINE = [case for case in CYCLES if case["good_to"] <= 1e-9]


def check(cycle, case, period, values):
    assert cycle.period == pytest.approx(case["period"], rel=period)
    for key in ("min", "max", "mean"):
        assert {name: getattr(cycle, key)[name] for name in case[key]} == pytest.approx(case[key], rel=values)


def check_errors(cycle, case):
    """The stated errors cover the true ones."""
    for found, error, pair in zip(cycle.multipliers, cycle.errors, case["multipliers"], strict=False):
        assert abs(found - complex(*pair)) <= error


@cache
def analysis_of(index):
    return structpop.analyse(model_of(CYCLES[index]))


@pytest.mark.parametrize("case", CYCLES, ids=case_id)
def test_reference_cycles_at_default_settings(case):
    result = analysis_of(CYCLES.index(case))
    assert result.attractor == "cycle"
    check(result.cycle, case, 1e-5, 1e-4)
    expected = [complex(*pair) for pair in case["multipliers"]]
    assert result.cycle.multipliers[0] == pytest.approx(expected[0], rel=1e-3)
    assert result.cycle.errors[0] < 2e-3 and len(result.cycle.errors) >= len(expected)
    check_errors(result.cycle, case)
    if case["model"] != "daphnia":  # which is dear
        coarse = converge(result.model, result.cycle._state, result.cycle.period, rtol=1e-5)
        check_errors(Cycle(result.model, coarse), case)
    assert result.cycle.stable
    if case["model"] == "voles":
        assert (result.cycle.trivial, result.equilibrium, result.agrees) == (None, None, None)
        assert result.lyapunov == pytest.approx(math.log(abs(expected[0])), rel=1e-3)
    else:
        assert result.cycle.trivial == pytest.approx(1, abs=1e-3)
        assert (result.equilibrium.stable, result.agrees) == (False, True)


@pytest.mark.parametrize("case", FINE, ids=case_id)
def test_eight_digits_on_request(case):
    guess = None if case["model"] == "daphnia-simple" else analysis_of(CYCLES.index(case)).cycle
    cycle = structpop.periodic_orbit(model_of(case), guess=guess, rtol=1e-8)
    check(cycle, case, 1e-8, 1e-8)
    if case["model"] == "daphnia-simple":  # the others' multipliers are dear at this accuracy
        check_errors(cycle, case)
        assert cycle.errors[0] < 1e-6


def test_the_ebt_finds_the_same_cycle_to_its_own_accuracy():
    case = next(case for case in CYCLES if case["model"] == "daphnia-simple")
    cycle = structpop.analyse(model_of(case), method="ebt").cycle
    check(cycle, case, 1e-3, 1e-2)
    assert cycle.multipliers[0] == pytest.approx(complex(*case["multipliers"][0]), abs=0.02)
    check_errors(cycle, case)


def repelling_circle(c):
    """r' = r (r^2 - c) / 10: a circle of radius sqrt(c) with the multiplier exp(2 c T / 10)."""
    return environment("2 + x", {"c": c}, **rotation("(s - c) / 10", 1, first=0.8))


def test_an_unstable_orbit_from_a_run_and_then_from_its_neighbour():
    cycle = structpop.periodic_orbit(
        repelling_circle(1), guess=structpop.run(repelling_circle(1), until=0), period=6
    )
    assert (cycle.period, cycle.max["x"]) == pytest.approx((2 * math.pi, 1), rel=1e-5)
    assert cycle.max["visitors"] == pytest.approx(2 + math.sqrt(0.5), rel=1e-5)
    assert cycle.multipliers[0] == pytest.approx(math.exp(0.4 * math.pi), rel=1e-3)
    assert abs(cycle.multipliers[0] - math.exp(0.4 * math.pi)) <= cycle.errors[0]
    assert cycle.stable is False
    wider = structpop.periodic_orbit(cycle.model.set(c=1.21), guess=cycle)
    assert wider.max["x"] == pytest.approx(1.1, rel=1e-5)


def test_an_orbit_from_the_equilibrium_inside_it():
    case = CYCLES[2]
    model = model_of(case)
    check(structpop.periodic_orbit(model, guess=structpop.equilibrium(model)), case, 1e-5, 1e-4)


def test_an_unstable_orbit_from_the_stable_equilibrium_inside_it():
    spiral = "((x - 2)^2 + (y - 2)^2 - 0.5) / 10"
    model = environment(x=(f"(x - 2) * {spiral} - (y - 2)", 2.1), y=(f"(y - 2) * {spiral} + (x - 2)", 2))
    cycle = structpop.periodic_orbit(model, guess=structpop.equilibrium(model))
    assert (cycle.max["x"], cycle.stable) == (pytest.approx(2 + math.sqrt(0.5), rel=1e-5), False)


def test_the_unstable_yearly_cycle_within_the_four_year_one():
    model = structpop.load("voles").set(gamma=5)
    assert structpop.periodic_orbit(model).period == 4
    yearly = structpop.periodic_orbit(model, period=1)
    assert yearly.stable is False
    # A run from it returns after a year, and later departs at the rate of the multiplier.
    start = structpop.run(model, start=yearly, until=1, save_every=1, rtol=1e-8, bins=0)["voles"].values
    assert start[1] == pytest.approx(start[0], rel=1e-5)
    perturbed = model.start(voles=start[0] * (1 + 1e-5))
    departure = np.diff(
        structpop.run(perturbed, start=yearly, until=10, save_every=1, rtol=1e-9, bins=0)["voles"]
    )
    assert departure[-1] / departure[-2] == pytest.approx(yearly.multipliers[0].real, rel=0.05)


def test_repeating_events_against_a_closed_form():
    # Logistic growth at rate 1, halved each year: N = (e / 2 - 1) / (e - 1) after the catch, multiplier 4 / (2 e).
    model = structpop.Model(
        populations={
            "p": {"mortality": "1 + p", "births": [{"fecundity": 2}], "initial": {"cohorts": [{"number": 1}]}}
        },
        events=[{"at": 0.5, "every": 1, "populations": {"p": {"survival": 0.5}}}],
    )
    cycle, lowest = structpop.periodic_orbit(model), (math.e / 2 - 1) / (math.e - 1)
    assert (cycle.period, cycle.min["p"], cycle.max["p"]) == pytest.approx((1, lowest, 2 * lowest), rel=1e-5)
    assert cycle.mean["p"] == pytest.approx(1 - math.log(2), rel=1e-5)
    assert cycle.multipliers[0] == pytest.approx(2 / math.e, rel=1e-3)


def test_a_free_parameter_finds_the_small_cycle_at_a_hopf_point():
    hopf = next(case for case in STEADY["bifurcations"] if case["model"] == "daphnia-simple")
    model = structpop.load("daphnia-simple").set(beta=hopf["value"])
    orbit = converge(
        model,
        near_hopf(choose(model, hopf["values"])[0], hopf["frequency"], 0.02),
        2 * math.pi / hopf["frequency"],
        free="beta",
        condition=lambda samples, *_: samples.values["food"].std() / 0.003 - 1,
    )
    assert 0 < orbit.model.parameters["beta"] - hopf["value"] < 0.005
    assert orbit.period == pytest.approx(2 * math.pi / hopf["frequency"], rel=1e-3)


def test_a_saved_cycle_is_a_cf_file_a_figure_and_a_guess(tmp_path):
    model = structpop.load("daphnia-simple")
    cycle = structpop.periodic_orbit(model)
    structpop.save(cycle, path := tmp_path / "cycle.nc")
    assert cf_complaints(path) == []
    assert "Floquet multipliers" in [axes.get_title("left") for axes in structpop.plot(path).axes]
    assert structpop.periodic_orbit(model, guess=path).period == pytest.approx(cycle.period, rel=1e-6)
    assert "19.0001" in str(cycle)


def test_what_cannot_be_a_cycle_is_refused():
    with pytest.raises(structpop.NumericalError, match="'equilibrium', and not a cycle"):
        structpop.periodic_orbit(structpop.load("forest"))
    with pytest.raises(structpop.NumericalError, match="no periodic orbit"):
        structpop.periodic_orbit(structpop.load("predator-prey"), period=11)
    assert "multiple of the forcing's" in refusal(
        structpop.periodic_orbit, structpop.load("voles"), period=1.5
    )
    assert "never repeats" in refusal(structpop.periodic_orbit, environment("2 + sin(t) + sin(pi * t)"))
    assert "rtol" in refusal(structpop.periodic_orbit, structpop.load("voles"), rtol=0)


def beside_guests(hazard):
    """The radius relaxes at the rate 1.4. Guests who die more slowly add a disc of multipliers beyond that."""
    return structpop.periodic_orbit(system(oscillator("x", "y", "0.7 - r2", 1), RADIUS, hazard))


@pytest.mark.parametrize("hazard", [0.05, 0.1, 0.3, 0.5])
def test_the_old_tail_gives_the_multiplier_of_its_hazard(hazard):
    cycle = beside_guests(hazard)
    assert cycle.stable
    radius = math.exp(-2 * math.pi * hazard)
    assert abs(cycle.multipliers[0] - radius) <= min(cycle.errors[0], 1e-3 * radius)


def test_the_hazard_of_the_old_counts_by_its_mean_over_the_cycle():
    cycle = beside_guests("0.3 + 0.2 * (x - 2) + exp(-age)")
    assert cycle.multipliers[0] == pytest.approx(math.exp(-2 * math.pi * 0.3), rel=1e-3)
    assert cycle.stable


@pytest.mark.parametrize(("hazard", "widest"), [(0.35, 0.01), (0.7, 0.02), (1, 0.01), (1.2, 0.001)])
def test_a_multiplier_that_is_lost_among_those_of_the_coordinates_is_bounded(hazard, widest):
    cycle = beside_guests(hazard)
    assert abs(abs(cycle.multipliers[0]) - math.exp(-2 * math.pi * hazard)) <= cycle.errors[0] < widest
