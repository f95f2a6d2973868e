"""Singular strategies and their kinds, against the reference value and closed forms."""

import math

import numpy as np
import pytest
from references import STEADY
from scipy.integrate import solve_ivp

from structpop import Model, evolve, load


def clones(mortality, fecundity=1, start=1.0, **parameters):
    """Unstructured, so that fitness is fecundity less mortality. `mean` is the resident's x."""
    population = {
        "mortality": mortality,
        "births": [{"fecundity": fecundity}],
        "integrals": {"sum_of_x": "x"},
        "initial": {"cohorts": [{"number": start}]},
    }
    return Model(
        parameters=parameters, define={"mean": "sum_of_x / p if p > 0 else x"}, populations={"p": population}
    )


@pytest.mark.parametrize("case", STEADY["strategies"], ids=lambda case: case["model"])
def test_the_reference_strategy(case):
    result = evolve(load(case["model"]), {case["trait"]: (1, 3)}, points=3)
    (strategy,) = result.strategies
    assert (strategy.kind, strategy.unbeatable) == ("stable", True)
    assert [strategy.value, strategy.values["fish"]] == pytest.approx([case["ess"], case["fish"]], rel=1e-8)
    assert result.invasion.agrees and not result.warnings


def test_with_rates_that_ignore_age_sex_changes_at_ln_2_life_expectancies():
    (strategy,) = evolve(load("hermaphrodite-step").set(c_0=0.7, c_2=0), {"l": (1, 3)}, points=3).strategies
    hazard = 0.3 + 0.2 * (1 - math.exp(-0.5 * strategy.values["fish"]))
    assert strategy.value * hazard == pytest.approx(math.log(2), rel=1e-8)
    assert strategy.kind == "neutral"


def test_rotifers_stay_fertilisable_until_half_are_mated():
    """Ripoll (2005), 3.7. Mated females lay the resting eggs, and virgins father them through their sons."""
    mu, delta, E = 0.9355, 1.4463, 675.84
    females = {
        "classes": ["virgin", "mated"],
        "mortality": mu,
        "transitions": [{"from": "virgin", "to": "mated", "rate": f"{E} * mothers / {delta} * (age <= T)"}],
        "births": [
            {"class": "virgin", "fecundity": "mated * (age >= 1) / layers", "siring": "virgin * (age >= 1)"}
        ],
        "integrals": {"mothers": "virgin * (age >= 1)", "layers": "mated * (age >= 1)"},
        "initial": {"cohorts": [{"number": 0.2, "age": 1.5, "class": name} for name in ("virgin", "mated")]},
    }
    model = Model(parameters={"T": 0.005}, populations={"females": females})
    (strategy,) = evolve(model, {"T": (0.003, 0.012)}, points=3).strategies
    assert strategy.value == pytest.approx(math.log(4) * mu * math.exp(mu) * delta / E, rel=1e-8)


@pytest.mark.parametrize(("width", "kind"), [(0.7, "branching"), (1.4, "stable")])
def test_competition_narrower_than_the_resource_causes_branching(width, kind):
    """Dieckmann and Doebeli (1999): Gaussian competition, under a Gaussian carrying capacity of width 1."""
    model = clones("p * exp((x - 0.2)^2 / 2 - (x - mean)^2 / (2 * width^2))", x=0.6, width=width)
    result = evolve(model, {"x": (-1, 1)}, points=4)
    (strategy,) = result.strategies
    assert (strategy.kind, strategy.unbeatable) == (kind, kind == "stable")
    found = [strategy.value, strategy.curvature, strategy.convergence]
    assert found == pytest.approx([0.2, 1 / width**2 - 1, -1], rel=1e-6)
    fitness = 1 - math.exp((0.7**2 - 0.3**2) / 2 - 0.4**2 / (2 * width**2))
    assert result.fitness(0.9, resident=0.5) == pytest.approx(fitness, rel=1e-8)
    assert result.gradient(0.5) == pytest.approx({"x": -0.3})


@pytest.mark.parametrize(("a", "b", "kind"), [(-1, 3, "garden-of-eden"), (1, -1, "repeller")])
def test_strategies_that_selection_leaves(a, b, kind):
    model = clones("p", "5 + a * x^2 + b * x * mean", x=0.3, a=a, b=b)
    (strategy,) = evolve(model, {"x": (-0.4, 0.5)}, points=3).strategies
    assert (strategy.value, strategy.kind) == (0, kind)
    assert [strategy.curvature, strategy.convergence] == pytest.approx([2 * a, 2 * a + b])


def test_a_local_peak_is_not_unbeatable_and_close_strategies_are_told_apart():
    """The gradient is -(x - 1)(x - 1.1)(x - 3), and no sample falls between 1 and 1.1."""
    model = clones("p", "5 - x^4 / 4 + 1.7 * x^3 - 3.7 * x^2 + 3.3 * x", start=5, x=2)
    found = evolve(model, {"x": (0.2, 3.4)}, points=6).strategies
    assert [strategy.value for strategy in found] == pytest.approx([1, 1.1, 3])
    assert [(s.kind, s.unbeatable) for s in found] == [
        ("stable", False),
        ("repeller", False),
        ("stable", True),
    ]


def test_selection_drives_a_population_over_a_fold():
    model = clones("(0.2 + x + 0.2 * p) * exp(3 * (mean - x))", "2 * p / (1 + p)", start=5, x=0.1)
    result = evolve(model, {"x": (0, 1.2)}, points=4)
    (extinction,) = result.summary()["extinctions"]
    # The fold is at the greatest value of 2 p / (1 + p) - 0.2 p - 0.2.
    assert extinction["kind"] == "fold"
    assert extinction["traits"]["x"] == pytest.approx(2 - 0.4 * math.sqrt(10), rel=1e-5)
    assert "over a fold" in str(result) and not result.strategies


def test_a_fold_that_selection_leaves_is_no_extinction():
    result = evolve(clones("0.2 + x + 0.2 * p", "2 * p / (1 + p)", start=5, x=0.1), {"x": (0, 1.2)}, points=4)
    assert not result.summary()["extinctions"]
    assert "down to the end of its range" in str(result) and "between 0.7350" in str(result)


def test_selection_can_make_a_population_dwindle_away():
    model = clones("(x + p) * exp(3 * (mean - x))", x=0.1)
    (extinction,) = evolve(model, {"x": (0, 1.2)}, points=4).summary()["extinctions"]
    assert (extinction["kind"], extinction["traits"]["x"]) == ("fade", pytest.approx(1, rel=1e-4))


@pytest.mark.parametrize(
    ("mortality", "fecundity"), [("1 + p", "3 - sqrt(0.5 - x)"), ("1 + max(0, 0.5 - x) * p", 2)]
)
def test_impossible_rates_and_unbounded_growth_are_no_extinction(mortality, fecundity):
    result = evolve(clones(mortality, fecundity, x=0.1), {"x": (0, 1.2)}, points=3)
    assert not result.summary()["extinctions"] and "No resident p was found" in str(result)


def test_two_traits_are_driven_over_a_fold():
    model = clones(
        "(0.2 + x + y^2 + 0.2 * p) * exp(3 * (mean - x))", "2 * p / (1 + p)", start=5, x=0.6, y=0.1
    )
    (extinction,) = evolve(model, {"x": (0, 1.2), "y": (-1, 1)}).summary()["extinctions"]
    assert extinction["kind"] == "fold"
    assert extinction["traits"]["x"] + extinction["traits"]["y"] ** 2 == pytest.approx(
        2 - 0.4 * math.sqrt(10), rel=1e-5
    )


def test_the_resident_passes_to_a_community_with_a_predator():
    model = Model(
        parameters={"x": 0.1},
        environment={"predator": {"change": "predator * (p - 1.5)", "initial": 0.1}},
        populations={
            "p": {
                "mortality": "p + predator * (1 + x)",
                "births": [{"fecundity": "1 + x"}, {"fecundity": "x * (1 - x)"}],
                "initial": {"birth_rate": 1},
            }
        },
    )
    # With the predator at (2 x - x² - 0.5) / (1 + x), the gradient 2 - 2 x - predator is 0 at x² + 2 x = 2.5.
    (strategy,) = evolve(model, {"x": (0, 0.95)}, points=5).strategies
    assert strategy.value == pytest.approx(math.sqrt(3.5) - 1)
    alone = evolve(model.start(predator=0), {"x": (0, 0.95)}, points=3)
    assert not alone.strategies and alone.gradient(0.9) == pytest.approx({"x": 0.2})


def test_one_trait_follows_the_canonical_equation():
    """The number is 1 and the gradient is -2 x, so x decays at twice the variance."""
    model = clones("1 + p + x^2 - mean^2", 2, x=0.8)
    dataset = evolve(model, {"x": (-1, 1)}, covariance=0.25, points=4).to_dataset()
    times, track = dataset["evolutionary_time"].values, dataset["trajectory"].values[0, 0]
    assert track == pytest.approx(0.8 * np.exp(-0.5 * times), abs=2e-3)
    residents, mutants = dataset["resident"].values[:, None], dataset["mutant"].values
    assert dataset["fitness"].values[:, 1:-1] == pytest.approx((residents**2 - mutants**2)[:, 1:-1], abs=1e-8)


TWO_TRAITS = clones("0.2 + p + (x - 0.5)^2 + 3 * (y - x + 0.1)^2", 2, x=0.2, y=0.6)


def test_two_traits_follow_the_canonical_equation_to_their_strategy():
    covariance = np.array([[1, 0.3], [0.3, 0.5]])

    def speed(_, traits):
        x, y = traits
        number, gap = 1.8 - (x - 0.5) ** 2 - 3 * (y - x + 0.1) ** 2, y - x + 0.1
        return number * covariance @ [6 * gap - 2 * (x - 0.5), -6 * gap]

    result = evolve(TWO_TRAITS, {"x": (0, 1), "y": (0, 1)}, covariance=covariance)
    (strategy,), path = result.strategies, result.summary()["trajectory"]
    assert (strategy.value, strategy.kind) == (pytest.approx({"x": 0.5, "y": 0.4}), "stable")
    exact = solve_ivp(speed, (0, path["time"][-1]), [0.2, 0.6], t_eval=path["time"], rtol=1e-8).y
    assert np.array(list(path["traits"].values())) == pytest.approx(exact, abs=5e-3)


def test_a_trait_that_reaches_its_limit_stays_there():
    result = evolve(TWO_TRAITS, {"x": (0, 1), "y": (0.55, 1)})
    end = [values[-1] for values in result.summary()["trajectory"]["traits"].values()]
    assert end == pytest.approx([(0.5 + 3 * 0.65) / 4, 0.55])
    assert not result.strategies and "y at an end of its range" in str(result)


def test_a_mutant_whose_fitness_cannot_be_computed_is_not_passed_over_in_silence():
    """Beyond x = 0.9 a mutant grows to infinity at a finite age."""
    population = {
        "growth": {"size": "size^2 if x > 0.9 else 0"},
        "mortality": "p + (x - 0.3)^2",
        "births": [{"fecundity": 1, "state": {"size": 1}}],
        "initial": {"birth_rate": 1},
    }
    with pytest.warns(RuntimeWarning, match="some mutants have no fitness.*At x = 0.9"):
        result = evolve(Model(parameters={"x": 0.5}, populations={"p": population}), {"x": (0, 1)}, points=3)
    assert [strategy.value for strategy in result.strategies] == pytest.approx([0.3])
