"""Charts against closed forms and the thesis. That of the forest is checked in test_manual.py, which draws it."""

import numpy as np
from branch_helpers import arrays, covers, of_kind, oscillator, summary, system
from pytest import approx
from scipy.interpolate import barycentric_interpolate

from structpop import load


def crossings(found, kind, name, value, other):
    """The values of `other` at which the curves of a kind have that value of `name`."""
    values = []
    for branch in of_kind(found, kind, "branches"):
        x, y = arrays(branch, name, other)
        for i in np.flatnonzero(np.diff(x > value)):
            near = slice(max(0, i - 1), i + 3)
            values.append(barycentric_interpolate(x[near], y[near], value).item())
    return sorted(values)


def test_daphnia_has_the_hopf_hopf_point_of_the_thesis():
    found = summary(load("daphnia").set(a1=2), {"mu": (0.045, 0.07), "K": (0.09, 0.25)})
    (point,) = found["points"]
    assert point["kind"] == "hopf-hopf"
    assert point["parameters"] == approx({"mu": 0.05045, "K": 0.19415}, rel=3e-3)
    assert crossings(found, "hopf", "K", 0.22, "mu") == approx([0.0527020, 0.0545036, 0.0633368], rel=1e-3)
    assert crossings(found, "transcritical", "mu", 0.0527020, "K") == approx([0.103732], rel=1e-4)


def test_the_fold_of_trophic_ends_on_the_predators_invasion_curve():
    found = summary(load("trophic"), {"mu": (0.005, 0.04), "rho": (1e-7, 1e-4)}, stability=False)
    assert crossings(found, "transcritical", "mu", 0.01, "rho") == approx(
        [8.856903e-7, 2.536023e-5], rel=3e-3
    )
    assert crossings(found, "fold", "mu", 0.01, "rho") == approx([8.847567e-6], rel=1e-3)
    (fold,) = of_kind(found, "fold", "branches")
    mu, predator = arrays(fold, "mu", "predator")
    assert (mu.max(), predator[np.argmax(mu)]) == (approx(0.034, abs=1e-3), approx(0, abs=1e-8))


def test_cannibalism_removes_the_hysteresis_and_brings_it_back():
    found = summary(load("cannibal"), {"K_2": (1e-5, 1e-3), "beta_0": (0, 0.5)}, stability=False)
    assert crossings(found, "fold", "beta_0", 1e-9, "K_2") == approx([6.467772e-4, 7.427605e-4], rel=1e-5)
    assert crossings(found, "transcritical", "beta_0", 0.3, "K_2") == approx([1.588269e-4], rel=1e-6)
    cusps = sorted(point["parameters"]["beta_0"] for point in of_kind(found, "cusp"))
    assert cusps == approx([0.03, 0.16], abs=0.01)


def test_a_cusp_and_the_region_of_two_stable_states():
    found = summary(
        system({"x": ("a + b * (x - 3) - (x - 3)^3", 3)}, a=0.1, b=0.5), {"a": (-1, 1), "b": (-1, 1)}
    )
    (curve,), (cusp,) = found["branches"], found["points"]
    a, b = arrays(curve, "a", "b")
    assert 27 * a**2 == approx(4 * b**3, abs=1e-7)
    assert (cusp["kind"], cusp["parameters"]) == ("cusp", approx({"a": 0, "b": 0}, abs=1e-8))
    assert covers(cusp, a=0, b=0)
    assert [region["verdict"] for region in found["regions"]] == ["stable: guests", "stable: guests (×2)"]


def test_a_closed_hopf_curve_crosses_another_twice():
    changes = oscillator("x", "y", "0.25 - a^2 - b^2", 1) | oscillator("u", "v", "a - 0.3", 1.7)
    found = summary(system(changes, a=0.1, b=0.1), {"a": (-1, 1), "b": (-1, 1)})
    assert sorted(branch["end"] for branch in found["branches"]) == [
        "closes on itself",
        "reaches the edge of the range",
    ]
    assert sorted(p["parameters"]["b"] for p in found["points"]) == approx([-0.4, 0.4], abs=1e-7)
    assert all(covers(p, a=0.3, b=np.copysign(0.4, p["parameters"]["b"])) for p in found["points"])
    assert [(p["frequency"], p["second_frequency"]) for p in found["points"]] == [approx((1, 1.7))] * 2
