"""A few of the random cases, and proof that the checks notice a fault."""

import warnings

import pytest
import stress_cases
from stress_checks import CHECKS, CLEAN, FAILED, Trial, checks_of

import structpop


def outcome(seed, check):
    return Trial(stress_cases.draw(seed), check).outcome()


def test_every_draw_is_a_valid_model_and_every_check_is_drawn():
    cases = map(stress_cases.draw, range(100, 200))
    assert {name for case in cases for name in checks_of(case, list(CHECKS), 1)} == set(CHECKS)


@pytest.mark.parametrize(
    ("seed", "check"),
    [
        (101, "steppers"),
        (101, "equilibrium"),
        (111, "evolve"),
        (111, "overlap"),
        (120, "steppers"),
        (120, "resume"),
        (124, "demography"),
        (1131, "steppers"),  # a start from a birth rate, with an infection that is absent
    ],
)
def test_two_routes_agree(seed, check):
    assert outcome(seed, check) == (CLEAN, "")


def leak(result, options):
    warnings.warn("overflow encountered in exp", RuntimeWarning, stacklevel=1)


def crash(result, options):
    raise IndexError


def stop(result, options):
    raise structpop.NumericalError("the time step has shrunk to nothing")


def bias(result, options):
    result["fish"] = result["fish"] * (1.03 if options.get("method") == "ebt" else 1)


@pytest.mark.parametrize(
    ("fault", "words"),
    [(leak, "a warning leaks"), (crash, "IndexError"), (stop, "it stops"), (bias, "two routes disagree")],
)
def test_a_fault_in_a_run_is_noticed(monkeypatch, fault, words):
    sound = structpop.run

    def run(model, **options):
        fault(result := sound(model, **options), options)
        return result

    monkeypatch.setattr(structpop, "run", run)
    verdict, detail = outcome(120, "steppers")
    assert verdict == FAILED
    assert words in detail
