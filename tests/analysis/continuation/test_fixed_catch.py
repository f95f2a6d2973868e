"""N' = r N (1 - N) - h: a hazard that is infinite for the rare, and a fold at h = r / 4."""

import math

import numpy as np
import pytest
from branch_helpers import arrays, summary
from pytest import approx

import structpop


@pytest.fixture(scope="module")
def stock():
    cod = {
        "mortality": "0.2 + r * cod + (h / cod if cod > 0 else 0)",
        "births": [{"fecundity": "0.2 + r"}],
        "initial": {"cohorts": [{"number": 1}]},
    }
    return structpop.Model(parameters={"r": 1, "h": 0.25}, populations={"cod": cod})


@pytest.mark.parametrize("guess", [None, {"cod": 0.3}])
def test_the_equilibrium_on_the_fold_is_found_and_has_no_verdict(stock, guess):
    found = structpop.equilibrium(stock, guess=guess)
    assert found.values["cod"] == approx(0.5, abs=1e-7)
    assert abs(found.eigenvalues[0]) <= found.errors[0] < 1e-5
    assert found.stable is None
    assert "Two equilibria meet" in str(found)


def test_just_past_the_fold_only_the_empty_state_is_left_and_it_is_stable(stock):
    found = structpop.equilibrium(stock.set(h=0.25 + 1e-9), guess={"cod": 0})
    assert (found.values["cod"], found.stable, found.others) == (0, True, [])
    assert found.to_dataset().attrs["stability"] == "stable"


def test_the_diagram_has_the_fold_alone_although_the_stock_vanishes_with_the_catch(stock):
    found = summary(stock, {"h": (0, 0.4)})
    assert [(p["kind"], p["parameters"]["h"]) for p in found["points"]] == [("fold", approx(0.25, rel=1e-8))]
    branches = {branch["species"]: branch for branch in found["branches"]}
    catch, cod = arrays(branches["cod"], "h", "cod")
    assert cod * (1 - cod) == approx(catch, abs=1e-7)
    assert (cod.min(), cod.max()) == approx((0, 1), abs=1e-4)
    for number, stable in zip(cod, branches["cod"]["stable"], strict=True):
        assert stable is None or stable == (number > 0.5)
    (catch,) = arrays(branches["empty"], "h")
    assert set(np.array(branches["empty"]["stable"])[catch > 1e-9]) == {True}


def test_a_quota_on_adults_alone_makes_the_empty_state_stable():
    cod = {
        "mortality": "0.3 if age < 3 else 0.2 + h / adults",
        "integrals": {"adults": "age >= 3"},
        "births": [{"influx": "2 * adults / (1 + adults / 100)"}],
        "initial": {"cohorts": [{"number": 300, "age": 5}]},
    }
    diagram = structpop.continuation(
        structpop.Model(parameters={"h": 10}, populations={"cod": cod}), {"h": (0, 30)}
    )
    # The yield is h = s A / (1 + A / 100) - 0.2 A with s = 2 exp(-0.9), which is greatest at this value.
    greatest = 100 * (math.sqrt(2 * math.exp(-0.9)) - math.sqrt(0.2)) ** 2
    assert (
        abs(diagram["point_parameters"].item() / greatest - 1)
        <= diagram["point_parameter_error"].item()
        < 1e-8
    )
    assert "  unstable at h = 0\n  stable from h = 0 to 30\n" in structpop.report(diagram)
    assert diagram.attrs["notes"] == "At h = 0 the growth of a rare cod jumps past 0."


def test_a_stock_that_is_caught_at_once_has_returned_to_the_empty_state(stock):
    checked = structpop.validate(stock, {"h": [0.1], "cod": [0], "stable": [1]})
    assert checked["check_agrees"].values.tolist() == [1, 1, 1]


def test_the_chart_has_the_line_of_the_greatest_sustainable_catch(stock):
    found = summary(stock, {"h": (0, 0.4), "r": (0.5, 2)})
    (curve,) = found["branches"]
    catch, rate = arrays(curve, "h", "r")
    assert catch == approx(rate / 4, rel=1e-7)
    verdicts = {
        math.copysign(1, own["parameters"]["r"] / 4 - own["parameters"]["h"]): own["verdict"]
        for own in found["regions"]
    }
    assert verdicts == {1: "stable: cod; empty", -1: "stable: empty"}
