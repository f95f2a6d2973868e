"""The demography of a life table."""

import math

import numpy as np
import pytest
from model_helpers import refusal

from structpop import Model, demography, load

AGES, ALIVE, OFFSPRING = np.arange(5), np.array([1, 0.6, 0.4, 0.1, 0]), np.array([0, 0.5, 2, 3, 0])
RATES = {"age": [0, 1, 5, 10], "h": [0.3, 0.05, 0.1, 0.4], "f": [0, 0.2, 0.6, 0.1]}


def of(table, **options):
    return demography(table, **options).populations["table"]


def test_births_at_the_listed_ages_are_a_leslie_matrix():
    result = demography({"age": AGES, "lx": ALIVE, "mx": OFFSPRING})
    vitals, net = result.populations["table"], ALIVE * OFFSPRING
    r = math.log(np.roots([-1, *net[1:]]).real.max())
    discounted = net * np.exp(-r * AGES)
    assert [vitals.R0, vitals.growth_rate] == pytest.approx([1.4, r])
    assert list(vitals.generation_times.values()) == pytest.approx(
        [net @ AGES / 1.4, discounted @ AGES, math.log(1.4) / r]
    )
    assert vitals.sensitivities["fecundity"] == pytest.approx(ALIVE * np.exp(-r * AGES) / (discounted @ AGES))
    to_come = np.cumsum(discounted[::-1])[::-1]
    assert vitals.sensitivities["hazard"][:4] == pytest.approx(-to_come[1:] / (discounted @ AGES))
    value = result.to_dataset()["reproductive_value"].sel(age=AGES[:4]).values[0]
    assert value == pytest.approx(to_come[:4] * np.exp(r * AGES[:4]) / ALIVE[:4])


@pytest.mark.parametrize(("column", "rate"), [("h", "hazard"), ("f", "fecundity")])
def test_sensitivities_by_class_match_differences(column, rate):
    def growth(row, step):
        return of(
            RATES | {column: RATES[column] + step * np.eye(4)[row]}, hazard="h", birth_rate="f"
        ).growth_rate

    differences = [
        (4 * growth(row, 1e-5) - growth(row, 2e-5) - 3 * growth(row, 0)) / 2e-5 for row in range(4)
    ]
    vitals = of(RATES, hazard="h", birth_rate="f")
    assert vitals.sensitivities[rate] == pytest.approx(differences, rel=1e-6)
    assert vitals.elasticities[rate] == pytest.approx(
        np.multiply(differences, RATES[column]) / vitals.growth_rate, rel=1e-6
    )


def test_a_table_agrees_with_the_same_rates_as_a_model():
    def steps(values):
        return "{} if age < 1 else {} if age < 5 else {} if age < 10 else {}".format(*values)

    model = Model(
        populations={"table": {"mortality": steps(RATES["h"]), "births": [{"fecundity": steps(RATES["f"])}]}}
    )
    read, written = demography(RATES, hazard="h", birth_rate="f"), demography(model)
    for measure in ("R0", "growth_rate", "life_expectancy", "generation_times"):
        one, other = (getattr(result.populations["table"], measure) for result in (read, written))
        assert one == pytest.approx(other, rel=1e-9)
    one, other = read.to_dataset(), written.to_dataset().sel(age=slice(20))
    for curve in ("offspring", "reproductive_value"):
        assert one[curve].interp(age=other["age"]).values == pytest.approx(other[curve].values, abs=2e-3)
    shares = one["stable_by_age"].values[0] * np.diff(one["age_bin_bounds"].values)[:, 0]
    assert shares.sum() == pytest.approx(1)
    assert shares[0] == pytest.approx(
        other["stable_by_age"].values[0, 0] * one["age_bin_bounds"].values[0, 1], rel=0.03
    )


def test_options_that_do_not_apply_are_refused():
    assert "Did you mean 'hazard'" in refusal(demography, RATES, hazzard="h")
    assert "no environment" in refusal(demography, RATES, at="equilibrium")
    assert "this is a model" in refusal(demography, load("daphnia"), where={"Year": 1})
    assert "structpop.load" in refusal(demography, "daphnia")
