"""The directions and small cycles of Hopf points, against closed forms and against the orbits that shooting finds."""

import cmath
import math

import numpy as np
import pytest
from branch_helpers import normal_form, of_kind, summary, system
from pytest import approx
from scipy.optimize import brentq

import structpop


def hopf_of(model, vary):
    (hopf,) = of_kind(summary(model, vary, budget=0), "hopf")
    return hopf


@pytest.mark.parametrize(
    ("growth", "direction", "side"),
    [
        ("p - 1 - 2 * r2", "supercritical", 1),
        ("1 - p - 2 * r2", "supercritical", -1),
        ("p - 1 + 2 * r2", "subcritical", -1),
        ("p - 1 + 2 * r2 - (50 * r2 - 0.05 if r2 > 1e-3 else 0)", "subcritical", -1),
    ],
)
def test_the_small_cycle_of_a_normal_form(growth, direction, side):
    hopf = hopf_of(normal_form(growth, "1 + r2", p=0.7), {"p": (0.5, 1.5)})
    assert (hopf["direction"], hopf["cycle"]["side"]) == (direction, side)
    assert abs(2 * hopf["cycle"]["amplitude"]["x"] ** 2 - 1) <= hopf["cycle"]["error"] < 1e-4
    assert hopf["cycle"]["period_slope"] == approx(-side * math.pi, rel=1e-5)


@pytest.mark.parametrize(
    ("growth", "reason"),
    [
        ("p - 1 - r2^2", "0 within its error"),
        ("p - 1 - r2 + 0.1 * abs(x - 2)", "threshold at the equilibrium"),
    ],
)
def test_a_degenerate_hopf_point_has_no_direction(growth, reason):
    hopf = hopf_of(normal_form(growth, p=0.7), {"p": (0.5, 1.5)})
    assert (hopf["direction"], hopf["cycle"]) == (None, None)
    assert "unresolved" in hopf["note"] and reason in hopf["note"]


def test_van_der_pol_with_a_variable_that_swings_about_zero():
    """x'' - (p - x²) x' + x = 0 has the amplitude 2 √p. This is its Liénard form."""
    model = system({"x": ("p * (x - 1) - (x - 1)^3 / 3 - v", 1.1), "v": ("x - 1", 0)}, p=-0.2)
    hopf = hopf_of(model, {"p": (-0.5, 0.4)})
    assert (hopf["direction"], hopf["cycle"]["amplitude"]["v"]) == ("supercritical", approx(2, rel=1e-5))


@pytest.mark.parametrize(
    "ageing",
    [
        {"mortality": "0.5 * (age > 4)", "integrals": {"adults": "age > 4"}},
        {
            "classes": ["young", "old"],
            "growth": {"size": "0.25 * size * (size < 3)"},
            "transitions": [{"from": "young", "to": "old", "when": "log(size) > 1"}],
            "mortality": "0.5 * old",
            "integrals": {"adults": "old"},
            "births": [{"class": "young", "state": {"size": 1}}],
        },
        {
            "growth": {"mark": 0},
            "mortality": "0.5 * (age > 4)",
            "integrals": {"adults": "age > 4"},
            "births": [{"state": {"mark": "1 / (1 + age)"}}],
        },
    ],
    ids=["by age", "by size and class", "with an inherited state"],
)
def test_nicholsons_blowflies(ageing):
    """A' = g(A(t - 4)) - A / 2 with g = P A exp(-A), whose normal form follows from the derivatives of g."""
    omega = brentq(lambda w: w + 0.5 * math.tan(4 * w), math.pi / 8 + 1e-9, math.pi / 4)
    g1, lag = 0.5 / math.cos(4 * omega), cmath.exp(-4j * omega)
    adults = 1 - 2 * g1
    g2, g3, critical = (adults - 2) / 2, (3 - adults) / 2, math.exp(adults) / 2
    second = g2**2 * (lag**2 / (2j * omega + 0.5 - g1 * lag**2) + 2 / (0.5 - g1))
    cubic = lag * (g3 + second) / (2 * (1 + 4 * g1 * lag))
    speed = -lag / (2 * critical) / (1 + 4 * g1 * lag)
    square = -speed.real / cubic.real

    fecundity = {"fecundity": f"P * exp(-adults) * ({ageing['integrals']['adults']})"}
    flies = ageing | {"births": [ageing.get("births", [{}])[0] | fecundity]}
    model = structpop.Model(parameters={"P": critical}, populations={"flies": flies})
    hopf = hopf_of(model, {"P": (0.9 * critical, 1.1 * critical)})
    small = hopf["cycle"]
    assert (hopf["direction"], small["side"]) == ("supercritical", 1)
    assert abs(small["amplitude"]["adults"] ** 2 / (4 * square) - 1) <= small["error"] < 1e-3
    assert small["period_slope"] == approx(-2 * math.pi / omega**2 * (speed + cubic * square).imag, rel=1e-4)


def grazers(size_at_birth, growth="0.15 * (6 * f - size)", mortality=0.24, **others):
    """After the scenario daphnia."""
    population = {
        "growth": {"size": growth},
        "mortality": mortality,
        "max_age": 30,
        "births": [
            {"state": {"size": size_at_birth}, "fecundity": "0.1 * f * size^2 * (size > 2.1 + 0.5 * f)"}
        ],
        "integrals": {"grazing": "1.8 * f * size^2"},
        "initial": {"birth_rate": 0.002},
    }
    return structpop.Model(
        parameters={"K": 0.8},
        define={"f": "7 * food / (1 + 7 * food)"},
        environment={"food": {"change": "0.5 * food * (1 - food / K) - grazing", "initial": 0.3}},
        populations={"grazers": population, **others},
    )


CASES = {
    "sliding": lambda: grazers(
        "0.6 + 0.3 * f", growth="0.15 * (6 * f - size) if size < 3.6 + 0.2 * f else -1"
    ),
    "two populations": lambda: grazers(
        0.8,
        mortality="0.2 + hunters",
        hunters={"mortality": "0.5 + age * food", "births": [{"influx": "grazers"}]},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_small_cycle_is_the_one_that_shooting_finds(case):
    found = summary(CASES[case](), {"K": (0.6, 1.3)}, budget=1e-9)
    (hopf,), (cycles,) = of_kind(found, "hopf"), of_kind(found, "cycle", "branches")
    small, distance = hopf["cycle"], cycles["parameters"]["K"][1] - hopf["parameters"]["K"]
    swing = (cycles["max"]["food"][1] - cycles["min"]["food"][1]) / 2
    # The orbit swings by 7 %, and the terms that the normal form lacks go with the square of that.
    assert np.sign(distance) == small["side"]
    assert swing == approx(small["amplitude"]["food"] * math.sqrt(abs(distance)), rel=0.01)
    assert cycles["period"][1] - small["period"] == approx(small["period_slope"] * distance, rel=0.02)
