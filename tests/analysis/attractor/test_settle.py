"""Each kind of attractor, on models whose fate is known."""

import math

import numpy as np
import pytest
from dynamics_models import environment, rotation, unstructured
from model_helpers import refusal

import structpop
from structpop.analysis.attractor import settle
from structpop.analysis.shared.forcing import forcing
from structpop.model.model import Problem
from structpop.simulate.defaults.scales import scales


def test_logistic_growth_ends_at_its_capacity_however_far_that_is():
    found = settle(unstructured(p=("1 + 1e-20 * p", 1.2)))
    assert found.kind == "equilibrium"
    assert found.mean["p"] == pytest.approx(2e19)


@pytest.mark.parametrize(
    "model",
    [
        unstructured(p=(1, "3 if age > 1 else 0")),
        unstructured(p=(1, "2 * p")),
        structpop.Model(populations={"p": {"mortality": 0, "births": [{"influx": 1}]}}),
        structpop.load("lifeboat").set(Z=0.5, energy=1.5),
    ],
    ids=["exponential", "in finite time", "linear", "lifeboat"],
)
def test_unbounded_growth(model):
    assert settle(model).kind == "unbounded"


@pytest.mark.parametrize("fecundity", [0.995, "0.9 + 0.5 * sin(t)"], ids=["slowly", "forced"])
def test_extinction(fecundity):
    found = settle(unstructured(p=("1 + p", fecundity)))
    assert (found.kind, found.extinct, found.max["p"]) == ("extinction", ("p",), 0)


def test_a_slow_loser_does_not_keep_an_equilibrium_from_being_seen():
    found = settle(unstructured(a=("1 + a + b", 2), b=("1 + a + b", 1.998)))
    assert (found.kind, found.extinct) == ("equilibrium", ("b",))
    assert found.series.values["b"][-1] > 0.01
    assert found.mean["a"] == pytest.approx(1)


def test_a_slow_loser_does_not_keep_a_cycle_from_being_seen():
    found = settle(unstructured(a=("1 + a + b", "2 + sin(t)"), b=("1 + a + b", "1.99 + sin(t)")))
    assert (found.kind, found.extinct) == ("cycle", ("b",))
    # The mean of d log a / dt = 1 + sin t - a is 0, and its derivative by log a is -a.
    assert found.mean["a"] == pytest.approx(1, rel=1e-5)
    assert found.orbit.multipliers[0] == pytest.approx(math.exp(-2 * math.pi), abs=1e-4)


def test_a_saddle_that_symmetry_leads_to_is_left():
    found = settle(unstructured(a=("1 + a + 2 * b", 2), b=("1 + 2 * a + b", 2)))
    assert found.kind == "equilibrium"
    assert sorted([found.mean["a"], found.mean["b"]]) == pytest.approx([0, 1])


@pytest.mark.parametrize("share", [1, (math.sqrt(5) - 1) / 16, 1 / 30])
def test_no_period_hides_from_the_sampling(share):
    period = share * scales(environment(x=(0, 0))).time_scale
    found = settle(environment(**rotation("1 - s", 2 * math.pi / period)))
    assert found.kind == "cycle"
    assert found.period == pytest.approx(period, rel=1e-6)


def test_a_centre_is_a_neutral_cycle():
    found = settle(environment(**rotation("0", 1)))
    assert (found.kind, found.orbit.stable) == ("cycle", None)


def test_a_spiral_too_slow_to_be_seen_is_no_cycle():
    assert settle(environment(**rotation("-1e-6", 1)), until=200).kind == "undecided"


def test_a_doubled_period_is_seen_whole():
    # Rössler's system, past its first period doubling.
    found = settle(environment(x=("-y - z", 1), y=("x + 0.1 * y", 1), z=("0.1 + z * (x - 6)", 0.1)))
    assert found.kind == "cycle"
    assert found.period == pytest.approx(2 * found.returns.duration, rel=0.02)
    assert found.orbit.stable


def test_lorenz_has_its_published_exponent():
    model = environment(x=("10 * (y - x)", 1), y=("x * (28 - z) - y", 1), z=("x * y - 8 / 3 * z", 20))
    found = settle(model, precision=0.05)
    assert found.kind == "chaos"
    assert found.lyapunov.error < 0.05
    assert found.lyapunov.value == pytest.approx(0.9056, abs=3 * found.lyapunov.error)  # Viswanath (1998)


def test_two_free_oscillators_are_quasiperiodic():
    model = environment("3 + x + u", **rotation("1 - s", 1), **rotation("1 - s", math.sqrt(2), "u", "v"))
    found = settle(model)
    assert found.kind == "quasiperiodic"
    assert abs(found.lyapunov.value) < 3 * found.lyapunov.error < 0.01


def test_two_incommensurate_seasons_are_quasiperiodic():
    found = settle(environment(x=("sin(t) + sin(sqrt(2) * t) - 0.15 * x", 1)))
    assert found.kind == "quasiperiodic"
    assert found.lyapunov.value == pytest.approx(-0.15, rel=0.05)


def test_no_verdict_comes_before_the_last_change():
    model = unstructured(p=("p + (2 if t > 300 else 0.1)", 1))
    assert settle(model).kind == "extinction"
    early = settle(model, until=200)
    assert early.kind == "undecided"
    assert "until t = 30" in early.reason


def test_a_trend_without_end_is_undecided():
    found = settle(unstructured(p=("1 + p * (1 + 0.001 * t)", 2)))
    assert found.kind == "undecided"
    assert "keep changing" in found.reason


def test_a_running_total_is_no_unbounded_growth():
    assert settle(environment(total=("visitors", 0))).kind == "equilibrium"


def test_a_spent_budget_is_undecided_with_its_reason():
    found = settle(unstructured(p=("1 + p", 1)), budget=1e-3)
    assert found.kind == "undecided"
    assert "t = " in found.reason


@pytest.mark.parametrize("options", [{"until": 0}, {"until": np.nan}, {"budget": -1}])
def test_bad_limits_are_refused(options):
    assert "greater than 0" in refusal(settle, structpop.load("forest"), **options)


@pytest.mark.parametrize(
    ("formula", "period"),
    [
        ("sin(pi * t)^2", 1),
        ("2 + sin(2 * pi * t / 3) + (mod(t, 2) < 1)", 6),
        ("mod(t / 7, 1)", 7),
        ("2 + sin(t) + sin(pi * t)", None),
        ("1", None),
    ],
)
def test_the_period_of_forcing(formula, period):
    assert forcing(Problem(environment(formula))).period == pytest.approx(period)


def test_crowding_by_a_later_stage_sets_no_false_time_scale():
    beetles = {
        "mortality": "0.01 + 0.02 * larvae if age < 4 else (0.02 if age < 30 else 0.05)",
        "births": [{"fecundity": "5 if age >= 30 else 0"}],
        "integrals": {"larvae": "4 <= age < 20"},
        "initial": {"cohorts": [{"number": 10, "age": 30}]},
    }
    found = settle(structpop.Model(populations={"beetles": beetles}))
    assert found.kind == "equilibrium"
    # R0 = 100 exp(-0.56 - 0.08 larvae)
    assert found.mean["larvae"] == pytest.approx((math.log(100) - 0.56) / 0.08, rel=1e-4)


def test_the_steppers_ripple_on_a_fast_infection_is_not_taken_for_motion():
    people = {
        "classes": ["S", "I", "R"],
        "max_age": 80,
        "mortality": "0.002 + 0.00005 * exp(0.08 * age)",
        "births": [{"class": "S", "influx": 0.0125}],
        "transitions": [
            {"from": "S", "to": "I", "rate": "12 * infectious * (2 if 5 <= age < 20 else 1)"},
            {"from": "I", "to": "R", "rate": 4},
        ],
        "integrals": {"infectious": "I"},
        "initial": {"cohorts": [{"number": 0.9, "age": 10, "class": "S"}, {"number": 1e-3, "class": "I"}]},
    }
    assert settle(structpop.Model(populations={"people": people}), until=1600).kind == "equilibrium"
