"""The main job from end to end. The reference cycles are in test_periodic.py."""

import json
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from dynamics_models import environment, rotation
from model_helpers import refusal
from references import DYNAMICS, STEADY
from run_helpers import cf_complaints
from steady_models import user_model

import structpop
from structpop.analysis.attractor import comparison
from structpop.cli import main


def titles(result):
    return {axes.get_title("left") for axes in structpop.plot(result).axes}


def test_daphnia_rests_on_poorer_food():
    case = STEADY["equilibria"][0]
    result = structpop.analyse(structpop.load("daphnia").set(K=0.15))
    assert (result.attractor, result.cycle, result.agrees) == ("equilibrium", None, True)
    assert result.equilibrium.values == pytest.approx(case["values"], rel=1e-7)
    assert result.lyapunov == pytest.approx(case["eigenvalues"][0][0], rel=1e-6)
    assert "Simulation and spectrum agree" in str(result)


def test_daphnia_starves_on_poorer_still():
    result = structpop.analyse(structpop.load("daphnia").set(K=0.05))
    assert (result.attractor, result.extinct, result.agrees) == ("extinction", ("daphnia",), True)
    assert result.equilibrium.values["food"] == pytest.approx(0.05)
    assert "Phase plane" in titles(result)


@pytest.mark.parametrize("until", [None, 2000])
def test_trophic_is_a_slow_spiral(until):
    result = structpop.analyse(structpop.load("trophic"), until=until)
    assert result.attractor == "equilibrium" or (until and result.attractor == "undecided")
    assert result.equilibrium.stable and result.agrees


def test_voles_are_chaotic_for_two_thousand_years():
    result = structpop.analyse(structpop.load("voles"), until=2000, rtol=1e-4)
    assert result.attractor == "chaos"
    assert result.lyapunov == pytest.approx(DYNAMICS["chaos"][0]["lyapunov"], rel=0.2)
    assert 0 < result.lyapunov_error < 0.01
    assert "holds at rtol = 1e-05" in result.summary()["notes"][-1]
    assert {"Return map", "Power spectrum"} <= titles(result)


def test_voles_have_a_four_year_cycle():
    result = structpop.analyse(structpop.load("voles").set(gamma=5))
    assert (result.attractor, result.cycle.period, result.cycle.stable) == ("cycle", 4, True)
    assert "4 times that of the forcing" in str(result)
    assert "no spectrum" in str(result)


def test_a_verdict_that_a_finer_step_overturns_is_not_kept():
    # Other parameters stand in for a resolution so coarse that it damps the cycle.
    model = structpop.load("daphnia-simple")
    coarse = comparison.settle(model.set(beta=2))
    assert coarse.kind == "equilibrium"
    finer, note = comparison.confirm(model, coarse, budget=20)
    assert finer.kind == "cycle"
    assert "another verdict, equilibrium" in note


def test_a_conflict_that_no_third_resolution_settles_is_undecided(monkeypatch):
    model = structpop.load("forest")
    first = comparison.settle(model)
    later = iter([replace(first, kind="cycle", period=7.0), replace(first, kind="undecided")])
    monkeypatch.setattr(comparison, "settle", lambda *_, **__: next(later))
    found, _ = comparison.confirm(model, first, budget=1)
    assert found.kind == "undecided"
    assert "equilibrium at first, a cycle of period 7 at rtol = 1e-07 and undecided" in found.reason


@pytest.mark.parametrize(
    ("name", "budget", "kind"), [("voles", 0.2, "undecided"), ("daphnia-simple", 1, "cycle")]
)
def test_a_slow_machine_gives_the_same_answer(monkeypatch, name, budget, kind):
    def answer():
        return json.dumps(structpop.analyse(structpop.load(name), budget=budget).summary())

    usual = answer()
    for clock in ("thread_time", "perf_counter", "monotonic", "process_time"):
        monkeypatch.setattr(time, clock, partial(lambda read: 1000 * read(), getattr(time, clock)))
    assert answer() == usual
    assert json.loads(usual)["attractor"] == kind


def test_a_stable_equilibrium_beside_a_cycle_is_explained():
    result = structpop.analyse(environment(**rotation("-(s - 1) * (s - 4) / 10", 1, first=3)))
    assert (result.attractor, result.equilibrium.stable, result.agrees) == ("cycle", True, True)
    assert result.cycle.max["x"] == pytest.approx(2, rel=1e-5)
    assert "both attractors" in result.summary()["notes"][0]


def test_an_absent_invader_is_explained():
    result = structpop.analyse(structpop.load("predator-prey").start(predators=0))
    assert (result.attractor, result.equilibrium.stable, result.agrees) == ("equilibrium", False, True)
    assert result.cross_check.measured == pytest.approx(0.75 * 3 / 2.5 - 0.5, rel=1e-3)
    assert "lacks predators" in result.summary()["notes"][0]


def test_a_wrong_spectrum_is_a_disagreement(monkeypatch):
    right = comparison.usual_spectrum
    monkeypatch.setattr(
        comparison, "usual_spectrum", lambda p: right(p)._replace(eigenvalues=1.1 * right(p).eigenvalues)
    )
    result = structpop.analyse(structpop.load("forest"))
    assert result.agrees is False
    assert "DISAGREE" in str(result)


@pytest.mark.parametrize(("name", "kind"), [("competitors", "equilibrium"), ("sliding", "cycle")])
def test_runs_of_users_models_fit_their_spectra(name, kind):
    result = structpop.analyse(user_model(name))
    assert (result.attractor, result.equilibrium.stable, result.agrees) == (kind, kind == "equilibrium", True)


def test_events_get_a_verdict_and_a_plain_word():
    fishery = structpop.analyse(structpop.load("pulsed-fishery"))
    assert (fishery.attractor, fishery.cycle.period, fishery.agrees) == ("cycle", 1, None)
    assert "events" in fishery.summary()["notes"][0]


def test_a_felt_sum_gets_its_equilibrium_and_the_cross_check():
    crowded = {"mortality": "1 + crowd", "feels": {"crowd": {"sum": 1}}, "births": [{"fecundity": 3}]}
    result = structpop.analyse(
        structpop.Model(populations={"p": crowded | {"initial": {"cohorts": [{"number": 1}]}}})
    )
    assert (result.attractor, result.agrees) == ("equilibrium", True)
    assert result.summary()["range"]["mean"]["p"] == pytest.approx(2, rel=1e-3)
    assert result.equilibrium.eigenvalues[0] == pytest.approx(-2, rel=1e-7)  # of p' = p (2 - p)


def test_a_cycle_saved_at_its_own_period_is_still_a_cycle(tmp_path, capsys):
    period = DYNAMICS["cycles"][2]["period"]
    run = structpop.run(structpop.load("daphnia-simple"), until=40 * period, save_every=period)
    assert np.ptp(run["food"][-10:].values) < 1e-4
    structpop.save(run, path := tmp_path / "run.nc")
    figure, saved = tmp_path / "figure.png", tmp_path / "analysis.nc"
    assert not main(["analyse", str(path), "--json", "--plot", str(figure), "-o", str(saved)])
    printed = json.loads(capsys.readouterr().out)
    assert (printed["attractor"], printed["agrees"], printed["equilibrium"]["stable"]) == (
        "cycle",
        True,
        False,
    )
    assert printed["cycle"]["period"] == pytest.approx(period, rel=1e-5)
    assert printed["cycle"]["multipliers"][0] == pytest.approx(
        DYNAMICS["cycles"][2]["multipliers"][0], abs=1e-3
    )
    assert printed["cross_check"]["measured"] == pytest.approx(
        printed["equilibrium"]["eigenvalues"][0], rel=1e-3
    )
    assert figure.stat().st_size > 20_000
    assert cf_complaints(saved) == []
    assert {"The run", "Phase plane", "Eigenvalues of the equilibrium"} <= titles(saved)
    assert structpop.analyse(run, until=40 * period).attractor == "cycle"
    assert "already at" in refusal(structpop.analyse, run, until=period)


def test_a_run_that_blew_up_is_unbounded():
    with pytest.warns(RuntimeWarning):
        run = structpop.run(environment(x=("x^2", 1)), until=2)
    result = structpop.analyse(run)
    assert result.attractor == "unbounded"
    assert "The run" in titles(result)


def test_a_short_run_is_undecided_and_says_why():
    result = structpop.analyse(structpop.load("daphnia-simple"), until=10)
    assert (result.attractor, result.cycle, result.lyapunov) == ("undecided", None, None)
    assert "too short" in result.reason
    assert "Phase plane" in titles(result)


def test_bad_arguments_are_refused():
    assert "structpop.load" in refusal(structpop.analyse, "daphnia")
    assert "until" in refusal(structpop.analyse, structpop.load("forest"), until=-1)
    assert "no such file" in refusal(structpop.analyse, "missing.nc")


def test_a_stock_that_is_fished_out_between_stockings_has_the_multiplier_0():
    """One fish a year lasts a quarter of it under a catch of 4, whatever was there before."""
    model = structpop.Model(
        populations={"fish": {"mortality": "4 / fish if fish > 0 else 0"}},
        events=[{"at": 0.5, "every": 1, "populations": {"fish": {"births": [{"influx": 1}]}}}],
    )
    found = structpop.analyse(model)
    assert found.attractor == "cycle"
    assert found.cycle.mean["fish"] == pytest.approx(1 / 8, rel=1e-3)
    assert "Floquet multiplier is 0." in " ".join(str(found).split())
