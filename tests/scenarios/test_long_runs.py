import numpy as np
import pytest
from references import BIRTHS, STEADY, case_id, model_of

import structpop
from structpop import scenarios
from structpop.model.model import Problem


def decay(case):
    """How fast a run nears the equilibrium. No eigenvalue listed means none right of -0.3."""
    return -case["eigenvalues"][0][0] if case["eigenvalues"] else 0.3


STABLE = [case for case in STEADY["equilibria"] if decay(case) > 0]


@pytest.mark.parametrize("case", STABLE, ids=case_id)
def test_a_long_run_ends_on_the_stable_equilibrium(case):
    # `trophic` nears its equilibrium by a factor e in 15,000 days, so it gets only five of those.
    until = min(14 / decay(case), 75_000)
    within = max(1e-4, np.exp(-decay(case) * until))
    end = structpop.run(model_of(case), until=until, save_every=until, bins=0).isel(t=-1)
    assert {name: float(end[name]) for name in case["values"]} == pytest.approx(case["values"], rel=within)


@pytest.mark.parametrize("case", BIRTHS["equilibria"], ids=case_id)
def test_a_run_with_a_continuum_of_births_ends_on_its_equilibrium(case):
    until = 13.5 / decay(case)
    end = structpop.run(model_of(case), until=until, save_every=until, bins=0).isel(t=-1)
    assert {name: float(end[name]) for name in case["values"]} == pytest.approx(case["values"], rel=1e-5)


def test_without_winter_the_seasonal_voles_settle_like_the_others():
    expected = next(case for case in STABLE if case["model"] == "voles-condition")["values"]["voles"]
    run = structpop.run(structpop.load("voles-seasonal").set(winter=0, m_0=20), until=4, bins=0)
    assert run["voles"][-1] == pytest.approx(expected, rel=1e-5)


def test_the_seasonal_voles_breed_only_in_summer():
    run = structpop.run(structpop.load("voles-seasonal"), until=4, save_every=0.125, rtol=1e-4, bins=0)
    births = run["voles_births"]
    assert np.array_equal(births > 0, births["t"] % 1 > 0.4)


@pytest.mark.parametrize("name", scenarios.names())
def test_every_scenario_names_its_source_and_describes_its_parameters(name):
    definition = Problem(structpop.load(name)).definition
    assert definition.title and definition.source
    assert all(definition.labels[parameter].about for parameter in definition.parameters)


def test_cannibalism_damps_the_cohort_cycles():
    def swing(voracity):
        model = structpop.load("cannibal-window").set(voracity=voracity)
        late = structpop.run(model, until=40, rtol=1e-3, bins=0)["fish"].sel(t=slice(30, None))
        return float(np.ptp(late.values) / late.mean())

    assert swing(2) < 0.02 < 0.4 < swing(0.5)
