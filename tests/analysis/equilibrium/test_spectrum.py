"""Eigenvalues against closed forms and against simulation, and the proof that none is missing."""

import math

import numpy as np
import pytest
from scipy.optimize import least_squares, newton
from scipy.special import lambertw
from steady_models import user_model

import structpop
from structpop.analysis.equilibrium.characteristic import Characteristic
from structpop.analysis.equilibrium.choice import choose
from structpop.analysis.equilibrium.mesh import mesh_eigenvalues
from structpop.analysis.equilibrium.point import Point
from structpop.analysis.equilibrium.spectrum import spectrum
from structpop.analysis.equilibrium.steady import Steady
from structpop.model.model import Problem
from structpop.numerics.zeros import Box, Zeros
from structpop.simulate.simulation import Simulation
from structpop.simulate.state import State

DAPHNIA = {"food": 0.11, "daphnia": 0.012}


def test_the_mesh_converges_faster_than_any_power():
    delta = Characteristic(choose(structpop.load("daphnia"), DAPHNIA)[0], 1.0, tolerance=1e-16)
    errors = [
        np.abs(mesh_eigenvalues(delta, nodes) - (0.0454508231 + 0.254889098j)).min() for nodes in (10, 20, 40)
    ]
    orders = -np.diff(np.log2(errors))
    assert 4 < orders[0] < orders[1]
    assert errors[-1] < 1e-8


def test_the_argument_principle_finds_the_zeros_with_no_mesh():
    point, _ = choose(structpop.load("daphnia-simple"), {"consumers": 3, "food": 0.25})
    zeros, box = Zeros(Characteristic(point, 10.0, -0.3).at, 0.25, 4.0), Box(-0.3, 10, 0, 10)
    assert zeros.missing(box).number == 6
    assert zeros.add_all(box)
    found = sorted(filter(box.holds, zeros.found), key=lambda z: z.imag)
    expected = [0.0493756889 + 0.415116088j, -0.0354456256 + 1.90387648j, -0.173229095 + 3.62907606j]
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_every_eigenvalue_right_of_a_given_line():
    # Nicholson's blowflies: λ = -1 + (1 - log 20) exp(-4 λ), whose roots are branches of Lambert's function.
    flies = {
        "mortality": "1 if age > 4 else 0",
        "births": [{"fecundity": "20 * exp(-adults) if age > 4 else 0"}],
        "integrals": {"adults": "age > 4"},
    }
    model = structpop.Model({"populations": {"flies": flies}})
    result = structpop.equilibrium(model, guess={"adults": 3}, right_of=-0.6)
    exact = lambertw(4 * (1 - math.log(20)) * math.exp(4), np.arange(60)) / 4 - 1
    exact = exact[exact.real > -0.6]
    assert result.complete
    assert len(result.eigenvalues) == len(exact) > 10
    assert (np.abs(result.eigenvalues - exact) < result.errors).all()
    assert (result.errors < 1e-7).all()


def test_a_rightmost_eigenvalue_of_high_frequency():
    def breeding(rate):
        starts = np.arange(6) + 0.9
        return (
            (np.exp(-(rate + 0.3) * starts) - np.exp(-(rate + 0.3) * (starts + 0.1))) / (rate + 0.3)
        ).sum()

    slope = (1 - math.log(200 * breeding(0))) / breeding(0)

    def root_near(start):
        return newton(lambda z: 1 - slope * breeding(z), start, x1=start + 0.01, tol=1e-12)

    heights = np.arange(1, 100, 0.01)
    misfit = np.array([abs(1 - slope * breeding(1j * height)) for height in heights])
    exact = max((root_near(1j * height) for height in heights[misfit < 0.3]), key=np.real)
    result = structpop.equilibrium(user_model("birthdays"), guess={"breeders": 1.3})
    assert exact.imag > 30
    assert result.eigenvalues[0] == pytest.approx(exact, rel=1e-9)
    assert result.stable is False


@pytest.mark.parametrize(("c", "stable"), [(0.5, True), (1.5, False)])
def test_a_vertical_chain_of_neutral_type(c, stable):
    # 1 + c exp(-λ / (1 + c)) = 0 has infinitely many roots, all with the real part (1 + c) log c.
    result = structpop.equilibrium(user_model("neutral-type").set(c=c), guess={"small": 1 / (1 + c)})
    assert result.stable is stable
    assert result.complete is stable
    if stable:
        assert result.right_of > (1 + c) * math.log(c)
    else:
        np.testing.assert_allclose(result.eigenvalues.real, (1 + c) * math.log(c), rtol=1e-8)


def test_a_double_eigenvalue_is_listed_twice():
    result = structpop.equilibrium(user_model("twins"), guess={"a": 0.2, "b": 0.2})
    np.testing.assert_allclose(result.eigenvalues, [-math.log(1.25)] * 2, rtol=1e-9)


def test_a_defective_eigenvalue_is_not_split_by_rounding():
    # As an ODE, R' = 1 - R p and p' = (R - 1) p at 0.25 of its time scale: λ² + λ + 1/4 = 0.
    consumer = {"mortality": 2, "births": [{"fecundity": "2 + (R - 1) / 4"}]}
    environment = {"R": {"change": "1 - R * p", "initial": 1}}
    model = structpop.Model({"environment": environment, "populations": {"p": consumer}})
    np.testing.assert_allclose(
        structpop.equilibrium(model, guess={"p": 1}).eigenvalues, [-0.5] * 2, rtol=1e-9
    )


def test_stability_is_undecided_on_a_hopf_point():
    def at(K):
        return structpop.equilibrium(
            structpop.load("daphnia").set(K=K), guess={"food": 0.11117, "daphnia": 0.008695}, count=1
        )

    hopf = newton(lambda K: at(K).eigenvalues[0].real, 0.2396, x1=0.2397, tol=1e-11)
    assert hopf == pytest.approx(0.239664636, rel=1e-8)
    assert [at(hopf * factor).stable for factor in (1 - 1e-6, 1, 1 + 1e-6)] == [True, None, False]


def test_a_stop_on_a_moving_threshold_has_no_linearisation():
    result = structpop.equilibrium(user_model("stopping-on-a-moving-threshold"), guess={"R": 0.2})
    assert result.stable is None
    assert "no linearisation" in str(result)


def test_two_sexes_invade_although_their_births_are_0_over_0():
    result = structpop.equilibrium(user_model("two-sexes"), guess={"birds": 0})
    assert result.eigenvalues[0] == pytest.approx(1 - 0.3, rel=1e-8)


def test_a_fast_epidemic_in_a_long_life():
    # With no age structure in the rates and next to nobody at the last age, this is the SIR model.
    model = user_model("childhood-disease").set(beta=29, school=1, other=1, h=300, mu=0.5)
    growth = 29 * 0.5 / 26.5
    exact = max(np.roots([1, growth, (growth - 0.5) * 26.5]), key=np.imag)
    assert structpop.equilibrium(model, guess={"sick": 1e-3}).eigenvalues[0] == pytest.approx(exact, rel=1e-8)
    healthy = structpop.equilibrium(
        user_model("childhood-disease").set(school=1, other=1, h=20), guess={"sick": 0}
    )
    assert healthy.stable is False
    assert healthy.eigenvalues[0] == pytest.approx(400 * (1 - math.exp(-0.4)) - 26.02, rel=1e-3)


def response(point, times, size):
    """How a run's first input strays from the equilibrium after a few individuals are added."""
    state = point.state()
    members = [part._replace(panels=part.panels.copy()) for part in state.members]
    members[0].panels[point.steady.system.rows[0].log_survival] += size
    run = Simulation(point.problem.model, State(0.0, state.inputs, tuple(members)), rtol=1e-10).sample(times)
    return run.inputs[:, 0] / point.inputs[0] - 1


@pytest.mark.parametrize(
    ("name", "guess", "first", "last"),
    [
        ("four-stages", {"R": 0.3, "fish": 0.5}, 40, 90),
        ("moving-threshold", {"R": 0.3, "fish": 0.7}, 50, 110),
        ("sliding", {"R": 0.5, "fish": 0.3}, 50, 110),
        ("sex-change-by-size", {"fish": 16, "males": 1.5}, 25, 45),
        ("venereal-disease", {"host": 5, "sick": 2}, 18, 28),
    ],
)
def test_a_perturbed_run_follows_the_rightmost_eigenvalue(name, guess, first, last):
    result = structpop.equilibrium(user_model(name), guess=guess)
    point, predicted = result._point, result.eigenvalues[0]
    times = np.linspace(first, last, 80)
    size = 1e-4 * math.exp(-max(0, predicted.real) * last)
    signal = response(point, times, size) - response(point, times, -size)

    def misfit(parts):
        wave = np.exp(complex(*parts) * (times - first))
        basis = np.column_stack([wave.real, wave.imag])
        return (basis @ np.linalg.lstsq(basis, signal)[0] - signal) / np.abs(signal).max()

    fit = least_squares(misfit, [1.2 * predicted.real, 0.9 * predicted.imag][: 1 + bool(predicted.imag)])
    assert complex(*fit.x) == pytest.approx(predicted, rel=3e-3)


def test_hundreds_of_growing_modes_are_led_by_the_real_one():
    result = structpop.equilibrium(structpop.load("trophic"), guess={"roach": 0})
    assert result.stable is False
    assert result.complete
    assert result.eigenvalues[0].imag == 0


def test_cells_that_grow_exponentially_and_halve_never_lose_their_rhythm():
    """Size tells the time of a lineage, so the eigenvalues 2 pi i k / (doubling time) lie on the axis."""
    cells = {
        "growth": {"size": "mu * size"},
        "mortality": "0.3 + division",
        "births": [{"state": {"size": "size / 2"}, "fecundity": "2 * division"}],
        "integrals": {"biomass": "size"},
    }
    model = structpop.Model(
        define={"mu": "S / (0.5 + S)", "division": "4 * mu * max(0, size - 1)^2"},
        environment={"S": {"change": "0.3 * (2 - S) - mu * biomass", "initial": 1}},
        populations={"cells": cells | {"initial": {"density": 0.1, "over": {"size": [0.8, 1.5]}}}},
    )
    result = structpop.equilibrium(model, guess={"S": 0.2143, "biomass": 1.7857})
    assert result.values["S"] == pytest.approx(0.15 / 0.7, rel=1e-6)
    turns = result.eigenvalues[0] * math.log(2) / (0.6j * math.pi)
    assert turns == pytest.approx(1, abs=1e-4)
    assert "vertical line, 2.71942 apart, and none is dominant" in " ".join(str(result).split())
    assert result.stable is None


@pytest.mark.parametrize("fecundity", [0.03, 0.3])
def test_an_infection_of_an_absent_host_adds_no_eigenvalue(fecundity):
    hosts = {
        "classes": ["S", "I"],
        "mortality": "0.05 + 0.01 * hosts + 0.1 * I",
        "births": [{"class": "S", "fecundity": f"{fecundity} * S"}, {"class": "I", "fecundity": "0.01 * I"}],
        "transitions": [{"from": "S", "to": "I", "rate": "3 * sick / hosts if hosts > 0 else 0"}],
        "integrals": {"sick": "I"},
    }
    result = structpop.equilibrium(structpop.Model(populations={"hosts": hosts}), guess={"hosts": 0})
    assert result.eigenvalues == pytest.approx([fecundity - 0.05], rel=1e-7)
    assert result.stable is (fecundity < 0.05)


def test_an_invasion_that_cannot_be_tested_leaves_stability_undecided():
    # The sick host dwindles. The healthy one never dies, so it has no stationary life, and does invade.
    hosts = {
        "classes": ["S", "I"],
        "mortality": "0.5 * I",
        "births": [{"class": "S", "fecundity": "0.1 * S"}, {"class": "I", "fecundity": "0.01 * I"}],
        "transitions": [{"from": "S", "to": "I", "rate": "3 * sick / hosts if hosts > 0 else 0"}],
        "integrals": {"sick": "I"},
    }
    steady = Steady(Problem(structpop.Model(populations={"hosts": hosts})))
    found = spectrum(Point(steady, steady.environment()))
    assert found.stable is None
    assert "without 'sick' could not be tested" in found.caveat
