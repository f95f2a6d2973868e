"""Which influxes can be read as the offspring of single parents."""

import math

import pytest

from structpop import Model, demography, load


def with_influx(influx):
    return Model(
        parameters={"a": 3.0, "b": 0.5},
        environment={"seeds": {"change": "eggs - seeds", "initial": 0}},
        populations={
            "p": {
                "mortality": 1,
                "births": [{"influx": influx}],
                "integrals": {"eggs": "2 * (age >= 1)", "males": "age < 1"},
            }
        },
    )


EGGS = 2 / math.e  # in one life


@pytest.mark.parametrize(
    ("influx", "when_rare", "when_crowded"),
    [
        ("a * eggs", 3 * EGGS, 3 * EGGS),
        ("a * eggs / (1 + b * eggs)", 3 * EGGS, 1.5 * EGGS),
        ("a * eggs * exp(-b * p) + b * p", 3 * EGGS + 0.5, 3 * EGGS * math.exp(-2) + 0.5),
        ("a * (1 - exp(-b * eggs))", 1.5 * EGGS, 1.5 * (1 - math.exp(-1)) * EGGS),
        ("min(a * eggs, b)", 3 * EGGS, 0.25 * EGGS),
        ("a * eggs if eggs > 0 else 0", 3 * EGGS, 3 * EGGS),
        ("eggs + 7", EGGS, EGGS),
    ],
)
def test_recruitment_is_shared_among_the_parents(influx, when_rare, when_crowded):
    model = with_influx(influx)
    found = [demography(model, at=at).populations["p"].R0 for at in ("empty", {"eggs": 2, "p": 4})]
    assert found == pytest.approx([when_rare, when_crowded], rel=1e-9)


@pytest.mark.parametrize(
    "influx", [1, "seeds", "eggs * males", "eggs * males / p if p > 0 else 0", "sqrt(eggs)"]
)
def test_other_influxes_have_no_R0(influx):
    summary = demography(with_influx(influx)).summary()["populations"]["p"]
    assert summary["R0"] is summary["growth_rate"] is summary["sensitivities"] is None
    assert summary["life_expectancy"] == pytest.approx(1)


@pytest.mark.parametrize("name", ["rotifer", "genetics"])
@pytest.mark.parametrize("at", ["empty", "equilibrium"])
def test_scenarios_whose_births_have_no_single_parent(name, at):
    populations = demography(load(name), at=at).populations
    assert all(vitals.R0 is None and vitals.life_expectancy > 0 for vitals in populations.values())
