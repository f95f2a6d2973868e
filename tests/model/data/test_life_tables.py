import pickle

import numpy as np
import pytest
from model_helpers import by_age, population, refusal

import structpop
from structpop.model.data.life_reader import read_life_table
from structpop.model.data.table import table_of

AGES = np.array([0, 1, 5, 10, 20])
WIDTHS = np.diff(AGES)
HAZARD = np.array([0.3, 0.02, 0.05, 0.1, 0.1])
ALIVE = np.exp(-np.concatenate([[0], np.cumsum(HAZARD[:-1] * WIDTHS)]))
DYING = -np.expm1(-HAZARD * np.append(WIDTHS, 10))
EXPECTANCY = -np.diff(ALIVE, append=0) @ (1 / HAZARD)
PULSED = {"age": [0, 1, 2, 4, 5], "lx": [1, 0.5, 0.25, 0.1, 0], "mx": [0, 1, 4, 5, 0]}


def life(columns, roles=None, **settings):
    return read_life_table(table_of(columns), roles, **settings)


@pytest.mark.parametrize(
    "columns",
    [
        {"lx": ALIVE},
        {"LX": 1e5 * ALIVE},
        {"qx": DYING},
        {"px": 1 - DYING},
        {"hazard": HAZARD},
        {"deaths": HAZARD * [9, 80, 70, 60, 5], "exposure": [9, 80, 70, 60, 5]},
    ],
)
@pytest.mark.parametrize("ages", [AGES, ["<1", "1-4", "5 to 9", "10–19", "20+"]])
def test_every_measure_of_mortality_gives_the_same_life(columns, ages):
    table = life({"Age": ages, **columns})
    assert table.hazard == pytest.approx(HAZARD)
    assert table.life_expectancy == pytest.approx(EXPECTANCY)


def test_births_happen_at_the_listed_ages():
    table = life({"age": [0, 1, 2, 3], "lx": [1, 0.5, 0.25, 0], "mx": [0, 2, 4, 0]})
    assert table.reproduction() == pytest.approx(2)
    assert np.exp(table.growth_rate) == pytest.approx((1 + 5**0.5) / 2, rel=1e-13)


def test_counts_give_constant_rates():
    counts = {"age": [0, 3], "n": [100, 10], "d": [20, 2], "b": [100, 10]}
    table = life(counts, {"exposure": "n", "deaths": "d", "births": "b"}, daughters=0.5)
    assert (table.reproduction(), table.growth_rate) == pytest.approx((2.5, 0.3))


def test_the_time_lived_by_those_who_die_is_kept():
    columns = {"age": ["0", "1", "5+"], "qx": [0.2, 0.5, 1], "ax": [0.1, 3.0, 7.0]}
    assert life(columns).life_expectancy == pytest.approx(0.2 * 0.1 + 0.4 * 4 + 0.4 * 12, rel=1e-12)


def test_a_cohort_with_days_without_deaths():
    deaths = {"age": [1.5, 2.5, 6.5, 9.5], "males": [3, 5, 0, 1], "females": [1, 7, 2, 2]}
    roles = {"deaths": "males + females"}
    assert "not clear when these deaths happened" in refusal(life, deaths, roles)
    mean = np.average(deaths["age"], weights=[4, 12, 2, 3])
    assert life(deaths, roles, ages="middle").life_expectancy == pytest.approx(mean, rel=1e-12)
    assert life(deaths, roles, ages="start", width=1).life_expectancy == pytest.approx(mean + 0.5, rel=1e-12)


def test_mx_that_could_be_the_death_rate_must_be_named():
    columns = {"age": AGES, "mx": HAZARD, "lx": ALIVE}
    assert not life(columns).has_births
    assert "looks like the death rate" in refusal(life, {**columns, "mx": 1.2 * HAZARD})
    assert "looks like the death rate" in refusal(life, {**columns, "mx": 1000 * HAZARD})
    assert not life(columns, {"hazard": "mx"}).has_births
    assert life(columns, {"fecundity": "mx"}).reproduction() == pytest.approx(HAZARD @ ALIVE)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"mx": [0.1, 0.2, 0.3]}, "not clear which column gives mortality"),
        ({"lx": [1, 0.5, 0], "bx": [0, 2, 0]}, "'bx' could mean several things"),
        ({"Lx": [0.75, 0.3, 0.1]}, "could be survivorship or the time lived"),
        ({"lx": [1, 0.5, 0.6]}, "row 3, column 'lx': 0.6 is above the value before it"),
        ({"lx": [0.8, 0.5, 0.1]}, "everybody is alive at birth"),
        ({"qx": [200, 500, 1000]}, "row 1, column 'qx': 200 is above 1"),
        ({"lx": [1, "NA", 0]}, "row 2, column 'lx': the value is missing (NA)"),
        ({"lx": [1, 0.5, 0], "mx": [0, -1, 0]}, "row 2, column 'mx': -1 is negative"),
        ({"hazard": [1, 1, 0]}, "life would never end"),
        ({"age": ["0-4", "5-9", "15+"], "nmx": [1, 1, 1]}, "row 3, column 'age': ages 10 to 14 are missing"),
        ({"age": ["<1", "5-9", "10+"], "nmx": [1, 1, 1]}, "ages 1 to 4 are missing"),
        ({"age": ["0", "5-9", "10+"], "nmx": [1, 1, 1]}, "ages 1 to 4 are missing"),
        ({"age": ["Y0", "Y1", "Y3"], "nmx": [1, 1, 1]}, "age 2 is missing"),
        ({"age": ["[0,1)", "[1,5)", "[10,Inf)"], "nmx": [1, 1, 1]}, "ages 5 to 10 are missing"),
        ({"age": ["0-4", "1-4", "5+"], "nmx": [1, 1, 1]}, "1-4 overlaps 0-4"),
        ({"age": ["0-79", "80+", "85+"], "nmx": [1, 1, 1]}, "85+ overlaps 80+"),
        ({"age": [0], "qx": [0.5]}, "at least two ages"),
        ({"age": [0, 1, 0, 1], "year": [7, 7, 8, 8], "lx": [1, 0, 1, 0]}, "a table for each year (7, 8)"),
    ],
)
def test_faults(columns, message):
    assert message in refusal(life, {"age": [0, 1, 2], **columns})


def test_a_model_keeps_the_reproduction_and_growth_rate_of_pulsed_births():
    model = structpop.Model(populations={"p": {"life_table": {"data": PULSED}}})
    model = pickle.loads(pickle.dumps(model))
    # The midpoint rule, on a grid that holds every jump.
    step = 1 / 20_000
    ages = np.arange(step / 2, population(model).max_age.value, step)
    hazard = by_age(model, population(model).mortality, ages)
    offspring = np.exp(-step * (np.cumsum(hazard) - hazard / 2)) * step
    offspring *= by_age(model, population(model).births[0].fecundity, ages)
    roots = np.roots([1, -0.5, -1, 0, -0.5])
    assert offspring.sum() == pytest.approx(2, rel=1e-8)
    assert offspring @ roots.real.max() ** -ages == pytest.approx(1, rel=1e-8)


def test_a_formula_beside_a_life_table_must_use_it():
    def build(**keys):
        return structpop.Model(populations={"p": {"life_table": {"age": AGES, "hazard": HAZARD}, **keys}})

    assert "leaves out the life table" in refusal(build, mortality=0.1)
    model = build(mortality=lambda life_table: 2 * life_table.mortality)
    assert by_age(model, population(model).mortality, AGES + 0.5) == pytest.approx(2 * HAZARD)
