"""What a mutant is, and where there is none."""

import math
import tomllib

import numpy as np
import pytest
from model_helpers import refusal
from scipy.optimize import brentq

from structpop import Model, equilibrium, evolve, load, run
from structpop.analysis.evolution.fitness import Fitness
from structpop.analysis.evolution.mutation import Mutation


def late_growth_rate(numbers):
    return math.log(numbers[-1] / numbers[-2]) / float(numbers["t"][-1] - numbers["t"][-2])


@pytest.mark.parametrize("mutant", [1.6, 0.6])
def test_a_real_heterozygote_invades_as_its_fitness_predicts(mutant):
    result = evolve(load("hermaphrodite-step").set(l=0.8), {"l": (0.7, 0.9)}, mutant={"l": mutant}, points=3)
    content = tomllib.loads(load("hermaphrodite-diploid").set(l=0.8, l_aA=mutant, rare=1e-12).to_toml())
    content["populations"]["fish"]["initial"]["cohorts"].append(
        {"number": "rare", "class": "male_aA", "age": 3}
    )
    diploid = Model(content)
    carriers = run(diploid, until=60, save_every=10, rtol=1e-8, bins=0)["carried_A"]
    assert result.invasion.predicted == pytest.approx(late_growth_rate(carriers), rel=1e-4)
    assert (result.invasion.predicted > 0) == (mutant > 0.8)
    assert result.invasion.agrees


@pytest.mark.parametrize(("eggs", "sperm"), [(2.6, 1.1), (2.6, 0.5)])
def test_a_rare_allele_grows_at_the_eigenvalue_with_the_sign_of_its_shaw_mohler_fitness(eggs, sperm):
    """Diekmann et al. (2003), 4.46. The same allele is also a mutant of a model with one genotype."""
    success = (eggs / 2.0 + sperm / 1.0) / 2
    model = load("genetics").set(E_aA=eggs, S_aA=sperm)
    state = equilibrium(model, guess={"eggs_A": 0, "eggs_a": 2})
    hazard = 0.3 + 0.1 * state.values["animals"]
    rate = brentq(lambda r: success * math.exp(-r) * hazard / (hazard + r) - 1, -0.5, 1, xtol=1e-14)
    assert np.sign(rate) == np.sign(success - 1)
    assert state.eigenvalues[0] == pytest.approx(rate, rel=1e-7)

    content = tomllib.loads(model.to_toml())
    content["populations"]["animals"]["initial"]["cohorts"][1]["number"] = 1e-10
    rare = Model(content)
    assert late_growth_rate(run(rare, until=40, save_every=10, rtol=1e-8, bins=0)["eggs_A"]) == pytest.approx(
        rate, rel=1e-4
    )

    births = [{"fecundity": "E * (age >= 1)", "siring": "S * (age >= 1)"}]
    animals = {"mortality": "0.3 + 0.1 * animals", "births": births, "initial": {"birth_rate": 1}}
    one_genotype = Model(parameters={"E": 2.0, "S": 1.0}, populations={"animals": animals})
    result = evolve(one_genotype, {"E": (1.9, 2), "S": (0.9, 1)}, mutant={"E": eggs, "S": sperm})
    assert result.invasion.predicted == pytest.approx(rate, rel=1e-8)


def test_sons_and_daughters_evolve_to_equal_numbers():
    births = [
        {"class": "female", "fecundity": "female * 4 * (1 - sons)", "siring": "male"},
        {"class": "male", "fecundity": "female * 4 * sons", "siring": "male"},
    ]
    population = {"classes": ["female", "male"], "mortality": "0.5 + p + 2 * male", "births": births}
    model = Model(parameters={"sons": 0.2}, populations={"p": population | {"initial": {"birth_rate": 1}}})
    (strategy,) = evolve(model, {"sons": (0.1, 0.7)}, points=3).strategies
    assert (strategy.value, strategy.kind) == (pytest.approx(0.5), "neutral")


@pytest.mark.parametrize("fathers", [{}, {"siring": "grown"}])
def test_a_mother_trades_the_size_of_her_eggs_against_their_number(fathers):
    """Smith and Fretwell (1974): eggs that survive as exp(-2 / size) are best at the size 2."""
    population = {
        "classes": ["hatching", "grown"],
        "growth": {"size": 0},
        "mortality": "2 / size if hatching else p",
        "transitions": [{"from": "hatching", "to": "grown", "when": "age >= 1"}],
        "births": [fathers | {"fecundity": "grown * 5 / egg", "class": "hatching", "state": {"size": "egg"}}],
        "initial": {"cohorts": [{"number": 1, "size": 1, "class": "grown"}]},
    }
    result = evolve(Model(parameters={"egg": 1.5}, populations={"p": population}), {"egg": (1, 4)}, points=3)
    assert [(s.value, s.kind) for s in result.strategies] == [(pytest.approx(2), "stable")]
    assert result.invasion.agrees


def test_a_trait_in_a_sum_that_makes_the_influx_is_the_parent_s():
    population = {
        "mortality": "0.1 + effort^2",
        "births": [{"influx": "eggs / (1 + eggs)"}],
        "integrals": {"eggs": "3 * effort"},
        "initial": {"cohorts": [{"number": 1}]},
    }
    model = Model(parameters={"effort": 0.5}, populations={"p": population})
    (strategy,) = evolve(model, {"effort": (0.1, 1)}, points=3).strategies
    assert strategy.value == pytest.approx(math.sqrt(0.1))


def test_a_trait_that_two_populations_use_changes_only_its_bearer():
    model, trait = load("predator-prey"), {"alpha": (0.9, 1.1)}
    assert "--population" in refusal(evolve, model, trait)
    result = evolve(model, trait, population="prey", points=3)
    # There are 1 prey and 1.5 predators, and a mutant prey changes only its own risk.
    assert result.fitness(0.5) == pytest.approx(1.5 * (1 / 1.5 - 0.5 / 1.25))
    assert "predators take the resident's value" in str(result)


def with_keys(**keys):
    population = {"mortality": "x * p", "births": [{"fecundity": 1}], "initial": {"cohorts": [{"number": 1}]}}
    return Model(parameters={"x": 1}, populations={"p": population | keys})


HEIRS = {"fecundity": 1, "siring": 1, "state": {"s": "s / 2"}}


@pytest.mark.parametrize(
    ("model", "trait", "words"),
    [
        (lambda: load("rotifer"), "T", "no offspring of its own"),
        (lambda: load("genetics"), "tau", "no offspring of its own"),
        (lambda: load("daphnia"), "K", "no part in how an individual"),
        (lambda: load("daphnia"), "nu", "no part in how an individual"),
        (lambda: load("daphnia"), "xA", "Did you mean 'x_A'"),
        (lambda: with_keys(births=[{"fecundity": 1, "influx": 1}]), "x", "immigrants"),
        (lambda: with_keys(births=[{"fecundity": 1, "siring": 0}]), "x", "has R0 = 0.5"),
        (lambda: with_keys(mortality="m", feels={"m": {"sum": "x * other.age"}}), "x", "either of the two"),
        (lambda: with_keys(growth={"s": 1}, births=[HEIRS], initial={}), "x", "unknown mothers"),
        (lambda: with_keys(mortality="2 + x"), "x", "no resident"),
    ],
)
def test_what_has_no_meaning_is_refused(model, trait, words):
    assert words in refusal(evolve, model(), {trait: (0.5, 1.5)}, points=3)


@pytest.mark.parametrize(
    ("traits", "options", "words"),
    [
        ({}, {}, "no trait"),
        ({"x": (2, 1)}, {}, "the lower first"),
        ({"x": (1, 2)}, {"points": 1}, "points"),
        ({"x": (1, 2)}, {"covariance": -1}, "positive definite"),
        ({"x": (1, 2)}, {"mutant": {"y": 1}}, "no trait"),
        ({"x": (1, 2)}, {"population": "q"}, "no population"),
    ],
)
def test_faulty_options_are_refused(traits, options, words):
    assert words in refusal(evolve, with_keys(), traits, **options)


def test_the_cross_check_catches_a_wrong_prediction(monkeypatch):
    exact = Fitness.of
    monkeypatch.setattr(Fitness, "of", lambda *arguments, **options: 1.01 * exact(*arguments, **options))
    with pytest.warns(RuntimeWarning, match="does not grow as predicted"):
        check = evolve(with_keys(), {"x": (0.5, 1.5)}, points=3).invasion
    assert check.agrees is False
    assert check.measured == pytest.approx(0.05, rel=1e-5)


def test_a_trait_may_set_a_spread_or_the_state_after_a_leap():
    leap = {"when": "x >= 2", "from": "young", "to": "old", "state": {"x": "kept * x"}}
    births = {"class": "young", "over": {"z": [-1, 1]}, "fecundity": "old * x", "state": {"x": "1 + sd * z"}}
    own = {"classes": ["young", "old"], "growth": {"x": "young"}, "mortality": "0.1 + n"}
    model = Model(
        parameters={"sd": 0.3, "kept": 0.5},
        populations={"n": own | {"births": [births], "transitions": [leap]}},
    )
    assert Mutation(model, ["sd", "kept"], None).differs_in == ["transitions[1].state", "births[1].state"]
