"""Rates that are not the same for the rare as for the absent."""

import math

import pytest

from structpop import Model, demography

UNFISHED = 2 * math.exp(-0.9)  # R0 times the adults' hazard


def stock(catch, h=10, fecundity="2", **options):
    population = {
        "mortality": f"0.3 if age < 3 else 0.2 + ({catch})",
        "integrals": {"adults": "age >= 3"},
        "births": [{"fecundity": f"({fecundity}) if age >= 3 else 0"}],
    }
    return demography(Model(parameters={"h": h}, populations={"p": population}), **options).populations["p"]


@pytest.mark.parametrize(
    "catch", ["h / adults", "h / adults if adults > 0 else 0", "h * age / sqrt(adults + p)"]
)
def test_a_fixed_catch_takes_the_rare_at_once(catch):
    vitals = stock(catch)
    assert vitals.R0 is None and vitals.growth_rate is None
    assert "a fixed catch takes the rare at once" in vitals.notes[0]


@pytest.mark.parametrize("catch", ["h / adults", "h / adults if adults > 0 else 0"])
def test_no_catch_leaves_the_unfished_stock_and_an_infinite_sensitivity(catch):
    vitals = stock(catch, h=0)
    assert (vitals.R0, vitals.sensitivities["h"]) == (pytest.approx(UNFISHED / 0.2), -math.inf)
    assert pytest.approx(UNFISHED / 0.3) == stock(catch, at={"adults": 100}).R0


@pytest.mark.parametrize(
    ("catch", "hazard"),
    [
        ("min(h / adults, 0.8) if adults > 0 else 0", 0.8),
        ("(h / adults) / (1 + 2 * h / adults)", 0.5),
        ("0.3 * (adults > 0)", 0.3),
        ("h / adults if adults > 50 else 0", 0),
        ("(1 - exp(-adults)) / adults if adults > 0 else 1", 1),
        ("1 / p * adults if p > 0 else 0.4", 0.4),
    ],
)
def test_a_bounded_catch_has_its_limit_and_a_ratio_of_sums_its_guard(catch, hazard):
    assert pytest.approx(UNFISHED / (0.2 + hazard)) == stock(catch).R0


def test_a_fixed_number_of_offspring_shared_among_the_rare_has_no_bound():
    assert "fecundity grows without bound" in stock("0", fecundity="5 / adults if adults > 0 else 0").notes[0]
