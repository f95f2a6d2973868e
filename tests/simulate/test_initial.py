import math

import numpy as np
import pytest
from run_helpers import BOTH_METHODS, fish, last

import structpop
from structpop import InputError, run
from structpop.model.model import Problem
from structpop.simulate.initial.build import initial_state

BORN_AT_0 = [{"state": {"x": 0}, "fecundity": 0}]


def laid_out(model, rtol=1e-9):
    """The ages, the states and the numbers of the first individuals."""
    problem = Problem(model)
    rows = problem.system.rows[0]
    table = initial_state(problem, rtol).members[0].as_points(rows)
    return table[0], table[rows.states], table[rows.numbers].sum(axis=0)


@pytest.mark.parametrize(
    ("density", "span", "total", "summed"),
    [
        ("100 / x^4", [1, 1e6], 100 / 3, 50),
        ("1 if x < 1 / 3 else 5", [0, 1], 11 / 3, 1 / 18 + 20 / 9),
        ("7 if 500 < x < 500.001 else 0", [0, 1000], 0.007, 0.007 * 500.0005),
        ("max(0, 1 - abs(x - 2))", [0, 7], 1, 2),
        ("mod(x, 1)", [0, 10], 5, 22.5 + 10 / 3),
        ("exp(-(x - 3217)^2 / 18)", [0, 1e4], math.sqrt(18 * math.pi), 3217 * math.sqrt(18 * math.pi)),
        ("1 / sqrt(x)", [0, 4], 4, 16 / 3),
        ("sqrt(1 - x^2)", [-1, 1], math.pi / 2, 0),
    ],
)
def test_a_density_keeps_its_total_and_its_mean(density, span, total, summed):
    _, (x,), numbers = laid_out(fish(initial={"density": density, "over": {"x": span}}))
    assert numbers.sum() == pytest.approx(total, rel=1e-8)
    assert numbers @ x == pytest.approx(summed, rel=1e-8, abs=1e-10)
    assert len(numbers) < 2000


def test_a_tighter_tolerance_takes_more_panels():
    model = fish(initial={"density": "100 / x^4", "over": {"x": [1, 1e6]}})
    assert len(laid_out(model, 1e-3)[2]) < len(laid_out(model, 1e-10)[2]) / 2


@pytest.mark.parametrize(
    ("density", "total"),
    [
        ("age * exp(-9 * x)", (1 - math.exp(-18)) / 18),
        ("1 if x < 0.7 and age > 0.1 else 0", 0.63),
        ("x < 1 + age / 3", 7 / 6),
    ],
)
def test_a_density_over_two_variables(density, total):
    numbers = laid_out(fish(initial={"density": density, "over": {"age": [0, 1], "x": [0, 2]}}))[2]
    assert numbers.sum() == pytest.approx(total, rel=1e-8)


@pytest.mark.parametrize(
    ("initial", "words"),
    [
        ({"density": "1 - x", "over": {"x": [0, 2]}}, "initial.density: it is negative at x = 1"),
        ({"density": "log(x - 1)^2", "over": {"x": [0, 2]}}, "not a finite number"),
        ({"density": "1 / x", "over": {"x": [0, 2]}}, "cannot be integrated"),
        ({"density": "1", "over": {"age": [-2, 1]}}, r"over.age: "),
        ({"cohorts": [{"number": "1 - 2", "x": 1}]}, "number"),
        ({"birth_rate": 1}, "infinite population"),
    ],
)
def test_a_start_that_cannot_be_is_refused(initial, words):
    with pytest.raises(InputError, match=words):
        run(fish(births=BORN_AT_0, initial=initial), until=1)


@BOTH_METHODS
def test_an_even_density_is_carried_through_rates_that_vary_across_it(settings, tolerance):
    model = fish(growth={"x": 0}, mortality="x", initial={"density": "1", "over": {"x": [0, 40]}})
    assert last(run(model, until=2, **settings), "fish") == pytest.approx(0.5, rel=tolerance)


@BOTH_METHODS
def test_what_cannot_be_undone_acts_only_beyond_its_threshold(settings, tolerance):
    model = fish(
        growth={"x": 0},
        classes=["young", "old"],
        max_age=0.93,
        transitions=[{"from": "young", "to": "old", "when": "age >= 0.376"}],
        integrals={"marked": "once(age >= 0.251)"},
        initial={"density": "1", "over": {"age": [0, 1]}, "class": "young", "state": {"x": 0}},
    )
    start = run(model, until=0, **settings).isel(t=0)
    assert start.fish_by_class.values == pytest.approx([0.376, 0.93 - 0.376], rel=tolerance)
    assert float(start.marked) == pytest.approx(0.93 - 0.251, rel=tolerance)


@pytest.mark.parametrize(("mu", "crowding"), [(0.5, 0), (0.5, 2), (1e-6, 300), (0, 2)])
def test_a_birth_rate_leaves_a_population_consistent_with_its_own_crowding(mu, crowding):
    model = fish(
        {"parameters": {"mu": mu, "c": crowding}},
        mortality="mu + c * fish",
        births=BORN_AT_0,
        initial={"birth_rate": 3},
    )
    total = laid_out(model)[2].sum()
    assert total * (mu + crowding * total) == pytest.approx(3, rel=1e-9)


def test_a_birth_rate_is_shared_among_entries_and_feels_the_other_population():
    prey = {
        "classes": ["a", "b"],
        "mortality": "pike * (1 if a else 2)",
        "births": [{"class": "a", "fecundity": 0}, {"class": "b", "fecundity": 0}],
        "initial": {"birth_rate": 8},
    }
    model = structpop.Model(
        populations={"prey": prey, "pike": {"mortality": 0, "initial": {"cohorts": [{"number": 2}]}}}
    )
    assert run(model, until=0).prey_by_class.values[0] == pytest.approx([2, 1], rel=1e-8)
    assert run(model.start(pike=4), until=0).prey_by_class.values[0] == pytest.approx([1, 0.5], rel=1e-8)


@pytest.mark.parametrize(
    ("name", "population"), [("daphnia", "daphnia"), ("rotifer", "males"), ("hermaphrodite", "fish")]
)
@pytest.mark.parametrize("total", [0, 0.37])
def test_a_starting_total_is_met(name, population, total):
    assert last(run(structpop.load(name).start({population: total}), until=0), population) == pytest.approx(
        total
    )


def test_a_histogram_keeps_each_count(tmp_path):
    counts = np.arange(1, 61)
    (tmp_path / "h.csv").write_text("low,n\n" + "".join(f"{i},{n}\n" for i, n in enumerate(counts)))
    histogram = {
        "file": str(tmp_path / "h.csv"),
        "over": "x",
        "columns": {"from": "low", "number": "n"},
        "width": 1,
    }
    result = run(fish(initial={"histogram": histogram}), until=0, bins={"x": np.arange(61)})
    assert result.fish_by_x.values[0, 0] == pytest.approx(counts)


def test_a_run_begins_from_the_end_of_another_with_other_parameters():
    model = structpop.load("daphnia")
    first = run(model, until=30, rtol=1e-8)
    second = run(model, start=first, until=20, rtol=1e-8)
    assert second.t[0] == 0
    assert last(second, "food") == pytest.approx(0.1858392, rel=2e-6)  # the reference at t = 50
    changed = run(model.set(K=0.3).start(food=0.01), start=first, until=0)
    assert (last(changed, "food"), last(changed, "daphnia")) == pytest.approx((0.01, last(first, "daphnia")))


def test_a_run_begins_from_the_end_of_another_model():
    first = run(fish(initial={"density": "1", "over": {"x": [0, 2]}}), until=1)
    other = fish(mortality="1 if x > 2.5 else 0", integrals={"big": "x > 2.5"})
    assert last(run(other, start=first, until=0), "big") == pytest.approx(0.5)
    with pytest.raises(InputError, match="same states and classes"):
        run(fish(growth={"y": 1}), start=first, until=1)
    with pytest.raises(InputError, match="it holds fish, and the model has daphnia"):
        run(structpop.load("daphnia"), start=first, until=1)


def test_a_run_from_a_stable_equilibrium_stays_there():
    model = structpop.load("daphnia").set(K=0.15)
    steady = structpop.equilibrium(model)
    result = run(model, start=steady, until=100, rtol=1e-8)
    assert result.food.values == pytest.approx(steady.values["food"], rel=1e-6)
