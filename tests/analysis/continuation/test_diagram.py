import math
from functools import cache

import numpy as np
import pytest
from branch_helpers import arrays, covers, normal_form, of_kind, oscillator, places, summary, system
from model_helpers import refusal
from pytest import approx
from references import STEADY, case_id, model_of
from scipy.optimize import brentq

import structpop
from structpop import continuation, load


def signature(model, values):
    """The number of eigenvalues right of the imaginary axis, by the public route."""
    rates = structpop.equilibrium(model, guess=values, count=1).eigenvalues
    return int(((1 + (rates.imag > 0)) * (rates.real > 0)).sum())


@cache
def trophic_diagram():
    return summary(load("trophic"), {"rho": (1e-7, 4e-5)}, stability=False)


@cache
def diagram_around(index):
    """Each of its Hopf points is confirmed by the spectrum on either side."""
    case = STEADY["bifurcations"][index]
    name, value, model = case["parameter"], case["value"], model_of(case)
    if (case["model"], case["set"], name) == ("trophic", {}, "rho") and case["kind"] != "hopf":
        return trophic_diagram()
    found = summary(model, {name: (0.7 * value, 1.3 * value)}, stability=case["kind"] == "hopf", cycles=False)
    for hopf in of_kind(found, "hopf"):
        sides = [model.set({name: hopf["parameters"][name] * factor}) for factor in (0.9999, 1.0001)]
        below, above = (signature(side, hopf["values"]) for side in sides)
        assert abs(above - below) == 2
    return found


@pytest.mark.parametrize(
    "case", STEADY["bifurcations"], ids=lambda c: f"{case_id(c)}-{c['kind']}-{c['value']}"
)
def test_each_reference_point_is_found_once_and_within_its_error(case):
    name, value, hopf = case["parameter"], case["value"], case["kind"] == "hopf"
    found = next(
        diagram_around(index)
        for index, other in enumerate(STEADY["bifurcations"])
        if all(other[key] == case[key] for key in ("model", "set", "kind", "parameter"))
        and value == approx(other["value"], rel=0.25)
    )
    (point,) = [p for p in of_kind(found, case["kind"]) if p["parameters"][name] == approx(value, rel=1e-6)]
    assert {key: point["values"][key] for key in case["values"]} == approx(
        case["values"], rel=2e-6, abs=1e-30
    )
    assert point["frequency"] == (approx(case["frequency"], rel=1e-6) if hopf else None)
    assert not found["notes"]
    rounding = 0.5 * 10 ** (math.floor(math.log10(value)) - 8) / value  # the reference has nine digits
    assert covers(point, rounding, **{name: value})
    assert point["error"] < 1e-7


def test_the_trophic_diagram_has_each_branch_once_and_the_state_of_each_step_is_right():
    found = trophic_diagram()
    assert sorted(branch["species"] for branch in found["branches"]) == ["empty", "predator + roach", "roach"]
    assert [(p["kind"], p["direction"]) for p in found["points"]] == [
        ("transcritical", "supercritical"),
        ("fold", None),
        ("transcritical", "subcritical"),
    ]
    for branch in found["branches"]:
        rho, resource, grazing, prey = arrays(branch, "rho", "resource", "grazing", "prey")
        assert rho.max() == 4e-5
        assert 0.1 * resource + grazing == approx(rho, rel=1e-8)
        if "predator" in branch["species"]:
            assert prey == approx(0.01 / (5000 * (0.5 - 0.001)), rel=1e-8)


@pytest.mark.parametrize("own", [1.0, 500.0])
def test_the_hermaphrodites_form_a_closed_curve_that_touches_no_trivial_branch(own):
    found = summary(load("hermaphrodite").set(l=own), {"l": (0.01, 100)}, stability=own == 1)
    (loop,) = [branch for branch in found["branches"] if branch["species"] != "empty"]
    age, fish = arrays(loop, "l", "fish")
    assert loop["start"] == loop["end"] == "closes on itself"
    assert (age[0], fish[0]) == (age[-1], fish[-1])
    assert [p["kind"] for p in found["points"]] == ["fold", "fold"]
    assert places(found, "fold", "l") == approx([age.min(), age.max()])
    if own == 1:
        for case in (case for case in STEADY["equilibria"] if case["model"] == "hermaphrodite"):
            nearest = np.argmin(np.hypot(np.log(age), np.log(fish / case["values"]["fish"])))
            assert fish[nearest] == approx(case["values"]["fish"], rel=0.05)
            assert loop["stable"][nearest] == (not case["eigenvalues"])


@pytest.mark.parametrize("alpha", [0.0, 0.49, 0.51, 4.0])
def test_the_direction_of_allee_follows_formula_1_37(alpha):
    critical = 0.5 * (1 + alpha) * 1.5
    slope = (1 + alpha) * 0.25 - alpha**2 * 1.5
    found = summary(load("allee").set(alpha=alpha), {"theta": (0.2, 5)}, stability=False)
    (point,) = of_kind(found, "transcritical")
    assert point["parameters"]["theta"] == approx(critical, rel=1e-9)
    assert covers(point, theta=critical)
    assert point["direction"] == ("supercritical" if slope > 0 else "subcritical")
    assert len(of_kind(found, "fold")) == (slope < 0)


@pytest.mark.parametrize("share", [0.5, 0.98, 1.02, 2.0])
def test_the_direction_of_lifeboat_follows_formula_4_9(share):
    survival = math.exp(-0.3 * 2.5)
    critical = 1 / (2 * survival / 0.6 - 0.2)
    # The food in the victims that one newborn's cohort offers, per unit of energy and of time at risk.
    meat = (1 / 0.3 + 1 / 0.09) * math.exp(-0.15) - (2 / 0.3 + 1 / 0.09) * math.exp(-0.45)
    threshold = 1 / (2 * meat * (1 - 0.5 * critical / (1 + 0.2 * critical)))
    found = summary(load("lifeboat").set(energy=share * threshold), {"Z": (0.6, 0.9)}, stability=False)
    (point,) = of_kind(found, "transcritical")
    assert point["parameters"]["Z"] == approx(critical, rel=1e-9)
    assert covers(point, Z=critical)
    assert point["direction"] == ("subcritical" if share > 1 else "supercritical")


def test_a_pair_that_crosses_and_returns_within_one_step_is_seen():
    found = summary(normal_form("1e-6 - (p - 0.4321)^2 - r2", p=0), {"p": (0, 1)}, cycles=False)
    assert places(found, "hopf", "p") == approx([0.4311, 0.4331], abs=1e-9)


def test_pairs_that_cross_on_an_unstable_branch_and_in_opposite_directions_are_seen():
    changes = (
        oscillator("x", "y", "p - 0.5", 1) | oscillator("u", "v", "0.501 - p", 2.3) | {"w": ("w - 1", 1)}
    )
    dataset = continuation(system(changes, p=0), {"p": (0, 1)}, budget=0)
    assert dataset["point_parameters"].values[:, 0] == approx([0.5, 0.501], abs=1e-9)
    assert dataset["point_frequency"].values == approx([1, 2.3])
    assert dataset["point_direction"].values.tolist() == ["", ""]  # linear, so there is none to resolve
    steps = dataset.isel(step=dataset["stable"].notnull().values)
    assert (
        steps["unstable"].values.tolist()
        == np.where((steps["p"] > 0.5) & (steps["p"] < 0.501), 5, 3).tolist()
    )


@pytest.mark.parametrize("ends", [(0.5, 1.5), (0.75, 1.75), (1, 2), (0, 1)])
@pytest.mark.parametrize("kind", ["hopf", "fold", "transcritical"])
def test_a_point_exactly_on_a_node_or_an_end_of_the_range(kind, ends):
    model = {
        "hopf": lambda: normal_form("p - 1 - r2", p=1),
        "fold": lambda: system(
            {"x": ("side * (p - 1) - (x - 2)^2", 2.5)}, side=-1 if ends[1] == 1 else 1, p=1
        ),
        "transcritical": lambda: system({"n": ("n * (p - 1 - n)", 0.1)}, p=1),
    }[kind]()
    found = summary(model, {"p": ends}, cycles=False)
    assert [point["kind"] for point in found["points"]] in ([[kind], []] if 1 in ends else [[kind]])
    assert all(covers(point, p=1) for point in found["points"])
    assert not found["notes"]


def test_a_point_whose_search_fails_says_so_and_its_error_spans_the_gap():
    # No equilibrium can be computed within 1e-3 of the invasion point.
    changes = {"n": ("n * (p - 1 + (p - 1)^2 - n)", 0), "x": ("1 + 1e-9 * sqrt((p - 1)^2 - 1e-6) - x", 1)}
    diagram = continuation(system(changes, p=0.7), {"p": (0.5, 1.6)}, stability=False)
    assert diagram["point_converged"].values.tolist() == [0]
    assert abs(diagram["point_parameters"].item() - 1) <= diagram["point_parameter_error"].item() < 0.1
    assert " NO " in structpop.report(diagram)


def test_two_folds_close_to_a_cusp_are_both_found():
    found = summary(system({"x": ("p + 0.0003 * (x - 2) - (x - 2)^3", 2.5)}, p=0.3), {"p": (-1, 1)})
    assert places(found, "fold", "p") == approx([-2e-6, 2e-6], rel=1e-6)
    assert covers(found["points"][1], p=2e-6)
    assert len(found["branches"]) == 1


def test_a_narrow_window_of_invasion_is_found():
    found = summary(system({"n": ("n * (1e-6 - (p - 0.3)^2 - n)", 0.1)}, p=0.9), {"p": (0, 1)})
    assert places(found, "transcritical", "p") == approx([0.299, 0.301], abs=1e-9)
    assert [p["direction"] for p in found["points"]] == ["supercritical"] * 2
    assert len(found["branches"]) == 2


def test_a_pitchfork_gives_both_branches_and_no_fold():
    found = summary(system({"x": ("p * (x - 2) - (x - 2)^3", 2.1)}, p=-0.5), {"p": (-1, 1)})
    (point,) = found["points"]
    assert (point["kind"], point["parameters"]["p"]) == ("transcritical", approx(0, abs=1e-5))
    assert covers(point, p=0)
    ends = sorted(x for branch in found["branches"] for x in np.array(branch["values"]["x"])[[0, -1]])
    assert ends == approx([1, 2, 2, 3])


def test_a_branch_goes_round_a_kink_and_says_where_it_breaks_or_runs_off():
    kinked = summary(system({"x": ("p - abs(x - 2)", 2.5)}, p=0.5), {"p": (-1, 1)})
    (fold,) = of_kind(kinked, "fold")
    assert abs(fold["parameters"]["p"]) <= fold["error"] < 1e-3
    assert abs(fold["parameters"]["p"]) < 1e-4
    assert [sorted(np.array(b["values"]["x"])[[0, -1]]) for b in kinked["branches"]] == [approx([1, 3])]

    broken = summary(system({"x": ("(1 if p < 0.97 else 2) - x", 1)}, p=0.5), {"p": (0, 1)})
    assert [branch["values"]["x"][0] for branch in broken["branches"]] == approx([1, 2])
    assert broken["branches"][0]["end"].startswith("stops at p = 0.9")

    steep = summary(system({"x": ("1 - (1 - p) * x", 1)}, p=0.5), {"p": (0, 2)}, stability=False)
    assert steep["branches"][0]["end"].startswith("has an asymptote near p = 1")


def test_a_branch_ends_where_a_rate_becomes_impossible():
    population = {"mortality": "1 + (p if age < 0.1 else 0)", "births": [{"influx": 1}]}
    model = structpop.Model(parameters={"p": 0}, populations={"n": population})
    (branch,) = summary(model, {"p": (-3, 1)}, stability=False)["branches"]
    assert -1 <= min(branch["parameters"]["p"]) < -0.999
    assert "negative" in branch["start"]


def test_an_allele_invades_where_formula_4_46_changes_sign():
    found = summary(load("genetics"), {"E_aa": (1.5, 4.5)})
    (point,) = found["points"]
    assert point["parameters"]["E_aa"] == approx(2.6 / (2 - 1.1), rel=1e-9)
    assert (point["direction"], len(found["branches"]), found["notes"]) == ("supercritical", 4, [])


def test_a_conserved_total_is_refused_with_a_remedy():
    model = system({"x": ("p * y - x + 0.1", 1), "y": ("x - p * y - 0.1", 1)}, p=1)
    assert "Make that total a parameter" in refusal(continuation, model, {"p": (0.5, 2)})


def test_a_variable_may_take_one_of_our_own_names():
    dataset = continuation(system({"stable": ("branch - stable", 1)}, branch=1.5), {"branch": (1, 2)})
    assert dataset["stable_"].values == approx(dataset["branch_"].values)
    assert (dataset["stable"] == 1).all()


@pytest.mark.parametrize(
    ("name", "vary", "words"),
    [
        ("daphnia", {"k": (0, 1)}, "Did you mean 'K'"),
        ("daphnia", {"K": (1, 1)}, "is empty"),
        ("daphnia", {"K": (0, math.inf)}, "two finite numbers"),
        ("daphnia", {"K": 1}, "two finite numbers"),
        ("daphnia", {}, "one parameter or two"),
    ],
)
def test_bad_input_is_refused(name, vary, words):
    assert words in refusal(continuation, load(name), vary)


def test_an_omnivore_and_its_prey_share_a_sum_but_no_branch():
    omnivore = {
        "growth": {"s": "0.3 * R + 0.5 * C * (s > 1) if s < 2 else 0"},
        "mortality": 0.15,
        "births": [{"state": {"s": 0.2}, "fecundity": "0.3 * R + 1.5 * C if s >= 2 else 0"}],
        "integrals": {"of_R": "0.3 * R * s", "of_C": "0.5 * C * s * (s > 1)"},
        "initial": {"birth_rate": 0.01},
    }
    environment = {
        "R": {"change": "0.5 * (K - R) - R * C - of_R", "initial": 1},
        "C": {"change": "C * (0.5 * R - 0.2) - of_C", "initial": 0.5},
    }
    model = structpop.Model(parameters={"K": 4}, environment=environment, populations={"P": omnivore})
    diagram = continuation(model, {"K": (0.1, 6)}, stability=False)
    assert (diagram.sizes["branch"], diagram.sizes["point"]) == (4, 4)
    # C needs R = 0.4, and P alone has R0 = 2 R exp(-0.9 / R).
    alone = brentq(lambda R: 2 * R * math.exp(-0.9 / R) - 1, 0.5, 2)
    assert diagram["point_parameters"].values[[0, 2], 0] == pytest.approx([0.4, alone], rel=1e-7)


def test_stability_is_told_where_the_sums_of_an_absent_population_overflow():
    """The prey barely dies out, so its lives are long, and the predator's decay lies far to their left."""
    model = load("predator-prey").set(nu=0.646137, gamma=0.701695)
    found = summary(model, {"lambda": (0.3, 0.97196)}, cycles=False)
    assert places(found, "transcritical", "lambda") == approx([0.5])
