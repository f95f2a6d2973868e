"""Events that move individuals between classes."""

import math

import numpy as np
import pytest
from model_helpers import refusal
from run_helpers import BOTH_METHODS, fish
from scipy.optimize import brentq

import structpop
from structpop import Model, run

M, RECOVERY, BETA, T = 0.2, 4.0, 10.0, 2.0


def move(source, target, share):
    return {"from": source, "to": target, "share": share}


def three_classes(*moves, initial=None, **effect):
    cohorts = [{"number": n, "class": c, "x": 0} for n, c in zip((1, 10, 100), "abc", strict=True)]
    event = {"at": 1, "populations": {"fish": {"transitions": list(moves), **effect}}}
    return fish({"events": [event]}, classes=list("abc"), initial=initial or {"cohorts": cohorts})


def vaccinated(p, healthy, sick=0):
    people = {
        "classes": ["S", "I", "R"],
        "mortality": M,
        "births": [{"influx": M, "class": "S"}],
        "transitions": [
            {"from": "S", "to": "I", "rate": f"{BETA} * sick"},
            {"from": "I", "to": "R", "rate": RECOVERY},
        ],
        "integrals": {"sick": "I", "healthy": "S"},
        "initial": {
            "cohorts": [
                {"number": n, "class": c} for n, c in zip((healthy, sick, 1 - healthy), "SIR", strict=True)
            ]
        },
    }
    pulse = {"at": T, "every": T, "populations": {"people": {"transitions": [move("S", "R", "p")]}}}
    return Model(parameters={"p": p}, populations={"people": people}, events=[pulse])


def infection_free(p):
    """The susceptibles just after a pulse, and their mean (Shulgin, Stone and Agur 1998)."""
    gain = math.expm1(M * T)
    return (1 - p) * gain / (p + gain), 1 - p * gain / (M * T * (p + gain))


def test_pulse_vaccination_has_its_infection_free_cycle():
    cycle = structpop.periodic_orbit(vaccinated(0.6, healthy=0.5))
    assert (cycle.min["healthy"], cycle.mean["healthy"]) == pytest.approx(infection_free(0.6), rel=1e-6)


@BOTH_METHODS
@pytest.mark.parametrize("excess", [-0.05, 0, 0.05])
def test_a_trace_of_infection_grows_below_the_threshold_of_vaccination(settings, tolerance, excess):
    p = excess + brentq(lambda p: BETA * infection_free(p)[1] - RECOVERY - M, 0, 1)
    healthy, mean = infection_free(p)
    sick = run(vaccinated(p, healthy, 1e-13), until=T, bins=0, **settings)["sick"].values
    growth = math.log(sick[-1] / sick[0])
    assert growth == pytest.approx(T * (BETA * mean - RECOVERY - M), abs=10 * tolerance)
    assert np.sign(round(growth, 2)) == -np.sign(excess)


@BOTH_METHODS
def test_survivors_move_once_and_newborns_do_not(settings, tolerance):
    model = three_classes(
        move("a", "b", 0.3),
        move("a", "c", 0.7),
        move("b", "c", lambda x: x / 2),
        survival="0.5 if b else 1",
        births=[{"fecundity": "7 * a", "class": "a", "state": {"x": 0}}],
        state={"x": 0},
    )
    after = run(model, until=1, **settings)
    assert after["fish_by_class"].values[-1] == pytest.approx([7, 2.8, 103.2], rel=1e-12)


@BOTH_METHODS
def test_a_share_with_a_threshold_cuts_a_density_and_keeps_the_number(settings, tolerance):
    even = {"density": "1", "over": {"x": [0, 1]}, "class": "a"}
    result = run(three_classes(move("a", "b", "x / 2 * (x > 1.337)"), initial=even), until=2, **settings)
    assert float(result["fish_by_class"][-1, 1]) == pytest.approx((4 - 1.337**2) / 4, rel=tolerance)
    assert result["fish"].values == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize(
    ("moves", "words"),
    [
        ([move("a", "b", 0.6), move("a", "c", "x / 2")], "the shares that leave a add up to 1.1 at t = 1."),
        ([move("a", "b", "-x")], "transitions[1].share: the formula is negative"),
        ([move("a", "b", "log(-x)")], "transitions[1].share: the formula is not a finite number"),
        ([move("a", "b", 80)], "80 is no share"),
        ([move("a", "a", 1)], "must lead to another class"),
        ([move("a", "d", 1)], "unknown class 'd'"),
        ([{"from": "a", "to": "b", "rate": 1}], "an event takes no time"),
        ([{"from": "a", "to": "b"}], "'share' is missing"),
    ],
)
def test_a_faulty_transition_is_named(moves, words):
    assert words in refusal(lambda: run(three_classes(*moves), until=2))
