"""One life in a constant environment, against closed forms."""

import math

import numpy as np
import pytest

import structpop
from structpop.model.model import Problem
from structpop.simulate.life.lifecycle import EndlessLife, lifecycle
from structpop.simulate.life.stationary import stationary

E = math.exp


def problem_of(**population):
    birth = {"influx": 1, "state": dict.fromkeys(population.get("growth", ()), 0)}
    birth |= {"class": population["classes"][0]} if "classes" in population else {}
    return Problem(structpop.Model({"populations": {"p": {"births": [birth], **population}}}))


def live(options=None, **population):
    problem = problem_of(**population)
    state = np.zeros(len(population.get("growth", ())))
    return lifecycle(problem.system, 0).live(problem.context(), 0, state, **(options or {}))


CASES = {
    "threshold": (dict(growth={"x": "2 - x"}, mortality=0.3), "x > 1", 2**-0.3 / 0.3),
    "stopping": (dict(growth={"x": "1 if x < 2 else 0"}, mortality=1), "x", 1 - E(-2)),
    "sliding": (dict(growth={"x": "1 if x < 2 else -3"}, mortality=1), "x >= 2", E(-2) / 4),
    "once": (dict(growth={"x": "2 - age"}, mortality=1), "once(x > 1.5)", E(-1)),
    "there and back": (dict(growth={"x": "2 - age"}, mortality=1), "x > 1.5", E(-1) - E(-3)),
    "nearing a threshold": (
        dict(growth={"x": "max(0, 3 * (0.7 - x))"}, mortality=0.01),
        "x",
        70 - 0.7 / 3.01,
    ),
    "narrow window": (dict(mortality=0, max_age=10), "(age - 4.3)^2 < 1e-6", 2e-3),
    "seasons of age": (dict(mortality=1), "mod(age, 1) < 0.5", (1 - E(-0.5)) / (1 - E(-1))),
    "pole": (dict(mortality="1.7 / (2 - age)"), "1", 2 / 2.7),
    "weak pole in a state": (dict(growth={"x": 1}, mortality="0.5 / (1 - x)"), "1", 1 / 1.5),
    "heavy tail": (dict(mortality="2.5 / (1 + age)"), "1", 1 / 1.5),
    "root at birth": (dict(mortality=1), "sqrt(age)", math.sqrt(math.pi) / 2),
    "late weight": (dict(mortality=1), "age^12", math.factorial(12)),
    "fast state": (dict(growth={"x": "1e6 * (1 - x)"}, mortality=1), "1 - x + 1e-6", 1 / (1e6 + 1) + 1e-6),
    "fast transition": (
        dict(classes=["a", "b"], mortality=0.01, transitions=[{"from": "a", "to": "b", "rate": 1e5}]),
        "a",
        1 / (1e5 + 0.01),
    ),
    "when": (
        dict(
            classes=["a", "b"], mortality="1 + b", transitions=[{"from": "a", "to": "b", "when": "age > 1"}]
        ),
        "b",
        E(-1) / 2,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_sum_over_a_life_has_its_closed_form(name):
    population, weight, exact = CASES[name]
    life = live(**population, integrals={"w": weight})
    # A cancellation costs the fast state digits, and a window 1e-3 wide feels the rounding of its edges.
    assert life.sums[1] == pytest.approx(
        exact, rel=1e-9 if name in ("fast state", "narrow window") else 2e-11
    )
    assert len(life.fired) < 400


def test_a_discount_weights_the_sums():
    assert live({"discount": -0.4}, mortality=0.5).sums[0] == pytest.approx(10, rel=1e-11)
    assert live({"discount": 0.25}, mortality=0).sums[0] == pytest.approx(4, rel=1e-11)


def test_an_endless_life_is_named_and_can_be_cut_short():
    with pytest.raises(EndlessLife, match="never die"):
        live(mortality=0)
    with pytest.raises(EndlessLife, match="infinite"):
        live(growth={"x": "1 + x"}, mortality=0.5, integrals={"w": "x"})
    assert live({"until": 7.0}, mortality=0).sums[0] == pytest.approx(7)


def test_a_rate_that_is_no_number_is_named():
    with pytest.raises(structpop.InputError, match=r"populations\.p\.mortality.*not a number"):
        live(mortality="sqrt(1 - age)")


def test_the_stationary_population_lies_along_one_life():
    problem = problem_of(growth={"x": "2 - x"}, mortality=0.3, max_age=9, integrals={"w": "x > 1"})
    rows = problem.system.rows[0]
    members = stationary(problem.system, 0, problem.context(5.0), [2.0])
    points = members.as_points(rows)
    assert points[rows.numbers].sum() == pytest.approx(2 * (1 - E(-2.7)) / 0.3, rel=1e-12)
    np.testing.assert_allclose(points[1], 2 - 2 * np.exp(-points[0]), atol=1e-8)
    assert members.spans[[0, -1], [0, 1]] == pytest.approx([-4, 5])
