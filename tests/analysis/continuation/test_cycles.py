import math
import time

import numpy as np
import pytest
from branch_helpers import arrays, covers, normal_form, of_kind, oscillator, places, summary, system
from pytest import approx
from references import DYNAMICS

import structpop


def test_the_rotifer_hopf_point_is_supercritical_and_its_small_cycle_is_the_simulated_one():
    model = structpop.load("rotifer")
    found = summary(model, {"E": (400, 675.84)})
    (hopf,), (cycles,) = found["points"], of_kind(found, "cycle", "branches")
    small, distance = hopf["cycle"], 20.0
    assert (hopf["direction"], small["side"]) == ("supercritical", 1)

    run = structpop.run(model.set(E=hopf["parameters"]["E"] + distance), until=1000, bins=0)
    run = structpop.run(resume=run, until=1040, save_every=0.02)
    t, virgins = run["t"].values[-2000:], run["virgins"].values[-2000:]
    assert np.ptp(virgins) / 2 == approx(small["amplitude"]["virgins"] * math.sqrt(distance), rel=0.03)
    rises = np.flatnonzero(np.diff(np.sign(virgins - virgins.mean())) > 0)
    times = [np.interp(virgins.mean(), virgins[i : i + 2], t[i : i + 2]) for i in rises]
    assert np.diff(times).mean() - small["period"] == approx(small["period_slope"] * distance, rel=0.05)

    reference = DYNAMICS["cycles"][0]
    assert cycles["end"] == "reaches the edge of the range"
    assert cycles["period"][-1] == approx(reference["period"], rel=1e-4)
    assert cycles["max"]["virgins"][-1] == approx(reference["max"]["virgins"], rel=1e-3)
    assert all(cycles["stable"][1:])


def test_unstable_cycles_turn_stable_at_a_fold():
    found = summary(normal_form("p - 1 + r2 - r2^2", p=0.7), {"p": (0.5, 1.2)})
    (cycles,) = of_kind(found, "cycle", "branches")
    (p,), radius = arrays(cycles, "p"), np.array(cycles["max"]["x"]) - 2
    assert places(found, "cycle-fold", "p") == approx([0.75], abs=1e-4)
    assert covers(fold := of_kind(found, "cycle-fold")[0], p=0.75) and fold["error"] < 1e-2
    assert p == approx(1 - radius**2 + radius**4, abs=1e-3)
    assert all(
        stable == (r**2 > 0.5)
        for stable, r in zip(cycles["stable"], radius, strict=True)
        if stable is not None
    )
    assert p[-1] == 1.2


def test_cycles_between_two_hopf_points_are_one_branch():
    found = summary(normal_form("0.09 - (p - 1)^2 - r2", p=0.5), {"p": (0.5, 1.5)})
    (cycles,) = of_kind(found, "cycle", "branches")
    assert sorted(np.array(cycles["parameters"]["p"])[[0, -1]]) == approx([0.7, 1.3])
    assert cycles["end"].startswith("ends in the Hopf point")


@pytest.mark.parametrize(
    ("extra", "kind"),
    [
        (oscillator("u", "v", "r2 - 0.25", 0.37), "torus"),
        ({"n": ("n * (r2 - 0.25 - n)", 0)}, "transcritical"),
    ],
)
def test_a_multiplier_that_leaves_the_unit_circle_is_flagged(extra, kind):
    changes = oscillator("x", "y", "p - 1 - r2", 1) | extra
    found = summary(system(changes, {"r2": "(x - 2)^2 + (y - 2)^2"}, p=0.9), {"p": (0.8, 1.4)})
    (cycles,) = of_kind(found, "cycle", "branches")
    assert places(found, kind, "p") == approx([1.25], abs=1e-3)
    assert covers(point := of_kind(found, kind)[0], p=1.25) and point["error"] < 1e-2
    assert (cycles["stable"][2], cycles["stable"][-1]) == (True, False)


def test_a_cycle_that_doubles_its_period_is_followed_on():
    # In a frame that turns at half the cycle's speed, one direction w obeys w' = (r - 0.5 - w^2) w.
    damping = "(0.5 + (u - 2)^2 + (v - 2)^2)"
    changes = oscillator("x", "y", "p - 1 - r2", 1) | {
        "u": (f"-{damping} * (u - 2) - 0.5 * (v - 2) + (x - 2) * (u - 2) + (y - 2) * (v - 2)", 2),
        "v": (f"-{damping} * (v - 2) + 0.5 * (u - 2) + (y - 2) * (u - 2) - (x - 2) * (v - 2)", 2),
    }
    model = system(changes, {"r2": "(x - 2)^2 + (y - 2)^2"}, p=0.9)
    found = summary(model, {"p": (0.9, 1.4)})
    (point,), (single, double) = of_kind(found, "period-doubling"), of_kind(found, "cycle", "branches")
    assert covers(point, p=1.25) and point["error"] < 1e-2 and point["direction"] == "supercritical"
    assert (single["stable"][2], single["stable"][-1], double["stable"][-1]) == (True, False, True)
    assert np.array(double["period"]) == approx(4 * math.pi, rel=1e-4)
    assert double["max"]["u"][-1] - 2 == approx(math.sqrt(math.sqrt(0.4) - 0.5), rel=1e-3)


def test_a_branch_that_runs_out_of_time_says_so():
    found = summary(normal_form("p - 1 - r2", p=0.7), {"p": (0.5, 2)}, budget=1e-9)
    assert "budget is spent" in of_kind(found, "cycle", "branches")[0]["end"]


def test_a_slow_clock_changes_nothing_although_the_budget_cuts_the_branch_short(monkeypatch):
    model, vary = normal_form("p - 1 - r2", p=0.7), {"p": (0.5, 3)}
    usual = summary(model, vary, budget=0.2)
    for name in ("thread_time", "perf_counter", "monotonic", "process_time"):
        clock = getattr(time, name)
        monkeypatch.setattr(time, name, lambda clock=clock: 1000 * clock())
    assert summary(model, vary, budget=0.2) == usual
    (cycles,) = of_kind(usual, "cycle", "branches")
    assert "budget is spent" in cycles["end"] and len(cycles["period"]) > 2


@pytest.mark.parametrize("ends", [(1, 1.05), (0.9, 1.002)])
def test_cycles_from_a_hopf_point_at_the_edge_stay_in_the_range(ends):
    found = summary(normal_form("p - 1 - r2", p=0.7), {"p": ends})
    (cycles,) = of_kind(found, "cycle", "branches")
    assert cycles["parameters"]["p"][-1] == ends[1]
    assert cycles["max"]["x"][-1] - 2 == approx(math.sqrt(ends[1] - 1), rel=1e-2)


def test_the_cycles_of_daphnia_are_followed_past_the_point_at_which_adults_start_to_shrink():
    (cycles,) = of_kind(summary(structpop.load("daphnia"), {"K": (0.2, 0.4)}), "cycle", "branches")
    reference = next(case for case in DYNAMICS["cycles"] if case["model"] == "daphnia")
    assert cycles["period"][-1] == approx(reference["period"], rel=3e-4)
    assert cycles["min"]["food"][-1] == approx(reference["min"]["food"], rel=1e-3)
    assert all(cycles["stable"][1:])
