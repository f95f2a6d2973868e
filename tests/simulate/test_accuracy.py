"""Both steppers against reference transients, and against each other."""

import math
from functools import cache

import numpy as np
import pytest
from references import BENCHMARKS, DYNAMICS, case_id, model_of
from scipy.integrate import solve_ivp

import structpop
from structpop.model.model import Problem
from structpop.scenarios import names
from structpop.simulate.characteristics.stepper import Characteristics
from structpop.simulate.defaults.scales import scales
from structpop.simulate.ebt.stepper import Ebt
from structpop.simulate.simulation import Simulation, default_step

TRANSIENTS = DYNAMICS["transients"] + BENCHMARKS["transients"]
DAPHNIA = next(case for case in TRANSIENTS if case["model"] == "daphnia")


def transient(case, rtol):
    return transient_of(TRANSIENTS.index(case), float(f"{rtol:g}"))


@cache
def transient_of(index, rtol):
    case = TRANSIENTS[index]
    values = Simulation(model_of(case), rtol=rtol).sample(case["t"]).values
    return np.array([values[name] for name in case["values"]])


@pytest.mark.parametrize("case", TRANSIENTS, ids=case_id)
def test_reference_transients(case):
    expected = list(case["values"].values())
    np.testing.assert_allclose(transient(case, 1e-9), expected, rtol=max(case["good_to"], 1e-7))


@pytest.mark.parametrize("case", TRANSIENTS, ids=case_id)
def test_the_global_error_follows_the_tolerance(case):
    # The reference where it is fine enough, and otherwise a far finer run, which the reference confirms.
    # For daphnia that is the run of the next test, whose error is a twentieth of the least bound here.
    reference = np.array(list(case["values"].values()))
    finest = transient(case, 1e-10 if case is DAPHNIA else 1e-11)
    np.testing.assert_allclose(finest, reference, rtol=case["good_to"])
    for rtol in 10.0 ** np.arange(-4, -10, -1):
        expected = reference if case["good_to"] <= 10 * rtol else finest
        np.testing.assert_allclose(transient(case, rtol), expected, rtol=100 * rtol)


def test_daphnia_to_nine_digits():
    # From a separate prototype of the method.
    food = transient(DAPHNIA, 1e-10)[list(DAPHNIA["values"]).index("food"), DAPHNIA["t"].index(200)]
    assert food == pytest.approx(0.064582035894, rel=5e-9)


def assert_steppers_agree(model, steps):
    """The EBT takes that many of its default steps at once."""
    times = min(scales(model).lifetime, 4 * scales(model).rhythm) * np.array([0.517, 1.313, 2.071])
    definition = Problem(model).definition
    # Felt sums and the voles' continuum of births make each digit dear, and 1e-6 is far within the EBT's error.
    is_dear = model.name == "voles-condition" or any(own.feels for own in definition.populations)
    rtol = 1e-6 if is_dear else 1e-8
    expected = Simulation(model, method="characteristics", rtol=rtol).sample(times).values
    compared = [part.name for part in (*definition.environment, *definition.populations)]
    step = default_step(model, "ebt") * steps
    found = Simulation(model, method="ebt", step=step).sample(times).values
    for name in compared:
        np.testing.assert_allclose(
            found[name], expected[name], atol=1e-3 * expected[name].max(), err_msg=name
        )


def both_serve(name):
    problem = Problem(structpop.load(name))
    return not (Characteristics.obstacle(problem) or Ebt.obstacle(problem))


# Dear ones, which meet the same bound at a longer step.
STEPS = {"canopy": 2, "cannibal-window": 1, "voles-condition": 1, "voles-seasonal": 1}


@pytest.mark.parametrize("name", [name for name in names() if both_serve(name)])
def test_the_steppers_agree_on_every_scenario_that_both_serve(name):
    assert_steppers_agree(structpop.load(name), STEPS.get(name, 0.5))


def random_model(seed):
    """One to four stages with a jump in every rate, thresholds that may move with food, and two classes."""
    rng = np.random.default_rng(seed)
    edges = [
        f"{x:.3f} * (1 + {rng.choice([0, 0.3])} * f)"
        for x in 1.1 + np.cumsum(rng.uniform(0.1, 0.5, seed % 4))
    ]

    def staged(low, high):
        values = rng.uniform(low, high, len(edges) + 1).round(3)
        return (
            "("
            + "".join(f"{v} if x < {edge} else " for v, edge in zip(values, edges, strict=False))
            + f"{values[-1]})"
        )

    fish = {
        "classes": ["well", "ill"],
        "growth": {"x": f"{staged(0.3, 1)} * (5 * f - x)"},
        "mortality": f"{staged(0.1, 0.4)} + 0.2 * ill",
        "transitions": [{"from": "well", "to": "ill", "rate": f"{staged(0, 0.5)} * fish"}],
        "births": [{"class": "well", "state": {"x": 1}, "fecundity": f"{staged(0, 0.6)} * f * x"}],
        "integrals": {"eaten": f"{staged(0.1, 0.5)} * f * x"},
        "initial": {"class": "well", "density": "0.3 * x", "over": {"x": [1, 2.5]}},
    }
    if seed % 3 == 0:
        fish["max_age"] = rng.uniform(3, 6)
    supply = f"1 + {rng.choice([0, 0.8])} * sin(2 * t)"
    return structpop.Model(
        {
            "define": {"f": "food / (1 + food)"},
            "environment": {"food": {"change": f"{supply} - 0.3 * food - eaten", "initial": 2}},
            "populations": {"fish": fish},
        }
    )


@pytest.mark.parametrize("seed", range(8))
def test_the_steppers_agree_on_random_models(seed):
    assert_steppers_agree(random_model(seed), 2)


@pytest.mark.parametrize("name", ["daphnia", "rotifer", "cannibal"])
def test_panels_do_not_pile_up_in_a_long_run(name):
    model = structpop.load(name)
    run, counts = Simulation(model, rtol=1e-5), []
    for lifetimes in range(10, 201, 10):
        run.advance(lifetimes * scales(model).lifetime)
        counts.append(sum(len(members.lineage) for members in run.state().members))
    assert max(counts[10:]) <= 1.5 * max(counts[:10])


@pytest.mark.parametrize("rtol", [1e-2, 1e-3, 1e-4])
def test_a_crash_leaves_no_negative_population_to_grow(rtol):
    fish = {
        "max_age": 20,
        "growth": {"x": "(0.2 if adult else 0.6) * f"},
        "mortality": "0.1 if adult else 0.05",
        "births": [{"state": {"x": 1}, "fecundity": "adult * f"}],
        "integrals": {"eaten": "f * (1.5 if adult else 0.4)"},
        "initial": {"birth_rate": 0.05},
    }
    content = {
        "define": {"f": "R / (1 + R)", "adult": "x > 2 + 1.5 * f"},
        "environment": {"R": {"change": "0.5 * R * (1 - R / 3) - eaten", "initial": 1}},
        "populations": {"fish": fish},
    }
    food = Simulation(structpop.Model(content), rtol=rtol).sample(np.linspace(0, 600, 61)).values["R"]
    assert food.min() > 0
    assert food.max() < 3 * (1 + 10 * rtol)


def test_a_pulse_of_newborns_does_not_stall_the_run():
    """Spawning puts adults on a threshold, and their young make the resource stiff (Persson et al. 1998)."""
    roach = structpop.load("roach")
    result = structpop.run(roach, until=2000, rtol=1e-9, bins=0)
    assert [float(result[name][-1]) for name in ("roach", "R")] == pytest.approx(
        [7155.81145, 1.88056517e-5], rel=1e-5
    )


def test_a_rare_class_that_turns_over_fast_is_held_to_rtol():
    """A weakly damped mode amplifies errors here. The reference is the SIR model as three equations."""

    def change(t, numbers):
        healthy, sick = numbers
        infected = 500 * (1 + 0.043 * math.cos(2 * math.pi * t)) * healthy * sick
        return 0.02 * (1 - healthy) - infected, infected - 28.02 * sick

    exact = solve_ivp(change, (0, 10), [0.056, 0.0007], "DOP853", np.arange(11), rtol=1e-12, atol=0).y[1]
    model = structpop.load("seasonal-epidemic").set(swing=0.043)
    assert structpop.run(model, until=10, save_every=1, bins=0).sick.values == pytest.approx(exact, rel=5e-6)
