"""Ranges hold both sides of every event, and the peaks between samples."""

import math

import pytest

import structpop


def pulsed_food():
    """Each pulse is gone in a moment, and leaves a peak of 1 / e in `taken` a five-hundredth of a year later."""
    return structpop.Model(
        environment={
            "food": {"change": "-500 * food", "initial": 0},
            "taken": {"change": "500 * (food - taken)", "initial": 0},
        },
        populations={"p": {"mortality": 4, "births": [{"influx": "2 + taken"}]}},
        events=[{"at": 0.3, "every": 1, "environment": {"food": "food + 1"}}],
    )


@pytest.mark.parametrize("method", ["characteristics", "ebt"])
def test_a_brief_peak_after_an_event_on_a_cycle(method):
    cycle = structpop.analyse(pulsed_food(), method=method, until=16).cycle
    assert (cycle.max["food"], cycle.max["taken"]) == pytest.approx((1, 1 / math.e), rel=1e-4)
    assert cycle.mean["taken"] == pytest.approx(1 / 500, rel=1e-3)


def test_the_same_in_a_run_that_is_too_short_to_judge():
    result = structpop.analyse(pulsed_food(), until=3)
    highest = result.summary()["range"]["max"]
    assert result.attractor == "undecided"
    assert (highest["food"], highest["taken"]) == pytest.approx((1, 1 / math.e), rel=1e-4)


def test_the_range_of_chaos_reaches_both_sides_of_the_events():
    # Just after sowing the number follows Ricker's map with r = 3, whose range is from f(f(1)) to f(1).
    model = structpop.Model(
        populations={"p": {"mortality": 4, "initial": {"cohorts": [{"number": 0.5}]}}},
        events=[
            {
                "at": 1,
                "every": 1,
                "populations": {"p": {"births": [{"fecundity": "exp(7 - exp(4) * p)"}], "survival": 0}},
            }
        ],
    )
    result = structpop.analyse(model, until=600)
    found, top = result.summary()["range"], math.exp(2)
    assert result.attractor == "chaos"
    assert found["max"]["p"] == pytest.approx(top, rel=2e-3)
    assert found["min"]["p"] == pytest.approx(top * math.exp(3 - top - 4), rel=1e-2)
