"""Environment variables that rest at 0: those of an oscillator are no species, and those of an infection are."""

import math

import pytest
from branch_helpers import arrays, of_kind, places, summary, system
from pytest import approx

import structpop
from structpop.analysis.continuation.report import Findings
from structpop.analysis.equilibrium.steady import Steady
from structpop.model.model import Problem

INFECTION = {"E": ("beta * (1 - E - I - R) * I - E", 0.1), "I": ("E - 2 * I", 0), "R": ("2 * I - R", 0)}


def van_der_pol(centre, p=-0.2):
    x = f"(x - {centre})"
    return system({"x": ("v", centre + 0.1), "v": (f"(p - {x}^2) * v - {x}", 0)}, p=p)


@pytest.mark.parametrize(
    ("changes", "species"),
    [
        ({"x": ("-x - y", 1), "y": ("x - y", 1)}, []),
        ({"x": ("-x - (z - 2) * y", 1), "y": ("(z - 2) * x - y", 1), "z": ("1 - z", 1)}, []),
        ({"x": ("y", 1), "y": ("x - x^3 - y", 1)}, []),
        ({"x": ("-x - y", 1), "y": ("x - y", 1), "n": ("n * (1 + x - n)", 1)}, ["n"]),
        (INFECTION, ["E"]),
    ],
)
def test_what_changes_sign_is_no_species(changes, species):
    assert [one.name for one in Steady(Problem(system(changes, beta=3))).species] == species


@pytest.mark.parametrize("centre", [0, 1])
def test_an_oscillator_at_rest_has_its_eigenvalues_and_the_run_bears_them_out(centre):
    found = structpop.equilibrium(van_der_pol(centre))
    assert (found.values["x"], found.values["v"]) == approx((centre, 0))
    assert found.eigenvalues[0] == approx(complex(-0.1, math.sqrt(0.99)))
    assert found.stable is True
    assert structpop.analyse(van_der_pol(centre)).agrees is True


def test_an_oscillator_at_the_origin_has_a_hopf_point_that_runs_bear_out():
    diagram = structpop.continuation(van_der_pol(0), {"p": (-0.5, 1)}, cycles=False)
    found = Findings(structpop.validate(diagram)).summary()
    (hopf,) = found["points"]
    assert hopf["kind"] == "hopf"
    assert (hopf["parameters"]["p"], hopf["frequency"]) == approx((0, 1), abs=1e-9)
    assert found["validation"]["checked"] >= 4
    assert not found["validation"]["disagreements"]


def test_cycles_leave_an_equilibrium_whose_velocity_is_0():
    (cycles,) = of_kind(summary(van_der_pol(1), {"p": (-0.1, 0.01)}), "cycle", "branches")
    # By averaging, the amplitude is 2 sqrt(p), to a share of about p² / 192.
    assert max(cycles["max"]["x"]) - 1 == approx(0.2, rel=1e-3)


def test_the_recovered_come_and_go_with_their_infection():
    found = summary(system(INFECTION, beta=1.6), {"beta": (1, 3.2)}, cycles=False)
    assert places(found, "transcritical", "beta") == approx([2])
    _, endemic = found["branches"]
    beta, recovered = arrays(endemic, "beta", "R")
    assert (beta.min(), beta.max()) == approx((2, 3.2))
    assert recovered == approx(0.4 * (1 - 2 / beta), abs=1e-9)
